"""Common spatial patterns (Ramoser et al. 2000), one-versus-rest for more than two classes."""

import torch
from torch import Tensor

from bcinet.functional.labels import class_shares
from bcinet.functional.linalg import eigh_in_parallel, in_range


def class_covariances(covariances: Tensor, y: Tensor, n_classes: int) -> Tensor:
    """Class means (..., bands, classes, n, n) of (..., trials, bands, n, n), for y (..., trials).

    Each trial is divided by its trace first, so that a loud one does not outvote the rest.
    """
    traces = covariances.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(1e-30)
    shares = class_shares(y, n_classes, covariances.dtype).unsqueeze(-3) / traces.mT.unsqueeze(-2)
    means = torch.einsum("...bkt,...tbm->...bkm", shares, covariances.flatten(-2))
    return means.unflatten(-1, covariances.shape[-2:])


def solve_csp(means: Tensor, pairs: int, shrinkage: float) -> tuple[Tensor, Tensor]:
    """Directions (..., filters, n) and a whitener (..., n, n) from means (..., classes, n, n).

    The filters are `directions @ whitener`.
    Each class gives `pairs` filters of its largest share of the variance, then `pairs` of its
    smallest; two classes need only the first class's. Directions that hold no signal, as after
    an average reference, are never chosen.
    """
    n_classes = means.shape[-3]
    values, vectors = eigh_in_parallel(means.sum(-3))
    live = in_range(values)
    rank = live.sum(-1, keepdim=True).clamp_min(1)
    shrunk = (1 - shrinkage) * values + shrinkage * values.sum(-1, keepdim=True) / rank
    gains = live / shrunk.clamp_min(1e-30).sqrt()
    whitener = (vectors * gains.unsqueeze(-2)).unsqueeze(-3)

    targets = means[..., : 1 if n_classes == 2 else n_classes, :, :].to(values.dtype)
    floor = shrinkage * targets.diagonal(dim1=-2, dim2=-1).sum(-1) / rank
    # Shares lie in [0, 1], so a 2 sorts the dead directions past every live one.
    diagonal = floor.unsqueeze(-1) * gains.square().unsqueeze(-2) + 2 * ~live.unsqueeze(-2)
    whitened = (1 - shrinkage) * whitener.mT @ targets @ whitener
    whitened.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    # Whitened, the problem is well conditioned, and no longer needs float64.
    rotations = eigh_in_parallel(whitened.to(means.dtype), wide=False)[1]

    steps = torch.arange(pairs, device=means.device)
    chosen = torch.cat([(rank - 1 - steps).clamp_min(0), torch.minimum(steps, rank - 1)], dim=-1)
    chosen = chosen[..., None, None, :].expand(*rotations.shape[:-1], -1)
    directions = rotations.gather(-1, chosen).mT.flatten(-3, -2)
    return directions, whitener.squeeze(-3).mT.to(means.dtype)


def log_variance(covariances: Tensor, filters: Tensor) -> Tensor:
    """log wᵀCw for (..., trials, bands, n, n) and filters (..., bands, filters, n).

    Returns (..., trials, bands, filters).
    """
    if filters.dim() > 3:
        # With bands outside folds in memory, the product below needs no copy of `outer`.
        filters = filters.transpose(-4, -3).contiguous().transpose(-4, -3)
    outer = (filters.unsqueeze(-1) * filters.unsqueeze(-2)).flatten(-2)
    variances = torch.einsum("...tbm,...bfm->...tbf", covariances.flatten(-2), outer)
    return variances.clamp_min_(1e-12).log_()
