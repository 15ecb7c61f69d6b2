import numpy as np
import pytest
from scipy import signal

from bcinet.data.sets.simulated import ground_truth, simulate
from tests.support import signals


@pytest.mark.slow
def test_shape_and_repeatability():
    day = simulate(1, 0)
    assert day.x.shape[:2] == (288, 22) and np.bincount(day.y).tolist() == [72] * 4
    assert np.array_equal(day.x, simulate(1, 0).x) and not np.array_equal(day.y, simulate(1, 1).y)


def test_planted_rhythms_change_under_the_planted_pattern():
    trials, truth = simulate(3, 0).crop(1, 3.5), ground_truth(3)
    hertz, power = signal.welch(trials.x[:, truth.patterns[0].argmax()], 250, nperseg=250)
    ratio = power[trials.y == 0].mean(0) / power[trials.y == 1].mean(0)
    mu, beta, gamma = (
        ratio[np.abs(hertz - f).argmin()] for f in (truth.mu, truth.beta, truth.gamma)
    )
    assert mu < 0.8 and beta < 0.8 and gamma > 1.15


@pytest.mark.slow
def test_subjects_run_from_near_chance_to_easy():
    def accuracy(subject):
        test = simulate(subject, 1)
        return (
            signals.fit(simulate(subject, 0), head="lda").probabilities(test).argmax(1) == test.y
        ).mean()

    assert accuracy(5) < 0.35 and accuracy(8) > 0.8
