"""One-versus-rest CSP features for 15 windows x 4 bands x 4 folds."""

from collections.abc import Callable, Sequence

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from scipy import signal
from torch import Tensor

from bcinet.config import compose
from bcinet.datasets.simulated import simulate
from bcinet.devices import in_threads
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.scoring import BatchedFront
from bcinet.training import fold_data
from bcinet.trials import Trials
from bcinet.trials.folds import Fold, make_folds
from benchmarks.measure import against_machine, device, row, side_by_side, timed

# The peers have no shrinkage of this kind.
SETTINGS = compose({"search": "paper", "csp.shrinkage": 0, "normalize": "none", "device": device()})
BANDS, WINDOWS = SETTINGS.search.band or (), SETTINGS.search.window or ()

# From a window's signals, labels and folds to features (folds, trials, features).
Method = Callable[[np.ndarray, np.ndarray, Sequence[Fold]], np.ndarray]


def ours(trials: Trials, folds: Sequence[Fold]) -> np.ndarray:
    cells = ({"band": band, "window": window} for band in BANDS for window in WINDOWS)
    decoders = dict(enumerate(build_decoder(SETTINGS.with_keys(cell)) for cell in cells))
    front = BatchedFront(decoders[0], trials, [(trials.y, fold) for fold in folds])
    # Every round computes its covariances.
    fold_data.cache.entries.clear()
    features: dict[int, Tensor] = {}
    for batches in front.batches(decoders, SETTINGS.search.memory_mb):
        for batch, x in zip(batches, in_threads(front, batches, decoders[0].device), strict=True):
            features |= {n: row for (n, _, _), row in zip(batch.decoders, x.cpu(), strict=True)}
    return np.array([features[number].numpy() for number in decoders])


def with_pyriemann(x: np.ndarray, y: np.ndarray, folds: Sequence[Fold]) -> np.ndarray:
    covariances = Covariances("scm", assume_centered=True).transform(x)
    normed = covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    features = []
    for fold in folds:
        # pyRiemann ranks filters by their distance from one half; three from each end are wanted.
        by_band = []
        for label in range(4):
            csp = CSP(x.shape[1]).fit(normed[fold.train], y[fold.train] == label)
            mean = normed[fold.train][y[fold.train] == label].mean(0)
            order = np.einsum("fc,cd,fd->f", csp.filters_, mean, csp.filters_).argsort()
            csp.filters_ = csp.filters_[[*order[:-4:-1], *order[:3]]]
            by_band.append(csp.transform(covariances))
        features.append(np.hstack(by_band))
    return np.array(features)


def with_mne(x: np.ndarray, y: np.ndarray, folds: Sequence[Fold]) -> np.ndarray:
    def fitted(fold: Fold, label: int) -> mne.decoding.CSP:
        return mne.decoding.CSP(6, component_order="alternate").fit(
            x[fold.train], y[fold.train] == label
        )

    with mne.use_log_level("ERROR"):
        return np.array(
            [np.hstack([fitted(fold, label).transform(x) for label in range(4)]) for fold in folds]
        )


def peer(
    method: Method, trials: Trials, folds: Sequence[Fold], bands: int = len(BANDS)
) -> np.ndarray:
    """Filtering once a band."""
    cells = []
    padded = np.pad(trials.x.astype(float), [(0, 0), (0, 0), (125, 125)], "reflect")
    for (band,) in BANDS[:bands]:
        taps = signal.firwin(251, band, pass_zero=False, fs=trials.sfreq)
        filtered = signal.fftconvolve(padded, taps[None, None], "valid", axes=-1)
        cells += [
            method(filtered[..., trials.sample(a) : trials.sample(b)], trials.y, folds)
            for a, b in WINDOWS
        ]
    return np.array(cells)


def operations(trials: Trials) -> float:
    """FFTs, covariances, class means and variances; the eigenproblems are not counted."""
    n, c, t = trials.x.shape
    cells = len(BANDS) * len(WINDOWS)
    transforms = (1 + len(BANDS)) * n * c * 2.5 * 1536 * np.log2(1536)
    return transforms + 2 * n * c * c * (t * (1 + len(BANDS)) + cells * (5 + 4 * 4 + 4 * 24))


def run() -> None:
    trials = simulate(3, 0).crop(0, 5)
    folds = make_folds(trials, 4)
    (seconds, actual), (theirs, expected) = side_by_side(
        9, lambda: ours(trials, folds), lambda: peer(with_pyriemann, trials, folds)
    )
    row("bcinet", f"{seconds:.3f} s; {against_machine(operations(trials), seconds)}")
    row("SciPy + pyRiemann", f"{theirs:.2f} s: {theirs / seconds:.1f} x (target: 20 x)")
    # A filter's scale is free, and shifts its log-variance by a constant.
    gaps = np.abs((actual - expected) - (actual - expected).mean(2, keepdims=True))
    row(
        "  gap in log-variance: median, 99th percentile",
        f"{np.median(gaps):.1e}, {np.percentile(gaps, 99):.1e}",
    )
    if np.median(gaps) > 1e-3:
        raise SystemExit("bcinet and pyRiemann disagree")
    theirs = len(BANDS) * timed(lambda: peer(with_mne, trials, folds, bands=1), 1)[0]
    row("SciPy + MNE (one band timed, times four)", f"{theirs:.0f} s: {theirs / seconds:.0f} x")
