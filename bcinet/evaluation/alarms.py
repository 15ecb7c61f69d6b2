"""Warnings that a decoder has collapsed to one answer, or meets signal far from its training.

They come after every prediction is made, so the labels that they read change nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from bcinet.errors import in_words, listing
from bcinet.evaluation.metrics import UNEVEN, mean_roc_area
from bcinet.io.quality import MARKED
from bcinet.storage.records import ChannelLevels
from bcinet.trials import UNLABELLED

# The factors of amplitude from which a change can explain a collapse, and from which it is far.
# Between PhysioNet's runs, the overall level changes by up to 1.4, and one electrode's by 2.8.
_GAIN, _ELECTRODE = (1.4, 2.0), (1.8, 3.2)
# The median change of the channels' correlations. Those runs stay below 0.2.
_MIXING = 0.3
_MOST_NAMED = 3
_CONTACT = "Check the electrodes' contact, and list a broken one in dataset.bads."
# How often a collapsed decoder gives its answer to other classes, and one that only guesses.
_COLLAPSED, _GUESSING = 0.95, 0.5
# The odds for a collapse that all the trials must reach, and a stretch picked among them.
_ODDS, _STRETCH_ODDS = 100, 100_000
_SHORTEST_STRETCH = 0.25
# A class is hardly given if it gets this share of its due, which must be so many answers.
_HARDLY, _FEWEST_DUE = 0.1, 8
# A threshold has shifted if it costs this much balanced accuracy, and so many trials.
_COST, _FEWEST_LOST = 0.1, 8
_FEWEST_UNLABELLED = 20
# The standard errors below chance from which two classes seem swapped.
_SWAP_ERRORS = 3.3


class Cause(NamedTuple):
    """A clause and its remedy. One that `is_far` is worth a warning even without a collapse."""

    clause: str
    remedy: str
    is_far: bool = False
    # The electrode, if the cause is its level.
    channel: str = ""


def _where(files: Sequence[str], among: int) -> str:
    names = list(filter(None, dict.fromkeys(PurePath(file).name for file in files)))
    if not names:
        return ""
    return f" in all {among} files" if len(files) == among > 1 else f" in {listing(names, 2)}"


def _times(logs: Sequence[float]) -> str:
    factors = (float(f"{math.exp(log):.2g}") for log in (min(logs), max(logs)))
    return " to ".join(dict.fromkeys(f"{factor:g}" for factor in factors))


def _change(
    logs: list[tuple[str, float]], limits: tuple[float, float], among: int
) -> tuple[str, bool] | None:
    """The files' log ratios in words, and whether they are far. None if they are ordinary."""
    for is_far in (True, False):
        if beyond := [(file, log) for file, log in logs if abs(log) >= math.log(limits[is_far])]:
            files, sizes = zip(*beyond, strict=True)
            return f"{_times(sizes)} times its training level{_where(files, among)}", is_far
    return None


def _is_news(fault: str, known: str) -> bool:
    """One that comes and goes, as a muscle's noise does, is left to the channel's level."""
    return " in " not in fault and fault.split()[:1] != known.split()[:1]


def level_causes(
    trained: Mapping[str, float], files: Sequence[ChannelLevels], known: Mapping[str, str]
) -> list[Cause]:
    """How the `files` differ from the `trained` levels, on the channels that have one.

    `known` has the faults that the training files had too, which are no news.
    """
    gains, changes = [], defaultdict(list)
    faults: dict[tuple[str, str], list[str]] = defaultdict(list)
    for file in files:
        logs = {}
        for name in (name for name, level in trained.items() if level > 0):
            if (fault := file.faults.get(name)) and _is_news(fault, known.get(name, "")):
                faults[name, fault].append(file.file)
            elif level := file.levels.get(name):
                logs[name] = math.log(level / trained[name])
        if ordered := sorted(logs.values()):
            # Of two middle values, the one nearer to no change blames the fewer electrodes.
            gain = min(ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2], key=abs)
            gains.append((file.file, gain))
            for name, log in logs.items():
                changes[name].append((file.file, log - gain))
    causes, besides = [], ""
    if change := _change(gains, _GAIN, len(files)):
        remedy = "Check the amplifier's gain and the files' units."
        causes.append(Cause(f"the whole signal is at {change[0]}", remedy, change[1]))
        besides = ", apart from that"
    for (name, fault), places in faults.items():
        clause = f"{name} is {fault}{_where(places, len(files))}"
        causes.append(Cause(clause, _CONTACT, fault != MARKED))
    for name, of_files in sorted(changes.items(), key=lambda c: -max(abs(x) for _, x in c[1])):
        if change := _change(of_files, _ELECTRODE, len(files)):
            past = f", which was {known[name]} in training," if name in known else ""
            clause = f"{name}{past} is at {change[0]}{besides}"
            causes.append(Cause(clause, _CONTACT, change[1], name))
    return causes


