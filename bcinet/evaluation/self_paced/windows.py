"""The sliding windows of continuous runs, as the trials that a decoder is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcinet.data import units
from bcinet.data.continuous import REST, UNKNOWN, Run
from bcinet.data.trials import UNLABELLED, Trials
from bcinet.deploy.faults import Watch
from bcinet.values import Interval

# The seconds between two training windows, unless they would then hold more than so many values.
_STEP, _MOST_VALUES = 0.25, 2**27


@dataclass(frozen=True)
class Sliding:
    """The decoder reads `span` samples every `hop`. They end as `window` does after a cue."""

    classes: tuple[str, ...]
    sfreq: float
    hop: int
    span: int
    window: Interval
    pauses: bool

    @property
    def tmin(self) -> float:
        return (round(self.window.high * self.sfreq) - self.span) / self.sfreq


@dataclass(frozen=True, eq=False)
class Windows:
    """Those of one run: one at each hop, as a live decoder would meet them."""

    run: Run
    sliding: Sliding

    @cached_property
    def ends(self) -> np.ndarray:
        return np.arange(self.sliding.hop, self.run.signal.shape[1] + 1, self.sliding.hop)

    @property
    def times(self) -> np.ndarray:
        return self.run.start + self.ends / self.run.sfreq

    @cached_property
    def are_sound(self) -> np.ndarray:
        """Whether each is whole, not marked as bad, and free of what stops a live decoder."""
        run, hop = self.run, self.sliding.hop
        watch = Watch(run.channels, run.sfreq, units.level(run.signal, run.sfreq))
        faults = [end if watch.check(run.signal[:, end - hop : end]) else 0 for end in self.ends]
        sound = self.ends - np.maximum.accumulate(np.array(faults, int)) >= self.sliding.span
        stops, seconds = self.times, self.sliding.span / run.sfreq
        for block in run.bad:
            sound &= (stops <= block.start) | (stops - seconds >= block.stop)
        return sound

    @cached_property
    def y(self) -> np.ndarray:
        """A window has a class if it lies wholly in a trial's imagery, or wholly in rest."""
        classes, (low, high), slack = (
            self.sliding.classes,
            self.sliding.window,
            0.5 / self.run.sfreq,
        )
        stops, starts = self.times, self.times - (high - low)
        y = np.full(len(stops), classes.index(REST) if self.sliding.pauses else UNLABELLED)
        for block in self.run.blocks:
            if block.name == REST:
                y[(starts >= block.start - slack) & (stops <= block.stop + slack)] = (
                    len(classes) - 1
                )
        for block in self.run.blocks:
            if block.name != REST:
                y[(stops > block.start + slack) & (starts < block.stop - slack)] = UNLABELLED
        for start, stop, name in self.run.blocks:
            if name not in (REST, UNKNOWN):
                y[(stops >= start + high - slack) & (stops <= stop + slack)] = classes.index(name)
        return np.where(self.are_sound, y, UNLABELLED)

    def signals(self, rows: np.ndarray) -> np.ndarray:
        """(rows, channels, span)."""
        samples = self.ends[rows, None] - self.sliding.span + np.arange(self.sliding.span)
        return np.ascontiguousarray(self.run.signal[:, samples].swapaxes(0, 1))


def training_trials(runs: Sequence[Windows]) -> Trials:
    sliding, first = runs[0].sliding, runs[0].run
    labelled = [np.flatnonzero(own.y != UNLABELLED) for own in runs]
    size = sum(map(len, labelled)) * len(first.channels) * sliding.span
    step = max(1, round(_STEP * sliding.sfreq / sliding.hop), -(-size // _MOST_VALUES))
    rows = [own[::step] for own in labelled]
    trials = Trials.of(
        np.concatenate([own.signals(some) for own, some in zip(runs, rows, strict=True)]),
        np.concatenate([own.y[some] for own, some in zip(runs, rows, strict=True)]),
        *(sliding.classes, sliding.sfreq, sliding.tmin, first.channels, first.unit),
    )
    # Windows of one class in a row overlap, so no fold inside a layer's fit may part them.
    return replace(trials, run=np.cumsum(np.diff(trials.y, prepend=trials.y[:1]) != 0))
