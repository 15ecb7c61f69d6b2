"""Accuracy against the number of training trials. Each point is a run with so many."""

from typing import Any

import numpy as np

from bcinet import progress
from bcinet.errors import InputError, listing
from bcinet.evaluation.analyses import Analysed
from bcinet.evaluation.partition import Outcome, Partition, evaluate
from bcinet.evaluation.protocols import UnservedError
from bcinet.pipeline.build import build_decoder

_SMALLEST, _POINTS = 5, 6


def _point(size: int, partition: Partition, outcome: Outcome) -> dict[str, Any]:
    right = outcome.probabilities.argmax(1) == outcome.trials.y
    fits = partition.folds() or partition.fits()
    return {
        "per_class": size,
        "trials": round(np.mean([len(fit.train) for fit in fits])),
        "accuracy": float(right.mean()),
        "interval": outcome.interval(),
    }


def analyse(run: Analysed) -> dict[str, Any]:
    partition = run.partition
    if (transfer := build_decoder(run.spec).transfer) and not transfer.labelled:
        raise UnservedError("the decoder has no labelled trial of the new person's to take away")
    fits = partition.folds() or partition.fits()
    most = max(int(np.bincount(partition.train.y[fit.train]).max()) for fit in fits)
    smallest = _SMALLEST if most >= 2 * _SMALLEST else 2
    sizes = sorted({round(size) for size in np.geomspace(smallest, most, _POINTS)})
    points, failures = [], {}
    with progress.track("Training sizes", len(sizes) - 1) as advance:
        for size in (size for size in sizes if size < most):
            smaller = partition.limited(size)
            try:
                with progress.muted():
                    outcome = evaluate(run.spec, smaller)
                    points.append(_point(size, smaller, outcome))
            except InputError as error:
                failures[size] = error
            advance(1)
    if not points:
        raise UnservedError(f"{most} training trials of a class are too few to take any away")
    if failures:
        sizes_left_out, cause = listing(failures), next(iter(failures.values()))
        progress.note(f"analysis=training_size leaves out {sizes_left_out} trials a class. {cause}")
    return {"points": [*points, _point(most, partition, run.outcome)]}
