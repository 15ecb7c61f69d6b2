"""The kinds of figure that several pages use, in one style and a journal's width."""

import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial, wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a600")
GREY, PALE = "#8a94a1", "#eceef1"
# In inches: a column of 85 mm, the usual height of a plot, and a line of text.
COLUMN, _PLOT, LINE = 3.35, 1.9, 0.125
_POINTS = 7.5
# At Matplotlib's usual 100, a column is too few pixels for its text.
_DPI = 200
_STYLE: Any = {
    # Names are the user's: a dollar sign in one is not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bcinet",
    "font.size": _POINTS,
    "axes.titlesize": _POINTS,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    # Past the last colour, lines differ in their dashes.
    "axes.prop_cycle": cycler(linestyle=("-", "--", ":", "-.")) * cycler(color=COLOURS),
}
_MOST_IN_A_LEGEND = 16
_BELOW_MAINS = 46
_Numbers = Sequence[float] | np.ndarray
_Arguments = ParamSpec("_Arguments")


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text, so a glyph that this font lacks does no harm.
        warnings.simplefilter("ignore", UserWarning)
        yield


@dataclass
class Drawing:
    """A figure that is drawn only when it is asked for."""

    draw: Callable[[], Figure]

    def figure(self) -> Figure:
        """A new one each time, which the caller may change."""
        with _styled(), matplotlib.rc_context({"figure.dpi": _DPI}):
            figure = self.draw()
            # Ticks take their style when they are first drawn.
            figure.draw_without_rendering()
        return figure

    @cached_property
    def svg(self) -> str:
        text = io.StringIO()
        with _styled():
            self.draw().savefig(text, format="svg", metadata={"Date": None})
        return text.getvalue()


