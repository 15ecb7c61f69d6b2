"""Cues from columns or channels that hold a value for each sample."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bcinet.io.cues import LONGEST_MARK, Cues, Events, code_text, is_rest, mapped
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import Recording

_BLANK = ""
_BLANKS = ("", "nan", "n/a")
_MOST_CODES = 256
# In samples: the longest interruption of a run, and the longest step of a trigger.
_STRAY, _STEP = 25, 4

# OpenViBE joins the codes of one sample with colons in this column.
_OPENVIBE_EVENTS = "Event Id"
_NO_CLASS = re.compile(
    r"(label|mark|event|class|trig|stim|target|cue|condition|task|state|blink|art[ei]fact)[a-z]*|y",
    re.I,
)


class _Runs(NamedTuple):
    """Each run's code and first sample. `edges` are samples at which a run must start."""

    codes: np.ndarray
    starts: np.ndarray
    size: int
    edges: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, trial: np.ndarray | None = None) -> "_Runs":
        """Cells that differ only in spaces, case or how a number is written hold one code."""
        edges = np.zeros(1, int) if trial is None else _changes(trial)
        starts = np.union1d(_changes(values), edges)
        texts = {value: code_text(value) for value in set(values[starts].astype(str))}
        codes = [texts[value] for value in values[starts].astype(str)]
        sizes: Counter[str] = Counter()
        for code, length in zip(codes, np.diff(starts, append=len(values)), strict=True):
            sizes[code] += length
        names = {code.lower(): code for code, _ in reversed(sizes.most_common())}
        names |= dict.fromkeys(_BLANKS, _BLANK)
        tidy = np.array([names[code.lower()] for code in codes], object)
        return cls(tidy, starts, len(values), edges).recoded(tidy)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.size)

    @property
    def marked(self) -> np.ndarray:
        return (self.codes != _BLANK) & (self.codes != "0")

    def recoded(self, codes: np.ndarray) -> "_Runs":
        """With other codes. Neighbours that are now alike become one run."""
        new = np.r_[True, codes[1:] != codes[:-1]] | np.isin(self.starts, self.edges)
        return self._replace(codes=codes[new], starts=self.starts[new])

    def usual_lengths(self) -> np.ndarray:
        """For each run, how long its code's runs last. A trigger's bounce shortens many a gap."""
        lengths = self.lengths
        usual = {
            code: np.quantile(lengths[self.codes == code], 0.75 if code in (_BLANK, "0") else 0.5)
            for code in set(self.codes)
        }
        return np.array([usual[code] for code in self.codes])


def _changes(values: np.ndarray) -> np.ndarray:
    # NaN differs even from itself.
    known = values == values
    return np.flatnonzero(np.r_[True, (values[1:] != values[:-1]) & (known[1:] | known[:-1])])


def _cleared(runs: _Runs, named: Collection[str]) -> tuple[_Runs, list[str]]:
    """The runs without what only looks like a cue, and what that was. `named` codes are cues."""
    remarks: list[str] = []
    if len(runs.codes) < 3 or len(set(runs.codes)) > _MOST_CODES:
        return runs, remarks
    if (rest := _resting_level(runs)) is not None and rest not in named:
        runs = _from_level(runs, rest, named)
        remarks.append(f"rests at {rest}, which is no cue")
    for find, words in (
        (_without_strays, "stray values, which are no cues"),
        (_without_steps, "brief steps on the way to another code, which are no cues"),
    ):
        codes = find(runs, named) if len(runs.codes) > 2 else runs.codes
        if (changed := codes != runs.codes).any():
            first = runs.starts[changed][0]
            remarks.append(f"has {words}: {changed.sum()}, the first at sample {first}")
            runs = runs.recoded(codes)
    return runs, remarks


def _resting_level(runs: _Runs) -> str | None:
    """A code other than zero to which the column returns after every other one."""
    lengths = runs.lengths
    long = runs.codes[lengths > 2]
    if not len(long):
        return None
    code, count = Counter(long).most_common(1)[0]
    others = runs.codes != code
    if code in (_BLANK, "0") or is_rest(code) or count < 4 or not others.any():
        return None
    brief = np.median(lengths[others]) <= LONGEST_MARK and lengths[others].sum() < runs.size / 5
    marks = brief and np.median(lengths[~others]) > LONGEST_MARK
    # One class may come before and after each of the others, but would not last as a pause does.
    alternates = 2 * count >= len(long) and ((long[1:] == code) != (long[:-1] == code)).mean() > 0.9
    returns = alternates and len(set(long) - {code, _BLANK}) > 1
    background = lengths[runs.codes == _BLANK].sum() > 0.05 * runs.size
    return code if not background and (marks or (returns and count >= 8)) else None


