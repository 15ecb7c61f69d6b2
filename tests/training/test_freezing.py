"""Frozen layers end a fit with the very bits with which they began it."""

import re

import numpy as np
import pytest
import torch
from torch import nn

import bcinet
from bcinet import BCINetClassifier, InputError
from bcinet.config import compose
from bcinet.pipeline.checks import unused_keys
from tests.support import signals

EARLIER, NEW, TEST = (signals.trials(seed, count=16, channels=3) for seed in range(3))
SHORT = {"window": "0-1", "epochs": 2}


class Constrained(nn.Module):
    """Its norm limit writes into the weights, and its normalisation has no parameters."""

    def __init__(self, n_channels, n_classes):
        super().__init__()
        self.front = nn.Sequential(nn.Conv1d(n_channels, 4, 1), nn.BatchNorm1d(4, affine=False))
        self.classify = nn.Linear(4, n_classes)

    def forward(self, x):
        if self.training:
            self.front[0].weight.data.renorm_(2, 0, 0.1)
        return self.classify(self.front(x).square().mean(-1))


def fitted_on(trials, **keys):
    model = BCINetClassifier(sfreq=128, tmin=-0.5, ch_names=trials.channels, **SHORT, **keys)
    return model.fit(trials.x, np.array(trials.classes)[trials.y])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for name, keys in {"eegnet": {"model": "eegnet"}, "csp": {"features": "csp"}}.items():
        fitted_on(EARLIER, **keys).save(folder / f"{name}.pt")
    return folder


def changed(before, after):
    old, new = before.state_dict(), after.state_dict()
    return {re.sub(r"\.(weight|bias)$", "", n) for n in old if not old[n].equal(new[n])}


def test_init_keeps_frozen_weights_and_statistics_under_decay_and_early_stopping(stored):
    keys = {"optimizer.weight_decay": 1, "optimizer.patience": 2, "augment": "shift"}
    path = stored / "eegnet.pt"
    results = bcinet.evaluate(NEW, TEST, init=path, freeze=["temporal", "spatial*"], **keys)
    results.save("further")
    before, after = (bcinet.load(file).members[0].head for file in (path, "further"))
    assert {name.partition(".")[0] for name in changed(before, after)} == {
        *("depthwise", "pointwise", "separable_norm", "classifier", "bias")
    }
    assert all(parameter.requires_grad for parameter in after.parameters())
    assert "frozen: temporal, spatial and spatial_norm." in results.methods["augment"]


def test_a_frozen_normalisation_uses_its_stored_statistics_while_training():
    def record(layer, inputs):
        if isinstance(layer, nn.BatchNorm1d) and torch.is_grad_enabled():
            modes.append(layer.training)

    modes, keys = [], SHORT | {"model._target_": Constrained, "freeze": "front"}
    with nn.modules.module.register_module_forward_pre_hook(record):
        trained = signals.fit(NEW, **keys, **{"optimizer.patience": 5}).decoder
    assert modes == [False, False]
    other = signals.fit(TEST, **keys).decoder
    assert changed(trained.members[0].head, other.members[0].head) == {"classify"}
    assert trained.members[0].head.front[0].weight.flatten(1).norm(dim=1).min() > 0.11


@pytest.mark.parametrize(
    ("freeze", "moved"),
    [("features", "head"), ("head", "front.branches.0.feature")],
)
def test_a_stored_pipeline_has_stages(stored, freeze, moved):
    fitted = signals.fit(NEW, init=str(stored / "csp.pt"), freeze=freeze, epochs=2, adapt=False)
    names = changed(bcinet.load(stored / "csp.pt").members[0], fitted.decoder.members[0])
    # These only describe the new trials, for the decoder's patterns.
    names -= {"front.normalize.class_means", "front.normalize.variance"}
    assert names
    assert not [name for name in names if not name.startswith(moved)]


def test_finetune_leaves_a_frozen_band():
    def edges(**keys):
        member = signals.fit(NEW, **SHORT, head="lda", **keys).decoder.members[0]
        return member.front.branches[0].filter

    start = edges(filter="learnable")
    assert changed(start, edges(finetune=True))
    assert not changed(start, edges(finetune=True, freeze="filter"))


def test_transfer_trains_all_on_the_source_subjects_and_freezes_for_the_target():
    def network(**keys):
        keys |= SHORT | {"model": "eegnet", "transfer": [EARLIER]}
        return bcinet.evaluate(NEW, TEST, **keys).decoder.members[0].head

    frozen = network(freeze="temporal")
    assert changed(frozen, network(freeze=["temporal", "spatial"])) & {"temporal", "spatial"} == {
        "spatial"
    }
    # Another rate of learning shows in the layer only if the source subjects have trained it.
    assert "temporal" in changed(frozen, network(freeze="temporal", optimizer={"lr": 0.1}))


@pytest.mark.parametrize(
    ("freeze", "words"),
    [
        ("temporl", r"Did you mean temporal\? .* spatial_norm"),
        ("*", "no parameter to train"),
    ],
)
def test_bad_names_are_refused(stored, freeze, words):
    with pytest.raises(InputError, match=words):
        BCINetClassifier(init=stored / "eegnet.pt", options={"freeze": freeze}).fit(None)
    with pytest.raises(InputError, match=words):
        signals.fit(NEW, **SHORT, model="eegnet", freeze=freeze)


def test_it_is_noted_where_nothing_trains_end_to_end(stored):
    for keys in ({}, {"init": str(stored / "csp.pt"), "update": "head"}):
        assert "freeze" in unused_keys(compose().with_keys(keys | {"freeze": "head"}))
