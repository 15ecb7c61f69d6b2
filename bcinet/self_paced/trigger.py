"""From the probabilities at each hop to evidence, and from evidence to commands."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Even steps in the log odds serve flat probabilities and sharp ones alike.
THRESHOLDS = np.r_[np.round(1 / (1 + np.exp(-np.linspace(-2, 8, 201))), 6), 1.0]


class Tick(NamedTuple):
    """One hop's outcome. While there is a `fault`, the probabilities and the evidence are None."""

    time: float
    probabilities: np.ndarray | None = None
    evidence: np.ndarray | None = None
    command: str | None = None
    fault: str | None = None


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
        self.move(thresholds)
        self._inertia = np.exp(-timing.hop / timing.smoothing) if timing.smoothing else 0.0
        self._dwell = round(timing.dwell / timing.hop)
        # Half a hop keeps the rounding of times from deciding.
        self._refractory = timing.refractory - timing.hop / 2
        self._at_rest = np.eye(n_classes)[-1]
        self._free = np.full(len(self._thresholds), -np.inf)
        self._never = np.zeros(len(self._free), int)
        self._none = self._never.astype(bool)
        self.interrupt()

    def move(self, thresholds: ArrayLike) -> None:
        """Go on with as many other thresholds."""
        self._thresholds = np.atleast_1d(np.asarray(thresholds, float))
        self._lowest = self._thresholds.min()

    def interrupt(self) -> None:
        """Forget the evidence. A refractory period runs on."""
        self.evidence, self.leader, self._held = self._at_rest, -1, self._never

    def step(self, time: float, probabilities: np.ndarray) -> np.ndarray:
        """At which thresholds the `leader` is commanded now."""
        self.evidence = self._inertia * self.evidence + (1 - self._inertia) * probabilities
        leader = int(self.evidence[:-1].argmax())
        if self.evidence[leader] < self._lowest:
            self.leader, self._held = leader, self._never
            return self._none
        # A threshold of 1 is never reached, even by a probability that has rounded to it.
        above = (self.evidence[leader] >= self._thresholds) & (self._thresholds < 1)
        held = self._held + 1 if leader == self.leader else np.ones_like(self._held)
        self._held, self.leader = np.where(above & (time >= self._free), held, 0), leader
        fired = self._held > self._dwell
        self._held[fired], self._free[fired] = 0, time + self._refractory
        return fired

    def tick(
        self, classes: Sequence[str], time: float, probabilities: np.ndarray, fault: str | None
    ) -> Tick:
        """A hop's outcome, at the only threshold."""
        if fault or not np.isfinite(probabilities).all():
            self.interrupt()
            return Tick(time, fault=fault or "the signal is too large to decode")
        (fired,) = self.step(time, probabilities)
        return Tick(time, probabilities, self.evidence, classes[self.leader] if fired else None)


def commanded(
    times: np.ndarray, probabilities: np.ndarray, timing: Timing
) -> list[list[tuple[float, int]]]:
    """For each of THRESHOLDS, each command's time and class. A row of NaN was not decoded."""
    trigger = Trigger(timing, THRESHOLDS, probabilities.shape[1])
    by_threshold: list[list[tuple[float, int]]] = [[] for _ in THRESHOLDS]
    are_faults = np.isnan(probabilities[:, 0]).tolist()
    for time, row, is_fault in zip(times.tolist(), probabilities, are_faults, strict=True):
        if is_fault:
            trigger.interrupt()
            continue
        for index in trigger.step(time, row).nonzero()[0]:
            by_threshold[index].append((time, trigger.leader))
    return by_threshold
