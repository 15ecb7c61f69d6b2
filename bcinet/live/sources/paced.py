"""Sources that bcinet paces itself: a replayed file, and the simulated participant."""

import math
import time
from abc import abstractmethod
from collections.abc import Collection, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from bcinet.datasets import participant
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import SIMULATED
from bcinet.live.sources.base import Facts, Samples, Source, eeg_among
from bcinet.progress import note
from bcinet.trials.continuous import unbroken

# The seconds between two chunks.
_PERIOD = 0.02
# The seconds for which a participant who gets no cues rests, and then imagines.
_ROUTINE = 4.0


class _Paced(Source):
    """At an infinite speed, a second of signal is ready whenever it is asked for."""

    def _start(self, facts: Facts) -> Facts:
        self._sfreq, self._started, self._given = facts.sfreq, time.monotonic(), 0
        return facts

    @abstractmethod
    def _next(self, count: int) -> np.ndarray: ...

    def read(self, timeout: float) -> Samples | None:
        count, now = round(self._sfreq), time.monotonic()
        if math.isfinite(rate := self._sfreq * self.speed):
            time.sleep(min(timeout, _PERIOD))
            count = int((time.monotonic() - self._started) * rate) - self._given
            now = self._started + (self._given + count) / rate
        if not count:
            return None
        signal = self._next(count)
        self._given += count
        return Samples(signal, now)


class Replay(_Paced):
    def __init__(
        self,
        path: Path,
        options: DatasetOptions,
        names: Sequence[str] | None,
        speed: float,
        needed: Collection[str] = (),
    ) -> None:
        self._path, self._options, self._names, self.speed = path, options, names, speed
        self._needed = needed

    def open(self) -> Facts:
        recording = open_recording(self._path, self._options, needed=self._needed)
        for remark in recording.remarks:
            note(f"{self._path.name}: {remark}.")
        labels, name = recording.names, self._path.name
        rows, names = eeg_among(labels, [""] * len(labels), self._names, name, self._needed)
        self._signal = unbroken(recording)[rows]
        simulated, others = SIMULATED in recording.remarks, tuple(recording.others)
        return self._start(Facts(name, names, recording.rate, recording.unit, simulated, others))

    def _next(self, count: int) -> np.ndarray:
        if self._given >= self._signal.shape[1]:
            raise EOFError
        return self._signal[:, self._given : self._given + count]


class Simulated(_Paced):
    """The participant imagines what it is told to, or else the movements of a routine in turn."""

    def __init__(self, speed: float, seed: int | None, routine: Sequence[str] = ()) -> None:
        self.person, self.speed = participant.Participant(seed), speed
        steps = [step for movement in routine for step in (None, movement)]
        self._routine = cycle(steps) if steps else None

    def open(self) -> Facts:
        name, self._next_step = "the SIMULATED participant", 0
        return self._start(Facts(name, participant.CHANNELS, participant.SFREQ, "uV", True))

    def _next(self, count: int) -> np.ndarray:
        if self._routine and self._given >= self._next_step:
            self.person.imagining = next(self._routine)
            self._next_step = self._given + round(_ROUTINE * participant.SFREQ)
        return self.person.signal(count)
