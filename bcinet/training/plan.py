"""A decoder before it is fitted: its description, and what it will read of given trials."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch
from torch import nn

from bcinet.errors import InputError
from bcinet.functional import filters
from bcinet.io.channels import Region
from bcinet.io.options import notches
from bcinet.layers.filters import check_bands
from bcinet.layers.input import Crop
from bcinet.layers.state import declared
from bcinet.models.decoder import Decoder
from bcinet.parts import Part
from bcinet.progress import note
from bcinet.trials import SHORTEST_WINDOW, USUAL_EXTENT, USUAL_WINDOW, Trials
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
    # The most sources to which the channels are reduced, for a layer that learns its filters.
    sources: int | None = None
    # The trials in a step of gradient descent, unless the user says otherwise.
    batch_size: int | None = None


class Augmentation(NamedTuple):
    """A function of `functional.augment`, and its words in methods.md, with a place for `strength`.

    The function's strength is in samples if this one is `in_seconds`.
    """

    function: Callable[..., torch.Tensor]
    words: str
    strength: float = 0.0
    in_seconds: bool = False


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
    # It adapts to later recordings if it has a memory, and `always` in cross-validation too.
    adapt_memory: float | None = None
    always_adapts: bool = False
    finetune: bool = False
    # The recombined copies of the training set, and what changes each minibatch.
    augment: int = 0
    augmentations: tuple[Augmentation, ...] = ()
    # Patterns of the layers that training leaves alone. A network that `pretrains` on source
    # subjects does that whole.
    freeze: tuple[str, ...] = ()
    pretrains: bool = False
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
    def trains_jointly(self) -> bool:
        """Whether learnable filters and the head train together."""
        is_trainable = self.head.is_iterative and self.head.says("differentiable", True)
        return bool(is_trainable) and any(feature.sources for feature in self.features)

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
    go into `folder`, and `log` is the run's `RunLog`, if it has a logger.
    """

    members: tuple[Pipeline, ...]
    device: torch.device
    seed: int = 0
    reference: tuple[str, ...] = ()
    notch: float | tuple[float, ...] | None = None
    before_cue: bool = True
    folder: Path | None = None
    log: Any = None
    is_ensemble: bool = False
    bands: tuple[Interval, ...] | None = None
    window: Interval | None = None
    calibrate: bool = False
    # Whether uneven classes count alike in calibration. Heads and optimizers have their own flag.
    balance: bool = True
    init: StoredDecoder | None = None
    # Whether only the stored decoder's last layers learn, in closed form.
    updates: bool = False
    transfer: Transfer | None = None
    # Whether the decoder's plain call reads its trials as a sequence, as `step` does.
    call_adapts: bool = False
    # Its plan for each timing of trials that it has met.
    plans: dict[object, "Plan"] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def layer_parts(self) -> list[Part]:
        return [part for member in self.members for part in (*member.front_parts, member.head)]


# A preset's band is cut to fit the data, unless less than this much would be left.
_NARROWEST_BAND = 2.0
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class BandFilter:
    """A filter with all that it takes to build it. `bands` is empty for one that has none."""

    part: Part
    bands: tuple[Interval, ...]
    sfreq: float
    notch: float | tuple[float, ...] | None

    def build(self, n_channels: int | None = None) -> nn.Module:
        return self.part.build(
            bands=self.bands, sfreq=self.sfreq, notch=self.notch, n_channels=n_channels
        )


@dataclass(frozen=True)
class FilteredWindow:
    """The samples of the trials from `start` to `stop`, as a filter gives them.

    It uses up a `margin` on each side, and a further `lead` before them.
    """

    filter: BandFilter
    window: Interval
    start: int
    stop: int
    margin: int
    lead: int = 0

    @property
    def reads(self) -> range:
        return range(self.start - self.margin - self.lead, self.stop + self.margin)

    def crop(self, span: range) -> Crop:
        """The layer that cuts the filter's input out of the span."""
        return Crop(self.reads.start - span.start, self.reads.stop - span.start, len(span))


@dataclass(frozen=True)
class MemberPlan:
    """`windows` has an entry for each of the pipeline's features."""

    pipeline: Pipeline
    windows: tuple[FilteredWindow, ...]


@dataclass(frozen=True)
class Plan:
    """`span` is the samples that the decoder takes: its windows, and what there is of margins."""

    members: list[MemberPlan]
    span: range
    window: Interval

    @property
    def windows(self) -> list[FilteredWindow]:
        return [window for member in self.members for window in member.windows]


