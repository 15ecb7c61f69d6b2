"""What a run finds, and the files of its folder."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from bcinet import progress, storage
from bcinet.config import RunSpec
from bcinet.config.catalog import merged
from bcinet.deploy import export
from bcinet.deploy.provenance import provenance
from bcinet.errors import in_words, listing, one_line
from bcinet.evaluation.diagnostics import diagnose, removed_sources
from bcinet.evaluation.metrics import transfer_rate
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.evaluation.protocols import UnservedError
from bcinet.evaluation.search import Search, describe
from bcinet.io.channels import REGIONS, in_region
from bcinet.models.decoder import AdaptiveDecoder
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.search_space import search_space, without_records
from bcinet.progress import muted, note
from bcinet.report import methods
from bcinet.runs.request import Request
from bcinet.runs.reuse import versions
from bcinet.storage import filenames, ownership
from bcinet.transfer import priors
from bcinet.transfer.target import notes_on
from bcinet.trials import Trials
from bcinet.trials.folds import come_in_blocks, runs_hold_own_classes
from bcinet.trials.leaks import Learnt


def cause(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)[:300]}".rstrip(".: ")


@contextmanager
def spared(name: str, results: dict[str, Any]) -> Iterator[None]:
    """A run is worth keeping without this part. A disk that fails still ends the writing."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        results["unwritten"][name] = f"{name} could not be made ({cause(error)})."


def by_day(partition: Partition, outcome: Outcome) -> list[dict[str, Any]] | None:
    if not partition.by_day:
        return None
    right, days = outcome.probabilities.argmax(1) == outcome.trials.y, []
    with muted():
        folds = partition.folds()
    for fold in folds:
        own, y = right[outcome.fold == fold.number], partition.train.y[fold.test]
        days.append(
            {
                "day": partition.train.day[fold.test[0]],
                "trained_on": list(dict.fromkeys(partition.train.day[fold.train])),
                "n_train": len(fold.train),
                "n_test": len(own),
                "accuracy": float(own.mean()),
                "accuracy_interval": outcome.interval(fold.number),
                "chance": float(np.bincount(y).max() / len(y)),
            }
        )
    return days


def warnings_of_blocks(outcome: Outcome) -> list[str]:
    """The scored labels are read for this warning alone, after every prediction is made."""
    if not isinstance(outcome.fitted.decoder, AdaptiveDecoder):
        return []
    in_order = outcome.trials.y[outcome.fold.argsort(kind="stable")]
    if not (come_in_blocks(in_order) or runs_hold_own_classes(outcome.trials)):
        return []
    return [
        "The scored trials' classes come in long blocks or in runs of their own. Adaptation takes "
        "that for drift and removes it, which lowers the score. Use adapt=false, or mix them."
    ]


def steps(
    results: dict[str, Any],
    analyses: dict[str, Any],
    request: Request,
    partition: Partition,
    outcome: Outcome,
) -> dict[str, Callable[[], None]]:
    """The permutation test and the analyses, by name. Each adds to `results` and `analyses`."""
    spec = request.spec
    if not (spec.permutations or spec.analysis):
        return {}
    from bcinet.evaluation.analyses.subject import Subject
    from bcinet.evaluation.permutations import permutation_test

    # The further fits write no logs and no checkpoints.
    with muted():
        resolved = without_records(spec.with_keys({"device": results["device"]}))
    subject = Subject(resolved, partition, outcome, request.data_set, request.subject)

    def permute() -> None:
        if len(np.unique(outcome.trials.y)) < 2:
            raise UnservedError("the scored trials hold one class only")
        window = outcome.fitted.window if request.data_set.strict else None
        count = spec.permutations
        test = permutation_test(resolved, partition, count, results["accuracy"], window)
        for remark in test.pop("notes"):
            note(remark)
        results["permutation_p"], results["permutations"] = test.pop("p"), test

    def analyse(name: str) -> None:
        found = import_module(f"bcinet.evaluation.analyses.{name}").analyse(subject)
        for remark in found.pop("notes"):
            note(remark)
        results["warnings"] += found.pop("warnings")
        if name == "artefacts":
            results["artefact_checks"] = found["checks"]
        analyses.update({name: found, "on_test_trials": subject.looks_at_test_trials})
        results["analyses"].append(name)

    first = {"The permutation test": permute} if spec.permutations else {}
    return first | {f"analysis={name}": partial(analyse, name) for name in spec.analysis}


