import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from bcinet import InputError, layers
from bcinet.optimizers import Backprop, stacked
from bcinet.optimizers.base import TrainingSet, split_off_validation
from tests.support import signals


def blobs(count=70, seed=0, gap=1.0):
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(count) % 3
    return torch.randn(count, 5, generator=generator) + gap * torch.eye(3, 5)[y], y


@pytest.mark.parametrize(("method", "loss"), [("adam", "cross_entropy"), ("sgd", "squared")])
def test_training_equals_a_plain_torch_loop(method, loss):
    x, y = blobs()
    ours = layers.MLP(5, 3, 4, seed=0)
    plain = copy.deepcopy(ours)
    Backprop(epochs=5, method=method, loss=loss, weight_decay=0, seed=3).fit(ours, x, y)
    parameters, generator = plain.parameters(), torch.Generator().manual_seed(3)
    optimizer = (
        torch.optim.Adam(parameters, 0.01)
        if method == "adam"
        else torch.optim.SGD(parameters, 0.01, 0.9)
    )
    for _ in range(5):
        for batch in torch.randperm(70, generator=generator).split(32):
            optimizer.zero_grad()
            logits, targets = plain(x[batch]), torch.eye(3)[y[batch]]
            squared = (logits.sigmoid() - targets).square().sum(1).mean() / 2
            (
                squared if loss == "squared" else nn.functional.cross_entropy(logits, targets)
            ).backward()
            optimizer.step()
    torch.testing.assert_close(ours(x), plain(x))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [layers.MLP, layers.RBF])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"patience": 2, "lr": 0.1},
        {"loss": "squared", "method": "sgd"},
        {"method": "adamw"},
        {"method": "sgd", "momentum": 0},
    ],
)
def test_networks_trained_together_equal_each_trained_alone(kind, keys):
    training_sets = [
        TrainingSet(*blobs(count, seed), seed) for seed, count in enumerate((70, 66, 40))
    ]
    together = [[kind(5, 3, width, seed=p.seed) for width in (2, 7, 4)] for p in training_sets]
    alone, optimizer = copy.deepcopy(together), Backprop(epochs=12, **keys)
    stacked.fit_stacked(optimizer, together, training_sets)
    # Each training set and each width once, off the diagonal, where a transposition would hide.
    for row, column in enumerate((1, 2, 0)):
        training_set, a, b = training_sets[row], together[row][column], alone[row][column]
        replace(optimizer, seed=training_set.seed).fit(b, training_set.x, training_set.y)
        torch.testing.assert_close(a(training_set.x), b(training_set.x), atol=1e-3, rtol=0)


def test_early_stopping_returns_to_the_best_epoch():
    x, y = blobs(gap=0.3)
    network = layers.MLP(5, 3, 50, seed=0)
    losses = Backprop(epochs=300, patience=5, weight_decay=0).fit(network, x, y)["validation loss"]
    assert len(losses) == np.argmin(losses) + 6 < 300
    held_x, held_y = split_off_validation(TrainingSet(x, y, 0), 0.2).validation
    assert nn.functional.cross_entropy(network(held_x), held_y).item() == pytest.approx(
        min(losses), rel=1e-5
    )


def test_band_edges_that_start_wrong_move_to_the_planted_band():
    fitted = signals.fit(signals.trials(count=96), band="13-26", finetune=True, epochs=60)
    ((low, high),) = fitted.decoder.members[0].front.branches[0].filter.edges().tolist()
    assert low < 11 < high < 25
    test = signals.trials(seed=1, count=96)
    assert (fitted.probabilities(test).argmax(1) == test.y).mean() > 0.85


def test_divergence_is_reported():
    with pytest.raises(InputError, match="diverged"):
        Backprop(epochs=30, method="sgd", lr=1000).fit(
            layers.MLP(5, 3, activation="relu"), *blobs()
        )
