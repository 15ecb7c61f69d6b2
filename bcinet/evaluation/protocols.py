"""Holdout, cross-validation and leave-one-subject-out, with any search nested inside."""

from dataclasses import dataclass, field, replace

import numpy as np

from bcinet.data.align import align
from bcinet.data.folds import Fold, make_folds, whole
from bcinet.data.loading import input_hashes, load_subject, usable
from bcinet.data.sets.base import DataSet, Split
from bcinet.data.trials import Trials, concatenate
from bcinet.errors import InputError
from bcinet.evaluation.search import Search, needed_window, run_search, search_axes
from bcinet.fitting.decoders import Fitted, fit_decoders
from bcinet.fitting.plan import wanted_reach
from bcinet.settings import Settings

FINAL = "final"


@dataclass
class Study:
    """What a run trains and tests on. Under `cv` there is no `test`: folds of `train` serve."""

    protocol: str
    train: Trials
    test: Trials | None
    folds: int
    inputs: dict[str, str]
    train_subjects: list[str]


@dataclass
class Outcome:
    """The scored trials with their folds and probabilities, and the decoder to export."""

    trials: Trials
    fold: np.ndarray
    probabilities: np.ndarray
    fitted: Fitted
    # By outer fold, and FINAL for the exported decoder.
    searches: dict[int | str, Search] = field(default_factory=dict)


def _pooled(split: Split) -> Trials:
    """Both parts, in recording order."""
    train, test = split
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


def prepare(settings: Settings, data_set: DataSet, subject: str) -> Study:
    reach = wanted_reach(settings)
    split = load_subject(data_set, subject, reach)
    protocol, subjects = settings.protocol.name, [subject]
    if protocol == "auto":
        protocol = "cv" if split.test is None else "holdout"
    if protocol == "holdout" and split.test is None:
        remedy = "Give dataset.test, or use" if data_set.name == "files" else "Use"
        raise InputError(
            f"dataset={data_set.name} has no test part for protocol=holdout. {remedy} protocol=cv."
        )
    if protocol == "cv":
        split = Split(_pooled(split) if settings.protocol.trials == "all" else split.train)
    if protocol == "loso":
        subjects = [other for other in data_set.available_subjects() if other != subject]
        if not subjects:
            raise InputError(
                f"protocol=loso needs other subjects, and {subject} is the only one here. Use "
                "protocol=cv."
            )
        pooled = [_pooled(load_subject(data_set, other, reach)) for other in subjects]
        *others, own = align(
            [*pooled, _pooled(split)], [f"subject {name}" for name in (*subjects, subject)]
        )
        # Each subject is one run, so that inner folds leave subjects out too.
        others = [replace(part, run=part.run * 0, session=part.session * 0) for part in others]
        split = Split(concatenate(others), own)
    train, test = usable(split, needed_window(settings, split.train), data_set)
    inputs = {
        path: digest
        for name in dict.fromkeys([*subjects, subject])
        for path, digest in input_hashes(data_set, name).items()
    }
    return Study(protocol, train, test, data_set.folds, inputs, subjects)


def fit_on(
    settings: Settings, trials: Trials, fold: Fold, default_folds: int = 4
) -> tuple[Fitted, Search | None]:
    """One decoder from a fold's training rows, after a search on those rows if one is asked for."""
    search = None
    if search_axes(settings):
        own = trials if len(fold.train) == len(trials) else trials.take(fold.train)
        search = run_search(settings, own, default_folds)
    return fit_decoders(search.settings if search else settings, trials, [fold])[0], search


def evaluate(settings: Settings, study: Study) -> Outcome:
    train, test = study.train, study.test
    folds = [] if test is not None else make_folds(train, settings.protocol.folds, study.folds)
    fits = [*folds, whole(train)]
    searches: dict[int | str, Search] = {}
    if search_axes(settings):
        decoders = []
        for name, fold in zip([*range(len(folds)), FINAL], fits, strict=True):
            fitted, search = fit_on(settings, train, fold, study.folds)
            assert search
            decoders.append(fitted)
            searches[name] = search
    else:
        decoders = fit_decoders(settings, train, fits)
    if test is not None:
        return Outcome(
            test, np.zeros(len(test), int), decoders[-1].probabilities(test), decoders[-1], searches
        )
    numbers = np.zeros(len(train), int)
    probabilities = np.zeros((len(train), len(train.classes)), np.float32)
    for fold, fitted in zip(folds, decoders, strict=False):
        numbers[fold.test], probabilities[fold.test] = (
            fold.number,
            fitted.probabilities(train, fold.test),
        )
    return Outcome(train, numbers, probabilities, decoders[-1], searches)
