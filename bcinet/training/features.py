"""Fitting everything before the head, layer by layer, as far as closed forms go."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.devices import seeded
from bcinet.io import channels
from bcinet.layers.input import BandAxis, Decimate, Pick, Standardize
from bcinet.layers.recentre import Unadapted
from bcinet.layers.selection import Pool
from bcinet.models.decoder import Branch, Front, run_in_order
from bcinet.parts import Part
from bcinet.training.fold_data import FoldData
from bcinet.training.plan import FilteredWindow, MemberPlan
from bcinet.training.plug_ins import checked_call, checked_module, fit_leaves_untrained
from bcinet.training.unfitted import Feature, Pipeline

# Few channels are delay-embedded up to a covariance of about this size.
_EMBEDDED_SIZE = 40
_MOST_DELAYS = 10
# A band is sampled at this many times its top: a little above the Nyquist rate.
_OVERSAMPLING = 2.5

# Layers by their place in a front: "preprocess", or a branch's number with "filter" or "feature".
Layers = Mapping[Any, nn.Module]


@dataclass
class FittedFront:
    """`features` are the training trials' own; a network's are signals, and stay on the host.

    `untrained` holds the layers whose parameters no closed form has set.
    """

    front: Front
    features: Tensor
    names: list[str]
    untrained: Layers
    sfreq: float


class _FittedBranch(NamedTuple):
    branch: Branch
    features: Tensor
    names: list[str]


class _Fitter:
    """Fits one front. The layers in `trained` are taken as they are."""

    def __init__(self, plan: MemberPlan, data: FoldData, trained: Layers) -> None:
        self.plan, self.pipeline, self.data, self.trained = plan, plan.pipeline, data, trained
        self.untrained: dict[Any, nn.Module] = {}
        self.example = next(data.scaled(data.fold.train[:2]))
        # Mixed channels have no place on the scalp, so the region is picked before they are mixed.
        part, region = plan.pipeline.preprocess, plan.pipeline.region
        early = bool(part and part.says("mixes_channels"))
        self.region = "all" if early else region
        self.picked = channels.in_region(data.channels, region if early else "all")
        self.pick = picking(self.picked, len(data.channels)).to(data.device)

    def _mixing(self) -> Tensor:
        """The matrix that does what `self.pick` does."""
        return self.pick(torch.eye(len(self.data.channels), device=self.data.device))

    def _fitted(self, place: Any, layer: nn.Module, inputs: Callable[[], Tensor]) -> None:
        """Run a layer's `fit`, and take note if that leaves it with parameters to train."""
        if place in self.trained:
            return
        if fit_leaves_untrained(layer, lambda: self.data.fit_layer(layer, inputs())):
            self.untrained[place] = layer

    def _layer(self, place: Any, part: Part, build: Callable[[], Any]) -> nn.Module:
        layer = self.trained[place] if place in self.trained else build()
        return checked_module(layer, part).to(self.data.device).eval()

    def preprocess(self) -> tuple[nn.Module, list[str]]:
        """It is fitted on the first feature's filtered window, and applied before every filter."""
        part, data = self.pipeline.preprocess, self.data
        if part is None:
            return nn.Identity(), data.channels
        names, window = [data.channels[index] for index in self.picked], self.plan.windows[0]
        facts = {"seed": data.seed, "sfreq": data.trials.sfreq, "n_channels": len(names)}
        layer = self._layer("preprocess", part, lambda: part.build(**facts))

        def signals() -> Tensor:
            band_filter = window.filter.build(len(names))
            steps = nn.Sequential(self.pick, window.crop(data.span), band_filter, BandAxis())
            steps.to(data.device).eval()
            # Bands side by side in time have the covariance of their union.
            return data.apply(lambda x: steps(x).movedim(1, 2).flatten(2))

        if type(layer) is not layers.SSA or window.filter.part.is_plug_in:
            self._fitted("preprocess", layer, signals)
        elif "preprocess" not in self.trained:
            by_band = data.covariances(window, layers.Covariance(), self._mixing())
            layer.fit_covariances(by_band.mean(1), data.y)
        count = checked_call(layer, part, self.pick(self.example), dims=(3,)).shape[1]
        return layer, names if count == len(names) else _sources(count)

    def _picked(self, feature: Feature, names: list[str]) -> list[int]:
        if feature.channels:
            where = "The recording (less any flat or reference channel)"
            remedy = (
                f"features={feature.name} needs them: name them with dataset.channels, or choose "
                "other features."
            )
            return channels.find(feature.channels, names, where, remedy)
        return channels.in_region(names, self.region)

    def branch(self, number: int, preprocess: nn.Module, names: list[str]) -> _FittedBranch:
        data = self.data
        feature, window = self.pipeline.features[number], self.plan.windows[number]
        picked = self._picked(feature, names)
        pick = picking(picked, len(names)).to(data.device)
        names, crop = [names[index] for index in picked], window.crop(data.span).to(data.device)
        cropped, part = nn.Sequential(self.pick, preprocess, pick, crop), window.filter.part
        band_filter = self._layer((number, "filter"), part, lambda: window.filter.build(len(names)))
        self._fitted((number, "filter"), band_filter, lambda: data.apply(cropped))
        shape = BandAxis()(
            checked_call(band_filter, part, cropped(self.example), dims=(3, 4))
        ).shape
        branch = Branch(
            pick, crop, band_filter, summary_for(feature, window, shape[2]), nn.Identity()
        )
        if feature.layer is None:
            signals = data.apply(nn.Sequential(self.pick, preprocess, branch), on_host=True)
            return _FittedBranch(branch, signals, [])
        branch.feature, values = self._feature(number, feature.layer, preprocess, branch, shape)
        if not callable(name_them := getattr(branch.feature, "names", None)):
            labels = [f"{feature.name} {index + 1}" for index in range(values.shape[1])]
            return _FittedBranch(branch, values, labels)
        if shape[2] != len(names):
            names = _sources(shape[2])
        labels = name_them(names, _band_names(window, shape[1]), list(data.trials.classes))
        return _FittedBranch(branch, values, labels)

    def _feature(
        self, number: int, part: Part, preprocess: nn.Module, branch: Branch, shape: torch.Size
    ) -> tuple[nn.Module, Tensor]:
        """The fitted layer that is to end the branch, and its output for the training trials."""
        data, place, summary = self.data, (number, "feature"), branch.summary
        facts = dict(zip(("n_bands", "n_channels", "n_times"), shape[1:], strict=True)) | {
            "n_classes": len(data.trials.classes),
            "sfreq": data.trials.sfreq,
            "delays": getattr(summary, "delays", 1),
            "seed": data.seed,
            "input_scale": data.scaler.scale,
        }
        layer = self._layer(place, part, lambda: part.build(**facts))
        inputs, window = nn.Sequential(self.pick, preprocess, branch), self.plan.windows[number]
        # Only filters and preprocessing that are known to be linear can share covariances.
        linear = type(preprocess) in (nn.Identity, layers.SSA) and not window.filter.part.is_plug_in
        if isinstance(summary, layers.Covariance) and linear and not isinstance(branch.pick, Pick):
            x = data.covariances(window, summary, preprocess(self._mixing()))
        elif hasattr(layer, "fit"):
            x = data.apply(inputs)
        else:
            # Nothing needs all the filtered signals at once, so they are never held.
            values = data.apply(lambda chunk: checked_call(layer, part, inputs(chunk), dims=(2,)))
            self._fitted(place, layer, lambda: values)
            return layer, values
        self._fitted(place, layer, lambda: x)
        return layer, checked_call(layer, part, x, dims=(2,))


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


