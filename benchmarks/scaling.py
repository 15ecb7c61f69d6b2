"""How the work grows with the trials and the channels."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bcinet import BCINetClassifier
from bcinet.devices import one_thread
from bcinet.trials import Trials
from bcinet.trials.leaks import guard
from benchmarks.measure import row, train

SSA_EPOCHS = {"preprocess": "ssa", "preprocess.trials_per_epoch": 4}


def _noise(count: int, seed: int) -> Trials:
    x = np.random.default_rng(seed).standard_normal((count, 22, 1000), dtype=np.float32)
    return Trials.of(x, np.arange(count) % 4, "abcd", 250, 0, [f"E{n}" for n in range(22)])


def _fit(keys: dict[str, Any], trials: Trials, other: Trials) -> None:
    BCINetClassifier(sfreq=trials.sfreq, head="lda", device="cpu", options=keys).fit(
        trials.x, trials.y
    )


def _cpu_seconds(work: Callable[..., Any], *parts: Trials) -> float:
    """The least of three, on one thread. Other processes sway it less than they do the clock."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work(*parts)
        times.append(time.process_time() - start)
    return min(times)


def growth() -> None:
    works: dict[str, Callable[[Trials, Trials], Any]] = {
        "features=fbcsp": partial(_fit, {"features": "fbcsp"}),
        "SSA with epochs of 4 trials": partial(_fit, SSA_EPOCHS),
        "the guard against copies": partial(guard, window=(0.5, 3), folds=4),
    }
    sizes = [(_noise(count, 0), _noise(count, 1)) for count in (288, 2880)]
    for label, work in works.items():
        with one_thread(), threadpool_limits(1):
            few, many = (_cpu_seconds(work, *parts) for parts in sizes)
        row(f"{label}, 288 and 2880 trials", f"{few:.3f} s, {many:.3f} s: {many / few:.1f} x")


def run() -> None:
    growth()
    rng = np.random.default_rng(0)
    for trials, channels in ((288, 22), (2880, 22), (288, 64), (288, 128)):
        with tempfile.TemporaryDirectory() as folder:
            for name, count in (("train", trials), ("test", 288)):
                x = rng.standard_normal((count, channels, 1250), dtype=np.float32)
                np.savez(Path(folder) / name, X=x, y=np.arange(count) % 4, sfreq=250, tmin=0)
            files = (f"dataset.{name}={folder}/{name}.npz" for name in ("train", "test"))
            size = (trials + 288) * channels * 1250 * 4 / 2**30
            row(
                f"{trials} trials x {channels} channels ({size:.2f} GB of noise)",
                train(*files, "search=paper", "report=false"),
            )
