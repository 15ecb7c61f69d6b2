"""Spatial patterns: scalp maps where the electrodes' positions are known, else bars."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bcinet.report.figures import COLOURS, WIDE, as_svg, remembered, short

# With fewer electrodes, a map would be mostly interpolation.
_FEWEST_FOR_A_MAP = 8
_MOST_PATTERNS = 8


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


@remembered
@as_svg
def patterns(names: Sequence[str], channels: Sequence[str], rows: Sequence[Any]) -> Figure:
    names, values = names[:_MOST_PATTERNS], np.array(rows[:_MOST_PATTERNS])
    info = _placed(tuple(channels)) if len(channels) >= _FEWEST_FOR_A_MAP else None
    if info is None:
        return _bars(names, channels, values)
    from mne.viz import plot_topomap

    figure = Figure(figsize=(WIDE[0], 1.6 if len(names) > 4 else 2.2))
    margins = {"left": 0.01, "right": 0.99, "bottom": 0.02, "top": 0.82, "wspace": 0.08}
    row = figure.subplots(1, len(names), squeeze=False, gridspec_kw=margins)[0]
    for axes, name, pattern in zip(row, names, values, strict=True):
        plot_topomap(
            pattern, info, axes=axes, show=False, vlim=(-1, 1), cmap="RdBu_r", contours=0, res=48
        )
        axes.set_title(short(name, 20), fontsize=9)
    return figure


def _bars(names: Sequence[str], channels: Sequence[str], values: np.ndarray) -> Figure:
    columns = 2 if len(channels) <= 24 else 1
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(WIDE[0], 0.7 + 1.3 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    step = -(-len(channels) // 64)
    for axes, name, pattern in zip(grid.flat, names, values, strict=False):
        axes.bar(range(len(channels)), pattern, 0.6, color=COLOURS[0])
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set_xticks(
            range(len(channels))[::step],
            [short(c, 12) for c in channels[::step]],
            rotation=90 * (len(channels) > 6),
        )
        axes.set_title(short(name, 40), fontsize=9)
    return figure
