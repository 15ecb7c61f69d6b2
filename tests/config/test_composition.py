"""A spec holds what Hydra would compose, however it is made, and is validated once."""

import json
import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import hydra
import numpy as np
import pytest
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from pydantic import ValidationError

from bcinet import layers, values
from bcinet.config import CONF, Composer, InvalidKeys, compose
from bcinet.config.catalog import open_catalog
from bcinet.errors import InputError
from bcinet.pipeline.build import build_decoder
from tests.config.test_files import write
from tests.conftest import ROOT


def by_hydra(*words, name="config", folder=CONF):
    """The config of a Hydra app that has conf/ and the folder `mine`, with its hydra node."""
    ConfigStore.instance().store(name="schema", node=open_catalog().schema)
    Path("mine").mkdir(exist_ok=True)
    search_path = f"hydra.searchpath=['file://{Path('mine').resolve()}']"
    with hydra.initialize_config_dir(str(folder), version_base="1.3"):
        return hydra.compose(name, [search_path, *words], return_hydra_config=True)


@pytest.fixture
def compositions(monkeypatch):
    """The overrides of each composition that Hydra is asked for."""
    calls, original = [], hydra.compose

    def counted(name, overrides, **options):
        calls.append(overrides)
        return original(name, overrides, **options)

    monkeypatch.setattr(hydra, "compose", counted)
    return calls


@pytest.mark.parametrize(
    "words",
    [
        "head.c=2 head=svm ++seed=3 +trainer.max_steps=4 +dataset.events={a:b} +dataset.events.c=d",
        "experiment=best ensemble.1.region=all epochs=7 hidden=[${epochs},4] seed=${hidden.1}",
        "callbacks=[checkpoint] +callbacks@callbacks.more=checkpoint ~callbacks.checkpoint.mode",
        "experiment=study head.c=5 data_dir=${oc.env:BCINET_DATA}/${head.name}",
    ],
)
def test_a_spec_holds_what_hydra_composes(words):
    write("mine/head/wide.yaml", "defaults: [svm]\nname: wide\ndegree: ${seed}")
    write(
        "mine/experiment/study.yaml",
        "# @package _global_\ndefaults: [live, override /head: wide, _self_]\nseed: 2",
    )
    composed = by_hydra(*words.split())
    spec = Composer(composed).spec(words.split())
    keys = OmegaConf.masked_copy(composed, [key for key in composed if key != "hydra"])
    assert spec.config == OmegaConf.to_container(keys, resolve=True)


def test_a_deleted_key_gets_its_default():
    spec = Composer().spec(["experiment=live", "~region", "~features", "seed=4"])
    assert (spec.region, spec.features, spec.seed) == ("all", ("auto",), 4)


def test_only_paths_keep_the_subject():
    words = ["subject=7", "data_dir=of${subject}", "dataset.test=[a${subject}]"]
    spec = Composer().spec([*words, "dataset.train=${data_dir}/x${seed}"])
    assert spec.data_dir == "of7"
    assert (spec.dataset.train, spec.dataset.test) == (("of${subject}/x0",), ("a${subject}",))


def test_a_swapped_choice_equals_one_that_is_composed():
    keys = {"head": "svm", "model": "eegnet", "search": "quick", "optimizer.lr": 0.5}
    assert compose().with_keys(keys).config == compose(keys).config
    back = {"head": "mlp", "model": "pipeline", "search": "none"}
    assert compose(keys).with_keys(back).config == compose({"optimizer.lr": 0.5}).config


def test_a_class_that_is_replaced_takes_its_arguments_with_it():
    write("mine/experiment/lab.yaml", "# @package _global_\nhead: {_target_: a.B, depth: 2, k: 3}")
    spec = compose({"experiment": "lab"}, ["mine"])
    assert (spec.choice("head"), spec.parts["head"].arguments) == ("B", {"depth": 2})
    head = spec.with_keys({"head": "knn"}).parts["head"]
    assert (head.factory, head.arguments, head.value("k")) == (layers.KNN, {}, 3)


def test_an_experiment_sets_a_key_even_to_its_default():
    write("mine/experiment/lab.yaml", "# @package _global_\noptimizer: {lr: 0.01}")
    spec = compose({"experiment": "lab", "model": "eegnet"}, ["mine"])
    assert (spec.config["optimizer"]["lr"], spec.config["optimizer"]["method"]) == (0.01, "adamw")


def test_python_values_become_plain_data():
    keys = {"hidden": np.array([4, 3]), "seed": np.int64(2), "data_dir": Path("a"), "band": (8, 20)}
    spec = compose(keys | {"search.epochs": range(1, 4), "head._target_": layers.MLP})
    assert [spec.config[key] for key in keys] == [[4, 3], 2, "a", [8, 20]]
    assert type(spec.config["seed"]) is int
    assert (spec.search.epochs, spec.parts["head"].factory) == ((1, 2, 3), layers.MLP)


def test_a_spec_is_frozen_and_pickles():
    spec = compose({"head": "svm", "head.c": 2}).bound(folder=Path("out"))
    with pytest.raises(ValidationError, match="frozen"):
        spec.seed = 1
    copy = pickle.loads(pickle.dumps(spec))
    assert build_decoder(copy) == build_decoder(spec)
    assert copy.with_keys({"head": "knn"}).is_set("head.c")


