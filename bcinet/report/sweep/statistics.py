"""Comparing settings across subjects: paired tests, main effects and interactions."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bcinet.errors import counted
from bcinet.report.page import minus
from bcinet.report.sweep.table import Sweep, mean_of_known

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


# In points. A smaller difference is of no practical interest.
_NEGLIGIBLE = 1.0
_MOST_INTERACTIONS = 4
# A pair of keys with more cells than this is not searched for an interaction.
_MOST_CELLS = 2500


class Effect(NamedTuple):
    """`value` minus `baseline`, in points. `family` is how many tests `p_holm` allows for."""

    key: str
    value: str
    baseline: str
    test: Paired
    p_holm: float
    family: int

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
    p_holm: float


def main_effects(sweep: Sweep) -> list[Effect]:
    """Only settings that agree in all the other keys are compared, so a failed job biases none."""
    found = []
    for key in () if sweep.is_sampled else sweep.keys:
        levels = sweep.levels(key)
        crossed = sweep.crossed([key], [(level,) for level in levels])
        differences = mean_of_known(crossed[:, 1:] - crossed[:, :1])
        found += [
            (key, level, levels[0], paired(own))
            for level, own in zip(levels[1:], differences.T, strict=True)
            if not np.isnan(own).all()
        ]
    corrected = holm(np.array([test.p for *_, test in found]))
    return [Effect(*own, float(p), len(found)) for own, p in zip(found, corrected, strict=True)]


def _contrasts(sweep: Sweep, keys: tuple[str, str]) -> list[Interaction]:
    first, second = map(sweep.levels, keys)
    if not 0 < len(first) * len(second) <= _MOST_CELLS:
        return []
    crossed = sweep.crossed(keys, list(product(first, second)))
    crossed = crossed.reshape(len(crossed), len(first), len(second), -1)
    effects, found = crossed - crossed[:, :1], []
    for a, b in product(range(1, len(first)), range(1, len(second))):
        pair = effects[:, a, [0, b]]
        pair = mean_of_known(np.where(np.isnan(pair).any(1, keepdims=True), np.nan, pair))
        if not np.isnan(pair).all():
            values = (first[0], first[a]), (second[0], second[b])
            test = paired(pair[:, 1] - pair[:, 0])
            found.append(Interaction(keys, values, tuple(mean_of_known(pair.T)), test, np.nan))
    return found


def interactions(sweep: Sweep) -> tuple[list[Interaction], int]:
    """The clearest contrast of each pair of keys that has one, and how many pairs were tested.

    A contrast must pass after correction within its pair of keys. `p_holm` is over all the pairs.
    """
    pairs = () if sweep.is_sampled else combinations(sweep.keys, 2)
    tested = [[c for c in _contrasts(sweep, keys) if c.test.subjects > 1] for keys in pairs]
    corrected = iter(holm(np.array([c.test.p for own in tested for c in own])))
    found = []
    for contrasts in ([c._replace(p_holm=float(next(corrected))) for c in own] for own in tested):
        passing = [
            contrast
            for contrast in contrasts
            if contrast.test.p * len(contrasts) < ALPHA and abs(contrast.test.mean) >= _NEGLIGIBLE
        ]
        found += sorted(passing, key=lambda contrast: contrast.test.p)[:1]
    found.sort(key=lambda contrast: contrast.test.p)
    return found[:_MOST_INTERACTIONS], sum(map(bool, tested))


def signed(points: float) -> str:
    return minus(f"{points:+.1f}") if round(points, 1) else "0.0"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2f}" if p >= 0.095 else f"p = {p:.3f}"


def _verdict(effect: Effect) -> str:
    test = effect.test
    if effect.holds:
        return ", which holds across subjects"
    if test.subjects == 1:
        return ", but one subject is too few to tell; even a large effect takes about ten"
    if np.isnan(test.p):
        return f", alike in all {test.subjects} subjects, which leaves the t-test undefined"
    if max(-test.low, test.high) < _NEGLIGIBLE:
        return ", so any difference is under a point"
    needed = f"about {count}" if (count := effect.needed) else f"over {MOST_SUBJECTS:,}"
    return f", but {test.subjects} subjects are too few to tell; that size would take {needed}"


def _sentence(key: str, effects: Sequence[Effect]) -> str:
    holding = [effect for effect in effects if effect.holds]
    effect = max(holding or effects, key=lambda own: abs(own.test.mean))
    test, lead = effect.test, f"{key}: "
    if all(own.test.subjects > 1 and own.test.low == own.test.high == 0 for own in effects):
        return f"{lead}every value gives each subject the same mean accuracy"
    size = f"{abs(test.mean):.1f} points {'higher' if test.mean >= 0 else 'lower'} than"
    size = size if round(test.mean, 1) else "the same on average as"
    text = f"{lead}{effect.value} scores {size} {effect.baseline}"
    text += f" in {counted(test.subjects, 'subject')}"
    if len(effects) > 1 and not holding:
        text += f", the largest of {len(effects)} differences"
    if not np.isnan(test.p):
        text += (
            f" (95% interval {signed(test.low)} to {signed(test.high)}, d = "
            f"{minus(f'{test.effect_size:z.2f}')}, corrected {p_text(effect.p_holm)})"
        )
    others = f", as {len(holding)} of its {len(effects)} differences do" if holding[1:] else ""
    return f"{text}{_verdict(effect)}{others}"


def _dilution(sweep: Sweep, key: str) -> str:
    runs = sweep.finished
    unused = sum(key in run.record.get("unused_keys", ()) for run in runs)
    text = f"; that takes in {unused} of {len(runs)} runs on which the key has no effect"
    return text if 0 < unused < len(runs) else ""


def sentences(sweep: Sweep, effects: Sequence[Effect]) -> list[str]:
    """One for each key."""
    found = []
    for key in () if sweep.is_sampled or not sweep.finished else sweep.keys:
        if own := [effect for effect in effects if effect.key == key]:
            found.append(f"{_sentence(key, own)}{_dilution(sweep, key)}.")
        elif len(sweep.levels(key)) < 2:
            found.append(f"{key}: only one of its values has results.")
        else:
            found.append(f"{key}: no subject has two runs that differ in it alone.")
    return found


def interaction_sentence(found: Interaction) -> str:
    (key, other), ((baseline, value), (first, second)) = found.keys, found.values
    verdict = "which holds" if found.p_holm < ALPHA else "so it is only a lead"
    return (
        f"{key} and {other}: going from {baseline} to {value} gives {signed(found.effects[0])} "
        f"points with {other}={first}, and {signed(found.effects[1])} with {other}={second} "
        f"({counted(found.test.subjects, 'subject')}, corrected {p_text(found.p_holm)}), {verdict}."
    )
