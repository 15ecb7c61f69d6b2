"""Finding the other people: among a data set's subjects, or in files."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from bcinet import progress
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


def _unreadable(subject: str, error: InputError) -> InputError:
    return InputError(f"transfer=others cannot read subject {subject}. {error}")


def _of_subject(data_set: DataSet, subject: str, extent: Interval) -> Trials:
    if data_set.options.channels:
        with suppress(InputError):
            return _with_days(data_set, subject, extent)
        # They may lack some of the chosen channels, and still have others in common.
        data_set = replace(data_set, options=replace(data_set.options, channels=None))
    try:
        return _with_days(data_set, subject, extent)
    except InputError as error:
        raise _unreadable(subject, error) from error


def other_subjects(data_set: DataSet, subject: str) -> list[Person]:
    people = []
    for name in (name for name in data_set.available_subjects() if name != subject):
        try:
            files = tuple(data_set.inputs(name))
        except InputError as error:
            raise _unreadable(name, error) from error
        people.append(Person(name, partial(_of_subject, data_set, name), files, data_set.strict))
    return people


def _readings(own: DatasetOptions, given: Mapping[str, Any]) -> Iterator[DatasetOptions]:
    """The new person's rate would replace a file's own, so it only serves files that lack one."""
    alike = {name: getattr(own, name) for name in _OF_READING}
    found = [
        DatasetOptions(**{"name": "files", "max_samples": own.max_samples, **keys, **rate, **given})
        for rate in ({}, {"sfreq": own.sfreq})
        for keys in (alike, {})
    ]
    return (options for index, options in enumerate(found) if options not in found[:index])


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
        return trials
    raise InputError(
        f"transfer.files cannot be read. {errors[0]} For these files, a key of dataset goes into "
        'transfer.options, like "transfer.options={sfreq:250}".'
    ) from errors[0]


def people_in_files(
    patterns: Sequence[str], own: DatasetOptions, given: Mapping[str, Any]
) -> list[Person]:
    """One for each value of ${subject}, or each subject of a BIDS folder. Else all are one's."""
    if prior := next((pattern for pattern in patterns if pattern.endswith(".pt")), None):
        raise InputError(
            f"transfer.files takes recordings. For a prior, give transfer.prior={prior}."
        )
    if not paths.find_subjects(patterns):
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
    # Each lab numbers its people from 1, so one name in two folders is two people.
    labs: dict[Path, list[str]] = defaultdict(list)
    for pattern in patterns:
        labs[Path(pattern.partition(paths.SUBJECT)[0] + "_").parent].append(pattern)
    people = []
    for folder, of_lab in labs.items():
        found = {pattern: paths.find_subjects([pattern]) for pattern in of_lab}
        if missing := [pattern for pattern in of_lab if not found[pattern]]:
            raise InputError(
                f"transfer.files={missing[0]} names no person. Check the path, and put "
                f"{paths.SUBJECT} into every path of the list or into none."
            )
        for name in paths.find_subjects(of_lab):
            theirs = tuple(pattern for pattern in of_lab if name in found[pattern])
            files = paths.expand(theirs, name, "transfer.files")
            read = partial(_of_files, own, {**given, "train": theirs}, name)
            label = f"{folder.name}/{name}" if len(labs) > 1 else name
            people.append(Person(label, read, tuple(files)))
    return people
