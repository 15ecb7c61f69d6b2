"""The study of 2016: stationary subspace analysis, and a network trained by a genetic algorithm."""

from collections.abc import Iterable

import numpy as np

from bcinet.errors import InputError
from bcinet.evaluation.partition import Partition
from bcinet.io.channels import in_region
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.reproduce import Paper, beside_published, with_means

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
) -> list[Picture | Table]:
    accuracies: dict[int, float] = {}
    for value in values:
        try:
            accuracies[value] = (
                100 * paper.scores(training, {f"preprocess.{key}": value})["accuracy"]
            )
        except InputError:
            # Too few epochs identify that many sources.
            continue
    caption = (
        f"Subject {paper.subjects[0]}, cross-validated on the training trials, where there are "
        "epochs enough."
    )
    svg = plots.lines({"": (list(accuracies), list(accuracies.values()))}, label, "accuracy (%)")
    return [
        Picture(f"figure_{number}", f"Figure {number}: accuracy against {label}", svg, caption),
        Table(
            f"figure_{number}",
            f"Figure {number} in numbers",
            [label, *map(str, accuracies)],
            [["accuracy (%)", *accuracies.values()]],
        ),
    ]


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
    columns = ["method", *(f"S{subject}" for subject in paper.subjects), "mean"]
    caption = f"The mean of {RESTARTS} seeds. SSA is fitted on training trials only."
    accuracy = beside_published(
        "table_1",
        "Table 1: accuracy (%)",
        columns,
        with_means(accuracies),
        with_means(paper.by_subject("table_1")),
        caption,
    )
    if winner := paper.published.get("winner_kappa"):
        kappas["competition winner, published"] = [
            winner[int(subject) - 1] for subject in paper.subjects
        ]
    kappa = beside_published(
        "table_1_kappa",
        "Table 1: kappa",
        columns,
        with_means(kappas),
        {},
        "The paper's row for the competition's winner is kappa, not accuracy.",
        2,
    )

    training = paper.partition(paper.subjects[0], protocol="cv")
    n_channels = len(in_region(training.train.channels, paper.spec.region))
    sources = _curve(
        paper,
        training,
        2,
        "n_stationary",
        range(max(1, n_channels - _MOST_SOURCES_REMOVED), n_channels),
        "stationary sources",
    )
    epochs = _curve(paper, training, 3, "trials_per_epoch", _TRIALS_PER_EPOCH, "trials per epoch")
    return [
        Section("Result", [accuracy, kappa]),
        Section("SSA's two parameters", [sources[0], epochs[0], sources[1], epochs[1]]),
    ]
