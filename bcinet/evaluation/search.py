"""Choosing settings by cross-validation on training trials, stage by stage."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bcinet.data.folds import Fold, make_folds
from bcinet.data.trials import Trials
from bcinet.errors import InputError, listing
from bcinet.evaluation.grid import Grid, score_grid
from bcinet.fitting import compatibility, parts
from bcinet.fitting.heads import own_hidden
from bcinet.fitting.plan import cover, make_plan, variants
from bcinet.progress import note
from bcinet.settings import Interval, Settings, replace
from bcinet.settings.schema import Part
from bcinet.settings.values import anything, several

# The key that each axis of `search` varies.
AXES = {
    "window": "window",
    "band": "band",
    "hidden": "hidden",
    "epochs": "epochs",
    "head": "head",
    "lr": "optimizer.lr",
    "momentum": "optimizer.momentum",
    "n_stationary": "preprocess.n_stationary",
    "trials_per_epoch": "preprocess.trials_per_epoch",
    "keep": "select.keep",
}
_UNSEARCHABLE = ("dataset", "subject", "protocol", "search", "experiment", "data_dir", "device")

Axes = dict[str, tuple[Any, ...]]


class Block(NamedTuple):
    """A grid's accuracies (bands, windows, widths, epochs), at one value of each other key."""

    stage: int
    fixed: dict[str, Any]
    grid: Grid
    accuracy: np.ndarray

    def cell(self, index: Sequence[int]) -> dict[str, Any]:
        pairs = zip(self.grid._fields, self.grid, index, strict=True)
        return self.fixed | {key: axis[position] for key, axis, position in pairs}


@dataclass
class Search:
    """`accuracy` is the winner's on the folds that chose it, so it is optimistic."""

    settings: Settings
    winner: dict[str, Any]
    accuracy: float
    blocks: list[Block]

    def cells(self) -> Iterator[tuple[int, dict[str, Any], float]]:
        for block in self.blocks:
            for index in np.ndindex(block.accuracy.shape):
                yield block.stage, block.cell(index), float(block.accuracy[index])


def search_axes(settings: Settings) -> Axes:
    """The candidates of each key that is searched. It is empty if there is no search."""
    axes = {key: found for name, key in AXES.items() if (found := getattr(settings.search, name))}
    for key, candidates in (settings.search.other or {}).items():
        if key.partition(".")[0] in _UNSEARCHABLE or key in AXES.values():
            raise InputError(
                f"search.other cannot vary {key}. Use its own search key, or sweep it with -m."
            )
        axes[key] = several(anything)(f"search.other.{key}", candidates)
    return axes


def _stages(settings: Settings, axes: Axes) -> list[list[str]]:
    """Axes that no stage names are searched together, last."""
    stages = []
    for names in settings.search.stages or ():
        if unknown := [name for name in names if name not in AXES and name not in axes]:
            raise InputError(f"search.stages names {unknown[0]}. Choose from: {listing(AXES)}.")
        stages.append([AXES.get(name, name) for name in names if AXES.get(name, name) in axes])
    stages.append([key for key in axes if not any(key in stage for stage in stages)])
    return [stage for stage in stages if stage]


def fitting_axes(settings: Settings, trials: Trials) -> Axes:
    """The axes, less a preset's windows and bands that these trials cannot give."""
    axes = search_axes(settings)
    for key in {"window", "band"} & set(axes):
        kept, errors = [], []
        for candidate in axes[key]:
            try:
                make_plan(replace(settings, {key: candidate}), trials)
                kept.append(candidate)
            except InputError as error:
                errors.append(error)
        if errors and (settings.search.name == "none" or not kept):
            raise errors[0]
        if errors:
            dropped = listing((describe(key, c) for c in axes[key] if c not in kept), most=30)
            note(f"The search leaves out each {key} that does not fit these trials: {dropped}.")
        axes[key] = tuple(kept)
    return axes


