"""Per-trial covariances of band-passed signals, and their means."""

from itertools import pairwise

import torch
from torch import Tensor

from bcinet.functional.linalg import expm, logm, powm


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
