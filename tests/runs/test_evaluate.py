"""`bcinet.evaluate` is the command's run, from Python and without a folder."""

import json
import shlex
import subprocess
import sys
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import bcinet
from bcinet import InputError
from bcinet.layers import CSP
from bcinet.models import EEGNet
from bcinet.runs import files
from bcinet.runs.api import command_keys, spec_for
from tests.conftest import ROOT
from tests.support import live, people, signals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRAIN, TEST = (replace(signals.trials(seed, 24, depth=0.2), unit="uV") for seed in (0, 1))


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def probabilities(results, trials=TEST):
    first = trials.sample(results.metadata["tmin"])
    x = trials.X[..., first : first + results.metadata["n_times"]]
    return results.decoder(torch.from_numpy(x)).numpy()


@pytest.fixture(scope="module")
def lda():
    return bcinet.evaluate(TRAIN, TEST, head="lda", report=False)


def test_paths_trials_and_epochs_give_one_decoder(lda):
    for name, trials in (("a.npz", TRAIN), ("b.npz", TEST)):
        signals.save(name, trials, unit="uV")
    forms = [(Path("a.npz"), ["b.npz"]), (TRAIN, "b.npz"), (bcinet.read_trials("a.npz"), TEST)]
    for train, test in forms:
        results = bcinet.evaluate(train, test, head="lda")
        np.testing.assert_allclose(probabilities(results), probabilities(lda), atol=1e-4)
    from_epochs = bcinet.evaluate(TRAIN.to_epochs(), TEST.to_epochs(), head="lda")
    assert from_epochs.confusion == lda.confusion
    assert from_epochs.roc_auc == pytest.approx(lda.roc_auc)
    assert lda.accuracy == np.mean(probabilities(lda).argmax(1) == TEST.y) > 0.7


def test_a_saved_run_is_what_its_own_command_writes(command, small):
    keys = {"head": {"name": "svm", "c": np.float64(2)}, "band": (8, 14), "report": False}
    results = bcinet.evaluate("train.npz", "test.npz", events={"left": "l", "right": "r"}, **keys)
    results.save("python")
    assert command("train", *shlex.split(results.command)[1:], "hydra.run.dir=shell").status == 0
    saved, written = (json.loads(Path(f, "results.json").read_text()) for f in ("python", "shell"))
    assert saved == results.to_dict()
    assert saved["classes"] == ["l", "r"]
    assert saved | {"seconds": 0} == written | {"seconds": 0}
    for name in ("predictions.csv", "methods.md", "diagnostics.json", ".hydra/config.yaml"):
        assert Path("python", name).read_bytes() == Path("shell", name).read_bytes()


@pytest.mark.parametrize(
    "keys",
    [
        {"epochs": 1, "callbacks": "checkpoint", "trainer": {"logger": "csv"}},
        {"epochs": 1, "optimizer.logger": "csv", "search": {"hidden": range(2, 4)}},
        {"head": "lda", "permutations": 3, "analysis": "training_size", "export": "prior"},
    ],
)
def test_nothing_is_written_or_printed(keys, capfd):
    results = bcinet.evaluate(TRAIN, TEST, **keys)
    assert not everything()
    assert capfd.readouterr() == ("", "")
    assert results.files == []
    assert bool(results.search) == ("search" in keys)
    assert bool(results.permutations and results.analyses) == ("analysis" in keys)


def test_notes_are_warnings_at_the_callers_line():
    with pytest.warns(UserWarning, match="No effect on the chosen parts: hidden") as caught:
        results = bcinet.evaluate(TRAIN, head="lda", hidden=3)
    assert [str(warning.message) for warning in caught] == results.notes
    assert caught[0].filename == __file__
    assert (results.protocol, results.unused_keys) == ("cv", ["hidden"])


def test_simulated_trials_that_nobody_asked_for_get_a_warning():
    with pytest.warns(UserWarning, match="SIMULATED data, since no dataset is named"):
        assert bcinet.evaluate(None, head="lda").simulated


@pytest.mark.parametrize(
    ("given", "dotted"),
    [
        ({"head": {"c": np.int64(2)}}, {"head.c": 2}),
        ({"head": {"name": "svm", "c": 2}}, {"head": "svm", "head.c": 2}),
        ({"band": np.array([[8, 12], [12, 30]])}, {"band": [[8, 12], [12, 30]]}),
        ({"events": {np.int64(1): "left"}}, {"dataset.events": {1: "left"}}),
        ({"dataset": {"events": {1: "left"}}}, {"dataset.events": {1: "left"}}),
        ({"init": Path("run"), "sfreq": 128}, {"init": "run", "dataset.sfreq": 128}),
        ({"model": EEGNet}, {"model._target_": EEGNet}),
        ({"features": {"_target_": "a.B"}}, {"features": {"_target_": "a.B"}}),
        ({"transfer": "others"}, {"transfer": "others"}),
        ({"transfer": Path("prior.pt")}, {"transfer.prior": "prior.pt"}),
        ({"transfer": ["a/${subject}.fif"]}, {"transfer.files": ["a/${subject}.fif"]}),
    ],
)
def test_keys_as_python_gives_them(given, dotted):
    # NumPy's numbers equal Python's, and are told apart by their reprs.
    assert repr(command_keys(given)) == repr(dotted)


