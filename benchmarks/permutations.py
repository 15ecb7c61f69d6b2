"""1000 permutations of CSP and LDA on a 2a-sized subject, beside scikit-learn and pyRiemann."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bcinet.config import compose
from bcinet.datasets.simulated import simulate
from bcinet.evaluation.partition import Partition
from bcinet.evaluation.permutations import permutation_test
from bcinet.pipeline.build import build_protocol
from bcinet.trials import Trials
from benchmarks import peer_permutations as peer
from benchmarks.measure import device, process, row, timed, train

COUNT = peer.COUNT


def _ours(trials: Trials) -> float:
    """The seconds of the test alone. After its first round, the covariances are at hand."""
    spec = compose({"head": "lda", "device": device()})
    partition = Partition(
        "cv", build_protocol(spec)[0].build(), trials, None, peer.FOLDS, {}, [], []
    )
    return timed(lambda: permutation_test(spec, partition, COUNT, 1.0, None))[0]


def run() -> None:
    four = simulate(3, 0)
    two = four.take(four.y < 2).relabel(four.classes[:2])
    in_one_run = replace(four, run=0 * four.run)
    for label, trials in {"four classes": four, "two classes": two}.items():
        ours, matrices = _ours(trials), peer.covariances(trials.x, trials.sfreq, trials.tmin)
        theirs, _ = timed(partial(peer.test, matrices, trials.y, trials.run), 1)
        row(f"{label}: scikit-learn + pyRiemann", f"{theirs:.1f} s")
        row("  bcinet", f"{ours:.2f} s: {theirs / ours:.0f} x (target: 20 x)")
    row("bcinet, four classes in one run", f"{_ours(in_one_run):.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "subject.npz")
        np.savez(file, X=four.x, y=four.y, run=four.run, sfreq=four.sfreq, tmin=four.tmin)
        keys = f"dataset.train={file}", "head=lda", "report=false"
        script = process("-m", "benchmarks.peer_permutations", file)
        command = train(*keys, f"permutations={COUNT}", repeats=2)
        row("four classes, whole process: the peer's script", script)
        row("  bcinet", f"{command}: {script.seconds / command.seconds:.1f} x (target: 12 x)")
        row("  bcinet without permutations", train(*keys, repeats=2))
        row(
            "  with CSP and the MLP",
            train(keys[0], keys[2], "features=csp", f"permutations={COUNT}"),
        )
