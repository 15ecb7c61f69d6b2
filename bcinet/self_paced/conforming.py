"""Giving a decoder another source's signal in its own channels, rate and unit."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from bcinet.deploy.stream import wrong_size
from bcinet.errors import InputError
from bcinet.io import units
from bcinet.progress import note
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.trigger import Tick
from bcinet.trials import align

_OUTPUTS_AT_ONCE = 256
# In Hz: twice the top of the beta band, and a margin.
_LOWEST_RATE = 64
# The seconds over which the gain is judged, and how many times the training signal's it may be.
_GAIN_SECONDS, _GAIN = 10, 2.0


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
        decoder: CommandDecoder,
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

    def _picked(self, chunk: np.ndarray) -> np.ndarray:
        x = chunk[self._rows]
        x[self._rows < 0] = 0
        return x

    def recentre(self, quiet: np.ndarray) -> None:
        """As the decoder's method, before any `push`."""
        x = self._resampler(self._picked(quiet))
        self._resampler.reset()
        self._decoder.recentre(x * np.float32(self._stated))
        self._level = self._decoder.metadata["level"]

    def push(self, chunk: np.ndarray) -> list[Tick]:
        x, ticks = self._picked(chunk), []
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
        if self._decoder.adapts or len(self._gains) == _GAIN_SECONDS or not level:
            return
        self._gains.append(level / self._level)
        gain = float(np.median(self._gains))
        if len(self._gains) == _GAIN_SECONDS and not 1 / _GAIN < gain < _GAIN:
            note(
                f"The signal in {self._where} is {gain:.2g} times the training signal, which "
                "misleads the decoder. Check the gain and the electrodes, or calibrate again."
            )