def take(name: str, step: Callable[[], None], results: dict[str, Any]) -> None:
    """A step that the data cannot serve gets a note, and one that fails is `unwritten`."""
    with spared(name, results):
        try:
            step()
        except UnservedError as error:
            note(f"{name} is left out, since {str(error).rstrip('.')}.")


def as_stopped(results: dict[str, Any], unfinished: list[str]) -> dict[str, Any]:
    """The results that hold if the run ends before these steps do."""
    why = f"The run has not finished {in_words(name.replace('The', 'the') for name in unfinished)}."
    unwritten = results["unwritten"] | dict.fromkeys(unfinished, why)
    return results | {"unwritten": unwritten, "unfinished": unfinished}


_MOST_NAMES = 500
# What an earlier run may have left, which would pass for this one's.
_STALE = (*filenames.RUN_FILES, filenames.SUMMARY, *export.FILES.values(), priors.FILE)
_Dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def dropped_trials(partition: Partition) -> list[dict[str, Any]]:
    parts = [("train", partition.train), *([("test", partition.test)] if partition.test else [])]
    found = [
        {"part": part, "trial": trial, "reason": reason}
        for part, trials in parts
        for trial, reason in sorted(trials.dropped)
    ]
    for (part, reason), count in Counter((item["part"], item["reason"]) for item in found).items():
        which = " test" if part == "test" else " training" * bool(partition.test)
        progress.note(f"Dropped {count}{which} trial{'s' * (count > 1)}: {reason}.")
    return found


def taken(partition: Partition) -> dict[str, Any]:
    """The trials as they were read and screened, before a decoder chose among their channels."""

    def sizes(trials: Trials) -> dict[str, int]:
        return {name: int((trials.y == label).sum()) for label, name in enumerate(trials.classes)}

    train, test = partition.train, partition.test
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
    unused, region = list(request.unused_keys), request.spec.region
    is_named = region in REGIONS and region != "all"
    if is_named and "region" in set(request.typed_keys) - set(unused):
        count = len(trials.channels)
        if len(in_region(trials.channels, region)) == count:
            progress.note(f"region={region} has no effect: all {count} channels are used.")
            unused.append("region")
    return unused


def results_of(
    request: Request, partition: Partition, outcome: Outcome, dropped: list[dict[str, Any]]
) -> dict[str, Any]:
    spec = request.spec
    right = outcome.answers == outcome.trials.y
    description = export.describe(outcome.fitted, partition.train, spec.dataset)
    description["trained_on"] = list(
        dict.fromkeys(description["trained_on"] + partition.trained_on)
    )
    if ignored := description["ignored_channels"]:
        progress.note(
            f"The decoder ignores flat, duplicated or reference channels: {listing(ignored)}."
        )
    record = outcome.fitted.transferred and outcome.fitted.transferred.record
    for remark in notes_on(record) if record else []:
        progress.note(remark)
    others = record["people"] if record and spec.transfer.name == "others" else []
    names, scores = outcome.fitted.feature_names, outcome.scores()
    # From the cue, or from any earlier start of the window, to the last sample that is read.
    end = description["tmin"] + description["n_times"] / description["sfreq"]
    seconds = round(end - min(outcome.fitted.window.low, 0), 3)
    return {
        "dataset": spec.dataset.name,
        "subject": spec.subject,
        "protocol": partition.protocol,
        "simulated": description["simulated"],
        "adapted": description["adaptive"],
        **scores,
        "itr": transfer_rate(scores, seconds),
        "permutation_p": None,
        "permutations": None,
        "days": by_day(partition, outcome),
        "analyses": [],
        "warnings": warnings_of_blocks(outcome),
        # The list itself, which goes on growing until the results are written.
        "notes": request.notes,
        "fold_accuracies": [
            float(right[outcome.fold == fold].mean()) for fold in range(outcome.fold.max() + 1)
        ],
        "classes": list(partition.train.classes),
        "n_train": outcome.fitted.n_train,
        "train_subjects": list(dict.fromkeys([*partition.train_subjects, *others])),
        "transfer": record,
        "search": _search_summary(outcome.searches),
        "features": names if len(names) <= _MOST_NAMES else [],
        "ssa_removed": removed_sources(outcome.fitted),
        "decoder": description,
        "taken": taken(partition),
        "n_dropped": len(dropped),
        "dropped": dropped,
        "command": request.command,
        "config": merged(spec.config, {"protocol": {"name": partition.protocol}}),
        "unused_keys": _unused_keys(request, partition.train),
        "device": str(outcome.fitted.unfitted.device),
        "versions": versions(),
        "inputs": partition.inputs,
    }


