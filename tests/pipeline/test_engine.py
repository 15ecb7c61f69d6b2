"""Decoders that are fitted together share their stages, and still end as each would alone."""

import inspect
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import bcinet
from bcinet import InputError, layers
from bcinet.optimizers import joint, stacked
from bcinet.pipeline import engine, scoring
from bcinet.pipeline.engine import Batching, batching, fit_decoders, fit_many
from bcinet.pipeline.scoring import Labelling, score_many
from bcinet.training import fold_data
from bcinet.trials.folds import make_folds
from tests.support import signals

TRIALS, TEST = signals.trials(0, depth=0.2), signals.trials(1, depth=0.2)
FOLDS = make_folds(TRIALS, 2)
CSP = {"features": "csp"}


class OtherCSP(layers.CSP):
    def forward(self, x):
        return super().forward(x).square()


class OtherLDA(layers.LDA):
    pass


class PromisingLDA(layers.LDA):
    batched = True


class Failing(layers.LDA):
    def fit(self, x, y):
        raise RuntimeError("not today")


class Frames(nn.Module):
    """A covariance for each of three frames. It counts the trials that pass through it."""

    quadratic = True
    seen = 0

    def forward(self, x):
        Frames.seen += len(x)
        return torch.cat([frame @ frame.mT / frame.shape[-1] for frame in x.chunk(3, -1)], dim=1)


class LearntPower(nn.Module):
    """Spatial filters and a time window, which only training can set."""

    summary = Frames

    def __init__(self, n_channels: int):
        super().__init__()
        self.filters = nn.Parameter(torch.randn(4, n_channels))
        self.window = nn.Parameter(torch.zeros(3))

    def forward(self, x):
        weights = self.window.softmax(0)
        return torch.einsum("fc,twcd,fd,w->tf", self.filters, x, self.filters, weights).log()


@pytest.fixture
def calls(monkeypatch):
    counter = Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *a, **k: counter.update([name]) or original(*a, **k)
        )

    fold_data.cache.entries.clear()
    count(fold_data.cache, "put")
    count(engine, "fit_front")
    count(scoring, "fit_front")
    count(stacked, "StackedHeads")
    return counter


def attempts(*jobs):
    return list(fit_many([signals.unfitted(keys) for keys in jobs], TRIALS, FOLDS))


@pytest.mark.parametrize("features", ["csp", "learnable_csp"])
def test_decoders_of_every_kind_equal_their_single_fits(features):
    jobs = [{"hidden": hidden, "epochs": epochs} for hidden in (3, 9, [4, 3]) for epochs in (2, 5)]
    jobs += [
        {"head": "rbf", "hidden": 3, "epochs": 2},
        {"head": "rbf", "hidden": 5, "epochs": 3},
        {"hidden": 3, "epochs": 2, "seed": 1},
        {"hidden": 3, "epochs": 9, "optimizer.patience": 1},
        *({"optimizer": "ga", "epochs": 2, "seed": seed} for seed in (0, 1)),
    ]
    quick = {"head": "lda"} if features == "csp" else {"epochs": 2}
    jobs += [
        quick | {"calibrate": True},
        quick | {"adapt": True, "dataset.reference": "average"},
        quick | {"preprocess": "ssa", "preprocess.n_stationary": 4},
        quick | {"features": [features, "hjorth"], "select.keep": 4},
        quick | {"ensemble": [{"band": "8-14"}, {"band": "14-30"}]},
    ]
    jobs = [{"features": features} | keys for keys in jobs]
    for keys, attempt in zip(jobs, attempts(*jobs), strict=True):
        alone = fit_decoders(signals.unfitted(keys), TRIALS, FOLDS)
        for fitted, single in zip(attempt.result(), alone, strict=True):
            expected = single.probabilities(TEST)
            np.testing.assert_allclose(fitted.probabilities(TEST), expected, atol=1e-4)
            whole = replace(fitted, shared=None)
            np.testing.assert_allclose(whole.probabilities(TEST), expected, atol=1e-4)
            assert fitted.curves.keys() == single.curves.keys()
            for name, curve in single.curves.items():
                np.testing.assert_allclose(fitted.curves[name], curve, atol=1e-4)


def test_each_stage_runs_once_for_each_key(calls):
    jobs = [
        CSP | {"band": band, "hidden": hidden, "epochs": epochs, "seed": seed}
        for band in ("8-14", "8-30")
        for hidden, epochs, seed in [(3, 2, 0), (4, 5, 0), (3, 5, 1), (4, 2, 1)]
    ]
    fitted = [attempt.result()[0] for attempt in attempts(*jobs)]
    # The covariances of each band, and the channels' levels.
    assert calls == {"put": 3, "fit_front": 2 * len(FOLDS), "StackedHeads": 1}
    for decoder in fitted:
        decoder.probabilities(TEST)
    assert calls["put"] == 6


