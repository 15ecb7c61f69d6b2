"""Reading a source for as long as it is wanted, through gaps, stalls and losses."""

import math
import time
from collections.abc import Generator, Iterator
from itertools import pairwise
from threading import Event
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError
from bcinet.live.sources import AbsentError, Facts, LostError, Samples, Source
from bcinet.progress import note

# Stamps that have kept to the rate within so many seconds, for so long, are counted and not read
# off a clock. In them, one lost sample shows.
_EXACT, _EXACT_FOR = 1e-5, 1.5
# Other stamps jitter. These are the seconds by which one chunk may be late, and a whole second's.
_LATE, _SLIP = 0.25, 0.08
# The share by which a stream may miss its stated rate over the first seconds, without a note.
_WRONG_RATE, _RATE_SECONDS = 0.05, 10

LOST = "the stream is lost"
SILENT = "no samples arrive"
BEHIND = "decoding fell behind, and skipped ahead"
# The seconds of waiting that make samples too old for a command, and the seconds after such
# samples in which the queues still drain.
_HELD_UP, _DRAINING = 1.5, 0.25
# The seconds of silence after which a source is opened anew, and between two tries.
_GIVEN_UP, _RETRY = 5.0, 0.5
_TIMEOUT = 0.1
# How many seconds old a new sample can be, by a stamp that is to be believed.
_AGES = (-0.5, 5.0)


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


class Chunk(NamedTuple):
    """`time` is its last sample's, on `time.monotonic`. A `stale` one is only for the record."""

    signal: np.ndarray
    time: float
    stale: bool = False


class Break(NamedTuple):
    """The signal does not go on from where it was. Where that is known, it lacks `seconds`."""

    why: str
    seconds: float = 0.0


# Facts come before any chunk, and again whenever the source has returned.
Item = Facts | Chunk | Break


def _first_facts(source: Source, stop: Event, wait: float) -> Generator[Break, None, Facts]:
    end = time.monotonic() + wait
    while True:
        try:
            return source.open()
        except AbsentError as error:
            source.close()
            if time.monotonic() > end or stop.wait(_RETRY):
                raise
            yield Break(str(error))


def _pieces(samples: Samples, gaps: Gaps, sfreq: float, speed: float) -> Iterator[Chunk | Break]:
    """Cut at each gap, and into seconds, so that a backlog can be given up half way."""
    signal, last, stamps = samples
    count = signal.shape[1]
    missing = {} if stamps is None else dict(gaps.find(stamps))
    if not _AGES[0] < time.monotonic() - last < _AGES[1]:
        # Some programs stamp by a clock of their own, and the arrival is then all there is.
        last = time.monotonic()
    for start, stop in pairwise(sorted({*range(0, count, math.ceil(sfreq)), *missing, count})):
        if start in missing:
            yield Break(f"{missing[start]:.2g} s of signal are missing", missing[start])
        later = (count - stop) / sfreq + sum(s for row, s in missing.items() if row >= stop)
        yield Chunk(signal[:, start:stop], last - later / speed)


def _until_lost(source: Source, facts: Facts, stop: Event) -> Iterator[Chunk | Break]:
    gaps, heard, stale_until, silent = Gaps(facts.sfreq, facts.name), time.monotonic(), 0.0, False
    while not stop.is_set():
        if (samples := source.read(_TIMEOUT)) is None:
            if (waited := time.monotonic() - heard) > _GIVEN_UP:
                raise LostError
            if waited > _HELD_UP and not silent:
                silent = True
                yield Break(SILENT)
            continue
        before, heard, silent = heard, time.monotonic(), False
        for item in _pieces(samples, gaps, facts.sfreq, source.speed):
            if (now := time.monotonic()) - before > _HELD_UP and math.isfinite(source.speed):
                stale_until = now + _DRAINING
            yield item._replace(stale=now < stale_until) if isinstance(item, Chunk) else item


def _until_back(source: Source, stop: Event) -> Iterator[Facts | Break]:
    why = None
    while not stop.wait(_RETRY):
        source.close()
        try:
            yield source.open()
            return
        except AbsentError:
            continue
        except InputError as error:
            if why != (why := str(error)):
                yield Break(why)


def follow(source: Source, stop: Event, wait: float = 0.0) -> Generator[Item, None, None]:
    """Until `stop` is set, or a recording ends. The source has `wait` seconds to appear."""
    try:
        facts = yield from _first_facts(source, stop, wait)
        yield facts
        while not stop.is_set():
            try:
                yield from _until_lost(source, facts, stop)
            except LostError:
                yield Break(LOST)
                for item in _until_back(source, stop):
                    facts = item if isinstance(item, Facts) else facts
                    yield item
    except EOFError:
        return
    finally:
        source.close()
