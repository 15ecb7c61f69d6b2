"""EEGNet and the shallow network beside braindecode's, in accuracy and time, on the 2b epochs."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from bcinet.trials import Trials
from benchmarks import accuracy, peers, recordings
from benchmarks.measure import row

NETWORKS = {"eegnet": "EEGNet", "shallow": "ShallowFBCSPNet"}


def _timed(
    method: accuracy.Method, train: Trials, test: Trials, seed: int
) -> tuple[np.ndarray, float]:
    start = time.process_time()
    right = method(train, test, seed) == test.y
    return right, time.process_time() - start


def _peer(
    name: str, one_dnn: bool, train: Trials, test: Trials, seed: int, **options: int
) -> np.ndarray:
    with torch.backends.mkldnn.flags(enabled=one_dnn):
        return peers.network(name, train, test, seed, **options)


def _fastest_peer(name: str, train: Trials, test: Trials) -> accuracy.Method:
    """On some CPUs, torch's own convolutions are twice as fast for it as oneDNN's."""
    peers.network(name, train, test, 0, epochs=0)
    seconds = {
        on: _timed(partial(_peer, name, on, epochs=1), train, test, 0)[1] for on in (True, False)
    }
    return partial(_peer, name, min(seconds, key=seconds.__getitem__))


def run(folder: Path, seeds: int) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    print("Each time is the median CPU time of one fit with its predictions, on one thread.")
    pairs = recordings.splits(folder, recordings.data_sets(folder)["2b epochs"])
    for model, name in NETWORKS.items():
        methods: dict[str, accuracy.Method] = {
            f"bcinet model={model}": partial(accuracy.ours, {"model": model}),
            f"braindecode {name}": _fastest_peer(name, *pairs[0]),
        }
        # The two take turns, since a machine's speed drifts.
        fits = [
            [_timed(method, *pair, seed) for method in methods.values()]
            for seed in range(seeds)
            for pair in pairs
        ]
        means, medians = [], []
        for label, outcomes in zip(methods, zip(*fits, strict=True), strict=True):
            right = np.concatenate([right for right, _ in outcomes]).reshape(seeds, -1)
            means.append(100 * right.mean())
            medians.append(float(np.median([seconds for _, seconds in outcomes])))
            row(label, accuracy.summary(right, medians[-1], "2b epochs"))
        row(
            "  bcinet against braindecode",
            f"{means[0] - means[1]:+.1f} points (target: -1.5), "
            f"{medians[1] / medians[0]:.1f} x as fast (target: 1 x)",
        )
