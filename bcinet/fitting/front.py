"""Fitting everything before the head, layer by layer, in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.data import channels
from bcinet.decoder import Branch, Front
from bcinet.fitting import parts
from bcinet.fitting.features import Feature
from bcinet.fitting.plan import MemberPlan, View
from bcinet.fitting.source import Source
from bcinet.layers.input import Pick
from bcinet.layers.recentre import Unadapted
from bcinet.layers.selection import Pool
from bcinet.settings import Settings

# Few channels are delay-embedded up to a covariance of about this size.
_EMBEDDED_SIZE = 40
_MOST_DELAYS = 10


class FittedFront(NamedTuple):
    front: Front
    features: Tensor
    names: list[str]


class _FittedBranch(NamedTuple):
    branch: Branch
    features: Tensor
    names: list[str]


def has_parameters(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def fit_layer(layer: nn.Module, x: Tensor, y: Tensor) -> None:
    if callable(fit := getattr(layer, "fit", None)):
        fit(x, y)


def normalize_mode(settings: Settings, features: list[Feature]) -> str:
    if settings.normalize != "auto":
        return settings.normalize
    # Distances between tangent vectors mean something, which scaling each would undo.
    return "centre" if all(feature.layer is layers.Tangent for feature in features) else "standard"


def build_feature(settings: Settings, feature: Feature, **facts: object) -> nn.Module:
    keys = parts.options(getattr(settings, feature.section)) if feature.section else {}
    keys = {**feature.defaults, **{key: value for key, value in keys.items() if value is not None}}
    return parts.build(feature.layer, keys | facts, feature.arguments)


def _fit_preprocess(member: MemberPlan, source: Source) -> tuple[nn.Module, list[str]]:
    """It is fitted on the first feature's filtered window, and applied before every filter."""
    if member.settings.preprocess._target_ is None:
        return nn.Identity(), source.channels
    facts = {"seed": source.seed, "sfreq": source.trials.sfreq, "n_channels": len(source.channels)}
    layer = parts.build_part(member.settings.preprocess, **facts).to(source.device)
    view = nn.Sequential(*member.branches[0][1].build(source.span)).to(source.device)
    # Bands side by side in time have the covariance of their union.
    signals = source.apply(lambda x: view(x).movedim(1, 2).flatten(2))
    fit_layer(layer, signals, source.y)
    count = layer(signals[:1]).shape[1]
    if count == len(source.channels):
        return layer, source.channels
    return layer, [f"source {number + 1}" for number in range(count)]


