"""Reading a file of cues as columns of text, and finding the column that holds the labels."""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.data import cues
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import arrays, eeglab, fif, matlab, numbers, through_mne
from bcinet.data.readers.delimited import Table, check_table_size
from bcinet.data.readers.layouts import are_mne_events
from bcinet.data.readers.limits import too_large
from bcinet.errors import InputError, listing, one_line

Columns = dict[str, list[str]]

# The names of a column of onsets, from the surest to the vaguest. "0" is a first one without.
ONSETS = (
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
    "|".join([*ONSETS[:-1], r"index|(.*[ ._])?(dur|len|end|stop|offset|latency|rt\b).*"])
)
_LABELS = (
    "trial_type",
    "label.*",
    "class.*",
    "condition",
    "cue",
    "event.*",
    "type",
    "description",
    "marker.*",
    "value",
    "code",
)
_MNE_EVENTS = re.compile(r".*([-_]eve\.\w+|\.eve)", re.I)
_MNE_ANNOTATIONS = {"onset", "duration", "description"}
_NONE = ("nan", "n/a", "na", "#n/a", "<na>")


class CueFile(NamedTuple):
    """`columns` are all but the one of the `labels`, whose name is `name`."""

    path: Path
    name: str
    labels: list[str]
    columns: Columns
    # Whether it is laid out as MNE's events or annotations, which count from the acquisition.
    is_mne: bool
    # When its onsets count from. MNE's annotations may also say that they have no such time.
    origin: datetime | None
    is_undated: bool


def read(path: Path, options: DatasetOptions) -> CueFile:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        columns, facts = _read(path, options)
        columns = _without_row_numbers(columns)
        if events := _mne_events(columns, path):
            columns = events
        name = _label_column(columns, path, options)
    except (InputError, PermissionError):
        raise
    except MemoryError as error:
        raise too_large(path) from error
    except Exception as error:
        raise InputError(
            f"{path} could not be read as a table of cues ({one_line(error)}). Check the file."
        ) from error
    is_mne, origin = bool(events) or set(columns) >= _MNE_ANNOTATIONS, facts.get("origin")
    labels = ["" if cell.lower() in _NONE else cell for cell in columns.pop(name)]
    return CueFile(path, name, labels, columns, is_mne, origin, "origin" in facts and not origin)


def _read(path: Path, options: DatasetOptions) -> tuple[Columns, dict[str, datetime | None]]:
    """The columns, and the origin of their times if the format has a place for one."""
    kind = path.suffix.lower()
    if fif.is_fif(path):
        return _from_fif(path)
    if kind in (".mat", ".set"):
        return _from_matlab(matlab.load(path, options)), {}
    if kind in (".npy", ".npz"):
        return _from_arrays(arrays.load(path, options)), {}
    check_table_size(path, options)
    table = Table.sniff(path)
    columns, above = _from_text(table, options), "".join(table.above)
    if stated := re.search(r"# orig_time : (.+)", above):
        return columns, {"origin": datetime.fromisoformat(stated[1].strip()).replace(tzinfo=UTC)}
    is_undated = "# MNE-Annotations" in above or columns.get("onset", [""])[0].startswith("1970-")
    return columns, {"origin": None} if is_undated else {}


def _texts(values: Any) -> list[str]:
    return [cues.code_text(value) if np.size(value) else "" for value in values]


def _from_fif(path: Path) -> tuple[Columns, dict[str, datetime | None]]:
    import mne

    with through_mne.quiet():
        if mne.what(path) == "events":
            samples, _, codes = mne.read_events(path).T
            return {"0": _texts(samples), "1": ["0"] * len(codes), "2": _texts(codes)}, {}
        notes = mne.read_annotations(path)
    columns = {name: getattr(notes, name).tolist() for name in sorted(_MNE_ANNOTATIONS)}
    columns |= through_mne.extras(notes)
    return {name.lower(): _texts(own) for name, own in columns.items()}, {"origin": notes.orig_time}


def _event_structs(content: Mapping[str, Any]) -> Iterator[list[dict[str, Any]]]:
    for name, value in content.items():
        if name.lower().endswith("urevent") or not isinstance(value, dict | list):
            continue
        events = eeglab.records(value)
        if len(events) > 1 and "type" in events[0] and {"latency", "sample"} & set(events[0]):
            yield events
        elif isinstance(value, dict):
            yield from _event_structs(value)


def _from_matlab(content: Mapping[str, Any]) -> Columns:
    """EEGLAB and FieldTrip keep a struct for each event, in which any field may be empty."""
    if not (events := next(_event_structs(content), None)):
        return _from_arrays(dict(matlab.flatten(content)))
    columns = {name.lower(): _texts(event[name] for event in events) for name in events[0]}
    if "latency" not in columns and "value" in columns:
        # FieldTrip's type names the channel that an event came on.
        del columns["type"]
    return columns


