"""Cross-validated accuracy of every window, band, width and number of epochs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet import progress
from bcinet.data.folds import Fold
from bcinet.data.trials import Trials
from bcinet.devices import one_thread, seeded
from bcinet.evaluation.grid_features import can_batch, csp_features
from bcinet.layers.networks import DEFAULT_HIDDEN
from bcinet.models.plan import make_plan
from bcinet.models.recipes import Hidden, Pipeline, Recipe, sets_only
from bcinet.training.decoders import count_right, fit_decoders
from bcinet.training.fold_data import FoldData, fold_seed
from bcinet.training.front import fit_front
from bcinet.training.heads import build_optimizer, can_stack, fit_heads, start_heads
from bcinet.training.members import on_test_rows
from bcinet.training.problems import Problem

# A stack beyond this size no longer fits the CPU's cache, and trains no faster for being larger.
STACK_BYTES = 2**25
# Each network is also a Python object.
_NETWORK_BYTES = 2**14
# What a decoder may set if all its heads are to share one fit of the features.
_OF_RECIPE = "members device seed reference notch before_cue folder calibrate"
_OF_PIPELINE = (
    "features head optimizer hidden epochs bands window normalize preprocess region keep "
    "criterion adapt_memory augment"
)


class Grid(NamedTuple):
    """Candidates as the keys of the same names take them. None leaves a key as it is."""

    band: Sequence[Any]
    window: Sequence[Any]
    hidden: Sequence[Hidden]
    epochs: Sequence[int | None]


# The decoder with some of its keys changed.
Vary = Callable[[Mapping[str, Any]], Recipe]
Cell = tuple[int, int, list[Problem]]


def _varied(vary: Vary, **keys: Any) -> Recipe:
    return vary({key: value for key, value in keys.items() if value is not None})


def fold_problems(recipe: Recipe, trials: Trials, folds: Sequence[Fold]) -> list[Problem]:
    """Each fold's features, fitted on its training trials, with its test trials to be scored."""
    plan, problems = make_plan(recipe, trials), []
    with one_thread():
        for fold in folds:
            data = FoldData(recipe, trials, fold, plan.span)
            fitted = fit_front(plan.members[0], data)
            y = torch.from_numpy(trials.y[fold.test]).to(recipe.device)
            scored = on_test_rows(fitted.front, data), y
            problems.append(Problem(fitted.features, data.y, data.seed, scored))
    return problems


def cell_recipes(vary: Vary, bands: Sequence[Any], windows: Sequence[Any]) -> list[list[Recipe]]:
    """The single run's decoder for each band and window: `recipes[band][window]`."""
    return [[_varied(vary, band=band, window=window) for window in windows] for band in bands]


def _cells(
    recipes: list[list[Recipe]], trials: Trials, folds: Sequence[Fold], memory_mb: int
) -> Iterator[Cell]:
    """Each band's and window's numbers, and a problem of fitted features for each fold."""
    first = recipes[0][0]
    if not can_batch(first.members[0]):
        for band, window in product(range(len(recipes)), range(len(recipes[0]))):
            yield band, window, fold_problems(recipes[band][window], trials, folds)
        return
    y = torch.from_numpy(trials.y).to(first.device)
    seeds = [fold_seed(first.seed, fold.number) for fold in folds]
    for band, window, values in csp_features(recipes, trials, folds, memory_mb):
        problems = [
            Problem(x[fold.train], y[fold.train], seed, (x[fold.test], y[fold.test]))
            for x, fold, seed in zip(values, folds, seeds, strict=True)
        ]
        yield band, window, problems


def _network_bytes(pipeline: Pipeline, width: Hidden, problem: Problem) -> int:
    """Weights with their gradients and moments, and activations."""
    units = sum(width) if isinstance(width, tuple) else width or DEFAULT_HIDDEN
    batch_size = pipeline.optimizer.options.get("batch_size") or 0
    rows = max(batch_size, len(problem.scored[1]) if problem.scored else 0)
    return _NETWORK_BYTES + 4 * units * (5 * (problem.x.shape[1] + 8) + 3 * rows)


def problem_bytes(pipeline: Pipeline, grid: Grid, problem: Problem) -> int:
    """What a problem adds to a stack, with a head of each width."""
    return 3 * problem.x.nbytes + sum(_network_bytes(pipeline, w, problem) for w in grid.hidden)