def _summary(
    settings: Settings, feature: Feature, view: View, n_channels: int
) -> layers.Covariance:
    if feature.section != "tangent":
        return layers.Covariance(segments=settings.csp.segments if feature.section else 1)
    # This lag samples the band's top a little above the Nyquist rate.
    lag = max(
        1, round(view.filtering.sfreq / (2.5 * max(high for _, high in view.filtering.bands)))
    )
    delays = settings.tangent.delays or max(1, min(_EMBEDDED_SIZE // n_channels, _MOST_DELAYS))
    return layers.Covariance(min(delays, 1 + (view.stop - view.start) // (2 * lag)), lag)


def _fit_branch(
    settings: Settings,
    feature: Feature,
    view: View,
    source: Source,
    preprocess: nn.Module,
    names: list[str],
) -> _FittedBranch:
    steps, mixing = view.build(source.span), torch.eye(len(source.channels), device=source.device)
    mixing = preprocess.projection if isinstance(preprocess, layers.SSA) else mixing
    picked = channels.in_region(names, settings.region)
    if feature.channels:
        remedy = (
            f"features={feature.name} needs them: name them with dataset.channels, or choose "
            "other features."
        )
        picked = channels.find(
            feature.channels, names, "The recording (less any flat or reference channel)", remedy
        )
    if not (whole := picked == list(range(len(names)))):
        steps, names = [Pick(picked), *steps], [names[index] for index in picked]
    cut = nn.Sequential(*steps).to(source.device)
    summary = _summary(settings, feature, view, len(names))
    bands, classes = view.filtering.bands, list(source.trials.classes)
    layer = (
        build_feature(
            settings,
            feature,
            n_channels=len(names),
            n_classes=len(classes),
            n_bands=len(bands),
            n_times=view.stop - view.start,
            sfreq=source.trials.sfreq,
            delays=summary.delays,
            seed=source.seed,
        )
        .to(source.device)
        .eval()
    )
    after: nn.Module = summary if feature.covariances else nn.Identity()

    def inputs(signals: Tensor) -> Tensor:
        return after(cut(preprocess(signals)))

    shared = feature.covariances and whole and isinstance(preprocess, nn.Identity | layers.SSA)
    if shared or hasattr(layer, "fit"):
        x = source.covariances(view, summary, mixing) if shared else source.apply(inputs)
        fit_layer(layer, x, source.y)
        values = layer(x)
    else:
        values = source.apply(lambda signals: layer(inputs(signals)))

    labels = [f"{feature.name} {number + 1}" for number in range(values.shape[1])]
    if callable(name_them := getattr(layer, "names", None)):
        labels = name_them(
            names, [f" {band} Hz" for band in bands] if len(bands) > 1 else [""], classes
        )
    return _FittedBranch(Branch(cut, after, layer), values, labels)


def _adapted(recentre: layers.Recentre, x: Tensor) -> Tensor:
    """Training trials are adapted as test trials will be, which takes their own drift out."""
    state, moved = recentre.initial_state(), []
    for chunk in x.split(128):
        chunk, state = recentre.step(chunk, state)
        moved.append(chunk)
    return torch.cat(moved)


def _pools(member: MemberPlan, branches: list[_FittedBranch]) -> list[Pool]:
    """Features with a selection of their own keep it; all the others share one pool."""
    choice, pools, start = member.settings.select, [], 0
    shared: list[int] = []
    for (feature, _), fitted in zip(member.branches, branches, strict=True):
        if feature.keep and callable(own := getattr(fitted.branch.feature, "pools", None)):
            for pool in own():
                partners = None if pool.partners is None else pool.partners + start
                rule = (choice.keep or feature.keep, choice.criterion or feature.criterion)
                pools.append(Pool(pool.members + start, *rule, partners, pool.target))
        else:
            shared += range(start, start + len(fitted.names))
        start += len(fitted.names)
    return pools + [Pool(torch.tensor(shared), choice.keep, choice.criterion or "fisher")] * bool(
        shared
    )


@torch.no_grad()
def fit_front(member: MemberPlan, source: Source) -> FittedFront:
    with parts.seeded(source.seed):
        preprocess, channel_names = _fit_preprocess(member, source)
        branches = [
            _fit_branch(member.settings, feature, view, source, preprocess, channel_names)
            for feature, view in member.branches
        ]
    x = torch.cat([branch.features for branch in branches], dim=1)
    names = [name for branch in branches for name in branch.names]
    select: nn.Module = nn.Identity()
    pools = _pools(member, branches)
    if any(pool.keep for pool in pools):
        select = chosen = layers.Select.fitted(x, source.y, pools)
        x, names = select(x), [names[index] for index in chosen.indices.tolist()]
    mode = normalize_mode(member.settings, [feature for feature, _ in member.branches])
    normalize = layers.Normalize(x.shape[1], mode).to(source.device)
    normalize.fit(x, source.y)
    x = normalize(x)
    recentre: layers.Recentre | Unadapted = Unadapted()
    if member.settings.adapt:
        recentre = layers.Recentre(x.shape[1], member.settings.adapt_memory)
        recentre.fit(x)
        x = _adapted(recentre, x)
    front = Front(preprocess, [branch.branch for branch in branches], select, normalize, recentre)
    return FittedFront(front, x, names)