def _from_arrays(found: Mapping[str, np.ndarray]) -> Columns:
    tables = [array for array in found.values() if array.ndim == 2 and min(array.shape) > 1]
    if len(tables) == 1 and (len(found) == 1 or are_mne_events(tables[0])):
        return {str(index): _texts(column) for index, column in enumerate(tables[0].T)}
    return {name.rpartition(".")[2].lower(): _texts(own.ravel()) for name, own in found.items()}


def _from_text(table: Table, options: DatasetOptions) -> Columns:
    if table.delimiter == " ":
        names, rows = _from_words(table, options)
        columns = [_texts(column) for column in zip(*rows, strict=True)]
    else:
        blocks = list(table.blocks(set(range(table.width))))
        columns = [_texts(c for block in blocks for c in block[i]) for i in range(table.width)]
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
    pattern = "|".join([*_LABELS, *ONSETS[:-1], "trial type", re.escape(options.label or "y")])
    named = any(re.fullmatch(pattern, cell, re.I) for cell in [*rows[0], " ".join(rows[0])])
    return named and rows[0] not in rows[1:] and not any(map(numbers.is_number, rows[0]))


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
    last = next((i for i in range(shortest - first - 1) if not is_column(-1 - i)), None)
    last = shortest - first - 1 if last is None else last
    if not first and all(len({row[-1 - i] for row in rows}) < len(rows) for i in range(last)):
        last = 0
    if first + last and {len(row) for row in rows} == {len(names)}:
        return names, rows
    last = min(last, max(len(names) - first - 1, 0)) if names else last
    if not first + last:
        return [" ".join(names)] if names else [], [[" ".join(row)] for row in rows]
    joined = [
        [*row[:first], " ".join(row[first : len(row) - last]), *row[len(row) - last :]]
        for row in rows
    ]
    return names, joined


def _is_time(cell: str) -> bool:
    return numbers.is_number(cell) or numbers.is_time_of_day(cell)


def _are_fractions(cells: list[str]) -> bool:
    filled = [cues.code_text(cell) for cell in cells if cell not in numbers.MISSING]
    return all(map(_is_time, filled)) and not all(re.fullmatch(r"-?\d+", c) for c in filled)


def _without_row_numbers(columns: Columns) -> Columns:
    """pandas and R number the rows in a first column that has no name."""
    name, cells = next(iter(columns.items()))
    counts = any(cells == list(map(str, range(base, len(cells) + base))) for base in (0, 1))
    if name not in ("", "0") or len(columns) < 2 or not counts:
        return columns
    rest = list(columns.items())[1:]
    return {str(index) if name else own: column for index, (own, column) in enumerate(rest)}


def _mne_events(columns: Columns, path: Path) -> Columns | None:
    """A sample, the code before it, and its code. MNE-C also wrote each event's time."""
    names, is_named = list(columns), _MNE_EVENTS.fullmatch(path.name)
    names = [names[0], *names[2:]] if is_named and names == list("0123") else names
    if len(names) != 3 or not re.fullmatch(r"0|sample.*", names[0]) or _TIMING.fullmatch(names[1]):
        return None
    values = np.array([[numbers.parse(cell) for cell in columns[n]] for n in names], float).T
    if is_named and names[0] == "0":
        return {"sample": columns["0"], "code": columns[names[2]]}
    return {n: columns[n] for n in names[::2]} if are_mne_events(values) else None


def _label_column(columns: Columns, path: Path, options: DatasetOptions) -> str:
    if options.label and options.label.lower() in columns:
        return options.label.lower()

    def is_timing(name: str) -> bool:
        filled = [cell for cell in columns[name] if cell not in numbers.MISSING]
        if name.isdigit() and len(columns) > 1:
            return _are_fractions(filled) or (name == "0" and all(map(_is_time, filled)))
        return bool(_TIMING.fullmatch(name)) and all(map(_is_time, filled))

    others = [name for name in columns if not is_timing(name)]
    named = [name for pattern in _LABELS for name in others if re.fullmatch(pattern, name)]
    found = [name for name in named or others if set(columns[name]) - set(numbers.MISSING)]
    if named and not found:
        raise InputError(
            f"The column {named[0]} of {path} is empty. Fill in the cues' labels, or name the "
            "column that holds them with dataset.label."
        )
    if named:
        return found[0]
    found = [name for name in found if name.isdigit() or not _are_fractions(columns[name])]
    if not found:
        raise InputError(
            f'{path} holds times and no labels. Add a column "label", or name the one that holds '
            "the classes with dataset.label."
        )
    if not found[-1].isdigit():
        if len(found) == 1:
            return found[0]
        raise InputError(
            f"{path} does not show which column holds the labels: {listing(found)}. "
            "Name it with dataset.label."
        )
    # Without a header, names go before numbers, and the last column before the others.
    varied = [name for name in found if len(set(columns[name])) > 1] or found
    worded = [name for name in varied if not all(map(_is_time, columns[name]))]
    if len(worded) > 1:
        raise InputError(
            f"{path} has several columns of text, and no header. Add one that names the classes' "
            'column "label".'
        )
    return (worded or varied)[-1]
