"""Sharing continuous runs out among folds, so that no window lies in two."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bcinet.data.continuous import GRACE, Run
from bcinet.errors import InputError

# The runs to train on, and those to replay.
RunFold = tuple[list[Run], list[Run]]
FEWEST_TRIALS = 2


def _sizes(runs: Sequence[Run]) -> Counter[str]:
    return Counter(trial.name for run in runs for trial in run.trials)


def _by_groups(runs: Sequence[Run], count: int) -> list[RunFold]:
    groups = list(dict.fromkeys(run.group for run in runs))
    return [
        ([r for r in runs if r.group not in own], [r for r in runs if r.group in own])
        for own in np.array_split(groups, min(count, len(groups)))
    ]


def _parts(run: Run, count: int) -> list[Run]:
    """A run is cut where a trial's time is up, and each part is a run that starts afresh."""
    trials = run.trials
    shares = np.array_split(np.arange(len(trials)), count)
    cuts = [run.start]
    for own in shares[:-1]:
        after = own[-1] + 1 if len(own) else len(trials)
        if after < len(trials):
            cuts.append(min(trials[after - 1].stop + GRACE, trials[after].start - 1 / run.sfreq))
    return [run.part(*ends, n) for n, ends in enumerate(pairwise([*cuts, run.stop]))]


def run_folds(runs: Sequence[Run], count: int, fewest: int = FEWEST_TRIALS) -> list[RunFold]:
    """Up to `count` folds of whole runs, or else of each run's consecutive parts.

    Each trains on `fewest` trials of every class or more.
    """
    sizes = _sizes(runs)
    for pieces in (runs, [part for run in runs for part in _parts(run, count)]):
        folds = _by_groups(pieces, count)
        if all(_sizes(train)[name] >= fewest for train, _ in folds for name in sizes):
            return folds
    rarest = min(sizes, key=sizes.__getitem__)
    raise InputError(
        f"There are too few trials of {rarest} to train on some, choose the threshold on others "
        "and score the rest. Record 10 of each class or more, in a mixed order."
    )
