"""The one step from a spec to an unfitted decoder. Nothing that it builds sees the spec.

A key that is not set is resolved here. The build reads a key only where it has an effect, so what
it has read tells which keys have none: see `read_by_build`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

from bcinet import values as v
from bcinet.caching import per_object
from bcinet.config.catalog import FEATURE, PARTS, merged, options_of
from bcinet.config.spec import RunSpec, names_a_class, parse_bands, parse_criterion, parse_window
from bcinet.deploy.loading import stored_decoder
from bcinet.devices import resolve_device, seeded
from bcinet.errors import InputError
from bcinet.layers.state import declared
from bcinet.parts import PLACEHOLDER_FACTS, Part, dotted_name, locate
from bcinet.training.augmenting import AUGMENTATIONS
from bcinet.training.fitted import can_update
from bcinet.training.members import build_optimizer
from bcinet.training.plan import (
    Augmentation,
    Feature,
    Pipeline,
    StoredDecoder,
    Transfer,
    Unfitted,
)
from bcinet.training.reduction import DEFAULT_SOURCES
from bcinet.transfer.keys import stored_prior, with_prior_decoder
from bcinet.values import Interval, checked

# The keys of a stored self-paced decoder that `init` keeps. Its threshold is chosen anew.
_KEPT_BY_INIT = ("false_per_minute", "hop", "smoothing", "dwell", "refractory")


class _Recorder:
    """Stands for a spec, or a section of one, and adds each key that is read to `read`."""

    def __init__(self, source: Any, read: set[str], prefix: str = "") -> None:
        self.source, self._read, self._prefix = source, read, prefix

    def __getitem__(self, group: str) -> Part | None:
        self._read.add(group)
        return self.source[group]

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.source, name)
        self._read.add("filter.before_cue" if name == "before_cue" else self._prefix + name)
        if name in ("parts", "dataset", "select", "augment_strength"):
            return _Recorder(value, self._read, f"{name}.")
        return value


def _recorded(spec: RunSpec, only_if: object) -> RunSpec:
    """The spec, for a value that a decoder holds even where it has no effect."""
    return spec.source if isinstance(spec, _Recorder) and not only_if else spec


@dataclass(frozen=True)
class _Prefers:
    """The `prefers` section of a file. These defaults serve a class that has no file."""

    band: tuple[Interval, ...] = checked(parse_bands, (Interval(8, 30),))
    window: Interval = checked(parse_window, Interval(0.5, 3.5))
    filter: str = checked(v.text, "fir")
    order: int | None = checked(v.whole())
    keep: int | None = checked(v.whole())
    criterion: str = checked(parse_criterion, "fisher")
    rate: float | None = checked(v.limited(v.positive, 20_000, 1))
    batch_size: int | None = checked(v.whole())


@dataclass(frozen=True)
class _Needs:
    seconds: float = checked(v.positive, 0.2)
    channels: tuple[str, ...] = checked(v.several(v.text), ())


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
    prefers = v.section(_Prefers, f"{name}.prefers", node.get("prefers", {}))
    needs = v.section(_Needs, f"{name}.needs", node.get("needs", {}))
    covariances = v.flag("covariances", node.get("covariances", False))
    arguments, delays, segments = options_of(FEATURE, node), 1, 1
    # In a file, these two shape the covariances that the layer is given.
    if covariances and section != "features":
        delays = v.optional(v.whole(1, 100))(f"{section}.delays", arguments.pop("delays", 1))
        segments = v.whole(1, 1000)(f"{section}.segments", arguments.pop("segments", 1))
    sources = None
    if declared(locate(node["_target_"]), "learns_filters"):
        sources = v.whole(1, 64)(f"{section}.sources", arguments.pop("sources", DEFAULT_SOURCES))
    return Feature(
        name=name,
        layer=Part(node["_target_"], section, {"segments": segments}, arguments),
        sources=sources,
        batch_size=prefers.batch_size,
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
    spec: RunSpec, typed: object, shared: Mapping[str, Any], within: tuple[str, ...] = ()
) -> Iterator[Feature]:
    """A file names one class, or lists other `features` that then share its other keys."""
    catalog = spec.catalog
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
    node |= {k: value for k, value in (given or {}).items() if k in node and v.is_given(value)}
    yield _feature(spec, name, section, node)


def _automatic_feature(spec: RunSpec) -> str:
    """Learnable filters, unless the head cannot train them or a key asks for the fixed chain."""
    spec = _recorded(spec, only_if=False)
    is_trained = declared(_required(spec, "head").factory, "stackable")
    of_fixed_chain = (
        *(spec.finetune, spec.self_paced, spec.init, spec.select.keep, spec.search.keep),
        *(spec.parts["filter"], spec.search.name == "paper"),
        *map(v.is_given, spec.config["csp"].values()),
    )
    return "learnable_csp" if is_trained and not any(of_fixed_chain) else "csp"


def _features(spec: RunSpec) -> list[Feature]:
    features: list[Feature] = []
    for item in spec.features:
        if names_a_class(item):
            node = item if isinstance(item, dict) else {"_target_": item}
            name = dotted_name(node.get("_target_") or str(item))
            features.append(_feature(spec, name, "features", node))
        else:
            name = _automatic_feature(spec) if str(item).lower() == "auto" else item
            features += [new for new in _from_file(spec, name, {}) if new not in features]
    return features


def _network_input(spec: RunSpec) -> Feature:
    """The filtered window that a whole network reads."""
    stated = spec.config["model"]["prefers"]
    about_input = {k: stated[k] for k in stated if k not in ("epochs", "augment", "optimizer")}
    prefers = v.section(_Prefers, "model.prefers", about_input)
    return Feature(
        name=spec.choice("model"),
        layer=None,
        filter=_filter(spec, prefers),
        bands=prefers.band,
        window=prefers.window,
        rate=prefers.rate,
    )


def _required(spec: RunSpec, group: str) -> Part:
    """The class of a group in which every choice names one."""
    part = spec.parts[group]
    assert part
    return part


def _balances(spec: RunSpec) -> bool:
    """A self-paced decoder's rest is common by design, and its threshold allows for that."""
    return not spec.self_paced and spec.balance


