"""Cross-validated accuracy of every window, band, width and number of epochs."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import torch

from bcinet import progress
from bcinet.data.folds import Fold
from bcinet.data.trials import Trials
from bcinet.devices import one_thread, resolve_device
from bcinet.evaluation.grid_features import csp_features, is_batchable
from bcinet.fitting.decoders import fit_decoders, on_test_rows
from bcinet.fitting.front import fit_front
from bcinet.fitting.heads import Hidden, build_optimizer, fit_heads, is_bankable, start_heads
from bcinet.fitting.parts import seeded
from bcinet.fitting.plan import Plan, make_plan
from bcinet.fitting.source import Source, fold_seed
from bcinet.layers.networks import DEFAULT_HIDDEN
from bcinet.optimizers.problems import Problem
from bcinet.settings import Settings, replace

# A bank beyond this size no longer fits the CPU's cache, and trains no faster for being larger.
_BANK_BYTES = 2**25
# Each network is also a Python object.
_NETWORK_BYTES = 2**14


class Grid(NamedTuple):
    """Candidates as the keys of the same names take them. None is the part's own."""

    band: Sequence[Any]
    window: Sequence[Any]
    hidden: Sequence[Hidden]
    epochs: Sequence[int | None]


Cell = tuple[int, int, list[Problem]]


def fold_problems(plan: Plan, trials: Trials, folds: Sequence[Fold]) -> list[Problem]:
    """Each fold's features, fitted on its training trials, with its test trials to be scored."""
    (member,) = plan.members
    device, problems = resolve_device(member.settings.device), []
    with one_thread():
        for fold in folds:
            source = Source(member.settings, trials, fold, plan.span, device)
            fitted = fit_front(member, source)
            scored = (
                on_test_rows(fitted.front, source),
                torch.from_numpy(trials.y[fold.test]).to(device),
            )
            problems.append(Problem(fitted.features, source.y, source.seed, scored))
    return problems


def cell_plans(
    settings: Settings, bands: Sequence[Any], windows: Sequence[Any], trials: Trials
) -> list[list[Plan]]:
    """The single run's plan for each band and window: `plans[band][window]`."""
    return [
        [
            make_plan(replace(settings, {"band": band, "window": window}), trials)
            for window in windows
        ]
        for band in bands
    ]


def _cells(settings: Settings, grid: Grid, trials: Trials, folds: Sequence[Fold]) -> Iterator[Cell]:
    """Each band's and window's numbers, and a problem of fitted features for each fold."""
    device = resolve_device(settings.device)
    y = torch.from_numpy(trials.y).to(device)
    plans = cell_plans(settings, grid.band, grid.window, trials)
    features = [feature for feature, _ in plans[0][0].members[0].branches]
    if is_batchable(settings, features):
        views = [[plan.views[0] for plan in row] for row in plans]
        seeds = [fold_seed(settings.seed, fold.number) for fold in folds]
        for band, window, values in csp_features(
            settings, features[0], views, trials, folds, device
        ):
            yield (
                band,
                window,
                [
                    Problem(x[fold.train], y[fold.train], seed, (x[fold.test], y[fold.test]))
                    for x, fold, seed in zip(values, folds, seeds, strict=True)
                ],
            )
        return
    for band, window in product(range(len(grid.band)), range(len(grid.window))):
        yield band, window, fold_problems(plans[band][window], trials, folds)


def _network_bytes(settings: Settings, width: Hidden, problem: Problem) -> int:
    """Weights with their gradients and moments, and activations."""
    units = sum(width) if isinstance(width, tuple) else width or DEFAULT_HIDDEN
    rows = max(settings.optimizer.batch_size, len(problem.scored[1]) if problem.scored else 0)
    return _NETWORK_BYTES + 4 * units * (5 * (problem.x.shape[1] + 8) + 3 * rows)


def score_networks(
    settings: Settings, grid: Grid, problems: Sequence[Problem], n_classes: int
) -> np.ndarray:
    """Correct trials (problems, widths, epochs). One training gives every number of epochs."""
    epochs = [count or build_optimizer(settings, 0).epochs for count in grid.epochs]
    optimizer = build_optimizer(replace(settings, {"epochs": max(epochs)}), 0)
    budget = min(settings.search.memory_mb * 2**20, _BANK_BYTES)
    sizes = np.cumsum(
        [len(problems) * _network_bytes(settings, w, problems[0]) for w in grid.hidden]
    )
    found = []
    for part in np.unique(sizes // (budget + 1)):
        widths = [
            w for w, size in zip(grid.hidden, sizes, strict=True) if size // (budget + 1) == part
        ]
        networks = [start_heads(settings, problem, n_classes, widths) for problem in problems]
        found.append(optimizer.score_networks(networks, problems)[..., np.array(epochs) - 1])
    return torch.cat(found, dim=1).numpy()


@torch.no_grad()
def _hits(head: torch.nn.Module, problem: Problem) -> int:
    assert problem.scored
    return int((head(problem.scored[0]).argmax(-1) == problem.scored[1]).sum())


def _score_heads(
    settings: Settings, grid: Grid, problems: Sequence[Problem], n_classes: int
) -> np.ndarray:
    if is_bankable(settings):
        return score_networks(settings, grid, problems, n_classes)
    correct = []
    with one_thread():
        for hidden, epochs in product(grid.hidden, grid.epochs):
            heads = fit_heads(
                replace(settings, {"hidden": hidden, "epochs": epochs}), problems, n_classes
            )
            correct.append([_hits(head, p) for (head, _), p in zip(heads, problems, strict=True)])
    return np.array(correct).T.reshape(len(problems), len(grid.hidden), len(grid.epochs))


def _score_whole_decoders(
    settings: Settings, grid: Grid, trials: Trials, folds: Sequence[Fold]
) -> np.ndarray:
    correct = []
    for values in product(*grid):
        cell = replace(settings, dict(zip(grid._fields, values, strict=True)))
        pairs = zip(fit_decoders(cell, trials, folds), folds, strict=True)
        correct.append(
            sum(
                (d.probabilities(trials, f.test).argmax(1) == trials.y[f.test]).sum()
                for d, f in pairs
            )
        )
    return np.reshape(correct, [len(axis) for axis in grid])


def score_grid(settings: Settings, grid: Grid, trials: Trials, folds: Sequence[Fold]) -> np.ndarray:
    """Accuracy (bands, windows, widths, epochs) over the folds' test trials."""
    total = sum(len(fold.test) for fold in folds)
    if settings.finetune or settings.ensemble:
        return _score_whole_decoders(settings, grid, trials, folds) / total
    correct = np.zeros([len(axis) for axis in grid])
    budget = min(settings.search.memory_mb * 2**20, _BANK_BYTES)
    cells = _cells(settings, grid, trials, folds)
    with (
        seeded(settings.seed),
        progress.track("Searching", len(grid.band) * len(grid.window)) as advance,
    ):
        for first in cells:
            size = sum(
                3 * p.x.nbytes + sum(_network_bytes(settings, w, p) for w in grid.hidden)
                for p in first[2]
            )
            batch = [first, *islice(cells, max(0, budget // size - 1))]
            problems = [problem for _, _, own in batch for problem in own]
            hits = _score_heads(settings, grid, problems, len(trials.classes))
            for (band, window, _), own in zip(batch, np.split(hits, len(batch)), strict=True):
                correct[band, window] = own.sum(0)
            advance(len(batch))
    return correct / total
