"""Uneven classes weigh alike in every way of training a head."""

import copy

import pytest
import torch

from bcinet.layers import MLP
from bcinet.optimizers import Backprop, Genetic
from bcinet.optimizers.base import TrainingSet
from bcinet.optimizers.stacked import fit_stacked

Y = (torch.arange(60) % 6 == 0).long()


def test_the_stacked_loop_and_lightning_weigh_a_rare_class_alike():
    x = torch.randn(60, 3, generator=torch.Generator().manual_seed(0))
    options, head = Backprop(epochs=3, balance=True), MLP(3, 2, hidden=4, seed=0)
    twin = copy.deepcopy(head)
    (curves,) = fit_stacked(options, [[head]], [TrainingSet(x, Y, 0)])
    assert curves["training loss"] == pytest.approx(
        options.fit(twin, x, Y)["training loss"], abs=1e-5
    )
    torch.testing.assert_close(head(x), twin(x), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("balance", "share"), [(True, 1 / 2), (False, 1 / 6)])
@pytest.mark.parametrize("kind", ["stacked", "genetic"])
def test_without_evidence_a_head_gives_each_class_its_weight(kind, balance, share):
    x, head = torch.zeros(60, 1), MLP(1, 2, hidden=(), seed=0)
    if kind == "stacked":
        options = Backprop(lr=0.05, batch_size=60, balance=balance)
        fit_stacked(options, [[head]], [TrainingSet(x, Y, 0)])
    else:
        Genetic(epochs=40, balance=balance).fit(head, x, Y)
    assert head(x).softmax(1)[0, 1].item() == pytest.approx(share, abs=0.02)
