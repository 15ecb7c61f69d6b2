"""The study of 2016: stationary subspace analysis, and a network trained by a genetic algorithm."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from bcinet.errors import InputError
from bcinet.evaluation.partition import Partition
from bcinet.io.channels import in_region
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.reproduce import Paper

RESTARTS = 3
_METHODS = {
    "SSA, genetic": {},
    "SSA, backprop": {"optimizer": "backprop"},
    "no SSA, genetic": {"preprocess": "none"},
    "no SSA, backprop": {"preprocess": "none", "optimizer": "backprop"},
}
_TRIALS_PER_EPOCH = (2, 4, 6, 8, 12, 16, 18, 24, 32, 36, 48)
_MOST_SOURCES_REMOVED = 12


def _curve(
    paper: Paper, training: Partition, number: int, key: str, values: Iterable[int], label: str
) -> tuple[Picture, Table]:
    accuracies: dict[int, float] = {}
    for value in values:
        # Too few epochs cannot identify many sources.
        with suppress(InputError):
            scores = paper.scores(training, {f"preprocess.{key}": value})
            accuracies[value] = 100 * scores["accuracy"]
    caption = (
        f"Subject {paper.subjects[0]}, cross-validated on the training trials, where there are "
        "epochs enough."
    )
    name, title = f"figure_{number}", f"Figure {number}"
    drawing = plots.curve(list(accuracies), list(accuracies.values()), label)
    columns, rows = [label, *map(str, accuracies)], [["accuracy (%)", *accuracies.values()]]
    picture = Picture(name, f"{title}: accuracy against {label}", drawing, caption)
    return picture, Table(name, f"{title} in numbers", columns, rows)


def sections(paper: Paper) -> list[Section]:
    accuracies: dict[str, list[float]] = {name: [] for name in _METHODS}
    kappas: dict[str, list[float]] = {name: [] for name in _METHODS}
    for subject in paper.each_subject():
        partition = paper.partition(subject)
        for name, keys in _METHODS.items():
            runs = [
                paper.scores(partition, {**keys, "seed": paper.spec.seed + seed})
                for seed in range(RESTARTS)
            ]
            accuracies[name].append(100 * float(np.mean([run["accuracy"] for run in runs])))
            kappas[name].append(float(np.mean([run["kappa"] for run in runs])))
    cells = paper.cells("table_1", "method", accuracies, last="mean")
    caption = f"The mean of {RESTARTS} seeds. SSA is fitted on training trials only."
    accuracy = Table("table_1", "Table 1: accuracy (%)", *cells, caption)
    if winner := paper.published.get("winner_kappa"):
        kappas["competition winner, published"] = [winner[int(s) - 1] for s in paper.subjects]
    cells = paper.cells("table_1_kappa", "method", kappas, last="mean")
    caption = "The paper's row for the competition's winner is kappa, not accuracy."
    kappa = Table("table_1_kappa", "Table 1: kappa", *cells, caption, 2)

    training = paper.partition(paper.subjects[0], protocol="cv")
    n_channels = len(in_region(training.train.channels, paper.spec.region))
    counts = range(max(1, n_channels - _MOST_SOURCES_REMOVED), n_channels)
    sources = _curve(paper, training, 2, "n_stationary", counts, "stationary sources")
    epochs = _curve(paper, training, 3, "trials_per_epoch", _TRIALS_PER_EPOCH, "trials per epoch")
    return [
        Section("Result", [accuracy, kappa]),
        Section("SSA's two parameters", [sources[0], epochs[0], sources[1], epochs[1]]),
    ]
