"""Whole runs on a pretend device, which raises where CUDA would, give the CPU's probabilities."""

import json
import math
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from bcinet import BCINetClassifier, layers
from bcinet.devices import seeded
from bcinet.optimizers import joint
from bcinet.pipeline.engine import fit_many
from bcinet.trials.folds import whole
from tests.layers import test_state
from tests.support import signals
from tests.support.pretend_device import NAME

PLUG_INS = "tests.support.plugins"
SEARCH = "search.folds=2 search.band=[8-14,8-30]"
SIZES = "search.hidden=[3,5] search.epochs=[2,4]"
# A head that is large enough to train on the device.
WIDE = "features=csp hidden=[300,300]"
# An export takes most of a small run's time, so each run tries several choices at once.
PIPELINES = {
    "csp": "features=csp",
    "wide": f"{WIDE} epochs=2 optimizer.patience=1",
    "rbf": "head=rbf epochs=3 filter=fft optimizer.method=sgd optimizer.loss=squared",
    "lda": "head=lda filter=butterworth dataset.reference=average dataset.notch=50 adapt=true",
    "ridge": "head=ridge features=tangent filter=elliptic calibrate=true region=central",
    "svm": "head=svm head.kernel=rbf features=fbcsp",
    "knn": "head=knn features=[band_power,barlow,time_domain,wavelet_rms] filter=learnable",
    "all26": "head=lda features=all26 select.keep=6 select.criterion=mutual_information",
    "morlet": "head=lda features=morlet filter=none",
    "validation": "features=csp hidden=[4,3] epochs=4 optimizer.patience=1 calibrate=true",
    "fixed ssa": "head=lda preprocess=ssa preprocess.n_stationary=4",
    "ga for rbf": "features=csp optimizer=ga epochs=3 head=rbf",
    "batched search": f"features=csp {SEARCH} search.window=[0-2,1-3] {SIZES}",
    "plain search": f"{SEARCH} search.head=[lda,ridge] features=tangent",
    "ensemble": "head=ridge features=tangent calibrate=true ensemble=[{band:mu},{region:motor}]",
}
# Each kind of member that `best` has, and two that share a filter.
MEMBERS = (
    "{region:central,band:8-30,window:0-2}",
    "{region:motor,band:8-30,window:0.5-4}",
    "{region:motor,features:csp,csp.pairs:2,band:[6-10,10-14],weight:3}",
    "{region:central,features:learnable_csp,head:mlp,band:7-32,window:0-4,weight:5}",
)
# Learnable filters on so few trials train on the host, which is quicker for them.
LEARNABLE = {
    "default": "",
    "lightning": "hidden=[4,3] epochs=6 optimizer.patience=1 calibrate=true augment=1",
    "ga for rbf": "optimizer=ga epochs=3 head=rbf learnable_csp.sources=2",
    "search": f"search.folds=2 {SIZES}",
    "best": f"experiment=best epochs=5 ensemble=[{','.join(MEMBERS)}]",
}
# These keep their trials on the host, and move a minibatch at a time.
END_TO_END = {
    "finetune": "finetune=true filter=learnable epochs=1 augment=1 adapt=true",
    "eegnet": "model=eegnet epochs=2 optimizer.scheduler=plateau",
    "shallow": "model=shallow epochs=1",
    "plug-ins": f"features={PLUG_INS}.Convolution head._target_={PLUG_INS}.Logistic epochs=1",
}
TRIALS, CHANNELS = 48, 6


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def fetched(traffic):
    """What went to the host, apart from the decoder on its way into a file."""
    return [transfer for transfer in traffic.to_host if not transfer.place.startswith("deploy/")]


def assert_trials_stayed(traffic):
    """Features and scores may come back, but no covariances, and nothing as large as they are."""
    assert fetched(traffic), "not even the probabilities came from the device"
    for transfer in fetched(traffic):
        assert transfer.nbytes < 4 * TRIALS * CHANNELS**2, transfer
        assert transfer.shape[1:][-2:] != (CHANNELS, CHANNELS), transfer


@pytest.fixture
def both(evaluate, train_on_device):
    """A run on the device, once it has agreed with the same run on the CPU."""

    def run(*keys):
        on_device = train_on_device(*keys)
        assert_same(on_device.probabilities, evaluate(*keys, "device=cpu").probabilities)
        return on_device

    return run