def summary_for(feature: Feature, window: FilteredWindow, n_channels: int) -> nn.Module:
    sfreq = window.filter.sfreq
    top = max((high for _, high in window.filter.bands), default=sfreq / 2)
    if feature.layer is None:
        rate = max(feature.rate or sfreq, _OVERSAMPLING * top)
        # A rate a hair under the wanted one, such as 124.99 Hz, is as good.
        return Decimate(max(1, int(sfreq / rate + 0.001)), n_channels)
    if not feature.covariances:
        return nn.Identity()
    if feature.delays == 1:
        return layers.Covariance(segments=feature.segments)
    lag = max(1, round(sfreq / (_OVERSAMPLING * top)))
    delays = feature.delays or max(1, min(_EMBEDDED_SIZE // n_channels, _MOST_DELAYS))
    return layers.Covariance(min(delays, 1 + (window.stop - window.start) // (2 * lag)), lag)


def _pools(pipeline: Pipeline, branches: list[_FittedBranch]) -> list[Pool]:
    """Features with a selection of their own keep it; all the others share one pool."""
    pools, start = [], 0
    shared: list[int] = []
    for feature, fitted in zip(pipeline.features, branches, strict=True):
        if feature.keep:
            whole = [Pool(torch.arange(len(fitted.names)))]
            pools_of = getattr(fitted.branch.feature, "pools", None)
            rule = (pipeline.keep or feature.keep, pipeline.criterion or feature.criterion)
            for pool in pools_of() if callable(pools_of) else whole:
                partners = None if pool.partners is None else pool.partners + start
                pools.append(Pool(pool.members + start, *rule, partners, pool.target))
        else:
            shared += range(start, start + len(fitted.names))
        start += len(fitted.names)
    if shared:
        pools.append(Pool(torch.tensor(shared), pipeline.keep, pipeline.criterion or "fisher"))
    return pools


@torch.no_grad()
def fit_front(plan: MemberPlan, data: FoldData, trained: Layers | None = None) -> FittedFront:
    """The layers in `trained` are taken as they are, and the others are fitted around them."""
    pipeline, fitter = plan.pipeline, _Fitter(plan, data, trained or {})
    with seeded(data.seed):
        preprocess, channel_names = fitter.preprocess()
        branches = [
            fitter.branch(number, preprocess, channel_names) for number in range(len(plan.windows))
        ]
    x = torch.cat([branch.features for branch in branches], dim=1)
    names = [name for branch in branches for name in branch.names]
    select: nn.Module = nn.Identity()
    normalize: Standardize | layers.Normalize
    recentre: layers.Recentre | Unadapted = Unadapted()
    if pipeline.is_network:
        normalize = Standardize(x.shape[1])
    else:
        pools = _pools(pipeline, branches)
        if any(pool.keep for pool in pools):
            select = chosen = layers.Select.fitted(x, data.y, pools)
            x, names = select(x), [names[index] for index in chosen.indices.tolist()]
        normalize = layers.Normalize(x.shape[1], pipeline.normalize).to(data.device)
    normalize.fit(x, data.y)
    x = normalize(x)
    if pipeline.adapt_memory and not pipeline.is_network:
        recentre = layers.Recentre(x.shape[1], pipeline.adapt_memory)
        recentre.fit(x)
        # Training trials are adapted as test trials will be, which takes their own drift out.
        x = run_in_order(recentre.step, recentre.initial_state(), x.split(128))
    chain = [branch.branch for branch in branches]
    front = Front(preprocess, chain, select, normalize.to(data.device), recentre, fitter.pick)
    sfreq = data.trials.sfreq / getattr(chain[0].summary, "step", 1)
    return FittedFront(front, x, names, fitter.untrained, sfreq)
