"""A causal decoder on the sliding windows of a signal. Windows that overlap share their filtering.

`ends` are the samples before which the windows end, in ascending order, and `lost` (windows,
channels) marks the channels that are to be replaced. Every other sample in a window must be sound.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet.models.decoder import Decoder

_WINDOWS_AT_ONCE = 64

# For each member and each of its branches, what the feature layer takes.
Summaries = list[list[Tensor]]


def _summarised(decoder: Decoder, x: Tensor, starts: np.ndarray) -> Summaries:
    """x holds scaled stretches (stretches, channels, times), with windows at these `starts`."""
    by_member: Summaries = []
    for front in (member.front for member in decoder.members):
        signals = front.preprocess(front.pick(x))
        by_member.append([])
        for branch in front.branches:
            filtered = branch.band_axis(branch.filter(branch.pick(signals)))
            first, last = branch.crop.start, branch.crop.stop - branch.filter.lead
            windows = [filtered[..., start + first : start + last] for start in starts.tolist()]
            by_member[-1].append(branch.summary(torch.cat(windows)))
    return by_member


def summaries(
    decoder: Decoder, signal: np.ndarray, ends: np.ndarray, lost: np.ndarray, since: int = 0
) -> Iterator[Summaries]:
    """In batches of consecutive windows. `since` samples of the stream came before the signal."""
    span, montage, lacks = decoder.n_times, decoder.montage, lost.sum(1) > 0
    breaks = np.flatnonzero((np.diff(ends) > span) | np.diff(lacks)) + 1
    for stretch in np.split(np.arange(len(ends)), breaks):
        for first in range(0, len(stretch), _WINDOWS_AT_ONCE):
            rows = stretch[first : first + _WINDOWS_AT_ONCE]
            starts = ends[rows] - span
            if lacks[rows[0]]:
                x = np.stack([signal[:, start : start + span] for start in starts])
                x[lost[rows]] = 0
                windows = torch.from_numpy(x - x[..., :1]).to(montage.matrix)
                mended = montage.repair.overlapping(windows, (since + starts).tolist())
                yield _summarised(decoder, montage.matrix @ mended, np.zeros(1, int))
            else:
                x = signal[None, :, starts[0] : ends[rows[-1]]]
                # The offset goes first: in float32 it would swamp the signal in every later sum.
                scaled = montage.matrix @ torch.from_numpy(x - x[..., :1]).to(montage.matrix)
                yield _summarised(decoder, scaled, starts - starts[0])


def features(decoder: Decoder, batch: Summaries) -> list[Tensor]:
    """What each member's head takes."""
    by_member = []
    for member, summarised in zip(decoder.members, batch, strict=True):
        front: Any = member.front
        parts = [branch.feature(x) for branch, x in zip(front.branches, summarised, strict=True)]
        by_member.append(front.normalize(front.select(torch.cat(parts, dim=-1))))
    return by_member


def logits(decoder: Decoder, by_member: list[Tensor]) -> Tensor:
    pairs = zip(decoder.members, by_member, strict=True)
    return torch.stack([member.weight * member.head(x) for member, x in pairs]).sum(0)
