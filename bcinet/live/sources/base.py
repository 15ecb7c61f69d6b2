"""What every source of live signal does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcinet.data import channels
from bcinet.data.rules.evidence import kind_by_name
from bcinet.errors import InputError, counted, listing


class Facts(NamedTuple):
    """What a source says of its EEG."""

    name: str
    channels: tuple[str, ...]
    sfreq: float
    unit: str
    simulated: bool = False


class Samples(NamedTuple):
    """`signal` is (channels, times). Its last sample was taken at `time` on `time.monotonic`.

    `stamps` are each sample's seconds on the source's own clock, as they came.
    """

    signal: np.ndarray
    time: float
    stamps: np.ndarray | None = None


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


def eeg_among(
    labels: Sequence[str], types: Sequence[str], given: Sequence[str] | None, where: str
) -> tuple[list[int], tuple[str, ...]]:
    """The rows that hold EEG, and their names. An empty name among those `given` drops its row."""
    named = [label or f"ch{row + 1}" for row, label in enumerate(labels)]
    rows = [row for row, name in enumerate(named) if not kind_by_name(name)]
    # Many programs state a type for some channels only, or the same wrong one for all.
    rows = [row for row in rows if types[row].upper() in ("EEG", "")] or rows
    names = [named[row] for row in rows]
    if given:
        if len(given) not in (len(rows), len(labels)):
            raise InputError(
                f"You gave {counted(len(given), 'channel name')}, and {where} has "
                f"{counted(len(rows), 'EEG channel')}: {listing(names, 32)}. Name each in this "
                "order. An empty name leaves its channel out."
            )
        every = rows if len(given) == len(rows) else range(len(labels))
        pairs = zip(every, map(str.strip, given), strict=True)
        kept = {row: name for row, name in pairs if name and not kind_by_name(name)}
        rows, names = list(kept), list(kept.values())
    if not rows:
        raise InputError(
            f"No channel of {where} looks like EEG: {listing(named, 32)}. "
            "Name them with --channels."
        )
    return rows, tuple(channels.tidy_all([" ".join(name.split()) for name in names]))
