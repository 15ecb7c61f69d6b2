"""How often the interval covers chance, and a score is called above it, on simulated noise."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import signal

from bcinet import progress
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.evaluation.partition import evaluate, prepare

RUNS = 200
RATE, CHANNELS = 128, ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz"]
# Each protocol's files, which are its days or its people.
FILES = {"holdout": 2, "cv": 1, "cross_session": 3, "loso": 3}
Writer = Callable[[Path, np.random.Generator], None]


def _trials(streak: int, drift: float, strays: float = 0) -> Writer:
    """60 trials of white noise. Each channel's log gain drifts by `drift`, over some 15 trials."""

    def write(path: Path, rng: np.random.Generator) -> None:
        y = np.arange(60) // streak % 2 if streak > 1 else rng.permutation(60) % 2
        y ^= rng.random(60) < strays
        course = signal.lfilter([0.35], [1, -0.935], rng.normal(size=(120, 8, 1)), axis=0)[60:]
        x = 10 * rng.normal(size=(60, 8, 4 * RATE)) * np.exp(drift * course)
        np.savez(path, X=x.astype("f4"), y=y, sfreq=RATE, tmin=-0.5, ch_names=CHANNELS)

    return write


def _long_blocks(path: Path, rng: np.random.Generator) -> None:
    info = mne.create_info(CHANNELS, RATE, "eeg")
    raw = mne.io.RawArray(1e-5 * rng.normal(size=(8, 180 * RATE)), info, verbose="ERROR")
    raw.set_annotations(mne.Annotations(2 + 22 * np.arange(8), 20, ["left", "right"] * 4))
    raw.save(path, verbose="ERROR")


DESIGNS: dict[str, tuple[Writer, str, dict[str, Any]]] = {
    "mixed order": (_trials(1, 0), ".npz", {}),
    "mixed order, drift": (_trials(1, 0.2), ".npz", {}),
    "12 blocks, drift": (_trials(5, 0.2), ".npz", {}),
    "6 blocks, drift": (_trials(10, 0.2), ".npz", {}),
    "a block a class, faint drift": (_trials(30, 0.05), ".npz", {}),
    "a block a class, drift": (_trials(30, 0.2), ".npz", {}),
    "the same, a tenth swapped": (_trials(30, 0.2, 0.1), ".npz", {}),
    "8 blocks, dataset.step=0.5": (_long_blocks, "_raw.fif", {"dataset.step": 0.5}),
}


def scores(design: str, protocol: str, seed: int, adapt: bool | str) -> dict[str, Any]:
    """Those of one run of CSP and LDA, from its files on."""
    write, ending, keys = DESIGNS[design]
    with tempfile.TemporaryDirectory() as folder, progress.muted():
        paths = [Path(folder, f"{number}{ending}") for number in range(FILES[protocol])]
        for number, path in enumerate(paths):
            write(path, np.random.default_rng([seed, number]))
        names = list(map(str, paths))
        by_protocol: dict[str, dict[str, Any]] = {
            "holdout": {"dataset.train": names[0], "dataset.test": names[-1]},
            "cv": {"dataset.train": names[0]},
            "cross_session": {"dataset.train": names, "dataset.days": "each"},
            "loso": {"dataset.train": str(Path(folder, "${subject}" + ending)), "subject": "0"},
        }
        # Only the scores are wanted, so nothing is exported.
        spec = compose(
            {"dataset": "files", "protocol": protocol, "head": "lda", "adapt": adapt}
            | keys
            | by_protocol[protocol]
        )
        return evaluate(spec, prepare(spec, open_data_set(spec), "0")).scores()


def rates(
    design: str, protocol: str, runs: int = RUNS, adapt: bool | str = "auto"
) -> tuple[float, float]:
    """The shares of runs whose interval covers 50%, and whose score is called above chance."""
    scored = [scores(design, protocol, seed, adapt) for seed in range(runs)]
    covered = [low <= 0.5 <= high for low, high in (run["accuracy_interval"] for run in scored)]
    claimed = [run["accuracy"] > (run["chance_limit"] or 1) for run in scored]
    return float(np.mean(covered)), float(np.mean(claimed))


def run() -> None:
    print(f"Coverage / false claims in %, over {RUNS} runs on SIMULATED noise")
    print(f"{'':30}" + "".join(f"{protocol:>15}" for protocol in FILES))
    for design in DESIGNS:
        cells = (rates(design, protocol, adapt=False) for protocol in FILES)
        row = (f"{100 * covered:.1f} / {100 * claimed:.1f}" for covered, claimed in cells)
        print(f"{design:30}" + "".join(f"{cell:>15}" for cell in row), flush=True)
