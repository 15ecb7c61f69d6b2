"""The page's source, which a thread of its own reads, with a verdict on each electrode."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from threading import Event, Thread
from typing import Any

import numpy as np
from scipy.signal import butter, sosfilt, sosfilt_zi

from bcinet.errors import InputError
from bcinet.io import units
from bcinet.io.rules.samples import mark_saturation
from bcinet.io.rules.timing import MAINS
from bcinet.live.feed import Break, Item, follow
from bcinet.live.sources import Facts, Source

GOOD, FLAT, RAILED, NOISY = "good", "flat", "railed", "noisy"
# The seconds that are judged, and those that are shown.
_JUDGED, _SHOWN = 2, 5
_SHOWN_BAND, _SHOWN_RATE = (1, 30), 80
# In microvolts: the usual 8-30 Hz amplitude of scalp EEG, the least, and the most. An electrode
# above the last is noisy even where all are.
_USUAL, _LEAST, _LOUD, _MOST = 6.0, 0.2, 20.0, 60.0
_TIMES_THE_OTHERS = 4
# In microvolts: the mains hum of an electrode with poor contact, and an offset that is a rail.
_HUM, _RAIL = 100.0, 1000.0

_Guard = Callable[[], AbstractContextManager[None]]
# In seconds.
_JUDGED_EVERY, _STOPS_WITHIN = 0.5, 3.0


def _hum(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Each channel's amplitude at the mains frequency."""
    window, bins = np.hanning(x.shape[1]), np.fft.rfftfreq(x.shape[1], 1 / sfreq)
    spectrum = abs(np.fft.rfft((x - x.mean(1, keepdims=True)) * window))
    near = np.any([abs(bins - hertz) <= 1 for hertz in MAINS], axis=0)
    return spectrum[:, near].max(1, initial=0) * 2 / window.sum()


def verdicts(microvolts: np.ndarray, sfreq: float) -> list[str]:
    """For each row of a few seconds of signal."""
    x = np.where(np.isfinite(microvolts), microvolts, np.nan).astype(float)
    mark_saturation(x, sfreq)
    railed, x = np.isnan(x).any(1), np.nan_to_num(x)
    levels = units.amplitudes(x, sfreq)
    still = levels < _LEAST
    railed |= still & (abs(x.mean(1)) > _RAIL)
    others = np.median(levels[~railed & ~still]) if (~railed & ~still).any() else 0
    loud = levels > np.clip(_TIMES_THE_OTHERS * others, _LOUD, _MOST)
    noisy = loud | (_hum(x, sfreq) > _HUM)
    return np.select([railed, still, noisy], [RAILED, FLAT, NOISY], GOOD).tolist()


class Monitor:
    """`traces` holds the latest of the `count` points so far, of which `rate` make a second."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.unit = facts, facts.unit if facts.unit != units.UNKNOWN else "uV"
        self._step = max(1, int(facts.sfreq / _SHOWN_RATE))
        self.rate, self.count = facts.sfreq / self._step, 0
        low, high = _SHOWN_BAND[0], min(_SHOWN_BAND[1], 0.45 * facts.sfreq)
        self._sos = butter(2, (min(low, high / 2), high), "bandpass", fs=facts.sfreq, output="sos")
        self._state: np.ndarray | None = None
        self._recent = self.traces = np.zeros((len(facts.channels), 0), np.float32)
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
        self.traces = np.concatenate([self.traces, points], axis=1)[:, -round(_SHOWN * self.rate) :]

    @property
    def to_microvolts(self) -> float:
        return units.stated_conversion(self.unit, "uV")

    def judge(self) -> list[str] | None:
        """None until there is signal enough. It also settles the `unit`, which streams misstate."""
        if self._recent.shape[1] < round(_JUDGED * self.facts.sfreq):
            return None
        with np.errstate(all="ignore"):
            if level := units.level(self._recent[:, -round(self.facts.sfreq) :], self.facts.sfreq):
                self.unit = self._likeliest_unit(level)
            return verdicts(self._recent * self.to_microvolts, self.facts.sfreq)

    def _likeliest_unit(self, level: float) -> str:
        def decades(unit: str) -> float:
            return abs(math.log10(level * units.stated_conversion(unit, "uV") / _USUAL))

        # Loose electrodes explain a factor of thousands, but not the million of volts.
        if self.facts.unit != units.UNKNOWN and decades(self.facts.unit) < 4.5:
            return self.facts.unit
        return min(("V", "mV", "uV"), key=decades)


class Connection:
    """`trouble` says why no signal arrives. It takes the place of an `earlier` one."""

    def __init__(self, source: Source, earlier: "Connection | None") -> None:
        self.source, self._earlier = source, earlier
        self.trouble: str | None = "looking for the source"
        self.monitor: Monitor | None = None
        self.verdicts: list[str] | None = None
        self._stop, self._judged = Event(), 0.0
        if earlier:
            earlier._stop.set()

    def start(self, guarded: _Guard, take: Callable[[Item], None]) -> None:
        self._thread = Thread(target=self._read, args=(guarded, take), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_STOPS_WITHIN)

    def _read(self, guarded: _Guard, take: Callable[[Item], None]) -> None:
        if self._earlier:
            # A board can be opened only once.
            self._earlier.stop()
            self._earlier = None
        ended = "reading failed, and the terminal says why"
        try:
            with closing(follow(self.source, self._stop, math.inf)) as items:
                for item in items:
                    with guarded():
                        if not self._stop.is_set():
                            self._watch(item)
                            take(item)
            ended = "the file has ended"
        except (InputError, OSError) as error:
            ended = str(error)
        finally:
            with guarded():
                if not self._stop.is_set():
                    self._watch(Break(ended))
                    take(Break(ended))

    def _watch(self, item: Item) -> None:
        if isinstance(item, Facts):
            self.monitor, self.verdicts = Monitor(item), None
        elif isinstance(item, Break):
            self.trouble = item.why
        elif self.monitor:
            self.trouble = None
            self.monitor.push(item.signal)

    def judge(self) -> None:
        if self.monitor and time.monotonic() - self._judged > _JUDGED_EVERY:
            self.verdicts, self._judged = self.monitor.judge(), time.monotonic()

    def traces(self, seen: tuple[Monitor, int] | None) -> dict[str, Any] | None:
        """In microvolts, the points that came after those which a page has `seen`."""
        if not (monitor := self.monitor):
            return None
        is_new = seen is None or seen[0] is not monitor
        count = monitor.count - (0 if seen is None or is_new else seen[1])
        points = monitor.traces[:, max(monitor.traces.shape[1] - count, 0) :]
        rows = np.clip(points * monitor.to_microvolts, -1e6, 1e6).round(1).tolist()
        return {"anew": is_new, "length": round(_SHOWN * monitor.rate), "rows": rows}

    def view(self) -> dict[str, Any]:
        state = {"trouble": self.trouble, "speed": self.source.speed}
        if not self.monitor:
            return state
        verdicts = None if self.trouble else self.verdicts
        return (
            state
            | self.monitor.facts._asdict()
            | {"verdicts": verdicts, "read_as": self.monitor.unit}
        )
