"""Shuffling labels only among trials that could have had each other's."""

import math

import numpy as np
from scipy.special import chdtrc

from bcinet.data import drift
from bcinet.data.folds import lack_classes, long_streaks, run_numbers
from bcinet.data.trials import Trials

# The classes' shares differ, between runs or over time, if a mixed order gives that so rarely.
_RARELY = 0.01
_SHORTEST_STRETCH = 5


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """One number from 0 for the rows that agree in every column."""
    codes = [np.unique(column, return_inverse=True)[1] for column in columns]
    return np.unique(np.stack(codes, axis=1), axis=0, return_inverse=True)[1].ravel()


def _is_mixed(groups: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each trial, whether its group holds several classes."""
    pairs = np.unique(np.c_[groups, y], axis=0)
    return np.bincount(pairs[:, 0])[groups] > 1


def _in_order(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trial's group, counted in the order in which they start, and each group's first row."""
    _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[numbers], np.sort(firsts)


def _differ(
    groups: np.ndarray, y: np.ndarray, within: np.ndarray | None = None, tries: int = 1
) -> bool:
    """Pearson's test of whether the groups' classes differ from those of what they lie `within`."""
    within, labels = 0 * groups if within is None else within, np.eye(y.max() + 1)[y]
    parents = within[np.unique(groups, return_index=True)[1]]
    counts, totals = (
        np.stack([np.bincount(rows, column) for column in labels.T], 1) for rows in (groups, within)
    )
    expected = counts.sum(1, keepdims=True) * (totals / totals.sum(1, keepdims=True))[parents]
    freedom = (np.bincount(parents) - 1) @ (np.count_nonzero(totals, axis=1) - 1)
    statistic = (np.square(counts - expected) / expected.clip(1e-9)).sum()
    return bool(freedom and chdtrc(freedom, statistic) < _RARELY / tries)


def _by_time(strata: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The shortest stretches of the strata between which the classes' shares differ, if any."""
    order, sizes = strata.argsort(kind="stable"), np.bincount(strata)
    place = (order.argsort() - (sizes.cumsum() - sizes)[strata]) / sizes[strata]
    halvings = int(np.log2(max(sizes.max() / _SHORTEST_STRETCH, 1)))
    for parts in 2 ** np.arange(halvings, 0, -1):
        stretches = _numbered(strata, (place * parts).astype(int))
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
        y, runs = trials.y, _numbered(run_numbers(trials), trials.file)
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
        self.strata, self.is_sorted, self.drifts = _numbered(level, group), False, False
        blocks, firsts = _in_order(_numbered(level, blocks))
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
        if not len(mixed) or (streaks := long_streaks(y, strata)) is None:
            return None
        if streaks.max() == _numbered(strata, y).max():
            powers = drift.band_powers(trials)
            sums = np.zeros((len(firsts), powers.shape[1]))
            np.add.at(sums, blocks, powers)
            means = (sums / np.bincount(blocks)[:, None])[mixed]
            self.drifts = drift.parts_classes(means, streaks, strata)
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
        groups = self._strata, _numbered(self._strata, self._labels)
        orders, alike = (sum(math.lgamma(size + 1) for size in np.bincount(own)) for own in groups)
        return orders - alike

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        labels = np.empty_like(self._labels)
        labels[self._places] = self._labels[np.lexsort((rng.random(len(labels)), self._strata))]
        return labels[self.blocks]
