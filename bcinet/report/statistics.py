"""Comparing settings across subjects. `scores` is (subjects, settings), without gaps."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

# Wilcoxon's exact test with ties is slow, and beyond this it has no power left after correction.
_MOST_RANK_TESTS = 66


class Comparison(NamedTuple):
    """`first` minus `second`. Both p-values are corrected for all the pairs."""

    first: int
    second: int
    difference: float
    interval: tuple[float, float]
    effect_size: float
    p_t_test: float
    p_wilcoxon: float


def mean_ranks(scores: np.ndarray) -> np.ndarray:
    """1 is best, and ties share their ranks."""
    return stats.rankdata(-scores.round(9), axis=1).mean(0)


def is_best(scores: np.ndarray) -> np.ndarray:
    """Settings that tie for the best each count as a win."""
    return np.isclose(scores, scores.max(-1, keepdims=True), rtol=0, atol=1e-9)


def holm(p_values: np.ndarray) -> np.ndarray:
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
