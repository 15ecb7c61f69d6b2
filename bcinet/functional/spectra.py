"""Short-time cross-spectra, and the band powers that are weighted sums of them."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# A frame's seconds, which put its frequencies 1.33 Hz apart. Wide bands get shorter frames.
_FRAME = 0.75
_MOST_FREQUENCIES = 40
# Frames are averaged over stretches of about this many seconds.
_STRETCH, _MOST_STRETCHES = 0.5, 8
# How many bands start in each Hz, from each of these frequencies up: most lie in mu and beta.
_BANDS_PER_HZ = {0: 0.15, 8: 0.5, 14: 0.19, 30: 0.12}
_MOST_BANDS = 12
# No Gaussian starts narrower than this many Hz, or than this share of its part of the band.
_NARROWEST, _OVERLAP = 1.4, 0.55


class Grid(NamedTuple):
    """Where cross-spectra are taken: in `stretches` of `frames` each, which lie `hop` apart."""

    frequencies: Tensor
    frame: int
    hop: int
    frames: int
    stretches: int

    @classmethod
    def of(cls, low: float, high: float, sfreq: float, n_times: int) -> "Grid":
        seconds = min(_FRAME, _MOST_FREQUENCIES / (high - low))
        frame = min(round(seconds * sfreq), n_times)
        count = max(2, round((high - low) * frame / sfreq))
        frequencies = low + (high - low) * (torch.arange(count) + 0.5) / count
        # Hann frames that overlap by two thirds weigh all samples alike.
        wanted = 1 + round(3 * (n_times - frame) / frame)
        stretches = max(1, min(round(wanted * frame / 3 / sfreq / _STRETCH), _MOST_STRETCHES))
        frames = math.ceil(wanted / stretches)
        hop = max(1, (n_times - frame) // max(1, stretches * frames - 1))
        return cls(frequencies, frame, hop, frames, stretches)

    def centres(self) -> Tensor:
        """Each stretch's middle, in samples."""
        first = (self.frame + (self.frames - 1) * self.hop) / 2
        return first + self.frames * self.hop * torch.arange(self.stretches)

    def basis(self, sfreq: float) -> Tensor:
        """The Hann-tapered cosine and sine of each frequency, (frame, frequencies * 2).

        They are scaled so that white noise of unit variance has a power of 1 in a stretch.
        """
        phases = 2 * math.pi / sfreq * torch.arange(self.frame).double()[:, None] * self.frequencies
        taper = torch.hann_window(self.frame, dtype=torch.float64)
        waves = torch.stack([phases.cos(), phases.sin()], dim=-1).flatten(1)
        return (waves * (taper / taper.norm() / self.frames**0.5)[:, None]).float()


def cross_spectra(x: Tensor, basis: Tensor, hop: int, frames: int, stretches: int) -> Tensor:
    """The real part of Welch's estimate in each stretch, for x (trials, channels, times).

    Returns (trials, stretches, frequencies, channels, channels).
    """
    framed = x.unfold(-1, basis.shape[0], hop)[:, :, : stretches * frames]
    # With a stretch's frames and then its channels last in memory, each sum is one small product.
    framed = framed.unflatten(2, (stretches, frames)).permute(0, 2, 3, 1, 4).flatten(2, 3)
    parts = (basis.T @ framed.mT).unflatten(-1, (frames, -1)).unflatten(2, (-1, 2)).flatten(3, 4)
    return parts.mT @ parts


def starting_bands(bands: Sequence[tuple[float, float]], count: int | None = None) -> Tensor:
    """Gaussians (bands, 2) that tile one band, as centres and deviations in Hz.

    Several bands get one each.
    """
    if len(bands) == 1:
        ((low, high),) = bands
        corners = [low, *(hertz for hertz in _BANDS_PER_HZ if low < hertz < high), high]
        rates = [_BANDS_PER_HZ[max(f for f in _BANDS_PER_HZ if f <= start)] for start in corners]
        totals = np.r_[0, np.cumsum(np.diff(corners) * rates[:-1])]
        count = count or min(max(2, round(totals[-1])), _MOST_BANDS)
        bands = list(pairwise(np.interp(np.linspace(0, totals[-1], count + 1), totals, corners)))
    edges = torch.tensor(bands, dtype=torch.float32)
    return torch.stack([edges.mean(1), (_OVERLAP * edges.diff()[:, 0]).clamp_min(_NARROWEST)], 1)


def starting_windows(count: int) -> Tensor:
    """Gaussians (windows, 2) as shares of the window. They are densest soon after its start."""
    edges = torch.linspace(0, 1, count + 1) ** 1.4
    return torch.stack([edges[:-1] + 0.4 * edges.diff(), 0.2 * edges.diff() + 0.22 / count], dim=1)


def gaussians(points: Tensor, shapes: Tensor) -> Tensor:
    """Weights (..., points) that sum to 1, from centres and deviations (..., 2)."""
    distances = (points - shapes[..., :1]) / shapes[..., 1:]
    # The limit keeps the weights out of the denormal numbers, which are slow.
    return (-0.5 * distances.square()).log_softmax(-1).clamp_min(-25).exp()


def as_features(powers: Tensor) -> Tensor:
    """Powers (..., bands, windows, filters, trials) as their logarithms (..., trials, features)."""
    # Whitened powers are about 1. The floor is for filters that find no signal, as after an average
    # reference.
    return (powers + 0.02).log().flatten(-4, -2).mT
