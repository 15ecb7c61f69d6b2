"""What was learnt from a group of people: weights on their aligned tangent vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from bcinet.data.channels import shared_channels
from bcinet.data.people import Tally
from bcinet.functional.transfer import Embedding, carried_over
from bcinet.values import Interval

# Weights serve other bands only if the two have this share of their union in common.
_LEAST_OVERLAP = 0.4


class View(NamedTuple):
    """The signals whose covariances a tangent member reads. `lag` is in seconds."""

    bands: tuple[Interval, ...]
    window: Interval
    channels: tuple[str, ...]
    delays: int
    lag: float

    @property
    def embedding(self) -> Embedding:
        return Embedding(len(self.channels), self.delays, self.lag)

    @property
    def n_features(self) -> int:
        return len(self.bands) * self.embedding.n_features


def _overlap(a: Interval, b: Interval) -> float:
    shared = max(min(a.high, b.high) - max(a.low, b.low), 0)
    return shared / (max(a.high, b.high) - min(a.low, b.low))


def carried(weights: Tensor, old: View, new: View) -> Tensor:
    """Weights (classes, features) for the `new` view, which has as many bands."""
    places = [old.channels.index(name) if name in old.channels else -1 for name in new.channels]
    by_band = weights.unflatten(1, (len(old.bands), -1))
    return carried_over(by_band, old.embedding, new.embedding, places).flatten(1)


@dataclass(frozen=True, eq=False)
class Prior:
    """Each view's weights (classes, features) predict centred one-hot labels.

    `channels` are those of the recording for which it was learnt, and `path` is its file.
    """

    classes: tuple[str, ...]
    channels: tuple[str, ...]
    views: tuple[View, ...]
    weights: tuple[Tensor, ...]
    tally: Tally
    path: Path | None = None

    def channel_names(self, own: Sequence[str]) -> dict[str, str]:
        """What a recording calls each of the prior's channels that it has."""
        places = shared_channels(own, self.channels)
        return {self.channels[at]: name for name, at in zip(own, places, strict=True) if at >= 0}

    def weights_for(self, view: View, names: dict[str, str]) -> Tensor:
        """Those of the nearest view, carried over. They are zero if no view is near enough."""

        def renamed(own: View) -> View:
            return own._replace(channels=tuple(names.get(name, "") for name in own.channels))

        def nearness(own: View) -> tuple[float, float, float]:
            shared = len(set(renamed(own).channels) & set(view.channels))
            if not shared or len(own.bands) != len(view.bands):
                return 0, 0, 0
            in_band = min(map(_overlap, own.bands, view.bands))
            in_time = _overlap(own.window, view.window)
            on_scalp = shared / (len(own.channels) + len(view.channels) - shared)
            return in_band * (in_time > 0), in_time, on_scalp

        index = max(range(len(self.views)), key=lambda index: nearness(self.views[index]))
        if nearness(self.views[index])[0] < _LEAST_OVERLAP:
            return torch.zeros(len(self.classes), view.n_features)
        return carried(self.weights[index], renamed(self.views[index]), view)
