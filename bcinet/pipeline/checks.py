"""What is known before any trial is read: wrong arguments, conflicts, and keys without effect."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from bcinet.config.spec import AXES, RunSpec
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.layers import SSA, CausalFilter
from bcinet.parts import PLACEHOLDER_FACTS, Part
from bcinet.pipeline.build import (
    adapts,
    build_decoder,
    build_pipeline,
    build_protocol,
    member_specs,
    required_part,
)
from bcinet.progress import note
from bcinet.training.heads import build_optimizer
from bcinet.training.unfitted import Pipeline, Unfitted
from bcinet.transfer.keys import reading_options

_PROTOCOLS = ("auto", "holdout", "cv")


def _obstacles(spec: RunSpec, unfitted: Unfitted) -> Iterator[str]:
    options = spec.dataset
    axes = (getattr(spec.search, name) for name in (*AXES, "other"))
    of_trials = {
        "a search": any(axes) or spec.search.method == "ga",
        "permutations": spec.permutations,
        "analysis": spec.analysis,
        "export=prior": "prior" in spec.export,
        "protocol.train_trials": spec.config["protocol"]["train_trials"] not in (None, "all"),
        "dataset.step": options.step,
        "dataset.reject_flagged": options.reject_flagged,
        "dataset.reject_above": options.reject_above,
    }
    for name in filter(of_trials.get, of_trials):
        yield f"is scored on continuous signal, and {name} needs cued trials. Leave it out."
    if spec.adapt:
        yield "cannot adapt, since it would take a long rest for drift. Leave adapt=true out."
    if spec.choice("protocol") not in _PROTOCOLS:
        yield "takes protocol=cv or holdout. To score a later day, give it as dataset.test."
    if unfitted.init:
        if not unfitted.init.metadata.get("commands"):
            yield f"cannot go on from {unfitted.init.path}, which decodes cued trials. Train anew."
        return
    for member in unfitted.members:
        if any(feature.filter.factory is not CausalFilter for feature in member.features):
            yield "cannot wait for later samples. Give filter=causal."
        if member.preprocess and member.preprocess.factory is not SSA:
            yield "takes preprocess=none or ssa, which work sample by sample. Choose one of those."
        if unfitted.transfer and not member.takes_a_prior:
            yield "learns from other people with plain tangent features only. Use experiment=live."


def check_self_paced(spec: RunSpec, unfitted: Unfitted) -> None:
    for obstacle in _obstacles(spec, unfitted):
        raise InputError(f"A self-paced decoder {obstacle}")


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


def _onnx_obstacles(unfitted: Unfitted) -> Iterator[tuple[str, str]]:
    """Each layer that ONNX cannot hold, with the reason."""
    kinds: list[Any] = [part.factory for part in unfitted.layer_parts]
    if unfitted.init:
        kinds = [type(layer) for layer in unfitted.init.decoder.modules()]
    for kind in kinds:
        if reason := getattr(kind, "onnx_obstacle", None):
            yield kind.__name__, reason
    if any(member.adapt_memory for member in unfitted.members):
        key = "transfer, unless adapt=false" if unfitted.transfer else "adapt=true"
        yield f"Recentre ({key})", "the file would have no step()"


def check_export(unfitted: Unfitted, formats: Sequence[str]) -> None:
    for name, reason in _onnx_obstacles(unfitted) if "onnx" in formats else ():
        raise InputError(
            f"export=onnx cannot hold the layer {name}, since {reason}. Use export=torchscript."
        )


def _conflicts(pipeline: Pipeline, unfitted: Unfitted) -> Iterator[str]:
    mixes = pipeline.preprocess and pipeline.preprocess.says("mixes_channels")
    for feature in pipeline.features:
        if mixes and feature.channels:
            yield (
                f"The preprocessing mixes the channels, so features={feature.name}, which "
                f"compares {' with '.join(reversed(feature.channels))}, means nothing after it. "
                "Use preprocess=none, or other features."
            )
        if unfitted.notch and not feature.filter.takes("notch"):
            yield (
                f"dataset.notch is part of the band filter, and {feature.filter.name} takes no "
                "notch. Choose another filter, or leave dataset.notch out."
            )
    if pipeline.finetune and not pipeline.head.says("differentiable", True):
        yield (
            f"finetune=true cannot train through head={pipeline.head.name.lower()}, which is "
            "solved outside the optimizer. Use head=mlp, rbf, lda or ridge."
        )
    if pipeline.is_network and pipeline.adapt_memory and not unfitted.transfer:
        yield "adapt=true re-centres features, and a whole network has none. Use model=pipeline."


def _check_optimizer(pipeline: Pipeline, unfitted: Unfitted) -> None:
    if pipeline.optimizer.is_plug_in:
        pipeline.optimizer.check(epochs=pipeline.epochs, seed=0)
        return
    optimizer = build_optimizer(pipeline)
    if not hasattr(optimizer, "for_fit"):
        return
    optimizer.for_fit(unfitted.folder, "").check(unfitted.device)
    augments = pipeline.augment and (pipeline.trains_end_to_end or unfitted.init)
    if augments and optimizer.holds_back_trials():
        raise InputError(
            "augment would mix the validation trials of optimizer.patience, or of whatever else "
            "monitors them, into training. Leave one out."
        )


def _check_stored(unfitted: Unfitted) -> None:
    assert unfitted.init
    for layer in unfitted.init.decoder.modules():
        if not getattr(layer, "differentiable", True):
            raise InputError(
                f"init cannot go on training {unfitted.init.path}: its {type(layer).__name__} is "
                "solved outside the optimizer. Train anew on all the trials."
            )


def _check_transfer(spec: RunSpec, unfitted: Unfitted) -> None:
    keys = spec.transfer
    reading_options(spec)
    if spec.init and "prior" in spec.export:
        raise InputError("export=prior learns anew, so it cannot go with init. Leave one out.")
    if not (unfitted.transfer and keys.prior):
        return
    if keys.name != "none" or keys.files or "prior" in spec.export:
        raise InputError(
            "A prior holds no trials, so no person can be added to it. Give transfer.prior without "
            "transfer=others, transfer.files and export=prior."
        )
    if not any(pipeline.takes_a_prior for pipeline in unfitted.members):
        raise InputError(
            "transfer.prior holds weights for plain tangent features. Use experiment=best or "
            "features=tangent, or give this decoder the recordings with transfer.files."
        )


def check(spec: RunSpec) -> None:
    for path in spec.keys.catalog.hidden_files():
        note(f"{path} is not read, since bcinet has a choice of that name. Rename it.")
    unfitted = build_decoder(spec)
    _check_arguments(build_protocol(spec)[0], default_folds=4)
    if spec.self_paced:
        check_self_paced(spec, unfitted)
    check_export(unfitted, spec.export)
    _check_transfer(spec, unfitted)
    checked: list[Any] = []
    for pipeline in unfitted.members:
        _check_optimizer(pipeline, unfitted)
        if unfitted.init:
            _check_stored(unfitted)
            continue
        for message in _conflicts(pipeline, unfitted):
            raise InputError(message)
        for part in (*pipeline.front_parts, pipeline.head):
            hidden = pipeline.hidden if part.key == "head" else None
            if (part, hidden) not in checked:
                checked.append((part, hidden))
                _check_arguments(part, hidden=hidden)


# A whole network replaces these, and a stored decoder all that describes a model.
_OF_PIPELINES = ("features", "head", "hidden", "normalize", "select")
_OF_MODELS = (
    *_OF_PIPELINES,
    *("model", "band", "window", "region", "filter", "preprocess", "finetune", "ensemble"),
    *("calibrate", "adapt", "adapt_memory", "dataset.notch", "dataset.reference", "transfer"),
)


def _with_subkeys(spec: RunSpec, names: Iterable[str]) -> set[str]:
    found = set(names)
    for name in list(found):
        if isinstance(section := spec.config.get(name), dict):
            found |= {f"{name}.{key}" for key in section}
    return found


def _not_taken(spec: RunSpec, group: str, parts: Iterable[Part | None]) -> set[str]:
    """The group's options that none of the parts takes."""
    chosen = [part for part in parts if part]
    return {
        f"{group}.{name}"
        for name in spec.keys.catalog.options(group)
        if not any(name in part.arguments or part.takes(name) for part in chosen)
    }


