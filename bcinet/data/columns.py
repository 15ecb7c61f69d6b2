"""Cues from columns or channels that hold a value for each sample."""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from bcinet.data.cues import Cues, code_text, is_rest, mapped

# A code that lasts longer than this many samples labels every row, and is not a mark.
_LONGEST_MARK = 50
_NO_CLASS = re.compile(
    r"(label|mark|event|class|trig|stim|target|cue|condition|task|state|blink|art[ei]fact)[a-z]*|y",
    re.I,
)


def from_column(
    values: np.ndarray, events: Mapping[Any, Any] | None, trial: np.ndarray | None = None
) -> Cues:
    """One mark a cue, or a label on every row."""
    # NaN differs even from itself.
    changes = (values[1:] != values[:-1]) & (
        (values[1:] == values[1:]) | (values[:-1] == values[:-1])
    )
    if trial is not None:
        changes |= trial[1:] != trial[:-1]
    starts = np.flatnonzero(np.r_[True, changes])
    lengths = np.diff(starts, append=len(values))
    codes = np.array([code_text(value) for value in values[starts]])
    blank, zero = np.isin(np.char.lower(codes), ("", "nan")), codes == "0"
    marked = ~blank & ~zero
    steady = marked.any() and np.median(lengths[marked]) > _LONGEST_MARK
    alike = steady and not blank.any() and _last_alike(codes, lengths)
    shuffled = alike and _are_shuffled(codes)
    # Zero is the background, unless it is named, blanks are, or it takes turns like any label.
    paired = steady and len(set(codes[marked])) == 1 and lengths[marked].sum() > len(values) / 4
    named = mapped(["0"], events or {})
    if paired or shuffled or named or lengths[blank].sum() > lengths[zero].sum():
        marked |= zero
    shortest = lengths[marked].min(initial=len(values))
    imagery_only = marked.all() and not any(map(is_rest, set(codes))) and (alike or not zero.any())
    if wanted := mapped(codes.tolist(), events or {}):
        imagery_only = imagery_only and set(codes) == set(wanted)
    if steady and trial is None and (imagery_only or shuffled) and not (lengths % shortest).any():
        # Trials laid end to end: two of one class in a row show as one long stretch.
        return Cues(
            np.repeat(codes, lengths // shortest).tolist(), np.arange(0, len(values), shortest)
        )
    return Cues(codes[marked].tolist(), starts[marked])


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


def split_codes(cues: Cues, separator: str) -> Cues:
    """Cues of which one sample may hold several."""
    assert cues.samples is not None
    parts = [code.split(separator) for code in cues.codes]
    return Cues([code for own in parts for code in own], cues.samples.repeat(list(map(len, parts))))


def join_indicators(sources: Mapping[str, Cues]) -> dict[str, Cues]:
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
