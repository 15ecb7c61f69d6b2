"""A decoder's first layers: which channels and samples it reads, and at what scale."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.functional.covariance import upper_triangle
from bcinet.functional.filters import reflected_indices
from bcinet.functional.linalg import median
from bcinet.layers.repair import Repair
from bcinet.layers.state import Resizable, Shape

# Cross-spectra come from frames of so many samples, in at most so many trials.
_FRAME, _MOST_TRIALS = 64, 96
# Beside new trials, those so far count as this many.
_MEMORY = 20


class ChannelScaler(nn.Module):
    """Drops flat and duplicated channels, re-references, and divides by one fitted scale.

    (..., channels, times) to (..., kept channels, times). `reference` lists the channels whose
    mean is the new reference. Its `repair` comes first, and is fitted first.
    """

    matrix: Tensor

    def __init__(self, n_channels: int, reference: Sequence[int] = ()) -> None:
        super().__init__()
        self.reference = list(reference)
        self.kept = list(range(n_channels))
        self.scale = 1.0
        self.register_buffer("matrix", torch.eye(n_channels))
        self.repair = Repair()

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        x = self.mended(x).cpu().double()
        x = x - x.mean(-1, keepdim=True)
        gram = (x @ x.mT).mean(0) / x.shape[-1]
        power = gram.diagonal()
        if power.max() == 0:
            raise InputError("Every channel is flat in the training trials. Check the recording.")
        flat = power <= 1e-12 * power[power > 0].median()
        if self.repair.levels.numel():
            flat |= self.repair.levels.cpu() == 0
        copied = (power + power.unsqueeze(1) - 2 * gram <= 1e-10 * power).tril(-1).any(1)
        usable = ~(flat | copied)
        matrix = torch.eye(len(power), dtype=x.dtype)
        live = [index for index in self.reference if not flat[index]]
        reference = [index for index in live if usable[index]] or live
        if reference:
            matrix[:, reference] -= 1 / len(reference)
        usable &= matrix.abs().sum(1) > 0
        if not usable.any():
            raise InputError("dataset.reference leaves no signal. Leave it out.")
        self.kept = usable.nonzero()[:, 0].tolist()
        variances = (matrix[usable] @ x).square().mean(-1)
        scale = variances[variances > 0].median().sqrt()
        self.scale, self.matrix = float(scale), (matrix[usable] / scale).to(self.matrix)

    def mended(self, x: Tensor) -> Tensor:
        """The input's channels without their offsets, and with the missing ones replaced."""
        # The offset goes first: in float32 it would swamp the signal in every later sum.
        return self.repair(x - x[..., :1])

    def missing(self, x: Tensor) -> Tensor:
        """(..., channels): those that `mended` replaces."""
        if self.repair.levels.numel() == 0:
            return torch.zeros_like(x[..., 0], dtype=torch.bool)
        return self.repair.judged(self.repair.frames(x - x[..., :1]))[0]

    def rescale(self, factor: float) -> None:
        """Take signals that would have to be multiplied by `factor`."""
        self.matrix *= factor
        self.repair.rescale(1 / factor)

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix @ self.mended(x)


class Crop(nn.Module):
    """Samples `start` to `stop` of `n_times`, mirroring the signal where they pass its ends."""

    indices: Tensor

    def __init__(self, start: int, stop: int, n_times: int) -> None:
        super().__init__()
        self.start, self.stop = max(start, 0), min(stop, n_times)
        self.padding = [self.start - start, stop - self.stop]
        self.inside = not any(self.padding)
        # Torch's own padding is the faster, but mirrors only once.
        self.mirrors_once = max(self.padding) < self.stop - self.start
        self.register_buffer("indices", reflected_indices(start, stop, n_times))

    def forward(self, x: Tensor) -> Tensor:
        if self.inside:
            return x[..., self.start : self.stop]
        if self.mirrors_once and x.dim() == 3:
            return nn.functional.pad(x[..., self.start : self.stop], self.padding, "reflect")
        return x.index_select(-1, self.indices)


class Pick(nn.Module):
    """Some channels of (..., channels, times)."""

    indices: Tensor

    def __init__(self, indices: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("indices", torch.tensor(indices))

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(-2, self.indices)


class BandAxis(nn.Module):
    """Gives (trials, channels, times) from a filter of one band the bands axis that others have."""

    def forward(self, x: Tensor) -> Tensor:
        return x.unsqueeze(1) if x.dim() == 3 else x


class Decimate(nn.Module):
    """Every `step`-th sample of band-limited signals, for a network.

    (trials, bands, n_channels, times) to (trials, bands * n_channels, times / step).
    """

    def __init__(self, step: int, n_channels: int) -> None:
        super().__init__()
        self.step, self.n_channels = step, n_channels

    def forward(self, x: Tensor) -> Tensor:
        return x[..., :: self.step].flatten(1, 2)


def _drawn(x: Tensor) -> list[int]:
    """Every so many trials might all be of one class."""
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    return order[:_MOST_TRIALS].tolist()


def _cross_spectra(x: Tensor) -> Tensor:
    """The real part of Welch's estimate, as upper triangles from 0 to half the rate.

    It is 1 for white noise of unit variance. No trial counts for more than the median one.
    """
    levels = x.square().mean((1, 2), keepdim=True).clamp_min(1e-30)
    x = x / (levels / median(levels)).clamp_min(1).sqrt()
    length = min(_FRAME, x.shape[-1] // 2 * 2)
    taper = torch.hann_window(length, dtype=x.dtype, device=x.device)
    bins = torch.fft.rfft(x.unfold(-1, length, length // 2) * (taper / taper.norm()))
    parts = torch.view_as_real(bins).permute(3, 1, 0, 2, 4).flatten(2)
    return upper_triangle(2 * parts @ parts.mT / parts.shape[-1])


class Standardize(Resizable):
    """Divides each channel of (trials, channels, times) by its deviation over the fitted trials.

    `spectrum` holds its output's cross-spectra, from which a network's patterns are made.
    """

    supervised = False
    gain: Tensor
    spectrum: Tensor

    def __init__(self, n_channels: int) -> None:
        super().__init__()
        self.register_buffer("gain", torch.ones(n_channels, 1))
        self.register_buffer("spectrum", torch.zeros(0))

    def _state_shapes(self) -> dict[str, Shape]:
        return {}

    def _statistics(self) -> tuple[str, ...]:
        return ("spectrum",)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        deviations = x.std((0, 2)).unsqueeze(1)
        self.gain = 1 / deviations.clamp_min(1e-6 * deviations.max() + 1e-30).to(self.gain)
        self.spectrum = self.gain.new_zeros(0)
        self.observe(self(x[_drawn(x)].to(self.gain)))

    @torch.no_grad()
    def observe(self, x: Tensor, y: Tensor | None = None) -> None:
        """Move `spectrum` towards that of more of its outputs."""
        new, share = _cross_spectra(x[_drawn(x)].to(self.gain)), len(x) / (len(x) + _MEMORY)
        self.spectrum = self.spectrum.lerp(new, share) if self.spectrum.numel() else new

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gain


def feeds_network(front: Any) -> bool:
    """Whether a decoder's front gives a network its signals, and no head its features."""
    return isinstance(front.branches[0].summary, Decimate)
