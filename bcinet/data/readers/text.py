"""CSV and text from OpenBCI, BrainFlow and spreadsheets: a row for each sample."""

import re
from pathlib import Path

import numpy as np

from bcinet.data import cues, units
from bcinet.data.channels import numbered
from bcinet.data.clock import Clock, lost_share, rate_of
from bcinet.data.columns import from_column, split_codes
from bcinet.data.options import DatasetOptions
from bcinet.data.readers.delimited import Table
from bcinet.data.readers.limits import check_size
from bcinet.data.recording import Recording
from bcinet.errors import InputError

_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|sfreq|srate)\b\D{0,12}"
    r"(?:(?P<grouped>[1-9][,.' ]\d{3}) *hz|(?P<kilo>\d+(?:[.,]\d+)?) *khz"
    r"|(?P<plain>\d+(?:\.\d+)?))",
    re.I,
)
_OPENBCI_COUNT = re.compile(r"%Number of channels = (\d+)")
_UNIT = re.compile(r"(.+?)[\s_]*[(\[_ ]\s*([mnuµμ]?V|\w+volts?)\s*[)\]]?", re.I)
_LABEL = re.compile(
    r"\b(label|mark|event|class|trig|stim|target|annot|cue|condition|task|state)|^y$", re.I
)
_TIME = re.compile(r"time|^t$|^t\W|^sec", re.I)
_DATE = re.compile(r"(?<![a-z])(date|duration)", re.I)
_TRIAL = re.compile(r"(trial|epoch)([ _]?(id|no|num\w*|index))?", re.I)
_UNIX_TIME = r"1\d{9}(\d{3})?([.,]\d*)?"
_OPENBCI_STAMP = rf"{_UNIX_TIME}|\d\d:\d\d:.*"
_OPENVIBE_EVENTS = "Event Id"
# BrainFlow writes no header. By a board's number of columns: its EEG columns.
_BRAINFLOW_EEG = {15: range(1, 5), 19: range(8), 24: range(1, 9), 32: range(1, 17)}


def _brainflow_names(table: Table) -> list[str] | None:
    stamp = table.sample[0][-2].replace(",", ".") if table.width > 2 else ""
    # pandas may have put its index first.
    indexed = [row[0] for row in table.sample] == [str(i) for i in range(len(table.sample))]
    width = table.width - (indexed and table.width not in _BRAINFLOW_EEG)
    if width not in _BRAINFLOW_EEG or not re.fullmatch(r"\d{10}(\.\d*)?", stamp):
        return None
    eeg = _BRAINFLOW_EEG[width]
    counter = [row[table.width - width] for row in table.sample]
    if eeg.start and not all(re.fullmatch(r"\d{1,3}([.,]0*)?", cell) for cell in counter):
        return None
    names = [f"other {column}" for column in range(width - 2)]
    names[eeg.start : eeg.stop] = numbered(len(eeg))
    return ["index"] * (table.width - width) + [*names, "timestamp", "marker"]


def _openbci_names(table: Table) -> list[str] | None:
    """Before version 5, OpenBCI's GUI stated how many channels follow the index, and no names."""
    stated = next(filter(None, map(_OPENBCI_COUNT.match, table.above)), None)
    if not stated or (count := int(stated[1])) > table.width - 2:
        return None
    rest = [*table.sample[0], ""][1 + count : table.width]
    others = [
        f"{'time' if re.fullmatch(_OPENBCI_STAMP, cell) else 'other'} {column}"
        for column, cell in enumerate(rest)
    ]
    return ["index", *numbered(count), *others]


def _stated_rate(table: Table) -> float | None:
    found = next(filter(None, map(_RATE.search, table.above)), None)
    if not found:
        return None
    if found["kilo"]:
        return round(1000 * float(found["kilo"].replace(",", ".")), 6)
    return float(found["plain"] or re.sub(r"\D", "", found["grouped"]))


def _header(table: Table) -> tuple[list[str] | None, str]:
    """The columns' names, and the signal's unit."""
    headings, stated = table.headings(), []
    if len(headings) > 1 and any(
        units.parse(cell.strip("()[]")) != units.UNKNOWN for cell in headings[-1]
    ):
        stated = [cell.strip("()[]") for cell in headings.pop()]
    if not headings:
        names = _openbci_names(table) or _brainflow_names(table)
        return names, "uV" if names else units.UNKNOWN
    matches = [_UNIT.fullmatch(cell) for cell in headings[-1]]
    names = [match[1] if match else cell for match, cell in zip(matches, headings[-1], strict=True)]
    stated += [match[2] for match in matches if match]
    stated += ["uV"] * any("OpenBCI" in line for line in table.above)
    names += [""] * (table.width - len(names))
    known = [unit for unit in map(units.parse, stated) if unit != units.UNKNOWN]
    return [name or f"unnamed {i + 1}" for i, name in enumerate(names)], (known or [units.UNKNOWN])[
        0
    ]


