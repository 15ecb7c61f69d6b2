"""What can be refused before any trial is read: wrong arguments, and choices that conflict."""

from collections.abc import Iterator, Sequence
from typing import Any

from bcinet.config.build import build_protocol, build_recipe
from bcinet.config.schema import Settings
from bcinet.config.self_paced import check_self_paced
from bcinet.config.transfer import reading_options
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.models.recipes import Pipeline, Recipe
from bcinet.parts import PLACEHOLDER_FACTS, Part
from bcinet.progress import note
from bcinet.training.heads import build_optimizer


def built_for_inspection(part: Part, **facts: Any) -> Any:
    """One of bcinet's own classes, built so that it checks its options and says which it reads."""
    with seeded(0):
        return part.build(**PLACEHOLDER_FACTS, **facts)


def _check_arguments(part: Part, **facts: Any) -> None:
    """A user's class is not built on made-up facts, since it may rightly refuse them."""
    if part.is_plug_in:
        part.check(**PLACEHOLDER_FACTS, **facts)
    else:
        built_for_inspection(part, **facts)


def _onnx_obstacles(recipe: Recipe) -> Iterator[tuple[str, str]]:
    """Each layer that ONNX cannot hold, with the reason."""
    kinds: list[Any] = [part.factory for part in recipe.layer_parts]
    if recipe.init:
        kinds = [type(layer) for layer in recipe.init.decoder.modules()]
    for kind in kinds:
        if reason := getattr(kind, "onnx_obstacle", None):
            yield kind.__name__, reason
    if any(member.adapt_memory for member in recipe.members):
        key = "transfer, unless adapt=false" if recipe.transfer else "adapt=true"
        yield f"Recentre ({key})", "the file would have no step()"


def check_export(recipe: Recipe, formats: Sequence[str]) -> None:
    for name, reason in _onnx_obstacles(recipe) if "onnx" in formats else ():
        raise InputError(
            f"export=onnx cannot hold the layer {name}, since {reason}. Use export=torchscript."
        )


def _conflicts(pipeline: Pipeline, recipe: Recipe) -> Iterator[str]:
    mixes = pipeline.preprocess and pipeline.preprocess.says("mixes_channels")
    for feature in pipeline.features:
        if mixes and feature.channels:
            yield (
                f"The preprocessing mixes the channels, so features={feature.name}, which "
                f"compares {' with '.join(reversed(feature.channels))}, means nothing after it. "
                "Use preprocess=none, or other features."
            )
        if recipe.notch and not feature.filter.takes("notch"):
            yield (
                f"dataset.notch is part of the band filter, and {feature.filter.name} takes no "
                "notch. Choose another filter, or leave dataset.notch out."
            )
    if pipeline.finetune and not pipeline.head.says("differentiable", True):
        yield (
            f"finetune=true cannot train through head={pipeline.head.name.lower()}, which is "
            "solved outside the optimizer. Use head=mlp, rbf, lda or ridge."
        )
    if pipeline.is_network and pipeline.adapt_memory and not recipe.transfer:
        yield "adapt=true re-centres features, and a whole network has none. Use model=pipeline."


def _check_optimizer(pipeline: Pipeline, recipe: Recipe) -> None:
    if pipeline.optimizer.is_plug_in:
        pipeline.optimizer.check(epochs=pipeline.epochs, seed=0)
        return
    optimizer = build_optimizer(pipeline)
    if not hasattr(optimizer, "for_fit"):
        return
    optimizer.for_fit(recipe.folder, "").check(recipe.device)
    augments = pipeline.augment and (pipeline.trains_end_to_end or recipe.init)
    if augments and optimizer.holds_back_trials():
        raise InputError(
            "augment would mix the validation trials of optimizer.patience, or of whatever else "
            "monitors them, into training. Leave one out."
        )


def _check_stored(recipe: Recipe) -> None:
    assert recipe.init
    for layer in recipe.init.decoder.modules():
        if not getattr(layer, "differentiable", True):
            raise InputError(
                f"init cannot go on training {recipe.init.path}: its {type(layer).__name__} is "
                "solved outside the optimizer. Train anew on all the trials."
            )


def _check_transfer(settings: Settings, recipe: Recipe) -> None:
    keys = settings.transfer
    reading_options(settings)
    if settings.init and "prior" in settings.export:
        raise InputError("export=prior learns anew, so it cannot go with init. Leave one out.")
    if not (recipe.transfer and keys.prior):
        return
    if keys.name != "none" or keys.files or "prior" in settings.export:
        raise InputError(
            "A prior holds no trials, so no person can be added to it. Give transfer.prior without "
            "transfer=others, transfer.files and export=prior."
        )
    if not any(pipeline.takes_a_prior for pipeline in recipe.members):
        raise InputError(
            "transfer.prior holds weights for plain tangent features. Use experiment=best or "
            "features=tangent, or give this decoder the recordings with transfer.files."
        )


def check(settings: Settings) -> None:
    for path in settings.keys.catalog.hidden_files():
        note(f"{path} is not read, since bcinet has a choice of that name. Rename it.")
    recipe = build_recipe(settings)
    _check_arguments(build_protocol(settings)[0], default_folds=4)
    if settings.self_paced:
        check_self_paced(settings, recipe)
    check_export(recipe, settings.export)
    _check_transfer(settings, recipe)
    checked: list[Any] = []
    for pipeline in recipe.members:
        _check_optimizer(pipeline, recipe)
        if recipe.init:
            _check_stored(recipe)
            continue
        for message in _conflicts(pipeline, recipe):
            raise InputError(message)
        for part in (*pipeline.front_parts, pipeline.head):
            hidden = pipeline.hidden if part.key == "head" else None
            if (part, hidden) not in checked:
                checked.append((part, hidden))
                _check_arguments(part, hidden=hidden)
