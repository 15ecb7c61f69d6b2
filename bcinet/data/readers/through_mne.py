"""EDF, BDF, GDF, FIF, BrainVision, EEGLAB and BIDS, as MNE reads them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data import cues, units
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import matlab
from bcinet.data.readers.limits import check_size, truncated
from bcinet.data.recording import Recording
from bcinet.errors import import_extra

_VALUES_AT_ONCE = 2**23
# No scalp signal reaches this many volts: MNE passes on numbers whose unit it does not know.
_IMPOSSIBLE_VOLTS = 5e-3
_TRUNCATION_WARNINGS = {
    "Invalid tag with only": "it ends in the middle of a record",
    "annotation(s) that were outside data range": "some of its markers lie past its last sample",
}


def bids_sidecars(path: Path) -> list[Path]:
    """The tables that describe a recording inside a BIDS folder."""
    stem = path.stem.removesuffix("_eeg")
    events = path.with_name(f"{stem}_events.tsv")
    if stem == path.stem or not stem.startswith("sub-") or not events.is_file():
        return []
    return [events, path.with_name(f"{stem}_channels.tsv"), path.with_suffix(".json")]


def read(path: Path, options: DatasetOptions) -> Recording:
    import mne

    kind = path.suffix.lower()
    if kind in (".edf", ".bdf"):
        _check_edf_length(path)
    if kind == ".set":
        matlab.check_matlab_size(path, options)
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("WARNING"):
        warnings.simplefilter("always")
        # MNE repeats each warning on standard output when a log file is attached.
        mne.utils.logger.disabled, was_disabled = True, mne.utils.logger.disabled
        try:
            recording = from_mne(_open(path), path, options)
        finally:
            mne.utils.logger.disabled = was_disabled
    for warning in caught:
        for sign, evidence in _TRUNCATION_WARNINGS.items():
            if sign in str(warning.message) and kind not in (".edf", ".bdf", ".gdf", ".set"):
                raise truncated(path, evidence)
    if (
        units.level(recording.signal[..., _eeg_rows(recording), :], recording.rate)
        > _IMPOSSIBLE_VOLTS
    ):
        recording.unit = _gdf_unit(path) if kind == ".gdf" else units.UNKNOWN
    return recording


def _eeg_rows(recording: Recording) -> list[int]:
    rows = [row for row, name in enumerate(recording.names) if name not in recording.others]
    return rows[:8] or [0]


def _open(path: Path) -> Any:
    import mne

    if bids_sidecars(path):
        bids = import_extra("mne_bids", "bids", f"Reading the BIDS recording {path}")
        return bids.read_raw_bids(bids.get_bids_path_from_fname(path.absolute(), check=False))
    if path.name.lower().endswith((".fif", ".fif.gz")):
        if mne.what(path) == "epochs":
            return mne.read_epochs(path, preload=False)
        return mne.io.read_raw_fif(path)
    if path.suffix.lower() != ".set":
        return mne.io.read_raw(path)
    if matlab.is_hdf5(path):
        import_extra("pymatreader", "matlab", f"Reading the MATLAB v7.3 file {path}")
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError:
        # MNE's way of saying that the file holds epochs.
        return mne.read_epochs_eeglab(path)


def from_mne(source: Any, path: Path, options: DatasetOptions) -> Recording:
    """A recording from an `mne.io.Raw` or `mne.Epochs`."""
    names, types = source.ch_names, source.get_channel_types()
    if is_cut := hasattr(source, "events"):
        shape: tuple[int, ...] = (len(source.events), len(names), len(source.times))
    else:
        shape = (len(names), source.n_times)
    check_size(float(np.prod(shape, dtype=float)), path, options)
    signals = {"eeg", "csd", "ecog", "seeg"} & set(types) or {"misc"}
    others = {
        name: "stimulus" if kind == "stim" else kind.upper()
        for name, kind in zip(names, types, strict=True)
        if kind not in signals
    }
    others = dict.fromkeys(source.info["bads"], "marked bad") | others
    recording = Recording(path, np.empty(shape, np.float32), source.info["sfreq"], list(names), "V")
    recording.others = others
    (_fill_epochs if is_cut else _fill_continuous)(recording, source)
    return recording


def _fill_epochs(recording: Recording, epochs: Any) -> None:
    recording.signal[:] = epochs.get_data(copy=False)
    recording.tmin = float(epochs.tmin)
    names = {number: cues.code_text(name) for name, number in epochs.event_id.items()}
    recording.sources["events"] = cues.Cues([names[number] for number in epochs.events[:, 2]])
    recording.sources["event numbers"] = cues.Cues([str(number) for number in epochs.events[:, 2]])


def _fill_continuous(recording: Recording, raw: Any) -> None:
    step = max(1, _VALUES_AT_ONCE // len(raw.ch_names))
    for start in range(0, raw.n_times, step):
        stop = min(start + step, raw.n_times)
        recording.signal[:, start:stop] = raw.get_data(start=start, stop=stop)
    notes = raw.annotations
    onsets = notes.onset - raw.first_time
    codes = [cues.code_text(description) for description in notes.description]
    recording.sources["annotations"] = cues.Cues(
        codes, np.round(onsets * recording.rate).astype(int)
    )
    recording.bad_spans = [
        (onset, onset + duration)
        for onset, duration, code in zip(onsets, notes.duration, codes, strict=True)
        if code.lower().startswith(("bad", "boundary"))
    ]
    for row, name in enumerate(raw.ch_names):
        if recording.others.get(name) == "stimulus" and recording.path.suffix.lower() == ".bdf":
            # BioSemi keeps the amplifier's status in the bits above the trigger's sixteen.
            recording.signal[row] = recording.signal[row].astype(np.int64) & 0xFFFF


def _check_edf_length(path: Path) -> None:
    """MNE reads a cut EDF file to where it ends, which would lose trials in silence."""
    with path.open("rb") as file:
        header = file.read(256)
        records, signals = int(header[236:244].strip(b" \0")), int(header[252:256].strip(b" \0"))
        file.seek(256 + 216 * signals)
        per_record = sum(int(file.read(8).strip(b" \0")) for _ in range(signals))
    width = 3 if header[0] == 255 else 2
    present = (path.stat().st_size - 256 * (signals + 1)) // (per_record * width)
    if present < records:
        raise truncated(path, f"its header promises {records} records, and {present} are there")


def _gdf_unit(path: Path) -> str:
    """The first channel's unit, which old files spell with a Latin-1 µ that MNE passes over."""
    with path.open("rb") as file:
        signals = int.from_bytes(file.read(256)[252:254], "little")
        file.seek(256 + 96 * signals)
        unit = units.parse(file.read(6).decode("latin-1").strip(" \0"))
    return unit if unit != "V" else units.UNKNOWN
