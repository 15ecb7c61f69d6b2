"""Choosing a decoder's keys by cross-validation on training trials, stage by stage."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.errors import InputError, listing
from bcinet.evaluation.genetic_search import evolve_choices
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.scoring import MEMORY_MB, Labelling, Sizes, score_many
from bcinet.pipeline.search_space import (
    Axes,
    Changes,
    Evolution,
    SearchSpace,
    search_space,
    variants,
)
from bcinet.progress import note
from bcinet.training import fold_data
from bcinet.training.plan import Hidden, Unfitted, cover, make_plan
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, make_folds, run_numbers
from bcinet.values import Interval

# What search.csv says of a genome that the decoder itself did not score.
_PROXY = "CSP and LDA"


class Grid(NamedTuple):
    """Candidates as the keys of the same names take them. None leaves a key as it is."""

    band: Sequence[Any]
    window: Sequence[Any]
    hidden: Sequence[Hidden]
    epochs: Sequence[int | None]


# The decoder with some of its keys changed.
_Vary = Callable[[Changes], Unfitted]


def _score_cells(
    vary: _Vary, grid: Grid, trials: Trials, labellings: Sequence[Labelling], memory_mb: int
) -> np.ndarray:
    """Accuracy (labellings, bands, windows, widths, epochs)."""

    def decoder(cell: Sequence[Any]) -> Unfitted:
        pairs = zip(grid._fields, cell, strict=False)
        return vary({key: value for key, value in pairs if value is not None})

    cells, sizes = product(grid.band, grid.window), Sizes(grid.hidden, grid.epochs)
    # An ensemble's members may set sizes of their own, which the keys then leave alone.
    if decoder([grid.band[0], grid.window[0]]).is_ensemble:
        cells, sizes = product(*grid), Sizes()
    decoders = list(map(decoder, cells))
    fits = len(decoders) * sum(len(folds) for _, folds in labellings)
    with progress.track("Searching", fits) as advance:
        scores = score_many(decoders, trials, labellings, sizes, memory_mb, advance)
    return scores.accuracy.swapaxes(0, 1).reshape(len(labellings), *map(len, grid))


def score_grid(
    vary: _Vary, grid: Grid, trials: Trials, folds: Sequence[Fold], memory_mb: int = MEMORY_MB
) -> np.ndarray:
    """Accuracy (bands, windows, widths, epochs) over the folds' test trials."""
    return _score_cells(vary, grid, trials, [Labelling(trials.y, folds)], memory_mb)[0]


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


def fitting_axes(space: SearchSpace, trials: Trials) -> Axes:
    """The axes, less a preset's windows and bands that these trials cannot give."""
    axes = dict(space.axes)
    for key in (key for key in ("window", "band") if key in axes):
        if key in space.default_keys:
            # What the run would have without a search, cut to fit the trials, comes first.
            usual = make_plan(space.candidate({}), trials).windows[0]
            first = usual.filter.bands if key == "band" else usual.window
            axes[key] = tuple(dict.fromkeys([first, *axes[key]]))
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


def _grid_of(space: SearchSpace, fixed: Changes, axes: Axes, trials: Trials) -> Grid:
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
    space: SearchSpace,
    settled: Changes,
    axes: Axes,
    trials: Trials,
    labellings: Sequence[Labelling],
    stage: int,
) -> Iterator[list[Block]]:
    """Each labelling's block, at each value of the keys that are no tensor axes.

    Values without an effect are scored once.
    """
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
            grid, vary = _grid_of(space, changes, axes, trials), partial(space.candidate, changes)
            scores = _score_cells(vary, grid, trials, labellings, space.memory_mb)
            yield [Block(stage, fixed, grid, accuracy) for accuracy in scores]
        except InputError as error:
            errors.append(error)
            if fixed:
                note(
                    f"The search leaves out {listing(f'{k}={v}' for k, v in fixed.items())}: "
                    f"{error}"
                )
    if len(errors) == len(seen):
        raise errors[0]


def search_grids(
    space: SearchSpace, axes: Axes, trials: Trials, labellings: Sequence[Labelling], start: Changes
) -> tuple[list[dict[str, Any]], list[list[Block]]]:
    """Each labelling's winner and blocks, once the stages have settled their keys after `start`.

    Labellings that agree so far share a stage.
    """
    winners = [dict(start) for _ in labellings]
    blocks: list[list[Block]] = [[] for _ in labellings]
    for stage, keys in enumerate(space.stages, start=2 if space.evolution else 1):
        for settled, numbers in by_winner(winners):
            agreeing, of_stage = [labellings[n] for n in numbers], {key: axes[key] for key in keys}
            scored = zip(*_blocks(space, settled, of_stage, trials, agreeing, stage), strict=True)
            for number, new in zip(numbers, scored, strict=True):
                cell = max(new, key=lambda block: block.accuracy.max()).best()
                winners[number] |= {key: cell[key] for key in keys if cell[key] is not None}
                blocks[number] += [b._replace(fixed={**settled, **b.fixed}) for b in new]
    return winners, blocks


def by_winner(winners: Sequence[Changes]) -> list[tuple[Changes, list[int]]]:
    """Each different winner, with the positions at which it stands."""
    groups = defaultdict(list)
    for number, winner in enumerate(winners):
        groups[tuple(winner.items())].append(number)
    return [(dict(winner), numbers) for winner, numbers in groups.items()]


def _evolve(
    space: SearchSpace, evolution: Evolution, axes: Axes, trials: Trials, default_folds: int
) -> tuple[dict[str, Any], float, list[Block]]:
    """The genetic search's winner, its accuracy, and a block of one cell for each genome."""
    members = space.candidate({"region": "all"}).members
    by_proxy = evolution.proxy and members != space.proxy({}).members
    if by_proxy:
        note(f"{_PROXY} score the genomes, in the decoder's place (search.proxy).")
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
            | ({"proxy": _PROXY} if by_proxy else {}),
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
    with fold_data.cache.resized(space.memory_mb * 2**19):
        if space.evolution:
            winner, accuracy, blocks = _evolve(space, space.evolution, axes, trials, default_folds)
        if space.stages:
            labelling = Labelling(trials.y, make_folds(trials, space.folds, default_folds))
            (winner,), (grids,) = search_grids(space, axes, trials, [labelling], winner)
            accuracy = float(max(b.accuracy.max() for b in grids if b.stage == grids[-1].stage))
            blocks += grids
    return Search(space.winner(winner), winner, accuracy, blocks)
