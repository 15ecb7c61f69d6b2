"""New training trials made of segments of real ones (Lotte 2015)."""

import torch
from torch import Tensor

_SEGMENTS = 4


def recombine(x: Tensor, y: Tensor, copies: int, seed: int) -> tuple[Tensor, Tensor]:
    """`copies` new trials for each of x (trials, channels, times), and their labels.

    Each segment keeps its place in time and comes from a random trial of the same class.
    Segments fade into each other, since a step would spread power into every band.
    """
    labels = y.repeat(copies)
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(len(labels), _SEGMENTS, dtype=torch.float64, generator=generator)
    ordered, rows = y.cpu().sort(stable=True)
    first, last = (
        torch.searchsorted(ordered, labels.cpu()[:, None], right=r) for r in (False, True)
    )
    donors = rows[first + (draws * (last - first)).long()]
    position = torch.linspace(0, _SEGMENTS, x.shape[-1], dtype=x.dtype, device=x.device)
    joins = torch.arange(1, _SEGMENTS, dtype=x.dtype, device=x.device).unsqueeze(1)
    fades = (1 + torch.sin(torch.pi * ((position - joins) / 0.25).clamp(-0.5, 0.5))) / 2
    mixed = x[donors[:, 0]]
    for segment, fade in enumerate(fades, start=1):
        mixed = torch.lerp(mixed, x[donors[:, segment]], fade)
    return mixed, labels
