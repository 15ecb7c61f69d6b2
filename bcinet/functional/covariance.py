"""Covariances of band-passed signals, their tangent space, and common spatial patterns."""

from itertools import pairwise

import torch
from torch import Tensor

from bcinet.functional.labels import class_shares
from bcinet.functional.linalg import (
    eigh,
    eigh_in_parallel,
    expm,
    in_range,
    logm,
    mean_diagonal,
    median,
    powm,
    shrink,
)


def covariance(x: Tensor) -> Tensor:
    """(..., channels, times) to (..., channels, channels). Band-passed signals have no mean."""
    return x @ x.mT / x.shape[-1]


def delay_embed(x: Tensor, delays: int, lag: int) -> Tensor:
    """Stack `delays` copies of (..., channels, times), each `lag` samples later, as channels."""
    if delays == 1:
        return x
    times = x.shape[-1] - (delays - 1) * lag
    return torch.cat([x[..., copy * lag : copy * lag + times] for copy in range(delays)], dim=-2)


def split_segments(x: Tensor, segments: int) -> Tensor:
    """(..., bands, channels, times) to (..., bands * segments, channels, times // segments)."""
    if segments == 1:
        return x
    length = x.shape[-1] // segments
    parts = x[..., : segments * length].unflatten(-1, (segments, length))
    return parts.transpose(-2, -3).flatten(-4, -3)


def stretches(windows: list[tuple[int, int]]) -> tuple[list[int], Tensor]:
    """All the edges in order, and the weights (windows, stretches) of what lies between them."""
    edges = sorted({edge for window in windows for edge in window})
    shares = [[(lo <= a and b <= hi) / (hi - lo) for a, b in pairwise(edges)] for lo, hi in windows]
    return edges, torch.tensor(shares, dtype=torch.float64)


def window_covariances(x: Tensor, edges: list[int], shares: Tensor) -> Tensor:
    """Covariances of (..., channels, times) in many windows: (windows, ..., channels, channels).

    Each of the windows' `stretches` is multiplied once, however many windows share it.
    """
    parts = x.reshape(-1, *x.shape[-2:]).tensor_split(edges, dim=-1)[1:-1]
    products = torch.stack([torch.bmm(part, part.mT) for part in parts])
    return (shares.to(x) @ products.flatten(1)).view(len(shares), *x.shape[:-1], -1)


def riemannian_mean(covariances: Tensor, steps: int) -> Tensor:
    """The geometric mean over the first axis, refined `steps` times from the arithmetic one."""
    mean = covariances.mean(0)
    for _ in range(steps):
        root, inverse_root = powm(mean, 0.5), powm(mean, -0.5)
        mean = root @ expm(logm(inverse_root @ covariances @ inverse_root).mean(0)) @ root
    return mean


def upper_triangle(matrices: Tensor) -> Tensor:
    """Symmetric (..., n, n) as vectors (..., n (n + 1) / 2) of the same norm."""
    size = matrices.shape[-1]
    upper = torch.triu_indices(size, size, device=matrices.device)
    weights = 1 + (2**0.5 - 1) * (upper[0] != upper[1]).to(matrices.dtype)
    return matrices.flatten(-2).index_select(-1, upper[0] * size + upper[1]) * weights


def tangent_vectors(covariances: Tensor, whitener: Tensor) -> Tensor:
    """(..., n, n) to (..., n (n + 1) / 2): the upper triangle of log(W C W), norm preserved."""
    return upper_triangle(logm(whitener @ covariances @ whitener))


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

    These are common spatial patterns (Ramoser et al. 2000), whose filters are
    `directions @ whitener`. Each class gives `pairs` filters of its largest share of the variance,
    then `pairs` of its smallest; two classes need only the first class's. Directions that hold no
    signal, as after an average reference, are never chosen.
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


def _triangles(covariances: Tensor, filters: Tensor) -> tuple[Tensor, Tensor]:
    """The upper triangles of each C and each w w', whose dot product is w'Cw.

    They halve the work, which repays their making once the filters outnumber the trials.
    """
    size = filters.shape[-1]
    upper = torch.triu_indices(size, size, device=filters.device)
    rows, columns = upper[0], upper[1]
    entries = covariances.flatten(-2).index_select(-1, rows * size + columns)
    weights = filters.movedim(-1, 0).contiguous()
    outer = weights.index_select(0, rows) * weights.index_select(0, columns)
    return entries * (1 + (rows != columns)), outer.movedim(0, -1)


def log_variance(covariances: Tensor, filters: Tensor) -> Tensor:
    """log wᵀCw for (..., trials, bands, n, n) and filters (..., bands, filters, n).

    Returns (..., trials, bands, filters).
    """
    if filters.dim() > 3 and filters.numel() * filters.shape[-1] > covariances.numel():
        entries, outer = _triangles(covariances, filters)
    else:
        if filters.dim() > 3:
            # With bands outside folds in memory, the product below needs no copy of `outer`.
            filters = filters.transpose(-4, -3).contiguous().transpose(-4, -3)
        entries = covariances.flatten(-2)
        outer = (filters.unsqueeze(-1) * filters.unsqueeze(-2)).flatten(-2)
    variances = torch.einsum("...tbm,...bfm->...tbf", entries, outer)
    return variances.clamp_min_(1e-12).log_()


# What is added to a whitened eigenvalue before its logarithm, since some are zero.
_LOG_FLOOR = 0.03


def whitened_logs(covariances: Tensor, shrinkage: float) -> tuple[Tensor, Tensor]:
    """Each trial's log(W C W), and the whiteners W (bands, n, n), for (trials, bands, n, n).

    A trial that is louder than the median counts for the whitener as the median does.
    """
    traces = mean_diagonal(covariances).clamp_min(1e-30)
    levels = (traces / median(traces)).clamp_min(1)
    whitener = powm(shrink((covariances / levels).mean(0), shrinkage), -0.5)
    values, vectors = eigh_in_parallel(whitener @ covariances @ whitener, wide=False)
    logs = (values.clamp_min(0) + _LOG_FLOOR).log()
    return (vectors * logs.unsqueeze(-2)) @ vectors.mT, whitener


def log_csp(logs: Tensor, y: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    """Common spatial patterns of the classes' log-Euclidean means, which no loud trial sways.

    `logs` is from `whitened_logs`. Each class is set against the mean of all, and two classes need
    only the first. Returns the sizes of the log ratios (bands, classes, n), in descending order,
    and their directions in whitened space (bands, classes, n, n).
    """
    means = torch.einsum("kt,tbij->bkij", class_shares(y, n_classes, logs.dtype), logs)
    differences = (means - means.mean(1, keepdim=True))[:, : 1 if n_classes == 2 else n_classes]
    values, vectors = eigh(differences, wide=False)
    sizes, order = values.abs().sort(descending=True)
    return sizes, vectors.mT.take_along_dim(order.unsqueeze(-1), dim=-2)
