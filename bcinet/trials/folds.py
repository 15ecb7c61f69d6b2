"""Splitting trials for cross-validation, and shuffling labels among trials that could swap them.

The folds of single trials are those of scikit-learn's `StratifiedKFold`, and the folds of whole
runs those of its `StratifiedGroupKFold`. They are made here, since importing scikit-learn takes
longer than a run does.

Sorted afterwards, each class spans the whole recording, and all show the same drift. Recorded one
after the other, each has a drift of its own, or one trend leads from a class into the next.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, counted
from bcinet.progress import muted, note
from bcinet.trials import Trials

# In a run of fewer trials, a class may be missing by chance.
_SHORTEST_RUN = 4
# Classes come in long blocks if they change less often than once in so many trials.
_LONG_BLOCK = 5
# Labels were not drawn trial by trial if they come this many in a row on average, or if nine in ten
# of so many streaks are longer than one trial.
_STREAK, _MANY_STREAKS = 4, 12


class Fold(NamedTuple):
    """Rows to train on and rows to test on. `number` enters the seed of the initial weights."""

    train: np.ndarray
    test: np.ndarray
    number: int = 0


def whole(trials: Trials) -> Fold:
    return Fold(np.arange(len(trials)), np.zeros(0, dtype=int))


def _group_numbers(*columns: np.ndarray) -> np.ndarray:
    """One number from 0 for the rows that agree in every column, in the columns' sorted order."""
    numbers = np.zeros(len(columns[0]), int)
    for column in columns:
        if (column != column[:1]).any():
            codes = np.unique(column, return_inverse=True)[1]
            numbers = np.unique(numbers * len(codes) + codes, return_inverse=True)[1]
    return numbers


def run_numbers(trials: Trials) -> np.ndarray:
    """Each trial's run, counted from 0 over all the days."""
    return _group_numbers(trials.session, trials.run)


