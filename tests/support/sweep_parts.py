"""A small sweep's keys, and parts that misbehave or keep a record inside one."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import torch
from hydra.experimental.callback import Callback

from bcinet import layers
from tests.support import signals

FILES = ("dataset.train=s${subject}.npz", "dataset.test=t${subject}.npz", "download=false")
KEYS = (*FILES, "report=false", "hydra.sweep.dir=out")
TRAIN = (sys.executable, Path(__file__).parents[2] / "train.py", "-m", *KEYS)
MOODY = "head._target_=tests.support.sweep_parts.Moody"


def summary(column):
    return [row[column] for row in signals.rows(Path("out/summary.csv"))]


def reused(ended):
    """For each job of a command, whether it was reused."""
    lines = sorted(ended.out.splitlines())
    return ["(reused)" in line for line in lines if line.startswith("[job")]


class Moody(layers.LDA):
    """What its `fit` does before fitting depends on `mood`."""

    def __init__(self, n_features: int, n_classes: int, mood: str = "calm"):
        super().__init__(n_features, n_classes)
        self.mood = mood

    def fit(self, x, y):
        Path(f"pid_{os.getpid()}").write_text(str(torch.get_num_threads()))
        if self.mood == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.mood == "raises":
            raise RuntimeError("not today")
        if self.mood == "exits":
            raise SystemExit(0)
        if self.mood == "waits":
            Path("waiting").touch()
            time.sleep(120)
        if self.mood == "overruns":
            # The first job to come here gets the signal that precedes a task's time limit.
            with suppress(FileExistsError):
                Path("overran").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGUSR2)
                time.sleep(120)
        super().fit(x, y)
        if self.mood == "scribbles":
            x.zero_()


class Returns(Callback):
    def on_job_end(self, config, job_return, **kwargs):
        with Path("returned.txt").open("a") as file:
            print(job_return.return_value, file=file)

    def on_multirun_end(self, config, **kwargs):
        Path("ended").touch()
