"""Choices that make no sense together, and keys that the chosen parts do not read."""

from collections.abc import Callable
from typing import NamedTuple

from bcinet import layers
from bcinet.errors import InputError
from bcinet.fitting import parts
from bcinet.fitting.features import chosen_features
from bcinet.fitting.heads import is_iterative
from bcinet.fitting.plan import filter_kind, member_settings
from bcinet.optimizers import Backprop
from bcinet.settings import Settings
from bcinet.settings.schema import Part

_FILE_KEYS = (
    "train",
    "test",
    "train_cues",
    "test_cues",
    "events",
    "signal",
    "label",
    "axes",
    "sfreq",
    "tmin",
    "unit",
)


class Conflict(NamedTuple):
    applies: Callable[[Settings], object]
    message: str


def _head_is(settings: Settings, *kinds: type) -> bool:
    return parts.part_class(settings.head) in kinds


def _uses(settings: Settings, *kinds: type) -> bool:
    return any(feature.layer in kinds for feature in chosen_features(settings))


CONFLICTS = (
    Conflict(
        lambda s: s.preprocess.name == "ssa" and any(f.channels for f in chosen_features(s)),
        "preprocess=ssa mixes the channels, so features that contrast C4 with C3 (average_power, "
        "relative_power, all26) mean nothing after it. Use preprocess=none, or other features.",
    ),
    Conflict(
        lambda s: s.finetune and _head_is(s, layers.SVM, layers.KNN),
        "finetune=true cannot train through head=svm or head=knn, which are solved outside the "
        "optimizer. Use head=mlp, rbf, lda or ridge.",
    ),
    Conflict(
        lambda s: s.finetune and s.augment and s.optimizer.patience,
        "augment would mix the validation trials of optimizer.patience into training. Leave one "
        "out.",
    ),
    Conflict(
        lambda s: "onnx" in s.export and _uses(s, layers.Tangent),
        "export=onnx cannot hold the layer Tangent (features=tangent, experiment=best), since ONNX "
        "has no eigen-decomposition. Use export=[torchscript,pt2].",
    ),
    Conflict(
        lambda s: (
            "onnx" in s.export
            and _uses(s, layers.MorletSpectrum, layers.AveragePower, layers.RelativePower)
        ),
        "export=onnx cannot hold the layers MorletSpectrum, AveragePower or RelativePower, since "
        "ONNX Runtime's DFT is too imprecise for them. Use export=[torchscript,pt2].",
    ),
    Conflict(
        lambda s: "onnx" in s.export and s.adapt,
        "export=onnx cannot hold the layer Recentre (adapt=true), since the file would have no "
        "step(). Use export=torchscript.",
    ),
)


def check(settings: Settings) -> None:
    """Refuse a conflict, or a part that cannot be found, before anything is loaded or trained."""
    for member in member_settings(settings):
        chosen_features(member)
        for part in (
            member.head,
            member.optimizer,
            *[member.preprocess] * bool(member.preprocess._target_),
        ):
            parts.part_class(part)
        for conflict in CONFLICTS:
            if conflict.applies(member):
                raise InputError(conflict.message)


def _unread(prefix: str, part: Part, active: bool) -> set[str]:
    read = parts.parameters(parts.part_class(part)) if active else frozenset()
    return {f"{prefix}.{key}" for key in parts.options(part) if key not in read}


def _idle_in_member(settings: Settings) -> set[str]:
    features, optimizer = chosen_features(settings), settings.optimizer
    trained = is_iterative(settings) or settings.finetune
    kinds = {filter_kind(settings, feature) for feature in features}
    sections = {feature.section for feature in features}
    svm, head = _head_is(settings, layers.SVM), settings.head
    backprop = parts.part_class(optimizer) is Backprop
    unless = {
        "hidden": "hidden" in parts.parameters(parts.part_class(head)),
        "epochs": trained and "epochs" in parts.parameters(parts.part_class(optimizer)),
        "optimizer": trained,
        "optimizer.momentum": not backprop or optimizer.method == "sgd",
        "optimizer.validation": not backprop or optimizer.patience,
        "region": settings.preprocess.name != "ssa",
        "augment": settings.finetune,
        "adapt_memory": settings.adapt,
        "filter.order": kinds & {"butterworth", "elliptic"},
        "filter.margin": kinds != {"fft"},
        "select.criterion": settings.select.keep or any(feature.keep for feature in features),
        "head.c": not svm or head.variant == "c",
        "head.nu": not svm or head.variant == "nu",
        "head.gamma": not svm or head.kernel != "linear",
        "head.degree": not svm or head.kernel == "poly",
        "head.coef0": not svm or head.kernel in ("poly", "sigmoid"),
    }
    idle = {key for key, used in unless.items() if not used}
    idle |= _unread("head", head, True) | _unread("optimizer", optimizer, trained)
    idle |= _unread("preprocess", settings.preprocess, bool(settings.preprocess._target_))
    for section in {"csp", "tangent"} - sections:
        idle |= {f"{section}.{key}" for key in parts.options(getattr(settings, section))}
    return idle


def idle_keys(settings: Settings) -> set[str]:
    """The keys that have no effect on the chosen parts."""
    own = [set(member) - {"band", "window"} for member in settings.ensemble or ({},)]
    pairs = zip(member_settings(settings), own, strict=True)
    idle = set.intersection(*(_idle_in_member(member) | overridden for member, overridden in pairs))
    if settings.dataset.name != "files":
        idle |= {f"dataset.{key}" for key in _FILE_KEYS}
    if settings.dataset.name != "moabb":
        idle.add("dataset.moabb")
    if settings.protocol.name in ("holdout", "loso"):
        idle |= {"protocol.folds", "protocol.trials"}
    return idle
