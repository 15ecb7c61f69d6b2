"""Distances, and k-means for many problems and numbers of centres at once."""

import torch
from torch import Tensor

_MOST_STEPS = 50


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, features) and (..., m, features) to (..., n, m)."""
    lengths = a.square().sum(-1).unsqueeze(-1) + b.square().sum(-1).unsqueeze(-2)
    return (lengths - 2 * a @ b.mT).clamp_min(0)


def kmeans(x: Tensor, starts: Tensor, live: Tensor) -> Tensor:
    """Lloyd's algorithm on x (trials, features) from `starts` (problems, centres, features).

    `live` (problems, centres) marks the centres that each problem has. One that loses all its
    trials stays where it is.
    """
    centres = starts.clone()
    owners = torch.full((len(starts), len(x)), -1, device=x.device)
    moving = torch.arange(len(starts), device=x.device)
    for _ in range(_MOST_STEPS):
        current = centres[moving]
        lengths = current.square().sum(-1).masked_fill(~live[moving], torch.inf)
        nearest = (lengths.unsqueeze(1) - 2 * x @ current.mT).argmin(-1)
        members = torch.zeros(*nearest.shape, starts.shape[1], dtype=x.dtype, device=x.device)
        members = members.scatter_(-1, nearest.unsqueeze(-1), 1).mT
        counts = members.sum(-1, keepdim=True)
        centres[moving] = (members @ x / counts.clamp_min(1)).where(counts > 0, current)
        changed = (nearest != owners[moving]).any(-1)
        owners[moving] = nearest
        moving = moving[changed]
        if not len(moving):
            break
    return centres
