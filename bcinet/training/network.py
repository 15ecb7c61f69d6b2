"""Learnable filters and their head as one network: what it trains on, and the member it becomes."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor, nn

from bcinet.functional.augment import recombine
from bcinet.functional.labels import class_shares, trial_weights
from bcinet.functional.linear import inverse_temperature
from bcinet.layers.gains import Gains
from bcinet.layers.state import declared
from bcinet.models.decoder import Branch, Front, initial_state
from bcinet.optimizers.base import TrainingSet, has_parameters
from bcinet.optimizers.joint import SpectralNetwork
from bcinet.training import adaptation
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import chunks
from bcinet.training.plan import Pipeline
from bcinet.trials import Trials

_TRIALS_AT_ONCE = 64
# The shares of the distance between the classes' features that may be left in new trials.
_SHARES_LEFT = torch.linspace(0, 1, 11)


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


@dataclass
class _TrainedFront(FittedFront):
    """Networks on one start differ only after the cross-spectra, so they share those."""

    read: LRUCache[Hashable, Tensor] = field(kw_only=True)

    def _features(self, key: Hashable, trials: Callable[[], Trials], rows: np.ndarray) -> Tensor:
        if key not in self.read:
            data, fixed = self.data, _fixed_layers(self.front)
            scaled = map(data.scaler, chunks(trials(), rows, data.span, data.device))
            self.read[key] = torch.cat(list(map(fixed, scaled)))
        return self.front.normalize(self.front.branches[0].feature(self.read[key]))

    @torch.no_grad()
    def of(self, trials: Trials, rows: np.ndarray) -> Tensor:
        return self._features((trials, rows.tobytes()), lambda: trials, rows)

    @torch.no_grad()
    def adapted(self, trials: Trials, rows: np.ndarray, gains: Gains) -> Tensor:
        def corrected() -> Trials:
            factors = adaptation.gain_factors(gains, trials, rows, self.data.span)
            return adaptation.scaled(trials, rows, factors)

        x = self._features((trials, rows.tobytes(), "adapted"), corrected, rows)
        parts, start = adaptation.recordings(trials, rows), initial_state(self.front, x)
        return adaptation.in_order(self.front.recentre.step, start, x, parts)


class NetworkData:
    """The training trials as a `SpectralNetwork` reads them. They serve every head on one front."""

    @torch.no_grad()
    def __init__(self, pipeline: Pipeline, fitted: FittedFront) -> None:
        self.fitted, front, data = fitted, fitted.front, fitted.data
        self.layer, fixed = front.branches[0].feature, _fixed_layers(front)
        self.spectra = data.apply(fixed)
        # What adaptation took out of each day's features at their start stays out.
        self.shifts = fitted.features - front.normalize(self.layer(self.spectra))
        x, y = torch.cat([self.spectra.flatten(1), self.shifts], dim=1), data.y
        # A view, so that the spectra are held once.
        self.spectra = x[:, : -self.shifts.shape[1]].unflatten(1, self.spectra.shape[1:])
        if pipeline.augment:
            signals = data.apply(nn.Identity(), on_host=True)
            made, labels = recombine(signals, y.cpu(), pipeline.augment, data.seed)
            rows = [fixed(chunk.to(x.device)).flatten(1) for chunk in made.split(_TRIALS_AT_ONCE)]
            x = torch.cat([x, nn.functional.pad(torch.cat(rows), [0, self.shifts.shape[1]])])
            y = torch.cat([y, labels.to(y.device)])
        self.training_set = TrainingSet(x, y, data.seed)
        # What a head starts from.
        self.features = TrainingSet(fitted.features, data.y, data.seed)
        self._read: LRUCache[Hashable, Tensor] = LRUCache(2)

    def network(self, head: nn.Module) -> SpectralNetwork:
        start_behind_filters(head, self.features)
        layer, normalize = copy.deepcopy(self.layer), self.fitted.front.normalize
        return SpectralNetwork(layer, normalize, head, self.spectra.shape[1:])

    @torch.no_grad()
    def finish(self, network: SpectralNetwork) -> FittedFront:
        """The front with the trained filters. The head's confidence is tempered in place."""
        fitted, start = self.fitted, self.fitted.front
        layer = network.layer.eval().requires_grad_()
        x = start.normalize(layer(self.spectra)) + self.shifts
        temper(network.head.eval(), x, fitted)
        old, recentre = start.branches[0], copy.deepcopy(start.recentre)
        branches = [Branch(old.pick, old.crop, old.filter, old.summary, layer)]
        front = Front(
            start.preprocess, branches, start.select, start.normalize, recentre, start.pick
        )
        adaptation.fit_recentre(front, x, fitted.data)
        return _TrainedFront(front, fitted.data, x, fitted.names, {}, [], read=self._read)


@torch.no_grad()
def temper(head: Any, features: Tensor, fitted: FittedFront) -> None:
    """Scale a head's logits, so that its confidence is the accuracy to expect of new trials.

    Filters that were fitted to these trials set their classes further apart than they will set
    new ones. So the class means are drawn together until the head is right only as often as the
    reduction's held-out trials were, and the logits are calibrated there.
    """
    output, y = getattr(head, "output", None), fitted.data.y
    if not fitted.reduction or output is None or not has_parameters(output):
        return
    n_classes = len(fitted.data.trials.classes)
    means = class_shares(y, n_classes, features.dtype) @ features
    lost = 1 - _SHARES_LEFT.to(features)[:, None, None]
    logits = head(features - lost * (means - means.mean(0))[y])
    right = (logits.argmax(-1) == y).to(logits.dtype) @ trial_weights(y, n_classes, logits.dtype)
    nearest = (right / len(y) - fitted.reduction.accuracy).abs().argmin()
    factor = inverse_temperature(logits[nearest], y, balance=True)
    for parameter in output.parameters():
        parameter.mul_(factor)
