"""From any cap to the few sources that learnable filters read, by the training trials alone."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet.functional import spectra
from bcinet.functional.covariance import log_csp, upper_triangle, whitened_logs
from bcinet.functional.labels import class_shares, group_means, one_hot, trial_weights
from bcinet.functional.linalg import eigh, median, powm, shrink, solve_positive, widen
from bcinet.io import channels
from bcinet.layers.learnable import Sources
from bcinet.training.fold_data import FoldData
from bcinet.trials.folds import run_numbers
from bcinet.trials.stretches import recordings
from bcinet.values import Interval

DEFAULT_SOURCES = 12
_CHANNELS_PER_SOURCE = 2
# The log odds that a channel starts with: over the hand and foot areas, over the rest of the
# sensorimotor cortex, and in the ring around it.
_PRIOR_ODDS = {
    r"(fc|c|cp)[z34]": 12.0,
    r"(fcc?|c|ccp|cp)[z1-6]h?": 8.0,
    r"(f|ffc|p|cpp)[z1-4]h?|poz": 4.0,
}
# Among a hundred channels of noise, the luckiest gains log odds of about 8. So many are clear.
_CLEAR = 12.0
# Each further channel is more noise to fit, and is worth reading from so many more trials a class.
_FEWEST_CHANNELS, _TRIALS_PER_CHANNEL = 9, 2.5
_SHRINKAGE = 0.02
# More trials than this add nothing to an estimate of accuracy, and its cost grows with their cube.
_MOST_HELD_OUT, _FOLDS = 480, 6
# The ridge on a kernel whose diagonal is 1 on average.
_PENALTY = 1.0
# At 2, a rare class would lie wholly on the other classes' side.
_MOST_NOISE = 1.7


class Reduction(NamedTuple):
    """The sources, and what their channels' tangent vectors say of how much can be learnt.

    `accuracy` is a linear classifier's on held-out trials. `noise` (classes,) is the share of each
    class's distance from the others that its few trials would give it by chance.
    """

    sources: Sources
    accuracy: float
    noise: Tensor


class _Bands:
    """The Fourier coefficients of whole windows, and the starting bands' weights on them."""

    def __init__(self, bands: Sequence[Interval], sfreq: float, example: Tensor) -> None:
        length, device = example.shape[-1], example.device
        hertz = torch.fft.rfftfreq(length, 1 / sfreq)
        low, high = min(band.low for band in bands), max(band.high for band in bands)
        first = int((hertz < low).sum().clamp_max(len(hertz) - 1))
        self.bins = slice(first, max(int((hertz <= high).sum()), first + 1))
        self.taper = torch.hann_window(length - 1).pow(0.25).to(device)
        self.weights = spectra.gaussians(hertz[self.bins], spectra.starting_bands(bands)).to(device)

    def _coefficients(self, x: Tensor) -> Tensor:
        # Differences lose the drift, and have a nearly flat spectrum.
        spectrum = torch.fft.rfft(x.diff().mul_(self.taper), x.shape[-1])
        return torch.view_as_real(spectrum[..., self.bins])

    def powers(self, x: Tensor) -> Tensor:
        """(trials, channels, bands)"""
        return self._coefficients(x).square().sum(-1) @ self.weights.T

    def covariances(self, x: Tensor) -> Tensor:
        """(trials, bands, channels, channels)"""
        parts = self._coefficients(x).flatten(-2).unsqueeze(1)
        return parts * self.weights.repeat_interleave(2, -1).unsqueeze(1) @ parts.mT


def _prior_odds(name: str) -> float:
    site = channels.key(name.partition("-")[0])
    return next((odds for sites, odds in _PRIOR_ODDS.items() if re.fullmatch(sites, site)), 0.0)


def _evidence(powers: Tensor, data: FoldData) -> Tensor:
    """Each channel's log likelihood ratio for a difference between classes, in its best band."""
    y, n_classes = data.y, len(data.trials.classes)
    logs = (powers + 1e-12 * powers.mean()).log()
    # What is common to all the channels says nothing of which to choose.
    logs = (logs - logs.mean(1, keepdim=True)).flatten(1)
    sizes = list(map(len, recordings(data.trials, data.fold.train)))
    files = torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes)).to(y.device)
    # Where recordings hold classes of their own, their drift would pass for evidence.
    if len((files * n_classes + y).unique()) >= 2 * len(sizes):
        logs = logs - group_means(logs, files, len(sizes))[files]
    residuals = logs - group_means(logs, y, n_classes)[y]
    ratios = (logs.var(0, correction=0) + 1e-6) / (residuals.square().mean(0) + 1e-6)
    # Each further class adds about 1 by chance.
    return (len(y) / 2 * ratios.log()).view(powers.shape[1], -1).amax(1) - (n_classes - 2)


def _chosen(evidence: Tensor, odds: Tensor, usual: int, most: int) -> Tensor:
    """Whole regions until they hold the `usual` number, and any other channel on clear evidence."""
    wanted = (odds >= odds.sort(descending=True).values[usual - 1]) | (evidence > _CLEAR)
    order = (evidence + odds).where(wanted, -torch.inf).argsort(descending=True)
    return order[: min(int(wanted.sum()), most)].sort().values


