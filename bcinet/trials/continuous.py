"""Continuous runs, with the stretches of imagery in them, for a self-paced decoder."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import cues, units
from bcinet.io.channels import key, tidy_all
from bcinet.io.quality import MARKED
from bcinet.io.recording import Recording
from bcinet.progress import note
from bcinet.trials import Bad, Trials, align, cutting, screening

REST = "rest"
# A stretch that is neither a trial nor rest, such as a class that was left out.
UNKNOWN = ""
# A command may come so many seconds after the imagery's end, and still belong to its trial.
GRACE = 1.0
# Other idle codes, such as T0 and ITI, name the pause between two trials.
_CUED_REST = re.compile(r"rest\w*|relax\w*|idle|baseline", re.I)


class Cued(NamedTuple):
    """A recording with its cues, and each code's class. A fold keeps a `group` of them whole."""

    recording: Recording
    cues: cues.Cues
    classes: Mapping[str, str]
    group: int | None = None


class Block(NamedTuple):
    """Seconds into the file, and a class, REST or UNKNOWN."""

    start: float
    stop: float
    name: str


@dataclass(frozen=True, eq=False)
class Run:
    """`signal` (channels, times) begins `start` seconds into its file, and is NaN at a break."""

    signal: np.ndarray
    sfreq: float
    channels: tuple[str, ...]
    unit: str
    file: str
    blocks: tuple[Block, ...]
    group: int = 0
    start: float = 0.0
    # The blocks that the file marks as bad, which may lie inside a trial.
    bad: tuple[Block, ...] = ()
    bads: tuple[Bad, ...] = ()
    # Its parts share this. A file's name would not do, since a file may hold several runs.
    origin: object = field(default_factory=object)

    @property
    def stop(self) -> float:
        return self.start + self.signal.shape[1] / self.sfreq

    @property
    def trials(self) -> list[Block]:
        """The imagery whose cue lies in the run."""
        imagery = (block for block in self.blocks if block.name not in (REST, UNKNOWN))
        return [block for block in imagery if self.start <= block.start < self.stop]

    def part(self, start: float, stop: float, group: int) -> "Run":
        first, last = (round((seconds - self.start) * self.sfreq) for seconds in (start, stop))
        signal, start = self.signal[:, first:last], self.start + first / self.sfreq
        return replace(self, signal=signal, start=start, group=group)

    def with_channels(self, names: Sequence[str], remedy: str) -> "Run":
        bads = (bad.channel for bad in self.bads)
        signal = align.picked(self.signal, self.channels, bads, names, self.file, remedy)
        return replace(self, signal=signal, channels=tuple(tidy_all(names)))

    def without(self, names: Sequence[str]) -> "Run":
        """Without those channels, which count as marked bad."""
        listed = set(map(key, names))
        if not (gone := [name for name in self.channels if key(name) in listed]):
            return self
        if not (kept := [name for name in self.channels if name not in gone]):
            raise InputError("dataset.bads leaves no channel. List fewer.")
        bads = tuple(Bad(self.file, name, MARKED) for name in gone)
        return replace(self.with_channels(kept, ""), bads=self.bads + bads)

    def at_rate(self, sfreq: float) -> "Run":
        if align.same_rate(self.sfreq, sfreq):
            # Its seconds must go on naming the same samples.
            k = self.sfreq / sfreq
            blocks, bad = (
                tuple(Block(start * k, stop * k, name) for start, stop, name in group)
                for group in (self.blocks, self.bad)
            )
            return replace(self, sfreq=sfreq, blocks=blocks, bad=bad)
        note(f"{self.file} is resampled from {self.sfreq:g} to {sfreq:g} Hz.")
        signal = align.resample_signal(self.signal, self.sfreq, sfreq)
        return replace(self, signal=signal, sfreq=sfreq)

    def in_unit(self, unit: str, level: float) -> "Run":
        current = units.level(self.signal, self.sfreq)
        factor = units.conversion(self.unit, current, unit, level, self.file)
        return replace(self, signal=self.signal * np.float32(factor), unit=unit)


def chosen_classes(names: Sequence[str], wanted: Sequence[str] | None) -> dict[str, str]:
    """What `dataset.classes` makes of each class. An idle one is REST, chosen or not."""
    chosen = dict(zip(names, names, strict=True))
    if wanted:
        # Rest comes from the pauses where there is no such class.
        if not any(map(cues.is_rest, names)) and len(wanted) != len(names):
            wanted = [name for name in wanted if name != REST]
        chosen = cutting.class_names(names, wanted)
    chosen = {name: REST if cues.is_rest(new) else new for name, new in chosen.items()}
    return chosen | {name: REST for name in names if name not in chosen and cues.is_rest(name)}


def is_cued_rest(code: str) -> bool:
    return bool(_CUED_REST.fullmatch(code))


