"""Accuracy against what a search or a sweep varied, as SVG text."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bcinet.errors import counted
from bcinet.report import plots
from bcinet.report.page import Picture, Table
from bcinet.report.plots import COLOURS, COLUMN, GREY, as_svg, wrapped
from bcinet.report.sweep.statistics import Effect, p_text

# Each has an "accuracy", and the values of the keys that were varied.
Cell = Mapping[str, Any]
_NOT_AXES = ("format", "outer_fold", "stage", "accuracy", "generation", "proxy")
_CURVES = {"hidden": "hidden units", "epochs": "epochs"}

# The share of a search's genomes, from the best down, whose channels are counted.
_FITTEST = 0.1
_MOST_CHANNELS = 24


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
    """Of the values that every group tried, so that all means are over the same groups."""
    profiles = list(filter(None, (_profile(cells, keys) for cells in groups)))
    values = [v for v in (profiles[0] if profiles else ()) if all(v in own for own in profiles)]
    return {value: float(np.mean([own[value] for own in profiles])) for value in values}


def edges(interval: str) -> list[float]:
    """The numbers in a band or a window. A dash after a digit is no minus."""
    return [float(number) for number in re.findall(r"(?<![\d.])-?[\d.]+", interval)]


def _channels(cell: Cell) -> list[str]:
    return str(cell["region"])[1:-1].split(", ") if cell.get("region") else []


def _generations(groups: Sequence[Sequence[Cell]]) -> str:
    best, mean = defaultdict(list), defaultdict(list)
    for genomes in groups:
        born = np.array([int(genome["generation"]) for genome in genomes])
        accuracy = np.array([100 * genome["accuracy"] for genome in genomes])
        for generation in np.unique(born).tolist():
            best[generation].append(accuracy[born <= generation].max())
            mean[generation].append(accuracy[born == generation].mean())
    shared = sorted(generation for generation, own in best.items() if len(own) == len(groups))
    series = {
        name: (shared, [float(np.mean(found[generation])) for generation in shared])
        for name, found in (("best so far", best), ("mean of the new genomes", mean))
    }
    return plots.lines(series, "generation", "accuracy (%)")


@plots.as_svg
def _channel_bars(shares: Mapping[str, float]) -> Figure:
    figure, axes, places = plots.rows_plot(list(shares), 1.2)
    axes.barh(places, list(shares.values()), 0.12)
    axes.set(xlabel="genomes that use it (%)", xlim=(0, 100))
    return figure


def _genome_items(groups: Sequence[Sequence[Cell]], prefix: str) -> list[Picture | Table]:
    """The course of genetic searches, and the channels that they favoured."""
    proxy = groups[0][0].get("proxy")
    scored = f"Cross-validated on training trials{f', with {proxy} as a proxy' if proxy else ''}."
    title = "Accuracy by generation"
    items: list[Picture | Table] = [
        Picture(f"{prefix}_generations", title, _generations(groups), scored)
    ]
    fittest = [
        genome
        for genomes in groups
        for genome in sorted(genomes, key=lambda genome: -genome["accuracy"])[
            : max(1, round(_FITTEST * len(genomes)))
        ]
    ]
    if counts := Counter(name for genome in fittest for name in _channels(genome)):
        shares = {name: 100 * n / len(fittest) for name, n in counts.most_common(_MOST_CHANNELS)}
        caption = (
            f"The channels that are most used by the best {_FITTEST:.0%} of the genomes. These are "
            "related to each other, so a channel can be common by descent alone."
        )
        svg = _channel_bars(shares)
        items.insert(0, Picture(f"{prefix}_channels", "Channels", svg, caption))
    return items


def axis_items(
    groups: Sequence[Sequence[Cell]], caption: str, prefix: str
) -> list[Picture | Table]:
    """The heat map and a curve or table for each other key. A group is one subject's cells."""
    genomes = [[cell for cell in cells if cell.get("generation", "") != ""] for cells in groups]
    evolved = [own for own in genomes if own]
    items: list[Picture | Table] = []
    # Genomes have too many sets of channels for a table of them.
    hidden = (*_NOT_AXES, "region") if evolved else _NOT_AXES
    plane = _mean_profile(groups, ("band", "window"))
    bands, windows = (list(dict.fromkeys(value[axis] for value in plane)) for axis in (0, 1))
    if evolved:
        # Genomes come in no order of their own.
        bands, windows = sorted(bands, key=edges), sorted(windows, key=edges)
    mapped = ("band", "window") if min(len(bands), len(windows)) > 1 else ()
    if mapped:
        grid = np.array(
            [[plane.get((band, window), np.nan) for window in windows] for band in bands]
        )
        blank = " A blank cell was not tried in every run." if np.isnan(grid).any() else ""
        # The longer side runs down the column.
        if len(windows) > len(bands):
            svg = plots.heat_map(grid.T, windows, bands, "band", "window from the cue")
        else:
            svg = plots.heat_map(grid, bands, windows, "window from the cue", "band")
        title = "Best accuracy (%) by window and band"
        items.append(Picture(f"{prefix}_window_band", title, svg, caption + blank))
    items += _genome_items(evolved, prefix) if evolved else []
    keys = dict.fromkeys(key for cells in groups for cell in cells[:1] for key in cell)
    for key in (key for key in keys if key not in (*hidden, *mapped)):
        profile = {value: accuracy for (value,), accuracy in _mean_profile(groups, (key,)).items()}
        name, label = f"{prefix}_{key.replace('.', '_')}", _CURVES.get(key, key)
        if profile and all(value.replace(".", "", 1).isdigit() for value in profile):
            xs = sorted(profile, key=float)
            svg = plots.lines(
                {"": ([float(x) for x in xs], [profile[x] for x in xs])}, label, "accuracy (%)"
            )
            items.append(Picture(name, f"Best accuracy against {label}", svg, caption))
        elif profile:
            items.append(
                Table(
                    name,
                    f"Best accuracy by {label}",
                    [label, "accuracy (%)"],
                    list(profile.items()),
                    caption,
                    narrow=True,
                )
            )
    return items


