"""What every source gives, and which of its channels are EEG."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bcinet.errors import InputError, counted, listing
from bcinet.io import channels
from bcinet.io.rules.channels import kind_by_name, strays_in_stream


class Facts(NamedTuple):
    """What a source says of its EEG. `others` names the channels that it leaves out."""

    name: str
    channels: tuple[str, ...]
    sfreq: float
    unit: str
    simulated: bool = False
    others: tuple[str, ...] = ()


class Samples(NamedTuple):
    """`signal` is (channels, times). Its last sample was taken at `time` on `time.monotonic`.

    `stamps` are each sample's seconds on the source's own clock, as they came, and `counter` is
    the number of each one's package. Neither need be sound.
    """

    signal: np.ndarray
    time: float
    stamps: np.ndarray | None = None
    counter: np.ndarray | None = None

    def followed_by(self, later: "Samples") -> "Samples":
        def joined(ours: np.ndarray | None, theirs: np.ndarray | None) -> np.ndarray | None:
            return None if ours is None or theirs is None else np.hstack([ours, theirs])

        stamps, counter = joined(self.stamps, later.stamps), joined(self.counter, later.counter)
        return Samples(np.hstack([self.signal, later.signal]), later.time, stamps, counter)


class AbsentError(InputError):
    """The source is not there, and may come."""


class LostError(Exception):
    """The source went away, and may return."""


class Source(ABC):
    # The seconds of signal in a second.
    speed = 1.0

    @abstractmethod
    def open(self) -> Facts:
        """Find the source and ask it for its facts, which may differ from the last time's."""

    @abstractmethod
    def read(self, timeout: float) -> Samples | None:
        """What has come, as soon as there is any. At a recording's end it raises EOFError."""

    def close(self) -> None:  # noqa: B027
        """It may be opened again."""


def channel_names(text: str | None) -> list[str] | None:
    return text.strip("[]").split(",") if text and text.strip() else None


def eeg_among(
    labels: Sequence[str],
    types: Sequence[str],
    given: Sequence[str] | None,
    where: str,
    needed: Collection[str] = (),
    first: np.ndarray | None = None,
) -> tuple[list[int], tuple[str, ...]]:
    """The rows that hold EEG, and their names. An empty name among those `given` drops its row.

    A decoder's `needed` channels stay in. `first` is the start of the signal, with all its rows.
    """
    named, known = numbered_where_empty(labels), set(map(channels.key, needed))
    likely = [row for row, name in enumerate(named) if not kind_by_name(name)]
    # Many programs state a type for some channels only, or the same wrong one for all.
    likely = [row for row in likely if types[row].upper() in ("EEG", "")] or likely
    strays = strays_in_stream(named, likely, types, first)
    rows = [row for row in likely if row not in strays]
    if given:
        choices = [rows, likely, range(len(named))]
        if not (every := next((some for some in choices if len(some) == len(given)), None)):
            raise InputError(
                f"You gave {counted(len(given), 'channel name')}, and {where} has "
                f"{counted(len(rows), 'EEG channel')}: {listing((named[r] for r in rows), 32)}. "
                "Name each in this order. An empty name leaves its channel out."
            )
        names = dict(zip(every, map(str.strip, given), strict=True))
        named = [names.get(row, name) for row, name in enumerate(named)]
        likely = [row for row in every if named[row] and not kind_by_name(named[row])]
        rows = sorted(set(likely) - strays_in_stream(named, likely, types))
    lacking = known - {channels.key(named[row]) for row in rows}
    rows = sorted([*rows, *(r for r, name in enumerate(named) if channels.key(name) in lacking)])
    if not rows:
        raise InputError(
            f"No channel of {where} looks like EEG: {listing(numbered_where_empty(labels), 32)}. "
            "Name them with --channels."
        )
    return rows, tuple(channels.tidy_all([" ".join(named[row].split()) for row in rows]))


def numbered_where_empty(labels: Sequence[str]) -> list[str]:
    numbers = channels.numbered(len(labels))
    return [label or number for label, number in zip(labels, numbers, strict=True)]


def left_out(labels: Sequence[str], rows: Collection[int]) -> tuple[str, ...]:
    named = channels.tidy_all(numbered_where_empty(labels))
    return tuple(name for row, name in enumerate(named) if row not in rows)
