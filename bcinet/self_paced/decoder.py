"""Self-paced decoding of a stream: a decision every hop, and now and then a command."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from bcinet import values
from bcinet.deploy.loading import SavedDecoder, replaces_channels
from bcinet.deploy.stream import Stream, Watch, wrong_size
from bcinet.devices import full_precision, one_thread
from bcinet.errors import InputError
from bcinet.io import cues, units
from bcinet.models import jit
from bcinet.progress import note
from bcinet.trials import align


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


class Commands(Stream[Tick]):
    """Runs a causal `module` a hop at a time. It takes the signal to be in the decoder's unit."""

    def __init__(self, module: Any, metadata: Mapping[str, Any]) -> None:
        self._module, self._device = module, module.montage.matrix.device
        self.threshold: float = metadata["commands"]["threshold"]
        self.timing = Timing.of(metadata["commands"])
        hop, self._span = round(self.timing.hop * metadata["sfreq"]), metadata["n_times"]
        # A unit is judged by the latest second.
        self._judged = min(round(metadata["sfreq"]), self._span)
        super().__init__(metadata, first=hop, hop=hop, kept=max(hop, self._span))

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
        span = self._span if replaces_channels(self._module) else None
        self._watch = Watch(self.channels, self.sfreq, self.metadata["level"], span)
        self._stopped(why)

    def _stopped(self, why: str) -> Tick:
        self._fault, self._state, self._sound = why, None, 0
        self._trigger.interrupt()
        return Tick(self._due / self.sfreq, fault=why)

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
            return self._stopped(fault)
        lost = self._watch.lost
        # The filters run on, to be ready when a lost electrode comes back.
        hop = np.where(lost[:, None], np.float32(0), hop) if (lacks := lost.any()) else hop
        x = torch.from_numpy(np.ascontiguousarray(hop)).to(self._device)
        output, self._state = self._module.push(x, self._state)
        self._sound += self._hop
        if self._sound < self._span:
            return Tick(time, fault=self._fault)
        if lacks:
            span = np.where(lost[:, None], np.float32(0), latest[:, -self._span :])
            (output,) = self._module(torch.from_numpy(span[None]).to(self._device))
        self._go_on_without(lost)
        probabilities = output.cpu().numpy()
        if not np.isfinite(probabilities).all():
            return self._stopped("the signal is too large to decode")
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
    missing
        The channels that the latest tick did without, since they had been faulty for 5 s.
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
            return self._stopped(misfit)
        return super()._decode(self._unit.converted(latest))


_OUTPUTS_AT_ONCE = 256
# In Hz: twice the top of the beta band, and a margin.
_LOWEST_RATE = 64
# The seconds over which the gain is judged, and how many times the training signal's it may be.
_GAIN_SECONDS, _GAIN = 10, 2.0


def classes_of_cues(
    marked: cues.Cues, metadata: Mapping[str, Any], events: dict[Any, Any] | None
) -> dict[str, str]:
    """The class of each code: by the `events`, or as in training, or by its name, or by a guess."""
    events = cues.naming([marked], events)
    known = cues.mapped(marked.codes, events or cues.naming([marked], metadata["events"]))
    if events or known:
        return known
    by_name = cues.mapped(marked.codes, {name: name for name in metadata["classes"]})
    if marked.samples is None:
        return cues.guess([marked]) | by_name
    return by_name or cues.guess([marked])


