"""EDF, BDF, GDF, FIF, BrainVision, EEGLAB and Neuroscan: what MNE reads and passes over."""

import inspect
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.errors import InputError, counted, one_line
from bcinet.io import cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.readers import brainvision, fif, matlab
from bcinet.io.readers.delimited import encoding_of
from bcinet.io.recording import SIMULATED, STIMULUS, Markers, Recording, check_size, truncated
from bcinet.values import Interval

_VALUES_AT_ONCE = 2**23
# No scalp signal reaches this many volts: MNE passes on numbers whose unit it does not know.
_IMPOSSIBLE_VOLTS = 5e-3
_CLASS_COLUMN = re.compile(r"(class|label|condition|target|trial_type|y)s?", re.I)
_RHYTHMS = Interval(8, 30)
_CUT_SHORT = "Invalid tag with only"
_LATE_EVENTS = "annotation(s) that were outside data range"
# MNE's warnings of what bcinet does not use, or deals with itself. It passes on all the others.
_DEALT_WITH = re.compile(
    r"naming conventions|filter|cutoff|patient|meas\w* date|position|coordinate|montage|head radius"
    r"|fiducial|'boundary' events|multiple events|unknown types|outside.* data range|mixed sampling"
    r"|unit for channel|physical dimension|sample index of -1|one-based|preload",
    re.I,
)

_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list: onset, duration, and texts that each end in byte 20.
_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")
_NO_VOLTAGE = re.compile(r"m?g|[cm]?m(/s\S*)?|(deg|rad|°)\S*|dps|nm?|%|bpm|hz|k?ohms?|[uµ]s|mmhg")


@contextmanager
def quiet() -> Iterator[list[warnings.WarningMessage]]:
    """MNE prints nothing, and its warnings are collected."""
    import mne

    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("WARNING"):
        warnings.simplefilter("always")
        # MNE repeats each warning on standard output when a log file is attached.
        mne.utils.logger.disabled, was_disabled = True, mne.utils.logger.disabled
        try:
            yield caught
        finally:
            mne.utils.logger.disabled = was_disabled


def check(path: Path, options: DatasetOptions) -> None:
    _check_unopened(path, options)
    if path.suffix.lower() not in (".edf", ".bdf", ".set"):
        with quiet():
            check_size(math.prod(_shape(_open(path))), path, options)


def _check_unopened(path: Path, options: DatasetOptions) -> None:
    """MNE reads these kinds of file to their end as it opens them."""
    kind = path.suffix.lower()
    if kind in (".edf", ".bdf"):
        check_size(_EdfHeader.read(path).size, path, options)
    elif kind == ".set":
        # Its samples may lie in a file of their own.
        axes = "nbchan", "pnts", "trials"
        eeg = _eeglab_struct(path, options, *axes)
        check_size(math.prod(float(eeg.get(axis, 1)) for axis in axes), path, options)
    elif kind == ".vhdr":
        brainvision.check_size(path, options)
    elif kind == ".gz":
        fif.check_packed_size(path, options)


def read(path: Path, options: DatasetOptions) -> Recording:
    kind = path.suffix.lower()
    _check_unopened(path, options)
    header = _EdfHeader.read(path) if kind in (".edf", ".bdf") else None
    with quiet() as caught:
        source = _open(path)
        recording = from_mne(source, path, options, bool(header and header.has_mixed_rates))
        said = [one_line(w.message) for w in caught if w.category is RuntimeWarning]
        if header:
            _describe_edf(recording, header)
        elif kind == ".set":
            _describe_eeglab(recording, options)
        elif any(_LATE_EVENTS in message for message in said):
            _restore_late_events(recording, source)
    if any(_CUT_SHORT in message for message in said):
        raise truncated(path, "it ends in the middle of a record")
    if kind == ".vhdr" and not brainvision.describe(recording):
        brainvision.check_length(recording, Path(source.filenames[0]))
    recording.remarks += [
        f"MNE warns: {message[:200].rstrip('.')}"
        for message in dict.fromkeys(said)
        if not _DEALT_WITH.search(message)
    ]
    eeg = [row for row, name in enumerate(recording.names) if name not in recording.others]
    if units.level(recording.signal[..., eeg[:8] or [0], :], recording.rate) > _IMPOSSIBLE_VOLTS:
        recording.unit = _gdf_unit(path) if kind == ".gdf" else units.UNKNOWN
    return recording


