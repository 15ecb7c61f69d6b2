"""Accuracy of the pretrained start against the new person's labels, honest or mirrored."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bcinet.config import compose
from bcinet.devices import limit_threads
from bcinet.pipeline.build import build_decoder, with_implied_keys
from bcinet.pipeline.engine import fit_decoders
from bcinet.progress import muted
from bcinet.training.fitted import Fitted
from bcinet.transfer import pretrained
from bcinet.trials import Trials
from bcinet.trials.cutting import apply_classes
from bcinet.trials.folds import whole
from benchmarks import recordings
from benchmarks.measure import device, row
from benchmarks.transfer import first_trials
from scripts import pretrained as script

SIZES = (0, 2, 5, 10, 20, None)
NAMES = ("bci2_iii", "2b epochs", recordings.LEFT_AND_RIGHT, "openbci")
# Each with the numbers of trials a class at which it is scored.
METHODS = {
    "pretrained": SIZES,
    "pretrained, mirrored labels": (5,),
    "default alone": (5, None),
}


def starts_for(name: str, folder: Path, count: int) -> list[pretrained.Start]:
    """One for each subject. Each of PhysioNet's gets a start that has learnt from the others."""
    if name != recordings.LEFT_AND_RIGHT:
        return [pretrained.read()] * count
    people = script.recordings(folder)
    priors = (script.learn([other for other in people if other is not one]) for one in people)
    return [pretrained.Start(**vars(prior)) for prior in priors]


def _fit(train: Trials, size: int | None, start: pretrained.Start | None) -> Fitted:
    keys = {"transfer": "pretrained", "protocol.train_trials": size} if start else {}
    unfitted = build_decoder(with_implied_keys(compose(keys | {"device": device()})))
    if unfitted.transfer:
        unfitted = replace(unfitted, transfer=replace(unfitted.transfer, source=start))
    train = first_trials(train, size)
    return fit_decoders(unfitted, train, [whole(train)])[0]


def _two_hands(trials: Trials, is_mirrored: bool) -> Trials:
    trials = apply_classes(trials, ["left", "right"])
    return replace(trials, y=1 - trials.y) if is_mirrored else trials


def curve(
    method: str, subjects: Sequence[recordings.Subject], starts: Sequence[pretrained.Start]
) -> tuple[str, str]:
    """The accuracies, and how many fits took their labels for mirrored."""
    is_mirrored = "mirrored" in method
    pairs = [
        (_two_hands(train, is_mirrored), _two_hands(test, is_mirrored), start)
        for subject, start in zip(subjects, starts, strict=True)
        for train, test in subject.pairs
    ]
    most = max(np.bincount(train.y).max() for train, _, _ in pairs)
    accuracies, alarms = "", ""
    for size in SIZES:
        if size not in METHODS[method] or (size or 0) >= most:
            accuracies, alarms = accuracies + "     -", alarms + "     -"
            continue
        right, mirrored = [], 0
        for train, test, start in pairs:
            fitted = _fit(train, size, start if "pretrained" in method else None)
            right += list(fitted.probabilities(test).argmax(1) == test.y)
            mirrored += bool(fitted.transferred and fitted.transferred.record["mirrored"])
        accuracies += f"{100 * np.mean(right):6.1f}"
        alarms += f"{mirrored}/{len(pairs)}".rjust(6)
    return accuracies, alarms


def run(folder: Path, seeds: int, wanted: Sequence[str] | None) -> None:
    limit_threads(1)
    for name in NAMES:
        subjects = recordings.subjects(folder, name)
        starts = starts_for(name, folder, len(subjects))
        row(f"{name}: trials a class", "".join(f"{'all' if s is None else s:>6}" for s in SIZES))
        for method in METHODS:
            if wanted and not any(part in method for part in wanted):
                continue
            with muted():
                accuracies, alarms = curve(method, subjects, starts)
            row(f"  {method}", accuracies)
            if "pretrained" in method:
                row("    taken for mirrored", alarms)
