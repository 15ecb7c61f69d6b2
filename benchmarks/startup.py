"""What a command costs beyond its imports, and on a large recording."""

import tempfile
from pathlib import Path

import mne
import numpy as np

from benchmarks.measure import process, row, train


def write_large(path: Path, count: int = 2000) -> None:
    """Simulated noise of 64 channels and 5 s at 250 Hz, with two classes that do not differ."""
    x = np.random.default_rng(0).standard_normal((count, 64, 1250), dtype=np.float32)
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    np.savez(path, X=x, y=np.arange(count) % 2, sfreq=250, tmin=-0.5, ch_names=names)


def run() -> None:
    imports = process("-c", "import bcinet.runs.runner", repeats=3)
    first = train("subject=3", "band=8-40", repeats=3)
    row("the imports of a run", imports)
    row(
        "train.py subject=3 band=8-40",
        f"{first}: {first.seconds - imports.seconds:.1f} s more (target: 4 s, 0.7 GB)",
    )
    with tempfile.TemporaryDirectory() as folder:
        write_large(path := Path(folder, "large.npz"))
        large = train(f"dataset.train={path}")
        row("64 channels x 2000 trials, cross-validated", f"{large} (target: 2 GB)")
