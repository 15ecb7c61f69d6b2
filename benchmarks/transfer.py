"""Accuracy against the new person's training trials, with and without other people's."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.config import compose
from bcinet.devices import limit_threads
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.transfer.sources import Group, Person
from bcinet.transfer.target import UNLABELLED_TRIALS
from bcinet.trials import Trials
from bcinet.trials.folds import first_of_each_class, whole
from benchmarks import accuracy, peers, recordings
from benchmarks.measure import device, row

SIZES = (0, 5, None)
# From training trials, test trials and whether the first are labelled, to the predicted labels.
Decode = Callable[[Trials, Trials, bool], np.ndarray]


def ours(keys: dict[str, Any], others: Sequence[Trials]) -> Decode:
    people = [
        Person(str(n), partial(lambda trials, _: trials, trials)) for n, trials in enumerate(others)
    ]
    group = Group(people, compose().dataset)

    def decode(train: Trials, test: Trials, labelled: bool) -> np.ndarray:
        helped = {"transfer": "others", "protocol.train_trials": None if labelled else 0}
        unfitted = build_decoder(compose(keys | helped | {"device": device()}).bound(people=group))
        return fit_decoders(unfitted, train, [whole(train)])[0].probabilities(test).argmax(1)

    return decode


def alone(method: accuracy.Method) -> Callable[[Sequence[Trials]], Decode]:
    return lambda others: lambda train, test, labelled: method(train, test, 0)


BEST, TANGENT = {"experiment": "best"}, {"features": "tangent", "head": "ridge"}
ADAPTING = {"adapt": True}
# Each with the fewest trials a class at which it is scored.
METHODS: dict[str, tuple[Callable[[Sequence[Trials]], Decode], float]] = {
    "bcinet best, transfer": (partial(ours, BEST), 0),
    "bcinet best, alone": (alone(partial(accuracy.ours, BEST | ADAPTING)), 2),
    "bcinet default, transfer": (partial(ours, {}), 0),
    "bcinet default, alone": (alone(partial(accuracy.ours, ADAPTING)), 2),
    "bcinet tangent, transfer": (partial(ours, TANGENT), 0),
    "bcinet tangent, alone": (alone(partial(accuracy.ours, TANGENT | ADAPTING)), 2),
    "pyRiemann, transfer": (peers.Transfer, 0),
    "pyRiemann, delays": (alone(partial(accuracy.on_motor_channels, peers.with_delays)), 2),
}


def first_trials(train: Trials, size: int | None) -> Trials:
    rows = np.arange(len(train))
    few = rows[:UNLABELLED_TRIALS] if size == 0 else first_of_each_class(train.y, rows, size)
    return train.take(few)


def curve(name: str, subjects: Sequence[recordings.Subject]) -> str:
    method, fewest = METHODS[name]
    most = max(np.bincount(train.y).max() for subject in subjects for train, _ in subject.pairs)
    hits: dict[int | None, list[bool]] = {
        size: [] for size in SIZES if size is None or fewest <= size < most
    }
    for subject in subjects:
        decode = method([other.trials for other in subjects if other is not subject])
        for train, test in subject.pairs:
            for size, right in hits.items():
                right += list(decode(first_trials(train, size), test, size != 0) == test.y)
    return "".join(f"{100 * np.mean(hits[s]):6.1f}" if s in hits else "     -" for s in SIZES)


def run(folder: Path, seeds: int, wanted: Sequence[str] | None) -> None:
    limit_threads(1)
    for name in recordings.NAMES:
        if len(subjects := recordings.subjects(folder, name)) < 2:
            continue
        row(f"{name}: trials a class", "".join(f"{'all' if s is None else s:>6}" for s in SIZES))
        for label in METHODS:
            if not wanted or any(part in label for part in wanted):
                row(f"  {label}", curve(label, subjects))
