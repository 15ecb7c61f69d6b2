"""A run's journal: its plan, its commands, and all else that its samples and cues do not tell."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Annotated, Final, Literal, NamedTuple, TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, NonNegativeInt, TypeAdapter, ValidationError

from bcinet import storage
from bcinet.live.sources import Facts
from bcinet.storage import migrate

CUED: Final = "cued"
QUIET: Final = "quiet"
FEEDBACK: Final = "feedback"
Kind = Literal["cued", "quiet", "feedback"]
SUFFIX, _KIND = ".jsonl", "journal"


class Plan(NamedTuple):
    """A quiet run needs no `order` of cues, and it re-centres the `decoder` or starts a new one."""

    kind: Kind
    movements: Sequence[str]
    order: Sequence[str] = ()
    decoder: Path | None = None
    threshold: float | None = None
    left_out: Sequence[str] = ()


class Heading(BaseModel):
    """The plan, with the name of its decoder in the folder, and the signal as it is recorded."""

    format: int = migrate.current(_KIND)
    started: datetime
    kind: Kind
    movements: list[str]
    order: list[str]
    decoder: Annotated[str, Field(pattern=r"^decoder-\d+$")] | None
    threshold: float | None
    left_out: list[str]
    channels: tuple[str, ...]
    sfreq: float
    unit: str
    simulated: bool

    def facts(self, name: str) -> Facts:
        return Facts(name, self.channels, self.sfreq, self.unit, self.simulated)


class Event(BaseModel):
    """It happened when the decoder had been given `sample` samples of the run."""

    sample: NonNegativeInt


class Gap(Event):
    """The decoder was interrupted, and passed over the next `skipped` samples."""

    event: Literal["gap"] = "gap"
    why: str
    skipped: NonNegativeInt = 0


class Trial(Event):
    """The decoder was given the trial from sample `start` to `stop`, and the `pause` before it."""

    event: Literal["trial"] = "trial"
    cue: str
    start: int
    stop: int
    pause: bool


class Command(Event):
    """`time` is in seconds into the recording."""

    event: Literal["command"] = "command"
    time: float
    command: str


class End(Event):
    event: Literal["end"] = "end"
    interrupted: bool = False


class Done(Event):
    """Nothing is left to recover."""

    event: Literal["done"] = "done"


_EVENTS = TypeAdapter[Event](
    Annotated[Gap | Trial | Command | End | Done, Field(discriminator="event")]
)
_Event = TypeVar("_Event", bound=Event)


@contextmanager
def claimed(work: Path) -> Iterator[bool]:
    """Whether nobody else is making a run or a decoder. A holder that dies frees the lock."""
    path = work.with_name(f".{work.stem}.lock")
    lock = FileLock(path, timeout=0, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        # A folder that is read-only, or has no locks, is taken to have one user.
        is_free = not isinstance(error, Timeout)
    else:
        is_free = True
    try:
        yield is_free
    finally:
        if lock.is_locked:
            lock.release()
            with suppress(OSError):
                path.unlink()


class Journal:
    """A line of JSON for the heading and for each event, beside the run's `header`."""

    def __init__(self, header: Path, heading: Heading) -> None:
        self.header, self.heading, self.events = header, heading, list[Event]()
        # Where each saved line ends. A write goes on from the last, over any that was cut short.
        self._path, self._ends = header.with_suffix(SUFFIX), [0]

    @classmethod
    def new(cls, header: Path, heading: Heading) -> "Journal":
        journal = cls(header, heading)
        journal._path.touch()
        journal.add()
        return journal

    @classmethod
    def read(cls, header: Path) -> "Journal":
        path = header.with_suffix(SUFFIX)
        lines = path.read_bytes().split(b"\n")[:-1] or [b""]
        try:
            journal = cls(header, Heading.model_validate(storage.parse_json(lines[0], path, _KIND)))
            journal.events = list(map(_EVENTS.validate_json, lines[1:]))
        except ValidationError as error:
            raise storage.DamagedFileError(path, "one of its lines is unreadable") from error
        journal._ends += accumulate(len(line) + 1 for line in lines)
        return journal

    @property
    def parent(self) -> Path | None:
        """The folder of the decoder with which the run began."""
        return self.header.with_name(self.heading.decoder) if self.heading.decoder else None

    def of(self, kind: type[_Event]) -> list[_Event]:
        return [event for event in self.events if isinstance(event, kind)]

    def cut_back(self, count: int) -> None:
        """To the `count` samples that reached the disk before a power cut."""
        self.events = list(takewhile(lambda event: event.sample <= count, self.events))
        del self._ends[2 + len(self.events) :]

    def add(self, *events: Event) -> None:
        """If the file is refused, the run goes on, and the next call tries again."""
        self.events += events
        with suppress(PermissionError):
            self.save()

    def save(self) -> None:
        if not (unsaved := [self.heading, *self.events][len(self._ends) - 1 :]):
            return
        lines = [f"{entry.model_dump_json()}\n".encode() for entry in unsaved]
        with self._path.open("r+b") as file:
            file.seek(self._ends[-1])
            file.write(b"".join(lines))
            file.truncate()
            # Gaps may come many times a second.
            if not isinstance(unsaved[-1], Gap):
                os.fsync(file.fileno())
        self._ends[-1:] = accumulate(map(len, lines), initial=self._ends[-1])
