"""Mirnaziri et al. 2013: does adding gamma to mu and beta help?

As in the paper, each choice is made on the folds that score it, so the scores are optimistic.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from bcinet.config import RunSpec
from bcinet.evaluation.search import Grid, fitting_axes, score_grid
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.search_space import SearchSpace
from bcinet.report import plots
from bcinet.report.page import Cells, Picture, Section, Table
from bcinet.report.search import in_all
from bcinet.report.sweep import statistics
from bcinet.reproduce import Paper, Rows, beside_published
from bcinet.values import Interval

RESTARTS = 10
_GAMMA_FROM = 30
_HEADS = {"MLP": "mlp", "RBF": "rbf", "LDA": "lda", "SVM": "svm", "KNN": "knn"}
_BAND_TABLES = {"MLP": 5, "LDA": 6, "SVM": 7, "KNN": 8}


@dataclass
class _Subject:
    """Accuracies in percent."""

    heads: dict[str, float]
    # For MLP and RBF: the widths, the numbers of epochs, and the accuracy (widths, epochs).
    surfaces: dict[str, tuple[tuple[int, ...], tuple[int, ...], np.ndarray]]
    windows: dict[str, float]
    bands: dict[str, dict[str, float]]
    restarts: dict[str, np.ndarray]
    kappa: float
    # Accuracy and kappa of the chosen settings on trials that chose nothing.
    unseen: tuple[float, float]


def _with_candidates(spec: RunSpec) -> RunSpec:
    """The paper's candidates, except where the user gives others."""
    keys = spec.config["search"].items()
    given = {f"search.{key}": value for key, value in keys if value and key != "name"}
    return spec.with_keys({"search": "paper"} | given)


def _measure(paper: Paper, subject: str) -> _Subject:
    searching = _with_candidates(paper.spec)
    partition = paper.partition(subject, search=searching.config["search"])
    trials, axes = partition.train, fitting_axes(SearchSpace(searching), partition.train)
    folds = paper.folds(partition)
    band, window = paper.spec.band, paper.spec.window
    if window and window.high > trials.tmax:
        window = Interval(window.low, trials.tmax)
    best: dict[str, tuple[Any, Any]] = dict.fromkeys(_HEADS, (None, None))

    def accuracy(
        head: str, bands: Any, windows: Any, seed: int = 0, sizes: Any = None
    ) -> np.ndarray:
        spec = paper.spec.with_keys({"head": _HEADS[head], "seed": paper.spec.seed + seed})
        grid = Grid(bands, windows, *(sizes or ([value] for value in best[head])))
        memory = spec.search.memory_mb
        return 100 * score_grid(
            lambda keys: build_decoder(spec.with_keys(keys)), grid, trials, folds, memory
        )

    surfaces = {}
    for head in ("MLP", "RBF"):
        surface = accuracy(head, [band], [window], sizes=(axes["hidden"], axes["epochs"]))[0, 0]
        width, epoch = np.unravel_index(surface.argmax(), surface.shape)
        best[head] = axes["hidden"][width], axes["epochs"][epoch]
        surfaces[head] = axes["hidden"], axes["epochs"], surface
    heads = {head: accuracy(head, [band], [window]).item() for head in _HEADS}
    by_window = accuracy("MLP", [band], axes["window"]).ravel()
    window = axes["window"][by_window.argmax()]
    names = ["+".join(map(str, bank)) for bank in axes["band"]]
    by_band = {head: accuracy(head, axes["band"], [window]).ravel() for head in _BAND_TABLES}
    restarts = np.array(
        [accuracy("MLP", axes["band"], [window], seed).ravel() for seed in range(RESTARTS)]
    )

    chosen = {
        "band": axes["band"][by_band["MLP"].argmax()],
        "window": window,
        "hidden": best["MLP"][0],
        "epochs": best["MLP"][1],
    }
    unseen = (np.nan, np.nan)
    other_day = paper.partition(subject, protocol="auto", **chosen)
    # With protocol.trials=all the other day's trials helped to choose.
    if other_day.test is not None and paper.spec.config["protocol"]["trials"] != "all":
        scores = paper.scores(other_day, chosen)
        unseen = (100 * scores["accuracy"], scores["kappa"])
    return _Subject(
        heads,
        surfaces,
        dict(zip(map(str, axes["window"]), by_window.tolist(), strict=True)),
        {head: dict(zip(names, row.tolist(), strict=True)) for head, row in by_band.items()},
        dict(zip(names, restarts.T, strict=True)),
        paper.scores(partition, chosen)["kappa"],
        unseen,
    )


def _t_values(restarts: dict[str, np.ndarray]) -> dict[str, float]:
    values = {}
    for (first, a), (second, b) in combinations(restarts.items(), 2):
        error = np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / len(a))
        difference = abs(a.mean() - b.mean())
        values[f"{first} and {second}"] = difference / error if error > 1e-9 else np.nan
    return values


def _wins(subject: _Subject) -> dict[str, float]:
    accuracies = np.array([list(by_band.values()) for by_band in subject.bands.values()])
    wins = statistics.is_best(accuracies).sum(0)
    return dict(zip(subject.bands["MLP"], wins.tolist(), strict=True))


