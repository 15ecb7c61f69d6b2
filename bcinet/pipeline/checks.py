"""What is known before any trial is read: wrong arguments, conflicts, and keys without effect."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from bcinet.config.spec import AXES, RunSpec
from bcinet.errors import InputError, listing
from bcinet.layers.state import declared
from bcinet.pipeline.build import build_decoder, build_protocol, inspected, read_by_build
from bcinet.progress import note
from bcinet.training.freezing import check_freeze
from bcinet.training.members import build_optimizer
from bcinet.training.plan import Pipeline, Unfitted
from bcinet.transfer.keys import check_prior_stands_alone, reading_options

_PROTOCOLS = ("auto", "holdout", "cv")
# The keys that every run reads, whatever it builds.
_OF_ANY_RUN = (
    *("dataset", "data_dir", "download", "subject", "protocol", "search", "preset"),
    *("permutations", "analysis", "workers", "report", "export"),
)


def _self_paced_obstacles(spec: RunSpec, unfitted: Unfitted) -> Iterator[str]:
    options = spec.dataset
    axes = (getattr(spec.search, name) for name in (*AXES, "other"))
    of_trials = {
        "a search": any(axes) or spec.search.method == "ga",
        "permutations": spec.permutations,
        "analysis": spec.analysis,
        "export=prior": "prior" in spec.export,
        "dataset.step": options.step,
        "dataset.reject_flagged": options.reject_flagged,
        "dataset.reject_above": options.reject_above,
    }
    for name in filter(of_trials.get, of_trials):
        yield f"is scored on continuous signal, and {name} needs cued trials. Leave it out."
    if spec.choice("protocol") not in _PROTOCOLS:
        yield "takes protocol=cv or holdout. To score a later session, give it as dataset.test."
    if unfitted.init:
        if not unfitted.init.metadata.get("commands"):
            yield f"cannot go on from {unfitted.init.path}, which decodes cued trials. Train anew."
        return
    for member in unfitted.members:
        if not all(declared(feature.filter.factory, "causal") for feature in member.features):
            yield "cannot wait for later samples. Give filter=causal."
        if member.preprocess and not declared(member.preprocess.factory, "linear"):
            yield "takes preprocess=none or ssa, which work sample by sample. Choose one of those."
        if unfitted.transfer and not member.takes_a_prior:
            yield "transfers with plain tangent features only. Use experiment=live."


def check_export(unfitted: Unfitted, formats: Sequence[str]) -> None:
    if "onnx" not in formats:
        return
    kinds: list[Any] = [part.factory for part in unfitted.layer_parts]
    if unfitted.init:
        kinds = [type(layer) for layer in unfitted.init.decoder.modules()]
    obstacles = [(k.__name__, k.onnx_obstacle) for k in kinds if getattr(k, "onnx_obstacle", None)]
    if unfitted.init.metadata["call_adapts"] if unfitted.init else unfitted.call_adapts:
        obstacles.append(("Recentre (adapt=true)", "the file would have no step()"))
    for name, reason in obstacles:
        raise InputError(
            f"export=onnx cannot hold the layer {name}, since {reason}. Use export=torchscript."
        )


def _check_parts(pipeline: Pipeline, unfitted: Unfitted) -> None:
    mixes = pipeline.preprocess and pipeline.preprocess.says("mixes_channels")
    for feature in pipeline.features:
        if mixes and feature.channels:
            raise InputError(
                f"The preprocessing mixes the channels, so features={feature.name}, which "
                f"compares {' with '.join(reversed(feature.channels))}, means nothing after it. "
                "Use preprocess=none, or other features."
            )
        if unfitted.notch and not feature.filter.takes("notch"):
            raise InputError(
                f"dataset.notch is part of the band filter, and {feature.filter.name} takes no "
                "notch. Choose another filter, or leave dataset.notch out."
            )
    if pipeline.finetune and not pipeline.head.says("differentiable", True):
        raise InputError(
            f"finetune=true cannot train through head={pipeline.head.name.lower()}, which is "
            "solved outside the optimizer. Use head=mlp, rbf, lda or ridge."
        )
    for part in pipeline.front_parts:
        inspected(part)
    inspected(pipeline.head, hidden=pipeline.hidden)


def _check_optimizer(pipeline: Pipeline, unfitted: Unfitted) -> None:
    if pipeline.optimizer.is_plug_in:
        pipeline.optimizer.check(epochs=pipeline.epochs, seed=0)
        return
    optimizer = build_optimizer(pipeline)
    if hasattr(optimizer, "for_fit"):
        optimizer.for_fit(unfitted.folder, "").check(unfitted.device)


def _check_transfer(spec: RunSpec, unfitted: Unfitted) -> None:
    reading_options(spec)
    if spec.init and "prior" in spec.export:
        raise InputError("export=prior learns anew, so it cannot go with init. Leave one out.")
    if unfitted.transfer:
        check_prior_stands_alone(spec)


def check(spec: RunSpec) -> None:
    """Refuse all that can be refused before any trial is read."""
    for path in spec.catalog.hidden_files:
        note(f"{path} is not read, since bcinet has a choice of that name. Rename it.")
    unfitted = build_decoder(spec)
    inspected(build_protocol(spec)[0], default_folds=4)
    for obstacle in _self_paced_obstacles(spec, unfitted) if spec.self_paced else ():
        raise InputError(f"A self-paced decoder {obstacle}")
    check_export(unfitted, spec.export)
    _check_transfer(spec, unfitted)
    if spec.trainer:
        # Under any optimizer, a name that Lightning lacks is a slip, and no key without effect.
        from bcinet.optimizers.lightning.loop import checked_arguments

        checked_arguments(spec.trainer)
    for pipeline in unfitted.members:
        _check_optimizer(pipeline, unfitted)
        if not unfitted.init:
            _check_parts(pipeline, unfitted)
    if not unfitted.init:
        return
    for layer in unfitted.init.decoder.modules():
        if not getattr(layer, "differentiable", True):
            raise InputError(
                f"init cannot go on training {unfitted.init.path}: its {type(layer).__name__} is "
                "solved outside the optimizer. Train anew on all the trials."
            )
    stored = [(member.front, member.head) for member in unfitted.init.decoder.members]
    check_freeze(unfitted.members[0].freeze, stored)


def _ignored_around_the_decoder(spec: RunSpec) -> Iterator[str]:
    """The options without effect in the sections that no decoder is built from."""
    catalog, name, (protocol, _) = spec.catalog, spec.dataset.name, build_protocol(spec)
    if catalog.is_built_in(f"dataset/{name}"):
        foreign = set(catalog.options("dataset")) - set(catalog.node("dataset", name))
        yield from (f"dataset.{option}" for option in foreign)
    yield from (f"protocol.{n}" for n in catalog.options("protocol") if not protocol.is_given(n))
    if declared(protocol.factory, "by_day") is False and not spec.transfers:
        yield "dataset.days"
    if spec.transfers and spec.transfer.name == "others" and protocol.says("trains_on_others"):
        yield "protocol.train_trials"
    if not spec.transfer.files:
        yield "transfer.options"
    has_labels = spec.config["protocol"]["train_trials"] != 0
    if not (spec.transfers and "prior" in spec.export and has_labels):
        yield "transfer.share_own"
    if spec.commands.threshold is not None:
        yield "commands.false_per_minute"


def _with_options(spec: RunSpec, names: Iterable[str]) -> set[str]:
    sections = {name: spec.config[name] for name in names}
    mappings = {name: keys for name, keys in sections.items() if isinstance(keys, dict)}
    mappings.pop("features", None)
    return {*sections, *(f"{name}.{key}" for name in mappings for key in mappings[name])}


def unused_keys(spec: RunSpec) -> set[str]:
    """The keys, and each `section.key`, that have no effect. A search's own are not judged."""
    around = [*_OF_ANY_RUN]
    if spec.self_paced:
        around += ["commands", "adapt"]
    if not spec.init:
        around.append("transfer")
    # These two are part of the decoder.
    read = _with_options(spec, around) - {"dataset.notch", "dataset.reference"}
    read = (read | read_by_build(spec)) - set(_ignored_around_the_decoder(spec))
    if spec.log:
        read |= {"trainer.logger", "trainer.default_root_dir"}
    return _with_options(spec, spec.config) - read


