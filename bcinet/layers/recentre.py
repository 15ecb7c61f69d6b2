"""Label-free adaptation to drift between days."""

import torch
from torch import Tensor, nn

from bcinet.functional.covariance import covariance, outlier_weights, running_sums
from bcinet.functional.linalg import powm, shrink, widen


class Recentre(nn.Module):
    """Maps the running mean of earlier trials' covariances onto the training mean.

    x is (trials, bands, n, n), in recording order; with `signals`, (trials, bands, n, times).
    A trial is changed by the trials before it only. `memory` is the number of trials over which
    the mean forgets. `forward` starts from the training mean, and `step` from a given state.
    """

    root: Tensor
    inverse_root: Tensor

    def __init__(self, size: int, n_bands: int = 1, memory: float = 20, signals: bool = False):
        super().__init__()
        self.decay, self.signals = 1 - 1 / memory, signals
        self.state_size = n_bands * size * size + 1
        # The training mean counts as this many trials at the start.
        self.prior = 3.0
        # An artefact may count as this many ordinary trials, and no more.
        self.loudest = 4.0
        self.register_buffer("root", torch.eye(size).repeat(n_bands, 1, 1))
        self.register_buffer("inverse_root", torch.eye(size).repeat(n_bands, 1, 1))

    def _covariances(self, x: Tensor) -> Tensor:
        return shrink(widen(covariance(x) if self.signals else x), 1e-3)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        covariances = self._covariances(x)
        weights = outlier_weights(covariances, powm(covariances.mean(0), -1.0), self.loudest)
        mean = (weights * covariances).mean(0)
        self.root, self.inverse_root = powm(mean, 0.5).to(x), powm(mean, -0.5).to(x)

    def initial_state(self) -> Tensor:
        """The running sum of whitened covariances, flat, and then its weight."""
        root = widen(self.root)
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device).expand_as(root)
        return self.prior * torch.cat([identity.flatten(), root.new_ones(1)])

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        root, inverse_root = widen(self.root), widen(self.inverse_root)
        white = inverse_root @ self._covariances(x) @ inverse_root
        power = white.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
        capped = (white * self.loudest / power.clamp_min(self.loudest)).flatten(1)
        items = torch.cat([capped, torch.ones_like(capped[:, :1])], dim=1)
        sums = running_sums(items, state.to(items), self.decay)
        means = (sums[:-1, :-1] / sums[:-1, -1:]).reshape(white.shape)
        transport = root @ powm(means, -0.5) @ inverse_root
        moved = transport @ widen(x)
        if not self.signals:
            moved = moved @ transport.mT
        return moved.to(x.dtype), sums[-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x, self.initial_state())[0]


class Unadapted(nn.Module):
    """Stands in for `Recentre` where there is no adaptation."""

    def __init__(self) -> None:
        super().__init__()
        self.state_size = 0

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return x, state

    def forward(self, x: Tensor) -> Tensor:
        return x