def _balanced(spec: RunSpec, part: Part) -> Part:
    """A head or an optimizer, which is offered `balance`."""
    if not part.takes("balance"):
        return part
    return replace(part, options={**part.options, "balance": _balances(spec)})


def build_protocol(spec: RunSpec) -> tuple[Part, int | None]:
    """The protocol, and how many training trials of each class it may use.

    A class that names `train_trials` is given that key, and applies it itself.
    """
    part, count = _required(spec, "protocol"), spec.config["protocol"]["train_trials"]
    if part.takes("train_trials"):
        return replace(part, options={**part.options, "train_trials": count}), None
    is_all = str(count).lower() == "all"
    if count == 0 and count is not False and not spec.transfers and not spec.init:
        raise InputError(
            "protocol.train_trials=0 leaves no label to learn from. Give a whole number from 1 up, "
            "or learn from source subjects: transfer=pretrained, transfer=others, transfer.files "
            "or transfer.prior."
        )
    commands = stored_decoder(spec.init).metadata.get("commands") if spec.init else None
    recentres = commands and commands["learning"] and spec.update != "all"
    parse = v.optional(v.whole(0 if spec.transfers or recentres else 1))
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
        source=stored_prior(spec) or spec.people,
        labelled=count != 0 and not is_repeated,
        stand_ins=stand_ins,
        may_stop_adapting=not (spec.adapt is True or spec.self_paced),
    )


def _adapts(spec: RunSpec) -> bool:
    """A self-paced decoder has no trials to follow. Its stream re-centres its scores."""
    return bool(spec.adapt) and not spec.self_paced


def _callbacks(spec: RunSpec) -> dict[str, Any]:
    callbacks = {name: item for name, item in spec.callbacks.items() if item is not None}
    for name, item in callbacks.items():
        if isinstance(item, dict) and "_target_" not in item:
            raise InputError(
                f"callbacks.{name} names no class. Add callbacks.{name}._target_=package.Class, or "
                "choose callbacks=checkpoint."
            )
    return callbacks


def _optimizer(spec: RunSpec) -> Part:
    part = _balanced(spec, _required(spec, "optimizer"))
    trainer = _recorded(spec, only_if=part.takes("trainer")).trainer
    if spec.log and part.says("for_fit"):
        # The run lends its logger to any Trainer, so that it does not change which loop trains.
        trainer = {name: value for name, value in trainer.items() if name != "logger"}
    options = {
        **part.options,
        "trainer": trainer or None,
        "callbacks": _callbacks(_recorded(spec, only_if=part.takes("callbacks"))) or None,
    }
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


