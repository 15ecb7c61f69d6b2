"""A decoder in use on the page: its feedback, its commands and the game that they steer."""

import random
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bcinet.deploy.loading import decoder_file
from bcinet.live.decoding import WAYS, Decoding, Outlets, ways_of
from bcinet.live.training import score_of
from bcinet.self_paced.decoder import FILLING, CommandDecoder, Tick

_COLUMNS, _ROWS = 7, 5
_FARTHEST_STAR = 2

_Square = tuple[int, int]

_LISTED = 8


class Game:
    """The ball comes back in at the opposite edge, so even one movement reaches every star."""

    def __init__(self, movements: Sequence[str], rng: random.Random) -> None:
        self._moves = {name: WAYS[way][1] for name, way in ways_of(movements).items()}
        across, down = (any(move[axis] for move in self._moves.values()) for axis in (0, 1))
        self._size, self._rng = (_COLUMNS if across else 1, _ROWS if down else 1), rng
        self.ball, self.stars = (self._size[0] // 2, self._size[1] // 2), 0
        self._place_star()

    def _moved(self, square: _Square, name: str) -> _Square:
        (x, y), (right, down) = square, self._moves.get(name, (0, 0))
        return (x + right) % self._size[0], (y + down) % self._size[1]

    def _paths(self) -> dict[_Square, list[str]]:
        """The fewest commands that take the ball to each square."""
        paths: dict[_Square, list[str]] = {self.ball: []}
        waiting = deque(paths)
        while waiting:
            square = waiting.popleft()
            for name in self._moves:
                if (reached := self._moved(square, name)) not in paths:
                    paths[reached] = [*paths[square], name]
                    waiting.append(reached)
        return paths

    def _place_star(self) -> None:
        near = [square for square, path in self._paths().items() if 0 < len(path) <= _FARTHEST_STAR]
        self.star = self._rng.choice(near)

    @property
    def best_move(self) -> str:
        return self._paths()[self.star][0]

    def command(self, name: str) -> None:
        self.ball = self._moved(self.ball, name)
        if self.ball == self.star:
            self.stars += 1
            self._place_star()

    def view(self) -> dict[str, Any]:
        return {"size": self._size, "ball": self.ball, "star": self.star, "stars": self.stars}


class Use:
    def __init__(self, path: Path, threshold: float | None, rng: random.Random) -> None:
        self.file = decoder_file(path).absolute()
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
