from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from sklearn import metrics
from sklearn.model_selection import StratifiedKFold

from bcinet.evaluation import diagnostics
from bcinet.evaluation.metrics import chance_limit, score
from bcinet.report.plots import roc_points
from bcinet.report.sweep import statistics
from bcinet.trials.folds import make_folds
from tests.support import signals


@pytest.mark.parametrize("classes", [2, 4])
def test_scores_equal_scikit_learns(classes):
    rng = np.random.default_rng(0)
    y = rng.integers(classes, size=200)
    p = (rng.dirichlet(np.ones(classes), 200) + 0.3 * np.eye(classes)[y]).astype("f4") / 1.3
    # Some of them are tied.
    p = p.round(2)
    scores, predicted = score(p, y), p.argmax(1)
    assert scores["accuracy"] == metrics.accuracy_score(y, predicted)
    assert scores["kappa"] == pytest.approx(metrics.cohen_kappa_score(y, predicted), abs=1e-6)
    assert scores["balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(y, predicted)
    )
    assert scores["roc_auc"] == pytest.approx(
        metrics.roc_auc_score(np.eye(classes)[y], p), abs=1e-6
    )
    assert scores["confusion"] == metrics.confusion_matrix(y, predicted).tolist()
    each = metrics.multilabel_confusion_matrix(y, predicted)
    assert scores["false_positive_rate"] == pytest.approx(
        (each[:, 0, 1] / each[:, 0].sum(1)).mean()
    )
    np.testing.assert_allclose(
        roc_points(p[:, 0].round(1), y == 0),
        metrics.roc_curve(y == 0, p[:, 0].round(1), drop_intermediate=False)[:2],
    )


def test_interval_and_chance_level_of_a_known_case():
    y = np.arange(100) % 2
    scores = score(np.eye(2, dtype="f4")[np.r_[y[:80], 1 - y[80:]]], y)
    assert scores["accuracy_interval"] == pytest.approx((0.7112, 0.8666), abs=1e-4)
    assert (scores["chance"], scores["chance_limit"]) == (0.5, 0.58)


@given(st.integers(1, 20_000), st.floats(0.01, 1))
def test_the_significance_threshold_is_the_binomial_quantile(total, chance):
    assert chance_limit(chance, total, total) == stats.binom.ppf(0.95, total, chance) / total


@pytest.mark.parametrize("length", [125, 128, 300])
def test_the_pages_spectra_are_welchs(length):
    x = np.random.default_rng(0).normal(3, size=(2, 3, 300))
    pairs = zip(
        diagnostics._welch(x, 125, length), signal.welch(x, 125, nperseg=length), strict=True
    )
    for actual, expected in pairs:
        np.testing.assert_allclose(actual, expected, rtol=1e-9)


BASE = signals.trials(count=60, classes=3)


@given(st.integers(1, 12), st.integers(2, 6), st.booleans())
def test_folds_partition_the_trials_and_each_holds_every_class(runs, count, sort):
    trials = replace(BASE, run=np.arange(60) * runs // 60, y=np.sort(BASE.y) if sort else BASE.y)
    # Runs of one class each allow only as many folds as a class has runs.
    folds = make_folds(trials, None if sort else count, count)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(60))
    for fold in folds:
        assert not set(fold.train) & set(fold.test)
        assert len(set(trials.y[fold.test])) == 3


@given(st.integers(0, 999), st.integers(2, 5))
def test_the_folds_of_a_single_run_are_scikit_learns(seed, count):
    y = np.random.default_rng(seed).permutation(np.repeat([0, 1, 2], [7, 22, 31]))
    expected = [test.tolist() for _, test in StratifiedKFold(count).split(y, y)]
    assert [fold.test.tolist() for fold in make_folds(replace(BASE, y=y), count)] == expected


def test_folds_keep_runs_together_where_there_are_enough():
    trials = replace(BASE, run=np.arange(60) // 10)
    assert not any(
        set(trials.run[fold.train]) & set(trials.run[fold.test]) for fold in make_folds(trials, 4)
    )


def test_ties_share_ranks_and_wins():
    scores = np.array([[1.0, 1, 0], [0, 2, 1]])
    assert statistics.mean_ranks(scores).tolist() == [2.25, 1.25, 2.5]
    assert statistics.is_best(scores).sum(0).tolist() == [1, 2, 0]
