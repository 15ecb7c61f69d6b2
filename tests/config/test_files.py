"""The files of conf/ are the truth about each choice, and a user's own work wherever those do."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bcinet import BCINetClassifier
from bcinet.config import arguments, compose
from bcinet.config.catalog import PARTS, open_catalog, options_of
from bcinet.errors import InputError
from bcinet.parts import locate
from bcinet.pipeline.checks import check
from tests.conftest import ROOT
from tests.support import signals

CATALOG = open_catalog()
CHOICES = [
    (group, name)
    for group in (*PARTS, "feature")
    for name in CATALOG.paths(group)
    if CATALOG.node(group, name).get("_target_")
]
# Choices that share a class with another, and differ from it in just these options.
VARIANTS = {"fbcsp": {"pairs"}, "elliptic": {"kind"}, "tangent": {"delays"}}
# The file leaves this one to the features.
VARIANTS["backprop"] = {"batch_size"}
# What bcinet works out for a class, or takes from a key of its own.
FACTS = (
    "input_scale balance "
    "n_channels n_classes n_features n_bands n_times sfreq bands notch seed hidden epochs "
    "callbacks trainer folder name default_folds augment validation_trials log"
)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize(("group", "name"), CHOICES)
def test_a_file_shows_every_option_of_its_class_with_the_same_default(group, name):
    node = CATALOG.node(group, name)
    parameters = inspect.signature(locate(node["_target_"])).parameters
    defaults = {key: p.default for key, p in parameters.items() if key not in FACTS.split()}
    # `sources` shapes what learnable filters are given, and is no argument of theirs.
    options = {key: value for key, value in options_of(group, node).items() if key != "sources"}
    assert set(options) == set(defaults)
    assert {key for key in options if options[key] != defaults[key]} == VARIANTS.get(name, set())


def test_any_argument_of_the_trainer_is_a_key_without_a_plus(command):
    shown = command("train", "trainer.enable_autolog_hparams=false", "--cfg", "job").out
    assert "trainer:\n  enable_autolog_hparams: false\n" in shown


def test_help_says_what_every_key_means(command):
    text = command("train", "--help").out
    keys = {key for key in CATALOG.all_keys() if not key.endswith((".name", "._target_"))}
    sections = {*CATALOG.default_choices, *CATALOG.feature_sections}
    sections |= {"select", "commands", "augment_strength", "preset"}
    rows = {key: rf"^ +{re.escape(key)}=\S*\s+\w" for key in keys - sections}
    assert not [key for key, row in rows.items() if not re.search(row, text, re.M)]
    assert "the pass band in Hz" in text


# Runs one command after another in a clone, and fails where any of them imports torch.
WITHOUT_TORCH = """
import runpy, sys
for words in sys.argv[1:]:
    sys.argv = ["train.py", *words.split()]
    try:
        runpy.run_path("train.py", run_name="__main__")
    except SystemExit as end:
        assert end.code == 1
