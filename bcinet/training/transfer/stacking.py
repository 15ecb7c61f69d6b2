"""Weighing a decoder of pooled trials against one of the new person's trials alone."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from bcinet.data.folds import Fold, make_folds
from bcinet.data.trials import Trials
from bcinet.progress import muted

# The mean and deviation that each part's weight has before the new person's trials are seen.
# The pooled part's is for calibrated logits, and the own part's for logits of unit size.
_THEIRS, _OWN = (1.0, 0.5), (0.3, 0.5)
# A class with fewer trials than this in the pool says little about it.
_TO_HALVE = 12
# A decoder that cannot be tested gets half the usual weight from so many trials.
_TO_EARN = 8
# The odds against a pool that teaches the opposite of the truth, as with swapped event codes.
_ODDS = 10
# Any trial may be a lapse or an artefact, so it takes so many against a pool to contradict it.
_TO_CONTRADICT = 5
# Fewer trials than this cannot take all of a pool's weight away, however sure it was of them.
_TO_OVERRULE = 12


def halves(pool: Trials, rows: np.ndarray) -> tuple[list[Fold], list[int]]:
    """Two folds of these rows that keep people together if they can, and the classes in them."""
    classes = np.flatnonzero(np.bincount(pool.y[rows]) >= _TO_HALVE)
    if len(classes) < 2:
        return [], []
    rows = rows[np.isin(pool.y[rows], classes)]
    common = replace(
        pool.without_signals().take(rows),
        y=classes.searchsorted(pool.y[rows]),
        classes=tuple(pool.classes[label] for label in classes),
    )
    with muted():
        folds = make_folds(common, None, 2)
    return [Fold(rows[train], rows[test], n) for train, test, n in folds], classes.tolist()


def spread(logits: Tensor) -> float:
    """The size of logits: how far they lie from even odds."""
    return float((logits - logits.mean(1, keepdim=True)).square().mean().sqrt())


def untested_weight(logits: Tensor, n_trials: int) -> float:
    """For a decoder whose trials are too few to test it on left-out ones."""
    return _OWN[0] / (spread(logits) or 1.0) * n_trials / (n_trials + _TO_EARN)


def neutral_on(logits: Tensor, untaught: list[int]) -> Tensor:
    """Logits that speak neither for nor against these classes."""
    taught = logits.new_ones(logits.shape[1])
    taught[untaught] = 0
    return (logits - (logits @ taught / taught.sum())[:, None]) * taught


def contradict(logits: Tensor, y: Tensor) -> bool:
    """Whether the labels are far likelier under the opposite of what the logits say."""
    loss, opposite = (cross_entropy(own, y, reduction="none") for own in (logits, -logits))
    against = loss - opposite
    return int((against > 0).sum()) >= _TO_CONTRADICT and float(against.sum()) > math.log(_ODDS)


def stacked(theirs: Tensor, own: Tensor, y: Tensor) -> tuple[float, float]:
    """The likeliest weights of two sets of held-out logits, of which neither is negative."""
    size = spread(own) or 1.0
    first, second = torch.linspace(0, 2, 41).to(own), torch.linspace(0.02, 4, 100).to(own)
    first, losses = first.clamp_min(_THEIRS[0] * (1 - len(y) / _TO_OVERRULE)), []
    for weight in first:
        logits = (weight * theirs + second[:, None, None] * own / size).log_softmax(-1)
        doubt = ((weight - _THEIRS[0]) / _THEIRS[1]) ** 2 + ((second - _OWN[0]) / _OWN[1]) ** 2
        losses.append(doubt / 2 - logits[:, torch.arange(len(y), device=y.device), y].sum(1))
    row, column = divmod(int(torch.stack(losses).argmin()), len(second))
    return float(first[row]), float(second[column]) / size
