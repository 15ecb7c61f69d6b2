"""Self-paced decoding of a stream: a decision every hop, and now and then a command."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from bcinet import values
from bcinet.deploy.faults import Watch
from bcinet.deploy.loading import SavedDecoder
from bcinet.deploy.stream import Stream
from bcinet.devices import full_precision, one_thread
from bcinet.errors import InputError
from bcinet.models import jit


class Timing(NamedTuple):
    """In seconds: between two decisions, and the evidence's time constant, dwell and pause."""

    hop: float
    smoothing: float
    dwell: float
    refractory: float

    @classmethod
    def of(cls, commands: Mapping[str, Any]) -> "Timing":
        """From what a decoder's metadata holds as `commands`."""
        return cls(*(commands[name] for name in cls._fields))


class Trigger:
    """Follows several thresholds at once, so that choosing one runs the code that goes live.

    The evidence is a running mean of the probabilities, the last of which is rest's. A movement is
    commanded once its evidence has led, at or above the threshold, for the dwell time. That time
    does not run during the refractory period.
    """

    def __init__(self, timing: Timing, thresholds: ArrayLike, n_classes: int) -> None:
        self._thresholds = np.atleast_1d(np.asarray(thresholds, float))
        self._inertia = np.exp(-timing.hop / timing.smoothing) if timing.smoothing else 0.0
        self._dwell = round(timing.dwell / timing.hop)
        # Half a hop keeps the rounding of times from deciding.
        self._refractory = timing.refractory - timing.hop / 2
        self._at_rest = np.eye(n_classes)[-1]
        self._free = np.full(len(self._thresholds), -np.inf)
        self.interrupt()

    def interrupt(self) -> None:
        """Forget the evidence. A refractory period runs on."""
        self.evidence, self.leader = self._at_rest, -1
        self._held = np.zeros(len(self._thresholds), int)

    def step(self, time: float, probabilities: np.ndarray) -> np.ndarray:
        """At which thresholds the `leader` is commanded now."""
        self.evidence = self._inertia * self.evidence + (1 - self._inertia) * probabilities
        leader = int(self.evidence[:-1].argmax())
        # A threshold of 1 is never reached, even by a probability that has rounded to it.
        above = (self.evidence[leader] >= self._thresholds) & (self._thresholds < 1)
        held = self._held + 1 if leader == self.leader else np.ones_like(self._held)
        self._held, self.leader = np.where(above & (time >= self._free), held, 0), leader
        fired = self._held > self._dwell
        self._held[fired], self._free[fired] = 0, time + self._refractory
        return fired


FILLING = "the first window is filling"


class Tick(NamedTuple):
    """One hop's outcome. While there is a `fault`, the probabilities and the evidence are None."""

    time: float
    probabilities: np.ndarray | None = None
    evidence: np.ndarray | None = None
    command: str | None = None
    fault: str | None = None


def outages(ticks: Sequence[Tick]) -> dict[str, float]:
    """The seconds in which each fault stopped the commands."""
    seconds: dict[str, float] = defaultdict(float)
    for before, tick in pairwise([Tick(0.0), *ticks]):
        if tick.fault and tick.fault != FILLING:
            seconds[tick.fault] += tick.time - before.time
    return seconds


def outage_in_words(seconds: Mapping[str, float], where: str) -> str:
    return (
        f"No command could come in {sum(seconds.values()):.1f} s of {where}, mostly since "
        f"{max(seconds, key=seconds.__getitem__)}."
    )