def score_networks(
    pipeline: Pipeline,
    grid: Grid,
    problems: Sequence[Problem],
    n_classes: int,
    budget: int = STACK_BYTES,
) -> np.ndarray:
    """Correct trials (problems, widths, epochs). One training gives every number of epochs."""
    epochs = [count or build_optimizer(pipeline).epochs for count in grid.epochs]
    optimizer = build_optimizer(pipeline, epochs=max(epochs))
    widths = [width or pipeline.hidden for width in grid.hidden]
    sizes = np.cumsum([len(problems) * _network_bytes(pipeline, w, problems[0]) for w in widths])
    stacks, found = sizes // (budget + 1), []
    for stack in np.unique(stacks):
        together = [widths[index] for index in np.flatnonzero(stacks == stack)]
        networks = [start_heads(pipeline, problem, n_classes, together) for problem in problems]
        found.append(optimizer.score_networks(networks, problems)[..., np.array(epochs) - 1])
    return torch.cat(found, dim=1).numpy()


@torch.no_grad()
def _hits(head: torch.nn.Module, problem: Problem) -> int:
    assert problem.scored
    return int((head(problem.scored[0]).argmax(-1) == problem.scored[1]).sum())


def score_heads(
    pipeline: Pipeline, grid: Grid, problems: Sequence[Problem], n_classes: int, budget: int
) -> np.ndarray:
    if pipeline.head_is_iterative and not pipeline.head.is_plug_in:
        (head,) = start_heads(pipeline, problems[0], n_classes, grid.hidden[:1])
        if can_stack(pipeline, head):
            return score_networks(pipeline, grid, problems, n_classes, budget)
    correct, unscored = [], [problem._replace(scored=None) for problem in problems]
    with one_thread():
        for hidden, epochs in product(grid.hidden, grid.epochs):
            sized = replace(
                pipeline, hidden=hidden or pipeline.hidden, epochs=epochs or pipeline.epochs
            )
            heads = fit_heads(sized, unscored, n_classes)
            correct.append([_hits(head, p) for (head, _), p in zip(heads, problems, strict=True)])
    return np.array(correct).T.reshape(len(problems), len(grid.hidden), len(grid.epochs))


def _score_whole_decoders(
    vary: Vary, grid: Grid, trials: Trials, folds: Sequence[Fold]
) -> np.ndarray:
    cells, correct = list(product(*grid)), []
    with progress.track("Searching", len(cells)) as advance:
        for values in cells:
            recipe = _varied(vary, **dict(zip(grid._fields, values, strict=True)))
            correct.append(count_right(fit_decoders(recipe, trials, folds), trials, folds))
            advance(1)
    return np.reshape(correct, [len(axis) for axis in grid])


def shares_features(recipe: Recipe) -> bool:
    """Whether it is one pipeline whose head is trained on features that stay as they are."""
    pipeline = recipe.members[0]
    plain = sets_only(recipe, _OF_RECIPE.split()) and sets_only(pipeline, _OF_PIPELINE.split())
    return plain and not pipeline.is_network


def _has_fixed_features(recipe: Recipe, trials: Trials, fold: Fold) -> bool:
    """Whether one fit of the features serves every width and number of epochs."""
    pipeline = recipe.members[0]
    if not shares_features(recipe):
        return False
    if not any(part.is_plug_in for part in pipeline.front_parts):
        return True
    plan = make_plan(recipe, trials)
    return not fit_front(plan.members[0], FoldData(recipe, trials, fold, plan.span)).untrained


def score_grid(
    vary: Vary, grid: Grid, trials: Trials, folds: Sequence[Fold], memory_mb: int = 256
) -> np.ndarray:
    """Accuracy (bands, windows, widths, epochs) over the folds' test trials."""
    total = sum(len(fold.test) for fold in folds)
    first = _varied(vary, band=grid.band[0], window=grid.window[0])
    if not _has_fixed_features(first, trials, folds[0]):
        return _score_whole_decoders(vary, grid, trials, folds) / total
    pipeline, correct = first.members[0], np.zeros([len(axis) for axis in grid])
    budget = min(memory_mb * 2**20, STACK_BYTES)
    cells = _cells(cell_recipes(vary, grid.band, grid.window), trials, folds, memory_mb)
    with (
        seeded(first.seed),
        progress.track("Searching", len(grid.band) * len(grid.window)) as advance,
    ):
        for cell in cells:
            size = sum(problem_bytes(pipeline, grid, problem) for problem in cell[2])
            batch = [cell, *islice(cells, max(0, budget // size - 1))]
            problems = [problem for _, _, of_cell in batch for problem in of_cell]
            hits = score_heads(pipeline, grid, problems, len(trials.classes), budget)
            for (band, window, _), by_fold in zip(batch, np.split(hits, len(batch)), strict=True):
                correct[band, window] = by_fold.sum(0)
            advance(len(batch))
    return correct / total
