"""Choosing a decoder's keys by cross-validation on training trials: on grids, or by evolution."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress, count, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.config.spec import SearchSpec
from bcinet.devices import seeded
from bcinet.errors import InputError, listing
from bcinet.io.channels import REGIONS, in_region
from bcinet.optimizers.genetic import evolve
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.scoring import MEMORY_MB, Labelling, Sizes, score_many
from bcinet.pipeline.search_space import EVOLVED, Axes, Changes, SearchSpace, search_space, variants
from bcinet.progress import note
from bcinet.training import fold_data
from bcinet.training.plan import Hidden, Pipeline, Unfitted, cover, make_plan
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


def _given(keys: Changes) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _score_cells(
    vary: _Vary, grid: Grid, trials: Trials, labellings: Sequence[Labelling], memory_mb: int
) -> np.ndarray:
    """Accuracy (labellings, bands, windows, widths, epochs)."""

    def decoder(cell: Sequence[Any]) -> Unfitted:
        return vary(_given(dict(zip(grid._fields, cell, strict=False))))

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
    return Grid(*((None,) if key in unused else axes.get(key, (present[key],)) for key in present))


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
                left_out = listing(f"{key}={value}" for key, value in fixed.items())
                note(f"The search leaves out {left_out}: {error}")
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
                winners[number] |= _given({key: cell[key] for key in keys})
                blocks[number] += [b._replace(fixed={**settled, **b.fixed}) for b in new]
    return winners, blocks


def by_winner(winners: Sequence[Changes]) -> list[tuple[Changes, list[int]]]:
    """Each different winner, with the positions at which it stands."""
    groups = defaultdict(list)
    for number, winner in enumerate(winners):
        groups[tuple(winner.items())].append(number)
    return [(dict(winner), numbers) for winner, numbers in groups.items()]


_TOURNAMENT = 3
_NEWCOMERS = 0.1
# The chance that a child takes another band, and likewise another window.
_RETUNING = 0.2
# The channels that a child gains on average, and likewise loses.
_FLIPS = 0.75
# Between equally accurate genomes, using every channel costs this much mean probability.
_CHANNELS_COST = 0.001


class _Breeder:
    """A genome is a bit for each channel, and then the number of a band and of a window."""

    def __init__(
        self, channels: Sequence[str], sizes: Sequence[int], fewest: int, rng: np.random.Generator
    ) -> None:
        self.channels, self.sizes, self.rng = channels, sizes, rng
        self.fewest = min(fewest, len(channels))
        rows = np.arange(len(channels))
        self.regions = np.array([np.isin(rows, in_region(channels, name)) for name in REGIONS])

    def _genomes(self, bits: np.ndarray, cells: np.ndarray) -> Tensor:
        """Any genome with too few channels is given more at random."""
        ranks = (self.rng.random(bits.shape) - bits).argsort(1).argsort(1)
        return torch.from_numpy(np.c_[bits | (ranks < self.fewest), cells])

    def _any_cells(self, count: int) -> np.ndarray:
        return self.rng.integers(self.sizes, size=(count, 2))

    def newcomers(self, count: int) -> Tensor:
        """Each takes a random part of one region. Small parts are as likely as large ones."""
        regions = self.regions[self.rng.integers(len(self.regions), size=count)]
        available = regions.sum(1, keepdims=True)
        shares = np.minimum(4 / available, 0.7) ** self.rng.random((count, 1))
        bits = regions & (self.rng.random(regions.shape) < shares)
        return self._genomes(bits, self._any_cells(count))

    def initial_population(self, count: int) -> Tensor:
        """Each whole region in the first band and window, which is the run without a search."""
        regions = self._genomes(self.regions, np.zeros((len(self.regions), 2), dtype=int))
        return torch.cat([regions, self.newcomers(count)])[:count]

    def children(self, mothers: Tensor, fathers: Tensor) -> Tensor:
        genes = np.where(self.rng.random(mothers.shape) < 0.5, mothers, fathers)
        bits, cells = genes[:, :-2].astype(bool), genes[:, -2:]
        # Gains and losses are equally likely, or every genome would drift to half the channels.
        used = bits.sum(1, keepdims=True)
        alike = np.where(bits, used, len(self.channels) - used)
        bits ^= self.rng.random(bits.shape) < np.minimum(_FLIPS / alike, 0.25)
        retuned = self.rng.random(cells.shape) < _RETUNING
        children = self._genomes(bits, np.where(retuned, self._any_cells(len(cells)), cells))
        if newcomers := int(_NEWCOMERS * len(children)):
            children[-newcomers:] = self.newcomers(newcomers)
        return children


def _fewest_channels(pipeline: Pipeline, axes: Axes) -> int:
    """CSP needs two. SSA needs three, and one more than any number of sources that it keeps."""
    if not pipeline.preprocess:
        return 2
    kept = axes.get("preprocess.n_stationary", [pipeline.preprocess.value("n_stationary")])
    return max([3, *(count + 1 for count in kept if isinstance(count, int))])


def _usable_channels(unfitted: Unfitted, trials: Trials) -> list[str]:
    """Those of the decoder's `region` that are not flat, duplicated or the reference."""
    span = make_plan(unfitted, trials).span
    kept = fold_data.common_scaler(unfitted.reference, trials, span, unfitted.device).kept
    names = [trials.channels[index] for index in kept]
    return [names[index] for index in in_region(names, unfitted.members[0].region)]