def _folds(data: FoldData, rows: Tensor) -> Tensor:
    """A fold for each of these training trials, which are sorted by class.

    Folds hold whole runs if they can, and otherwise a stretch in time of every class. Leaving out
    single trials would tilt the rest against each one's class, and score far below chance.
    """
    members = one_hot(data.y[rows], len(data.trials.classes), torch.long)
    runs = torch.from_numpy(run_numbers(data.trials)[data.fold.train]).to(rows)[rows]
    runs = runs.unique(return_inverse=True)[1]
    by_run = runs * _FOLDS // (runs.max() + 1)
    in_fold = (one_hot(by_run, _FOLDS, torch.long).unsqueeze(2) * members.unsqueeze(1)).sum(0)
    if (3 * in_fold <= 2 * members.sum(0)).all():
        return by_run
    return (members * (_FOLDS * (members.cumsum(0) - 1) // members.sum(0).clamp_min(1))).sum(1)


def _held_out_accuracy(vectors: Tensor, data: FoldData) -> float:
    """The balanced accuracy of a ridge regression on the tangent vectors, in cross-validation."""
    rows = data.y.argsort(stable=True)[:: -(-len(vectors) // _MOST_HELD_OUT)]
    y, n_classes, folds = data.y[rows], len(data.trials.classes), _folds(data, rows)
    kernel = widen(vectors[rows] @ vectors[rows].T)
    scores = kernel.new_zeros(len(y), n_classes)
    for fold in folds.unique():
        train, test = folds != fold, folds == fold
        if not train.any():
            # Each class has one trial.
            return 1 / n_classes
        columns = kernel[:, train] - kernel[:, train].mean(1, keepdim=True)
        columns = columns - columns[train].mean(0)
        gram, targets = columns[train], class_shares(y[train], n_classes, kernel.dtype).T
        gram.diagonal().add_(_PENALTY * gram.diagonal().mean() + 1e-30)
        scores[test] = columns[test] @ solve_positive(gram, targets)
    weights = trial_weights(y, n_classes, kernel.dtype) / len(y)
    # Centred, the scores answer a rare class as often as the others.
    return float(((scores - weights @ scores).argmax(1) == y).to(weights) @ weights)


def _noise_shares(vectors: Tensor, y: Tensor, n_classes: int) -> Tensor:
    shares = class_shares(y, n_classes, vectors.dtype)
    means = shares @ vectors
    variance = (vectors - means[y]).square().sum() / max(len(y) - n_classes, 1)
    distances = (means - means.mean(0)).square().sum(1).clamp_min(1e-30)
    return (variance * shares.amax(1) * (1 - 1 / n_classes) / distances).clamp_max(_MOST_NOISE)


def _subspace(sizes: Tensor, filters: Tensor, mean: Tensor, count: int) -> Tensor:
    """Orthonormal rows (count, channels) whose span holds most of the bands' strongest filters."""
    root = powm(mean, 0.5)
    weighted = torch.nn.functional.normalize(filters @ root, dim=-1) * sizes.unsqueeze(-1) ** 1.5
    weighted = weighted.flatten(0, -2)
    strongest = eigh(weighted.T @ weighted)[1][:, -count:].T.to(mean) @ powm(mean, -0.5)
    return powm(widen(strongest @ strongest.T), -0.5).to(mean) @ strongest


@torch.no_grad()
def reduce_channels(
    data: FoldData,
    signals: Callable[[Tensor], Tensor],
    names: Sequence[str],
    bands: Sequence[Interval],
    count: int,
) -> Reduction:
    """At most `count` sources, mixed from at most twice as many channels.

    `signals` takes the scaled trials to the unfiltered window of the channels of these `names`.
    """
    y, n_classes, device = data.y, len(data.trials.classes), data.device
    bank = _Bands(bands, data.trials.sfreq, signals(next(data.scaled(data.fold.train[:1]))))
    chosen = torch.arange(len(names), device=device)
    odds, most = list(map(_prior_odds, names)), _CHANNELS_PER_SOURCE * count
    affordable = max(_FEWEST_CHANNELS, round(len(y) / n_classes / _TRIALS_PER_CHANNEL))
    if len(names) > (usual := min(affordable, most)):
        evidence = _evidence(data.apply(lambda x: bank.powers(signals(x))), data)
        chosen = _chosen(evidence, evidence.new_tensor(odds), usual, most)
    covariances = data.apply(lambda x: bank.covariances(signals(x).index_select(1, chosen)))

    powers = median(covariances.diagonal(dim1=-2, dim2=-1).mean(1))
    gains = powers.clamp_min(1e-6 * powers.max() + 1e-30).rsqrt()
    logs, whitener = whitened_logs(covariances * gains * gains.unsqueeze(1), _SHRINKAGE)
    mean = shrink(powm(whitener, -2).mean(0), 1e-4)
    rows = torch.eye(len(chosen), device=device)
    if len(chosen) > count:
        sizes, directions = log_csp(logs, y, n_classes)
        rows = _subspace(sizes, directions @ whitener.unsqueeze(1), mean, count)

    # The gains are relative, so that the sources keep about the channels' size.
    gains, placing = gains / gains.mean(), torch.eye(len(names), device=device)[chosen]
    sources = Sources(len(names))
    sources.matrix = rows * gains @ placing
    sources.patterns = placing.T / gains @ mean @ rows.T @ powm(rows @ mean @ rows.T, -1)
    vectors = upper_triangle(logs).flatten(1)
    return Reduction(
        sources, _held_out_accuracy(vectors, data), _noise_shares(vectors, y, n_classes)
    )
