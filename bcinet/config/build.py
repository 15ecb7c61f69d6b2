"""The one step from settings to an unfitted decoder. Nothing that it builds sees the settings."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bcinet import values
from bcinet.config import limits
from bcinet.config.composition import replace as with_keys
from bcinet.config.features import chosen_features, network_input
from bcinet.config.schema import Settings
from bcinet.config.transfer import with_prior_decoder
from bcinet.data.people import Group
from bcinet.deploy import priors
from bcinet.deploy.loading import stored_decoder
from bcinet.devices import resolve_device
from bcinet.errors import InputError
from bcinet.layers import Ridge
from bcinet.models.recipes import Feature, Pipeline, Recipe, StoredDecoder, Transfer
from bcinet.parts import Part
from bcinet.training.transfer.newcomer import learnt_from_others
from bcinet.training.updating import can_update

# Of a stored self-paced decoder's keys. Its threshold is chosen anew.
_KEPT_BY_INIT = ("false_per_minute", "hop", "smoothing", "dwell", "refractory")


def required_part(settings: Settings, group: str) -> Part:
    """The class of a group in which every choice names one."""
    part = settings.parts[group]
    assert part
    return part


def build_protocol(settings: Settings) -> tuple[Part, int | None]:
    """The protocol, and how many training trials of each class it may use.

    A user's class that names `train_trials` is given that key, and applies it itself.
    """
    part, count = required_part(settings, "protocol"), settings.config["protocol"]["train_trials"]
    if part.is_plug_in and part.takes("train_trials"):
        return replace(part, options={**part.options, "train_trials": count}), None
    is_all = str(count).lower() == "all"
    if count == 0 and count is not False and not settings.transfers and not settings.init:
        raise InputError(
            "protocol.train_trials=0 leaves no label to learn from. Give a whole number from 1 up, "
            "or learn from other people: transfer=others, transfer.files or transfer.prior."
        )
    parse = values.optional(values.whole(0 if settings.transfers else 1))
    return part, None if is_all else parse("protocol.train_trials", count)


def build_transfer(settings: Settings, group: Group | None) -> Transfer | None:
    if not settings.transfers:
        return None
    protocol, count = build_protocol(settings)
    stand_ins = bool(protocol.says("trains_on_others"))
    # The other subjects are then the group, and are not learnt from twice.
    is_repeated = stand_ins and settings.transfer.name == "others"
    return Transfer(
        group=group,
        prior=priors.read(settings.transfer.prior) if settings.transfer.prior else None,
        labelled=count != 0 and not is_repeated,
        stand_ins=stand_ins,
        may_stop_adapting=not (settings.adapt or settings.self_paced),
    )


def adapts(settings: Settings) -> bool:
    """Transfer aligns each test trial by the earlier ones, unless the user has turned that off."""
    by_default = settings.transfers and not settings.self_paced
    return settings.adapt or (by_default and not settings.keys.is_set("adapt"))


def _optimizer(settings: Settings) -> Part:
    part = required_part(settings, "optimizer")
    callbacks = {name: item for name, item in settings.callbacks.items() if item is not None}
    for name, item in callbacks.items():
        if isinstance(item, dict) and "_target_" not in item:
            raise InputError(
                f"callbacks.{name} names no class. Add callbacks.{name}._target_=package.Class, or "
                "choose callbacks=checkpoint."
            )
    options = {**part.options, "trainer": settings.trainer or None, "callbacks": callbacks or None}
    starts_anew = options.get("start") == "statistics"
    if settings.init and starts_anew and not settings.keys.is_set("optimizer.start"):
        # A stored decoder goes on from its own weights, and not from new statistics.
        options["start"] = "random"
    if isinstance(scheduler := options.get("scheduler"), dict):
        # It is built later, around the torch optimizer.
        options["scheduler"] = scheduler | {"_partial_": True}
    nested = {**part.nested, "trainer": "trainer", "callbacks": "callbacks"}
    return replace(part, options=options, nested=nested)


def _scaling(settings: Settings, features: list[Feature]) -> str:
    if settings.normalize != "auto":
        return settings.normalize
    wanted = {feature.layer and feature.layer.says("scaling") for feature in features}
    return (wanted.pop() if len(wanted) == 1 else None) or "standard"


def build_pipeline(settings: Settings, weight: float = 1.0) -> Pipeline:
    network = settings.parts["model"]
    features = [network_input(settings)] if network else chosen_features(settings)
    hidden = settings.hidden
    pipeline = Pipeline(
        features=tuple(features),
        head=network or required_part(settings, "head"),
        optimizer=_optimizer(settings),
        hidden=hidden[0] if hidden and len(hidden) == 1 else hidden,
        epochs=settings.epochs,
        bands=settings.band,
        window=settings.window,
        normalize=_scaling(settings, features),
        preprocess=settings.parts["preprocess"],
        region=settings.region,
        keep=settings.select.keep,
        criterion=settings.select.criterion,
        adapt_memory=settings.adapt_memory if adapts(settings) else None,
        finetune=settings.finetune,
        augment=settings.augment,
        weight=weight,
    )
    if settings.transfers and pipeline.takes_a_prior:
        ridge = Part("bcinet.layers.Ridge", "head")
        head = pipeline.head if pipeline.head.factory is Ridge else ridge
        return replace(pipeline, head=head, normalize="centre")
    return pipeline


def member_settings(settings: Settings) -> list[tuple[Settings, float]]:
    """Each member's settings and weight. A stored decoder brings its own members."""
    if not settings.ensemble or settings.init:
        return [(settings, 1.0)]
    found = []
    for member in settings.ensemble:
        keys = member | {"ensemble": None}
        weight = values.positive("ensemble's weight", keys.pop("weight", 1))
        limits.check("weight", weight, "ensemble's weight")
        found.append((with_keys(settings, keys), weight))
    return found


