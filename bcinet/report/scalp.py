"""Patterns over the channels, as scalp maps or as bars.

All of a figure's panels lie on one bare axes, in inches, which draws ten times as fast as many.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from bcinet.report import plots
from bcinet.report.plots import COLOURS, COLUMN, GREY, height, wrapped

MOST_PATTERNS = 9
# With fewer electrodes, a map would be mostly interpolation.
_FEWEST_FOR_A_MAP = 8
_PIXELS = 80
# The metres from the nearest electrode over which a map fades out.
_FADING = 0.022, 0.032
# In inches: the height of a panel of bars, and the room for its scale.
_BARS, _SCALE = 0.6, 0.25


class Head(NamedTuple):
    """A cap from above, in a unit square. `weights` (pixels, pixels, channels) interpolate."""

    electrodes: np.ndarray
    outlines: list[np.ndarray]
    weights: np.ndarray
    opacity: np.ndarray


@lru_cache(maxsize=8)
def head_of(channels: tuple[str, ...]) -> Head | None:
    """As MNE lays it out. None unless each channel has a place of its own."""
    import mne

    # MNE 1.13 renamed the montage.
    is_renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage("colin27_1005" if is_renamed else "standard_1005")
    positions = montage.get_positions()["ch_pos"]
    if len({tuple(positions[name]) for name in channels if name in positions}) < len(channels):
        return None
    info = mne.create_info(list(channels), 100, "eeg").set_montage(montage, verbose="ERROR")
    axes, blank = Figure().subplots(), np.zeros(len(channels))
    mne.viz.plot_topomap(blank, info, axes=axes, show=False, contours=0, res=8)
    electrodes = np.asarray(axes.collections[0].get_offsets())
    outlines = [np.asarray(line.get_xydata()) for line in axes.lines]
    reach = 1.04 * max(abs(electrodes).max() + _FADING[0] / 2, abs(np.vstack(outlines)).max())
    steps = reach * ((np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1)
    pixels = np.stack(np.meshgrid(steps, steps), -1)
    distances = np.linalg.norm(pixels[:, :, None] - electrodes, axis=-1)
    spacing = np.median(np.sort(np.linalg.norm(electrodes[:, None] - electrodes, axis=-1))[:, 1])
    # A mean by inverse distance of the near electrodes meets each and never overshoots.
    nearest = distances.min(-1, keepdims=True)
    weights = np.exp((nearest**2 - distances**2) / spacing**2) / (distances + 1e-9)
    weights /= weights.sum(-1, keepdims=True)
    # The colour fades out where no electrode is near, since nothing was measured there.
    rim = np.interp(np.linalg.norm(pixels, axis=-1), (0.94 * reach, reach), (1.0, 0.0))
    opacity = rim * np.interp(nearest[..., 0], _FADING, (1.0, 0.0))
    placed = [0.5 + points / (2 * reach) for points in (electrodes, *outlines)]
    return Head(placed[0], placed[1:], weights, opacity)


def head_for(channels: Sequence[str]) -> Head | None:
    """None where these channels get bars."""
    return head_of(tuple(channels)) if len(channels) >= _FEWEST_FOR_A_MAP else None


def sizes(axes: Axes, head: Head, channels: Sequence[str], values: np.ndarray) -> AxesImage:
    """One map of values from 0 up, with the name of the channel that has most."""
    colours: Any = {"cmap": "Reds", "vmin": 0, "vmax": values.max() or 1, "alpha": head.opacity}
    placing: Any = {"origin": "lower", "extent": (0, 1, 0, 1), "interpolation": "bilinear"}
    image = axes.imshow(head.weights @ values, **placing, **colours)
    axes.add_collection(LineCollection(head.outlines, colors=GREY, linewidths=0.7))
    axes.plot(*head.electrodes.T, "o", color="black", markersize=1.8, markeredgewidth=0)
    label = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.8}
    place = head.electrodes[peak := int(values.argmax())]
    axes.annotate(
        channels[peak], place, (0, 5), textcoords="offset points", ha="center", bbox=label
    )
    axes.set_axis_off()
    return image


def _canvas(tall: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(COLUMN, tall))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, COLUMN), ylim=(0, tall), autoscale_on=False)
    axes.set_axis_off()
    return figure, axes


def _maps(names: Sequence[str], head: Head, values: np.ndarray, group: int) -> Figure:
    columns = len(names) if len(names) <= 2 else 2 if len(names) == 4 else 3 + (len(names) > 6)
    columns = group if 1 < group <= 4 else columns
    rows, room = -(-len(names) // columns), COLUMN / columns
    side = min(room, 1.7, max(COLUMN / 4, 2.4 / rows))
    titles = [wrapped(name, room - 0.06) for name in names]
    step = side + height(*titles) + 0.06
    figure, axes = _canvas(rows * step)
    row, column = np.divmod(np.arange(len(names)), columns)
    corners = np.c_[room * (column + 0.5) - side / 2, step * (rows - 1 - row)]
    for (x, y), title, pattern in zip(corners, titles, values, strict=True):
        image = matplotlib.colormaps["RdBu_r"]((head.weights @ pattern + 1) / 2, head.opacity, True)
        extent = x, x + side, y, y + side
        axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="none")
        axes.text(x + side / 2, y + side, title, ha="center", va="bottom")
    outlines = [corner + side * line for corner in corners for line in head.outlines]
    axes.add_collection(LineCollection(outlines, colors=GREY, linewidths=0.7))
    dots = (corners[:, None] + side * head.electrodes).reshape(-1, 2)
    axes.plot(*dots.T, "o", color="black", markersize=1.3 * side**0.5, markeredgewidth=0)
    return figure


def _bars(names: Sequence[str], channels: Sequence[str], values: np.ndarray, group: int) -> Figure:
    columns = 1 if len(channels) > 6 or len(names) == 1 else 3 if group == 3 else 2
    rows, room = -(-len(names) // columns), (COLUMN - _SCALE) / columns
    wide, stride = room - 0.12, int(np.ceil(len(channels) * 0.11 / room))
    labels, rotation, below = plots.ticks_below(channels[::stride], wide)
    titles = [wrapped(name, wide) for name in names]
    step, low = _BARS + height(*titles) + 0.12, -1 if values.min() < 0 else 0
    figure, axes = _canvas(below + 0.08 + rows * step)
    unit, pitch = _BARS / (1 - low), wide / len(channels)
    bars, lines = [], []
    for number, (title, pattern) in enumerate(zip(titles, values, strict=True)):
        row, column = divmod(number, columns)
        left, bottom = _SCALE + column * room + 0.04, below + 0.08 + step * (rows - 1 - row)
        zero, xs = bottom - low * unit, left + pitch * (np.arange(len(channels)) + 0.5)
        bars += [[(x, zero), (x, zero + unit * v)] for x, v in zip(xs, pattern, strict=True)]
        lines += [[(left, zero), (left + wide, zero)], [(left, bottom), (left, bottom + _BARS)]]
        axes.text(left + wide / 2, bottom + _BARS + 0.03, title, ha="center", va="bottom")
        for tick, text in zip((-1, 0, 1), ["−1", "0", "1"], strict=True):
            if not column and tick >= low:
                axes.text(left - 0.05, zero + unit * tick, text, ha="right", va="center")
        if number >= len(names) - columns:
            for x, label in zip(xs[::stride], labels, strict=True):
                axes.text(x, below + 0.03, label, ha="center", va="top", rotation=rotation)
    thick = 72 * 0.6 * min(pitch, 0.6)
    axes.add_collection(LineCollection(bars, colors=COLOURS[0], linewidths=thick, capstyle="butt"))
    axes.add_collection(LineCollection(lines, colors=GREY, linewidths=0.7))
    return figure


@plots.shared
@plots.drawing
def patterns(
    names: Sequence[str], channels: Sequence[str], rows: Sequence[Sequence[float]], group: int = 0
) -> Figure:
    """The values lie within ±1. Each `group` of so many has a row of its own, where that fits."""
    names, values = names[:MOST_PATTERNS], np.array(rows[:MOST_PATTERNS])
    head = head_for(channels)
    return _maps(names, head, values, group) if head else _bars(names, channels, values, group)
