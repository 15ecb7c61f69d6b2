"""Splitting trials for cross-validation."""

import warnings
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


def run_numbers(trials: Trials) -> np.ndarray:
    """Each trial's run, counted from 0 over all the days."""
    days, runs = (np.unique(own, return_inverse=True)[1] for own in (trials.session, trials.run))
    return np.unique(days * len(runs) + runs, return_inverse=True)[1]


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
    rows = np.arange(count)
    return [Fold(np.delete(rows, test), test, number) for number, test in enumerate(tests)]


def lack_classes(runs: np.ndarray, y: np.ndarray) -> bool:
    """Whether most trials lie in runs that lack a class."""
    sizes, held = np.bincount(runs), np.bincount(np.unique(np.c_[runs, y], axis=0)[:, 0])
    return bool(2 * sizes[(sizes >= _SHORTEST_RUN) & (held < len(np.unique(y)))].sum() > len(y))


def runs_hold_own_classes(trials: Trials) -> bool:
    """Whether its runs do, or its files, which one run may join."""
    files = np.unique(trials.file.astype(str), return_inverse=True)[1]
    return any(lack_classes(groups, trials.y) for groups in (run_numbers(trials), files))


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


def come_in_blocks(y: np.ndarray) -> bool:
    """Whether trials of one class follow each other for long. A running mean then holds it."""
    changes, sizes = np.count_nonzero(np.diff(y)), np.bincount(y)
    # One very common class follows itself by chance.
    by_chance = len(y) - (sizes**2).sum() / len(y)
    return bool(len(y) >= _LONG_BLOCK * (1 + changes) and 2 * changes <= by_chance)


def long_streaks(y: np.ndarray, groups: np.ndarray) -> np.ndarray | None:
    """Each trial's stretch of one label within its group, if the labels come in long ones."""
    starts = np.r_[True, (np.diff(y) != 0) | (np.diff(groups) != 0)]
    streaks = starts.cumsum() - 1
    are_long = (np.bincount(y) >= _STREAK * np.bincount(y[starts])).all()
    singles = np.mean(np.bincount(streaks) == 1)
    are_planned = starts.sum() >= _MANY_STREAKS and singles <= 0.1
    # Stray trials would cut each true block into several.
    return streaks if (are_long and singles < 1 / 3) or are_planned else None


@lru_cache(maxsize=256)
def _shared_out(sizes: tuple[int, ...], count: int) -> list[np.ndarray]:
    """The test rows of trials that are sorted by class."""
    from sklearn.model_selection import StratifiedKFold

    y = np.repeat(np.arange(len(sizes)), sizes)
    return [test for _, test in StratifiedKFold(count).split(y, y)]


def _by_trials(y: np.ndarray, count: int) -> list[np.ndarray]:
    """scikit-learn's folds. They follow from the class sizes, which every shuffle of `y` shares."""
    _, firsts, labels, sizes = np.unique(y, True, True, True)
    order = firsts[labels].argsort(kind="stable")
    tests = _shared_out(tuple(sizes[firsts.argsort()].tolist()), count)
    return [np.sort(order[test]) for test in tests]


def _by_blocks(y: np.ndarray, runs: np.ndarray, count: int, asked: bool) -> list[np.ndarray]:
    """Test rows where each run holds one class. Split, such a run would give its label away."""
    blocks = [np.unique(runs[y == label]) for label in np.unique(y)]
    if sum(map(len, blocks)) > runs.max() + 1:
        return []
    fewest = min(map(len, blocks))
    if fewest < 2:
        return []
    if fewest < count and asked:
        raise InputError(
            f"Each run or block holds one class, and a class has only {fewest} of them. "
            f"Use {fewest} folds, so that none is split."
        )
    if fewest < count:
        note(f"Using {fewest} folds, not {count}: a class has only {fewest} runs or blocks.")
    shares = [np.array_split(own, min(count, fewest)) for own in blocks]
    return [np.flatnonzero(np.isin(runs, np.concatenate(own))) for own in zip(*shares, strict=True)]


def _by_streaks(y: np.ndarray, runs: np.ndarray, count: int, asked: bool) -> list[np.ndarray]:
    streaks = long_streaks(y, runs)
    return [] if streaks is None else _by_blocks(y, streaks, count, asked)


def _by_runs(y: np.ndarray, runs: np.ndarray, count: int) -> list[np.ndarray]:
    from sklearn.model_selection import StratifiedGroupKFold

    if runs.max() + 1 < count:
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        splits = list(StratifiedGroupKFold(count).split(y, y, runs))
    if any(set(y[rows]) != set(y) for split in splits for rows in split):
        note(f"Whole runs cannot give {count} folds with every class, so the folds split runs.")
        return []
    return sorted((test for _, test in splits), key=lambda test: test[0])


def _can_fold(runs: np.ndarray, y: np.ndarray, folds: int) -> bool:
    """Whether `make_folds` can keep these runs whole. Two for each class do if none mixes them."""
    by_class = [len(np.unique(runs[y == label])) for label in np.unique(y)]
    return min(by_class) >= (2 if sum(by_class) == len(np.unique(runs)) else folds)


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
    if within_runs and len(np.unique(np.c_[runs, y], axis=0)) == runs.max() + 1:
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