def _model(spec: RunSpec) -> Pipeline:
    """A pipeline, but for how it is trained. Its head is a prior's ridge until it is chosen."""
    network = spec.parts["model"]
    features = [_network_input(spec)] if network else _features(spec)
    keep = None if network else spec.select.keep
    selects = keep or any(feature.keep for feature in features)
    pipeline = Pipeline(
        features=tuple(features),
        head=network or Part("bcinet.layers.Ridge", "head"),
        optimizer=_required(_recorded(spec, only_if=False), "optimizer"),
        bands=_recorded(spec, only_if=any(f.filter.takes("bands") for f in features)).band,
        window=spec.window,
        preprocess=spec.parts["preprocess"],
        region=_recorded(spec, only_if=not all(f.channels for f in features)).region,
        keep=keep,
        criterion=spec.select.criterion if selects else None,
        adapt_memory=spec.adapt_memory if _adapts(spec) else None,
        # Transfer's alignment of the new person is that very adaptation.
        always_adapts=spec.adapt is True or (spec.transfers and _adapts(spec)),
        finetune=spec.finetune,
    )
    if network:
        return pipeline
    if spec.transfers and pipeline.takes_a_prior:
        is_kept = declared(_required(_recorded(spec, only_if=False), "head").factory, "takes_prior")
        head = _required(spec, "head") if is_kept else pipeline.head
        return replace(pipeline, head=head, normalize="centre")
    head = _balanced(spec, _required(spec, "head"))
    widths = spec.hidden if head.takes("hidden") else None
    hidden = widths[0] if widths and len(widths) == 1 else widths
    return replace(pipeline, head=head, hidden=hidden, normalize=_scaling(spec, features))


def _augmentations(spec: RunSpec, names: tuple[str, ...]) -> tuple[Augmentation, ...]:
    strengths = {n: getattr(spec.augment_strength, n) for n in AUGMENTATIONS if n in names}
    return tuple(
        AUGMENTATIONS[n]._replace(strength=value) for n, value in strengths.items() if value
    )


def _with_training_of_all_layers(spec: RunSpec, pipeline: Pipeline, deep: bool) -> Pipeline:
    """Recombined copies serve whatever is `deep`, and the rest only training end to end."""
    unread = _recorded(spec, only_if=False)
    end_to_end = deep if spec.init else pipeline.trains_end_to_end
    by_minibatch = end_to_end and pipeline.optimizer.says("for_fit")
    serves = deep if isinstance(unread.augment, int) else by_minibatch
    if isinstance(augment := _recorded(spec, only_if=serves).augment, int):
        pipeline = replace(pipeline, augment=augment)
    elif serves:
        pipeline = replace(pipeline, augmentations=_augmentations(spec, augment))
    transfer = build_transfer(unread) if unread.freeze and pipeline.is_network else None
    if not end_to_end or (transfer and not transfer.labelled):
        return pipeline
    return replace(pipeline, freeze=spec.freeze, pretrains=bool(transfer))


def build_pipeline(spec: RunSpec, weight: float = 1.0) -> Pipeline:
    """One member of a decoder. With `init`, only its way of training counts."""
    pipeline = _model(_recorded(spec, only_if=not spec.init))
    # A class of the user's own may turn out to have parameters, or to leave some unset.
    deep = pipeline.trains_end_to_end or any(
        part.is_plug_in or declared(part.factory, "iterative") for part in pipeline.front_parts
    )
    head = pipeline.head
    trains = deep or head.is_iterative or head.says("iterative", head.is_plug_in)
    if spec.init:
        deep = trains = spec.update != "head"
    optimizer = _optimizer(_recorded(spec, only_if=trains))
    sizes = [feature.batch_size for feature in pipeline.features if feature.batch_size]
    if sizes and optimizer.options.get("batch_size", 0) is None:
        optimizer = replace(optimizer, options={**optimizer.options, "batch_size": min(sizes)})
    is_replaced = trains and optimizer.takes("trainer") and "max_epochs" in spec.trainer
    counts_epochs = trains and optimizer.takes("epochs") and not is_replaced
    epochs = _recorded(spec, only_if=counts_epochs).epochs
    pipeline = replace(pipeline, optimizer=optimizer, epochs=epochs, weight=weight)
    return _with_training_of_all_layers(spec, pipeline, deep)


def _members(spec: RunSpec) -> Iterator[tuple[RunSpec, float, Mapping[str, Any]]]:
    """Each member's spec, its weight and its own keys. A stored decoder brings its own members."""
    if spec.init or not spec.ensemble:
        yield _recorded(spec, only_if=False), 1.0, {}
        return
    for member in spec.ensemble:
        keys = member | {"ensemble": None}
        weight = v.limited(v.positive, 10**18, 1e-12)("ensemble's weight", keys.pop("weight", 1))
        yield spec.with_keys(keys), weight, member


def _asks_for_training(spec: RunSpec) -> bool:
    named = [f"{group}.{name}" for group in ("optimizer", "trainer") for name in spec.config[group]]
    keys = {"optimizer", "epochs", "augment", "freeze", *named}
    keys -= {"trainer.logger", "trainer.default_root_dir"}
    return bool(spec.callbacks) or any(map(spec.is_set, keys))


def _way_of_going_on(spec: RunSpec, stored: StoredDecoder) -> str:
    """It stays `auto` where the number of new trials decides."""
    if _asks_for_training(spec) or not can_update(stored):
        return "all"
    # A network with learnable filters follows the ridges beside it, as in `best`.
    fixed = [
        member
        for member in stored.decoder.members
        if not declared(member.front.branches[0].feature, "learns_filters")
    ]
    are_ridges = fixed and all(declared(member.head, "takes_prior") for member in fixed)
    return "head" if are_ridges or stored.metadata["transferred"] else "auto"