def mixing_causes(trained: np.ndarray, met: np.ndarray) -> list[Cause]:
    """From two matrices of the channels' correlations."""
    changes = (met - trained)[np.triu_indices(len(met), 1)]
    # The median is deaf to a few broken electrodes, which have their own cause.
    if not len(changes) or np.median(abs(changes)) < _MIXING:
        return []
    remedy = "Check that the recordings have the same reference and order of channels."
    return [Cause("the channels correlate quite otherwise than in training", remedy, True)]


def _stuck(answers: np.ndarray, y: np.ndarray, answer: int) -> slice | None:
    """The trials, or else the stretch of them, in which the other classes get that answer too."""
    against = math.log((1 - _COLLAPSED) / (1 - _GUESSING))
    evidence = np.where(
        answers == answer, (y != answer) * math.log(_COLLAPSED / _GUESSING), against
    )
    if evidence.sum() >= math.log(_ODDS):
        return slice(0, len(y))
    sums = np.r_[0, evidence.cumsum()]
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: stop + 1].argmin())
    is_long = stop - start >= _SHORTEST_STRETCH * len(y)
    is_sure = sums[stop] - sums[start] >= math.log(_STRETCH_ODDS)
    return slice(start, stop) if is_long and is_sure else None


def _has_shifted(probabilities: np.ndarray, y: np.ndarray) -> bool:
    """Whether far more trials would be right, were the logits centred between the classes."""
    present = np.unique(y)
    logits = np.log(probabilities[:, present].astype(float) + 1e-45)
    centre = np.mean([logits[y == label].mean(0) for label in present], axis=0)
    gained = (present[(logits - centre).argmax(1)] == y) * 1.0 - (probabilities.argmax(1) == y)
    balanced = np.mean([gained[y == label].mean() for label in present])
    # McNemar's test, at three standard errors.
    is_sure = gained.sum() >= max(_FEWEST_LOST, 3 * math.sqrt(np.count_nonzero(gained)))
    return bool(balanced >= _COST and is_sure)


def _symptom(
    probabilities: np.ndarray, y: np.ndarray, classes: Sequence[str]
) -> tuple[str, int] | None:
    """What is wrong with the answers, and the class that gets too many."""
    answers, total = probabilities.argmax(1), len(y)
    given, due = (np.bincount(labels, minlength=len(classes)) for labels in (answers, y))
    favourite = int((given - due).argmax())
    stretches = {k: rows for k in range(len(classes)) if (rows := _stuck(answers, y, k))}
    if stretches:
        answer, rows = max(stretches.items(), key=lambda item: item[1].stop - item[1].start)
        count, length = int(np.sum(answers[rows] == answer)), rows.stop - rows.start
        among = f"the {total} trials"
        if length < total:
            among = f"{length} trials in a row, from number {rows.start + 1} of {total}"
        return f"collapsed to one answer: it gave {classes[answer]} to {count} of {among}", answer
    if np.count_nonzero(due) < 2:
        return None
    if len(missed := np.flatnonzero((due >= _FEWEST_DUE) & (given <= _HARDLY * due))):
        often = "hardly ever" if given[missed].any() else "never"
        names, count = in_words((classes[k] for k in missed.tolist()), "or"), due[missed].sum()
        return (
            f"{often} answered {names}, though {count} of the {total} trials asked for it",
            favourite,
        )
    if _has_shifted(probabilities, y):
        counts = f"{given[favourite]} of the {total} trials, where {due[favourite]} were due"
        return f"leans to one answer: it gave {classes[favourite]} to {counts}", favourite
    return None


