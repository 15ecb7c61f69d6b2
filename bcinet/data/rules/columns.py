"""Cues from columns or channels that hold a value for each sample."""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from bcinet.data.cues import LONGEST_MARK, Cues, is_rest, mapped
from bcinet.data.options import DatasetOptions
from bcinet.data.recording import Recording
from bcinet.data.rules.runs import BLANK, Runs, cleared

# OpenViBE joins the codes of one sample with colons in this column.
_OPENVIBE_EVENTS = "Event Id"
_NO_CLASS = re.compile(
    r"(label|mark|event|class|trig|stim|target|cue|condition|task|state|blink|art[ei]fact)[a-z]*|y",
    re.I,
)


def find_cues(recording: Recording, options: DatasetOptions) -> None:
    """Make a source of cues of each of the recording's columns of labels."""
    for name, values in recording.labels.items():
        if values[0] == values[-1] and (values == values[0]).all() and _NO_CLASS.fullmatch(name):
            recording.whole_label = recording.whole_label or Runs.of(values[:1]).codes[0]
        trial = recording.trial_numbers
        trial = _segments(recording, values) if trial is None else trial
        found = from_column(values, options.events, trial, name)
        recording.sources[name] = _split_codes(found, ":") if name == _OPENVIBE_EVENTS else found
    recording.sources, recording.labels = _join_indicators(recording.sources), {}


def _segments(recording: Recording, values: np.ndarray) -> np.ndarray | None:
    """Each sample's segment, if the labels change only between segments. Then each is a trial."""
    if len(recording.breaks) < 3 or not np.isin(Runs.of(values).starts[1:], recording.breaks).all():
        return None
    return np.searchsorted(recording.breaks, np.arange(len(values)), side="right")


def from_column(
    values: np.ndarray, events: Mapping[Any, Any] | None, trial: np.ndarray | None, name: str
) -> Cues:
    """One mark a cue, or a label on every row."""
    runs = Runs.of(values, trial)
    runs, remarks = cleared(runs, mapped(runs.codes.tolist(), events or {}))
    told = tuple(f"{name} {remark}" for remark in remarks)
    codes, starts, lengths, marked = runs.codes, runs.starts, runs.lengths, runs.marked
    blank, zero = codes == BLANK, codes == "0"
    steady = marked.any() and np.median(lengths[marked]) > LONGEST_MARK
    alike = steady and not blank.any() and _last_alike(codes, lengths)
    shuffled = alike and _are_shuffled(codes)
    # Zero is the background, unless it is named, blanks are, or it takes turns like any label.
    paired = steady and len(set(codes[marked])) == 1 and lengths[marked].sum() > len(values) / 4
    named = mapped(["0"], events or {})
    on_blanks = lengths[blank].sum() > lengths[zero].sum() or blank.sum() > 1.5 * zero.sum()
    if paired or shuffled or named or on_blanks:
        marked |= zero
    shortest = lengths[marked].min(initial=len(values))
    imagery_only = marked.all() and not any(map(is_rest, set(codes))) and (alike or not zero.any())
    if wanted := mapped(codes.tolist(), events or {}):
        imagery_only = imagery_only and set(codes) == set(wanted)
    end_to_end = (imagery_only or shuffled) and shortest > LONGEST_MARK
    if steady and trial is None and end_to_end and not (lengths % shortest).any():
        # Two trials of one class in a row show as one long stretch.
        codes, starts = np.repeat(codes, lengths // shortest), np.arange(0, len(values), shortest)
        return Cues(codes.tolist(), starts, np.full(len(starts), shortest), remarks=told)
    return Cues(codes[marked].tolist(), starts[marked], lengths[marked], remarks=told)


def _last_alike(codes: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether each code's shortest stretch could be one trial. A break has a length of its own."""
    shortest = [lengths[codes == code].min() for code in set(codes)]
    return bool(max(shortest) < 1.05 * min(shortest))


def _are_shuffled(codes: np.ndarray) -> bool:
    """Whether each code leads to several others. A trial's phases follow in a fixed order."""
    followers: defaultdict[str, set[str]] = defaultdict(set)
    for code, following in pairwise(codes):
        followers[code] |= {following} - {code}
    return len(followers) > 2 and min(map(len, followers.values())) > 1


def _split_codes(cues: Cues, separator: str) -> Cues:
    """Cues of which one sample may hold several."""
    assert cues.samples is not None
    parts = [code.split(separator) for code in cues.codes]
    return Cues([code for own in parts for code in own], cues.samples.repeat(list(map(len, parts))))


def _join_indicators(sources: Mapping[str, Cues]) -> dict[str, Cues]:
    """Columns of 0 and 1 that never start together are one source, with their names as codes."""
    marks = {
        name: (cues.samples, np.array(cues.codes) == "1")
        for name, cues in sources.items()
        if cues.samples is not None
        and set(cues.codes) - {"0"} == {"1"}
        and not _NO_CLASS.fullmatch(name)
    }
    onsets = {name: places[ones] for name, (places, ones) in marks.items()}
    samples = np.concatenate([np.zeros(0, int), *onsets.values()])
    if any(not ones.all() and set(places) != set(samples) for places, ones in marks.values()):
        # The trials do not lie end to end, so a stretch of ones is a single trial.
        onsets = {
            name: places[ones if ones.all() else np.diff(ones * 1, prepend=0) > 0]
            for name, (places, ones) in marks.items()
        }
        samples = np.concatenate(list(onsets.values()))
    if len(onsets) < 2 or len(np.unique(samples)) < len(samples):
        return dict(sources)
    codes = np.repeat(list(onsets), list(map(len, onsets.values())))[samples.argsort()]
    others = {name: cues for name, cues in sources.items() if name not in onsets}
    joined = others | {"+".join(onsets): Cues(codes.tolist(), np.sort(samples))}
    return joined | dict(sources)
