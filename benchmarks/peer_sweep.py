"""The sweep of benchmarks/sweep.py as pyRiemann's and scikit-learn's users would write it.

It takes a folder of NAME_train.npz and NAME_test.npz. No peer has SSA, so that arm repeats the
plain one. It saves nothing.
"""

import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from scipy.signal import butter, sosfiltfilt
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler


def covariances(trials: dict[str, Any], band: tuple[int, int]) -> np.ndarray:
    sfreq, tmin = float(trials["sfreq"]), float(trials["tmin"])
    start, stop = (round((seconds - tmin) * sfreq) for seconds in (0.5, 3))
    sections = butter(4, band, "band", fs=sfreq, output="sos")
    return Covariances().transform(sosfiltfilt(sections, trials["X"])[..., start:stop])


def sweep(path: Path) -> None:
    names = path.name, path.name.replace("_train", "_test")
    train, test = (dict(np.load(path.with_name(name))) for name in names)
    for band, _ in product([(8, 30), (8, 40)], ["none", "ssa"]):
        both = [covariances(part, band) for part in (train, test)]
        filters = [CSP(6).fit(both[0], train["y"] == label) for label in np.unique(train["y"])]
        known, new = (np.hstack([csp.transform(part) for csp in filters]) for part in both)
        scale = StandardScaler().fit(known).transform
        for hidden, epochs in product([10, 20, 40], [50, 100]):
            network = MLPClassifier(
                [hidden],
                "tanh",
                alpha=1,
                batch_size=32,
                learning_rate_init=0.01,
                max_iter=epochs,
                n_iter_no_change=epochs,
                random_state=0,
            ).fit(scale(known), train["y"])
            print(path.name, band, hidden, epochs, network.score(scale(new), test["y"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for file in sorted(Path(sys.argv[1]).glob("*_train.npz")):
        sweep(file)
