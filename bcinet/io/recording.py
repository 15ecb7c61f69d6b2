"""One file's content, the time of each of its samples, and the limit on its size."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, listing, one_line
from bcinet.io import cues as cue_codes
from bcinet.io import units
from bcinet.io.channels import numbered
from bcinet.io.cues import Cues, Events
from bcinet.io.options import DatasetOptions
from bcinet.values import Interval

# Seconds. A smaller step back is a correction, and leaves no doubt where a cue belongs.
_STEP_BACK = 0.5

# Two of the kinds of channels that are not EEG.
STIMULUS, TIME = "stimulus", "time"
# The remark on a recording of the simulated participant, which marks whatever is made from it.
SIMULATED = "it is SIMULATED, and no evidence of accuracy on EEG"
ALL_PASS = Interval(0, np.inf)


def check_size(samples: float, path: Path, options: DatasetOptions, known: str = "about") -> None:
    if samples > options.max_samples:
        raise InputError(
            f"{path} holds {known} {samples:.3g} samples, and the limit is "
            f"{options.max_samples:.3g}. "
            f"If that is right and there is memory for it ({samples * 12 / 2**30:.3g} GB), "
            "raise dataset.max_samples."
        )


@contextmanager
def reading(path: Path, kind: str, remedy: str) -> Iterator[None]:
    """The field's readers raise every kind of error for a damaged file. This names the file."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except MemoryError as error:
        raise InputError(
            f"{path} expands to more than the memory that is free. Save it with fewer channels, at "
            "a lower rate or in several files, or use a machine with more memory."
        ) from error
    except Exception as error:
        detail = one_line(error)[:160] or type(error).__name__
        raise InputError(f"{path} could not be read as {kind} ({detail}). {remedy}") from error


def lie_past_the_end(samples: np.ndarray, length: int) -> bool:
    """Whether more events do than a recording that was stopped a little early would leave."""
    return int((samples >= length).sum()) > max(2, len(samples) / 3)


def truncated(path: Path, evidence: str) -> InputError:
    return InputError(f"{path} is truncated: {evidence}. Copy or export it again.")


def not_used(names: Iterable[str]) -> str:
    """The sentence on a recording's `others`."""
    return f"Not used, as they are not good EEG channels: {listing(names, 100)}."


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
        return starts[self.seconds[starts] < self.seconds[starts - 1] - _STEP_BACK]

    def place(self, markers: Markers, name: str) -> Cues:
        """Each marker at its own sample. Its time is never adjusted."""
        codes, times, durations = markers
        samples, lost, flaw = np.zeros(len(times), int), np.zeros(len(times), bool), ""
        # Between two resets, a time has only one sample.
        rows = [0, *self.resets, len(self.seconds)]
        parts = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < -_STEP_BACK) + 1)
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


