"""One run's page: its scores, its checks and analyses, and what its decoder sees."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bcinet.errors import counted, listing
from bcinet.evaluation.metrics import interval_of
from bcinet.report import explanations, learnt, levels, methods, plots, scalp, search, wording
from bcinet.report.page import Figures, Item, Page, Picture, Section, Significant, Table
from bcinet.report.plots import COLOURS, COLUMN, GREY, PALE, wrapped
from bcinet.storage.filenames import PAGE
from bcinet.storage.records import (
    Analyses,
    Artefacts,
    Commands,
    Day,
    Diagnostics,
    Erd,
    Predictions,
    RunRecords,
    StoredResults,
    TimeCourse,
    TrainingSize,
)

_PROTOCOLS = {
    "holdout": "Held-out test trials",
    "cv": "Cross-validation",
    "cross_session": "Each session predicted from the earlier ones",
    "loso": "Trained on the other subjects",
}
_SCORE = ["accuracy (%)", "95% from", "to"]
_CHANCE = "The dashed line is chance, and the grey ends at the significance threshold (p = 0.05)."
_MOST_FEATURES = 40
# A trade-off's figures end at so many false commands a minute, unless the run itself gave more.
_MOST_FALSE = 8.0


def _percent(value: float | None) -> str:
    return "–" if value is None else f"{100 * value:.1f}%"


def _tiles(results: StoredResults) -> list[tuple[str, str, str]]:
    low, high = results.accuracy_interval
    limit = f"significance threshold {_percent(results.chance_limit)}"
    balanced = f"balanced accuracy {_percent(results.balanced_accuracy)}"
    area = "–" if results.roc_auc is None else f"{results.roc_auc:.3f}"
    tiles = [
        ("Accuracy", _percent(results.accuracy), f"95% interval {100 * low:.1f}–{_percent(high)}"),
        ("Chance", _percent(results.chance), limit if results.chance_limit else ""),
        ("Kappa", f"{results.kappa:.3f}", balanced),
        ("ROC area", area, f"false-positive rate {_percent(results.false_positive_rate)}"),
        ("Scored trials", str(results.n_test), f"{results.n_dropped} dropped"),
    ]
    if results.adapted and results.accuracy_frozen is not None:
        tiles.insert(
            1, ("Frozen accuracy", _percent(results.accuracy_frozen), "without adaptation")
        )
    if results.permutations:
        shuffles = f"from {results.permutations.count:,} shuffles"
        tiles.insert(-3, ("Permutation p", f"{results.permutation_p:.2g}", shuffles))
    if rate := results.itr:
        detail = f"{rate.bits_per_trial:.2f} bits every {rate.seconds_per_trial:.3g} s"
        tiles.append(("ITR (bits/min)", f"{rate.bits_per_minute:.1f}", detail))
    return tiles


def _scores_table(results: StoredResults) -> Table:
    rates = {
        "accuracy": results.accuracy,
        "95% interval, from": results.accuracy_interval[0],
        "95% interval, to": results.accuracy_interval[1],
        "accuracy, frozen": results.accuracy_frozen if results.adapted else None,
        "chance": results.chance,
        "significance threshold": results.chance_limit,
        "balanced accuracy": results.balanced_accuracy,
        "false-positive rate": results.false_positive_rate,
        "mean confidence": results.confidence,
    }
    fine = {"kappa": results.kappa, "ROC area": results.roc_auc}
    scores = {
        **{f"{name} (%)": rate and 100 * rate for name, rate in rates.items()},
        **fine,
        "scored trials": results.n_test,
        "independent trials that they are worth": results.n_independent,
        "permutation p": results.permutation_p and Significant(results.permutation_p),
        "ITR (bits/min)": results.itr.bits_per_minute if results.itr else None,
    }
    rows = [(name, value) for name, value in scores.items() if value is not None]
    shown = [
        (name, Figures(wording.minus(f"{value:z.3f}")) if name in fine else value)
        for name, value in rows
    ]
    columns = ["score", "value"]
    return Table("scores", "In numbers", columns, shown, stored=(columns, rows), narrow=True)


def _against_chance(results: StoredResults, predictions: Predictions) -> Picture:
    """Of all the trials, and of each fold or else each class."""
    folds, labels = predictions.folds, predictions.labels
    groups = {name: labels == name for name in results.classes if name in labels}
    if np.ptp(folds) and not results.days:
        groups = {f"fold {fold}": folds == fold for fold in np.unique(folds)}
    worth = results.n_independent / results.n_test
    scores = [[results.accuracy, *results.accuracy_interval]]
    for inside in groups.values():
        accuracy = np.mean(labels[inside] == predictions.predicted[inside])
        scores.append([accuracy, *interval_of(accuracy, inside.sum() * worth)])
    drawing = plots.intervals(["all trials", *groups], scores, results.chance, results.chance_limit)
    caption = "Bars are 95% intervals, and the dashed line is chance."
    if results.chance_limit:
        caption += " The grey ends at the significance threshold for all trials."
    return Picture("accuracy", "Accuracy against chance", drawing, caption)


def _confusion(title: str, counts: np.ndarray, names: Sequence[str], x: str, y: str) -> Picture:
    """`names` are those of the columns. The rows have the first of them."""
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    matrix = plots.heat_map(counts, names[: len(counts)], names, x, y, shares)
    return Picture("confusion", title, matrix, "Numbers of trials.")


def _scores(results: StoredResults, predictions: Predictions) -> Section:
    classes, confusion = results.classes, np.array(results.confusion)
    curves = {
        name: (scores, is_positive)
        for name, scores in zip(classes, predictions.probabilities.T, strict=True)
        if 0 < (is_positive := predictions.labels == name).mean() < 1
    }
    roc = Picture("roc", "ROC curves", plots.roc_curves(curves), "Each class against the rest.")
    pictures = [
        _against_chance(results, predictions),
        _confusion("Confusion matrix", confusion, classes, "predicted", "true"),
        roc if curves else None,
        _permutation_test(results),
    ]
    assumed = f"The ITR assumes {results.itr.assumption}." if results.itr else ""
    return Section("Scores", pictures, assumed)


def _command_tiles(commands: Commands) -> list[tuple[str, str, str]]:
    rest = f"{commands.false} in {commands.rest_minutes:.1f} minutes of rest"
    guessing = f"guessing gives {commands.chance_hits:.1f}"
    return [
        ("Hits", f"{commands.hits} of {commands.trials}", guessing),
        ("Wrong commands", str(commands.wrong), f"{commands.missed} trials had none"),
        ("False a minute", wording.tenths(commands.false_per_minute), rest),
        ("Median delay", wording.tenths(commands.median_delay, " s"), "from the cue to a hit"),
    ]


@plots.drawing
def _against_false(
    commands: Commands, names: dict[str, str], scale: float, y: str, top: float | None
) -> Figure:
    """The named counts over all thresholds, with the run's own result as a dot."""
    figure, axes = plots.plot()
    false, reached = np.array(commands.trade_off.false_per_minute, float), commands.false_per_minute
    most, drawn = max(_MOST_FALSE, 1.2 * (reached or 0)), []
    # At the lowest thresholds the refractory period hides false commands, and the curve turns back.
    start = np.flatnonzero(false >= min(most, false.max()))[-1]
    for name in names:
        curve = np.array(getattr(commands.trade_off, name), float)
        (line,) = axes.plot(false[start:], scale * curve[start:])
        if (count := getattr(commands, name)) is not None:
            axes.plot(reached or 0, scale * count, "o", color=line.get_color(), ms=5, clip_on=False)
        drawn.append(line)
    axes.set(xlabel="false commands a minute of rest", ylabel=y, xlim=(0, most), ylim=(0, top))
    plots.add_legend(figure, drawn, list(names.values()))
    return figure


