"""The genetic optimizer beside pygad.torchga: the same network, population and generations."""

from typing import Any

import numpy as np
import pygad
import torch
from pygad import torchga
from torch import nn

from bcinet.layers import MLP
from bcinet.optimizers import Genetic
from bcinet.optimizers.base import TrainingSet
from bcinet.optimizers.genetic import TOURNAMENT
from benchmarks.measure import row, timed
from benchmarks.networks import UNFITTED, training_sets

POPULATION, GENERATIONS, SEEDS = 50, 100, 5


def ours(training_set: TrainingSet, seed: int) -> float:
    network = MLP(24, 4, 20, seed=seed).to(training_set.x.device)
    # From random weights, as the peer starts.
    Genetic(
        epochs=GENERATIONS, population=POPULATION, weight_decay=0, start="random", seed=seed
    ).fit(network, training_set.x, training_set.y)
    return -nn.functional.cross_entropy(network(training_set.x), training_set.y).item()


def theirs(training_set: TrainingSet, seed: int) -> float:
    """With our tournaments, elite and mutation rate, and mutations of the same spread."""
    torch.manual_seed(seed)
    np.random.seed(seed)
    network = nn.Sequential(nn.Linear(24, 20), nn.Tanh(), nn.Linear(20, 4))

    def fitness(ga: Any, genes: np.ndarray, index: int) -> float:
        return -nn.functional.cross_entropy(
            torchga.predict(network, genes, training_set.x), training_set.y
        ).item()

    ga = pygad.GA(
        GENERATIONS,
        POPULATION,
        fitness,
        initial_population=torchga.TorchGA(network, POPULATION).population_weights,
        parent_selection_type="tournament",
        K_tournament=TOURNAMENT,
        crossover_type="uniform",
        keep_elitism=2,
        mutation_percent_genes=10,
        random_mutation_min_val=-0.52,
        random_mutation_max_val=0.52,
        random_seed=seed,
        suppress_warnings=True,
    )
    ga.run()
    return float(ga.best_solution()[1])


def run() -> None:
    training_set, on_device = training_sets()[0], training_sets(UNFITTED)[0]
    seconds, fitnesses = timed(lambda: [ours(on_device, seed) for seed in range(SEEDS)], 2)
    peer, expected = timed(lambda: [theirs(training_set, seed) for seed in range(SEEDS)], 1)
    row("bcinet", f"{seconds / SEEDS:.2f} s, fitness {np.mean(fitnesses):.3f}")
    row(
        "pygad.torchga",
        f"{peer / SEEDS:.1f} s, fitness {np.mean(expected):.3f}: {peer / seconds:.0f} x (target: "
        "10 x)",
    )
