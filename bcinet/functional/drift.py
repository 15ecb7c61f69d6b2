"""Which sources drift by more than chance allows, by a permutation test on trials' covariances."""

import torch
from torch import Tensor

from bcinet.functional.labels import class_shares
from bcinet.functional.linalg import eigh

_SHUFFLES = 99


def drifting_basis(white: Tensor, y: Tensor, trials_per_epoch: int, seed: int) -> Tensor:
    """An orthonormal basis (n, d) of what drifts in whitened covariances (trials, n, n)."""
    n_trials, size = white.shape[:2]
    n_epochs = n_trials // trials_per_epoch
    labels, y = y.unique(return_inverse=True)
    means = torch.tensordot(class_shares(y, len(labels), white.dtype), white, dims=1)
    generator = torch.Generator().manual_seed(seed)
    epoch = torch.arange(n_trials) * n_epochs // n_trials
    orders = [
        epoch,
        *(epoch[torch.randperm(n_trials, generator=generator)] for _ in range(_SHUFFLES)),
    ]
    shares = class_shares(torch.stack(orders).to(y.device), n_epochs, white.dtype)
    epochs = torch.tensordot(shares, white - means[y], dims=1).flatten(1, 2)
    scatters = epochs.mT @ epochs / n_epochs
    between = means - means.mean(0)
    values, vectors = eigh(scatters[1:].mean(0) + (between @ between).mean(0))
    scale = vectors / values.sqrt()
    ratios, directions = eigh(scale.T @ scatters @ scale)
    count = min(int((ratios[0] > ratios[1:, -1].quantile(0.95)).sum()), size // 4)
    return torch.linalg.qr((vectors * values.sqrt()) @ directions[0, :, size - count :]).Q
