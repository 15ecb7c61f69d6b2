"""Feeding a self-paced decoder from a signal with other channels, another rate or another unit."""

from collections.abc import Sequence

import numpy as np

from bcinet.data import align, units
from bcinet.deploy.commands import Commands, Tick
from bcinet.deploy.resampling import Resampler
from bcinet.errors import InputError
from bcinet.progress import note

# In Hz: twice the top of the beta band, and a margin.
_LOWEST_RATE = 64
# The seconds over which the gain is judged, and how many times the training signal's it may be.
_GAIN_SECONDS, _GAIN = 10, 2.0


class Conformed:
    """Files and streams both go through it, so the same samples give the same commands.

    The unit is checked in every second, since a stream may start before the cap is on.
    """

    def __init__(
        self, decoder: Commands, channels: Sequence[str], sfreq: float, unit: str, where: str
    ) -> None:
        remedy = "Name its channels with --channels, or train a decoder on those that it has."
        self._rows = align.channel_positions(decoder.channels, channels, where, remedy)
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
        self._stated = units.stated_conversion(
            "uV" if unit == units.UNKNOWN else unit, decoder.unit
        )
        self._level = decoder.metadata["level"]
        # Until there is a factor, the signal waits for its second to end.
        self._factor: float | None = None
        self._gains: list[float] = []

    def interrupt(self, why: str, seconds: float = 0.0) -> Tick:
        """As the decoder's own. The tick says why."""
        waiting = self._resampler.waiting + self._filled * (self._factor is None)
        self._decoder.interrupt(why, seconds + waiting / self._sfreq)
        self._resampler.reset()
        self._filled = 0
        return Tick(self._decoder.time, fault=why)

    def push(self, chunk: np.ndarray) -> list[Tick]:
        x, ticks = chunk[self._rows], []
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
            found = units.level(self._second, self._sfreq)
        before, factor = self._factor, self._fitting_factor(found)
        if factor is None:
            size = found * (before or self._stated) / self._level
            why = f"the signal is {size:.2g} times the training signal, so check its unit and gain"
            return [self.interrupt(why if found else "there is no signal")]
        ticks = (
            [self.interrupt("the signal's unit changed")] if before not in (None, factor) else []
        )
        self._factor = factor
        self._note_gain(found * factor)
        return self._decode(self._second, factor) if before is None else ticks

    def _fitting_factor(self, found: float) -> float | None:
        if not found:
            return self._factor
        if units.is_plausible(found * self._stated, self._level):
            return self._stated
        if self._factor is not None:
            # An artefact must not pass for a change of unit.
            return self._factor if units.is_plausible(found * self._factor, self._level) else None
        try:
            return units.conversion(self._unit, found, self._decoder.unit, self._level, self._where)
        except InputError:
            return None

    def _note_gain(self, found: float) -> None:
        if len(self._gains) == _GAIN_SECONDS or not found:
            return
        self._gains.append(found / self._level)
        gain = float(np.median(self._gains))
        if len(self._gains) == _GAIN_SECONDS and not 1 / _GAIN < gain < _GAIN:
            note(
                f"The signal in {self._where} is {gain:.2g} times the training signal, which "
                "misleads the decoder. Check the gain and the electrodes, or calibrate again."
            )
