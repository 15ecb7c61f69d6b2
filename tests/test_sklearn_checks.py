"""scikit-learn's own checks of an estimator.

They make tables (samples, features), and skip an estimator that takes three axes. So each table is
turned into trials here, with a channel for each column, whose amplitude grows with the value.
"""

import numpy as np
from sklearn.utils.estimator_checks import parametrize_with_checks

from bcinet import BCINetClassifier

SFREQ = 64
WAVES = np.random.default_rng(0).normal(size=(64, 2 * SFREQ))
NOT_FOR_TRIALS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A weight scales a trial's loss. Repeating the trial also changes what is estimated from "
        "the number of trials, such as the shrinkage."
    )
}


def as_trials(X):
    """Anything but a table of real numbers reaches the estimator as it is."""
    table = np.asarray(X)
    if table.ndim != 2 or not table.size or np.iscomplexobj(table):
        return X
    table = table.astype(float)
    amplitudes = np.exp(0.2 * np.arcsinh(np.nan_to_num(table, posinf=0)))
    trials = amplitudes[..., None] * WAVES[: table.shape[1]]
    trials[..., 0] += np.where(np.isfinite(table), 0, table)
    return trials


class OnTables(BCINetClassifier):
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def fit(self, X, y=None, groups=None, sample_weight=None):
        return super().fit(as_trials(X), y, groups, sample_weight)

    def partial_fit(self, X, y=None, classes=None):
        return super().partial_fit(as_trials(X), y, classes)

    def predict_proba(self, X):
        return super().predict_proba(as_trials(X))

    def transform(self, X):
        return super().transform(as_trials(X))

    def score(self, X, y=None, sample_weight=None):
        return super().score(as_trials(X), y, sample_weight)


MODEL = OnTables(sfreq=SFREQ, features="band_power", band="8-24", window="0-2", head="lda")


@parametrize_with_checks([MODEL], expected_failed_checks=lambda _: NOT_FOR_TRIALS)
def test_it_passes(estimator, check):
    check(estimator)
