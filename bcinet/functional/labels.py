"""Labels as masks. A label of -1 keeps a trial out of a problem, such as a fold."""

import torch
from torch import Tensor


def one_hot(y: Tensor, n_classes: int, dtype: torch.dtype) -> Tensor:
    """(..., trials) to (..., trials, classes), with a row of zeros for a label of -1."""
    return (y.unsqueeze(-1) == torch.arange(n_classes, device=y.device)).to(dtype)


def class_shares(y: Tensor, n_classes: int, dtype: torch.dtype) -> Tensor:
    """(..., classes, trials) whose product with per-trial values gives the class means."""
    members = one_hot(y, n_classes, dtype).mT
    return members / members.sum(-1, keepdim=True).clamp_min(1)