def drawing(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Drawing]:
    @wraps(draw)
    def defer(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Drawing:
        return Drawing(partial(draw, *args, **kwargs))

    return defer


def shared(defer: Callable[..., Drawing]) -> Callable[..., Drawing]:
    """For a figure that a sweep's neighbouring jobs share. Its arguments are as JSON has them."""
    from_text = lru_cache(maxsize=8)(lambda text: defer(*json.loads(text)))
    return wraps(defer)(lambda *args: from_text(json.dumps(args)))


@cache
def _advance(character: str) -> float:
    if ord(character) >= 0x2E80:
        # East Asian characters are square, and not in the font that is measured.
        return _POINTS / 72
    font = matplotlib.font_manager.FontProperties(size=_POINTS)
    between, bare = (
        text_to_path.get_text_width_height_descent(text, font, False)[0]
        for text in (f"|{character}|", "||")
    )
    return (between - bare) / 72


def width(*labels: str) -> float:
    """The inches that the longest line takes."""
    lines = (line for label in labels for line in label.split("\n"))
    return max((sum(map(_advance, line)) for line in lines), default=0.0)


def height(*labels: str) -> float:
    return LINE * max((label.count("\n") + 1 for label in labels), default=0)


def wrapped(label: str, inches: float) -> str:
    """The whole label, on as many lines as it needs. It breaks at the best place that fits."""
    lines = [""]

    def add(text: str, breaks: Sequence[str]) -> None:
        if width((lines[-1] + text).rstrip()) <= inches or (len(text) == 1 and not lines[-1]):
            lines[-1] += text
        elif width(text.rstrip()) <= inches or not breaks:
            lines.append(text)
        else:
            for piece in filter(None, re.split(breaks[0], text)):
                add(piece, breaks[1:])

    text = "".join(character for character in label if character.isprintable())
    add(text, (r"(?<=, )", r"(?<= )", r"(?<=[=_/+.\\])(?!\d)|(?<=[=+/])", r"(?<=.)"))
    return "\n".join(line.strip() for line in lines if line.strip())


def plot(
    tall: float = _PLOT,
    left: float = 0.55,
    bottom: float = 0.4,
    right: float = 0.1,
    top: float = 0.08,
) -> tuple[Figure, Axes]:
    """Sizes are in inches. Fixed margins draw in half the time of a layout engine."""
    whole = bottom + tall + top
    figure = Figure(figsize=(COLUMN, whole))
    box = left / COLUMN, bottom / whole, 1 - (left + right) / COLUMN, tall / whole
    return figure, figure.add_axes(box)


def add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Above the plots, in room that is added for it, where it hides nothing."""
    labels = [wrapped(name, COLUMN - 0.6) for name in names]
    columns = max(1, min(len(labels), int((COLUMN - 0.15) / (width(*labels) + 0.36))))
    rows = -(-len(labels) // columns)
    lines = sum(map(height, labels)) if columns == 1 else rows * height(*labels)
    before = figure.get_figheight()
    after = before + lines + 0.03 * rows + 0.06
    figure.set_figheight(after)
    for axes in figure.axes:
        x, y, wide, tall = axes.get_position().bounds
        axes.set_position((x, y * before / after, wide, tall * before / after))
    spacing = {"handlelength": 1.4, "handletextpad": 0.5, "columnspacing": 1.2, "labelspacing": 0.3}
    figure.legend(handles, labels, loc="upper center", ncols=columns, borderaxespad=0, **spacing)


def dashed(draw: Callable[..., Line2D], place: float) -> None:
    draw(place, color=GREY, linestyle="--", linewidth=0.8)


def ticks_below(labels: Sequence[str], inches: float) -> tuple[list[str], int, float]:
    """Labels that share a width, with their rotation and the height that they need."""
    room = inches / len(labels) - 0.05
    words = [word for label in labels for word in label.split()]
    texts = [wrapped(label, room) for label in labels]
    if width(*words) <= room and height(*texts) <= 3 * LINE:
        return texts, 0, height(*texts)
    texts = [wrapped(label, 1.3 if room > 2 * LINE else 9) for label in labels]
    return texts, 90, width(*texts)


@drawing
def heat_map(
    values: np.ndarray,
    rows: Sequence[str],
    columns: Sequence[str],
    x: str,
    y: str,
    shade: np.ndarray | None = None,
) -> Figure:
    """Numbers on a grid, coloured by `shade` or by themselves. NaN is blank."""
    rows = [wrapped(row, 1.1) for row in rows]
    left = 0.3 + width(*rows)
    cell = (COLUMN - left - 0.1) / len(columns)
    columns, rotation, below = ticks_below(columns, cell * len(columns))
    tall = max(1.6, len(rows) * (height(*rows) + 0.06))
    figure, axes = plot(tall, left, 0.3 + below)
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
        if not np.isnan(value) and width(text := f"{value:.{digits}f}") < cell:
            dark = colours[row, column] > low + 0.55 * (high - low)
            colour = "white" if dark else "black"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
    axes.set_xticks(np.arange(len(columns)) + 0.5, columns, rotation=rotation)
    axes.set_yticks(np.arange(len(rows)) + 0.5, rows)
    axes.set(xlabel=x, ylabel=y, ylim=(len(rows), 0), facecolor="#f0f1f3")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


@drawing
def lines(
    series: Mapping[str, tuple[_Numbers, _Numbers]], x: str, y: str, diagonal: bool = False
) -> Figure:
    x = wrapped(x, COLUMN - 0.7)
    figure, axes = plot(left=0.6, bottom=0.28 + height(x))
    drawn = [
        axes.plot(xs, ys, marker="o" if len(xs) <= 15 and not diagonal else "")[0]
        for xs, ys in series.values()
    ]
    if diagonal:
        axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=0.8)
    elif all(float(value).is_integer() for xs, _ in series.values() for value in xs):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set(xlabel=x, ylabel=y)
    if any(series) and len(series) <= _MOST_IN_A_LEGEND:
        add_legend(figure, drawn, list(series))
    return figure


def curve(xs: _Numbers, accuracies: _Numbers, x: str) -> Drawing:
    return lines({"": (xs, accuracies)}, x, "accuracy (%)")


def roc_curves(classes: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Drawing:
    """From each class's scores, and whether each trial is of it."""
    curves = {name: roc_points(*trials) for name, trials in classes.items()}
    return lines(curves, "false-positive rate", "true-positive rate", diagonal=True)


def roc_points(scores: np.ndarray, positive: np.ndarray) -> tuple[list[float], list[float]]:
    """False- and true-positive rates at each distinct score."""
    order = np.argsort(-scores, kind="stable")
    last = np.r_[np.diff(scores[order]) != 0, True]
    false, true = (
        np.r_[0, np.cumsum(kind[order])[last]] / kind.sum() for kind in (~positive, positive)
    )
    return false.tolist(), true.tolist()


@drawing
def bars(groups: Sequence[str], series: Mapping[str, Sequence[float]], y: str) -> Figure:
    labels, rotation, below = ticks_below(groups, COLUMN - 0.65)
    figure, axes = plot(bottom=0.15 + below)
    width = 0.8 / len(series)
    drawn = [
        axes.bar(np.arange(len(groups)) + (index + 0.5) * width - 0.4, values, width)
        for index, values in enumerate(series.values())
    ]
    axes.set_xticks(range(len(groups)), labels, rotation=rotation)
    axes.set(ylabel=y)
    add_legend(figure, drawn, list(series))
    return figure


def rows_plot(
    labels: Sequence[str], inches: float, heading: str = "", right: float = 0.15
) -> tuple[Figure, Axes, list[float]]:
    """A plot with a row for each label, of at most so many inches, and each row's place."""
    texts = [wrapped(label, inches) for label in labels]
    heights = np.array([height(text) + 0.06 for text in texts])
    places, tall = (heights.cumsum() - heights / 2).tolist(), heights.sum()
    heading = wrapped(heading, COLUMN - 0.1)
    top = 0.08 + (height(heading) if heading else 0)
    left = 0.14 + width(*texts)
    figure, axes = plot(max(tall, 0.9), left, right=right, top=top)
    axes.set_yticks(places, texts)
    axes.set(ylim=(tall, 0))
    if heading:
        # It is tied to the plot, so that a legend can go above it.
        offset, units = (72 * (0.04 - left), 3), ("axes fraction", "offset points")
        axes.annotate(heading, (0, 1), offset, *units, va="bottom", style="italic")
    return figure, axes, places


@drawing
def intervals(
    labels: Sequence[str], scores: Sequence[Sequence[float]], chance: float, limit: float | None
) -> Figure:
    """Accuracies against the range that guessing reaches, all as rates.

    `scores` has a row of an accuracy and its interval's ends for each label.
    """
    figure, axes, places = rows_plot(labels, 1.3)
    if limit is not None:
        axes.axvspan(0, 100 * limit, color=PALE)
    dashed(axes.axvline, 100 * chance)
    values, low, high = 100 * np.transpose(scores)
    axes.hlines(places, low, high, linewidth=1.5)
    axes.plot(values, places, "o", clip_on=False, markersize=4.5)
    axes.set(xlim=(0, 100), xlabel="accuracy (%)")
    return figure


@shared
@drawing
def spectra(
    hertz: Sequence[float],
    levels: ArrayLike,
    channels: Sequence[str],
    classes: Sequence[str],
    bands: Sequence[Sequence[float]],
) -> Figure:
    """`levels` is (classes, channels, frequencies), in decibels."""
    decibels = np.array(levels)
    titles = [wrapped(name, 2.6 / len(channels)) for name in channels]
    tall = 2.1 + height(*titles)
    figure = Figure(figsize=(COLUMN, tall))
    margins = {"left": 0.16, "right": 0.97, "bottom": 0.4 / tall, "top": 2 / tall, "wspace": 0.14}
    row = figure.subplots(1, len(channels), sharey=True, squeeze=False, gridspec_kw=margins)[0]
    for index, (axes, title) in enumerate(zip(row, titles, strict=True)):
        for low, high in bands:
            axes.axvspan(low, high, facecolor="#0072b2", edgecolor="#0072b2", alpha=0.08)
        drawn = axes.plot(hertz, decibels[:, index].T, linewidth=1)
        axes.set(title=title, xlabel="frequency (Hz)", xlim=(0, hertz[-1]))
    # Mains hum may leave the plot, since it would flatten the rhythms.
    highest = decibels[..., : max(1, np.searchsorted(hertz, _BELOW_MAINS))].max()
    lowest = max(decibels.min(), highest - 45)
    row[0].set(ylabel="power (dB)", ylim=(lowest - 1, highest + 1))
    add_legend(figure, drawn, classes)
    return figure


@shared
@drawing
def power_over_time(trials: Sequence[int], names: Sequence[str], decibels: ArrayLike) -> Figure:
    """`decibels` is (sources, stretches), and `trials` has each stretch's middle."""
    figure, axes = plot()
    dashed(axes.axhline, 0)
    drawn = axes.plot(trials, np.transpose(decibels))
    axes.set(xlabel="training trial", ylabel="power (dB)")
    add_legend(figure, drawn, names)
    return figure
