"""The figures that explain any decoder: its patterns, and each channel's and band's importance."""

from itertools import zip_longest

import numpy as np
from matplotlib.figure import Figure

from bcinet.report import plots, scalp
from bcinet.report.page import Picture, Section, Table
from bcinet.storage.records import Importance, Patterns, StoredResults

_SOURCES = (
    "Sources whose power is high, or low, for a class in the band that is named. Sign and size are "
    "arbitrary."
)
_SHARES = "Each has its estimated share in the decisions"
# The title and the caption of each kind.
_WORDS = {
    "csp": ("CSP patterns", _SOURCES),
    "sources": (
        "Scalp patterns",
        f"{_SOURCES} {_SHARES}, which includes the patterns that look like it. Channels that a "
        "source's filter does not read are filled in by regression.",
    ),
    "features": (
        "Patterns of the features",
        "How a feature differs on each channel in the class that is named. Blue, or a bar below "
        f"zero, is less, and channels that are not used are zero. {_SHARES}.",
    ),
    "classes": (
        "Power by class",
        "This decoder has no patterns, so these are the training trials': each class's power "
        "against the mean of the classes. Blue, or a bar below zero, is less. "
        "analysis=importance shows what the decoder relies on.",
    ),
}


def patterns(stored: Patterns, n_bands: int) -> Picture:
    title, caption = _WORDS[stored.kind]
    if stored.kind == "csp":
        if stored.members > 1:
            caption += f" Of the {stored.members} members, this is the weightiest with CSP."
        if len(set(map(tuple, stored.bands))) > 1:
            caption += " Among the sources that the decoder uses, the most telling come first."
        elif not stored.bands and n_bands > 1:
            caption += " They are of a CSP's first band, which the decoder may not use."
    elif stored.kind != "classes" and stored.members > 1:
        caption += f" They are the weightiest of all {stored.members} members."
    shares = (f" ({weight:.0%})" for weight in stored.weights[: len(stored.names)])
    names = list(map("".join, zip_longest(stored.names, shares, fillvalue="")))
    return Picture(
        "patterns", title, scalp.patterns(names, stored.channels, stored.values), caption
    )


@plots.drawing
def _importance(stored: Importance) -> Figure:
    """The channels above, as a map or as bars, and the frequencies below."""
    below, gap, above = 1.2, 0.15, 1.9
    head = scalp.head_for(stored.channels)
    if not head:
        stride = int(np.ceil(len(stored.channels) / 24))
        labels, rotation, room = plots.ticks_below(stored.channels[::stride], plots.COLUMN - 0.65)
        gap, above = gap + room + 0.1, below
    figure, curve = plots.plot(below, top=gap + above + 0.08)
    by_band = 100 * np.array(stored.frequency_importance)
    curve.fill_between(stored.frequencies, by_band, alpha=0.2, linewidth=0)
    curve.plot(stored.frequencies, by_band, "o-", markersize=2.5, clip_on=False)
    curve.margins(x=0)
    curve.set(xlabel="frequency (Hz)", ylabel="importance (%)", ylim=(0, None))

    box, tall = curve.get_position(), figure.get_figheight()
    bottom, by_channel = box.y1 + gap / tall, 100 * np.array(stored.channel_importance)
    if head:
        axes = figure.add_axes((box.x0, bottom, above / plots.COLUMN, above / tall))
        image = scalp.sizes(axes, head, stored.channels, by_channel)
        bar = box.x0 + (above + 0.12) / plots.COLUMN, bottom + 0.3 / tall
        bar_axes = figure.add_axes((*bar, 0.08 / plots.COLUMN, (above - 0.6) / tall))
        figure.colorbar(image, bar_axes, label="importance (%)")
    else:
        axes = figure.add_axes((box.x0, bottom, box.width, above / tall))
        axes.bar(range(len(by_channel)), by_channel, 0.6)
        axes.set_xticks(range(0, len(by_channel), stride), labels, rotation=rotation)
        axes.set(ylabel="importance (%)", xlim=(-0.5, len(by_channel) - 0.5))
    return figure


def importance(stored: Importance, results: StoredResults, trials: str) -> Section:
    caption = (
        "How far the exported decoder's logits move when one channel, or one band of 2 Hz, is "
        f"swapped between {trials}. Swapping whole trials gives 100%. A channel takes along what "
        "the others share with it, so one that only cancels noise gets no credit, and one that is "
        "not read is zero."
    )
    picture = Picture("importance", "Channels and frequencies", _importance(stored), caption)
    hertz = [f"{frequency:g}" for frequency in stored.frequencies]
    by_band = list(zip(hertz, (100 * value for value in stored.frequency_importance), strict=True))
    percents = (100 * value for value in stored.channel_importance)
    by_channel = sorted(zip(stored.channels, percents, strict=True), key=lambda row: -row[1])
    of_channels, of_bands = ([name, "importance (%)"] for name in ("channel", "frequency (Hz)"))
    tables = [
        Table("channel_importance", "By channel", of_channels, by_channel, shown=16, narrow=True),
        Table("frequency_importance", "By frequency", of_bands, by_band, folded=True),
    ]
    text = "It describes the decoder and reads no label. Nothing was chosen from it."
    if not results.is_above_chance:
        text += " The score is not above chance, so it may show noise."
    return Section("Importance", [picture, *tables], text)
