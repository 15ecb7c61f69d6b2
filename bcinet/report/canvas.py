"""What all figures share: the width of a journal's column, one style, and whole labels."""

import io
import json
import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, wraps
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.textpath import text_to_path

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a600")
GREY, PALE = "#8a94a1", "#eceef1"
# In inches: a column of 85 mm, the usual height of a plot, and a line of text.
COLUMN, PLOT, LINE = 3.35, 1.9, 0.125
_POINTS = 7.5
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


def wrapped(label: Any, inches: float) -> str:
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

    text = "".join(character for character in str(label) if character.isprintable())
    add(text, (r"(?<=, )", r"(?<= )", r"(?<=[=_/+.\\])(?!\d)|(?<=[=+/])", r"(?<=.)"))
    return "\n".join(line.strip() for line in lines if line.strip())


def plot(
    tall: float = PLOT,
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


def add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[Any]) -> None:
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
    spacing = {"handlelength": 1.4, "handletextpad": 0.5, "columnspacing": 1.2}
    figure.legend(
        handles, labels, loc="upper center", ncols=columns, borderaxespad=0, labelspacing=0.3,
        **spacing,
    )  # fmt: skip


def label_rows(labels: Sequence[Any], inches: float) -> tuple[list[str], list[float], float]:
    """Wrapped labels, each one's place in inches from the top, and the height of them all."""
    texts = [wrapped(label, inches) for label in labels]
    places, total = [], 0.0
    for text in texts:
        places.append(total + (height(text) + 0.06) / 2)
        total += height(text) + 0.06
    return texts, places, total