def _swapped(answers: np.ndarray, y: np.ndarray, classes: Sequence[str]) -> str:
    """A warning if two classes get each other's answers, far beyond chance."""
    for a, b in combinations(np.unique(y).tolist(), 2):
        (right_a, wrong_a), (right_b, wrong_b) = (
            [int(np.sum(answers[y == true] == given)) for given in (true, other)]
            for true, other in ((a, b), (b, a))
        )
        wrong, total = wrong_a + wrong_b, wrong_a + wrong_b + right_a + right_b
        is_mutual = wrong_a > 2 * right_a and wrong_b > 2 * right_b
        if is_mutual and 2 * wrong - total >= _SWAP_ERRORS * math.sqrt(total):
            return (
                f"The decoder takes {classes[a]} and {classes[b]} for each other in {wrong} of the "
                f"{total} trials in which it chose between them, which is far below chance. The "
                "likely cause is that their codes, or the left and right electrodes, are swapped "
                "against those that it learnt from. Check dataset.events and the wiring."
            )
    return ""


def _tells_apart(probabilities: np.ndarray, y: np.ndarray) -> float | None:
    """The ROC area, if it is significant at 1% by Mann and Whitney's test."""
    if (area := mean_roc_area(probabilities, y)) is None:
        return None
    fewest = np.unique(y, return_counts=True)[1].min()
    error = math.sqrt((len(y) + 1) / (12 * fewest * (len(y) - fewest)))
    return area if area > 0.5 + 2.33 * error else None


def _in_words(causes: Sequence[Cause]) -> str:
    """Their clauses to the end of a sentence, and their remedies."""
    named, more = causes[:_MOST_NAMED], len(causes[_MOST_NAMED:])
    clauses = "; ".join([*(cause.clause for cause in named), *([f"and {more} more"] * bool(more))])
    return " ".join([f"{clauses}.", *dict.fromkeys(cause.remedy for cause in named)])


def _likely(
    causes: Sequence[Cause], sizes: Mapping[str, int], favourite: str, has_signal: bool
) -> Iterator[Cause]:
    """What explains a collapse, where no signal is far."""
    rarest = min(sizes, key=sizes.__getitem__, default=favourite)
    if sizes.get(favourite, 0) > UNEVEN * sizes.get(rarest, 0) > 0:
        counts = f"{sizes[rarest]} training trials against {sizes[favourite]} of {favourite}"
        yield Cause(f"{rarest} is a rare class, with {counts}", f"Record more of {rarest}.")
    if has_signal:
        yield from causes
    else:
        remedy = "Check the cues, the window and the channels, or record more trials."
        yield Cause("it finds no signal that tells the classes apart", remedy)


def alarms(
    probabilities: np.ndarray,
    y: np.ndarray,
    classes: Sequence[str],
    causes: Sequence[Cause],
    *,
    adapted: bool,
    sizes: Mapping[str, int] | None = None,
    may_swap: bool = True,
) -> list[str]:
    """At most one warning. The trials are in their order, and `y` may be UNLABELLED.

    `sizes` are the training trials of each class, where they are known.
    """
    far, known = [cause for cause in causes if cause.is_far], y != UNLABELLED
    if may_swap and (swapped := _swapped(probabilities[known].argmax(1), y[known], classes)):
        return [swapped]
    text, likely, shift = "", far, Cause("the signal has shifted since the training", "")
    if known.any() and (symptom := _symptom(probabilities[known], y[known], classes)):
        text = f"The decoder {symptom[0]}."
        if area := _tells_apart(probabilities[known], y[known]):
            text += f" Its ROC area is {area:.2f}, so the classes differ, but its threshold is off."
        has_signal = bool(area) or len(np.unique(y[known])) < 2
        likely = far or list(_likely(causes, sizes or {}, classes[symptom[1]], has_signal))
    elif not known.any() and len(y) >= _FEWEST_UNLABELLED:
        given = np.bincount(probabilities.argmax(1))
        if given.max() >= _COLLAPSED * len(y):
            text = (
                f"The decoder gave {classes[int(given.argmax())]} to {given.max()} of the {len(y)} "
                "trials. Unless they are of that class, it has collapsed to one answer."
            )
            likely = far or list(causes)
    if not text:
        return [f"The signal is far from the training signal: {_in_words(far)}"] if far else []
    text = f"{text} The likely cause is that {_in_words(likely or [shift])}".rstrip()
    if not adapted and (not likely or likely[0] in causes):
        text += " Only adaptation follows such a shift: leave adapt=false out, or give adapt=true."
    return [text]
