"""When a source's samples were taken, and which are missing: by its counter and by two clocks."""

import math
from collections import deque

import numpy as np

from bcinet.io.rules.timing import lost_before
from bcinet.live.sources.base import Samples
from bcinet.progress import note

# Stamps that have kept to the rate within so many seconds, for so long, are counted and not read
# off a clock. In them, one lost sample shows.
_EXACT, _EXACT_FOR = 1e-5, 1.5
# Other stamps jitter. These are the seconds by which one chunk may be late, and a whole second's.
_LATE, _SLIP = 0.25, 0.08
# The share by which a stream may miss its stated rate over the first seconds, without a note.
_WRONG_RATE, _RATE_SECONDS = 0.05, 10
# A step of more seconds is a clock that was set.
_LONGEST_GAP = 60
# How many seconds old a new sample can be, by a stamp that is to be believed.
_AGES = (-0.5, 5.0)
# The seconds of signal over which the stamps' pace is judged. Most of them decide.
_PACES = 3

# A counter is judged on so many samples.
_COUNTED = 2048
# A sound counter can miss only whole rounds. This share of one, or of a second, may be a delay.
_DELAY = 0.75


class PackageCounter:
    """`cycle` is the samples of one round, as far as it was seen, or 0 while it is no guide.

    The round's length is learnt, so a loss at the very end of the first may be counted short.
    """

    def __init__(self) -> None:
        self._recent, self.cycle = np.zeros(0), 0.0

    def lost(self, numbers: np.ndarray) -> np.ndarray:
        """How many samples are missing before each of these."""
        known = np.concatenate([self._recent, numbers])
        self._recent, (lost, self.cycle) = known[-_COUNTED:], lost_before(known)
        return lost[-len(numbers) :]


class Gaps:
    """A sample's lag is its stamp less the time that the samples so far account for."""

    def __init__(self, sfreq: float, where: str) -> None:
        self._sfreq, self._where = sfreq, where
        self._first = self._last = math.nan
        self._count = self._exact = self._judged = 0
        # The least lag in the last whole second, and in this one so far.
        self._floor = self._least = math.inf

    @property
    def _is_exact(self) -> bool:
        return self._exact >= _EXACT_FOR * self._sfreq

    def is_late(self, stamp: float, count: int) -> bool:
        """Whether `count` more samples up to that stamp leave a gap, unless more come at once."""
        lag = stamp - (self._count + count) / self._sfreq
        return not self._is_exact and lag - min(self._floor, self._least) > _LATE

    def find(self, stamps: np.ndarray, delay: float = 0.0) -> list[tuple[int, float]]:
        """Each sample that follows a gap, and its seconds. Up to `delay` seconds late is no gap."""
        if not self._count:
            self._first, self._last = stamps[0], stamps[0] - 1 / self._sfreq
        steps = np.diff(stamps, prepend=self._last) - 1 / self._sfreq
        lags = stamps - (self._count + np.arange(1, len(stamps) + 1)) / self._sfreq
        self._last, self._count = stamps[-1], self._count + len(stamps)
        self._check_rate(len(stamps))
        odd = abs(steps) > _EXACT
        if self._is_exact:
            rows = np.flatnonzero(abs(steps) > 0.5 / self._sfreq)
            if (back := rows[steps[rows] < 0]).size:
                # Stamps that stand still would otherwise make a gap of every sample.
                rows = rows[rows <= back[0]]
            self._exact *= int(odd.sum() == len(rows) and not back.size)
            self._floor, self._least, self._judged = lags[-1], lags[-1], self._count
            return [(row, max(float(steps[row]), 0.0)) for row in rows.tolist()]
        self._exact = int(odd[::-1].argmax()) if odd.any() else self._exact + len(stamps)
        return self._by_lag(lags, delay)

    def _by_lag(self, lags: np.ndarray, delay: float) -> list[tuple[int, float]]:
        lag, floor, allowed = lags[-1], min(self._floor, self._least), max(_LATE, delay)
        if lag - floor > allowed:
            self._floor, self._least, self._judged = lag, lag, self._count
            # A burst's first samples lag too, but its later ones make up for that.
            rises = np.diff(np.minimum.accumulate(lags[::-1])[::-1], prepend=floor)
            gaps = [(row, float(rises[row])) for row in np.flatnonzero(rises > allowed).tolist()]
            return gaps or [(int(rises.argmax()), float(lag - floor))]
        self._least = min(self._least, lag)
        if (seconds := (self._count - self._judged) / self._sfreq) < 1:
            return []
        slip = self._least - self._floor
        self._floor, self._least, self._judged = self._least, math.inf, self._count
        return [(0, float(slip))] if slip > max(_SLIP * seconds, delay) else []

    def _check_rate(self, new: int) -> None:
        if self._count - new < _RATE_SECONDS * self._sfreq <= self._count:
            rate = (self._count - 1) / max(self._last - self._first, 1e-9)
            if abs(rate / self._sfreq - 1) > _WRONG_RATE:
                note(
                    f"{self._where} states {self._sfreq:g} samples a second, and their times "
                    f"show {rate:.3g}. Check its program's settings and the connection."
                )


