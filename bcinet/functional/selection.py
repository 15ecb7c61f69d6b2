"""How well each feature of x (..., trials, features) separates classes: (..., features)."""

import math

import torch
from torch import Tensor

from bcinet.functional.labels import class_shares, one_hot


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


def mutual_information(x: Tensor, y: Tensor, n_classes: int) -> Tensor:
    """Information about the class in nats, from Parzen densities (Ang et al. 2012)."""
    members = one_hot(y, n_classes, x.dtype)
    counts = members.sum(-2).unsqueeze(-1).clamp_min(1)
    used = members.sum(-1, keepdim=True)
    deviations = _class_moments(x, y, n_classes)[1].sqrt()
    floor = 1e-6 * x.abs().amax(-2, keepdim=True) + 1e-30
    widths = members @ torch.maximum((4 / (3 * counts)) ** 0.2 * deviations, floor)
    entropies = []
    # Every pair of trials meets, so features go through a few at a time.
    chunk = max(1, 2**22 // (x[..., 0].numel() * x.shape[-2]))
    for values, width in zip(x.mT.split(chunk, -2), widths.mT.split(chunk, -2), strict=True):
        width = width.clamp_min(1e-30).unsqueeze(-2)
        distances = ((values.unsqueeze(-1) - values.unsqueeze(-2)) / width).clamp(-12, 12)
        kernels = torch.exp(-distances.square() / 2) / (width * math.sqrt(2 * math.pi))
        joint = kernels @ members.unsqueeze(-3)
        entropy = torch.special.entr(joint / joint.sum(-1, keepdim=True)).sum(-1)
        entropies.append((entropy @ used).squeeze(-1) / used.sum(-2))
    priors = counts.squeeze(-1) / used.sum(-2)
    return torch.special.entr(priors).sum(-1, keepdim=True) - torch.cat(entropies, dim=-1)
