"""One run: from settings and a subject to the files in its folder."""

import hashlib
import inspect
import json
import platform
import time
from collections import Counter
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from bcinet import __version__, progress, storage
from bcinet.data.sets.base import DataSet
from bcinet.data.trials import Trials
from bcinet.deploy import export
from bcinet.errors import InputError, listing
from bcinet.evaluation.diagnostics import diagnose
from bcinet.evaluation.metrics import score
from bcinet.evaluation.protocols import FINAL, Outcome, Study, evaluate, prepare
from bcinet.evaluation.search import Search, describe
from bcinet.fitting.parts import locate
from bcinet.report import stored
from bcinet.settings import Settings, replace

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "mne", "scikit-learn", "pygad")
_MOST_NAMES = 500
_LOGGERS = {"csv": "CSVLogger", "tensorboard": "TensorBoardLogger"}


def _versions() -> dict[str, str]:
    own = {"bcinet": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _PACKAGES}


def _plug_in_hashes(value: Any, key: str = "") -> list[str]:
    """Of each module that a config takes a class from: a user's own have no version."""
    if isinstance(value, dict):
        return [found for name, own in value.items() for found in _plug_in_hashes(own, str(name))]
    if isinstance(value, list | tuple):
        return [found for own in value for found in _plug_in_hashes(own, key)]
    if not (key.endswith(("_target_", "features")) and "." in str(value)):
        return []
    source = getattr(inspect.getmodule(locate(value)), "__file__", None)
    return [storage.file_hash(Path(source))] if source else []


def _fingerprint(settings: Settings, study: Study) -> str:
    """Equal only for runs that would give the same results."""
    facts = [settings.config, study.inputs, _versions(), _plug_in_hashes(settings.config)]
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def _training_hashes(settings: Settings, data_set: DataSet, study: Study) -> list[str]:
    pooled = study.protocol == "loso" or (study.protocol, settings.protocol.trials) == ("cv", "all")
    files = data_set.inputs if pooled else data_set.training_inputs
    return [storage.file_hash(path) for name in study.train_subjects for path in files(name)]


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


def _with_logger(settings: Settings, folder: Path) -> Settings:
    logger = settings.optimizer.logger
    if logger is None or isinstance(logger, dict):
        return settings
    if logger not in _LOGGERS:
        raise InputError(
            f"optimizer.logger={logger} is not known. Choose from: {listing(_LOGGERS)}; or give a "
            "_target_."
        )
    target = {
        "_target_": f"lightning.pytorch.loggers.{_LOGGERS[logger]}",
        "save_dir": str(folder),
        "name": "logs",
    }
    return replace(settings, {"optimizer.logger": target})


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
    description = export.describe(outcome.fitted, study.train, settings)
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


def run(
    settings: Settings, data_set: DataSet, folder: Path, command: str, reuse: bool
) -> tuple[dict[str, Any], bool]:
    """Train, score and export. Returns the results, and whether they were reused."""
    started = time.perf_counter()
    assert settings.subject is not None
    study = prepare(settings, data_set, settings.subject)
    settings = replace(settings, {"protocol": study.protocol})
    fingerprint = _fingerprint(settings, study)
    if reuse and (earlier := _finished(folder, fingerprint)):
        # The stamp tells the summary that this sweep asked for the run.
        (folder / stored.CONFIG).touch()
        return earlier, True
    dropped = _dropped(study)
    outcome = evaluate(_with_logger(settings, folder), study)
    results = _results(settings, study, outcome)
    results["decoder"]["trained_on"] = _training_hashes(settings, data_set, study)
    decoders = export.export(outcome.fitted, study.train, results["decoder"], settings.export)
    results |= {
        "n_dropped": len(dropped),
        "dropped": dropped,
        "command": command,
        "config": settings.config,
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
        if settings.report:
            from bcinet.report.run_page import write_run_page

            write_run_page(results, stage, stage)
        results["files"] = sorted(path.name for path in stage.iterdir() if path.is_file())
        (stage / stored.CONFIG).parent.mkdir()
        config = yaml.safe_dump(settings.config, allow_unicode=True, sort_keys=False)
        (stage / stored.CONFIG).write_text(config, encoding="utf-8")
        storage.write_json(stage / stored.RESULTS, results)
    return results, False
