"""The one step from a spec to an unfitted decoder. Nothing that it builds sees the spec."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bcinet import values
from bcinet import values as v
from bcinet.caching import per_object
from bcinet.config import limits
from bcinet.config.catalog import FEATURE, merged, options_of
from bcinet.config.spec import RunSpec, names_a_class, parse_criterion
from bcinet.deploy.loading import stored_decoder
from bcinet.devices import resolve_device
from bcinet.errors import InputError
from bcinet.layers import Ridge
from bcinet.parts import Part, dotted_name
from bcinet.training.unfitted import Feature, Pipeline, StoredDecoder, Transfer, Unfitted
from bcinet.training.updating import can_update
from bcinet.transfer import priors
from bcinet.transfer.keys import with_prior_decoder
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


def _filter(spec: RunSpec, prefers: _Prefers) -> Part:
    part = spec.parts["filter"]
    if part is None:
        name = "learnable" if spec.finetune else prefers.filter
        part = spec.with_keys({"filter.name": name}).parts["filter"]
    if part is None:
        raise InputError(f"prefers.filter={prefers.filter} names no class. Name one, such as fir.")
    options = {key: value for key, value in part.options.items() if v.is_given(value)}
    if prefers.order and not spec.is_set("filter.order"):
        options["order"] = prefers.order
    return replace(part, options=options)


def _feature(spec: RunSpec, name: str, section: str, node: Mapping[str, Any]) -> Feature:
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
        filter=_filter(spec, prefers),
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
    spec: RunSpec, typed: Any, shared: Mapping[str, Any], within: tuple[str, ...] = ()
) -> Iterator[Feature]:
    """A file names one class, or lists other `features` that then share its other keys."""
    catalog = spec.keys.catalog
    name = catalog.name(FEATURE, typed)
    if name in within:
        raise InputError(f"features={name} lists itself. Take it out of its own list.")
    node = merged(catalog.node(FEATURE, name), shared)
    if listed := node.pop("features", None):
        for item in v.several(v.text)(f"{name}.features", listed):
            yield from _from_file(spec, item, node, (*within, name))
        return
    section = node.get("section", name)
    given = spec.config.get(section) if section not in catalog.base else None
    node |= {
        key: value for key, value in (given or {}).items() if key in node and v.is_given(value)
    }
    yield _feature(spec, name, section, node)


def chosen_features(spec: RunSpec) -> list[Feature]:
    found: list[Feature] = []
    for item in spec.features:
        if names_a_class(item):
            node = item if isinstance(item, dict) else {"_target_": item}
            name = dotted_name(node.get("_target_") or str(item))
            found.append(_feature(spec, name, "features", node))
        else:
            found += [new for new in _from_file(spec, item, {}) if new not in found]
    return found


def network_input(spec: RunSpec) -> Feature:
    """The filtered window that a whole network reads."""
    stated = spec.config["model"]["prefers"]
    about_input = {k: stated[k] for k in stated if k not in ("epochs", "augment", "optimizer")}
    prefers = _prefers("model.prefers", about_input)
    return Feature(
        name=spec.choice("model"),
        layer=None,
        filter=_filter(spec, prefers),
        bands=prefers.band,
        window=prefers.window,
        rate=prefers.rate,
    )


# Of a stored self-paced decoder's keys. Its threshold is chosen anew.
_KEPT_BY_INIT = ("false_per_minute", "hop", "smoothing", "dwell", "refractory")


def required_part(spec: RunSpec, group: str) -> Part:
    """The class of a group in which every choice names one."""
    part = spec.parts[group]
    assert part
    return part


def build_protocol(spec: RunSpec) -> tuple[Part, int | None]:
    """The protocol, and how many training trials of each class it may use.

    A user's class that names `train_trials` is given that key, and applies it itself.
    """
    part, count = required_part(spec, "protocol"), spec.config["protocol"]["train_trials"]
    if part.is_plug_in and part.takes("train_trials"):
        return replace(part, options={**part.options, "train_trials": count}), None
    is_all = str(count).lower() == "all"
    if count == 0 and count is not False and not spec.transfers and not spec.init:
        raise InputError(
            "protocol.train_trials=0 leaves no label to learn from. Give a whole number from 1 up, "
            "or learn from other people: transfer=others, transfer.files or transfer.prior."
        )
    parse = values.optional(values.whole(0 if spec.transfers else 1))
    return part, None if is_all else parse("protocol.train_trials", count)


def train_trials(spec: RunSpec) -> int | None:
    """Of each class, the most trials that a fit may train on."""
    transfer = build_decoder(spec).transfer
    return None if transfer and not transfer.labelled else build_protocol(spec)[1]


def build_transfer(spec: RunSpec) -> Transfer | None:
    if not spec.transfers:
        return None
    protocol, count = build_protocol(spec)
    stand_ins = bool(protocol.says("trains_on_others"))
    # The other subjects are then the group, and are not learnt from twice.
    is_repeated = stand_ins and spec.transfer.name == "others"
    return Transfer(
        source=priors.read(spec.transfer.prior) if spec.transfer.prior else spec.people,
        labelled=count != 0 and not is_repeated,
        stand_ins=stand_ins,
        may_stop_adapting=not (spec.adapt or spec.self_paced),
    )


def adapts(spec: RunSpec) -> bool:
    """Transfer aligns each test trial by the earlier ones, unless the user has turned that off."""
    by_default = spec.transfers and not spec.self_paced
    return spec.adapt or (by_default and not spec.is_set("adapt"))


def _optimizer(spec: RunSpec) -> Part:
    part = required_part(spec, "optimizer")
    callbacks = {name: item for name, item in spec.callbacks.items() if item is not None}
    for name, item in callbacks.items():
        if isinstance(item, dict) and "_target_" not in item:
            raise InputError(
                f"callbacks.{name} names no class. Add callbacks.{name}._target_=package.Class, or "
                "choose callbacks=checkpoint."
            )
    options = {**part.options, "trainer": spec.trainer or None, "callbacks": callbacks or None}
    starts_anew = options.get("start") == "statistics"
    if spec.init and starts_anew and not spec.is_set("optimizer.start"):
        # A stored decoder goes on from its own weights, and not from new statistics.
        options["start"] = "random"
    if isinstance(scheduler := options.get("scheduler"), dict):
        # It is built later, around the torch optimizer.
        options["scheduler"] = scheduler | {"_partial_": True}
    nested = {**part.nested, "trainer": "trainer", "callbacks": "callbacks"}
    return replace(part, options=options, nested=nested)


def _scaling(spec: RunSpec, features: list[Feature]) -> str:
    if spec.normalize != "auto":
        return spec.normalize
    wanted = {feature.layer and feature.layer.says("scaling") for feature in features}
    return (wanted.pop() if len(wanted) == 1 else None) or "standard"


def build_pipeline(spec: RunSpec, weight: float = 1.0) -> Pipeline:
    network = spec.parts["model"]
    features = [network_input(spec)] if network else chosen_features(spec)
    hidden = spec.hidden
    pipeline = Pipeline(
        features=tuple(features),
        head=network or required_part(spec, "head"),
        optimizer=_optimizer(spec),
        hidden=hidden[0] if hidden and len(hidden) == 1 else hidden,
        epochs=spec.epochs,
        bands=spec.band,
        window=spec.window,
        normalize=_scaling(spec, features),
        preprocess=spec.parts["preprocess"],
        region=spec.region,
        keep=spec.select.keep,
        criterion=spec.select.criterion,
        adapt_memory=spec.adapt_memory if adapts(spec) else None,
        finetune=spec.finetune,
        augment=spec.augment,
        weight=weight,
    )
    if spec.transfers and pipeline.takes_a_prior:
        ridge = Part("bcinet.layers.Ridge", "head")
        head = pipeline.head if pipeline.head.factory is Ridge else ridge
        return replace(pipeline, head=head, normalize="centre")
    return pipeline


def member_specs(spec: RunSpec) -> list[tuple[RunSpec, float]]:
    """Each member's settings and weight. A stored decoder brings its own members."""
    if not spec.ensemble or spec.init:
        return [(spec, 1.0)]
    found = []
    for member in spec.ensemble:
        keys = member | {"ensemble": None}
        weight = values.positive("ensemble's weight", keys.pop("weight", 1))
        limits.check("weight", weight, "ensemble's weight")
        found.append((spec.with_keys(keys), weight))
    return found


