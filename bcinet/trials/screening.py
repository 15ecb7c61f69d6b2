"""Dropping the trials that cannot be used, each with its reason, and mending the rest."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bcinet.io import channels, units
from bcinet.io.options import DatasetOptions, notches
from bcinet.io.quality import MAINS, RAILED
from bcinet.trials import SHORTEST_WINDOW, UNLABELLED, USUAL_WINDOW, Bad, Trials
from bcinet.values import Interval

_OVERTONES = 8
_MISSING = "missing or saturated samples"
# A channel is at fault if it damages more than this share of a file's trials, and than so many.
_OFTEN, _FEW = 0.25, 3
# A gap of this share of a window is a glitch, and does not count toward that.
_BRIEF = 0.02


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
    trials = x if x.ndim == 3 else x.reshape(-1, *x.shape[-2:])
    flat = np.ones(x.shape[-2], bool)
    for trial in trials:
        flat &= ~(np.fmax.reduce(trial, axis=-1) > np.fmin.reduce(trial, axis=-1))
        if not flat.any():
            break
    return flat


def in_window(trials: Trials, window: tuple[float, float]) -> np.ndarray:
    return trials.x[..., max(trials.sample(window[0]), 0) : max(trials.sample(window[1]), 1)]


def usual_window(trials: Trials) -> Interval | None:
    """What the default decoder would read of the trials, if they hold enough of it."""
    window = Interval(max(USUAL_WINDOW.low, trials.tmin), min(USUAL_WINDOW.high, trials.tmax))
    return window if window.high - window.low >= SHORTEST_WINDOW else None


def nearest_gaps(trials: Trials, window: Interval) -> np.ndarray:
    """(trials, 2): the seconds from the cue to the missing samples on each side of a window."""
    missing = ~np.isfinite(trials.x).all(1)
    seconds = trials.tmin + np.arange(missing.shape[1]) / trials.sfreq
    early = seconds < (window.low + window.high) / 2
    before = np.where(missing & early, seconds + 1 / trials.sfreq, -np.inf).max(1)
    return np.c_[before, np.where(missing & ~early, seconds, np.inf).min(1)]


def without_dead(trials: Trials, window: tuple[float, float]) -> Trials:
    """Zero a channel in the trials where it is lost for good, so that they need not be dropped.

    That is where it lacks half the window in trial after trial, in the damaged trials beside those,
    and in all if it damages many of a file's. Half of a trial's channels must be left.
    """
    missing = ~np.isfinite(in_window(trials, window))
    missing &= ~missing.all(1, keepdims=True)
    if not (damaged := missing.any(-1)).any():
        return trials
    dead = np.zeros_like(damaged)
    for file in dict.fromkeys(trials.file[damaged.any(1)]):
        rows = trials.file == file
        shares = missing[rows].mean(-1)
        lost = np.pad(shares > 0.5, [(1, 1), (0, 0)])
        lasts = lost[1:-1] & (lost[:-2] | lost[2:] | (rows.sum() == 1))
        near = np.pad(lasts, [(1, 1), (0, 0)])
        often = (shares > _BRIEF).sum(0) > max(_OFTEN * rows.sum(), _FEW)
        dead[rows] = damaged[rows] & (lasts | near[:-2] | near[2:] | often)
    dead &= 2 * dead.sum(1, keepdims=True) <= dead.shape[1]
    places = dict.fromkeys((trials.file[row], trials.channels[i]) for row, i in np.argwhere(dead))
    x = np.where(dead[..., None], np.float32(0), trials.x) if places else trials.x
    return replace(trials, x=x, bads=(*trials.bads, *(Bad(*place, RAILED) for place in places)))


def _completed(trials: Trials, window: tuple[float, float]) -> Trials:
    """Mirror in the end of a long window, where a recording stops within its last quarter."""
    least, ends = max(USUAL_WINDOW.high, window[1] - np.ptp(window) / 4), trials.recorded[:, 1]
    short = (ends >= least) & (ends < min(window[1], trials.tmax) - 1.5 / trials.sfreq)
    if not (short := short & (trials.unbroken[:, 1] >= ends)).any():
        return trials
    x, recorded, unbroken = trials.x.copy(), trials.recorded.copy(), trials.unbroken.copy()
    bridged = trials.bridged.copy()
    for row in np.flatnonzero(short):
        # Resampling spreads the missing end over the samples before it.
        stop = max(np.flatnonzero(np.isfinite(x[row]).any(0)).max(initial=0) + 1, 2)
        # `read_trials` has bridged that end already.
        if bridged[row, 1] >= ends[row] - 0.25 and np.isfinite(bridged[row, 1]):
            stop, bridged[row, 1] = trials.sample(bridged[row, 1]), np.inf
        if stop >= trials.sample(ends[row] - 0.25):
            x[row] = np.pad(x[row, :, :stop], [(0, 0), (0, x.shape[-1] - stop)], mode="reflect")
            recorded[row, 1] = unbroken[row, 1] = trials.tmax
    return replace(trials, x=x, recorded=recorded, unbroken=unbroken, bridged=bridged)


def drop_damaged(
    trials: Trials,
    window: tuple[float, float],
    strict: bool,
    unused: list[int] | None = None,
    mends: bool = True,
) -> Trials:
    """Drop trials whose window is incomplete, and bridge whatever else is missing.

    Without `strict` a trial stays unless half its window is missing, as competitions score
    every trial. Damage in `unused` channels does not count, nor does a lost electrode if the
    decoder `mends` that.
    """

    def passes(ends: np.ndarray, samples: float = 1.5) -> np.ndarray:
        slack = samples / trials.sfreq
        return (ends[:, 0] > window[0] + slack) | (ends[:, 1] < window[1] - slack)

    # A window that would pass its block's end is no cue's trial, so it does not count as dropped.
    if (late := trials.lasts < window[1] - 1.5 / trials.sfreq).any():
        trials = trials.take(~late)
    trials = _completed(trials, window) if strict else trials
    trials = trials.drop(passes(trials.recorded), "cut short by the end of the recording")
    trials = trials.drop(passes(trials.unbroken), "spans a pause, a dropout or a splice")
    trials = trials.drop(passes(trials.bridged, 2.5), _MISSING)
    has_gaps = not np.isfinite(trials.x).all()
    if has_gaps:
        trials = without_dead(trials, window) if mends else trials
        # Two samples at each end may lie just past the file.
        inside = in_window(trials, window)[..., 2:-2]
        missing = np.delete((~np.isfinite(inside)).mean(-1), unused or [], axis=1)
        if not strict:
            trials = replace(trials, flagged=trials.flagged | missing.any(-1))
        trials = trials.drop(missing.any(-1) if strict else missing.mean(-1) > 0.5, _MISSING)
    if strict:
        trials = trials.drop(_stand_still(in_window(trials, window)), "flat signal")
    return replace(trials, x=fill_gaps(trials.x)) if has_gaps else trials


def _stand_still(x: np.ndarray) -> np.ndarray:
    """For each trial, whether no channel changes. Most show a change in their first samples."""
    still = (x[..., :2] == x[..., :1]).all((1, 2))
    still[still] = (x[still] == x[still, :, :1]).all((1, 2))
    return still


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


def cleaned(trials: Trials, options: DatasetOptions) -> Trials:
    """With `dataset.reference` and `dataset.notch` applied, which a run leaves to its decoder."""
    x, length = trials.x, trials.x.shape[-1]
    if options.reference:
        live = (x != x[..., :1]).any(-1, keepdims=True)
        if options.reference != ("average",):
            remedy = "Give dataset.reference=average, or channels that dataset.channels keeps."
            channels.find(options.reference, trials.channels, "The recording", remedy)
        reference = (_in_reference(trials, options)[:, None] & live).astype(np.float32)
        x = x - live * (reference.swapaxes(1, 2) @ x / reference.sum(1, keepdims=True).clip(1))
    if tones := notches(options.notch, trials.sfreq):
        shapes = _trend_and_hum(length, trials.sfreq, tones)
        # The trend is fitted too, so that an offset is not taken for hum, but it stays.
        hum = x @ np.linalg.pinv(shapes)[2:].T
        x = x - hum.astype(np.float32) @ shapes[:, 2:].T.astype(np.float32)
    return replace(trials, x=x)


def _in_reference(trials: Trials, options: DatasetOptions) -> np.ndarray:
    """For each channel, whether `dataset.reference` takes it."""
    wanted = set(map(channels.key, options.reference or ()))
    is_average = options.reference == ("average",)
    return np.array([is_average or channels.key(name) in wanted for name in trials.channels])


def _swings(trials: Trials, window: tuple[float, float], options: DatasetOptions) -> np.ndarray:
    """Each trial's widest range in µV, in the decoder's reference and without trend or hum."""
    from scipy.linalg import orth

    x, mains = in_window(trials, window), (*MAINS, *notches(options.notch, np.inf))
    in_reference = _in_reference(trials, options)
    tones = {n * hertz for hertz in mains for n in range(1, _OVERTONES + 1)}
    unwanted = orth(_trend_and_hum(x.shape[-1], trials.sfreq, tones), 1e-6)
    swings = np.zeros(len(x))
    for row, trial in enumerate(x):
        live = ~flat_channels(trial)
        signal, reference = trial[live].astype(float), in_reference[live]
        signal -= signal[reference].mean(0) if reference.any() else 0
        swings[row] = np.ptp(signal - signal @ unwanted @ unwanted.T, axis=-1).max(initial=0)
    unit = trials.unit
    # A limit of 1 or more can only be microvolts. A lower one is in the file's own numbers.
    if unit == units.UNKNOWN and (options.reject_above or 0) >= 1:
        unit = units.likeliest(x, trials.sfreq)
    return swings * units.VOLTS.get(unit, 1e-6) / 1e-6


def _trend_and_hum(length: int, sfreq: float, tones: Iterable[float]) -> np.ndarray:
    """(times, shapes): a line in the first two, and then tones whose size and phase may drift."""
    seconds = np.arange(length) / sfreq
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 2 + round(seconds[-1]))
    turns = [2 * np.pi * hertz * seconds for hertz in sorted(tones) if hertz <= sfreq / 2]
    hum = [slow * wave(turn)[:, None] for turn in turns for wave in (np.cos, np.sin)]
    return np.hstack([slow[:, :2], *hum])
