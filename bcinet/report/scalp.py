"""Spatial patterns: scalp maps where the electrodes' positions are known, else bars."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from bcinet.report import canvas
from bcinet.report.canvas import COLOURS, COLUMN, as_svg, remembered, wrapped
from bcinet.report.figures import ticks_below

# With fewer electrodes, a map would be mostly interpolation.
_FEWEST_FOR_A_MAP = 8
_MOST_PATTERNS = 8
_PIXELS = 48
# The metres from the nearest electrode over which a map fades out.
_FADING = 0.022, 0.032


@lru_cache(maxsize=8)
def _placed(channels: tuple[str, ...]) -> Any:
    import mne

    # MNE 1.13 renamed the montage.
    name = next(
        n for n in ("colin27_1005", "standard_1005") if n in mne.channels.get_builtin_montages()
    )
    montage = mne.channels.make_standard_montage(name)
    positions = montage.get_positions()["ch_pos"]
    places = {tuple(positions[channel]) for channel in channels if channel in positions}
    if len(channels) < _FEWEST_FOR_A_MAP or len(places) < len(channels):
        return None
    return mne.create_info(list(channels), 100, "eeg").set_montage(montage, verbose="ERROR")


def draw_map(axes: Axes, pattern: np.ndarray, info: Any) -> AxesImage:
    """The colour fades out where no electrode is near, since nothing was measured there."""
    from mne.viz import plot_topomap

    # Cubic interpolation would overshoot between electrodes that lie far apart.
    shape = {"extrapolate": "local", "image_interp": "linear", "contours": 0, "res": _PIXELS}
    image, _ = plot_topomap(
        pattern, info, axes=axes, show=False, vlim=(-1, 1), cmap="RdBu_r", **shape
    )
    left, right, bottom, top = image.get_extent()
    pixels = np.meshgrid(np.linspace(left, right, _PIXELS), np.linspace(bottom, top, _PIXELS))
    electrodes = np.asarray(axes.collections[0].get_offsets())
    distances = np.linalg.norm(np.stack(pixels, -1)[:, :, None] - electrodes, axis=-1).min(-1)
    image.set_alpha(np.interp(distances, _FADING, (1.0, 0.0)))
    return image


@remembered
@as_svg
def patterns(names: Sequence[str], channels: Sequence[str], rows: Sequence[Any]) -> Figure:
    names, values = names[:_MOST_PATTERNS], np.array(rows[:_MOST_PATTERNS])
    info = _placed(tuple(channels)) if len(channels) >= _FEWEST_FOR_A_MAP else None
    if info is None:
        return _bars(names, channels, values)
    columns = len(names) if len(names) <= 2 else 2 if len(names) == 4 else 3 + (len(names) > 6)
    side, n_rows = min(COLUMN / columns, 1.7), -(-len(names) // columns)
    titles = [wrapped(name, side - 0.06) for name in names]
    step = side + canvas.height(*titles) + 0.08
    figure = Figure(figsize=(COLUMN, n_rows * step))
    for number, (title, pattern) in enumerate(zip(titles, values, strict=True)):
        row, column = divmod(number, columns)
        left, bottom = 0.5 + (column - columns / 2) * side / COLUMN, 1 - (row + 1) / n_rows
        axes = figure.add_axes((left, bottom, side / COLUMN, side / step / n_rows))
        draw_map(axes, pattern, info)
        axes.set_title(title, pad=1)
    return figure


def _bars(names: Sequence[str], channels: Sequence[str], values: np.ndarray) -> Figure:
    columns = 2 if len(channels) <= 6 and len(names) > 1 else 1
    rows, room = -(-len(names) // columns), (COLUMN - 0.5) / columns
    step = int(np.ceil(len(channels) * 0.11 / room))
    labels, rotation, below = ticks_below(channels[::step], room)
    titles = [wrapped(name, room - 0.1) for name in names]
    tall = 0.15 + below + rows * (0.7 + canvas.height(*titles))
    figure = Figure(figsize=(COLUMN, tall), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for axes, title, pattern in zip(grid.flat, titles, values, strict=False):
        axes.bar(range(len(channels)), pattern, 0.6, color=COLOURS[0])
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set_xticks(range(len(channels))[::step], labels, rotation=rotation)
        axes.set_title(title, pad=3)
    return figure
