"""Scoring one decoder under many labellings of the same trials, as a tensor axis."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import layers
from bcinet.config import RunSpec
from bcinet.devices import in_threads, one_thread, seeded
from bcinet.evaluation.search import Block, candidate, fitting_axes, grid_of
from bcinet.io import channels
from bcinet.optimizers.base import TrainingSet
from bcinet.pipeline import grid, grid_features
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.grid import Grid
from bcinet.pipeline.search_space import SearchSpace, search_space
from bcinet.training.fold_data import FoldData, fold_seed
from bcinet.training.plan import make_plan
from bcinet.training.unfitted import Pipeline, Unfitted
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, whole

# The features and filters that are computed at once: what a CPU's cache holds, and on a GPU.
_CACHED_BYTES, _DEVICE_BYTES = 2**23, 2**27
# These heads' `fit` takes problems as leading axes.
_SOLVED_TOGETHER = (layers.LDA, layers.Ridge)


class Task(NamedTuple):
    """One fit: a label for each of the trials, and the rows to train on and to score."""

    y: np.ndarray
    fold: Fold


def can_batch(spec: RunSpec) -> bool:
    """Whether it is one pipeline of built-in parts, and any search has only a grid's axes."""
    unfitted, space = build_decoder(spec), search_space(spec)
    return (
        grid.shares_features(unfitted)
        and not any(part.is_plug_in for part in unfitted.layer_parts)
        and (not space or (not space.evolution and set(space.axes) <= set(Grid._fields)))
    )


def _masked(tasks: Sequence[Task], part: str, device: torch.device) -> Tensor:
    """(tasks, trials), with the label -1 outside each fold's `part`."""
    labels = np.full((len(tasks), len(tasks[0].y)), -1)
    for row, (y, fold) in zip(labels, tasks, strict=True):
        rows = getattr(fold, part)
        row[rows] = y[rows]
    return torch.from_numpy(labels).to(device)


