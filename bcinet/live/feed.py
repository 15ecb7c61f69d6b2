"""Reading a source through gaps, stalls and losses, with a verdict on each electrode."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, suppress
from itertools import pairwise
from threading import Event, Thread
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfilt, sosfilt_zi

from bcinet.errors import InputError
from bcinet.io import quality, units
from bcinet.io.rules.samples import mark_saturation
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


def follow(source: Source, stop: Event, wait: float = 0.0) -> Generator[Item, None, None]:
    """Until `stop` is set, or a recording ends. The source has `wait` seconds to appear."""
    end, facts, why = time.monotonic() + wait, None, ""
    with closing(source), suppress(EOFError):
        while not stop.is_set():
            try:
                facts = source.open()
            except InputError as error:
                is_absent = isinstance(error, AbsentError)
                if facts is None and (not is_absent or time.monotonic() > end):
                    raise
                # That a lost source is absent is no news.
                if not (facts and is_absent) and why != (why := str(error)):
                    yield Break(why)
            else:
                yield facts
                with suppress(LostError):
                    yield from _until_lost(source, facts, stop)
                    return
                yield Break(why := LOST)
            source.close()
            stop.wait(_RETRY)


# The seconds that are judged, and those that are shown.
_JUDGED, _SHOWN = 2, 5
_SHOWN_BAND, _SHOWN_RATE = (1, 30), 80

# In seconds.
_JUDGED_EVERY, _STOPS_WITHIN = 0.5, 3.0


def verdicts(microvolts: np.ndarray, sfreq: float) -> list[str]:
    """For each row of a few seconds of signal."""
    x = np.where(np.isfinite(microvolts), microvolts, np.nan).astype(float)
    mark_saturation(x, sfreq)
    return quality.judge(x[None], sfreq, microvolts=True)[1][0].tolist()


class Monitor:
    """Keeps a signal's latest seconds, to judge and to draw. `count` points have been drawn."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.unit = facts, facts.unit if facts.unit != units.UNKNOWN else "uV"
        self._step = max(1, int(facts.sfreq / _SHOWN_RATE))
        self._length, self.count = round(_SHOWN * facts.sfreq / self._step), 0
        low, high = _SHOWN_BAND[0], min(_SHOWN_BAND[1], 0.45 * facts.sfreq)
        self._sos = butter(2, (min(low, high / 2), high), "bandpass", fs=facts.sfreq, output="sos")
        self._state: np.ndarray | None = None
        self._recent = self._points = np.zeros((len(facts.channels), 0), np.float32)
        self._received = 0

    def push(self, signal: np.ndarray) -> None:
        kept = round(_JUDGED * self.facts.sfreq)
        self._recent = np.concatenate([self._recent, signal], axis=1)[:, -kept:]
        x = np.nan_to_num(signal.astype(float), posinf=0, neginf=0)
        if self._state is None:
            self._state = sosfilt_zi(self._sos)[:, None] * x[:, :1]
        x, self._state = sosfilt(self._sos, x, zi=self._state)
        points = x[:, -self._received % self._step :: self._step]
        self._received, self.count = self._received + x.shape[1], self.count + points.shape[1]
        self._points = np.concatenate([self._points, points], axis=1)[:, -self._length :]

    def traces(self, seen: "tuple[Monitor, int] | None") -> dict[str, object]:
        """In microvolts, the points that came after those which a page has `seen`."""
        count = seen[1] if seen and seen[0] is self else 0
        points = self._points[:, max(self._points.shape[1] - (self.count - count), 0) :]
        rows = np.clip(points * units.stated_conversion(self.unit, "uV"), -1e6, 1e6).round(1)
        return {"anew": not count, "length": self._length, "rows": rows.tolist()}

    def judge(self) -> list[str] | None:
        """None until there is signal enough. It also settles the `unit`, which streams misstate."""
        if self._recent.shape[1] < round(_JUDGED * self.facts.sfreq):
            return None
        with np.errstate(all="ignore"):
            if level := units.level(self._recent[:, -round(self.facts.sfreq) :], self.facts.sfreq):
                self.unit = self._likeliest_unit(level)
            microvolts = self._recent * units.stated_conversion(self.unit, "uV")
            return verdicts(microvolts, self.facts.sfreq)

    def _likeliest_unit(self, level: float) -> str:
        def decades(unit: str) -> float:
            return abs(math.log10(level * units.stated_conversion(unit, "uV") / quality.USUAL))

        # Loose electrodes explain a factor of thousands, but not the million of volts.
        if self.facts.unit != units.UNKNOWN and decades(self.facts.unit) < 4.5:
            return self.facts.unit
        return min(("V", "mV", "uV"), key=decades)


class Connection:
    """A thread that reads a source, and hands each item to `take` while it holds `guarded()`.

    It takes the place of an `earlier` one. `trouble` says why no signal arrives.
    """

    def __init__(
        self,
        source: Source,
        earlier: "Connection | None",
        guarded: Callable[[], AbstractContextManager[None]],
        take: Callable[[Item], None],
    ) -> None:
        self.source, self._earlier, self._guarded, self._take = source, earlier, guarded, take
        self.trouble: str | None = "looking for the source"
        self.monitor: Monitor | None = None
        self.verdicts: list[str] | None = None
        self._stop, self._judged = Event(), 0.0
        if earlier:
            earlier._stop.set()
        self._thread = Thread(target=self._read, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_STOPS_WITHIN)

    def _read(self) -> None:
        if self._earlier:
            # A board can be opened only once.
            self._earlier.stop()
            self._earlier = None
        ended = "reading failed, and the terminal says why"
        try:
            with closing(follow(self.source, self._stop, math.inf)) as items:
                for item in items:
                    self._hand_on(item)
            ended = "the file has ended"
        except (InputError, OSError) as error:
            ended = str(error)
        finally:
            self._hand_on(Break(ended))

    def _hand_on(self, item: Item) -> None:
        with self._guarded():
            if self._stop.is_set():
                return
            if isinstance(item, Facts):
                self.monitor, self.verdicts = Monitor(item), None
            elif isinstance(item, Break):
                self.trouble = item.why
            elif self.monitor:
                self.trouble = None
                self.monitor.push(item.signal)
            self._take(item)

    def judge(self) -> None:
        if self.monitor and time.monotonic() - self._judged > _JUDGED_EVERY:
            self.verdicts, self._judged = self.monitor.judge(), time.monotonic()

    def view(self) -> dict[str, object]:
        state: dict[str, object] = {"trouble": self.trouble, "speed": self.source.speed}
        if self.monitor:
            state |= self.monitor.facts._asdict()
            state.update(
                verdicts=None if self.trouble else self.verdicts, read_as=self.monitor.unit
            )
        return state
