"""Labels as masks. A label of -1 keeps a trial out of a problem, such as a fold."""

import torch
from torch import Tensor

_FEW_GROUPS = 64
# Classes are uneven if the commonest has more than so many times the trials of the rarest.
_UNEVEN = 1.5


def one_hot(y: Tensor, n_classes: int, dtype: torch.dtype) -> Tensor:
    """(..., trials) to (..., trials, classes), with a row of zeros for a label of -1."""
    return (y.unsqueeze(-1) == torch.arange(n_classes, device=y.device)).to(dtype)


def class_shares(y: Tensor, n_classes: int, dtype: torch.dtype) -> Tensor:
    """(..., classes, trials) whose product with per-trial values gives the class means."""
    members = one_hot(y, n_classes, dtype).mT
    return members / members.sum(-1, keepdim=True).clamp_min(1)


def are_uneven(members: Tensor) -> Tensor:
    """(..., 1, 1) for one-hot labels (..., trials, classes). A class without trials is ignored."""
    sizes = members.sum(-2, keepdim=True)
    rarest = sizes.where(sizes > 0, torch.inf).amin(-1, keepdim=True)
    return sizes.amax(-1, keepdim=True) > _UNEVEN * rarest


def trial_weights(
    y: Tensor,
    n_classes: int,
    dtype: torch.dtype,
    balance: bool = True,
    sample_weight: Tensor | None = None,
) -> Tensor:
    """(..., trials) of mean 1, by which uneven classes count alike. A label of -1 weighs nothing.

    Classes that are about even are left as they are, and so are any without `balance`. Any
    `sample_weight` multiplies the result.
    """
    members = one_hot(y, n_classes, dtype)
    if balance:
        sizes = members.sum(-2, keepdim=True)
        even = sizes.sum(-1, keepdim=True) / (sizes > 0).sum(-1, keepdim=True)
        members = members * (even / sizes.clamp_min(1)).where(are_uneven(members), 1)
    return members.sum(-1) if sample_weight is None else members.sum(-1) * sample_weight.to(members)


def group_means(values: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    """The means (..., groups, *rest) of values (trials, *rest), by their groups (..., trials)."""
    if n_groups <= _FEW_GROUPS:
        return torch.tensordot(class_shares(groups, n_groups, values.dtype), values, dims=1)
    # Groups that grow in number with the trials would make that product quadratic.
    rows = torch.cat([values.reshape(len(values), -1), values.new_ones(len(values), 1)], dim=1)
    sums = torch.stack(
        [
            rows.new_zeros(1 + n_groups, rows.shape[1]).index_add_(0, 1 + grouping, rows)[1:]
            for grouping in groups.reshape(-1, len(values))
        ]
    )
    means = sums[..., :-1] / sums[..., -1:].clamp_min(1)
    return means.reshape(*groups.shape[:-1], n_groups, *values.shape[1:])
