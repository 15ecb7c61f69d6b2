"""Time-domain features. Each takes (..., times) and returns (..., features).

The small constants are relative: a decoder's first layer brings signals to unit scale.
"""

import math

import torch
from torch import Tensor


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
