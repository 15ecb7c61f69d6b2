"""Which trials train a decoder, and which score it.

A protocol is a class with one or both of two methods. `select(cohort)` gives the training trials
and any test trials. Without test trials, `split(trials)` yields each fold's rows to train on and
rows to score.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bcinet import values
from bcinet.data.align import align
from bcinet.data.folds import make_folds
from bcinet.data.loading import load_subject
from bcinet.data.sets.base import DataSet, Split
from bcinet.data.trials import Trials, concatenate
from bcinet.errors import InputError
from bcinet.values import Interval, checked


@dataclass
class Cohort:
    """A data set's subjects, as a protocol sees them. `subject` is the one to be scored."""

    data_set: DataSet
    subject: str
    extent: Interval
    # The subjects that were read.
    read: list[str] = field(default_factory=list)

    def others(self) -> list[str]:
        return [name for name in self.data_set.available_subjects() if name != self.subject]

    def load(self, subject: str | None = None) -> Split:
        """A subject's training part, and its test part if it has one."""
        subject = subject or self.subject
        if subject not in self.read:
            self.read.append(subject)
        return load_subject(self.data_set, subject, self.extent)

    def pooled(self, subject: str | None = None) -> Trials:
        """Both parts, in recording order."""
        train, test = self.load(subject)
        if test is None:
            return train
        if len(np.intersect1d(train.number, test.number)):
            return concatenate([train, test])
        # The parts lie mixed in one recording, and are numbered through.
        joined = replace(
            concatenate([train, test]),
            number=np.r_[train.number, test.number],
            run=np.r_[train.run, test.run],
        )
        return joined.take(joined.number.argsort())


class Holdout:
    """Trains on the data set's training part, and scores its test part."""

    def select(self, cohort: Cohort) -> Split:
        split, name = cohort.load(), cohort.data_set.name
        if split.test is None:
            remedy = "Give dataset.test, or use" if name == "files" else "Use"
            raise InputError(
                f"dataset={name} has no test part for protocol=holdout. {remedy} protocol=cv."
            )
        return split


@dataclass(frozen=True)
class CrossValidation:
    """Scores each trial of the training part, or of `"all"` parts, in one of `folds` folds."""

    folds: int | None = checked(values.whole(2))
    trials: str = checked(values.one_of("train", "all"), "train")
    default_folds: int = 4

    def __post_init__(self) -> None:
        values.check_fields(self)

    def select(self, cohort: Cohort) -> Split:
        return Split(cohort.pooled() if self.trials == "all" else cohort.load().train)

    def split(self, trials: Trials) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for fold in make_folds(trials, self.folds, self.default_folds):
            yield fold.train, fold.test


class HoldoutOrCrossValidation(CrossValidation):
    """Holdout where the data set has a test part."""

    def select(self, cohort: Cohort) -> Split:
        return cohort.load()


class LeaveOneSubjectOut:
    """Trains on all the other subjects, and scores all of this one's trials."""

    def select(self, cohort: Cohort) -> Split:
        if not (subjects := cohort.others()):
            raise InputError(
                f"protocol=loso needs other subjects, and {cohort.subject} is the only one here. "
                "Use protocol=cv."
            )
        subjects.append(cohort.subject)
        *others, scored = align(
            [cohort.pooled(name) for name in subjects], [f"subject {name}" for name in subjects]
        )
        # Each subject is one run, so that inner folds leave subjects out too.
        others = [replace(part, run=part.run * 0, session=part.session * 0) for part in others]
        return Split(concatenate(others), scored)
