"""What augmenting and freezing gain for the networks. No set's test part is read.

Each subject's training trials are cut into thirds in their order, which for the 2b epochs are the
three sessions. Each third gives one fit, whose seed is its number, whatever --seeds says. A gain is
the mean difference in points from the same fit without that change, with the 95% interval of a
paired t-test over the splits. A subject's splits share trials, so subjects are counted too.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Generator, Tensor

from bcinet import BCINetClassifier
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.devices import limit_threads
from bcinet.evaluation.partition import in_classes, prepare
from bcinet.pipeline.build import build_decoder, with_implied_keys
from bcinet.pipeline.engine import fit_decoders
from bcinet.training.augmenting import AUGMENTATIONS
from bcinet.training.plan import Augmentation
from bcinet.trials import Trials, concatenate
from bcinet.trials.folds import first_of_each_class, whole
from benchmarks import recordings
from benchmarks.measure import device, row

NETWORKS = ("eegnet", "shallow")
FEW = 20


def add_noise(x: Tensor, y: Tensor, generator: Generator, strength: float) -> Tensor:
    """White Gaussian noise. A network's channels have a standard deviation of 1."""
    return x + strength * torch.randn(x.shape, generator=generator).to(x)


def drop_channels(x: Tensor, y: Tensor, generator: Generator, strength: float) -> Tensor:
    """With probability `strength`, a trial's channel is zero."""
    is_kept = torch.rand(*x.shape[:2], 1, generator=generator) >= strength
    return x * is_kept.to(x)


OFFERED = {
    "segments 0.5": AUGMENTATIONS["segments"]._replace(strength=0.5),
    "shift 0.5 s": AUGMENTATIONS["shift"]._replace(strength=0.5),
}
# bcinet lacks the last two, and this shows why.
TRIED = OFFERED | {
    "noise 0.5": Augmentation(add_noise, "", 0.5),
    "channel dropout 0.2": Augmentation(drop_channels, "", 0.2),
}
FROZEN = {
    "eegnet": ["temporal", "spatial", "spatial_norm"],
    "shallow": ["temporal", "spatial", "norm"],
}


class Split(NamedTuple):
    subject: str
    train: Trials
    scored: Trials
    seed: int


def training_parts(folder: Path, keys: dict[str, Any]) -> dict[str, Trials]:
    spec = compose(keys | {"data_dir": str(folder), "download": False, "model": "eegnet"})
    data_set = open_data_set(spec)
    return {name: prepare(spec, data_set, name).train for name in data_set.available_subjects()}


def thirds(subjects: dict[str, Trials], few: bool) -> Iterator[Split]:
    """A third trains, or only its first `FEW` trials a class. All the others are scored."""
    for name, trials in subjects.items():
        rows = np.arange(len(trials))
        for seed, third in enumerate(np.array_split(rows, 3)):
            train = first_of_each_class(trials.y, third, FEW if few else None)
            yield Split(name, trials.take(train), trials.take(np.setdiff1d(rows, train)), seed)


def between_subjects(subjects: dict[str, Trials]) -> Iterator[Split]:
    """Each third of the subjects is scored, one by one, by a fit on the others."""
    names = list(subjects)
    for seed in range(3):
        train = concatenate([subjects[name] for name in names if name not in names[seed::3]])
        yield from (Split(name, train, subjects[name], seed) for name in names[seed::3])


def accuracies(
    keys: dict[str, Any], splits: Sequence[Split], augmentations: tuple[Augmentation, ...] = ()
) -> np.ndarray:
    """In %, for each split. Neighbours with the same training trials share their fit."""
    scores, trained_on = [], None
    for _, train, scored, seed in splits:
        if train is not trained_on:
            spec = compose(keys | {"seed": seed, "adapt": False, "device": device()})
            unfitted, trained_on = build_decoder(with_implied_keys(spec)), train
            (pipeline,) = unfitted.members
            unfitted = replace(unfitted, members=(replace(pipeline, augmentations=augmentations),))
            train = in_classes(train, unfitted.init) if unfitted.init else train
            (fitted,) = fit_decoders(unfitted, train, [whole(train)])
        scored = in_classes(scored, unfitted.init) if unfitted.init else scored
        scores.append(100 * np.mean(fitted.probabilities(scored).argmax(1) == scored.y))
    return np.array(scores)


