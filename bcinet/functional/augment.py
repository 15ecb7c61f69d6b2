"""Variations of training trials (trials, channels, times).

Those that take a `generator` change one minibatch. They draw on the host, so that every device gets
the same numbers.
"""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

SEGMENTS = 4


def recombine(x: Tensor, y: Tensor, copies: int, seed: int) -> tuple[Tensor, Tensor]:
    """`copies` new trials for each of x (trials, channels, times), and their labels.

    Each segment keeps its place in time and comes from a random trial of its class (Lotte 2015).
    Segments fade into each other, since a step would spread power into every band.
    """
    labels = y.repeat(copies)
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(len(labels), SEGMENTS, dtype=torch.float64, generator=generator)
    ordered, rows = y.cpu().sort(stable=True)
    first, last = (
        torch.searchsorted(ordered, labels.cpu()[:, None], right=r) for r in (False, True)
    )
    donors = rows[first + (draws * (last - first)).long()]
    position = torch.linspace(0, SEGMENTS, x.shape[-1], dtype=x.dtype, device=x.device)
    joins = torch.arange(1, SEGMENTS, dtype=x.dtype, device=x.device).unsqueeze(1)
    fades = (1 + torch.sin(torch.pi * ((position - joins) / 0.25).clamp(-0.5, 0.5))) / 2
    mixed = x[donors[:, 0]]
    for segment, fade in enumerate(fades, start=1):
        mixed = torch.lerp(mixed, x[donors[:, segment]], fade)
    return mixed, labels


def mix_segments(x: Tensor, y: Tensor, generator: Generator, strength: float) -> Tensor:
    """With probability `strength`, a trial gives way to one that is recombined from x."""
    mixed, _ = recombine(x, y, 1, int(torch.randint(2**62, (), generator=generator)))
    is_replaced = torch.rand(len(x), 1, 1, generator=generator) < strength
    return torch.where(is_replaced.to(x.device), mixed, x)


def shift(x: Tensor, y: Tensor, generator: Generator, strength: int) -> Tensor:
    """Each trial moves by up to `strength` samples either way, and is mirrored into the gap."""
    starts = torch.randint(2 * strength + 1, (len(x),), generator=generator).to(x.device)
    windows = pad(x, [strength, strength], "reflect").unfold(-1, x.shape[-1], 1)
    return windows[torch.arange(len(x), device=x.device), :, starts]
