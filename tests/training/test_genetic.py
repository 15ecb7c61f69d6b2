import numpy as np
import pytest
import torch
from torch import nn

from bcinet import layers
from bcinet.optimizers import Backprop, Genetic
from tests.support import signals

Y = torch.arange(90) % 3
X = torch.randn(90, 5, generator=torch.Generator().manual_seed(0)) + 2.5 * torch.eye(3, 5)[Y]


@pytest.mark.parametrize("kind", [layers.MLP, layers.RBF])
@pytest.mark.parametrize("fitness", ["loss", "accuracy"])
def test_evolution_learns_and_leaves_the_model_at_its_best(kind, fitness):
    network = kind(5, 3, 6, seed=0)
    best = Genetic(epochs=60, fitness=fitness, weight_decay=0).fit(network, X, Y)["best fitness"]
    accuracy, loss = (
        (network(X).argmax(1) == Y).float().mean(),
        nn.functional.cross_entropy(network(X), Y),
    )
    assert len(best) == 60 and best == sorted(best) and accuracy > 0.85
    assert best[-1] == pytest.approx(
        (-loss if fitness == "loss" else accuracy).item(), abs=0.5 / 90
    )


def test_the_fitness_holds_the_penalty_that_backprop_descends():
    network = layers.MLP(5, 3, 6, seed=0)
    best = Genetic(epochs=5, weight_decay=0.2).fit(network, X, Y)["best fitness"][-1]
    penalty = 0.1 * sum(matrix.square().sum() for matrix, _ in network.layers())
    loss = nn.functional.cross_entropy(network(X), Y) + penalty
    assert best == pytest.approx(-loss.item(), rel=1e-5)


def test_a_generation_is_one_forward_pass():
    network, calls = layers.MLP(5, 3), []
    network.register_forward_hook(lambda *_: calls.append(1))
    Genetic(epochs=7).fit(network, X, Y)
    assert len(calls) == 8


def test_the_seed_fixes_the_result_and_global_generators_are_untouched():
    def evolved(seed):
        network = layers.MLP(5, 3, seed=0)
        Genetic(epochs=5, seed=seed).fit(network, X, Y)
        return network(X)

    np.random.seed(1)
    assert evolved(0).equal(evolved(0)) and not evolved(0).equal(evolved(1))
    assert np.random.random() == np.random.RandomState(1).random_sample()


def test_starting_from_backprop_is_never_worse_than_it():
    ours, theirs = layers.MLP(5, 3, seed=0), layers.MLP(5, 3, seed=0)
    Genetic(epochs=2, start="backprop", weight_decay=0).fit(ours, X, Y)
    Backprop(weight_decay=0).fit(theirs, X, Y)
    assert (
        nn.functional.cross_entropy(ours(X), Y) <= nn.functional.cross_entropy(theirs(X), Y) + 1e-6
    )


def test_finetuning_evolves_filters_but_not_buffers():
    keys = {"optimizer": "ga", "epochs": 5, "optimizer.population": 12, "filter": "learnable"}
    fixed, tuned = (
        signals.fit(signals.trials(), finetune=on, **keys).decoder.members[0].front.branches[0]
        for on in (False, True)
    )
    assert not tuned.filter.edges().equal(fixed.filter.edges())
    assert not tuned.feature.directions.equal(fixed.feature.directions)
    assert tuned.feature.whitener.equal(fixed.feature.whitener)
