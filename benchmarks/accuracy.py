"""Test accuracy on real recordings, beside the peers, on the same trials and folds."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.config import compose
from bcinet.devices import limit_threads
from bcinet.evaluation.metrics import CROSSED, interval_of
from bcinet.evaluation.partition import fit_on
from bcinet.io.channels import in_region
from bcinet.trials import Trials
from bcinet.trials.align import pick_channels
from bcinet.trials.folds import whole
from benchmarks import peers, recordings
from benchmarks.measure import device, row

# From training trials, test trials and a seed to the test trials' predicted labels.
Method = Callable[[Trials, Trials, int], np.ndarray]


def ours(keys: dict[str, Any], train: Trials, test: Trials, seed: int) -> np.ndarray:
    spec = compose(keys | {"seed": seed, "device": device()})
    fitted, _ = fit_on(spec, train, whole(train), None)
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
    "pyRiemann, delays, motor channels": (partial(on_motor_channels, peers.with_delays), False),
    **{
        f"braindecode {name}, motor channels": (
            partial(on_motor_channels, partial(peers.network, name)),
            True,
        )
        for name in ("EEGNet", "ShallowFBCSPNet")
    },
}


def summary(right: np.ndarray, seconds: float, name: str) -> str:
    """`right` is (seeds, trials). Seeds share their trials, so they do not narrow the interval."""
    # PhysioNet has no test part, and is cross-validated.
    count = right.shape[1] / (CROSSED if name.startswith("physionet") else 1)
    low, high = interval_of(right.mean(), count)
    by_seed = 100 * right.mean(1)
    seeds = f", seeds {by_seed.min():.1f}-{by_seed.max():.1f}" if len(right) > 1 else ""
    return f"{by_seed.mean():.1f}% (95%: {100 * low:.1f}-{100 * high:.1f}{seeds}), {seconds:.2f} s"


def measure(method: Method, pairs: Sequence[tuple[Trials, Trials]], seeds: int, name: str) -> str:
    right, times = [], []
    for seed in range(seeds):
        hits = []
        for train, test in pairs:
            start = time.perf_counter()
            hits.append(method(train, test, seed) == test.y)
            times.append(time.perf_counter() - start)
        right.append(np.concatenate(hits))
    return summary(np.array(right), float(np.median(times)), name)


def run(folder: Path, seeds: int, wanted: Sequence[str] | None) -> None:
    limit_threads(1)
    print("Each time is the median of one fit with its predictions, on one thread.")
    for name in recordings.NAMES:
        pairs = [pair for subject in recordings.subjects(folder, name) for pair in subject.pairs]
        print(f"{name}: {sum(len(test) for _, test in pairs)} test trials", flush=True)
        for label, (method, random) in METHODS.items():
            if not wanted or any(part in label for part in wanted):
                row(f"  {label}", measure(method, pairs, seeds if random else 1, name))
