"""search=paper on more trials and more channels, as whole processes."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import row, train


def run() -> None:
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