def needed_window(settings: Settings, trials: Trials) -> Interval:
    """The seconds that any candidate, or the plain run, scores."""
    windows = list(fitting_axes(settings, trials).get("window", ()))
    if not windows:
        windows = [make_plan(settings, trials).window]
        for variant in variants(settings)[1:]:
            # The search names a candidate that does not fit.
            with suppress(InputError):
                windows.append(make_plan(variant, trials).window)
    return cover(windows)


def describe(key: str, value: Any) -> Any:
    """A candidate as a table shows it. The units stop a spreadsheet from seeing dates."""
    if value is None:
        return ""
    if key == "window":
        return f"{value} s"
    if key == "band":
        return "+".join(map(str, value)) + " Hz"
    return "x".join(map(str, value)) if isinstance(value, tuple | list) else value


def _own_default(part: Part, name: str) -> Any:
    parameter = inspect.signature(parts.part_class(part)).parameters.get(name)
    return None if not parameter or parameter.default is parameter.empty else parameter.default


def _grid(settings: Settings, axes: Axes, trials: Trials) -> Grid:
    """Each tensor axis's candidates, or else its present value; None where it has no effect."""
    idle = compatibility.idle_keys(settings)
    views = make_plan(settings, trials).views
    alike = len(views) == 1
    present: dict[str, Any] = {
        "band": views[0].filtering.bands if alike else settings.band,
        "window": views[0].window if alike else settings.window,
        "hidden": own_hidden(settings) or _own_default(settings.head, "hidden"),
        "epochs": settings.epochs or _own_default(settings.optimizer, "epochs"),
    }
    return Grid(
        **{
            key: (None,) if key in idle else axes.get(key, (value,))
            for key, value in present.items()
        }
    )


def _blocks(
    settings: Settings, axes: Axes, trials: Trials, folds: list[Fold], stage: int
) -> Iterator[Block]:
    """Keys other than the tensor axes loop. Values without an effect are scored once."""
    looped = {key: values for key, values in axes.items() if key not in Grid._fields}
    seen, errors = [], []
    for values in product(*looped.values()):
        fixed = dict(zip(looped, values, strict=True))
        own = replace(settings, fixed)
        compatibility.check(own)
        fixed |= dict.fromkeys(compatibility.idle_keys(own) & set(fixed))
        if fixed in seen:
            continue
        seen.append(fixed)
        try:
            grid = _grid(own, axes, trials)
            yield Block(stage, fixed, grid, score_grid(own, grid, trials, folds))
        except InputError as error:
            errors.append(error)
            if fixed:
                note(
                    f"The search leaves out {listing(f'{k}={v}' for k, v in fixed.items())}: "
                    f"{error}"
                )
    if len(errors) == len(seen):
        raise errors[0]


def run_search(settings: Settings, trials: Trials, default_folds: int = 4) -> Search:
    """Search on `trials`, all of which must be training trials."""
    axes = fitting_axes(settings, trials)
    folds = make_folds(trials, settings.search.folds, default_folds)
    if "epochs" in axes:
        settings = replace(settings, {"optimizer.patience": None})
    quiet = replace(
        settings,
        {"optimizer.logger": None, "calibrate": settings.calibrate and bool(settings.ensemble)},
    )
    winner: dict[str, Any] = {}
    blocks: list[Block] = []
    for stage, keys in enumerate(_stages(settings, axes), start=1):
        found = list(
            _blocks(replace(quiet, winner), {key: axes[key] for key in keys}, trials, folds, stage)
        )
        best = max(found, key=lambda block: block.accuracy.max())
        cell = best.cell(
            [int(i) for i in np.unravel_index(best.accuracy.argmax(), best.accuracy.shape)]
        )
        blocks += [block._replace(fixed=winner | block.fixed) for block in found]
        winner = winner | {key: cell[key] for key in keys if cell[key] is not None}
    return Search(replace(settings, winner), winner, float(best.accuracy.max()), blocks)
