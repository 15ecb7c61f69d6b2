"""From the `transfer` keys, or that argument in Python, to the people or the prior they name."""

from ast import literal_eval
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bcinet import values
from bcinet.config.spec import RunSpec
from bcinet.datasets import InMemory, paths
from bcinet.datasets.base import DataSet
from bcinet.errors import InputError, listing
from bcinet.io.options import DatasetOptions
from bcinet.progress import note
from bcinet.training.plan import Unfitted, wanted_extent
from bcinet.transfer import pretrained, priors, sources
from bcinet.transfer.sources import Group, Person
from bcinet.trials import Trials
from bcinet.trials.arrays import Layout, as_trials, classes_of, is_raw, joined, labels_of, one_each
from bcinet.trials.cutting import shared_classes

# A user who sets any of these has chosen a decoder.
_OF_A_DECODER = (
    *("model", "model._target_", "ensemble", "preprocess", "finetune", "select.keep"),
    *("hidden", "epochs", "optimizer"),
)
_PLAIN = {"model": "pipeline", "preprocess": "none", "finetune": False, "select.keep": None}
_OF_READING = (
    *("train_cues", "days", "events", "signal", "label", "axes", "sfreq", "tmin", "step", "unit"),
    *("classes", "channels"),
)


def with_best(spec: RunSpec) -> RunSpec:
    """The same spec with the members of `experiment=best`."""
    return spec.with_keys(_PLAIN | spec.catalog.experiment("best"))


def stored_prior(spec: RunSpec) -> priors.Prior | None:
    if spec.transfer.name == "pretrained":
        return pretrained.read(spec.self_paced)
    return priors.read(spec.transfer.prior) if spec.transfer.prior else None


def names_a_prior(spec: RunSpec) -> bool:
    return spec.transfer.name == "pretrained" or bool(spec.transfer.prior)


def _has_chosen_a_decoder(spec: RunSpec) -> bool:
    return (
        any(map(spec.is_set, _OF_A_DECODER))
        or (spec.is_set("features") and spec.features != ("auto",))
        or (spec.is_set("head") and spec.choice("head") != "ridge")
    )


def _default_decoder(spec: RunSpec) -> RunSpec:
    best = with_best(spec)
    if spec.transfer.name != "pretrained":
        note("A prior serves tangent features, so the decoder is that of experiment=best.")
        return best
    members = pretrained.members()
    if spec.config["protocol"]["train_trials"] != 0:
        # These read more channels and delays, or learn filters, which only labels can make use of.
        members += best.ensemble or ()
    return best.with_keys({"ensemble": members})


def _joined_by_tangents(spec: RunSpec) -> RunSpec:
    """The chosen decoder, beside the prior's tangent members, which together weigh as much."""
    tangents = pretrained.members()
    if spec.transfer.name != "pretrained":
        listed = with_best(spec).ensemble or ()
        tangents = [keys for keys in listed if keys.get("features", "tangent") == "tangent"]
    chosen = spec.ensemble or ({"weight": 1},)
    weights = values.several(values.positive)(
        "ensemble's weight", [k.get("weight", 1) for k in chosen]
    )
    shared = _PLAIN | {
        "features": "tangent",
        "head": "ridge",
        "weight": sum(weights) / len(tangents),
    }
    # A decoder streams only if all its filters are causal.
    shared["filter"] = "causal" if spec.choice("filter") == "causal" else "fir"
    return spec.with_keys({"ensemble": [*(keys | shared for keys in tangents), *chosen]})


def with_prior_decoder(spec: RunSpec, takes_a_prior: Callable[[RunSpec], bool]) -> RunSpec:
    """A prior serves tangent members, so a decoder that has none gets some."""
    if not names_a_prior(spec):
        return spec
    if not (spec.self_paced or _has_chosen_a_decoder(spec)):
        return _default_decoder(spec)
    if spec.self_paced or takes_a_prior(spec):
        return spec
    note(
        "A prior serves tangent features, so those join the chosen decoder. That one learns from "
        "the target subject alone, and earns its weight once each class has three labelled trials."
    )
    return _joined_by_tangents(spec)


