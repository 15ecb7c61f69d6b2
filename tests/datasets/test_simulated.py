from functools import cache

import numpy as np
import pytest
from scipy import signal

from bcinet import InputError
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.datasets import simulated
from bcinet.datasets.simulated import drift_patterns, ground_truth
from tests.support import signals


@pytest.fixture(scope="module")
def simulate():
    return cache(simulated.simulate)


@pytest.mark.slow
def test_shape_and_repeatability(simulate):
    day = simulate(3, 0)
    assert day.x.shape[:2] == (288, 22)
    assert np.bincount(day.y).tolist() == [72] * 4
    assert np.array_equal(day.x, simulated.simulate(3, 0).x)
    assert not np.array_equal(day.y, simulate(3, 1).y)


def test_planted_rhythms_change_under_the_planted_pattern(simulate):
    trials, truth = simulate(3, 0).crop(1, 3.5), ground_truth(3)
    hertz, power = signal.welch(trials.x[:, truth.patterns[0].argmax()], 250, nperseg=250)
    ratio = power[trials.y == 0].mean(0) / power[trials.y == 1].mean(0)
    mu, beta, gamma = (
        ratio[np.abs(hertz - f).argmin()] for f in (truth.mu, truth.beta, truth.gamma)
    )
    assert mu < 0.8
    assert beta < 0.8
    assert gamma > 1.15


@pytest.mark.slow
def test_subjects_run_from_near_chance_to_easy(simulate):
    def accuracy(subject):
        test = simulate(subject, 1)
        return (
            signals.fit(simulate(subject, 0), head="lda").probabilities(test).argmax(1) == test.y
        ).mean()

    assert accuracy(5) < 0.35
    assert accuracy(8) > 0.8


def test_the_default_output_is_that_of_the_release_before_drift(simulate):
    day = simulate(3, 1)
    assert day.y[:8].tolist() == [2, 3, 2, 2, 0, 0, 1, 1]
    # The last bits of a matrix product differ between processors.
    samples = day.x[[0, 100, 287], [0, 9, 21], [0, 700, 1499]]
    np.testing.assert_allclose(samples, [5.318003, -16.46567, -1.723579], atol=1e-4)


@pytest.mark.slow
def test_drift_adds_the_same_growing_sources_to_both_days_and_nothing_else(simulate):
    data_set = open_data_set(compose({"dataset": "simulated", "dataset.drift": 2}))
    patterns = drift_patterns(3, 2).T
    for day, trials in enumerate(data_set.load("3", (0, 4))):
        steady = simulate(3, day)
        added = (trials.x - steady.x)[..., ::10]
        sources = np.linalg.pinv(patterns) @ added
        assert np.array_equal(trials.y, steady.y)
        assert np.abs(added - patterns @ sources).max() < 1e-5 * np.abs(added).max()
        assert (np.diff(sources.reshape(6, 48, 2, -1).std((1, 3)), axis=0) > 0).all()


@pytest.mark.parametrize("count", [-1, 1.5, 12])
def test_an_impossible_number_of_drifting_sources_is_refused(count):
    with pytest.raises(InputError, match=f"dataset.drift={count} .* Give"):
        compose({"dataset": "simulated", "dataset.drift": count})


@pytest.mark.slow
def test_ssa_wins_back_three_quarters_of_what_drift_takes(simulate):
    def accuracy(trials, **keys):
        train, test = trials.take(np.arange(144)), trials.take(np.arange(144, 288))
        fitted = signals.fit(train, head="lda", **keys)
        return (fitted.probabilities(test).argmax(1) == test.y).mean()

    steady, drifting = simulate(1, 0), simulate(1, 0, drift=3)
    full, harmed = accuracy(steady), accuracy(drifting)
    assert accuracy(steady, preprocess="ssa") == full
    assert full - harmed > 0.2
    assert accuracy(drifting, preprocess="ssa") - harmed > 0.75 * (full - harmed)
