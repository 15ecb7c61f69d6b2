"""Recording a cued run: which cue is due, and a BrainVision file that can be read at any moment."""

import os
import random
import statistics
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import cues
from bcinet.io.readers import brainvision
from bcinet.io.readers.brainvision import CUE, CUT_SHORT, PAUSED, Marker
from bcinet.live.sources import Facts
from bcinet.trials.cutting import IMAGERY

_SUFFIXES = (".vhdr", ".eeg", ".vmrk")
# The seconds after which the samples are forced to the disk, in case the machine itself fails.
_SYNC = 0.5
_CHUNKS_TIMED = 16

# The seconds that the page has to show a screen.
_SHOWN_WITHIN = 2.0
# A marker whose end is not known yet reaches so many seconds ahead, in case of a crash.
_OPEN_ENDED = 86_400
MOST_MOVEMENTS, _LONGEST_NAME = 4, 30


def _field(text: str) -> str:
    return text.replace(",", r"\1")


def _write(path: Path, mode: str, lines: Sequence[str]) -> None:
    with path.open(mode) as file:
        # Blank lines cover what is left of a longer text.
        file.write(("\n".join(lines) + "\n").encode().ljust(path.stat().st_size, b"\n"))
        file.flush()
        os.fsync(file.fileno())


def _draft(header: Path) -> Path:
    return header.with_name(f".{header.stem}.draft")


def restore_markers(header: Path) -> None:
    """Put a run's latest markers in place, if a crash or a refusal left them in their draft."""
    draft, markers = _draft(header), header.with_suffix(".vmrk")
    if not draft.is_file():
        return
    is_latest = draft.stat().st_mtime_ns >= markers.stat().st_mtime_ns
    if is_latest and draft.read_bytes().endswith(b"\n"):
        draft.replace(markers)
    else:
        draft.unlink()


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
        self._has_unsaved = False
        _write(path.with_suffix(".vmrk"), "xb", self._marker_lines())
        _write(path, "xb", _header(path, facts, unit))

    def write(self, signal: np.ndarray, taken: float) -> None:
        """The last sample was `taken` at that time on `time.monotonic`."""
        self._data.write(signal.T.astype("<f4").tobytes())
        self._data.flush()
        self.count += signal.shape[1]
        self._starts.append(taken - (self.count - 1) / self._rate)
        if time.monotonic() - self._synced > _SYNC:
            self.sync()

    def sync(self) -> None:
        """The samples come first, so that no marker vouches for any that are not on the disk."""
        os.fsync(self._data.fileno())
        self._synced = time.monotonic()
        with suppress(PermissionError):
            self.save_markers()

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
            self.markers.append(segment)
            # A bad radio link breaks too often to write the file each time.
            self._has_unsaved = True

    def markers_changed(self) -> None:
        """If the file is refused, the run goes on, and the next `sync` tries again."""
        self._has_unsaved = True
        self.sync()

    def _marker_lines(self) -> list[str]:
        markers = sorted(self.markers, key=lambda marker: marker.sample)
        return [
            "Brain Vision Data Exchange Marker File, Version 1.0",
            *("", "[Common Infos]", "Codepage=UTF-8", f"DataFile={self.path.stem}.eeg"),
            *("", "[Marker Infos]"),
            *(
                f"Mk{n}={marker.kind},{_field(marker.text)},"
                f"{marker.sample + 1},{max(marker.length, 1)},0"
                for n, marker in enumerate(markers, start=1)
            ),
        ]

    def save_markers(self) -> None:
        """Write any that are not saved yet. It raises PermissionError if the file is refused."""
        if not self._has_unsaved:
            return
        lines, draft, path = self._marker_lines(), _draft(self.path), self.path.with_suffix(".vmrk")
        try:
            _write(draft, "wb", lines)
            draft.replace(path)
        except PermissionError:
            # Windows replaces no file that a virus scanner has open, but mostly writes into it.
            _write(path, "r+b", lines)
            draft.unlink(missing_ok=True)
        self._has_unsaved = False

    def close(self) -> None:
        with self._data:
            self.markers = [marker for marker in self.markers if marker.sample < self.count]
            for marker in self.markers:
                marker.length = min(marker.length, self.count - marker.sample)
            self.markers_changed()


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


class Pace(NamedTuple):
    """The seconds of a run's first cross, of a cue, and the least and most of a later cross."""

    lead: float
    cue: float
    between: tuple[float, float]


