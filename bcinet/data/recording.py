"""One file's content, and cutting it into trials."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bcinet.data import cues as cue_codes
from bcinet.data import units
from bcinet.data.channels import numbered
from bcinet.data.clock import Clock
from bcinet.data.cues import Cues
from bcinet.data.trials import UNLABELLED, Trials
from bcinet.errors import InputError, listing

# Seconds that a signal must stay at its extreme to count as saturated, and that imagery lasts.
_SATURATED = 0.04
_IMAGERY = 4.0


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
    clock: Clock | None = None
    run: np.ndarray | None = None
    session: np.ndarray | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def is_cut(self) -> bool:
        return self.signal.ndim == 3

    @property
    def names(self) -> list[str]:
        return self.channels or numbered(self.signal.shape[-2])

    @property
    def rate(self) -> float:
        if not self.sfreq or not 0 < self.sfreq < np.inf:
            raise InputError(
                f"{self.path} does not state its sampling rate. Give it, like dataset.sfreq=250."
            )
        return self.sfreq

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
        """The remarks, and one more if there are rivals."""
        if not (rivals := self.rivals(events)):
            return self.remarks
        return [
            *self.remarks,
            f"its cues are taken from {self.source(events)}, and not from {listing(rivals)} "
            "(dataset.label)",
        ]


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


def mark_saturation(signal: np.ndarray, sfreq: float) -> int:
    """Set NaN, in place, where a channel sits at its extreme. Returns the samples marked."""
    least, marked = max(4, round(_SATURATED * sfreq)), 0
    for channel in np.moveaxis(signal, -2, 0):
        channel[np.isinf(channel)] = np.nan
        extremes = {np.fmin.reduce(channel, axis=None), np.fmax.reduce(channel, axis=None)}
        for extreme in extremes - {0} if len(extremes) == 2 else ():
            at = (channel == extreme).ravel()
            if np.count_nonzero(at) < least:
                continue
            edges = np.flatnonzero(np.diff(at, prepend=False, append=False)).reshape(-1, 2)
            for start, stop in edges[edges[:, 1] - edges[:, 0] >= least]:
                channel.flat[start:stop] = np.nan
                marked += stop - start
    return marked


def cue_spacing(cues: Cues, classes: Mapping[str, str], sfreq: float) -> float:
    """The usual seconds from one cue to the next, past which a trial would hold its neighbour."""
    if cues.samples is None:
        return np.inf
    gaps = np.diff(np.unique(cues.samples[[code in classes for code in cues.codes]]))
    return float(np.median(gaps)) / sfreq if gaps.size else np.inf


def cut(
    recording: Recording, cues: Cues, classes: Mapping[str, str], extent: tuple[float, float]
) -> Trials:
    """A trial for each cue whose code is in `classes`, over `extent` seconds from it.

    Hidden cues give unlabelled trials. Trials that are cut already keep their own extent.
    """
    names = list(dict.fromkeys(classes.values()))
    labels = {code: names.index(name) for code, name in classes.items()}
    labels = dict.fromkeys(cue_codes.mapped(cues.codes, {cue_codes.HIDDEN_CUE: ""}), -1) | labels
    facts = (names, recording.rate)
    if cues.samples is None:
        y = np.array(
            [labels.get(code, UNLABELLED) for code in cues.codes] or [-1] * len(recording.signal)
        )
        trials = Trials.of(
            recording.signal,
            y,
            *facts,
            recording.tmin or 0.0,
            recording.names,
            recording.unit,
            run=recording.run,
            session=recording.session,
        )
        wanted = np.array([code in labels or code.lower() in ("", "nan") for code in cues.codes])
        return trials if wanted.all() else trials.take(wanted)

    at_sample: dict[int, set[int]] = {}
    for sample, code in zip(cues.samples.tolist(), cues.codes, strict=True):
        if code in labels:
            at_sample.setdefault(sample, set()).add(labels[code])
    onsets = np.array(sorted(at_sample), dtype=int)
    first, last = (round(seconds * recording.rate) for seconds in extent)
    n_channels, n_times = recording.signal.shape
    x = np.full((len(onsets), n_channels, last - first), np.nan, dtype=np.float32)
    for trial, onset in zip(x, onsets, strict=True):
        start, stop = max(onset + first, 0), min(onset + last, n_times)
        if start < stop:
            trial[:, start - onset - first : stop - onset - first] = recording.signal[:, start:stop]
    seconds = onsets / recording.rate
    trials = Trials.of(
        x,
        np.array([max(at_sample[onset]) for onset in onsets]),
        *facts,
        first / recording.rate,
        recording.names,
        recording.unit,
        flagged=_flagged(recording, cues, seconds),
        recorded=np.stack([-seconds, n_times / recording.rate - seconds], axis=1),
        run=_runs(cues, onsets),
    )
    contested = np.array([len(at_sample[onset] - {UNLABELLED}) > 1 for onset in onsets], dtype=bool)
    return trials.drop(contested, "cues of two classes on one sample")


def _samples_of(cues: Cues, code: str) -> np.ndarray:
    assert cues.samples is not None
    return np.sort(cues.samples[[found == code for found in cues.codes]])


def _runs(cues: Cues, onsets: np.ndarray) -> np.ndarray:
    """Graz files mark each new run with 32766."""
    return np.searchsorted(_samples_of(cues, "32766"), onsets, side="right")


def _flagged(recording: Recording, cues: Cues, seconds: np.ndarray) -> np.ndarray:
    flagged = np.zeros(len(seconds), dtype=bool)
    for first, last in recording.bad_spans:
        flagged |= (first < seconds + _IMAGERY) & (last >= seconds)
    # Graz files put the mark at the trial's start, before its cue.
    following = np.searchsorted(
        seconds, _samples_of(cues, cue_codes.REJECTED_TRIAL) / recording.rate
    )
    flagged[following[following < len(seconds)]] = True
    return flagged