@dataclass
class Recording:
    """`signal` is float32 (channels, times), or (trials, channels, times) if cut already.

    None stands for what the file does not say. `sources` holds each place that cues could come
    from, the likeliest first, and `others` the channels that are not EEG, with their kinds.
    """

    path: Path
    signal: np.ndarray
    sfreq: float | None = None
    channels: list[str] | None = None
    unit: str = units.UNKNOWN
    tmin: float | None = None
    sources: dict[str, Cues] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    # The channels that are left out as marked bad, or set to zero as railed, by their tidy names.
    bads: dict[str, str] = field(default_factory=dict)
    # Those that the file marks as bad, and that `dataset.channels` keeps nevertheless.
    overruled: list[str] = field(default_factory=list)
    # (first, last) seconds of the stretches that the file marks as bad.
    bad_spans: list[tuple[float, float]] = field(default_factory=list)
    # Which cut trials the file marks as bad.
    flagged: np.ndarray | None = None
    # The samples at which it goes on after a pause or a splice.
    breaks: list[int] = field(default_factory=list)
    clock: Clock | None = None
    run: np.ndarray | None = None
    session: np.ndarray | None = None
    # Each cut trial's session, as the file names it.
    day: np.ndarray | None = None
    remarks: list[str] = field(default_factory=list)
    # In Hz, what an earlier filter has left, if that has cut into the motor rhythms.
    passband: Interval = ALL_PASS
    # The file of each cue, where each trial came in a file of its own.
    files: list[Path] = field(default_factory=list)
    # The samples that were cropped off its start, and when its acquisition began.
    first_samp: int = 0
    started: datetime | None = None
    # The rows that were saved twice, and are left out.
    repeats: int = 0
    # What else the file says of each event, of which `dataset.label` may name one.
    fields: list[str] = field(default_factory=list)

    # What a reader leaves for the rules to judge: the channels whose type is stated to be EEG, each
    # sample's time in seconds, events on that clock, and columns with a value for each sample.
    stated: set[str] = field(default_factory=set)
    stamps: np.ndarray | None = None
    markers: dict[str, Markers] = field(default_factory=dict)
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    trial_numbers: np.ndarray | None = None
    # Each sample's number, as the amplifier counted it.
    counter: np.ndarray | None = None
    # The one label that all its samples have, as a file of one trial may.
    whole_label: str = ""

    def __post_init__(self) -> None:
        self.signal = np.ascontiguousarray(self.signal, np.float32)

    @property
    def n_times(self) -> int:
        return self.signal.shape[-1]

    @property
    def is_cut(self) -> bool:
        return self.signal.ndim == 3

    @property
    def names(self) -> list[str]:
        return self.channels or numbered(self.signal.shape[-2])

    @property
    def columns(self) -> list[str]:
        """The names as they are read, before it is known which are EEG."""
        return self.channels or [f"column {i + 1}" for i in range(self.signal.shape[-2])]

    @property
    def rate(self) -> float:
        if not self.sfreq or not 0 < self.sfreq < np.inf:
            raise InputError(
                f"{self.path} does not state its sampling rate. Give it, like dataset.sfreq=250."
            )
        return self.sfreq

    def state_types(self, kinds: Sequence[str]) -> None:
        """Each channel's type as the file states it, in upper case. An empty one says nothing."""
        for name, kind in zip(self.columns, kinds, strict=True):
            if kind == "EEG":
                self.stated.add(name)
            elif kind:
                is_trigger = kind in ("STIM", "TRIG", "TRIGGER", "MARKER", "MARKERS")
                self.others[name] = STIMULUS if is_trigger else kind

    def keep_channels(self, positions: Sequence[int]) -> None:
        names = self.names
        if list(positions) != list(range(len(names))):
            self.signal = self.signal[..., positions, :]
            self.channels = self.channels and [names[position] for position in positions]

    def source(self, events: Events | None = None) -> str | None:
        """The first source that holds the wanted cues, or else the first that holds any."""
        present = [name for name, cues in self.sources.items() if cues.codes]
        if len(present) < 2:
            return next(iter(present), None)
        return max(present, key=lambda name: _fitness(self.sources[name], events))

    def cues(self, events: Events | None = None) -> Cues:
        name = self.source(events)
        return self.sources[name] if name else Cues([], None if self.is_cut else np.zeros(0, int))

    def rivals(self, events: Events | None = None) -> list[str]:
        """The other sources that hold cues too, and would give other trials."""
        if len(self.sources) < 2:
            return []
        chosen = _trials_of(self.cues(events), events)
        return [
            name
            for name, cues in self.sources.items()
            if _fitness(cues, events)[0] > 1 and _trials_of(cues, events) != chosen
        ]

    def doubts(self, events: Events | None = None) -> list[str]:
        """The remarks, and those on the cues that will be used."""
        source = self.cues(events)
        doubts = [*self.remarks, *source.remarks]
        if self.fields and len(set(source.codes)) < 2:
            doubts.append(
                f"its events are all alike, and its classes may be in {listing(self.fields)} "
                "(dataset.label)"
            )
        if rivals := self.rivals(events):
            doubts.append(
                f"its cues are taken from {self.source(events)}, and not from {listing(rivals)} "
                "(dataset.label)"
            )
        if order := cue_codes.cycle(source, cue_codes.classes_of([source], events)):
            doubts.append(
                f"its codes cycle in the fixed order {listing(order)}, like a trial's phases. If "
                "they are phases, a score says nothing about imagery: give a list of the trials' "
                "labels with dataset.train_cues, and the code that starts imagery like "
                f"dataset.events={order[1]}"
            )
        return doubts


def _fitness(cues: Cues, events: Events | None) -> tuple[int, int]:
    """Up to two: how many classes it repeats, and how many it holds."""
    sizes = Counter(label for _, label in _trials_of(cues, events))
    return min(sum(size > 1 for size in sizes.values()), 2), min(len(sizes), 2)


def _trials_of(cues: Cues, events: Events | None) -> list[tuple[int, int]]:
    """Each cue's place and class, whatever the classes are called."""
    classes = cue_codes.classes_of([cues], events)
    numbers: dict[str, int] = {}
    return [
        (place, numbers.setdefault(classes[code], len(numbers)))
        for place, code in zip(cues.places, cues.codes, strict=True)
        if code in classes
    ]
