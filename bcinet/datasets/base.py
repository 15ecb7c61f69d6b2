"""What every data set offers, and a subject's trials, ready to train on and kept for later jobs."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, MutableMapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
from cachetools import LRUCache

from bcinet.errors import InputError, listing
from bcinet.io.options import DatasetOptions
from bcinet.progress import Noted, note
from bcinet.storage import file_hash
from bcinet.trials import UNLABELLED, Trials, align, concatenate, leaks, screening
from bcinet.trials.continuous import Cued
from bcinet.trials.cutting import apply_classes
from bcinet.trials.quality import note_faults
from bcinet.values import Interval

_KEPT_BYTES = 2**29

# A subject's name, and all else that its trials depend on.
SubjectKey = tuple[Hashable, ...]


class Split(NamedTuple):
    """One subject's trials. `test` is None where the set has no split of its own."""

    train: Trials
    test: Trials | None = None


def _weight(split: Noted[Split]) -> int:
    """One subject is always kept, however large."""
    return min(sum(part.x.nbytes for part in split.value if part), _KEPT_BYTES)


KEPT: LRUCache[SubjectKey, Noted[Split]] = LRUCache(_KEPT_BYTES, _weight)


@dataclass
class DataSet(ABC):
    """Subjects, each with trials. `folder` holds its files, which it may `download`."""

    name: str
    options: DatasetOptions
    folder: Path
    download: bool

    # Whether a trial with any missing sample is dropped. Published sets score every trial.
    strict: ClassVar[bool] = False
    # The folds of cross-validation, unless `protocol.folds` says otherwise.
    folds: ClassVar[int] = 4
    # Whether `load` cuts trials to the `extent` it is given.
    follows_extent: ClassVar[bool] = False

    @property
    def key(self) -> Hashable:
        """Equal for data sets that give the same trials."""
        options = json.dumps(asdict(self.options), default=str)
        return type(self), self.name, options, self.folder, self.download

    def cache(self) -> MutableMapping[SubjectKey, Noted[Split]]:
        """Where a subject's trials are kept for the next job."""
        return KEPT

    @abstractmethod
    def subjects(self) -> list[str]: ...

    @abstractmethod
    def load(self, subject: str, extent: Interval) -> Split:
        """`extent` is the seconds from the cue that the decoder would like to read."""

    def continuous(self, subject: str) -> tuple[list[Cued], list[Cued]]:
        """The uncut recordings to train on, and any to test on."""
        raise InputError(
            f"dataset={self.name} gives cut trials only, and a self-paced decoder needs continuous "
            "recordings. Use dataset=files, physionet, bci4_2a or bci4_2b."
        )

    def inputs(self, subject: str) -> list[Path]:
        """The files that `load` will read, fetched if need be."""
        return []

    def training_inputs(self, subject: str) -> list[Path]:
        """Those of them that a user could hand to bcinet-predict, and that hold training trials."""
        return []

    def with_days(self, parts: list[Trials], subject: str) -> list[Trials]:
        """A subject's training part and any test part, with each trial's `day`."""
        return [
            replace(part, day=np.array([str(number + 1) for number in part.session], object))
            for part in parts
        ]

    def available_subjects(self) -> list[str]:
        return self.subjects()

    def resolve(self, subject: str | None) -> str:
        """The set's own name for `3`, `03` or `A03`. The default is its first subject."""
        known = self.subjects()
        if subject is None:
            return known[0]
        number = re.fullmatch(r"(?:[abs]|sub-?)?0*(\d+)", subject.lower())
        for candidates in ({subject}, {subject.upper(), subject.lower()}, {number and number[1]}):
            if matching := [name for name in known if name in candidates]:
                return matching[0]
        raise InputError(
            f"dataset={self.name} has no subject {subject}. Choose from: {listing(known)}; or all."
        )


def numbers(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def input_hashes(data_set: DataSet, subject: str) -> dict[str, str]:
    return {str(path): file_hash(path) for path in data_set.inputs(subject)}


def keep_only(subjects: Collection[str]) -> None:
    """Forget the other subjects' trials, when a sweep has done with them."""
    for key in [key for key in KEPT if key[0] not in subjects]:
        del KEPT[key]


def read_subject(data_set: DataSet, subject: str, extent: Interval) -> Split:
    """The subject's trials with the chosen classes, channels and rate, not yet screened."""
    parts = [part for part in data_set.load(subject, extent) if part is not None]
    known = [[*part.channels, *(bad.channel for bad in part.bads)] for part in parts]
    align.check_bads(data_set.options.bads, (name for names in known for name in names))
    return Split(*(_with_options(part, data_set) for part in parts))


def load_subject(data_set: DataSet, subject: str, extent: Interval) -> Split:
    """As `read_subject`, and kept for the next job."""
    hashes, kept = tuple(input_hashes(data_set, subject).items()), data_set.cache()
    key = subject, data_set.key, hashes, data_set.follows_extent and extent
    if key not in kept:
        kept[key] = Noted(lambda: read_subject(data_set, subject, extent))
    return kept[key].get()


def joined(train: Trials, test: Trials | None = None) -> Trials:
    """Both parts of a subject's trials, in recording order."""
    if test is None:
        return train
    both = concatenate(align.over_shared_time([train, test]))
    if len(np.intersect1d(train.number, test.number)):
        return both
    # The parts lie mixed in one recording, and are numbered through.
    both = replace(both, number=np.r_[train.number, test.number], run=np.r_[train.run, test.run])
    return both.take(both.number.argsort())


def _with_options(trials: Trials, data_set: DataSet) -> Trials:
    options = data_set.options
    if options.classes:
        trials = apply_classes(trials, options.classes)
    if options.channels:
        remedy = "Check dataset.channels, or the experiment that sets it."
        trials = align.pick_channels(trials, options.channels, f"dataset={data_set.name}", remedy)
    trials = align.without_bads(trials, options.bads)
    return align.resample(trials, options.resample) if options.resample else trials


def usable(split: Split, window: Interval, data_set: DataSet) -> Split:
    """Screened trials, in the classes that the training part holds."""
    train = screening.screen(split.train, window, data_set.options, data_set.strict)
    test = split.test and align.over_time_of(split.test, split.train, window)
    test = test and screening.screen(test, window, data_set.options, data_set.strict)
    if data_set.strict and len(train):
        train = leaks.guard(train, test, window, data_set.folds)
    train = train.relabel([train.classes[label] for label in np.unique(train.y)])
    if len(train.classes) < 2:
        dropped = f" {len(train.dropped)} were dropped: {train.reasons}." if train.dropped else ""
        held = f"one class only ({train.classes[0]})" if train.classes else "no class"
        raise InputError(
            f"The training trials hold {held}, and a decoder needs two.{dropped} "
            "Check the labels, dataset.classes and dataset.events."
        )
    if test is None:
        note_faults({"the trials": train})
        return Split(train)
    test = _in_classes(test, train.classes)
    note_faults({"the training trials": train, "the test trials": test})
    return Split(train, test)


def _in_classes(test: Trials, classes: tuple[str, ...]) -> Trials:
    present = [test.classes[label] for label in np.unique(test.y)]
    test = test.relabel(classes)
    unknown = listing(name for name in present if name not in classes)
    reason = f"its class ({unknown}) is not among the training trials"
    test = test.drop(test.y == UNLABELLED, reason)
    if not len(test):
        raise InputError(
            f"No test trial is left to score ({test.reasons}). The training classes are "
            f"{listing(classes)}: check the test labels and dataset.events."
        )
    if absent := [name for name in classes if name not in present]:
        note(f"The test trials hold no {listing(absent)}.")
    return test
