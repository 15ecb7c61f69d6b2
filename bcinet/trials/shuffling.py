"""Shuffling labels only among trials that could have had each other's.

Sorted afterwards, each class spans the whole recording, and all show the same drift. Recorded one
after the other, each has a drift of its own, or one trend leads from a class into the next.
"""

import math

import numpy as np

from bcinet.trials import Trials
from bcinet.trials.folds import Streaks, class_sizes, group_numbers, lack_classes, run_numbers

_BANDS = ((4, 8), (8, 30), (30, 80))
# A slow course is the first cosines over a class's trials. Drift is strongest in the first.
_WEIGHTS = 1 / np.arange(1, 6)
_SHUFFLES = 200
# In standard deviations of the shuffles, which fewer than 1 in 100 steady recordings pass.
_SIGNIFICANT = 3.0
# Classes that were mixed at random sample one drift a little differently.
_OWN_SHARE = 0.45
# The share of a trend that must turn up as a difference between the classes.
_CARRIED = 0.4
# The classes' shares differ, between runs or over time, if a mixed order gives that so rarely.
_RARELY = 0.01
_SHORTEST_STRETCH = 5


def _band_powers(trials: Trials) -> np.ndarray:
    """Log power (trials, features) of whitened channels, where a weak source counts as any does."""
    x = np.nan_to_num(trials.x - trials.x[..., :1])
    # A Tukey window, which tapers an eighth at each end.
    ramp = (4 - np.abs(np.linspace(-4, 4, x.shape[-1]))).clip(max=1)
    x *= np.sin(np.pi / 2 * ramp, dtype=x.dtype) ** 2
    spectra = np.fft.rfft(x)
    hertz, powers = np.fft.rfftfreq(x.shape[-1], 1 / trials.sfreq), [np.zeros((len(x), 0))]
    for low, high in _BANDS:
        band = spectra[..., (hertz >= low) & (hertz < high)]
        if band.any():
            band = band / np.abs(band).max()
            parts = np.concatenate([band.real, band.imag], axis=-1)
            values, vectors = np.linalg.eigh((parts @ parts.mT).mean(0, dtype=float))
            whitener = vectors / np.sqrt(values + 1e-5 * values[-1]) @ vectors.T
            power = np.square(whitener.astype(parts.dtype) @ parts).mean(-1)
            powers.append(np.log(power + 1e-6 * power.mean()))
    return np.concatenate(powers, axis=1)