def cover(intervals: Iterable[Interval]) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return Interval(min(lows), max(highs))


def wanted_extent(unfitted: Unfitted, windows: Iterable[Interval] = ()) -> Interval:
    """The seconds from the cue to cut from a continuous file, for these further `windows` too."""
    wanted, windows = [USUAL_EXTENT], [*windows, *filter(None, [unfitted.window])]
    if unfitted.init:
        facts = unfitted.init.metadata
        stop = facts["tmin"] + facts["n_times"] / facts["sfreq"]
        return cover([*wanted, Interval(facts["tmin"], stop)])
    for pipeline in unfitted.members:
        for feature in pipeline.features:
            margin = filters.SINC_MARGIN
            if feature.filter.takes("margin"):
                given = feature.filter.value("margin")
                margin = given if isinstance(given, int | float) else filters.LONGEST_MARGIN
            lead = margin
            if feature.filter.takes("lead") and feature.filter.says("causal"):
                lead = float(feature.filter.value("lead") or filters.LONGEST_MARGIN)
            for low, high in (pipeline.window or feature.window, *windows):
                wanted.append(Interval(low - lead, high + margin))
    return cover(wanted)


@lru_cache(maxsize=256)
def _margin_and_lead(band_filter: BandFilter, n_channels: int, n_times: int) -> tuple[int, int]:
    layer = band_filter.build(n_channels)
    if callable(check := getattr(layer, "check_length", None)):
        check(n_times)
    margin = getattr(layer, "margin", 0)
    if not isinstance(margin, int):
        raise InputError(
            f"The filter {band_filter.part.name} has margin={margin}. Make that attribute the "
            "whole number of samples that it needs on each side."
        )
    return margin, getattr(layer, "lead", 0) if getattr(layer, "causal", False) else 0


def fitted_bands(bands: tuple[Interval, ...], sfreq: float) -> tuple[Interval, ...]:
    top = float(int(0.95 * sfreq / 2))
    fitted = tuple(
        Interval(low, min(high, top)) for low, high in bands if low + _NARROWEST_BAND <= top
    )
    if fitted and fitted != bands:
        note(f"At {sfreq:g} samples a second, bands end at {top:g} Hz.")
    return fitted or bands


def _in_passband(bands: tuple[Interval, ...], passband: Interval) -> tuple[Interval, ...]:
    """A decoder would scale up what a filter has left of the rest, and fail where that is whole."""
    kept = tuple(filter(None, (_overlap(band, passband, _NARROWEST_BAND) for band in bands)))
    if bands and not kept:
        raise InputError(
            f"The trials are filtered to {passband} Hz, and the decoder reads {cover(bands)} Hz. "
            "Give unfiltered trials, or another band."
        )
    if kept != bands:
        note(f"Bands are cut to the {passband} Hz to which the trials are filtered.")
    return kept


def _fitted_window(window: Interval, trials: Trials, room: float) -> Interval:
    """Within the trials, and within the `room` before the next cue unless that is very short."""
    room = max(room, USUAL_WINDOW.high, window.low + SHORTEST_WINDOW)
    fitted = Interval(max(window.low, trials.tmin), min(window.high, trials.tmax, room))
    if fitted.high - fitted.low < SHORTEST_WINDOW:
        return window
    if fitted.high == room < min(window.high, trials.tmax):
        note(f"The window {window} s is cut to {fitted} s, since the next cue often comes by then.")
    elif fitted != window:
        note(f"The window {window} s is cut to {fitted} s, which is what the trials hold.")
    return fitted


def _samples(window: Interval, trials: Trials) -> tuple[int, int]:
    start, stop = trials.sample(window.low), trials.sample(window.high)
    if start < 0 or stop > trials.x.shape[-1]:
        raise InputError(
            f"window={window} lies outside the trials, which run from {trials.tmin:g} to "
            f"{trials.tmax:.4g} s around the cue. Choose a window inside that."
        )
    return start, stop


