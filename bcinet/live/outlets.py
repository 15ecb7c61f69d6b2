"""A decoder's probabilities and commands, as LSL streams."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bcinet.deploy.commands import Commands, Tick
from bcinet.live import lsl

PROBABILITIES, COMMANDS = "bcinet probabilities", "bcinet commands"


class Outlets:
    """While there is a fault, the probabilities are NaN."""

    def __init__(self, decoder: Commands, network: bool) -> None:
        pylsl: Any = lsl.library(network)
        self._none = np.full(len(decoder.classes), np.nan, np.float32)
        # A reader recovers a stream of the same identity, which must then mean the same.
        identity, rate = f"of {'/'.join(decoder.classes)}", 1 / decoder.timing.hop
        shares = pylsl.StreamInfo(
            PROBABILITIES,
            "Control",
            len(self._none),
            rate,
            "float32",
            f"{PROBABILITIES} {identity}",
        )
        shares.set_channel_labels(decoder.classes)
        commands = pylsl.StreamInfo(COMMANDS, "Markers", 1, 0, "string", f"{COMMANDS} {identity}")
        self._probabilities, self._commands = map(pylsl.StreamOutlet, (shares, commands))

    def send(self, ticks: Iterable[Tick]) -> None:
        for tick in ticks:
            if tick.command:
                self._commands.push_sample([tick.command])
            row = self._none if tick.probabilities is None else tick.probabilities
            self._probabilities.push_sample(row.tolist())
