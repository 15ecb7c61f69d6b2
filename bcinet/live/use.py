"""The decoder in use on the page, with its latest commands and its game."""

import random
from collections import deque
from collections.abc import Collection

from bcinet.live.decoders import Listed
from bcinet.live.decoding import Decoding, Outlets
from bcinet.live.game import Game
from bcinet.live.sources import Facts
from bcinet.live.summaries import curve_of
from bcinet.live.ways import imagined
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.trigger import Tick
from bcinet.self_paced.watch import FILLING
from bcinet.trials.continuous import REST

_COMMANDS_LISTED = 8
# The seconds for which the simulated player rests, and then tries for a command.
_TURN = 4.0


class Use:
    """`commands` has the latest, each with what was wanted at its time, if that is known."""

    def __init__(self, entry: Listed, threshold: float | None, rng: random.Random) -> None:
        self.name, self.file, self._rng = entry.name, entry.file, rng
        self.decoder = CommandDecoder(entry.file, threshold=threshold)
        self.movements = self.decoder.classes[:-1]
        self.imagined = imagined(self.movements)
        self.curve, self.practised = curve_of(entry.outcomes), ""
        self.outlets: Outlets | None = None
        self.restart()

    def restart(self) -> None:
        """For another source: the clock, the commands and the stars begin again."""
        self.decoder.reset()
        self.game = Game(self.movements, self._rng)
        self.commands: deque[tuple[Tick, str | None]] = deque(maxlen=_COMMANDS_LISTED)
        self.listen(None, ())

    def listen(self, facts: Facts | None, left_out: Collection[str]) -> None:
        """Go on with the next samples of a source, which do not follow the last."""
        self.decoding = Decoding(self.decoder, left_out)
        ticks = self.decoding.take(facts) if facts else []
        self.latest = ticks[0] if ticks else Tick(self.decoder.time, fault=FILLING)
        self._resting_since = self.latest.time

    def play(self, tick: Tick, wanted: str | None) -> None:
        self.commands.appendleft((tick, wanted))
        self._resting_since = tick.time
        self.game.command(str(tick.command))

    @property
    def _is_refractory(self) -> bool:
        since = self.latest.time - self.commands[0][0].time if self.commands else float("inf")
        return 0 <= since < self.decoder.timing.refractory

    @property
    def next_move(self) -> str:
        """What a good player imagines. Imagery that never ends would be taken for rest."""
        turns = (self.latest.time - self._resting_since) // _TURN
        return self.game.best_move if turns % 2 else REST

    def unread(self, facts: Facts | None, left_out: Collection[str]) -> list[str]:
        """Which of the hands' electrodes it lacks although they are ticked, as after a fault."""
        ticked = set(facts.channels if facts else ()) - set(left_out)
        return sorted(ticked & {"C3", "C4"} - set(self.decoder.channels))

    def why_not_recentred(self, facts: Facts | None) -> str | None:
        if not self.decoder.can_learn:
            return f"{self.name} cannot be re-centred. Use it as it is, or start a new one."
        if self.decoding.misfit:
            return f"{self.name} cannot read this source. {self.decoding.misfit}"
        if facts and facts.simulated != self.decoder.metadata["simulated"]:
            names = self.name, "this source"
            real, simulated = names if facts.simulated else names[::-1]
            return f"Start a new decoder, since {simulated} is simulated and {real} is not."
        return None

    def view(self, decoder: CommandDecoder, trouble: str | None) -> dict[str, object]:
        """During a run with feedback, the `decoder` is that run's."""
        evidence, fault = self.latest.evidence, trouble or self.latest.fault
        return {
            "name": self.name,
            "simulated": decoder.metadata["simulated"],
            "classes": decoder.classes,
            "can_learn": decoder.can_learn,
            "untaught": dict(decoder.untaught),
            "missing": list(decoder.missing),
            "threshold": decoder.threshold,
            "evidence": None if trouble or evidence is None else evidence.round(3).tolist(),
            "fault": fault,
            "is_filling": fault == FILLING,
            "refractory": self._is_refractory,
            "commands": [
                {"time": tick.time, "name": tick.command, "wanted": wanted}
                for tick, wanted in self.commands
            ],
            "outcomes": self.curve,
            "practised": self.practised,
            "game": self.game.view(),
        }
