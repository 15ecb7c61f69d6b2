"""A column that numbers the samples shows where some were lost, even without any clock."""

import numpy as np


def counts_samples(values: np.ndarray) -> bool:
    """Whether it nearly always rises by one. Boards that average two samples count in twos."""
    steps = np.diff(values[:100_000])
    # It stands still on a row that was saved twice.
    moves = steps[steps != 0]
    is_moving = len(moves) > max(100, len(steps) / 5)
    return is_moving and max((moves == 1).mean(), (moves == 2).mean()) > 0.9


def lost_before(counter: np.ndarray) -> np.ndarray:
    """How many samples are missing before each one. The count may start anew at its top."""
    steps = np.nan_to_num(np.diff(counter.astype(float)), nan=1)
    usual = np.median(steps[:100_000])
    steps[steps < 0] += np.nanmax(counter) - np.nanmin(counter) + usual
    return np.r_[0, (steps / usual - 1).clip(0)]