_MOST_TICKS = 8
# Values that span more than this factor get a logarithmic axis.
_WIDE_RANGE = 20


@as_svg
def forest(effects: Sequence[Effect]) -> Figure:
    """A row for each effect, under its key. Those that hold are filled."""
    rows: list[Effect | str] = []
    for key, own in groupby(effects, lambda effect: effect.key):
        rows += [key, *own]
    counts = {effect.test.subjects for effect in effects}
    label = "{0.value} vs {0.baseline}" + (" (n = {0.test.subjects})" if len(counts) > 1 else "")
    labels = [row if isinstance(row, str) else label.format(row) for row in rows]
    figure, axes, places = plots.rows_plot(labels, 1.25, right=0.62)
    axes.axvline(0, color="black", linewidth=0.7)
    reach, beside = 1.0, axes.get_yaxis_transform()
    for row, place, tick in zip(rows, places, axes.get_yticklabels(), strict=True):
        if isinstance(row, str):
            tick.set(color=COLOURS[0], style="italic")
            continue
        test = row.test
        axes.hlines(place, test.low, test.high, linewidth=1.5)
        face = COLOURS[0] if row.holds else "white"
        axes.plot(test.mean, place, "o", color=COLOURS[0], markerfacecolor=face, markersize=5)
        if not np.isnan(row.p_holm):
            axes.text(1.03, place, p_text(row.p_holm), transform=beside, va="center")
        reach = np.nanmax([reach, abs(test.mean), -test.low, test.high])
    if any(not np.isnan(effect.p_holm) for effect in effects):
        axes.text(1.03, places[0], "Holm's", transform=beside, va="center", style="italic")
    subjects = f", in {counted(min(counts), 'subject')}" if len(counts) == 1 else ""
    axes.set(xlim=(-1.1 * reach, 1.1 * reach), xlabel=f"difference (points){subjects}")
    axes.tick_params("y", length=0)
    axes.spines["left"].set_visible(False)
    return figure


