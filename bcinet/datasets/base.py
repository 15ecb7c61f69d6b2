"""What every data set offers."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, MutableMapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
from cachetools import LRUCache

from bcinet.errors import InputError, listing
from bcinet.io.options import DatasetOptions
from bcinet.progress import Noted
from bcinet.trials import Trials
from bcinet.trials.continuous import Cued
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

    def first_subject(self) -> str:
        return self.subjects()[0]

    def available_subjects(self) -> list[str]:
        return self.subjects()

    def resolve(self, subject: str | None) -> str:
        """The set's own name for `3`, `03` or `A03`."""
        if subject is None:
            return self.first_subject()
        known = self.subjects()
        number = re.fullmatch(r"(?:[abs]|sub-?)?0*(\d+)", subject.lower())
        for candidates in ({subject}, {subject.upper(), subject.lower()}, {number and number[1]}):
            if matching := [name for name in known if name in candidates]:
                return matching[0]
        raise InputError(
            f"dataset={self.name} has no subject {subject}. Choose from: {listing(known)}; or all."
        )


def numbers(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]
