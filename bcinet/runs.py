"""One run: from settings and a subject to the files in its folder."""

import hashlib
import json
import platform
import time
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from bcinet import __version__, progress, storage
from bcinet.config import Settings
from bcinet.config.catalog import merged
from bcinet.config.experiment import Experiment, build_experiment
from bcinet.data.sets.base import DataSet
from bcinet.data.trials import Trials
from bcinet.deploy import export
from bcinet.deploy.provenance import provenance
from bcinet.errors import InputError, listing
from bcinet.evaluation.diagnostics import diagnose
from bcinet.evaluation.metrics import score
from bcinet.evaluation.search import Search, describe, fitting_axes
from bcinet.evaluation.studies import FINAL, Outcome, Study, evaluate, prepare
from bcinet.parts import locate
from bcinet.report import stored
from bcinet.sources import source_hashes

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "mne", "scikit-learn", "pygad")
_MOST_NAMES = 500


def _versions() -> dict[str, str]:
    first = {"bcinet": __version__, "python": platform.python_version()}
    return first | {name: version(name) for name in _PACKAGES}


def _plug_in_hashes(value: Any, key: str = "") -> list[str]:
    """Of each module that a config takes a class from: a user's own have no version."""
    if isinstance(value, dict):
        return [found for name, item in value.items() for found in _plug_in_hashes(item, str(name))]
    if isinstance(value, list | tuple):
        return [found for item in value for found in _plug_in_hashes(item, key)]
    if not (key.endswith(("_target_", "features", "module")) and "." in str(value)):
        return []
    return source_hashes(locate(value))


def _fingerprint(settings: Settings, experiment: Experiment, study: Study) -> str:
    """Equal only for runs that would give the same results."""
    catalog, init = settings.keys.catalog, experiment.recipe.init
    # Features, ensembles and searches read choices' files that the config does not show.
    files = [
        path
        for group in ("feature", "filter", "head", "model")
        for path in catalog.paths(group).values()
    ]
    searched = settings.search.head or ()
    facts = [
        settings.config,
        study.inputs,
        _versions(),
        _plug_in_hashes([settings.config, [catalog.node("head", name) for name in searched]]),
        [
            _plug_in_hashes(part.target, "_target_")
            for variant in experiment.variants
            for part in variant.layer_parts
        ],
        [storage.file_hash(path) for path in (*files, *([init.path] if init else ()))],
    ]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def _finished(folder: Path, fingerprint: str) -> dict[str, Any] | None:
    try:
        results = storage.read_json(folder / stored.RESULTS)
    except (OSError, InputError):
        return None
    whole = all((folder / name).is_file() for name in (*results.get("files", ()), stored.CONFIG))
    return results if whole and results.get("fingerprint") == fingerprint else None


def _dropped(study: Study) -> list[dict[str, Any]]:
    parts = [("train", study.train), *([("test", study.test)] if study.test else [])]
    found = [
        {"part": part, "trial": trial, "reason": reason}
        for part, trials in parts
        for trial, reason in sorted(trials.dropped)
    ]
    for (part, reason), count in Counter((item["part"], item["reason"]) for item in found).items():
        which = " test" if part == "test" else " training" * bool(study.test)
        progress.note(f"Dropped {count}{which} trial{'s' * (count > 1)}: {reason}.")
    return found


def _search_summary(searches: dict[int | str, Search]) -> dict[str, Any] | None:
    if not searches:
        return None
    winners = {
        str(name): {key: describe(key, value) for key, value in search.winner.items()}
        for name, search in searches.items()
    }
    return {
        "winner": winners.pop(FINAL),
        "optimistic_accuracy": searches[FINAL].accuracy,
        "cells": sum(block.accuracy.size for block in searches[FINAL].blocks),
        "fold_winners": list(winners.values()),
    }


def _write_search(path: Path, searches: dict[int | str, Search]) -> None:
    blocks = [block for search in searches.values() for block in search.blocks]
    keys = list(
        dict.fromkeys(
            [
                "window",
                "band",
                "hidden",
                "epochs",
                *(key for block in blocks for key in block.fixed),
            ]
        )
    )
    rows = (
        [storage.FORMAT, name, stage, *(describe(key, cell.get(key)) for key in keys), accuracy]
        for name, search in searches.items()
        for stage, cell, accuracy in search.cells()
    )
    storage.write_csv(path, ["format", "outer_fold", "stage", *keys, "accuracy"], rows)


