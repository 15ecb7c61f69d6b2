"""The permutation test: the whole procedure, search included, again on shuffled labels."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.errors import InputError
from bcinet.evaluation.partition import Partition
from bcinet.evaluation.protocols import UnservedError
from bcinet.evaluation.search import Grid, by_winner, fitting_axes, run_search, search_grids
from bcinet.layers.state import declared
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import batching
from bcinet.pipeline.scoring import Labelling, Sizes, score_many
from bcinet.pipeline.search_space import SearchSpace, search_space
from bcinet.training.adaptation import LaterFold
from bcinet.training.plan import Unfitted
from bcinet.trials import Trials, concatenate, leaks
from bcinet.trials.folds import Fold, Shuffler, make_folds, run_numbers
from bcinet.values import Interval

# So many shuffles are scored together.
_AT_ONCE = 250
# With fewer arrangements than this, their number bounds p.
_FEW = 200
_WORTH_TELLING_SECONDS = 60
_MOST_FAILURES = 100

_Folding = Callable[[Trials], list[Fold]]


class _FoldMaker:
    """Makes each labelling's folds. Folds of whole runs depend only on each run's class sizes."""

    def __init__(self, trials: Trials, folding: _Folding) -> None:
        self.trials, self.folding, self.runs = trials, folding, run_numbers(trials)
        self.known: dict[bytes, list[Fold]] = {}

    def __call__(self, y: np.ndarray) -> list[Fold]:
        sizes = np.bincount(self.runs * len(self.trials.classes) + y).tobytes()
        if sizes in self.known:
            return self.known[sizes]
        folds, in_runs = self.folding(replace(self.trials, y=y)), np.bincount(self.runs)
        parts = (self.runs[rows] for fold in folds for rows in fold[:2])
        if all(in_runs[np.unique(runs)].sum() == len(runs) for runs in parts):
            self.known[sizes] = folds
        return folds


class Procedure:
    """A run's search and fits on one set of trials, whose labels can be replaced."""

    def __init__(self, spec: RunSpec, partition: Partition) -> None:
        self.partition, self.trials = partition, partition.train
        self.unfitted, self.space = build_decoder(spec), search_space(spec)
        # A looped key may be refused under one shuffle alone, and genomes evolve for each.
        on_a_grid = not self.space or (
            not self.space.evolution and set(self.space.axes) <= set(Grid._fields)
        )
        self.is_batched = on_a_grid and batching(self.unfitted).shares_front
        if partition.test is not None:
            parts = partition.train, partition.test
            length = min(part.x.shape[-1] for part in parts)
            self.trials = concatenate([replace(part, x=part.x[..., :length]) for part in parts])
        self._bare = self.trials.without_signals()
        self._outer = _FoldMaker(
            self._bare, lambda train: replace(partition, train=train).unchecked_folds()
        )
        self._inner: dict[int, tuple[np.ndarray, _FoldMaker]] = {}

    def labelling(self, y: np.ndarray) -> Labelling:
        """Folds are made anew from the labels, as the run made its own."""
        partition = self.partition
        if partition.test is not None:
            train, test = np.split(np.arange(len(y)), [len(partition.train)])
            folds: list[Fold] = [LaterFold(train, test)]
        elif declared(partition.splitter, "deterministic"):
            folds = self._outer(y)
        else:
            folds = replace(partition, train=partition.train.with_labels(y)).folds()
        return Labelling(y, folds)

    def _for_search(self, space: SearchSpace, y: np.ndarray, fold: Fold) -> Labelling:
        """The folds into which a search splits this fold's training rows."""
        rows, number = fold.train, fold.number
        if number not in self._inner or not np.array_equal(self._inner[number][0], rows):
            folding = partial(make_folds, count=space.folds, default=self.partition.default_folds)
            self._inner[number] = rows, _FoldMaker(self._bare.take(rows), folding)
        folds = self._inner[number][1](y[rows])
        return Labelling(y, [Fold(rows[train], rows[test], n) for train, test, n in folds])

    def _accuracies(self, unfitted: Unfitted, labellings: Sequence[Labelling]) -> np.ndarray:
        return score_many([unfitted], self.trials, labellings, Sizes()).accuracy.ravel()

    def _after_searches(self, space: SearchSpace, labellings: Sequence[Labelling]) -> np.ndarray:
        """Each fold is scored by the winner of a search on its training rows."""
        fits = [(y, fold) for y, folds in labellings for fold in folds]
        scores = np.zeros(len(fits))
        if self.is_batched:
            inner = [self._for_search(space, *fit) for fit in fits]
            axes = fitting_axes(space, self.trials)
            groups = by_winner(search_grids(space, axes, self.trials, inner, {})[0])
        else:
            training = (self.trials.with_labels(y).take(fold.train) for y, fold in fits)
            searches = (run_search(space, part, self.partition.default_folds) for part in training)
            groups = [(search.winner, [number]) for number, search in enumerate(searches)]
        for winner, numbers in groups:
            outer = [Labelling(y, [fold]) for y, fold in (fits[number] for number in numbers)]
            scores[numbers] = self._accuracies(space.candidate(winner), outer)
        starts = np.cumsum([0, *(len(folds) for _, folds in labellings[:-1])])
        scored = [len(fold.test) for _, fold in fits]
        return np.add.reduceat(scores * scored, starts) / np.add.reduceat(scored, starts)

    def accuracies(self, labellings: Sequence[Labelling]) -> np.ndarray:
        """What a run would score under each labelling."""
        if self.space:
            return self._after_searches(self.space, labellings)
        return self._accuracies(self.unfitted, labellings)


