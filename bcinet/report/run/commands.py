"""A self-paced run's part of its page."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bcinet.report import commands, plots
from bcinet.report.page import Picture, Section, Table
from bcinet.report.sweep.table import Sweep

# The figures end at so many false commands a minute, unless the run itself gave more.
_MOST_FALSE = 8.0


def tiles(record: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    rest = f"{record['false']} in {record['rest_minutes']:.1f} minutes of rest"
    return [
        ("Hits", commands.cells(record)[0], f"guessing gives {record['chance_hits']:.1f}"),
        ("Wrong commands", str(record["wrong"]), f"{record['missed']} trials had none"),
        ("False a minute", commands.number(record["false_per_minute"]), rest),
        ("Median delay", commands.number(record["median_delay"], " s"), "from the cue to a hit"),
    ]


@plots.as_svg
def _against_false(
    record: Mapping[str, Any], names: Mapping[str, str], scale: float, y: str, top: float | None
) -> Figure:
    """Each named curve over all thresholds, with the run's own result as a dot."""
    figure, axes = plots.plot()
    curves, own = record["trade_off"], record["false_per_minute"]
    false, drawn = np.array(curves["false_per_minute"], float), []
    most = max(_MOST_FALSE, 1.2 * own)
    # At the lowest thresholds the refractory period hides false commands, and the curve turns back.
    shown = np.arange(len(false)) >= np.flatnonzero(false >= min(most, false.max()))[-1]
    for key in names:
        (line,) = axes.plot(false[shown], scale * np.array(curves[key], float)[shown])
        if record[key] is not None:
            axes.plot(own, scale * record[key], "o", color=line.get_color(), ms=5, clip_on=False)
        drawn.append(line)
    axes.set(xlabel="false commands a minute of rest", ylabel=y, xlim=(0, most), ylim=(0, top))
    plots.add_legend(figure, drawn, list(names.values()))
    return figure


def _pictures(record: Mapping[str, Any]) -> list[Picture]:
    if record["false_per_minute"] is None:
        return []
    names = {"hits": "hits", "wrong": "wrong commands"}
    rates = _against_false(record, names, 100 / record["trials"], "trials (%)", 102)
    delays = _against_false(record, {"median_delay": "median delay"}, 1, "seconds", None)
    caption = (
        "The lines show every threshold on the held-out signal. The dots are the result to report, "
        "at thresholds that were chosen without it. Each fold has its own, so a dot may lie off "
        "its line."
    )
    return [
        Picture("trade_off", "Hits against false commands", rates, caption),
        Picture("delay", "Delay against false commands", delays, "From the cue to a hit."),
    ]


def section(results: Mapping[str, Any]) -> Section:
    record, classes = results["commands"], results["classes"]
    confusion = np.array(results["confusion"])[:-1]
    shares = confusion / np.maximum(confusion.sum(1, keepdims=True), 1)
    svg = plots.heat_map(
        confusion, classes[:-1], [*classes[:-1], "none"], "first command", "cue", shares
    )
    rows = [
        [PurePath(run["file"]).name, run["start"], f"{run['threshold']:.3f}", *commands.cells(run)]
        for run in record["runs"]
    ]
    columns = ["recording", "from (s)", "threshold", *commands.COLUMNS]
    items: list[Table | Picture] = [
        *_pictures(record),
        Picture("confusion", "First commands", svg, "Numbers of trials."),
        Table("scores", "In all", commands.COLUMNS, [commands.cells(record)]),
        Table("replays", "Each held-out stretch", columns, rows),
    ]
    return Section("Commands", items, answers=[commands.sentence(record)])


def of_sweep(sweep: Sweep) -> Table | None:
    """A row for each of its self-paced runs."""
    rows = [
        [
            *(run.record["subject"], sweep.settings[setting], *commands.cells(record)),
            "yes" if record["above_chance"] else "no",
        ]
        for run, (_, setting) in zip(sweep.runs, sweep.places, strict=True)
        if (record := run.record.get("commands"))
    ]
    columns = ["subject", "setting", *commands.COLUMNS, "above chance"]
    return Table("commands", "Replays of held-out signal", columns, rows) if rows else None
