"""Learnable filters and their head as one network: what it trains on, and the member it becomes."""

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor, nn

from bcinet.functional.labels import are_uneven, class_shares, one_hot
from bcinet.layers.gains import Gains
from bcinet.layers.state import as_array, declared
from bcinet.models.decoder import Branch, Front, initial_state
from bcinet.optimizers.base import TrainingSet, has_parameters
from bcinet.optimizers.joint import SpectralNetwork
from bcinet.training import adaptation
from bcinet.training.augmenting import recombined
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import chunks
from bcinet.training.plan import Pipeline
from bcinet.trials import Trials

_TRIALS_AT_ONCE = 64
# New trials lose up to this share of the distance between the classes, and half as much from so
# many training trials a class.
_MOST_LOST, _HALVING = 0.7, 50
# So many imagined trials draw an estimate of accuracy to this point between chance and certainty.
_DOUBT, _USUAL = 16, 0.4
# The spreads of logits among which a head's is found.
_SPREADS = torch.logspace(-2, 1, 25)


def is_one_network(fitted: FittedFront) -> bool:
    """Whether the learnable filters are the front's only branch, and all that it has to train."""
    front, branch = fitted.front, fitted.front.branches[0]
    is_alone = len(front.branches) == 1 and isinstance(front.select, nn.Identity)
    return is_alone and [*fitted.untrained.values()] == [branch.feature] and bool(fitted.reduction)


def start_behind_filters(head: nn.Module, features: TrainingSet) -> None:
    if callable(start := declared(head, "start_behind_filters")):
        start(features.x, features.y)


def _fixed_layers(front: Front) -> nn.Module:
    """From scaled trials to their cross-spectra."""
    *steps, _ = front.branches[0].children()
    return nn.Sequential(front.pick, front.preprocess, *steps)


def _features(front: Front, entries: Tensor) -> Tensor:
    layer = front.branches[0].feature
    return front.normalize(layer.log_powers(entries, *layer.trainable()))


@dataclass
class _TrainedFront(FittedFront):
    """Networks on one start share the cross-spectra of the trials that they score."""

    read: LRUCache[Hashable, Tensor] = field(kw_only=True)

    def _of(self, trials: Trials, rows: np.ndarray, factors: Tensor | None = None) -> Tensor:
        key, data = (trials, rows.tobytes(), factors is None), self.data
        if key not in self.read:
            signals = list(chunks(trials, rows, data.span, data.device))
            if factors is not None:
                signals = list(map(torch.mul, signals, factors.split(list(map(len, signals)))))
            fixed, layer = _fixed_layers(self.front), self.front.branches[0].feature
            self.read[key] = torch.cat([layer.entries(fixed(data.scaler(x))) for x in signals], -1)
        return _features(self.front, self.read[key])

    @torch.no_grad()
    def of(self, trials: Trials, rows: np.ndarray) -> Tensor:
        if (key := (trials, rows.tobytes())) not in self._latest:
            self._latest[key] = self._of(trials, rows)
        return self._latest[key]

    @torch.no_grad()
    def adapted(self, trials: Trials, rows: np.ndarray, gains: Gains) -> Tensor:
        x = self.of(trials, rows).clone()
        factors = adaptation.gain_factors(gains, trials, rows, self.data.span)
        if (changed := (factors != 1).any(1)[:, 0]).any():
            x[changed] = self._of(trials, rows[changed.cpu().numpy()], factors[changed])
        parts, start = adaptation.recordings(trials, rows), initial_state(self.front, x)
        return adaptation.in_order(self.front.recentre.step, start, x, parts)


