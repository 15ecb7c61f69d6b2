"""One run's page."""

from collections import Counter
from pathlib import PurePath

import numpy as np
from matplotlib.figure import Figure

from bcinet.errors import counted, listing
from bcinet.evaluation.metrics import interval_of
from bcinet.report import methods, plots, search, wording
from bcinet.report.page import Figures, Page, Picture, Section, Significant, Table
from bcinet.report.run.analyses import checks, permutation_test
from bcinet.report.run.analyses import write_analyses as write_analyses
from bcinet.storage.filenames import PAGE
from bcinet.storage.records import Commands, Diagnostics, Predictions, RunRecords, StoredResults

_PROTOCOLS = {
    "holdout": "Held-out test trials",
    "cv": "Cross-validation",
    "cross_session": "Each day predicted from the earlier ones",
    "loso": "Trained on the other subjects",
}
_MOST_FEATURES = 40
# A trade-off's figures end at so many false commands a minute, unless the run itself gave more.
_MOST_FALSE = 8.0


def _percent(value: float | None) -> str:
    return "–" if value is None else f"{100 * value:.1f}%"


def _tiles(results: StoredResults) -> list[tuple[str, str, str]]:
    low, high = results.accuracy_interval
    luck = f"luck reaches {_percent(results.chance_limit)}" if results.chance_limit else ""
    balanced = f"balanced accuracy {_percent(results.balanced_accuracy)}"
    area = "–" if results.roc_auc is None else f"{results.roc_auc:.3f}"
    tiles = [
        ("Accuracy", _percent(results.accuracy), f"95% interval {100 * low:.1f}–{_percent(high)}"),
        ("Chance", _percent(results.chance), luck),
        ("Kappa", f"{results.kappa:.3f}", balanced),
        ("ROC area", area, f"false-positive rate {_percent(results.false_positive_rate)}"),
        ("Scored trials", str(results.n_test), f"{results.n_dropped} dropped"),
    ]
    if results.permutations:
        shuffles = f"from {results.permutations.count:,} shuffles"
        tiles.insert(2, ("Permutation p", f"{results.permutation_p:.2g}", shuffles))
    if rate := results.itr:
        detail = f"{rate.bits_per_trial:.2f} bits every {rate.seconds_per_trial:.3g} s"
        tiles.append(("Bits a minute", f"{rate.bits_per_minute:.1f}", detail))
    return tiles


