"""Simulated imagery in the shape of set 2a. It tests the software, and says nothing of accuracy."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from bcinet.datasets.base import DataSet, Split, numbers
from bcinet.datasets.graz import CHANNELS_2A
from bcinet.datasets.participant import cued_run
from bcinet.io.cues import GRAZ_CLASSES
from bcinet.trials import Trials
from bcinet.trials.continuous import Cued
from bcinet.values import Interval

_SFREQ, _TMIN, _N_TIMES = 250.0, -1.0, 1500
_RUNS, _TRIALS_A_RUN = 6, 48
# For subjects 1 to 9: the share of a rhythm's amplitude that imagery takes away.
DESYNCHRONISATION = (0.40, 0.15, 0.45, 0.25, 0.05, 0.20, 0.33, 0.65, 0.36)
_GAMMA_SUBJECTS = (2, 3, 4)
_ROWS = (1, 5, 7, 5, 3, 1)
_POSITIONS = np.array([(x - (n - 1) / 2, row) for row, n in enumerate(_ROWS) for x in range(n)])
# Where each class's rhythm lies: under C4, under C3, under Cz, and far out at both sides.
_SOURCES = (((2, 2),), ((-2, 2),), ((0, 2),), ((-3, 1.5), (3, 1.5)))
# A drifting source starts the first day at this many microvolts. Its amplitude grows by the
# second factor within each day, and each day starts louder than the last by the third.
_DRIFT_MICROVOLTS, _GROWTH_IN_A_DAY, _GROWTH_BETWEEN_DAYS = 2.0, 150.0, 25.0


class Truth(NamedTuple):
    """What was planted: each class's scalp pattern (classes, channels), and its rhythms in Hz."""

    patterns: np.ndarray
    mu: float
    beta: float
    gamma: float | None
    desynchronisation: float


def _spread(places: np.ndarray, width: float) -> np.ndarray:
    """(places, channels): the potential that a source at each place leaves on the grid."""
    return np.exp(-((places[:, None] - _POSITIONS) ** 2).sum(-1) / (2 * width**2))


def ground_truth(subject: int) -> Truth:
    rng = np.random.default_rng([subject, 0])
    patterns = [_spread(np.array(p) + rng.normal(0, 0.2, 2), 1.2).sum(0) for p in _SOURCES]
    gamma = 35.0 if subject in _GAMMA_SUBJECTS else None
    mu, beta = rng.uniform(9.5, 12), rng.uniform(19, 24)
    return Truth(np.array(patterns), mu, beta, gamma, DESYNCHRONISATION[subject - 1])


def _noise(rng: np.random.Generator, shape: tuple[int, int], spectrum: np.ndarray) -> np.ndarray:
    """Gaussian signals (*shape, times) of unit variance, with an amplitude spectrum's shape."""
    bins = np.flatnonzero(spectrum > 1e-3 * spectrum.max())[-1] + 1
    draws = rng.standard_normal((*shape, bins, 2), dtype=np.float32).view(np.complex64)[..., 0]
    draws *= (spectrum[:bins] * _N_TIMES / (2 * np.linalg.norm(spectrum))).astype(np.float32)
    return fft.irfft(draws, _N_TIMES)


def drift_patterns(subject: int, count: int) -> np.ndarray:
    """The drifting sources' scalp patterns (count, channels): spots around the rim of the cap."""
    # Steps of the golden angle keep any number of them apart.
    angles = np.random.default_rng([subject, 3]).uniform(0, 2 * np.pi) + 2.4 * np.arange(count)
    patterns = _spread(np.stack([3 * np.cos(angles), 2.5 + 2.5 * np.sin(angles)], axis=1), 0.8)
    return patterns / patterns.max(1, keepdims=True)


