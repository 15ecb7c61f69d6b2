"""What goes into a run's folder."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from bcinet import progress, storage
from bcinet.config.catalog import merged
from bcinet.config.experiment import Experiment
from bcinet.data.channels import REGIONS, in_region
from bcinet.data.leaks import Learnt
from bcinet.data.trials import Trials
from bcinet.deploy import export, priors
from bcinet.deploy.provenance import provenance
from bcinet.errors import listing
from bcinet.evaluation.diagnostics import diagnose, removed_sources
from bcinet.evaluation.metrics import transfer_rate
from bcinet.evaluation.search import Search, describe
from bcinet.evaluation.studies import FINAL, Outcome, Study
from bcinet.report import methods, ownership, stored
from bcinet.runs import evidence
from bcinet.runs.request import Request
from bcinet.runs.reuse import versions
from bcinet.runs.sparing import cause, spared
from bcinet.training.transfer.record import notes_on

_MOST_NAMES = 500
# What an earlier run may have left, which would pass for this one's.
_STALE = (*stored.RUN_FILES, stored.SUMMARY, *export.FILES.values(), priors.FILE)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def dropped_trials(study: Study) -> list[dict[str, Any]]:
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


def taken(study: Study) -> dict[str, Any]:
    """The trials as they were read and screened, before a decoder chose among their channels."""

    def sizes(trials: Trials) -> dict[str, int]:
        return {name: int((trials.y == label).sum()) for label, name in enumerate(trials.classes)}

    train, test = study.train, study.test
    return {
        "channels": list(train.channels),
        "sfreq": train.sfreq,
        "train": sizes(train),
        "test": sizes(test) if test else None,
        "train_files": list(dict.fromkeys(filter(None, train.file))),
        "test_files": list(dict.fromkeys(filter(None, test.file))) if test else [],
        "remarks": list(dict.fromkeys(train.remarks + (test.remarks if test else ()))),
    }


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


def write_predictions(
    path: Path, trials: Trials, folds: Sequence[int], probabilities: Any, answers: Any = None
) -> None:
    classes = trials.classes
    answers = probabilities.argmax(1) if answers is None else answers
    onsets = np.where(np.isfinite(trials.recorded[:, 0]), 0.0 - trials.recorded[:, 0], np.nan)
    columns = trials.number, trials.y, answers, probabilities, trials.file, onsets
    rows = (
        [number, fold, classes[label], classes[predicted], *row, file, onset]
        for fold, number, label, predicted, row, file, onset in zip(
            folds, *(column.tolist() for column in columns), strict=True
        )
    )
    shares = [f"p_{name}" for name in classes]
    storage.write_csv(path, ["trial", "fold", "label", "predicted", *shares, "file", "onset"], rows)


def _unused_keys(request: Request, trials: Trials) -> list[str]:
    """Whether a region leaves any channel out shows only in the recording."""
    unused, region = list(request.unused_keys), request.settings.region
    is_named = region in REGIONS and region != "all"
    if is_named and "region" in set(request.typed_keys) - set(unused):
        count = len(trials.channels)
        if len(in_region(trials.channels, region)) == count:
            progress.note(f"region={region} has no effect: all {count} channels are used.")
            unused.append("region")
    return unused


def results_of(
    request: Request, study: Study, outcome: Outcome, dropped: list[dict[str, Any]]
) -> dict[str, Any]:
    settings = request.settings
    right = outcome.answers == outcome.trials.y
    description = export.describe(outcome.fitted, study.train, settings.dataset)
    description["trained_on"] = list(dict.fromkeys(description["trained_on"] + study.trained_on))
    if ignored := description["ignored_channels"]:
        progress.note(
            f"The decoder ignores flat, duplicated or reference channels: {listing(ignored)}."
        )
    record = outcome.fitted.transferred and outcome.fitted.transferred.record
    for remark in notes_on(record) if record else []:
        progress.note(remark)
    others = record["people"] if record and settings.transfer.name == "others" else []
    names, scores = outcome.fitted.feature_names, outcome.scores()
    # From the cue, or from any earlier start of the window, to the last sample that is read.
    end = description["tmin"] + description["n_times"] / description["sfreq"]
    seconds = round(end - min(outcome.fitted.window.low, 0), 3)
    return {
        "dataset": settings.dataset.name,
        "subject": settings.subject,
        "protocol": study.protocol,
        "simulated": description["simulated"],
        "adapted": description["adaptive"],
        **scores,
        "itr": transfer_rate(scores, seconds),
        "permutation_p": None,
        "permutations": None,
        "days": evidence.by_day(study, outcome),
        "analyses": [],
        "warnings": evidence.warnings_of_blocks(outcome),
        # The list itself, which goes on growing until the results are written.
        "notes": request.notes,
        "fold_accuracies": [
            float(right[outcome.fold == fold].mean()) for fold in range(outcome.fold.max() + 1)
        ],
        "classes": list(study.train.classes),
        "n_train": outcome.fitted.n_train,
        "train_subjects": list(dict.fromkeys([*study.train_subjects, *others])),
        "transfer": record,
        "search": _search_summary(outcome.searches),
        "features": names if len(names) <= _MOST_NAMES else [],
        "ssa_removed": removed_sources(outcome.fitted),
        "decoder": description,
        "taken": taken(study),
        "n_dropped": len(dropped),
        "dropped": dropped,
        "command": request.command,
        "config": merged(settings.config, {"protocol": {"name": study.protocol}}),
        "unused_keys": _unused_keys(request, study.train),
        "device": str(outcome.fitted.recipe.device),
        "versions": versions(),
        "inputs": study.inputs,
    }


def exports(
    request: Request, study: Study, outcome: Outcome, metadata: dict[str, Any]
) -> tuple[dict[str, bytes], dict[str, str]]:
    """By the name of its file, each export's content, and the message of each that failed."""
    # After cross-validation, the decoders that were scored are not the one that is exported.
    scored = None if study.test is None else outcome.probabilities
    formats = ["torchscript", *request.settings.decoder_formats]
    try:
        training = provenance(outcome.fitted, Learnt(outcome.fitted.window).add(study.learnt()))
        # A self-paced decoder takes windows, such as those that it was trained on.
        trials = study.train if "commands" in metadata else outcome.trials
        decoders, errors = export.try_exports(
            outcome.fitted, trials, metadata, formats, training, scored
        )
    except Exception as error:
        message = f"The decoder cannot be exported ({cause(error)})."
        return {}, {export.FILES[name]: message for name in formats}
    return decoders, {name: str(error) for name, error in errors.items()}


