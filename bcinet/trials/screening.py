"""Dropping the trials that cannot be used, each with its reason, and mending the rest."""

from dataclasses import replace

import numpy as np

from bcinet.io import channels, units
from bcinet.io.options import DatasetOptions
from bcinet.io.rules.timing import MAINS
from bcinet.trials import UNLABELLED, Trials

_OVERTONES = 8


def fill_gaps(x: np.ndarray) -> np.ndarray:
    """Bridge missing samples along the last axis with straight lines."""
    damaged = np.argwhere(~np.isfinite(x).all(-1))
    if not len(damaged):
        return x
    x = x.copy()
    times = np.arange(x.shape[-1])
    for index in damaged:
        row = x[tuple(index)]
        known = np.isfinite(row)
        row[~known] = np.interp(times[~known], times[known], row[known]) if known.any() else 0
    return x


def flat_channels(x: np.ndarray) -> np.ndarray:
    """Which channels of (..., channels, times) never change, missing samples aside."""
    still = ~(np.fmax.reduce(x, axis=-1) > np.fmin.reduce(x, axis=-1))
    return still.reshape(-1, x.shape[-2]).all(0)


def in_window(trials: Trials, window: tuple[float, float]) -> np.ndarray:
    return trials.x[..., max(trials.sample(window[0]), 0) : max(trials.sample(window[1]), 1)]


def drop_damaged(
    trials: Trials, window: tuple[float, float], strict: bool, unused: list[int] | None = None
) -> Trials:
    """Drop trials whose window is incomplete, and bridge whatever else is missing.

    Without `strict` a trial stays unless half its window is missing, as competitions score
    every trial. Damage in `unused` channels does not count.
    """
    slack = 1.5 / trials.sfreq

    def passes(ends: np.ndarray) -> np.ndarray:
        return (ends[:, 0] > window[0] + slack) | (ends[:, 1] < window[1] - slack)

    # A window that would pass its block's end is no cue's trial, so it does not count as dropped.
    if (late := trials.lasts < window[1] - slack).any():
        trials = trials.take(~late)
    trials = trials.drop(passes(trials.recorded), "cut short by the end of the recording")
    trials = trials.drop(passes(trials.unbroken), "spans a pause, a dropout or a splice")
    inside = in_window(trials, window)
    # Two samples at each end may lie just past the file.
    missing = np.delete((~np.isfinite(inside[..., 2:-2])).mean(-1), unused or [], axis=1)
    if not strict:
        trials = replace(trials, flagged=trials.flagged | missing.any(-1))
    unusable = missing.any(-1) if strict else missing.mean(-1) > 0.5
    trials = trials.drop(unusable, "missing or saturated samples")
    if strict:
        inside = in_window(trials, window)
        trials = trials.drop(~(inside[..., 1:] - inside[..., :1] != 0).any((1, 2)), "flat signal")
    filled = fill_gaps(trials.x)
    return trials if filled is trials.x else replace(trials, x=filled)


def screen(
    trials: Trials, window: tuple[float, float], options: DatasetOptions, strict: bool
) -> Trials:
    trials = trials.drop(trials.y == UNLABELLED, "hidden cue or no label")
    trials = drop_damaged(trials, window, strict)
    if options.reject_flagged:
        trials = trials.drop(trials.flagged, "flagged as an artefact")
    if options.reject_above and len(trials):
        reason = f"peak to peak above {options.reject_above:g}"
        trials = trials.drop(_swings(trials, window, options) > options.reject_above, reason)
    return trials


def _swings(trials: Trials, window: tuple[float, float], options: DatasetOptions) -> np.ndarray:
    """Each trial's widest range in µV, in the decoder's reference and without trend or hum."""
    from scipy.linalg import orth

    x, wanted = in_window(trials, window), set(map(channels.key, options.reference or ()))
    live = ~flat_channels(x)
    reference = np.array([channels.key(name) in wanted for name in trials.channels])[live]
    reference |= options.reference == ("average",)
    unwanted = orth(_trend_and_hum(x.shape[-1], trials.sfreq, options.notch), 1e-6)
    swings = np.zeros(len(x))
    for row, trial in enumerate(x):
        own = trial[live].astype(float)
        own -= own[reference].mean(0) if reference.any() else 0
        swings[row] = np.ptp(own - own @ unwanted @ unwanted.T, axis=-1).max(initial=0)
    unit = trials.unit
    is_tiny = units.level(x, trials.sfreq) < 1e-3 and (options.reject_above or 0) >= 1
    if unit == units.UNKNOWN and is_tiny:
        # Such numbers can only be volts, and such a limit only microvolts.
        unit = "V"
    return swings * units.VOLTS.get(unit, 1e-6) / 1e-6


def _trend_and_hum(length: int, sfreq: float, notch: float | None) -> np.ndarray:
    """(times, shapes): a line, and the mains and its overtones, whose size and phase may drift."""
    seconds = np.arange(length) / sfreq
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 2 + round(seconds[-1]))
    tones = {n * hertz for hertz in (*MAINS, notch or MAINS[0]) for n in range(1, _OVERTONES + 1)}
    turns = [2 * np.pi * hertz * seconds for hertz in sorted(tones) if hertz <= sfreq / 2]
    hum = [slow * wave(turn)[:, None] for turn in turns for wave in (np.cos, np.sin)]
    return np.hstack([slow[:, :2], *hum])