def _trade_offs(commands: Commands) -> list[Picture]:
    names = {"hits": "hits", "wrong": "wrong commands"}
    rates = _against_false(commands, names, 100 / commands.trials, "trials (%)", 102)
    delays = _against_false(commands, {"median_delay": "median delay"}, 1, "seconds", None)
    caption = (
        "The lines show every threshold on the held-out signal. The dots are the result to report, "
        "at thresholds that were chosen without it. Where folds have their own, a dot may lie off "
        "its line."
    )
    return [
        Picture("trade_off", "Hits against false commands", rates, caption),
        Picture("delay", "Delay against false commands", delays, "From the cue to a hit."),
    ]


def _commands(results: StoredResults, commands: Commands) -> Section:
    """A self-paced run's scores. Its last class is rest, which no trial has."""
    answers, confusion = [*results.classes[:-1], "none"], np.array(results.confusion)[:-1]
    rows = [
        [PurePath(run.file).name, run.start, f"{run.threshold:.3f}", *wording.command_cells(run)]
        for run in commands.runs
    ]
    columns = ["recording", "from (s)", "threshold", *wording.COMMAND_COLUMNS]
    items: list[Item] = [
        *(() if commands.false_per_minute is None else _trade_offs(commands)),
        _confusion("First commands", confusion, answers, "first command", "cue"),
        Table("scores", "In all", wording.COMMAND_COLUMNS, [wording.command_cells(commands)]),
        Table("replays", "Each held-out stretch", columns, rows),
    ]
    return Section("Commands", items, answers=[wording.command_sentence(commands)])