def exports(
    request: Request, partition: Partition, outcome: Outcome, metadata: dict[str, Any]
) -> tuple[dict[str, bytes], dict[str, str]]:
    """By the name of its file, each export's content, and the message of each that failed."""
    # After cross-validation, the decoders that were scored are not the one that is exported.
    scored = None if partition.test is None else outcome.probabilities
    formats = ["torchscript", *request.spec.decoder_formats]
    try:
        training = provenance(outcome.fitted, Learnt(outcome.fitted.window).add(partition.learnt()))
        # A self-paced decoder takes windows, such as those that it was trained on.
        trials = partition.train if "commands" in metadata else outcome.trials
        decoders, errors = export.try_exports(
            outcome.fitted, trials, metadata, formats, training, scored
        )
    except Exception as error:
        message = f"The decoder cannot be exported ({cause(error)})."
        return {}, {export.FILES[name]: message for name in formats}
    return decoders, {name: str(error) for name, error in errors.items()}


def inputs_of(request: Request, resolved: RunSpec, partition: Partition) -> list[Path]:
    init = build_decoder(resolved).init
    return [
        *map(Path, partition.inputs),
        *([init.path] if init else []),
        *(request.sweep_inputs or ()),
    ]


def check_folder(request: Request, resolved: RunSpec, partition: Partition) -> None:
    """Refuse, before the training, to replace an input or a file that is someone's work."""
    spec = request.spec
    page = spec.report is True
    asked_for = {
        priors.FILE: "prior" in spec.export,
        filenames.SEARCH: search_space(resolved),
        filenames.ANALYSES: spec.analysis,
        filenames.COMMANDS: resolved.self_paced,
        filenames.PAGE: page,
        filenames.TABLES: page or spec.analysis or partition.by_day,
        filenames.FIGURES: page or spec.analysis or partition.by_day,
    }
    written = [
        *(filenames.RESULTS, filenames.FAILURE, filenames.PREDICTIONS, filenames.DIAGNOSTICS),
        *(filenames.METHODS, filenames.CONFIG),
        *(export.FILES[name] for name in ("torchscript", *spec.decoder_formats)),
        *(name for name, is_asked_for in asked_for.items() if is_asked_for),
    ]
    inputs, resuming = inputs_of(request, resolved, partition), request.sweep_inputs is not None
    ownership.check(request.folder, written, _STALE, inputs, resuming)


def write(
    folder: Path,
    inputs: Sequence[Path],
    results: dict[str, Any],
    decoders: dict[str, bytes],
    partition: Partition,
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
        write_predictions(stage / filenames.PREDICTIONS, outcome.trials, *predictions)
        for name, table in outcome.tables.items():
            storage.write_csv(stage / name, *table)
        with spared(filenames.DIAGNOSTICS, results):
            diagnostics = diagnose(outcome.fitted, partition.train)
            storage.write_json(stage / filenames.DIAGNOSTICS, diagnostics, indent=None)
        if outcome.searches:
            _write_search(stage / filenames.SEARCH, outcome.searches)
        if analyses:
            storage.write_json(stage / filenames.ANALYSES, analyses, indent=None)
        with spared(filenames.METHODS, results):
            methods.write_run(results, stage)
        if figures and not page and (analyses or results["days"]):
            from bcinet.report.run.analyses import write_items

            # They were asked for by name, so they are there without a page too.
            with spared(filenames.FIGURES, results):
                write_items(results, stage, stage)
        if page and filenames.DIAGNOSTICS not in results["unwritten"]:
            from bcinet.report.run.page import write_run_page

            with spared(filenames.PAGE, results):
                write_run_page(results, stage, stage)
        results["files"] = sorted(path.name for path in stage.iterdir() if path.is_file())
        (stage / filenames.CONFIG).parent.mkdir()
        text = yaml.dump(results["config"], Dumper=_Dumper, allow_unicode=True, sort_keys=False)
        (stage / filenames.CONFIG).write_text(text, encoding="utf-8")
        storage.write_json(stage / filenames.RESULTS, results)
