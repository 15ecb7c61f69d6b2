"""The space of a search, and the device that suits a run."""

import math
from collections.abc import Mapping
from typing import Any

from bcinet.caching import per_object
from bcinet.config.spec import AXES, RunSpec
from bcinet.errors import InputError, listing
from bcinet.layers.state import declared
from bcinet.pipeline.build import build_decoder, build_pipeline, build_transfer, train_trials
from bcinet.pipeline.checks import check, unused_keys
from bcinet.progress import note
from bcinet.training.plan import Unfitted
from bcinet.trials import Trials
from bcinet.values import anything, band, check_count, intervals, several, window

_MOST_CELLS = 10**7
_UNSEARCHABLE = (
    "dataset",
    "subject",
    "protocol",
    "search",
    "experiment",
    "data_dir",
    "device",
    "init",
    "update",
    "transfer",
    "permutations",
    "analysis",
    "self_paced",
    "commands",
)
# What method=ga evolves, and its candidates unless the user gives some.
EVOLVED = ("region", "band", "window")
_BANDS = ["8-30", "8-14", "14-30", "6-20", "8-40", ["8-14", "14-30"]]
_WINDOWS = ["0.5-2.5", "0.5-3.5", "0.5-4", "0-2", "0-3", "1-3", "1-4"]
# The decoder that scores its genomes as one batch.
_PROXY = {
    "model": "pipeline",
    "region": "all",
    "preprocess": "none",
    "features": "csp",
    "csp.segments": 1,
    "head": "lda",
    "finetune": False,
    "transfer": "none",
    "transfer.files": None,
    "transfer.prior": None,
    "select.keep": None,
}

Axes = dict[str, tuple[Any, ...]]
Changes = Mapping[str, Any]


def _default_axes(spec: RunSpec) -> Axes:
    """The genetic search's own candidates. A given band or window stays, as does a filter bank."""
    if spec.search.method != "ga":
        return {}
    axes: Axes = {}
    features = build_pipeline(spec).features
    one_band = all(len(f.bands) == 1 and f.filter.takes("bands") for f in features)
    if one_band and not (spec.band or spec.search.band):
        axes["band"] = tuple(intervals(band)("band", bank) for bank in _BANDS)
    if not (spec.window or spec.search.window):
        axes["window"] = intervals(window)("window", _WINDOWS)
    return axes


def search_axes(spec: RunSpec) -> Axes:
    """The candidates of each key that is searched. It is empty if there is no search.

    Under `method=ga`, the one candidate for `region` holds the channels to choose among.
    """
    axes = {key: given for name, key in AXES.items() if (given := getattr(spec.search, name))}
    for key, candidates in (spec.search.other or {}).items():
        if key.partition(".")[0] in _UNSEARCHABLE or key in AXES.values():
            raise InputError(
                f"search.other cannot vary {key}. Use its own search key, or sweep it with -m."
            )
        axes[key] = several(anything)(f"search.other.{key}", candidates)
    if spec.search.method != "ga":
        return axes
    if "region" in axes:
        raise InputError("search.method=ga chooses the channels. Take region out of search.other.")
    return {"region": (spec.region,)} | _default_axes(spec) | axes


def _stages(spec: RunSpec, axes: Axes) -> list[list[str]]:
    """The grid's stages. Axes that no stage names are searched together, last."""
    if spec.search.method == "ga":
        axes = {key: candidates for key, candidates in axes.items() if key not in EVOLVED}
    stages = []
    for names in spec.search.stages or ():
        if unknown := [name for name in names if name not in AXES and name not in axes]:
            raise InputError(f"search.stages names {unknown[0]}. Choose from: {listing(AXES)}.")
        stages.append([AXES.get(name, name) for name in names if AXES.get(name, name) in axes])
    stages.append([key for key in axes if not any(key in stage for stage in stages)])
    return [stage for stage in stages if stage]


