"""The stretches of trials that were recorded in one go, through which a decoder adapts."""

import numpy as np

from bcinet.trials import Trials

# Files or runs of fewer trials than this, on average, are pieces of one recording.
_SHORTEST_RUN = 4


def stretches(*columns: np.ndarray) -> list[np.ndarray]:
    """The positions between the lasting changes in any of the columns."""
    count = len(columns[0])
    changes = [column[1:] != column[:-1] for column in columns]
    lasting = [change for change in changes if _SHORTEST_RUN * (1 + change.sum()) <= count]
    return np.split(np.arange(count), 1 + np.flatnonzero(np.any(lasting, axis=0)))


def recordings(trials: Trials, rows: np.ndarray) -> list[np.ndarray]:
    """The positions among `rows` of each stretch in one file, day and run."""
    # Where `dataset.step` has cut windows, a run is one block of a class.
    runs = [] if np.isfinite(trials.lasts).any() else [trials.run[rows]]
    return stretches(trials.file[rows], trials.day[rows], trials.session[rows], *runs)
