"""A multirun of 216 jobs beside a pyRiemann script and a plain PyTorch one, on the same files."""

import tempfile
from pathlib import Path

import numpy as np

from bcinet.datasets.simulated import simulate
from benchmarks.measure import Cost, process, row, train

SUBJECTS, JOBS = range(1, 10), 216
SWEPT = (
    f"subject={','.join(map(str, SUBJECTS))}",
    *("band=8-30,8-40", "preprocess=none,ssa", "hidden=10,20,40", "epochs=50,100"),
)


def write_subjects(folder: Path) -> None:
    folder.mkdir()
    for subject in SUBJECTS:
        for day, part in enumerate(("train", "test")):
            trials = simulate(subject, day)
            facts = {"sfreq": trials.sfreq, "tmin": trials.tmin, "ch_names": trials.channels}
            np.savez(folder / f"{subject}_{part}", X=trials.x, y=trials.y, **facts)  # type: ignore[arg-type]


def sweep(data: Path, *keys: str) -> Cost:
    files = (f"dataset.{part}={data}/${{subject}}_{part}.npz" for part in ("train", "test"))
    with tempfile.TemporaryDirectory() as out:
        cost = train("-m", *files, *SWEPT, *keys, f"hydra.sweep.dir={out}")
        if len(list(Path(out).glob("*/decoder.pt"))) != JOBS:
            raise SystemExit(f"the sweep did not export {JOBS} decoders")
    return cost


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_subjects(steady := Path(folder, "subjects"))
        # They take turns, since a machine's speed drifts.
        rounds = [
            (sweep(steady, "report=sweep"), process("-m", "benchmarks.peer_sweep", steady))
            for _ in range(2)
        ]
        ours, theirs = map(min, zip(*rounds, strict=True))

        def against_peer(cost: Cost) -> str:
            return f"{cost}: {theirs.seconds / cost.seconds:.1f} x"

        row("pyRiemann + scikit-learn", theirs)
        row(f"{JOBS} jobs, report=sweep", f"{against_peer(ours)} (target: 1 x, 2 GB)")
        plain = process("-m", "benchmarks.plain_network", steady)
        ratio = plain.seconds / ours.seconds
        row("  the same network in plain PyTorch", f"{plain}: {ratio:.1f} x ours (target: 10 x)")
        fixed = sweep(steady, "report=sweep", "features=csp", "adapt=false")
        row("  features=csp adapt=false", f"{against_peer(fixed)} (target: 5 x)")
        paged = sweep(steady)
        each = (paged.seconds - ours.seconds) / JOBS
        row("  with each job's page", f"{paged}: {each:.2f} s a page (target: 0.25 s)")
