"""A stored decoder comes back as a trainable module, and `init` goes on from it."""

import json
import pickle
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bcinet
from bcinet import BCINetClassifier, InputError, layers
from bcinet.optimizers import Backprop
from bcinet.parts import ORIGIN
from tests.conftest import ROOT
from tests.support import plugins, signals

TRAIN, TEST = signals.trials(0, depth=0.25), signals.trials(1, depth=0.25)
ARRAYS = {"sfreq": 128, "tmin": -0.5, "ch_names": TRAIN.channels}
FORMAT_1 = ROOT / "tests/stored/format_1"


def saved(**keys):
    model = BCINetClassifier(**ARRAYS, options={"epochs": 2} | keys).fit(TRAIN.x, TRAIN.y)
    model.save("decoder.pt")
    return model


def inputs(decoder, trials=TEST):
    start = trials.sample(decoder.metadata["tmin"])
    return torch.from_numpy(trials.x[..., start : start + decoder.n_times].copy())


def is_eager(decoder):
    return not any(isinstance(layer, torch.jit.ScriptModule) for layer in decoder.modules())


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"hidden": [5, 3], "finetune": True, "dataset.reference": "average"},
        {
            "preprocess": "ssa",
            "preprocess.restarts": 1,
            "head": "svm",
            "features": ["fbcsp", "hjorth"],
        },
        {"features": "tangent", "head": "knn", "adapt": True, "region": "motor"},
        {"features": "all26", "head": "rbf", "filter": "fft"},
        {"model": "eegnet"},
        {"model": "shallow", "filter": "none", "window": "0-1"},
        {"model._target_": "tests.support.plugins.OnlyTraceable", "model.sources": 3},
        {"model._target_": "tests.support.plugins.LikeBraindecodes"},
        {"features": "tests.support.plugins.Convolution", "head": "ridge"},
    ],
    ids=str,
)
def test_a_loaded_decoder_is_eager_and_predicts_the_same_without_pickle(keys, monkeypatch):
    expected = saved(**keys).predict_proba(TEST.x)
    for module, name in (
        (pickle, "load"),
        (pickle, "loads"),
        (pickle, "Unpickler"),
        (torch, "load"),
    ):
        monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("it unpickled"))
    decoder = bcinet.load("decoder.pt")
    assert is_eager(decoder)
    assert not decoder.training
    np.testing.assert_allclose(decoder(inputs(decoder)).detach(), expected, atol=1e-5)


@pytest.mark.parametrize(
    "keys", [{}, {"filter": "learnable", "head": "lda"}, {"model": "eegnet"}], ids=str
)
def test_every_parameter_of_a_loaded_decoder_trains(keys):
    saved(**keys)
    decoder = bcinet.load(".")
    before = [parameter.clone() for parameter in decoder.parameters()]
    Backprop(epochs=3).fit(decoder, inputs(decoder), torch.from_numpy(TEST.y))
    assert before
    assert not any(map(torch.equal, before, decoder.parameters()))


@pytest.mark.parametrize("keys", [{}, {"preprocess": "ssa", "preprocess.n_stationary": 5}], ids=str)
def test_filters_give_the_features_and_patterns_lie_under_the_planted_rhythms(keys):
    saved(**keys | {"csp.pairs": 1, "head": "lda", "normalize": "none", "filter": "none"})
    decoder = bcinet.load("decoder.pt")
    x = inputs(decoder)
    features = decoder.members[0].front(decoder.montage(x)).detach()
    variances = (decoder.filters_ @ x.numpy()).var(-1)
    np.testing.assert_allclose(np.log(variances), features, atol=0.02)
    assert decoder.patterns_.shape == (2, 6)
    assert keys or set(np.abs(decoder.patterns_).argmax(1)) == {0, 1}


def test_filters_exist_only_where_there_are_some():
    saved(features="hjorth")
    assert not hasattr(bcinet.load("decoder.pt"), "filters_")
    saved(model="eegnet")
    assert bcinet.load("decoder.pt").filters_.shape == (16, 6)


def test_a_decoder_of_the_first_release_loads_and_trains():
    decoder, scripted = bcinet.load(FORMAT_1), torch.jit.load(FORMAT_1 / "decoder.pt")
    x = 20 * torch.randn(8, decoder.n_channels, decoder.n_times)
    assert decoder.filters_.shape[1] == decoder.n_channels
    Backprop(epochs=1).fit(decoder, x, torch.arange(8) % 2)
    assert not decoder(x).allclose(scripted(x))


def test_a_class_that_is_gone_stays_as_torchscript(monkeypatch):
    Path("gone.py").write_text(Path(plugins.__file__).read_text())
    with monkeypatch.context() as patch:
        patch.syspath_prepend(".")
        expected = saved(**{"model._target_": "gone.PowerNet"}).predict_proba(TEST.x)
    del sys.modules["gone"]
    bcinet.parts._import.cache_clear()
    decoder = bcinet.load("decoder.pt")
    assert not is_eager(decoder)
    assert all(p.requires_grad for p in decoder.parameters())
    np.testing.assert_allclose(decoder(inputs(decoder)).detach(), expected, atol=1e-5)
    further = BCINetClassifier(**ARRAYS, init="decoder.pt").fit(TRAIN.x, TRAIN.y)
    assert not np.allclose(further.predict_proba(TEST.x), expected, atol=1e-4)
    further.save("further.pt")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(".")
        assert is_eager(bcinet.load("further.pt"))


def small_mlp(n_features, n_classes):
    return layers.MLP(n_features, n_classes, hidden=3)


