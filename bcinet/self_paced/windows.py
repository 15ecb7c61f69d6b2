"""The sliding windows of a run: which of them are sound, and what class each has."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bcinet.errors import InputError
from bcinet.io import units
from bcinet.models.decoder import Decoder
from bcinet.self_paced.sliding import Summaries, summaries
from bcinet.self_paced.watch import FILLING, Finding, Watch
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.continuous import REST, UNKNOWN, Block, Run
from bcinet.values import Interval

# The seconds between two training windows, unless they would then hold more than so many values.
_STEP, _MOST_VALUES = 0.25, 2**27
# The fewest seconds of rest on which a decoder is centred.
_QUIET = 12


@dataclass(frozen=True)
class Sliding:
    """The decoder reads `span` samples every `hop`. They end as `window` does after a cue."""

    classes: tuple[str, ...]
    sfreq: float
    hop: int
    span: int
    window: Interval
    pauses: bool

    @classmethod
    def of(cls, metadata: Mapping[str, Any]) -> "Sliding":
        """That of a stored decoder."""
        sfreq, commands, window = metadata["sfreq"], metadata["commands"], metadata["window"]
        hop, span = round(commands["hop"] * sfreq), metadata["n_times"]
        classes = tuple(metadata["classes"])
        return cls(classes, sfreq, hop, span, Interval(*window), commands["pauses"])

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
    def _findings(self) -> list[Finding]:
        run, hop, span = self.run, self.sliding.hop, self.sliding.span
        level = units.level(run.signal, run.sfreq)
        return Watch(run.channels, run.sfreq, level, hop, span).check(run.signal)

    @cached_property
    def lost(self) -> np.ndarray:
        """(windows, channels): those that a decoder replaces."""
        rows = [finding.lost for finding in self._findings]
        return np.array(rows, bool).reshape(-1, len(self.run.channels))

    @property
    def faults(self) -> list[str | None]:
        """What would stop a live decoder."""
        return [finding.fault for finding in self._findings]

    @cached_property
    def are_decoded(self) -> np.ndarray:
        return np.array([fault is None for fault in self.faults], bool)

    @cached_property
    def are_sound(self) -> np.ndarray:
        """Whether each is decoded, and not marked as bad."""
        run, sound = self.run, self.are_decoded.copy()
        stops, seconds = self.times, self.sliding.span / run.sfreq
        for block in run.bad:
            sound &= (stops <= block.start) | (stops - seconds >= block.stop)
        return sound

    @cached_property
    def y(self) -> np.ndarray:
        """A window has a class if it lies wholly in a trial's imagery, or wholly in rest."""
        classes, (low, high) = self.sliding.classes, self.sliding.window
        rest, slack = classes.index(REST), 0.5 / self.run.sfreq
        stops, starts = self.times, self.times - (high - low)
        y = np.full(len(stops), rest if self.sliding.pauses else UNLABELLED)
        for start, stop, name in self.run.blocks:
            if name == REST:
                y[(starts >= start - slack) & (stops <= stop + slack)] = rest
        for start, stop, name in self.run.blocks:
            if name != REST:
                y[(stops > start + slack) & (starts < stop - slack)] = UNLABELLED
        for start, stop, name in self.run.blocks:
            if name not in (REST, UNKNOWN):
                y[(stops >= start + high - slack) & (stops <= stop + slack)] = classes.index(name)
        return np.where(self.are_sound, y, UNLABELLED)

    def inside(self, part: Run) -> np.ndarray:
        """Whether each lies wholly in a part of some run."""
        starts, slack = self.times - self.sliding.span / part.sfreq, 0.5 / part.sfreq
        is_between = (starts > part.start - slack) & (self.times < part.stop + slack)
        return is_between & (part.origin is self.run.origin)

    def labelled(self, step: float) -> np.ndarray:
        """The rows of those that have a class, about `step` seconds apart."""
        hops = max(1, round(step * self.sliding.sfreq / self.sliding.hop))
        return np.flatnonzero(self.y != UNLABELLED)[::hops]

    def signals(self, rows: np.ndarray) -> np.ndarray:
        """(rows, channels, span)."""
        samples = self.ends[rows, None] - self.sliding.span + np.arange(self.sliding.span)
        x = np.ascontiguousarray(self.run.signal[:, samples].swapaxes(0, 1))
        x[self.lost[rows]] = 0
        return x

    def summaries(self, decoder: Decoder, rows: np.ndarray) -> Iterator[Summaries]:
        return summaries(decoder, self.run.signal, self.ends[rows], self.lost[rows])


def as_rest(run: Run) -> Run:
    """With no trace of its cues."""
    return replace(run, blocks=(Block(run.start, run.stop, REST),))


def of_quiet(quiet: Run, sliding: Sliding) -> Windows:
    """Those of a stretch of rest, if enough of them are sound."""
    check_can_centre([windows := Windows(as_rest(quiet), sliding)])
    return windows


def check_can_centre(runs: Sequence[Windows]) -> None:
    sliding, seconds = runs[0].sliding, sum(w.run.stop - w.run.start for w in runs)
    sound = sum(w.are_sound.sum() for w in runs) * sliding.hop + sliding.span
    if min(seconds, sound / sliding.sfreq) >= _QUIET:
        return
    faults = Counter(fault for w in runs for fault in w.faults if fault and fault != FILLING)
    cause = f", but {faults.most_common(1)[0][0]}" if faults else f", and there are {seconds:.3g}"
    raise InputError(
        f"Centring a decoder takes at least {_QUIET} s of sound signal{cause}. Check the "
        "electrodes, and sit still for 30 s."
    )


def training_trials(runs: Sequence[Windows], most: int | None = None) -> Trials:
    """Evenly spread windows that have a class, as trials (windows, channels, span)."""
    sliding, first = runs[0].sliding, runs[0].run
    labelled = {windows: windows.labelled(_STEP) for windows in runs}
    most = most or _MOST_VALUES // (len(first.channels) * sliding.span)
    step = max(1, -(-sum(map(len, labelled.values())) // most))
    trials = Trials.of(
        np.concatenate([windows.signals(rows[::step]) for windows, rows in labelled.items()]),
        np.concatenate([windows.y[rows[::step]] for windows, rows in labelled.items()]),
        *(sliding.classes, sliding.sfreq, sliding.tmin, first.channels, first.unit),
    )
    # Windows of one class in a row overlap, so no fold inside a layer's fit may part them.
    groups = np.cumsum(np.diff(trials.y, prepend=trials.y[:1]) != 0)
    return replace(trials, run=groups, bads=first.bads)
