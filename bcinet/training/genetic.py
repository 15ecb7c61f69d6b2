"""A genetic algorithm for a model's weights, with every step a batch over the population."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress, values
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.models.decoder import Decoder, Logits
from bcinet.parts import is_built_in
from bcinet.training.backprop import Backprop
from bcinet.training.founders import founders_from_statistics
from bcinet.training.generations import evolve
from bcinet.training.genome import Genome
from bcinet.training.optimizer import Curves, decay_of, parse_loss, trial_losses
from bcinet.training.plug_ins import check_trainable
from bcinet.training.problems import Problem
from bcinet.values import checked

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
    epochs
        The number of generations.
    population
        The number of genomes in a generation.
    elite
        How many of the best genomes survive unchanged.
    newcomers
        The share of each generation that is drawn anew.
    crossover
        The share of children that blend two parents.
    mutation
        The share of a child's genes that gain noise.
    mutation_scale
        The largest standard deviation of that noise. Each child draws its own, down to a 30th of
        this. Newcomers lie this far from the start.
    fitness
        `"loss"`, or `"accuracy"` with the loss breaking ties.
    loss
        `"cross_entropy"` or `"squared"`, as for `Backprop`.
    weight_decay
        The L2 penalty in the loss, as for `Backprop`. None takes the head's own.
    start
        The first population, which always holds the model as it is too. `"statistics"` sets the
        linear layers to the discriminants of bootstrap samples of the trials, if the model ends in
        a linear layer. Otherwise, and with `"random"`, the genomes are scattered around the model.
        `"backprop"` runs gradient descent first, and scatters them around its result.
    seed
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

    epochs: int = checked(values.whole(0), 100)
    population: int = checked(values.whole(2), 50)
    elite: int = checked(values.whole(0), 2)
    newcomers: float = checked(values.fraction, 0.1)
    crossover: float = checked(values.fraction, 0.9)
    mutation: float = checked(values.fraction, 0.1)
    mutation_scale: float = checked(values.number(0), 0.3)
    fitness: str = checked(values.one_of("loss", "accuracy"), "loss")
    loss: str = checked(parse_loss, "cross_entropy")
    weight_decay: float | None = checked(values.number(0))
    start: str = checked(values.one_of("statistics", "random", "backprop"), "statistics")
    seed: int = 0

    def __post_init__(self) -> None:
        values.check_fields(self)
        if self.elite + round(self.newcomers * self.population) >= self.population:
            raise InputError(
                f"optimizer.elite={self.elite} and optimizer.newcomers={self.newcomers:g} leave no "
                f"room for children among {self.population}. Raise optimizer.population."
            )

    def fit(self, model: nn.Module, x: Tensor, y: Tensor) -> Curves:
        """Evolve `model` so that its logits for x (trials, ...) predict the labels y (trials).

        Returns the best and the mean fitness of each generation. The model ends at its best.
        It may also be a decoder from `bcinet.load`.
        """
        model = Logits(model) if isinstance(model, Decoder) else model
        if not is_built_in(type(model)):
            check_trainable(model, x)
        if self.start == "backprop":
            descent = Backprop(loss=self.loss, weight_decay=self.weight_decay, seed=self.seed)
            if descent.can_stack(model):
                descent.fit_networks([[model]], [Problem(x, y, self.seed)])
            else:
                descent.fit(model, x, y)
        genome, rng = Genome(model.eval()), np.random.default_rng(self.seed)
        with torch.no_grad(), progress.track("Evolving", self.epochs) as advance:
            breeder = _Breeder(self, genome, rng)
            evolved = evolve(
                breeder.founders(x, y),
                partial(self._fitness, genome, x, y),
                breeder.children,
                generations=self.epochs,
                elite=self.elite,
                tournament=TOURNAMENT,
                rng=rng,
                advance=advance,
            )
            genome.load(evolved.genome)
        return {"best fitness": evolved.best, "mean fitness": evolved.mean}

    def _fitness(self, genome: Genome, x: Tensor, y: Tensor, population: Tensor) -> Tensor:
        logits = genome.logits(population, x).mT.contiguous()
        targets = one_hot(y, logits.shape[1], logits.dtype).T
        scores = -trial_losses(logits, targets, self.loss).mean(-1)
        decay = decay_of(genome.model, self.weight_decay)
        scores -= decay / 2 * population.square() @ genome.decays
        if self.fitness == "accuracy":
            # The loss only breaks ties: it is worth less than one trial.
            correct = (logits.max(-2).indices == y).sum(-1)
            scores = (correct + scores.exp() / 2) / len(y)
        return scores.nan_to_num(_WORST, _WORST, _WORST)


class _Breeder:
    """Makes genomes on the model's device.

    Random numbers for each gene are stretches of tables that go to the device once. So the device
    needs no generator, and every device gets the same numbers.
    """

    def __init__(self, options: Genetic, genome: Genome, rng: np.random.Generator) -> None:
        self.options, self.genome, self.rng = options, genome, rng
        self.origin = self.centre = genome.read()
        length = len(self.origin) + _OFFSETS
        noise = rng.standard_normal(length)
        self.noise = self._on_device(noise)
        self.mutations = self._on_device(noise * (rng.random(length) < options.mutation))
        self.shares = self._on_device(rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, length))

    def _on_device(self, numbers: np.ndarray) -> Tensor:
        return torch.tensor(numbers, dtype=self.origin.dtype).to(self.origin.device)

    def _rows(self, table: Tensor, count: int) -> Tensor:
        offsets = torch.tensor(self.rng.integers(_OFFSETS, size=count)).to(table.device)
        return table.unfold(0, len(self.origin), 1).index_select(0, offsets)

    def _newcomers(self, count: int) -> Tensor:
        scales = self.options.mutation_scale * self.genome.scales
        return self.origin + scales * self._rows(self.noise, count)

    def founders(self, x: Tensor, y: Tensor) -> Tensor:
        """The first population. It holds the model as it is, so evolution never ends below that."""
        count, others = self.options.population - 1, None
        if self.options.start == "statistics":
            others = founders_from_statistics(self.genome, x, y, count, self.rng)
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
        mated, onward, size, growth = self._on_device(drawn)[..., None]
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
