"""Where a live signal comes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bcinet.data.options import DatasetOptions
from bcinet.errors import InputError
from bcinet.live.sources.base import Source
from bcinet.live.sources.board import Board
from bcinet.live.sources.paced import Replay, Simulated
from bcinet.live.sources.stream import Stream

KINDS = "lsl, lsl:NAME, brainflow:BOARD, file:PATH or simulated"


@dataclass(frozen=True)
class Sources:
    """What the command line says of any source."""

    file_options: DatasetOptions
    network: bool = False
    speed: float = 1.0
    seed: int | None = None

    def make(self, text: str, names: Sequence[str] | None, routine: Sequence[str] = ()) -> Source:
        """`names` are those of its channels, and `routine` is for the simulated participant."""
        kind, _, rest = text.partition(":")
        if text == "simulated":
            return Simulated(self.speed, self.seed, routine)
        if kind == "lsl":
            return Stream(rest or None, names, self.network)
        if kind == "brainflow" and rest:
            board, *pairs = rest.split(",")
            return Board(board, dict(pair.partition("=")[::2] for pair in pairs), names)
        if kind == "file" and rest:
            return Replay(Path(rest).expanduser(), self.file_options, names, self.speed)
        raise InputError(f"The source {text} is not known. Give {KINDS}.")