class NetworkData:
    """The training trials as a `SpectralNetwork` reads them. They serve every head on one front."""

    @torch.no_grad()
    def __init__(self, pipeline: Pipeline, fitted: FittedFront, seed: int) -> None:
        self.fitted, front, data = fitted, fitted.front, fitted.data
        self.balance = bool(pipeline.optimizer.value("balance"))
        self.layer = front.branches[0].feature
        entries, y = self.layer.entries(fitted.spectra), data.y
        # What adaptation took out of each day's features at their start stays out.
        self.shifts = fitted.features - _features(front, entries)
        x = torch.cat([entries.flatten(0, 2), self.shifts.T])
        # A view, so that they are held once.
        self.entries = x[: -self.shifts.shape[1]].view_as(entries)
        # The trials come first in its shape, and last in memory, as the network reads them.
        self.training_set = TrainingSet(x.T, y, seed, sample_weight=data.sample_weight)
        if pipeline.augment:
            signals, fixed = data.apply(nn.Identity(), on_host=True), _fixed_layers(front)
            copies = recombined(pipeline, signals, y.cpu(), seed)
            parts = (fixed(chunk.to(x.device)) for chunk in copies.x.split(_TRIALS_AT_ONCE))
            extra = torch.cat([self.layer.entries(part).flatten(0, 2) for part in parts], dim=1)
            x = torch.cat([x, nn.functional.pad(extra, [0, 0, 0, self.shifts.shape[1]])], dim=1)
            y = torch.cat([y, copies.y.to(y.device)])
            self.training_set = copies.split(
                TrainingSet(x.T, y, seed, sample_weight=data.sample_weight)
            )
        # What a head starts from.
        self.features = TrainingSet(fitted.features, data.y, seed, sample_weight=data.sample_weight)
        self._read: LRUCache[Hashable, Tensor] = LRUCache(4)

    def network(self, head: nn.Module) -> SpectralNetwork:
        start_behind_filters(head, self.features)
        layer, normalize = copy.deepcopy(self.layer), self.fitted.front.normalize
        return SpectralNetwork(layer, normalize, head, self.entries.shape[:-1])

    @torch.no_grad()
    def finish(self, network: SpectralNetwork) -> FittedFront:
        """The front with the trained filters. The head's confidence is tempered in place."""
        fitted, start = self.fitted, self.fitted.front
        old, layer = start.branches[0], network.layer.eval().requires_grad_()
        branches = [Branch(old.pick, old.crop, old.filter, old.summary, layer)]
        ends = start.select, start.normalize, copy.deepcopy(start.recentre)
        front = Front(start.preprocess, branches, *ends, start.pick)
        x = _features(front, self.entries) + self.shifts
        temper(network.head.eval(), x, fitted, self.balance)
        adaptation.fit_recentre(front, x, fitted.data)
        return _TrainedFront(front, fitted.data, x, fitted.names, {}, [], read=self._read)


@torch.no_grad()
def temper(head: Any, features: Tensor, fitted: FittedFront, balance: bool) -> None:
    """Scale a head's logits, so that its confidence is the accuracy to expect of new trials.

    That accuracy is the reduction's. Filters that were fitted to these trials set their classes
    further apart than they will set new ones, so the confidence is measured with the class means
    drawn together.
    """
    output, y = getattr(head, "output", None), fitted.data.y
    if not fitted.reduction or output is None or not has_parameters(output):
        return
    n_classes = len(fitted.data.trials.classes)
    shares = class_shares(y, n_classes, features.dtype)
    means, weights = shares @ features, shares.sum(0) / shares.sum()
    per_class = 1 / (n_classes * weights.square().sum())
    apart, noise = (means - means.mean(0))[y], fitted.reduction.noise
    logits = head(features - _MOST_LOST * _HALVING / (_HALVING + per_class) * apart)
    if balance and are_uneven(one_hot(y, n_classes, features.dtype)):
        # A rare class is fitted most closely, and loses most. The threshold moves to match.
        uneven, even = (head(features - lost * apart) for lost in (noise[y, None], noise.mean()))
        output.bias -= weights @ (uneven - even)
    logits = logits - logits.mean(1, keepdim=True)
    right = len(y) * max(fitted.reduction.accuracy, 1 / n_classes)
    expected = (right + _DOUBT * (_USUAL + (1 - _USUAL) / n_classes)) / (len(y) + _DOUBT)
    factors = _SPREADS.to(logits) / logits.square().mean().sqrt().clamp_min(1e-12)
    confidences = (logits.T * factors[:, None, None]).softmax(1).amax(1) @ weights
    # Between two of the factors, their logarithms are interpolated.
    logarithm = np.interp(expected, as_array(confidences), as_array(factors.log()))
    for parameter in output.parameters():
        parameter.mul_(math.exp(logarithm))
