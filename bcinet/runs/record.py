"""The fields of a run's results: what was asked for, what was read, and what was found."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from bcinet import terminal
from bcinet.config import RunSpec, arguments
from bcinet.deploy import export
from bcinet.errors import counted, listing
from bcinet.evaluation.diagnostics import removed_sources
from bcinet.evaluation.metrics import transfer_rate
from bcinet.evaluation.partition import FINAL, Outcome, Partition
from bcinet.evaluation.search import Search, describe
from bcinet.io.channels import REGIONS, in_region
from bcinet.parts import dotted_name
from bcinet.progress import muted, note
from bcinet.transfer.target import notes_on
from bcinet.trials import Trials
from bcinet.trials.folds import come_in_blocks, runs_hold_own_classes

_MOST_NAMES = 500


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
    if not (come_in_blocks(in_order) or runs_hold_own_classes(outcome.trials)):
        return []
    return [
        "The scored trials' classes come in long blocks or in runs of their own. Adaptation takes "
        "that for drift and removes it, which lowers the score. Use adapt=false, or mix them."
    ]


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


def fields_of(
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
        "adapted": metadata["adaptive"],
        "itr": transfer_rate(scores, round(end - min(fitted.window.low, 0), 3)),
        "days": _days(partition, outcome) if partition.by_day else None,
        "warnings": _adaptation_warnings(outcome) if metadata["adaptive"] else [],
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
        "n_dropped": len(dropped),
        "dropped": dropped,
        "config": config | {"protocol": config["protocol"] | {"name": partition.protocol}},
        "unused_keys": _with_idle_region(facts["unused_keys"], spec, partition.train),
        "device": str(fitted.unfitted.device),
        "inputs": partition.inputs,
        **outcome.fields,
    }
