"""Band filters applied by FFT."""

import math

import torch
from torch import Tensor


def fast_length(length: int) -> int:
    """The first length from `length` up that is 2^k times 1, 3 or 5."""
    best = 1
    while best < length:
        best *= 2
    for odd in (3, 5):
        size = odd
        while size < length:
            size *= 2
        best = min(best, size)
    return best


def reflected_indices(start: int, stop: int, length: int) -> Tensor:
    """Sample indices from `start` to `stop`, mirrored at the ends of a signal of `length`."""
    period = max(2 * (length - 1), 1)
    indices = torch.arange(start, stop) % period
    return torch.minimum(indices, period - indices)


def sinc_taps(edges: Tensor, sfreq: float, margin: int) -> Tensor:
    """Hamming-windowed sinc taps (..., 2 * margin + 1), differentiable in edges (..., 2) in Hz."""
    steps = torch.arange(-margin, margin + 1, dtype=edges.dtype, device=edges.device)
    cutoffs = (2 * edges / sfreq).unsqueeze(-1)
    low_passes = cutoffs * torch.sinc(cutoffs * steps)
    window = 0.54 + 0.46 * torch.cos(math.pi * steps / margin)
    return (low_passes[..., 1, :] - low_passes[..., 0, :]) * window


def null_taps(taps: Tensor, frequency: float) -> Tensor:
    """Symmetric taps changed smoothly to pass nothing at `frequency` (cycles/sample).

    At zero this keeps an amplifier's offset, a thousand times the EEG, out of the band.
    """
    margin = taps.shape[-1] // 2
    steps = torch.arange(-margin, margin + 1, dtype=taps.dtype, device=taps.device)
    wave = torch.cos(2 * math.pi * frequency * steps)
    bump = wave * (1 + torch.cos(math.pi * steps / (margin + 1)))
    return taps - (taps * wave).sum(-1, keepdim=True) * bump / (bump * wave).sum()


def response(taps: Tensor, times: int) -> Tensor:
    """The gains (bands, 1, bins) of taps (bands, width), for signals of `times` samples."""
    # The taps are fewer than the signals, so they take the inverse transform's 1 / size.
    return torch.fft.rfft(taps.unsqueeze(-2), fast_length(times), norm="forward")


def apply_response(x: Tensor, gains: Tensor, width: int) -> Tensor:
    """Filter (..., channels, times) with the `response` of taps of some `width`.

    Returns (..., bands, channels, times - width + 1): only samples that saw the whole filter.
    """
    size = fast_length(x.shape[-1])
    spectrum = torch.fft.rfft(x.unsqueeze(-3), size) * gains
    return torch.fft.irfft(spectrum, size, norm="forward")[..., width - 1 : x.shape[-1]]


def apply_taps(x: Tensor, taps: Tensor) -> Tensor:
    return apply_response(x, response(taps, x.shape[-1]), taps.shape[-1])


def dft_mask(bands: Tensor, sfreq: float, times: int, notch: float) -> Tensor:
    """Which DFT bins each band (bands, 2) keeps, as (bands, bins). A notch of 0 is none."""
    bins = torch.arange(times // 2 + 1, dtype=bands.dtype, device=bands.device)
    edges = bands * (times / sfreq)
    keep = (bins >= edges[:, :1] - 1e-3) & (bins <= edges[:, 1:] + 1e-3)
    if notch > 0:
        keep = keep & ((bins * (sfreq / times) - notch).abs() > 1.0)
    return keep.to(bands.dtype)


def apply_mask(x: Tensor, mask: Tensor) -> Tensor:
    """Zero the DFT bins of (..., channels, times) outside `mask` (bands, bins)."""
    return torch.fft.irfft(torch.fft.rfft(x.unsqueeze(-3)) * mask.unsqueeze(-2), x.shape[-1])
