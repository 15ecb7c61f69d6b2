"""PyGAD's generation loop, for a population that is a tensor on any device."""

import logging
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# PyGAD logs a traceback for each error before it raises it again.
_QUIET = logging.Logger("pygad", logging.CRITICAL + 1)


class Evolved(NamedTuple):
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
) -> Evolved:
    """Evolve a population by tournaments, keeping its elite.

    PyGAD's individuals are row numbers of the population, so the genomes stay on their device.
    Only the row numbers and one fitness for each row pass between it and the host.

    Parameters
    ----------
    founders
        The first population, (genomes, genes).
    fitness
        From a population to its fitness, (genomes,). Higher is better.
    breed
        From mothers and fathers, each (children, genes), to their children.
    generations
        The number of generations that are bred after the founders.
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

    size, table = len(initial_population), initial_population
    fittest, record = initial_population[0], -np.inf
    best: list[float] = []
    mean: list[float] = []

    def genomes(individuals: np.ndarray) -> Tensor:
        return table.index_select(0, torch.tensor(individuals[:, 0].astype(int)).to(table.device))

    class OnRows(pygad.GA):
        def cal_pop_fitness(self) -> np.ndarray:
            # The survivors and the children become the table, and are numbered anew.
            nonlocal table, fittest, record
            table = genomes(self.population)
            self.population[:, 0] = np.arange(size)
            scores = np.array(fitness(table).tolist())
            if scores.max() > record:
                fittest, record = table[int(scores.argmax())], float(scores.max())
            return scores

    def select(scores: np.ndarray, count: int, ga: Any) -> tuple[np.ndarray, np.ndarray]:
        rivals = rng.integers(size, size=(count, tournament))
        winners = rivals[np.arange(count), scores[rivals].argmax(1)]
        return ga.population[winners], winners

    def mate(parents: np.ndarray, shape: tuple[int, int], ga: Any) -> np.ndarray:
        nonlocal table
        mothers, fathers = parents[: shape[0]], np.roll(parents, 1, axis=0)[: shape[0]]
        table = torch.cat([table, breed(genomes(mothers), genomes(fathers))])
        return np.arange(size, len(table), dtype=float)[:, None]

    def review(ga: Any) -> None:
        best.append(record)
        mean.append(float(np.mean(ga.last_generation_fitness)))
        advance(1)

    # PyGAD reseeds the global generators, which belong to the caller.
    states = random.getstate(), np.random.get_state()
    try:
        OnRows(
            num_generations=generations,
            num_parents_mating=size,
            initial_population=np.arange(size, dtype=float)[:, None],
            # It is required, although cal_pop_fitness stands in for it.
            fitness_func=lambda ga, individual, index: 0.0,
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
    return Evolved(fittest, best, mean)