def _takes_a_prior(spec: RunSpec) -> bool:
    return any(member.takes_a_prior for member in build_decoder(spec).members)


def with_implied_keys(spec: RunSpec) -> RunSpec:
    """With `init`, training goes on as it was done, except where the user says otherwise."""
    if not spec.init:
        return with_prior_decoder(spec, _takes_a_prior)
    stored = stored_decoder(spec.init)
    if commands := stored.metadata.get("commands"):
        kept = {f"commands.{name}": commands[name] for name in _KEPT_BY_INIT}
        kept |= {"self_paced": True, "adapt": False if commands.get("adapt") is False else None}
        unset = {k: value for k, value in kept.items() if value is not None and not spec.is_set(k)}
        spec = spec.with_keys(unset)
    if spec.update == "auto":
        spec = spec.with_keys({"update": _way_of_going_on(spec, stored)})
    if spec.update == "head":
        return spec
    return spec.with_keys(spec.keys.preferred(stored.training))


def _reads_before_cue(spec: RunSpec, members: tuple[Pipeline, ...]) -> bool:
    """Learnable filters start at the cue, and would learn from whatever their margin let in."""
    learns = any(feature.sources for member in members for feature in member.features)
    return not learns if spec.before_cue is None else spec.before_cue


def _decoder(spec: RunSpec, members: tuple[Pipeline, ...]) -> Unfitted:
    new = _recorded(spec, only_if=not spec.init)
    stored = stored_decoder(spec.init) if spec.init else None
    is_ensemble = not spec.init and bool(spec.ensemble)
    return Unfitted(
        members=members,
        device=resolve_device(spec.device),
        seed=spec.seed,
        reference=new.dataset.reference or (),
        notch=new.dataset.notch,
        before_cue=spec.self_paced or _reads_before_cue(new, members),
        folder=spec.folder,
        log=spec.log,
        is_ensemble=is_ensemble,
        bands=spec.band if is_ensemble else None,
        window=spec.window if is_ensemble else None,
        calibrate=not spec.self_paced and _recorded(new, only_if=not spec.transfers).calibrate,
        balance=_balances(spec),
        init=stored,
        updates=bool(spec.init) and spec.update == "head",
        transfer=build_transfer(spec),
        call_adapts=_recorded(spec, only_if=not stored or stored.metadata["adaptive"]).adapt
        is True,
    )


@per_object
def build_decoder(spec: RunSpec) -> Unfitted:
    """The decoder that the spec describes."""
    members = tuple(build_pipeline(member, weight) for member, weight, _ in _members(spec))
    return _decoder(spec, members)


@lru_cache(maxsize=256)
def inspected(part: Part, **facts: object) -> frozenset[str]:
    """Refuses a part's arguments before any trial is read, and returns those that it ignores.

    A user's class is not built on made-up facts, since it may rightly refuse them.
    """
    if part.is_plug_in:
        part.check(**PLACEHOLDER_FACTS, **facts)
        return frozenset()
    with seeded(0):
        return frozenset(getattr(part.build(**PLACEHOLDER_FACTS, **facts), "unused_options", set)())


def _options_read(spec: RunSpec, pipeline: Pipeline, read: set[str]) -> Iterator[str]:
    """Within each section that was read, the keys that describe it or that a class is given."""
    parts = [*pipeline.front_parts, pipeline.head, pipeline.optimizer]
    if "features" in read:
        read |= {feature.layer.key for feature in pipeline.features if feature.layer}
    for group in read & {*PARTS, "trainer", "callbacks", *spec.catalog.feature_sections}:
        takers = [part for part in parts if part.key == group]
        options = spec.catalog.options(group) if group in PARTS else {}
        taken = {name for name in options for part in takers if part.is_given(name)}
        ignored = {*options, "before_cue"} - taken
        for part in (part for part in takers if part.says("unused_options")):
            is_optimizer = part is pipeline.optimizer
            unused = build_optimizer(pipeline).unused_options() if is_optimizer else inspected(part)
            ignored |= unused
        yield from (f"{group}.{n}" for n in {*options, *spec.config.get(group, ())} - ignored)


def read_by_build(spec: RunSpec) -> set[str]:
    """The keys, and each `section.key`, that have an effect on the decoder."""
    read: set[str] = set()
    _decoder(recorded := cast(RunSpec, _Recorder(spec, read)), ())
    for member, _, replaced in _members(recorded):
        by_member: set[str] = set()
        pipeline = build_pipeline(cast(RunSpec, _Recorder(member, by_member)))
        options = set(_options_read(member, pipeline, by_member))
        read |= (by_member | options) - set(replaced)
    return read
