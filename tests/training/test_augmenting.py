"""Augmentations change training trials alone, and by the seed alone."""

import numpy as np
import pytest
import torch
from lightning import Callback

import bcinet
from bcinet import InputError, TrialsDataModule
from bcinet.config import compose
from bcinet.functional import augment
from bcinet.pipeline.checks import unused_keys
from bcinet.training.augmenting import AUGMENTATIONS
from tests.support import signals

TRIALS = signals.trials(count=24, channels=3)
NETWORK = {"model": "shallow", "window": "0-1", "epochs": 2}
X = torch.randn(400, 2, 64, generator=torch.Generator().manual_seed(0))
Y = torch.arange(400) % 2


def generator():
    return torch.Generator().manual_seed(0)


def test_a_shift_is_a_window_on_the_mirrored_trial():
    mirrored, shifted = (
        np.pad(X, [(0, 0), (0, 0), (3, 3)], "reflect"),
        augment.shift(X, Y, generator(), 3),
    )
    starts = [
        next(start for start in range(7) if np.array_equal(trial[:, start : start + 64], new))
        for trial, new in zip(mirrored, shifted, strict=True)
    ]
    assert set(starts) == set(range(7))


def test_segments_replace_the_given_share_and_stay_in_their_class():
    x = X + 100 * Y[:, None, None]
    mixed = augment.mix_segments(x, Y, generator(), 0.25)
    assert (mixed != x).flatten(1).any(1).float().mean() == pytest.approx(0.25, abs=0.06)
    assert (mixed - 100 * Y[:, None, None]).abs().max() < 10


class Batches(Callback):
    """Keeps what a fit trains and validates on."""

    def __init__(self):
        self.training, self.validation = [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.training.append(batch[0])

    def on_validation_batch_start(self, trainer, module, batch, index):
        self.validation.append(batch[0])


def batches(trials, keys):
    seen = Batches()
    signals.fit(trials, **NETWORK | keys | {"callbacks": {"seen": seen}, "optimizer.patience": 5})
    return torch.cat(seen.training), torch.cat(seen.validation)


@pytest.mark.parametrize("chosen", [3, "segments"])
def test_no_part_of_a_validation_trial_is_trained_on(chosen):
    _, plain = batches(TRIALS, {})
    training, validation = batches(TRIALS, {"augment": chosen})
    assert validation.equal(plain)
    assert len(training) == 2 * 20 * (4 if chosen == 3 else 1)
    # These samples lie in the middle of each segment, where it is one trial's alone.
    held, trained = (x[:, 0, 16::32] for x in (validation, training))
    assert not torch.isclose(trained[:, None], held, rtol=1e-6, atol=0).any()
    assert len(trained.unique(dim=0)) > 20


def test_learnable_filters_hold_back_real_trials_that_gave_no_segment(monkeypatch):
    def recombine(x, *rest, original=augment.recombine):
        donors.append(len(x))
        return original(x, *rest)

    donors = []
    monkeypatch.setattr(augment, "recombine", recombine)
    keys = {"model": "pipeline", "window": "0-2"}
    _, plain = batches(TRIALS, keys)
    training, validation = batches(TRIALS, keys | {"augment": 1})
    assert (donors, len(training)) == ([20], 2 * 40)
    assert validation.equal(plain)


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_each_acts_by_its_strength_and_the_seed(name):
    def losses(**keys):
        return signals.fit(TRIALS, **NETWORK, **keys).curves["training loss"]

    usual, key = losses(augment=name), f"augment_strength.{name}"
    assert usual == losses(augment=[name])
    assert usual != losses(augment=name, **{key: 0.1})
    assert usual != losses(augment=name, **{key: 0}) == losses()


def test_each_epoch_draws_anew_and_leaves_the_trials_as_they_were():
    def scaled(x, y, generator):
        return x.mul_(1 + torch.rand((), generator=generator))

    x = torch.ones(2, 1)
    loader = TrialsDataModule(x, [0, 1], augment=[scaled]).train_dataloader()
    assert len({float(next(iter(loader))[0][0]) for _ in range(5)}) == 5
    assert x.eq(1).all()


def test_a_fit_resumes_exactly_and_only_with_the_same_augmentations():
    def fit(folder, epochs, chosen):
        keys = {"augment": chosen, "optimizer.scheduler": None, "trainer.default_root_dir": folder}
        options = {"window": "0-1", "optimizer.batch_size": 8} | keys
        model = bcinet.BCINetClassifier(
            sfreq=128, model="shallow", epochs=epochs, callbacks="checkpoint", options=options
        ).fit(TRIALS.x, TRIALS.y)
        return model.predict_proba(TRIALS.x)

    every = list(AUGMENTATIONS)
    fit("broken", 1, every)
    with pytest.warns(UserWarning, match="Resuming"):
        resumed = fit("broken", 3, every)
    assert np.array_equal(resumed, fit("whole", 3, every))
    with pytest.warns(UserWarning, match="starts afresh"):
        fit("broken", 3, "shift")


@pytest.mark.parametrize("keys", [{"head": "lda", "finetune": True}, NETWORK], ids=str)
def test_methods_say_what_was_used(keys):
    keys = keys | {"epochs": 1, "augment_strength.shift": 0.2}
    results = bcinet.evaluate(TRIALS, signals.trials(1, 8, channels=3), augment="shift", **keys)
    assert results.methods["augment"] == (
        "Each training minibatch was augmented by shifting each trial in time by up to 0.2 s."
    )


@pytest.mark.parametrize(
    ("keys", "unused"),
    [
        (NETWORK, {"augment_strength.segments"}),
        ({"finetune": True}, {"augment_strength.segments"}),
        ({}, {"augment", "augment_strength.shift", "augment_strength.segments"}),
        (
            NETWORK | {"optimizer": "ga"},
            {"augment", "augment_strength.shift", "augment_strength.segments"},
        ),
    ],
)
def test_where_they_have_no_effect(keys, unused):
    asked = {"augment", "augment_strength.shift", "augment_strength.segments"}
    assert unused_keys(compose().with_keys(keys | {"augment": "shift"})) & asked == unused


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"augment": "shfit"}, "Did you mean shift?"),
        ({"augment": 1.5}, "whole number"),
        ({"augment.shift": 0.2}, "augment_strength.shift"),
        ({"augment_strength.segments": 2}, "from 0 up to 1"),
        ({"augment": "shift", "augment_strength.shift": 1}, "fewer seconds"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        signals.fit(TRIALS, **NETWORK | keys)
