"""Recording a cued run: which cue is due, and a BrainVision file that can be read at any moment."""

import os
import random
import statistics
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import cues
from bcinet.io.readers import brainvision
from bcinet.live.sources import Facts
from bcinet.trials.continuous import GRACE, REST
from bcinet.trials.cutting import IMAGERY

_SUFFIXES = (".vhdr", ".eeg", ".vmrk")
# The seconds after which the samples are forced to the disk, in case the machine itself fails.
_SYNC = 0.5
_CHUNKS_TIMED = 16

# The seconds of the cross before a run's first cue, and the least and most between two cues. They
# vary, so that nobody starts before the cue.
_LEAD, _BETWEEN = 4.0, (2.5, 4.0)
# The seconds that the page has to show a screen.
_SHOWN_WITHIN = 2.0
# A paused run's marker reaches so many seconds ahead, in case nothing can end it.
_OPEN_ENDED = 86_400
MOST_MOVEMENTS, _LONGEST_NAME = 4, 30


@dataclass
class Marker:
    kind: str
    text: str
    sample: int
    length: int


def _field(text: str) -> str:
    return text.replace(",", r"\1")


def _write(path: Path, mode: str, lines: Sequence[str]) -> None:
    with path.open(mode, encoding="utf-8") as file:
        file.write("\n".join(lines) + "\n")
        file.flush()
        os.fsync(file.fileno())


