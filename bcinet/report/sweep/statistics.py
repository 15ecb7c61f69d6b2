"""Comparing settings across subjects: paired tests, main effects and interactions."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import chain, combinations, product
from typing import NamedTuple

import numpy as np
from scipy import stats

from bcinet.report.sweep.table import Sweep, mean_of_known

ALPHA, _POWER, MOST_SUBJECTS = 0.05, 0.8, 1000
# In points. A smaller difference is of no practical interest.
NEGLIGIBLE = 1.0
# Wilcoxon's exact test with ties is slow, and beyond this it has no power left after correction.
_MOST_RANK_TESTS = 66
_MOST_INTERACTIONS = 4
# A pair of keys with more cells than this is not searched for an interaction.
_MOST_CELLS = 2500


class Paired(NamedTuple):
    """A t-test of differences, one for each of the `subjects`. What is undefined is NaN.

    `low` and `high` bound the mean's 95% interval, `effect_size` is Cohen's d for pairs, and
    `higher` counts the differences above zero.
    """

    subjects: int
    mean: float
    low: float
    high: float
    effect_size: float
    p: float
    higher: int


def _denoised(points: np.ndarray) -> np.ndarray:
    """With zero for what is only a rounding error."""
    return np.where(abs(points) < 1e-9, 0.0, points)


def _paired(differences: np.ndarray) -> list[Paired]:
    """A test of each row of (tests, subjects). NaN stands for a subject without a difference."""
    differences = _denoised(differences)
    counts, means = (~np.isnan(differences)).sum(1), _denoised(mean_of_known(differences))
    # Equal differences leave the test undefined, unless they are zero.
    outcomes = np.full((4, len(differences)), np.nan)
    outcomes[:, (counts > 1) & ~(abs(differences) > 0).any(1)] = [[0], [0], [0], [1]]
    if (vary := (abs(differences - means[:, None]) > 1e-9).any(1)).any():
        test = stats.ttest_1samp(differences[vary], 0, axis=1, nan_policy="omit")
        sizes = _denoised(test.statistic) / np.sqrt(counts[vary])
        outcomes[:, vary] = *test.confidence_interval(1 - ALPHA), sizes, test.pvalue
    columns = counts, means, *outcomes, (differences > 0).sum(1)
    return list(map(Paired, *(column.tolist() for column in columns)))


def subjects_needed(effect_size: float, alpha: float) -> int | None:
    """For a paired t-test to find the effect four times in five. None is over MOST_SUBJECTS."""

    def has_power(count: int) -> bool:
        critical, shift = stats.t.isf(alpha / 2, count - 1), abs(effect_size) * count**0.5
        return not stats.nct.sf(critical, count - 1, shift) < _POWER

    counts = range(2, MOST_SUBJECTS + 1)
    position = bisect_left(counts, True, key=has_power)
    return counts[position] if position < len(counts) else None


def within_subject_margins(scores: np.ndarray) -> np.ndarray:
    """Half of each mean's 95% interval, without the subjects' own levels (Morey 2008)."""
    count, settings = scores.shape
    spread = (scores - scores.mean(1, keepdims=True)).std(0, ddof=1)
    return stats.t.ppf(0.975, count - 1) * spread * (settings / (settings - 1) / count) ** 0.5


def mean_ranks(scores: np.ndarray) -> np.ndarray:
    """1 is best, and ties share their ranks."""
    return stats.rankdata(-scores.round(9), axis=1).mean(0)


def is_best(scores: np.ndarray) -> np.ndarray:
    """Settings that tie for the best each count as a win."""
    return np.isclose(scores, scores.max(-1, keepdims=True), rtol=0, atol=1e-9)


def _holm(p_values: Sequence[float]) -> list[float]:
    """An undefined p stays so, and counts among the tests."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return corrected.clip(max=1).tolist()


def _or_one(p: float) -> float:
    """A test that is undefined claims nothing."""
    return 1.0 if np.isnan(p) else p


class Comparison(NamedTuple):
    """The setting `first` minus `second`. Both p-values are corrected for all the pairs."""

    first: int
    second: int
    test: Paired
    p_t_test: float
    p_wilcoxon: float


