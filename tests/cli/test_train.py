import errno
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from hydra.core.hydra_config import HydraConfig

from bcinet.cli import train as app
from bcinet.config import compose
from bcinet.config.catalog import Catalog
from bcinet.runs import files
from bcinet.values import Interval
from tests.support import signals

PLAIN_TORCH = """
import json, sys, numpy as np, torch
sys.modules["bcinet"] = None
extra = {"bcinet.json": ""}
decoder = torch.jit.load(sys.argv[1], _extra_files=extra)
meta, data = json.loads(extra["bcinet.json"]), np.load("test.npz")
start = round((meta["tmin"] - float(data["tmin"])) * meta["sfreq"])
x = torch.tensor(data["X"][..., start : start + meta["n_times"]])
print(json.dumps([decoder.step(x)[0].tolist(), decoder(x).tolist()]))
"""


@pytest.mark.slow
def test_the_decoder_reproduces_the_predictions_in_plain_torch(train, evaluate, small):
    run = train(*small)
    printed = subprocess.run(
        [sys.executable, "-c", PLAIN_TORCH, run.folder / "decoder.pt"],
        capture_output=True,
        check=True,
    )
    stepped, called = json.loads(printed.stdout)
    np.testing.assert_allclose(stepped, run.probabilities, atol=1e-4)
    np.testing.assert_allclose(called, evaluate(*small, "adapt=false").probabilities, atol=1e-4)
    rows = signals.rows(run.folder / "predictions.csv")
    assert list(rows[0]) == [
        "trial",
        "fold",
        "label",
        "predicted",
        "p_left",
        "p_right",
        "file",
        "onset",
    ]
    assert (
        run.results["accuracy"]
        == np.mean([row["label"] == row["predicted"] for row in rows])
        > 0.85
    )
    assert set(run.results["inputs"]) == {"train.npz", "test.npz"}
    assert run.results["format"] == 6


@pytest.mark.slow
def test_without_a_dataset_the_first_and_last_lines_say_simulated(train):
    run = train("subject=3", "band=8-40", "head=lda")
    first, *_, last = run.out.strip().splitlines()
    assert first == last
    assert "SIMULATED" in first
    assert "dataset=bci4_2a subject=3" in first
    saved = yaml.safe_load((run.folder / ".hydra" / "config.yaml").read_text())
    assert saved["dataset"]["name"] == run.results["dataset"] == "simulated"


def test_an_optional_group_turns_off_as_a_flag_does(train, small):
    keys = ("search=false", "preprocess=null", "experiment=off", "head=lda")
    config = train(*small, *keys).results["config"]
    assert (config["search"]["name"], config["preprocess"]["name"]) == ("none", "none")


