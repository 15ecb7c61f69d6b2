"""What heads solve for x (..., trials, features): linear classifiers, distances and k-means."""

import torch
from torch import Tensor

from bcinet.functional.labels import are_uneven, one_hot, trial_weights
from bcinet.functional.linalg import eigh, mean_diagonal, solve_positive, widen


def _ledoit_wolf(gram: Tensor, norms: Tensor, count: Tensor, size: int) -> Tensor:
    """The shrinkage (..., 1, 1) of Ledoit and Wolf (2004), for `count` centred rows of a `size`.

    `gram` is either of the rows' Gram matrices, and `norms` their squared norms (..., rows, 1).
    """
    energy = gram.square().sum((-2, -1), keepdim=True) / count**2
    noise = (norms.square().sum(-2, keepdim=True) / count - energy) / count
    distance = energy - (norms.sum(-2, keepdim=True) / count) ** 2 / size
    return (noise / distance.clamp_min(1e-30)).clamp(0, 1)


def lda(
    x: Tensor,
    y: Tensor,
    n_classes: int,
    shrinkage: float | None,
    balance: bool = False,
    sample_weight: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Weights (..., classes, features) and biases (..., classes) of linear discriminant analysis.

    A shrinkage of None is Ledoit and Wolf's. The covariance is inverted through the smaller of
    its two Gram matrices, so thousands of features cost little. With `balance`, uneven classes get
    equal priors. `sample_weight` (trials) has a mean of 1.
    """
    x = widen(x)
    members = one_hot(y, n_classes, x.dtype)
    weighed = members if sample_weight is None else members * sample_weight[:, None]
    count, masses = members.sum((-2, -1), keepdim=True), weighed.sum(-2).clamp_min(1e-12)
    means = (weighed.mT / masses.unsqueeze(-1)) @ x
    residuals = (members @ means).sub_(x).mul_(weighed.sum(-1, keepdim=True).sqrt())
    size, is_wide = x.shape[-1], x.shape[-1] > x.shape[-2]
    gram = residuals @ residuals.mT if is_wide else residuals.mT @ residuals
    norms = torch.linalg.vector_norm(residuals, dim=-1, keepdim=True).square()
    if shrinkage is None:
        amount = _ledoit_wolf(gram, norms, count, size).clamp_min(1e-9)
    else:
        amount = torch.full_like(count, max(shrinkage, 1e-9))
    # The covariance is `share` times the residuals' scatter, plus `ridge` times the identity.
    share = (1 - amount) / count
    ridge = amount * (norms.sum(-2, keepdim=True) / (count * size)).clamp_min(1e-12)
    shrunk = share * gram + ridge * torch.eye(gram.shape[-1], dtype=x.dtype, device=x.device)
    if is_wide:
        explained = solve_positive(shrunk, residuals @ means.mT).mT @ residuals
        weights = (means - share * explained) / ridge
    else:
        weights = solve_positive(shrunk, means.mT).mT
    sizes = members.sum(-2)
    biases = (masses / count.squeeze(-1)).clamp_min(1e-12).log()
    if balance and (uneven := are_uneven(members).squeeze(-1) & (sizes > 0)).any():
        # The noise in a class's mean counts as distance from new trials, most for a rare class.
        noise = _new_distance(gram, shrunk, share, count) / sizes.clamp_min(1)
        biases = (noise / 2 + (masses / sizes.clamp_min(1)).log()).where(uneven, biases)
    return weights, biases - (weights * means).sum(-1) / 2


def _new_distance(gram: Tensor, shrunk: Tensor, share: Tensor, count: Tensor) -> Tensor:
    """(..., 1): a new trial's mean squared Mahalanobis distance from its class.

    It is that of the fitted trials, as Sherman and Morrison's formula leaves each one out.
    """
    fitted = mean_diagonal(solve_positive(shrunk, gram)) * gram.shape[-1] / count
    return (fitted / (1 - share * fitted).clamp_min(0.05)).squeeze(-1)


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


def ridge(
    x: Tensor,
    y: Tensor,
    n_classes: int,
    penalties: Tensor,
    balance: bool = False,
    sample_weight: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Ridge regression on one-hot labels, at the penalty with the least leave-one-out error.

    `penalties` are multiples of a trial's mean squared distance from the mean trial. Returns
    weights (..., classes, features), biases (..., classes) and each trial's leave-one-out
    scores (..., trials, classes). With `balance`, uneven classes weigh alike.
    """
    x = widen(x)
    targets = one_hot(y, n_classes, x.dtype)
    used = trial_weights(y, n_classes, x.dtype, balance, sample_weight).unsqueeze(-1)
    count, roots = used.sum(-2, keepdim=True), used.sqrt()
    centre, prior = used.mT @ x / count, used.mT @ targets / count
    x, centred = (x - centre) * roots, (targets - prior) * roots
    values, basis = trial_basis(x)
    values = values.unsqueeze(-2)
    alphas = penalties.to(x)[:, None] * (values.sum(-1, keepdim=True) / count).clamp_min(1e-12)
    kept = values / (values + alphas)
    projected = basis.mT @ centred
    fitted = basis.unsqueeze(-3) @ (kept.unsqueeze(-1) * projected.unsqueeze(-3))
    leverage = kept @ basis.square().mT + used.mT / count
    errors = (centred.unsqueeze(-3) - fitted) / (1 - leverage).clamp_min(1e-12).unsqueeze(-1)
    best = errors.square().sum((-2, -1)).argmin(-1)[..., None, None]
    alpha = alphas.take_along_dim(best, -2)
    weights = (projected.mT / (values + alpha)) @ basis.mT @ x
    errors = errors.take_along_dim(best.unsqueeze(-1), -3).squeeze(-3) / roots.where(used > 0, 1)
    # A rare class is fitted more closely than it is predicted, which only left-out trials show.
    lean = (used.mT @ errors / count) * (are_uneven(targets) & balance)
    return weights, (prior + lean - centre @ weights.mT).squeeze(-2), targets - errors + lean


def inverse_temperature(
    scores: Tensor, y: Tensor, balance: bool = False, sample_weight: Tensor | None = None
) -> Tensor:
    """The factor (...) on held-out scores (..., trials, classes) that calibrates their softmax.

    Targets are smoothed by one trial, as Platt's are, so a perfect score stays finite. With
    `balance`, uneven classes weigh alike.
    """
    members = one_hot(y, scores.shape[-1], scores.dtype)
    used = trial_weights(y, scores.shape[-1], scores.dtype, balance, sample_weight).unsqueeze(-1)
    count = used.sum(-2, keepdim=True)
    targets = used * (members * count + 1) / (count + scores.shape[-1])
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


_MOST_STEPS = 50


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, features) and (..., m, features) to (..., n, m)."""
    lengths = a.square().sum(-1).unsqueeze(-1) + b.square().sum(-1).unsqueeze(-2)
    return (lengths - 2 * a @ b.mT).clamp_min(0)


def kmeans(x: Tensor, starts: Tensor, live: Tensor) -> Tensor:
    """Lloyd's algorithm on x (trials, features) from `starts` (problems, centres, features).

    `live` (problems, centres) marks the centres that each problem has. One that loses all its
    trials stays where it is.
    """
    centres = starts.clone()
    owners = torch.full((len(starts), len(x)), -1, device=x.device)
    moving = torch.arange(len(starts), device=x.device)
    for _ in range(_MOST_STEPS):
        current = centres[moving]
        lengths = current.square().sum(-1).masked_fill(~live[moving], torch.inf)
        nearest = (lengths.unsqueeze(1) - 2 * x @ current.mT).argmin(-1)
        members = torch.zeros(*nearest.shape, starts.shape[1], dtype=x.dtype, device=x.device)
        members = members.scatter_(-1, nearest.unsqueeze(-1), 1).mT
        counts = members.sum(-1, keepdim=True)
        centres[moving] = (members @ x / counts.clamp_min(1)).where(counts > 0, current)
        changed = (nearest != owners[moving]).any(-1)
        owners[moving] = nearest
        moving = moving[changed]
        if not len(moving):
            break
    return centres
