"""Finding lost samples in a stream's raw time stamps."""

import math

import numpy as np

from bcinet.progress import note

# Stamps that have kept to the rate within so many seconds, for so long, are counted and not read
# off a clock. In them, one lost sample shows.
_EXACT, _EXACT_FOR = 1e-5, 1.5
# Other stamps jitter. These are the seconds by which one chunk may be late, and a whole second's.
_LATE, _SLIP = 0.25, 0.08
# The share by which a stream may miss its stated rate over the first seconds, without a note.
_WRONG_RATE, _RATE_SECONDS = 0.05, 10


class Gaps:
    """A chunk's lag is its last stamp less the time that the samples so far account for."""

    def __init__(self, sfreq: float, where: str) -> None:
        self._sfreq, self._where = sfreq, where
        self._first = self._last = math.nan
        self._count = self._exact = self._judged = 0
        # The least lag in the last whole second, and in this one so far.
        self._floor = self._least = math.inf

    def find(self, stamps: np.ndarray) -> list[tuple[int, float]]:
        """Each sample that follows a gap, and the gap's seconds."""
        if not self._count:
            self._first, self._last = stamps[0], stamps[0] - 1 / self._sfreq
        steps = np.diff(stamps, prepend=self._last) - 1 / self._sfreq
        self._last, self._count = stamps[-1], self._count + len(stamps)
        self._check_rate(len(stamps))
        lag, odd = self._last - self._count / self._sfreq, abs(steps) > _EXACT
        if self._exact >= _EXACT_FOR * self._sfreq:
            rows = np.flatnonzero(abs(steps) > 0.5 / self._sfreq)
            self._exact *= int(odd.sum() == len(rows))
            self._floor = self._least = lag
            self._judged = self._count
            return [(row, max(float(steps[row]), 0.0)) for row in rows.tolist()]
        self._exact = int(odd[::-1].argmax()) if odd.any() else self._exact + len(stamps)
        return self._by_lag(lag, steps)

    def _by_lag(self, lag: float, steps: np.ndarray) -> list[tuple[int, float]]:
        if (late := lag - min(self._floor, self._least)) > _LATE:
            self._floor, self._least, self._judged = lag, lag, self._count
            rows = np.flatnonzero(steps > _LATE).tolist()
            return [(row, float(steps[row])) for row in rows] or [(int(steps.argmax()), late)]
        self._least = min(self._least, lag)
        if (seconds := (self._count - self._judged) / self._sfreq) < 1:
            return []
        slip = self._least - self._floor
        self._floor, self._least, self._judged = self._least, math.inf, self._count
        return [(0, slip)] if slip > _SLIP * seconds else []

    def _check_rate(self, new: int) -> None:
        if self._count - new < _RATE_SECONDS * self._sfreq <= self._count:
            rate = (self._count - 1) / max(self._last - self._first, 1e-9)
            if abs(rate / self._sfreq - 1) > _WRONG_RATE:
                note(
                    f"{self._where} states {self._sfreq:g} samples a second, and its time stamps "
                    f"show {rate:.3g}. Check its program's settings and the connection."
                )