assert "torch" not in sys.modules
from bcinet.config import compose
spec = compose({"head": "knn"})
print(spec.parts["head"].options["k"], spec.catalog.node("feature", "csp")["pairs"])
"""


@pytest.mark.slow
def test_a_clone_reads_its_own_files_and_refuses_a_wrong_key_without_torch():
    for name in ("bcinet", "conf"):
        shutil.copytree(ROOT / name, name)
    shutil.copy(ROOT / "train.py", ".")
    for name, old, new in (("head/knn", "k: 5", "k: 9"), ("feature/csp", "pairs: 3", "pairs: 1")):
        path = Path(f"conf/{name}.yaml")
        path.write_text(path.read_text().replace(old, new))
    refusals = {
        "bnad=8-40": "Did you mean band?",
        "band=40-8": "band=40-8 is reversed",
        "model=eegnet model.dropuot=0.1": "Did you mean model.dropout?",
        "-m band=41-8,30-8 report=false": "band=41-8 is reversed",
    }
    ended = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH, *refusals], capture_output=True, text=True
    )
    assert (ended.returncode, ended.stdout.split()[-2:]) == (0, ["9", "1"]), ended.stderr
    assert not [words for words in refusals.values() if words not in ended.stderr]


@pytest.fixture
def mine():
    write("mine/head/nine.yaml", "name: nine\n_target_: bcinet.layers.KNN\nk: 9")
    write("mine/head/picky.yaml", "name: picky\n_target_: tests.support.plugins.Picky\nkernel: 3")
    write(
        "mine/feature/swing.yaml",
        "_target_: tests.support.plugins.PeakToPeak\npower: 0.5\nprefers: {band: 9-13}",
    )
    write("mine/model/power.yaml", "name: power\n_target_: tests.support.plugins.PowerNet")
    write("mine/protocol/late.yaml", "name: late\n_target_: tests.support.plugins.LastThird")
    return "--config-dir=mine"


def test_ones_own_choices_take_part_in_a_search(evaluate, small, mine):
    keys = ("search.head=[nine,picky]", "search.other={features:[swing,csp]}", "epochs=2")
    run = evaluate(mine, *small, *keys)
    cells = signals.rows(run.folder / "search.csv")
    assert [(cell["head"], cell["features"], cell["band"]) for cell in cells] == [
        (head, *feature)
        for head in ("nine", "picky")
        for feature in (("swing", "9-13 Hz"), ("csp", "8-30 Hz"))
    ]
    plain = evaluate(*small, "protocol=cv", "head=knn", "head.k=9").results["accuracy"]
    assert float(cells[1]["accuracy"]) == pytest.approx(plain)


def test_ones_own_choices_work_in_the_estimator_and_in_an_ensemble(mine):
    trials = signals.trials()
    members = [{"head": "nine"}, {"features": "swing", "swing.power": 2}, {"model": "power"}]
    options = {"ensemble": members, "epochs": 1}
    model = BCINetClassifier(sfreq=128, config_dir="mine", options=options).fit(trials.x, trials.y)
    first, second, third = model.decoder_.members
    assert (first.head.k, second.front.branches[0].feature.power) == (9, 2)
    assert type(third.head).__name__ == "PowerNet"


def test_a_files_options_are_keys_without_a_plus(evaluate, small, mine, command):
    keys = (mine, *small, "features=swing", "head=lda")
    changed = evaluate(*keys, "swing.power=3")
    assert not np.allclose(changed.probabilities, evaluate(*keys).probabilities)
    command("train", *keys, "swing.powr=3").refused("Did you mean swing.power?")


def test_a_protocol_is_one_class_and_one_file(train, evaluate, small, mine):
    run = train(mine, *small, "protocol=late", "head=lda", "report=true")
    scored = [int(row["trial"]) for row in signals.rows(run.folder / "predictions.csv")]
    assert (run.results["protocol"], scored) == ("late", list(range(32, 48)))
    leaking = evaluate.refused(mine, *small, "protocol=late", "protocol.overlap=1")
    assert "trains on a trial that it scores" in leaking


@pytest.mark.slow
def test_a_sweep_is_redone_when_a_features_file_changes(command, small, mine):
    def sweep():
        keys = ("features=swing", "head=lda", "report=false", "hydra.sweep.dir=out")
        return command("train", "-m", mine, *small, *keys).out

    assert ["reused" in sweep(), "reused" in sweep()] == [False, True]
    write("mine/feature/swing.yaml", "_target_: tests.support.plugins.PeakToPeak\npower: 2.25")
    assert "reused" not in sweep()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("trainer.gradient_clip=1", "Did you mean trainer.gradient_clip_val?"),
        ("optimizer=ga trainer.max_epoch=1", "Did you mean trainer.max_epochs?"),
        ("model=eegnet model.prefers=3", "model.prefers takes keys"),
        ("head=knn head.k=0", "head.k=0"),
        ("head.activation=swish", "head.activation=swish"),
        ("optimizer.method=newton", "optimizer.method=newton"),
        ("csp.pairs=0", "csp.pairs=0"),
        ("features=wavelet wavelet.wavelet=db99", "wavelet.wavelet=db99"),
        ("filter=butterworth filter.order=0", "filter.order=0"),
        ("filter=butterworth filter.kind=elliptic", "with filter="),
        ("protocol=cv protocol.folds=1", "protocol.folds=1"),
        ("model=eegnet model.dropout=2", "model.dropout=2"),
        ("learnable_csp.windows=0", "learnable_csp.windows=0"),
        ("model=a.Network", "model._target_=a.Network"),
        ("model._target_=tests.support.plugins.PowerNet model.sorces=2", "Did you mean sources?"),
        ("filter=none dataset.notch=50", "notch"),
        ("trainer.precision=7", "Lightning refused"),
        ("trainer.max_time=5", "DD:HH:MM:SS"),
        ("callbacks=checkpoint trainer.enable_checkpointing=false", "Leave one out"),
        ("optimizer.patience=1 trainer.limit_val_batches=0", "Leave one out"),
        ("optimizer.scheduler={_target_:torch.optim.lr_scheduler.StepLR}", "step_size"),
        ("callbacks.stop.patience=3", "names no class"),
        ("init=nowhere", "no file"),
    ],
)
def test_a_part_refuses_its_arguments_before_any_trial_is_read(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        check(compose().with_keys(arguments.as_dict(keys.split())))


def test_a_hidden_file_and_a_band_without_a_filter_are_noted(evaluate, small):
    write("mine/head/lda.yaml", "name: lda\n_target_: bcinet.layers.Ridge")
    out = evaluate("--config-dir=mine", *small, "head=lda", "filter=none", "band=8-12").out
    assert "lda.yaml is not read" in out
    assert "No effect on the chosen parts: band." in out
