"""A run's `Results`, and their fields: what was asked for, what was read, and what was found."""

import copy
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import PrivateAttr

from bcinet import terminal
from bcinet.config import RunSpec, arguments
from bcinet.deploy import export
from bcinet.errors import InputError, counted, in_words, listing
from bcinet.evaluation import shifts
from bcinet.evaluation.alarms import alarms
from bcinet.evaluation.diagnostics import learnt_bands, removed_sources
from bcinet.evaluation.metrics import transfer_rate
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.evaluation.search import Search, describe
from bcinet.io.channels import REGIONS, in_region
from bcinet.models.decoder import Decoder
from bcinet.parts import dotted_name
from bcinet.progress import muted, note
from bcinet.report.methods import sentences
from bcinet.runs import files
from bcinet.runs.files import Scored
from bcinet.storage import filenames
from bcinet.storage.records import LearntBand, StoredResults
from bcinet.training.fitted import trainable_copy
from bcinet.transfer.target import notes_on
from bcinet.trials import UNLABELLED, Trials
from bcinet.trials.folds import come_in_blocks, runs_hold_own_classes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES = 500
_NOTABLE_LOSS = 0.03
_SHOWN = ("dataset", "subject", "protocol", "accuracy", "accuracy_interval", "chance", "n_test")


class Results(StoredResults):
    """What `bcinet.evaluate` returns.

    Each field of `results.json` is an attribute, such as `accuracy`, `chance_limit`, `confusion`
    and `notes`. The file's field `decoder` is `metadata` here. `to_dict` gives them as plain data.

    Attributes
    ----------
    decoder
        The fitted torch module, on the CPU and with its `metadata`, as `bcinet.load` gives one.
        After a cross-validation it is fitted on all the trials.

    Examples
    --------
    >>> import bcinet
    >>> results = bcinet.evaluate(None, dataset="simulated", head="lda")
    >>> results.classes == results.decoder.metadata["classes"]
    True
    >>> figure = results.plot("confusion")
    """

    # None where a sweep has `reused` the run in its folder.
    _run: Scored | None = PrivateAttr(None)

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        return ((name, getattr(self, name)) for name in _SHOWN)

    @property
    def reused(self) -> bool:
        return self._run is None

    @property
    def _scored(self) -> Scored:
        assert self._run
        return self._run

    @cached_property
    def decoder(self) -> Decoder:
        # A copy, so that training it changes nothing that `save` writes.
        decoder = trainable_copy(self._scored.outcome.fitted.decoder).cpu()
        decoder.metadata = copy.deepcopy(self.metadata)
        return decoder

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the folder that `bcinet-train` writes, with the exported decoder and the page.

        The decoder is the one that was scored, even if `decoder` has been trained further since.
        It replaces an earlier run there, and refuses to replace a file that bcinet did not write.
        """
        run, path = self._scored, Path(folder).expanduser()
        files.check(path, run.spec, run.partition)
        run.export(self)
        files.write(path, run, self)
        check_complete(self, path)

    def plot(self, name: str) -> "Figure":
        """A matplotlib figure of the run's page, such as `"roc"`. An unknown name lists them."""
        from bcinet.report.run import run_page

        return run_page(self._scored.records(self)).figure(str(name))


class IncompleteRunError(InputError):
    """The run was scored, as its `results` say, but lacks some of its steps or files."""

    def __init__(self, message: str, results: Results) -> None:
        super().__init__(message)
        self.results = results


def typed_keys(spec: RunSpec) -> list[str]:
    return list(map(arguments.key_of, spec.overrides))


def _command(spec: RunSpec) -> str:
    """It names the data set and the subject, even where the run was left to find them."""
    subject, chosen = spec.subject or "", spec.choices["dataset"]
    pinned = {
        "dataset": spec.dataset.name if chosen == "auto" else chosen,
        "subject": subject if subject.isalnum() else arguments.quoted(subject),
    }
    rest = [word for word in spec.overrides if arguments.key_of(word) not in pinned]
    return terminal.shell_command(["bcinet-train", *map("=".join, pinned.items()), *rest])


