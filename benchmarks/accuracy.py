"""Test accuracy on real recordings, beside the peers, on the same trials and folds."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.config.experiment import build_experiment
from bcinet.data.align import pick_channels
from bcinet.data.channels import in_region
from bcinet.data.folds import whole
from bcinet.data.trials import Trials
from bcinet.devices import limit_threads
from bcinet.evaluation.metrics import confidence_interval
from bcinet.evaluation.studies import fit_on, prepare
from benchmarks import peers
from benchmarks.measure import device, row

# From training trials, test trials and a seed to the test trials' predicted labels.
Method = Callable[[Trials, Trials, int], np.ndarray]


def ours(keys: dict[str, Any], train: Trials, test: Trials, seed: int) -> np.ndarray:
    experiment = build_experiment(compose(keys | {"seed": seed, "device": device()}))
    fitted, _ = fit_on(experiment, train, whole(train), None)
    return fitted.probabilities(test).argmax(1)


def on_motor_channels(method: Method, train: Trials, test: Trials, seed: int) -> np.ndarray:
    """`best` gains much from knowing where the motor cortex is, so a peer may know it too."""
    names = [train.channels[index] for index in in_region(train.channels, "motor")]
    train, test = (pick_channels(part, names, "The set", "") for part in (train, test))
    return method(train, test, seed)


# Each with whether it draws random numbers. One that does not is run once.
METHODS: dict[str, tuple[Method, bool]] = {
    "bcinet best": (partial(ours, {"experiment": "best"}), False),
    "bcinet best, adapted": (partial(ours, {"experiment": "best", "adapt": True}), False),
    "bcinet defaults": (partial(ours, {}), True),
    **{
        f"bcinet {name}, motor channels": (partial(ours, {"model": name, "region": "motor"}), True)
        for name in ("eegnet", "shallow")
    },
    "MNE CSP + LDA": (peers.csp_lda, False),
    "pyRiemann tangent space": (peers.tangent_space, False),
    "pyRiemann, motor channels": (partial(on_motor_channels, peers.tangent_space), False),
    **{
        f"braindecode {name}, motor channels": (
            partial(on_motor_channels, partial(peers.network, name)),
            True,
        )
        for name in ("EEGNet", "ShallowFBCSPNet")
    },
}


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
    }


def splits(folder: Path, keys: dict[str, Any]) -> Iterator[tuple[Trials, Trials]]:
    """Every subject's holdout, or each of its folds."""
    settings = compose(keys | {"data_dir": str(folder), "download": False})
    data_set = open_data_set(settings)
    for subject in data_set.available_subjects():
        study = prepare(build_experiment(settings), data_set, subject)
        if study.test is not None:
            yield study.train, study.test
        else:
            for fold in study.folds():
                yield study.train.take(fold.train), study.train.take(fold.test)


def summary(right: np.ndarray, seconds: float) -> str:
    """`right` is (seeds, trials). Seeds share their trials, so they do not narrow the interval."""
    low, high = confidence_interval(round(right.sum(1).mean()), right.shape[1])
    by_seed = 100 * right.mean(1)
    seeds = f", seeds {by_seed.min():.1f}-{by_seed.max():.1f}" if len(right) > 1 else ""
    return f"{by_seed.mean():.1f}% (95%: {100 * low:.1f}-{100 * high:.1f}{seeds}), {seconds:.2f} s"


def measure(method: Method, pairs: Sequence[tuple[Trials, Trials]], seeds: int) -> str:
    right, times = [], []
    for seed in range(seeds):
        hits = []
        for train, test in pairs:
            start = time.perf_counter()
            hits.append(method(train, test, seed) == test.y)
            times.append(time.perf_counter() - start)
        right.append(np.concatenate(hits))
    return summary(np.array(right), float(np.median(times)))


def run(folder: Path, seeds: int, wanted: Sequence[str] | None) -> None:
    limit_threads(1)
    print("Each time is the median of one fit with its predictions, on one thread.")
    for name, keys in data_sets(folder).items():
        pairs = list(splits(folder, keys))
        print(f"{name}: {sum(len(test) for _, test in pairs)} test trials", flush=True)
        for label, (method, random) in METHODS.items():
            if not wanted or any(part in label for part in wanted):
                row(f"  {label}", measure(method, pairs, seeds if random else 1))