class _Pace:
    """Stamps are wrong if they run away from both the samples' count and the arrival.

    A gap moves them against the count alone, and a replay or a backlog against the arrival alone.
    """

    def __init__(self, where: str) -> None:
        self._where, self._is_noted = where, False
        self._since: tuple[float, float, float] | None = None
        self._wrong: deque[bool] = deque(maxlen=_PACES)

    def is_wrong(self, stamp: float, counted: float, arrived: float) -> bool:
        """Takes the latest sample's seconds by its stamp, by the count and by its arrival."""
        now = (stamp, counted, arrived)
        self._since = self._since or now
        stamped, seconds, waited = (new - old for new, old in zip(now, self._since, strict=True))
        is_off = min(abs(stamped - seconds), abs(stamped - waited)) > _SLIP * max(seconds, 1)
        if seconds >= 1:
            self._since = now
            self._wrong.append(is_off)
        if sum(self._wrong) == _PACES and not self._is_noted:
            self._is_noted = True
            note(
                f"The time stamps of {self._where} do not keep to its rate, so its samples are "
                "timed by their arrival."
            )
        return 2 * sum(self._wrong) > len(self._wrong) if self._wrong else is_off


class Timeline:
    """Follows one connection to a source that stamps its samples."""

    def __init__(self, sfreq: float, where: str) -> None:
        self._sfreq, self._where = sfreq, where
        self._counter, self._pace, self._gaps = PackageCounter(), _Pace(where), Gaps(sfreq, where)
        self._by_arrival = False
        # The samples that came, and the seconds of those that the counter missed.
        self._count, self._lost = 0, 0.0
        # The latest chunks' seconds by the count, each with the start that its time implies.
        self._starts: deque[tuple[float, float]] = deque()

    def is_late(self, samples: Samples, arrived: float) -> bool:
        """Whether these either follow a gap, or are only the first part of a burst."""
        if samples.stamps is None:
            return False
        stamp = arrived if self._by_arrival else float(samples.stamps[-1])
        return self._gaps.is_late(stamp - self._lost, len(samples.stamps))

    def place(self, samples: Samples, arrived: float) -> tuple[dict[int, float], float]:
        """The seconds that are missing before a sample, or 0 if unknown, and the last one's time.

        That and `arrived` are on `time.monotonic`.
        """
        if samples.stamps is None:
            return {}, samples.time
        stamps = np.nan_to_num(samples.stamps, posinf=0, neginf=0)
        lost = np.zeros(len(stamps))
        if samples.counter is not None:
            lost = self._counter.lost(samples.counter) / self._sfreq
        passed = self._lost + lost.cumsum()
        self._count, self._lost = self._count + len(stamps), float(passed[-1])
        counted = self._count / self._sfreq + self._lost
        if self._by_arrival != (by_arrival := self._pace.is_wrong(stamps[-1], counted, arrived)):
            self._by_arrival, self._gaps = by_arrival, Gaps(self._sfreq, self._where)
            self._starts.clear()
        if by_arrival:
            stamps = np.full(len(stamps), arrived)
        delay = _DELAY * min(self._counter.cycle / self._sfreq, 1)
        for row, seconds in (gaps := self._gaps.find(stamps - passed, delay)):
            lost[row] += seconds
            self._starts.clear()
        rows = sorted({*np.flatnonzero(lost).tolist(), *dict(gaps)})
        missing = {row: float(lost[row]) if lost[row] < _LONGEST_GAP else 0.0 for row in rows}
        # Some programs stamp by a clock of their own, and the arrival is then all there is.
        is_timely = not by_arrival and _AGES[0] < arrived - samples.time < _AGES[1]
        return missing, self._steady(samples.time if is_timely else arrived, counted)

    def _steady(self, time: float, counted: float) -> float:
        """A time is only ever late, by up to a whole burst, so the last second's earliest holds."""
        self._starts.append((counted, time - counted))
        while self._starts[0][0] < counted - 1:
            self._starts.popleft()
        return counted + min(start for _, start in self._starts)