def _in_training(spec: RunSpec, pipeline: Pipeline) -> set[str]:
    # A class of the user's own may turn out to have parameters.
    plug_ins = any(part.is_plug_in for part in pipeline.front_parts)
    if spec.init and spec.update == "head":
        return _with_subkeys(spec, ["optimizer", "epochs", "trainer", "callbacks", "augment"])
    end_to_end = pipeline.trains_end_to_end or plug_ins or spec.init
    unused = set() if end_to_end else {"augment"}
    may_iterate = pipeline.head.is_plug_in and pipeline.head.says("iterative", True)
    if not (end_to_end or pipeline.head_is_iterative or may_iterate):
        return unused | _with_subkeys(spec, ["optimizer", "epochs", "trainer", "callbacks"])
    part = pipeline.optimizer
    unused |= _not_taken(spec, "optimizer", [part])
    unused |= _with_subkeys(
        spec, (key for key in ("epochs", "trainer", "callbacks") if not part.takes(key))
    )
    if part.says("unused_options"):
        unused |= {f"optimizer.{name}" for name in build_optimizer(pipeline).unused_options()}
    return unused | ({"epochs"} if "max_epochs" in spec.trainer else set())


def _in_model(spec: RunSpec, pipeline: Pipeline) -> set[str]:
    sections = spec.keys.catalog.feature_sections
    read = [] if spec.init else [f.layer.key for f in pipeline.features if f.layer]
    unused = {f"{name}.{key}" for name in sections if name not in read for key in sections[name]}
    if spec.init:
        return unused | _with_subkeys(spec, _OF_MODELS)
    head = pipeline.head
    unused |= _not_taken(spec, "filter", [feature.filter for feature in pipeline.features])
    unused |= _not_taken(spec, "preprocess", [pipeline.preprocess])
    unused |= _not_taken(spec, "model", [spec.parts["model"]])
    if pipeline.is_network:
        unused |= _with_subkeys(spec, _OF_PIPELINES)
    elif spec.transfers and pipeline.takes_a_prior and spec.choice("head") != "ridge":
        unused |= _with_subkeys(spec, ["head", "normalize"])
    else:
        unused |= _not_taken(spec, "head", [head])
    for part in (head, pipeline.preprocess):
        if part and part.says("unused_options") and not part.is_plug_in:
            unused |= {f"{part.key}.{n}" for n in built_for_inspection(part).unused_options()}
    used = {
        "band": any(feature.filter.takes("bands") for feature in pipeline.features),
        "hidden": head.takes("hidden"),
        "region": not all(feature.channels for feature in pipeline.features),
        "adapt_memory": adapts(spec),
        "update": False,
        "calibrate": not spec.transfers,
        "transfer.options": spec.transfer.files,
        "transfer.share_own": spec.transfers
        and "prior" in spec.export
        and spec.config["protocol"]["train_trials"] != 0,
        "select.criterion": pipeline.keep or any(feature.keep for feature in pipeline.features),
    }
    return unused | {key for key, has_effect in used.items() if not has_effect}


