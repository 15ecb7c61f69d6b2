"""A file of cues beside a recording: reading its columns, and placing its cues in the signal."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import cues
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import arrays, delimited, fif, matlab, through_mne
from bcinet.io.readers.delimited import MISSING, Table
from bcinet.io.recording import Clock, Markers, Recording, reading

_Columns = dict[str, list[str]]

# The names of a column of onsets, from the surest to the vaguest. "0" is a first one without.
_ONSETS = (
    r"onsets?",
    r"onsets?[ _]?[(\[]?(m?s|sec\w*)[)\]]?",
    r"(cue|stim\w*|imagery)[ ._]?(onset|time|start).*",
    r"(time|seconds?)([ _]?[(\[]?(m?s|sec\w*)[)\]]?)?",
    r"samples?",
    r".*onset.*",
    r"(time|sec).*",
    r"sample.*|latency|pos.*",
    r"start.*|.*[ ._](time|start).*",
    r"index|0",
)
_TIMING = re.compile(
    "|".join([*_ONSETS[:-1], r"index|(.*[ ._])?(dur|len|end|stop|offset|latency|rt\b).*"])
)
# Likewise those of a column of labels: words for a class, and then words for any event.
_LABELS = (
    *("trial_type", "label.*", "class.*", "condition", "cue"),
    *("event.*", "type", "description", "marker.*", "value", "code"),
)
_MNE_EVENTS = re.compile(r".*([-_]eve\.\w+|\.eve)", re.I)
_MNE_ANNOTATIONS = {"onset", "duration", "description"}
_NONE = ("nan", "n/a", "na", "#n/a", "<na>")

_SAMPLES = r"sample.*|latency|pos.*|index"
_ENDS = re.compile(r"(?<![a-z])(end|stop|resp|react|dur)")
_DATED = re.compile(r"(?!1970)\d{4}-\d\d-\d\d[ T]")


class CueFile(NamedTuple):
    """`columns` are all but the one of the `labels`, whose name is `name`."""

    path: Path
    name: str
    labels: list[str]
    columns: _Columns
    # Whether it is laid out as MNE's events or annotations, which count from the acquisition.
    is_mne: bool
    # When its onsets count from. MNE's annotations may also say that they have no such time.
    origin: datetime | None
    is_undated: bool


def read(path: Path, options: DatasetOptions) -> CueFile:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    with reading(path, "a table of cues", "Check the file."):
        columns, origin, is_undated = _read(path, options)
        columns = _without_row_numbers(columns)
        events = _mne_events(columns, path)
        columns = events or columns
        name = _label_column(columns, path, options)
    is_mne = bool(events) or set(columns) >= _MNE_ANNOTATIONS
    labels = ["" if cell.lower() in _NONE else cell for cell in columns.pop(name)]
    return CueFile(path, name, labels, columns, is_mne, origin, is_undated)


def _named(columns: Iterable[tuple[object, Iterable[object]]]) -> _Columns:
    return {str(name).lower(): cues.code_texts(cells) for name, cells in columns}


def _read(path: Path, options: DatasetOptions) -> tuple[_Columns, datetime | None, bool]:
    """The columns, the origin of their times, and whether the file says that there is none."""
    kind = path.suffix.lower()
    if fif.is_fif(path):
        return _from_fif(path)
    if kind in (".mat", ".set"):
        return _from_matlab(matlab.load(path, options)), None, False
    if kind in (".npy", ".npz"):
        return _from_arrays(arrays.load(path, options)), None, False
    delimited.check(path, options)
    table = Table.sniff(path)
    columns, above = _from_text(table, options), "".join(table.above)
    if stated := re.search(r"# orig_time : (.+)", above):
        return columns, datetime.fromisoformat(stated[1].strip()).replace(tzinfo=UTC), False
    is_undated = "# MNE-Annotations" in above or columns.get("onset", [""])[0].startswith("1970-")
    return columns, None, is_undated


def _from_fif(path: Path) -> tuple[_Columns, datetime | None, bool]:
    import mne

    with through_mne.quiet():
        if mne.what(path) == "events":
            samples, _, codes = mne.read_events(path).T
            return _named(enumerate([samples, np.zeros_like(codes), codes])), None, False
        notes = mne.read_annotations(path)
    columns = {name: getattr(notes, name).tolist() for name in sorted(_MNE_ANNOTATIONS)}
    columns |= through_mne.extras(notes)
    return _named(columns.items()), notes.orig_time, not notes.orig_time


def _event_structs(content: Mapping[str, Any]) -> Iterator[list[dict[str, Any]]]:
    for name, value in content.items():
        if name.lower().endswith("urevent") or not isinstance(value, dict | list):
            continue
        events = matlab.records(value)
        if len(events) > 1 and "type" in events[0] and {"latency", "sample"} & set(events[0]):
            yield events
        elif isinstance(value, dict):
            yield from _event_structs(value)


def _from_matlab(content: Mapping[str, Any]) -> _Columns:
    """EEGLAB and FieldTrip keep a struct for each event, in which any field may be empty."""
    if not (events := next(_event_structs(content), None)):
        return _from_arrays(dict(matlab.flatten(content)))
    columns = _named((name, [event[name] for event in events]) for name in events[0])
    if "latency" not in columns and "value" in columns:
        # FieldTrip's type names the channel that an event came on.
        del columns["type"]
    return columns


def _from_arrays(variables: Mapping[str, np.ndarray]) -> _Columns:
    tables = [array for array in variables.values() if array.ndim == 2 and min(array.shape) > 1]
    if len(tables) == 1 and (len(variables) == 1 or arrays.are_mne_events(tables[0])):
        return _named(enumerate(tables[0].T))
    return _named((name.rpartition(".")[2], array.ravel()) for name, array in variables.items())


def _from_text(table: Table, options: DatasetOptions) -> _Columns:
    if table.delimiter == " ":
        names, rows = _from_words(table, options)
        columns = [cues.code_texts(column) for column in zip(*rows, strict=True)]
    else:
        blocks = np.hstack(list(table.blocks(set(range(table.width)))))
        columns = list(map(cues.code_texts, blocks))
        names = (table.headings() or [[]])[-1]
        if not names and _is_heading(list(map(list, zip(*columns, strict=True))), options):
            names, columns = [column[0] for column in columns], [column[1:] for column in columns]
    if not any(map(any, columns)):
        raise InputError(f"{table.path} has a header and no cues. Save it again.")
    if len(names) == len(columns):
        return {name.lower(): column for name, column in zip(names, columns, strict=True)}
    return {str(index): column for index, column in enumerate(filter(any, columns))}


def _is_heading(rows: list[list[str]], options: DatasetOptions) -> bool:
    """Whether the first row is. A label such as `class1` comes again further down."""
    pattern = "|".join([*_LABELS, *_ONSETS[:-1], "trial type", re.escape(options.label or "y")])
    named = any(re.fullmatch(pattern, cell, re.I) for cell in [*rows[0], " ".join(rows[0])])
    return named and rows[0] not in rows[1:] and not any(map(delimited.is_number, rows[0]))


def _from_words(table: Table, options: DatasetOptions) -> tuple[list[str], list[list[str]]]:
    """The names and the rows of a table with spaces between its cells, and within its labels."""
    rows, comments = table.rows(), [line.lstrip("#%/").split() for line in table.above]
    timed = [_is_time(row[0]) for row in rows]
    names = next((words for words in comments[-1:] if _is_heading([words], options)), [])
    if sum(timed) > len(rows) / 2:
        above, rows = rows[: timed.index(True)], rows[timed.index(True) :]
        names = above[-1] if above and _is_heading(above[-1:], options) else names
    elif _is_heading(rows, options):
        names, rows = rows[0], rows[1:]
    shortest = min(map(len, rows))

    def is_column(place: int) -> bool:
        cells = [row[place] for row in rows]
        # A last number that takes turns, as in "class 1", belongs to the label.
        counts = all(map(_is_time, cells)) and (place >= 0 or bool(names) or _are_fractions(cells))
        return counts or len(set(cells)) == len(cells) > 2

    first = next((i for i in range(shortest - 1) if not is_column(i)), shortest - 1)
    most = shortest - first - 1
    last = next((i for i in range(most) if not is_column(-1 - i)), most)
    if not first and all(len({row[-1 - i] for row in rows}) < len(rows) for i in range(last)):
        last = 0
    if first + last and {len(row) for row in rows} == {len(names)}:
        return names, rows
    last = min(last, max(len(names) - first - 1, 0)) if names else last
    if not first + last:
        return [" ".join(names)] if names else [], [[" ".join(row)] for row in rows]
    for row in rows:
        label = slice(first, len(row) - last)
        row[label] = [" ".join(row[label])]
    return names, rows


def _is_time(cell: str) -> bool:
    return delimited.is_number(cell) or delimited.is_time_of_day(cell)


def _are_fractions(cells: list[str]) -> bool:
    filled = [cues.code_text(cell) for cell in cells if cell not in MISSING]
    return all(map(_is_time, filled)) and not all(re.fullmatch(r"-?\d+", c) for c in filled)


def _without_row_numbers(columns: _Columns) -> _Columns:
    """pandas and R number the rows in a first column that has no name."""
    name, cells = next(iter(columns.items()))
    counts = any(cells == list(map(str, range(base, len(cells) + base))) for base in (0, 1))
    if name not in ("", "0") or len(columns) < 2 or not counts:
        return columns
    rest = list(columns.items())[1:]
    return {str(index) if name else heading: column for index, (heading, column) in enumerate(rest)}


def _mne_events(columns: _Columns, path: Path) -> _Columns | None:
    """A sample, the code before it, and its code. MNE-C also wrote each event's time."""
    names, is_named = list(columns), _MNE_EVENTS.fullmatch(path.name)
    names = [names[0], *names[2:]] if is_named and names == list("0123") else names
    if len(names) != 3 or not re.fullmatch(r"0|sample.*", names[0]) or _TIMING.fullmatch(names[1]):
        return None
    values = np.array([[delimited.parse(cell) for cell in columns[n]] for n in names], float).T
    if is_named and names[0] == "0":
        return {"sample": columns["0"], "code": columns[names[2]]}
    return {n: columns[n] for n in names[::2]} if arrays.are_mne_events(values) else None


