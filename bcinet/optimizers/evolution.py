"""PyGAD's generation loop, for a population that is a tensor on any device."""

import itertools
import logging
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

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
