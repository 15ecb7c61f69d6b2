"""Features of signals (..., times): in the time domain, and from wavelet and Fourier transforms.

The small constants are relative: a decoder's first layer brings signals to unit scale.
"""

import math

import torch
from torch import Tensor

from bcinet.functional.filters import fast_length


def safe_log(x: Tensor) -> Tensor:
    return x.clamp_min(1e-20).log()


def safe_sqrt(x: Tensor) -> Tensor:
    return x.clamp_min(1e-20).sqrt()


def _variance(x: Tensor) -> Tensor:
    return x.var(-1, unbiased=False).clamp_min(1e-20)


def _mean_size(x: Tensor) -> Tensor:
    return x.abs().mean(-1).clamp_min(1e-10)


def statistical(x: Tensor) -> Tensor:
    """Mean, deviation, and mean absolute differences at lags 1 and 2, raw and standardised."""
    deviation = _variance(x).sqrt()
    first, second = _mean_size(x.diff()), _mean_size(x[..., 2:] - x[..., :-2])
    parts = [x.mean(-1), deviation, first, first / deviation, second, second / deviation]
    return torch.stack(parts, dim=-1)


def hjorth(x: Tensor) -> Tensor:
    """Activity, mobility and complexity (Hjorth 1970), with time in samples."""
    activity, first, second = _variance(x), _variance(x.diff()), _variance(x.diff(n=2))
    mobility = (first / activity).sqrt()
    return torch.stack([activity, mobility, (second / first).sqrt() / mobility], dim=-1)


def barlow(x: Tensor, sfreq: float) -> Tensor:
    """Mean amplitude, mean frequency in Hz and spectral purity (Goncharova and Barlow 1990)."""
    amplitude, first, second = _mean_size(x), _mean_size(x.diff()), _mean_size(x.diff(n=2))
    frequency = first / amplitude * (sfreq / (2 * math.pi))
    return torch.stack([amplitude, frequency, first.square() / (second * amplitude)], dim=-1)


def derivative_variances(x: Tensor, order: int) -> Tensor:
    """The variances of a signal and its first `order` differences (Vidaurre et al. 2009)."""
    variances = [_variance(x)]
    for _ in range(order):
        x = x.diff()
        variances.append(_variance(x))
    return torch.stack(variances, dim=-1)


def _analyse(x: Tensor, taps: Tensor) -> Tensor:
    """One level of a discrete wavelet transform, with MATLAB's and PyWavelets' symmetric ends."""
    pad = taps.shape[0] - 1
    padded = torch.cat([x[..., : pad - 1].flip(-1), x, x[..., -pad:].flip(-1)], dim=-1)
    return padded.unfold(-1, pad + 1, 2) @ taps.flip(0)


def wavelet_detail(x: Tensor, low_pass: Tensor, high_pass: Tensor, level: int) -> Tensor:
    """The detail coefficients at `level`, from a wavelet's decomposition taps."""
    for _ in range(level - 1):
        x = _analyse(x, low_pass)
    return _analyse(x, high_pass)


def welch(x: Tensor, sfreq: float, length: int) -> Tensor:
    """Welch's one-sided density (..., length // 2 + 1): Hamming window, half overlap."""
    steps = torch.arange(length, dtype=x.dtype, device=x.device)
    window = 0.54 - 0.46 * torch.cos(2 * math.pi * steps / length)
    spectra = torch.fft.rfft(x.unfold(-1, length, length - length // 2) * window)
    power = torch.view_as_real(spectra).square().sum(-1).mean(-2)
    bins = torch.arange(length // 2 + 1, device=x.device)
    sides = 1 + ((bins > 0) & (2 * bins < length)).to(x.dtype)
    return power * sides / (sfreq * window.square().sum())


def morlet_wavelet(frequency: float, eigenfrequency: float, sfreq: float) -> Tensor:
    """Equations 1 to 3 of Hassan et al. 2008, to four scales each side: (2, width), real first."""
    scale = (eigenfrequency + math.sqrt(2 + eigenfrequency**2)) / (4 * math.pi * frequency)
    half = math.ceil(4 * scale * sfreq)
    t = torch.arange(-half, half + 1, dtype=torch.float64) / (sfreq * scale)
    envelope = math.pi**-0.25 * torch.exp(-t.square() / 2) / (scale * sfreq)
    return torch.stack([torch.cos(eigenfrequency * t), torch.sin(eigenfrequency * t)]) * envelope


def morlet_amplitude(x: Tensor, wavelets: Tensor) -> Tensor:
    """|x * ψ| for wavelets (n, 2, width), with zeros beyond the ends: (..., n, times)."""
    times, half = x.shape[-1], wavelets.shape[-1] // 2
    size = fast_length(times + 2 * half)
    spectrum = torch.fft.rfft(x[..., None, None, :], size) * torch.fft.rfft(wavelets, size)
    parts = torch.fft.irfft(spectrum, size)[..., half : half + times]
    return safe_sqrt(parts.square().sum(-2))


def amplitude_spectrum(x: Tensor, bins: int) -> Tensor:
    """The magnitudes of the first `bins` DFT bins, over the length."""
    spectrum = torch.view_as_real(torch.fft.rfft(x))[..., :bins, :]
    return safe_sqrt(spectrum.square().sum(-1)) / x.shape[-1]


def unit_factors(x: Tensor, sfreq: float, level: float) -> Tensor:
    """For each of (trials, channels, times), the power of 1000 that brings it to the `level`.

    That is a typical channel's 8-30 Hz amplitude. The factor is 1 unless another unit explains the
    trial's own to within a factor of 5.
    """
    length = x.shape[-1]
    x = x.detach()
    window = torch.hann_window(length, dtype=x.dtype, device=x.device)
    spectra = torch.fft.rfft((x - x.mean(-1, keepdim=True)) / level * window)
    in_band = spectra[..., math.ceil(8 * length / sfreq) : int(30 * length / sfreq) + 1]
    amplitudes = (in_band.abs().square().sum(-1) * 16 / 3).sqrt() / length
    decades = amplitudes.median(-1).values.log10()
    thousands = (decades / 3).round()
    # A signal that is merely quiet in that band, such as a sine outside it, is in the same unit.
    is_quiet = (thousands < 0) & (x.std(-1).median(-1).values > level / 3)
    is_unit = ((decades - 3 * thousands).abs() <= math.log10(5)) & ~is_quiet
    return 1000.0 ** -thousands.where(is_unit, 0)