def _curves(subject: _Subject, name: str) -> Iterator[Picture]:
    for head, first, units in (("MLP", 3, "hidden units"), ("RBF", 5, "centres")):
        widths, epochs, surface = subject.surfaces[head]
        for number, label, xs, ys, held in (
            (first, units, widths, surface.max(1), "number of epochs"),
            (first + 1, "epochs", epochs, surface[surface.max(1).argmax()], "width"),
        ):
            title = f"Figure {number}: {head} against {label}"
            caption = f"Subject {name}, at the best {held}."
            yield Picture(f"figure_{number}", title, plots.curve(xs, ys, label), caption)


def headline(tables: Iterable[Rows]) -> dict[str, float]:
    """The paper's statistic: the mean over subjects of each one's best cell in any of the tables.

    A table is one classifier's, and has a row of subjects for each band.
    """
    rows = defaultdict(list)
    for band, row in (pair for table in tables for pair in table.items()):
        has_gamma = float(band.rpartition("-")[2]) > _GAMMA_FROM
        rows["with gamma" if has_gamma else "without gamma"].append(row)
    return {name: float(np.max(rows[name], axis=0).mean()) for name in sorted(rows)}


def _headline(paper: Paper, subjects: list[_Subject]) -> Table:
    tables = [in_all([subject.bands[head] for subject in subjects]) for head in _BAND_TABLES]
    measured = {name: [value] for name, value in headline(tables).items()}
    if not np.isnan(unseen := np.mean([subject.unseen[0] for subject in subjects])):
        measured["the chosen settings, on unseen trials"] = [float(unseen)]
    # The published means are over all nine subjects.
    stated = paper.published.get("headline", {}) if len(subjects) == 9 else {}
    published = {name: [value] for name, value in stated.items()}
    caption = (
        "Each subject's best cell in Tables 5-8, over all four classifiers. With gamma there are "
        "more bands to pick the best from, which favours it even on noise. Only a score on unseen "
        "trials is unbiased."
    )
    cells = beside_published(["bands", "accuracy"], measured, published)
    return Table("headline", "Mean accuracy (%)", *cells, caption, 2)


def _numbered(number: int, title: str, cells: Cells, caption: str = "", digits: int = 1) -> Table:
    return Table(f"table_{number}", f"Table {number}: {title}", *cells, caption, digits)


def _kappas(paper: Paper, subjects: list[_Subject]) -> Table:
    rows = {
        "cross-validated": [subject.kappa for subject in subjects],
        "on unseen trials": [subject.unseen[1] for subject in subjects],
    }
    for name in paper.by_subject("table_9"):
        rows.setdefault(name, [np.nan] * len(subjects))
    caption = (
        "Cross-validated: the best of many settings on the folds that score it, so optimistic. "
        "Other methods' kappas are from the other session's trials, and compare only with the "
        "second row."
    )
    return _numbered(9, "kappa", paper.cells("table_9", "method", rows, last="mean"), caption, 2)


def _classifiers(paper: Paper, subjects: list[_Subject]) -> Section:
    rows = in_all([subject.heads for subject in subjects])
    cells = paper.cells("table_1", "classifier", rows, last="mean rank")
    caption = "MLP and RBF are at their best width and epochs, so optimistic."
    table = _numbered(1, "accuracy (%) of five classifiers", cells, caption, 2)
    return Section("Classifiers", [table, *_curves(subjects[0], paper.subjects[0])])


def _windows_and_bands(paper: Paper, subjects: list[_Subject]) -> Iterator[Table]:
    cells = paper.cells("table_2", "window", in_all([s.windows for s in subjects]), " s")
    caption = "MLP, at Table 1's width and epochs."
    yield _numbered(2, "accuracy (%) by window from the cue", cells, caption)
    caption = "At each subject's best window."
    for head, number in _BAND_TABLES.items():
        rows = in_all([subject.bands[head] for subject in subjects])
        cells = paper.cells(f"table_{number}", "band", rows, " Hz")
        yield _numbered(number, f"accuracy (%) by band, {head}", cells, caption)
    cells = paper.cells("table_10", "band", in_all(list(map(_wins, subjects))), " Hz", "total")
    title = "how many of four classifiers did best in each band"
    yield _numbered(10, title, cells, "A tie is a win for each.", 0)


def _restarts(paper: Paper, subjects: list[_Subject]) -> Iterator[Table]:
    levels = [[str(p), float(stats.t.isf(p / 2, 2 * RESTARTS - 2))] for p in (0.05, 0.01, 0.001)]
    yield _numbered(3, "critical t values at 18 degrees of freedom", (["p", "t"], levels), digits=2)
    caption = (
        "Ten restarts on the same trials: this measures the noise of initial weights, not a "
        "difference between bands."
    )
    rows = in_all([_t_values(subject.restarts) for subject in subjects])
    cells = paper.cells("table_4", "bands", rows, " Hz")
    yield _numbered(4, "t values between bands", cells, caption)


def sections(paper: Paper) -> list[Section]:
    subjects = [_measure(paper, subject) for subject in paper.each_subject()]
    return [
        Section("Result", [_headline(paper, subjects), _kappas(paper, subjects)]),
        _classifiers(paper, subjects),
        Section("Windows and bands", _windows_and_bands(paper, subjects)),
        Section("Restarts", _restarts(paper, subjects)),
    ]
