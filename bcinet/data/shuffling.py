"""Shuffling labels only among trials that could have had each other's."""

import math

import numpy as np

from bcinet.data.folds import run_numbers
from bcinet.data.trials import Trials

# Labels that come this many in a row, on average, were not drawn trial by trial.
_STREAK = 4


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """One number from 0 for the rows that agree in every column."""
    codes = [np.unique(column, return_inverse=True)[1] for column in columns]
    return np.unique(np.stack(codes, axis=1), axis=0, return_inverse=True)[1].ravel()


def _is_mixed(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each trial, whether its group holds several classes."""
    pairs = np.unique(np.c_[groups, y], axis=0)
    return np.bincount(pairs[:, 0])[groups] > 1


def _streaks(runs: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Each trial's stretch of one label, if the runs that mix classes are made of long ones."""
    mixed = _is_mixed(runs, y)
    streaks = np.cumsum(np.diff(_numbered(runs, y), prepend=-1) != 0)
    by_class = [streaks[mixed & (y == label)] for label in np.unique(y[mixed])]
    are_long = (len(own) >= _STREAK * len(set(own)) for own in by_class)
    return streaks if by_class and all(are_long) else None


class Shuffler:
    """Exchanges the labels of blocks within a run. A block is most often a single trial.

    Trials of one class form a block if they share one of the `chains` of overlapping windows, or
    come in a long streak. A run of one class is a block of its file, such a file a block of its
    day, and such a day a block of the whole. One streak for each class is more likely an array
    that `is_sorted` by class, and gives no blocks.
    """

    def __init__(self, trials: Trials, chains: np.ndarray | None = None) -> None:
        y, runs = trials.y, _numbered(run_numbers(trials), trials.file)
        blocks = _streaks(runs, y)
        self.is_sorted = blocks is not None and blocks.max() == len(np.unique(y))
        if blocks is None or self.is_sorted:
            blocks = np.arange(len(y)) if chains is None else _numbered(chains, runs, y)
        files, days = _numbered(trials.session, trials.file), _numbered(trials.session)
        # Each trial's level, from its run upwards, and its group at that level.
        level, group = np.full(len(y), -1), np.zeros(len(y), int)
        for number, groups in enumerate((runs, files, days, 0 * days)):
            rows = np.flatnonzero(level < 0)
            if not len(rows):
                break
            mixed = _is_mixed(groups[rows], y[rows])
            level[rows[mixed]], group[rows[mixed]] = number, groups[rows[mixed]]
            blocks[rows[~mixed]] = groups[rows[~mixed]]
        self.blocks = _numbered(level, blocks)
        firsts = np.unique(self.blocks, return_index=True)[1]
        self._labels, self._strata = y[firsts], _numbered(level, group)[firsts]
        self._places = self._strata.argsort(kind="stable")

    @property
    def has_blocks(self) -> bool:
        return len(self._labels) < len(self.blocks)

    @property
    def log_arrangements(self) -> float:
        """The logarithm of the number of different labellings that a shuffle can give."""
        groups = self._strata, _numbered(self._strata, self._labels)
        orders, alike = (sum(math.lgamma(size + 1) for size in np.bincount(own)) for own in groups)
        return orders - alike

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        labels = np.empty_like(self._labels)
        labels[self._places] = self._labels[np.lexsort((rng.random(len(labels)), self._strata))]
        return labels[self.blocks]
