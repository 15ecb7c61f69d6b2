"""CSV and text from amplifiers' programs and spreadsheets, with any lines above their rows."""

import re
from itertools import count, pairwise, repeat
from pathlib import Path

import numpy as np

from bcinet.errors import InputError
from bcinet.io import channels, cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import delimited
from bcinet.io.readers.delimited import Table, check
from bcinet.io.recording import STIMULUS, TIME, Recording
from bcinet.io.rules.timing import counts_samples, in_seconds, rate_of

_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?= *[:=] *\d)|fs|sfreq|srate)\b\D{0,12}"
    r"(?:(?P<grouped>[1-9][,.' ]\d{3}) *hz|(?P<kilo>\d+(?:[.,]\d+)?) *khz"
    r"|(?P<plain>\d+(?:\.\d+)?))",
    re.I,
)
# OpenViBE heads its first column with the rate.
_OPENVIBE_RATE = re.compile(r"^Time:(?P<plain>[\d.]+)Hz(?P<kilo>)(?P<grouped>)")
_EMOTIV_NAMES = re.compile(r"\blabels:([^,;]+)")
_OPENBCI_COUNT = re.compile(r"^%Number of channels = (\d+)")
_UNIT = re.compile(r"(.+?)[\s_]*[(\[_ ]\s*([mnuµμ]?V|\w+volts?)\s*[)\]]?", re.I)
_UNIX_TIME = r"1\d{9}(\d{3})?([.,]\d*)?"
_OPENBCI_STAMP = rf"{_UNIX_TIME}|\d\d:\d\d:.*"

_LABEL = re.compile(
    r"\b(label|mark|event|class|trig|stim|target|annot|cue|condition|task|state)|^y$", re.I
)
_TIME = re.compile(r"time|^t$|^t\W|^sec", re.I)
_WHEN = re.compile(rf"{_TIME.pattern}|(?<![a-z])(date|duration)", re.I)
_TRIAL = re.compile(r"(trial|epoch)([ _]?(id|no|num\w*|index))?", re.I)
_MOST_CHANNELS = 300


def _emotiv_names(table: Table) -> list[str] | None:
    """Emotiv's older programs put all the names into one line of keys and values."""
    stated = table.search_above(_EMOTIV_NAMES)
    names = stated[1].split() if stated else []
    return names if names and len(names) == len(table.sample[0]) else None


def _openbci_names(table: Table) -> list[str] | None:
    """Before version 5, OpenBCI's GUI stated how many channels follow the index, and no names."""
    stated = table.search_above(_OPENBCI_COUNT)
    if not stated or (n_channels := int(stated[1])) > table.width - 2:
        return None
    rest = [*table.sample[0], ""][1 + n_channels : table.width]
    others = [
        f"{'time' if re.fullmatch(_OPENBCI_STAMP, cell) else 'other'} {column}"
        for column, cell in enumerate(rest)
    ]
    return ["index", *channels.numbered(n_channels), *others]


def _stated_rate(table: Table) -> float | None:
    if not (match := table.search_above(_RATE) or table.search_above(_OPENVIBE_RATE)):
        return None
    if match["kilo"]:
        return round(1000 * float(match["kilo"].replace(",", ".")), 6)
    return float(match["plain"] or re.sub(r"\D", "", match["grouped"]))


def _header(table: Table) -> tuple[list[str] | None, str]:
    """The columns' names, and the signal's unit."""
    headings = table.headings()
    if names := _emotiv_names(table) or (None if headings else _openbci_names(table)):
        stated = ["uV"]
    elif headings:
        stated = [units.parse(cell.strip("()[]")) for cell in headings[-1]]
        has_row_of_units = len(headings) > 1 and set(stated) != {units.UNKNOWN}
        stated, cells = (stated, headings[-2]) if has_row_of_units else ([], headings[-1])
        matches = [_UNIT.fullmatch(cell) for cell in cells]
        names = [match[1] if match else cell for match, cell in zip(matches, cells, strict=True)]
        stated += [units.parse(match[2]) for match in matches if match]
        if any("OpenBCI" in line for line in table.above):
            stated.append("uV")
    else:
        return None, units.UNKNOWN
    names += [""] * (table.width - len(names))
    names = [name or f"unnamed {i + 1}" for i, name in enumerate(names)]
    return names, next((unit for unit in stated if unit != units.UNKNOWN), units.UNKNOWN)


