"""Heads and a Hydra callback that misbehave, or keep a record, inside a sweep."""

import os
import signal
import time
from pathlib import Path

from hydra.experimental.callback import Callback

from bcinet import layers


class Moody(layers.LDA):
    """What its `fit` does before fitting depends on `mood`."""

    def __init__(self, n_features: int, n_classes: int, mood: str = "calm"):
        super().__init__(n_features, n_classes)
        self.mood = mood

    def fit(self, x, y):
        Path(f"pid_{os.getpid()}").touch()
        if self.mood == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.mood == "raises":
            raise RuntimeError("not today")
        if self.mood == "exits":
            raise SystemExit(0)
        if self.mood == "waits":
            Path("waiting").touch()
            time.sleep(120)
        super().fit(x, y)
        if self.mood == "scribbles":
            x.zero_()


class Returns(Callback):
    def on_job_end(self, config, job_return, **kwargs):
        with Path("returned.txt").open("a") as file:
            print(job_return.return_value, file=file)
