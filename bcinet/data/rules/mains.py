"""The mains line in a signal, which tells its rate without any clock."""

from typing import NamedTuple

import numpy as np

MAINS = (50, 60)
_PIECES, _CHANNELS = 24, 8
# How far the grid's frequency strays, and how many times its surroundings' power a line has.
_STRAY = 0.006
_PROMINENT = 10.0
# In Hz. Below it, a line may be the brain's.
_LOWEST = 24


class Spectrum(NamedTuple):
    """Each frequency, in cycles a sample, and its power as a multiple of its surroundings'."""

    cycles: np.ndarray
    height: np.ndarray

    @classmethod
    def of(cls, signal: np.ndarray, sfreq: float) -> "Spectrum | None":
        """`sfreq` need only be roughly right."""
        length = min(signal.shape[-1], round(8 * sfreq))
        if length < max(2 * sfreq, 128):
            return None
        few = signal[..., :: max(1, signal.shape[-2] // _CHANNELS), :]
        if few.ndim == 3:
            pieces = few[:: max(1, len(few) // _PIECES), :, :length]
        else:
            starts = range(0, few.shape[1] - length + 1, max(length // 2, few.shape[1] // _PIECES))
            pieces = np.stack([few[:, start : start + length] for start in starts])
        rows = np.diff(pieces.reshape(-1, length).astype(float))
        rows = rows[np.isfinite(rows).all(1) & rows.any(1)]
        if len(rows) < 4:
            return None
        power = np.abs(np.fft.rfft(rows * np.hanning(length - 1))) ** 2
        # Each piece counts alike, so that one artefact drowns nothing.
        power = (power / np.median(power, axis=1, keepdims=True).clip(1e-300)).mean(0)
        reach = round(4 * length / sfreq)
        around = np.lib.stride_tricks.sliding_window_view(
            np.pad(power, reach, "reflect"), 2 * reach + 1
        )
        usual = np.median(around, axis=1)
        # Where a filter has left nothing, rounding makes lines and notches of its own.
        floor = max(1e-7 * usual.max(), 1e-300)
        return cls(np.fft.rfftfreq(length - 1), (power + floor) / (usual + floor))

    def _near(self, hertz: float, sfreq: float) -> np.ndarray:
        """The heights where a tone shows, which is lower down if it is above half the rate."""
        folded = abs(hertz / sfreq - round(hertz / sfreq))
        return self.height[np.abs(self.cycles - folded) <= _STRAY * hertz / sfreq + self.cycles[1]]

    def confirms(self, sfreq: float) -> bool:
        """Whether the mains line, or the notch that removed it, lies where this rate puts it."""
        near = [self._near(hertz, sfreq) for hertz in MAINS if hertz != sfreq / 2 and hertz < sfreq]
        return any(own.max() > _PROMINENT or own.min() < 1 / _PROMINENT for own in near if own.size)

    def line(self, sfreq: float) -> float | None:
        """The strongest line that could be the mains, in cycles a sample."""
        height = np.where((self.cycles * sfreq > _LOWEST) & (self.cycles < 0.495), self.height, 0)
        return float(self.cycles[height.argmax()]) if height.max() > _PROMINENT else None

    def rates(self, sfreq: float, candidates: np.ndarray) -> list[float]:
        """The candidates at which the strongest line is the mains, the nearest to `sfreq` first."""
        if (line := self.line(sfreq)) is None:
            return []
        fitting = [
            float(rate)
            for rate in candidates
            if any(
                abs(line * rate - hertz) <= _STRAY * hertz + self.cycles[1] * rate
                for hertz in MAINS
            )
        ]
        return sorted(fitting, key=lambda rate: abs(np.log(rate / sfreq)))