def _in_percent(rates: Sequence[float]) -> list[float]:
    return [100 * rate for rate in rates]


def _days(days: Sequence[Day], chance: float) -> Section:
    scores = [[day.accuracy, *day.accuracy_interval] for day in days]
    rows = [
        [day.day, day.n_train, day.n_test, *_in_percent([*score, day.chance])]
        for day, score in zip(days, scores, strict=True)
    ]
    columns = ["session", "training trials", "scored trials", *_SCORE, "chance (%)"]
    caption = "Each session is predicted from all the earlier ones, so the first is not scored."
    drawing = plots.intervals([f"session {day.day}" for day in days], scores, chance, None)
    legend = "Bars are 95% intervals. The dashed line is chance over all the sessions."
    picture = Picture("days", "Accuracy by session", drawing, legend)
    # Programs read the file's first column by this name.
    stored = ["day", *columns[1:]], rows
    table = Table("days", "In numbers", columns, rows, caption, stored=stored, narrow=True)
    return Section("By session", [picture, table])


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


def _permutation_test(results: StoredResults) -> Picture | None:
    test, p = results.permutations, results.permutation_p
    if test is None or p is None:
        return None
    accuracies, counts = np.array(test.accuracies), np.array(test.counts)
    reached = int(counts[accuracies >= results.accuracy - 2e-9].sum())
    caption = (
        f"{reached} of {test.count:,} shuffles scored as well as the real labels: "
        f"{wording.p_text(p)}. Everything was fitted again for each."
    )
    drawing = _null(accuracies, counts, results.accuracy, results.n_test)
    return Picture("permutations", "Permutation test", drawing, caption)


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
    box |= {"wspace": 0.1, "hspace": 0.12}
    grid = figure.add_gridspec(n_rows, n_columns, **box).subplots(
        sharex=True, sharey=True, squeeze=False
    )
    reach = float(np.clip(10 * np.ceil(np.quantile(abs(maps), 0.98) / 10), 30, 100))
    extent = seconds[0], seconds[-1] + 1e-6, hertz[0] - 0.5, hertz[-1] + 0.5
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "interpolation": "bilinear"}
    for (row, column), axes in np.ndenumerate(grid):
        image = axes.imshow(
            maps[row, column], origin="lower", aspect="auto", extent=extent, **colours
        )
        axes.axvline(0, color="black", linewidth=0.7)
        axes.vlines(window, *extent[2:], color="black", linewidth=0.6, linestyles=":")
        axes.set(xlim=extent[:2], title="" if row else titles[column])
        axes.set_ylabel("" if column else names[row])
    middle, halfway = (box["left"] + box["right"]) / 2, (box["bottom"] + box["top"]) / 2
    figure.text(0.02 / COLUMN, halfway, "frequency (Hz)", rotation=90, va="center")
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
        f"{course.trials} {trials}. The band is the 95% interval. {_CHANCE} The window was "
        "not chosen from this."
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
        f"The band is the 95% interval. {_CHANCE}"
    )
    picture = Picture("training_size", "Accuracy against training trials", drawing, caption)
    columns = ["of each class, at most", "training trials", *_SCORE]
    table = Table("training_size", "In numbers", columns, rows, narrow=True)
    return Section("Training size", [picture, table])


def _artefacts(artefacts: Artefacts, results: StoredResults, trials: str) -> Section:
    names = ["the decoder's score", *(probe.name for probe in artefacts.probes)]
    scores = [[results.accuracy, *results.accuracy_interval]]
    scores += [[probe.accuracy, *probe.interval] for probe in artefacts.probes]
    caption = f"Small probes, cross-validated on the {trials}. Bars are 95% intervals. {_CHANCE}"
    drawing = plots.intervals(names, scores, artefacts.chance, artefacts.limit)
    pictures = [Picture("artefacts", "Where the class can be read", drawing, caption)]
    if pattern := artefacts.pattern:
        band = ", {:g}-{:g} Hz".format(*pattern.band) if pattern.band else ""
        name = f"peak at {pattern.peak}{band}"
        drawing = scalp.patterns([name], pattern.channels, [pattern.values])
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
    "importance": explanations.importance,
}