def read(path: Path, options: DatasetOptions) -> Recording:
    check_size(path.stat().st_size / 8, path, options)
    table = Table.sniff(path)
    header, unit = _header(table)
    names = header or [f"column {column + 1}" for column in range(table.width)]
    trial = next((i for i, name in enumerate(names) if _TRIAL.fullmatch(name)), None)
    textual = table.text_columns() | {i for i, name in enumerate(names) if name == options.label}
    textual |= {i for i, name in enumerate(names) if _LABEL.search(name.replace("_", " "))}
    if {"x", "y", "z"} <= {name.lower() for name in names}:
        textual -= {[name.lower() for name in names].index("y")} - table.text_columns()
    timed = [i for i, name in enumerate(names) if _TIME.search(name) and i not in textual]
    if not header:
        timed = [i for i, cell in enumerate(table.sample[0]) if re.fullmatch(_UNIX_TIME, cell)]
    signals = [i for i in range(table.width) if i not in {*textual, *timed, trial}]
    if not signals:
        raise InputError(
            f"{path} has no column of numbers that could be a channel. Check the file."
        )

    exact = [*textual, *timed, *([trial] if trial is not None else []), signals[0]]
    pieces, kept = [], []
    for block in table.blocks(textual):
        pieces.append(np.array([block[i] for i in signals], dtype=np.float32))
        kept.append({i: block[i] for i in exact})
    columns = {i: np.concatenate([block[i] for block in kept]) for i in kept[0]}
    recording = Recording(path, np.concatenate(pieces, axis=1), unit=unit)
    if header:
        recording.channels = [names[i] for i in signals]

    clocks = timed or ([] if header or (np.diff(columns[signals[0]]) < 0).any() else signals[:1])
    timing, seconds = None, None
    for clock in clocks:
        if timing := rate_of(columns[clock]):
            seconds = columns[clock] / timing[1]
            break
    stated = _stated_rate(table)
    recording.sfreq = stated or (timing[0] if timing else None)
    if timing and not stated:
        recording.remarks.append(f"its rate of {timing[0]:g} Hz comes from its column of times")

    labelled = sorted(
        (i for i in sorted(textual) if not (_TIME.search(names[i]) or _DATE.search(names[i]))),
        key=lambda i: not _LABEL.search(names[i]),
    )
    numbers = None if trial is None else columns[trial]
    recording.sources = {
        names[i]: from_column(columns[i], options.events, numbers) for i in labelled
    }
    if _OPENVIBE_EVENTS in recording.sources:
        recording.sources[_OPENVIBE_EVENTS] = split_codes(recording.sources[_OPENVIBE_EVENTS], ":")
    if seconds is not None and numbers is not None:
        _fold_trials(recording, seconds, {names[i]: columns[i] for i in labelled})
    elif seconds is not None:
        _follow_clock(recording, seconds)
    return recording


def _follow_clock(recording: Recording, seconds: np.ndarray) -> None:
    recording.clock = Clock.of(seconds)
    if recording.clock and len(gaps := recording.clock.rows[1:]):
        # A trial that spans a gap is then dropped like any with missing samples.
        recording.signal[:, gaps] = np.nan
        recording.remarks.append(
            f"its times skip ahead at {len(gaps)} places, first at sample {gaps[0]}"
        )
    if (lost := lost_share(seconds)) > 0.01:
        recording.remarks.append(f"its times show that {lost:.0%} of the samples were lost")


def _fold_trials(recording: Recording, seconds: np.ndarray, labels: dict[str, np.ndarray]) -> None:
    """Where time starts anew in each trial, the rows are trials that were cut already."""
    starts = np.flatnonzero(np.diff(seconds, prepend=np.inf) < 0)
    lengths = set(np.diff(starts, append=len(seconds)))
    if len(starts) < 2 or len(lengths) > 1:
        return
    folded = recording.signal.reshape(len(recording.signal), len(starts), -1)
    recording.signal, recording.tmin = (
        np.ascontiguousarray(folded.swapaxes(0, 1)),
        float(seconds[0]),
    )
    recording.sources = {
        name: cues.Cues([cues.code_text(value) for value in column[starts]])
        for name, column in labels.items()
    }
