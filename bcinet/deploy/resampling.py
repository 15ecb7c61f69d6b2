"""Changing a stream's rate, chunk by chunk."""

from fractions import Fraction

import numpy as np

from bcinet.data.align import rate_ratio, same_rate

_OUTPUTS_AT_ONCE = 256


class Resampler:
    """Gives what `scipy.signal.resample_poly` would, however the stream is cut into chunks.

    An output waits for the input of ten periods of the lower rate after it.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        ratio = Fraction(1) if same_rate(sfreq, target) else rate_ratio(sfreq, target)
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
        found = np.empty((len(x), len(phase)), np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(phase), _OUTPUTS_AT_ONCE):
                some = slice(first, first + _OUTPUTS_AT_ONCE)
                inputs = windows[:, newest[some] - before + 1]
                found[:, some] = (inputs * self._phases[phase[some]]).sum(-1)
        return found