def _storable(value: Any) -> Any:
    """From Python, a config may hold classes and objects. Their names stand for them."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_storable, value))
    return dotted_name(value if hasattr(value, "__qualname__") else type(value))


def as_asked(spec: RunSpec) -> dict[str, Any]:
    """How to repeat the run. Its `auto` keys are not yet settled."""
    return {"command": _command(spec), "config": _storable(spec.config)}


def _dropped(partition: Partition) -> list[dict[str, Any]]:
    nouns = {"train": "training trial" if partition.test else "trial", "test": "test trial"}
    dropped = [
        {"part": part, "trial": trial, "reason": reason}
        for part, trials in (("train", partition.train), ("test", partition.test))
        for trial, reason in sorted(trials.dropped if trials else ())
    ]
    for (part, reason), count in Counter((row["part"], row["reason"]) for row in dropped).items():
        note(f"Dropped {counted(count, nouns[str(part)])}: {reason}.")
    return dropped


def _days(partition: Partition, outcome: Outcome) -> list[dict[str, Any]]:
    right, days = outcome.answers == outcome.trials.y, []
    with muted():
        folds = partition.folds()
    for fold in folds:
        y = partition.train.y[fold.test]
        days.append(
            {
                "day": partition.train.day[fold.test[0]],
                "trained_on": list(dict.fromkeys(partition.train.day[fold.train])),
                "n_train": len(fold.train),
                "n_test": len(y),
                "accuracy": float(right[outcome.fold == fold.number].mean()),
                "accuracy_interval": outcome.interval(fold.number),
                "chance": float(np.bincount(y).max() / len(y)),
            }
        )
    return days


def _adaptation_warnings(outcome: Outcome) -> list[str]:
    """The scored labels are read for this warning alone, after every prediction is made."""
    in_order = outcome.trials.y[outcome.fold.argsort(kind="stable")]
    if outcome.frozen_accuracy < outcome.accuracy + _NOTABLE_LOSS:
        return []
    if not (come_in_blocks(in_order) or runs_hold_own_classes(outcome.trials)):
        return []
    return [
        "The scored trials' classes come in long blocks or in runs of their own, and adaptation "
        f"took some of that for drift: frozen, the decoder scores {outcome.frozen_accuracy:.1%}. "
        "Use adapt=false, or mix the classes."
    ]


def _warnings(partition: Partition, outcome: Outcome) -> list[str]:
    trials, fitted, probabilities = outcome.trials, outcome.fitted, outcome.probabilities
    record = fitted.transferred.record if fitted.transferred else None
    untaught = record["own_classes"] if record and not record["labelled"] else []
    y = np.where(np.isin(trials.classes, untaught)[trials.y], UNLABELLED, trials.y)
    causes, sizes = shifts.causes(partition, outcome), partition.taken["train"]
    warnings = alarms(
        probabilities,
        y,
        trials.classes,
        causes,
        adapted=outcome.adapted,
        sizes=sizes if fitted.n_train else {},
        # Folds of one recording share its codes, and may score below chance on noise.
        may_swap=bool(record or partition.test or partition.by_day),
    )
    if (y == UNLABELLED).any():
        warnings.append(
            f"The decoder cannot answer {in_words(untaught, 'or')}, which the other people did not "
            "teach it. Give it labelled trials (protocol.train_trials), or leave out what it lacks "
            "(dataset.classes)."
        )
    return warnings + _adaptation_warnings(outcome)


def _search(searches: Mapping[int | str, Search]) -> dict[str, Any]:
    winners = {
        name: {key: describe(key, value) for key, value in search.winner.items()}
        for name, search in searches.items()
    }
    return {
        "winner": winners.pop(FINAL),
        "optimistic_accuracy": searches[FINAL].accuracy,
        "cells": sum(block.accuracy.size for block in searches[FINAL].blocks),
        "fold_winners": list(winners.values()),
    }


def _with_idle_region(unused: list[str], spec: RunSpec, trials: Trials) -> list[str]:
    """Whether a region leaves any channel out shows only in the recording."""
    region, count = spec.region, len(trials.channels)
    is_named = region in REGIONS and region != "all"
    if not is_named or "region" in unused or "region" not in typed_keys(spec):
        return unused
    if len(in_region(trials.channels, region)) < count:
        return unused
    note(f"region={region} has no effect: all {count} channels are used.")
    return [*unused, "region"]


def _metadata(spec: RunSpec, partition: Partition, outcome: Outcome) -> dict[str, Any]:
    metadata = export.describe(outcome.fitted, partition.train, spec.dataset)
    metadata["trained_on"] = list(dict.fromkeys(metadata["trained_on"] + partition.trained_on))
    if ignored := metadata["ignored_channels"]:
        note(f"The decoder ignores flat, duplicated or reference channels: {listing(ignored)}.")
    return metadata | outcome.metadata


def _fields_of(
    spec: RunSpec, partition: Partition, outcome: Outcome, facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Of a run that has just been scored. `facts` are those that were known before."""
    fitted, dropped = outcome.fitted, _dropped(partition)
    metadata, scores = _metadata(spec, partition, outcome), outcome.scores()
    transfer = fitted.transferred.record if fitted.transferred else None
    for remark in notes_on(transfer) if transfer else ():
        note(remark)
    others = transfer["people"] if transfer and spec.transfer.name == "others" else []
    # From the cue, or from any earlier start of the window, to the last sample that is read.
    end = metadata["tmin"] + metadata["n_times"] / metadata["sfreq"]
    right, config = outcome.answers == outcome.trials.y, facts["config"]
    return {
        **facts,
        **scores,
        "dataset": spec.dataset.name,
        "subject": spec.subject,
        "protocol": partition.protocol,
        "simulated": metadata["simulated"],
        "adapted": outcome.adapted,
        "accuracy_frozen": outcome.frozen_accuracy,
        "itr": transfer_rate(scores, round(end - min(fitted.window.low, 0), 3)),
        "days": _days(partition, outcome) if partition.by_day else None,
        "warnings": [] if spec.self_paced else _warnings(partition, outcome),
        "fold_accuracies": [
            float(right[outcome.fold == fold].mean()) for fold in range(outcome.fold.max() + 1)
        ],
        "classes": list(partition.train.classes),
        "n_train": fitted.n_train,
        "train_subjects": list(dict.fromkeys([*partition.train_subjects, *others])),
        "transfer": transfer,
        "search": _search(outcome.searches) if outcome.searches else None,
        "features": fitted.feature_names if len(fitted.feature_names) <= _MOST_NAMES else [],
        "ssa_removed": removed_sources(fitted),
        "metadata": metadata,
        "taken": partition.taken,
        "channel_levels": [] if spec.self_paced else shifts.channel_levels(partition),
        "n_dropped": len(dropped),
        "dropped": dropped,
        "config": config | {"protocol": config["protocol"] | {"name": partition.protocol}},
        "unused_keys": _with_idle_region(facts["unused_keys"], spec, partition.train),
        "device": str(fitted.unfitted.device),
        "inputs": partition.inputs,
        **outcome.fields,
    }


def results_of(run: Scored, facts: Mapping[str, Any]) -> Results:
    """Of a run that has just been scored. `facts` are the fields that were known before."""
    spec, partition, outcome = run.spec, run.partition, run.outcome
    results = Results(**_fields_of(spec, partition, outcome, facts))
    results._run = run
    with files.spared(filenames.DIAGNOSTICS, results):
        results.learnt_bands = [LearntBand(**band) for band in learnt_bands(run.learnt)]
    with files.spared(filenames.METHODS, results):
        results.methods = sentences.sentences(spec, partition, outcome, results.metadata)
        if spec.self_paced:
            from bcinet.self_paced.sentences import reworded

            results.methods = reworded(results.methods, partition, outcome)
    return results


def check_complete(results: Results, folder: Path | None) -> None:
    """Raise if a step or a file could not be made."""
    if not (why := results.why_unwritten):
        return
    place = "this error's results"
    if folder:
        place = f"{folder}: {listing([filenames.RESULTS, *results.files])}"
    rest = f"The rest of the run, whose accuracy is {results.accuracy:.1%}, is in {place}."
    raise IncompleteRunError(f"{why} {rest}", results)
