"""Scores of predictions, and what chance would have scored."""

import math
from typing import Any

import numpy as np
import torch
from scipy import stats
from torchmetrics.functional import classification

# Classes are uneven if one has more than this many times the trials of another.
_UNEVEN = 1.5


def confidence_interval(correct: int, total: int) -> tuple[float, float]:
    """Wilson's 95% interval."""
    interval = stats.binomtest(correct, total).proportion_ci(method="wilson")
    return float(interval.low), float(interval.high)


def bits_per_trial(accuracy: float, n_classes: int) -> float:
    """Wolpaw's information transfer, for equally likely classes and evenly spread errors."""
    if accuracy <= 1 / n_classes:
        return 0.0
    errors = (1 - accuracy) * math.log2((1 - accuracy) / (n_classes - 1)) if accuracy < 1 else 0
    return math.log2(n_classes) + accuracy * math.log2(accuracy) + errors


def transfer_rate(scores: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Among the classes that were scored. What the commonest class alone would score is no bits."""
    sizes = [sum(row) for row in scores["confusion"] if any(row)]
    n_classes = len(sizes) if sizes[1:] else len(scores["confusion"])
    # Were the classes equally likely, the accuracy would be the balanced one.
    is_uneven = max(sizes) > _UNEVEN * min(sizes)
    accuracy = scores["balanced_accuracy" if is_uneven else "accuracy"]
    beats_chance = is_uneven or accuracy > scores["chance"]
    bits = bits_per_trial(accuracy, n_classes) if beats_chance else 0.0
    balanced = " (the scored ones were uneven, so this uses the balanced accuracy)"
    return {
        "bits_per_trial": bits,
        "seconds_per_trial": seconds,
        "bits_per_minute": 60 * bits / seconds,
        "assumption": (
            f"a decision every {seconds:.3g} s, as soon as its window and any filter margin have "
            f"come in and with no pause, among {n_classes} equally likely classes whose errors are "
            f"spread evenly{balanced if is_uneven else ''}"
        ),
    }


def score(probabilities: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    """Per-class rates are averaged over the classes that `y` holds. What is undefined is None."""
    total, n_classes = probabilities.shape
    scores, labels = torch.from_numpy(probabilities), torch.from_numpy(y)
    predicted = torch.from_numpy(probabilities.argmax(1))
    confusion = classification.multiclass_confusion_matrix(predicted, labels, n_classes).numpy()
    sizes, hits = confusion.sum(1), confusion.diagonal()
    present, correct = np.flatnonzero(sizes), int(hits.sum())
    # Always naming the commonest class is the guess to beat.
    chance = float(sizes.max() / total)
    result: dict[str, Any] = {
        "accuracy": correct / total,
        "accuracy_interval": confidence_interval(correct, total),
        "balanced_accuracy": float(np.mean(hits[present] / sizes[present])),
        "chance": chance,
        "chance_limit": float(stats.binom.ppf(0.95, total, chance) / total),
        "kappa": 0.0,
        "roc_auc": None,
        "false_positive_rate": None,
        "n_test": total,
        "confusion": confusion.tolist(),
    }
    if len(present) > 1:
        areas = [
            classification.binary_auroc(scores[:, k], labels.eq(int(k)).long()) for k in present
        ]
        false_alarms = (confusion.sum(0) - hits)[present] / (total - sizes[present])
        result["kappa"] = float(classification.multiclass_cohen_kappa(predicted, labels, n_classes))
        result["roc_auc"], result["false_positive_rate"] = (
            float(np.mean(areas)),
            float(false_alarms.mean()),
        )
    return result
