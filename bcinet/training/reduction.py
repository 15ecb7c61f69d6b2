"""From any cap to the few sources that learnable filters read, by the training trials alone."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bcinet.functional import spectra
from bcinet.functional.covariance import log_csp, upper_triangle, whitened_logs
from bcinet.functional.labels import class_shares, one_hot, trial_weights
from bcinet.functional.linalg import eigh, powm, shrink, solve_positive, widen
from bcinet.io import channels
from bcinet.layers.learnable import Sources
from bcinet.training.fold_data import FoldData
from bcinet.values import Interval

DEFAULT_SOURCES = 12
_CHANNELS_PER_SOURCE = 2
# The log odds that a channel starts with, over the sensorimotor cortex and in the ring around it.
# Among a hundred channels of noise, the luckiest gains about 8.
_PRIOR_ODDS = {r"(fcc?|c|ccp|cp)[z1-6]h?": 24.0, r"(f|ffc|p|cpp)[z1-4]h?|poz": 12.0}
_SHRINKAGE = 0.02
# More trials than this add nothing to an estimate of accuracy, and its cost grows with their cube.
_MOST_HELD_OUT, _FOLDS = 480, 6
# The ridge on a kernel whose diagonal is 1 on average.
_PENALTY = 1.0


class Reduction(NamedTuple):
    """`accuracy` is what a linear classifier of the chosen channels gets on held-out trials."""

    sources: Sources
    accuracy: float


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


def _likeliest(powers: Tensor, y: Tensor, n_classes: int, names: Sequence[str]) -> Tensor:
    """The channels in the order of their log odds of telling the classes apart, in any band."""
    logs = (powers + 1e-12 * powers.mean()).log()
    # What is common to all the channels says nothing of which to choose.
    logs = (logs - logs.mean(1, keepdim=True)).flatten(1)
    residuals = logs - (class_shares(y, n_classes, logs.dtype) @ logs)[y]
    ratios = (logs.var(0, correction=0) + 1e-6) / (residuals.square().mean(0) + 1e-6)
    evidence = (len(y) / 2 * ratios.log()).view(len(names), -1).amax(1)
    return (evidence + evidence.new_tensor(list(map(_prior_odds, names)))).argsort(descending=True)


def _held_out_accuracy(logs: Tensor, data: FoldData) -> float:
    """The balanced accuracy of a ridge regression on the tangent vectors, in cross-validation."""
    rows = data.y.argsort(stable=True)[:: -(-len(logs) // _MOST_HELD_OUT)]
    vectors, y = upper_triangle(logs[rows]).flatten(1), data.y[rows]
    kernel, n_classes = widen(vectors @ vectors.T), len(data.trials.classes)
    # Each fold takes a stretch in time of every class. Leaving out single trials would tilt the
    # rest against each one's class, and score far below chance.
    members, answers = one_hot(y, n_classes, torch.long), torch.empty_like(y)
    folds = (members * (_FOLDS * (members.cumsum(0) - 1) // members.sum(0).clamp_min(1))).sum(1)
    for fold in range(_FOLDS):
        train, test = folds != fold, folds == fold
        columns = kernel[:, train] - kernel[:, train].mean(1, keepdim=True)
        columns = columns - columns[train].mean(0)
        gram, targets = columns[train], class_shares(y[train], n_classes, kernel.dtype).T
        gram.diagonal().add_(_PENALTY * gram.diagonal().mean() + 1e-30)
        scores = columns @ solve_positive(gram, targets)
        # Each class's threshold lies halfway to its mean, however rare the class is.
        means = targets.T @ scores[train]
        answers[test] = (scores[test] - means.diagonal() / 2).argmax(1)
    right = (answers == y).to(kernel.dtype)
    return float(right @ trial_weights(y, n_classes, kernel.dtype) / len(y))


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
    if len(names) > (most := _CHANNELS_PER_SOURCE * count):
        powers = data.apply(lambda x: bank.powers(signals(x)))
        chosen = _likeliest(powers, y, n_classes, names)[:most].sort().values
    covariances = data.apply(lambda x: bank.covariances(signals(x).index_select(1, chosen)))

    powers = covariances.diagonal(dim1=-2, dim2=-1).mean(1).sort(0).values[len(y) // 2]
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
    return Reduction(sources, _held_out_accuracy(logs, data))