def _checks(results: StoredResults, analyses: Analyses | None) -> Iterator[Section]:
    """The scores by session, and each analysis in the order in which it was asked for."""
    if results.days:
        yield _days(results.days, results.chance)
    if analyses:
        trials = "trials of the scored subject" if analyses.on_test_trials else "training trials"
        for name in results.analyses:
            yield _SECTIONS[name](getattr(analyses, name), results, trials)


def write_analyses(results: StoredResults, analyses: Analyses | None, folder: Path) -> None:
    """The figures and tables of the sessions and the analyses alone, for a run that has no page."""
    for section in _checks(results, analyses):
        for item in section.items:
            item.write(folder)


def _decoder(results: StoredResults, diagnostics: Diagnostics) -> Section:
    pictures, spectra = [], diagnostics.spectra
    if diagnostics.patterns:
        pictures.append(explanations.patterns(diagnostics.patterns, len(diagnostics.bands)))
    drawing = plots.spectra(
        spectra.hertz, spectra.decibels, spectra.channels, results.classes, diagnostics.bands
    )
    caption = "Training trials, within the window. The decoder's bands are shaded."
    # Without labels, the training signal has no classes.
    if results.n_train or not results.commands:
        pictures.append(Picture("spectra", "Class spectra", drawing, caption))
    if curves := diagnostics.curves:
        series = {name: (range(1, len(values) + 1), values) for name, values in curves.items()}
        is_genetic = any("fitness" in name for name in curves)
        x, y = ("generation", "fitness") if is_genetic else ("epoch", "loss")
        drawing = plots.lines(series, x, y)
        pictures.append(Picture("learning", "Learning curve", drawing, "Of the exported decoder."))
    return Section("What the decoder sees", pictures)


def _ssa(results: StoredResults, diagnostics: Diagnostics) -> Section | None:
    removed, count = diagnostics.removed, results.ssa_removed
    if not (removed and count):
        return None
    sources = [f"source {number + 1}" for number in range(len(removed.patterns))]
    text = f"The exported decoder's SSA removes {counted(count, 'source')}."
    if count > len(sources):
        text += f" These are the {len(sources)} that drift most."
    of_patterns = (
        "Sign and size are arbitrary. One that lies over the motor cortex may be a rhythm that the "
        "decoder needs."
    )
    of_power = (
        "In the decoder's band and window, over stretches of training trials. Each source's median "
        "is 0 dB."
    )
    patterns = scalp.patterns(sources, removed.channels, removed.patterns)
    power = plots.power_over_time(removed.trials, sources, removed.decibels)
    pictures = [
        Picture("ssa_patterns", "Patterns of the removed sources", patterns, of_patterns),
        Picture("ssa_power", "Their power over time", power, of_power),
    ]
    return Section("What SSA removed", pictures, text)


def _search(records: RunRecords) -> Section | None:
    if not (summary := records.results.search):
        return None
    winners = {"exported": summary.winner}
    winners |= {f"fold {number}": winner for number, winner in enumerate(summary.fold_winners)}
    keys = list(dict.fromkeys(key for winner in winners.values() for key in winner))
    rows = [[name, *(str(winner.get(key, "")) for key in keys)] for name, winner in winners.items()]
    table = Table("winners", "Chosen settings", ["decoder", *keys], rows)
    text = (
        f"The best of {summary.cells} cells scored {_percent(summary.optimistic_accuracy)} on the "
        "folds that chose it, which is optimistic. The score to report is "
        f"{_percent(records.results.accuracy)}, from trials that the search never saw."
    )
    items = search.best_by_key([records.cells], search.OPTIMISTIC, "search")
    return Section("Search", [table, *items], text)


def _taken(results: StoredResults) -> Section:
    dropped = Counter((trial.part, trial.reason) for trial in results.dropped)
    rows = [[f"Dropped ({part})", f"{count}: {why}"] for (part, why), count in dropped.items()]
    if taken := results.taken:
        rows = [
            ["Channels", f"{len(taken.channels)}: {', '.join(taken.channels)}"],
            ["Rate", f"{taken.sfreq:g} Hz"],
            *([name.capitalize(), sizes] for name, sizes in wording.class_sizes(taken).items()),
            *rows,
            *(["Note", remark] for remark in taken.remarks if remark not in results.notes),
        ]
    table = Table("taken", "The recordings as they were read", ["fact", "value"], rows)
    return Section("What the run took", [table, *levels.tables(results)])