def test_invalid_keys_bring_their_config():
    with pytest.raises(InvalidKeys, match=r"^commands\.hop=7 is not allowed") as refusal:
        compose().with_keys({"commands.hop": 7, "subject": 3})
    assert pickle.loads(pickle.dumps(refusal.value)).config["subject"] == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"search.fold": 3}, "There is no key search.fold. Did you mean search.folds?"),
        ({"select": 3}, "select=3 is not a mapping."),
        ({"select": {1: 2}}, "select.1: "),
        ({"dataset.tmin": "x"}, "dataset.tmin=x is not allowed."),
        ({"csp.pair": 1}, "There is no key csp.pair. Did you mean csp.pairs?"),
    ],
)
def test_a_new_spec_and_a_changed_one_are_refused_in_the_same_words(keys, message):
    for make in (compose, compose().with_keys):
        with pytest.raises(InvalidKeys, match=f"^{re.escape(message)}"):
            make(keys)


def test_a_run_validates_a_key_once(monkeypatch, train, small):
    seen, original = [], values._interval
    monkeypatch.setattr(values, "_interval", lambda *args: seen.append(args[1]) or original(*args))
    train(*small, "head=lda", "window=0.25-1.75")
    assert seen.count("0.25-1.75") == 1


def test_a_change_validates_only_what_it_touches():
    spec = compose({"band": "8-20"})
    changed = spec.with_keys({"seed": 3, "head": "lda", "select.keep": 2})
    renewed = {name for name, value in spec if value is not getattr(changed, name)}
    assert renewed == {"seed", "select", "parts", "keys"}
    assert [g for g in spec.parts if spec.parts[g] is not changed.parts[g]] == ["head"]


def test_hydra_composes_each_combination_of_choices_once(compositions):
    composer = Composer(by_hydra())
    compositions.clear()
    for seed in range(20):
        words = [f"head={('lda', 'rbf')[seed % 2]}", f"seed={seed}", f"band=8-{20 + seed}"]
        members = "ensemble=[{features:all26},{head:svm,filter:fft}]"
        assert build_decoder(composer.spec([*words, members, "~adapt"])).seed == seed
    assert len(compositions) == 2


def test_an_edited_file_is_read_again():
    for k in (3, 4):
        write("mine/head/lab.yaml", f"defaults: [knn]\nk: {k}")
        assert compose({"head": "lab"}, ["mine"]).parts["head"].value("k") == k


def test_threads_compose_side_by_side():
    def target(head):
        return compose({"head": head}, ["mine"]).parts["head"].name

    Path("mine").mkdir()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(target, ["lda", "svm", "knn"])) == ["LDA", "SVM", "KNN"]
    assert not GlobalHydra.instance().is_initialized()


def test_a_users_hydra_app_is_left_as_it_was(monkeypatch):
    @dataclass
    class Lab:
        room: int = 1

    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", dict(store.repo))
    store.store(name="config", node=Lab)
    store.store(group="head", name="lda", node=Lab)
    Path("mine").mkdir()
    with hydra.initialize(config_path=None, job_name="lab", version_base="1.2"):
        assert compose({"head": "lda"}, ["mine"]).parts["head"].name == "LDA"
        after = hydra.compose("config", ["room=2"], return_hydra_config=True)
    assert (after.room, after.hydra.job.name) == (2, "lab")
    assert str(hydra.version.getbase()) == "1.2"


@pytest.mark.parametrize("stored", ["format_1", "format_2"])
def test_a_stored_config_serves_as_a_commands_config(stored):
    config = json.loads((ROOT / "tests/stored" / stored / "results.json").read_text())["config"]
    write("run/config.yaml", yaml.safe_dump(config))
    composer = Composer(by_hydra(folder=Path("run").resolve()))
    spec = composer.spec(["seed=5", "features=statistical"])
    assert (spec.seed, spec.epochs) == (5, config["epochs"])
    assert spec.dataset._target_ == "bcinet.datasets.files.Files"
    assert spec.parts["head"].target == config["head"]["_target_"]
    # The nulls and defaults in it are no keys that the user has set.
    assert build_decoder(spec).members[0].features[0].filter.value("kind") == "elliptic"
    assert not spec.is_set("calibrate")


def test_the_command_takes_a_config_of_ones_own_and_hydras_resolvers(train, small):
    write("mine/lab.yaml", "defaults: [config, _self_, override head: lda]\nband: 9-20")
    words = ("--config-dir=mine", "--config-name=lab", "+seed=3", "data_dir=${hydra:job.name}")
    config = train(*words, *small).results["config"]
    assert [config[key] for key in ("band", "seed", "data_dir")] == ["9-20", 3, "train"]
    assert config["head"]["name"] == "lda"


def test_a_users_copy_of_a_file_may_name_a_class_that_has_moved():
    write("mine/dataset/lab.yaml", "name: lab\n_target_: bcinet.data.sets.files.Files")
    assert compose({"dataset": "lab"}, ["mine"]).dataset._target_ == "bcinet.datasets.files.Files"


def test_a_folder_of_features_with_the_keys_name_is_refused():
    Path("mine/features").mkdir(parents=True)
    shutil.copy(CONF / "feature/hjorth.yaml", "mine/features/lab.yaml")
    with pytest.raises(InputError, match="Rename the folder features/"):
        compose({"features": "lab"}, ["mine"])