def check_prior_stands_alone(spec: RunSpec) -> None:
    keys, others = spec.transfer, "transfer=others, transfer.files and export=prior"
    if keys.name == "pretrained" and keys.prior:
        raise InputError("transfer=pretrained and transfer.prior are two priors. Leave one out.")
    if names_a_prior(spec) and (keys.name == "others" or keys.files or "prior" in spec.export):
        name = "transfer.prior" if keys.prior else "transfer=pretrained"
        raise InputError(
            f"A prior holds no trials, so no source subject can be added to it. Give {name} "
            f"without {others}."
        )


def reading_options(spec: RunSpec) -> dict[str, Any]:
    given, parsers = spec.transfer.options or {}, values.parsers(DatasetOptions)
    if unknown := [name for name in given if name not in _OF_READING]:
        raise InputError(
            f"transfer.options has no {unknown[0]}. Choose from: {listing(_OF_READING)}."
        )
    return {name: parsers[name](f"transfer.options.{name}", item) for name, item in given.items()}


def people_in_files(spec: RunSpec) -> list[Person]:
    patterns, given = spec.transfer.files, reading_options(spec)
    return sources.people_in_files(patterns, spec.dataset, given) if patterns else []


def _resolved(files: Sequence[Path]) -> set[Path]:
    return {file.resolve() for file in files}


def group_for(spec: RunSpec, data_set: DataSet, subject: str) -> Group | None:
    """The people that the keys name, less the subject, by name or by file."""
    transfer = spec.transfer
    if spec.transfers and transfer.name == "pretrained":
        pretrained.refuse_its_people(spec.dataset, subject)
    if not spec.transfers or names_a_prior(spec):
        return None
    people = sources.other_subjects(data_set, subject) if transfer.name == "others" else []
    taken = _resolved([file for person in people for file in person.files])
    target_files = _resolved(data_set.inputs(subject))
    # A lone recording is subject 1 for want of a name.
    is_named = not data_set.options.train or paths.find_subjects(data_set.options.train)
    for person in people_in_files(spec):
        files, has_the_name = _resolved(person.files), person.name.rpartition("/")[2] == subject
        if files & target_files or (is_named and has_the_name):
            note(f"transfer.files holds the target subject, as {person.name}, who is left out.")
        elif not files <= taken:
            people.append(person)
    if not people:
        raise InputError(
            "There is nobody to transfer from but the target subject. Name source subjects' "
            "recordings, and tell them apart with ${subject}: "
            "'transfer.files=FOLDER/${subject}.fif'."
        )
    simulated = transfer.name == "others" and data_set.name == "simulated"
    return Group(people, spec.dataset, simulated=simulated)


_FORMS = (
    'transfer takes "pretrained", one prior.pt, source subjects\' files, or a list with each '
    "subject's Trials, Epochs or pair (X, y)."
)


def transfer_keys(transfer: Any) -> dict[str, Any]:
    """People who are given as trials take the place of a data set's other subjects."""
    if transfer is None or (isinstance(transfer, str) and transfer == "none"):
        return {}
    if isinstance(transfer, str) and transfer == "pretrained":
        return {"transfer": transfer}
    items = list(transfer) if isinstance(transfer, list | tuple) else [transfer]
    if not items or not isinstance(transfer, list | tuple | str | Path) or transfer == "others":
        raise InputError(_FORMS)
    if isinstance(items[0], np.ndarray):
        raise InputError(f"{_FORMS} One subject's pair goes in a list too: [(X, y)].")
    if not all(isinstance(item, str | Path) for item in items):
        return {"transfer": "others"}
    if not any(Path(item).suffix == ".pt" or Path(item, priors.FILE).is_file() for item in items):
        return {"transfer.files": list(map(str, items))}
    if items[1:]:
        raise InputError(f"A prior cannot be joined with anything else. {_FORMS}")
    return {"transfer.prior": str(items[0])}


