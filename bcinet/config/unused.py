"""The keys that have no effect on the chosen parts, so that a run can say so."""

from collections.abc import Iterable

from bcinet.config.build import adapts, build_pipeline, member_settings, required_part
from bcinet.config.checks import built_for_inspection
from bcinet.config.schema import Settings
from bcinet.models.recipes import Pipeline
from bcinet.parts import Part
from bcinet.training.heads import build_optimizer

# A whole network replaces these, and a stored decoder all that describes a model.
_OF_PIPELINES = ("features", "head", "hidden", "normalize", "select")
_OF_MODELS = (
    *_OF_PIPELINES,
    *("model", "band", "window", "region", "filter", "preprocess", "finetune", "ensemble"),
    *("calibrate", "adapt", "adapt_memory", "dataset.notch", "dataset.reference", "transfer"),
)


def _with_subkeys(settings: Settings, names: Iterable[str]) -> set[str]:
    found = set(names)
    for name in list(found):
        if isinstance(section := settings.config.get(name), dict):
            found |= {f"{name}.{key}" for key in section}
    return found


def _not_taken(settings: Settings, group: str, parts: Iterable[Part | None]) -> set[str]:
    """The group's options that none of the parts takes."""
    chosen = [part for part in parts if part]
    return {
        f"{group}.{name}"
        for name in settings.keys.catalog.options(group)
        if not any(name in part.arguments or part.takes(name) for part in chosen)
    }


def _in_training(settings: Settings, pipeline: Pipeline) -> set[str]:
    # A class of the user's own may turn out to have parameters.
    plug_ins = any(part.is_plug_in for part in pipeline.front_parts)
    if settings.init and settings.update == "head":
        return _with_subkeys(settings, ["optimizer", "epochs", "trainer", "callbacks", "augment"])
    end_to_end = pipeline.trains_end_to_end or plug_ins or settings.init
    unused = set() if end_to_end else {"augment"}
    may_iterate = pipeline.head.is_plug_in and pipeline.head.says("iterative", True)
    if not (end_to_end or pipeline.head_is_iterative or may_iterate):
        return unused | _with_subkeys(settings, ["optimizer", "epochs", "trainer", "callbacks"])
    part = pipeline.optimizer
    unused |= _not_taken(settings, "optimizer", [part])
    unused |= _with_subkeys(
        settings, (key for key in ("epochs", "trainer", "callbacks") if not part.takes(key))
    )
    if part.says("unused_options"):
        unused |= {f"optimizer.{name}" for name in build_optimizer(pipeline).unused_options()}
    return unused | ({"epochs"} if "max_epochs" in settings.trainer else set())


def _in_model(settings: Settings, pipeline: Pipeline) -> set[str]:
    sections = settings.keys.catalog.feature_sections
    read = [] if settings.init else [f.layer.key for f in pipeline.features if f.layer]
    unused = {f"{name}.{key}" for name in sections if name not in read for key in sections[name]}
    if settings.init:
        return unused | _with_subkeys(settings, _OF_MODELS)
    head = pipeline.head
    unused |= _not_taken(settings, "filter", [feature.filter for feature in pipeline.features])
    unused |= _not_taken(settings, "preprocess", [pipeline.preprocess])
    unused |= _not_taken(settings, "model", [settings.parts["model"]])
    if pipeline.is_network:
        unused |= _with_subkeys(settings, _OF_PIPELINES)
    elif settings.transfers and pipeline.takes_a_prior and settings.choice("head") != "ridge":
        unused |= _with_subkeys(settings, ["head", "normalize"])
    else:
        unused |= _not_taken(settings, "head", [head])
    for part in (head, pipeline.preprocess):
        if part and part.says("unused_options") and not part.is_plug_in:
            unused |= {f"{part.key}.{n}" for n in built_for_inspection(part).unused_options()}
    used = {
        "band": any(feature.filter.takes("bands") for feature in pipeline.features),
        "hidden": head.takes("hidden"),
        "region": not all(feature.channels for feature in pipeline.features),
        "adapt_memory": adapts(settings),
        "update": False,
        "calibrate": not settings.transfers,
        "transfer.options": settings.transfer.files,
        "transfer.share_own": settings.transfers
        and "prior" in settings.export
        and settings.config["protocol"]["train_trials"] != 0,
        "select.criterion": pipeline.keep or any(feature.keep for feature in pipeline.features),
    }
    return unused | {key for key, has_effect in used.items() if not has_effect}


def _in_data_set(settings: Settings) -> set[str]:
    catalog, name = settings.keys.catalog, settings.dataset.name
    if name not in catalog.paths("dataset") or not catalog.file("dataset", name).built_in:
        return set()
    read = {*catalog.node("dataset", name), *catalog.base["dataset"]}
    return {f"dataset.{key}" for key in catalog.options("dataset") if key not in read}


def _in_commands(settings: Settings) -> set[str]:
    if not settings.self_paced:
        return _with_subkeys(settings, ["commands"])
    chosen = [] if settings.commands.threshold is None else ["commands.false_per_minute"]
    return {"calibrate", "filter.before_cue", *chosen}


def unused_keys(settings: Settings) -> set[str]:
    by_member = []
    ensemble = () if settings.init else settings.ensemble
    for (member, _), keys in zip(member_settings(settings), ensemble or [{}], strict=True):
        pipeline = build_pipeline(member)
        # An ensemble's band and window bound its members' own.
        overridden = set(keys) - {"band", "window"}
        by_member.append(_in_training(member, pipeline) | _in_model(member, pipeline) | overridden)
    protocol = required_part(settings, "protocol")
    in_protocol = _not_taken(settings, "protocol", [protocol])
    if not protocol.is_plug_in and not protocol.says("by_day") and not settings.transfers:
        in_protocol.add("dataset.days")
    if (
        settings.transfers
        and settings.transfer.name == "others"
        and protocol.says("trains_on_others")
    ):
        in_protocol.add("protocol.train_trials")
    return (
        set.intersection(*by_member) | _in_data_set(settings) | in_protocol | _in_commands(settings)
    )
