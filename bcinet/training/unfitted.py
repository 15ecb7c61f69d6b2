"""Unfitted decoders, as plain descriptions. They hold no trials and no spec."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from bcinet.io.channels import Region
from bcinet.layers.state import declared
from bcinet.models.decoder import Decoder
from bcinet.parts import Part
from bcinet.trials import Trials
from bcinet.trials.leaks import Learnt
from bcinet.values import Interval

Hidden = int | tuple[int, ...] | None


@dataclass(frozen=True, kw_only=True)
class Feature:
    """One branch of a pipeline: a band filter, a window, and the `layer` that reads it.

    Without a layer, the filtered signals go on as they are, to a network. `bands` and `window` are
    its own, and yield to the data.
    """

    name: str
    layer: Part | None
    filter: Part
    bands: tuple[Interval, ...]
    window: Interval
    # The channels that it needs, and the shortest window in seconds.
    channels: tuple[str, ...] = ()
    shortest: float = 0.2
    # Whether the layer takes covariances, and their delays (None fits them to the channels).
    covariances: bool = False
    delays: int | None = 1
    segments: int = 1
    # How many features of each of the layer's pools it keeps, and by what measure.
    keep: int | None = None
    criterion: str = "fisher"
    # The rate in Hz down to which a network's input may be decimated.
    rate: float | None = None


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """Preprocessing, features and a head. A whole network is the head of its filtered signals.

    `bands` and `window` replace those of every feature.
    """

    features: tuple[Feature, ...]
    head: Part
    optimizer: Part
    hidden: Hidden = None
    epochs: int | None = None
    bands: tuple[Interval, ...] | None = None
    window: Interval | None = None
    normalize: str = "standard"
    preprocess: Part | None = None
    region: Region = "all"
    keep: int | None = None
    criterion: str | None = None
    adapt_memory: float | None = None
    finetune: bool = False
    augment: int = 0
    weight: float = 1.0

    @property
    def is_network(self) -> bool:
        return self.features[0].layer is None

    @property
    def head_is_iterative(self) -> bool:
        return self.is_network or self.head.is_iterative

    @property
    def trains_end_to_end(self) -> bool:
        return self.is_network or self.finetune

    @property
    def takes_a_prior(self) -> bool:
        """Whether its features are plain tangent vectors, which mean the same in every person."""
        feature, *others = self.features
        is_tangent = feature.layer and declared(feature.layer.factory, "takes_prior")
        changed = others or self.preprocess or self.keep or feature.keep or self.finetune
        plain = feature.covariances and feature.segments == 1 and not feature.channels
        is_linear = declared(feature.filter.factory, "linear")
        return bool(is_tangent and plain and is_linear and not changed)

    @property
    def front_parts(self) -> list[Part]:
        """The classes that come before the head."""
        in_branches = [
            part for feature in self.features for part in (feature.filter, feature.layer)
        ]
        return [part for part in (self.preprocess, *in_branches) if part]


class StoredDecoder(NamedTuple):
    """A decoder to go on training from, with its metadata.

    `learnt` holds the trials that it is known to have been trained on, and `training` the keys
    that it was trained with. `n_train` counts the labelled trials that it has learnt from.
    """

    decoder: Decoder
    metadata: dict[str, Any]
    learnt: Learnt
    lists_all_trials: bool
    training: dict[str, Any]
    path: Path
    n_train: int = 0


class Source(Protocol):
    """What transfer learns from: other people's recordings, or a prior. `path` is a prior's."""

    @property
    def path(self) -> Path | None: ...

    @property
    def files(self) -> list[Path]: ...

    def keep_apart(self, target: Sequence[Trials], digests: Iterable[str] = ()) -> None:
        """Refuse to hold any of the target person's trials, or a file of those `digests`."""


@dataclass(frozen=True, kw_only=True)
class Transfer:
    """It reads the training trials' labels only if they are `labelled`.

    With `stand_ins` those trials are not the target person's, and each of their runs is another's.
    """

    source: Source | None = None
    labelled: bool = True
    stand_ins: bool = False
    may_stop_adapting: bool = True


@dataclass(frozen=True, kw_only=True)
class Unfitted:
    """A whole decoder: one pipeline, or an ensemble of them whose logits are averaged.

    An ensemble's `bands` and `window` bound those of its members. With `init`, the stored decoder
    takes the members' place, and only the first one's way of training counts. Logs and checkpoints
    go into `folder`.
    """

    members: tuple[Pipeline, ...]
    device: torch.device
    seed: int = 0
    reference: tuple[str, ...] = ()
    notch: float | None = None
    before_cue: bool = True
    folder: Path | None = None
    is_ensemble: bool = False
    bands: tuple[Interval, ...] | None = None
    window: Interval | None = None
    calibrate: bool = False
    init: StoredDecoder | None = None
    # Whether only the stored decoder's last layers learn, in closed form.
    updates: bool = False
    transfer: Transfer | None = None
    # Its plan for each timing of trials that it has met.
    plans: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def layer_parts(self) -> list[Part]:
        return [part for member in self.members for part in (*member.front_parts, member.head)]
