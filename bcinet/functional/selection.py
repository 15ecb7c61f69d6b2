"""How well each feature of x (..., trials, features) separates classes: (..., features)."""

import math

import torch
from torch import Tensor

from bcinet.functional.filters import fast_length
from bcinet.functional.labels import class_shares, one_hot
from bcinet.functional.linalg import widen

# A density's grid has this many points in a kernel's width, and ends this many widths out.
_GRID_POINTS, _KERNEL_REACH = 64, 9
_VALUES_AT_ONCE = 2**19


def _class_moments(x: Tensor, y: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    shares = class_shares(y, n_classes, x.dtype)
    means = shares @ x
    return means, shares @ (x - one_hot(y, n_classes, x.dtype) @ means).square()


def fisher(x: Tensor, y: Tensor, n_classes: int) -> Tensor:
    """|μ₁ − μ₂| / sqrt((σ₁² + σ₂²) / 2), averaged over the pairs of classes."""
    means, variances = _class_moments(x, y, n_classes)
    gaps = (means.unsqueeze(-2) - means.unsqueeze(-3)).abs()
    spreads = ((variances.unsqueeze(-2) + variances.unsqueeze(-3)) / 2).sqrt()
    floor = 1e-6 * means.abs().amax(-2)[..., None, None, :] + 1e-30
    return (gaps / torch.maximum(spreads, floor)).sum((-3, -2)) / (n_classes * (n_classes - 1))


def _kernel_sums(z: Tensor, weights: Tensor) -> Tensor:
    """Σⱼ weightⱼ exp(−(zᵢ − zⱼ)² / 2) for each of z (..., trials), in time linear in the trials.

    The weights are spread over a fine grid, which is smoothed by FFT and read back (Silverman
    1982).
    """
    z = z - z.where(weights > 0, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
    extent = float(z.where(weights > 0, 0).nan_to_num(0, 0, 0).max())
    size = fast_length(math.ceil((extent + 2 * _KERNEL_REACH) * _GRID_POINTS))
    places = ((z + _KERNEL_REACH) * _GRID_POINTS).clamp(0, size - 2)
    left = places.nan_to_num().long()
    share = places - left
    grid = z.new_zeros(*z.shape[:-1], size)
    grid.scatter_add_(-1, left, weights * (1 - share)).scatter_add_(-1, left + 1, weights * share)
    angles = 2 * math.pi * torch.arange(size // 2 + 1, dtype=z.dtype, device=z.device) / size
    # Spreading and reading back each widen the kernel by a variance of a sixth of a step.
    gains = torch.exp(-angles.square() * (_GRID_POINTS**2 - 1 / 3) / 2)
    smooth = torch.fft.irfft(torch.fft.rfft(grid) * gains, size)
    sums = torch.lerp(smooth.gather(-1, left), smooth.gather(-1, left + 1), share)
    return sums.clamp_min(0) * (_GRID_POINTS * math.sqrt(2 * math.pi))


def mutual_information(x: Tensor, y: Tensor, n_classes: int) -> Tensor:
    """Information about the class in nats, from Parzen densities (Ang et al. 2012)."""
    dtype, x = x.dtype, widen(x)
    members = one_hot(y, n_classes, x.dtype)
    counts = members.sum(-2).unsqueeze(-1).clamp_min(1)
    used = members.sum(-1, keepdim=True)
    deviations = _class_moments(x, y, n_classes)[1].sqrt()
    floor = 1e-6 * x.abs().amax(-2, keepdim=True) + 1e-30
    widths = torch.maximum((4 / (3 * counts)) ** 0.2 * deviations, floor)
    entropies = []
    # Each class has a grid for each feature, so features go through a few at a time.
    chunk = max(1, _VALUES_AT_ONCE // (widths[..., 0].numel() * max(x.shape[-2], 4096)))
    for values, width in zip(x.mT.split(chunk, -2), widths.mT.split(chunk, -2), strict=True):
        width = width.unsqueeze(-1)
        joint = _kernel_sums(values.unsqueeze(-2) / width, members.mT.unsqueeze(-3)) / width
        entropy = torch.special.entr(joint / joint.sum(-2, keepdim=True).clamp_min(1e-37)).sum(-2)
        entropies.append((entropy @ used).squeeze(-1) / used.sum(-2))
    priors = counts.squeeze(-1) / used.sum(-2)
    return (torch.special.entr(priors).sum(-1, keepdim=True) - torch.cat(entropies, -1)).to(dtype)
