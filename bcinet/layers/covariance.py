"""Covariances of band-passed trials, and the features that need nothing else."""

import torch
from torch import Tensor, nn

from bcinet.functional import covariance as maths
from bcinet.functional import csp
from bcinet.functional.linalg import powm, shrink, widen
from bcinet.layers.selection import Pool


class Covariance(nn.Module):
    """(..., bands, channels, times) to (..., bands * segments, n, n).

    `delays` copies of the channels, `lag` samples apart, make n = delays * channels. Each of
    `segments` equal parts of the window gets a covariance of its own.
    """

    def __init__(self, delays: int = 1, lag: int = 1, segments: int = 1) -> None:
        super().__init__()
        self.delays, self.lag, self.segments = delays, lag, segments

    def forward(self, x: Tensor) -> Tensor:
        embedded = maths.delay_embed(x, self.delays, self.lag)
        return maths.covariance(maths.split_segments(embedded, self.segments))


class CSP(nn.Module):
    """Log-variance along common spatial patterns (Ramoser et al. 2000).

    (..., trials, bands * segments, channels, channels) to (..., trials, features). `fit` solves
    the closed form; its leading dimensions, on x or y, are separate problems. After it the
    filters can be trained on. They are held in whitened space, where that is well conditioned.
    """

    whitener: Tensor

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_bands: int = 1,
        pairs: int = 3,
        shrinkage: float = 0.001,
        segments: int = 1,
    ) -> None:
        super().__init__()
        self.n_classes, self.n_bands, self.segments = n_classes, n_bands, segments
        self.pairs, self.shrinkage = max(1, min(pairs, n_channels // 2)), shrinkage
        self.n_problems = 1 if n_classes == 2 else n_classes
        shape = (n_bands, 2 * self.pairs * self.n_problems, n_channels)
        self.directions = nn.Parameter(torch.randn(shape) / n_channels**0.5)
        self.register_buffer("whitener", torch.eye(n_channels).repeat(n_bands, 1, 1))
        self.lr_scale = 0.1

    def filters(self) -> Tensor:
        """(..., bands, filters, channels)."""
        return self.directions @ self.whitener

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        if self.segments > 1:
            x = x.unflatten(-3, (self.n_bands, self.segments)).mean(-3)
        means = csp.class_covariances(x, y, self.n_classes)
        self.directions.data, whitener = csp.solve_csp(means, self.pairs, self.shrinkage)
        self.whitener = whitener.contiguous()

    def forward(self, x: Tensor) -> Tensor:
        filters = self.filters()
        if self.segments > 1:
            filters = filters.repeat_interleave(self.segments, dim=-3)
        return csp.log_variance(x, filters).flatten(-2)

    def filter_names(self, classes: list[str]) -> list[str]:
        return [
            f"CSP {classes[problem]} {end} {rank + 1}"
            for problem in range(self.n_problems)
            for end in ("high", "low")
            for rank in range(self.pairs)
        ]

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        parts = (
            [f" part {part + 1}" for part in range(self.segments)] if self.segments > 1 else [""]
        )
        filters = self.filter_names(classes)
        return [f"{name}{band}{part}" for band in bands for part in parts for name in filters]

    def pools(self) -> list[Pool]:
        """Each class against the rest chooses among its own filters, and pairs stay together."""
        numbers = torch.arange(self.n_bands * self.segments * self.n_problems * 2 * self.pairs)
        numbers = numbers.reshape(-1, self.n_problems, 2, self.pairs).transpose(0, 1)
        return [
            Pool(own.flatten(), partners=own.flip(1).flatten(), target=problem)
            for problem, own in enumerate(numbers)
        ]


class Tangent(nn.Module):
    """Shrunk covariances in the tangent space at their geometric mean (Barachant et al. 2012).

    (..., trials, bands, n, n) to (..., trials, bands * n * (n + 1) / 2), where n is
    `n_channels * delays`.
    """

    whitener: Tensor

    def __init__(
        self, n_channels: int, n_bands: int = 1, shrinkage: float = 0.001, delays: int = 1
    ) -> None:
        super().__init__()
        self.shrinkage, self.delays = shrinkage, delays
        self.register_buffer("whitener", torch.eye(n_channels * delays).repeat(n_bands, 1, 1))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        mean = maths.riemannian_mean(shrink(widen(x), self.shrinkage), steps=2)
        self.whitener = powm(mean, -0.5).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        vectors = maths.tangent_vectors(shrink(widen(x), self.shrinkage), widen(self.whitener))
        return vectors.flatten(-2).to(x.dtype)

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        rows = [f"{c}+{d}" if d else c for d in range(self.delays) for c in channels]
        pairs = [f"{row}×{column}" for i, row in enumerate(rows) for column in rows[i:]]
        return [f"{pair} tangent{band}" for band in bands for pair in pairs]
