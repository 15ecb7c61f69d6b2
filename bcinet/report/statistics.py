"""Comparing settings across subjects. `scores` is (subjects, settings), without gaps."""

from bisect import bisect_left
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special, stats

# Wilcoxon's exact test with ties is slow, and beyond this it has no power left after correction.
_MOST_RANK_TESTS = 66
ALPHA, POWER, MOST_SUBJECTS = 0.05, 0.8, 1000


class Comparison(NamedTuple):
    """`first` minus `second`. Both p-values are corrected for all the pairs."""

    first: int
    second: int
    difference: float
    interval: tuple[float, float]
    effect_size: float
    p_t_test: float
    p_wilcoxon: float


class Paired(NamedTuple):
    """A t-test of differences, one for each of the `subjects`. What is undefined is NaN."""

    subjects: int
    mean: float
    low: float
    high: float
    effect_size: float
    p: float
    higher: int


def paired(differences: np.ndarray) -> Paired:
    """NaN stands for a subject without a difference. There must be one with."""
    own = differences[~np.isnan(differences)].round(9)
    count, mean, higher = len(own), round(float(own.mean()), 8) + 0.0, int((own > 0).sum())
    spread = float(own.std(ddof=1)) if count > 1 else np.nan
    if count > 1 and not own.any():
        return Paired(count, 0.0, 0.0, 0.0, 0.0, 1.0, 0)
    if not spread > 1e-9:
        return Paired(count, mean, np.nan, np.nan, np.nan, np.nan, higher)
    error = spread / count**0.5
    margin = float(special.stdtrit(count - 1, 0.975)) * error
    p = 2 * float(special.stdtr(count - 1, -abs(mean) / error))
    return Paired(count, mean, mean - margin, mean + margin, mean / spread, p, higher)


def subjects_needed(effect_size: float, alpha: float) -> int | None:
    """For a paired t-test to find the effect four times in five. None is over MOST_SUBJECTS."""

    def has_power(count: int) -> bool:
        critical, shift = stats.t.isf(alpha / 2, count - 1), abs(effect_size) * count**0.5
        return not stats.nct.sf(critical, count - 1, shift) < POWER

    counts = range(2, MOST_SUBJECTS + 1)
    found = bisect_left(counts, True, key=has_power)
    return counts[found] if found < len(counts) else None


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


def holm(p_values: np.ndarray) -> np.ndarray:
    """An undefined p stays so, and counts among the tests."""
    order = p_values.argsort()
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return corrected.clip(max=1)


def paired_tests(scores: np.ndarray) -> list[Comparison]:
    """Every pair of settings, the better one first. The effect size is Cohen's paired d."""
    count = len(scores)
    pairs = list(combinations(np.argsort(-scores.mean(0), kind="stable").tolist(), 2))
    differences = np.array([scores[:, a] - scores[:, b] for a, b in pairs]).round(9)
    means, spreads = differences.mean(1), differences.std(1, ddof=1)
    # Equal differences have no spread: the t-test is undefined, and claims nothing.
    effects = means / np.where(spreads > 1e-9, spreads, np.nan)
    p_t = holm(np.nan_to_num(2 * stats.t.sf(np.abs(effects) * count**0.5, count - 1), nan=1))
    p_rank = np.full(len(pairs), np.nan)
    if len(pairs) <= _MOST_RANK_TESTS:
        p_rank = holm(
            np.array([stats.wilcoxon(own).pvalue if own.any() else 1.0 for own in differences])
        )
    margins = stats.t.ppf(0.975, count - 1) * spreads / count**0.5
    return [
        Comparison(
            pair[0],
            pair[1],
            float(mean),
            (float(mean - margin), float(mean + margin)),
            float(effect),
            float(t),
            float(rank),
        )
        for pair, mean, margin, effect, t, rank in zip(
            pairs, means, margins, effects, p_t, p_rank, strict=True
        )
    ]