def _courses(
    streaks: np.ndarray, groups: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that read the slow course of each streak's group, and the streak's departure from it."""
    sizes, firsts = np.bincount(streaks), np.unique(streaks, return_index=True)[1]
    orders = np.arange(1, 1 + len(_WEIGHTS))[:, None]
    cosines = np.cos(np.pi * orders * (time / sizes[streaks] + 0.5)) * np.sqrt(_WEIGHTS)[:, None]
    courses = ((streaks == np.arange(len(sizes))[:, None]) / sizes[:, None])[:, None] * cosines
    shares = (groups[firsts] == groups[firsts, None]) * sizes
    common = np.tensordot(shares / shares.sum(1, keepdims=True), courses, 1)
    weights = np.sqrt(sizes)[:, None, None]
    return np.concatenate(common * weights), np.concatenate((courses - common) * weights)


def _less_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    inside = groups == np.unique(groups)[:, None]
    return values - inside.T @ (inside @ values / inside.sum(1, keepdims=True))


def _parts_classes(features: np.ndarray, streaks: np.ndarray, groups: np.ndarray) -> bool:
    """Whether time alone could tell apart the `streaks` of one class within each of the groups."""
    streaks = np.unique(streaks, return_inverse=True)[1]
    scale = _less_means(features, streaks).std(0)
    if not (varies := scale > 1e-6).any():
        return False
    features = features[:, varies] / scale[varies]
    within, order = _less_means(features, streaks), np.arange(len(streaks))[:, None]
    time = _less_means(order, streaks)[:, 0]
    shared, departures = _courses(streaks, groups, time)
    # The slope that the steps between the streaks would need, were they one steady trend.
    offsets = _less_means(order, groups)[:, 0] - time
    needed = offsets @ features / (offsets @ offsets)

    def measures(rows: np.ndarray) -> list[float]:
        noise, slope = np.square(np.diff(rows, axis=0)).mean(0), time @ rows / (time @ time)
        slow = [(np.square(course @ rows) / noise).sum() for course in (departures, shared)]
        return [*slow, slope @ needed, slope @ slope]

    rng = np.random.default_rng(0)
    null = [
        measures(within[np.lexsort((rng.random(len(streaks)), streaks))]) for _ in range(_SHUFFLES)
    ]
    departs, common, carried, trend = np.array(measures(within)) - np.mean(null, axis=0)
    least = _SIGNIFICANT * np.std(null, axis=0)
    return bool(
        departs > max(least[0], _OWN_SHARE * common) or carried > max(least[2], _CARRIED * trend)
    )


def _is_mixed(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each trial, whether its group holds several classes."""
    return np.count_nonzero(class_sizes(groups, y), axis=1)[groups] > 1


def _in_order(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's group, counted in the order in which they start, and each group's first row."""
    _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[numbers], np.sort(firsts)


def _chi_squared_tail(statistic: float, freedom: int) -> float:
    """By its finite sum for whole degrees of freedom, since SciPy's is slow to import."""
    half = max(statistic / 2, 1e-300)
    orders = np.arange(freedom % 2 / 2, freedom / 2)
    terms = (math.exp(n * math.log(half) - half - math.lgamma(n + 1)) for n in orders)
    return sum(terms) + (math.erfc(math.sqrt(half)) if freedom % 2 else 0)


def _differ(
    groups: np.ndarray, y: np.ndarray, within: np.ndarray | None = None, tries: int = 1
) -> bool:
    """Pearson's test of whether the groups' classes differ from those of what they lie `within`."""
    within = np.zeros_like(groups) if within is None else within
    parents = within[np.unique(groups, return_index=True)[1]]
    counts, totals = class_sizes(groups, y), class_sizes(within, y)
    expected = counts.sum(1, keepdims=True) * (totals / totals.sum(1, keepdims=True))[parents]
    freedom = (np.bincount(parents) - 1) @ (np.count_nonzero(totals, axis=1) - 1)
    statistic = (np.square(counts - expected) / expected.clip(1e-9)).sum()
    return bool(freedom and _chi_squared_tail(statistic, freedom) < _RARELY / tries)


def _by_time(strata: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The shortest stretches of the strata between which the classes' shares differ, if any."""
    order, sizes = strata.argsort(kind="stable"), np.bincount(strata)
    place = (order.argsort() - (sizes.cumsum() - sizes)[strata]) / sizes[strata]
    halvings = int(np.log2(max(sizes.max() / _SHORTEST_STRETCH, 1)))
    for parts in 2 ** np.arange(halvings, 0, -1):
        stretches = group_numbers(strata, (place * parts).astype(int))
        if _differ(stretches, y, strata, halvings):
            return stretches
    return strata


class Shuffler:
    """Exchanges the labels of `blocks` within `strata`, most often of single trials within a run.

    Trials of one class form a block if they share one of the `chains` of overlapping windows, or
    come in a long streak. A run of one class is a block of its file, such a file a block of its
    day, and such a day a block of the whole. One streak for each class is no block, but an array
    that `is_sorted` by class, unless the signal `drifts` from class to class. Where the classes'
    shares change within a run, each stretch of it is a stratum, and the strata `are_uneven`.
    """

    def __init__(self, trials: Trials, chains: np.ndarray | None = None) -> None:
        y, runs = trials.y, group_numbers(run_numbers(trials), trials.file)
        blocks = np.arange(len(y)) if chains is None else group_numbers(chains, runs, y)
        files, days = group_numbers(trials.session, trials.file), group_numbers(trials.session)
        # Each trial's level, from its run upwards, and its group at that level.
        level, group = np.full(len(y), -1), np.zeros(len(y), int)
        for number, groups in enumerate((runs, files, days, 0 * days)):
            rows = np.flatnonzero(level < 0)
            if not len(rows):
                break
            mixed = _is_mixed(groups[rows], y[rows])
            level[rows[mixed]], group[rows[mixed]] = number, groups[rows[mixed]]
            blocks[rows[~mixed]] = groups[rows[~mixed]]
        self.strata, self.is_sorted, self.drifts = group_numbers(level, group), False, False
        blocks, firsts = _in_order(group_numbers(level, blocks))
        if (streaks := self._streaks(trials, blocks, firsts)) is None:
            self.strata = _by_time(self.strata[firsts], y[firsts])[blocks]
        elif not self.is_sorted:
            blocks, firsts = _in_order(streaks[blocks])
        self.blocks, self._labels, self._strata = blocks, y[firsts], self.strata[firsts]
        self.are_uneven = lack_classes(self.strata, y) or _differ(self._strata, self._labels)
        self._places = self._strata.argsort(kind="stable")

    def _streaks(self, trials: Trials, blocks: np.ndarray, firsts: np.ndarray) -> np.ndarray | None:
        """For each block, one number for those that a long streak joins, if there are such."""
        y, strata = trials.y[firsts], self.strata[firsts]
        mixed = np.flatnonzero(_is_mixed(strata, y))
        y, strata = y[mixed], strata[mixed]
        if not len(mixed) or not (in_a_row := Streaks.of(y, strata)).are_planned:
            return None
        streaks = in_a_row.number
        if streaks.max() == group_numbers(strata, y).max():
            powers = _band_powers(trials)
            sums = np.zeros((len(firsts), powers.shape[1]))
            np.add.at(sums, blocks, powers)
            means = (sums / np.bincount(blocks)[:, None])[mixed]
            self.drifts = _parts_classes(means, streaks, strata)
            self.is_sorted = not self.drifts
        merged = np.arange(len(firsts))
        merged[mixed] = len(firsts) + streaks
        return merged

    @property
    def has_blocks(self) -> bool:
        return len(self._labels) < len(self.blocks)

    @property
    def log_arrangements(self) -> float:
        """The logarithm of the number of different labellings that a shuffle can give."""
        groups = self._strata, group_numbers(self._strata, self._labels)
        orders, alike = (
            sum(math.lgamma(size + 1) for size in np.bincount(group)) for group in groups
        )
        return orders - alike

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        labels = np.empty_like(self._labels)
        labels[self._places] = self._labels[np.lexsort((rng.random(len(labels)), self._strata))]
        return labels[self.blocks]