@pytest.mark.parametrize("name", PIPELINES)
def test_a_pipeline_agrees_and_keeps_its_trials_on_the_device(both, pretend, small, name):
    both(*small, *PIPELINES[name].split())
    assert_trials_stayed(pretend.traffic)


def test_a_genetic_search_agrees_and_keeps_its_trials_on_the_device(
    evaluate, train_on_device, pretend, small
):
    keys = "search=ga search.folds=2 search.population=6 search.generations=2 head=lda"
    actual, expected = (
        train_on_device(*small, *keys.split()),
        evaluate(*small, *keys.split(), "device=cpu"),
    )
    assert_same(actual.probabilities, expected.probabilities)
    assert actual.results["search"] == expected.results["search"]
    assert_trials_stayed(pretend.traffic)


@pytest.mark.parametrize("name", LEARNABLE)
def test_learnable_filters_agree(both, small, name):
    assert both(*small, *LEARNABLE[name].split()).results["learnt_bands"]


def as_large_networks(device):
    """The probabilities of networks that train together, as if they were worth the device."""
    trials, sizes = signals.trials(), [(3, 5), (3, 10), (5, 10)]
    jobs = [signals.unfitted({"hidden": h, "epochs": n, "device": device}) for h, n in sizes]
    with mock.patch.object(joint, "_HOST_PRODUCTS", 0):
        attempts = list(fit_many(jobs, trials, [whole(trials)]))
    return [attempt.result()[0].probabilities(signals.trials(1)) for attempt in attempts]


def test_large_learnable_networks_agree_and_keep_their_trials_on_the_device(pretend):
    assert_same(pretend(as_large_networks, NAME), as_large_networks("cpu"))
    assert_trials_stayed(pretend.traffic)


@pytest.mark.parametrize("name", END_TO_END)
def test_training_through_lightning_agrees(both, pretend, small, name):
    both(*small, *END_TO_END[name].split())
    # Lightning ends by taking the model back to the host, so it trained on the device.
    assert any(
        t.place == "optimizers/lightning/loop.py:train" and t.shape for t in pretend.traffic.to_host
    )


def test_ssa_removes_a_drifting_source_on_the_device(both, evaluate, pretend, small):
    trials = signals.trials()
    noise = np.random.default_rng(0).normal(size=trials.x[:, :1].shape)
    growing = np.geomspace(1, 100, len(trials))[:, None, None] * noise
    signals.save("train.npz", trials, X=trials.x + growing)
    run = both(*small, "head=lda", "preprocess=ssa")
    assert_trials_stayed(pretend.traffic)
    assert abs(run.probabilities - evaluate(*small, "head=lda").probabilities).max() > 0.01


def test_a_population_stays_on_the_device(both, pretend, small):
    population = 23
    both(*small, "features=csp", "optimizer=ga", "epochs=3", f"optimizer.population={population}")
    assert_trials_stayed(pretend.traffic)
    # Each genome's fitness is all that the host needs, apart from the final probabilities.
    shapes = {t.shape for t in fetched(pretend.traffic) if math.prod(t.shape) >= population}
    assert {shape for shape in shapes if TRIALS not in shape} == {(population,)}


def test_cross_validation_of_four_classes_agrees_and_has_a_page(both, pretend):
    signals.save("four.npz", signals.trials(classes=4))
    keys = "dataset=files", "dataset.train=four.npz", "protocol=cv", "epochs=3"
    both(*keys, "features=csp")
    assert_trials_stayed(pretend.traffic)
    run = both(*keys, "protocol.folds=2", "report=true")
    assert (run.folder / "report.html").is_file()


def test_a_stored_decoder_trains_on(both, train_on_device, small):
    first = train_on_device(*small, "epochs=2")
    second = both(*small, f"init={first.folder}", "epochs=2")
    assert abs(second.probabilities - first.probabilities).max() > 1e-3


def test_a_checkpoint_resumes(train, command_on_device, small):
    keys = (*small, "callbacks=checkpoint", "report=false", "download=false")
    for epochs in (2, 4):
        ended = command_on_device("train", *keys, f"epochs={epochs}", "hydra.run.dir=out")
        assert ended.status == 0, ended.err
    assert "Resuming" in ended.out
    fresh = train(*small, "callbacks=checkpoint", "epochs=4", "device=cpu")
    assert_same(signals.stored_probabilities(Path("out/predictions.csv")), fresh.probabilities)