def _scores_table(results: StoredResults) -> Table:
    rates = {
        "accuracy": results.accuracy,
        "95% interval, from": results.accuracy_interval[0],
        "95% interval, to": results.accuracy_interval[1],
        "chance": results.chance,
        "what luck reaches": results.chance_limit,
        "balanced accuracy": results.balanced_accuracy,
        "false-positive rate": results.false_positive_rate,
    }
    fine = {"kappa": results.kappa, "ROC area": results.roc_auc}
    scores = {
        **{f"{name} (%)": rate and 100 * rate for name, rate in rates.items()},
        **fine,
        "scored trials": results.n_test,
        "independent trials that they are worth": results.n_independent,
        "permutation p": results.permutation_p and Significant(results.permutation_p),
        "bits a minute": results.itr.bits_per_minute if results.itr else None,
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
        caption += " Over all trials, luck stays in the grey."
    return Picture("accuracy", "Accuracy against chance", drawing, caption)


def _shares(confusion: np.ndarray) -> np.ndarray:
    return confusion / np.maximum(confusion.sum(1, keepdims=True), 1)


def _scores(results: StoredResults, predictions: Predictions) -> Section:
    classes, confusion = results.classes, np.array(results.confusion)
    matrix = plots.heat_map(confusion, classes, classes, "predicted", "true", _shares(confusion))
    pictures = [
        _against_chance(results, predictions),
        Picture("confusion", "Confusion matrix", matrix, "Numbers of trials."),
    ]
    curves = {
        name: plots.roc_points(scores, is_positive)
        for name, scores in zip(classes, predictions.probabilities.T, strict=True)
        if 0 < (is_positive := predictions.labels == name).mean() < 1
    }
    if curves:
        drawing = plots.lines(curves, "false-positive rate", "true-positive rate", diagonal=True)
        pictures.append(Picture("roc", "ROC curves", drawing, "Each class against the rest."))
    assumed = f"Bits a minute assume {results.itr.assumption}." if results.itr else ""
    return Section("Scores", [*pictures, *permutation_test(results)], assumed)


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
    if commands.false_per_minute is None:
        return []
    names = {"hits": "hits", "wrong": "wrong commands"}
    rates = _against_false(commands, names, 100 / commands.trials, "trials (%)", 102)
    delays = _against_false(commands, {"median_delay": "median delay"}, 1, "seconds", None)
    caption = (
        "The lines show every threshold on the held-out signal. The dots are the result to report, "
        "at thresholds that were chosen without it. Each fold has its own, so a dot may lie off "
        "its line."
    )
    return [
        Picture("trade_off", "Hits against false commands", rates, caption),
        Picture("delay", "Delay against false commands", delays, "From the cue to a hit."),
    ]


def _commands(results: StoredResults, commands: Commands) -> Section:
    """A self-paced run's scores. Its last class is rest, which no trial has."""
    cues, confusion = results.classes[:-1], np.array(results.confusion)[:-1]
    answers = [*cues, "none"]
    matrix = plots.heat_map(confusion, cues, answers, "first command", "cue", _shares(confusion))
    rows = [
        [PurePath(run.file).name, run.start, f"{run.threshold:.3f}", *wording.command_cells(run)]
        for run in commands.runs
    ]
    columns = ["recording", "from (s)", "threshold", *wording.COMMAND_COLUMNS]
    items: list[Table | Picture] = [
        *_trade_offs(commands),
        Picture("confusion", "First commands", matrix, "Numbers of trials."),
        Table("scores", "In all", wording.COMMAND_COLUMNS, [wording.command_cells(commands)]),
        Table("replays", "Each held-out stretch", columns, rows),
    ]
    return Section("Commands", items, answers=[wording.command_sentence(commands)])


def _decoder(results: StoredResults, diagnostics: Diagnostics) -> Section:
    pictures, spectra = [], diagnostics.spectra
    if patterns := diagnostics.patterns:
        drawing = plots.patterns(patterns.names, patterns.channels, patterns.values)
        caption = (
            "Sources whose power is high, or low, for a class in the band that is named. Sign and "
            "size are arbitrary."
        )
        if (count := patterns.members) > 1:
            caption += f" Of the {count} members, this is the one with CSP that weighs most."
        if len(set(map(tuple, patterns.bands))) > 1:
            caption += " Among the sources that the decoder uses, the most telling come first."
        elif not patterns.bands and diagnostics.bands[1:]:
            caption += " They are of a CSP's first band, which the decoder may not use."
        pictures.append(Picture("patterns", "CSP patterns", drawing, caption))
    drawing = plots.spectra(
        spectra.hertz, spectra.decibels, spectra.channels, results.classes, diagnostics.bands
    )
    caption = "Training trials, within the window. The decoder's bands are shaded."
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
    pictures = [
        Picture(
            "ssa_patterns",
            "Patterns of the removed sources",
            plots.patterns(sources, removed.channels, removed.patterns),
            "Sign and size are arbitrary. One that lies over the motor cortex may be a rhythm "
            "that the decoder needs.",
        ),
        Picture(
            "ssa_power",
            "Their power over time",
            plots.power_over_time(removed.trials, sources, removed.decibels),
            "In the decoder's band and window, over stretches of training trials. Each source's "
            "median is 0 dB.",
        ),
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
    return Section("What the run took", [table] if rows else [])


def _facts(results: StoredResults, diagnostics: Diagnostics) -> Table:
    metadata = results.metadata
    channels, sfreq, tmin = metadata["channels"], metadata["sfreq"], metadata["tmin"]
    span = f"{tmin:g} to {tmin + metadata['n_times'] / sfreq:.4g} s from the cue"
    bands = ", ".join(f"{low:.3g}-{high:.3g} Hz" for low, high in diagnostics.bands)
    facts = {
        "Input": f"{len(channels)} channels at {sfreq:g} Hz, unit {metadata['unit']}, {span}",
        "Channels": ", ".join(channels),
        "Window": "{:g} to {:g} s".format(*metadata["window"]),
        "Bands": bands or "not stated",
    }
    if results.features:
        facts["Features"] = listing(results.features, _MOST_FEATURES)
    else:
        facts["Model"] = _method(results)
    if results.ssa_removed is not None:
        facts["Sources that SSA removed"] = str(results.ssa_removed or "none")
    facts["Training trials"] = str(results.n_train)
    if results.transfer:
        facts["Other people"] = wording.transfer_summary(results.transfer)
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
    warnings = [*wording.cautions([results]), *results.warnings]
    if unused := results.unused_keys:
        warnings.append(f"These keys were given, and had no effect: {', '.join(unused)}.")
    warnings += [why for name, why in results.unwritten.items() if name != PAGE]
    return list(dict.fromkeys(warnings))


def run_page(records: RunRecords) -> Page:
    """Nothing is drawn until the page is written, or one of its figures is asked for."""
    results, diagnostics = records.results, records.diagnostics
    details = [_facts(results, diagnostics)]
    if commands := results.commands:
        protocol = "Replay of held-out continuous signal"
        tiles, scores, verdicts = _command_tiles(commands), _commands(results, commands), []
    else:
        protocol = _PROTOCOLS.get(results.protocol, f"Protocol {results.protocol}")
        tiles, scores = _tiles(results), _scores(results, records.predictions)
        verdicts = [methods.verdict(results)]
        details.insert(0, _scores_table(results))
    sections = [
        scores,
        *checks(results, records.analyses),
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
        tiles=tiles,
        sections=list(filter(None, sections)),
        command=results.command,
        methods=list(map(methods.plain, methods.of_run(results))),
    )
