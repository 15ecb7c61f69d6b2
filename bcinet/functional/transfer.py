"""Aligning people on their mean covariance, and a ridge regression that starts from a prior."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from bcinet.functional.covariance import upper_triangle
from bcinet.functional.labels import are_uneven, one_hot, trial_weights
from bcinet.functional.linalg import eigh, mean_diagonal, powm, widen
from bcinet.functional.linear import trial_basis

# A trial counts in a mean as if it had at most this many times the median power.
_LOUDEST = 2.0
# The trust in a prior before any trial of the new person, and its standard deviation.
TRUST, _DOUBT = 0.75, 0.6
# Fewer trials than this cannot take all the trust away, since a few may be lapses or artefacts.
_TO_OVERRULE = 10
# Penalties for features of unit norm, of which `PENALTY` is usually the likeliest before any trial.
_PENALTIES, PENALTY = (-1.5, 2.0, 8), 1.5
# Each class starts with so many trials, since a few trials say little of how common it is.
_PSEUDO_TRIALS = 25
# The log-odds of a class for each standard deviation of other people's scores, in weak to strong
# users. In a share of people it is nothing, and a share of anyone's trials are lapses.
_SLOPES, _UNSERVED, _LAPSES = (0.5, 1.0, 2.0, 4.0), 0.2, 0.06
# The odds against exchanged classes, and the fewest trials that must speak for them. The odds grow
# with the trials, since a true exchange then shows plainly, and chance does not.
_ODDS, _TO_MIRROR = 8, 5


def mean_covariance(covariances: Tensor) -> Tensor:
    """The mean over the first axis of (trials, ..., n, n), which no loud trial dominates."""
    power = mean_diagonal(covariances).clamp_min(1e-30)
    weights = (_LOUDEST * power.median(0).values / power).clamp_max(1)
    return widen((weights * covariances).mean(0))


def aligned_vectors(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Tangent vectors (trials, features) of (trials, bands, n, n) at their mean, and its whitener.

    Whitened matrices are well conditioned, so their logarithms keep the input's precision.
    """
    whitener = powm(mean_covariance(covariances), -0.5).to(covariances.dtype)
    values, vectors = eigh(whitener @ covariances @ whitener, wide=False)
    logarithms = (vectors * values.clamp_min(1e-7).log().unsqueeze(-2)) @ vectors.mT
    return upper_triangle(logarithms).flatten(1), whitener


def _as_matrices(weights: Tensor, size: int) -> Tensor:
    """The inverse of `upper_triangle`."""
    rows, columns = torch.triu_indices(size, size)
    matrices = weights.new_zeros(*weights.shape[:-1], size, size)
    matrices[..., rows, columns] = weights / torch.where(rows == columns, 2, 2**0.5)
    return matrices + matrices.mT


class Embedding(NamedTuple):
    """The rows of a covariance: `delays` copies of the channels, each `lag` seconds later."""

    n_channels: int
    delays: int
    lag: float

    @property
    def size(self) -> int:
        return self.n_channels * self.delays

    @property
    def n_features(self) -> int:
        return self.size * (self.size + 1) // 2


def _delay_map(old: Embedding, new: Embedding) -> Tensor:
    """(new, new, old, old) delays: how each pair of copies takes over the old pairs' weights."""
    ratio = old.lag / new.lag if min(old.delays, new.delays) > 1 else 1.0
    if old.delays == new.delays and abs(ratio - 1) < 0.01:
        return torch.eye(old.delays**2).view((old.delays,) * 4)
    was, now = (torch.arange(d)[:, None] - torch.arange(d) for d in (old.delays, new.delays))
    # Only the time between two copies matters, and band-limited covariances interpolate by sinc.
    return torch.sinc(now[..., None, None] - ratio * was) / (old.delays - was.abs())


