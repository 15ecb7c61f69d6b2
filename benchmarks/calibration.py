"""The time of `experiment=live` as a whole process, and of an update, on 22 simulated channels."""

import os
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

from bcinet import CommandDecoder
from benchmarks.measure import ROOT, process, row

_SFREQ, _REPEATS = 250, 3
# That of data set 2a.
_CAP = (
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
    *("CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
)


def _recording(path: Path, minutes: int) -> Path:
    rng, onsets = np.random.default_rng(0), np.arange(4, 60 * minutes - 4, 8)
    x = 1e-5 * rng.standard_normal((len(_CAP), 60 * minutes * _SFREQ))
    names = rng.permutation(np.resize(["left", "right"], len(onsets)))
    for start, name in zip(onsets * _SFREQ, names, strict=True):
        x[_CAP.index("C4" if name == "left" else "C3"), start : start + 4 * _SFREQ] *= 0.7
    raw = mne.io.RawArray(x, mne.create_info(list(_CAP), _SFREQ, "eeg"), verbose=0)
    raw.set_annotations(mne.Annotations(onsets, 4, names)).save(path, verbose=0)
    return path


def _cpu_seconds(*arguments: object) -> tuple[float, float]:
    """The least of several runs, with its peak memory in GB."""
    costs = []
    for _ in range(_REPEATS):
        before, gigabytes, after = os.times(), process(*arguments).gigabytes, os.times()
        costs.append((sum(after[2:4]) - sum(before[2:4]), gigabytes))
    return min(costs)


def _slowest_update(path: Path) -> float:
    """In milliseconds, as a new decoder learns each trial after the first 30 s."""
    raw = mne.io.read_raw(path, verbose=0)
    decoder = CommandDecoder.start(raw.get_data(tmax=30), _CAP, _SFREQ, unit="V")
    x, done, seconds = raw.get_data(decoder.channels), 0, []
    for cue in raw.annotations.crop(32, verbose=0):
        end = round((cue["onset"] + 5) * _SFREQ)
        decoder.push(x[:, done:end])
        done, started = end, time.perf_counter()
        if not decoder.learn(cue["description"], cue["onset"], cue["onset"] + 4):
            raise RuntimeError("A trial was not learnt, so its time would flatter.")
        seconds.append(time.perf_counter() - started)
    return 1000 * max(seconds)


def run() -> None:
    floor, _ = _cpu_seconds("-c", "import torch, mne.io.fiff")
    row("importing torch and MNE's reader", f"{floor:.1f} CPU-seconds")
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (6, 20, 60):
            path = _recording(Path(folder, f"{minutes}_raw.fif"), minutes)
            for key in ("report=true", "report=false"):
                keys = "experiment=live", f"dataset.train={path}", "device=cpu", key
                seconds, gigabytes = _cpu_seconds(ROOT / "train.py", *keys)
                cost = f"{seconds:.1f} CPU-seconds ({seconds / floor:.1f}x), {gigabytes:.2f} GB"
                row(f"{minutes} minutes, {key}", cost)
        row("the slowest update", f"{_slowest_update(Path(folder, '6_raw.fif')):.0f} ms")