def _asks_for_training(spec: RunSpec) -> bool:
    keys, config = spec.keys, spec.config
    named = [f"{group}.{name}" for group in ("optimizer", "trainer") for name in config[group]]
    chosen = keys.choices["optimizer"] != keys.catalog.default_choices["optimizer"]
    return bool(chosen or spec.callbacks or any(map(keys.is_set, ["epochs", "augment", *named])))


def _way_of_going_on(spec: RunSpec, stored: StoredDecoder) -> str:
    """It stays `auto` where the number of new trials decides."""
    if _asks_for_training(spec) or not can_update(stored):
        return "all"
    are_ridges = all(isinstance(member.head, Ridge) for member in stored.decoder.members)
    return "head" if are_ridges or stored.metadata["transferred"] else "auto"


def with_implied_keys(spec: RunSpec) -> RunSpec:
    """With `init`, training goes on as it was done, except where the user says otherwise."""
    if not spec.init:
        return with_prior_decoder(spec)
    stored = stored_decoder(spec.init)
    if commands := stored.metadata.get("commands"):
        kept = {f"commands.{name}": commands[name] for name in _KEPT_BY_INIT}
        kept = {key: value for key, value in kept.items() if value is not None}
        kept["self_paced"] = True
        unset = {key: value for key, value in kept.items() if not spec.is_set(key)}
        spec = spec.with_keys(unset)
    if spec.update == "auto":
        spec = spec.with_keys({"update": _way_of_going_on(spec, stored)})
    if spec.update == "head":
        return spec
    return spec.with_keys(spec.keys.preferred(spec.config, stored.training))


@per_object
def build_decoder(spec: RunSpec) -> Unfitted:
    """The decoder that the spec describes."""
    is_ensemble = bool(spec.ensemble) and not spec.init
    return Unfitted(
        members=tuple(build_pipeline(*member) for member in member_specs(spec)),
        device=resolve_device(spec.device),
        seed=spec.seed,
        reference=spec.dataset.reference or (),
        notch=spec.dataset.notch,
        before_cue=spec.before_cue or spec.self_paced,
        folder=spec.folder,
        is_ensemble=is_ensemble,
        bands=spec.band if is_ensemble else None,
        window=spec.window if is_ensemble else None,
        calibrate=spec.calibrate and not spec.self_paced,
        init=stored_decoder(spec.init) if spec.init else None,
        updates=bool(spec.init) and spec.update == "head",
        transfer=build_transfer(spec),
    )
