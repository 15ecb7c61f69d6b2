"""Scores of predictions, their intervals, and what chance would have scored."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from bcinet.progress import note
from bcinet.trials import Trials
from bcinet.trials.folds import Shuffler

_TWO_SIDED = NormalDist().inv_cdf(0.975)


def confidence_interval(correct: float, total: float) -> tuple[float, float]:
    """Wilson's 95% interval, for counts of independent trials, which need not be whole."""
    accuracy, pull = float(correct / total), _TWO_SIDED**2 / total
    middle, half = accuracy + pull / 2, math.sqrt(pull * accuracy * (1 - accuracy) + pull**2 / 4)
    low, high = (middle - half) / (1 + pull), (middle + half) / (1 + pull)
    return min(max(low, 0.0), accuracy), max(min(high, 1.0), accuracy)


def interval_of(accuracy: float, independent: float) -> tuple[float, float]:
    """For trials that are worth so many independent ones, and never less than one."""
    count = max(independent, 1)
    return confidence_interval(accuracy * count, count)


# Classes are uneven if one has more than this many times the trials of another.
UNEVEN = 1.5
# In cross-validation each of two trials helps to classify the other, so their chance likeness
# counts twice. Sorted trials count half again, for the drift that is too weak to be found.
CROSSED, _SORTED = 2, 2
# Fewer blocks cannot show how alike the trials of one block are.
_FEWEST_BLOCKS = 8
_ONE_SIDED = NormalDist().inv_cdf(0.95)


class Dependence(NamedTuple):
    """What ties scored trials together.

    Those of one of the `blocks` may be right or wrong together. `runs`, or stretches of time, are
    given if the classes' shares differ between them. `inflation` multiplies the variance.
    """

    blocks: np.ndarray | None = None
    runs: np.ndarray | None = None
    inflation: float = 1
    drifts: bool = False
    is_sorted: bool = False

    @classmethod
    def of(
        cls, trials: Trials, chains: np.ndarray | None = None, crossed: bool = False
    ) -> "Dependence":
        """`chains` tie overlapping windows. Trials are `crossed` if they train each other."""
        inflation = CROSSED if crossed else 1
        if len(np.unique(trials.y)) < 2:
            return cls(chains, None, inflation)
        design = Shuffler(trials, chains)
        runs = design.strata if design.are_uneven else None
        inflation *= _SORTED if design.is_sorted else 1
        # With one block a class, however many the classes, nothing has been repeated.
        is_single = design.has_blocks and design.blocks.max() < len(np.unique(trials.y))
        blocks = np.zeros_like(design.blocks) if is_single else design.blocks
        return cls(blocks, runs, inflation, design.drifts, design.is_sorted)

    def independent(self, right: np.ndarray) -> float:
        """The number of independent trials whose accuracy would vary as much as that of `right`."""
        blocks = np.arange(len(right)) if self.blocks is None else self.blocks
        blocks = np.unique(blocks, return_inverse=True)[1]
        sizes, accuracy = np.bincount(blocks), right.mean()
        if (count := len(sizes)) == len(right):
            return len(right) / self.inflation
        # How nearly blocks are right or wrong as a whole. One more block is taken to be wholly so.
        share = 1.0
        if count >= _FEWEST_BLOCKS:
            spread = np.square(np.bincount(blocks, right - accuracy)).sum()
            share = min(1, 1 / count + spread / (sizes @ sizes * accuracy * (1 - accuracy) or 1))
        units = min(len(right), len(right) ** 2 / (sizes @ sizes) / share)
        from scipy.special import stdtrit

        # Student's t allows for a variance that few blocks give.
        allowance = (_TWO_SIDED / stdtrit(max(count - 1, 1), 0.975)) ** 2
        return float(units * allowance / self.inflation)

    def interval(self, right: np.ndarray) -> tuple[float, float]:
        return interval_of(right.mean(), self.independent(right))


def note_dependence(dependence: Dependence, y: np.ndarray) -> None:
    count = len(y) if dependence.blocks is None else len(np.unique(dependence.blocks))
    if dependence.is_sorted:
        note(
            "The scored trials are sorted by class and show no drift from class to class, so they "
            "are taken to have been recorded in a mixed order."
        )
    if dependence.runs is not None:
        note(
            "The classes' shares differ between runs or over time, so the significance threshold "
            "starts from what the time of a trial gives away."
        )
    if dependence.drifts:
        note(
            "The classes were recorded one after the other, and the signal drifts, so time alone "
            "tells them apart. Record them in a mixed order."
        )
    elif count < min(len(y), _FEWEST_BLOCKS):
        blocks = f"only {count} blocks of one class" if count > 1 else "one block for each class"
        note(
            f"The {len(y)} scored trials come in {blocks}, so the interval and the significance "
            "threshold count blocks. Record eight or more."
        )


def _binomial_quantile(share: float, total: int, chance: float) -> int:
    """The fewest hits that guessing stays within in that `share` of cases."""
    if chance >= 1:
        return total
    hits = np.arange(1, total + 1)
    # The probability of each number of hits follows from that of one less.
    ratios = np.log((total + 1 - hits) / hits * chance / (1 - chance))
    logs = total * math.log1p(-chance) + np.r_[0, ratios.cumsum()]
    return int(np.searchsorted(np.exp(logs).cumsum(), share))


def chance_limit(chance: float, total: int, independent: float) -> float:
    """The significance threshold: guessing exceeds it 5 times in 100. At 1, no score does."""
    limit = _binomial_quantile(0.95, total, chance) / total
    if independent < total:
        limit = max(limit, chance + _ONE_SIDED * math.sqrt(chance * (1 - chance) / independent))
    return min(limit, 1.0)