def test_the_stored_command_repeats_the_run(train, small):
    keys = ("band=[8-12,12-30]", "hidden=[6,4]", "seed=3", "dataset.classes=[right,left]")
    run = train(*small, *keys, "epochs=3")
    assert np.array_equal(
        train(*shlex.split(run.results["command"])[1:]).probabilities, run.probabilities
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("band=8-70", "Nyquist"),
        ("band=8,40", "-m"),
        ("bnad=8-40", "Did you mean band?"),
        ("head.kernal=rbf", "Did you mean head.kernel?"),
        ("+bnad=8-40", "Did you mean band?"),
        ("head=mpl", "Did you mean mlp?"),
        ("hidden=0", "whole number"),
        ("dataset.train=gone.edf", "matches no recording"),
        ("experiment=best export=onnx", "Tangent"),
        ("+head.depth=3", "depth"),
        ("features=tests.support.plugins.Unscriptable head=lda", "cannot be compiled"),
        ("subject", "key=value"),
        ("head.name=svm", "head="),
        ("preset=best", "experiment="),
        ("band=${nothing}", "nothing"),
        ("head.C=10", "Did you mean head.c?"),
        ("lr=0.1", "Did you mean optimizer.lr?"),
        ("search=true", "Choose from: ga, none, paper, quick"),
        ("head=null", "Choose from"),
        ("head=3", "Choose from"),
        ("head=[mlp,rbf]", "add -m"),
        ("head=mlp,rbf", "Add -m"),
        ("optimizer.logger={_target_:lightning.pytorch.loggers.WandbLogger}", "package wandb"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(command, small, keys, words):
    command("train", *small, *keys.split(), "hydra.run.dir=out").refused(words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("band=40-8", "reversed"),
        ("band=0-30", "0 Hz"),
        ("band=fast", "8-30"),
        ("window=1-9", "outside the trials"),
        ("window=1-1.05", "too short"),
        ("dataset=simulated subject=12", "no subject 12"),
        ("features=[csp,hjort]", "Did you mean hjorth?"),
        ("dataset.classes=[left]", "one class only"),
        ("hidden=[4,4] head=rbf", "one hidden layer"),
        ("epochs=many", "whole number"),
        ("device=cuda:7", "not available"),
        ("dataset.test=null protocol=holdout", "no test part"),
        ("protocol=loso", "needs other subjects"),
        ("dataset=bci4_2a download=false", "A01T.mat is missing"),
        ("preprocess=ssa features=average_power", "C4 with C3"),
        ("finetune=true head=svm", "finetune"),
        ("head._target_=nowhere.Head", "Cannot import"),
        ("experiment=best window=7-9", "outside the trials"),
        ("experiment=best band=8-70", "Nyquist"),
        ("experiment=best band=35-45", "No member"),
        ("band=[8,12,30]", "band=[8-12,12-30]"),
        ("dataset.tmin=-500", "dataset.tmin=-0.5"),
    ],
)
def test_a_value_that_cannot_work_is_named(evaluate, small, keys, words):
    assert words in evaluate.refused(*small, *keys.split())


@pytest.mark.parametrize(
    ("key", "typed", "expected"),
    [
        ("band", "8-40Hz", (8, 40)),
        ("band", "[8,40]", (8, 40)),
        ("band", "8 – 40 hz", (8, 40)),
        ("band", "mu", (8, 12)),
        ("window", "-0.5-2", (-0.5, 2)),
        ("window", "[-0.5,2]", (-0.5, 2)),
        ("window", "500-2500ms", (0.5, 2.5)),
    ],
)
def test_bands_and_windows_as_people_type_them(evaluate, small, key, typed, expected):
    config = evaluate(*small, "head=lda", f"{key}={typed}").results["config"]
    assert getattr(compose({key: config[key]}), key) in (
        Interval(*expected),
        (Interval(*expected),),
    )


def test_keys_without_effect_are_noted_in_one_line(train, small):
    out = train(
        *small,
        "head=lda",
        "hidden=20",
        "preprocess=none",
        "preprocess.n_stationary=12",
        "csp.pairs=2",
    ).out
    assert [line for line in out.splitlines() if "No effect" in line] == [
        "Note: No effect on the chosen parts: hidden, preprocess.n_stationary."
    ]


@pytest.mark.parametrize("preset", Catalog().paths("experiment"))
def test_python_and_hydra_compose_the_same_settings(command, preset):
    ended = command(
        "train", f"experiment={preset}", "head=svm", "search=quick", "head.c=2", "--cfg", "job"
    )
    composed = compose({"experiment": preset, "head": "svm", "search": "quick", "head.c": 2}).config
    # Hydra also shows the trainer's keys that are not set.
    assert yaml.safe_load(ended.out) | {"trainer": {}} == composed


def test_cv_uses_the_training_part_unless_told_to_pool(evaluate, small):
    counts = [
        evaluate(*small, "head=lda", "protocol=cv", f"protocol.trials={t}").results["n_test"]
        for t in ("train", "all")
    ]
    assert counts == [48, 96]


@pytest.mark.slow
def test_a_users_own_parts_plug_in(train, small):
    keys = (
        "features=[csp,{_target_:tests.support.plugins.PeakToPeak,power:0.5}]",
        "head._target_=tests.support.plugins.Logistic",
        "preprocess._target_=tests.support.plugins.Demean",
        "epochs=25",
    )
    run = train(*small, *keys)
    assert len(run.results["features"]) == 12
    assert run.results["accuracy"] > 0.8
    assert np.array_equal(train(*small, *keys).probabilities, run.probabilities)


def test_lightnings_csv_logger(train, small):
    run = train(*small, "optimizer.logger=csv", "epochs=7")
    assert len(signals.rows(run.folder / "logs" / "version_0" / "metrics.csv")) == 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "status"),
    [(OSError(errno.ENOSPC, "No space left on device"), 1), (KeyboardInterrupt(), 130)],
)
def test_a_full_disk_or_ctrl_c_keeps_the_earlier_result(
    train, small, command, monkeypatch, error, status
):
    folder = train(*small, "head=lda").folder

    def content():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    def fail(*_):
        raise error

    before = content()
    monkeypatch.setattr(files, "diagnose", fail)
    ended = command("train", *small, "band=8-12", f"hydra.run.dir={folder}")
    assert (ended.status, ended.err.count("\n"), content()) == (status, 1, before)


def test_the_stored_command_repeats_a_run_whose_paths_hold_the_subject(train):
    signals.save("s7.npz", signals.trials())
    first = train("dataset.train=s${subject}.npz", "head=lda")
    again = train(*shlex.split(first.results["command"])[1:])
    assert again.results["subject"] == "7"
    assert (again.probabilities == first.probabilities).all()


@pytest.mark.slow
def test_a_given_band_and_window_bound_every_member_of_best(evaluate, small):
    run = evaluate(*small, "experiment=best", "window=1-3", "band=8-20", "epochs=2")
    bands = json.loads((run.folder / "diagnostics.json").read_text())["bands"]
    assert run.results["decoder"]["window"] == [1, 3]
    assert (np.min(bands), np.max(bands)) == (8, 20)


def test_keys_that_a_search_overrides_are_noted(evaluate, small):
    keys = ("search.epochs=1-3", "epochs=2", "optimizer.patience=2", "region=motor")
    out = evaluate(*small, *keys, "preprocess=ssa").out
    assert "search chooses epochs" in out
    assert "parts: optimizer.patience." in out


def test_the_stored_command_finds_a_users_own_config(train, small):
    Path("mine/head").mkdir(parents=True)
    Path("mine/head/own.yaml").write_text("name: own\n_target_: bcinet.layers.LDA")
    *keys, option = shlex.split(train("--config-dir=mine", *small, "head=own").results["command"])
    assert option == f"--config-dir={Path('mine').resolve()}"
    assert "head=own" in keys


def test_a_plain_run_skips_hydras_app_and_a_part_can_ask_hydra_for_its_folder(
    command, small, monkeypatch
):
    seen = []
    monkeypatch.setattr("hydra.main", lambda **_: pytest.fail("Hydra's app composes twice more"))
    monkeypatch.setattr(app, "run_and_show", lambda spec: seen.append((spec, HydraConfig.get())))
    assert command("train", *small, "hidden=7", "hydra.run.dir=out/h${hidden}").status == 0
    [(spec, hydra)] = seen
    assert spec.folder == Path(hydra.runtime.output_dir) == Path("out/h7").absolute()
