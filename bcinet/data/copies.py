"""The guard against scoring a decoder on signal that it was trained on."""

from dataclasses import replace

import numpy as np

from bcinet.data.folds import run_numbers
from bcinet.data.timeline import Timeline, place
from bcinet.data.trials import Trials
from bcinet.errors import InputError, counted
from bcinet.progress import note

# Two trials overlap if they share this much of their analysis windows.
_OVERLAP = 0.2


def guard(train: Trials, test: Trials | None, window: tuple[float, float], folds: int) -> Trials:
    """The training trials without copies, in runs that keep overlapping trials in one fold.

    Test trials that overlap them are refused.
    """
    timeline = place([train] if test is None else [train, test], window)
    if len(np.unique(timeline.recording)) == len(timeline.recording):
        return train
    length = train.sample(window[1]) - train.sample(window[0])
    reach = (1 - _OVERLAP) * length + 0.5
    times = _end_to_end(timeline, length)
    own = times[: len(train)]
    if test is not None:
        _refuse_shared(own, times[len(train) :], reach)
    repeated = np.ones(len(train), dtype=bool)
    repeated[np.unique(_chains(own, 0.5), return_index=True)[1]] = False
    train = train.drop(repeated, "a copy of an earlier trial")
    return _with_overlaps_together(train, own[~repeated], reach, folds)


def overlapping(trials: Trials, window: tuple[float, float]) -> np.ndarray:
    """One number for the trials that a chain of overlapping windows ties together."""
    length = trials.sample(window[1]) - trials.sample(window[0])
    times = _end_to_end(place([trials], window), length)
    return _chains(times, (1 - _OVERLAP) * length + 0.5)


def _end_to_end(timeline: Timeline, gap: int) -> np.ndarray:
    """Each trial's start on one axis, on which the recordings lie in the order of their trials."""
    _, first_rows, recording = np.unique(timeline.recording, return_index=True, return_inverse=True)
    return first_rows[recording] * (np.ptp(timeline.start) + gap + 1) + timeline.start


def _chains(times: np.ndarray, reach: float, labels: np.ndarray | None = None) -> np.ndarray:
    """One number for trials that each start within `reach` of the next, and have one label."""
    order = np.argsort(times, kind="stable")
    breaks = np.diff(times[order]) > reach
    if labels is not None:
        breaks |= np.diff(labels[order]) != 0
    return np.r_[0, np.cumsum(breaks)][np.argsort(order)]


def _refuse_shared(train: np.ndarray, test: np.ndarray, reach: float) -> None:
    known = np.r_[-np.inf, np.sort(train), np.inf]
    after = np.searchsorted(known, test)
    distances = np.minimum(known[after] - test, test - known[after - 1])
    if shared := int((distances <= reach).sum()):
        shifted = ((distances > 0.5) & (distances <= reach)).any()
        how = ", shifted in time so that their windows overlap" if shifted else ""
        raise InputError(
            f"{shared} of the {len(test)} test trials are also training trials{how}, so the score "
            "would mean nothing. Test on another recording, or leave dataset.test out to "
            "cross-validate."
        )


def _can_fold(runs: np.ndarray, y: np.ndarray, folds: int) -> bool:
    """Whether `make_folds` can keep these runs whole. Two for each class do if none mixes them."""
    by_class = [len(np.unique(runs[y == label])) for label in np.unique(y)]
    return min(by_class) >= (2 if sum(by_class) == len(np.unique(runs)) else folds)


def _merged(runs: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """One number for the runs that a chain of overlapping trials ties together."""
    from scipy.sparse import coo_array, csgraph

    size = runs.max() + 1 + len(chains)
    ties = coo_array((np.ones(len(runs)), (runs, runs.max() + 1 + chains)), shape=(size, size))
    return csgraph.connected_components(ties, directed=False)[1][runs]


def _stretches(chains: np.ndarray, count: int) -> np.ndarray:
    """Whole chains in `count` even stretches, since neighbours in time belong in one fold."""
    sizes = np.bincount(chains)
    return ((np.cumsum(sizes) - sizes / 2) * count // len(chains)).astype(int)[chains]


def _with_overlaps_together(trials: Trials, times: np.ndarray, reach: float, folds: int) -> Trials:
    chains, runs, y = _chains(times, reach), run_numbers(trials), trials.y
    sizes = np.bincount(chains)
    if sizes.max() == 1:
        return trials
    merged = _merged(runs, chains)
    # Windows that are cut from one run on purpose are nothing to warn of.
    within_runs = runs.any() and len(np.unique(merged)) == runs.max() + 1
    is_pure = len(np.unique(np.c_[chains, y], axis=0)) == len(sizes)
    if within_runs and len(np.unique(np.c_[runs, y], axis=0)) == runs.max() + 1:
        return trials
    # Where labels come in blocks, a stretch would lack a class, and each chain is a run.
    choices = [merged, _stretches(chains, folds), chains]
    fitting = next((choice for choice in choices if _can_fold(choice, y, folds)), None)
    if fitting is not None:
        outcome = "Trials that overlap are given one run, so that no fold splits them."
    else:
        fitting = chains if is_pure else _chains(times, reach, y)
        outcome = (
            "They form too few separate stretches to keep the folds apart, so cross-validation "
            "is optimistic. Trust only a score on another recording."
        )
    if not within_runs:
        note(
            f"{sizes[sizes > 1].sum()} of the {counted(len(trials), 'training trial')} overlap "
            f"others, as sliding windows do, and are not independent. {outcome}"
        )
    elif fitting is merged:
        return trials
    _, first_rows, run = np.unique(fitting, return_index=True, return_inverse=True)
    return replace(trials, run=run, session=trials.session[first_rows][run])
