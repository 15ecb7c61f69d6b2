"""The figures that compare a sweep's settings, as SVG text."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bcinet.errors import counted
from bcinet.report import canvas, figures
from bcinet.report.canvas import COLOURS, COLUMN, GREY, as_svg, wrapped
from bcinet.report.effects import Effect, p_text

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
    figure, axes, places = figures.rows_plot(labels, 1.25, right=0.62)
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
    labels, rotation, below = figures.ticks_below(levels[::step], COLUMN - 0.7)
    below = canvas.LINE if numbers else below
    figure, axes = canvas.plot(1.6, bottom=0.16 + below + canvas.height(key), right=0.15)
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
        if np.diff(places).min() / np.ptp(places) * 2.4 > canvas.width(*levels) + 0.03:
            axes.set_xticks(xs, levels)
        else:
            axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=key, ylabel=f"accuracy (%), {counted(subjects, 'subject')}")
    if names:
        canvas.add_legend(figure, drawn, names)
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
    figure, axes, places = figures.rows_plot(labels, 1.9, ", ".join(keys))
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
    canvas.add_legend(figure, list(legend.values()), list(legend))
    return figure