def _blocks(cued: Cued, names: Mapping[str, str], imagery: float | None) -> list[Block]:
    recording, events, classes, _ = cued
    assert events.samples is not None
    # The person was not at rest after a cue that was left out, or whose class is hidden.
    others = cues.guess([events]) | cues.mapped(events.codes, {cues.HIDDEN_CUE: UNKNOWN})
    named = {code: REST if cues.is_rest(name) else UNKNOWN for code, name in others.items()}
    named |= {code: names.get(name, UNKNOWN) for code, name in classes.items()}
    # Beside two movements, rest is not guessed to be a class.
    rests = {code: REST for code in events.codes if is_cued_rest(code) and code not in named}
    groups = [classes, [code for code in named if code not in classes], rests]
    named |= rests
    kinds = list(dict.fromkeys(named.values()))
    blocks: list[Block] = []
    for codes in ({code: kinds.index(named[code]) for code in group} for group in groups):
        onsets = cutting.onsets_of(events, codes, recording)
        starts, stops = onsets.samples / recording.rate, onsets.ends / recording.rate
        if imagery or not cutting.states_lengths(events, codes, recording):
            stops = np.minimum(starts + (imagery or cutting.IMAGERY), np.r_[starts[1:], np.inf])
        labels = np.where(onsets.lost | onsets.contested, UNKNOWN, np.array(kinds, str)[onsets.y])
        blocks += map(Block, starts.tolist(), stops.tolist(), labels.tolist())
    return blocks


def unbroken(recording: Recording) -> np.ndarray:
    """The signal, with a missing sample at each break, so that no window spans one."""
    if recording.is_cut or recording.files:
        raise InputError(
            f"{recording.path} holds trials that are cut already, and a self-paced decoder needs "
            "the continuous recording, with the pauses between its trials. Give that."
        )
    signal = recording.signal.copy() if recording.breaks else recording.signal
    signal[:, recording.breaks] = np.nan
    return signal


def as_run(cued: Cued, names: Mapping[str, str], imagery: float | None, group: int = 0) -> Run:
    """`imagery` is how long a trial's lasts. Without it, the cues' own durations serve."""
    recording, events, classes, _ = cued
    signal = unbroken(recording)
    cutting.check_placed(recording, events)
    has_trials = any(code in classes for code in events.codes)
    if has_trials and not imagery and not cutting.states_lengths(events, classes, recording):
        note(
            f"The cues state no duration above {cutting.SHORTEST_BLOCK:g} s, so imagery is taken "
            f"to last {cutting.IMAGERY:g} s (commands.imagery)."
        )
    bad = tuple(Block(*span, UNKNOWN) for span in recording.bad_spans)
    blocks = tuple(sorted([*_blocks(cued, names, imagery), *bad]))
    facts = recording.rate, tuple(recording.names), recording.unit, str(recording.path)
    group = group if cued.group is None else cued.group
    return Run(signal, *facts, blocks, group, bad=bad, bads=cutting.bads_of(recording))


def live_channels(runs: Sequence[Run]) -> list[str]:
    """Those that are flat in none of the runs."""
    by_file = [(run.file, screening.flat_channels(run.signal)) for run in runs]
    if dead := [file for file, flat in by_file if flat.all()]:
        raise InputError(f"Every channel is flat in {listing(dead)}. Train without that.")
    if (flat := np.any([flat for _, flat in by_file], axis=0)).all():
        raise InputError("Every channel is flat in one of the recordings. Check them.")
    names = np.array(runs[0].channels)
    if flat.any():
        note(f"Left out, as they are marked bad or flat in a recording: {listing(names[flat])}.")
    return names[~flat].tolist()


def cued_trials(runs: Sequence[Run], classes: Sequence[str], extent: tuple[float, float]) -> Trials:
    """Each trial of the runs, over `extent` seconds from its cue."""
    first, last = (round(seconds * runs[0].sfreq) for seconds in extent)
    pairs = [(run, trial) for run in runs for trial in run.trials]
    x = np.full((len(pairs), len(runs[0].channels), last - first), np.nan, np.float32)
    for row, (run, trial) in zip(x, pairs, strict=True):
        cutting.fill(row, run.signal, round((trial.start - run.start) * run.sfreq) + first)
    trials = Trials.of(
        x,
        np.array([classes.index(trial.name) for _, trial in pairs]),
        *(classes, runs[0].sfreq, first / runs[0].sfreq, runs[0].channels, runs[0].unit),
        run=np.array([run.group for run, _ in pairs], int),
        file=np.array([run.file for run, _ in pairs], object),
        recorded=np.reshape(
            [(-trial.start, run.stop - trial.start) for run, trial in pairs], (-1, 2)
        ),
        bads=tuple(dict.fromkeys(bad for run in runs for bad in run.bads)),
    )
    trials = screening.without_dead(trials, extent)
    return replace(trials, x=screening.fill_gaps(trials.x))