def _header(path: Path, facts: Facts, unit: str) -> list[str]:
    unit = unit.replace("u", "µ")
    return [
        "Brain Vision Data Exchange Header File Version 1.0",
        brainvision.signature(facts.simulated),
        *("", "[Common Infos]", "Codepage=UTF-8"),
        f"DataFile={path.stem}.eeg",
        f"MarkerFile={path.stem}.vmrk",
        *("DataFormat=BINARY", "DataOrientation=MULTIPLEXED"),
        f"NumberOfChannels={len(facts.channels)}",
        f"SamplingInterval={1e6 / facts.sfreq!r}",
        *("", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", "", "[Channel Infos]"),
        *(f"Ch{n}={_field(name)},,1,{unit}" for n, name in enumerate(facts.channels, start=1)),
    ]


class Recorder:
    """`path` is the header's. It raises FileExistsError if one of the three files is there."""

    def __init__(self, path: Path, facts: Facts, unit: str, speed: float = 1.0) -> None:
        if any(path.with_suffix(suffix).exists() for suffix in _SUFFIXES):
            raise FileExistsError(path)
        self.path, self.facts, self.count = path, facts, 0
        self.markers = [Marker(cues.NEW_SEGMENT, "", 0, 1)]
        self._rate, self._synced = facts.sfreq * speed, time.monotonic()
        # When the recording began, by each of the latest chunks' times.
        self._starts: deque[float] = deque(maxlen=_CHUNKS_TIMED)
        self._data = path.with_suffix(".eeg").open("xb")
        self.save_markers()
        _write(path, "x", _header(path, facts, unit))

    def write(self, signal: np.ndarray, taken: float) -> None:
        """The last sample was `taken` at that time on `time.monotonic`."""
        self._data.write(signal.T.astype("<f4").tobytes())
        self._data.flush()
        self.count += signal.shape[1]
        self._starts.append(taken - (self.count - 1) / self._rate)
        if time.monotonic() - self._synced > _SYNC:
            os.fsync(self._data.fileno())
            self._synced = time.monotonic()

    @property
    def is_timed(self) -> bool:
        return bool(self._starts)

    def sample_at(self, moment: float) -> int:
        """The sample that is taken at a time, though it may not have come yet."""
        if not self._starts:
            return self.count
        return max(0, round((moment - statistics.median(self._starts)) * self._rate))

    def splice(self) -> None:
        """Say that the next sample does not follow the last."""
        self._starts.clear()
        if (segment := Marker(cues.NEW_SEGMENT, "", self.count, 1)) not in self.markers:
            self.mark(segment)

    def mark(self, marker: Marker) -> Marker:
        """After a change to the marker, call `save_markers`."""
        self.markers.append(marker)
        self.save_markers()
        return marker

    def save_markers(self) -> None:
        markers = sorted(self.markers, key=lambda marker: marker.sample)
        lines = [
            "Brain Vision Data Exchange Marker File, Version 1.0",
            *("", "[Common Infos]", "Codepage=UTF-8", f"DataFile={self.path.stem}.eeg"),
            *("", "[Marker Infos]"),
            *(
                f"Mk{n}={marker.kind},{_field(marker.text)},"
                f"{marker.sample + 1},{max(marker.length, 1)},0"
                for n, marker in enumerate(markers, start=1)
            ),
        ]
        draft = self.path.with_name(f".{self.path.stem}.draft")
        _write(draft, "w", lines)
        draft.replace(self.path.with_suffix(".vmrk"))

    def close(self) -> None:
        with self._data:
            self.markers = [marker for marker in self.markers if marker.sample < self.count]
            for marker in self.markers:
                marker.length = min(marker.length, self.count - marker.sample)
            self.save_markers()
            os.fsync(self._data.fileno())


def movements_of(text: str) -> list[str]:
    """The names that a user typed, if a recording can carry them as cues."""
    names = [name for name in map(cues.code_text, text.split(",")) if name]
    if not 0 < len(names) <= MOST_MOVEMENTS or len({name.lower() for name in names}) < len(names):
        raise InputError(
            f"Give 1 to {MOST_MOVEMENTS} different movements with commas between them, such as: "
            "left, right."
        )
    unfit = [
        name
        for name in names
        if cues.is_rest(name)
        or cues.is_housekeeping(name)
        or name.lower().startswith("bad")
        or name.lower() == "nan"
        or not any(map(str.isalpha, name))
        or not name.isprintable()
        or "\\" in name
        or len(name) > _LONGEST_NAME
    ]
    if unfit:
        raise InputError(
            f"A recording would not take {listing(unfit)} for a movement, since numbers and words "
            "like start, stop, pause and rest mark other things. Name the part of the body, such "
            "as left hand or feet. Rest is always included."
        )
    return names


def balanced_order(classes: Sequence[str], each: int, rng: random.Random) -> list[str]:
    """Shuffled in blocks of two of each, so that no class gathers where the signal has drifted."""
    blocks = [[*classes] * min(2, each - done) for done in range(0, each, 2)]
    return [name for block in blocks for name in rng.sample(block, len(block))]


@dataclass
class _Screen:
    """A cue, or the cross if `name` is None. The times are on `time.monotonic`."""

    number: int
    name: str | None
    seconds: float
    asked: float
    shown: float | None = None


class CuedRun:
    """`answers` pairs each finished trial's class with its first command."""

    def __init__(
        self, recorder: Recorder, order: Sequence[str], speed: float, rng: random.Random, now: float
    ) -> None:
        self.recorder, self.total, self._speed, self._rng = recorder, len(order), speed, rng
        self._due, self.screen = deque(order), _Screen(1, None, _LEAD / speed, now)
        self.answers: list[list[str | None]] = []
        self.paused: str | None = None
        self.is_finished = False
        # The marker of the cue that is on the screen, or of the pause.
        self._open: Marker | None = None
        self._answer: str | None = None
        self._answerable_until = 0.0

    def _ask(self, name: str | None, seconds: float, now: float) -> None:
        self.screen = _Screen(self.screen.number + 1, name, seconds / self._speed, now)

    @property
    def cue(self) -> str | None:
        """What the person sees, which may lag behind what the page was asked to show."""
        return self._open.text if self._open and self._open.kind == brainvision.CUE else None

    def shown(self, number: int, moment: float, now: float) -> None:
        screen = self.screen
        if self.paused or number != screen.number or screen.shown is not None:
            return
        screen.shown = min(max(moment, screen.asked), now)
        sample = self.recorder.sample_at(screen.shown)
        if self.cue:
            self.answers.append([self._due.popleft(), self._answer])
            self._answerable_until = screen.shown + GRACE / self._speed
        if self._open:
            self._open.length, self._open = sample - self._open.sample, None
            self.recorder.save_markers()
        if screen.name:
            length, self._answer = round(IMAGERY * self.recorder.facts.sfreq), None
            self._open = self.recorder.mark(Marker(brainvision.CUE, screen.name, sample, length))

    def advance(self, now: float) -> None:
        screen = self.screen
        if self.paused:
            return
        if screen.shown is None:
            if now - screen.asked > _SHOWN_WITHIN:
                self.pause("The page did not show the cue.", now)
        elif now < screen.shown + screen.seconds or not self.recorder.is_timed:
            return
        elif screen.name:
            self._ask(None, self._rng.uniform(*_BETWEEN), now)
        elif self._due:
            self._ask(self._due[0], IMAGERY, now)
        else:
            self.is_finished = True

    def command(self, name: str, now: float) -> None:
        if self.cue:
            self._answer = self._answer or name
        elif now < self._answerable_until and self.answers[-1][0] != REST:
            self.answers[-1][1] = self.answers[-1][1] or name

    def pause(self, why: str, now: float) -> None:
        """A trial that it cuts short is marked as bad, and comes again at a random place."""
        if self.paused:
            return
        self.paused = why
        if self._due and (self.cue or self.screen.name):
            self._due.insert(self._rng.randrange(len(self._due)), self._due.popleft())
        # Where the signal has stopped, the time runs on without it.
        moment = self.screen.asked if self.screen.name else now
        sample = min(self.recorder.sample_at(moment), self.recorder.count)
        if not self._open:
            self._open = Marker(cues.BAD_INTERVAL, "", sample, 0)
            self.recorder.markers.append(self._open)
        self._open.kind, self._open.text = cues.BAD_INTERVAL, "paused"
        self._open.sample = min(self._open.sample, sample)
        self._open.length = round(_OPEN_ENDED * self.recorder.facts.sfreq)
        self.recorder.save_markers()

    def resume(self, now: float) -> None:
        if self.paused:
            self.paused = None
            self._ask(None, _LEAD, now)

    def close(self, now: float) -> None:
        with closing(self.recorder):
            if not self.is_finished:
                self.pause("The run was ended.", now)