def _asks_for_training(settings: Settings) -> bool:
    keys, config = settings.keys, settings.config
    named = [f"{group}.{name}" for group in ("optimizer", "trainer") for name in config[group]]
    chosen = keys.choices["optimizer"] != keys.catalog.default_choices["optimizer"]
    return bool(
        chosen or settings.callbacks or any(map(keys.is_set, ["epochs", "augment", *named]))
    )


def _way_of_going_on(settings: Settings, stored: StoredDecoder) -> str:
    """It stays `auto` where the number of new trials decides."""
    if _asks_for_training(settings) or not can_update(stored):
        return "all"
    are_ridges = all(isinstance(member.head, Ridge) for member in stored.decoder.members)
    return "head" if are_ridges or learnt_from_others(stored) else "auto"


def with_implied_keys(settings: Settings) -> Settings:
    """With `init`, training goes on as it was done, except where the user says otherwise."""
    if not settings.init:
        return with_prior_decoder(settings)
    stored = stored_decoder(settings.init)
    if commands := stored.metadata.get("commands"):
        kept = {f"commands.{name}": commands[name] for name in _KEPT_BY_INIT}
        kept = {key: value for key, value in kept.items() if value is not None}
        kept["self_paced"] = True
        unset = {key: value for key, value in kept.items() if not settings.keys.is_set(key)}
        settings = with_keys(settings, unset)
    if settings.update == "auto":
        settings = with_keys(settings, {"update": _way_of_going_on(settings, stored)})
    if settings.update == "head":
        return settings
    return with_keys(settings, settings.keys.preferred(settings.config, stored.training))


def build_recipe(
    settings: Settings,
    changes: Mapping[str, Any] | None = None,
    folder: Path | None = None,
    group: Group | None = None,
) -> Recipe:
    """The decoder that the settings describe, after any `changes` to their keys."""
    settings = with_keys(settings, changes) if changes else settings
    is_ensemble = bool(settings.ensemble) and not settings.init
    return Recipe(
        members=tuple(build_pipeline(*member) for member in member_settings(settings)),
        device=resolve_device(settings.device),
        seed=settings.seed,
        reference=settings.dataset.reference or (),
        notch=settings.dataset.notch,
        before_cue=settings.before_cue or settings.self_paced,
        folder=folder,
        is_ensemble=is_ensemble,
        bands=settings.band if is_ensemble else None,
        window=settings.window if is_ensemble else None,
        calibrate=settings.calibrate and not settings.self_paced,
        init=stored_decoder(settings.init) if settings.init else None,
        updates=bool(settings.init) and settings.update == "head",
        transfer=build_transfer(settings, group),
    )
