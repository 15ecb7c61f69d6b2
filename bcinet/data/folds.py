"""Splitting trials for cross-validation."""

import warnings
from typing import NamedTuple

import numpy as np

from bcinet.data.trials import Trials
from bcinet.errors import InputError
from bcinet.progress import note


class Fold(NamedTuple):
    """Rows to train on and rows to test on. `number` enters the seed of the initial weights."""

    train: np.ndarray
    test: np.ndarray
    number: int = 0


def whole(trials: Trials) -> Fold:
    return Fold(np.arange(len(trials)), np.zeros(0, dtype=int))


def make_folds(trials: Trials, count: int | None, default: int = 4) -> list[Fold]:
    """Stratified folds that each hold every class, and keep runs or days together if they can.

    Trials are never shuffled: neighbours in time look alike, and belong in one fold.
    """
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    sizes = np.bincount(trials.y, minlength=len(trials.classes))
    fewest, rarest = int(sizes.min()), trials.classes[sizes.argmin()]
    if fewest < (count or 2):
        remedy = f"Use {fewest} folds, or leave" if fewest > 1 else "Record more, or leave"
        raise InputError(
            f"{count or 2} folds need {count or 2} trials of each class, and {rarest} has "
            f"{fewest}. {remedy} it out with dataset.classes."
        )
    if count is None and fewest < default:
        note(f"Using {fewest} folds, not {default}: {rarest} has only {fewest} trials.")
    count = count or min(default, fewest)

    runs = np.unique(np.c_[trials.session, trials.run], axis=0, return_inverse=True)[1].ravel()
    if runs.max() + 1 >= count:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            splits = list(StratifiedGroupKFold(count).split(trials.y, trials.y, runs))
        if all(len(np.unique(trials.y[rows])) == len(sizes) for split in splits for rows in split):
            splits.sort(key=lambda split: split[1][0])
            return [Fold(train, test, number) for number, (train, test) in enumerate(splits)]
    splits = list(StratifiedKFold(count).split(trials.y, trials.y))
    return [Fold(train, test, number) for number, (train, test) in enumerate(splits)]
