"""Test accuracy on real recordings, beside the peers, on the same trials and folds."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.config import compose
from bcinet.devices import limit_threads
from bcinet.evaluation.metrics import CROSSED, interval_of
from bcinet.evaluation.partition import fit_on
from bcinet.io.channels import in_region
from bcinet.training.fitted import Fitted
from bcinet.trials import Trials
from bcinet.trials.align import pick_channels
from bcinet.trials.folds import whole
from benchmarks import peers, recordings
from benchmarks.measure import device, row
from benchmarks.recordings import Pair

# From training trials, test trials and a seed to the test trials' predicted labels.
Method = Callable[[Trials, Trials, int], np.ndarray]


def _fit(keys: dict[str, Any], train: Trials, seed: int) -> Fitted:
    return fit_on(compose(keys | {"seed": seed, "device": device()}), train, whole(train), None)[0]


def ours(keys: dict[str, Any], train: Trials, test: Trials, seed: int) -> np.ndarray:
    """It is frozen unless the keys say otherwise."""
    return _fit({"adapt": False} | keys, train, seed).probabilities(test).argmax(1)


def as_it_runs(keys: dict[str, Any], pairs: Sequence[Pair], seeds: int, name: str) -> str:
    """What `adapt=auto` gives: it adapts in a later recording, and not in cross-validation."""
    keys = {"adapt": False} | keys if is_crossed(name) else keys
    y, times, answers = np.concatenate([test.y for _, test in pairs]), [], []
    for seed, (train, test) in product(range(seeds), pairs):
        start = time.perf_counter()
        fitted = _fit(keys, train, seed)
        adapted = fitted.probabilities(test)
        times.append(time.perf_counter() - start)
        answers.append(np.stack([adapted, fitted.probabilities(test, adapt=False)]))
    adapted, frozen = np.concatenate(answers, 1).reshape(2, seeds, len(y), -1)
    return (
        f"{summary(adapted.argmax(-1) == y, float(np.median(times)), name)}, frozen "
        f"{np.mean(frozen.argmax(-1) == y):.1%}, confidence {adapted.max(-1).mean():.1%}"
    )


def is_crossed(name: str) -> bool:
    """PhysioNet has no test part, and is cross-validated."""
    return name.startswith("physionet")


def on_motor_channels(method: Method, train: Trials, test: Trials, seed: int) -> np.ndarray:
    """`best` gains much from knowing where the motor cortex is, so a peer may know it too."""
    names = [train.channels[index] for index in in_region(train.channels, "motor")]
    train, test = (pick_channels(part, names, "The set", "") for part in (train, test))
    return method(train, test, seed)


AS_THEY_RUN: dict[str, dict[str, Any]] = {
    "bcinet defaults": {},
    "bcinet best": {"experiment": "best"},
    "bcinet head=rbf": {"head": "rbf"},
    "bcinet optimizer=ga": {"optimizer": "ga"},
    "bcinet features=csp": {"features": "csp"},
}
# Each with whether it draws random numbers. One that does not is run once.
METHODS: dict[str, tuple[Method, bool]] = {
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
    count = right.shape[1] / (CROSSED if is_crossed(name) else 1)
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
        for label, keys in AS_THEY_RUN.items():
            if not wanted or any(part in label for part in wanted):
                row(f"  {label}", as_it_runs(keys, pairs, seeds, name))
        for label, (method, random) in METHODS.items():
            if not wanted or any(part in label for part in wanted):
                row(f"  {label}", measure(method, pairs, seeds if random else 1, name))