def note_unused_keys(
    spec: RunSpec, typed: Sequence[str], axes: Mapping[str, Sequence[Any]]
) -> tuple[str, ...]:
    """The `typed` keys that have no effect. They are noted, as are those that a search replaces.

    `axes` has the candidates of each key that is searched.
    """
    variants = [
        spec.with_keys({key: value})
        for key in ("head", *(spec.search.other or ()))
        for value in axes.get(key, ())
    ]
    unused = set.intersection(*map(unused_keys, variants or [spec]))
    unused |= {f"search.{name}" for name, key in AXES.items() if key in unused}
    if not axes:
        unused |= {"search.stages", "search.folds", "search.memory_mb"}
    if spec.search.method != "ga":
        unused |= {"search.population", "search.generations", "search.proxy"}
    if "preprocess.n_stationary" in axes:
        unused -= {"preprocess.restarts"}
    if "epochs" in axes:
        unused |= {"optimizer.patience", "optimizer.validation"}
    # A genetic search chooses among the channels of the region that is given.
    replaced = set(axes) - unused - ({"region"} if spec.search.method == "ga" else set())
    if searched := [key for key in typed if key in replaced]:
        note(f"The search chooses {listing(searched)}, in place of the value given.")
    if ignored := [key for key in typed if ".".join(key.split(".")[:2]) in unused]:
        note(f"No effect on the chosen parts: {listing(ignored)}.")
    return tuple(ignored)