def paired_tests(scores: np.ndarray) -> list[Comparison]:
    """Every pair of settings in (subjects, settings), the better one first."""
    pairs = combinations(np.argsort(-scores.mean(0), kind="stable").tolist(), 2)
    first, second = map(list, zip(*pairs, strict=True))
    differences = (scores[:, first] - scores[:, second]).T
    tests, p_rank = _paired(differences), [np.nan] * len(differences)
    if len(tests) <= _MOST_RANK_TESTS:
        # Rounding keeps ties tied.
        rows = differences.round(9)
        p_rank = _holm([stats.wilcoxon(row).pvalue if row.any() else 1.0 for row in rows])
    p_t = _holm([_or_one(test.p) for test in tests])
    return list(map(Comparison, first, second, tests, p_t, p_rank))


class Effect(NamedTuple):
    """`value` minus `baseline`, in points. `family` is how many tests `p_holm` allows for."""

    key: str
    value: str
    baseline: str
    test: Paired
    p_holm: float = np.nan
    family: int = 1

    @property
    def holds(self) -> bool:
        return self.p_holm < ALPHA

    @property
    def needed(self) -> int | None:
        """The subjects that would show an effect of this size, at Holm's strictest level."""
        if np.isnan(self.test.effect_size):
            return None
        count = subjects_needed(self.test.effect_size, ALPHA / self.family)
        return count if self.holds or not count else max(count, self.test.subjects + 1)


class Interaction(NamedTuple):
    """`effects` are those of the first key's second value, at each of the second key's two."""

    keys: tuple[str, str]
    values: tuple[tuple[str, str], tuple[str, str]]
    effects: tuple[float, float]
    test: Paired
    p_holm: float = np.nan


def corrected(effects: Sequence[Effect]) -> list[Effect]:
    """As one family of tests (Holm 1979)."""
    pairs = zip(effects, _holm([effect.test.p for effect in effects]), strict=True)
    return [effect._replace(p_holm=p, family=len(effects)) for effect, p in pairs]


def main_effects(sweep: Sweep) -> list[Effect]:
    """Only settings that agree in all the other keys are compared, so a failed job biases none."""
    effects = []
    for key in sweep.grid_keys:
        levels, crossed = sweep.levels(key), sweep.crossed([key])
        tests = _paired(mean_of_known(crossed[:, 1:] - crossed[:, :1]).T)
        effects += [
            Effect(key, level, levels[0], test)
            for level, test in zip(levels[1:], tests, strict=True)
            if test.subjects
        ]
    return corrected(effects)


def _contrasts(sweep: Sweep, keys: tuple[str, str]) -> list[Interaction]:
    """Those that two or more subjects have."""
    first, second = map(sweep.levels, keys)
    if min(len(first), len(second)) < 2 or len(first) * len(second) > _MOST_CELLS:
        return []
    crossed = sweep.crossed(keys).reshape(len(sweep.subjects), len(first), len(second), -1)
    # The first key's effects: at the second key's baseline, and at each of its other values.
    effects = crossed[:, 1:] - crossed[:, :1]
    pairs = np.stack(np.broadcast_arrays(effects[:, :, :1], effects[:, :, 1:]))
    pairs = mean_of_known(np.where(np.isnan(pairs).any(0), np.nan, pairs))
    at_baseline, at_other = pairs.reshape(2, len(crossed), -1).transpose(0, 2, 1)
    values = (((first[0], a), (second[0], b)) for a, b in product(first[1:], second[1:]))
    means = zip(mean_of_known(at_baseline), mean_of_known(at_other), strict=True)
    contrasts = zip(values, means, _paired(at_other - at_baseline), strict=True)
    return [Interaction(keys, *contrast) for contrast in contrasts if contrast[2].subjects > 1]


def interactions(sweep: Sweep) -> tuple[list[Interaction], int]:
    """The clearest contrast of each pair of keys that has one, and how many pairs were tested.

    A contrast must pass after correction within its pair of keys. `p_holm` is over all the pairs.
    """
    by_keys = {keys: _contrasts(sweep, keys) for keys in combinations(sweep.grid_keys, 2)}
    contrasts = sorted(chain(*by_keys.values()), key=lambda contrast: _or_one(contrast.test.p))
    clearest: dict[tuple[str, str], Interaction] = {}
    for contrast, p in zip(contrasts, _holm([c.test.p for c in contrasts]), strict=True):
        test = contrast.test
        if test.p * len(by_keys[contrast.keys]) < ALPHA and abs(test.mean) >= NEGLIGIBLE:
            clearest.setdefault(contrast.keys, contrast._replace(p_holm=p))
    return list(clearest.values())[:_MOST_INTERACTIONS], sum(map(bool, by_keys.values()))
