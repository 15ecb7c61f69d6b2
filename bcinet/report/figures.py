"""The kinds of figure that several pages use, as SVG text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bcinet.report import canvas
from bcinet.report.canvas import COLUMN, GREY, PALE, as_svg, remembered, wrapped

_MOST_IN_A_LEGEND = 16
_DASHES = ("-", "--", ":", "-.")


def dashed(draw: Any, place: float) -> None:
    draw(place, color=GREY, linestyle="--", linewidth=0.8)


def ticks_below(labels: Sequence[Any], inches: float) -> tuple[list[str], int, float]:
    """Labels that share a width, with their rotation and the height that they need."""
    room = inches / len(labels) - 0.05
    words = [word for label in labels for word in str(label).split()]
    texts = [wrapped(label, room) for label in labels]
    if canvas.width(*words) <= room and canvas.height(*texts) <= 3 * canvas.LINE:
        return texts, 0, canvas.height(*texts)
    texts = [wrapped(label, 1.3 if room > 2 * canvas.LINE else 9) for label in labels]
    return texts, 90, canvas.width(*texts)


@as_svg
def heat_map(
    values: np.ndarray,
    rows: Sequence[Any],
    columns: Sequence[Any],
    x: str,
    y: str,
    shade: np.ndarray | None = None,
) -> Figure:
    """Numbers on a grid, coloured by `shade` or by themselves. NaN is blank."""
    rows = [wrapped(row, 1.1) for row in rows]
    left = 0.3 + canvas.width(*rows)
    cell = (COLUMN - left - 0.1) / len(columns)
    columns, rotation, below = ticks_below(columns, cell * len(columns))
    tall = max(1.6, len(rows) * (canvas.height(*rows) + 0.06))
    figure, axes = canvas.plot(tall, left, 0.3 + below)
    colours = values if shade is None else shade
    low, high = np.nanmin(colours), np.nanmax(colours)
    axes.pcolormesh(
        np.ma.masked_invalid(colours),
        cmap="Blues",
        vmin=low - 0.12 * (high - low + 1e-9),
        vmax=high + 1e-9,
        edgecolors="white",
        linewidth=1,
    )
    for (row, column), value in np.ndenumerate(values if values.size <= 400 else np.zeros((0, 0))):
        digits = int(values.dtype.kind == "f" and cell > 0.29)
        if not np.isnan(value) and canvas.width(text := f"{value:.{digits}f}") < cell:
            dark = colours[row, column] > low + 0.55 * (high - low)
            colour = "white" if dark else "black"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    axes.set_xticks(np.arange(len(columns)) + 0.5, columns, rotation=rotation)
    axes.set_yticks(np.arange(len(rows)) + 0.5, rows)
    axes.set(xlabel=x, ylabel=y, ylim=(len(rows), 0), facecolor="#f0f1f3")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def _tell_apart(drawn: Sequence[Any]) -> None:
    """Past the last colour, lines differ in their dashes."""
    for number, line in enumerate(drawn):
        line.set_linestyle(_DASHES[number // len(canvas.COLOURS) % len(_DASHES)])


@as_svg
def lines(
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    x: str,
    y: str,
    chance: float | None = None,
    diagonal: bool = False,
) -> Figure:
    x = wrapped(x, COLUMN - 0.7)
    figure, axes = canvas.plot(left=0.6, bottom=0.28 + canvas.height(x))
    drawn = [
        axes.plot(xs, ys, marker="o" if len(xs) <= 15 and not diagonal else "")[0]
        for xs, ys in series.values()
    ]
    _tell_apart(drawn)
    if chance is not None:
        dashed(axes.axhline, chance)
    if diagonal:
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=0.8)
    elif all(float(value).is_integer() for xs, _ in series.values() for value in xs):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel=x, ylabel=y)
    if any(series) and len(series) <= _MOST_IN_A_LEGEND:
        canvas.add_legend(figure, drawn, list(series))
    return figure


@as_svg
def bars(groups: Sequence[Any], series: Mapping[str, Sequence[float]], y: str) -> Figure:
    labels, rotation, below = ticks_below(groups, COLUMN - 0.65)
    figure, axes = canvas.plot(bottom=0.15 + below)
    width = 0.8 / len(series)
    drawn = [
        axes.bar(np.arange(len(groups)) + (index + 0.5) * width - 0.4, values, width)
        for index, values in enumerate(series.values())
    ]
    axes.set_xticks(range(len(groups)), labels, rotation=rotation)
    axes.set(ylabel=y)
    canvas.add_legend(figure, drawn, list(series))
    return figure


def rows_plot(
    labels: Sequence[Any], inches: float, heading: str = "", right: float = 0.15
) -> tuple[Figure, Axes, list[float]]:
    """A plot with a row for each label, of at most so many inches, and each row's place."""
    texts, places, tall = canvas.label_rows(labels, inches)
    heading = wrapped(heading, COLUMN - 0.1)
    top = 0.08 + (canvas.height(heading) if heading else 0)
    left = 0.14 + canvas.width(*texts)
    figure, axes = canvas.plot(max(tall, 0.9), left, right=right, top=top)
    axes.set_yticks(places, texts)
    axes.set(ylim=(tall, 0))
    if heading:
        # It is tied to the plot, so that a legend can go above it.
        offset, units = (72 * (0.04 - left), 3), ("axes fraction", "offset points")
        axes.annotate(heading, (0, 1), offset, *units, va="bottom", style="italic")
    return figure, axes, places


