"""Small fixed decoders, cross-validated, that ask where in time and frequency the class shows."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, signal, stats
from torch import Tensor

from bcinet import layers
from bcinet.errors import InputError
from bcinet.evaluation.metrics import Dependence, chance_limit
from bcinet.evaluation.protocols import UnservedError
from bcinet.pipeline.grid_features import fold_labels
from bcinet.trials import Trials
from bcinet.trials.folds import make_folds
from bcinet.values import Interval

_FEWEST_TRIALS = 4
_MAINS, _MAINS_WIDTH = (50, 60), 2
_PAIRS, _SHRINKAGE = 2, 0.01
_WAVEFORM_STEPS, _BASELINE = 8, 0.5


class Reading(NamedTuple):
    """Which trials a probe got right, and how often guessing would do as well."""

    right: np.ndarray
    p: float
    interval: tuple[float, float]

    @property
    def accuracy(self) -> float:
        return float(self.right.mean())


def _samples(trials: Trials, window: Interval) -> np.ndarray:
    return trials.x[..., max(trials.sample(window.low), 0) : trials.sample(window.high)]


def spectra(trials: Trials, window: Interval, band: Interval) -> np.ndarray:
    """The window's DFT bins (trials, channels, bins) in a band, less the mains'.

    A filter would reach outside the window, and an untapered one would let other bands in.
    """
    x = signal.detrend(_samples(trials, window))
    hertz = fft.rfftfreq(x.shape[-1], 1 / trials.sfreq)
    wanted = (hertz >= band.low) & (hertz <= band.high)
    wanted &= np.all([abs(hertz - mains) > _MAINS_WIDTH for mains in _MAINS], axis=0)
    return fft.rfft(x * signal.windows.hann(x.shape[-1]).astype(x.dtype))[..., wanted]


def covariances(bins: np.ndarray) -> Tensor:
    """(trials, 1, channels, channels), of about unit size."""
    if not bins.size:
        raise UnservedError("the band holds no frequency but the mains'")
    parts = torch.from_numpy(np.concatenate([bins.real, bins.imag], axis=-1)).float()
    parts = parts / parts.square().mean().sqrt().clamp_min(1e-30)
    return layers.Covariance()(parts.unsqueeze(1))


def fitted_csp(matrices: Tensor, y: Tensor, n_classes: int) -> layers.CSP:
    with torch.random.fork_rng(devices=[]):
        csp = layers.CSP(matrices.shape[-1], n_classes, pairs=_PAIRS, shrinkage=_SHRINKAGE)
    csp.fit(matrices, y)
    return csp.requires_grad_(False)


class Probes:
    """All share the same folds of the trials."""

    def __init__(self, trials: Trials, default_folds: int) -> None:
        sizes = np.bincount(trials.y)
        if len(sizes) < 2 or sizes.min() < _FEWEST_TRIALS:
            raise UnservedError(f"it needs {_FEWEST_TRIALS} cues of each class")
        try:
            self.folds = make_folds(trials, None, default_folds)
        except InputError as error:
            raise UnservedError(f"its trials give no folds. {error}") from error
        self.trials, self.y = trials, fold_labels(trials, self.folds, torch.device("cpu"))
        self.chance = float(sizes.max() / len(trials))
        self.dependence = Dependence.of(trials, crossed=True)
        # The fewest independent trials that any reading so far was worth.
        self.independent = float(len(trials))

    @property
    def limit(self) -> float:
        """What guessing stays within 95 times in 100."""
        return chance_limit(self.chance, len(self.trials), self.independent)

    @torch.no_grad()
    def _read(self, features: Tensor) -> Reading:
        size, trials = features.shape[-1], self.trials
        normalize, lda = layers.Normalize(size), layers.LDA(size, len(trials.classes))
        normalize.fit(features, self.y)
        lda.fit(features := normalize(features), self.y)
        right = np.zeros(len(trials), bool)
        for fold, predicted in zip(self.folds, lda(features).argmax(-1).numpy(), strict=True):
            right[fold.test] = (predicted == trials.y)[fold.test]
        independent = self.dependence.independent(right)
        self.independent = min(self.independent, independent)
        # As in `chance_limit`, the stricter of the two counts.
        deviation = np.sqrt(self.chance * (1 - self.chance) / independent)
        by_units = stats.norm.sf(right.mean(), self.chance, deviation)
        p = float(max(by_units, stats.binom.sf(right.sum() - 1, len(right), self.chance)))
        return Reading(right, p, self.dependence.interval(right))

    def power(self, bins: np.ndarray) -> Reading:
        """CSP and LDA on `spectra`."""
        matrices = covariances(bins)
        return self._read(fitted_csp(matrices, self.y, len(self.trials.classes))(matrices))

    def waveform(self, window: Interval) -> Reading:
        """LDA on smoothed voltages. Glances to the left and to the right differ only in sign."""
        x = _samples(self.trials, window)
        # Each step's taper is twice as long as the step, and passes little above 4 Hz.
        count = max(1, min(_WAVEFORM_STEPS, int(4 * (window.high - window.low)) - 1))
        step = x.shape[-1] // (count + 1)
        taper = signal.windows.hann(2 * step) / step
        means = np.stack([x[..., n * step : (n + 2) * step] @ taper for n in range(count)], -1)
        before = self.trials.x[..., : max(self.trials.sample(window.low), 0)]
        before = before[..., -round(_BASELINE * self.trials.sfreq) :]
        if before.shape[-1] < _BASELINE * self.trials.sfreq / 2:
            before = x
        weights = signal.windows.hann(before.shape[-1])
        level = before @ (weights * taper.sum() / weights.sum())
        return self._read(torch.from_numpy(means - level[..., None]).float().flatten(1))