def read(path: Path, options: DatasetOptions) -> Recording:
    check(path, options)
    table = Table.sniff(path)
    stated = _stated_rate(table)
    few = len(table.sample) <= _MOST_CHANNELS
    wide = few and table.width > max(64, 2 * len(table.sample))
    if few and options.axes == ("channel", "time") if options.axes else wide:
        return _from_rows(table, stated)
    heading, unit = _header(table)
    names = heading or [f"column {column + 1}" for column in range(table.width)]
    trial = next((i for i, name in enumerate(names) if _TRIAL.fullmatch(name)), None)
    textual = _textual(table, names, options)
    if table.delimiter == " " and len(textual) > 1 and _splits_a_label(table, heading):
        raise InputError(
            f"{path} has spaces both between its cells and within its labels. Put the labels in "
            "double quotes, or save it with commas or tabs."
        )
    timed = [i for i, name in enumerate(names) if _TIME.search(name) and i not in textual]
    signals = [i for i in range(table.width) if i not in {*textual, *timed, trial}]
    if not signals:
        raise InputError(
            f"{path} has no column of numbers that could be a channel. Check the file."
        )
    if not heading:
        # These stay in the signal, since a device's layout shows in all its columns.
        timed = [i for i in signals if re.fullmatch(_UNIX_TIME, table.column(i)[0])]
        timed = timed or signals[:1]
    dated = [i for i in sorted(textual) if any(map(delimited.is_time_of_day, table.column(i)[:3]))]

    pieces, kept = [], []
    for block in table.blocks(textual):
        pieces.append(np.array([block[i] for i in signals], dtype=np.float32))
        kept.append({i: block[i] for i in (*textual, *timed, trial) if i is not None})
    columns = {i: np.concatenate([block[i] for block in kept]) for i in kept[0]}
    recording = Recording(path, np.concatenate(pieces, axis=1), stated, unit=unit)
    recording.channels = heading and [names[i] for i in signals]
    labelled = [i for i in sorted(textual) if i not in dated and not _WHEN.search(names[i])]
    labelled.sort(key=lambda i: not _LABEL.search(names[i]))
    _fold_event_rows(recording, columns, labelled)
    recording.labels = {names[i]: columns[i] for i in labelled}
    recording.trial_numbers = None if trial is None else columns[trial]
    for index in (i for i in range(table.width) if i not in signals):
        kind = STIMULUS if index in labelled else "counter" if index == trial else TIME
        recording.others[names[index]] = kind
    for index in [*timed, *dated]:
        times = delimited.seconds_of_day(columns[index]) if index in dated else columns[index]
        unnamed = index in signals and times[0] < 1e9 and (np.diff(times) < 0).any()
        if not unnamed and (seconds := in_seconds(times, stated)) is not None:
            recording.stamps = seconds
            if index in signals:
                recording.others[recording.columns[signals.index(index)]] = TIME
            break
    counters = (columns[i] for i in timed if i not in signals and counts_samples(columns[i]))
    recording.counter = next(counters, None)
    if trial is not None:
        _fold_trials(recording)
    return recording


def _splits_a_label(table: Table, header: list[str] | None) -> bool:
    """Whether words lie side by side in a row that has more cells than there are names."""
    named = len(table.headings()[-1]) if header and table.headings() else 0
    long = (row for row in table.sample if len(row) > named)
    return any(
        a.isalpha() and b.isalpha() and a not in delimited.MISSING
        for row in long
        for a, b in pairwise(row)
    )


def _textual(table: Table, names: list[str], options: DatasetOptions) -> set[int]:
    """The columns to read as text. An electrode's is never one, so that its flaw is named."""
    texts = {i for i in table.text_columns() if not channels.is_electrode(names[i])}
    labels = {i for i, name in enumerate(names) if _LABEL.search(name.replace("_", " "))}
    lower = [name.lower() for name in names]
    if "x" in lower and "y" in lower:
        # A y beside an x is a coordinate, unless it has no z and few values.
        y = lower.index("y")
        if "z" in lower or len(set(table.column(y))) > 8:
            labels.remove(y)
    return texts | labels | {i for i, name in enumerate(names) if name == options.label}


def _from_rows(table: Table, sfreq: float | None) -> Recording:
    """A row for each channel, which may start with its name."""
    rows, names = table.sample, None
    if not any(delimited.is_number(row[0]) for row in rows):
        rows, names = [row[1:] for row in rows], [row[0] for row in rows]
    rows = [row[:-1] if row[-1] == "" else row for row in rows]
    if len(set(map(len, rows))) > 1 or (names and len(set(names)) < len(names)):
        raise InputError(
            f"{table.path} has {len(rows)} long rows that are not one for each channel. Save a row "
            "for each sample, or save trials as an .npz file with X and y."
        )
    signal = [
        table.numbers(row, row[:2000], zip(repeat(line), count(2 if names else 1)))
        for line, row in enumerate(rows, len(table.above) + 1)
    ]
    remark = "it is read with a row for each channel (dataset.axes)"
    return Recording(table.path, np.array(signal), sfreq, names, remarks=[remark])


def _fold_event_rows(
    recording: Recording, columns: dict[int, np.ndarray], labelled: list[int]
) -> None:
    """A row with an event and no signal is no sample. Its event moves to the next row."""
    marked = np.any([columns[index] != "" for index in labelled], axis=0)
    events = np.isnan(recording.signal[0]) & marked
    if not events.any():
        return
    empty = np.isnan(recording.signal[:, events]).mean(0) > 0.5
    events[events] = empty
    # In a column with a label on every row, such a row is a sample that was lost.
    if not events.any() or marked[~events].mean() > 0.5:
        return
    samples = np.cumsum(~events)
    for index, column in columns.items():
        columns[index] = column[~events]
        free = 0
        for row in np.flatnonzero(events & (column != "")) if index in labelled else ():
            if (free := max(free, samples[row])) < samples[-1]:
                columns[index][free], free = column[row], free + 1
    recording.signal = recording.signal[:, ~events]


def _fold_trials(recording: Recording) -> None:
    """Where time starts anew in each trial, the rows are trials that were cut already."""
    if (seconds := recording.stamps) is None:
        return
    starts = np.flatnonzero(np.diff(seconds, prepend=np.inf) < 0)
    lengths = set(np.diff(starts, append=len(seconds)))
    if len(starts) < 2 or len(lengths) > 1:
        return
    folded = recording.signal.reshape(len(recording.signal), len(starts), -1)
    recording.signal = np.ascontiguousarray(folded.swapaxes(0, 1))
    recording.tmin = float(seconds[0])
    recording.sfreq = recording.sfreq or rate_of(seconds[: starts[1]])
    recording.sources = {
        name: cues.Cues(cues.code_texts(cells[starts])) for name, cells in recording.labels.items()
    }
    recording.stamps, recording.counter, recording.labels = None, None, {}
