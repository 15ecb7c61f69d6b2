"""Where a live signal comes from: a BrainFlow board, an LSL stream, a replay or a simulation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from bcinet.errors import InputError
from bcinet.io.options import DatasetOptions
from bcinet.live.sources.base import (
    AbsentError,
    Facts,
    LostError,
    Samples,
    Source,
    channel_names,
    eeg_among,
)
from bcinet.live.sources.board import RELAYS, Board, boards
from bcinet.live.sources.paced import Replay, Simulated
from bcinet.live.sources.stream import Stream, search

__all__ = [
    "RELAYS",
    "AbsentError",
    "Facts",
    "LostError",
    "Replay",
    "Samples",
    "Simulated",
    "Source",
    "Sources",
    "boards",
    "channel_names",
    "eeg_among",
    "search",
]


@dataclass(frozen=True)
class Sources:
    """What the command line says of any source, and the one that is `given`.

    `names` and `commands` are for the latter.
    """

    file_options: DatasetOptions
    network: bool = False
    speed: float = 1.0
    seed: int | None = None
    given: str | None = None
    names: Sequence[str] | None = None
    commands: Sequence[str] = ()

    def make(
        self,
        text: str,
        names: Sequence[str] | None,
        routine: Sequence[str] = (),
        *,
        commands: Sequence[str] = (),
        needed: Collection[str] = (),
    ) -> Source:
        """`routine` is for the simulated participant, and `commands` are for a board.

        `names` are those of its channels. It keeps the `needed` ones, even if they are no EEG.
        """
        kind, _, rest = text.partition(":")
        if commands and kind != "brainflow":
            raise InputError(
                f"Only a BrainFlow board takes commands, and the source is {text}. Leave "
                "--config-board out, or give --source brainflow:BOARD."
            )
        if text == "simulated":
            return Simulated(self.speed, self.seed, routine)
        if kind == "lsl":
            return Stream(rest or None, names, self.network, needed)
        if kind == "brainflow" and rest:
            board, *pairs = rest.split(",")
            parameters = dict(pair.partition("=")[::2] for pair in pairs)
            return Board(board, parameters, names, commands, needed)
        if kind == "file" and rest:
            return Replay(Path(rest).expanduser(), self.file_options, names, self.speed, needed)
        raise InputError(
            f"The source {text} is not known. Give lsl, lsl:NAME, brainflow:BOARD, file:PATH or "
            "simulated."
        )
