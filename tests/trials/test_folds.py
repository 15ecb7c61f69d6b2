"""The folds and the tests of shuffling, against scikit-learn and SciPy."""

import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from bcinet.trials import Trials, folds
from bcinet.trials.folds import Streaks, make_folds


def bare(y, **facts):
    return Trials.of(np.zeros((len(y), 1, 0)), y, "abcdefghi"[: y.max() + 1], 1, 0, "x", **facts)


def assert_same(folds, expected):
    pairs = sorted((train.tolist(), test.tolist()) for train, test in expected)
    assert sorted((fold.train.tolist(), fold.test.tolist()) for fold in folds) == pairs


def draws(count):
    """Labels of up to nine classes, even or not, with a number of folds."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(12, 14 if seed % 2 else 30, rng.choice([2, 3, 4, 9]))
        yield rng, rng.permutation(np.arange(len(sizes)).repeat(sizes)), int(rng.integers(2, 6))


def test_folds_of_trials_are_those_of_scikit_learn():
    for _, y, count in draws(60):
        assert_same(make_folds(bare(y), count), StratifiedKFold(count).split(y, y))


def test_folds_of_runs_are_those_of_scikit_learn_if_each_holds_every_class():
    whole = 0
    for rng, y, count in draws(80):
        runs = np.sort(rng.integers(count + 6, size=len(y)))
        expected = list(StratifiedGroupKFold(count).split(y, y, runs))
        if all(set(y[test]) == set(y) for _, test in expected):
            whole += 1
        else:
            expected = StratifiedKFold(count).split(y, y)
        assert_same(make_folds(bare(y, run=runs), count), expected)
    assert 40 < whole < 80


def test_runs_that_are_all_alike_are_shared_out_as_scikit_learn_does():
    y, runs = np.tile([0, 1, 2], 28), np.arange(84) // 12
    assert_same(make_folds(bare(y, run=runs), 4), StratifiedGroupKFold(4).split(y, y, runs))


@pytest.mark.parametrize(
    ("y", "answers"),
    [
        ([0, 1] * 20, (False, False, False)),
        ([0, 0, 1, 1] * 10, (False, True, False)),
        ([0] * 20 + [1] * 20, (True, True, True)),
        ([0] * 15 + [1] + [0] * 15 + [1] * 15 + [0] + [1] * 15, (True, False, True)),
    ],
    ids=["in turns", "in pairs", "sorted", "sorted but for strays"],
)
def test_what_streaks_show(y, answers):
    streaks = Streaks.of(np.array(y))
    assert (streaks.are_long, streaks.are_planned, streaks.hold_a_mean) == answers


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 55, 2001])
def test_the_chi_squared_tail_is_scipys(freedom):
    for statistic in freedom * np.array([0, 0.1, 1, 1.2, 9]):
        tail = folds._chi_squared_tail(statistic, freedom)
        assert tail == pytest.approx(stats.chi2.sf(statistic, freedom), rel=1e-9)
