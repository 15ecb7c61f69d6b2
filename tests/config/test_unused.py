"""A key has no effect if nothing that is built reads it."""

import pytest

from bcinet import progress
from bcinet.config import compose
from bcinet.pipeline.checks import note_unused_keys
from bcinet.pipeline.search_space import search_axes
from tests.conftest import ROOT

STORED = str(ROOT / "tests/stored/format_2")
OTHERS = {"transfer": "others", "features": "tangent", "dataset": "files"}


def noted(choices, typed):
    spec = compose().with_keys(choices)
    with progress.collected(notes := []):
        return " ".join(note_unused_keys(spec, typed.split(), search_axes(spec))), notes


@pytest.mark.parametrize(
    ("choices", "used", "unused"),
    [
        ({}, "hidden epochs optimizer.lr seed augment", "head.k tangent.delays update"),
        ({}, "learnable_csp.windows learnable_csp.sources", "csp.pairs"),
        ({"csp.pairs": 2}, "csp.pairs", "learnable_csp.windows augment"),
        ({}, "filter.margin dataset.notch", "filter.order optimizer.momentum select.criterion"),
        ({"optimizer.method": "sgd", "select.keep": 2}, "optimizer.momentum select.criterion", ""),
        ({"head": "lda"}, "head head.shrinkage", "hidden epochs optimizer optimizer.lr"),
        ({"head": "lda", "finetune": True}, "epochs augment optimizer.lr", "hidden"),
        ({"head": "svm"}, "head.c head.kernel", "head.nu head.degree"),
        ({"optimizer": "ga", "trainer.max_epochs": 1}, "epochs", "optimizer.lr trainer.max_epochs"),
        ({"model": "eegnet"}, "band model.depth augment", "features head normalize select.keep"),
        ({"model": "eegnet", "model.stride": 1}, "model", "model.stride"),
        ({"filter": "none", "features": "all26"}, "wavelet.level window", "band region csp.pairs"),
        ({"head": "lda", "preprocess._target_": "tests.support.plugins.Demean"}, "epochs", ""),
        ({"ensemble": [{"features": "hjorth", "band": "mu"}]}, "band head", "features csp.pairs"),
        ({"ensemble": [{"head": "lda"}, {"seed": 1}]}, "head hidden head.shrinkage", "head.k"),
        (OTHERS, "adapt_memory dataset.days", "head normalize calibrate transfer.options"),
        (OTHERS | {"protocol": "loso"}, "protocol", "protocol.train_trials protocol.folds"),
        ({"dataset": "simulated"}, "dataset.drift", "dataset.sfreq commands.hop search.folds"),
        ({"self_paced": True, "filter": "causal"}, "commands.hop", "calibrate filter.before_cue"),
        ({"init": STORED}, "epochs update", "band head model dataset.notch transfer.files"),
        ({"init": STORED, "update": "head"}, "update", "epochs optimizer.lr augment"),
        ({"search.head": ["lda", "knn"]}, "head.k search.folds", "search.hidden search.proxy"),
    ],
)
def test_the_keys_without_effect(choices, used, unused):
    assert noted(choices, f"{used} {unused}")[0] == unused


def test_the_notes_name_the_keys_as_they_were_typed():
    choices = {"search.epochs": "1-3", "model": "shallow"}
    assert noted(choices, "epochs model.prefers.rate optimizer.patience --config-dir")[1] == [
        "The search chooses epochs, in place of the value given.",
        "No effect on the chosen parts: optimizer.patience.",
    ]