def _evolve(
    space: SearchSpace, options: SearchSpec, axes: Axes, trials: Trials, folds: Sequence[Fold]
) -> tuple[dict[str, Any], float, list[Block]]:
    """Evolve the channels, the band and the window. A key without candidates in `axes` is kept.

    Returns the winner, its accuracy in the folds, and a block of one cell for each different
    genome, in the order in which they were scored.
    """
    bands, windows = axes.get("band", (None,)), axes.get("window", (None,))
    vary, chooses = space.proxy if options.proxy else space.candidate, space.chooses_channels
    by_proxy = options.proxy and space.candidate({"region": "all"}).members != vary({}).members
    if by_proxy:
        note(f"{_PROXY} score the genomes, in the decoder's place (search.proxy).")
    if not chooses:
        note("The features read channels of their own, so the search chooses none.")
    first = space.candidate(_given({"band": bands[0], "window": windows[0]}))
    channels = _usable_channels(first, trials)
    # By genome: the generation that first had it, its accuracy, and the true classes' mean
    # probability. Both are NaN if the decoder refuses it.
    scores: dict[tuple[int, ...], tuple[int, float, float]] = {}
    refusals: list[InputError] = []
    generations, labellings = count(), [Labelling(trials.y, folds)]

    @cache
    def of_cell(band: int, window: int) -> Unfitted:
        return vary(_given({"band": bands[band], "window": windows[window]}))

    def decoder(genome: tuple[int, ...]) -> Unfitted:
        unfitted, region = of_cell(*genome[-2:]), tuple(compress(channels, genome))
        return replace(unfitted, members=(replace(unfitted.members[0], region=region),))

    def fitness(population: Tensor) -> Tensor:
        genomes, generation = list(map(tuple, population.tolist())), next(generations)
        new = [genome for genome in dict.fromkeys(genomes) if genome not in scores]
        decoders = list(map(decoder, new))
        scored = score_many(decoders, trials, labellings, None, space.memory_mb, refusals=refusals)
        for genome, right, sure in zip(new, *(array.flat for array in scored), strict=True):
            scores[genome] = generation, float(right), float(sure)
        _, accuracy, probability = torch.tensor([scores[g] for g in genomes], dtype=torch.float64).T
        # The rest only breaks ties: it is worth less than one trial.
        tie_break = probability - _CHANNELS_COST * population[:, :-2].double().mean(1)
        return (accuracy + tie_break / (2 * len(trials))).nan_to_num(-1)

    fewest = _fewest_channels(first.members[0], axes) if chooses else len(channels)
    rng = np.random.default_rng(first.seed)
    breeder = _Breeder(channels, (len(bands), len(windows)), fewest, rng)
    with (
        seeded(first.seed),
        progress.track("Evolving channels, bands and windows", options.generations) as advance,
    ):
        evolved = evolve(
            breeder.initial_population(options.population),
            fitness,
            breeder.children,
            generations=options.generations,
            elite=min(2, options.population - 1),
            tournament=_TOURNAMENT,
            rng=rng,
            advance=advance,
        )
    blocks = {}
    for genome, (generation, accuracy, _) in scores.items():
        if not np.isnan(accuracy):
            region = tuple(compress(channels, genome)) if chooses else None
            fixed: dict[str, object] = {"region": region, "generation": generation}
            fixed |= {"proxy": _PROXY} if by_proxy else {}
            grid = Grid((bands[genome[-2]],), (windows[genome[-1]],), (None,), (None,))
            blocks[genome] = Block(1, fixed, grid, np.full((1, 1, 1, 1), accuracy))
    if not blocks:
        raise refusals[0]
    if refusals:
        note(f"The search leaves out genomes that the decoder refuses: {refusals[0]}")
    best = blocks[tuple(evolved.genome.tolist())]
    winner = _given({key: best.best()[key] for key in EVOLVED})
    return winner, best.accuracy.item(), list(blocks.values())


def run_search(space: SearchSpace, trials: Trials, default_folds: int = 4) -> Search:
    """Search on `trials`, all of which must be training trials.

    A genetic search is the first stage, and grids settle any other keys after it.
    """
    axes = fitting_axes(space, trials)
    winner: dict[str, Any] = {}
    blocks: list[Block] = []
    with fold_data.cache.resized(space.memory_mb * 2**19):
        if space.evolution:
            # Folds that split runs would reward the channels that tell runs apart.
            n_runs = int(run_numbers(trials).max()) + 1
            n_folds = n_runs if 1 < n_runs < default_folds else default_folds
            folds = make_folds(trials, space.folds, n_folds)
            winner, accuracy, blocks = _evolve(space, space.evolution, axes, trials, folds)
        if space.stages:
            labelling = Labelling(trials.y, make_folds(trials, space.folds, default_folds))
            (winner,), (grids,) = search_grids(space, axes, trials, [labelling], winner)
            accuracy = float(max(b.accuracy.max() for b in grids if b.stage == grids[-1].stage))
            blocks += grids
    return Search(space.winner(winner), winner, accuracy, blocks)