def _drifting_noise(subject: int, day: int, count: int, spectrum: np.ndarray) -> np.ndarray:
    """(trials, channels, times): noise that grows through the day, as tensing muscles would."""
    rng = np.random.default_rng([subject, 4, day])
    time = np.linspace(0, 1, _RUNS * _TRIALS_A_RUN)[:, None]
    # A slow wave of its own tells each source from the others.
    waves = np.sin(2 * np.pi * (time * rng.uniform(2, 5, count) + rng.uniform(size=count)))
    sizes = _DRIFT_MICROVOLTS * _GROWTH_BETWEEN_DAYS**day * _GROWTH_IN_A_DAY**time * 1.3**waves
    sources = _noise(rng, sizes.shape, spectrum) * sizes[..., None].astype(np.float32)
    return drift_patterns(subject, count).T.astype(np.float32) @ sources


def simulate(subject: int, day: int, drift: int = 0) -> Trials:
    """One day's trials. `drift` noise sources are added to them, the same ones on each day."""
    truth = ground_truth(subject)
    anatomy, rng = np.random.default_rng([subject, 1]), np.random.default_rng([subject, 2, day])
    n_classes, n_channels = truth.patterns.shape
    y = np.concatenate([rng.permutation(_TRIALS_A_RUN) % n_classes for _ in range(_RUNS)])
    hertz, seconds = fft.rfftfreq(_N_TIMES, 1 / _SFREQ), _TMIN + np.arange(_N_TIMES) / _SFREQ

    imagery = np.clip((seconds - 0.3) / 0.4, 0, 1) * np.clip((4.3 - seconds) / 0.5, 0, 1)
    effort = (y[:, None] == np.arange(n_classes)) * rng.uniform(0.5, 1.5, (len(y), 1))
    change = (truth.desynchronisation * effort[..., None] * imagery).astype(np.float32)
    rhythms: list[tuple[float, float, float, float]] = [
        (truth.mu, 1.0, 7.0, -1),
        (truth.beta, 2.5, 5.0, -1),
    ]
    rhythms += [(truth.gamma, 2.5, 2.0, 0.7)] if truth.gamma else []
    motor = np.zeros_like(change)
    # Centre and width in Hz, microvolts, and how imagery changes the amplitude.
    for centre, width, microvolts, direction in rhythms:
        wave = _noise(rng, effort.shape, np.exp(-((hertz - centre) ** 2) / (2 * width**2)))
        size = microvolts * rng.lognormal(0, 0.12, (*effort.shape, 1))
        motor += wave * size.astype(np.float32) * (1 + direction * change)

    one_over_f = (hertz > 0) * (hertz <= 100) / np.sqrt(np.maximum(hertz, 1))
    background = _noise(rng, (len(y), n_channels), one_over_f)
    background *= rng.lognormal(0, 0.15, (len(y), n_channels, 1)).astype(np.float32)
    places = _POSITIONS + anatomy.normal(0, 0.4, _POSITIONS.shape)
    mixing = 3 * _spread(places, 1.1).T + 1.5 * np.eye(n_channels)
    # Each day the cap sits a little differently, and each electrode's gain differs.
    cap = np.diag(rng.lognormal(0, 0.05, n_channels)) + rng.normal(0, 0.015, mixing.shape)
    x = (cap @ mixing).astype(np.float32) @ background
    x += (cap @ truth.patterns.T).astype(np.float32) @ motor
    if drift:
        x += _drifting_noise(subject, day, drift, one_over_f)
    facts = {"run": np.arange(len(y)) // _TRIALS_A_RUN, "session": np.full(len(y), day)}
    return Trials.of(x, y, list(GRAZ_CLASSES.values()), _SFREQ, _TMIN, CHANNELS_2A, "uV", **facts)


class Simulated(DataSet):
    def subjects(self) -> list[str]:
        return numbers(len(DESYNCHRONISATION))

    def load(self, subject: str, extent: Interval) -> Split:
        return Split(*(simulate(int(subject), day, self.options.drift) for day in (0, 1)))

    def continuous(self, subject: str) -> tuple[list[Cued], list[Cued]]:
        """Three runs of the simulated participant, of which the last is the test."""
        skill, classes = DESYNCHRONISATION[int(subject) - 1] + 0.2, ("left", "right")
        runs = [cued_run(f"run {run}", [int(subject), run], skill) for run in (1, 2, 3)]
        cued = [Cued(run, run.cues(), dict(zip(classes, classes, strict=True))) for run in runs]
        return cued[:2], cued[2:]
