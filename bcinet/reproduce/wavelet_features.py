"""Chatterjee and Bandyopadhyay: six feature sets, eight SVMs and an MLP."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bcinet.evaluation.metrics import score
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders, fit_many
from bcinet.report import plots
from bcinet.report.page import Cells, Item, Picture, Section, Table
from bcinet.reproduce import Paper, beside_published
from bcinet.trials.folds import first_of_each_class

_FEATURES = {
    "average_power": "AP",
    "relative_power": "BP",
    "wavelet": "W",
    "wavelet_rms": "RMS",
    "statistical": "S",
    "all26": "ALL",
}
_SVMS = {
    f"{variant[0]}{kernel[0]}".upper(): {
        "head": "svm",
        "head.variant": variant,
        "head.kernel": kernel,
    }
    for variant in ("c", "nu")
    for kernel in ("linear", "poly", "rbf", "sigmoid")
}

# By feature set and classifier: the probabilities and labels of every test fold.
_Predictions = dict[tuple[str, str], list[tuple[np.ndarray, np.ndarray]]]


def _predict(paper: Paper) -> tuple[_Predictions, dict[str, int], tuple[str, ...]]:
    predictions: _Predictions = defaultdict(list)
    sizes = {}
    for subject in paper.each_subject():
        partition = paper.partition(subject)
        trials, folds = partition.train, paper.folds(partition)
        for features in _FEATURES:
            spec = paper.spec.with_keys({"features": features})
            # A few trials tell how many features there are.
            few = folds[0]._replace(train=first_of_each_class(trials.y, folds[0].train, 2))
            (probe,) = fit_decoders(build_decoder(spec.with_keys({"head": "lda"})), trials, [few])
            sizes[features] = len(probe.feature_names)
            # WEKA's default width.
            heads = _SVMS | {"MLP": {"hidden": (sizes[features] + len(trials.classes)) // 2}}
            decoders = [build_decoder(spec.with_keys(keys)) for keys in heads.values()]
            for name, attempt in zip(heads, fit_many(decoders, trials, folds), strict=True):
                predictions[features, name] += [
                    (fitted.probabilities(trials, fold.test), trials.y[fold.test])
                    for fitted, fold in zip(attempt.result(), folds, strict=True)
                ]
    return predictions, sizes, trials.classes


def _roc_curves(shares: np.ndarray, y: np.ndarray, classes: Sequence[str]) -> Iterator[Picture]:
    for label, name in enumerate(classes[:2]):
        drawing = plots.roc_curves({name: (shares[:, label], y == label)})
        title = f"Figure {2 + label}: ROC curve of {name}"
        yield Picture(f"figure_{2 + label}", title, drawing, "Wavelet energy and entropy, MLP.")


def sections(paper: Paper) -> list[Section]:
    predictions, sizes, classes = _predict(paper)
    pooled = {
        key: [np.concatenate(part) for part in zip(*folds, strict=True)]
        for key, folds in predictions.items()
    }
    scores = {key: score(shares, y) for key, (shares, y) in pooled.items()}

    def of_svms(name: str, measure: str, factor: int = 1) -> Cells:
        measured = {f: [factor * scores[f, svm][measure] for svm in _SVMS] for f in _FEATURES}
        return beside_published(["features", *_SVMS], measured, paper.published.get(name, {}))

    def best_cases(number: int, measure: str, label: str) -> Picture:
        best = {f: max(_SVMS, key=lambda svm: scores[f, svm]["accuracy"]) for f in _FEATURES}
        series = {
            "best SVM": [scores[f, best[f]][measure] for f in _FEATURES],
            "MLP": [scores[f, "MLP"][measure] for f in _FEATURES],
        }
        drawing = plots.bars(list(_FEATURES.values()), series, label)
        caption = "The best SVM is picked on the folds that score it, so it is optimistic."
        title = f"Figure {number}: {label} of the best cases"
        return Picture(f"figure_{number}", title, drawing, caption)

    measured = {
        f: [100 * scores[f, "MLP"]["accuracy"], scores[f, "MLP"]["roc_auc"]] for f in _FEATURES
    }
    columns, stated = ["features", "accuracy (%)", "ROC area"], paper.published.get("table_5", {})
    cells = beside_published(columns, measured, stated)
    mlp = Table("table_5", "Table V: the MLP", *cells, digits=3)
    legend = (
        "C is C-SVC and N is nu-SVC; L, P, R and S are the linear, polynomial, RBF and sigmoid "
        "kernels."
    )
    margins = (
        "Ours come from margins. The paper's come from hard labels, and so equal its accuracies."
    )
    accuracies, areas = of_svms("table_4", "accuracy", 100), of_svms("table_4_roc", "roc_auc")
    svms: list[Item] = [
        Table("table_4", "Table IV: accuracy (%) of 48 SVMs", *accuracies, legend),
        Table("table_4_roc", "Table IV: their ROC areas", *areas, margins, 3),
        best_cases(4, "roc_auc", "ROC area"),
        best_cases(5, "false_positive_rate", "false-positive rate"),
    ]
    probabilities, y = pooled["wavelet", "MLP"]
    columns = ["features", "name in the paper", "size"]
    rows = [[features, f"F_{name}", sizes[features]] for features, name in _FEATURES.items()]
    return [
        Section("MLP", [mlp, *_roc_curves(probabilities, y, classes)]),
        Section("SVM", svms),
        Section("Features", [Table("table_1", "Table I: the feature sets", columns, rows)]),
    ]