def carried_over(weights: Tensor, old: Embedding, new: Embedding, places: list[int]) -> Tensor:
    """Weights (..., features) on aligned tangent vectors of unit norm, for another cap and rate.

    `places` has each new channel's position among the old ones, or -1 for one that is not there.
    """
    channels = one_hot(torch.tensor(places), old.n_channels, weights.dtype)
    blocks = _as_matrices(weights, old.size).unflatten(-1, (old.delays, -1))
    blocks = channels @ blocks.unflatten(-3, (old.delays, -1)).transpose(-3, -2) @ channels.T
    moved = torch.einsum("abcd,...cdij->...aibj", _delay_map(old, new).to(weights), blocks)
    # With more channels, each entry is a smaller share of the unit norm.
    gain = new.n_channels / old.n_channels
    return gain * upper_triangle(moved.flatten(-2).flatten(-3, -2))


def places_in_vector(channels: list[int], embedding: Embedding) -> Tensor:
    """Where the tangent features of some channels, in ascending order, lie among those of all."""
    copies = torch.arange(embedding.delays)[:, None] * embedding.n_channels
    rows = (copies + torch.tensor(channels)).flatten()
    first, second = rows[torch.triu_indices(len(rows), len(rows))]
    return first * embedding.size - first * (first + 1) // 2 + second


def group_ridge(gram: Tensor, sums: Tensor, sizes: Tensor, penalty: float) -> Tensor:
    """Ridge weights (classes, features), scaled by how well they predict a group that is left out.

    `gram` is X'X over all trials, `sums` (groups, features, classes) each group's X'Y, and `sizes`
    its number of trials. Weights that predict nothing in other groups come out as zero.
    """
    gram, sums = widen(gram), widen(sums)
    factor = torch.linalg.cholesky(gram + penalty * torch.eye(len(gram), dtype=gram.dtype))
    by_group = torch.cholesky_solve(sums.transpose(0, 1).flatten(1), factor)
    by_group = by_group.unflatten(1, (len(sums), -1)).transpose(0, 1)
    others = by_group.sum(0) - by_group
    power = ((others * (gram @ others)).sum((1, 2)) * sizes).sum() / sizes.sum()
    slope = (sums * others).sum() / power.clamp_min(1e-30)
    return slope.clamp_min(0) * by_group.sum(0).T


class Posterior(NamedTuple):
    """Weights (classes, features), biases, and each trial's scores without its own label."""

    weight: Tensor
    bias: Tensor
    held_out: Tensor
    trust: float


