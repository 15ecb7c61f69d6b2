"""Counting the commands of a replay: hits, wrong commands, false commands and delay."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby, pairwise
from operator import itemgetter
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

from bcinet.errors import listing
from bcinet.self_paced.trigger import THRESHOLDS, Tick, Timing, commanded
from bcinet.self_paced.watch import FILLING
from bcinet.trials.continuous import GRACE, REST, Run

_HIT, _WRONG, _REPEAT, _FALSE, _UNSCORED = "hit", "wrong", "repeat", "false", "unscored"
_ALPHA, _DRAWS = 0.05, 9999
# A block's least trials in a row, on average. A random order of two movements has two.
_BLOCK = 4
AT_CHANCE = "The commands are no better than chance."


class Command(NamedTuple):
    """`time` is in seconds into the file."""

    time: float
    name: str


class Replay(NamedTuple):
    """A run's probabilities (ticks, classes) at `times`. They are NaN where nothing was decoded."""

    run: Run
    times: np.ndarray
    probabilities: np.ndarray


class Judged(NamedTuple):
    """A command's outcome, with its trial's number in the run and its delay, if it has a trial."""

    command: Command
    outcome: str
    trial: int | None = None
    delay: float | None = None


class CommandMatcher:
    """Says what a command means in one run. Unless `pauses` count, only cued rest is rest."""

    def __init__(self, replay: Replay, hop: float, pauses: bool) -> None:
        self.replay, self.run, self._pauses = replay, replay.run, pauses
        self.trials = replay.run.trials
        self._starts = np.array([trial.start for trial in self.trials])
        stops = np.array([trial.stop + GRACE for trial in self.trials])
        self._stops = np.minimum(stops, np.r_[self._starts[1:], np.inf][: len(stops)])
        # Time in which no command could come must not thin out the false ones.
        decoded = replay.times[~np.isnan(replay.probabilities[:, 0])]
        self.rest_minutes = float(self._at_rest(decoded).sum() * hop / 60)
        self.minutes = len(decoded) * hop / 60
        self.trial_minutes = (self._stops - self._starts) / 60

    def _at_rest(self, times: np.ndarray) -> np.ndarray:
        resting, busy = np.full(len(times), self._pauses), np.zeros(len(times), bool)
        for start, stop, name in self.run.blocks:
            if name == REST:
                resting |= (start <= times) & (times <= stop)
            else:
                busy |= (start <= times) & (times <= stop + GRACE)
        return resting & ~busy

    def judge(self, commands: Sequence[Command]) -> list[Judged]:
        """A trial's first command decides it."""
        times, judged, answered = np.array([time for time, _ in commands]), [], set()
        latest = np.searchsorted(self._starts, times, side="right") - 1
        resting = self._at_rest(times)
        for command, trial, at_rest in zip(commands, latest.tolist(), resting, strict=True):
            if trial < 0 or command.time > self._stops[trial]:
                judged.append(Judged(command, _FALSE if at_rest else _UNSCORED))
                continue
            cue = self.trials[trial]
            first = _HIT if command.name == cue.name else _WRONG
            outcome = _REPEAT if trial in answered else first
            judged.append(Judged(command, outcome, trial, command.time - cue.start))
            answered.add(trial)
        return judged

    def answers(self, judged: Sequence[Judged]) -> list[str]:
        """Each trial's first command, or rest if it had none."""
        first = {j.trial: j.command.name for j in judged if j.outcome in (_HIT, _WRONG)}
        return [first.get(number, REST) for number in range(len(self.trials))]


Verdict = tuple[CommandMatcher, list[Judged]]
Verdicts = Sequence[Verdict]


def judged_ticks(run: Run, metadata: Mapping[str, Any], ticks: Sequence[Tick]) -> Verdict:
    """What the commands meant that a decoder with this `metadata` gave on a run's signal."""
    none, options = np.full(len(metadata["classes"]), np.nan, np.float32), metadata["commands"]
    rows = [none if tick.probabilities is None else tick.probabilities for tick in ticks]
    times = np.array([run.start + tick.time for tick in ticks])
    replayed = Replay(run, times, np.array(rows).reshape(-1, len(none)))
    matcher = CommandMatcher(replayed, options["hop"], options["pauses"])
    commands = [Command(run.start + tick.time, tick.command) for tick in ticks if tick.command]
    return matcher, matcher.judge(commands)


def outages(replays: Iterable[Sequence[Tick]]) -> dict[str, float]:
    """The seconds in which each fault stopped the commands."""
    seconds: dict[str, float] = defaultdict(float)
    for ticks in replays:
        for before, tick in pairwise([Tick(0.0), *ticks]):
            if tick.fault and tick.fault != FILLING:
                seconds[tick.fault] += tick.time - before.time
    return seconds


def outage_in_words(seconds: Mapping[str, float], where: str) -> str:
    return (
        f"No command could come in {sum(seconds.values()):.1f} s of {where}, mostly since "
        f"{max(seconds, key=seconds.__getitem__)}."
    )


