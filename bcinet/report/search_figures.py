"""Accuracy against what a search or a sweep varied."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.report import figures
from bcinet.report.page import Picture, Table
from bcinet.report.stored import SEARCH
from bcinet.storage import read_csv

# Each has an "accuracy", and the values of the keys that were varied.
Cell = Mapping[str, Any]
_NOT_AXES = ("format", "outer_fold", "stage", "accuracy")
_CURVES = {"hidden": "hidden units", "epochs": "epochs"}


def final_cells(folder: Path) -> list[dict[str, Any]]:
    """The cells of the search that chose the exported decoder."""
    rows = read_csv(folder / SEARCH) if (folder / SEARCH).is_file() else []
    return [
        row | {"accuracy": float(row["accuracy"])} for row in rows if row["outer_fold"] == "final"
    ]


def _profile(cells: Sequence[Cell], keys: Sequence[str]) -> dict[tuple[str, ...], float]:
    """The best accuracy at each value of `keys`, in the stages that varied any of them."""
    stages = defaultdict(list)
    for cell in cells:
        if all(cell.get(key, "") != "" for key in keys):
            stages[cell.get("stage")].append(
                (tuple(str(cell[key]) for key in keys), 100 * cell["accuracy"])
            )
    best: dict[tuple[str, ...], float] = {}
    for stage in stages.values():
        for value, accuracy in stage if len({value for value, _ in stage}) > 1 else ():
            best[value] = max(best.get(value, 0.0), accuracy)
    return best


def _mean_profile(
    groups: Sequence[Sequence[Cell]], keys: Sequence[str]
) -> dict[tuple[str, ...], float]:
    """Over the groups that tried each value."""
    profiles = [_profile(cells, keys) for cells in groups]
    values = dict.fromkeys(value for profile in profiles for value in profile)
    return {value: float(np.mean([p[value] for p in profiles if value in p])) for value in values}


def axis_items(
    groups: Sequence[Sequence[Cell]], caption: str, prefix: str
) -> list[Picture | Table]:
    """The heat map and a curve or table for each other key. A group is one subject's cells."""
    items: list[Picture | Table] = []
    plane = _mean_profile(groups, ("band", "window"))
    bands, windows = (list(dict.fromkeys(value[axis] for value in plane)) for axis in (0, 1))
    mapped = ("band", "window") if min(len(bands), len(windows)) > 1 else ()
    if mapped:
        grid = np.array(
            [[plane.get((band, window), np.nan) for window in windows] for band in bands]
        )
        blank = " A blank cell was not tried." if np.isnan(grid).any() else ""
        wide = len(windows) > 4
        svg = figures.heat_map(grid, bands, windows, "window from the cue", "band", wide=wide)
        items.append(
            Picture(
                f"{prefix}_window_band",
                "Accuracy (%) by window and band",
                svg,
                caption + blank,
                wide,
            )
        )
    keys = dict.fromkeys(key for cells in groups for cell in cells[:1] for key in cell)
    for key in (key for key in keys if key not in (*_NOT_AXES, *mapped)):
        profile = {value: accuracy for (value,), accuracy in _mean_profile(groups, (key,)).items()}
        name, label = f"{prefix}_{key.replace('.', '_')}", _CURVES.get(key, key)
        if profile and all(value.replace(".", "", 1).isdigit() for value in profile):
            xs = sorted(profile, key=float)
            svg = figures.lines(
                {"": ([float(x) for x in xs], [profile[x] for x in xs])}, label, "accuracy (%)"
            )
            items.append(Picture(name, f"Accuracy against {label}", svg, caption))
        elif profile:
            items.append(
                Table(
                    name,
                    f"Accuracy by {label}",
                    [label, "accuracy (%)"],
                    list(profile.items()),
                    caption,
                )
            )
    return items
