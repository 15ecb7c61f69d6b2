"""The public Lightning classes, and the keys that reach the Trainer."""

import copy
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

from bcinet import BCINetClassifier, DecoderModule, InputError, TrialsDataModule, layers
from bcinet.optimizers import Backprop
from tests.conftest import ROOT
from tests.support import signals
from tests.support.lightning_parts import Steps, Tempered

PARTS = "tests.support.lightning_parts"
COUNTING = f"callbacks.steps._target_={PARTS}.Steps"
Y = torch.arange(60) % 3
X = torch.randn(60, 5, generator=torch.Generator().manual_seed(0)) + 2 * torch.eye(3, 5)[Y]
TRAIN, TEST = signals.trials(0, depth=0.2), signals.trials(1, depth=0.2)


def trainer(**arguments):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(accelerator="cpu", **quiet | arguments)


def steps(rank=0):
    return tuple(map(int, Path(f"steps_{rank}.txt").read_text().split()))


def test_ones_own_trainer_steps_by_minibatch_validates_and_tests():
    data = TrialsDataModule(X[:48], Y[:48], validation=0.25, test=(X[48:], Y[48:]), batch_size=10)
    module, loop = DecoderModule(layers.MLP(5, 3, seed=0), lr=0.01), trainer(max_epochs=3)
    loop.fit(module, data)
    assert loop.global_step == 3 * 4
    x, y = data.validation_trials
    expected = torch.nn.functional.cross_entropy(module(x), y)
    torch.testing.assert_close(loop.callback_metrics["val_loss"], expected)
    probabilities = torch.cat(loop.predict(module, data))
    (scores,) = loop.test(module, data, verbose=False)
    assert scores["test_acc"] == pytest.approx((probabilities.argmax(1) == Y[48:]).float().mean())


def test_a_checkpoint_loads_with_weights_only_and_resumes_exactly():
    def fit(epochs, checkpoint=None):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Dropout(0.3), layers.MLP(5, 3, seed=0))
        loop = trainer(max_epochs=epochs)
        loop.fit(DecoderModule(model), TrialsDataModule(X, Y), ckpt_path=checkpoint)
        return loop, model.eval()(X)

    fit(2)[0].save_checkpoint("half.ckpt")
    assert torch.load("half.ckpt", weights_only=True)["global_step"] == 4
    torch.testing.assert_close(fit(5, "half.ckpt")[1], fit(5)[1])


@pytest.mark.parametrize(
    ("scheduler", "rates"),
    [
        ("cosine", [0.01, 0.0075, 0.0025]),
        ({"_target_": "torch.optim.lr_scheduler.StepLR", "step_size": 1}, [0.01, 0.001, 0.0001]),
    ],
)
def test_a_scheduler_sets_each_epochs_rate(scheduler, rates):
    class Rates(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            seen.append(trainer.optimizers[0].param_groups[0]["lr"])

    seen = []
    keys = {"optimizer.scheduler": scheduler, "callbacks": {"rates": Rates()}}
    signals.fit(TRAIN, features="csp", epochs=3, **keys)
    assert seen == pytest.approx(rates)


def test_trials_stay_where_they_are_and_come_a_batch_at_a_time():
    data = TrialsDataModule(X, Y, batch_size=16)
    assert data.training_trials[0].data_ptr() == X.data_ptr()
    assert [len(y) for _, y in data.train_dataloader()] == [16, 16, 16, 12]


@pytest.mark.parametrize("y", [["a", "b"], [0.5, 1], [-1, 1], [0, 1, 1]])
def test_labels_that_do_not_number_the_classes_are_refused(y):
    with pytest.raises(InputError, match="labels"):
        TrialsDataModule(np.zeros((2, 3)), y)


@pytest.mark.parametrize("keys", [{}, {"head": "rbf"}, {"optimizer.patience": 2}], ids=str)
@pytest.mark.parametrize("features", ["csp", "learnable_csp"])
def test_the_stacked_loop_steps_aside_for_a_callback_and_changes_nothing(features, keys):
    keys = keys | {"features": features, "epochs": 12, "optimizer.batch_size": 32}
    stacked = signals.fit(TRAIN, **keys)
    looped = signals.fit(TRAIN, callbacks={"steps": Steps()}, **keys)
    assert steps()[0] == 2 * len(looped.curves["training loss"])
    np.testing.assert_allclose(looped.probabilities(TEST), stacked.probabilities(TEST), atol=1e-4)
    for name, curve in stacked.curves.items():
        np.testing.assert_allclose(looped.curves[name], curve, atol=1e-4)


def test_a_trainer_key_takes_effect():
    head = layers.MLP(5, 3, seed=0)
    before = torch.nn.utils.parameters_to_vector(copy.deepcopy(head).parameters())
    clipped = {"gradient_clip_val": 0.001, "max_steps": 1}
    Backprop(method="sgd", lr=1, weight_decay=0, trainer=clipped).fit(head, X, Y)
    moved = torch.nn.utils.parameters_to_vector(head.parameters()) - before
    assert moved.norm().item() == pytest.approx(0.001, rel=0.01)


def test_keys_reach_the_trainer_and_its_logger(train, small):
    keys = ("trainer.accumulate_grad_batches=2", "trainer.logger=csv", "epochs=5")
    run = train(*small, COUNTING, *keys)
    assert steps()[:2] == (5, 5 * 48)
    logged = signals.rows(run.folder / "logs/final/metrics.csv")
    assert len(logged) == 5
    assert {"train_loss", "train_acc"} <= set(logged[0])


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("max_steps=0", "no step"),
        ("limit_train_batches=0", "no step"),
        ("val_check_interval=50", "val_check_interval"),
        ("max_epochs=abc", "trainer.max_epochs"),
        ("accumulate_grad_batches=0", "from 1 up"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(command, small, key, words):
    command("train", *small, f"trainer.{key}").refused(words)


@pytest.mark.parametrize("key", ["fast_dev_run=true", "overfit_batches=1"])
def test_a_debugging_run_says_that_it_is_one(evaluate, small, key):
    assert "no result" in evaluate(*small, "epochs=2", f"trainer.{key}").out


def test_labels_beyond_the_models_outputs_are_named():
    with pytest.raises(InputError, match="from 0"):
        trainer(max_epochs=1).fit(DecoderModule(layers.MLP(5, 3)), TrialsDataModule(X, Y + 1))


def test_a_subclass_of_the_module_does_the_training(evaluate, small):
    assert (
        evaluate(*small, f"optimizer.module={PARTS}.Contrary", "epochs=10").results["accuracy"]
        < 0.2
    )


def test_a_subclass_own_parameters_are_trained():
    module = Tempered(layers.MLP(5, 3, seed=0), lr=0.01)
    trainer(max_epochs=5, enable_checkpointing=False).fit(module, TrialsDataModule(X, Y))
    assert abs(module.temperature.item() - 1) > 0.01


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"module": f"{PARTS}.WithoutOptions"}, "constructor"),
        ({"scheduler": partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1)}, "total_steps"),
    ],
)
def test_a_module_or_scheduler_that_cannot_be_built_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        Backprop(epochs=1, **keys).fit(layers.MLP(5, 3), X, Y)


