"""Which trials train a decoder, and which score it.

A protocol is a class with one or both of two methods. `select(cohort)` gives the training trials
and any test trials. Without test trials, `split(trials)` yields each fold's rows to train on and
rows to score.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from bcinet import values
from bcinet.datasets import files
from bcinet.datasets.base import DataSet, Split, joined, load_subject
from bcinet.errors import InputError, counted, listing
from bcinet.progress import note
from bcinet.trials import UNLABELLED, Trials, concatenate
from bcinet.trials.align import align, held_out
from bcinet.trials.folds import make_folds, run_numbers
from bcinet.values import Interval, checked


class UnservedError(InputError):
    """The data cannot serve a request. It gets a note, and the run goes on without it."""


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
        return joined(*self.load(subject))

    def by_day(self) -> Trials:
        """Both parts, with each trial's `day`, in the order of the sessions."""
        parts = [part for part in self.load() if part is not None]
        trials = joined(*self.data_set.with_days(parts, self.subject))
        order = files.in_order(trials.day.tolist())
        session = np.array([order.index(day) for day in trials.day], int)
        return replace(trials, session=session).take(session.argsort(kind="stable"))


class Holdout:
    """Trains on the data set's training part, and scores its test part."""

    deterministic: ClassVar[bool] = True
    by_day: ClassVar[bool] = False

    def select(self, cohort: Cohort) -> Split:
        split, name = cohort.load(), cohort.data_set.name
        if split.test is None:
            remedy = "Give dataset.test, or use" if name == "files" else "Use"
            raise InputError(
                f"dataset={name} has no test part for protocol=holdout. {remedy} protocol=cv."
            )
        return split

    def describe(self) -> str:
        """Return its sentence in `methods.md`."""
        return "The decoder was trained on the training trials, and scored once on the test trials."


@dataclass(frozen=True)
class CrossValidation:
    """Scores each trial of the training part, or of `"all"` parts, in one of `folds` folds."""

    deterministic: ClassVar[bool] = True
    by_day: ClassVar[bool] = False
    folds: int | None = checked(values.whole(2, 10**6))
    trials: str = checked(values.one_of("train", "all"), "train")
    default_folds: int = 4

    def __post_init__(self) -> None:
        values.check_fields(self)

    def select(self, cohort: Cohort) -> Split:
        return Split(cohort.pooled() if self.trials == "all" else cohort.load().train)

    def split(self, trials: Trials) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for fold in make_folds(trials, self.folds, self.default_folds):
            yield fold.train, fold.test

    def describe(self, scored: Trials, fold: np.ndarray) -> str:
        """Return its sentence in `methods.md`."""
        runs, how = run_numbers(scored), ""
        if runs.any():
            are_whole = len(np.unique(np.c_[runs, fold], axis=0)) == runs.max() + 1
            how = ", whose folds " + ("kept runs and blocks whole" if are_whole else "split runs")
        text = (
            f"The decoder was scored by stratified {fold.max() + 1}-fold cross-validation "
            f"without shuffling{how}."
        )
        if self.trials == "all":
            text += " Any test part of the data set was pooled with its training part."
        return text


class HoldoutOrCrossValidation(CrossValidation):
    """Holdout where the data set has a test part."""

    deterministic: ClassVar[bool] = True
    by_day: ClassVar[bool] = False

    def select(self, cohort: Cohort) -> Split:
        return cohort.load()

    def describe(self, scored: Trials, fold: np.ndarray, test: Trials | None = None) -> str:
        """Return its sentence in `methods.md`."""
        return Holdout().describe() if test is not None else super().describe(scored, fold)


class CrossSession:
    """Scores each session but the first, by a decoder that was trained on all the earlier ones."""

    deterministic: ClassVar[bool] = True
    by_day: ClassVar[bool] = True

    def select(self, cohort: Cohort) -> Split:
        trials = cohort.by_day()
        last = trials.day == trials.day[-1]
        if not (earlier := set(trials.y[~last].tolist()) - {UNLABELLED}):
            remedy = ""
            if len(set(trials.file)) > 1 and cohort.data_set.name == "files":
                remedy = " If the files do come from several, say which: dataset.days=[1,1,2]."
            raise UnservedError(f"the trials come from one session only.{remedy}")
        note(f"The sessions, in order: {files.describe(trials)}.")
        new = ~np.isin(trials.y, [*earlier, UNLABELLED])
        names = listing(trials.classes[label] for label in np.unique(trials.y[new]))
        return Split(trials.drop(new, f"its class ({names}) is in no earlier session"))

    def split(self, trials: Trials) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for day in list(dict.fromkeys(trials.day))[1:]:
            scored = np.flatnonzero(trials.day == day)
            earlier = np.arange(scored[0])
            if missing := sorted(set(trials.y.tolist()) - set(trials.y[earlier].tolist())):
                note(
                    f"Session {day} is not scored, since those before it hold no "
                    f"{listing(trials.classes[label] for label in missing)} (dataset.classes)."
                )
                continue
            if absent := sorted(set(trials.y.tolist()) - set(trials.y[scored].tolist())):
                names = listing(trials.classes[label] for label in absent)
                note(f"Session {day} holds no {names}.")
            yield earlier, scored

    def describe(self, train_trials: int | None) -> str:
        """Return its sentence in `methods.md`."""
        source = "the first trials of" if train_trials else "all"
        return f"Each scored session was predicted by a decoder trained on {source} earlier ones."


class LeaveOneSubjectOut:
    """Trains on all the other subjects, and scores all of this one's trials."""

    deterministic: ClassVar[bool] = True
    by_day: ClassVar[bool] = False
    trains_on_others: ClassVar[bool] = True

    def select(self, cohort: Cohort) -> Split:
        if not (subjects := cohort.others()):
            raise InputError(
                f"protocol=loso needs other subjects, and {cohort.subject} is the only one here. "
                "Use protocol=cv."
            )
        names = [f"subject {name}" for name in (*subjects, cohort.subject)]
        others = align([cohort.pooled(name) for name in subjects], names[:-1])
        # Each subject is one run, so that inner folds leave subjects out too, and no two
        # share a session, so that each is aligned alone.
        others = [
            replace(part, run=part.run * 0, session=part.session * 0, day=f"{name} " + part.day)
            for name, part in zip(subjects, others, strict=True)
        ]
        return Split(*held_out(concatenate(others), cohort.pooled(), [names[0], names[-1]]))

    def describe(self, train: Trials) -> str:
        """Return its sentence in `methods.md`."""
        # Each subject is one run, and the first few trials may all be the first subject's.
        others = counted(int(run_numbers(train).max()) + 1, "other subject")
        return f"Each scored subject was predicted by a decoder trained on trials of {others}."
