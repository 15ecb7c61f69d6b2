"""What a run adds to its score: each day's, the permutation test, and the analyses."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from bcinet.config.experiment import build_experiment, without_records
from bcinet.data.folds import come_in_blocks, runs_hold_own_classes
from bcinet.errors import in_words
from bcinet.evaluation.protocols import UnservedError
from bcinet.evaluation.studies import Outcome, Study
from bcinet.models.decoder import AdaptiveDecoder
from bcinet.progress import muted, note
from bcinet.runs.request import Request
from bcinet.runs.sparing import spared


def by_day(study: Study, outcome: Outcome) -> list[dict[str, Any]] | None:
    if not study.by_day:
        return None
    right, days = outcome.probabilities.argmax(1) == outcome.trials.y, []
    with muted():
        folds = study.folds()
    for fold in folds:
        own, y = right[outcome.fold == fold.number], study.train.y[fold.test]
        days.append(
            {
                "day": study.train.day[fold.test[0]],
                "trained_on": list(dict.fromkeys(study.train.day[fold.train])),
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
    study: Study,
    outcome: Outcome,
) -> dict[str, Callable[[], None]]:
    """The permutation test and the analyses, by name. Each adds to `results` and `analyses`."""
    settings = request.settings
    if not (settings.permutations or settings.analysis):
        return {}
    from bcinet.evaluation.analyses.subject import Subject
    from bcinet.evaluation.permutations import permutation_test

    # The further fits write no logs and no checkpoints.
    changes = without_records(settings) | {"device": results["device"]}
    group = transfer.group if (transfer := outcome.fitted.recipe.transfer) else None
    with muted():
        experiment = build_experiment(settings, changes, group=group)
    subject = Subject(experiment, study, outcome, request.data_set, request.subject)

    def permute() -> None:
        if len(np.unique(outcome.trials.y)) < 2:
            raise UnservedError("the scored trials hold one class only")
        window = outcome.fitted.window if request.data_set.strict else None
        count = settings.permutations
        test = permutation_test(experiment, study, count, results["accuracy"], window)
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

    first = {"The permutation test": permute} if settings.permutations else {}
    return first | {f"analysis={name}": partial(analyse, name) for name in settings.analysis}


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
