"""PyGAD's loop for populations that are tensors, and a genetic algorithm for a model's weights."""

import itertools
import logging
import random
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress, values
from bcinet.errors import InputError, counted
from bcinet.functional.labels import one_hot, trial_weights
from bcinet.functional.linalg import eigh, widen
from bcinet.layers.networks import Dense
from bcinet.models.decoder import Decoder, Logits
from bcinet.optimizers.backprop import Backprop
from bcinet.optimizers.base import (
    LOSSES,
    Curves,
    TrainingSet,
    check_trainable,
    decay_of,
    parse_decay,
    parse_epochs,
    parse_loss,
    trainable,
    trial_losses,
)
from bcinet.optimizers.joint import SpectralNetwork
from bcinet.optimizers.stacked import fit_stacked
from bcinet.parts import is_built_in
from bcinet.values import checked

# PyGAD logs a traceback for each error before it raises it again.
_QUIET = logging.Logger("pygad", logging.CRITICAL + 1)


class _Evolved(NamedTuple):
    """The fittest genome that was seen, and each bred generation's best and mean fitness."""

    genome: Tensor
    best: list[float]
    mean: list[float]


def evolve(
    initial_population: Tensor,
    fitness: Callable[[Tensor], Tensor],
    breed: Callable[[Tensor, Tensor], Tensor],
    *,
    generations: int,
    elite: int,
    tournament: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> _Evolved:
    """Evolve a population by tournaments, keeping its elite.

    PyGAD's solutions are the genomes' serial numbers, so that the genomes stay on their device.
    It would also hash every gene in Python, which takes longer than scoring a network.

    Parameters
    ----------
    initial_population
        The first population, (genomes, genes).
    fitness
        From a generation's new genomes to their fitness, (genomes,). Higher is better.
    breed
        From mothers and fathers, each (children, genes), to their children.
    generations
        The number of generations that are bred after the first.
    elite
        How many of the fittest genomes survive unchanged.
    tournament
        The number of genomes that compete to be each parent.
    rng
        Draws the tournaments.
    advance
        Is called with 1 after each generation.
    """
    import pygad

    size, numbers = len(initial_population), itertools.count()
    # The genomes that are alive, and the row of each serial number among them.
    alive = initial_population[:0]
    rows: dict[int, int] = {}
    fittest, record = initial_population[0], -np.inf
    best: list[float] = []
    mean: list[float] = []

    def numbered(population: Tensor) -> np.ndarray:
        nonlocal alive
        born = {next(numbers): len(alive) + row for row in range(len(population))}
        alive = torch.cat([alive, population])
        rows.update(born)
        return np.array(list(born))[:, None]

    def genomes(solutions: np.ndarray) -> Tensor:
        places = [rows[number] for number in np.ravel(solutions).tolist()]
        return alive.index_select(0, torch.tensor(places).to(alive.device))

    def score(ga: pygad.GA, solutions: np.ndarray, places: list[int]) -> list[float]:
        nonlocal fittest, record
        population = genomes(solutions)
        scores = fitness(population).tolist()
        if max(scores) > record:
            fittest, record = population[int(np.argmax(scores))], max(scores)
        return scores

    def select(scores: np.ndarray, count: int, ga: pygad.GA) -> tuple[np.ndarray, np.ndarray]:
        rivals = rng.integers(size, size=(count, tournament))
        winners = rivals[np.arange(count), scores[rivals].argmax(1)]
        return ga.population[winners], winners

    def mate(parents: np.ndarray, shape: tuple[int, int], ga: pygad.GA) -> np.ndarray:
        mothers, fathers = parents[: shape[0]], np.roll(parents, 1, axis=0)[: shape[0]]
        return numbered(breed(genomes(mothers), genomes(fathers)))

    def review(ga: pygad.GA) -> None:
        nonlocal alive, rows
        alive = genomes(ga.population)
        rows = {number: row for row, number in enumerate(ga.population[:, 0].tolist())}
        best.append(record)
        mean.append(float(np.mean(ga.last_generation_fitness)))
        advance(1)

    # Some releases of PyGAD reseed the global generators, which belong to the caller.
    states = random.getstate(), np.random.get_state()
    try:
        pygad.GA(
            num_generations=generations,
            num_parents_mating=size,
            initial_population=numbered(initial_population),
            gene_type=int,
            fitness_func=score,
            fitness_batch_size=size,
            parent_selection_type=select,
            crossover_type=mate,
            mutation_type=None,
            keep_elitism=elite,
            keep_parents=0,
            on_generation=review,
            suppress_warnings=True,
            logger=_QUIET,
        ).run()
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
    return _Evolved(fittest, best, mean)


# Input values that one forward pass may take, over all its genomes.
_VALUES_AT_ONCE = 2**25


def _like(tensor: Tensor, numbers: np.ndarray) -> Tensor:
    return torch.tensor(numbers, dtype=tensor.dtype).to(tensor.device)


class _Genome:
    """The layout of a model's genes. Buffers and frozen parameters are not among them.

    `scales` (genes,) holds each gene's `lr_scale`, and `decays` is 1 where weight decay applies.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self.parts = model, trainable(model)
        self.sizes = [part.parameter.numel() for part in self.parts]
        self.scales = self._for_each_gene([part.scale for part in self.parts])
        self.decays = self._for_each_gene([float(part.decays) for part in self.parts])

    def _for_each_gene(self, values: list[float]) -> Tensor:
        pairs = zip(self.parts, values, strict=True)
        return torch.cat([torch.full_like(p.parameter, value).flatten() for p, value in pairs])

    def read(self) -> Tensor:
        """The model's present genes, (genes,)."""
        return torch.cat([part.parameter.detach().flatten() for part in self.parts])

    def tensors(self, genes: Tensor) -> dict[str, Tensor]:
        """Views of genes (..., genes) as the model's parameters, by name."""
        return {
            part.name: piece.view(*genes.shape[:-1], *part.parameter.shape)
            for part, piece in zip(self.parts, genes.split(self.sizes, dim=-1), strict=True)
        }

    def logits(self, population: Tensor, x: Tensor) -> Tensor:
        """(genomes, trials, classes), from one batched forward pass."""
        chunk = max(1, _VALUES_AT_ONCE // x.numel())
        return torch.vmap(
            lambda tensors: torch.func.functional_call(self.model, tensors, (x,)),
            chunk_size=chunk if chunk < len(population) else None,
        )(self.tensors(population))

    def load(self, genes: Tensor) -> None:
        """Set the model's parameters to genes (genes,)."""
        for part, value in zip(self.parts, self.tensors(genes).values(), strict=True):
            part.parameter.copy_(value)


# The share of the identity in a covariance.
_SHRINKAGE = 0.5
# The spread of a hidden unit's input: small enough that an activation passes it nearly unbent.
_HIDDEN_SPREAD = 0.5
# Logits that spread further only come from features that were fitted to the same trials.
_WIDEST_LOGITS = 2.5
# The first genomes scale their logits by factors in this range, and selection finds the right one.
_GAINS = (0.5, 1.5)


def _discriminants(x: Tensor, members: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Linear discriminants for each sample that holds each trial `counts` (samples, trials) times.

    x is (trials, features) and `members` (trials, classes) is one-hot. The class means are each
    sample's own, and the shrunk covariance is shared. Returns weights (samples, classes, features)
    and biases (samples, classes), whose scores sum to zero over the classes.
    """
    sizes = members.sum(0).clamp_min(1)
    centre = x.mean(0)
    x = x - centre
    residuals = x - members @ (members.T @ x / sizes[:, None])
    shares = members.T * counts[:, None]
    means = shares / shares.sum(-1, keepdim=True).clamp_min(1e-9) @ x
    # Where the classes are single points, the trials' whole spread sets the scale.
    ridge = _SHRINKAGE * (residuals.square().mean() + 1e-3 * x.square().mean()) + 1e-30
    rows = residuals * ((1 - _SHRINKAGE) / len(x)) ** 0.5
    wide = x.shape[1] > len(x)
    values, vectors = eigh(rows @ rows.T if wide else rows.T @ rows)
    inverse = vectors / (values.clamp_min(0) + ridge) @ vectors.T
    weights = (means - means @ rows.T @ inverse @ rows) / ridge if wide else means @ inverse
    biases = (sizes / len(x)).log() - (weights * (means / 2 + centre)).sum(-1)
    return weights - weights.mean(1, keepdim=True), biases - biases.mean(1, keepdim=True)


def _calibration(scores: Tensor, members: Tensor) -> Tensor:
    """The factor that makes centred scores (trials, classes) the log-odds of Gaussian classes."""
    means = members.T @ scores / members.sum(0).clamp_min(1)[:, None]
    return means.diagonal().mean() / (scores - members @ means).square().mean().clamp_min(1e-12)


@torch.no_grad()
def _from_statistics(
    genome: _Genome, x: Tensor, y: Tensor, size: int, rng: np.random.Generator
) -> Tensor | None:
    """Genomes whose linear layers hold the discriminants of bootstrap samples of the trials.

    A hidden layer spreads the classes' discriminants over its units, and the output layer takes
    them as they are. Every other gene keeps its value, and the model is left as it was.

    Parameters
    ----------
    genome
        The layout of the model's genes.
    x
        The model's input, (trials, ...).
    y
        Class numbers from 0, (trials,).
    size
        The number of genomes. The first is from all the trials, without resampling.
    rng
        Draws the samples.

    Returns
    -------
    The population (size, genes), or None if the model does not end in a trainable linear layer.
    """
    before, n_classes = genome.read(), int(y.max()) + 1
    population = before.repeat(size, 1)
    views = genome.tensors(population).values()
    genes = {id(part.parameter): view for part, view in zip(genome.parts, views, strict=True)}
    linear = [
        layer
        for layer in genome.model.modules()
        if isinstance(layer, nn.Linear | Dense) and {id(layer.weight), id(layer.bias)} <= set(genes)
    ]
    if not linear or len(linear[-1].weight) != n_classes:
        return None
    # Rubin's Bayesian bootstrap, in which no class can go missing. Row 0 takes the trials as
    # they are.
    counts = rng.exponential(size=(size, len(y)))
    counts[0] = 1

    def start(layer: nn.Linear | Dense, inputs: tuple[Tensor, ...]) -> None:
        """Sets a linear layer, just before it runs, from the class statistics of its input."""
        if not inputs or inputs[0].shape != (len(y), layer.weight.shape[1]):
            return
        x = widen(inputs[0])
        members = one_hot(y, n_classes, x.dtype)
        weights, biases = _discriminants(x, members, _like(x, counts))
        if layer is not linear[-1]:
            # All the genomes give a unit the same mixture of the classes, so that they can mate.
            mixtures = rng.standard_normal((len(layer.weight), n_classes))
            left, _, right = np.linalg.svd(mixtures - mixtures.mean(1, keepdims=True), False)
            frame = _like(x, left[:, : n_classes - 1] @ right[: n_classes - 1])
            weights, biases = frame @ weights, biases @ frame.T
        scores = (x - x.mean(0)) @ weights[0].T
        spread = scores.square().mean().sqrt().clamp_min(1e-6)
        factors = (_HIDDEN_SPREAD / spread).view(1, 1)
        if layer is linear[-1]:
            gains = _like(x, np.r_[1, rng.uniform(*_GAINS, size - 1)])[:, None]
            factors = gains * torch.minimum(_calibration(scores, members), _WIDEST_LOGITS / spread)
        starts = (layer.weight, weights * factors[..., None]), (layer.bias, biases * factors)
        for parameter, rows in starts:
            genes[id(parameter)].copy_(rows)
            parameter.copy_(rows[0])

    with ExitStack() as hooks:
        for layer in linear:
            hooks.enter_context(layer.register_forward_pre_hook(start))
        if linear[-1] is genome.model:
            start(linear[-1], (x,))
        else:
            genome.model.forward(x)
    genome.load(before)
    return None if population[0].equal(before) else population


_STARTS = {
    "statistics": "class statistics",
    "random": "random weights",
    "backprop": "a network trained by backprop",
}
_WORST = -1e9
TOURNAMENT = 8
# How far past either parent a child's gene may lie, as a share of the gap between them.
_OVERSHOOT = 0.25
# A child's mutations are between this share of `mutation_scale` and the whole of it.
_FINEST = 0.03
# A child's weights also grow or shrink together, by this share of the size of its mutations.
_GROWTH = 0.5
# The different rows that a table of random numbers can give.
_OFFSETS = 2**15


@dataclass(frozen=True, kw_only=True)
class Genetic:
    """A genetic algorithm that evolves a model's weights without any gradient.

    Each generation is scored in one batched forward pass. Parents win tournaments, and their
    children are blended gene by gene and then mutated. The population stays on the model's device.

    Parameters
    ----------
    epochs : int, default=100
        The number of generations.
    population : int, default=50
        The number of genomes in a generation.
    elite : int, default=2
        How many of the best genomes survive unchanged.
    newcomers : float, default=0.1
        The share of each generation that is drawn anew.
    crossover : float, default=0.9
        The share of children that blend two parents.
    mutation : float, default=0.1
        The share of a child's genes that gain noise.
    mutation_scale : float, default=0.3
        The largest standard deviation of that noise. Each child draws its own, down to a 30th of
        this. Newcomers lie this far from the start.
    fitness : {"loss", "accuracy"}, default="loss"
        What ranks the genomes. With `"accuracy"`, the loss breaks ties.
    loss : {"cross_entropy", "squared"}, default="cross_entropy"
        As for `Backprop`.
    weight_decay : float or None, default=None
        The L2 penalty in the loss, as for `Backprop`. None takes the head's.
    balance : bool, default=False
        Whether uneven classes weigh alike in the fitness, as for `Backprop`.
    start : {"statistics", "random", "backprop"}, default="statistics"
        The first population, which always holds the model as it is too. `"statistics"` sets the
        linear layers to the discriminants of bootstrap samples of the trials, if the model ends in
        a linear layer. Otherwise, and with `"random"`, the genomes are scattered around the model.
        `"backprop"` runs gradient descent first, and scatters them around its result.
    seed : int, default=0
        Fixes the evolution. The global random generators are left as they were.

    References
    ----------
    Gad (2021). PyGAD: an intuitive genetic algorithm Python library. arXiv:2106.06158.

    Examples
    --------
    >>> import torch
    >>> from bcinet.layers import MLP
    >>> y = torch.arange(40) % 2
    >>> x = torch.eye(2)[y]
    >>> head = MLP(n_features=2, n_classes=2, hidden=4, seed=0)
    >>> curves = Genetic(epochs=20).fit(head, x, y)
    >>> bool((head(x).argmax(1) == y).all())
    True
    """

    epochs: int = checked(parse_epochs, 100)
    population: int = checked(values.whole(2, 100_000), 50)
    elite: int = checked(values.whole(0, 100_000), 2)
    newcomers: float = checked(values.fraction, 0.1)
    crossover: float = checked(values.fraction, 0.9)
    mutation: float = checked(values.fraction, 0.1)
    mutation_scale: float = checked(values.limited(values.number(0), 1000), 0.3)
    fitness: str = checked(values.one_of("loss", "accuracy"), "loss")
    loss: str = checked(parse_loss, "cross_entropy")
    weight_decay: float | None = checked(parse_decay)
    balance: bool = checked(values.flag, False)
    start: str = checked(values.one_of(*_STARTS), "statistics")
    seed: int = 0

    def __post_init__(self) -> None:
        values.check_fields(self)
        if self.elite + round(self.newcomers * self.population) >= self.population:
            raise InputError(
                f"optimizer.elite={self.elite} and optimizer.newcomers={self.newcomers:g} leave no "
                f"room for children among {self.population}. Raise optimizer.population."
            )

    def fit(
        self, model: nn.Module, x: Tensor, y: Tensor, sample_weight: Tensor | None = None
    ) -> Curves:
        """Evolve `model` so that its logits for x predict the labels y.

        Parameters
        ----------
        model : torch.nn.Module
            From x to logits, shape (n_trials, n_classes), or a decoder from `bcinet.load`. It ends
            with the best genome's weights.
        x : torch.Tensor, shape (n_trials, ...)
            The model's input, on its device.
        y : torch.Tensor, shape (n_trials,)
            The labels, which count classes from 0.
        sample_weight : torch.Tensor, shape (n_trials,), optional
            What each trial weighs in the loss, with a mean of 1.

        Returns
        -------
        curves : dict of str to list of float
            Each generation's `"best fitness"` and `"mean fitness"`.
        """
        model = Logits(model) if isinstance(model, Decoder) else model
        if not is_built_in(type(model)):
            check_trainable(model, x)
        if self.start == "backprop":
            alike = {name: getattr(self, name) for name in ("loss", "weight_decay", "balance")}
            descent = Backprop(seed=self.seed, **alike)
            if descent.can_stack(model) and sample_weight is None:
                fit_stacked(descent, [[model]], [TrainingSet(x, y, self.seed)])
            else:
                descent.fit(model, x, y, sample_weight)
        if isinstance(model, SpectralNetwork):
            model, x = model.for_evolution(x)
        weights = trial_weights(y, int(y.max()) + 1, x.dtype, self.balance, sample_weight)
        genome, rng = _Genome(model.eval()), np.random.default_rng(self.seed)
        with torch.no_grad(), progress.track("Evolving", self.epochs) as advance:
            breeder = _Breeder(self, genome, rng)
            evolved = evolve(
                breeder.initial_population(x, y),
                partial(self._fitness, genome, x, y, weights, decay_of(model, self.weight_decay)),
                breeder.children,
                generations=self.epochs,
                elite=self.elite,
                tournament=TOURNAMENT,
                rng=rng,
                advance=advance,
            )
            genome.load(evolved.genome)
        return {"best fitness": evolved.best, "mean fitness": evolved.mean}

    def describe(self, head: nn.Module, searched: Collection[str]) -> str:
        # For methods.md: the words after "It was trained".
        length = counted(self.epochs, "generation")
        if "epochs" in searched:
            length = "a searched number of generations"
        fitness = "accuracy" if self.fitness == "accuracy" else f"the {LOSSES[self.loss]}"
        return (
            f"by a genetic algorithm [@gad2024] for {length} of {self.population} genomes, which "
            f"started from {_STARTS[self.start]}, with {fitness} as fitness and a weight decay of "
            f"{decay_of(head, self.weight_decay):g}"
        )

    def _fitness(
        self,
        genome: _Genome,
        x: Tensor,
        y: Tensor,
        weights: Tensor,
        decay: float,
        population: Tensor,
    ) -> Tensor:
        logits = genome.logits(population, x).mT.contiguous()
        targets = one_hot(y, logits.shape[1], logits.dtype).T
        scores = -(trial_losses(logits, targets, self.loss) * weights).mean(-1)
        if decay:
            scores -= decay / 2 * population.square() @ genome.decays
        if self.fitness == "accuracy":
            # The loss only breaks ties: it is worth less than one trial.
            correct = ((logits.max(-2).indices == y) * weights).sum(-1)
            scores = (correct + scores.exp() / 2) / len(y)
        return scores.nan_to_num(_WORST, _WORST, _WORST)


class _Breeder:
    """Makes genomes on the model's device.

    Random numbers for each gene are stretches of tables that go to the device once. So the device
    needs no generator, and every device gets the same numbers.
    """

    def __init__(self, options: Genetic, genome: _Genome, rng: np.random.Generator) -> None:
        self.options, self.genome, self.rng = options, genome, rng
        self.origin = self.centre = genome.read()
        length = len(self.origin) + _OFFSETS
        noise = rng.standard_normal(length)
        self.noise = _like(self.origin, noise)
        self.mutations = _like(self.origin, noise * (rng.random(length) < options.mutation))
        self.shares = _like(self.origin, rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, length))

    def _rows(self, table: Tensor, count: int) -> Tensor:
        offsets = torch.tensor(self.rng.integers(_OFFSETS, size=count)).to(table.device)
        return table.unfold(0, len(self.origin), 1).index_select(0, offsets)

    def _newcomers(self, count: int) -> Tensor:
        scales = self.options.mutation_scale * self.genome.scales
        return self.origin + scales * self._rows(self.noise, count)

    def initial_population(self, x: Tensor, y: Tensor) -> Tensor:
        """The first population. It holds the model as it is, so evolution never ends below that."""
        count, others = self.options.population - 1, None
        if self.options.start == "statistics":
            others = _from_statistics(self.genome, x, y, count, self.rng)
        as_given = self.origin[None]
        if others is None:
            return torch.cat([as_given, self._newcomers(count)])
        self.origin = self.centre = others[0]
        return torch.cat([as_given, others])

    def children(self, mothers: Tensor, fathers: Tensor) -> Tensor:
        options, count = self.options, len(mothers)
        crossed = self.rng.random(count) < options.crossover
        sizes = options.mutation_scale * _FINEST ** self.rng.random(count)
        growths = self.rng.normal(0, _GROWTH * sizes if options.mutation else 0, count)
        drawn = np.stack([crossed, self.rng.random(count), sizes, growths])
        mated, onward, size, growth = _like(self.origin, drawn)[..., None]
        # The way that the parents' mean has just moved is likely to be uphill still.
        centre = mothers.mean(0)
        step, self.centre = centre - self.centre, centre
        shares = self._rows(self.shares, count)
        children = mothers + mated * (shares * (fathers - mothers) + onward * step)
        children += size * self.genome.scales * self._rows(self.mutations, count)
        children += growth * self.genome.decays * self.genome.scales * children
        if newcomers := round(options.newcomers * options.population):
            children[-newcomers:] = self._newcomers(newcomers)
        return children