def ridge_from_prior(
    x: Tensor,
    y: Tensor,
    prior: Tensor,
    penalty: float | None = None,
    likeliest: float = PENALTY,
    balance: bool = False,
    days: Tensor | None = None,
) -> Posterior:
    """Regress one-hot labels on centred x (trials, features) of about unit norm.

    The weights are `trust * prior` plus a ridge regression on what that leaves. The trust is the
    mode of its posterior, and the penalties are averaged by theirs, unless one is given. Their
    prior is log-normal around the `likeliest`. With `balance`, uneven classes weigh alike.
    `days` numbers each trial's day from 0, if each day was centred on its own.
    """
    x, prior = widen(x), widen(prior)
    count, n_classes = len(x), len(prior)
    labels = one_hot(y, n_classes, x.dtype)
    used = trial_weights(y, n_classes, x.dtype, balance)[:, None]
    centre, sizes, roots = (used * x).mean(0), (used * labels).sum(0), used.sqrt()
    x, targets = roots * (x - centre), roots * (labels - sizes / count)
    expected = x @ prior.T
    # A day's rows add up to zero, so the others would give a left-out trial away.
    days = torch.zeros_like(y) if days is None else days
    on_days = one_hot(days, int(days.max()) + 1, x.dtype)
    of_day, free = on_days @ (on_days.T @ used), count - on_days.shape[1]
    values, basis = trial_basis(x)
    penalties = torch.logspace(*_PENALTIES, dtype=x.dtype, device=x.device)[:, None]
    penalties = x.new_full((1, 1), penalty) if penalty else penalties
    kept = values / (values + penalties)

    def product(a: Tensor, b: Tensor) -> Tensor:
        """For each penalty, a' (I + X X' / penalty)^-1 b."""
        return (a * b).sum() - kept @ ((basis.T @ a) * (basis.T @ b)).sum(1)

    def chances(residuals: Tensor) -> Tensor:
        misfit = free * product(residuals, residuals).clamp_min(1e-12).log()
        evidence = -(n_classes - 1) / 2 * (misfit + (values / penalties).log1p().sum(1))
        return (evidence - (penalties[:, 0] / likeliest).log() ** 2 / 2).softmax(0)

    shares = chances(targets - TRUST * expected)
    noise = shares @ product(targets, targets) / (free * (n_classes - 1))
    agreement, power = (shares @ product(expected, other) for other in (targets, expected))
    trust = (TRUST * noise / _DOUBT**2 + agreement) / (noise / _DOUBT**2 + power)
    trust = trust.clamp_min(TRUST * max(1 - count / _TO_OVERRULE, 0)) * prior.any()
    residuals = targets - trust * expected
    inverses = chances(residuals) @ (1 / (values + penalties))
    dual = basis @ (inverses[:, None] * (basis.T @ residuals))
    weight = trust * prior + dual.T @ x
    leverage = basis.square() @ (inverses * values) + (used / of_day)[:, 0]
    errors = (targets - x @ weight.T) / (1 - leverage).clamp_min(1e-9)[:, None]
    # Leaving a trial out also makes its class rarer, which is no fault of the weights.
    held_out = (targets - errors + targets * used / (of_day - used)) / roots
    bias = (sizes + _PSEUDO_TRIALS) / (count + n_classes * _PSEUDO_TRIALS) - 1 / n_classes
    # A rare class is fitted more closely than it is predicted, which only left-out trials show.
    bias -= (used * held_out).mean(0) * (are_uneven(labels)[0] & balance)
    return Posterior(weight, bias - weight @ centre, held_out + bias, float(trust))


def _evidence_of_exchange(scores: Tensor, is_first: Tensor) -> float:
    """The log odds for labels that run against `scores` (trials,), whatever their scale."""
    if is_first.all() or not is_first.any():
        return -math.inf
    # Midway between the classes, so that neither a bias nor a rare class is evidence.
    scores = scores - (scores[is_first].mean() + scores[~is_first].mean()) / 2
    margins = scores.where(is_first, -scores) / scores.square().mean().sqrt().clamp_min(1e-30)
    if (margins < 0).sum() < _TO_MIRROR:
        return -math.inf

    def over_chance(margins: Tensor) -> Tensor:
        right = (margins.new_tensor(_SLOPES)[:, None] * margins).sigmoid()
        by_slope = (_LAPSES + 2 * (1 - _LAPSES) * right).log().sum(1)
        return by_slope.logsumexp(0) - math.log(len(_SLOPES))

    served = over_chance(margins) + math.log(1 - _UNSERVED)
    honest = served.logaddexp(served.new_tensor(_UNSERVED).log())
    return float(over_chance(-margins) - honest) - math.log(max(_ODDS, len(scores)))


def class_order(scores: Tensor, y: Tensor) -> list[int]:
    """For each class, the column of other people's `scores` (trials, classes) that stands for it.

    That is its own, unless the labels show that two classes are exchanged, as by a lab's event
    codes or wiring. A column that never varies is a class that the other people lack.
    """
    order = list(range(scores.shape[1]))
    pairs = list(combinations([label for label in order if scores[:, label].diff().any()], 2))

    def evidence(pair: tuple[int, int]) -> float:
        first, second = pair
        rows = (y == first) | (y == second)
        difference = scores[rows, order[first]] - scores[rows, order[second]]
        return _evidence_of_exchange(widen(difference), y[rows] == first)

    for _ in pairs:
        first, second = max(pairs, key=evidence)
        if evidence((first, second)) <= math.log(len(pairs)):
            break
        order[first], order[second] = order[second], order[first]
    return order