def write_predictions(path: Path, trials: Trials, folds: Sequence[int], probabilities: Any) -> None:
    classes = trials.classes
    rows = (
        [int(number), int(fold), classes[label], classes[row.argmax()], *row.tolist()]
        for number, fold, label, row in zip(
            trials.number, folds, trials.y, probabilities, strict=True
        )
    )
    storage.write_csv(
        path, ["trial", "fold", "label", "predicted", *(f"p_{name}" for name in classes)], rows
    )


def _results(settings: Settings, study: Study, outcome: Outcome) -> dict[str, Any]:
    right = outcome.probabilities.argmax(1) == outcome.trials.y
    description = export.describe(outcome.fitted, study.train, settings.dataset)
    if ignored := description["ignored_channels"]:
        progress.note(
            f"The decoder ignores flat, duplicated or reference channels: {listing(ignored)}."
        )
    names = outcome.fitted.feature_names
    return {
        "dataset": settings.dataset.name,
        "subject": settings.subject,
        "protocol": study.protocol,
        "simulated": description["simulated"],
        "adapted": description["adaptive"],
        **score(outcome.probabilities, outcome.trials.y),
        "fold_accuracies": [
            float(right[outcome.fold == fold].mean()) for fold in range(outcome.fold.max() + 1)
        ],
        "classes": list(study.train.classes),
        "n_train": outcome.fitted.n_train,
        "train_subjects": study.train_subjects,
        "search": _search_summary(outcome.searches),
        "features": names if len(names) <= _MOST_NAMES else [],
        "decoder": description,
    }


def _check_exportable(experiment: Experiment, study: Study, formats: Sequence[str]) -> None:
    recipe = experiment.recipe
    if space := experiment.search:
        # The keys that are searched need not fit the trials as they stand.
        axes = fitting_axes(space, study.train)
        recipe = space.candidate({key: axes[key][0] for key in ("band", "window") if key in axes})
    export.check_exportable(recipe, study.train, formats)


def run(
    settings: Settings, data_set: DataSet, folder: Path, command: str, reuse: bool
) -> tuple[dict[str, Any], bool]:
    """Train, score and export. Returns the results, and whether they were reused."""
    started = time.perf_counter()
    assert settings.subject is not None
    experiment = build_experiment(settings, folder=folder)
    study = prepare(experiment, data_set, settings.subject)
    config = merged(settings.config, {"protocol": {"name": study.protocol}})
    fingerprint = _fingerprint(settings, experiment, study)
    if reuse and (earlier := _finished(folder, fingerprint)):
        # The stamp tells the summary that this sweep asked for the run.
        (folder / stored.CONFIG).touch()
        return earlier, True
    dropped = _dropped(study)
    _check_exportable(experiment, study, settings.export)
    outcome = evaluate(experiment, study)
    results = _results(settings, study, outcome)
    metadata = results["decoder"]
    metadata["trained_on"] = list(dict.fromkeys(metadata["trained_on"] + study.trained_on))
    training = provenance(outcome.fitted.recipe, study.train, metadata)
    decoders = export.export(outcome.fitted, outcome.trials, metadata, settings.export, training)
    results |= {
        "n_dropped": len(dropped),
        "dropped": dropped,
        "command": command,
        "config": config,
        "versions": _versions(),
        "inputs": study.inputs,
        "fingerprint": fingerprint,
        "seconds": round(time.perf_counter() - started, 2),
    }
    with storage.staged_folder(folder, [*stored.RUN_FILES, *export.FILES.values()]) as stage:
        for name, content in decoders.items():
            (stage / name).write_bytes(content)
        write_predictions(
            stage / stored.PREDICTIONS, outcome.trials, outcome.fold.tolist(), outcome.probabilities
        )
        storage.write_json(
            stage / stored.DIAGNOSTICS, diagnose(outcome.fitted, study.train), indent=None
        )
        if outcome.searches:
            _write_search(stage / stored.SEARCH, outcome.searches)
        if settings.report is True:
            from bcinet.report.run_page import write_run_page

            write_run_page(results, stage, stage)
        results["files"] = sorted(path.name for path in stage.iterdir() if path.is_file())
        (stage / stored.CONFIG).parent.mkdir()
        text = yaml.safe_dump(config, allow_unicode=True, sort_keys=False)
        (stage / stored.CONFIG).write_text(text, encoding="utf-8")
        storage.write_json(stage / stored.RESULTS, results)
    return results, False