# The crosses vary, so that nobody starts before the cue.
TRIALS = Pace(4.0, IMAGERY, (2.5, 4.0))


class CuedRun:
    """A cue is marked as bad until all its samples have come, so no crash leaves a false trial.

    `cue` is what the person sees, which may lag behind what the page was asked to show. `trials`
    has the markers of the whole ones.
    """

    def __init__(
        self,
        recorder: Recorder,
        order: Sequence[str],
        speed: float,
        rng: random.Random,
        now: float,
        pace: Pace = TRIALS,
    ) -> None:
        self.recorder, self.total, self._speed, self._rng = recorder, len(order), speed, rng
        self._due, self._pace = deque(order), pace
        self.screen = _Screen(1, None, pace.lead / speed, now)
        self.cue: str | None = None
        self.trials: list[Marker] = []
        self.paused: str | None = None
        self.is_finished = False
        # The marker of the cue that is on the screen, or of the pause.
        self._open: Marker | None = None
        # That of a cue which has left the screen, and whose last samples are yet to come.
        self._ending: Marker | None = None
        self._endless = round(_OPEN_ENDED * recorder.facts.sfreq)

    @property
    def done(self) -> int:
        return len(self.trials)

    def _ask(self, name: str | None, seconds: float, now: float) -> None:
        self.screen = _Screen(self.screen.number + 1, name, seconds / self._speed, now)

    def shown(self, number: int, moment: float, now: float) -> None:
        screen = self.screen
        if self.paused or number != screen.number or screen.shown is not None:
            return
        screen.shown = min(max(moment, screen.asked), now)
        sample = self.recorder.sample_at(screen.shown)
        if self._open:
            self._open.length = sample - self._open.sample
        self._ending, self._open, self.cue = self._open if self.cue else None, None, screen.name
        if screen.name:
            self._open = Marker(cues.BAD_INTERVAL, CUT_SHORT, sample, self._endless)
            self.recorder.markers.append(self._open)
        self.recorder.markers_changed()

    def _count_if_whole(self) -> None:
        if (trial := self._ending) and trial.end <= self.recorder.count:
            trial.kind, trial.text, self._ending = CUE, self._due.popleft(), None
            self.trials.append(trial)
            self.recorder.markers_changed()

    def splice(self, seconds: float) -> None:
        """Go on after a gap of so many `seconds`, which brings forward what was yet to come."""
        lost, count = round(seconds * self.recorder.facts.sfreq), self.recorder.count
        if self._open and self._open.sample > count:
            self._open.sample = max(count, self._open.sample - lost)
        if self._ending and self._ending.end > count:
            self._ending.length -= min(lost, self._ending.end - count)
        self.recorder.splice()

    def advance(self, now: float) -> None:
        screen = self.screen
        self._count_if_whole()
        if self.paused or self._ending:
            return
        if screen.shown is None:
            if now - screen.asked > _SHOWN_WITHIN:
                self.pause("The page did not show the cue.", now)
        elif now < screen.shown + screen.seconds or not self.recorder.is_timed:
            return
        elif screen.name:
            self._ask(None, self._rng.uniform(*self._pace.between), now)
        elif self._due:
            self._ask(self._due[0], self._pace.cue, now)
        else:
            self.is_finished = True

    def pause(self, why: str, now: float) -> None:
        """A trial that it cuts short stays marked as bad, and comes again at a random place."""
        if self.paused:
            return
        self.paused = why
        self._count_if_whole()
        if self._due and (self.cue or self._ending or self.screen.name):
            self._due.insert(self._rng.randrange(len(self._due)), self._due.popleft())
        # Where the signal has stopped, the time runs on without it.
        moment = self.screen.asked if self.screen.name else now
        sample = min(self.recorder.sample_at(moment), self.recorder.count)
        self._open, self._ending, self.cue = self._ending or self._open, None, None
        if not self._open:
            self._open = Marker(cues.BAD_INTERVAL, PAUSED, sample, 0)
            self.recorder.markers.append(self._open)
        self._open.text, self._open.length = PAUSED, self._endless
        self._open.sample = min(self._open.sample, sample)
        self.recorder.markers_changed()

    def resume(self, now: float) -> None:
        if self.paused:
            self.paused = None
            self._ask(None, self._pace.lead, now)

    def close(self, now: float) -> None:
        with closing(self.recorder):
            if not self.is_finished:
                self.pause("The run was ended.", now)
