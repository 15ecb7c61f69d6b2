"""Each kind of figure, as SVG text."""

import io
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, wraps
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a600")
GREY = "#8a94a1"
SMALL, WIDE = (4.2, 3.2), (9.5, 3.4)
_STYLE: Any = {
    # Names are the user's: a dollar sign in one is not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bcinet",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "axes.prop_cycle": cycler(color=COLOURS),
}


def as_svg(draw: Callable[..., Figure]) -> Callable[..., str]:
    @wraps(draw)
    def render(*args: Any, **kwargs: Any) -> str:
        text = io.StringIO()
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            # The browser draws the text, so a glyph that this font lacks does no harm.
            warnings.simplefilter("ignore", UserWarning)
            draw(*args, **kwargs).savefig(text, format="svg", metadata={"Date": None})
        return text.getvalue()

    return render


def remembered(render: Callable[..., str]) -> Callable[..., str]:
    """For a figure that a sweep's neighbouring jobs share. Its arguments are as JSON has them."""
    from_text = lru_cache(maxsize=8)(lambda text: render(*json.loads(text)))
    return wraps(render)(lambda *args: from_text(json.dumps(args)))


def short(label: Any, most: int = 28) -> str:
    text = "".join(character for character in str(label) if character.isprintable())
    return text if len(text) <= most else text[: most - 1] + "…"


def _axes(
    size: tuple[float, float] = SMALL, left: float = 0.76, bottom: float = 0.5
) -> tuple[Figure, Axes]:
    """Margins are in inches. Fixed ones draw in half the time of a layout engine."""
    figure = Figure(figsize=size)
    width, height = size
    return figure, figure.add_axes(
        (left / width, bottom / height, 1 - (left + 0.15) / width, 1 - (bottom + 0.12) / height)
    )


def _room(labels: Sequence[str]) -> float:
    return 0.082 * max(map(len, labels))


@as_svg
def heat_map(
    values: np.ndarray,
    rows: Sequence[Any],
    columns: Sequence[Any],
    x: str,
    y: str,
    shade: np.ndarray | None = None,
    wide: bool = False,
) -> Figure:
    """Numbers on a grid, coloured by `shade` or by themselves. NaN is blank."""
    rows, columns = [short(row, 22) for row in rows], [short(column, 22) for column in columns]
    size = (
        (WIDE[0], 1.3 + 0.42 * len(rows))
        if wide
        else (SMALL[0], max(SMALL[1], 1.2 + 0.22 * len(rows)))
    )
    left = 0.45 + _room(rows)
    slanted = _room(columns) * len(columns) > size[0] - left
    figure, axes = _axes(size, left, 0.5 + slanted * 0.6 * _room(columns))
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
        if not np.isnan(value):
            dark = colours[row, column] > low + 0.55 * (high - low)
            text = f"{value:.1f}" if values.dtype.kind == "f" else str(value)
            axes.text(
                column + 0.5,
                row + 0.5,
                text,
                ha="center",
                va="center",
                color="white" if dark else "black",
            )
    axes.set_xticks(
        np.arange(len(columns)) + 0.5,
        columns,
        rotation=35 * slanted,
        ha="right" if slanted else "center",
    )
    axes.set_yticks(np.arange(len(rows)) + 0.5, rows)
    axes.set(xlabel=x, ylabel=y, ylim=(len(rows), 0), facecolor="#f0f1f3")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


@as_svg
def lines(
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    x: str,
    y: str,
    chance: float | None = None,
    diagonal: bool = False,
) -> Figure:
    figure, axes = _axes()
    drawn = [
        axes.plot(xs, ys, marker="o" if len(xs) <= 15 and not diagonal else "", markersize=4)[0]
        for xs, ys in series.values()
    ]
    if chance is not None:
        axes.axhline(chance, color=GREY, linestyle="--", linewidth=1)
    if diagonal:
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    elif all(float(value).is_integer() for xs, _ in series.values() for value in xs):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if any(series):
        axes.legend(
            drawn[:10],
            [short(name, 32) for name in series][:10],
            fontsize=8.5,
            loc="lower right" if diagonal else "best",
        )
    axes.set(xlabel=x, ylabel=y)
    return figure


