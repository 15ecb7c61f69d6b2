"""Fitting everything before the head, layer by layer, as far as closed forms go."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor, nn

from bcinet import layers
from bcinet.devices import seeded
from bcinet.io import channels
from bcinet.layers.gains import Gains
from bcinet.layers.input import BandAxis, Decimate, Pick, Standardize
from bcinet.layers.learnable import Sources
from bcinet.layers.recentre import Rescale, Unadapted
from bcinet.layers.selection import Pool
from bcinet.layers.state import declared
from bcinet.models.decoder import Branch, Front, initial_state
from bcinet.parts import Part
from bcinet.training import adaptation
from bcinet.training.fold_data import FoldData, Summaries, chunks
from bcinet.training.plan import Feature, FilteredWindow, MemberPlan, fitted_bands
from bcinet.training.plug_ins import checked_call, checked_module, is_untrained, starting_values
from bcinet.training.reduction import Reduction, reduce_channels
from bcinet.trials import Trials
from bcinet.values import Interval

# Few channels are delay-embedded up to a covariance of about this size.
_EMBEDDED_SIZE = 40
_MOST_DELAYS = 10
# A band is sampled at this many times its top: a little above the Nyquist rate.
_OVERSAMPLING = 2.5
# The fields of a pipeline on which no closed form before the head depends.
_OF_THE_HEAD = ("head", "optimizer", "hidden", "epochs", "augment", "augmentations", "weight")

# Layers by their place in a front: "preprocess", or a branch's number with "filter" or "feature".
_Layers = Mapping[Hashable, nn.Module]


@dataclass
class FittedFront:
    """`features` are the training trials' own; a network's are signals, and stay on the host.

    `untrained` holds the layers whose parameters no closed form has set. `summaries` give each
    branch's feature layer its input from the cache, and are empty unless all can.
    """

    front: Front
    data: FoldData
    features: Tensor
    names: list[str]
    untrained: _Layers
    summaries: list[Summaries]
    reduction: Reduction | None = None
    # What learnable filters read of the training trials.
    spectra: Tensor | None = None
    # Heads share the latest results: the frozen features, and the adapted ones.
    _latest: LRUCache[Hashable, Tensor] = field(default_factory=lambda: LRUCache(2), init=False)

    @torch.no_grad()
    def of(self, trials: Trials, rows: np.ndarray) -> Tensor:
        """The features (rows, features) of trials, without adaptation."""
        key, front, data = (trials, rows.tobytes()), self.front, self.data
        if key in self._latest:
            return self._latest[key]
        if self.summaries:
            pairs = zip(front.branches, self.summaries, strict=True)
            x = torch.cat([end.feature(start.of(trials, rows)) for end, start in pairs], 1)
            x = front.normalize(front.select(x))
        else:
            inputs = chunks(trials, rows, data.span, data.device)
            x = torch.cat([front(data.scaler(chunk)) for chunk in inputs])
        return self._latest.setdefault(key, x)

    @torch.no_grad()
    def adapted(self, trials: Trials, rows: np.ndarray, gains: Gains) -> Tensor:
        """The features of trials in their order. Decoders that share a front have equal `gains`."""
        if (key := (trials, rows.tobytes(), "adapted")) not in self._latest:
            factors = adaptation.gain_factors(gains, trials, rows, self.data.span)
            x, front = self.of(adaptation.scaled(trials, rows, factors), rows), self.front
            parts, start = adaptation.recordings(trials, rows), initial_state(front, x)
            self._latest[key] = adaptation.in_order(front.recentre.step, start, x, parts)
        return self._latest[key]


def _reads_labels(part: Part) -> bool:
    if declared(part.factory, "supervised") is False:
        return False
    return not isinstance(part.factory, type) or bool(part.says("fit") or part.says("supervised"))


def front_key(plan: MemberPlan, data: FoldData) -> Hashable:
    """Equal for fits on the same signals whose closed forms give the same front."""
    pipeline, rows = plan.pipeline, data.fold.train
    parts = pipeline.front_parts
    selects = pipeline.keep or any(feature.keep for feature in pipeline.features)
    # Preprocessing may use the labels without learning to predict them, as SSA does.
    adapts = adaptation.adapts(pipeline, data.fold)
    reads_labels = adapts or selects or pipeline.preprocess or any(map(_reads_labels, parts))
    draws = pipeline.preprocess or not all(
        declared(part.factory, "deterministic") or declared(part.factory, "linear")
        for part in parts
    )
    return (
        *(getattr(pipeline, f.name) for f in fields(pipeline) if f.name not in _OF_THE_HEAD),
        *(plan.windows, data.span, data.reference, data.device, rows.tobytes(), adapts),
        data.trials.y[rows].tobytes() if reads_labels else None,
        data.seed if draws else None,
    )


class _Builder:
    """Builds a front's layers in order. Each is fitted before the next is built."""

    def __init__(self, plan: MemberPlan, data: FoldData, trained: _Layers) -> None:
        self.plan, self.pipeline, self.data, self.trained = plan, plan.pipeline, data, trained
        self.example = next(data.scaled(data.fold.train[:2]))
        # Mixed channels have no place on the scalp, so the region is picked before they are mixed.
        part, region = plan.pipeline.preprocess, plan.pipeline.region
        early = bool(part and part.says("mixes_channels"))
        self.region = "all" if early else region
        picked = channels.in_region(data.channels, region if early else "all")
        self.pick = picking(picked, len(data.channels)).to(data.device)
        self.preprocess: nn.Module = nn.Identity()
        self.channels = [data.channels[index] for index in picked]
        # For each branch: its layers, its output for the training trials, and the outputs' names.
        self.branches: list[Branch] = []
        self.outputs: list[Tensor] = []
        self.names: list[list[str]] = []
        self.summaries: list[Summaries] = []
        self.untrained: dict[Hashable, nn.Module] = {}
        self.reduction: Reduction | None = None
        self.spectra: Tensor | None = None

    def _layer(self, place: Hashable, part: Part, build: Callable[[], object]) -> nn.Module:
        layer = self.trained[place] if place in self.trained else build()
        return checked_module(layer, part).to(self.data.device).eval()

    def _fit(
        self, place: Hashable, layer: nn.Module, inputs: Callable[[], Tensor], method: str = "fit"
    ) -> None:
        """Its input is made only if it has the method."""
        if place in self.trained:
            return
        before = starting_values(layer)
        if callable(fit := getattr(layer, method, None)):
            self.data.with_groups(fit)(inputs(), self.data.y)
        if is_untrained(layer, before):
            self.untrained[place] = layer

    def _cached(self, window: FilteredWindow, summary: nn.Module) -> Summaries | None:
        """The summary's output from the cache, if all that comes before it commutes with mixing."""
        mixes = isinstance(self.preprocess, nn.Identity) or declared(self.preprocess, "linear")
        is_linear = declared(window.filter.part.factory, "linear")
        if not (mixes and is_linear and declared(summary, "quadratic")):
            return None
        mixing = self.preprocess(self.pick(self.data.scaler.matrix))
        return Summaries(window, self.data.span, summary, mixing, self.data.scaler)

    def add_preprocess(self, part: Part) -> None:
        """It is fitted on the first feature's filtered window, and applied before every filter."""
        data, window, count = self.data, self.plan.windows[0], len(self.channels)
        facts = {"seed": data.seed, "sfreq": data.trials.sfreq, "n_channels": count}
        names = list(self.channels)
        layer = self._layer("preprocess", part, lambda: part.build(**facts, ch_names=names))

        def signals() -> Tensor:
            band_filter = window.filter.build(count)
            steps = nn.Sequential(self.pick, window.crop(data.span), band_filter, BandAxis())
            steps.to(data.device).eval()
            # Bands side by side in time have the covariance of their union.
            return data.apply(lambda x: steps(x).movedim(1, 2).flatten(2))

        cached = self._cached(window, layers.Covariance())
        if cached and declared(layer, "fit_covariances"):
            by_band = partial(cached.of, data.trials, data.fold.train)
            self._fit("preprocess", layer, lambda: by_band().mean(1), "fit_covariances")
        else:
            self._fit("preprocess", layer, signals)
        self.preprocess = layer
        if (given := checked_call(layer, part, self.pick(self.example), (3,)).shape[1]) != count:
            self.channels = _sources(given)

    def _reduced(
        self, pick: nn.Module, names: list[str], feature: Feature, window: FilteredWindow
    ) -> Sources:
        """The layer that takes the place of `pick`, and mixes what it kept."""
        data, signals = self.data, nn.Sequential(self.pick, self.preprocess, pick)
        samples = slice(window.start - data.span.start, window.stop - data.span.start)
        bands, count = _learnable_bands(feature, window), feature.sources or len(names)
        self.reduction = reduce_channels(
            data, lambda x: signals(x)[..., samples], names, bands, count
        )
        sources, placing = (
            self.reduction.sources,
            pick(torch.eye(len(self.channels)).to(data.device)),
        )
        sources.matrix, sources.patterns = sources.matrix @ placing, placing.T @ sources.patterns
        return sources

    def add_filter(self, number: int) -> tuple[torch.Size, list[str]]:
        """Start a branch. Returns the shape of its filtered signals, and their channels' names."""
        data, feature, window = self.data, self.pipeline.features[number], self.plan.windows[number]
        picked = _channels_of(feature, self.channels, self.region)
        pick = picking(picked, len(self.channels)).to(data.device)
        names = [self.channels[index] for index in picked]
        if feature.sources:
            pick = self._reduced(pick, names, feature, window)
            names = _sources(len(pick.matrix))
        crop, part = window.crop(data.span).to(data.device), window.filter.part
        cropped, place = nn.Sequential(self.pick, self.preprocess, pick, crop), (number, "filter")
        band_filter = self._layer(place, part, lambda: window.filter.build(len(names)))
        self._fit(place, band_filter, lambda: data.apply(cropped))
        shape = BandAxis()(checked_call(band_filter, part, cropped(self.example), (3, 4))).shape
        summary = summary_for(feature, window, shape[2]).to(data.device)
        self.branches.append(Branch(pick, crop, band_filter, summary, nn.Identity()))
        return shape, names if shape[2] == len(names) else _sources(shape[2])

    def add_feature(self, number: int, shape: torch.Size, names: list[str]) -> None:
        """End a branch, whose filter gives signals of this shape on channels of these names."""
        data, feature, window = self.data, self.pipeline.features[number], self.plan.windows[number]
        place, branch = (number, "feature"), self.branches[number]
        inputs = nn.Sequential(self.pick, self.preprocess, branch)
        if (part := feature.layer) is None:
            self.outputs.append(data.apply(inputs, on_host=True))
            return
        facts = dict(zip(("n_bands", "n_channels", "n_times"), shape[1:], strict=True)) | {
            "n_classes": len(data.trials.classes),
            "sfreq": data.trials.sfreq,
            "delays": getattr(branch.summary, "delays", 1),
            "seed": data.seed,
            "input_scale": data.scaler.scale,
        }
        bands = {"bands": _learnable_bands(feature, window)} if feature.sources else {}
        layer = self._layer(place, part, lambda: part.build(**facts, **bands))
        # A few picked channels are filtered faster, fold by fold, than all of them are once.
        is_whole = isinstance(branch.pick, nn.Identity)
        cached = self._cached(window, branch.summary) if is_whole else None
        if cached:
            self.summaries.append(cached)
        if cached or hasattr(layer, "fit"):
            x = cached.of(data.trials, data.fold.train) if cached else data.apply(inputs)
            self._fit(place, layer, lambda: x)
            self.spectra = x if feature.sources else self.spectra
            output = checked_call(layer, part, x, (2,))
        else:
            # Nothing needs all the filtered signals at once, so they are never held.
            output = data.apply(lambda chunk: checked_call(layer, part, inputs(chunk), (2,)))
            self._fit(place, layer, lambda: output)
        branch.feature = layer
        self.outputs.append(output)
        if callable(name_them := getattr(layer, "names", None)):
            suffixes = _band_names(window, shape[1])
            self.names.append(name_them(names, suffixes, list(data.trials.classes)))
        else:
            self.names.append([f"{feature.name} {index + 1}" for index in range(output.shape[1])])


