"""One file's content."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from bcinet.data import cues as cue_codes
from bcinet.data import units
from bcinet.data.channels import numbered
from bcinet.data.clock import Clock, Markers
from bcinet.data.cues import Cues
from bcinet.errors import InputError, listing

# Two of the kinds of channels that are not EEG.
STIMULUS, TIME = "stimulus", "time"
# The remark on a recording of the simulated participant, which marks whatever is made from it.
SIMULATED = "it is SIMULATED, and no evidence of accuracy on EEG"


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

    def source(self, events: Mapping[object, object] | None = None) -> str | None:
        """The first source that holds the wanted cues, or else the first that holds any."""
        present = [name for name, cues in self.sources.items() if cues.codes]
        return max(present, key=lambda name: _fitness(self.sources[name], events), default=None)

    def cues(self, events: Mapping[object, object] | None = None) -> Cues:
        name = self.source(events)
        return self.sources[name] if name else Cues([], None if self.is_cut else np.zeros(0, int))

    def rivals(self, events: Mapping[object, object] | None = None) -> list[str]:
        """The other sources that hold cues too, and would give other trials."""
        chosen = _trials_of(self.cues(events), events)
        return [
            name
            for name, cues in self.sources.items()
            if _fitness(cues, events)[0] > 1 and _trials_of(cues, events) != chosen
        ]

    def doubts(self, events: Mapping[object, object] | None = None) -> list[str]:
        """The remarks, and those on the cues that will be used."""
        found = self.cues(events)
        doubts = [*self.remarks, *found.remarks]
        if self.fields and len(set(found.codes)) < 2:
            doubts.append(
                f"its events are all alike, and its classes may be in {listing(self.fields)} "
                "(dataset.label)"
            )
        if rivals := self.rivals(events):
            doubts.append(
                f"its cues are taken from {self.source(events)}, and not from {listing(rivals)} "
                "(dataset.label)"
            )
        if order := cue_codes.cycle(found, cue_codes.classes_of([found], events)):
            doubts.append(
                f"its codes cycle in the fixed order {listing(order)}, like a trial's phases. If "
                "they are phases, a score says nothing about imagery: give a list of the trials' "
                "labels with dataset.train_cues, and the code that starts imagery like "
                f"dataset.events={order[1]}"
            )
        return doubts


def _fitness(cues: Cues, events: Mapping[object, object] | None) -> tuple[int, int]:
    """Up to two: how many classes it repeats, and how many it holds."""
    classes = cue_codes.classes_of([cues], events)
    sizes = Counter(classes[code] for code in cues.codes if code in classes)
    return min(sum(size > 1 for size in sizes.values()), 2), min(len(sizes), 2)


def _trials_of(cues: Cues, events: Mapping[object, object] | None) -> list[tuple[int, int]]:
    """Each cue's place and class, whatever the classes are called."""
    classes = cue_codes.classes_of([cues], events)
    places = range(len(cues.codes)) if cues.samples is None else cues.samples.tolist()
    numbers: dict[str, int] = {}
    return [
        (place, numbers.setdefault(classes[code], len(numbers)))
        for place, code in zip(places, cues.codes, strict=True)
        if code in classes
    ]
