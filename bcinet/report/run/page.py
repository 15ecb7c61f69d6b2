"""One run's page."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.errors import counted
from bcinet.evaluation.intervals import interval_of
from bcinet.report import layouts as records
from bcinet.report import methods, plots
from bcinet.report.names import of_runs
from bcinet.report.page import Figures, Page, Picture, Section, Significant, Table, minus
from bcinet.report.run import analyses, commands
from bcinet.report.sweep import figures as search_figures
from bcinet.storage.filenames import PAGE, class_sizes, transfer_summary

SIMULATED = (
    "Simulated data. These scores test the software, and are no evidence of accuracy on EEG."
)
ADAPTED = (
    "Adapted: the decoder followed the unlabelled test trials in their order. Compare it only "
    "with other adaptive results."
)
OPTIMISTIC = "Cross-validated on training trials; the best over the other keys."
PROTOCOLS = {
    "holdout": "Held-out test trials",
    "cv": "Cross-validation",
    "cross_session": "Each day predicted from the earlier ones",
    "loso": "Trained on the other subjects",
}


def percent(value: float | None) -> str:
    return "–" if value is None else f"{100 * value:.1f}%"


def _tiles(results: dict[str, Any]) -> list[tuple[str, str, str]]:
    low, high = results["accuracy_interval"]
    limit = results["chance_limit"]
    area = "–" if results["roc_auc"] is None else f"{results['roc_auc']:.3f}"
    tiles = [
        (
            "Accuracy",
            percent(results["accuracy"]),
            f"95% interval {100 * low:.1f}–{percent(high)}",
        ),
        ("Chance", percent(results["chance"]), f"luck reaches {percent(limit)}" if limit else ""),
        (
            "Kappa",
            f"{results['kappa']:.3f}",
            f"balanced accuracy {percent(results['balanced_accuracy'])}",
        ),
        ("ROC area", area, f"false-positive rate {percent(results['false_positive_rate'])}"),
        ("Scored trials", str(results["n_test"]), f"{results['n_dropped']} dropped"),
    ]
    if test := results.get("permutations"):
        shuffles = f"from {test['count']:,} shuffles"
        tiles.insert(2, ("Permutation p", f"{results['permutation_p']:.2g}", shuffles))
    if rate := results.get("itr"):
        detail = f"{rate['bits_per_trial']:.2f} bits every {rate['seconds_per_trial']:.3g} s"
        tiles.append(("Bits a minute", f"{rate['bits_per_minute']:.1f}", detail))
    return tiles


def _scores_table(results: dict[str, Any]) -> Table:
    def in_percent(value: float | None) -> float | None:
        return None if value is None else 100.0 * value

    low, high = results["accuracy_interval"]
    rates = {
        "accuracy": results["accuracy"],
        "95% interval, from": low,
        "95% interval, to": high,
        "chance": results["chance"],
        "what luck reaches": results["chance_limit"],
        "balanced accuracy": results["balanced_accuracy"],
        "false-positive rate": results["false_positive_rate"],
    }
    scores: dict[str, Any] = {f"{name} (%)": in_percent(value) for name, value in rates.items()}
    plain = {"kappa": results["kappa"], "ROC area": results["roc_auc"]}
    scores |= plain | {"scored trials": results["n_test"]}
    scores["independent trials that they are worth"] = results.get("n_independent")
    if p := results.get("permutation_p"):
        scores["permutation p"] = Significant(p)
    if rate := results.get("itr"):
        scores["bits a minute"] = float(rate["bits_per_minute"])
    rows = [(name, value) for name, value in scores.items() if value is not None]
    shown = [(name, Figures(minus(f"{v:z.3f}")) if name in plain else v) for name, v in rows]
    columns = ["score", "value"]
    return Table("scores", "In numbers", columns, shown, stored=(columns, rows), narrow=True)


def roc_points(scores: np.ndarray, positive: np.ndarray) -> tuple[list[float], list[float]]:
    """False- and true-positive rates at each distinct score."""
    order = np.argsort(-scores, kind="stable")
    last = np.r_[np.diff(scores[order]) != 0, True]
    false, true = (
        np.r_[0, np.cumsum(kind[order])[last]] / kind.sum() for kind in (~positive, positive)
    )
    return false.tolist(), true.tolist()


def _scores(results: dict[str, Any], predictions: list[dict[str, str]]) -> list[Picture]:
    classes, confusion = results["classes"], np.array(results["confusion"])
    right = np.array([row["label"] == row["predicted"] for row in predictions])
    labels, folds = (np.array([row[key] for row in predictions]) for key in ("label", "fold"))
    groups = [
        ("all trials", right),
        *((name, right[labels == name]) for name in classes if name in labels),
    ]
    if len(set(folds)) > 1 and not results.get("days"):
        groups[1:] = [
            (f"fold {fold}", right[folds == fold]) for fold in sorted(set(folds), key=int)
        ]
    worth = results.get("n_independent", results["n_test"]) / results["n_test"]
    ends = [interval_of(own.mean(), len(own) * worth) for _, own in groups[1:]]
    limit = results["chance_limit"]
    against_chance = plots.intervals(
        [name for name, _ in groups],
        [100 * own.mean() for _, own in groups],
        np.multiply([results["accuracy_interval"], *ends], 100).tolist(),
        100 * results["chance"],
        limit and 100 * limit,
    )
    shares = confusion / np.maximum(confusion.sum(1, keepdims=True), 1)
    curves = {
        name: roc_points(np.array([float(row[f"p_{name}"]) for row in predictions]), labels == name)
        for name in classes
        if 0 < (labels == name).sum() < len(labels)
    }
    pictures = [
        Picture(
            "accuracy",
            "Accuracy against chance",
            against_chance,
            "Bars are 95% intervals, and the dashed line is chance."
            + " Over all trials, luck stays in the grey." * bool(limit),
        ),
        Picture(
            "confusion",
            "Confusion matrix",
            plots.heat_map(confusion, classes, classes, "predicted", "true", shares),
            "Numbers of trials.",
        ),
    ]
    if curves:
        svg = plots.lines(curves, "false-positive rate", "true-positive rate", diagonal=True)
        pictures.append(Picture("roc", "ROC curves", svg, "Each class against the rest."))
    return pictures + analyses.permutations(results)


def _decoder(results: dict[str, Any], diagnostics: dict[str, Any]) -> list[Picture]:
    pictures, spectra = [], diagnostics["spectra"]
    if found := diagnostics["patterns"]:
        svg = plots.patterns(found["names"], found["channels"], found["values"])
        caption = (
            "Sources whose power is high, or low, for a class in the band that is named. Sign and "
            "size are arbitrary."
        )
        if (count := found.get("members", 1)) > 1:
            caption += f" Of the {count} members, this is the one with CSP that weighs most."
        if len(set(map(tuple, found.get("bands", ())))) > 1:
            caption += " Among the sources that the decoder uses, the most telling come first."
        elif "bands" not in found and diagnostics["bands"][1:]:
            caption += " They are of a CSP's first band, which the decoder may not use."
        pictures.append(Picture("patterns", "CSP patterns", svg, caption))
    svg = plots.spectra(
        spectra["hertz"],
        spectra["decibels"],
        spectra["channels"],
        results["classes"],
        diagnostics["bands"],
    )
    caption = "Training trials, within the window. The decoder's bands are shaded."
    pictures.append(Picture("spectra", "Class spectra", svg, caption))
    if curves := diagnostics["curves"]:
        series = {name: (range(1, len(values) + 1), values) for name, values in curves.items()}
        genetic = any("fitness" in name for name in curves)
        svg = plots.lines(series, *(("generation", "fitness") if genetic else ("epoch", "loss")))
        pictures.append(Picture("learning", "Learning curve", svg, "Of the exported decoder."))
    return pictures


def _ssa(results: dict[str, Any], diagnostics: dict[str, Any]) -> Section:
    if not (removed := diagnostics.get("removed")):
        return Section("What SSA removed", [])
    sources = [f"source {number + 1}" for number in range(len(removed["patterns"]))]
    count = results["ssa_removed"]
    text = f"The exported decoder's SSA removes {counted(count, 'source')}."
    if count > len(sources):
        text += f" These are the {len(sources)} that drift most."
    pictures = [
        Picture(
            "ssa_patterns",
            "Patterns of the removed sources",
            plots.patterns(sources, removed["channels"], removed["patterns"]),
            "Sign and size are arbitrary. One that lies over the motor cortex may be a rhythm "
            "that the decoder needs.",
        ),
        Picture(
            "ssa_power",
            "Their power over time",
            plots.power_over_time(removed["trials"], sources, removed["decibels"]),
            "In the decoder's band and window, over stretches of training trials. Each source's "
            "median is 0 dB.",
        ),
    ]
    return Section("What SSA removed", pictures, text)


def _search(results: dict[str, Any], folder: Path) -> Section:
    if not (search := results["search"]):
        return Section("Search", [])
    winners = [
        ("exported", search["winner"]),
        *((f"fold {i}", own) for i, own in enumerate(search["fold_winners"])),
    ]
    keys = list(dict.fromkeys(key for _, own in winners for key in own))
    table = Table(
        "winners",
        "Chosen settings",
        ["decoder", *keys],
        [[name, *(str(own.get(key, "")) for key in keys)] for name, own in winners],
    )
    text = (
        f"The best of {search['cells']} cells scored {percent(search['optimistic_accuracy'])} on "
        "the folds that chose "
        f"it, which is optimistic. The score to report is {percent(results['accuracy'])}, from "
        "trials that the search never saw."
    )
    cells = records.final_cells(folder, results)
    items = search_figures.axis_items([cells], OPTIMISTIC, "search")
    return Section("Search", [table, *items], text)


def _taken(results: dict[str, Any]) -> Section:
    """Runs of the first releases stored only what they dropped."""
    rows, taken = [], results.get("taken")
    if taken:
        rows += [
            ["Channels", f"{len(taken['channels'])}: {', '.join(taken['channels'])}"],
            ["Rate", f"{taken['sfreq']:g} Hz"],
            *([name.capitalize(), sizes] for name, sizes in class_sizes(taken).items()),
        ]
    dropped = Counter((item["part"], item["reason"]) for item in results["dropped"])
    rows += [[f"Dropped ({part})", f"{count}: {why}"] for (part, why), count in dropped.items()]
    remarks = taken["remarks"] if taken else ()
    rows += [["Note", remark] for remark in remarks if remark not in results.get("notes", ())]
    table = Table("taken", "The recordings as they were read", ["fact", "value"], rows)
    return Section("What the run took", [table] if rows else [])


def _facts(results: dict[str, Any], diagnostics: dict[str, Any]) -> Table:
    decoder = results["decoder"]
    stop = decoder["tmin"] + decoder["n_times"] / decoder["sfreq"]
    names = results["features"]
    features = ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")
    rows = [
        [
            "Input",
            f"{len(decoder['channels'])} channels at {decoder['sfreq']:g} Hz, unit "
            f"{decoder['unit']}, {decoder['tmin']:g} to {stop:.4g} s from the cue",
        ],
        ["Channels", ", ".join(decoder["channels"])],
        ["Window", "{:g} to {:g} s".format(*decoder["window"])],
        [
            "Bands",
            ", ".join(f"{low:.3g}-{high:.3g} Hz" for low, high in diagnostics["bands"])
            or "not stated",
        ],
        ["Features", features] if features else ["Model", method(results)],
        *(
            [["Sources that SSA removed", str(removed or "none")]]
            if (removed := results.get("ssa_removed")) is not None
            else []
        ),
        ["Training trials", str(results["n_train"])],
        *([["Other people", transfer_summary(own)]] if (own := results.get("transfer")) else []),
        [
            "Versions",
            ", ".join(f"{name} {version}" for name, version in results["versions"].items()),
        ],
    ]
    return Table("facts", "The decoder and its data", ["fact", "value"], rows, narrow=True)


def method(results: dict[str, Any]) -> str:
    config, transfer = results["config"], results.get("transfer")
    if config.get("init"):
        return f"trained on from {config['init']}"
    winner = results["search"]["winner"] if results["search"] else {}
    if chosen := [f"{key} {winner[key]}" for key in ("model", "features", "head") if key in winner]:
        return f"{', '.join(chosen)}, as the search chose"
    if not config["ensemble"] and (network := config.get("model", {}).get("_target_")):
        return network.rpartition(".")[2]
    if config["ensemble"]:
        return f"experiment {config['preset']}" if config["preset"] else "an ensemble"
    features = config["features"] if isinstance(config["features"], list) else [config["features"]]
    names = [item.get("_target_", "") if isinstance(item, dict) else item for item in features]
    head = str(config["head"]["_target_"]).rpartition(".")[2]
    head = "Ridge" if transfer and transfer["method"] == "prior" else head
    return f"{' + '.join(names)} into {head}"


def _title(results: dict[str, Any]) -> str:
    """Files that name no subject have only the one that bcinet numbers 1."""
    config, name = results["config"], of_runs([results])
    paths = str((config.get("dataset") or {}).get("train"))
    is_alone = results["dataset"] == "files" and results["subject"] == "1" and "${" not in paths
    return name if is_alone else f"{name}, subject {results['subject']}"


def write_run_page(results: dict[str, Any], folder: Path, destination: Path) -> None:
    diagnostics = records.read_diagnostics(folder, results)
    protocol = PROTOCOLS.get(results["protocol"], f"Protocol {results['protocol']}")
    warnings = [SIMULATED] * results["simulated"] + [ADAPTED] * results["adapted"]
    warnings += results.get("warnings", [])
    if unused := results.get("unused_keys"):
        warnings.append(f"These keys were given, and had no effect: {', '.join(unused)}.")
    warnings += [why for name, why in results.get("unwritten", {}).items() if name != PAGE]
    assumed = f"Bits a minute assume {results['itr']['assumption']}." if "itr" in results else ""
    details = [_facts(results, diagnostics)]
    if record := results.get("commands"):
        tiles, scores = commands.tiles(record), commands.section(results)
        protocol, verdicts = "Replay of held-out continuous signal", []
    else:
        pictures = _scores(results, records.read_predictions(folder, results))
        tiles, scores = _tiles(results), Section("Scores", pictures, assumed)
        details.insert(0, _scores_table(results))
        verdicts = [methods.verdict(results)]
    Page(
        title=_title(results),
        subtitle=f"{protocol} · {method(results)}" + " · transfer" * bool(results.get("transfer")),
        warnings=list(dict.fromkeys(warnings)),
        notes=results.get("notes", ()),
        verdicts=verdicts,
        tiles=tiles,
        sections=[
            scores,
            *analyses.sections(results, folder),
            _taken(results),
            _search(results, folder),
            Section("What the decoder sees", _decoder(results, diagnostics)),
            _ssa(results, diagnostics),
            Section("Details", details),
        ],
        command=results["command"],
        methods=list(map(methods.plain, methods.of_run(results))),
    ).write(destination)
