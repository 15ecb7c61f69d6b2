"""Choosing settings by cross-validation on training trials, stage by stage."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bcinet.config import RunSpec
from bcinet.errors import InputError, listing
from bcinet.evaluation.genetic_search import evolve_choices
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.grid import Grid, score_grid
from bcinet.pipeline.search_space import (
    Axes,
    Changes,
    Evolution,
    SearchSpace,
    search_space,
    variants,
)
from bcinet.progress import note
from bcinet.training.plan import cover, make_plan
from bcinet.training.unfitted import Unfitted
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, make_folds, run_numbers
from bcinet.values import Interval

# What search.csv says of a genome that the decoder itself did not score.
PROXY = "CSP and LDA"


class Block(NamedTuple):
    """A grid's accuracies (bands, windows, widths, epochs), at one value of each other key."""

    stage: int
    fixed: dict[str, Any]
    grid: Grid
    accuracy: np.ndarray

    def cell(self, index: Sequence[int]) -> dict[str, Any]:
        pairs = zip(self.grid._fields, self.grid, index, strict=True)
        return self.fixed | {key: axis[position] for key, axis, position in pairs}

    def best(self) -> dict[str, Any]:
        """The first of the cells that tie."""
        index = np.unravel_index(self.accuracy.argmax(), self.accuracy.shape)
        return self.cell(list(map(int, index)))


@dataclass
class Search:
    """`accuracy` is the winner's on the folds that chose it, so it is optimistic."""

    unfitted: Unfitted
    winner: dict[str, Any]
    accuracy: float
    blocks: list[Block]

    def cells(self) -> Iterator[tuple[int, dict[str, Any], float]]:
        for block in self.blocks:
            for index in np.ndindex(block.accuracy.shape):
                yield block.stage, block.cell(index), float(block.accuracy[index])


def _own_value(space: SearchSpace, key: str, trials: Trials) -> Any:
    """The band or window that the run would have without a search, cut to fit the trials."""
    first = make_plan(space.candidate({}), trials).windows[0]
    return first.filter.bands if key == "band" else first.window


def fitting_axes(space: SearchSpace, trials: Trials) -> Axes:
    """The axes, less a preset's windows and bands that these trials cannot give."""
    axes = dict(space.axes)
    for key in (key for key in ("window", "band") if key in axes):
        if key in space.default_keys:
            axes[key] = tuple(dict.fromkeys([_own_value(space, key, trials), *axes[key]]))
        kept, errors = [], []
        for candidate in axes[key]:
            try:
                make_plan(space.candidate({key: candidate}), trials)
                kept.append(candidate)
            except InputError as error:
                errors.append(error)
        if errors and (key not in space.yielding_keys or not kept):
            raise errors[0]
        if errors:
            dropped = listing((describe(key, c) for c in axes[key] if c not in kept), most=30)
            note(f"The search leaves out each {key} that does not fit these trials: {dropped}.")
        axes[key] = tuple(kept)
    return axes


def needed_window(spec: RunSpec, trials: Trials) -> Interval:
    """The seconds that any candidate, or the plain run, scores."""
    space = search_space(spec)
    windows = list(fitting_axes(space, trials).get("window", ())) if space else []
    if not windows:
        windows = [make_plan(build_decoder(spec), trials).window]
        for variant in variants(spec)[1:]:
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
    if key == "region" and not isinstance(value, str):
        return f"[{', '.join(map(str, value))}]"
    return "x".join(map(str, value)) if isinstance(value, tuple | list) else value


def grid_of(space: SearchSpace, fixed: Changes, axes: Axes, trials: Trials) -> Grid:
    """Each tensor axis's candidates, or else its present value; None where it has no effect."""
    unused, unfitted = space.unused(fixed), space.candidate(fixed)
    present: dict[str, Any] = dict.fromkeys(Grid._fields)
    if unfitted.is_ensemble:
        present |= {"band": unfitted.bands, "window": unfitted.window}
    else:
        pipeline, (first, *others) = unfitted.members[0], make_plan(unfitted, trials).windows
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
            grid = grid_of(space, changes, axes, trials)
            vary = partial(candidate, space, changes)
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


def candidate(space: SearchSpace, fixed: Changes, cell: Changes) -> Unfitted:
    return space.candidate({**fixed, **cell})


def _needs_proxy(space: SearchSpace) -> bool:
    """Whether the decoder is any other than the one that scores genomes as a batch."""
    own, proxy = space.candidate({"region": "all"}), space.proxy({})
    return own.members != proxy.members


def _evolve(
    space: SearchSpace, evolution: Evolution, axes: Axes, trials: Trials, default_folds: int
) -> tuple[dict[str, Any], float, list[Block]]:
    """The genetic search's winner, its accuracy, and a block of one cell for each genome."""
    by_proxy = evolution.proxy and _needs_proxy(space)
    if by_proxy:
        note(f"{PROXY} score the genomes, in the decoder's place (search.proxy).")
    if not evolution.chooses_channels:
        note("The features read channels of their own, so the search chooses none.")
    # Folds that split runs would reward the channels that tell runs apart.
    n_runs = int(run_numbers(trials).max()) + 1
    folds = make_folds(trials, space.folds, n_runs if 1 < n_runs < default_folds else default_folds)
    best, genomes = evolve_choices(space, evolution, axes, trials, folds)
    blocks = [
        Block(
            1,
            {"region": keys.get("region"), "generation": generation}
            | ({"proxy": PROXY} if by_proxy else {}),
            Grid((keys.get("band"),), (keys.get("window"),), (None,), (None,)),
            np.full((1, 1, 1, 1), accuracy),
        )
        for generation, keys, accuracy in genomes
    ]
    return best.keys, best.accuracy, blocks


def run_search(space: SearchSpace, trials: Trials, default_folds: int = 4) -> Search:
    """Search on `trials`, all of which must be training trials.

    A genetic search is the first stage, and grids settle any other keys after it.
    """
    axes = fitting_axes(space, trials)
    winner: dict[str, Any] = {}
    blocks: list[Block] = []
    if space.evolution:
        winner, accuracy, blocks = _evolve(space, space.evolution, axes, trials, default_folds)
    folds = make_folds(trials, space.folds, default_folds) if space.stages else []
    for stage, keys in enumerate(space.stages, start=2 if space.evolution else 1):
        found = list(_blocks(space, winner, {key: axes[key] for key in keys}, trials, folds, stage))
        best = max(found, key=lambda block: block.accuracy.max())
        cell = best.best()
        blocks += [block._replace(fixed=winner | block.fixed) for block in found]
        winner = winner | {key: cell[key] for key in keys if cell[key] is not None}
        accuracy = float(best.accuracy.max())
    return Search(space.winner(winner), winner, accuracy, blocks)