def _open(path: Path) -> Any:
    import mne

    match path.suffix.lower():
        case ".fif" | ".gz":
            # Asking what a file is imports most of MNE, which takes a second.
            with suppress(ValueError):
                return mne.io.read_raw_fif(path)
            if (kind := mne.what(path)) == "epochs":
                return mne.read_epochs(path, preload=False)
            if kind != "raw" and fif.is_no_recording(path):
                raise InputError(
                    f"{path} holds no recording. Leave it out, or give it as dataset.train_cues if "
                    "it holds a recording's events or annotations."
                )
            return mne.io.read_raw_fif(path)
        case ".edf" | ".bdf":
            # Any bytes are Latin-1. The annotations are read again, in their own encoding.
            return mne.io.read_raw(path, encoding="latin1")
        case ".cnt":
            # Later releases of MNE trust the header's count of samples unless they are told not to.
            known = inspect.signature(mne.io.read_raw_cnt).parameters
            recount = {name: True for name in known if name == "recompute_n_samples"}
            return mne.io.read_raw_cnt(path, data_format=_cnt_format(path), **recount)
        case ".vhdr":
            return brainvision.open_raw(path)
        case ".set":
            try:
                return mne.io.read_raw_eeglab(path)
            except TypeError:
                # MNE's way of saying that the file holds epochs.
                return mne.read_epochs_eeglab(path)
    return mne.io.read_raw(path)


def from_mne(
    source: Any, path: Path, options: DatasetOptions, resampled: bool = False
) -> Recording:
    """A recording from an `mne.io.Raw` or `mne.Epochs`. Reading may be `resampled` by MNE."""
    names, types = source.ch_names, source.get_channel_types()
    check_size(math.prod(shape := _shape(source)), path, options)
    signals = {"eeg", "csd", "ecog", "seeg"} & set(types) or {"misc"}
    others = {
        name: STIMULUS if kind == "stim" else kind.upper()
        for name, kind in zip(names, types, strict=True)
        if kind not in signals
    }
    recording = Recording(path, np.empty(shape, np.float32), source.info["sfreq"], list(names), "V")
    recording.others = dict.fromkeys(source.info["bads"], MARKED) | others
    if path.suffix.lower() not in (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".cnt"):
        # For those formats, MNE calls every channel EEG that is not plainly something else.
        recording.stated = set(names) - set(recording.others)
        _note_passband(recording, source.info)
    if source.info["description"] == SIMULATED:
        recording.remarks.append(SIMULATED)
    if waiting := sum(not projector["active"] for projector in source.info["projs"]):
        source = source.copy().apply_proj(verbose="ERROR")
        recording.remarks.append(f"it is read with its {counted(waiting, 'projector')} applied")
    if recording.is_cut:
        _fill_epochs(recording, source)
        columns = {} if source.metadata is None else source.metadata.to_dict("list")
    else:
        _fill_continuous(recording, source, round(4 * recording.rate) if resampled else 0)
        columns = extras(source.annotations)
    _add_columns(recording, columns, options)
    return recording


def _note_passband(recording: Recording, info: Any) -> None:
    """MNE keeps a record of its own filters. Other formats' headers are too often wrong."""
    low, high = info["highpass"], info["lowpass"]
    if low > _RHYTHMS.low or high < min(_RHYTHMS.high, 0.45 * info["sfreq"]):
        recording.passband = Interval(low, high)
        recording.remarks.append(f"it is already filtered to {recording.passband} Hz")


def extras(notes: Any) -> dict[str, list[Any]]:
    """What else annotations say, as columns."""
    keys = dict.fromkeys(key for extra in notes.extras for key in extra)
    return {key: [extra.get(key, "") for extra in notes.extras] for key in keys}


def _shape(source: Any) -> tuple[int, ...]:
    if hasattr(source, "events"):
        return len(source.events), len(source.ch_names), len(source.times)
    return len(source.ch_names), int(source.n_times)


def _add_columns(recording: Recording, columns: dict[Any, Any], options: DatasetOptions) -> None:
    """Epochs' metadata and annotations' extras. Most, such as the answer given, are no class."""
    events = next(iter(recording.sources.values()))
    recording.fields = list(map(str, columns))
    for name, values in zip(recording.fields, columns.values(), strict=True):
        is_plain = len(set(events.codes)) < 2 and _CLASS_COLUMN.fullmatch(name)
        if name.lower() == options.label.lower() if options.label else is_plain:
            texts = map(cues.code_text, values)
            codes = ["" if code in ("None", "nan", "<NA>") else code for code in texts]
            recording.sources[name] = events._replace(codes=codes)


def _fill_epochs(recording: Recording, epochs: Any) -> None:
    recording.signal[:] = epochs.get_data(copy=False)
    recording.tmin = float(epochs.tmin)
    names = {number: cues.code_text(name) for name, number in epochs.event_id.items()}
    recording.sources["events"] = cues.Cues([names[number] for number in epochs.events[:, 2]])
    recording.sources["event numbers"] = cues.Cues([str(number) for number in epochs.events[:, 2]])