def gain(scores: np.ndarray, plain: np.ndarray, splits: Sequence[Split]) -> str:
    low, high = stats.ttest_rel(scores, plain).confidence_interval()
    subjects = np.array([split.subject for split in splits])
    by_subject = [(scores - plain)[subjects == name].mean() for name in np.unique(subjects)]
    return (
        f"{np.mean(scores - plain):+.1f} ({low:+.1f} to {high:+.1f}), "
        f"up in {np.sum(np.array(by_subject) > 0)} of {len(by_subject)} subjects"
    )


def augmenting(network: str, splits: Sequence[Split], variants: dict[str, Augmentation]) -> None:
    keys = {"model": network, "region": "motor"}
    plain = accuracies(keys, splits)
    row(f"  {network}", f"{plain.mean():.1f}%")
    for label, augmentation in variants.items():
        row(f"    {label}", gain(accuracies(keys, splits, (augmentation,)), plain, splits))


def freezing(network: str, subjects: dict[str, Trials]) -> None:
    """The start has learnt from the last training session of each of the other subjects."""
    ways: dict[str, dict[str, Any]] = {
        "all layers": {"update": "all"},
        f"freeze={FROZEN[network]}": {"freeze": FROZEN[network]},
        "update=head": {"update": "head"},
    }
    splits = list(thirds(subjects, few=True))
    scores: dict[str, list[float]] = {label: [] for label in ways}
    for target in subjects:
        sessions = [
            trials.take(np.array_split(np.arange(len(trials)), 3)[-1])
            for name, trials in subjects.items()
            if name != target
        ]
        sources = concatenate(sessions)
        start = BCINetClassifier(model=network, device=device())
        start.set_params(sfreq=sources.sfreq, tmin=sources.tmin, ch_names=sources.channels)
        with tempfile.TemporaryDirectory() as folder:
            start.fit(sources.x, np.array(sources.classes)[sources.y])
            start.save(path := f"{folder}/decoder.pt")
            of_target = [split for split in splits if split.subject == target]
            for label, keys in ways.items():
                scores[label] += accuracies(keys | {"init": path}, of_target).tolist()
    plain = np.array(scores.pop("all layers"))
    row(f"  {network}, all layers", f"{plain.mean():.1f}%")
    for label, of_way in scores.items():
        row(f"    {label}", gain(np.array(of_way), plain, splits))


def run(folder: Path, seeds: int, wanted: Sequence[str] | None) -> None:
    limit_threads(1)
    sets = recordings.data_sets(folder)
    of_2b = training_parts(folder, sets["2b epochs"])
    graz = dict(of_2b)
    for name in ("bci2_iii", "bci3_iiib"):
        (graz[name],) = training_parts(folder, {"dataset": name}).values()

    def on_physionet() -> list[Split]:
        return list(between_subjects(training_parts(folder, sets[recordings.LEFT_AND_RIGHT])))

    cases: dict[str, Callable[[str], None]] = {
        "few trials": lambda network: augmenting(network, list(thirds(graz, few=True)), TRIED),
        "a third": lambda network: augmenting(network, list(thirds(graz, few=False)), OFFERED),
        "between subjects": lambda network: augmenting(network, on_physionet(), TRIED),
        "freezing": lambda network: freezing(network, of_2b),
    }
    for case, measure in cases.items():
        if not wanted or any(part in case for part in wanted):
            print(case, flush=True)
            for network in NETWORKS[:1] if case == "between subjects" else NETWORKS:
                measure(network)