def test_a_sweep_agrees_and_keeps_its_trials_on_the_device(
    command, command_on_device, pretend, small
):
    keys = ("-m", *small, "preprocess=none,ssa", "hidden=3,5", "epochs=2,4", "workers=1")
    keys += ("features=csp", "report=false", "download=false")
    ended = command_on_device("train", *keys, "hydra.sweep.dir=device")
    assert ended.status == 0, ended.err
    assert_trials_stayed(pretend.traffic)
    assert command("train", *keys, "device=cpu", "hydra.sweep.dir=cpu").status == 0
    jobs = [sorted(Path(folder).rglob("predictions.csv")) for folder in ("device", "cpu")]
    assert len(jobs[0]) == 8
    for actual, expected in zip(*jobs, strict=True):
        assert_same(signals.stored_probabilities(actual), signals.stored_probabilities(expected))


def test_an_epoch_sends_nothing_to_the_host(train_on_device, pretend, small):
    counts = []
    for epochs in (2, 6):
        train_on_device(*small, *WIDE.split(), f"epochs={epochs}")
        counts.append((len(pretend.traffic.to_host), pretend.traffic.operations))
    assert counts[0][0] == counts[1][0] > 0
    assert counts[0][1] < counts[1][1]


@pytest.mark.parametrize(("keys", "most"), [("", 5500), ("features=csp adapt=false", 3400)])
def test_a_run_launches_few_kernels(train_on_device, pretend, keys, most):
    train_on_device("dataset=simulated", *keys.split())
    assert 100 < pretend.traffic.operations < most


def estimated(device):
    trials = signals.trials()
    classifier = BCINetClassifier(sfreq=trials.sfreq, tmin=trials.tmin, epochs=3, device=device)
    classifier.fit(trials.x, trials.y)
    return classifier.decoder_.start.device.type, pickle.dumps(classifier)


def test_a_pickled_estimator_loads_where_its_device_is_not(pretend):
    device, pickled = pretend(estimated, NAME)
    assert device == NAME
    loaded, expected = pickle.loads(pickled), pickle.loads(estimated("cpu")[1])
    x = signals.trials().x
    assert_same(loaded.predict_proba(x), expected.predict_proba(x))
    assert_same(loaded.decoder_.patterns_, expected.decoder_.patterns_)


def alone(name, device):
    """A layer's output, and the devices of its tensors, after a fit on the device."""
    x = test_state.CASES[name][1].to(device, copy=True)
    with seeded(0):
        layer = test_state.fresh(name).to(device)
        if hasattr(layer, "fit"):
            layer.fit(x, test_state.Y.to(device))
    output = layer(x.requires_grad_())
    if output.requires_grad:
        output.sum().backward()
    places = {tensor.device.type for tensor in (output, *layer.state_dict().values())}
    return output.detach().cpu().numpy(), places


@pytest.mark.parametrize("name", layers.__all__)
def test_a_layer_alone_fits_and_differentiates_on_the_device(pretend, name):
    actual, places = pretend(alone, name, NAME)
    assert places == {NAME}
    assert_same(actual, alone(name, "cpu")[0])


@pytest.mark.parametrize(
    "keys",
    ["head=lda search.band=[8-14,20-30] search.folds=2", "epochs=2", "features=hjorth head=lda"],
)
def test_permutations_and_analyses(evaluate, train_on_device, small, keys):
    keys = (*small, *keys.split(), "permutations=3", "window=0.5-1.5")
    actual = train_on_device(*keys, "analysis=all").results
    expected = evaluate(*keys, "device=cpu").results
    assert actual["permutations"] == expected["permutations"]
    assert len(actual["analyses"]) == 5


def test_a_self_paced_run_gives_the_same_commands(train_on_device, self_paced):
    files = [f"dataset.{part}={self_paced.parent / part}.vhdr" for part in ("train", "test")]
    actual = train_on_device("experiment=live", *files).results["commands"]
    expected = json.loads((self_paced / "results.json").read_text())["commands"]
    assert [actual[name] for name in ("hits", "false")] == [expected["hits"], expected["false"]]