@as_svg
def curves(
    key: str,
    levels: Sequence[str],
    numbers: Sequence[float] | None,
    means: np.ndarray,
    margins: np.ndarray | None,
    subjects: int,
    names: Sequence[str] = (),
) -> Figure:
    """`means` (curves, levels) within their `margins`. Levels without `numbers` lie evenly."""
    xs, key = numbers or list(range(len(levels))), wrapped(key, COLUMN - 0.7)
    step = 1 if numbers else -(-len(levels) // 22)
    labels, rotation, below = plots.ticks_below(levels[::step], COLUMN - 0.7)
    below = plots.LINE if numbers else below
    figure, axes = plots.plot(1.6, bottom=0.16 + below + plots.height(key), right=0.15)
    drawn = axes.plot(xs, means.T, marker="o" if len(xs) <= 20 else "")
    for number, line in enumerate(drawn if margins is not None else ()):
        assert margins is not None
        ends = means[number] - margins[number], means[number] + margins[number]
        axes.fill_between(xs, *ends, color=line.get_color(), alpha=0.16, linewidth=0)
    if not numbers:
        axes.set_xticks(xs[::step], labels, rotation=rotation)
        axes.set_xlim(-0.5, len(levels) - 0.5)
    else:
        if is_wide := xs[0] > 0 and xs[-1] > _WIDE_RANGE * xs[0] and len(xs) <= _MOST_TICKS:
            axes.set_xscale("log")
            axes.minorticks_off()
        places = np.log(xs) if is_wide else np.array(xs)
        if np.diff(places).min() / np.ptp(places) * 2.4 > plots.width(*levels) + 0.03:
            axes.set_xticks(xs, levels)
        else:
            axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=key, ylabel=f"accuracy (%), {counted(subjects, 'subject')}")
    if names:
        plots.add_legend(figure, drawn, names)
    return figure


@as_svg
def strips(
    keys: Sequence[str],
    labels: Sequence[str],
    values: np.ndarray,
    chances: Sequence[Sequence[float]],
) -> Figure:
    """A row for each setting, with its `chances` and dots for `values` (subjects, settings).

    The means are over the subjects that have every setting.
    """
    known = ~np.isnan(values)
    complete, partial = values[known.all(1)], values[known.any(1) & ~known.all(1)]
    if len(partial):
        labels = [f"{text} (n = {n})" for text, n in zip(labels, known.sum(0), strict=True)]
    figure, axes, places = plots.rows_plot(labels, 1.9, ", ".join(keys))
    legend: dict[str, Artist] = {}
    if len(complete):
        axes.plot(complete.T, places, "o-", color=GREY, alpha=0.55, linewidth=0.4, markersize=2.5)
        means = axes.plot(complete.mean(0), places, "D", color=COLOURS[0], ms=4.5, zorder=3)
        legend[f"mean of {counted(len(complete), 'subject')}"] = means[0]
    if len(partial):
        dots = axes.plot(partial.T, places, "o", color=GREY, markerfacecolor="none", mew=0.6)
        legend["not in the means"] = dots[0]
    borders = np.r_[0, np.convolve(places, [0.5, 0.5])[1:-1], axes.get_ylim()[0]]
    dashes = [(x, *borders[row : row + 2]) for row, own in enumerate(chances) for x in own]
    levels, tops, bottoms = np.transpose(dashes)
    legend["chance"] = axes.vlines(levels, tops, bottoms, "black", "--", linewidth=0.8)
    axes.set(xlabel="accuracy (%)")
    plots.add_legend(figure, list(legend.values()), list(legend))
    return figure
