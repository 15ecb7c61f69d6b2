"""A genetic algorithm on PyGAD, with every step a batch over the population."""

import logging
import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress, values
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.training.backprop import Backprop
from bcinet.training.optimizer import Curves, decay_of, parse_loss, trainable, trial_losses
from bcinet.training.problems import Problem
from bcinet.values import checked

_WORST = -1e9
TOURNAMENT = 8
# How far past either parent a child's gene may lie, as a share of the gap between them.
_OVERSHOOT = 0.1
# Input values that one forward pass may take, over all its genomes.
_VALUES_AT_ONCE = 2**25


class _Genome:
    """A model's trainable parameters as one vector. Buffers are not genes."""

    def __init__(self, model: nn.Module) -> None:
        self.model, self.parts = model, trainable(model)
        self.sizes = [part.parameter.numel() for part in self.parts]
        self.values = torch.cat([p.parameter.detach().flatten() for p in self.parts]).cpu().numpy()
        self.scales = np.repeat([part.scale for part in self.parts], self.sizes)
        self.decays = np.repeat([float(part.decays) for part in self.parts], self.sizes)

    def _tensors(self, genes: np.ndarray) -> dict[str, Tensor]:
        flat = torch.as_tensor(genes).to(self.parts[0].parameter)
        return {
            part.name: piece.reshape(*flat.shape[:-1], *part.parameter.shape)
            for part, piece in zip(self.parts, flat.split(self.sizes, dim=-1), strict=True)
        }

    def logits(self, population: np.ndarray, x: Tensor) -> Tensor:
        """(population, trials, classes), from one batched forward pass."""
        chunk = max(1, _VALUES_AT_ONCE // x.numel())
        return torch.vmap(
            lambda tensors: torch.func.functional_call(self.model, tensors, (x,)),
            chunk_size=chunk if chunk < len(population) else None,
        )(self._tensors(population))

    def load(self, genes: np.ndarray) -> None:
        for part, value in zip(self.parts, self._tensors(genes).values(), strict=True):
            part.parameter.copy_(value)


@dataclass(frozen=True, kw_only=True)
class Genetic:
    """A genetic algorithm that evolves a model's weights, starting around the model as it is.

    Each generation is scored in one batched forward pass. Parents win tournaments, and their
    children are blended gene by gene and then mutated.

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
        The standard deviation of that noise.
    fitness
        `"loss"`, or `"accuracy"` with the loss breaking ties.
    loss
        `"cross_entropy"` or `"squared"`, as for `Backprop`.
    weight_decay
        The L2 penalty in the loss, as for `Backprop`. None takes the head's own.
    start
        `"random"`, or `"backprop"` to run gradient descent first and evolve from its result.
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
    start: str = checked(values.one_of("random", "backprop"), "random")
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
        """
        if self.start == "backprop":
            descent = Backprop(loss=self.loss, weight_decay=self.weight_decay, seed=self.seed)
            if descent.can_stack(model):
                descent.fit_networks([[model]], [Problem(x, y, self.seed)])
            else:
                descent.fit(model, x, y)
        genome = _Genome(model.eval())
        with torch.no_grad(), progress.track("Evolving", self.epochs) as advance:
            evolution = _Evolution(self, genome, x, y)
            evolution.run(advance)
            genome.load(evolution.best_genes)
        return evolution.curves


class _Evolution:
    """PyGAD's loop, with vectorised operators in place of its loops over genes."""

    def __init__(self, options: Genetic, genome: _Genome, x: Tensor, y: Tensor) -> None:
        self.options, self.genome, self.x, self.y = options, genome, x, y
        self.rng = np.random.default_rng(options.seed)
        self.best_genes, self.best_fitness = genome.values, -np.inf
        self.decay = decay_of(genome.model, options.weight_decay)
        self.centre = genome.values
        self.curves: Curves = {"best fitness": [], "mean fitness": []}

    def run(self, advance: progress.Advance) -> None:
        import pygad

        score = self._fitness

        class Uncached(pygad.GA):
            # PyGAD's own hashes every genome to spare the elite's fitness: half of a run's time.
            def cal_pop_fitness(self) -> np.ndarray:
                return np.array(score(self.population))

        def review(ga: Any) -> None:
            self.curves["best fitness"].append(float(self.best_fitness))
            self.curves["mean fitness"].append(float(np.mean(ga.last_generation_fitness)))
            advance(1)

        size = self.options.population
        founders = self._strangers(size)
        founders[0] = self.genome.values
        # PyGAD reseeds the global generators, which belong to the caller.
        states = random.getstate(), np.random.get_state()
        try:
            Uncached(
                num_generations=self.options.epochs,
                num_parents_mating=size,
                initial_population=founders,
                fitness_func=lambda ga, genes, indices: score(genes),
                fitness_batch_size=size,
                parent_selection_type=lambda fitness, count, ga: self._parents(fitness, count, ga),
                crossover_type=lambda parents, shape, ga: self._cross(parents, shape[0]),
                mutation_type=lambda children, ga: self._mutate(children),
                keep_elitism=self.options.elite,
                keep_parents=0,
                on_generation=review,
                suppress_warnings=True,
                logger=logging.getLogger("pygad"),
            ).run()
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])

    def _strangers(self, count: int) -> np.ndarray:
        noise = self.rng.standard_normal((count, len(self.genome.values)), dtype=np.float32)
        return self.genome.values + self.options.mutation_scale * self.genome.scales * noise

    def _fitness(self, population: np.ndarray) -> list[float]:
        logits = self.genome.logits(population, self.x).mT.contiguous()
        targets = one_hot(self.y, logits.shape[1], logits.dtype).T
        scores = -trial_losses(logits, targets, self.options.loss).mean(-1)
        penalties = self.decay / 2 * np.square(population) @ self.genome.decays
        scores -= torch.as_tensor(penalties).to(scores)
        if self.options.fitness == "accuracy":
            # The loss only breaks ties: it is worth less than one trial.
            correct = (logits.max(-2).indices == self.y).sum(-1)
            scores = (correct + scores.exp() / 2) / len(self.y)
        fitness = scores.nan_to_num(_WORST, _WORST, _WORST).tolist()
        best = int(np.argmax(fitness))
        if fitness[best] > self.best_fitness:
            self.best_genes, self.best_fitness = population[best].copy(), fitness[best]
        return fitness

    def _parents(self, fitness: np.ndarray, count: int, ga: Any) -> tuple[np.ndarray, np.ndarray]:
        rivals = self.rng.integers(len(fitness), size=(count, TOURNAMENT))
        winners = rivals[np.arange(count), fitness[rivals].argmax(1)]
        return ga.population[winners], winners

    def _cross(self, parents: np.ndarray, count: int) -> np.ndarray:
        mothers, fathers = parents[:count], np.roll(parents, 1, axis=0)[:count]
        crossed = self.rng.random((count, 1)) < self.options.crossover
        shares = self.rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, mothers.shape)
        # The way that the parents' mean has just moved is likely to be uphill still.
        centre = parents.mean(0)
        onward, self.centre = self.rng.random((count, 1)) * (centre - self.centre), centre
        return mothers + crossed * (shares * (fathers - mothers) + onward)

    def _mutate(self, children: np.ndarray) -> np.ndarray:
        chosen = self.rng.random(children.shape, dtype=np.float32) < self.options.mutation
        rows, genes = chosen.nonzero()
        scales = self.options.mutation_scale * self.genome.scales[genes]
        children[rows, genes] += scales * self.rng.standard_normal(len(genes))
        if newcomers := round(self.options.newcomers * self.options.population):
            children[-newcomers:] = self._strangers(newcomers)
        return children
