"""A permutation test of CSP and LDA with scikit-learn and pyRiemann, as a user would write it."""

import sys

import numpy as np
from pyriemann.spatialfilters import CSP
from scipy import signal
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, permutation_test_score
from sklearn.pipeline import make_pipeline

COUNT, FOLDS = 1000, 4


class OneVersusRestCSP(TransformerMixin, BaseEstimator):
    """The same method as bcinet's. pyRiemann's own for several classes is another, and slower."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> "OneVersusRestCSP":
        labels = np.unique(y)
        targets = labels if len(labels) > 2 else labels[:1]
        self.each_ = [CSP(6, metric="euclid").fit(x, y == label) for label in targets]
        return self

    def transform(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([csp.transform(x) for csp in self.each_])


def covariances(x: np.ndarray, sfreq: float, tmin: float) -> np.ndarray:
    filtered = signal.sosfiltfilt(signal.butter(4, (8, 30), "bandpass", fs=sfreq, output="sos"), x)
    window = filtered[..., round((0.5 - tmin) * sfreq) : round((3 - tmin) * sfreq)]
    return window @ window.swapaxes(1, 2) / window.shape[-1]


def test(matrices: np.ndarray, y: np.ndarray, runs: np.ndarray) -> float:
    model = make_pipeline(OneVersusRestCSP(), LinearDiscriminantAnalysis())
    folds = GroupKFold(FOLDS)
    return permutation_test_score(model, matrices, y, groups=runs, cv=folds, n_permutations=COUNT)[
        2
    ]


if __name__ == "__main__":
    file = np.load(sys.argv[1])
    print(
        test(
            covariances(file["X"], float(file["sfreq"]), float(file["tmin"])),
            file["y"],
            file["run"],
        )
    )
