"""The best accuracy at each value that a search or a sweep tried."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from heapq import nlargest
from operator import itemgetter
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from bcinet.report import plots
from bcinet.report.page import Item, Picture, Table
from bcinet.storage.records import Cell

OPTIMISTIC = "Cross-validated on training trials; the best over the other keys."
_NOT_AXES = ("format", "outer_fold", "stage", "accuracy", "generation", "proxy")
_CURVES = {"hidden": "hidden units", "epochs": "epochs"}
# The share of a search's genomes, from the best down, whose channels are counted.
_FITTEST = 0.1
_MOST_CHANNELS = 24
_Key = TypeVar("_Key")


def _profile(cells: Sequence[Cell], keys: Sequence[str]) -> dict[tuple[str, ...], float]:
    """The best accuracy at each value of `keys`, in the stages that varied any of them."""
    stages: dict[object, dict[tuple[str, ...], float]] = defaultdict(dict)
    for cell in cells:
        values = tuple(str(cell.get(key, "")) for key in keys)
        if all(values):
            stage = stages[cell.get("stage")]
            stage[values] = max(stage.get(values, 0.0), 100 * cell["accuracy"])
    varied = [stage for stage in stages.values() if len(stage) > 1]
    return {values: max(s.get(values, 0.0) for s in varied) for stage in varied for values in stage}


def in_all(mappings: Sequence[Mapping[_Key, float]]) -> dict[_Key, list[float]]:
    """The keys that all of them have, with the values of each."""
    shared = (key for first in mappings[:1] for key in first if all(key in m for m in mappings))
    return {key: [mapping[key] for mapping in mappings] for key in shared}


def _mean_profile(
    groups: Sequence[Sequence[Cell]], keys: Sequence[str]
) -> dict[tuple[str, ...], float]:
    """Of the values that every group tried, so that all means are over the same groups."""
    profiles = list(filter(None, (_profile(cells, keys) for cells in groups)))
    return {value: float(np.mean(scores)) for value, scores in in_all(profiles).items()}


def edges(interval: str) -> list[float]:
    """The numbers in a band or a window. A dash after a digit is no minus."""
    return [float(number) for number in re.findall(r"(?<![\d.])-?[\d.]+", interval)]


def _channels(cell: Cell) -> list[str]:
    return str(cell["region"])[1:-1].split(", ") if cell.get("region") else []


def _generations(groups: Sequence[Sequence[Cell]]) -> plots.Drawing:
    best, mean = defaultdict(list), defaultdict(list)
    for genomes in groups:
        born = np.array([int(genome["generation"]) for genome in genomes])
        accuracy = np.array([100 * genome["accuracy"] for genome in genomes])
        for generation in np.unique(born).tolist():
            best[generation].append(accuracy[born <= generation].max())
            mean[generation].append(accuracy[born == generation].mean())
    shared = sorted(generation for generation, scores in best.items() if len(scores) == len(groups))
    series = {
        name: (shared, [float(np.mean(scores[generation])) for generation in shared])
        for name, scores in (("best so far", best), ("mean of the new genomes", mean))
    }
    return plots.lines(series, "generation", "accuracy (%)")


@plots.drawing
def _channel_bars(shares: Mapping[str, float]) -> Figure:
    figure, axes, places = plots.rows_plot(list(shares), 1.2)
    axes.barh(places, list(shares.values()), 0.12)
    axes.set(xlabel="genomes that use it (%)", xlim=(0, 100))
    return figure


def _genome_items(groups: Sequence[Sequence[Cell]], prefix: str) -> Iterator[Picture]:
    """The channels that genetic searches favoured, and their course."""
    fittest = []
    for genomes in groups:
        count = max(1, round(_FITTEST * len(genomes)))
        fittest += nlargest(count, genomes, key=itemgetter("accuracy"))
    if counts := Counter(name for genome in fittest for name in _channels(genome)):
        shares = {name: 100 * n / len(fittest) for name, n in counts.most_common(_MOST_CHANNELS)}
        caption = (
            f"The channels that are most used by the best {_FITTEST:.0%} of the genomes. These are "
            "related to each other, so a channel can be common by descent alone."
        )
        yield Picture(f"{prefix}_channels", "Channels", _channel_bars(shares), caption)
    proxy = groups[0][0].get("proxy")
    scored = f"Cross-validated on training trials{f', with {proxy} as a proxy' if proxy else ''}."
    yield Picture(f"{prefix}_generations", "Accuracy by generation", _generations(groups), scored)


def _heat_map(plane: Mapping[tuple[str, ...], float], is_ordered: bool) -> plots.Drawing | None:
    """Of the accuracy at each band and window, if there are several of both."""
    bands, windows = (list(dict.fromkeys(value[axis] for value in plane)) for axis in (0, 1))
    if min(len(bands), len(windows)) < 2:
        return None
    if not is_ordered:
        bands, windows = sorted(bands, key=edges), sorted(windows, key=edges)
    grid = np.array([[plane.get((band, window), np.nan) for window in windows] for band in bands])
    # The longer side runs down the column.
    if len(windows) > len(bands):
        return plots.heat_map(grid.T, windows, bands, "band", "window from the cue")
    return plots.heat_map(grid, bands, windows, "window from the cue", "band")


def _by_value(profile: dict[str, float], key: str, caption: str, prefix: str) -> Item:
    name, label = f"{prefix}_{key.replace('.', '_')}", _CURVES.get(key, key)
    if all(value.replace(".", "", 1).isdigit() for value in profile):
        xs, ys = zip(*sorted((float(value), y) for value, y in profile.items()), strict=True)
        return Picture(name, f"Best accuracy against {label}", plots.curve(xs, ys, label), caption)
    columns, rows = [label, "accuracy (%)"], list(profile.items())
    return Table(name, f"Best accuracy by {label}", columns, rows, caption, narrow=True)


def best_by_key(groups: Sequence[Sequence[Cell]], caption: str, prefix: str) -> Iterator[Item]:
    """The heat map, and a curve or table for each other key. A group is one subject's cells."""
    genomes = ([cell for cell in cells if cell.get("generation", "") != ""] for cells in groups)
    evolved = list(filter(None, genomes))
    left_out = set(_NOT_AXES)
    plane = _mean_profile(groups, ("band", "window"))
    # Genomes come in no order of their own.
    if drawing := _heat_map(plane, is_ordered=not evolved):
        bands, windows = map(set, zip(*plane, strict=True))
        is_whole = len(plane) == len(bands) * len(windows)
        blank = "" if is_whole else " A blank cell was not tried in every run."
        title = "Best accuracy (%) by window and band"
        yield Picture(f"{prefix}_window_band", title, drawing, caption + blank)
        left_out |= {"band", "window"}
    if evolved:
        yield from _genome_items(evolved, prefix)
        # Genomes have too many sets of channels for a table of them.
        left_out.add("region")
    for key in dict.fromkeys(key for cells in groups for cell in cells[:1] for key in cell):
        if key not in left_out and (means := _mean_profile(groups, (key,))):
            profile = {value: accuracy for (value,), accuracy in means.items()}
            yield _by_value(profile, key, caption, prefix)
