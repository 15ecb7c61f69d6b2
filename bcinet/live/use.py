"""A decoder in use on the page: its feedback, its commands and the game."""

import random
from collections import deque
from pathlib import Path
from typing import Any

from bcinet.deploy.commands import FILLING, CommandDecoder, Tick
from bcinet.deploy.saved import SavedDecoder
from bcinet.live.decoding import Decoding
from bcinet.live.game import Game, ways_of
from bcinet.live.outlets import Outlets
from bcinet.live.training import score_of

_LISTED = 8


class Use:
    def __init__(self, path: Path, threshold: float | None, rng: random.Random) -> None:
        self.file = SavedDecoder.find(path).absolute()
        self.decoder = CommandDecoder(self.file, threshold=threshold)
        self.decoding, self.movements = Decoding(self.decoder), self.decoder.classes[:-1]
        self.game, self._score = Game(self.movements, rng), score_of(self.file.parent)
        if self._score and threshold is not None:
            self._score["warnings"].append(
                "This score is at the threshold that training chose. In step 4, --threshold "
                f"{threshold:g} takes its place."
            )
        self.ways = ways_of(self.movements)
        self.outlets: Outlets | None = None
        self.latest = Tick(0.0, fault=FILLING)
        self._commands: deque[dict[str, Any]] = deque(maxlen=_LISTED)

    def list_command(self, tick: Tick, wanted: str | None) -> None:
        """`wanted` is the cue, or what the simulated participant was imagining."""
        self._commands.appendleft({"time": tick.time, "name": tick.command, "wanted": wanted})

    @property
    def is_refractory(self) -> bool:
        since = self.latest.time - self._commands[0]["time"] if self._commands else float("inf")
        return since < self.decoder.timing.refractory

    def view(self) -> dict[str, Any]:
        evidence = self.latest.evidence
        return {
            "name": self.file.parent.name if self.file.name == "decoder.pt" else self.file.name,
            "simulated": self.decoder.metadata["simulated"],
            "score": self._score,
            "has_report": self.file.with_name("report.html").is_file(),
            "classes": self.decoder.classes,
            "channels": self.decoder.channels,
            "ways": list(map(self.ways.get, self.decoder.classes)),
            "threshold": self.decoder.threshold,
            "evidence": None if evidence is None else evidence.round(3).tolist(),
            "fault": self.latest.fault,
            "refractory": self.is_refractory,
            "commands": list(self._commands),
            "game": self.game.view(),
        }