class Commands(Stream[Tick]):
    """Runs a causal `module` a hop at a time. It takes the signal to be in the decoder's unit."""

    def __init__(self, module: Any, metadata: Mapping[str, Any]) -> None:
        self._module, self._device = module, module.montage.matrix.device
        self.threshold: float = metadata["commands"]["threshold"]
        self.timing = Timing.of(metadata["commands"])
        hop, self._span = round(self.timing.hop * metadata["sfreq"]), metadata["n_times"]
        # A unit is judged by the latest second.
        self._judged = min(round(metadata["sfreq"]), self._span)
        super().__init__(metadata, first=hop, hop=hop, kept=max(hop, self._judged))

    @property
    def time(self) -> float:
        """The seconds of signal that have been decoded or passed over."""
        return (self._due - self._hop) / self.sfreq

    def reset(self) -> None:
        """Forget the signal so far, and count the time from zero again."""
        self._trigger = Trigger(self.timing, self.threshold, len(self.classes))
        super().reset()

    def interrupt(self, why: str, seconds: float = 0.0) -> None:
        """Say that the signal does not go on from where it was, as after a gap.

        Commands stop until a whole window of new signal has come.

        Parameters
        ----------
        why
            The `fault` of the ticks until then.
        seconds
            How much signal was passed over. The ticks' time counts it.
        """
        self._received += round(seconds * self.sfreq)
        self._due = self._received + self._hop
        self._start_afresh(why)

    def _start_afresh(self, why: str = FILLING) -> None:
        self._watch = Watch(self.channels, self.sfreq, self.metadata["level"])
        self._stop(why)

    def _stop(self, why: str) -> None:
        self._fault, self._state, self._sound = why, None, 0
        self._trigger.interrupt()

    def push(self, chunk: ArrayLike) -> list[Tick]:
        """Take a chunk (channels, samples), and return a tick for each hop that it completes.

        A tick has the `time` in seconds of signal, the classes' `probabilities` and `evidence`,
        and the `command` that is given, which is mostly None. Its `fault` is None, or else says
        why nothing is decoded.

        Parameters
        ----------
        chunk
            The next samples, in the decoder's channels, rate and unit.
        """
        with torch.inference_mode(), one_thread(), full_precision(self._device), jit.unoptimised():
            return self._outcomes(chunk)

    def _decode(self, latest: np.ndarray) -> Tick:
        time, hop = self._due / self.sfreq, latest[:, -self._hop :]
        if fault := self._watch.check(hop):
            self._stop(fault)
            return Tick(time, fault=fault)
        x = torch.from_numpy(np.ascontiguousarray(hop)).to(self._device)
        output, self._state = self._module.push(x, self._state)
        self._sound += self._hop
        if self._sound < self._span:
            return Tick(time, fault=self._fault)
        probabilities = output.cpu().numpy()
        if not np.isfinite(probabilities).all():
            self._stop("the signal is too large to decode")
            return Tick(time, fault=self._fault)
        (fired,) = self._trigger.step(time, probabilities)
        command = self.classes[self._trigger.leader] if fired else None
        return Tick(time, probabilities, self._trigger.evidence, command)


class CommandDecoder(Commands):
    """Turns a live signal into commands, with a decoder that `experiment=live` has trained.

    Parameters
    ----------
    path
        A run's folder, or a `decoder.pt`.
    threshold
        The evidence that a command needs. None, the default, is the one that training chose.

    Attributes
    ----------
    channels
        The names of the channels that a chunk must hold, in their order.
    sfreq
        The rate in Hz at which the chunks must be sampled.
    unit
        The training signal's unit. A signal in another of V, mV and µV is converted, with a
        warning.
    classes
        The classes, in the order of a tick's probabilities. The last is rest.
    threshold
        The threshold in use.
    """

    def __init__(self, path: str | Path, *, threshold: float | None = None) -> None:
        saved = SavedDecoder(path)
        if not (metadata := saved.metadata).get("commands"):
            raise InputError(
                f"{saved.path} decodes cued trials, and cannot tell imagery from rest by itself. "
                "Train a self-paced decoder, with experiment=live."
            )
        if threshold is not None:
            chosen = {"threshold": values.fraction("threshold", threshold)}
            metadata = metadata | {"commands": metadata["commands"] | chosen}
        super().__init__(saved.module, metadata)

    def _decode(self, latest: np.ndarray) -> Tick:
        if self._unit.is_settled:
            return super()._decode(latest)
        if self._due >= self._judged and (misfit := self._misfit(latest[:, -self._judged :])):
            self._stop(misfit)
            return Tick(self._due / self.sfreq, fault=misfit)
        return super()._decode(self._unit.converted(latest))
