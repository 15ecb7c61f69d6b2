"""The permutation test: the whole procedure, search included, again on shuffled labels."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.errors import InputError
from bcinet.evaluation.partition import Partition, fit_on
from bcinet.evaluation.protocols import UnservedError
from bcinet.parts import is_built_in
from bcinet.pipeline import labellings
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import count_right
from bcinet.pipeline.labellings import Task
from bcinet.pipeline.search_space import search_space
from bcinet.trials import Trials, concatenate, leaks
from bcinet.trials.folds import Fold, make_folds, run_numbers
from bcinet.trials.shuffling import Shuffler
from bcinet.values import Interval

# So many shuffles are scored together.
_AT_ONCE = 250
# With fewer arrangements than this, their number bounds p.
_FEW = 200
_WORTH_TELLING_SECONDS = 60
_MOST_FAILURES = 100

Folding = Callable[[Trials], list[Fold]]


class _FoldMaker:
    """Makes each labelling's folds. Folds of whole runs depend only on each run's class sizes."""

    def __init__(self, trials: Trials, folding: Folding) -> None:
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
    """A study as fits on one set of trials, whose labels can be replaced."""

    def __init__(self, spec: RunSpec, partition: Partition) -> None:
        self.spec, self.partition, self.trials = spec, partition, partition.train
        self.is_batched = labellings.can_batch(spec)
        if partition.test is not None:
            length = min(partition.train.x.shape[-1], partition.test.x.shape[-1])
            parts = [
                replace(part, x=part.x[..., :length]) for part in (partition.train, partition.test)
            ]
            self.trials = concatenate(parts)
        self._bare = self.trials.without_signals()
        self._outer = _FoldMaker(
            self._bare, lambda own: replace(partition, train=own).unchecked_folds()
        )
        self._inner: dict[int, tuple[np.ndarray, _FoldMaker]] = {}

    def tasks(self, y: np.ndarray) -> list[Task]:
        """Folds are made anew from the labels, as the run made its own."""
        partition = self.partition
        if partition.test is not None:
            folds = [Fold(np.arange(len(partition.train)), np.arange(len(partition.train), len(y)))]
        elif is_built_in(type(partition.splitter)):
            folds = self._outer(y)
        else:
            folds = replace(partition, train=partition.train.with_labels(y)).folds()
        return [Task(y, fold) for fold in folds]

    def _inner_tasks(self, task: Task) -> list[Task]:
        space, rows, number = search_space(self.spec), task.fold.train, task.fold.number
        assert space
        if number not in self._inner or not np.array_equal(self._inner[number][0], rows):
            counts = space.folds, self.partition.default_folds
            maker = _FoldMaker(self._bare.take(rows), lambda own: make_folds(own, *counts))
            self._inner[number] = rows, maker
        folds = self._inner[number][1](task.y[rows])
        return [Task(task.y, Fold(rows[train], rows[test], n)) for train, test, n in folds]

    def _plain(self, task: Task) -> int:
        trials = self.trials.with_labels(task.y)
        fitted, _ = fit_on(self.spec, trials, task.fold, None, self.partition.default_folds)
        return count_right([fitted], trials, [task.fold])

    def accuracies(self, labelled: Sequence[list[Task]]) -> np.ndarray:
        """One for each labelling's tasks."""
        tasks = [task for own in labelled for task in own]
        if self.is_batched:
            hits = labellings.correct_trials(self.spec, self.trials, tasks, self._inner_tasks)
        else:
            hits = np.array(list(map(self._plain, tasks)))
        starts = np.cumsum([0, *map(len, labelled[:-1])])
        scored = [len(task.fold.test) for task in tasks]
        return np.add.reduceat(hits.astype(float), starts) / np.add.reduceat(scored, starts)


def _shuffled(procedure: Procedure, shufflers: Sequence[Shuffler], seed: int) -> Iterator[Any]:
    """The tasks of one shuffle after another. One that leaves no valid folds is drawn again."""
    rng, failures = np.random.default_rng([seed, 1]), 0
    while True:
        try:
            yield procedure.tasks(np.concatenate([own.draw(rng) for own in shufflers]))
            failures = 0
        except InputError:
            if (failures := failures + 1) == _MOST_FAILURES:
                raise


def _null(procedure: Procedure, shuffles: Iterator[list[Task]], count: int) -> np.ndarray:
    """The shuffles' accuracies. The first are scored alone, to tell how long all will take."""
    found: list[float] = []
    size = _AT_ONCE if procedure.is_batched else 1
    with progress.track("Permutations", count) as advance:
        while left := count - len(found):
            started, wanted = time.perf_counter(), min(left, size if found else min(size, 16))
            with progress.muted():
                found += procedure.accuracies(list(islice(shuffles, wanted))).tolist()
            advance(wanted)
            seconds = round((time.perf_counter() - started) * count / wanted)
            if left == count and seconds > _WORTH_TELLING_SECONDS:
                progress.note(f"The permutations may take up to {timedelta(seconds=seconds)}.")
    return np.array(found)


def permutation_test(
    spec: RunSpec,
    partition: Partition,
    count: int,
    accuracy: float,
    window: Interval | None,
) -> dict[str, Any]:
    """The p of `accuracy`, and the shuffles' accuracies. Training and test trials shuffle apart.

    Trials whose signals overlap in `window`, if there is one, keep one label.
    """
    parts = [part for part in (partition.train, partition.test) if part is not None]
    shufflers = [Shuffler(part, window and leaks.overlapping(part, window)) for part in parts]
    arrangements = round(math.exp(min(sum(own.log_arrangements for own in shufflers), 30)))
    procedure = Procedure(spec, partition)
    try:
        null = _null(procedure, _shuffled(procedure, shufflers, build_decoder(spec).seed), count)
    except InputError as error:
        raise UnservedError(f"a fit on shuffled labels failed. {error}") from error
    notes = []
    if arrangements < _FEW:
        notes.append(
            f"The labels come in so few blocks that they can be arranged in only {arrangements} "
            "ways, so the permutation test can hardly give a small p. Record more blocks."
        )
    if count < 20:
        notes.append(f"With permutations={count}, p cannot fall below {1 / (count + 1):.2g}.")
    accuracies, counts = np.unique(null.round(9), return_counts=True)
    return {
        # The real labels count as one of the arrangements (Phipson and Smyth 2010).
        "p": (1 + int((null >= accuracy - 1e-9).sum())) / (1 + count),
        "count": count,
        "blocks": any(own.has_blocks for own in shufflers),
        "accuracies": accuracies.tolist(),
        "counts": counts.tolist(),
        "notes": notes,
    }