class _CspFeatures:
    """Each trial's covariance is computed once, and only the filters depend on the labels."""

    def __init__(self, unfitted: Unfitted, trials: Trials) -> None:
        self.pipeline, self.n_classes = unfitted.members[0], len(trials.classes)
        plan = make_plan(unfitted, trials)
        # All tasks share one scale, which the normalisation takes out again.
        data = FoldData(unfitted, trials, whole(trials), plan.span)
        picked = channels.in_region(data.channels, self.pipeline.region)
        mixing = torch.eye(len(data.channels), device=unfitted.device)[picked]
        self.covariances = data.covariances(plan.windows[0], layers.Covariance(), mixing)
        _, n_bands, size, _ = self.covariances.shape
        part = self.pipeline.features[0].layer
        assert part
        self.csp = part.build(n_channels=size, n_classes=self.n_classes, n_bands=n_bands)

    def batches(self, tasks: Sequence[Task]) -> list[Sequence[Task]]:
        trials, _, size, _ = self.covariances.shape
        each = 4 * self.csp.directions.shape[:2].numel() * (size**2 + 4 * trials)
        room = _CACHED_BYTES if self.covariances.device.type == "cpu" else _DEVICE_BYTES
        step = max(1, room // each)
        return [tasks[first : first + step] for first in range(0, len(tasks), step)]

    @torch.no_grad()
    def __call__(self, tasks: Sequence[Task]) -> Tensor:
        """(tasks, trials, features). Several threads may call it at once."""
        csp, y = copy.deepcopy(self.csp), _masked(tasks, "train", self.covariances.device)
        csp.fit(self.covariances, y)
        features = csp(self.covariances)
        normalize = layers.Normalize(features.shape[-1], self.pipeline.normalize).to(y.device)
        normalize.fit(features, y)
        return normalize(features)

    @torch.no_grad()
    def hits(self, tasks: Sequence[Task]) -> np.ndarray:
        """For a head that is solved for all the tasks together."""
        x = self(tasks)
        head = self.pipeline.head.build(n_features=x.shape[-1], n_classes=self.n_classes)
        head.to(x.device).fit(x, _masked(tasks, "train", x.device))
        return (head(x).argmax(-1) == _masked(tasks, "test", x.device)).sum(-1).cpu().numpy()


def _reads_labels(pipeline: Pipeline) -> bool:
    """Whether anything before the head does."""
    selects = pipeline.keep or any(feature.keep for feature in pipeline.features)
    fitted = (part.says("supervised", bool(part.says("fit"))) for part in pipeline.front_parts)
    return bool(selects or pipeline.preprocess) or any(fitted)


def _has_same_rows(first: Fold, second: Fold) -> bool:
    return np.array_equal(first.train, second.train) and np.array_equal(first.test, second.test)


def _training_set(task: Task, seed: int, x: Tensor, scored: Tensor) -> TrainingSet:
    y, fold = torch.from_numpy(task.y).to(x.device), task.fold
    return TrainingSet(x, y[fold.train], fold_seed(seed, fold.number), (scored, y[fold.test]))


def _training_sets(
    unfitted: Unfitted, trials: Trials, tasks: Sequence[Task]
) -> Iterator[TrainingSet]:
    """Features that read no labels are fitted again only when a fold's rows change."""
    pipeline = unfitted.members[0]
    if _is_plain_csp(pipeline):
        features = _CspFeatures(unfitted, trials)
        for some in features.batches(tasks):
            for task, x in zip(some, features(some), strict=True):
                yield _training_set(task, unfitted.seed, x[task.fold.train], x[task.fold.test])
        return
    latest: dict[int, tuple[Fold, TrainingSet]] = {}
    for task in tasks:
        fold, known = task.fold, latest.get(task.fold.number)
        if not known or _reads_labels(pipeline) or not _has_same_rows(known[0], fold):
            (fitted,) = grid.fold_sets(unfitted, trials.with_labels(task.y), [fold])
            known = latest[fold.number] = fold, fitted
        assert known[1].scored
        yield _training_set(task, unfitted.seed, known[1].x, known[1].scored[0])


def _is_plain_csp(pipeline: Pipeline) -> bool:
    return grid_features.can_batch(replace(pipeline, region="all"))


def _hits(unfitted: Unfitted, sizes: Grid, trials: Trials, tasks: Sequence[Task]) -> np.ndarray:
    """Correct trials (tasks, widths, epochs), for the widths and epochs of `sizes`."""
    pipeline, n_classes = unfitted.members[0], len(trials.classes)
    if _is_plain_csp(pipeline) and pipeline.head.factory in _SOLVED_TOGETHER:
        features = _CspFeatures(unfitted, trials)
        hits = in_threads(features.hits, features.batches(tasks), unfitted.device)
        return np.concatenate(hits)[:, None, None]
    found, training_sets = [], _training_sets(unfitted, trials, tasks)
    with one_thread(), seeded(unfitted.seed):
        for first in training_sets:
            more = grid.STACK_BYTES // grid.set_bytes(pipeline, sizes, first)
            stack = [first, *islice(training_sets, more)]
            found.append(grid.score_heads(pipeline, sizes, stack, n_classes, grid.STACK_BYTES))
    return np.concatenate(found)


def _alike(winners: Sequence[dict[str, Any]]) -> Iterator[tuple[dict[str, Any], list[int]]]:
    groups = defaultdict(list)
    for number, winner in enumerate(winners):
        groups[tuple(winner.items())].append(number)
    return ((dict(winner), numbers) for winner, numbers in groups.items())


def _winners(space: SearchSpace, trials: Trials, inner: list[list[Task]]) -> list[dict[str, Any]]:
    """As `run_search`, for each list of inner folds. Those that agree so far share a stage."""
    axes = fitting_axes(space, trials)
    winners: list[dict[str, Any]] = [{} for _ in inner]
    for keys in space.stages:
        for settled, numbers in list(_alike(winners)):
            cells = grid_of(space, settled, {key: axes[key] for key in keys}, trials)
            vary = partial(candidate, space, settled)
            candidates = grid.cell_decoders(vary, cells.band, cells.window)
            tasks = [task for number in numbers for task in inner[number]]
            starts = np.cumsum([0, *(len(inner[number]) for number in numbers[:-1])])
            correct = np.zeros((len(numbers), *map(len, cells)))
            for band, window in product(*map(range, correct.shape[1:3])):
                hits = _hits(candidates[band][window], cells, trials, tasks)
                correct[:, band, window] = np.add.reduceat(hits, starts)
            for number, own in zip(numbers, correct, strict=True):
                cell = Block(0, {}, cells, own).best()
                winners[number] = settled | {k: cell[k] for k in keys if cell[k] is not None}
    return winners


def correct_trials(
    spec: RunSpec,
    trials: Trials,
    tasks: Sequence[Task],
    inner_tasks: Callable[[Task], list[Task]],
) -> np.ndarray:
    """How many of its scored trials each task gets right, after a search on its `inner_tasks`."""
    as_given = Grid([None], [None], [None], [None])
    if not (space := search_space(spec)):
        return _hits(build_decoder(spec), as_given, trials, tasks).ravel()
    correct = np.zeros(len(tasks))
    for winner, numbers in _alike(_winners(space, trials, list(map(inner_tasks, tasks)))):
        own = [tasks[number] for number in numbers]
        correct[numbers] = _hits(space.candidate(winner), as_given, trials, own).ravel()
    return correct
