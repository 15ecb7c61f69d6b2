"""The real recordings that the benchmarks score, as pairs of training and test trials."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.datasets.base import joined
from bcinet.evaluation.partition import prepare
from bcinet.trials import Trials

Pair = tuple[Trials, Trials]
LEFT_AND_RIGHT = "physionet, left and right"
NAMES = ("bci2_iii", "2b epochs", "physionet", LEFT_AND_RIGHT, "openbci")


class Subject(NamedTuple):
    """A holdout or each fold, and all the trials with their days."""

    pairs: list[Pair]
    trials: Trials


def data_sets(folder: Path) -> dict[str, dict[str, Any]]:
    epochs = folder / "bci4_2b_epochs"
    return {
        "bci2_iii": {"dataset": "bci2_iii"},
        "2b epochs": {
            "dataset": "files",
            "dataset.train": str(epochs / "${subject}_train.npz"),
            "dataset.test": str(epochs / "${subject}_test.npz"),
        },
        "physionet": {"dataset": "physionet"},
        LEFT_AND_RIGHT: {"dataset": "physionet", "dataset.classes": ["left_hand", "right_hand"]},
    }


def _subjects(folder: Path, keys: dict[str, Any]) -> Iterator[Subject]:
    spec = compose(keys | {"data_dir": str(folder), "download": False})
    data_set = open_data_set(spec)
    for name in data_set.available_subjects():
        partition = prepare(spec, data_set, name)
        parts = data_set.with_days(
            [part for part in (partition.train, partition.test) if part], name
        )
        folds = [
            (parts[0].take(fold.train), parts[0].take(fold.test)) for fold in partition.folds()
        ]
        yield Subject(folds or [(parts[0], parts[1])], joined(*parts))


def splits(folder: Path, keys: dict[str, Any]) -> list[Pair]:
    return [pair for subject in _subjects(folder, keys) for pair in subject.pairs]


def openbci_keys(folder: Path) -> Iterator[dict[str, Any]]:
    """Each person's last day is predicted from the earlier ones."""
    for person, last in (("A", 3), ("B", 2)):
        yield {
            "dataset": "files",
            "dataset.train": str(folder / "openbci" / person / f"day[1-{last - 1}]_*.fif"),
            "dataset.test": str(folder / "openbci" / person / f"day{last}_*.fif"),
            "dataset.events": {1: "right", 2: "left", 3: "idle"},
        }


def subjects(folder: Path, name: str) -> list[Subject]:
    if name != "openbci":
        return list(_subjects(folder, data_sets(folder)[name]))
    people = []
    for keys in openbci_keys(folder):
        (([pair], trials),) = _subjects(folder, keys | {"window": "0.5-3"})
        # Imagery ends 3 s after the cue.
        train, test, trials = (part.crop(-0.5, 3) for part in (*pair, trials))
        people.append(Subject([(train, test)], trials))
    return people
