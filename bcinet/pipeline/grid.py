"""Cross-validated accuracy of every window, band, width and number of epochs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet import progress
from bcinet.devices import one_thread, seeded
from bcinet.layers.networks import DEFAULT_HIDDEN
from bcinet.optimizers.base import TrainingSet
from bcinet.pipeline.engine import count_right, fit_decoders
from bcinet.pipeline.grid_features import can_batch, csp_features
from bcinet.training.features import fit_front
from bcinet.training.fold_data import FoldData, fold_seed
from bcinet.training.heads import build_optimizer, can_stack, fit_heads, start_heads
from bcinet.training.members import on_test_rows
from bcinet.training.plan import make_plan
from bcinet.training.unfitted import Hidden, Pipeline, Unfitted, sets_only
from bcinet.trials import Trials
from bcinet.trials.folds import Fold

# A stack beyond this size no longer fits the CPU's cache, and trains no faster for being larger.
STACK_BYTES = 2**25
# Each network is also a Python object.
_NETWORK_BYTES = 2**14
# What a decoder may set if all its heads are to share one fit of the features.
_OF_DECODER = "members device seed reference notch before_cue folder calibrate"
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
Vary = Callable[[Mapping[str, Any]], Unfitted]
Cell = tuple[int, int, list[TrainingSet]]


def _varied(vary: Vary, **keys: Any) -> Unfitted:
    return vary({key: value for key, value in keys.items() if value is not None})


def fold_sets(unfitted: Unfitted, trials: Trials, folds: Sequence[Fold]) -> list[TrainingSet]:
    """Each fold's features, fitted on its training trials, with its test trials to be scored."""
    plan, training_sets = make_plan(unfitted, trials), []
    with one_thread():
        for fold in folds:
            data = FoldData(unfitted, trials, fold, plan.span)
            fitted = fit_front(plan.members[0], data)
            y = torch.from_numpy(trials.y[fold.test]).to(unfitted.device)
            scored = on_test_rows(fitted.front, data), y
            training_sets.append(TrainingSet(fitted.features, data.y, data.seed, scored))
    return training_sets


def cell_decoders(vary: Vary, bands: Sequence[Any], windows: Sequence[Any]) -> list[list[Unfitted]]:
    """The single run's decoder for each band and window: `recipes[band][window]`."""
    return [[_varied(vary, band=band, window=window) for window in windows] for band in bands]


def _cells(
    candidates: list[list[Unfitted]], trials: Trials, folds: Sequence[Fold], memory_mb: int
) -> Iterator[Cell]:
    """Each band's and window's numbers, and a problem of fitted features for each fold."""
    first = candidates[0][0]
    if not can_batch(first.members[0]):
        for band, window in product(range(len(candidates)), range(len(candidates[0]))):
            yield band, window, fold_sets(candidates[band][window], trials, folds)
        return
    y = torch.from_numpy(trials.y).to(first.device)
    seeds = [fold_seed(first.seed, fold.number) for fold in folds]
    for band, window, values in csp_features(candidates, trials, folds, memory_mb):
        training_sets = [
            TrainingSet(x[fold.train], y[fold.train], seed, (x[fold.test], y[fold.test]))
            for x, fold, seed in zip(values, folds, seeds, strict=True)
        ]
        yield band, window, training_sets


def _network_bytes(pipeline: Pipeline, width: Hidden, training_set: TrainingSet) -> int:
    """Weights with their gradients and moments, and activations."""
    units = sum(width) if isinstance(width, tuple) else width or DEFAULT_HIDDEN
    batch_size = pipeline.optimizer.options.get("batch_size") or 0
    rows = max(batch_size, len(training_set.scored[1]) if training_set.scored else 0)
    return _NETWORK_BYTES + 4 * units * (5 * (training_set.x.shape[1] + 8) + 3 * rows)


def set_bytes(pipeline: Pipeline, grid: Grid, training_set: TrainingSet) -> int:
    """What a problem adds to a stack, with a head of each width."""
    return 3 * training_set.x.nbytes + sum(
        _network_bytes(pipeline, w, training_set) for w in grid.hidden
    )