def _facts(results: StoredResults, diagnostics: Diagnostics) -> Table:
    metadata = results.metadata
    channels, sfreq, tmin = metadata["channels"], metadata["sfreq"], metadata["tmin"]
    span = f"{tmin:g} to {tmin + metadata['n_times'] / sfreq:.4g} s from the cue"
    bands = ", ".join(wording.hertz(*band) for band in diagnostics.bands)
    facts = {
        "Input": f"{len(channels)} channels at {sfreq:g} Hz, unit {metadata['unit']}, {span}",
        "Channels": ", ".join(channels),
        "Window": wording.seconds(metadata["window"]),
        "Bands": bands or "not stated",
    }
    if results.learnt_bands:
        facts["Learnt bands"] = wording.weighted(results.learnt_bands)
    # A learnable layer only numbers its features.
    if results.features and not results.learnt_bands:
        facts["Features"] = listing(results.features, _MOST_FEATURES)
    else:
        facts["Model"] = _method(results)
    if results.ssa_removed is not None:
        facts["Sources that SSA removed"] = str(results.ssa_removed or "none")
    facts["Adaptation"] = wording.export_calls(metadata)
    facts["Training trials"] = str(results.n_train)
    if results.transfer:
        facts["Source subjects"] = wording.transfer_summary(results.transfer)
    facts["Versions"] = ", ".join(f"{name} {number}" for name, number in results.versions.items())
    title = "The decoder and its data"
    return Table("facts", title, ["fact", "value"], list(facts.items()), narrow=True)


def _method(results: StoredResults) -> str:
    config = results.config
    if config.get("init"):
        return f"trained on from {config['init']}"
    winner = results.search.winner if results.search else {}
    if chosen := [f"{key} {winner[key]}" for key in ("model", "features", "head") if key in winner]:
        return f"{', '.join(chosen)}, as the search chose"
    if config["ensemble"]:
        return f"experiment {config['preset']}" if config["preset"] else "an ensemble"
    if network := config["model"]["_target_"]:
        return network.rpartition(".")[2]
    features = config["features"] if isinstance(config["features"], list) else [config["features"]]
    names = [item.get("_target_", "") if isinstance(item, dict) else item for item in features]
    if names == ["auto"]:
        names = ["learnable_csp" if results.learnt_bands else "csp"]
    head = str(config["head"]["_target_"]).rpartition(".")[2]
    if results.transfer and results.transfer.method == "prior":
        head = "Ridge"
    return f"{' + '.join(names)} into {head}"


def _title(results: StoredResults) -> str:
    """Files that name no subject have only the one that bcinet numbers 1."""
    name = wording.name_of_data([results])
    paths = str((results.config.get("dataset") or {}).get("train"))
    is_alone = results.dataset == "files" and results.subject == "1" and "${" not in paths
    return name if is_alone else f"{name}, subject {results.subject}"


def _warnings(results: StoredResults) -> list[str]:
    warnings = [*results.warnings, *wording.cautions([results])]
    if unused := results.unused_keys:
        warnings.append(f"These keys were given, and had no effect: {', '.join(unused)}.")
    warnings += [why for name, why in results.unwritten.items() if name != PAGE]
    return list(dict.fromkeys(warnings))


def run_page(records: RunRecords) -> Page:
    """Nothing is drawn until the page is written, or one of its figures is asked for."""
    results, diagnostics = records.results, records.diagnostics
    details, level = [_facts(results, diagnostics)], ""
    if commands := results.commands:
        protocol = "Replay of held-out continuous signal"
        tiles, scores = _command_tiles(commands), _commands(results, commands)
        usability = wording.usability(commands)
        verdicts, level = [str(usability)], str(usability.level)
    else:
        protocol = _PROTOCOLS.get(results.protocol, f"Protocol {results.protocol}")
        tiles, scores = _tiles(results), _scores(results, records.predictions)
        verdicts = list(filter(None, [methods.verdict(results), wording.both_scores(results)]))
        details.insert(0, _scores_table(results))
    sections = [
        scores,
        learnt.section(results, diagnostics.learnt),
        *_checks(results, records.analyses),
        _taken(results),
        _search(records),
        _decoder(results, diagnostics),
        _ssa(results, diagnostics),
        Section("Details", details),
    ]
    return Page(
        title=_title(results),
        subtitle=f"{protocol} · {_method(results)}{' · transfer' if results.transfer else ''}",
        warnings=_warnings(results),
        notes=results.notes,
        verdicts=verdicts,
        level=level,
        tiles=tiles,
        sections=list(filter(None, sections)),
        command=results.command,
        methods=list(map(methods.plain, methods.of_run(results))),
    )
