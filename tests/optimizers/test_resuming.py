"""Whatever a folder of checkpoints holds, a fit in it ends as it would in an empty one."""

import importlib
import logging
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import callbacks

from bcinet import layers
from bcinet.optimizers import Backprop
from bcinet.parts import instantiate
from tests.support.lightning_parts import CtrlC

Y = torch.arange(60) % 3
X = torch.randn(60, 5, generator=torch.Generator().manual_seed(0)) + torch.eye(3, 5)[Y]


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level(logging.INFO, "bcinet")


def fit(folder, epochs=6, callback=None, model=None, **keys):
    """The logits and the curves. `callback` makes a callback, and `model` a model."""
    torch.manual_seed(0)
    network = model() if model else layers.MLP(5, 3, seed=0)
    chosen = [callbacks.ModelCheckpoint(save_last=True), *([callback()] if callback else [])]
    options = Backprop(epochs=epochs, lr=0.1, callbacks=chosen, folder=folder, name="fit", **keys)
    curves = options.fit(network, X, Y)
    return network(X).detach(), curves


def assert_as_if_fresh(**keys):
    torch.testing.assert_close(fit("used", **keys), fit("empty", **keys))


def averaging(decay=0.9):
    return lambda: callbacks.EMAWeightAveraging(decay=decay)


def configured_averaging(decay):
    target = "lightning.pytorch.callbacks.EMAWeightAveraging"
    return lambda: instantiate({"_target_": target, "decay": decay}, "callbacks.average")


def stopping():
    return callbacks.EarlyStopping("val_loss", patience=1)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"callback": averaging()},
        {"callback": lambda: callbacks.StochasticWeightAveraging(0.05, 0.5)},
        {"callback": stopping, "epochs": 30},
        {"trainer": {"max_steps": 3}},
    ],
    ids=["plain", "ema", "swa", "early stop", "max_steps"],
)
def test_a_finished_fit_is_the_same_when_it_is_repeated(keys, caplog):
    first = fit("used", **keys)
    torch.testing.assert_close(fit("used", **keys), first)
    assert "already ended" in caplog.text


@pytest.mark.parametrize(
    ("before", "after", "resumes"),
    [
        ({"epochs": 3}, {}, True),
        ({"epochs": 20, "patience": 1}, {"epochs": 30, "patience": 1}, True),
        ({}, {"epochs": 3}, False),
        ({}, {"trainer": {"max_steps": 2}}, False),
        ({"trainer": {"max_steps": 3}}, {}, False),
        ({"callback": averaging(0.1)}, {"callback": averaging(0.9)}, False),
        ({"callback": configured_averaging(0.1)}, {"callback": configured_averaging(0.9)}, False),
        ({"callback": stopping, "epochs": 20}, {"callback": stopping, "epochs": 30}, False),
    ],
)
def test_other_settings_resume_only_where_that_changes_nothing(before, after, resumes, caplog):
    fit("used", **before)
    assert_as_if_fresh(**after)
    assert ("Resuming" in caplog.text) == resumes == ("afresh" not in caplog.text)


def test_a_damaged_record_of_a_finished_fit_is_not_trusted():
    fit("used", callback=averaging())
    Path("used/checkpoints/fit/finished.pt").write_bytes(b"PK")
    assert_as_if_fresh(callback=averaging())


def test_a_checkpoint_from_within_an_epoch_says_so(caplog):
    def fit_saving_by_step():
        saver = callbacks.ModelCheckpoint(every_n_train_steps=5)
        Backprop(epochs=5, callbacks=[saver, CtrlC()], name="fit").fit(
            layers.MLP(5, 3, seed=0), X, Y
        )

    Path("stop").touch()
    with pytest.raises(KeyboardInterrupt):
        fit_saving_by_step()
    Path("stop").unlink()
    fit_saving_by_step()
    assert "within epoch 3" in caplog.text


NETWORK = """
import torch

class Network(torch.nn.Linear):
    def __init__(self):
        super().__init__(5, 3)

    def forward(self, x):
        return super().forward({})
"""


def test_edited_code_starts_afresh(monkeypatch, tmp_path):
    def edited(expression):
        Path("edited.py").write_text(NETWORK.format(expression))
        importlib.invalidate_caches()
        monkeypatch.delitem(sys.modules, "edited", raising=False)
        return importlib.import_module("edited").Network

    monkeypatch.syspath_prepend(tmp_path)
    fit("used", model=edited("x"))
    # The edit does not show in evaluation mode.
    assert_as_if_fresh(model=edited("torch.dropout(x, 0.5, self.training)"))


def test_a_class_that_is_defined_again_without_a_file_starts_afresh():
    def defined(expression):
        names = {"__name__": "notebook"}
        exec(NETWORK.format(expression), names)
        return names["Network"]

    fit("used", model=defined("x"))
    assert_as_if_fresh(model=defined("-x"))
