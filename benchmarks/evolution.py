"""Test accuracy of the genetic optimizer, the ssa_ga preset and the genetic search."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from bcinet.devices import limit_threads
from bcinet.trials import Trials
from benchmarks.accuracy import measure, ours
from benchmarks.measure import row
from benchmarks.recordings import LEFT_AND_RIGHT, data_sets, splits

Keys = Mapping[str, Any]

GA, SEARCH = {"optimizer": "ga"}, {"search.method": "ga"}
# No generation is bred, so the decoder is the fittest of the first population.
FOUNDERS_ONLY = {"optimizer.epochs": 0}
OPTIMIZERS: dict[str, Keys] = {
    "backprop": {},
    "GA": GA,
    "GA, first population only": GA | FOUNDERS_ONLY,
    "GA, random start": GA | {"optimizer.start": "random"},
}
SEARCHES: dict[str, Keys] = {
    "motor channels": {"region": "motor"},
    "GA search": SEARCH,
    "GA search, first population only": SEARCH | {"search.generations": 0},
}
_PRESET, _NO_SSA = {"experiment": "ssa_ga"}, {"experiment": "ssa_ga", "preprocess": "none"}
PRESET: dict[str, Keys] = {
    "ssa_ga": _PRESET,
    "ssa_ga, backprop": _PRESET | {"optimizer": "backprop"},
    "ssa_ga, first population only": _PRESET | FOUNDERS_ONLY,
    "ssa_ga, random start": _PRESET | {"optimizer.start": "random"},
    "ssa_ga, no SSA": _NO_SSA,
    "ssa_ga, no SSA, backprop": _NO_SSA | {"optimizer": "backprop"},
    "ssa_ga, no SSA, first population only": _NO_SSA | FOUNDERS_ONLY,
    "ssa_ga, no SSA, random start": _NO_SSA | {"optimizer.start": "random"},
}


def _measure(
    name: str, pairs: list[tuple[Trials, Trials]], methods: Mapping[str, Keys], seeds: int
) -> None:
    print(f"{name}: {sum(len(test) for _, test in pairs)} test trials", flush=True)
    for label, keys in methods.items():
        fixed = {} if "experiment" in keys else {"features": "csp"}
        row(f"  {label}", measure(partial(ours, {**fixed, **keys}), pairs, seeds, name))


def run(folder: Path, seeds: int) -> None:
    limit_threads(1)
    print("Each time is the median of one fit with its predictions, on one thread.")
    for name, keys in data_sets(folder).items():
        if name == LEFT_AND_RIGHT:
            continue
        methods = OPTIMIZERS | SEARCHES | (PRESET if name == "physionet" else {})
        _measure(name, splits(folder, keys), methods, seeds)
    simulated = splits(folder, {"dataset": "simulated"})
    _measure("SIMULATED, and no evidence of accuracy on EEG", simulated, PRESET, seeds)