def event_names(X: Any, labels: Any) -> tuple[str, ...]:
    """What Epochs call the sorted classes, if the labels are their event numbers."""
    if not hasattr(X, "events") or not np.array_equal(labels, X.events[:, 2]):
        return ()
    by_code = {code: name for name, code in X.event_id.items()}
    names = tuple(by_code.get(code, str(code)) for code in np.unique(labels).tolist())
    return () if any(map(str.isdecimal, names)) else names


def as_person(
    number: int, given: Any, options: DatasetOptions, layout: Layout, by_name: bool
) -> Person:
    """Another person's `Trials`, Raw, Epochs, or X and y. `by_name` prefers event names."""
    name = f"person {number}"
    if isinstance(given, Trials):
        return Person(name, lambda _: given, strict=False)
    if is_raw(given):
        data_set = InMemory.of(given, None, options)
        return Person(name, partial(sources.with_days, data_set, "1"))
    X, y = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
    if y is None and not hasattr(X, "events"):
        raise InputError(f"{_FORMS} Item {number} of it is a {type(given).__name__}.")
    X = joined(X)
    labels = labels_of(X, y)
    try:
        # The target subject's tmin would replace that of these Epochs.
        person_layout = layout._replace(tmin=None) if hasattr(X, "events") else layout
        trials = as_trials(X, options, person_layout)
        classes, indices = classes_of(one_each(labels, len(trials)))
    except InputError as error:
        raise InputError(f"Subject {number} of transfer cannot be used. {error}") from error
    names = event_names(X, labels) if by_name else ()
    trials = replace(trials, y=indices, classes=names or tuple(map(str, classes)))
    return Person(name, lambda _: trials, strict=False)


def note_other_lengths(transfer: object, n_times: int) -> None:
    """An array cannot state its rate, so its length is the only sign of another."""
    for number, given in enumerate(transfer if isinstance(transfer, list | tuple) else (), start=1):
        X = given[0] if isinstance(given, tuple | list) else None
        if isinstance(X, np.ndarray) and X.shape[-1] != n_times:
            note(
                f"Subject {number} of transfer has {X.shape[-1]} samples a trial, and X has "
                f"{n_times}. Both are read with the same sfreq and tmin. If theirs differ, give "
                "their trials as Epochs."
            )


def _their_names(unfitted: Unfitted) -> tuple[str, ...]:
    assert unfitted.transfer
    source = unfitted.transfer.source
    if isinstance(source, Group):
        return source.people[0].read(wanted_extent(unfitted)).classes
    assert isinstance(source, priors.Prior)
    return source.classes


def names_to_match(unfitted: Unfitted, X: Any, labels: Any) -> tuple[str, ...]:
    """Event numbers differ between labs, so Epochs go by their names if the others have those."""
    names = event_names(X, labels) if unfitted.transfer else ()
    return names if names and len(shared_classes(_their_names(unfitted), names)) > 1 else ()


def their_classes(unfitted: Unfitted) -> np.ndarray:
    """Without labels, the classes are the prior's or the first other person's."""
    names = _their_names(unfitted)
    try:
        return np.array(sorted(map(literal_eval, names)))
    except (ValueError, SyntaxError, TypeError):
        return np.array(sorted(names))


def respelt(y: Any, classes: np.ndarray) -> Any:
    """Labels in the spelling of a decoder's `classes`, which source subjects' may have given it."""
    if y is None or classes.dtype.kind != "U" or np.ndim(y) != 1:
        return y
    names = shared_classes([label for label in set(y) if isinstance(label, str)], classes.tolist())
    return np.array([names.get(label, label) for label in y]) if names else y
