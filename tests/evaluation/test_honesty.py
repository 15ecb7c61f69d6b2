"""Nothing that is fitted or chosen sees a test label, and adaptation sees no later trial."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from bcinet.trials import Trials
from bcinet.trials.folds import make_folds
from tests.support import signals, writers
from tests.support.signals import outcome

TRAIN, TEST = signals.trials(0, depth=0.2), signals.trials(1, depth=0.2)
METHODS = [
    {},
    {"features": "morlet", "head": "svm"},
    {"preprocess": "ssa", "optimizer": "ga", "epochs": 5},
    {"finetune": True, "epochs": 2, "augment": 1, "calibrate": True},
    {
        "search.band": ["8-14", "14-30"],
        "search.hidden": [2, 5],
        "search.epochs": "1-4",
        "search.folds": 2,
    },
    {"model": "eegnet", "epochs": 2, "optimizer.patience": 1},
    {"model": "shallow", "epochs": 1, "augment": 1, "window": "0-1"},
    {"features": "tests.support.plugins.Convolution", "head": "lda", "epochs": 2},
    {"experiment": "best", "adapt": True, "tangent.delays": 2, "epochs": 5},
]


@pytest.mark.slow
@pytest.mark.parametrize("keys", METHODS, ids=str)
def test_changing_test_labels_changes_no_prediction(keys):
    flipped = outcome(keys, TRAIN, replace(TEST, y=1 - TEST.y)).probabilities
    assert np.array_equal(flipped, outcome(keys, TRAIN, TEST).probabilities)


@pytest.mark.slow
@pytest.mark.parametrize("keys", METHODS, ids=str)
def test_a_folds_own_labels_never_reach_its_decoder(keys):
    train = replace(TRAIN, run=np.arange(48) // 24)
    keys = keys | {"protocol.folds": 2}
    scored = make_folds(train, 2)[0].test
    changed = replace(train, y=np.where(np.isin(np.arange(48), scored), 1 - train.y, train.y))
    before, after = outcome(keys, train).probabilities, outcome(keys, changed).probabilities
    np.testing.assert_allclose(after[scored], before[scored], atol=1e-6)
    assert not np.allclose(after[24:], before[24:], atol=1e-3)


@pytest.mark.parametrize(
    "keys", [{}, {"features": "morlet", "head": "lda"}, {"head": "lda", "search": "quick"}], ids=str
)
def test_random_labels_score_at_chance(keys):
    trials = signals.trials(count=200, channels=12)
    shuffled = replace(trials, y=np.random.default_rng(0).permutation(trials.y))
    assert (outcome(keys, shuffled).probabilities.argmax(1) == shuffled.y).mean() == pytest.approx(
        0.5, abs=0.1
    )


def test_a_seed_fixes_the_result_and_zero_is_a_seed():
    first, again, other = (outcome({"seed": seed}, TRAIN, TEST).probabilities for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_adaptation_uses_earlier_trials_only():
    fitted = signals.fit(TRAIN, features="tangent", head="ridge", adapt=True)
    x = TEST.x.copy()
    x[20:] *= np.arange(1, 7, dtype="f4")[:, None]
    changed = replace(TEST, x=x)
    before, after = fitted.probabilities(TEST), fitted.probabilities(changed)
    assert np.array_equal(before[:20], after[:20])
    assert not np.allclose(fitted.probabilities(changed, adapt=False)[21:], after[21:], atol=1e-3)


def test_adaptation_recovers_from_a_change_of_gain():
    test = signals.trials(2, count=120)
    drifted = replace(test, x=test.x * np.array([1.6, 0.7, 1, 1, 1, 1], "f4")[:, None])
    fixed, adapted = (
        (
            signals.fit(signals.trials(), features="tangent", head="ridge", adapt=on)
            .probabilities(drifted)
            .argmax(1)
            == test.y
        ).mean()
        for on in (False, True)
    )
    assert adapted > 0.75 > fixed


def test_best_reads_nothing_before_the_cue_or_below_4_hz():
    fitted = signals.fit(TRAIN, experiment="best")
    assert fitted.span.start >= TRAIN.sample(0)
    for branch in (branch for member in fitted.decoder.members for branch in member.front.branches):
        for taps in branch.filter.taps.numpy():
            assert np.abs(signal.freqz(taps, worN=np.linspace(0, 4, 41), fs=128)[1]).max() < 0.01


def test_bests_probabilities_are_calibrated():
    test = signals.trials(1, count=400, depth=0.15)
    p = signals.fit(signals.trials(0, count=160, depth=0.15), experiment="best").probabilities(test)
    assert p.max(1).mean() == pytest.approx((p.argmax(1) == test.y).mean(), abs=0.07)


@pytest.mark.parametrize("known_by", ["run", "file"])
def test_calibration_leaves_out_runs_that_hold_their_own_classes(known_by):
    """Noise whose gains change from run to run, so a trial's neighbours give its class away."""

    def noise(seed):
        rng, run = np.random.default_rng(seed), np.arange(96) // 8
        x = rng.normal(size=(96, 4, 384)) * rng.lognormal(0, 0.3, (12, 4, 1))[run]
        facts = {"run": run} if known_by == "run" else {"run": run // 2, "file": run.astype(str)}
        return Trials.of(x, run % 2, "ab", 128, 0, signals.CHANNELS[:4], **facts)

    def confidence(trials):
        fitted = signals.fit(trials, features="tangent", head="ridge", calibrate=True)
        return fitted.probabilities(noise(9)).max(1).mean()

    sets = [noise(seed) for seed in range(4)]
    unknown = [replace(trials, run=trials.run * 0, file=trials.day) for trials in sets]
    assert (
        np.mean(list(map(confidence, sets))) < 0.62 < 0.75 < np.mean(list(map(confidence, unknown)))
    )


def test_blocks_of_one_class_are_never_split(evaluate):
    """Noise whose gains change from block to block. Split blocks would score about 90%."""
    rng, block = np.random.default_rng(0), np.arange(96) // 16
    x = rng.normal(size=(6, 97 * 512)) * 10
    x[:, :-512] *= np.repeat(rng.lognormal(0, 0.3, (6, 6)), 16 * 512, axis=1)
    writers.raw(x, np.arange(96) * 512, np.array(["left", "right"])[block % 2]).save("a_raw.fif")
    run = evaluate("dataset.train=a_raw.fif", "head=lda")
    folds = run.typed._run.outcome.fold.tolist()
    assert folds == (block // 2).tolist()
    assert "Using 3 folds" in run.out
    assert "Use 3 folds" in evaluate.refused("dataset.train=a_raw.fif", "protocol.folds=4")
    writers.raw(x, np.arange(96) * 512, np.array(["left", "right"])[block // 3]).save("b_raw.fif")
    assert evaluate("dataset.train=b_raw.fif", "head=lda").results["chance_limit"] is None