class Resampler:
    """Gives what `scipy.signal.resample_poly` would, however the stream is cut into chunks.

    An output waits for the input of ten periods of the lower rate after it.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        ratio = Fraction(1) if align.same_rate(sfreq, target) else align.rate_ratio(sfreq, target)
        self._up, self._down = ratio.numerator, ratio.denominator
        self.reset()
        if ratio == 1:
            return
        from scipy.signal import firwin

        most = max(self._up, self._down)
        self._half = 10 * most
        taps = firwin(2 * self._half + 1, 1 / most, window=("kaiser", 5.0))
        phases = np.pad(taps, (0, -len(taps) % self._up)).reshape(-1, self._up).T
        # Unless each phase passes an offset whole, a large one turns into tones.
        self._phases = (phases / phases.sum(1, keepdims=True))[:, ::-1]

    def reset(self) -> None:
        self._kept: np.ndarray | None = None
        self._received = self._given = 0

    @property
    def waiting(self) -> float:
        """The input samples whose outputs have not been given yet."""
        return self._received - self._given * self._down / self._up

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        if self._up == self._down or not chunk.size:
            return chunk
        width = self._phases.shape[1]
        if self._kept is None:
            self._kept = np.repeat(chunk[:, :1], width, axis=1)
        x = np.concatenate([self._kept, chunk], axis=1)
        self._kept, before = x[:, -width:].copy(), self._received
        self._received += chunk.shape[1]
        stop = max(self._given, -((self._half - self._received * self._up) // self._down))
        newest, phase = np.divmod(np.arange(self._given, stop) * self._down + self._half, self._up)
        self._given = stop
        windows = np.lib.stride_tricks.sliding_window_view(x, width, axis=1)
        outputs = np.empty((len(x), len(phase)), np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(phase), _OUTPUTS_AT_ONCE):
                batch = slice(first, first + _OUTPUTS_AT_ONCE)
                inputs = windows[:, newest[batch] - before + 1]
                outputs[:, batch] = (inputs * self._phases[phase[batch]]).sum(-1)
        return outputs


class Conformed:
    """Files and streams both go through it, so the same samples give the same commands.

    The unit is checked in every second, since a stream may start before the cap is on.
    """

    def __init__(
        self,
        decoder: Commands,
        channels: Sequence[str],
        sfreq: float,
        unit: str,
        where: str,
        bads: Iterable[str] = (),
    ) -> None:
        remedy = "Name its channels with --channels, or train a decoder on those that it has."
        # A channel that the source has left out as bad gets the row -1, and is zero.
        rows = np.arange(1, len(channels) + 1)[:, None]
        self._rows = align.picked(rows, channels, bads, decoder.channels, where, remedy)[:, 0] - 1
        if not align.same_rate(sfreq, decoder.sfreq):
            if sfreq < min(_LOWEST_RATE, decoder.sfreq):
                raise InputError(
                    f"{where} has {sfreq:g} samples a second, too few for the decoder's bands. "
                    f"Give it {decoder.sfreq:g}."
                )
            note(f"{where} is resampled from {sfreq:g} to {decoder.sfreq:g} Hz.")
        self._decoder, self._sfreq, self._unit, self._where = decoder, sfreq, unit, where
        self._resampler = Resampler(sfreq, decoder.sfreq)
        self._second, self._filled = np.zeros((len(self._rows), round(sfreq)), np.float32), 0
        # An amplifier that states no unit mostly sends microvolts.
        likeliest = "uV" if unit == units.UNKNOWN else unit
        self._stated = units.stated_conversion(likeliest, decoder.unit)
        self._level = decoder.metadata["level"]
        # Until there is a factor, the signal waits for its second to end.
        self._factor: float | None = None
        self._gains: list[float] = []

    def interrupt(self, why: str, seconds: float = 0.0) -> Tick:
        """As the decoder's method. The tick says why."""
        waiting = self._resampler.waiting + self._filled * (self._factor is None)
        self._decoder.interrupt(why, seconds + waiting / self._sfreq)
        self._resampler.reset()
        self._filled = 0
        return Tick(self._decoder.time, fault=why)

    def push(self, chunk: np.ndarray) -> list[Tick]:
        x, ticks = chunk[self._rows], []
        x[self._rows < 0] = 0
        while x.shape[1]:
            room = self._second.shape[1] - self._filled
            piece, x = x[:, :room], x[:, room:]
            self._second[:, self._filled : self._filled + piece.shape[1]] = piece
            self._filled += piece.shape[1]
            if self._factor is not None:
                ticks += self._decode(piece, self._factor)
            if piece.shape[1] == room:
                ticks += self._check()
                self._filled = 0
        return ticks

    def _decode(self, x: np.ndarray, factor: float) -> list[Tick]:
        with np.errstate(over="ignore"):
            return self._decoder.push(self._resampler(x * np.float32(factor)))

    def _check(self) -> list[Tick]:
        with np.errstate(invalid="ignore", over="ignore"):
            level = units.level(self._second, self._sfreq)
        before, factor = self._factor, self._fitting_factor(level)
        if factor is None:
            why = wrong_size(level * (before or self._stated) / self._level)
            return [self.interrupt(why if level else "there is no signal")]
        ticks = [] if before in (None, factor) else [self.interrupt("the signal's unit changed")]
        self._factor = factor
        self._note_gain(level * factor)
        return self._decode(self._second, factor) if before is None else ticks

    def _fitting_factor(self, level: float) -> float | None:
        if not level:
            return self._factor
        if units.is_plausible(level * self._stated, self._level):
            return self._stated
        if self._factor is not None:
            # An artefact must not pass for a change of unit.
            return self._factor if units.is_plausible(level * self._factor, self._level) else None
        try:
            return units.conversion(self._unit, level, self._decoder.unit, self._level, self._where)
        except InputError:
            return None

    def _note_gain(self, level: float) -> None:
        if len(self._gains) == _GAIN_SECONDS or not level:
            return
        self._gains.append(level / self._level)
        gain = float(np.median(self._gains))
        if len(self._gains) == _GAIN_SECONDS and not 1 / _GAIN < gain < _GAIN:
            note(
                f"The signal in {self._where} is {gain:.2g} times the training signal, which "
                "misleads the decoder. Check the gain and the electrodes, or calibrate again."
            )