def _label_column(columns: _Columns, path: Path, options: DatasetOptions) -> str:
    if options.label and options.label.lower() in columns:
        return options.label.lower()

    def is_timing(name: str) -> bool:
        filled = [cell for cell in columns[name] if cell not in MISSING]
        if name.isdigit() and len(columns) > 1:
            return _are_fractions(filled) or (name == "0" and all(map(_is_time, filled)))
        return bool(_TIMING.fullmatch(name)) and all(map(_is_time, filled))

    others = [name for name in columns if not is_timing(name)]
    named = [name for pattern in _LABELS for name in others if re.fullmatch(pattern, name)]
    candidates = [name for name in named or others if set(columns[name]) - set(MISSING)]
    if named and candidates:
        return candidates[0]
    if named:
        raise InputError(
            f"The column {named[0]} of {path} is empty. Fill in the cues' labels, or name the "
            "column that holds them with dataset.label."
        )
    candidates = [
        name for name in candidates if name.isdigit() or not _are_fractions(columns[name])
    ]
    if not candidates:
        raise InputError(
            f'{path} holds times and no labels. Add a column "label", or name the one that holds '
            "the classes with dataset.label."
        )
    if len(candidates) > 1 and not candidates[-1].isdigit():
        raise InputError(
            f"{path} does not show which column holds the labels: {listing(candidates)}. "
            "Name it with dataset.label."
        )
    # Without a header, names go before numbers, and the last column before the others.
    varied = [name for name in candidates if len(set(columns[name])) > 1] or candidates
    worded = [name for name in varied if not all(map(_is_time, columns[name]))]
    if len(worded) > 1:
        raise InputError(
            f"{path} has several columns of text, and no header. Add one that names the classes' "
            'column "label".'
        )
    return (worded or varied)[-1]


