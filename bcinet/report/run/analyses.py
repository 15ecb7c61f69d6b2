"""The figures and tables of a run's days, its permutation test and its analyses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bcinet.errors import counted
from bcinet.report import layouts as records
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.report.plots import COLOURS, COLUMN, GREY, PALE, as_svg, wrapped
from bcinet.report.sweep.statistics import p_text

Record = Mapping[str, Any]
_SCORE = ["accuracy (%)", "95% from", "to"]
_LUCK = "The dashed line is chance, and guessing stays in the grey 95 times in 100."


def _score(accuracy: float, interval: Any) -> list[float]:
    return [100.0 * value for value in (accuracy, *interval)]


def _intervals(labels: list[str], scores: list[list[float]], chance: float, limit: Any) -> str:
    values = np.array(scores)
    return plots.intervals(labels, values[:, 0], values[:, 1:], 100 * chance, limit and 100 * limit)


def days(results: Record) -> Section:
    if not (found := results.get("days")):
        return Section("By day", [])
    scores = [_score(day["accuracy"], day["accuracy_interval"]) for day in found]
    rows = [
        [day["day"], day["n_train"], day["n_test"], *score, 100.0 * day["chance"]]
        for day, score in zip(found, scores, strict=True)
    ]
    columns = ["day", "training trials", "scored trials", *_SCORE, "chance (%)"]
    caption = "Each day is predicted from all the earlier ones, so the first is not scored."
    svg = _intervals([f"day {day['day']}" for day in found], scores, results["chance"], None)
    legend = "Bars are 95% intervals. The dashed line is chance over all the days."
    return Section(
        "By day",
        [
            Picture("days", "Accuracy by day", svg, legend),
            Table("days", "In numbers", columns, rows, caption, narrow=True),
        ],
    )


@as_svg
def _null(accuracies: np.ndarray, counts: np.ndarray, accuracy: float, trials: int) -> Figure:
    figure, axes = plots.plot(1.6)
    # A bar spans whole numbers of trials, so that none is taller for holding one more.
    step = np.ceil(np.ptp(accuracies) * trials / 30).clip(1) / trials
    edges = np.arange(accuracies.min() - 0.5 / trials, accuracies.max() + step, step)
    bars = axes.stairs(np.histogram(accuracies, edges, weights=counts)[0], 100 * edges, fill=True)
    bars.set_color(GREY)
    line = axes.axvline(100 * accuracy, color=COLOURS[0], linewidth=1.8)
    axes.set(xlabel="accuracy (%)", ylabel="shuffles")
    plots.add_legend(figure, [bars, line], ["shuffled labels", "real labels"])
    return figure


def permutations(results: Record) -> list[Picture]:
    if not (test := results.get("permutations")):
        return []
    null = np.array(test["accuracies"]), np.array(test["counts"])
    reached = int(null[1][null[0] >= results["accuracy"] - 2e-9].sum())
    caption = (
        f"{reached} of {test['count']:,} shuffles scored as well as the real labels: "
        f"{p_text(results['permutation_p'])}. Everything was fitted again for each."
    )
    svg = _null(*null, results["accuracy"], results["n_test"])
    return [Picture("permutations", "Permutation test", svg, caption)]


@as_svg
def _maps(erd: Record, window: Any) -> Figure:
    maps, hertz, seconds = np.array(erd["maps"]), erd["hertz"], erd["seconds"]
    n_rows, n_columns = maps.shape[:2]
    titles = [wrapped(name, 2.5 / n_columns) for name in erd["channels"]]
    names = [wrapped(name, 0.72) for name in erd["classes"]]
    left, top = 0.45 + plots.height(*names), 0.1 + plots.height(*titles)
    tall = 0.9 + 0.8 * n_rows + top
    figure = Figure(figsize=(COLUMN, tall))
    box = {"left": left / COLUMN, "right": 0.98, "bottom": 0.9 / tall, "top": 1 - top / tall}
    grid = figure.subplots(
        n_rows, n_columns, sharex=True, sharey=True, squeeze=False,
        gridspec_kw=box | {"wspace": 0.1, "hspace": 0.12},
    )  # fmt: skip
    reach = float(np.clip(10 * np.ceil(np.quantile(abs(maps), 0.98) / 10), 30, 100))
    extent = seconds[0], seconds[-1] + 1e-6, hertz[0] - 0.5, hertz[-1] + 0.5
    for (row, column), axes in np.ndenumerate(grid):
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "interpolation": "bilinear"}
        image = axes.imshow(
            maps[row, column], origin="lower", aspect="auto", extent=extent, **colours
        )
        axes.axvline(0, color="black", linewidth=0.7)
        axes.vlines(window, *extent[2:], color="black", linewidth=0.6, linestyles=":")
        axes.set(xlim=extent[:2], title="" if row else titles[column])
        axes.set_ylabel("" if column else names[row])
    figure.text(
        0.02 / COLUMN, (box["bottom"] + box["top"]) / 2, "frequency (Hz)", rotation=90, va="center"
    )
    middle = (box["left"] + box["right"]) / 2
    figure.text(middle, 0.57 / tall, "seconds from the cue", ha="center")
    bar = figure.add_axes((middle - 0.3, 0.41 / tall, 0.6, 0.07 / tall))
    figure.colorbar(image, bar, orientation="horizontal", label="change in power (%)")
    return figure


def _erd(erd: Record, results: Record, trials: str) -> Section:
    rows = [
        [name, channel, *map(float, own)]
        for name, by_channel in zip(erd["classes"], erd["means"], strict=True)
        for channel, own in zip(erd["channels"], by_channel, strict=True)
    ]
    caption = (
        f"Multitaper power of {sum(erd['trials'])} {trials}, against each class's own from "
        f"{erd['baseline'][0]:.2g} s to the cue. Blue is a fall (ERD) and red a rise (ERS). Dotted "
        "lines mark the decoder's window."
    )
    if count := erd["left_out"]:
        caption += f" Left out for a gap or a burst of power: {counted(count, 'trial')}."
    expected = "Imagining a hand should lower both most on the opposite side: C4 for the left hand."
    title, columns = "Change in power (%) in the window", ["class", "channel", *erd["rhythms"]]
    return Section(
        "ERD and ERS",
        [
            Picture(
                "erd", "Time-frequency maps", _maps(erd, results["decoder"]["window"]), caption
            ),
            Table("erd", title, columns, rows, expected, narrow=True),
        ],
    )


def _banded(xs: Any, scores: np.ndarray, chance: float, limit: float | None) -> tuple[Figure, Any]:
    """`scores` has a row of an accuracy and its interval for each of `xs`."""
    figure, axes = plots.plot()
    if limit is not None:
        axes.axhspan(0, 100 * limit, color=PALE, linewidth=0)
    plots.dashed(axes.axhline, 100 * chance)
    axes.fill_between(xs, scores[:, 1], scores[:, 2], alpha=0.2, linewidth=0)
    axes.plot(xs, scores[:, 0], "o-", markersize=2.5)
    top = max(scores.max(), 100 * (limit or chance))
    ends = max(min(scores.min(), 100 * chance) - 5, 0), min(top + 5, 101)
    axes.set(ylabel="accuracy (%)", ylim=ends)
    return figure, axes


@as_svg
def _over_time(found: Record, scores: np.ndarray, window: Any) -> Figure:
    figure, axes = _banded(
        np.mean(found["stretches"], axis=1), scores, found["chance"], found["limit"]
    )
    cue = axes.axvline(0, color="black", linewidth=0.7)
    span = axes.axvspan(*window, color=COLOURS[4], alpha=0.15, linewidth=0)
    axes.set(xlabel="middle of the stretch, in seconds from the cue")
    plots.add_legend(figure, [cue, span], ["cue", "the decoder's window"])
    return figure


def _time_course(found: Record, results: Record, trials: str) -> Section:
    scores = list(map(_score, found["accuracies"], found["intervals"]))
    rows = [[*map(float, s), *score] for s, score in zip(found["stretches"], scores, strict=True)]
    low, high = found["band"]
    caption = (
        f"CSP and LDA at {low:g}-{high:g} Hz on stretches of a second, cross-validated on "
        f"{found['trials']} {trials}. The band is the 95% interval. {_LUCK} The window was not "
        "chosen from this."
    )
    svg = _over_time(found, np.array(scores), results["decoder"]["window"])
    table = Table("time_course", "In numbers", ["from (s)", "to (s)", *_SCORE], rows, digits=2)
    table.narrow = True
    return Section(
        "Time course", [Picture("time_course", "Accuracy against time", svg, caption), table]
    )


@as_svg
def _over_sizes(sizes: list[int], scores: np.ndarray, results: Record) -> Figure:
    figure, axes = _banded(sizes, scores, results["chance"], results["chance_limit"])
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="training trials")
    return figure


def _training_size(found: Record, results: Record, trials: str) -> Section:
    rows = [
        [point["per_class"], point["trials"], *_score(point["accuracy"], point["interval"])]
        for point in found["points"]
    ]
    svg = _over_sizes([row[1] for row in rows], np.array([row[2:] for row in rows]), results)
    caption = (
        "The whole run again on the first trials of each class, as protocol.train_trials gives it. "
        f"The band is the 95% interval. {_LUCK}"
    )
    columns = ["of each class, at most", "training trials", *_SCORE]
    return Section(
        "Training size",
        [
            Picture("training_size", "Accuracy against training trials", svg, caption),
            Table("training_size", "In numbers", columns, rows, narrow=True),
        ],
    )


def _artefacts(found: Record, results: Record, trials: str) -> Section:
    names = ["the decoder's score", *(probe["name"] for probe in found["probes"])]
    scores = [_score(results["accuracy"], results["accuracy_interval"])]
    scores += [_score(probe["accuracy"], probe["interval"]) for probe in found["probes"]]
    caption = f"Small probes, cross-validated on the {trials}. Bars are 95% intervals. {_LUCK}"
    svg = _intervals(names, scores, found["chance"], found["limit"])
    items: list[Picture | Table] = [
        Picture("artefacts", "Where the class can be read", svg, caption)
    ]
    if pattern := found["pattern"]:
        band = ", {:g}-{:g} Hz".format(*pattern["band"]) if "band" in pattern else ""
        name = f"peak at {pattern['peak']}{band}"
        svg = plots.patterns([name], pattern["channels"], [pattern["values"]])
        caption = (
            "The source that best tells the classes apart, in a CSP of the check's own over the "
            "span of the decoder's bands."
        )
        items.append(Picture("artefacts_pattern", "Its scalp pattern", svg, caption))
    rows = [[name, *score] for name, score in zip(names, scores, strict=True)]
    items.append(Table("artefacts", "In numbers", ["what is read", *_SCORE], rows, narrow=True))
    text = "A warning is a reason to look at the signals. Its absence is no proof of imagery."
    return Section("Artefacts", items, text)


_SECTIONS = {
    "erd": _erd,
    "time_course": _time_course,
    "training_size": _training_size,
    "artefacts": _artefacts,
}


def sections(results: Record, folder: Path) -> list[Section]:
    found = records.read_analyses(folder, results)
    trials = "trials of the scored subject" if found.get("on_test_trials") else "training trials"
    names = results.get("analyses", ())
    return [days(results), *(_SECTIONS[name](found[name], results, trials) for name in names)]


def write_items(results: Record, folder: Path, destination: Path) -> None:
    """The figures and tables alone, for a run that has no page."""
    for section in sections(results, folder):
        for item in section.items:
            item.write(destination)
