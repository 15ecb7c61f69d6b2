"""Long recordings of 64 channels at 1 kHz, as whole processes."""

import tempfile
from pathlib import Path

import mne
import numpy as np

from benchmarks.measure import process, row, train


def write(path: Path, minutes: int) -> None:
    x = np.random.default_rng(0).standard_normal((64, minutes * 60_000)) * 1e-5
    raw = mne.io.RawArray(x, mne.create_info(64, 1000, "eeg"), verbose="ERROR")
    onsets = np.arange(2, minutes * 60 - 8, 8)
    raw.set_annotations(mne.Annotations(onsets, 0, (769 + np.arange(len(onsets)) % 2).astype(str)))
    raw.export(path, verbose="ERROR")


def run() -> None:
    for minutes in (6, 60):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "noise.edf"
            write(path, minutes)
            peer = process("-c", f"import mne; mne.io.read_raw({str(path)!r}, preload=True)")
            row(f"{minutes} minutes of EDF: MNE reads it", peer)
            row(
                "  bcinet-inspect",
                process("-c", "from bcinet.cli.inspect import main; main()", path),
            )
            row("  train.py, cross-validated", train(f"dataset.train={path}", "features=csp"))