def _class_sizes(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(groups, classes): the trials of each class that occurs, in each group numbered from 0."""
    labels = y - y.min()
    shape = groups.max() + 1, labels.max() + 1
    sizes = np.bincount(groups * shape[1] + labels, minlength=math.prod(shape)).reshape(shape)
    return sizes[:, sizes.any(0)]


def first_of_each_class(y: np.ndarray, rows: np.ndarray, count: int | None) -> np.ndarray:
    """The first `count` of the rows in each class, or without a count all of them."""
    if count is None:
        return rows
    firsts = [np.flatnonzero(y[rows] == label)[:count] for label in np.unique(y[rows])]
    return rows[np.sort(np.concatenate(firsts))]


def make_folds(trials: Trials, count: int | None, default: int = 4) -> list[Fold]:
    """Stratified folds that each hold every class, and keep runs or days together if they can.

    Trials are never shuffled: neighbours in time look alike, and belong in one fold.
    """
    sizes = np.bincount(trials.y, minlength=len(trials.classes))
    fewest, rarest = int(sizes.min()), trials.classes[sizes.argmin()]
    if fewest < (count or 2):
        remedy = f"Use {fewest} folds, or leave" if fewest > 1 else "Record more, or leave"
        raise InputError(
            f"{count or 2} folds need {count or 2} trials of each class, and {rarest} has "
            f"{fewest}. {remedy} it out with dataset.classes."
        )
    if count is None and fewest < default:
        note(f"Using {fewest} folds, not {default}: {rarest} has only {fewest} trials.")
    asked, count = count is not None, count or min(default, fewest)

    runs = run_numbers(trials)
    tests = _by_blocks(trials.y, runs, count, asked) or _by_runs(trials.y, runs, count)
    tests = tests or _by_streaks(trials.y, runs, count, asked) or _by_trials(trials.y, count)
    return _folds(tests, len(trials))


def _folds(tests: list[np.ndarray], count: int) -> list[Fold]:
    return [Fold(np.delete(np.arange(count), test), test, n) for n, test in enumerate(tests)]


def _lack_classes(runs: np.ndarray, y: np.ndarray) -> bool:
    """Whether most trials lie in runs that lack a class."""
    sizes = _class_sizes(runs, y)
    lacking = sizes[(sizes.sum(1) >= _SHORTEST_RUN) & ~sizes.all(1)]
    return bool(2 * lacking.sum() > len(y))


def runs_hold_own_classes(trials: Trials) -> bool:
    """Whether its runs do, or its files, which one run may join."""
    groupings = run_numbers(trials), _group_numbers(trials.file)
    return any(_lack_classes(groups, trials.y) for groups in groupings)


def folds_between_runs(trials: Trials, most: int) -> list[Fold]:
    """Folds of whole runs, if the runs hold classes of their own. Else none.

    There a trial's neighbours give its class away, by the drift that they share with it.
    """
    if not runs_hold_own_classes(trials):
        return []
    runs, y = run_numbers(trials), trials.y
    with muted():
        tests = _by_blocks(y, runs, most, asked=False)
        for count in range(min(most, np.bincount(y).max()), 1, -1):
            tests = tests or _by_runs(y, runs, count)
    return _folds(tests, len(trials))


class Streaks(NamedTuple):
    """The stretches of one label in a row: each trial's `number`, and each streak's `size`.

    Three things are asked of them. If they `are_long`, their trials are pieces of one effort. If
    they `are_planned`, the labels were not drawn trial by trial, so no fold or shuffle may split
    them. If they `hold_a_mean`, a running mean follows the class, even past a few stray trials.
    """

    y: np.ndarray
    number: np.ndarray
    size: np.ndarray
    label: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, groups: np.ndarray | None = None) -> "Streaks":
        """A streak also ends where its group does."""
        starts = np.ones(len(y), bool)
        starts[1:] = y[1:] != y[:-1]
        if groups is not None:
            starts[1:] |= groups[1:] != groups[:-1]
        number = starts.cumsum() - 1
        labels = y - y.min(initial=0)
        return cls(labels, number, np.bincount(number), labels[starts])

    @property
    def are_long(self) -> bool:
        return bool((np.bincount(self.y) >= _STREAK * np.bincount(self.label)).all())

    @property
    def are_planned(self) -> bool:
        singles = np.count_nonzero(self.size == 1) / len(self.size)
        # Stray trials would cut each true block into several.
        if singles < 1 / 3 and self.are_long:
            return True
        return bool(len(self.size) >= _MANY_STREAKS and singles <= 0.1)

    @property
    def hold_a_mean(self) -> bool:
        count = len(self.y)
        # One very common class follows itself by chance.
        by_chance = count - (np.bincount(self.y) ** 2).sum() / count
        return bool(count >= _LONG_BLOCK * len(self.size) and 2 * (len(self.size) - 1) <= by_chance)


def come_in_blocks(y: np.ndarray) -> bool:
    """Whether trials of one class follow each other for long. A running mean then holds it."""
    return Streaks.of(y).hold_a_mean


def _by_trials(y: np.ndarray, count: int) -> list[np.ndarray]:
    """The trials are dealt out class by class, and each fold takes its share in one stretch."""
    folds, dealt = np.empty(len(y), int), 0
    for label in dict.fromkeys(y.tolist()):
        rows = np.flatnonzero(y == label)
        folds[rows] = np.sort(np.arange(dealt, dealt + len(rows)) % count)
        dealt += len(rows)
    return [np.flatnonzero(folds == number) for number in range(count)]


def _by_blocks(y: np.ndarray, runs: np.ndarray, count: int, asked: bool) -> list[np.ndarray]:
    """Test rows where each run holds one class. Split, such a run would give its label away."""
    holds = _class_sizes(runs, y) > 0
    if holds.sum() > len(holds) or (fewest := int(holds.sum(0).min())) < 2:
        return []
    if fewest < count and asked:
        raise InputError(
            f"Each run or block holds one class, and a class has only {fewest} of them. "
            f"Use {fewest} folds, so that none is split."
        )
    if fewest < count:
        note(f"Using {fewest} folds, not {count}: a class has only {fewest} runs or blocks.")
    shares = [np.array_split(np.flatnonzero(column), min(count, fewest)) for column in holds.T]
    folds = (np.concatenate(blocks) for blocks in zip(*shares, strict=True))
    return [np.flatnonzero(np.isin(runs, fold)) for fold in folds]


def _by_streaks(y: np.ndarray, runs: np.ndarray, count: int, asked: bool) -> list[np.ndarray]:
    streaks = Streaks.of(y, runs)
    return _by_blocks(y, streaks.number, count, asked) if streaks.are_planned else []


def _by_runs(y: np.ndarray, runs: np.ndarray, count: int) -> list[np.ndarray]:
    if runs.max() + 1 < count:
        return []
    folds = _share_out(tuple(map(tuple, _class_sizes(runs, y).tolist())), count)[runs]
    sizes = _class_sizes(folds, y)
    if len(sizes) < count or not sizes.all():
        note(f"Whole runs cannot give {count} folds with every class, so the folds split runs.")
        return []
    return [np.flatnonzero(folds == number) for number in dict.fromkeys(folds.tolist())]


@lru_cache(maxsize=256)
def _share_out(runs: tuple[tuple[int, ...], ...], count: int) -> np.ndarray:
    """Each run's fold, from the runs' class sizes, which shuffles within runs have in common.

    The most lopsided run goes first, each to the fold that leaves the classes most evenly spread.
    Of folds that do so alike, it goes to the smallest.
    """
    sizes = np.array(runs, float)
    held, folds = np.zeros((count, sizes.shape[1])), np.zeros(len(sizes), int)
    for run in np.argsort(-sizes.std(1), kind="stable"):
        choices = held + np.eye(count)[..., None] * sizes[run]
        spread, totals = (choices / sizes.sum(0)).std(1).mean(1), held.sum(1)
        best = 0
        for fold in range(1, count):
            is_alike = np.isclose(spread[fold], spread[best])
            if spread[fold] < spread[best] or (is_alike and totals[fold] < totals[best]):
                best = fold
        held, folds[run] = choices[best], best
    return folds


def _can_fold(runs: np.ndarray, y: np.ndarray, folds: int) -> bool:
    """Whether `make_folds` can keep these runs whole. Two for each class do if none mixes them."""
    holds = _class_sizes(runs, y) > 0
    return holds.sum(0).min() >= (2 if holds.sum(1).max() == 1 else folds)


def _merged(runs: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """One number for the runs that a chain of overlapping trials ties together."""
    from scipy.sparse import coo_array, csgraph

    size = runs.max() + 1 + len(chains)
    ties = coo_array((np.ones(len(runs)), (runs, runs.max() + 1 + chains)), shape=(size, size))
    return csgraph.connected_components(ties, directed=False)[1][runs]


def _stretches(chains: np.ndarray, count: int) -> np.ndarray:
    """Whole chains in `count` even stretches, since neighbours in time belong in one fold."""
    sizes = np.bincount(chains)
    return ((np.cumsum(sizes) - sizes / 2) * count // len(chains)).astype(int)[chains]


def with_overlaps_together(
    trials: Trials, chains: np.ndarray, pure: np.ndarray, folds: int, are_scored: bool
) -> Trials:
    """In runs that no fold splits. Trials overlap in `chains`, which `pure` part at each label."""
    runs, y, sizes = run_numbers(trials), trials.y, np.bincount(chains)
    if sizes.max() == 1:
        return trials
    merged = _merged(runs, chains)
    # Windows that are cut from one run on purpose are nothing to warn of.
    within_runs = runs.any() and len(np.unique(merged)) == runs.max() + 1
    if within_runs and np.count_nonzero(_class_sizes(runs, y)) == runs.max() + 1:
        return trials
    # Where labels come in blocks, a stretch would lack a class, and each chain is a run.
    # Failing that, a fold's edge parts only windows of different classes, which gives none away.
    choices = [merged, _stretches(chains, folds), chains, pure]
    fitting = next((choice for choice in choices if _can_fold(choice, y, folds)), pure)
    if are_scored and not _can_fold(fitting, y, folds):
        raise InputError(
            "The trials overlap, as sliding windows do, and a class has only one unbroken stretch "
            "of them, so every fold would be scored on signal that it was trained on. Record two "
            "blocks of each class or more, or test on another recording with dataset.test."
        )
    if not within_runs:
        note(
            f"{sizes[sizes > 1].sum()} of the {counted(len(trials), 'training trial')} overlap "
            "others, as sliding windows do, and are not independent. Trials that overlap are "
            "given one run, so that no fold splits them."
        )
    elif fitting is merged:
        return trials
    _, first_rows, run = np.unique(fitting, return_index=True, return_inverse=True)
    return replace(trials, run=run, session=trials.session[first_rows][run])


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


def _shuffled(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows group by group, in a random order within each."""
    return np.lexsort((rng.random(len(groups)), groups))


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
    null = [measures(within[_shuffled(streaks, rng)]) for _ in range(_SHUFFLES)]
    departs, common, carried, trend = np.array(measures(within)) - np.mean(null, axis=0)
    least = _SIGNIFICANT * np.std(null, axis=0)
    return bool(
        departs > max(least[0], _OWN_SHARE * common) or carried > max(least[2], _CARRIED * trend)
    )


def _is_mixed(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each trial, whether its group holds several classes."""
    return np.count_nonzero(_class_sizes(groups, y), axis=1)[groups] > 1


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
    counts, totals = _class_sizes(groups, y), _class_sizes(within, y)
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
        stretches = _group_numbers(strata, (place * parts).astype(int))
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
        y, runs = trials.y, _group_numbers(run_numbers(trials), trials.file)
        blocks = np.arange(len(y)) if chains is None else _group_numbers(chains, runs, y)
        files, days = _group_numbers(trials.session, trials.file), _group_numbers(trials.session)
        # Each trial's level, from its run upwards, and its group at that level.
        level, group = np.full(len(y), -1), np.zeros(len(y), int)
        for number, groups in enumerate((runs, files, days, 0 * days)):
            rows = np.flatnonzero(level < 0)
            if not len(rows):
                break
            mixed = _is_mixed(groups[rows], y[rows])
            level[rows[mixed]], group[rows[mixed]] = number, groups[rows[mixed]]
            blocks[rows[~mixed]] = groups[rows[~mixed]]
        self.strata, self.is_sorted, self.drifts = _group_numbers(level, group), False, False
        blocks, firsts = _in_order(_group_numbers(level, blocks))
        if (streaks := self._streaks(trials, blocks, firsts)) is None:
            self.strata = _by_time(self.strata[firsts], y[firsts])[blocks]
        elif not self.is_sorted:
            blocks, firsts = _in_order(streaks[blocks])
        self.blocks, self._labels, self._strata = blocks, y[firsts], self.strata[firsts]
        self.are_uneven = _lack_classes(self.strata, y) or _differ(self._strata, self._labels)
        self._places = self._strata.argsort(kind="stable")

    def _streaks(self, trials: Trials, blocks: np.ndarray, firsts: np.ndarray) -> np.ndarray | None:
        """For each block, one number for those that a long streak joins, if there are such."""
        y, strata = trials.y[firsts], self.strata[firsts]
        mixed = np.flatnonzero(_is_mixed(strata, y))
        y, strata = y[mixed], strata[mixed]
        if not len(mixed) or not (in_a_row := Streaks.of(y, strata)).are_planned:
            return None
        streaks = in_a_row.number
        if streaks.max() == _group_numbers(strata, y).max():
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
        sizes, alike = map(np.bincount, (self._strata, _group_numbers(self._strata, self._labels)))
        return sum(map(math.lgamma, sizes + 1)) - sum(map(math.lgamma, alike + 1))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        labels = np.empty_like(self._labels)
        labels[self._places] = self._labels[_shuffled(self._strata, rng)]
        return labels[self.blocks]
