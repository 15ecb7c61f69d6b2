"""Intervals and significance thresholds count independent units; time alone is no decoding."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from bcinet.evaluation.metrics import Dependence, confidence_interval, score, transfer_rate
from bcinet.trials import Trials
from bcinet.trials.folds import Shuffler, make_folds
from benchmarks import noise, recordings


def trials(y, gains=1, seed=0, **known):
    x = np.random.default_rng(seed).normal(size=(len(y), 6, 384)) * gains
    return Trials.of(x, y, list("abcdefgh"[: max(y) + 1]), 128, 0, list("uvwxyz"), **known)


def scores(recorded, answers=None, crossed=True):
    answers = recorded.y if answers is None else answers
    sure = np.eye(max(len(recorded.classes), max(answers) + 1), dtype="f4")[answers]
    return score(sure, recorded.y, Dependence.of(recorded, crossed=crossed))


def wandering(seed, count=60):
    steps = np.random.default_rng([seed, 1]).normal(size=(count, 6, 1))
    return np.exp(signal.lfilter([0.07], [1, -0.935], steps, axis=0))


SORTED = np.arange(60) // 30
MIXED = np.random.default_rng(0).permuted(np.arange(60).reshape(6, 10) % 2, axis=1).ravel()


@given(st.integers(1, 300), st.data())
def test_the_interval_is_wilson_s(total, data):
    correct = data.draw(st.integers(0, total))
    expected = stats.binomtest(correct, total).proportion_ci(method="wilson")
    assert confidence_interval(correct, total) == pytest.approx(expected, abs=1e-9)


def test_only_cross_validation_halves_trials_in_a_mixed_order():
    counts = [scores(trials(MIXED), crossed=flag)["n_independent"] for flag in (False, True)]
    assert counts == [60, 30]


@pytest.mark.parametrize("length", [2, 3, 5])
def test_blocks_that_are_right_or_wrong_as_a_whole_count_once(length):
    block = np.arange(20 * length) // length
    answers = block % 2 ^ (block < 6)
    allowance = (stats.norm.ppf(0.975) / stats.t.ppf(0.975, 19)) ** 2
    result = scores(trials(block % 2), answers, crossed=False)
    assert result["n_independent"] == round(20 * allowance, 1)


@pytest.mark.parametrize(("blocks", "can_tell"), [(4, False), (6, False), (8, True), (12, True)])
def test_a_perfect_score_needs_enough_blocks(blocks, can_tell):
    result = scores(trials(np.arange(10 * blocks) // 10 % 2))
    assert (result["chance_limit"] is not None) == can_tell


@pytest.mark.parametrize("classes", [2, 8])
def test_a_file_for_each_class_repeats_nothing(classes):
    y = np.arange(10 * classes) // 10
    result = scores(trials(y, file=y.astype(str).astype(object)))
    assert result["chance_limit"] is None
    assert result["accuracy_interval"][0] < 0.25


def test_no_fold_splits_a_streak():
    block = np.arange(60) // 10
    folds = make_folds(trials(block % 2), None)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(60))
    for fold in folds:
        assert not set(block[fold.train]) & set(block[fold.test])


GAINS = {
    "a wandering gain": wandering,
    "a steady trend": lambda seed: np.exp(np.linspace(0, 0.4, 60))[:, None, None],
    "settling": lambda seed: 1 + np.exp(-np.arange(60) / 15)[:, None, None],
}


@pytest.mark.parametrize("drift", GAINS)
@pytest.mark.parametrize("a_file_each", [False, True])
def test_drift_from_class_to_class_is_found_and_sorting_is_not_drift(drift, a_file_each):
    known = {"file": np.arange(60).astype(str).astype(object)} if a_file_each else {}
    in_turn = [trials(SORTED, GAINS[drift](seed), seed, **known) for seed in range(10)]
    drifting = [recorded for recorded in in_turn if scores(recorded)["chance_limit"] is None]
    assert len(drifting) >= 9
    assert Shuffler(drifting[0]).log_arrangements == pytest.approx(np.log(2))
    mixed = [replace(recorded, y=MIXED).take(MIXED.argsort(kind="stable")) for recorded in in_turn]
    assert sum((scores(recorded)["chance_limit"] or 1) < 0.75 for recorded in mixed) >= 9


@pytest.mark.slow
def test_real_recordings_keep_their_score_when_sorted_and_their_halves_get_none(shared):
    for name in (recordings.LEFT_AND_RIGHT, "openbci"):
        for _, recorded in recordings.subjects(shared, name):
            recorded = Trials.of(
                recorded.x,
                recorded.y,
                recorded.classes,
                recorded.sfreq,
                recorded.tmin,
                recorded.channels,
            )
            assert Shuffler(recorded.take(recorded.y.argsort(kind="stable"))).is_sorted
            assert Shuffler(
                replace(recorded, y=2 * np.arange(len(recorded)) // len(recorded))
            ).drifts


def test_telling_the_run_is_not_telling_the_class():
    run = np.arange(120) // 20
    y = 2 * (run % 2) + np.random.default_rng(0).permutation(120) % 2
    result = scores(trials(y, run=run), 2 * (run % 2))
    assert result["chance"] < 0.3 < result["accuracy"] < result["chance_limit"] < 0.7


UNEVEN = {
    "two runs of other shares": (np.arange(80) % 5 == 0) ^ (np.arange(80) >= 40),
    "blocks after some practice": np.r_[np.arange(20) % 2, SORTED],
    "blocks with a few other trials": (np.arange(80) % 10 == 3) ^ (np.arange(80) >= 40),
}


@pytest.mark.parametrize("design", UNEVEN)
def test_nor_is_telling_the_time(design):
    y, time = UNEVEN[design].astype(int), np.arange(80)
    recorded = trials(y, run=time // 40 * ("runs" in design))
    answers = (time >= (50 if "practice" in design else 40)).astype(int)
    result = scores(recorded, answers)
    assert 0.8 <= result["accuracy"] < (result["chance_limit"] or 1)
    assert result["accuracy_interval"][0] < 0.5
    shuffler, rng = Shuffler(recorded), np.random.default_rng(0)
    assert np.mean([shuffler.draw(rng) == answers for _ in range(20)]) > result["accuracy"] - 0.05


def test_answers_that_name_an_absent_class_are_false_positives_and_lower_chance():
    y = np.arange(60) % 2
    guesses = scores(trials(y), np.arange(60) // 2 % 3, crossed=False)
    assert guesses["accuracy"] == guesses["chance"] == pytest.approx(1 / 3)
    lost = scores(trials(y), np.where(np.arange(60) < 30, y, 2), crossed=False)
    assert lost["false_positive_rate"] == pytest.approx(0.5 / 3)


def test_one_scored_class_shows_no_decoding():
    result = scores(trials(np.zeros(20, int)), (np.arange(20) < 2).astype(int), crossed=False)
    assert (result["chance"], result["chance_limit"]) == (0.5, None)
    assert result["false_positive_rate"] == pytest.approx(0.1)
    assert transfer_rate(result, 3)["bits_per_trial"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "protocol", "runs"),
    [
        ("mixed order", "cv", 100),
        ("6 blocks, drift", "holdout", 12),
        ("a block a class, drift", "cv", 12),
        ("8 blocks, dataset.step=0.5", "cv", 9),
    ],
)
def test_noise_is_covered_and_not_called_decoding(design, protocol, runs):
    covered, claimed = noise.rates(design, protocol, runs)
    # In 12 runs or fewer, these allow no miss and no claim.
    assert covered >= 0.92
    assert claimed <= 0.07
