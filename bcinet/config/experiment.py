"""A run as unfitted objects: a decoder, a protocol, and the space of any search."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bcinet.config import limits
from bcinet.config.build import build_pipeline, build_protocol, build_recipe, build_transfer
from bcinet.config.checks import check
from bcinet.config.composition import replace
from bcinet.config.schema import AXES, CommandSettings, Settings
from bcinet.config.unused import unused_keys
from bcinet.data.people import Group
from bcinet.errors import InputError, listing
from bcinet.models.recipes import Pipeline, Recipe
from bcinet.parts import Part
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


def _default_axes(settings: Settings) -> Axes:
    """The genetic search's own candidates. A given band or window stays, as does a filter bank."""
    if settings.search.method != "ga":
        return {}
    axes: Axes = {}
    features = build_pipeline(settings).features
    one_band = all(len(f.bands) == 1 and f.filter.takes("bands") for f in features)
    if one_band and not (settings.band or settings.search.band):
        axes["band"] = tuple(intervals(band)("band", bank) for bank in _BANDS)
    if not (settings.window or settings.search.window):
        axes["window"] = intervals(window)("window", _WINDOWS)
    return axes


def search_axes(settings: Settings) -> Axes:
    """The candidates of each key that is searched. It is empty if there is no search.

    Under `method=ga`, the one candidate for `region` holds the channels to choose among.
    """
    axes = {key: found for name, key in AXES.items() if (found := getattr(settings.search, name))}
    for key, candidates in (settings.search.other or {}).items():
        if key.partition(".")[0] in _UNSEARCHABLE or key in AXES.values():
            raise InputError(
                f"search.other cannot vary {key}. Use its own search key, or sweep it with -m."
            )
        axes[key] = several(anything)(f"search.other.{key}", candidates)
    if settings.search.method != "ga":
        return axes
    if "region" in axes:
        raise InputError("search.method=ga chooses the channels. Take region out of search.other.")
    return {"region": (settings.region,)} | _default_axes(settings) | axes


def _fewest_channels(pipeline: Pipeline, axes: Axes) -> int:
    """CSP needs two. SSA needs three, and one more than any number of sources that it keeps."""
    if not pipeline.preprocess:
        return 2
    kept = axes.get("preprocess.n_stationary", [pipeline.preprocess.value("n_stationary")])
    return max([3, *(count + 1 for count in kept if isinstance(count, int))])


def _evolution(settings: Settings, axes: Axes) -> Evolution | None:
    search = settings.search
    if search.method != "ga":
        return None
    if settings.ensemble:
        raise InputError(
            "search.method=ga chooses the channels, band and window of one pipeline, and an "
            "ensemble's members have their own. Leave out the search, or the ensemble."
        )
    pipeline = build_pipeline(settings)
    return Evolution(
        search.population,
        search.generations,
        search.proxy,
        settings.seed,
        chooses_channels=not all(feature.channels for feature in pipeline.features),
        fewest_channels=_fewest_channels(pipeline, axes),
    )


def _stages(settings: Settings, axes: Axes) -> list[list[str]]:
    """The grid's stages. Axes that no stage names are searched together, last."""
    if settings.search.method == "ga":
        axes = {key: candidates for key, candidates in axes.items() if key not in EVOLVED}
    stages = []
    for names in settings.search.stages or ():
        if unknown := [name for name in names if name not in AXES and name not in axes]:
            raise InputError(f"search.stages names {unknown[0]}. Choose from: {listing(AXES)}.")
        stages.append([AXES.get(name, name) for name in names if AXES.get(name, name) in axes])
    stages.append([key for key in axes if not any(key in stage for stage in stages)])
    return [stage for stage in stages if stage]


