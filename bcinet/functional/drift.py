"""Which sources drift, by more than chance allows and by enough to be worth removing.

Everything here takes whitened covariances of trials in recording order, (trials, n, n). A source
is a direction in that space, and a set of them is an orthonormal basis (n, sources).
"""

import torch
from scipy.special import fdtri
from torch import Tensor

from bcinet.functional.labels import group_means
from bcinet.functional.linalg import eigh, logm

FEWEST_KEPT = 3
FEWEST_EPOCHS = 4
_SHUFFLES = 99
_FALSE_ALARMS = 0.05
# Longer epochs are shuffled in this many parts, which bounds the work for any number of trials.
_PARTS = 12
_VALUES_AT_ONCE = 2**21
# The least standard deviation of the first removed source's log power over the epochs.
_LEAST_DRIFT = 0.3
# It rises to this over the sources left, since each of a few channels is worth more,
_FEW_SOURCES = 4.0
# and to this times the sources for each trial, since the worst of many looks worse than it is.
_FEW_TRIALS = 1.0
# Later sources need only this share of it: half-removed drift can be worse than all of it.
_FOLLOWING = 0.5
# A source whose power tells the classes apart at this level must drift this many times as much.
_CLASS_LEVEL = 0.001
_CLASS_MARGIN = 4.0


def _scatter(deviations: Tensor) -> Tensor:
    """The mean square (..., n, n) of symmetric matrices (..., count, n, n)."""
    stacked = deviations.flatten(-3, -2)
    return stacked.mT @ stacked / deviations.shape[-3]


def _power(covariances: Tensor, basis: Tensor) -> Tensor:
    """(count, sources), which stays above zero in a dropout."""
    return ((covariances @ basis) * basis).sum(-2).clamp_min(1e-12)


def _epoch_numbers(count: int, n_epochs: int, device: torch.device) -> Tensor:
    return torch.arange(count, device=device) * n_epochs // count


def _without_common_gain(white: Tensor, epoch: Tensor, n_epochs: int) -> Tensor:
    """Each trial over its power in the steadier half of the sources.

    No projection can undo a change of gain that all the sources share.
    """
    epochs = group_means(white, epoch, n_epochs)
    steady = eigh(_scatter(epochs - epochs.mean(0)))[1][:, : white.shape[-1] // 2]
    gains = torch.tensordot(white, steady @ steady.T) / steady.shape[1]
    return white / gains.clamp_min(1e-12)[:, None, None]


def _beyond_chance(white: Tensor, y: Tensor, n_classes: int, n_epochs: int, seed: int) -> Tensor:
    """The subspace in which the epochs scatter more than those of shuffled trials do."""
    class_means = group_means(white, y, n_classes)
    # Whitened values need no more than float32, which halves the shuffles' time.
    parts = (white - class_means[y]).float()
    if (length := len(parts) // (_PARTS * n_epochs)) > 1:
        parts = parts[len(parts) % length :].unflatten(0, (-1, length)).mean(1)
    generator = torch.Generator().manual_seed(seed)
    orders = torch.rand(1 + _SHUFFLES, len(parts), generator=generator).argsort(stable=True)
    orders[0] = torch.arange(len(parts))
    epochs = _epoch_numbers(len(parts), n_epochs, y.device)[orders.to(y.device)]
    step = max(1, _VALUES_AT_ONCE // (n_epochs * max(len(parts), parts[0].numel())))
    scatters = torch.cat(
        [_scatter(group_means(parts, some, n_epochs)) for some in epochs.split(step)]
    )
    scatters = scatters.to(white.dtype)

    # A source that is erratic from trial to trial, or differs between classes, must drift more.
    values, vectors = eigh(scatters[1:].mean(0) + _scatter(class_means - class_means.mean(0)))
    roots = values.clamp_min(1e-10).sqrt()
    ratios, directions = eigh((vectors / roots).T @ scatters @ (vectors / roots), wide=False)
    # Each shuffle's largest ratio sets the level, so it holds for all directions together.
    level = ratios[1:, -1].sort().values[-round(_FALSE_ALARMS * (1 + _SHUFFLES))]
    return torch.linalg.qr((vectors * roots) @ directions[0][:, ratios[0] > level]).Q


def by_drift(basis: Tensor, epochs: Tensor) -> tuple[Tensor, Tensor]:
    """A subspace's sources, strongest drift first, and the deviation of each one's log power.

    `epochs` holds whitened covariances, (epochs, n, n).
    """
    logs = logm(basis.T @ epochs @ basis)
    variances, rotation = eigh(_scatter(logs - logs.mean(0)))
    return basis @ rotation.flip(-1), variances.flip(-1).clamp_min(0).sqrt()


def _class_effect(
    log_power: Tensor, y: Tensor, n_classes: int, epoch: Tensor, n_epochs: int
) -> Tensor:
    """The deviation of log power (trials, sources) between classes, or 0 where chance explains it.

    Classes are compared within epochs, where drift cannot hide their difference.
    """
    between, within = n_classes - 1, len(y) - n_epochs - n_classes + 1
    if min(between, within) < 1:
        return torch.zeros_like(log_power[0])
    local = log_power - group_means(log_power, epoch, n_epochs)[epoch]
    effect = group_means(local, y, n_classes)[y]
    explained, rest = effect.square().mean(0), (local - effect).square().mean(0)
    level = float(fdtri(between, within, 1 - _CLASS_LEVEL))
    return explained.sqrt() * (explained / between > level * rest / within)


def drifting_sources(white: Tensor, y: Tensor, n_epochs: int, seed: int) -> Tensor:
    """The sources (n, removed) to remove, strongest drift first. There may be none."""
    size = white.shape[-1]
    labels, y = y.unique(return_inverse=True)
    epoch = _epoch_numbers(len(y), n_epochs, y.device)
    white = _without_common_gain(white, epoch, n_epochs)
    basis = _beyond_chance(white, y, len(labels), n_epochs, seed)
    if not basis.shape[1]:
        return basis
    basis, drifts = by_drift(basis, group_means(white, epoch, n_epochs))
    effects = _class_effect(_power(white, basis).log(), y, len(labels), epoch, n_epochs)
    chosen: list[int] = []
    for source, (drift, effect) in enumerate(zip(drifts.tolist(), effects.tolist(), strict=True)):
        left = size - len(chosen) - 1
        if left < max(FEWEST_KEPT, size / 2):
            break
        least = max(_LEAST_DRIFT, _FEW_SOURCES / left, _FEW_TRIALS * size / len(y))
        if drift > max(least * (_FOLLOWING if chosen else 1), _CLASS_MARGIN * effect):
            chosen.append(source)
    return basis[:, chosen]