def counts(verdicts: Verdicts) -> dict[str, Any]:
    """Over some runs. What is undefined is None."""
    judged = [verdict for _, commands in verdicts for verdict in commands]
    number = Counter(verdict.outcome for verdict in judged)
    trials = sum(len(matcher.trials) for matcher, _ in verdicts)
    minutes = sum(matcher.rest_minutes for matcher, _ in verdicts)
    delays = [verdict.delay or 0.0 for verdict in judged if verdict.outcome == _HIT]
    return {
        "trials": trials,
        "hits": number[_HIT],
        "wrong": number[_WRONG],
        "missed": trials - number[_HIT] - number[_WRONG],
        "false": number[_FALSE],
        "rest_minutes": minutes,
        "false_per_minute": number[_FALSE] / minutes if minutes else None,
        "median_delay": float(np.median(delays)) if delays else None,
    }


def _answers(verdicts: Verdicts) -> list[list[tuple[str, str]]]:
    """For each file, every trial's cue and first command."""
    files: dict[str, list[tuple[str, str]]] = {}
    for matcher, judged in verdicts:
        pairs = zip((trial.name for trial in matcher.trials), matcher.answers(judged), strict=True)
        files.setdefault(matcher.run.file, []).extend(pairs)
    return [pairs for pairs in files.values() if pairs]


def _blocks(files: list[list[tuple[str, str]]]) -> list[tuple[str, list[str]]]:
    """Each stretch of a file's trials that have one cue, and its answers."""
    stretches = (stretch for pairs in files for stretch in groupby(pairs, itemgetter(0)))
    return [(cue, [answer for _, answer in pairs]) for cue, pairs in stretches]


def in_blocks(verdicts: Verdicts) -> list[str]:
    """The movements whose trials follow one another far more than in a random order."""
    lengths = defaultdict(list)
    for cue, answers in _blocks(_answers(verdicts)):
        lengths[cue].append(len(answers))
    return sorted(cue for cue in lengths if len(lengths) > 1 and mean(lengths[cue]) >= _BLOCK)


def blocked(names: Sequence[str]) -> str:
    """The warning for the movements that come `in_blocks`."""
    return (
        f"The trials of {listing(names)} come in blocks, so their hits may be due to drift, or to "
        "a difference between the runs. Record runs that mix the movements."
    )


def _shuffled_hits(verdicts: Verdicts, rng: np.random.Generator) -> np.ndarray:
    """The same answers, against cues that are shuffled within each file, or block by block."""
    blocks = _blocks(files := _answers(verdicts))
    names = sorted({cue for cue, _ in blocks})
    if in_blocks(verdicts) == names or len(blocks) == len(files):
        # Trials of one block share its drift, and are no evidence one by one.
        groups = [blocks]
    else:
        groups = [[(cue, [answer]) for cue, answer in pairs] for pairs in files]
    hits = np.zeros(_DRAWS, int)
    for group in groups:
        cues = np.array([names.index(cue) for cue, _ in group], np.int16)
        right = np.array([[answers.count(name) for name in names] for _, answers in group])
        shuffled = rng.permuted(np.tile(cues, (_DRAWS, 1)), axis=1)
        hits += right[np.arange(len(group)), shuffled].sum(1)
    return hits


def _untimely_hits(verdicts: Verdicts, rng: np.random.Generator) -> np.ndarray:
    """As many commands, at any time."""
    minutes = sum(matcher.minutes for matcher, _ in verdicts) or math.inf
    rate = sum(len(judged) for _, judged in verdicts) / minutes
    lengths = np.concatenate([matcher.trial_minutes for matcher, _ in verdicts])
    return rng.binomial(len(lengths), min(1.0, rate * float(lengths.mean())), _DRAWS)


def against_chance(verdicts: Verdicts) -> dict[str, Any]:
    """The hits of commands that have nothing to do with the cues, and the p of the real ones."""
    names = {trial.name for matcher, _ in verdicts for trial in matcher.trials}
    draw = _shuffled_hits if len(names) > 1 else _untimely_hits
    hits = draw(verdicts, np.random.default_rng(0))
    p = (1 + int((hits >= counts(verdicts)["hits"]).sum())) / (1 + _DRAWS)
    return {
        "chance_hits": float(hits.mean()),
        "chance_limit": int(np.quantile(hits, 1 - _ALPHA, method="higher")),
        "p": p,
        "above_chance": p < _ALPHA,
    }


def trade_off(
    matchers: Sequence[CommandMatcher], classes: Sequence[str], timing: Timing
) -> list[dict[str, Any]]:
    """The counts at each of THRESHOLDS."""
    by_run: list[list[Verdict]] = []
    for matcher in matchers:
        _, times, probabilities = matcher.replay
        # Neighbouring thresholds mostly give the same commands.
        by_run.append([])
        for given, same in groupby(commanded(times, probabilities, timing)):
            judged = matcher.judge([Command(time, classes[label]) for time, label in given])
            by_run[-1] += [(matcher, judged) for _ in same]
    points = zip(THRESHOLDS.tolist(), *by_run, strict=True)
    return [{"threshold": threshold} | counts(verdicts) for threshold, *verdicts in points]
