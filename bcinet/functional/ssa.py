"""Stationary subspace analysis (von Bünau et al. 2009), and a test of which sources drift.

Everything here takes whitened covariances of trials in recording order, (trials, n, n). A source
is a direction in that space, and a set of them is an orthonormal basis (n, sources).
"""

import torch
from torch import Tensor

from bcinet.functional.labels import group_means
from bcinet.functional.linalg import eigh, in_range, logm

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
# Of the descent: its most steps, the slope at which it ends, and the steps that L-BFGS remembers.
_STEPS, _TOLERANCE, _MEMORY = 200, 1e-6, 8
# The weight of the penalty that keeps a basis orthonormal.
_STIFFNESS = 0.02


def _scatter(deviations: Tensor) -> Tensor:
    """The mean square (..., n, n) of symmetric matrices (..., count, n, n)."""
    stacked = deviations.flatten(-3, -2)
    return stacked.mT @ stacked / deviations.shape[-3]


def _power(covariances: Tensor, basis: Tensor) -> Tensor:
    """(count, sources), which stays above zero in a dropout."""
    return ((covariances @ basis) * basis).sum(-2).clamp_min(1e-12)


def _without_common_gain(white: Tensor, epoch: Tensor, n_epochs: int) -> Tensor:
    """Each trial over its power in the steadier half of the sources.

    No projection can undo a change of gain that all the sources share.
    """
    epochs = group_means(white, epoch, n_epochs)
    steady = eigh(_scatter(epochs - epochs.mean(0)))[1][:, : white.shape[-1] // 2]
    gains = torch.tensordot(white, steady @ steady.T) / steady.shape[1]
    return white / gains.clamp_min(1e-12)[:, None, None]


def _epoch_means(parts: Tensor, places: Tensor, n_epochs: int) -> Tensor:
    """(shuffles, epochs, n, n) of parts (count, n, n) at their `places` (shuffles, count)."""
    shuffles, count = places.shape
    in_order = torch.empty_like(places).scatter_(1, places, torch.arange(count).expand_as(places))
    starts = torch.arange(shuffles * n_epochs).mul(count).add(n_epochs - 1) // n_epochs
    # It sums the rows of each epoch, where a product with a one-hot matrix would read them all.
    means = torch.nn.functional.embedding_bag(
        in_order.flatten().to(parts.device), parts.flatten(1), starts.to(parts.device), mode="sum"
    )
    sizes = starts.diff(append=torch.tensor([shuffles * count])).to(parts)
    return means.div_(sizes[:, None]).view(shuffles, n_epochs, *parts.shape[1:])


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
    step = max(1, _VALUES_AT_ONCE // max(len(parts), n_epochs * parts[0].numel()))
    scatters = torch.cat(
        [_scatter(_epoch_means(parts, places, n_epochs)) for places in orders.split(step)]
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
    # It is slow to import, and needed only once a source has drifted.
    from scipy.special import fdtri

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
    epoch = torch.arange(len(y), device=y.device) * n_epochs // len(y)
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


def _divergence(bases: Tensor, epochs: Tensor) -> tuple[Tensor, Tensor]:
    """The epochs' mean KL divergence from N(0, I) in each basis (restarts, n, d), and its slope.

    The whitened epochs average to the identity, which leaves only the log-determinants. With
    the basis's own Gram matrix taken off, they depend on the subspace alone, so plain steps
    move along the rotations. A penalty that is zero at any orthonormal basis keeps it so.
    """
    mapped, gram = epochs @ bases.unsqueeze(1), bases.mT @ bases
    factors = torch.linalg.cholesky_ex(bases.mT.unsqueeze(1) @ mapped).L
    gram_factor = torch.linalg.cholesky_ex(gram).L
    skew = gram - torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    logs = factors.diagonal(dim1=-2, dim2=-1).log().sum(-1).mean(1)
    value = gram_factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) - logs
    of_epochs = (mapped @ torch.cholesky_inverse(factors)).mean(1)
    slope = bases @ torch.cholesky_inverse(gram_factor) - of_epochs
    return value + _STIFFNESS * skew.square().sum((-2, -1)), slope + 4 * _STIFFNESS * bases @ skew


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _descend(bases: Tensor, epochs: Tensor) -> tuple[Tensor, Tensor]:
    """L-BFGS with its own step length for each restart, which torch.optim.LBFGS lacks."""
    value, slope = _divergence(bases, epochs)
    length = torch.ones_like(_dot(slope, slope))
    curvature = length.clone()
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    for _ in range(_STEPS):
        if slope.abs().max() < _TOLERANCE:
            break
        direction, weights = slope, []
        for step, change, inverse in reversed(history):
            weights.append(inverse * _dot(step, direction))
            direction = direction - weights[-1] * change
        direction = direction * curvature
        for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
            direction = direction + (weight - inverse * _dot(change, direction)) * step
        step = -length * direction / (2 * _dot(direction, direction).sqrt()).clamp_min(1)
        new_value, new_slope = _divergence(bases + step, epochs)
        better = (new_value <= value)[:, None, None]
        change = new_slope - slope
        convex = better & (_dot(step, change) > 1e-18)
        history = [
            *history[1 - _MEMORY :],
            (step, change, (1 / _dot(step, change)).where(convex, 0)),
        ]
        curvature = (_dot(step, change) / _dot(change, change)).where(convex, curvature)
        bases, slope = (bases + step).where(better, bases), new_slope.where(better, slope)
        value, length = torch.minimum(value, new_value), (length / 4).masked_fill(better, 1)
    return bases, value


def whitener(mean: Tensor) -> Tensor:
    """(rank, n): takes a covariance (n, n) to the identity, leaving out dead directions."""
    values, vectors = eigh(mean)
    live = in_range(values)
    return (vectors[:, live] / values[live].sqrt()).T


def stationary_basis(white: Tensor, n_stationary: int, restarts: int, seed: int) -> Tensor:
    """The orthonormal basis (n, n_stationary) in which whitened covariances differ least.

    `white` is (epochs, n, n), and averages to the identity. The first restart begins at the
    second-order solution and the others at random rotations.
    """
    rank = white.shape[-1]
    identity = torch.eye(rank, dtype=white.dtype, device=white.device)
    # The trace of identity keeps an epoch with a dropout positive definite.
    white = (1 - 1e-6) * white + 1e-6 * identity
    generator = torch.Generator().manual_seed(seed)
    starts = torch.randn(restarts, rank, n_stationary, generator=generator, dtype=torch.float64)
    starts = starts.to(white.dtype).to(white.device)
    starts[0] = eigh(((white - identity) @ (white - identity)).mean(0))[1][:, :n_stationary]
    bases, values = _descend(torch.linalg.qr(starts).Q, white)
    return torch.linalg.qr(bases[values.argmin()]).Q


def complement(basis: Tensor) -> Tensor:
    """An orthonormal basis (n, n - d) of what is orthogonal to the columns of (n, d)."""
    return eigh(basis @ basis.T)[1][:, : len(basis) - basis.shape[1]]


def _pivots(rows: Tensor) -> Tensor:
    """The d of the rows (n, d) that a pivoted QR decomposition takes. Torch has none."""
    chosen = []
    for _ in range(rows.shape[1]):
        chosen.append(rows.square().sum(1).argmax(0, keepdim=True))
        pivot = rows[chosen[-1]]
        rows = rows - rows @ pivot.T @ pivot / pivot.square().sum()
    return torch.cat(chosen).sort().values


def keeping(filters: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The projection and the patterns (d, n) that keep d white sources, given as filters (d, n).

    SSA fixes a subspace, not a basis of it. In a white basis a local rhythm is spread over all
    the sources, and features of single sources lose it. So each row of the projection gives the
    stationary part of one channel.
    """
    patterns = filters @ mean
    mixing = patterns.T[_pivots(patterns.T)]
    return mixing @ filters, torch.linalg.solve(mixing.T, patterns)


def removing(filters: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The projection and the patterns (n - d, n) that regress d white sources out of the channels.

    The d channels that then follow from the others are left out. Unlike `keeping`, this spares
    directions that are too faint to whiten beside a very loud source.
    """
    identity = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
    if not len(filters):
        return identity, identity
    left_out = _pivots(filters.T)
    kept = identity[left_out].sum(0) == 0
    projection = identity - mean @ filters.T @ filters
    patterns = identity - torch.linalg.solve(filters[:, left_out], filters).T @ identity[left_out]
    return projection[kept], patterns[kept]


def balanced_epochs(covariances: Tensor, y: Tensor, trials_per_epoch: int) -> Tensor:
    """The mean covariances (epochs, n, n) of consecutive trials, among which is every class.

    Each class counts equally in each epoch, or a chance surplus of one would look like drift.
    """
    labels = y.tolist()
    numbers = assign_epochs(labels, trials_per_epoch)
    epoch = torch.tensor(numbers, device=y.device)
    cells = torch.stack([epoch.where(y == label, -1) for label in sorted(set(labels))])
    return group_means(covariances, cells, max(numbers) + 1).mean(0)


def assign_epochs(y: list[int], trials_per_epoch: int) -> list[int]:
    """An epoch number for each trial. An epoch grows past its size until it holds every class."""
    classes = set(y)
    numbers: list[int] = []
    epoch, current = 0, []
    for label in y:
        current.append(label)
        if len(current) >= trials_per_epoch and set(current) == classes:
            numbers += [epoch] * len(current)
            epoch, current = epoch + 1, []
    return numbers + [max(epoch - 1, 0)] * len(current)
