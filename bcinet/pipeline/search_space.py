"""The space of a search, and the device that suits a run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bcinet.config import limits
from bcinet.config.catalog import names_hardware
from bcinet.config.composition import replace as with_keys
from bcinet.config.spec import AXES, CommandSpec, RunSpec
from bcinet.errors import InputError, listing
from bcinet.parts import Part
from bcinet.pipeline.build import build_decoder, build_pipeline, build_protocol, build_transfer
from bcinet.pipeline.checks import check, unused_keys
from bcinet.progress import note
from bcinet.training.unfitted import Pipeline, Unfitted
from bcinet.transfer.sources import Group
from bcinet.trials import Trials
from bcinet.values import anything, band, intervals, several, window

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
    "adapt": False,
    "transfer": "none",
    "transfer.files": None,
    "transfer.prior": None,
    "select.keep": None,
}

Axes = dict[str, tuple[Any, ...]]
Changes = Mapping[str, Any]


@dataclass(frozen=True)
class Evolution:
    """The options of `search.method=ga`. Channels are not chosen where the features fix them."""

    population: int
    generations: int
    proxy: bool
    seed: int
    chooses_channels: bool
    fewest_channels: int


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
    axes = {key: found for name, key in AXES.items() if (found := getattr(spec.search, name))}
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


def _fewest_channels(pipeline: Pipeline, axes: Axes) -> int:
    """CSP needs two. SSA needs three, and one more than any number of sources that it keeps."""
    if not pipeline.preprocess:
        return 2
    kept = axes.get("preprocess.n_stationary", [pipeline.preprocess.value("n_stationary")])
    return max([3, *(count + 1 for count in kept if isinstance(count, int))])


def _evolution(spec: RunSpec, axes: Axes) -> Evolution | None:
    search = spec.search
    if search.method != "ga":
        return None
    if spec.ensemble:
        raise InputError(
            "search.method=ga chooses the channels, band and window of one pipeline, and an "
            "ensemble's members have their own. Leave out the search, or the ensemble."
        )
    pipeline = build_pipeline(spec)
    return Evolution(
        search.population,
        search.generations,
        search.proxy,
        spec.seed,
        chooses_channels=not all(feature.channels for feature in pipeline.features),
        fewest_channels=_fewest_channels(pipeline, axes),
    )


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

    def __init__(
        self, spec: RunSpec, folder: Path | None = None, group: Group | None = None
    ) -> None:
        self.axes = search_axes(spec)
        self.stages = _stages(spec, self.axes)
        for keys in self.stages:
            cells = math.prod(len(self.axes[key]) for key in keys)
            name = f"The search over {listing(keys)}"
            remedy = "Try fewer candidates, or settle the keys in turn with search.stages"
            limits.check_count(name, cells, limits.MOST_CELLS, "cells", remedy)
        self.folds, self.memory_mb = spec.search.folds, spec.search.memory_mb
        # A preset's candidates yield to the data, and the user's own do not.
        is_preset = spec.search.name not in ("none", "ga")
        self.default_keys = set(_default_axes(spec))
        self.yielding_keys = set(self.axes) if is_preset else self.default_keys
        self.evolution = _evolution(spec, self.axes)
        if spec.init:
            raise InputError("A search trains anew, so it cannot go with init. Leave one out.")
        if (transfer := build_transfer(spec, group)) and not transfer.labelled:
            raise InputError(
                "A search chooses by the new person's labels, and this protocol gives none. Leave "
                "out the search, or give some with protocol.train_trials and another protocol."
            )
        if "epochs" in self.axes:
            if "max_epochs" in spec.trainer:
                raise InputError("trainer.max_epochs would undo search.epochs. Leave one out.")
            spec = with_keys(spec, {"optimizer.patience": None})
        self._settings, self._folder, self._group = spec, folder, group
        self._for_candidates = with_keys(spec, without_records(spec))
        for key in spec.search.other or ():
            for value in self.axes[key]:
                self.candidate({key: value})

    def candidate(self, changes: Changes) -> Unfitted:
        return build_decoder(self._for_candidates, changes, group=self._group)

    def proxy(self, changes: Changes) -> Unfitted:
        """CSP and LDA on all the channels. A built-in filter stays, if it has bands."""
        spec = self._for_candidates
        keys = dict(_PROXY)
        own = spec.parts["filter"]
        if own and (own.is_plug_in or not own.takes("bands")):
            keys["filter"] = "auto"
        if spec.normalize == "none":
            keys["normalize"] = "auto"
        return build_decoder(spec, {**keys, **changes})

    def winner(self, changes: Changes) -> Unfitted:
        """Unlike a candidate, it is calibrated and writes its logs and checkpoints."""
        return build_decoder(self._settings, changes, self._folder, self._group)

    def check(self, changes: Changes) -> None:
        check(with_keys(self._for_candidates, changes))

    def unused(self, changes: Changes) -> set[str]:
        return unused_keys(with_keys(self._for_candidates, changes))


def without_records(spec: RunSpec) -> dict[str, Any]:
    """The keys that change no prediction, and would only keep a search from its fast route."""
    keys: dict[str, Any] = {"optimizer.logger": None, "trainer.logger": None}
    checkpoint = spec.callbacks.get("checkpoint")
    if isinstance(checkpoint, dict) and not checkpoint.get("monitor"):
        is_lightnings = str(checkpoint.get("_target_")).endswith("callbacks.ModelCheckpoint")
        keys |= {"callbacks.checkpoint": None} if is_lightnings else {}
    return keys | {"calibrate": spec.calibrate and bool(spec.ensemble)}


@dataclass(frozen=True)
class Experiment:
    unfitted: Unfitted
    protocol: Part
    protocol_name: str
    search: SearchSpace | None
    # Of each class, the most trials that a fit may train on.
    train_trials: int | None = None
    # How a self-paced decoder gives its commands.
    commands: CommandSpec | None = None

    @property
    def group(self) -> Group | None:
        return self.unfitted.transfer.group if self.unfitted.transfer else None

    @property
    def variants(self) -> list[Unfitted]:
        """The decoder, and the same with each candidate that may read other samples."""
        if not (space := self.search):
            return [self.unfitted]
        other = {key: found for key, found in space.axes.items() if key not in AXES.values()}
        return [self.unfitted, *(space.candidate({k: value}) for k in other for value in other[k])]


def build_experiment(
    spec: RunSpec,
    changes: Changes | None = None,
    folder: Path | None = None,
    group: Group | None = None,
) -> Experiment:
    """Logs and checkpoints go into `folder`. `group` has the people that `transfer` names."""
    spec = with_keys(spec, changes) if changes else spec
    protocol, train_trials = build_protocol(spec)
    unfitted = build_decoder(spec, folder=folder, group=group)
    if unfitted.transfer and not unfitted.transfer.labelled:
        train_trials = None
    return Experiment(
        unfitted,
        protocol,
        spec.choice("protocol"),
        SearchSpace(spec, folder, group) if search_axes(spec) else None,
        train_trials,
        spec.commands if spec.self_paced else None,
    )


# The values in the training trials from which a GPU should repay its start and its launches:
# for what is fitted once, for a search, and for what trains on the signals in every epoch.
_FOR_ONE_FIT, _FOR_A_SEARCH, _FOR_A_NETWORK = 5e7, 5e6, 3e5


def gains_from_a_gpu(experiment: Experiment, trials: Trials) -> bool:
    unfitted = experiment.unfitted
    if (unfitted.init and not unfitted.updates) or any(
        member.trains_end_to_end for member in unfitted.members
    ):
        return trials.x.size >= _FOR_A_NETWORK
    return trials.x.size >= (_FOR_A_SEARCH if experiment.search else _FOR_ONE_FIT)


def _with_update(experiment: Experiment, spec: RunSpec, trials: Trials) -> Experiment:
    """Training every layer on far fewer trials than a decoder has learnt from would undo it."""
    init, limit = experiment.unfitted.init, experiment.train_trials
    count = min(len(trials), limit * len(trials.classes)) if limit else len(trials)
    if not init or spec.update != "auto" or 2 * count > init.n_train:
        return experiment
    note(
        f"init has learnt from {init.n_train} trials, so {count} more only update its last layers. "
        "To train all of it, give update=all."
    )
    return replace(experiment, unfitted=replace(experiment.unfitted, updates=True))


def placed(experiment: Experiment, spec: RunSpec, trials: Trials) -> Experiment:
    """The experiment for so many training trials. `device=auto` moves a few to the CPU."""
    experiment = _with_update(experiment, spec, trials)
    unfitted = experiment.unfitted
    # Whoever sets Lightning's hardware means the GPU.
    is_free = spec.device == "auto" and not names_hardware(spec.config)
    if not is_free or unfitted.device.type == "cpu" or gains_from_a_gpu(experiment, trials):
        return experiment
    changes = {"device": "cpu"} | ({"update": "head"} if unfitted.updates else {})
    return build_experiment(spec, changes, unfitted.folder, experiment.group)
