"""From the `transfer` keys to the people, or the prior, that a decoder starts from."""

from collections.abc import Sequence
from typing import Any

from bcinet import values
from bcinet.config.spec import RunSpec
from bcinet.datasets import paths
from bcinet.datasets.base import DataSet
from bcinet.errors import InputError, listing
from bcinet.io.options import DatasetOptions
from bcinet.progress import note
from bcinet.transfer import sources
from bcinet.transfer.sources import Group, Person

# A user who sets any of these has chosen a decoder.
_OF_A_DECODER = (
    "model",
    "preprocess",
    "ensemble",
    "features",
    "model._target_",
    "finetune",
    "select.keep",
)
_OF_READING = (
    *("train_cues", "days", "events", "signal", "label", "axes", "sfreq", "tmin", "step", "unit"),
    *("classes", "channels"),
)


def with_best(spec: RunSpec) -> RunSpec:
    """The same spec with the members of `experiment=best`."""
    plain = {"model": "pipeline", "preprocess": "none", "finetune": False, "select.keep": None}
    return spec.with_keys(plain | spec.catalog.experiment("best"))


def with_prior_decoder(spec: RunSpec) -> RunSpec:
    """The default decoder takes no prior, so with one the default is `experiment=best`."""
    if not spec.transfer.prior or any(map(spec.is_set, _OF_A_DECODER)):
        return spec
    note("A prior serves tangent features, so the decoder is that of experiment=best.")
    return with_best(spec)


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


def _resolved(files: Sequence[Any]) -> set[Any]:
    return {file.resolve() for file in files}


def group_for(spec: RunSpec, data_set: DataSet, subject: str) -> Group | None:
    """The people that the keys name, less the subject, by name or by file."""
    transfer = spec.transfer
    if not spec.transfers or transfer.prior:
        return None
    people = sources.other_subjects(data_set, subject) if transfer.name == "others" else []
    taken = _resolved([file for person in people for file in person.files])
    target_files = _resolved(data_set.inputs(subject))
    # A lone recording is subject 1 for want of a name.
    is_named = not data_set.options.train or paths.find_subjects(data_set.options.train)
    for person in people_in_files(spec):
        if _resolved(person.files) & target_files or (
            is_named and person.name.rpartition("/")[2] == subject
        ):
            note(f"transfer.files holds the new person, as {person.name}, who is left out of it.")
        elif not _resolved(person.files) <= taken:
            people.append(person)
    if not people:
        remedy = (
            "Name other people's recordings, and tell them apart with ${subject}: "
            "'transfer.files=FOLDER/${subject}.fif'."
        )
        raise InputError(f"There is nobody to transfer from but the new person. {remedy}")
    simulated = transfer.name == "others" and data_set.name == "simulated"
    return Group(people, spec.dataset, simulated=simulated)