def test_a_built_in_layer_that_a_users_function_has_made_is_stored():
    expected = saved(**{"head._target_": f"{__name__}.small_mlp"}).predict_proba(TEST.x)
    decoder = bcinet.load("decoder.pt")
    np.testing.assert_allclose(decoder(inputs(decoder)).detach(), expected, atol=1e-5)


def test_a_layer_that_serves_in_two_places_is_stored_for_both():
    model = saved(normalize="none")
    front = model.decoder_.members[0].front
    front.pick = front.preprocess
    model.save("decoder.pt")
    decoder = bcinet.load("decoder.pt")
    expected = model.predict_proba(TEST.x)
    np.testing.assert_allclose(decoder(inputs(decoder)).detach(), expected, atol=1e-5)


@pytest.mark.parametrize("nested", [False, True])
def test_a_file_cannot_have_a_function_called(nested):
    model = saved(**{"model._target_": "tests.support.plugins.PowerNet"})
    origin = {"target": "os.makedirs", "arguments": {"name": "called"}, "nested": []}
    if nested:
        call = {"_target_": "os.makedirs", "name": "called"}
        origin = {"target": "torch.nn.Identity", "arguments": {"a": [call]}, "nested": ["a"]}
    setattr(model.decoder_.members[0].head, ORIGIN, json.dumps(origin))
    model.save("decoder.pt")
    assert not is_eager(bcinet.load("decoder.pt"))
    assert not Path("called").exists()


@pytest.mark.slow
def test_init_starts_from_the_stored_weights_in_another_unit_and_order(evaluate, small):
    model = "model._target_=tests.support.plugins.PowerNet"
    first = evaluate(*small, model, "epochs=20", "adapt=false")
    for name, trials in (("more", signals.trials(2)), ("last", signals.trials(1))):
        x = trials.x[:, ::-1] * 1e-6
        signals.save(f"{name}.npz", replace(trials, x=x, channels=trials.channels[::-1]))
    keys = ("dataset.train=more.npz", "dataset.test=last.npz", f"init={first.folder}")
    still = evaluate(*keys, "optimizer.lr=1e-9", "report=true")
    assert (still.folder / "report.html").is_file()
    np.testing.assert_allclose(still.probabilities, first.probabilities, atol=1e-3)
    moved = evaluate(*keys)
    assert not np.allclose(moved.probabilities, first.probabilities, atol=1e-3)
    resolved = first.results["config"]["optimizer"] | {"batch_size": 32}
    assert moved.results["config"]["optimizer"] == resolved


def test_init_goes_on_learning(evaluate, small):
    first = evaluate(*small, "epochs=1", "optimizer.lr=0.0001", "seed=1")
    second = evaluate(*small, f"init={first.folder}", "epochs=30", "optimizer.lr=0.01", "band=1-2")
    assert second.results["accuracy"] > 0.85 > first.results["accuracy"]
    assert "No effect on the chosen parts: band." in second.out


@pytest.mark.slow
def test_init_never_scores_trials_that_any_earlier_run_trained_on(evaluate, small):
    first = evaluate(*small, "head=lda")
    assert "48 of the 48" in evaluate.refused(*small, f"init={first.folder}", "protocol=cv")
    signals.save("more.npz", signals.trials(2))
    keys = ("dataset.train=more.npz", "epochs=1")
    second = evaluate(*keys, "dataset.test=test.npz", f"init={first.folder}")
    seen = signals.trials(0)
    signals.save("renamed.npz", replace(seen, x=seen.x * 1e-6).take(np.arange(10)))
    assert "10 of" in evaluate.refused(*keys, "dataset.test=renamed.npz", f"init={second.folder}")
    resampled = ("dataset.test=train.npz", "dataset.resample=120", f"init={second.folder}")
    assert "48 of the 48" in evaluate.refused(*keys, *resampled)
    with zipfile.ZipFile(second.folder / "decoder.pt") as archive:
        assert json.loads(archive.read("archive/extra/training.json"))["format"] == 1


@pytest.mark.slow
def test_init_refuses_what_it_cannot_go_on_from(evaluate, small):
    assert "SVM" in evaluate.refused(*small, f"init={evaluate(*small, 'head=svm').folder}")
    init = f"init={evaluate(*small, 'head=lda').folder}"
    assert "search" in evaluate.refused(*small, init, "search=quick")
    assert "Cz" in evaluate.refused(*small, init, "dataset.channels=[C3,C4]")
    signals.save("three.npz", signals.trials(5, classes=3))
    assert "feet" in evaluate.refused("dataset.train=three.npz", init)


def test_the_estimator_goes_on_with_the_stored_order_of_classes(evaluate, small):
    first, names = (
        evaluate(*small, "dataset.classes=[right,left]", "head=lda"),
        np.array(TRAIN.classes),
    )
    model = BCINetClassifier(**ARRAYS, init=first.folder, epochs=1).fit(TRAIN.x, names[TRAIN.y])
    assert isinstance(model.decoder_.members[0].head, layers.LDA)
    assert model.classes_.tolist() == ["right", "left"]
    assert model.score(TEST.x, names[TEST.y]) > 0.8
    with pytest.raises(InputError, match="also hold 0, 1"):
        model.fit(TRAIN.x, TRAIN.y)


def test_the_estimator_warns_of_trials_that_only_init_has_seen():
    saved(head="lda")
    model = BCINetClassifier(**ARRAYS, init="decoder.pt").fit(TRAIN.x[:24], TRAIN.y[:24])
    with pytest.warns(UserWarning, match="was trained on"):
        model.predict(TRAIN.x[24:])
    with pytest.raises(InputError, match="24 trials that init was trained on"):
        model.score(TRAIN.x[24:].mean(1, keepdims=True) - TRAIN.x[24:], TRAIN.y[24:])
    assert model.score(TRAIN.x[:24], TRAIN.y[:24]) > 0.8
