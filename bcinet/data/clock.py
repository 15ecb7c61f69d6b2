"""A table's column of times: the rate that it shows, and where it skips."""

from typing import NamedTuple

import numpy as np

_COMMON_RATES = np.array([100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048])
# Wireless boards stamp samples in bursts, so only a longer silence is a gap.
_SHORTEST_GAP = 0.5


def _longest_step(steps: np.ndarray) -> float:
    """In seconds. Stamps in whole seconds take long steps, though nothing is missing."""
    return max(_SHORTEST_GAP, 3 * float(np.median(steps[steps > 0])))


def rate_of(times: np.ndarray) -> tuple[float, float] | None:
    """Samples a second, and the column's units in a second."""
    steps = np.diff(times[np.isfinite(times)])
    if steps.size < 2 or not (steps > 0).any() or (steps == 1).mean() > 0.99:
        # Steps of exactly 1 may be sample numbers as well as milliseconds.
        return None
    # Because of the bursts, take the mean, less any pause or restart.
    step = steps[np.abs(steps) <= 200 * np.median(steps[steps > 0])].mean()
    step = steps[steps >= 0].mean() if (steps < 0).any() else step
    per_second = next((scale for scale in (1, 1e3, 1e6) if 10 <= scale / step < 10_000), None)
    if per_second is None:
        return None
    unbroken = (steps >= 0) & (steps <= _longest_step(steps / per_second) * per_second)
    rate = per_second / steps[unbroken].mean()
    nearest = _COMMON_RATES[np.abs(_COMMON_RATES - rate).argmin()]
    return float(nearest if abs(nearest - rate) < 0.008 * rate else round(rate, 2)), per_second


def lost_share(seconds: np.ndarray) -> float:
    """The share of samples that an otherwise steady clock skips, a few at a time."""
    steps = np.diff(seconds[np.isfinite(seconds)])
    steps = steps[np.abs(steps) < _SHORTEST_GAP]
    if not steps.size or steps.min() <= 0:
        return 0.0
    ticks = steps / np.median(steps)
    # Stamps in whole milliseconds are uneven at a high rate, though nothing is lost.
    steady = np.abs(ticks - ticks.round()).max() < 0.1 and np.median(steps) > 1.5e-3
    return float(1 - len(ticks) / ticks.round().sum()) if steady else 0.0


class Clock(NamedTuple):
    """The row at which each unbroken stretch starts, and its time in seconds."""

    rows: np.ndarray
    seconds: np.ndarray

    @classmethod
    def of(cls, seconds: np.ndarray) -> "Clock | None":
        """None for times that start anew."""
        rows = np.flatnonzero(np.isfinite(seconds))
        steps = np.diff(seconds[rows])
        if (steps < -_SHORTEST_GAP).any():
            return None
        gaps = steps > _longest_step(steps) * np.diff(rows)
        starts = rows[np.r_[True, gaps]]
        return cls(starts, seconds[starts])

    def samples(self, times: np.ndarray, sfreq: float, length: int) -> np.ndarray:
        """The row of each time. One that was not recorded lies before the signal's start."""
        stretch = (np.searchsorted(self.seconds, times, side="right") - 1).clip(0)
        rows = self.rows[stretch] + np.round((times - self.seconds[stretch]) * sfreq).astype(int)
        in_gap = rows >= np.r_[self.rows[1:], np.inf][stretch]
        return np.where(in_gap, -length - rows, rows)