def score_networks(
    pipeline: Pipeline,
    grid: Grid,
    training_sets: Sequence[TrainingSet],
    n_classes: int,
    budget: int = STACK_BYTES,
) -> np.ndarray:
    """Correct trials (problems, widths, epochs). One training gives every number of epochs."""
    epochs = [count or build_optimizer(pipeline).epochs for count in grid.epochs]
    optimizer = build_optimizer(pipeline, epochs=max(epochs))
    widths = [width or pipeline.hidden for width in grid.hidden]
    sizes = np.cumsum(
        [len(training_sets) * _network_bytes(pipeline, w, training_sets[0]) for w in widths]
    )
    stacks, found = sizes // (budget + 1), []
    for stack in np.unique(stacks):
        together = [widths[index] for index in np.flatnonzero(stacks == stack)]
        networks = [
            start_heads(pipeline, training_set, n_classes, together)
            for training_set in training_sets
        ]
        found.append(optimizer.score_networks(networks, training_sets)[..., np.array(epochs) - 1])
    return torch.cat(found, dim=1).numpy()


@torch.no_grad()
def _hits(head: torch.nn.Module, training_set: TrainingSet) -> int:
    assert training_set.scored
    return int((head(training_set.scored[0]).argmax(-1) == training_set.scored[1]).sum())


def score_heads(
    pipeline: Pipeline,
    grid: Grid,
    training_sets: Sequence[TrainingSet],
    n_classes: int,
    budget: int,
) -> np.ndarray:
    if pipeline.head_is_iterative and not pipeline.head.is_plug_in:
        (head,) = start_heads(pipeline, training_sets[0], n_classes, grid.hidden[:1])
        if can_stack(pipeline, head):
            return score_networks(pipeline, grid, training_sets, n_classes, budget)
    correct, unscored = [], [training_set._replace(scored=None) for training_set in training_sets]
    with one_thread():
        for hidden, epochs in product(grid.hidden, grid.epochs):
            sized = replace(
                pipeline, hidden=hidden or pipeline.hidden, epochs=epochs or pipeline.epochs
            )
            heads = fit_heads(sized, unscored, n_classes)
            correct.append(
                [_hits(head, p) for (head, _), p in zip(heads, training_sets, strict=True)]
            )
    return np.array(correct).T.reshape(len(training_sets), len(grid.hidden), len(grid.epochs))


def _score_whole_decoders(
    vary: Vary, grid: Grid, trials: Trials, folds: Sequence[Fold]
) -> np.ndarray:
    cells, correct = list(product(*grid)), []
    with progress.track("Searching", len(cells)) as advance:
        for values in cells:
            unfitted = _varied(vary, **dict(zip(grid._fields, values, strict=True)))
            correct.append(count_right(fit_decoders(unfitted, trials, folds), trials, folds))
            advance(1)
    return np.reshape(correct, [len(axis) for axis in grid])


def shares_features(unfitted: Unfitted) -> bool:
    """Whether it is one pipeline whose head is trained on features that stay as they are."""
    pipeline = unfitted.members[0]
    plain = sets_only(unfitted, _OF_DECODER.split()) and sets_only(pipeline, _OF_PIPELINE.split())
    return plain and not pipeline.is_network


def _has_fixed_features(unfitted: Unfitted, trials: Trials, fold: Fold) -> bool:
    """Whether one fit of the features serves every width and number of epochs."""
    pipeline = unfitted.members[0]
    if not shares_features(unfitted):
        return False
    if not any(part.is_plug_in for part in pipeline.front_parts):
        return True
    plan = make_plan(unfitted, trials)
    return not fit_front(plan.members[0], FoldData(unfitted, trials, fold, plan.span)).untrained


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
    cells = _cells(cell_decoders(vary, grid.band, grid.window), trials, folds, memory_mb)
    with (
        seeded(first.seed),
        progress.track("Searching", len(grid.band) * len(grid.window)) as advance,
    ):
        for cell in cells:
            size = sum(set_bytes(pipeline, grid, training_set) for training_set in cell[2])
            batch = [cell, *islice(cells, max(0, budget // size - 1))]
            training_sets = [training_set for _, _, of_cell in batch for training_set in of_cell]
            hits = score_heads(pipeline, grid, training_sets, len(trials.classes), budget)
            for (band, window, _), by_fold in zip(batch, np.split(hits, len(batch)), strict=True):
                correct[band, window] = by_fold.sum(0)
            advance(len(batch))
    return correct / total
