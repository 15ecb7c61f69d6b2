"""The time of each sample of a recording that may pause, and the sample of each time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bcinet.data.cues import Cues

# Seconds. A smaller step back is a correction, and leaves no doubt where a cue belongs.
STEP_BACK = 0.5


class Markers(NamedTuple):
    """Events that are known by their time in seconds, and not yet by their sample."""

    codes: list[str]
    times: np.ndarray
    durations: np.ndarray | None = None


class Clock(NamedTuple):
    """`seconds` holds each sample's time, and `starts` the first sample of each segment."""

    seconds: np.ndarray
    starts: np.ndarray
    sfreq: float

    @classmethod
    def steady(cls, length: int, sfreq: float) -> "Clock":
        return cls(np.arange(length) / sfreq, np.zeros(1, int), sfreq)

    @property
    def resets(self) -> np.ndarray:
        """The samples at which the time steps back."""
        starts = self.starts[1:]
        return starts[self.seconds[starts] < self.seconds[starts - 1] - STEP_BACK]

    def place(self, markers: Markers, name: str) -> Cues:
        """Each marker at its own sample. Its time is never adjusted."""
        codes, times, durations = markers
        samples, lost, flaw = np.zeros(len(times), int), np.zeros(len(times), bool), ""
        # Between two resets, a time has only one sample.
        rows = [0, *self.resets, len(self.seconds)]
        parts = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < -STEP_BACK) + 1)
        if len(rows) == 2 or len(parts) != len(rows) - 1:
            parts = [np.arange(len(times))]
        for part, (first, last) in zip(parts, pairwise(rows), strict=False):
            samples[part], lost[part] = self._samples(times[part], first, last)
        if len(parts) != len(rows) - 1:
            back = self.seconds[rows[1] - 1] - self.seconds[rows[1]]
            flaw = (
                f"the signal's stamps step back by {back:.3g} s at sample {rows[1]}, and those of "
                f"{name} do not, so its cues have no sure place"
            )
        elif len(times) and not ((samples >= 0) & (samples < len(self.seconds))).any():
            flaw = (
                f"the markers of {name} are on another clock than the signal: they run from "
                f"{times.min():.10g} to {times.max():.10g} s, and the signal from "
                f"{self.seconds[0]:.10g} to {self.seconds[-1]:.10g} s"
            )
        lengths = None if durations is None else np.round(durations * self.sfreq).astype(int)
        return Cues(codes, samples, lengths, lost, flaw)

    def _samples(self, times: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The nearest sample, and whether the time falls into a pause."""
        seconds = np.maximum.accumulate(self.seconds[first:last])
        inside = np.interp(times, seconds, np.arange(first, last))
        beyond = (times - times.clip(seconds[0], seconds[-1])) * self.sfreq
        following = first + np.searchsorted(seconds, times)
        distance = np.abs(self.seconds[np.round(inside).astype(int)] - times)
        lost = np.isin(following, self.starts[1:]) & (distance > 1 / self.sfreq)
        return np.where(lost, following, np.round(inside + beyond)).astype(int), lost
