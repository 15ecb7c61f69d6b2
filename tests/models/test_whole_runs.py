"""A network has the pipeline's protocols, searches, sweeps, pages and exports."""

import sys
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch

from bcinet import BCINetClassifier, InputError, load
from bcinet.config import compose
from bcinet.optimizers.lightning import loop
from bcinet.report.run import run_page
from bcinet.storage.records import RunRecords, StoredResults
from tests.support import plugins, signals

OWN = "model._target_=tests.support.plugins"
QUICK = ("epochs=15", "optimizer.lr=0.05", "optimizer.batch_size=48", "band=8-14")


def exported_probabilities(run):
    facts, test = run.results["decoder"], signals.trials(1)
    start = test.sample(facts["tmin"])
    x = torch.from_numpy(test.x[..., start : start + facts["n_times"]])
    return torch.jit.load(run.folder / "decoder.pt")(x).detach().numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PowerNet", "OnlyTraceable", "TrialByTrial", "LikeBraindecodes"])
def test_ones_own_network_is_scripted_or_traced(train, small, name):
    run = train(*small, f"{OWN}.{name}", *QUICK)
    assert run.results["accuracy"] > 0.8
    np.testing.assert_allclose(exported_probabilities(run), run.probabilities, atol=1e-4)


def test_a_network_that_cannot_be_exported_is_refused_before_training(command, small, monkeypatch):
    monkeypatch.setattr(loop, "train", lambda *_: pytest.fail("it was trained"))
    command("train", *small, f"{OWN}.ThroughNumpy").refused("ThroughNumpy", "Nothing was trained")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (f"{OWN}.Squeezing", "into (2,)"),
        (f"{OWN}.BatchCentred", "alone than in a batch"),
        (f"{OWN}.Softened", "Softened returns probabilities"),
        ("model=eegnet model.kernel=16", "seconds, not samples"),
    ],
)
def test_a_network_that_would_mislead_is_refused(evaluate, small, keys, words):
    assert words in evaluate.refused(*small, "epochs=1", *keys.split())


def test_a_network_whose_trace_would_mislead_is_refused(command, small):
    keys = (f"{OWN}.Clipping", "epochs=1")
    command("train", *small, *keys).refused("Clipping reads its input's values")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["EEGNet", "ShallowFBCSPNet", "ATCNet"])
def test_braindecodes_networks_train_export_and_load(train, small, monkeypatch, name):
    # torchaudio needs a build of torch of its own, and these networks do not use it.
    for module in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
        monkeypatch.setitem(sys.modules, module, MagicMock())
    pytest.importorskip("braindecode.models", reason="scripts/benchmark installs braindecode")
    run = train(*small, f"model._target_=braindecode.models.{name}", "epochs=1")
    np.testing.assert_allclose(exported_probabilities(run), run.probabilities, atol=1e-4)
    assert type(load(run.folder).members[0].head).__name__ == name


def test_a_network_gets_braindecodes_arguments_for_its_real_input():
    keys = {"model._target_": "tests.support.plugins.BraindecodeStyle", "model.prefers.rate": 64}
    fitted = signals.fit(signals.trials(classes=3), band="8-20", window="0-3", epochs=1, **keys)
    assert fitted.decoder.members[0].head.facts == [6, 3, 3 * 64, 64]


def test_what_a_model_prefers_yields_to_the_user():
    preferred, given = (
        compose({"model": "eegnet"}),
        compose({"model": "eegnet", "optimizer.lr": 0.01}),
    )
    prefers = preferred.config["model"]["prefers"]["optimizer"]
    assert preferred.config["optimizer"]["lr"] == prefers["lr"] != 0.01
    assert given.config["optimizer"] == preferred.config["optimizer"] | {"lr": 0.01}


@pytest.mark.parametrize("model", ["eegnet", "shallow"])
def test_a_network_is_scale_free(model):
    trials = signals.trials(count=16)
    volts, counts = (
        BCINetClassifier(sfreq=128, model=model, epochs=2, window="0-1")
        .fit(x, trials.y)
        .predict_proba(x)
        for x in (trials.x * 1e-6, trials.x * 40 + 3000)
    )
    np.testing.assert_allclose(volts, counts, atol=2e-3)


def test_the_estimator_takes_a_networks_class_and_not_an_instance():
    trials = signals.trials()
    model = BCINetClassifier(sfreq=128, model=plugins.PowerNet, epochs=1).fit(trials.x, trials.y)
    assert isinstance(model.decoder_.members[0].head, plugins.PowerNet)
    with pytest.raises(InputError, match="model=PowerNet"):
        model.set_params(model=plugins.PowerNet(6, 2)).fit(trials.x, trials.y)


def test_a_search_chooses_a_networks_band(evaluate, small):
    keys = (f"{OWN}.PowerNet", *QUICK[:3], "search.band=[20-30,8-14]", "search.folds=2")
    assert evaluate(*small, *keys).results["search"]["winner"] == {"band": "8-14 Hz"}


@pytest.mark.slow
def test_a_sweep_sets_networks_beside_the_pipeline(command, small):
    keys = ("model=pipeline,eegnet,shallow", "epochs=1", "hidden=5", "model.dropout=0.1")
    keys += ("window=0-2", "workers=1")
    ended = command("train", "-m", *small, *keys, "report=false", "hydra.sweep.dir=out")
    assert ended.status == 0
    assert "No effect on the chosen parts: hidden." in ended.out
    assert "No effect on the chosen parts: model.dropout." in ended.out
    models = [row["model"] for row in signals.rows(Path("out/summary.csv"))]
    assert models == ["pipeline", "eegnet", "shallow"]
    assert "model=eegnet " in ended.out
    page = run_page(RunRecords.read(Path("out/1"), StoredResults.read(Path("out/1"))))
    assert "EEGNet" in page.methods[0]


@pytest.mark.slow
def test_eegnet_on_the_second_competition(evaluate, shared):
    results = evaluate("dataset=bci2_iii", f"data_dir={shared}", "model=eegnet").results
    assert results["accuracy"] >= 0.83
