"""The sidecars of a BIDS recording, which may lie in any folder above it."""

import json
import re
from itertools import zip_longest
from pathlib import Path

import numpy as np

from bcinet.io import channels, cues
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.readers import delimited
from bcinet.io.recording import Markers, Recording, reading

_SIDECARS = ("events.tsv", "channels.tsv", "eeg.json")
_LABELS = ("trial_type", "stim_type", "value")
_NONE = ("", "n/a")


def _entities(name: str) -> set[str]:
    return set(name.split("_")[:-1])


def _inherited(path: Path, ending: str) -> list[Path]:
    """The sidecars of one kind that apply, the most general first."""
    if not re.fullmatch(r"sub-.+_eeg", path.stem):
        return []
    path = path.absolute()
    # The data set's root holds the subject's folder.
    depth = next((i + 2 for i, up in enumerate(path.parents[:3]) if up.name.startswith("sub-")), 1)
    return [
        file
        for folder in reversed(path.parents[:depth])
        for file in sorted(folder.glob(f"*{ending}"), key=lambda file: len(file.name))
        if file.name.rpartition("_")[2] == ending and _entities(file.name) <= _entities(path.name)
    ]


def sidecars(path: Path) -> list[Path]:
    return [file for ending in _SIDECARS for file in _inherited(path, ending)]


def describe(recording: Recording, options: DatasetOptions) -> None:
    """What the sidecars say goes before what the file itself does."""
    for ending, apply in zip(_SIDECARS, (_events, _channels, _rate), strict=True):
        files = _inherited(recording.path, ending)
        for file in files if ending.endswith("json") else files[-1:]:
            with reading(file, "a BIDS sidecar", "Mend it."):
                delimited.check(file, options)
                apply(recording, file, options)


def _table(path: Path, required: str) -> dict[str, list[str]]:
    import pandas

    with delimited.open_text(path) as file:
        frame = pandas.read_csv(file, sep="\t", dtype=str, keep_default_na=False, index_col=False)
    table = {name.strip(): frame[name].fillna("").str.strip().tolist() for name in frame}
    if required not in table:
        raise ValueError(f"it has no column {required} between tabs")
    return table


def _seconds(cells: list[str]) -> np.ndarray:
    seconds = [delimited.parse(cell) for cell in cells]
    if None in seconds:
        raise ValueError(f'"{cells[seconds.index(None)]}" is not a number of seconds')
    return np.array(seconds, float)


def _events(recording: Recording, path: Path, options: DatasetOptions) -> None:
    if recording.is_cut:
        return
    table = _table(path, "onset")
    onsets = _seconds(table["onset"])
    durations = np.nan_to_num(_seconds(table.get("duration", ["0"] * len(onsets))))
    named = [table[name] for name in _LABELS if set(table.get(name, ())) - set(_NONE)]
    columns = {"annotations": named[0]} if named else {}
    if options.label in table:
        columns[options.label] = table[options.label]
    elif named and options.events and not cues.mapped(named[0], options.events):
        # MNE-BIDS calls a type that has several values "type/value".
        columns["value"] = [f"{a}/{b}" for a, b in zip(named[0], named[-1], strict=True)]
    elif len(named) > 1:
        columns["value"] = named[-1]
    _compare_samples(recording, onsets, table.get("sample", []), path)
    for name, cells in columns.items():
        labelled = ~np.isin(cells, _NONE)
        if untimed := int((labelled & np.isnan(onsets)).sum()):
            recording.remarks.append(
                f"{untimed} events in {path.name} have no onset, and are left out"
            )
        rows = np.flatnonzero(labelled & np.isfinite(onsets))
        rows = rows[onsets[rows].argsort(kind="stable")]
        if name == "annotations":
            recording.sources.pop(name, None)
        codes = [cues.code_text(cells[row]) for row in rows]
        origin = 0.0 if recording.stamps is None else recording.stamps[0]
        recording.markers[name] = Markers(codes, origin + onsets[rows], durations[rows])


def _compare_samples(
    recording: Recording, onsets: np.ndarray, cells: list[str], path: Path
) -> None:
    """The samples may count at the rate before a resampling, so they overrule nothing."""
    if not cells or not recording.sfreq or recording.breaks:
        return
    apart = np.array([delimited.parse(cell) for cell in cells], float) / recording.rate - onsets
    if len(apart := apart[np.isfinite(apart)]) and np.ptp(apart) > 0.25:
        recording.remarks.append(
            f"the columns onset and sample of {path.name} differ by up to {abs(apart).max():.3g} "
            "s. The onsets are used: check which is right"
        )


def _channels(recording: Recording, path: Path, options: DatasetOptions) -> None:
    table = _table(path, "name")
    kinds = {
        channels.key(name): MARKED if status.upper() == "BAD" else kind.upper()
        for name, kind, status in zip_longest(
            *(table.get(column, ()) for column in ("name", "type", "status")), fillvalue=""
        )
    }
    if not set(map(channels.key, recording.names)) & set(kinds):
        if len(table["name"]) != len(recording.names):
            raise ValueError(f"it names none of the channels of {recording.path.name}")
        renamed = dict(zip(recording.columns, table["name"], strict=True))
        recording.others = {renamed.get(n, n): kind for n, kind in recording.others.items()}
        recording.channels = table["name"]
    stated = (kinds.get(channels.key(name), "") for name in recording.names)
    recording.state_types([kind.replace("N/A", "") for kind in stated])


def _rate(recording: Recording, path: Path, options: DatasetOptions) -> None:
    with delimited.open_text(path) as file:
        stated = json.load(file).get("SamplingFrequency")
    if not isinstance(stated, int | float):
        return
    recording.sfreq = recording.sfreq or stated
    if abs(stated - recording.sfreq) > 0.01 * recording.sfreq:
        recording.remarks.append(
            f"{path.name} states {stated:g} Hz, and the file's own {recording.sfreq:g} Hz is used "
            "(dataset.sfreq)"
        )
