"""The figures and tables of a run's days, its permutation test and its analyses."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bcinet.errors import counted
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.report.plots import COLOURS, COLUMN, GREY, PALE, wrapped
from bcinet.report.wording import p_text
from bcinet.storage.records import Analyses, Artefacts, Erd, StoredResults, TimeCourse, TrainingSize

_SCORE = ["accuracy (%)", "95% from", "to"]
_LUCK = "The dashed line is chance, and guessing stays in the grey 95 times in 100."


def _in_percent(rates: Sequence[float]) -> list[float]:
    return [100 * rate for rate in rates]


def _days(results: StoredResults) -> Section:
    if not (days := results.days):
        return Section("By day", [])
    scores = [[day.accuracy, *day.accuracy_interval] for day in days]
    rows = [
        [day.day, day.n_train, day.n_test, *_in_percent([*score, day.chance])]
        for day, score in zip(days, scores, strict=True)
    ]
    columns = ["day", "training trials", "scored trials", *_SCORE, "chance (%)"]
    caption = "Each day is predicted from all the earlier ones, so the first is not scored."
    drawing = plots.intervals([f"day {day.day}" for day in days], scores, results.chance, None)
    legend = "Bars are 95% intervals. The dashed line is chance over all the days."
    picture = Picture("days", "Accuracy by day", drawing, legend)
    table = Table("days", "In numbers", columns, rows, caption, narrow=True)
    return Section("By day", [picture, table])


@plots.drawing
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


def permutation_test(results: StoredResults) -> list[Picture]:
    test, p = results.permutations, results.permutation_p
    if test is None or p is None:
        return []
    accuracies, counts = np.array(test.accuracies), np.array(test.counts)
    reached = int(counts[accuracies >= results.accuracy - 2e-9].sum())
    caption = (
        f"{reached} of {test.count:,} shuffles scored as well as the real labels: {p_text(p)}. "
        "Everything was fitted again for each."
    )
    drawing = _null(accuracies, counts, results.accuracy, results.n_test)
    return [Picture("permutations", "Permutation test", drawing, caption)]


@plots.drawing
def _maps(erd: Erd, window: Sequence[float]) -> Figure:
    maps, hertz, seconds = np.array(erd.maps), erd.hertz, erd.seconds
    n_rows, n_columns = maps.shape[:2]
    titles = [wrapped(name, 2.5 / n_columns) for name in erd.channels]
    names = [wrapped(name, 0.72) for name in erd.classes]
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


def _erd(erd: Erd, results: StoredResults, trials: str) -> Section:
    rows = [
        [name, channel, *means]
        for name, by_channel in zip(erd.classes, erd.means, strict=True)
        for channel, means in zip(erd.channels, by_channel, strict=True)
    ]
    caption = (
        f"Multitaper power of {sum(erd.trials)} {trials}, against each class's own from "
        f"{erd.baseline[0]:.2g} s to the cue. Blue is a fall (ERD) and red a rise (ERS). Dotted "
        "lines mark the decoder's window."
    )
    if erd.left_out:
        caption += f" Left out for a gap or a burst of power: {counted(erd.left_out, 'trial')}."
    picture = Picture("erd", "Time-frequency maps", _maps(erd, results.metadata["window"]), caption)
    expected = "Imagining a hand should lower both most on the opposite side: C4 for the left hand."
    title, columns = "Change in power (%) in the window", ["class", "channel", *erd.rhythms]
    table = Table("erd", title, columns, rows, expected, narrow=True)
    return Section("ERD and ERS", [picture, table])


def _banded(
    xs: np.ndarray, scores: np.ndarray, chance: float, limit: float | None
) -> tuple[Figure, Axes]:
    """`scores` has a row of an accuracy and its interval, in percent, for each of `xs`."""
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


@plots.drawing
def _over_time(course: TimeCourse, scores: np.ndarray, window: Sequence[float]) -> Figure:
    figure, axes = _banded(np.mean(course.stretches, axis=1), scores, course.chance, course.limit)
    cue = axes.axvline(0, color="black", linewidth=0.7)
    span = axes.axvspan(window[0], window[1], color=COLOURS[4], alpha=0.15, linewidth=0)
    axes.set(xlabel="middle of the stretch, in seconds from the cue")
    plots.add_legend(figure, [cue, span], ["cue", "the decoder's window"])
    return figure


def _time_course(course: TimeCourse, results: StoredResults, trials: str) -> Section:
    scores = 100 * np.c_[course.accuracies, course.intervals]
    low, high = course.band
    caption = (
        f"CSP and LDA at {low:g}-{high:g} Hz on stretches of a second, cross-validated on "
        f"{course.trials} {trials}. The band is the 95% interval. {_LUCK} The window was not "
        "chosen from this."
    )
    drawing = _over_time(course, scores, results.metadata["window"])
    picture = Picture("time_course", "Accuracy against time", drawing, caption)
    columns, rows = ["from (s)", "to (s)", *_SCORE], np.c_[course.stretches, scores].tolist()
    table = Table("time_course", "In numbers", columns, rows, digits=2, narrow=True)
    return Section("Time course", [picture, table])


@plots.drawing
def _over_sizes(sizes: np.ndarray, scores: np.ndarray, results: StoredResults) -> Figure:
    figure, axes = _banded(sizes, scores, results.chance, results.chance_limit)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="training trials")
    return figure


def _training_size(sizes: TrainingSize, results: StoredResults, trials: str) -> Section:
    rows = [
        [point.per_class, point.trials, *_in_percent([point.accuracy, *point.interval])]
        for point in sizes.points
    ]
    drawing = _over_sizes(np.array(rows)[:, 1], np.array(rows)[:, 2:], results)
    caption = (
        "The whole run again on the first trials of each class, as protocol.train_trials gives it. "
        f"The band is the 95% interval. {_LUCK}"
    )
    picture = Picture("training_size", "Accuracy against training trials", drawing, caption)
    columns = ["of each class, at most", "training trials", *_SCORE]
    table = Table("training_size", "In numbers", columns, rows, narrow=True)
    return Section("Training size", [picture, table])


def _artefacts(artefacts: Artefacts, results: StoredResults, trials: str) -> Section:
    names = ["the decoder's score", *(probe.name for probe in artefacts.probes)]
    scores = [[results.accuracy, *results.accuracy_interval]]
    scores += [[probe.accuracy, *probe.interval] for probe in artefacts.probes]
    caption = f"Small probes, cross-validated on the {trials}. Bars are 95% intervals. {_LUCK}"
    drawing = plots.intervals(names, scores, artefacts.chance, artefacts.limit)
    pictures = [Picture("artefacts", "Where the class can be read", drawing, caption)]
    if pattern := artefacts.pattern:
        band = ", {:g}-{:g} Hz".format(*pattern.band) if pattern.band else ""
        name = f"peak at {pattern.peak}{band}"
        drawing = plots.patterns([name], pattern.channels, [pattern.values])
        caption = (
            "The source that best tells the classes apart, in a CSP of the check's own over the "
            "span of the decoder's bands."
        )
        pictures.append(Picture("artefacts_pattern", "Its scalp pattern", drawing, caption))
    rows = [[name, *_in_percent(score)] for name, score in zip(names, scores, strict=True)]
    table = Table("artefacts", "In numbers", ["what is read", *_SCORE], rows, narrow=True)
    text = "A warning is a reason to look at the signals. Its absence is no proof of imagery."
    return Section("Artefacts", [*pictures, table], text)


_SECTIONS: dict[str, Callable[..., Section]] = {
    "erd": _erd,
    "time_course": _time_course,
    "training_size": _training_size,
    "artefacts": _artefacts,
}


def checks(results: StoredResults, analyses: Analyses | None) -> list[Section]:
    """The scores by day, and each analysis in the order in which it was asked for."""
    if analyses is None:
        return [_days(results)]
    trials = "trials of the scored subject" if analyses.on_test_trials else "training trials"
    made = (_SECTIONS[name](getattr(analyses, name), results, trials) for name in results.analyses)
    return [_days(results), *made]


def write_analyses(results: StoredResults, analyses: Analyses | None, folder: Path) -> None:
    """The figures and tables of the `checks` alone, for a run that has no page."""
    for section in checks(results, analyses):
        for item in section.items:
            item.write(folder)