def _fill_continuous(recording: Recording, raw: Any, margin: int) -> None:
    step = max(1, _VALUES_AT_ONCE // len(raw.ch_names))
    for start in range(0, raw.n_times, step):
        first, stop = max(start - margin, 0), min(start + step, raw.n_times)
        piece = raw.get_data(start=first, stop=min(stop + margin, raw.n_times))
        recording.signal[:, start:stop] = piece[:, start - first : stop - first]
        del piece
    _annotate(recording, raw.annotations, raw.first_time)
    recording.first_samp, recording.started = int(raw.first_samp), raw.info["meas_date"]
    for row, name in enumerate(raw.ch_names):
        if recording.others.get(name) == STIMULUS and recording.path.suffix.lower() == ".bdf":
            # BioSemi keeps the amplifier's status in the bits above the trigger's sixteen.
            recording.signal[row] = recording.signal[row].astype(np.int64) & 0xFFFF


def _annotate(recording: Recording, notes: Any, origin: float = 0.0) -> None:
    codes, seconds = cues.code_texts(notes.description), [notes.onset - origin, notes.duration]
    samples, lengths = np.round(np.nan_to_num(seconds) * recording.rate).astype(int)
    recording.sources["annotations"] = cues.Cues(codes, samples, lengths)


def _restore_late_events(recording: Recording, raw: Any) -> None:
    """MNE leaves out the events past the last sample, whose trials would then go uncounted."""
    import mne

    path = recording.path
    if path.suffix.lower() == ".gdf":
        # MNE has no public way to a GDF file's own table.
        _, samples, codes, *_ = raw._raw_extras[0]["events"]
        recording.sources["annotations"] = cues.Cues(list(map(str, codes)), samples.astype(int))
    elif path.suffix.lower() == ".vhdr":
        markers = brainvision.named_file(path, "MarkerFile")
        _annotate(recording, mne.read_annotations(markers, recording.rate))
    elif path.suffix.lower() == ".cnt":
        _annotate(recording, mne.read_annotations(path))
    else:
        raise truncated(path, "some of its markers lie past its last sample")


def _eeglab_struct(path: Path, options: DatasetOptions, *fields: str) -> dict[str, Any]:
    content = matlab.load(path, options, ("EEG", "ALLEEG", *fields))
    return content.get("EEG", content.get("ALLEEG", content))


def _describe_eeglab(recording: Recording, options: DatasetOptions) -> None:
    eeg = _eeglab_struct(recording.path, options, "event", "chanlocs")
    matlab.describe_eeglab_channels(recording, eeg)
    if recording.is_cut:
        matlab.eeglab_epoch_cues(recording, eeg, options)
    else:
        del recording.sources["annotations"]
        recording.markers = matlab.eeglab_markers(eeg, recording.rate, options, "annotations")


def _cnt_format(path: Path) -> str:
    """Neuroscan's header does not say how wide a sample is, and its count is often wrong."""
    with path.open("rb") as file:
        header = file.read(900)
        if not header.startswith(b"Version"):
            raise ValueError("it does not begin as a Neuroscan file does")
        count = int.from_bytes(header[370:372], "little")
        table = int.from_bytes(header[886:890], "little")
        file.seek(table)
        size = int.from_bytes(file.read(5)[1:], "little")
        if table + 9 + size > path.stat().st_size:
            raise truncated(path, "its table of events is missing")
        file.seek(900 + 75 * count)
        words = np.frombuffer(file.read(min(2**20, table - file.tell()) // 4 * 4), "<i2")
    # The upper half of a wide sample hardly ever changes by more than its sign.
    pairs = words[: len(words) // (2 * count) * 2 * count].reshape(-1, count, 2).astype(int)
    still = (np.abs(np.diff(pairs, axis=0)) <= 1).mean((0, 1))
    return "int32" if still[1] > 0.9 and still[1] > still[0] + 0.2 else "int16"


def _gdf_unit(path: Path) -> str:
    """The first channel's unit, which old files spell with a Latin-1 µ that MNE passes over."""
    with path.open("rb") as file:
        signals = int.from_bytes(file.read(256)[252:254], "little")
        file.seek(256 + 96 * signals)
        unit = units.parse(file.read(6).decode("latin-1").strip(" \0"))
    return unit if unit != "V" else units.UNKNOWN


class _EdfHeader(NamedTuple):
    """`counts` holds each signal's samples in a record, which lasts `seconds`."""

    labels: list[str]
    units: list[str]
    counts: list[int]
    records: int
    seconds: float
    width: int

    @classmethod
    def read(cls, path: Path) -> "_EdfHeader":
        with path.open("rb") as file:
            fixed = file.read(256)
            signals = int(fixed[252:256].strip(b" \0"))
            rest = file.read(256 * signals)

        def field(offset: int, size: int) -> list[str]:
            places = range(offset * signals, (offset + size) * signals, size)
            return [rest[at : at + size].decode("latin-1").strip(" \0") for at in places]

        counts, width = list(map(int, field(216, 8))), 3 if fixed[0] == 255 else 2
        promised = int(fixed[236:244].strip(b" \0"))
        present = (path.stat().st_size - 256 * (signals + 1)) // (sum(counts) * width)
        # MNE reads a cut file to where it ends, which would lose trials in silence.
        if present < promised:
            evidence = f"its header promises {promised} records, and {present} are there"
            raise truncated(path, evidence)
        seconds = float(fixed[244:252].strip(b" \0")) or 1.0
        return cls(field(0, 16), field(96, 8), counts, present, seconds, width)

    @property
    def signals(self) -> list[int]:
        return [index for index, label in enumerate(self.labels) if label not in _ANNOTATIONS]

    @property
    def size(self) -> int:
        """The samples over all signals, once each has the rate of the fastest."""
        fastest = max((self.counts[index] for index in self.signals), default=0)
        return len(self.signals) * fastest * self.records

    @property
    def has_mixed_rates(self) -> bool:
        return len({self.counts[index] for index in self.signals}) > 1


def _describe_edf(recording: Recording, header: _EdfHeader) -> None:
    """Add what MNE passes over: pauses, late annotations, and the signals' units."""
    fastest = max(header.counts[index] for index in header.signals)
    for name, index in zip(recording.names, header.signals, strict=False):
        unit, rate = header.units[index], header.counts[index] / header.seconds
        if units.parse(unit) == units.UNKNOWN and _NO_VOLTAGE.fullmatch(unit.lower()):
            recording.others.setdefault(name, f"measured in {unit}")
        elif rate < min(60, fastest / header.seconds):
            recording.others.setdefault(name, f"sampled at {rate:g} Hz")
    if len(header.signals) == len(header.labels):
        return
    starts, (codes, times, durations) = _edf_annotations(recording.path, header)
    origin = starts[0] if np.isfinite(starts[0]) else 0.0
    recording.markers["annotations"] = Markers(codes, times - origin, durations)
    del recording.sources["annotations"]
    length, rate = recording.n_times // header.records, recording.rate
    # Some programs give every record the time zero, or round it.
    steps = np.diff(starts) - header.seconds
    pauses = np.flatnonzero(np.abs(steps) > max(1.5 / rate, 0.011)) + 1
    if len(pauses) and np.isfinite(starts).all() and (np.diff(starts) > 0).mean() > 0.5:
        recording.stamps = (starts[:, None] - origin + np.arange(length) / rate).ravel()
        recording.breaks = (pauses * length).tolist()
        recording.remarks.append(
            f"it pauses {counted(len(pauses), 'time')}, first after "
            f"{pauses[0] * header.seconds:g} s"
        )


def _edf_annotations(path: Path, header: _EdfHeader) -> tuple[np.ndarray, Markers]:
    """When each record starts, and every annotation."""
    offsets = np.cumsum([0, *header.counts]) * header.width
    starts, annotations = np.full(header.records, np.nan), []
    holders = sorted(set(range(len(header.labels))) - set(header.signals))
    with path.open("rb", buffering=0) as file:
        for record in range(header.records):
            for holder in holders:
                file.seek(256 * (len(header.labels) + 1) + record * offsets[-1] + offsets[holder])
                lists = _LIST.findall(file.read(offsets[holder + 1] - offsets[holder]))
                if holder == holders[0] and lists and lists[0][2].startswith(b"\x14"):
                    starts[record] = float(lists[0][0])
                annotations += [
                    (float(onset), float(duration or 0), text)
                    for onset, duration, texts in lists
                    for text in texts.split(b"\x14")
                    if text
                ]
    annotations.sort(key=lambda annotation: annotation[0])
    times, durations = np.array([annotation[:2] for annotation in annotations]).reshape(-1, 2).T
    # MNE writes the channel that an annotation is about after two at signs.
    texts = [text.partition(b"@@")[0] for *_, text in annotations]
    encoding = encoding_of(b"\n".join(texts))
    codes = [cues.code_text(text.decode(encoding)) for text in texts]
    return starts, Markers(codes, times, durations)
