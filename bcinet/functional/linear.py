"""Closed-form linear classifiers for features x (..., trials, features)."""

from torch import Tensor

from bcinet.functional.labels import class_shares, one_hot
from bcinet.functional.linalg import eigh, widen


def _ledoit_wolf(residuals: Tensor, count: Tensor) -> Tensor:
    """The shrinkage (..., 1, 1) of Ledoit and Wolf (2004) for centred rows."""
    size = residuals.shape[-1]
    gram = residuals @ residuals.mT if size > residuals.shape[-2] else residuals.mT @ residuals
    norms = residuals.square().sum(-1, keepdim=True)
    energy = gram.square().sum((-2, -1), keepdim=True) / count**2
    noise = (norms.square().sum(-2, keepdim=True) / count - energy) / count
    distance = energy - (norms.sum(-2, keepdim=True) / count) ** 2 / size
    return (noise / distance.clamp_min(1e-30)).clamp(0, 1)


def lda(x: Tensor, y: Tensor, n_classes: int, shrinkage: float | None) -> tuple[Tensor, Tensor]:
    """Weights (..., classes, features) and biases (..., classes) of linear discriminant analysis.

    A shrinkage of None is Ledoit and Wolf's. The covariance is inverted through the smaller of
    its two Gram matrices, so thousands of features cost little.
    """
    x = widen(x)
    members = one_hot(y, n_classes, x.dtype)
    count = members.sum((-2, -1), keepdim=True)
    means = class_shares(y, n_classes, x.dtype) @ x
    residuals = (x - members @ means) * members.sum(-1, keepdim=True)
    amount = _ledoit_wolf(residuals, count) if shrinkage is None else count * 0 + shrinkage
    amount = amount.clamp_min(1e-9)
    level = residuals.square().sum((-2, -1), keepdim=True) / (count * x.shape[-1])
    ridge = amount * level.clamp_min(1e-12)
    rows = residuals * ((1 - amount) / count).sqrt()
    if x.shape[-1] <= x.shape[-2]:
        weights = means @ _inverse(rows.mT @ rows, ridge)
    else:
        weights = (means - means @ rows.mT @ _inverse(rows @ rows.mT, ridge) @ rows) / ridge
    priors = members.sum(-2) / count.squeeze(-1)
    return weights, priors.clamp_min(1e-12).log() - (weights * means).sum(-1) / 2


def _inverse(gram: Tensor, ridge: Tensor) -> Tensor:
    values, vectors = eigh(gram)
    return (vectors / (values.clamp_min(0).unsqueeze(-2) + ridge)) @ vectors.mT


def trial_basis(x: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., k) and vectors (..., trials, k) of x x', via the smaller Gram matrix."""
    if x.shape[-1] >= x.shape[-2]:
        values, basis = eigh(x @ x.mT)
    else:
        values, directions = eigh(x.mT @ x)
        basis = (
            x @ directions / values.clamp_min(1e-12 * values[..., -1:] + 1e-30).sqrt()[..., None, :]
        )
    return values.clamp_min(0), basis


def ridge(x: Tensor, y: Tensor, n_classes: int, penalties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Ridge regression on one-hot labels, at the penalty with the least leave-one-out error.

    `penalties` are multiples of a trial's mean squared distance from the mean trial. Returns
    weights (..., classes, features), biases (..., classes) and each trial's leave-one-out
    scores (..., trials, classes).
    """
    x = widen(x)
    targets = one_hot(y, n_classes, x.dtype)
    used = targets.sum(-1, keepdim=True)
    count = used.sum(-2, keepdim=True)
    centre, prior = used.mT @ x / count, targets.sum(-2, keepdim=True) / count
    x, centred = (x - centre) * used, (targets - prior) * used
    values, basis = trial_basis(x)
    values = values.unsqueeze(-2)
    alphas = penalties.to(x)[:, None] * (values.sum(-1, keepdim=True) / count).clamp_min(1e-12)
    kept = values / (values + alphas)
    projected = basis.mT @ centred
    fitted = basis.unsqueeze(-3) @ (kept.unsqueeze(-1) * projected.unsqueeze(-3))
    leverage = kept @ basis.square().mT + 1 / count
    errors = (centred.unsqueeze(-3) - fitted) / (1 - leverage).clamp_min(1e-12).unsqueeze(-1)
    best = errors.square().sum((-2, -1)).argmin(-1)[..., None, None]
    alpha = alphas.take_along_dim(best, -2)
    weights = (projected.mT / (values + alpha)) @ basis.mT @ x
    held_out = targets - errors.take_along_dim(best.unsqueeze(-1), -3).squeeze(-3)
    return weights, (prior - centre @ weights.mT).squeeze(-2), held_out


def inverse_temperature(scores: Tensor, y: Tensor) -> Tensor:
    """The factor (...) on held-out scores (..., trials, classes) that calibrates their softmax.

    Targets are smoothed by one trial, as Platt's are, so a perfect score stays finite.
    """
    members = one_hot(y, scores.shape[-1], scores.dtype)
    used = members.sum(-1, keepdim=True)
    count = used.sum(-2, keepdim=True)
    targets = (members * count + used) / (count + scores.shape[-1])
    scores = scores - scores.mean(-1, keepdim=True)
    spread = ((scores.square() * used).mean(-1).sum(-1) / count[..., 0, 0]).sqrt().clamp_min(1e-9)
    # The loss is convex in the factor, so bisect on the sign of its slope.
    low, high = 0.02 / spread, 50 / spread
    for _ in range(24):
        middle = (low * high).sqrt()
        chances = (scores * middle[..., None, None]).softmax(-1)
        too_sharp = ((chances * used - targets) * scores).sum((-2, -1)) > 0
        low, high = low.where(too_sharp, middle), middle.where(too_sharp, high)
    return (low * high).sqrt()