def _filtered_window(
    unfitted: Unfitted, pipeline: Pipeline, feature: Feature, trials: Trials
) -> FilteredWindow:
    """A feature's own band and window yield to the data. In an ensemble, given ones do too."""
    bands, window = pipeline.bands or feature.bands, pipeline.window or feature.window
    if not feature.filter.takes("bands"):
        bands = ()
    elif unfitted.is_ensemble or not pipeline.bands:
        bands = _in_passband(fitted_bands(bands, trials.sfreq), trials.passband)
    if unfitted.is_ensemble or not pipeline.window:
        window = _fitted_window(window, trials, math.inf if unfitted.window else trials.room)
    if bands:
        check_bands(bands, trials.sfreq)
    start, stop = _samples(window, trials)
    shortest = max(feature.shortest, _FEWEST_SAMPLES / trials.sfreq) * feature.segments
    if stop - start < round(shortest * trials.sfreq) - 1:
        key = "model" if pipeline.is_network else "features"
        raise InputError(
            f"window={window} is too short for {key}={feature.name}. Make it {shortest:g} s or "
            "longer."
        )
    tones = notches(unfitted.notch, trials.sfreq)
    notch = tuple(tones) if len(tones) > 1 else next(iter(tones), None)
    band_filter = BandFilter(feature.filter, bands, trials.sfreq, notch)
    margins = _margin_and_lead(band_filter, len(trials.channels), stop - start)
    return FilteredWindow(band_filter, window, start, stop, *margins)


def _overlap(interval: Interval, bounds: Interval, least: float) -> Interval | None:
    shared = Interval(max(interval.low, bounds.low), min(interval.high, bounds.high))
    return shared if shared == interval or shared.high - shared.low >= least else None


def _bounded(member: Pipeline, unfitted: Unfitted) -> Pipeline:
    """An ensemble's own band and window bound those of its members."""
    bands, window = member.bands, member.window
    if unfitted.bands and bands:
        overlaps = (_overlap(band, cover(unfitted.bands), _NARROWEST_BAND) for band in bands)
        if not (bands := tuple(filter(None, overlaps))):
            raise InputError("No member of the ensemble lies within that band. Widen it.")
    if unfitted.window and window:
        window = _overlap(window, unfitted.window, SHORTEST_WINDOW)
        if not window:
            raise InputError("No member of the ensemble lies within that window. Widen it.")
    return replace(member, bands=bands, window=window)


def _stored_plan(unfitted: Unfitted, trials: Trials) -> Plan:
    assert unfitted.init
    facts = unfitted.init.metadata
    start = trials.sample(facts["tmin"])
    if start < 0 or start + facts["n_times"] > trials.x.shape[-1]:
        raise InputError(
            f"init reads {facts['n_times'] / facts['sfreq']:.4g} s from {facts['tmin']:g} s, and "
            f"the trials run from {trials.tmin:g} to {trials.tmax:.4g} s around the cue. Cut them "
            "longer, or train anew."
        )
    return Plan([], range(start, start + facts["n_times"]), Interval(*facts["window"]))


def _plan(unfitted: Unfitted, trials: Trials) -> Plan:
    if unfitted.init:
        return _stored_plan(unfitted, trials)
    # Members yield to the data, but what was given for the whole must fit.
    if unfitted.bands:
        check_bands(unfitted.bands, trials.sfreq)
    if unfitted.window:
        _samples(unfitted.window, trials)
    members, unfit = [], []
    for pipeline in unfitted.members:
        try:
            pipeline = _bounded(pipeline, unfitted)
            filtered = (_filtered_window(unfitted, pipeline, f, trials) for f in pipeline.features)
            members.append(MemberPlan(pipeline, tuple(filtered)))
        except InputError as error:
            unfit.append(error)
    if not members:
        raise unfit[0]
    if unfit:
        note(f"{len(unfit)} members of the ensemble do not fit, and are left out.")
    windows = [window for member in members for window in member.windows]
    span = span_of(windows, trials, unfitted.before_cue)
    return Plan(members, span, cover(window.window for window in windows))


def make_plan(unfitted: Unfitted, trials: Trials) -> Plan:
    """A plan depends on the trials' timing and pass band alone, and is made once for each."""
    timing = trials.sfreq, trials.tmin, trials.x.shape[-1], trials.room, trials.passband
    if timing not in unfitted.plans:
        unfitted.plans[timing] = _plan(unfitted, trials)
    return unfitted.plans[timing]


def span_of(windows: list[FilteredWindow], trials: Trials, before_cue: bool) -> range:
    earliest = 0 if before_cue else min(trials.sample(0), *(window.start for window in windows))
    start = max(min(window.reads.start for window in windows), earliest, 0)
    return range(start, min(max(window.reads.stop for window in windows), trials.x.shape[-1]))