def biosig_header(path: Path, options: DatasetOptions) -> matlab.Struct | None:
    """The file as a BioSig header, which also gives a signal its rate and names, if it is one."""
    if path.suffix.lower() == ".mat" and not options.label:
        # Reading it as cues says what is wrong with a file that cannot be read.
        with suppress(Exception):
            return matlab.biosig_header(matlab.load(path, options))
    return None


def attach(recording: Recording, table: CueFile, options: DatasetOptions) -> None:
    """Make the table the recording's only source of cues."""
    path, labels, columns = table.path, table.labels, table.columns
    known = [table.name, *columns, *map(str.lower, recording.sources)]
    if options.label and options.label.lower() not in known:
        raise InputError(
            f"{path} has no column {options.label}, which dataset.label asks for. It has: "
            f"{listing([table.name, *columns])}."
        )
    if recording.is_cut:
        if len(labels) != len(recording.signal):
            swapped = len(labels) in recording.signal.shape
            raise InputError(
                f"{path} holds {len(labels)} labels for the {len(recording.signal)} trials of "
                f"{recording.path}. "
                + ("Check dataset.axes." if swapped else "Check that they belong together.")
            )
        events = cues.Cues(labels)
    elif (name := _onset_column(columns, recording, path)) is not None:
        events = _at_onsets(table, name, recording)
    elif any(cues.spellings(code) & cues.GRAZ_CUES for code in recording.cues().codes):
        events = cues.reveal(recording.cues(), labels, str(path))
    elif (
        recording.cues(options.events).codes and not any(map(_rises, columns.values()))
    ) or _chosen(recording, labels, options):
        events = _at_events(labels, recording, path, options)
    else:
        raise InputError(
            f"{path} has no column of onsets beside its labels (it has: {listing(columns)}). "
            'Name one "onset" for seconds, or "sample".'
        )
    recording.sources = {path.name: events}