def _in_data_set(spec: RunSpec) -> set[str]:
    catalog, name = spec.keys.catalog, spec.dataset.name
    if name not in catalog.paths("dataset") or not catalog.file("dataset", name).built_in:
        return set()
    read = {*catalog.node("dataset", name), *catalog.base["dataset"]}
    return {f"dataset.{key}" for key in catalog.options("dataset") if key not in read}


def _in_commands(spec: RunSpec) -> set[str]:
    if not spec.self_paced:
        return _with_subkeys(spec, ["commands"])
    chosen = [] if spec.commands.threshold is None else ["commands.false_per_minute"]
    return {"calibrate", "filter.before_cue", *chosen}


def unused_keys(spec: RunSpec) -> set[str]:
    by_member = []
    ensemble = () if spec.init else spec.ensemble
    for (member, _), keys in zip(member_specs(spec), ensemble or [{}], strict=True):
        pipeline = build_pipeline(member)
        # An ensemble's band and window bound its members' own.
        overridden = set(keys) - {"band", "window"}
        by_member.append(_in_training(member, pipeline) | _in_model(member, pipeline) | overridden)
    protocol = required_part(spec, "protocol")
    in_protocol = _not_taken(spec, "protocol", [protocol])
    if not protocol.is_plug_in and not protocol.says("by_day") and not spec.transfers:
        in_protocol.add("dataset.days")
    if spec.transfers and spec.transfer.name == "others" and protocol.says("trains_on_others"):
        in_protocol.add("protocol.train_trials")
    return set.intersection(*by_member) | _in_data_set(spec) | in_protocol | _in_commands(spec)