def test_a_deterministic_fit_leaves_torchs_mode_alone():
    BCINetClassifier(sfreq=128, epochs=1, trainer={"deterministic": True}).fit(TRAIN.x, TRAIN.y)
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_callbacks_state_does_not_pass_from_one_fit_to_the_next():
    stopping = EarlyStopping("val_loss", patience=2)
    model = BCINetClassifier(sfreq=128, epochs=8, callbacks=[stopping])
    first, again = (model.fit(TRAIN.x, TRAIN.y).predict_proba(TEST.x) for _ in range(2))
    assert np.array_equal(first, again)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["model=eegnet", "finetune=true"])
def test_an_interrupted_run_resumes_to_the_same_result(train, small, command, model):
    keys = (
        *small,
        model,
        "epochs=5",
        "callbacks=checkpoint",
        f"+callbacks.c._target_={PARTS}.CtrlC",
    )
    keys += ("window=1-2", "report=false")
    Path("stop").touch()
    assert command("train", *keys, "hydra.run.dir=out").status == 130
    Path("stop").unlink()
    assert "after epoch 3" in command("train", *keys, "hydra.run.dir=out").out
    resumed = signals.stored_probabilities(Path("out/predictions.csv"))
    np.testing.assert_allclose(resumed, train(*keys).probabilities, atol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_of_other_trials_is_never_resumed(train, small, command):
    keys = ("features=csp", "epochs=3", "callbacks=checkpoint", "report=false")
    swapped = ("dataset.train=test.npz", "dataset.test=train.npz")
    assert command("train", *small, *keys, "hydra.run.dir=out").status == 0
    assert "starts afresh" in command("train", *swapped, *keys, "hydra.run.dir=out").out
    again = signals.stored_probabilities(Path("out/predictions.csv"))
    assert np.array_equal(again, train(*swapped, *keys).probabilities)


def test_each_fold_has_its_own_checkpoints_and_a_search_has_none(train, small):
    keys = ("protocol=cv", "protocol.folds=2", "search.hidden=[2,3]", "epochs=1")
    folder = train(*small, *keys, "callbacks=checkpoint").folder
    fits = sorted(path.parent.name for path in folder.glob("checkpoints/*/last.ckpt"))
    assert fits == ["final", "fold_0", "fold_1"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface has another name")
def test_two_processes_share_the_trials_and_one_writes_the_files(small):
    keys = ("trainer.devices=2", "trainer.strategy=ddp", "device=cpu", "callbacks=checkpoint")
    keys += (COUNTING, "epochs=10", "optimizer.batch_size=12", "report=false", "hydra.run.dir=out")
    ended = subprocess.run(
        [sys.executable, ROOT / "train.py", *small, *keys],
        capture_output=True,
        text=True,
        timeout=600,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"},
    )
    assert ended.returncode == 0, ended.stderr
    first, second = steps(0), steps(1)
    assert first[:2] == second[:2] == (10 * 2, 10 * 24)
    assert first[2] != second[2]
    assert ended.stdout.count("Wrote") == 1
    assert not Path("outputs").exists()
    assert json.loads(Path("out/results.json").read_text())["accuracy"] > 0.85
    assert len(list(Path("out/checkpoints").rglob("last*.ckpt"))) == 1


@pytest.mark.slow
def test_the_csv_logger_replaces_only_its_own_files(command, small):
    logs = Path("out/logs/final")
    logs.mkdir(parents=True)
    (logs / "metrics.csv").write_text("mine")
    keys = *small, "epochs=2", "trainer.logger=csv", "report=false", "download=false"
    for _ in range(2):
        assert command("train", *keys, "hydra.run.dir=out").status == 0
    assert [path.read_text() for path in (logs / "kept").iterdir()] == ["mine"]