def test_a_front_that_reads_no_label_serves_every_shuffle(calls):
    rng = np.random.default_rng(0)
    shuffles = [Labelling(rng.permutation(TRIALS.y), FOLDS) for _ in range(3)]
    score_many([signals.unfitted({"features": "tangent", "head": "lda"})], TRIALS, shuffles)
    assert calls.pop("fit_front") == len(FOLDS)
    keys = {"features": "tangent", "head": "lda", "select.keep": 3}
    score_many([signals.unfitted(keys)], TRIALS, shuffles)
    assert calls["fit_front"] == 3 * len(FOLDS)


def test_filters_that_train_with_the_head_share_the_stage_before_them():
    keys = {"features": f"{__name__}.LearntPower", "finetune": True, "filter": "fir", "epochs": 2}
    Frames.seen = 0
    first, second = attempts(keys | {"hidden": 3}, keys | {"hidden": 5})
    # The other passes are the checks of a user's layer, on each fit's training trials.
    fits = 2 * len(FOLDS)
    assert Frames.seen == len(TRIALS) + fits * len(FOLDS[0].train)
    for fitted in (*first.result(), *second.result()):
        assert fitted.decoder.members[0].front.branches[0].feature.window.abs().min() > 0
    Frames.seen = 0
    shuffle = Labelling(TRIALS.y[::-1].copy(), FOLDS)
    score_many([signals.unfitted(keys)], TRIALS, [shuffle])
    assert Frames.seen == 2 * len(TRIALS)


def test_a_job_fails_alone_and_each_gets_the_notes_that_it_shares():
    sgd = {"optimizer.method": "sgd", "epochs": 30}
    ended = attempts(
        {"band": "8-99"},
        sgd | {"optimizer.lr": 1000, "hidden": 3},
        sgd | {"optimizer.lr": 1000, "hidden": 4},
        {"head._target_": f"{__name__}.Failing"},
        *({"preprocess": "ssa", "preprocess.trials_per_epoch": 1, "epochs": n} for n in (1, 2)),
        {"epochs": 1},
    )
    for attempt, words in zip(ended, ["Nyquist", "diverged", "diverged", "today"], strict=False):
        with pytest.raises((InputError, RuntimeError), match=words):
            attempt.result()
    assert [len(attempt.result()) for attempt in ended[4:]] == [2, 2, 2]
    assert ["SSA removes nothing" in str(attempt.notes) for attempt in ended[4:]] == [1, 1, 0]


@pytest.mark.parametrize(("loop", "keys"), [(stacked, CSP), (joint, {})], ids=["stacked", "joint"])
def test_a_fault_in_a_bank_is_an_error_of_its_jobs(monkeypatch, loop, keys):
    monkeypatch.setattr(loop, "fit_snapshots", lambda *_: 1 / 0)
    ended = attempts(keys | {"epochs": 1}, keys | {"epochs": 2}, {"head": "lda"})
    assert [type(attempt.error) for attempt in ended] == [ZeroDivisionError] * 2 + [type(None)]


def test_changing_a_decoder_spoils_no_later_fit():
    first = signals.fit(TRIALS, head="lda")
    expected = first.probabilities(TEST)
    for tensor in first.decoder.state_dict().values():
        tensor.zero_()
    np.testing.assert_array_equal(signals.fit(TRIALS, head="lda").probabilities(TEST), expected)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, Batching(joins_networks=True)),
        (CSP, Batching(True, True, False, True)),
        ({"head": "lda", "region": "motor"}, Batching(True, True, True, False)),
        (CSP | {"optimizer": "ga"}, Batching(True, True, False, False)),
        ({"features": "tangent"}, Batching(True, False, False, True)),
        ({"head._target_": f"{__name__}.OtherLDA"}, Batching(True, True, False, False)),
        ({"head._target_": f"{__name__}.PromisingLDA"}, Batching(True, True, True, False)),
        (
            {"features": [{"_target_": f"{__name__}.OtherCSP", "covariances": True}]},
            Batching(True, False, False, True),
        ),
        ({"finetune": True}, Batching()),
        ({"model": "eegnet"}, Batching()),
        ({"experiment": "best"}, Batching()),
    ],
    ids=str,
)
def test_batching_follows_what_the_parts_themselves_declare(keys, expected):
    assert batching(signals.unfitted(keys)) == expected


def test_csp_is_fitted_under_ten_frames_below_the_run(monkeypatch):
    stacks, fit = [], layers.CSP.fit

    def recording(self, x, y):
        stacks.append([frame.function for frame in inspect.stack(0)])
        fit(self, x, y)

    monkeypatch.setattr(layers.CSP, "fit", recording)
    bcinet.evaluate(TRIALS, TEST, epochs=1, **CSP)
    (frames,) = stacks
    # `recording` stands for torch's no_grad around `fit`, and `fit` is one more.
    assert frames.index("run") + 2 < 10
