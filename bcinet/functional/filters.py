"""Band filters: their taps, and their application by FFT.

Only the zero-phase IIR designs import `scipy.signal`, which takes over a second to load.
"""

import math
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

# An IIR response is cut where the rest holds this share of its energy, or at the longest margin.
_TAIL_ENERGY = 1e-4
LONGEST_MARGIN = 2.0
SINC_MARGIN = 0.5
_ELLIPTIC_RIPPLE_DB = 0.5
_ELLIPTIC_STOP_DB = 40.0


def fir_taps(bands: np.ndarray, sfreq: float, margin: int) -> np.ndarray:
    """Hamming-windowed sinc taps (bands, 2 * margin + 1), with a gain of 1 at each band's centre.

    They are those of `scipy.signal.firwin`.
    """
    steps = np.arange(-margin, margin + 1)
    low, high = 2 * bands.T[..., None] / sfreq
    taps = (high * np.sinc(high * steps) - low * np.sinc(low * steps)) * np.hamming(len(steps))
    return taps / (taps * np.cos(np.pi * (low + high) / 2 * steps)).sum(1, keepdims=True)


def _in_prototype(band: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The analog low-pass's frequencies that a digital band-pass maps these cycles/sample to."""
    warped, (low, high) = np.tan(np.pi * cycles).clip(1e-30), np.tan(np.pi * band)
    return (warped - low * high / warped) / (high - low)


def _ringing_length(longest: int, sfreq: float) -> int:
    """A DFT's length, within which any response has died out."""
    return 1 << int(np.ceil(np.log2(64 * max(longest, sfreq))))


def _butterworth_gain(band: np.ndarray, order: int, cycles: np.ndarray) -> np.ndarray:
    """The complex gain of `scipy.signal.butter`'s band-pass."""
    poles = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    return (1 / (1j * _in_prototype(band, cycles)[:, None] - poles)).prod(1)


def _iir_power(kind: str, band: np.ndarray, order: int, cycles: np.ndarray) -> np.ndarray:
    """The squared gain of `scipy.signal.iirfilter`'s band-pass. Frequencies are in cycles/sample.

    It is read off the analog prototype, since the digital filter's coefficients overflow at an
    order that depends on the band.
    """
    from scipy import signal

    zeros, poles, gain = signal.iirfilter(
        order, 1, _ELLIPTIC_RIPPLE_DB, _ELLIPTIC_STOP_DB, "lowpass", True, kind, "zpk"
    )
    omega, power = _in_prototype(band, cycles), np.full(len(cycles), gain**2)
    for zero, pole in zip_longest(zeros, poles):
        rise = 1 if zero is None else (omega - zero.imag) ** 2 + zero.real**2
        power *= rise / ((omega - pole.imag) ** 2 + pole.real**2)
    # At a high order, rounding can put a pole on the band's very edge.
    return power.clip(max=1)


def _duration(responses: np.ndarray) -> int:
    """The samples after which each of (bands, samples) has only its `_TAIL_ENERGY` left."""
    tail = np.cumsum(responses[:, ::-1] ** 2, axis=1)[:, ::-1]
    return int((tail > _TAIL_ENERGY * tail[:, :1]).sum(1).max())


def iir_taps(
    kind: str, bands: np.ndarray, sfreq: float, order: int, margin: int | None
) -> np.ndarray:
    """The impulse response of running an IIR filter forwards and backwards, cut to a margin."""
    longest = margin or round(LONGEST_MARGIN * sfreq)
    size = _ringing_length(longest, sfreq)
    powers = (_iir_power(kind, band / sfreq, order, np.fft.rfftfreq(size)) for band in bands)
    half = np.stack([np.fft.irfft(power)[: size // 2] for power in powers])
    if margin is None:
        margin = min(_duration(half), longest)
    return np.concatenate([half[:, margin:0:-1], half[:, : margin + 1]], axis=1)


def causal_taps(
    bands: np.ndarray, sfreq: float, order: int, lead: int | None, notch: list[float]
) -> np.ndarray:
    """Butterworth band-passes' impulse responses, (bands, lead + 1). `notch` is in Hz."""
    longest = lead or round(LONGEST_MARGIN * sfreq)
    cycles = np.fft.rfftfreq(_ringing_length(longest, sfreq))
    gains = (_butterworth_gain(band / sfreq, order, cycles) for band in bands)
    taps = np.stack([np.fft.irfft(gain)[: 4 * longest] for gain in gains])
    if lead is None:
        lead = min(max(_duration(taps), 8), longest)
    taps, steps = taps[:, : lead + 1], np.arange(lead + 1)
    # The cut lets an offset through, which is a thousand times the EEG. A smooth change ends that.
    unwanted = [np.ones(lead + 1), steps / lead]
    for hertz in notch:
        unwanted += [wave(2 * np.pi * hertz / sfreq * steps) for wave in (np.cos, np.sin)]
    waves = np.stack(unwanted)
    bumps = waves * np.hanning(lead + 3)[1:-1]
    return taps - taps @ waves.T @ np.linalg.pinv(bumps @ waves.T) @ bumps


def fast_length(length: int) -> int:
    """The first length from `length` up that is 2^k times 1, 3 or 5."""
    sizes = [1, 3, 5]
    for i in range(3):
        while sizes[i] < length:
            sizes[i] *= 2
    return min(sizes)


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


def dft_mask(bands: Tensor, sfreq: float, times: int, notch: list[float]) -> Tensor:
    """Which DFT bins each band (bands, 2) keeps, as (bands, bins). `notch` is in Hz."""
    bins = torch.arange(times // 2 + 1, dtype=bands.dtype, device=bands.device)
    edges = bands * (times / sfreq)
    keep = (bins >= edges[:, :1] - 1e-3) & (bins <= edges[:, 1:] + 1e-3)
    for hertz in notch:
        keep = keep & ((bins * (sfreq / times) - hertz).abs() > 1.0) if hertz > 0 else keep
    return keep.to(bands.dtype)


def apply_mask(x: Tensor, mask: Tensor) -> Tensor:
    """Zero the DFT bins of (..., channels, times) outside `mask` (bands, bins)."""
    return torch.fft.irfft(torch.fft.rfft(x.unsqueeze(-3)) * mask.unsqueeze(-2), x.shape[-1])
