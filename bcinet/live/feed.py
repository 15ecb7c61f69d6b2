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
from bcinet.live.timing import Timeline

LOST = "the stream is lost"
SILENT = "no samples arrive"
BEHIND = "decoding fell behind, and skipped ahead"
_JUMP = "the time stamps jump"
# The seconds of waiting that make samples too old for a command, and the seconds after such
# samples in which the queues still drain.
_HELD_UP, _DRAINING = 1.5, 0.25
# The seconds of silence after which a source is opened anew, and between two tries.
_GIVEN_UP, _RETRY = 5.0, 0.5
_TIMEOUT = 0.1
# The seconds for which late samples wait for the rest of their burst.
_BURST = 0.25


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


def _read(source: Source, timeline: Timeline) -> tuple[Samples | None, float]:
    """The samples that have come, and when. The first part of a burst would look like a gap."""
    samples, first = source.read(_TIMEOUT), time.monotonic()
    arrived = first
    # The next read meets a source's end again.
    with suppress(LostError, EOFError):
        while samples and arrived - first < _BURST and timeline.is_late(samples, arrived):
            if not (more := source.read(_TIMEOUT)):
                break
            samples, arrived = samples.followed_by(more), time.monotonic()
    return samples, arrived


def _pieces(
    signal: np.ndarray, missing: dict[int, float], last: float, sfreq: float, speed: float
) -> Iterator[Chunk | Break]:
    """Cut at each gap, and into seconds, so that a backlog can be given up half way."""
    count = signal.shape[1]
    for start, stop in pairwise(sorted({*range(0, count, math.ceil(sfreq)), *missing, count})):
        if start in missing:
            seconds = missing[start]
            yield Break(f"{seconds:.2g} s of signal are missing" if seconds else _JUMP, seconds)
        later = (count - stop) / sfreq + sum(s for row, s in missing.items() if row >= stop)
        yield Chunk(signal[:, start:stop], last - later / speed)


def _until_lost(source: Source, facts: Facts, stop: Event) -> Iterator[Chunk | Break]:
    timeline = Timeline(facts.sfreq, facts.name)
    heard, stale_until, silent = time.monotonic(), 0.0, False
    while not stop.is_set():
        samples, arrived = _read(source, timeline)
        if samples is None:
            if (waited := time.monotonic() - heard) > _GIVEN_UP:
                raise LostError
            if waited > _HELD_UP and not silent:
                silent = True
                yield Break(SILENT)
            continue
        before, heard, silent = heard, time.monotonic(), False
        missing, last = timeline.place(samples, arrived)
        for item in _pieces(samples.signal, missing, last, facts.sfreq, source.speed):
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
