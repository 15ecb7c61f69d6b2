"""Stationary subspace analysis as a spatial projection."""

import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.functional import ssa
from bcinet.functional.covariance import covariance
from bcinet.functional.labels import class_shares

# The study of 2016 kept 16 sources of 22, with 24 epochs of 12 trials in 4 classes.
_SHARE_KEPT = 16 / 22
_EPOCHS = 24


class SSA(nn.Module):
    """Keeps the sources whose covariance changes least over time (von Bünau et al. 2009).

    (..., channels, times) to (..., n_stationary, times). `fit` takes band-passed trials
    (trials, channels, times) in recording order.
    """

    projection: Tensor

    def __init__(
        self,
        n_stationary: int | None = None,
        trials_per_epoch: int | None = None,
        restarts: int = 5,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.n_stationary, self.trials_per_epoch = n_stationary, trials_per_epoch
        self.restarts, self.seed = restarts, seed
        self.register_buffer("projection", torch.empty(0, 0))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor) -> None:
        covariances = covariance(x).cpu().double()
        size = self.trials_per_epoch or max(len(y.unique()), round(len(y) / _EPOCHS))
        numbers = torch.tensor(ssa.assign_epochs(y.tolist(), size))
        # Each class counts equally in each epoch, or a chance surplus of one would look like drift.
        cells = torch.stack([numbers.where(y.cpu() == label, -1) for label in y.unique().tolist()])
        shares = class_shares(cells, int(numbers.max()) + 1, covariances.dtype).mean(0)
        epochs = torch.tensordot(shares, covariances, dims=1)
        kept = self._sources(len(ssa.whitener(epochs.mean(0))), len(epochs), len(y), size)
        projection = ssa.stationary_projection(epochs, kept, self.restarts, self.seed)
        self.projection = projection.to(x).contiguous()

    def _sources(self, rank: int, n_epochs: int, n_trials: int, size: int) -> int:
        if rank < 3:
            raise InputError(
                f"SSA needs at least 3 independent channels, and there are {rank}. "
                "Use preprocess=none."
            )
        # Covariances alone identify D - d non-stationary sources from D - d + 2 epochs.
        fewest = rank + 2 - n_epochs
        kept = self.n_stationary or min(max(round(rank * _SHARE_KEPT), fewest), rank - 1)
        if kept >= rank:
            raise InputError(
                f"preprocess.n_stationary={kept} would remove nothing from {rank} independent "
                f"channels. Give {rank - 1} or fewer."
            )
        if kept < fewest:
            other = f"raise preprocess.n_stationary to {fewest}, " if fewest < rank else ""
            raise InputError(
                f"SSA needs {rank - kept + 2} epochs to keep {kept} of {rank} sources, but "
                f"{n_trials} trials make {n_epochs} epochs of {size} or more with every class. "
                f"Lower preprocess.trials_per_epoch, {other}or use preprocess=none."
            )
        return kept

    def forward(self, x: Tensor) -> Tensor:
        return self.projection @ x
