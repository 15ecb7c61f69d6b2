"""The section of a run's page that shows the learnt bands, time windows and scalp patterns."""

import numpy as np
from matplotlib.figure import Figure

from bcinet.report import plots, scalp, wording
from bcinet.report.page import Picture, Section
from bcinet.storage.records import Learnt, StoredResults

_MOST_DOTS = 15


@plots.drawing
def _shares(
    xs: list[float], curves: list[list[float]], weights: list[float], names: list[str], *labels: str
) -> Figure:
    """Each curve with an area of its weight in percent, and their sum behind them."""
    areas = np.maximum(np.array(curves) @ (np.gradient(xs) if xs[1:] else [1.0]), 1e-30)
    densities = 100 * np.array(curves).T * weights / areas
    figure, axes = plots.plot(1.6)
    total = axes.fill_between(xs, densities.sum(1), color=plots.GREY, alpha=0.25, linewidth=0)
    drawn = axes.plot(
        xs, densities, marker="o" if len(xs) <= _MOST_DOTS else "", markersize=2.5, clip_on=False
    )
    axes.margins(x=0)
    axes.set(xlabel=labels[0], ylabel=labels[1], ylim=(0, None))
    axes.locator_params(nbins=5)
    legend = [f"{name}: {weight:.0%}" for name, weight in zip(names, weights, strict=True)]
    plots.add_legend(figure, [*drawn, total], [*legend, "in all"])
    return figure


def _patterns(learnt: Learnt, bands: list[str]) -> Picture:
    fitting = max(1, scalp.MOST_PATTERNS // len(learnt.classes))
    count = min(wording.bands_that_matter(learnt.weights), fitting)
    values = np.array(learnt.patterns[:count])
    values /= np.maximum(abs(values).max((1, 2), keepdims=True), 1e-30)
    names = [f"{name}, {band}" for band in bands[:count] for name in learnt.classes]
    rows = values.reshape(len(names), -1).round(3).tolist()
    drawing = scalp.patterns(names, learnt.channels, rows, len(learnt.classes))
    caption = (
        "Each class's power in the weightiest bands, against the mean of the classes. Blue, or a "
        "bar below zero, is less. Each band has a scale of its own."
    )
    return Picture("band_patterns", "Power by class", drawing, caption)


def section(results: StoredResults, learnt: Learnt | None) -> Section | None:
    if not learnt:
        return None
    bands = [wording.hertz(*edges) for edges in learnt.edges]
    labels = "frequency (Hz)", "weight (% per Hz)"
    frequencies = _shares(learnt.frequencies, learnt.responses, learnt.weights, bands, *labels)
    names = [f"window {number + 1}" for number in range(len(learnt.windows))]
    labels = "seconds from the cue", "weight (% per second)"
    windows = _shares(learnt.times, learnt.windows, learnt.window_weights, names, *labels)
    of_bands = "The area under a band is its share in the decisions. Its edges are at half power."
    of_windows = "The area under a window is its share. A dot is the middle of a stretch of time."
    pictures = [
        Picture("frequencies", "Weight of each frequency", frequencies, of_bands),
        Picture("windows", "Time windows", windows, of_windows),
        _patterns(learnt, bands),
    ]
    text = "These are the exported decoder's, from its training trials alone."
    if results.config["ensemble"]:
        text += " They describe its member that learns filters, and none of the others."
    if not results.is_above_chance:
        text += " The score is not above chance, so they may show noise."
    answers = [wording.learnt_summary(results.learnt_bands)] if results.learnt_bands else []
    return Section("What the decoder learnt", pictures, text, answers)