def _from_level(runs: _Runs, rest: str, named: Collection[str]) -> _Runs:
    """Lines of a trigger port that float high are no part of its codes."""
    codes = {code: code for code in runs.codes}
    numbers = [int(code) for code in codes if code.isdecimal() and code != "0"]
    lines = int(rest) if rest.isdecimal() else 0
    if lines > 255 and all(number & lines == lines for number in numbers) and not named:
        codes |= {str(number): str(number - lines) for number in numbers}
    codes[rest] = _BLANK
    return runs.recoded(np.array([codes[code] for code in runs.codes], object))


def _without_strays(runs: _Runs, named: Collection[str]) -> np.ndarray:
    """A few cells that interrupt a run take its code."""
    codes, lengths, marked = runs.codes.copy(), runs.lengths, runs.marked
    counts, usual = Counter(codes), runs.usual_lengths()
    inside = np.r_[False, codes[:-2] == codes[2:], False]
    parting = set(codes[1:-1][~inside[1:-1]])
    classes = {c for c in codes[marked & (usual > LONGEST_MARK)] if not is_rest(c)}
    for run in np.flatnonzero(inside & (lengths <= _STRAY)):
        code, around = runs.codes[run], runs.codes[run - 1]
        if marked[run]:
            foreign = counts[code] == 1 or (len(classes) > 1 and code not in named)
        else:
            foreign = code not in parting
        too_short = usual[run] >= (4 if lengths[run] == 1 else 10 * lengths[run])
        if too_short or (foreign and around in classes and 10 * lengths[run] < usual[run - 1]):
            codes[run] = around
    return codes


def _without_steps(runs: _Runs, named: Collection[str]) -> np.ndarray:
    """A trigger's lines do not all switch in the same sample."""
    codes, lengths, marked = runs.codes.copy(), runs.lengths, runs.marked
    longest = {code: lengths[codes == code].max() for code in set(codes)}
    for run in np.flatnonzero(marked & (lengths <= _STEP)):
        code, least = runs.codes[run], 1 if lengths[run] == 1 else 3 * lengths[run]
        beside = [
            runs.codes[other]
            for other in (run + 1, run - 1)
            if 0 <= other < len(codes) and marked[other] and lengths[other] > least
        ]
        beside = [other for other in beside if not is_rest(other)]
        if beside and (longest[code] > least or (code not in named and _lines_of(code, beside))):
            codes[run] = beside[0]
    return codes


def _lines_of(code: str, others: list[str]) -> bool:
    """Whether a code has no line that the others lack."""
    are_numbers = all(text.isdecimal() for text in (code, *others))
    return are_numbers and not int(code) & ~(int(others[0]) | int(others[-1]))


def find_cues(recording: Recording, options: DatasetOptions) -> None:
    """Make a source of cues of each of the recording's columns of labels."""
    for name, values in recording.labels.items():
        if values[0] == values[-1] and (values == values[0]).all() and _NO_CLASS.fullmatch(name):
            recording.whole_label = recording.whole_label or _Runs.of(values[:1]).codes[0]
        trial = recording.trial_numbers
        trial = _segments(recording, values) if trial is None else trial
        source = from_column(values, options.events, trial, name)
        if name == _OPENVIBE_EVENTS:
            samples = np.repeat(source.places, [code.count(":") + 1 for code in source.codes])
            codes = [code for joined in source.codes for code in joined.split(":")]
            source = Cues(codes, samples.astype(int))
        recording.sources[name] = source
    recording.sources, recording.labels = _join_indicators(recording.sources), {}


def _segments(recording: Recording, values: np.ndarray) -> np.ndarray | None:
    """Each sample's segment, if the labels change only between segments. Then each is a trial."""
    breaks = recording.breaks
    if len(breaks) < 3 or not np.isin(_Runs.of(values).starts[1:], breaks).all():
        return None
    return np.searchsorted(breaks, np.arange(len(values)), side="right")


def from_column(
    values: np.ndarray, events: Events | None, trial: np.ndarray | None, name: str
) -> Cues:
    """One mark a cue, or a label on every row."""
    runs = _Runs.of(values, trial)
    runs, remarks = _cleared(runs, mapped(runs.codes.tolist(), events or {}))
    told = tuple(f"{name} {remark}" for remark in remarks)
    codes, starts, lengths, marked = runs.codes, runs.starts, runs.lengths, runs.marked
    blank, zero = codes == _BLANK, codes == "0"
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