def _shuffled(procedure: Procedure, shufflers: Sequence[Shuffler]) -> Iterator[Labelling]:
    """One shuffle after another. One that leaves no valid folds is drawn again."""
    rng, failures = np.random.default_rng([procedure.unfitted.seed, 1]), 0
    while True:
        try:
            yield procedure.labelling(np.concatenate([part.draw(rng) for part in shufflers]))
            failures = 0
        except InputError:
            if (failures := failures + 1) == _MOST_FAILURES:
                raise


def _null(procedure: Procedure, shuffles: Iterator[Labelling], count: int) -> np.ndarray:
    """The shuffles' accuracies. The first are scored alone, to tell how long all will take."""
    null: list[float] = []
    size = _AT_ONCE if procedure.is_batched else 1
    with progress.track("Permutations", count) as advance:
        while left := count - len(null):
            started, wanted = time.perf_counter(), min(left, size if null else min(size, 16))
            with progress.muted():
                null += procedure.accuracies(list(islice(shuffles, wanted))).tolist()
            advance(wanted)
            seconds = round((time.perf_counter() - started) * count / wanted)
            if left == count and seconds > _WORTH_TELLING_SECONDS:
                progress.note(f"The permutations may take up to {timedelta(seconds=seconds)}.")
    return np.array(null)


def permutation_test(
    spec: RunSpec, partition: Partition, count: int, accuracy: float, window: Interval | None
) -> dict[str, Any]:
    """The p of `accuracy`, and the shuffles' accuracies. Training and test trials shuffle apart.

    Trials whose signals overlap in `window`, if there is one, keep one label.
    """
    parts = [part for part in (partition.train, partition.test) if part is not None]
    shufflers = [Shuffler(part, window and leaks.overlapping(part, window)) for part in parts]
    arrangements = round(math.exp(min(sum(part.log_arrangements for part in shufflers), 30)))
    procedure = Procedure(spec, partition)
    try:
        null = _null(procedure, _shuffled(procedure, shufflers), count)
    except InputError as error:
        raise UnservedError(f"a fit on shuffled labels failed. {error}") from error
    if arrangements < _FEW:
        progress.note(
            f"The labels come in so few blocks that they can be arranged in only {arrangements} "
            "ways, so the permutation test can hardly give a small p. Record more blocks."
        )
    if count < 20:
        progress.note(f"With permutations={count}, p cannot fall below {1 / (count + 1):.2g}.")
    accuracies, counts = np.unique(null.round(9), return_counts=True)
    return {
        # The real labels count as one of the arrangements (Phipson and Smyth 2010).
        "p": (1 + int((null >= accuracy - 1e-9).sum())) / (1 + count),
        "count": count,
        "blocks": any(part.has_blocks for part in shufflers),
        "accuracies": accuracies.tolist(),
        "counts": counts.tolist(),
    }
