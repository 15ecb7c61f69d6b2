"""The page's game: commands roll a ball towards a star."""

import random
from collections import deque
from collections.abc import Sequence

from bcinet.live.ways import STEPS, ways_of

_COLUMNS, _ROWS, _FARTHEST_STAR = 7, 5, 2

_Square = tuple[int, int]


class Game:
    """The ball comes back in at the opposite edge, so even one movement reaches every star."""

    def __init__(self, movements: Sequence[str], rng: random.Random) -> None:
        self._ways = ways_of(movements)
        self._moves = {name: STEPS[way] for name, way in self._ways.items()}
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

    def view(self) -> dict[str, object]:
        places = {"size": self._size, "ball": self.ball, "star": self.star}
        return places | {"stars": self.stars, "movements": {w: n for n, w in self._ways.items()}}
