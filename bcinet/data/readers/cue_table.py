"""Cues kept beside a recording: a table of onsets and labels, or a list of labels alone."""

import re
from pathlib import Path

import numpy as np

from bcinet.data import cues
from bcinet.data.clock import Clock
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import matlab
from bcinet.data.readers.delimited import Table, is_number
from bcinet.data.recording import Recording
from bcinet.errors import InputError, listing

_SAMPLES = r"sample.*|latency|pos.*|index"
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
_ENDS = re.compile(r"(?<![a-z])(end|stop|resp|react|dur)")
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


def _columns(path: Path, options: DatasetOptions) -> dict[str, list[str]]:
    if path.suffix.lower() == ".mat":
        arrays = dict(matlab.flatten(matlab.load(path, options)))
        return {
            name.lower(): [cues.code_text(v) for v in array.ravel()]
            for name, array in arrays.items()
        }
    table = Table.sniff(path)
    blocks = list(table.blocks(set(range(table.width))))
    columns = [
        [cues.code_text(cell) for block in blocks for cell in block[i]] for i in range(table.width)
    ]
    names = (table.headings() or [[]])[-1]
    if not names and re.fullmatch("|".join(_LABELS), columns[0][0].lower()):
        names, columns = [column[0] for column in columns], [column[1:] for column in columns]
    names = names if len(names) == len(columns) else [str(i) for i in range(len(columns))]
    return {
        name.lower(): column for name, column in zip(names, columns, strict=True) if any(column)
    }


def _only_candidate(columns: dict[str, list[str]], path: Path) -> str:
    """Without a header, the last column."""
    timing = "|".join([*_ONSETS[:-1], "index", "dur.*"])
    others = [name for name in columns if not re.fullmatch(timing, name)]
    if len(others) > 1 and not others[-1].isdigit():
        raise InputError(
            f"{path} does not show which column holds the labels: {listing(others)}. "
            "Name it with dataset.label."
        )
    return (others or list(columns))[-1]


def read_labels(path: Path, options: DatasetOptions) -> tuple[list[str], dict[str, list[str]]]:
    """The labels, and the table's other columns."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        columns = _columns(path, options)
        patterns = (re.escape(options.label.lower()), *_LABELS) if options.label else _LABELS
        named = [name for pattern in patterns for name in columns if re.fullmatch(pattern, name)]
        return columns.pop(named[0] if named else _only_candidate(columns, path)), columns
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} could not be read as a table of cues ({error}). Check the file."
        ) from error


def attach(recording: Recording, path: Path, options: DatasetOptions) -> None:
    """Make the table at `path` the recording's only source of cues."""
    labels, columns = read_labels(path, options)
    if recording.is_cut:
        if len(labels) != len(recording.signal):
            raise InputError(
                f"{path} holds {len(labels)} labels for the {len(recording.signal)} trials of "
                f"{recording.path}. Check that they belong together."
            )
        found = cues.Cues(labels)
    elif (samples := _samples(columns, recording, path)) is not None:
        found = cues.Cues(labels, samples)
    elif any(cues.spellings(code) & cues.GRAZ_CUES for code in recording.cues().codes):
        found = cues.reveal(recording.cues(), labels, str(path))
    else:
        raise InputError(
            f"{path} has no column of onsets beside its labels (it has: {listing(columns)}). "
            'Name one "onset" for seconds, or "sample".'
        )
    recording.sources = {path.name: found}


def _rises(cells: list[str]) -> bool:
    values = [float(cell.replace(",", ".")) for cell in cells if is_number(cell)]
    return len(set(values)) > 1 and values == sorted(values)


def _onset_column(columns: dict[str, list[str]], recording: Recording, path: Path) -> str | None:
    tiers = {
        name: tier
        for tier, pattern in reversed(list(enumerate(_ONSETS)))
        for name in columns
        if re.fullmatch(pattern, name) and not _ENDS.search(name)
    }
    # A length of time may be named like an onset, but does not rise from row to row.
    names = [name for name in tiers if _rises(columns[name]) and tiers[name] < len(_ONSETS) - 1]
    names = [*names, *(name for name in tiers if not tiers[name])] if names else list(tiers)
    surest = min((tiers[name] for name in names), default=0)
    found = [name for name in columns if name in names and tiers[name] == surest]
    if len({tuple(columns[name]) for name in found}) > 1:
        raise InputError(
            f"{path} does not show which column holds the cues' onsets: {listing(found)}. "
            'Name that one "onset".'
        )
    if found and tiers[found[0]] and len(names) > 1:
        recording.remarks.append(
            f'its onsets are the column {found[0]} of {path.name}; one named "onset" would go first'
        )
    return found[0] if found else None


def _samples(columns: dict[str, list[str]], recording: Recording, path: Path) -> np.ndarray | None:
    if (name := _onset_column(columns, recording, path)) is None:
        return None
    if wrong := [
        cell for cell in columns[name] if not (is_number(cell) and re.search(r"\d", cell))
    ]:
        raise InputError(
            f'In {path}, the onset "{wrong[0]}" is not a number. Give seconds or samples.'
        )
    values = np.array([cell.replace(",", ".") for cell in columns[name]], dtype=float)
    duration = recording.signal.shape[-1] / recording.rate
    if re.search(r"[(_\[ ]ms\b", name):
        return _from_seconds(values / 1000, recording, path)
    # Counted in samples, such onsets would all lie in the first moments of the recording.
    crowded = len(values) > 2 and values.max() <= duration
    if (
        "sample" in name
        or (re.fullmatch(_SAMPLES, name) and (name == "index" or not crowded))
        or (name == "0" and np.median(values) > duration and (values % 1 == 0).all())
    ):
        return np.round(values).astype(int)
    return _from_seconds(values, recording, path)


def _from_seconds(seconds: np.ndarray, recording: Recording, path: Path) -> np.ndarray:
    """Onsets are on the recording's own clock if they fit it, or else count from its start."""
    length, rate = recording.signal.shape[-1], recording.rate
    clock = recording.clock or Clock(np.zeros(1, int), np.zeros(1))
    start = clock.seconds[0] - clock.rows[0] / rate
    duration = clock.seconds[-1] + (length - clock.rows[-1]) / rate - start
    on_clock = seconds.min() >= start and np.median(seconds) <= start + duration
    if not on_clock and np.median(seconds) > duration:
        raise InputError(
            f"The onsets in {path} pass the recording's {duration:g} s. Give seconds from its "
            'start, or name the column "sample".'
        )
    if abs(start) > 0.05:
        origin = (
            f"be on its clock, which starts at {start:.10g} s"
            if on_clock
            else "count from its start"
        )
        recording.remarks.append(f"the onsets in {path.name} are taken to {origin}")
    return clock.samples(seconds if on_clock else seconds + start, rate, length)