class SearchSpace:
    """The candidates of each key, and the decoder that any choice among them stands for."""

    def __init__(
        self, settings: Settings, folder: Path | None = None, group: Group | None = None
    ) -> None:
        self.axes = search_axes(settings)
        self.stages = _stages(settings, self.axes)
        for keys in self.stages:
            cells = math.prod(len(self.axes[key]) for key in keys)
            name = f"The search over {listing(keys)}"
            remedy = "Try fewer candidates, or settle the keys in turn with search.stages"
            limits.check_count(name, cells, limits.MOST_CELLS, "cells", remedy)
        self.folds, self.memory_mb = settings.search.folds, settings.search.memory_mb
        # A preset's candidates yield to the data, and the user's own do not.
        is_preset = settings.search.name not in ("none", "ga")
        self.default_keys = set(_default_axes(settings))
        self.yielding_keys = set(self.axes) if is_preset else self.default_keys
        self.evolution = _evolution(settings, self.axes)
        if settings.init:
            raise InputError("A search trains anew, so it cannot go with init. Leave one out.")
        if (transfer := build_transfer(settings, group)) and not transfer.labelled:
            raise InputError(
                "A search chooses by the new person's labels, and this protocol gives none. Leave "
                "out the search, or give some with protocol.train_trials and another protocol."
            )
        if "epochs" in self.axes:
            if "max_epochs" in settings.trainer:
                raise InputError("trainer.max_epochs would undo search.epochs. Leave one out.")
            settings = replace(settings, {"optimizer.patience": None})
        self._settings, self._folder, self._group = settings, folder, group
        self._for_candidates = replace(settings, without_records(settings))
        for key in settings.search.other or ():
            for value in self.axes[key]:
                self.candidate({key: value})

    def candidate(self, changes: Changes) -> Recipe:
        return build_recipe(self._for_candidates, changes, group=self._group)

    def proxy(self, changes: Changes) -> Recipe:
        """CSP and LDA on all the channels. A built-in filter stays, if it has bands."""
        settings = self._for_candidates
        keys = dict(_PROXY)
        own = settings.parts["filter"]
        if own and (own.is_plug_in or not own.takes("bands")):
            keys["filter"] = "auto"
        if settings.normalize == "none":
            keys["normalize"] = "auto"
        return build_recipe(settings, {**keys, **changes})

    def winner(self, changes: Changes) -> Recipe:
        """Unlike a candidate, it is calibrated and writes its logs and checkpoints."""
        return build_recipe(self._settings, changes, self._folder, self._group)

    def check(self, changes: Changes) -> None:
        check(replace(self._for_candidates, changes))

    def unused(self, changes: Changes) -> set[str]:
        return unused_keys(replace(self._for_candidates, changes))


def without_records(settings: Settings) -> dict[str, Any]:
    """The keys that change no prediction, and would only keep a search from its fast route."""
    keys: dict[str, Any] = {"optimizer.logger": None, "trainer.logger": None}
    checkpoint = settings.callbacks.get("checkpoint")
    if isinstance(checkpoint, dict) and not checkpoint.get("monitor"):
        is_lightnings = str(checkpoint.get("_target_")).endswith("callbacks.ModelCheckpoint")
        keys |= {"callbacks.checkpoint": None} if is_lightnings else {}
    return keys | {"calibrate": settings.calibrate and bool(settings.ensemble)}


@dataclass(frozen=True)
class Experiment:
    recipe: Recipe
    protocol: Part
    protocol_name: str
    search: SearchSpace | None
    # Of each class, the most trials that a fit may train on.
    train_trials: int | None = None
    # How a self-paced decoder gives its commands.
    commands: CommandSettings | None = None

    @property
    def group(self) -> Group | None:
        return self.recipe.transfer.group if self.recipe.transfer else None

    @property
    def variants(self) -> list[Recipe]:
        """The decoder, and the same with each candidate that may read other samples."""
        if not (space := self.search):
            return [self.recipe]
        other = {key: found for key, found in space.axes.items() if key not in AXES.values()}
        return [self.recipe, *(space.candidate({k: value}) for k in other for value in other[k])]


def build_experiment(
    settings: Settings,
    changes: Changes | None = None,
    folder: Path | None = None,
    group: Group | None = None,
) -> Experiment:
    """Logs and checkpoints go into `folder`. `group` has the people that `transfer` names."""
    settings = replace(settings, changes) if changes else settings
    protocol, train_trials = build_protocol(settings)
    recipe = build_recipe(settings, folder=folder, group=group)
    if recipe.transfer and not recipe.transfer.labelled:
        train_trials = None
    return Experiment(
        recipe,
        protocol,
        settings.choice("protocol"),
        SearchSpace(settings, folder, group) if search_axes(settings) else None,
        train_trials,
        settings.commands if settings.self_paced else None,
    )
