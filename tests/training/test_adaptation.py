"""Whole decoders on a later recording. All the trials are simulated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from bcinet import BCINetClassifier
from bcinet.config import compose
from bcinet.io.options import DatasetOptions
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import batching, fit_decoders
from bcinet.pipeline.scoring import Labelling, score_many
from bcinet.runs.prediction import predict
from bcinet.training.adaptation import LaterFold, recordings
from bcinet.trials import concatenate
from bcinet.trials.folds import whole
from tests.support import signals

TANGENT = {"features": "tangent", "tangent.delays": 2, "head": "ridge"}
DECODERS = pytest.mark.parametrize("keys", [{}, TANGENT], ids=["default", "tangent"])


def with_gains(trials, gains):
    return replace(trials, x=trials.x * np.float32(gains).reshape(-1, 1))


def fit(trials, keys):
    return fit_decoders(build_decoder(compose(keys)), trials, [whole(trials)])[0]


def accuracy(fitted, trials, adapt=True):
    return np.mean(fitted.probabilities(trials, adapt=adapt).argmax(1) == trials.y)


def interpolated(trials):
    x = trials.x.copy()
    x[:, 4] = x[:, [2, 3, 5]].mean(1)
    return replace(trials, x=x)


@DECODERS
@pytest.mark.parametrize("classes", [2, 4])
def test_another_day_does_not_bias_the_answers(keys, classes):
    train, test = (signals.trials(seed, 80, classes, depth=0.5) for seed in (0, 1))
    fitted = fit(train, keys)
    usual = accuracy(fitted, test, adapt=False)
    days = [with_gains(test, gains) for gains in (1.7, 0.3, [2.5, 1, 1, 1, 1, 0.4])]
    days += [interpolated(test), test.take(test.y.argsort(kind="stable"))]
    assert min(accuracy(fitted, day) for day in days) > usual - 0.1 > 0.75
    assert accuracy(fitted, days[2], adapt=False) < usual - 0.2


@DECODERS
def test_a_training_recording_with_other_gains_teaches_the_same(keys):
    first, second, test = (signals.trials(seed, 40, depth=0.5) for seed in range(3))
    same, other = (
        fit(concatenate([first, with_gains(second, gains)]), keys).probabilities(test)
        for gains in (1, [1, 3, 1, 1, 1, 1])
    )
    assert np.mean(same.argmax(1) == other.argmax(1)) > 0.9


def test_a_whole_network_adapts():
    train, test = (signals.trials(seed, depth=0.6) for seed in (0, 1))
    fitted = fit(train, {"model": "shallow", "epochs": 25, "augment": 0, "window": "0.5-2.5"})
    later = with_gains(test, [3, 1, 1, 1, 1, 1])
    assert accuracy(fitted, later) > 0.85 > 0.7 > accuracy(fitted, later, adapt=False)


def test_several_training_days_leave_a_ridge_no_surer_of_noise():
    days = concatenate([signals.trials(seed, 20, depth=0) for seed in range(3)])
    days = replace(days, session=days.run)
    (member,) = fit(days, {"features": "tangent", "head": "ridge"}).decoder.members
    assert np.mean(member.head.held_out.argmax(1).numpy() == days.y) < 0.7


def test_a_recording_ends_with_its_file_day_or_run_but_not_with_each_trial():
    trials, rows = signals.trials(), np.arange(48)
    runs = replace(trials, run=rows // 16, session=rows // 40)
    assert list(map(len, recordings(runs, rows))) == [16, 16, 8, 8]
    assert len(recordings(replace(trials, file=rows.astype(str)), rows)) == 1


@pytest.mark.parametrize("keys", [{"head": "lda"}, {"features": "csp", "epochs": 5}, TANGENT])
def test_batched_scores_of_a_later_recording_are_those_of_single_fits(keys):
    gains = [1, [1, 3, 1, 1, 1, 1], [2.5, 1, 1, 1, 1, 1], 1.5]
    trials = concatenate([with_gains(signals.trials(n, 20), g) for n, g in enumerate(gains)])
    trials, unfitted = replace(trials, session=trials.run), build_decoder(compose(keys))
    assert batching(unfitted).batches_front == (keys is not TANGENT)
    fold, labels = LaterFold(np.arange(40), np.arange(40, 80)), [trials.y, np.roll(trials.y, 1)]
    scores = score_many([unfitted], trials, [Labelling(y, [fold]) for y in labels])
    for y, score in zip(labels, scores.probability.ravel(), strict=True):
        (fitted,) = fit_decoders(unfitted, trials.with_labels(y), [fold])
        expected = fitted.probabilities(trials, fold.test)[np.arange(40), y[40:]].mean()
        assert score == pytest.approx(expected, abs=1e-4)


def test_step_and_predict_give_the_headline_score_and_the_plain_call_the_frozen_one(evaluate):
    runs = [with_gains(signals.trials(seed, 24), [2.5, 1, 1, 1, 1, 1]) for seed in (1, 2)]
    test = concatenate(runs)
    signals.save("a.npz", signals.trials())
    signals.save("b.npz", test, run=test.run)
    keys = "dataset.train=a.npz", "dataset.test=b.npz", "head=lda"
    run = evaluate(*keys)
    decoder, facts = torch.jit.load(run.folder / "decoder.pt"), run.typed.metadata
    start = test.sample(facts["tmin"])
    x = torch.from_numpy(test.x[..., start : start + facts["n_times"]])
    stepped = torch.cat([decoder.step(part)[0] for part in x.split(24)])
    np.testing.assert_allclose(stepped, run.probabilities, atol=1e-4)
    rows = predict(run.folder, [Path("b.npz")], DatasetOptions()).rows
    np.testing.assert_allclose([row[-2:] for row in rows], run.probabilities, atol=1e-4)
    frozen = evaluate(*keys, "adapt=false")
    np.testing.assert_allclose(decoder(x.flip(0)).flip(0), frozen.probabilities, atol=1e-4)
    assert run.typed.accuracy_frozen == frozen.typed.accuracy < run.typed.accuracy - 0.2


def test_cross_validation_is_frozen_and_its_decoder_can_still_adapt(evaluate):
    signals.save("a.npz", signals.trials())
    auto, frozen, always = (
        evaluate("dataset.train=a.npz", "head=lda", f"adapt={how}")
        for how in ("auto", "false", "true")
    )
    assert np.array_equal(auto.probabilities, frozen.probabilities)
    assert [run.typed.adapted for run in (auto, frozen, always)] == [False, False, True]
    assert [hasattr(run.typed.decoder, "step") for run in (auto, frozen)] == [True, False]


def test_the_estimator_adapts_only_when_asked():
    train, test = signals.trials(), with_gains(signals.trials(1), [2.5, 1, 1, 1, 1, 1])
    default, asked = (
        BCINetClassifier(sfreq=128, head="lda", adapt=how).fit(train.x, train.y)
        for how in (None, "auto")
    )
    assert default.score(test.x, test.y) < asked.score(test.x, test.y) - 0.2


def test_channels_that_ssa_mixes_are_not_scaled_one_by_one():
    gains = fit(signals.trials(), {"preprocess": "ssa", "head": "lda"}).decoder.gains
    later = with_gains(signals.trials(1), [3, 1, 1, 1, 1, 1])
    factors, _ = gains.factors(gains.levels(torch.from_numpy(later.x)), gains.initial_state())
    assert (factors == 1).all()
