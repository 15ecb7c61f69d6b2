"""Amplifiers whose programs save their columns without names."""

from typing import NamedTuple

import numpy as np

from bcinet.data import channels
from bcinet.data.recording import Recording
from bcinet.data.rules.stamps import UNIX_TIMES, Stamps


class Board(NamedTuple):
    """The columns from `first` to `last` are EEG. The times and the marker end a row."""

    name: str
    width: int
    sfreq: float
    first: int
    last: int
    counter: int = 0


# As BrainFlow 5.24 describes its boards. Of two with one width, the commoner comes first.
_BRAINFLOW = [
    Board("Callibri", 4, 250, 1, 1),
    Board("Synchroni Trio", 6, 250, 1, 2),
    Board("Muse 2016 or Enophone", 7, 256, 1, 4),
    Board("Muse, BrainBit or Explore", 8, 256, 1, 4),
    Board("PiEEG", 11, 250, 1, 8),
    Board("Muse S Athena", 11, 256, 1, 4),
    Board("Crown", 12, 256, 1, 8),
    Board("Notion or Explore", 12, 250, 1, 8),
    Board("BrainBit", 12, 250, 1, 4),
    Board("Knight or BioListener", 13, 125, 1, 8),
    Board("eego", 14, 2000, 1, 8),
    Board("Ganglion", 15, 200, 1, 4),
    Board("BrainAlive or AAVAA", 17, 250, 1, 8),
    Board("Unicorn", 19, 250, 0, 7, counter=15),
    Board("Galea of 10 channels", 21, 250, 7, 16),
    Board("Knight with its motion sensor", 22, 125, 1, 8),
    Board("eego", 22, 2000, 1, 16),
    Board("Cyton", 24, 250, 1, 8),
    Board("Ganglion WiFi", 25, 1600, 1, 4),
    Board("NTL WiFi", 25, 250, 1, 8),
    Board("OB3000", 27, 500, 1, 23),
    Board("Galea", 29, 250, 9, 24),
    Board("Cyton with Daisy", 32, 125, 1, 16),
    Board("eego", 34, 4096, 1, 24),
    Board("FreeEEG32", 35, 512, 1, 32),
    Board("Explore", 36, 250, 1, 32),
    Board("eego", 38, 2000, 1, 32),
    Board("eego", 62, 2000, 1, 32),
    Board("eego", 70, 2000, 1, 64),
    Board("eego", 94, 2000, 1, 64),
    Board("FreeEEG128", 131, 256, 1, 128),
]
_UNICORN = ["accel x", "accel y", "accel z", "gyro x", "gyro y", "gyro z", "battery", "counter"]
_ROWS = 4096


def recognise(recording: Recording) -> None:
    """Name the columns of a nameless signal that is laid out as a known device saves it."""
    if recording.is_cut or not all(map(channels.is_generic, recording.channels or ())):
        return
    start = recording.signal[:, :_ROWS]
    # pandas may have put its index first.
    indexed = (
        len(start) > 1 and (start[0] == np.arange(start.shape[1])).all() and start[0, -1] > 256
    )
    for skipped in (1, 0) if indexed else (0,):
        if found := _brainflow(recording, start[skipped:]) or _unicorn(start[skipped:]):
            device, names = found
            names = ["index"] * skipped + names
            # Names that only count keep their numbers, which decoders know them by.
            own = recording.channels or names
            recording.channels = [
                old if channels.is_generic(new) else new
                for old, new in zip(own, names, strict=True)
            ]
            recording.others, recording.unit = {}, "uV"
            recording.stated = set(filter(channels.is_generic, recording.channels))
            recording.remarks.append(
                f"its columns are read as those of {device} (dataset.channels)"
            )
            return


def _counts(values: np.ndarray) -> bool:
    """Whether these number the packets. A packet may hold many samples, and some are missed."""
    steps = np.diff(values)
    moves = steps[steps != 0]
    rising = not moves.size or (moves > 0).mean() > 0.8
    return bool((values >= 0).all() and (values % 1 == 0).all() and rising)


def _brainflow(recording: Recording, start: np.ndarray) -> tuple[str, list[str]] | None:
    timed = [((row > UNIX_TIMES[0]) & (row < UNIX_TIMES[1])).all() for row in start[-2:]]
    boards = [b for b in _BRAINFLOW if b.width == len(start) and _counts(start[b.counter])]
    # One board has its marker before its times.
    if not boards or not (timed[0] or (timed[1] and len(start) == 17)):
        return None
    stamps = None if recording.stamps is None else Stamps.of(recording.stamps, recording.breaks)

    def fitness(board: Board) -> tuple[bool, bool]:
        moving = (np.diff(start[board.first : board.last + 1]) != 0).mean(1) > 0.2
        return bool(stamps and stamps.shows(board.sfreq)), moving.mean() > 0.6

    board = max(boards, key=fitness)
    names = [f"other {column}" for column in range(board.width - 2)]
    names[board.first : board.last + 1] = channels.numbered(board.last + 1 - board.first)
    ends = ["timestamp", "marker"]
    return f"BrainFlow's {board.name}", names + (ends if timed[0] else ends[::-1])


def _unicorn(start: np.ndarray) -> tuple[str, list[str]] | None:
    """Its recorder may add a trigger, and the time between samples."""
    if not 17 <= len(start) <= 19 or not np.isin(start[16], (0, 1)).all():
        return None
    if not (_counts(start[15]) and np.ptp(start[15])):
        return None
    others = [f"other {column}" for column in range(17, len(start))]
    return "g.tec's Unicorn", [*channels.numbered(8), *_UNICORN, "validation", *others]