@as_svg
def bars(
    groups: Sequence[Any], series: Mapping[str, Sequence[float]], y: str, wide: bool = False
) -> Figure:
    figure, axes = _axes(WIDE if wide else SMALL)
    width = 0.8 / len(series)
    for index, (name, values) in enumerate(series.items()):
        axes.bar(
            np.arange(len(groups)) + (index + 0.5) * width - 0.4, values, width, label=short(name)
        )
    axes.set_xticks(range(len(groups)), [short(group, 16) for group in groups])
    axes.set(ylabel=y)
    axes.margins(y=0.2)
    axes.legend(fontsize=8.5, ncols=4, loc="upper center")
    return figure


@as_svg
def intervals(
    labels: Sequence[str],
    values: Sequence[float],
    ends: Sequence[Sequence[float]],
    chance: float,
    limit: float,
) -> Figure:
    """Accuracies in percent with their intervals, against the range that guessing reaches."""
    labels = [short(label) for label in labels]
    figure, axes = _axes((SMALL[0], max(SMALL[1], 0.8 + 0.2 * len(labels))), 0.2 + _room(labels))
    axes.axvspan(0, limit, color="#eceef1")
    axes.axvline(chance, color=GREY, linestyle="--", linewidth=1)
    axes.hlines(range(len(labels)), *np.transpose(ends), linewidth=2)
    axes.plot(values, range(len(labels)), "o", clip_on=False)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlim=(0, 100), ylim=(len(labels) - 0.5, -0.5), xlabel="accuracy (%)")
    return figure


@as_svg
def strips(labels: Sequence[str], values: np.ndarray, chance: float) -> Figure:
    """A row for each setting: dots for `values` (subjects, settings), and their mean."""
    labels = [short(label, 68) for label in labels]
    figure, axes = _axes((WIDE[0], 0.9 + 0.34 * len(labels)), 0.25 + _room(labels))
    rows = np.arange(len(labels))
    for subject in values:
        axes.plot(subject, rows, "o-", color=GREY, alpha=0.55, linewidth=0.5, markersize=4)
    axes.plot(np.nanmean(values, axis=0), rows, "D", color=COLOURS[0], markersize=8)
    axes.axvline(chance, color=GREY, linestyle="--", linewidth=1)
    axes.set_yticks(rows, labels)
    axes.set(ylim=(len(labels) - 0.5, -0.5), xlabel="accuracy (%)")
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
    figure = Figure(figsize=(WIDE[0], 2.8))
    margins = {"left": 0.07, "right": 0.99, "bottom": 0.17, "top": 0.9, "wspace": 0.06}
    row = figure.subplots(1, len(channels), sharey=True, squeeze=False, gridspec_kw=margins)[0]
    for index, (axes, channel) in enumerate(zip(row, channels, strict=True)):
        for low, high in bands:
            axes.axvspan(low, high, facecolor="#0072b2", edgecolor="#0072b2", alpha=0.08)
        drawn = axes.plot(hertz, decibels[:, index].T, linewidth=1.4)
        axes.set(title=short(channel), xlabel="frequency (Hz)", xlim=(0, hertz[-1]))
    row[0].set(
        ylabel="power (dB)", ylim=(max(decibels.min(), decibels.max() - 45) - 1, decibels.max() + 1)
    )
    row[-1].legend(drawn, [short(name) for name in classes], loc="upper right")
    return figure


@remembered
@as_svg
def power_over_time(trials: Sequence[int], names: Sequence[str], decibels: Sequence[Any]) -> Figure:
    """`decibels` is (sources, stretches), and `trials` has each stretch's middle."""
    figure, axes = _axes((WIDE[0], 2.8))
    axes.set_position((0.07, 0.17, 0.8, 0.79))
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
    drawn = axes.plot(trials, np.transpose(decibels), linewidth=1.4)
    axes.legend(drawn, names, loc="upper left", bbox_to_anchor=(1.01, 1))
    axes.set(xlabel="training trial", ylabel="power (dB)")
    return figure