@pytest.mark.parametrize(
    ("parts", "keys", "words"),
    [
        ((TRAIN, TRAIN), {}, "24 of the 24 test trials are also training trials"),
        ((TRAIN, TRAIN.take(np.arange(4)).to_epochs()), {}, "4 test trials are also training"),
        ((TRAIN.X, TRAIN.y), {}, "Give arrays to BCINetClassifier"),
        ((TRAIN,), {"dataset.train": "a.npz"}, "both give trials"),
        ((TRAIN,), {"init": torch.nn.Identity()}, "Save the decoder first"),
        ((None, TEST), {}, "none to train on"),
        ((TRAIN,), {"dataset": "physionet"}, "brings its own trials"),
        ((TRAIN,), {"haed": "lda"}, "Did you mean head"),
        ((TRAIN,), {"model": torch.nn.Identity()}, "takes a class"),
        ((TRAIN,), {"subject": "all"}, "bcinet.sweep"),
        ((TRAIN,), {"config_dir": "nowhere"}, "no config folder"),
        (("missing.npz",), {}, "matches no recording"),
    ],
)
def test_refusals(parts, keys, words):
    with pytest.raises(InputError, match=words):
        bcinet.evaluate(*parts, **keys)


def test_saving_replaces_only_its_own_files(lda):
    for _ in range(2):
        lda.save("out")
    x = torch.randn(2, len(TRAIN.channels), lda.metadata["n_times"]) * 10
    torch.testing.assert_close(bcinet.load("out")(x), lda.decoder(x), atol=1e-4, rtol=0)
    Path("out/methods.md").write_text("mine")
    before = everything()
    with pytest.raises(InputError, match=r"methods\.md, changed"):
        lda.save("out")
    assert everything() == before


def test_training_the_decoder_further_changes_nothing_that_is_saved():
    results = bcinet.evaluate(TRAIN, TEST, model=EEGNet, epochs=1, adapt=False, report=False)
    before = probabilities(results)
    for parameter in results.decoder.parameters():
        parameter.zero_()
    results.save("out")
    np.testing.assert_allclose(
        signals.stored_probabilities(Path("out/predictions.csv")), before, atol=1e-5
    )
    assert "bcinet.models.eegnet.EEGNet" in Path("out/.hydra/config.yaml").read_text()


def test_a_file_that_cannot_be_made_costs_no_other(monkeypatch):
    results = bcinet.evaluate(TRAIN, TEST, head="lda", report=False)
    monkeypatch.setattr(files, "diagnose", lambda *_: 1 / 0)
    with pytest.raises(InputError, match=r"diagnostics\.json could not be made .* is in out"):
        results.save("out")
    assert Path("out/decoder.pt").is_file()


def test_a_figure_is_the_pages_and_an_unknown_name_lists_them(lda):
    axes = lda.plot("confusion").axes[0]
    assert [int(text.get_text()) for text in axes.texts] == np.ravel(lda.confusion).tolist()
    with pytest.raises(InputError, match=r"Did you mean roc\? Choose from: accuracy, confusion"):
        lda.plot("rocs")
    assert not everything()


def test_a_fit_lies_few_calls_below_the_command(command, small, monkeypatch):
    depths, fit = [], CSP.fit

    def counted(*arguments):
        paths = (Path(frame.filename) for frame in traceback.extract_stack())
        depths.append(sum(path.is_relative_to(ROOT / "bcinet") for path in paths))
        fit(*arguments)

    monkeypatch.setattr(CSP, "fit", counted)
    keys = "features=csp", "epochs=1", "report=false", "hydra.run.dir=out"
    assert command("train", *small, *keys).status == 0
    assert 0 < max(depths) < 10


IMPORTS = """
import sys, bcinet
bcinet.evaluate("a.npz", report=False, protocol={"folds": 2}).save("out")
print(*sys.modules)
from bcinet.cli.train import main
main()
print(*sys.modules)
"""


def test_a_default_run_imports_no_library_that_it_does_not_use(small):
    signals.save("a.npz", TRAIN)
    words = [sys.executable, "-W", "ignore", "-c", IMPORTS, *small, "report=false"]
    lines = subprocess.check_output(words, text=True).splitlines()
    by_function, with_command = set(lines[0].split()), set(lines[-1].split())
    slow = {"lightning", "matplotlib", "mne", "pandas", "sklearn", "torchmetrics"}
    assert "torch" in by_function & with_command
    assert not {*slow, "scipy.signal", "scipy.stats"} & by_function
    assert not {"lightning", "torch._dynamo"} & with_command


def test_other_people_come_as_files_or_in_memory():
    people.study("abc")
    keys = {"head": "lda", "protocol.train_trials": 4}
    days = [f"study/${{subject}}_day{day}.npz" for day in (1, 2)]
    named = bcinet.evaluate(*days, subject="b", transfer="others", **keys)
    assert named.transfer.people == ["a", "c"]
    others = [bcinet.read_trials(f"study/{name}_day*.npz").to_epochs() for name in "ac"]
    given = bcinet.evaluate(*days, subject="b", transfer=others, **keys)
    assert given.transfer.n_trials == named.transfer.n_trials


def test_a_self_paced_run():
    train, test = (live.record(Path(f"{seed}.vhdr"), *live.cued(seed)) for seed in (0, 1))
    results = bcinet.evaluate(train, test, experiment="live", callbacks="checkpoint")
    assert results.commands.trials == results.n_test
    assert results.decoder.metadata["commands"]["threshold"] == results.commands.runs[0].threshold
    assert not list(Path().glob("*/"))


def test_a_config_folder_and_a_named_data_set():
    Path("mine/head").mkdir(parents=True)
    Path("mine/head/near.yaml").write_text("name: near\n_target_: bcinet.layers.KNN\nk: 1\n")
    spec = spec_for(
        None, None, {"dataset": "simulated", "config_dir": Path("mine"), "head": "near"}
    )
    assert (spec.dataset.name, spec.config["head"]["k"]) == ("simulated", 1)
    assert spec.overrides == ("dataset=simulated", "head=near", "--config-dir=mine")
