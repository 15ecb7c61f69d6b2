"""Self-paced decoding of a stream: a decision every hop, and now and then a command."""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bcinet.deploy.stream import Stream
from bcinet.devices import one_thread
from bcinet.models import jit
from bcinet.models.decoder import Decoder
from bcinet.models.decoding import replaces_channels
from bcinet.self_paced import learning, sliding
from bcinet.self_paced.baseline import baseline_of, probabilities
from bcinet.self_paced.trigger import Tick, Timing, Trigger
from bcinet.self_paced.watch import FILLING, Watch


class Past(NamedTuple):
    """A tick, with its window's vector (1, n) if it was decoded by a decoder that can learn."""

    tick: Tick
    vector: Tensor | None = None


class Commands(Stream[Tick]):
    """Runs a causal `module` a hop at a time, on the CPU.

    `_past` has the ticks, and `_logits` their rows, for as long as the baseline remembers.
    """

    def __init__(self, module: Decoder, metadata: Mapping[str, Any]) -> None:
        self._module, commands = module, metadata["commands"]
        self._threshold: float = commands["threshold"]
        self.timing = Timing.of(commands)
        self.adapts, self.can_learn = commands["adapt"], bool(commands["learning"])
        self._remembered = baseline_of(metadata).length
        hop, self._span = round(self.timing.hop * metadata["sfreq"]), metadata["n_times"]
        # A unit is judged by the latest second.
        self._judged = min(round(metadata["sfreq"]), self._span)
        super().__init__(metadata, first=hop, hop=hop, kept=max(hop, self._span))

    @property
    def time(self) -> float:
        """The seconds of signal that have been decoded or passed over."""
        return (self._due - self._hop) / self.sfreq

    @property
    def untaught(self) -> dict[str, int]:
        """For each movement that is not commanded yet, the trials that it still needs."""
        return learning.untaught(self.metadata)

    def reset(self) -> None:
        """Forget the signal so far, and count the time from zero again. What was learnt stays."""
        self._trigger = Trigger(self.timing, self._threshold, len(self.classes))
        super().reset()

    def interrupt(self, why: str, seconds: float = 0.0) -> None:
        """Say that the signal does not go on from where it was, as after a gap.

        Commands stop until a whole window of new signal has come.

        Parameters
        ----------
        why : str
            The `fault` of the ticks until then.
        seconds : float, default=0.0
            How much signal was passed over. The ticks' time counts it.
        """
        self._received += round(seconds * self.sfreq)
        self._due = self._received + self._hop
        self._watch.interrupt(why)
        for _ in range(min(round(seconds / self.timing.hop), self._remembered) + 1):
            self._stopped(why)

    def _start_afresh(self) -> None:
        facts = self.channels, self.sfreq, self.metadata["level"], self._hop, self._span
        self._watch = Watch(*facts, replaces_channels(self._module))
        self._past = deque([Past(Tick(0.0, fault=FILLING))] * self._remembered, self._remembered)
        self._logits = np.full((len(self._past), len(self.classes)), np.nan, np.float32)

    def _stopped(self, why: str) -> Tick:
        self._logits = np.vstack([self._logits[1:], np.nan * self._logits[:1]])
        self._trigger.interrupt()
        self._past.append(Past(Tick(self._due / self.sfreq, fault=why)))
        return self._past[-1].tick

    def push(self, chunk: ArrayLike) -> list[Tick]:
        """Take a chunk (channels, samples), and return a tick for each hop that it completes.

        A tick has the `time` in seconds of signal, the classes' `probabilities` and `evidence`,
        and the `command` that is given, which is mostly None. Its `fault` is None, or else says
        why nothing is decoded.

        Parameters
        ----------
        chunk : array-like
            The next samples, in the decoder's channels, rate and unit.
        """
        with torch.inference_mode(), one_thread(), jit.unoptimised():
            return self._outcomes(chunk)

    def _decode(self, latest: np.ndarray) -> Tick:
        if not self._unit.is_settled:
            if self._due >= self._judged and (misfit := self._misfit(latest[:, -self._judged :])):
                self._watch.interrupt(misfit)
                return self._stopped(misfit)
            latest = self._unit.converted(latest)
        ((fault, lost),) = self._watch.check(latest[:, -self._hop :])
        if fault:
            return self._stopped(fault)
        self._go_on_without(lost)
        module, end = self._module, np.array([latest.shape[1]])
        (batch,) = sliding.summaries(module, latest, end, lost[None], self._due - latest.shape[1])
        features = sliding.features(module, batch)
        self._logits = np.vstack([self._logits[1:], sliding.logits(module, features).numpy()])
        (row,) = probabilities(self.metadata, self._logits, last=1)
        tick = self._trigger.tick(self.classes, self._due / self.sfreq, row, None)
        has_vector = self.can_learn and not tick.fault
        self._past.append(Past(tick, learning.vectors(module, features) if has_vector else None))
        return tick
