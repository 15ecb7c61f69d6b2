"""Event-related desynchronisation and synchronisation (Pfurtscheller and Lopes da Silva 1999)."""

from typing import Any

import numpy as np
from scipy import signal

from bcinet.evaluation.analyses import Analysed
from bcinet.evaluation.analyses.probes import spectra
from bcinet.evaluation.protocols import UnservedError
from bcinet.io import channels
from bcinet.progress import note
from bcinet.trials import Trials
from bcinet.values import NAMED_BANDS, Interval

# Seconds. Each estimate reads half of this on either side.
_TAPER = 0.5
_FRAMES_A_SECOND = 16
_LOWEST_HZ, _HIGHEST_HZ = 4, 40
_MOTOR = ("C3", "Cz", "C4")
# A trial is left out if its loudest moment has this many times the power of the usual trial's.
_LOUD = 4
# A moment with this share of the usual power is padding, or a gap that was bridged.
_SILENT = 0.01
# The seconds after the window in which the rhythms have not yet come to rest.
_AFTERMATH = 1.0


def _shown(trials: Trials, window: Interval) -> tuple[list[int], bool]:
    """Up to three channels, and whether they are known to lie over the motor cortex."""
    named = [trials.channels.index(name) for name in _MOTOR if name in trials.channels]
    if len(named) >= 2:
        return named, True
    near = [i for i, name in enumerate(trials.channels) if channels.site(name) == "central"]
    candidates = near or list(range(len(trials.channels)))
    bins = spectra(trials, window, Interval(8, 30))[:, candidates]
    power = np.log((abs(bins) ** 2).sum(-1) + 1e-30)
    contrast = np.ptp([power[trials.y == label].mean(0) for label in np.unique(trials.y)], axis=0)
    return sorted(candidates[index] for index in contrast.argsort()[-len(_MOTOR) :]), bool(near)


def analyse(run: Analysed) -> dict[str, Any]:
    """Each class's change of power from before the cue, in percent, by frequency and time."""
    from mne.baseline import rescale
    from mne.time_frequency import tfr_array_multitaper

    trials, window, spacing = run.around_cues, run.window, run.cue_spacing
    if (rest := spacing - window.high - _AFTERMATH) < _TAPER - 0.05:
        raise UnservedError(
            f"its baseline needs {_TAPER:g} s of rest before the cue, and the cues come only "
            f"{spacing:.3g} s apart"
        )
    trials = trials.crop(max(trials.tmin, -max(rest, _TAPER)), trials.tmax)
    if trials.tmin > 1 / trials.sfreq - _TAPER:
        raise UnservedError(
            f"its baseline needs {_TAPER:g} s of signal before the cue, and the trials start at "
            f"{trials.tmin:.3g} s"
        )
    shown, are_motor = _shown(trials, window)
    x = signal.detrend(trials.x[:, shown].astype(float))
    hertz = np.arange(_LOWEST_HZ, min(_HIGHEST_HZ, 0.45 * trials.sfreq) + 0.01)
    step = max(1, round(trials.sfreq / _FRAMES_A_SECOND))
    # Frames lie whole steps from the last one that reads nothing after the cue.
    half = int(_TAPER / 2 * trials.sfreq)
    last_before = trials.sample(0) - half
    frames = slice(last_before - max(last_before - half, 0) // step * step, -half, step)
    seconds = trials.tmin + np.arange(x.shape[-1])[frames] / trials.sfreq
    baseline = seconds[0], trials.tmin + last_before / trials.sfreq

    power = tfr_array_multitaper(
        x,
        trials.sfreq,
        hertz,
        n_cycles=hertz * _TAPER,
        time_bandwidth=2.0,
        decim=frames,
        output="power",
        verbose="ERROR",
    )
    # One burst of an artefact would be most of a class's mean.
    usual = np.median(power, axis=(0, 3), keepdims=True) + 1e-30
    levels = (power / usual).mean(2)
    peaks, is_whole = levels.max((1, 2)), levels.min((1, 2)) > _SILENT
    maps, means, counts = [], [], []
    inside = (seconds >= window.low) & (seconds <= window.high)
    inside[abs(seconds - sum(window) / 2).argmin()] = True
    rhythms = {name: NAMED_BANDS[name] for name in ("mu", "beta")}
    for label in range(len(trials.classes)):
        kept = is_whole & (trials.y == label)
        if 2 * kept.sum() < (trials.y == label).sum():
            raise UnservedError("most trials are padded or have a gap, before the cue or after it")
        kept &= peaks <= _LOUD * np.median(peaks[kept])
        mean = power[kept].mean(0)
        bands = [mean[:, (hertz >= a) & (hertz <= b)].sum(1) for a, b in rhythms.values()]
        whole, by_band = (
            100 * rescale(values + 1e-30, seconds, baseline, "percent", verbose="ERROR")
            for values in (mean, np.stack(bands, axis=1))
        )
        maps.append(whole.round().astype(int).tolist())
        means.append(by_band[..., inside].mean(-1).round(1).tolist())
        counts.append(int(kept.sum()))
    if not are_motor:
        note(
            "No channel is named as a motor one, so analysis=erd shows those whose power differs "
            "most between the classes."
        )
    return {
        "classes": list(trials.classes),
        "channels": [trials.channels[index] for index in shown],
        "hertz": hertz.tolist(),
        "seconds": seconds.round(4).tolist(),
        "baseline": [round(seconds[0] - _TAPER / 2, 2), 0.0],
        "maps": maps,
        "rhythms": [f"{name}, {low}-{high} Hz" for name, (low, high) in rhythms.items()],
        "means": means,
        "trials": counts,
        "left_out": len(trials) - sum(counts),
    }
