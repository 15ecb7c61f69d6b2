"""Chatterjee and Bandyopadhyay: six feature sets, eight SVMs and an MLP."""

from collections import defaultdict
from typing import Any

import numpy as np

from bcinet.evaluation.metrics import score
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders, fit_many
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.report.run.page import roc_points
from bcinet.reproduce.study import Paper, beside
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
Predictions = dict[tuple[str, str], list[tuple[np.ndarray, np.ndarray]]]


def _predict(paper: Paper) -> tuple[Predictions, dict[str, int], tuple[str, ...]]:
    found: Predictions = defaultdict(list)
    sizes = {}
    for subject in paper.each_subject():
        study = paper.trials(subject)
        trials, folds, n_classes = study.train, paper.folds(study), len(study.train.classes)
        for features in _FEATURES:
            spec = paper.spec.with_keys({"features": features})
            # A few trials tell how many features there are.
            few = folds[0]._replace(train=first_of_each_class(trials.y, folds[0].train, 2))
            (probe,) = fit_decoders(build_decoder(spec.with_keys({"head": "lda"})), trials, [few])
            sizes[features] = len(probe.feature_names)
            # WEKA's default width.
            heads: dict[str, Any] = _SVMS | {"MLP": {"hidden": (sizes[features] + n_classes) // 2}}
            decoders = [build_decoder(spec.with_keys(keys)) for keys in heads.values()]
            for name, attempt in zip(heads, fit_many(decoders, trials, folds), strict=True):
                found[features, name] += [
                    (fitted.probabilities(trials, fold.test), trials.y[fold.test])
                    for fitted, fold in zip(attempt.result(), folds, strict=True)
                ]
    return found, sizes, trials.classes


def study(paper: Paper) -> list[Section]:
    found, sizes, classes = _predict(paper)
    pooled = {
        key: [np.concatenate(part) for part in zip(*folds, strict=True)]
        for key, folds in found.items()
    }
    scores = {key: score(shares, y) for key, (shares, y) in pooled.items()}

    def svm_table(
        name: str, title: str, measure: str, factor: int, caption: str, digits: int
    ) -> Table:
        ours = {f: [factor * scores[f, svm][measure] for svm in _SVMS] for f in _FEATURES}
        return beside(
            name, title, ["features", *_SVMS], ours, paper.published.get(name, {}), caption, digits
        )

    def best_cases(name: str, title: str, measure: str, label: str) -> Picture:
        best = {f: max(_SVMS, key=lambda svm: scores[f, svm]["accuracy"]) for f in _FEATURES}
        series = {
            "best SVM": [scores[f, best[f]][measure] for f in _FEATURES],
            "MLP": [scores[f, "MLP"][measure] for f in _FEATURES],
        }
        svg = plots.bars(list(_FEATURES.values()), series, label)
        return Picture(
            name,
            title,
            svg,
            "The best SVM is picked on the folds that score it, so it is optimistic.",
        )

    mlp = {f: [100 * scores[f, "MLP"]["accuracy"], scores[f, "MLP"]["roc_auc"]] for f in _FEATURES}
    probabilities, y = pooled["wavelet", "MLP"]
    curves = [
        Picture(
            f"figure_{2 + label}",
            f"Figure {2 + label}: ROC curve of {name}",
            plots.lines(
                {name: roc_points(probabilities[:, label], y == label)},
                "false-positive rate",
                "true-positive rate",
                diagonal=True,
            ),
            "Wavelet energy and entropy, MLP.",
        )
        for label, name in enumerate(classes[:2])
    ]
    legend = (
        "C is C-SVC and N is nu-SVC; L, P, R and S are the linear, polynomial, RBF and sigmoid "
        "kernels."
    )
    return [
        Section(
            "MLP",
            [
                beside(
                    "table_5",
                    "Table V: the MLP",
                    ["features", "accuracy (%)", "ROC area"],
                    mlp,
                    paper.published.get("table_5", {}),
                    digits=3,
                ),
                *curves,
            ],
        ),
        Section(
            "SVM",
            [
                svm_table(
                    "table_4", "Table IV: accuracy (%) of 48 SVMs", "accuracy", 100, legend, 1
                ),
                svm_table(
                    "table_4_roc",
                    "Table IV: their ROC areas",
                    "roc_auc",
                    1,
                    "Ours come from margins. The paper's come from hard labels, and so equal its "
                    "accuracies.",
                    3,
                ),
                best_cases(
                    "figure_4", "Figure 4: ROC area of the best cases", "roc_auc", "ROC area"
                ),
                best_cases(
                    "figure_5",
                    "Figure 5: false-positive rate of the best cases",
                    "false_positive_rate",
                    "false-positive rate",
                ),
            ],
        ),
        Section(
            "Features",
            [
                Table(
                    "table_1",
                    "Table I: the feature sets",
                    ["features", "name in the paper", "size"],
                    [[f, f"F_{n}", sizes[f]] for f, n in _FEATURES.items()],
                )
            ],
        ),
    ]
