"""Choosing channels, a band and a window by a genetic algorithm, on training trials."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import progress
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.io.channels import REGIONS, in_region
from bcinet.optimizers.evolution import evolve
from bcinet.pipeline.scoring import Labelling, score_many
from bcinet.pipeline.search_space import Axes, Evolution, SearchSpace
from bcinet.training.fold_data import common_scaler
from bcinet.training.plan import Unfitted, make_plan
from bcinet.trials import Trials
from bcinet.trials.folds import Fold

_TOURNAMENT = 3
_NEWCOMERS = 0.1
# The chance that a child takes another band, and likewise another window.
_RETUNING = 0.2
# The channels that a child gains on average, and likewise loses.
_FLIPS = 0.75
# Between equally accurate genomes, using every channel costs this much mean probability.
_CHANNELS_COST = 0.001


class _Choice(NamedTuple):
    """What a genome stands for: channels by name, and the numbers of a band and a window."""

    channels: tuple[str, ...]
    band: int
    window: int


# The accuracy and the true classes' mean probability, which are NaN if the decoder refuses.
_Score = tuple[float, float]
_Scorer = Callable[[Sequence[_Choice]], list[_Score]]


class Scored(NamedTuple):
    """A genome as values of `region`, `band` and `window`, and the generation that first had it."""

    generation: int
    keys: dict[str, Any]
    accuracy: float


class _Breeder:
    """A genome is a bit for each channel, and then the number of a band and of a window."""

    def __init__(
        self, channels: Sequence[str], sizes: Sequence[int], fewest: int, rng: np.random.Generator
    ) -> None:
        self.channels, self.sizes, self.rng = channels, sizes, rng
        self.fewest = min(fewest, len(channels))
        rows = np.arange(len(channels))
        self.regions = np.array([np.isin(rows, in_region(channels, name)) for name in REGIONS])

    def choice(self, genome: Sequence[int]) -> _Choice:
        *bits, band, window = genome
        names = tuple(name for name, bit in zip(self.channels, bits, strict=True) if bit)
        return _Choice(names, band, window)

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


class _Record:
    """Scores each genome once, and keeps them all in order."""

    def __init__(self, scorer: _Scorer, breeder: _Breeder, n_trials: int) -> None:
        self.scorer, self.breeder, self.n_trials = scorer, breeder, n_trials
        self.generation = 0
        self.scores: dict[_Choice, tuple[int, _Score]] = {}

    def fitness(self, population: Tensor) -> Tensor:
        choices = [self.breeder.choice(genome) for genome in population.tolist()]
        new = [choice for choice in dict.fromkeys(choices) if choice not in self.scores]
        for choice, score in zip(new, self.scorer(new), strict=True):
            self.scores[choice] = self.generation, score
        self.generation += 1
        scores = torch.tensor([self.scores[choice][1] for choice in choices], dtype=torch.float64)
        accuracy, probability = scores.T
        # The rest only breaks ties: it is worth less than one trial.
        tie_break = probability - _CHANNELS_COST * population[:, :-2].double().mean(1)
        return (accuracy + tie_break / (2 * self.n_trials)).nan_to_num(-1)


def _usable_channels(unfitted: Unfitted, trials: Trials) -> list[str]:
    """Those of the decoder's `region` that are not flat, duplicated or the reference."""
    span = make_plan(unfitted, trials).span
    kept = common_scaler(unfitted.reference, trials, span, unfitted.device).kept
    names = [trials.channels[index] for index in kept]
    return [names[index] for index in in_region(names, unfitted.members[0].region)]


def evolve_choices(
    space: SearchSpace, evolution: Evolution, axes: Axes, trials: Trials, folds: Sequence[Fold]
) -> tuple[Scored, list[Scored]]:
    """Evolve the channels, the band and the window.

    Parameters
    ----------
    space
        Gives the decoder that each choice stands for.
    evolution
        The options of the genetic algorithm.
    axes
        The candidates for `band` and `window` that fit the trials. A key without any is kept.
    trials
        Training trials.
    folds
        The folds whose accuracy is the fitness.

    Returns
    -------
    The fittest genome, and every different genome in the order in which they were scored.
    """
    bands, windows = axes.get("band", (None,)), axes.get("window", (None,))

    def keys_of(choice: _Choice) -> dict[str, Any]:
        keys = {
            "region": choice.channels if evolution.chooses_channels else None,
            "band": bands[choice.band],
            "window": windows[choice.window],
        }
        return {key: value for key, value in keys.items() if value}

    @cache
    def of_cell(band: int, window: int) -> Unfitted:
        return (space.proxy if evolution.proxy else space.candidate)(
            keys_of(_Choice((), band, window))
        )

    def decoder(choice: _Choice) -> Unfitted:
        unfitted = of_cell(choice.band, choice.window)
        return replace(unfitted, members=(replace(unfitted.members[0], region=choice.channels),))

    refusals: list[InputError] = []

    def scorer(choices: Sequence[_Choice]) -> list[_Score]:
        decoders, labellings = list(map(decoder, choices)), [Labelling(trials.y, folds)]
        scores = score_many(decoders, trials, labellings, None, space.memory_mb, refusals=refusals)
        return list(zip(*(values.ravel().tolist() for values in scores), strict=True))

    channels = _usable_channels(space.candidate(keys_of(_Choice((), 0, 0))), trials)
    fewest = evolution.fewest_channels if evolution.chooses_channels else len(channels)
    rng = np.random.default_rng(evolution.seed)
    breeder = _Breeder(channels, (len(bands), len(windows)), fewest, rng)
    record = _Record(scorer, breeder, len(trials))
    with (
        seeded(evolution.seed),
        progress.track("Evolving channels, bands and windows", evolution.generations) as advance,
    ):
        evolved = evolve(
            breeder.initial_population(evolution.population),
            record.fitness,
            breeder.children,
            generations=evolution.generations,
            elite=min(2, evolution.population - 1),
            tournament=_TOURNAMENT,
            rng=rng,
            advance=advance,
        )
    scored = {
        choice: Scored(generation, keys_of(choice), accuracy)
        for choice, (generation, (accuracy, _)) in record.scores.items()
        if not np.isnan(accuracy)
    }
    if not scored:
        raise refusals[0]
    if refusals:
        progress.note(f"The search leaves out genomes that the decoder refuses: {refusals[0]}")
    return scored[breeder.choice(evolved.genome.tolist())], list(scored.values())
