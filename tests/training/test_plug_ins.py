"""A user's classes are built with their own arguments, and whatever has parameters is trained."""

import io
import logging

import numpy as np
import pytest
import torch
from torch import nn

from bcinet import InputError, layers
from bcinet.deploy.export import export
from bcinet.optimizers import Backprop, Genetic
from tests.support import signals

PLUG_INS = "tests.support.plugins"
TRAIN, TEST = signals.trials(0, count=96, depth=0.25), signals.trials(1, count=96, depth=0.25)


def accuracy(fitted):
    return (fitted.probabilities(TEST).argmax(1) == TEST.y).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"head": "svm"}, {"optimizer": "ga", "optimizer.population": 20}], ids=str
)
def test_a_features_weights_are_trained_without_finetune(keys, caplog):
    keys = keys | {"features": f"{PLUG_INS}.Convolution"}
    with caplog.at_level(logging.INFO, "bcinet"):
        early, late = (signals.fit(TRAIN, epochs=epochs, **keys) for epochs in (1, 25))
    before, after = (
        f.decoder.members[0].front.branches[0].feature.mix.weight for f in (early, late)
    )
    assert (after - before).norm() > 0.2 * before.norm()
    assert accuracy(late) > 0.8
    assert "trains the parameters of Convolution" in caplog.text


@pytest.mark.parametrize(
    ("name", "trained"), [("HalfFitted", True), ("RandomByDesign", False), ("PlainLDA", False)]
)
def test_a_head_is_trained_if_its_fit_leaves_random_weights(name, trained):
    fitted = signals.fit(TRAIN, epochs=20, **{"head._target_": f"{PLUG_INS}.{name}"})
    assert bool(fitted.curves) == trained
    assert name == "RandomByDesign" or accuracy(fitted) > 0.8


@pytest.mark.parametrize(
    ("key", "name"),
    [
        ("features", "CentredPower"),
        ("features", "RunningMean"),
        ("preprocess._target_", "CentredSignals"),
        ("filter._target_", "CentredSignals"),
        ("head._target_", "CentredHead"),
        ("head._target_", "StartsBlank"),
    ],
)
def test_a_layer_that_reads_the_other_trials_of_its_batch_is_refused(key, name):
    with pytest.raises(InputError, match=f"{name} treats a trial otherwise alone"):
        signals.fit(TRAIN, epochs=1, **{key: f"{PLUG_INS}.{name}"})


@pytest.mark.parametrize("last", ["Softmax", "Sigmoid"])
def test_a_head_that_returns_probabilities_is_refused(last):
    with pytest.raises(InputError, match=f"SoftHead returns .* final {last.lower()}"):
        signals.fit(TRAIN, **{"head._target_": f"{PLUG_INS}.SoftHead", "head.last": last})


def exported(keys):
    fitted = signals.fit(TRAIN, **{"epochs": 2, "head": "lda"} | keys)
    (content,) = export(fitted, TRAIN, {}, []).values()
    x = torch.from_numpy(TEST.x[..., fitted.span.start : fitted.span.stop])
    return torch.jit.load(io.BytesIO(content))(x).detach(), fitted.probabilities(TEST, adapt=False)


@pytest.mark.parametrize(
    "keys",
    [
        {"head._target_": f"{PLUG_INS}.SoftHead", "head.last": "LogSoftmax"},
        {"head._target_": f"{PLUG_INS}.OneHotRegression"},
        {"head._target_": f"{PLUG_INS}.Regularised"},
        {"features": f"{PLUG_INS}.InPlace"},
        {"features": f"{PLUG_INS}.TracedPower", "filter._target_": f"{PLUG_INS}.ScriptableBranch"},
    ],
    ids=str,
)
def test_a_sound_layer_is_exported(keys):
    np.testing.assert_allclose(*exported(keys), atol=1e-4)


@pytest.mark.parametrize("name", ["BranchOnPeak", "BranchOnCount"])
def test_a_branch_that_a_trace_would_lose_is_refused(name):
    with pytest.raises(InputError, match=f"{name} reads its input's values"):
        exported({"features": f"{PLUG_INS}.{name}"})


def test_an_empty_subclass_of_rbf_trains_as_rbf_does():
    subclass = signals.fit(TRAIN, epochs=20, **{"head._target_": f"{PLUG_INS}.PlainRBF"})
    expected = signals.fit(TRAIN, epochs=20, features="csp", head="rbf").probabilities(TEST)
    np.testing.assert_allclose(subclass.probabilities(TEST), expected, atol=1e-3)
    assert len(subclass.curves["training loss"]) == 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", ("elu", 64)),
        ("head=svm", ("elu", 64)),
        ("head.kernel=7 head.activation=swish", ("swish", 7)),
        ("+head.kernel=7 +head.activation=tanh", ("tanh", 7)),
    ],
)
def test_a_head_never_gets_another_heads_defaults(evaluate, small, keys, expected):
    run = evaluate(*small, f"head._target_={PLUG_INS}.Picky", "epochs=1", *keys.split())
    head = run.typed.decoder.members[0].head
    assert (head.activation, head.kernel) == expected


def test_an_argument_without_a_default_needs_its_key():
    keys = {"head._target_": f"{PLUG_INS}.WithoutDefault", "epochs": 1}
    with pytest.raises(InputError, match=r"WithoutDefault: missing .*'activation'"):
        signals.fit(TRAIN, **keys)
    assert signals.fit(TRAIN, **keys, **{"head.activation": "relu"}).curves


def test_gelu_is_gelu_in_a_whole_run():
    head = signals.fit(TRAIN, epochs=2, **{"head.activation": "gelu"}).decoder.members[0].head
    x = torch.randn(4, head.hidden[0].weight.shape[1])
    torch.testing.assert_close(head(x), head.output(torch.nn.functional.gelu(head.hidden[0](x))))


def test_an_optimizers_options_are_understood_in_any_case_or_refused():
    def trained(**options):
        head, x = layers.MLP(2, 2, seed=0), torch.eye(2).repeat(4, 1)
        Backprop(epochs=3, **options).fit(head, x, torch.arange(8) % 2)
        return head(x)

    shouted = trained(method="SGD", loss="mse")
    assert shouted.equal(trained(method="sgd", loss="squared"))
    assert not shouted.allclose(trained())
    for kind, options in [
        (Backprop, {"method": "newton"}),
        (Backprop, {"loss": "hinge"}),
        (Genetic, {"fitness": "luck"}),
        (Genetic, {"start": "zero"}),
    ]:
        with pytest.raises(InputError, match="not known"):
            kind(**options)


def test_a_users_filter_gets_its_margin(train, small):
    run = train(*small, f"filter._target_={PLUG_INS}.Smooth", "head=lda", "report=true")
    assert run.results["decoder"]["n_times"] == 2.5 * 128 + 4
    assert run.results["accuracy"] > 0.8


def test_no_filter_leaves_the_window_alone(train, small):
    run = train(*small, "filter=none", "head=lda", "report=true")
    assert run.results["decoder"]["n_times"] == 2.5 * 128
    assert run.results["accuracy"] > 0.8


class Titled(nn.Module):
    summary = "The log-variance of each channel."

    def forward(self, x):
        return x.var(-1).log().flatten(1)


class LikeKeras(Titled):
    def summary(self):
        return str(self)


@pytest.mark.parametrize("kind", [Titled, LikeKeras])
def test_a_summary_that_is_no_layer_is_left_alone(kind):
    fitted = signals.fit(TRAIN, features=kind, head="lda")
    assert len(fitted.feature_names) == len(TRAIN.channels)