def _chosen(recording: Recording, labels: list[str], options: DatasetOptions) -> cues.Events:
    """The part of `dataset.events` that names events of the recording, and not labels."""
    events = options.events or {}
    codes = recording.cues(events).codes
    present = {key: name for key, name in events.items() if cues.holds(codes, key)}
    return {k: n for k, n in present.items() if not cues.holds(labels, k)} or present


def _at_events(
    labels: list[str], recording: Recording, path: Path, options: DatasetOptions
) -> cues.Cues:
    """A list of labels goes to the events that `dataset.events` names, or that are as many."""
    chosen = _chosen(recording, labels, options)
    events = recording.cues(chosen)
    assert events.samples is not None
    counts = Counter(events.codes)
    if chosen:
        choices = [set(cues.mapped(events.codes, chosen))]
    else:
        choices = [set(cues.guess([events])), *({code} for code in counts)]
    fitting = {
        frozenset(codes) for codes in choices if sum(map(counts.__getitem__, codes)) == len(labels)
    }
    if len(fitting) != 1:
        example = max(counts, key=lambda code: counts[code] == len(labels))
        raise InputError(
            f"{path} has {len(labels)} labels without onsets, and the events of {recording.path} "
            f"are {cues.counted(events.codes)}. Name the ones that the labels belong to, like "
            f'dataset.events={example}, or add a column "onset".'
        )
    labelled, places = fitting.pop(), events.samples.argsort(kind="stable")
    rows = np.array([place for place in places if events.codes[place] in labelled])
    # With every label among its keys, dataset.events names the classes as well.
    naming = set(cues.mapped(labels, chosen)) == set(labels)
    naming = naming and any(str(code) != str(name) for code, name in chosen.items())
    return cues.Cues(
        labels,
        events.samples[rows],
        None if events.lengths is None else events.lengths[rows],
        None if events.lost is None else events.lost[rows],
        events.flaw,
        (f"the labels in {path.name} go to its events {listing(sorted(labelled))}, in order",),
        () if naming else tuple(chosen),
    )


