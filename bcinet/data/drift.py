"""Whether trials that are sorted by class were also recorded so, in a signal that drifts.

Sorted afterwards, each class spans the whole recording, and all show the same drift. Recorded one
after the other, each has a drift of its own, or one trend leads from a class into the next.
"""

import numpy as np
from scipy import fft, signal

from bcinet.data.trials import Trials

_BANDS = ((4, 8), (8, 30), (30, 80))
# A slow course is the first cosines over a class's trials. Drift is strongest in the first.
_WEIGHTS = 1 / np.arange(1, 6)
_SHUFFLES = 200
# In standard deviations of the shuffles, which fewer than 1 in 100 steady recordings pass.
_SIGNIFICANT = 3.0
# Classes that were mixed at random sample one drift a little differently.
_OWN_SHARE = 0.45
# The share of a trend that must turn up as a difference between the classes.
_CARRIED = 0.4


def band_powers(trials: Trials) -> np.ndarray:
    """Log power (trials, features) of whitened channels, where a weak source counts as any does."""
    x = np.nan_to_num(trials.x - trials.x[..., :1])
    spectra = fft.rfft(x * signal.windows.tukey(x.shape[-1], 0.25).astype(x.dtype))
    hertz, powers = fft.rfftfreq(x.shape[-1], 1 / trials.sfreq), [np.zeros((len(x), 0))]
    for low, high in _BANDS:
        band = spectra[..., (hertz >= low) & (hertz < high)]
        if band.any():
            band = band / np.abs(band).max()
            parts = np.concatenate([band.real, band.imag], axis=-1)
            values, vectors = np.linalg.eigh((parts @ parts.mT).mean(0, dtype=float))
            whitener = vectors / np.sqrt(values + 1e-5 * values[-1]) @ vectors.T
            power = np.square(whitener.astype(parts.dtype) @ parts).mean(-1)
            powers.append(np.log(power + 1e-6 * power.mean()))
    return np.concatenate(powers, axis=1)


def _courses(
    streaks: np.ndarray, groups: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that read the slow course of each streak's group, and the streak's departure from it."""
    sizes, firsts = np.bincount(streaks), np.unique(streaks, return_index=True)[1]
    orders = np.arange(1, 1 + len(_WEIGHTS))[:, None]
    cosines = np.cos(np.pi * orders * (time / sizes[streaks] + 0.5)) * np.sqrt(_WEIGHTS)[:, None]
    courses = ((streaks == np.arange(len(sizes))[:, None]) / sizes[:, None])[:, None] * cosines
    shares = (groups[firsts] == groups[firsts, None]) * sizes
    common = np.tensordot(shares / shares.sum(1, keepdims=True), courses, 1)
    weights = np.sqrt(sizes)[:, None, None]
    return np.concatenate(common * weights), np.concatenate((courses - common) * weights)


def _less_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    inside = groups == np.unique(groups)[:, None]
    return values - inside.T @ (inside @ values / inside.sum(1, keepdims=True))


def parts_classes(features: np.ndarray, streaks: np.ndarray, groups: np.ndarray) -> bool:
    """Whether time alone could tell apart the `streaks` of one class within each of the groups."""
    streaks = np.unique(streaks, return_inverse=True)[1]
    scale = _less_means(features, streaks).std(0)
    if not (varies := scale > 1e-6).any():
        return False
    features = features[:, varies] / scale[varies]
    within, order = _less_means(features, streaks), np.arange(len(streaks))[:, None]
    time = _less_means(order, streaks)[:, 0]
    shared, own = _courses(streaks, groups, time)
    # The slope that the steps between the streaks would need, were they one steady trend.
    offsets = _less_means(order, groups)[:, 0] - time
    needed = offsets @ features / (offsets @ offsets)

    def measures(rows: np.ndarray) -> list[float]:
        noise, slope = np.square(np.diff(rows, axis=0)).mean(0), time @ rows / (time @ time)
        slow = [(np.square(course @ rows) / noise).sum() for course in (own, shared)]
        return [*slow, slope @ needed, slope @ slope]

    rng = np.random.default_rng(0)
    null = [
        measures(within[np.lexsort((rng.random(len(streaks)), streaks))]) for _ in range(_SHUFFLES)
    ]
    departs, common, carried, trend = np.array(measures(within)) - np.mean(null, axis=0)
    least = _SIGNIFICANT * np.std(null, axis=0)
    return bool(
        departs > max(least[0], _OWN_SHARE * common) or carried > max(least[2], _CARRIED * trend)
    )