@as_svg
def intervals(
    labels: Sequence[str],
    values: Sequence[float],
    ends: Sequence[Sequence[float]],
    chance: float,
    limit: float | None,
) -> Figure:
    """Accuracies in percent with their intervals, against the range that guessing reaches."""
    figure, axes, places = rows_plot(labels, 1.3)
    if limit is not None:
        axes.axvspan(0, limit, color=PALE)
    dashed(axes.axvline, chance)
    axes.hlines(places, *np.transpose(ends), linewidth=1.5)
    axes.plot(values, places, "o", clip_on=False, markersize=4.5)
    axes.set(xlim=(0, 100), xlabel="accuracy (%)")
    return figure


@remembered
@as_svg
def spectra(
    hertz: Sequence[float],
    levels: Sequence[Any],
    channels: Sequence[str],
    classes: Sequence[str],
    bands: Sequence[Sequence[float]],
) -> Figure:
    """`levels` is (classes, channels, frequencies), in decibels."""
    decibels = np.array(levels)
    titles = [wrapped(name, 2.6 / len(channels)) for name in channels]
    tall = 2.1 + canvas.height(*titles)
    figure = Figure(figsize=(COLUMN, tall))
    margins = {"left": 0.16, "right": 0.97, "bottom": 0.4 / tall, "top": 2 / tall, "wspace": 0.14}
    row = figure.subplots(1, len(channels), sharey=True, squeeze=False, gridspec_kw=margins)[0]
    for index, (axes, title) in enumerate(zip(row, titles, strict=True)):
        for low, high in bands:
            axes.axvspan(low, high, facecolor="#0072b2", edgecolor="#0072b2", alpha=0.08)
        _tell_apart(drawn := axes.plot(hertz, decibels[:, index].T, linewidth=1))
        axes.set(title=title, xlabel="frequency (Hz)", xlim=(0, hertz[-1]))
    row[0].set(
        ylabel="power (dB)", ylim=(max(decibels.min(), decibels.max() - 45) - 1, decibels.max() + 1)
    )
    canvas.add_legend(figure, drawn, classes)
    return figure


@remembered
@as_svg
def power_over_time(trials: Sequence[int], names: Sequence[str], decibels: Sequence[Any]) -> Figure:
    """`decibels` is (sources, stretches), and `trials` has each stretch's middle."""
    figure, axes = canvas.plot()
    dashed(axes.axhline, 0)
    drawn = axes.plot(trials, np.transpose(decibels))
    axes.set(xlabel="training trial", ylabel="power (dB)")
    canvas.add_legend(figure, drawn, names)
    return figure
