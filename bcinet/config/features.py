"""From `features=`, or a network's file, to the branches of a pipeline."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bcinet import values as v
from bcinet.config import limits
from bcinet.config.catalog import FEATURE, merged, options_of
from bcinet.config.composition import replace as with_keys
from bcinet.config.schema import Settings, names_a_class, parse_criterion
from bcinet.errors import InputError
from bcinet.models.recipes import Feature
from bcinet.parts import Part, dotted_name
from bcinet.values import Interval, checked

# The key whose limits hold for each entry of `prefers`.
_LIMITED_AS = {
    "band": "band",
    "window": "window",
    "order": "filter.order",
    "rate": "dataset.resample",
}
# A built-in class has the limits of its own keys, whichever file or mapping names it.
_SECTIONS = {
    "CSP": "csp",
    "Tangent": "tangent",
    "TimeDomain": "time_domain",
    "WaveletEnergy": "wavelet",
    "WaveletRMS": "wavelet_rms",
}


@dataclass(frozen=True)
class _Prefers:
    """The `prefers` section of a file. These defaults serve a class that has no file."""

    band: tuple[Interval, ...] = checked(v.intervals(v.band), (Interval(8, 30),))
    window: Interval = checked(v.window, Interval(0.5, 3.5))
    filter: str = checked(v.text, "fir")
    order: int | None = checked(v.whole())
    keep: int | None = checked(v.whole())
    criterion: str = checked(parse_criterion, "fisher")
    rate: float | None = checked(v.positive)


@dataclass(frozen=True)
class _Needs:
    seconds: float = checked(v.positive, 0.2)
    channels: tuple[str, ...] = checked(v.several(v.text), ())


def _prefers(key: str, stated: Mapping[str, Any]) -> _Prefers:
    prefers = v.section(_Prefers, key, stated)
    for name, limited in _LIMITED_AS.items():
        limits.check(limited, getattr(prefers, name), f"{key}.{name}")
    return prefers


def _filter(settings: Settings, prefers: _Prefers) -> Part:
    part = settings.parts["filter"]
    if part is None:
        name = "learnable" if settings.finetune else prefers.filter
        part = with_keys(settings, {"filter.name": name}).parts["filter"]
    if part is None:
        raise InputError(f"prefers.filter={prefers.filter} names no class. Name one, such as fir.")
    options = {key: value for key, value in part.options.items() if v.is_given(value)}
    if prefers.order and not settings.keys.is_set("filter.order"):
        options["order"] = prefers.order
    return replace(part, options=options)


def _feature(settings: Settings, name: str, section: str, node: Mapping[str, Any]) -> Feature:
    if not node.get("_target_"):
        raise InputError(f"features={name} names no class. Add _target_:package.Class.")
    prefers = _prefers(f"{name}.prefers", node.get("prefers", {}))
    needs = v.section(_Needs, f"{name}.needs", node.get("needs", {}))
    covariances = v.flag("covariances", node.get("covariances", False))
    arguments, delays, segments = options_of(FEATURE, node), 1, 1
    # In a file, these two shape the covariances that the layer is given.
    if covariances and section != "features":
        delays = v.optional(v.whole())(f"{section}.delays", arguments.pop("delays", 1))
        segments = v.whole()(f"{section}.segments", arguments.pop("segments", 1))
        limits.check("tangent.delays", delays, f"{section}.delays")
        limits.check("csp.segments", segments, f"{section}.segments")
    target = dotted_name(node["_target_"])
    if target.startswith("bcinet.") and (own := _SECTIONS.get(target.rpartition(".")[2])):
        for option, value in arguments.items():
            limits.check(f"{own}.{option}", value, f"{section}.{option}")
    return Feature(
        name=name,
        layer=Part(node["_target_"], section, {"segments": segments}, arguments),
        filter=_filter(settings, prefers),
        bands=prefers.band,
        window=prefers.window,
        channels=needs.channels,
        shortest=needs.seconds,
        covariances=covariances,
        delays=delays,
        segments=segments,
        keep=prefers.keep,
        criterion=prefers.criterion,
    )


def _from_file(
    settings: Settings, typed: Any, shared: Mapping[str, Any], within: tuple[str, ...] = ()
) -> Iterator[Feature]:
    """A file names one class, or lists other `features` that then share its other keys."""
    catalog = settings.keys.catalog
    name = catalog.name(FEATURE, typed)
    if name in within:
        raise InputError(f"features={name} lists itself. Take it out of its own list.")
    node = merged(catalog.node(FEATURE, name), shared)
    if listed := node.pop("features", None):
        for item in v.several(v.text)(f"{name}.features", listed):
            yield from _from_file(settings, item, node, (*within, name))
        return
    section = node.get("section", name)
    given = settings.config.get(section) if section not in catalog.base else None
    node |= {
        key: value for key, value in (given or {}).items() if key in node and v.is_given(value)
    }
    yield _feature(settings, name, section, node)


def chosen_features(settings: Settings) -> list[Feature]:
    found: list[Feature] = []
    for item in settings.features:
        if names_a_class(item):
            node = item if isinstance(item, dict) else {"_target_": item}
            name = dotted_name(node.get("_target_") or str(item))
            found.append(_feature(settings, name, "features", node))
        else:
            found += [new for new in _from_file(settings, item, {}) if new not in found]
    return found


def network_input(settings: Settings) -> Feature:
    """The filtered window that a whole network reads."""
    stated = settings.config["model"]["prefers"]
    about_input = {k: stated[k] for k in stated if k not in ("epochs", "augment", "optimizer")}
    prefers = _prefers("model.prefers", about_input)
    return Feature(
        name=settings.choice("model"),
        layer=None,
        filter=_filter(settings, prefers),
        bands=prefers.band,
        window=prefers.window,
        rate=prefers.rate,
    )
