"""Fitting a decoder of tangent members to runs, by the rule with which it also learns live.

Each run is aligned on itself, so its vectors are computed once and serve every fold.
"""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet.devices import one_thread
from bcinet.functional.transfer import TRUST, class_order
from bcinet.layers import Ridge
from bcinet.models.decoder import Decoder
from bcinet.self_paced import learning
from bcinet.self_paced.windows import Windows, training_trials
from bcinet.training.fitted import Fitted
from bcinet.training.plan import Unfitted, make_plan
from bcinet.transfer.fitting import unaligned_start
from bcinet.transfer.target import trusting
from bcinet.trials import Trials
from bcinet.trials.continuous import Run

# So many windows show the channels' scale, and the decoder is aligned on so many of the last.
_EXAMPLES, _ALIGNING = 32, 240
# A window is learnt from less the mean of those within so many seconds, which is their drift.
AROUND = 15.0


def serves(unfitted: Unfitted, adapts: bool, has_labels: bool) -> bool:
    """Whether this module fits the decoder. Its fits leave an offset, which re-centring removes."""
    if has_labels and not adapts:
        return False
    if stored := unfitted.init:
        return unfitted.updates and bool(stored.metadata["commands"]["learning"])
    are_ridges = all(member.head.factory is Ridge for member in unfitted.members)
    are_tangent = all(member.takes_a_prior for member in unfitted.members)
    return are_tangent and (are_ridges or bool(unfitted.transfer))


def penalty_of(unfitted: Unfitted) -> float:
    if stored := unfitted.init:
        return learning.penalty(stored.metadata)
    return unfitted.members[0].head.options.get("penalty") or learning.PENALTY


@torch.no_grad()
def unlearnt(unfitted: Unfitted, runs: Sequence[Windows]) -> tuple[Fitted, Trials]:
    """What the decoder knows before the runs' labels, aligned on them, and a few windows."""
    examples = training_trials(runs, _EXAMPLES)
    if stored := unfitted.init:
        plan, decoder = make_plan(unfitted, examples), copy.deepcopy(stored.decoder)
        fitted = Fitted(decoder.to(unfitted.device), plan.span, plan.window, [], {}, 0, unfitted)
    else:
        fitted = unaligned_start(unfitted, examples)
    batches, wanted = [], _ALIGNING
    for windows in reversed(runs):
        rows = windows.labelled(learning.STEP)[::-1][:wanted][::-1]
        batches += list(windows.summaries(fitted.decoder, rows))
        wanted -= len(rows)
    learning.align(fitted.decoder, batches)
    return fitted, examples


def learning_record(fitted: Fitted, classes: Sequence[str], sizes: Counter[str]) -> dict[str, Any]:
    """What a decoder needs to go on learning, after a fit to so many trials of each class."""
    taught, trials = set(sizes), sizes.copy()
    if stored := fitted.unfitted.init:
        taught.update(stored.metadata["commands"]["learning"]["taught"])
        trials.update(stored.metadata["commands"]["learning"]["trials"])
    if fitted.transferred:
        taught.update(fitted.transferred.record["classes"].values())
    return {
        "trials": {name: trials[name] for name in classes},
        "taught": [name for name in classes[:-1] if name in taught],
        "false": 0,
        "rest_minutes": 0.0,
    }


class LeftOut(NamedTuple):
    """A training run's logits at each hop, from a decoder that has not seen its labels."""

    run: Run
    times: np.ndarray
    logits: np.ndarray


class _Vectors(NamedTuple):
    """Those of a run's sound windows, whose `rows` they are. `steady` has them without drift."""

    windows: Windows
    rows: np.ndarray
    x: Tensor
    steady: Tensor


def _vectors(decoder: Decoder, windows: Windows) -> _Vectors:
    rows, decoder = np.flatnonzero(windows.are_sound), copy.deepcopy(decoder)
    x = learning.vectors(decoder, learning.align(decoder, windows.summaries(decoder, rows)))
    times = windows.times[rows]
    first, last = (torch.from_numpy(times.searchsorted(times + s)) for s in (-AROUND, AROUND))
    sums = torch.nn.functional.pad(x.cpu().cumsum(0), [0, 0, 1, 0])
    return _Vectors(
        windows, rows, x, x - ((sums[last] - sums[first]) / (last - first)[:, None]).to(x)
    )


def _order(start: Tensor, x: Tensor, y: Tensor) -> list[int]:
    """As `class_order` gives it for the movements, from each trial's mean window."""
    sizes = y.unique_consecutive(return_counts=True)[1].tolist()
    means = torch.stack([trial.mean(0) for trial in x.split(sizes)])
    y, rest = y.unique_consecutive(), len(start) - 1
    return [*class_order(means[y < rest] @ start[:rest].T, y[y < rest]), rest]


class LinearFits:
    """The fits of one `unfitted` decoder to some runs or their parts."""

    def __init__(self, unfitted: Unfitted) -> None:
        self._unfitted = unfitted
        self._known: dict[tuple[Windows, tuple[int, ...]], _Vectors] = {}

    @torch.no_grad()
    def fit(self, runs: Sequence[Windows]) -> tuple[Fitted, Trials]:
        """The decoder, and some of its windows."""
        fitted, examples = unlearnt(self._unfitted, runs)
        decoder, self._runs = fitted.decoder, []
        for windows in (windows for windows in runs if windows.are_sound.any()):
            if (key := (windows, tuple(decoder.montage.kept))) not in self._known:
                self._known[key] = _vectors(decoder, windows)
            self._runs.append(self._known[key])
        self._start = learning.weights(decoder)
        weights, order = self._weights([windows.run for windows in runs])
        learning.set_weights(decoder, weights)
        if transferred := fitted.transferred:
            record = trusting(transferred.record, examples.classes, TRUST, order)
            fitted = replace(fitted, transferred=transferred._replace(record=record))
        return fitted, examples

    def _weights(self, parts: Sequence[Run]) -> tuple[Tensor, list[int]]:
        """With the order of the start's classes."""
        xs, ys = [], []
        for run in self._runs:
            rows = run.windows.labelled(learning.STEP)
            rows = rows[np.any([run.windows.inside(part)[rows] for part in parts], axis=0)]
            xs.append(run.steady[run.rows.searchsorted(rows).tolist()])
            ys.append(run.windows.y[rows])
        x = torch.cat(xs)
        y = torch.from_numpy(np.concatenate(ys)).to(x.device)
        if not len(y):
            return self._start, list(range(len(self._start)))
        order, penalty = _order(self._start, x, y), penalty_of(self._unfitted)
        return learning.regressed(self._start[order], x, y, penalty), order

    @torch.no_grad()
    @one_thread()
    def left_out(self, train: Sequence[Run], test: Sequence[Run]) -> list[LeftOut]:
        """Both are the runs of the latest `fit`, or their parts."""
        weights, scored = self._weights(train)[0], []
        for run, part in product(self._runs, test):
            if (inside := run.windows.inside(part)).any():
                scores = np.full((len(inside), len(weights)), np.nan, np.float32)
                scores[run.rows] = (run.x @ weights.T).cpu().numpy()
                scored.append(LeftOut(part, run.windows.times[inside], scores[inside]))
        return scored
