"""From probabilities to commands: evidence, dwell and a refractory period."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Timing(NamedTuple):
    """In seconds: between two decisions, and the evidence's time constant, dwell and pause."""

    hop: float
    smoothing: float
    dwell: float
    refractory: float

    @classmethod
    def of(cls, commands: Mapping[str, Any]) -> "Timing":
        """From what a decoder's metadata holds as `commands`."""
        return cls(*(commands[name] for name in cls._fields))


class Trigger:
    """Follows several thresholds at once, so that choosing one runs the code that goes live.

    The evidence is a running mean of the probabilities, the last of which is rest's. A movement is
    commanded once its evidence has led, at or above the threshold, for the dwell time. That time
    does not run during the refractory period.
    """

    def __init__(self, timing: Timing, thresholds: ArrayLike, n_classes: int) -> None:
        self._thresholds = np.atleast_1d(np.asarray(thresholds, float))
        self._inertia = np.exp(-timing.hop / timing.smoothing) if timing.smoothing else 0.0
        self._dwell = round(timing.dwell / timing.hop)
        # Half a hop keeps the rounding of times from deciding.
        self._refractory = timing.refractory - timing.hop / 2
        self._at_rest = np.eye(n_classes)[-1]
        self._free = np.full(len(self._thresholds), -np.inf)
        self.interrupt()

    def interrupt(self) -> None:
        """Forget the evidence. A refractory period runs on."""
        self.evidence, self.leader = self._at_rest, -1
        self._held = np.zeros(len(self._thresholds), int)

    def step(self, time: float, probabilities: np.ndarray) -> np.ndarray:
        """At which thresholds the `leader` is commanded now."""
        self.evidence = self._inertia * self.evidence + (1 - self._inertia) * probabilities
        leader = int(self.evidence[:-1].argmax())
        # A threshold of 1 is never reached, even by a probability that has rounded to it.
        above = (self.evidence[leader] >= self._thresholds) & (self._thresholds < 1)
        held = self._held + 1 if leader == self.leader else np.ones_like(self._held)
        self._held, self.leader = np.where(above & (time >= self._free), held, 0), leader
        fired = self._held > self._dwell
        self._held[fired], self._free[fired] = 0, time + self._refractory
        return fired