def _by_run_alone(answers: np.ndarray, y: np.ndarray, runs: np.ndarray) -> tuple[float, float]:
    """What the answers score if they tell only the run, and the variance of that score."""
    counts = np.zeros((runs.max() + 1, max(y.max(), answers.max()) + 1))
    np.add.at(counts, (runs, y), 1)
    shares = counts / counts.sum(1, keepdims=True)
    hits, blind = shares[runs, answers], shares[:, answers].mean(1)[runs]
    # Neighbours with the same commonest class share their drift, and so their errors.
    spells = np.cumsum(np.diff(counts.argmax(1), prepend=0) != 0)[runs]
    return float(hits.mean()), float(np.square(np.bincount(spells, hits - blind) / len(y)).sum())


def _against_chance(
    answers: np.ndarray, y: np.ndarray, n_classes: int, dependence: Dependence
) -> dict[str, Any]:
    right, sizes = answers == y, np.bincount(y, minlength=n_classes)
    # The guess to beat is the commonest class, but an answer that names an absent one is lost.
    chance = max(float(sizes.max() / len(y) * np.mean(sizes[answers] > 0)), 1 / n_classes)
    independent = units = dependence.independent(right)
    floor = chance
    if np.count_nonzero(sizes) == 1:
        # A decoder that has only one answer would be right every time.
        chance, floor = 1 / n_classes, 1.0
    elif dependence.runs is not None:
        by_run, variance = _by_run_alone(answers, y, dependence.runs)
        floor = max(chance, by_run)
        units = 1 / (1 / units + dependence.inflation * variance / (chance * (1 - chance)))
    limit, units = chance_limit(floor, len(y), independent), max(units, 1.0)
    return {
        "accuracy_interval": interval_of(right.mean(), units),
        "chance": chance,
        "chance_limit": limit if limit < 1 else None,
        "n_independent": round(units, 1),
    }


def bits_per_trial(accuracy: float, n_classes: int) -> float:
    """Wolpaw's information transfer, for equally likely classes and evenly spread errors."""
    if accuracy <= 1 / n_classes:
        return 0.0
    errors = (1 - accuracy) * math.log2((1 - accuracy) / (n_classes - 1)) if accuracy < 1 else 0
    return math.log2(n_classes) + accuracy * math.log2(accuracy) + errors


def transfer_rate(scores: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Among the classes that were scored. What the commonest class alone would score is no bits."""
    sizes = [sum(row) for row in scores["confusion"] if any(row)]
    n_classes = len(sizes) if sizes[1:] else len(scores["confusion"])
    # Were the classes equally likely, the accuracy would be the balanced one.
    is_uneven = max(sizes) > UNEVEN * min(sizes)
    accuracy = scores["balanced_accuracy" if is_uneven else "accuracy"]
    beats_chance = len(sizes) > 1 and (is_uneven or accuracy > scores["chance"])
    bits = bits_per_trial(accuracy, n_classes) if beats_chance else 0.0
    balanced = " (the scored ones were uneven, so this uses the balanced accuracy)"
    return {
        "bits_per_trial": bits,
        "seconds_per_trial": seconds,
        "bits_per_minute": 60 * bits / seconds,
        "assumption": (
            f"a decision every {seconds:.3g} s, as soon as its window and any filter margin have "
            f"come in and with no pause, among {n_classes} equally likely classes whose errors are "
            f"spread evenly{balanced if is_uneven else ''}"
        ),
    }


def _roc_area(scores: np.ndarray, positive: np.ndarray) -> float:
    """How often a positive trial outscores another. A tie counts half."""
    positives, others = scores[positive], np.sort(scores[~positive])
    beaten = others.searchsorted(positives, "left") + others.searchsorted(positives, "right")
    return float(beaten.mean()) / (2 * len(others))


def mean_roc_area(probabilities: np.ndarray, y: np.ndarray) -> float | None:
    """Of each class against the rest. With one class there is none."""
    if len(present := np.unique(y)) < 2:
        return None
    return float(np.mean([_roc_area(probabilities[:, k], y == k) for k in present]))


def score(
    probabilities: np.ndarray, y: np.ndarray, dependence: Dependence | None = None
) -> dict[str, Any]:
    """The scores of `probabilities` (trials, classes), by their names in results.json.

    Each rate is the mean over the classes for which it is defined, and None if there is none.
    """
    (total, n_classes), answers = probabilities.shape, probabilities.argmax(1)
    confusion = np.bincount(y * n_classes + answers, minlength=n_classes**2).reshape(n_classes, -1)
    sizes, named, hits = confusion.sum(1), confusion.sum(0), confusion.diagonal()
    # A class that no trial has can still be named falsely.
    present, others = np.flatnonzero(sizes), np.flatnonzero(sizes < total)
    false_alarms = (named - hits)[others] / (total - sizes[others])
    accuracy, kappa = int(hits.sum()) / total, 0.0
    if len(present) > 1:
        by_chance = int(sizes @ named) / total**2
        kappa = (accuracy - by_chance) / (1 - by_chance)
    return {
        "accuracy": accuracy,
        **_against_chance(answers, y, n_classes, dependence or Dependence()),
        "balanced_accuracy": float(np.mean(hits[present] / sizes[present])),
        "kappa": kappa,
        "roc_auc": mean_roc_area(probabilities, y),
        "false_positive_rate": float(false_alarms.mean()),
        # A float32 softmax may round to just above 1.
        "confidence": min(float(probabilities.max(1).mean()), 1.0),
        "n_test": total,
        "confusion": confusion.tolist(),
    }
