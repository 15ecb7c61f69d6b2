"""Cues kept beside a recording: a table of onsets and labels, or a list of labels alone."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data import cues
from bcinet.data.clock import Clock, Markers
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import arrays, matlab, numbers, toolboxes
from bcinet.data.readers.delimited import Table
from bcinet.data.readers.limits import too_large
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
    if (kind := path.suffix.lower()) in (".mat", ".npy", ".npz"):
        found = (
            dict(matlab.flatten(matlab.load(path, options)))
            if kind == ".mat"
            else arrays.load(path, options)
        )
        if kind == ".npy" and found["X"].ndim == 2 and min(found["X"].shape) > 1:
            found = {str(index): column for index, column in enumerate(found["X"].T)}
        return {
            name.lower(): [cues.code_text(v) for v in array.ravel()]
            for name, array in found.items()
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
    except MemoryError as error:
        raise too_large(path) from error
    except Exception as error:
        raise InputError(
            f"{path} could not be read as a table of cues ({error}). Check the file."
        ) from error


def attach_header(recording: Recording, path: Path, options: DatasetOptions) -> bool:
    """Whether the file is a BioSig header, which also gives a signal its rate and names."""
    header = None
    if path.suffix.lower() == ".mat" and not recording.is_cut and not options.label:
        # `attach` says what is wrong with a file that cannot be read.
        with suppress(Exception):
            header = toolboxes.biosig_header(matlab.load(path, options))
    if header:
        toolboxes.describe_biosig(recording, header)
    return bool(header)


def attach(recording: Recording, path: Path, options: DatasetOptions) -> None:
    """Make the table at `path` the recording's only source of cues."""
    labels, columns = read_labels(path, options)
    if recording.is_cut:
        if len(labels) != len(recording.signal):
            swapped = len(labels) in recording.signal.shape
            raise InputError(
                f"{path} holds {len(labels)} labels for the {len(recording.signal)} trials of "
                f"{recording.path}. "
                + ("Check dataset.axes." if swapped else "Check that they belong together.")
            )
        found = cues.Cues(labels)
    elif (name := _onset_column(columns, recording, path)) is not None:
        found = _at_onsets(labels, name, columns, recording, path)
    elif any(cues.spellings(code) & cues.GRAZ_CUES for code in recording.cues().codes):
        found = cues.reveal(recording.cues(), labels, str(path))
    elif (
        recording.cues(options.events).codes and not any(map(_rises, columns.values()))
    ) or _chosen(recording, labels, options):
        found = _at_events(labels, recording, path, options)
    else:
        raise InputError(
            f"{path} has no column of onsets beside its labels (it has: {listing(columns)}). "
            'Name one "onset" for seconds, or "sample".'
        )
    recording.sources = {path.name: found}


def _chosen(recording: Recording, labels: list[str], options: DatasetOptions) -> dict[Any, Any]:
    """The part of `dataset.events` that names events of the recording, and not labels."""
    events = options.events or {}
    codes = recording.cues(events).codes
    present = {key: name for key, name in events.items() if cues.mapped(codes, {key: ""})}
    return {k: n for k, n in present.items() if not cues.mapped(labels, {k: ""})} or present


def _at_events(
    labels: list[str], recording: Recording, path: Path, options: DatasetOptions
) -> cues.Cues:
    """A list of labels goes to the events that `dataset.events` names, or that are as many."""
    chosen = _chosen(recording, labels, options)
    found = recording.cues(chosen)
    assert found.samples is not None
    counts = Counter(found.codes)
    choices = (
        [[*cues.mapped(found.codes, chosen)]]
        if chosen
        else [[*cues.guess([found])], *([code] for code in counts)]
    )
    fitting = {
        frozenset(own) for own in choices if sum(map(counts.__getitem__, own)) == len(labels)
    }
    if len(fitting) != 1:
        example = max(counts, key=lambda code: counts[code] == len(labels))
        raise InputError(
            f"{path} has {len(labels)} labels without onsets, and the events of {recording.path} "
            f"are {cues.counted(found.codes)}. Name the ones that the labels belong to, like "
            f'dataset.events={example}, or add a column "onset".'
        )
    own, places = fitting.pop(), found.samples.argsort(kind="stable")
    rows = np.array([place for place in places if found.codes[place] in own])
    # With every label among its keys, dataset.events names the classes as well.
    naming = set(cues.mapped(labels, chosen)) == set(labels)
    naming = naming and any(str(code) != str(name) for code, name in chosen.items())
    return cues.Cues(
        labels,
        found.samples[rows],
        None if found.lengths is None else found.lengths[rows],
        None if found.lost is None else found.lost[rows],
        found.flaw,
        (f"the labels in {path.name} go to its events {listing(sorted(own))}, in order",),
        () if naming else tuple(chosen),
    )


def _numbers(cells: list[str]) -> np.ndarray:
    """NaN for a cell that is neither a number nor a time of day."""
    if any(map(numbers.is_time_of_day, cells)):
        return numbers.seconds_of_day(np.array(cells))
    mark = numbers.decimal_mark(cells) or numbers.likely_mark(cells)
    return np.array([numbers.parse(cell, mark) for cell in cells], float)


def _rises(cells: list[str]) -> bool:
    values = [value for value in _numbers(cells) if np.isfinite(value)]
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


def _at_onsets(
    labels: list[str], name: str, columns: dict[str, list[str]], recording: Recording, path: Path
) -> cues.Cues:
    values = _numbers(columns[name])
    if len(wrong := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f'In {path}, the onset "{columns[name][wrong[0]]}" is not a number. Give seconds or '
            "samples."
        )
    durations = (
        np.nan_to_num(_numbers(columns["duration"])) if "duration" in columns else 0 * values
    )
    duration = recording.signal.shape[-1] / recording.rate
    if re.search(r"[(_\[ ]ms\b", name):
        return _from_seconds(Markers(labels, values / 1000, durations / 1000), recording, path)
    # Counted in samples, such onsets would all lie in the first moments of the recording.
    crowded = len(values) > 2 and values.max() <= duration
    if (
        "sample" in name
        or (re.fullmatch(_SAMPLES, name) and (name == "index" or not crowded))
        or (name == "0" and np.median(values) > duration and (values % 1 == 0).all())
    ):
        # Beside samples, a duration may be in either unit.
        lengths = durations * (1 if durations.max() > recording.rate else recording.rate)
        return cues.Cues(labels, values.round().astype(int), lengths.round().astype(int))
    return _from_seconds(Markers(labels, values, durations), recording, path)


def _from_seconds(markers: Markers, recording: Recording, path: Path) -> cues.Cues:
    """Onsets are on the recording's own clock if they fit it, or else count from its start."""
    seconds, steady = markers.times, Clock.steady(recording.signal.shape[-1], recording.rate)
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
        origin = (
            f"be on its clock, which starts at {start:.10g} s"
            if on_clock
            else "count from its start"
        )
        recording.remarks.append(f"the onsets in {path.name} are taken to {origin}")
    return clock.place(markers._replace(times=seconds if on_clock else seconds + start), path.name)