def _channels_of(feature: Feature, names: list[str], region: channels.Region) -> list[int]:
    if not feature.channels:
        return channels.in_region(names, region)
    where = "The recording (less any flat or reference channel)"
    remedy = (
        f"features={feature.name} needs them: name them with dataset.channels, or choose other "
        "features."
    )
    return channels.find(feature.channels, names, where, remedy)


def picking(indices: list[int], n_channels: int) -> nn.Module:
    return nn.Identity() if indices == list(range(n_channels)) else Pick(indices)


def _sources(count: int) -> list[str]:
    return [f"source {number + 1}" for number in range(count)]


def _band_names(window: FilteredWindow, count: int) -> list[str]:
    """What follows a feature's name. A filter of the user's own may give other bands."""
    if count == 1:
        return [""]
    if len(window.filter.bands) == count:
        return [f" {band} Hz" for band in window.filter.bands]
    return [f" band {number + 1}" for number in range(count)]


def _learnable_bands(feature: Feature, window: FilteredWindow) -> tuple[Interval, ...]:
    """Behind a filter without bands, the feature's own bound what is learnt."""
    return window.filter.bands or fitted_bands(feature.bands, window.filter.sfreq)


def summary_for(feature: Feature, window: FilteredWindow, n_channels: int) -> nn.Module:
    """The layer between a branch's filter and its feature layer. It learns nothing."""
    sfreq = window.filter.sfreq
    top = max((high for _, high in window.filter.bands), default=sfreq / 2)
    if feature.layer is None:
        rate = max(feature.rate or sfreq, _OVERSAMPLING * top)
        # A rate a hair under the wanted one, such as 124.99 Hz, is as good.
        return Decimate(max(1, int(sfreq / rate + 0.001)), n_channels)
    # A user's class may mean something else by that name, as Keras's models do.
    summary = feature.layer.says("summary")
    if isinstance(summary, type) and issubclass(summary, nn.Module):
        bands = _learnable_bands(feature, window) if feature.sources else window.filter.bands
        n_times = window.stop - window.start
        return Part(summary, "summary").build(sfreq=sfreq, bands=bands, n_times=n_times)
    if not feature.covariances:
        return nn.Identity()
    if feature.delays == 1:
        return layers.Covariance(segments=feature.segments)
    lag = max(1, round(sfreq / (_OVERSAMPLING * top)))
    delays = feature.delays or max(1, min(_EMBEDDED_SIZE // n_channels, _MOST_DELAYS))
    return layers.Covariance(min(delays, 1 + (window.stop - window.start) // (2 * lag)), lag)


def _pools(built: _Builder) -> list[Pool]:
    """Features with a selection of their own keep it; all the others share one pool."""
    pipeline, pools, start = built.pipeline, [], 0
    shared: list[int] = []
    for feature, branch, names in zip(pipeline.features, built.branches, built.names, strict=True):
        if feature.keep:
            whole = [Pool(torch.arange(len(names)))]
            pools_of = getattr(branch.feature, "pools", None)
            rule = (pipeline.keep or feature.keep, pipeline.criterion or feature.criterion)
            for pool in pools_of() if callable(pools_of) else whole:
                partners = None if pool.partners is None else pool.partners + start
                pools.append(Pool(pool.members + start, *rule, partners, pool.target))
        else:
            shared += range(start, start + len(names))
        start += len(names)
    if shared:
        pools.append(Pool(torch.tensor(shared), pipeline.keep, pipeline.criterion or "fisher"))
    return pools


def _joined(built: _Builder) -> FittedFront:
    """The branches' outputs side by side, selected, normalised and adapted."""
    pipeline, data = built.pipeline, built.data
    x = torch.cat(built.outputs, dim=1)
    names = [name for of_branch in built.names for name in of_branch]
    select: nn.Module = nn.Identity()
    normalize: Standardize | layers.Normalize
    memory = pipeline.adapt_memory if adaptation.adapts(pipeline, data.fold) else None
    if pipeline.is_network:
        normalize = Standardize(x.shape[1])
    else:
        pools = _pools(built)
        if any(pool.keep for pool in pools):
            select = chosen = layers.Select.fitted(x, data.y, pools)
            x, names = select(x), [names[index] for index in chosen.indices.tolist()]
        normalize = layers.Normalize(x.shape[1], pipeline.normalize).to(data.device)
    normalize.fit(x, data.y)
    x = normalize(x)
    recentre: layers.Recentre | Rescale | Unadapted = Unadapted()
    if memory and pipeline.is_network:
        recentre = Rescale(x.shape[1], memory).to(data.device)
        recentre.fit(x, data.y)
    elif memory:
        recentre = layers.Recentre(x.shape[1], memory).to(data.device)
        x = adaptation.centred_by_day(recentre, x, data.y, data.trials, data.fold.train)
    normalize.to(data.device)
    front = Front(built.preprocess, built.branches, select, normalize, recentre, built.pick)
    summaries = built.summaries if len(built.summaries) == len(built.branches) else []
    return FittedFront(
        front, data, x, names, built.untrained, summaries, built.reduction, built.spectra
    )


def fit_front(plan: MemberPlan, data: FoldData, trained: _Layers | None = None) -> FittedFront:
    """Fit each layer before the head on the output of those before it.

    The layers in `trained` are taken as they are, and the others are fitted around them.
    """
    with torch.no_grad(), seeded(data.seed):
        builder = _Builder(plan, data, trained or {})
        if plan.pipeline.preprocess:
            builder.add_preprocess(plan.pipeline.preprocess)
        for number in range(len(plan.windows)):
            builder.add_feature(number, *builder.add_filter(number))
        return _joined(builder)
