"""Splitting trials for cross-validation.

The folds of single trials are those of scikit-learn's `StratifiedKFold`, and the folds of whole
runs those of its `StratifiedGroupKFold`. They are made here, since importing scikit-learn takes
longer than a run does.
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


def group_numbers(*columns: np.ndarray) -> np.ndarray:
    """One number from 0 for the rows that agree in every column, in the columns' sorted order."""
    numbers = np.zeros(len(columns[0]), int)
    for column in columns:
        if (column != column[:1]).any():
            codes = np.unique(column, return_inverse=True)[1]
            numbers = np.unique(numbers * len(codes) + codes, return_inverse=True)[1]
    return numbers


def run_numbers(trials: Trials) -> np.ndarray:
    """Each trial's run, counted from 0 over all the days."""
    return group_numbers(trials.session, trials.run)


def class_sizes(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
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
    is_trained = np.ones((len(tests), count), bool)
    for number, test in enumerate(tests):
        is_trained[number, test] = False
    return [Fold(np.flatnonzero(is_trained[n]), test, n) for n, test in enumerate(tests)]


def lack_classes(runs: np.ndarray, y: np.ndarray) -> bool:
    """Whether most trials lie in runs that lack a class."""
    sizes = class_sizes(runs, y)
    lacking = sizes[(sizes.sum(1) >= _SHORTEST_RUN) & ~sizes.all(1)]
    return bool(2 * lacking.sum() > len(y))


def runs_hold_own_classes(trials: Trials) -> bool:
    """Whether its runs do, or its files, which one run may join."""
    groupings = run_numbers(trials), group_numbers(trials.file)
    return any(lack_classes(groups, trials.y) for groups in groupings)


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
    holds = class_sizes(runs, y) > 0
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
    folds = _share_out(tuple(map(tuple, class_sizes(runs, y).tolist())), count)[runs]
    sizes = class_sizes(folds, y)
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
    holds = class_sizes(runs, y) > 0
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
    if within_runs and np.count_nonzero(class_sizes(runs, y)) == runs.max() + 1:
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
