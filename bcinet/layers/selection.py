"""Layers between features and a head: (..., trials, features) in and out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from bcinet.functional import selection

CRITERIA = {"fisher": selection.fisher, "mutual_information": selection.mutual_information}


class Pool(NamedTuple):
    """Features that compete with each other for `keep` places, or all stay if it is None."""

    members: Tensor
    keep: int | None = None
    criterion: str = "fisher"
    # The feature that each member brings along, and the class to score against the rest.
    partners: Tensor | None = None
    target: int | None = None


class Select(nn.Module):
    """Keeps the `keep` features that best separate the classes, in their original order.

    `criterion` is "fisher" or "mutual_information". `indices` holds the choice after `fit`.
    """

    indices: Tensor

    def __init__(self, keep: int, criterion: str = "fisher") -> None:
        super().__init__()
        self.keep, self.criterion = keep, criterion
        self.register_buffer("indices", torch.arange(keep))

    def fit(self, x: Tensor, y: Tensor) -> None:
        self._choose(x, y, [Pool(torch.arange(x.shape[-1]), self.keep, self.criterion)])

    @classmethod
    def fitted(cls, x: Tensor, y: Tensor, pools: Sequence[Pool]) -> "Select":
        """A layer that keeps the best of each pool."""
        layer = cls(0)
        layer._choose(x, y, pools)
        return layer

    @torch.no_grad()
    def _choose(self, x: Tensor, y: Tensor, pools: Sequence[Pool]) -> None:
        chosen = []
        for pool in pools:
            if pool.keep is None:
                chosen.append(pool.members)
                continue
            labels = y if pool.target is None else (y == pool.target).long()
            present, labels = labels.unique(return_inverse=True)
            scores = CRITERIA[pool.criterion](x[:, pool.members], labels, len(present))
            best = scores.cpu().argsort(descending=True, stable=True)[: pool.keep]
            chosen.append(pool.members[best])
            if pool.partners is not None:
                chosen.append(pool.partners[best])
        self.indices = torch.cat(chosen).unique().to(x.device)

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.indices)


class Normalize(nn.Module):
    """Shifts and scales features by what `fit` saw of the trials whose label is not -1.

    `mode` is "standard" (mean 0, deviation 1), "range" (-1 to 1), "centre" (mean 0 and one
    scale for all, which keeps their geometry) or "none".
    """

    offset: Tensor
    gain: Tensor

    def __init__(self, n_features: int, mode: str = "standard") -> None:
        super().__init__()
        self.mode = mode
        self.register_buffer("offset", torch.zeros(1, n_features))
        self.register_buffer("gain", torch.ones(1, n_features))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        if self.mode == "none":
            return
        used = (y >= 0).unsqueeze(-1)
        shares = (used / used.sum(-2, keepdim=True)).to(x.dtype).mT
        if self.mode == "range":
            top = x.where(used, -torch.inf).amax(-2, keepdim=True)
            bottom = x.where(used, torch.inf).amin(-2, keepdim=True)
            offset, spread = (top + bottom) / 2, (top - bottom) / 2
        else:
            offset = shares @ x
            variance = shares @ (x - offset).square()
            if self.mode == "centre":
                variance = variance.mean(-1, keepdim=True).expand_as(offset)
            spread = variance.sqrt()
        # What varies by rounding alone is silenced, not amplified.
        varies = spread > 1e-5 * offset.abs() + 1e-7
        self.offset, self.gain = offset, (1 / spread).where(varies, 0)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.offset) * self.gain
