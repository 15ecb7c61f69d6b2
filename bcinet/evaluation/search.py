"""Choosing settings by cross-validation on training trials, stage by stage."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bcinet.config.experiment import Axes, Changes, Experiment, SearchSpace
from bcinet.data.folds import Fold, make_folds
from bcinet.data.trials import Trials
from bcinet.errors import InputError, listing
from bcinet.evaluation.grid import Grid, score_grid
from bcinet.models.plan import cover, make_plan
from bcinet.models.recipes import Recipe
from bcinet.progress import note
from bcinet.values import Interval


class Block(NamedTuple):
    """A grid's accuracies (bands, windows, widths, epochs), at one value of each other key."""

    stage: int
    fixed: dict[str, Any]
    grid: Grid
    accuracy: np.ndarray

    def cell(self, index: Sequence[int]) -> dict[str, Any]:
        pairs = zip(self.grid._fields, self.grid, index, strict=True)
        return self.fixed | {key: axis[position] for key, axis, position in pairs}


@dataclass
class Search:
    """`accuracy` is the winner's on the folds that chose it, so it is optimistic."""

    recipe: Recipe
    winner: dict[str, Any]
    accuracy: float
    blocks: list[Block]

    def cells(self) -> Iterator[tuple[int, dict[str, Any], float]]:
        for block in self.blocks:
            for index in np.ndindex(block.accuracy.shape):
                yield block.stage, block.cell(index), float(block.accuracy[index])


def fitting_axes(space: SearchSpace, trials: Trials) -> Axes:
    """The axes, less a preset's windows and bands that these trials cannot give."""
    axes = dict(space.axes)
    for key in {"window", "band"} & set(axes):
        kept, errors = [], []
        for candidate in axes[key]:
            try:
                make_plan(space.candidate({key: candidate}), trials)
                kept.append(candidate)
            except InputError as error:
                errors.append(error)
        if errors and (not space.is_preset or not kept):
            raise errors[0]
        if errors:
            dropped = listing((describe(key, c) for c in axes[key] if c not in kept), most=30)
            note(f"The search leaves out each {key} that does not fit these trials: {dropped}.")
        axes[key] = tuple(kept)
    return axes


def needed_window(experiment: Experiment, trials: Trials) -> Interval:
    """The seconds that any candidate, or the plain run, scores."""
    space = experiment.search
    windows = list(fitting_axes(space, trials).get("window", ())) if space else []
    if not windows:
        windows = [make_plan(experiment.recipe, trials).window]
        for variant in experiment.variants[1:]:
            # The search names a candidate that does not fit.
            with suppress(InputError):
                windows.append(make_plan(variant, trials).window)
    return cover(windows)


def describe(key: str, value: Any) -> Any:
    """A candidate as a table shows it. The units stop a spreadsheet from seeing dates."""
    if value is None:
        return ""
    if key == "window":
        return f"{value} s"
    if key == "band":
        return "+".join(map(str, value)) + " Hz"
    return "x".join(map(str, value)) if isinstance(value, tuple | list) else value


def _grid(space: SearchSpace, fixed: Changes, axes: Axes, trials: Trials) -> Grid:
    """Each tensor axis's candidates, or else its present value; None where it has no effect."""
    unused, recipe = space.unused(fixed), space.candidate(fixed)
    present: dict[str, Any] = dict.fromkeys(Grid._fields)
    if recipe.is_ensemble:
        present |= {"band": recipe.bands, "window": recipe.window}
    else:
        pipeline, (first, *others) = recipe.members[0], make_plan(recipe, trials).windows
        present = {
            "band": pipeline.bands if others else first.filter.bands or None,
            "window": pipeline.window if others else first.window,
            "hidden": pipeline.hidden or pipeline.head.value("hidden"),
            "epochs": pipeline.epochs or pipeline.optimizer.value("epochs"),
        }
    return Grid(
        **{
            key: (None,) if key in unused else axes.get(key, (value,))
            for key, value in present.items()
        }
    )


def _blocks(
    space: SearchSpace, settled: Changes, axes: Axes, trials: Trials, folds: list[Fold], stage: int
) -> Iterator[Block]:
    """Keys other than the tensor axes loop. Values without an effect are scored once."""
    looped = {key: values for key, values in axes.items() if key not in Grid._fields}
    seen, errors = [], []
    for values in product(*looped.values()):
        fixed = dict(zip(looped, values, strict=True))
        changes = {**settled, **fixed}
        space.check(changes)
        fixed |= dict.fromkeys(space.unused(changes) & set(fixed))
        if fixed in seen:
            continue
        seen.append(fixed)
        try:
            grid = _grid(space, changes, axes, trials)
            vary = partial(_candidate, space, changes)
            yield Block(stage, fixed, grid, score_grid(vary, grid, trials, folds, space.memory_mb))
        except InputError as error:
            errors.append(error)
            if fixed:
                note(
                    f"The search leaves out {listing(f'{k}={v}' for k, v in fixed.items())}: "
                    f"{error}"
                )
    if len(errors) == len(seen):
        raise errors[0]


def _candidate(space: SearchSpace, fixed: Changes, cell: Changes) -> Recipe:
    return space.candidate({**fixed, **cell})


def run_search(space: SearchSpace, trials: Trials, default_folds: int = 4) -> Search:
    """Search on `trials`, all of which must be training trials."""
    axes = fitting_axes(space, trials)
    folds = make_folds(trials, space.folds, default_folds)
    winner: dict[str, Any] = {}
    blocks: list[Block] = []
    for stage, keys in enumerate(space.stages, start=1):
        found = list(_blocks(space, winner, {key: axes[key] for key in keys}, trials, folds, stage))
        best = max(found, key=lambda block: block.accuracy.max())
        cell = best.cell(
            [int(i) for i in np.unravel_index(best.accuracy.argmax(), best.accuracy.shape)]
        )
        blocks += [block._replace(fixed=winner | block.fixed) for block in found]
        winner = winner | {key: cell[key] for key in keys if cell[key] is not None}
    return Search(space.winner(winner), winner, float(best.accuracy.max()), blocks)