def inputs_of(request: Request, experiment: Experiment, study: Study) -> list[Path]:
    init = experiment.recipe.init
    return [*map(Path, study.inputs), *([init.path] if init else []), *(request.sweep_inputs or ())]


def check_folder(request: Request, experiment: Experiment, study: Study) -> None:
    """Refuse, before the training, to replace an input or a file that is someone's work."""
    settings = request.settings
    page = settings.report is True
    asked_for = {
        priors.FILE: "prior" in settings.export,
        stored.SEARCH: experiment.search,
        stored.ANALYSES: settings.analysis,
        stored.COMMANDS: experiment.commands,
        stored.PAGE: page,
        stored.TABLES: page or settings.analysis or study.by_day,
        stored.FIGURES: page or settings.analysis or study.by_day,
    }
    written = [
        *(stored.RESULTS, stored.FAILURE, stored.PREDICTIONS, stored.DIAGNOSTICS),
        *(stored.METHODS, stored.CONFIG),
        *(export.FILES[name] for name in ("torchscript", *settings.decoder_formats)),
        *(name for name, is_asked_for in asked_for.items() if is_asked_for),
    ]
    inputs, resuming = inputs_of(request, experiment, study), request.sweep_inputs is not None
    ownership.check(request.folder, written, _STALE, inputs, resuming)


def write(
    folder: Path,
    inputs: Sequence[Path],
    results: dict[str, Any],
    decoders: dict[str, bytes],
    study: Study,
    outcome: Outcome,
    analyses: dict[str, Any],
    page: bool,
    figures: bool = True,
) -> None:
    """All the files or none. `results` gets their names, and those that could not be made."""
    with ownership.replacing(folder, _STALE, inputs, checked=True) as stage:
        for name, content in decoders.items():
            (stage / name).write_bytes(content)
        predictions = outcome.fold.tolist(), outcome.probabilities, outcome.answers
        write_predictions(stage / stored.PREDICTIONS, outcome.trials, *predictions)
        for name, table in outcome.tables.items():
            storage.write_csv(stage / name, *table)
        with spared(stored.DIAGNOSTICS, results):
            diagnostics = diagnose(outcome.fitted, study.train)
            storage.write_json(stage / stored.DIAGNOSTICS, diagnostics, indent=None)
        if outcome.searches:
            _write_search(stage / stored.SEARCH, outcome.searches)
        if analyses:
            storage.write_json(stage / stored.ANALYSES, analyses, indent=None)
        with spared(stored.METHODS, results):
            methods.write_run(results, stage)
        if figures and not page and (analyses or results["days"]):
            from bcinet.report.analyses import write_items

            # They were asked for by name, so they are there without a page too.
            with spared(stored.FIGURES, results):
                write_items(results, stage, stage)
        if page and stored.DIAGNOSTICS not in results["unwritten"]:
            from bcinet.report.run_page import write_run_page

            with spared(stored.PAGE, results):
                write_run_page(results, stage, stage)
        results["files"] = sorted(path.name for path in stage.iterdir() if path.is_file())
        (stage / stored.CONFIG).parent.mkdir()
        text = yaml.dump(results["config"], Dumper=_Dumper, allow_unicode=True, sort_keys=False)
        (stage / stored.CONFIG).write_text(text, encoding="utf-8")
        storage.write_json(stage / stored.RESULTS, results)