def _numbers(cells: list[str]) -> np.ndarray:
    """NaN for a cell that is neither a number nor a time of day."""
    if any(map(delimited.is_time_of_day, cells)):
        return delimited.seconds_of_day(np.array(cells))
    mark = delimited.decimal_mark(cells) or delimited.likely_mark(cells)
    return np.array([delimited.parse(cell, mark) for cell in cells], float)


def _rises(cells: list[str]) -> bool:
    values = [value for value in _numbers(cells) if np.isfinite(value)]
    return len(set(values)) > 1 and values == sorted(values)


def _onset_column(columns: _Columns, recording: Recording, path: Path) -> str | None:
    tiers = {
        name: tier
        for tier, pattern in reversed(list(enumerate(_ONSETS)))
        for name in columns
        if re.fullmatch(pattern, name) and not _ENDS.search(name) and any(columns[name])
    }
    # A length of time may be named like an onset, but does not rise from row to row.
    names = [name for name in tiers if _rises(columns[name]) and tiers[name] < len(_ONSETS) - 1]
    names = [*names, *(name for name in tiers if not tiers[name])] if names else list(tiers)
    surest = min((tiers[name] for name in names), default=0)
    candidates = [name for name in columns if name in names and tiers[name] == surest]
    if len({tuple(columns[name]) for name in candidates}) > 1:
        raise InputError(
            f"{path} does not show which column holds the cues' onsets: {listing(candidates)}. "
            'Name that one "onset".'
        )
    if candidates and tiers[candidates[0]] and len(names) > 1:
        recording.remarks.append(
            f'its onsets are the column {candidates[0]} of {path.name}; one named "onset" would '
            "go first"
        )
    return candidates[0] if candidates else None


def _at_onsets(table: CueFile, name: str, recording: Recording) -> cues.Cues:
    path, labels, columns, rate = table.path, table.labels, table.columns, recording.rate
    values = _numbers(columns[name])
    if len(wrong := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f'In {path}, the onset "{columns[name][wrong[0]]}" is not a number. Give seconds or '
            "samples."
        )
    durations = np.nan_to_num(_numbers(columns.get("duration", ["0"] * len(values))))
    duration = recording.n_times / rate
    # Counted in samples, such onsets would all lie in the first moments of the recording.
    crowded = len(values) > 2 and values.max() <= duration + recording.first_samp / rate
    if re.search(r"[(_\[ ]ms\b", name):
        values, durations = values / 1000, durations / 1000
    elif (
        "sample" in name
        or (re.fullmatch(_SAMPLES, name) and (name == "index" or not crowded))
        or (name == "0" and np.median(values) > duration and not crowded and not any(values % 1))
    ):
        return _from_samples(table, name, values, durations, recording)
    if (dated := _since_acquisition(table, name, values, recording)) is not None:
        values = dated - recording.first_samp / rate
    else:
        # MNE gives an annotation no date only where its recording has none.
        usual = table.is_mne and not (table.is_undated and recording.started)
        values = values - _cropped(values * rate, table, recording, usual) / rate
    return _from_seconds(Markers(labels, values, durations), recording, path)


def _from_samples(
    table: CueFile, name: str, samples: np.ndarray, durations: np.ndarray, recording: Recording
) -> cues.Cues:
    if recording.repeats:
        raise InputError(
            f"{recording.repeats} rows of {recording.path} were saved twice, and the samples in "
            f'{table.path} may count them or not. Give its cues in seconds, in a column "onset".'
        )
    # MATLAB counts from 1, and its toolboxes give durations in samples too.
    is_matlab = table.path.suffix.lower() in (".mat", ".set") and not table.is_mne
    is_matlab |= name == "latency" and table.name == "type"
    samples = samples.round().astype(int) - is_matlab
    samples -= _cropped(samples, table, recording, table.is_mne or (False if is_matlab else None))
    if not _inside(samples, recording).any():
        raise InputError(
            f"The samples in {table.path} run from {samples.min()} to {samples.max()}, and "
            f"{recording.path} has {recording.n_times}. Check that they belong together."
        )
    # Beside samples, a duration may be in either unit.
    lengths = durations * (1 if is_matlab or durations.max() > recording.rate else recording.rate)
    return cues.Cues(table.labels, samples, lengths.round().astype(int))


