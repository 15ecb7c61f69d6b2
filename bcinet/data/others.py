"""Finding the other people: among a data set's subjects, or in files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bcinet import progress
from bcinet.data.classes import apply_classes
from bcinet.data.loading import joined, read_subject
from bcinet.data.options import DatasetOptions
from bcinet.data.people import Person
from bcinet.data.rules import UNTIMED
from bcinet.data.sets import paths
from bcinet.data.sets.base import DataSet
from bcinet.data.sets.files import Files
from bcinet.data.trials import Trials
from bcinet.errors import InputError, listing
from bcinet.values import Interval

# How the new person's files are read. Other people's are first tried in the same way.
_OF_READING = ("events", "signal", "label", "axes", "step")


def _with_days(data_set: DataSet, subject: str, extent: Interval) -> Trials:
    # Each person's remarks would bury those on the new person.
    with progress.muted():
        parts = [part for part in read_subject(data_set, subject, extent) if part is not None]
        return joined(*data_set.with_days(parts, subject))


def _of_subject(data_set: DataSet, subject: str, extent: Interval) -> Trials:
    try:
        return _with_days(data_set, subject, extent)
    except InputError as error:
        raise InputError(f"transfer=others cannot read subject {subject}. {error}") from error


def other_subjects(data_set: DataSet, subject: str) -> list[Person]:
    read = partial(partial, _of_subject, data_set)
    return [
        Person(name, read(name), tuple(data_set.inputs(name)), data_set.strict)
        for name in data_set.available_subjects()
        if name != subject
    ]


def _readings(own: DatasetOptions, given: Mapping[str, Any]) -> Iterator[DatasetOptions]:
    """The new person's rate would replace a file's own, so it only serves files that lack one."""
    alike = {name: getattr(own, name) for name in _OF_READING}
    found = [
        DatasetOptions(**{"name": "files", "max_samples": own.max_samples, **keys, **rate, **given})
        for rate in ({}, {"sfreq": own.sfreq})
        for keys in (alike, {})
    ]
    return (options for index, options in enumerate(found) if options not in found[:index])


def _named_alike(trials: Trials, own: DatasetOptions) -> Trials:
    """`dataset.classes` names numbered classes in order, for other people as for the new one."""
    with suppress(InputError):
        if own.classes and (named := apply_classes(trials, own.classes)).renamed:
            return named
    return trials


def _of_files(
    own: DatasetOptions, given: Mapping[str, Any], subject: str, extent: Interval
) -> Trials:
    def read(options: DatasetOptions) -> Trials:
        return _with_days(Files("files", options, Path(), False), subject, extent)

    errors = []
    for options in _readings(own, given):
        try:
            trials = read(options)
        except InputError as error:
            errors.append(error)
            continue
        if own.tmin and any(UNTIMED in remark for remark in trials.remarks):
            trials = read(replace(options, tmin=own.tmin))
        return _named_alike(trials, own)
    raise InputError(
        f"transfer.files cannot be read. {errors[0]} For these files, a key of dataset goes into "
        'transfer.options, like "transfer.options={sfreq:250}".'
    ) from errors[0]


def people_in_files(
    patterns: Sequence[str], own: DatasetOptions, given: Mapping[str, Any]
) -> list[Person]:
    """One for each value of ${subject}, or each subject of a BIDS folder. Else all are one's."""
    if not (names := paths.find_subjects(patterns)):
        if any(paths.SUBJECT in pattern for pattern in patterns):
            raise InputError(f"transfer.files={listing(patterns)} matches no file. Check the path.")
        files = paths.expand(patterns, "1", "transfer.files")
        if files[1:]:
            progress.note(
                f"The {len(files)} files of transfer.files are taken for one person's. If they "
                f"are several people's, tell them apart with {paths.SUBJECT}."
            )
        read = partial(_of_files, own, {**given, "train": tuple(patterns)}, "1")
        return [Person(files[0].name, read, tuple(files))]
    people = []
    for name in names:
        # A list may hold one pattern for each lab, and most people are then in one of them only.
        theirs = tuple(p for p in patterns if name in (paths.find_subjects([p]) or [name]))
        read = partial(_of_files, own, {**given, "train": theirs}, name)
        people.append(Person(name, read, tuple(paths.expand(theirs, name, "transfer.files"))))
    return people
