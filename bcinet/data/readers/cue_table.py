"""Placing the cues of a file beside a recording: at their onsets, or at the recording's events."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data import cues
from bcinet.data.clock import Clock, Markers
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import matlab, numbers, toolboxes
from bcinet.data.readers.cue_files import ONSETS, CueFile
from bcinet.data.recording import Recording
from bcinet.errors import InputError, listing

_SAMPLES = r"sample.*|latency|pos.*|index"
_ENDS = re.compile(r"(?<![a-z])(end|stop|resp|react|dur)")
_DATED = re.compile(r"(?!1970)\d{4}-\d\d-\d\d[ T]")


def biosig_header(path: Path, options: DatasetOptions) -> toolboxes.Struct | None:
    """The file as a BioSig header, which also gives a signal its rate and names, if it is one."""
    if path.suffix.lower() == ".mat" and not options.label:
        # Reading it as cues says what is wrong with a file that cannot be read.
        with suppress(Exception):
            return toolboxes.biosig_header(matlab.load(path, options))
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
        found = cues.Cues(labels)
    elif (name := _onset_column(columns, recording, path)) is not None:
        found = _at_onsets(table, name, recording)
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
        for tier, pattern in reversed(list(enumerate(ONSETS)))
        for name in columns
        if re.fullmatch(pattern, name) and not _ENDS.search(name) and any(columns[name])
    }
    # A length of time may be named like an onset, but does not rise from row to row.
    names = [name for name in tiers if _rises(columns[name]) and tiers[name] < len(ONSETS) - 1]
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


def _at_onsets(table: CueFile, name: str, recording: Recording) -> cues.Cues:
    path, labels, columns, rate = table.path, table.labels, table.columns, recording.rate
    values = _numbers(columns[name])
    if len(wrong := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f'In {path}, the onset "{columns[name][wrong[0]]}" is not a number. Give seconds or '
            "samples."
        )
    durations = (
        np.nan_to_num(_numbers(columns["duration"])) if "duration" in columns else 0 * values
    )
    duration = recording.signal.shape[-1] / rate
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
            f"{recording.path} has {recording.signal.shape[-1]}. Check that they belong together."
        )
    # Beside samples, a duration may be in either unit.
    lengths = durations * (1 if is_matlab or durations.max() > recording.rate else recording.rate)
    return cues.Cues(table.labels, samples, lengths.round().astype(int))


def _inside(samples: np.ndarray, recording: Recording) -> np.ndarray:
    return (samples > -0.5) & (samples < recording.signal.shape[-1])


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
    return seconds + apart * (abs(apart) < 43_200)


def _cropped(samples: np.ndarray, table: CueFile, recording: Recording, usual: bool | None) -> int:
    """The samples before the recording's first that the onsets count too, as MNE's do.

    Whether they do is shown by the recording's own events, or by where they fit, or else is as is
    `usual` for such a table.
    """
    if not (first := recording.first_samp):
        return 0
    events = [own.samples for own in recording.sources.values() if own.samples is not None]
    near = np.concatenate([samples[:0], *events])[:, None] + (-1, 0, 1)
    met, fits = (
        [float(test(samples - shift).mean()) for shift in (0, first)]
        for test in (lambda own: np.isin(own.round(), near), lambda own: _inside(own, recording))
    )
    if max(met) > 0.5 and met[0] != met[1]:
        return first * (met[1] > met[0])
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
    return first * usual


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