def _inside(samples: np.ndarray, recording: Recording) -> np.ndarray:
    return (samples > -0.5) & (samples < recording.n_times)


def _since_acquisition(
    table: CueFile, name: str, seconds: np.ndarray, recording: Recording
) -> np.ndarray | None:
    """The onsets in seconds from the start of the acquisition, if they have dates."""
    if recording.started and all(map(_DATED.match, table.columns[name])):
        import pandas

        times = pandas.to_datetime(table.columns[name], format="ISO8601", utc=True)
        return (times - recording.started).total_seconds().to_numpy()
    if not table.origin:
        return None
    apart = (table.origin - (recording.started or table.origin)).total_seconds()
    # Anonymising a recording moves its date by whole days or more.
    return seconds + apart if abs(apart) < 43_200 else seconds


def _cropped(samples: np.ndarray, table: CueFile, recording: Recording, usual: bool | None) -> int:
    """The samples before the recording's first that the onsets count too, as MNE's do.

    Whether they do is shown by the recording's own events, or by where they fit, or else is as is
    `usual` for such a table.
    """
    if not (first := recording.first_samp):
        return 0
    events = [cued.samples for cued in recording.sources.values() if cued.samples is not None]
    near = np.concatenate([samples[:0], *events])[:, None] + (-1, 0, 1)
    choices = samples, samples - first
    met = [float(np.isin(choice.round(), near).mean()) for choice in choices]
    fits = [float(_inside(choice, recording).mean()) for choice in choices]
    if max(met) > 0.5 and met[0] != met[1]:
        return first if met[1] > met[0] else 0
    # Events that were saved before the crop may lie outside by right.
    if max(fits) == 1 and min(fits) < (2 / 3 if usual else 1):
        usual = fits[1] == 1
    cropped = f"{first / recording.rate:.6g} s"
    if usual is None:
        raise InputError(
            f"{recording.path} was cropped by {cropped}, and the samples in {table.path} may count "
            "from its first sample or, as MNE's do, from before the crop. Save MNE's events with "
            'mne.write_events, or give seconds from the first sample in a column "onset".'
        )
    origin = "before that, as MNE's do" if usual else "its first sample"
    recording.remarks.append(
        f"it was cropped by {cropped}, and the onsets in {table.path.name} count from {origin}"
    )
    return first if usual else 0


def _from_seconds(markers: Markers, recording: Recording, path: Path) -> cues.Cues:
    """Onsets are on the recording's own clock if they fit it, or else count from its start."""
    seconds, steady = markers.times, Clock.steady(recording.n_times, recording.rate)
    clock = recording.clock or steady
    if (
        len(clock.resets)
        and np.median(seconds) <= steady.seconds[-1]
        and seconds.max() > clock.seconds.max()
    ):
        # The times start anew, and the onsets count on.
        clock = steady
    start, duration = clock.seconds.min(), np.ptp(clock.seconds)
    on_clock = seconds.min() >= start - 0.05 and np.median(seconds) <= start + duration
    if not on_clock and np.median(seconds) > duration:
        raise InputError(
            f"The onsets in {path} pass the recording's {duration:.5g} s. Give seconds from its "
            'start, or name the column "sample".'
        )
    if abs(start) > 0.05:
        on_its_clock = f"be on its clock, which starts at {start:.10g} s"
        origin = on_its_clock if on_clock else "count from its start"
        recording.remarks.append(f"the onsets in {path.name} are taken to {origin}")
    return clock.place(markers._replace(times=seconds if on_clock else seconds + start), path.name)