class SearchSpace:
    """The candidates of each key, and the decoder that any choice among them stands for."""

    def __init__(self, spec: RunSpec) -> None:
        self.axes = search_axes(spec)
        self.stages = _stages(spec, self.axes)
        for keys in self.stages:
            cells = math.prod(len(self.axes[key]) for key in keys)
            name = f"The search over {listing(keys)}"
            remedy = "Try fewer candidates, or settle the keys in turn with search.stages"
            check_count(name, cells, _MOST_CELLS, "cells", remedy)
        self.folds, self.memory_mb = spec.search.folds, spec.search.memory_mb
        # A preset's candidates yield to the data, and the user's own do not.
        is_preset = spec.search.name not in ("none", "ga")
        self.default_keys = set(_default_axes(spec))
        self.yielding_keys = set(self.axes) if is_preset else self.default_keys
        self.evolution = spec.search if spec.search.method == "ga" else None
        if self.evolution and spec.ensemble:
            raise InputError(
                "search.method=ga chooses the channels, band and window of one pipeline, and an "
                "ensemble's members have their own. Leave out the search, or the ensemble."
            )
        if spec.init:
            raise InputError("A search trains anew, so it cannot go with init. Leave one out.")
        if (transfer := build_transfer(spec)) and not transfer.labelled:
            raise InputError(
                "A search chooses by the target subject's labels, and this protocol gives none. "
                "Leave out the search, or give some with protocol.train_trials and another "
                "protocol."
            )
        if "epochs" in self.axes:
            if "max_epochs" in spec.trainer:
                raise InputError("trainer.max_epochs would undo search.epochs. Leave one out.")
            spec = spec.with_keys({"optimizer.patience": None})
        # A copy, since the cache of spaces must not keep its own key alive.
        self._spec = spec.bound()
        self._for_candidates = without_records(spec)
        for key in spec.search.other or ():
            for value in self.axes[key]:
                self.candidate({key: value})

    @property
    def chooses_channels(self) -> bool:
        """A genetic search does, unless the features fix them."""
        return not all(feature.channels for feature in build_pipeline(self._spec).features)

    def candidate(self, changes: Changes, further: Changes | None = None) -> Unfitted:
        return build_decoder(self._for_candidates.with_keys({**changes, **(further or {})}))

    def proxy(self, changes: Changes) -> Unfitted:
        """CSP and LDA on all the channels. A linear filter stays, if it has bands."""
        spec = self._for_candidates
        keys = dict(_PROXY)
        chosen = spec.parts["filter"]
        if chosen and not (declared(chosen.factory, "linear") and chosen.takes("bands")):
            keys["filter"] = "auto"
        if spec.normalize == "none":
            keys["normalize"] = "auto"
        if spec.adapt is True:
            keys["adapt"] = False
        return build_decoder(spec.with_keys({**keys, **changes}))

    def winner(self, changes: Changes) -> Unfitted:
        """Unlike a candidate, it is calibrated and writes its logs and checkpoints."""
        return build_decoder(self._spec.with_keys(changes))

    def check(self, changes: Changes) -> None:
        check(self._for_candidates.with_keys(changes))

    def unused(self, changes: Changes) -> set[str]:
        return unused_keys(self._for_candidates.with_keys(changes))


def without_records(spec: RunSpec) -> RunSpec:
    """For further fits, which write no logs and no checkpoints, and are only counted."""
    keys: dict[str, Any] = {"optimizer.logger": None, "trainer.logger": None}
    checkpoint = spec.callbacks.get("checkpoint")
    if isinstance(checkpoint, dict) and not checkpoint.get("monitor"):
        is_lightnings = str(checkpoint.get("_target_")).endswith("callbacks.ModelCheckpoint")
        keys |= {"callbacks.checkpoint": None} if is_lightnings else {}
    keys["calibrate"] = spec.calibrate and bool(spec.ensemble)
    return spec.with_keys(keys).bound(folder=None, log=None)


@per_object
def search_space(spec: RunSpec) -> SearchSpace | None:
    return SearchSpace(spec) if search_axes(spec) else None


def variants(spec: RunSpec) -> list[Unfitted]:
    """The decoder, and the same with each candidate that may read other samples."""
    if not (space := search_space(spec)):
        return [build_decoder(spec)]
    other = {key: values for key, values in space.axes.items() if key not in AXES.values()}
    varied = (space.candidate({key: value}) for key in other for value in other[key])
    return [build_decoder(spec), *varied]


# The values in the training trials from which a GPU should repay its start and its launches:
# for what is fitted once, for a search, and for what trains on the signals in every epoch.
_FOR_ONE_FIT, _FOR_A_SEARCH, _FOR_A_NETWORK = 5e7, 5e6, 3e5


def _gains_from_a_gpu(spec: RunSpec, trials: Trials) -> bool:
    unfitted = build_decoder(spec)
    if (unfitted.init and not unfitted.updates) or any(
        member.trains_end_to_end for member in unfitted.members
    ):
        return trials.x.size >= _FOR_A_NETWORK
    return trials.x.size >= (_FOR_A_SEARCH if search_space(spec) else _FOR_ONE_FIT)


def _with_update(spec: RunSpec, trials: Trials) -> RunSpec:
    """Training every layer on far fewer trials than a decoder has learnt from would undo it."""
    init, limit = build_decoder(spec).init, train_trials(spec)
    count = min(len(trials), limit * len(trials.classes)) if limit else len(trials)
    if not init or spec.update != "auto" or 2 * count > init.n_train:
        return spec
    note(
        f"init has learnt from {init.n_train} trials, so {count} more only update its last layers. "
        "To train all of it, give update=all."
    )
    return spec.with_keys({"update": "head"})


def placed(spec: RunSpec, trials: Trials) -> RunSpec:
    """What `device=auto` and `update=auto` come to for so many training trials."""
    spec = _with_update(spec, trials)
    # Whoever sets Lightning's hardware means the GPU.
    is_free = spec.device == "auto" and not spec.names_hardware
    if not is_free or build_decoder(spec).device.type == "cpu" or _gains_from_a_gpu(spec, trials):
        return spec
    return spec.with_keys({"device": "cpu"})
