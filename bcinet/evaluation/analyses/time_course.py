"""Accuracy against time from the cue. It describes the data, and never chooses the window."""

from typing import Any

import numpy as np

from bcinet.evaluation.analyses.probes import Probes, Reading, spectra
from bcinet.evaluation.analyses.subject import Subject
from bcinet.evaluation.protocols import UnservedError
from bcinet.values import Interval

# In seconds.
_LENGTH, _STEP, _SHORTEST = 1.0, 0.25, 0.4
_MOST_STRETCHES = 48
# How often a warning may come from noise, over all the stretches that could raise it.
_FALSE_ALARMS = 0.01
_ONE_SIDED_Z = 1.645


def _stretches(start: float, stop: float) -> list[Interval]:
    """One ends at the cue, and is shorter if need be."""
    step = _STEP * np.ceil((stop - start - _LENGTH + 1e-6) / (_STEP * _MOST_STRETCHES)).clip(1)
    first, last = np.ceil((start + _LENGTH) / step - 1e-6), np.floor(stop / step + 1e-6)
    found = [Interval(end - _LENGTH, end) for end in (np.arange(first, last + 1) * step).tolist()]
    return [Interval(start, 0.0), *found] if -_LENGTH + 1e-6 < start <= -_SHORTEST else found


def _before_the_cue(readings: dict[Interval, Reading], chance: float) -> list[str]:
    early = {stretch: own for stretch, own in readings.items() if stretch.high <= 0}
    best = min(early, key=lambda stretch: early[stretch].p, default=None)
    if best is None or early[best].p * len(early) > _FALSE_ALARMS:
        return []
    return [
        f"The class can be decoded before the cue: {early[best].accuracy:.1%} from {best.low:g} to "
        f"{best.high:g} s, where chance is {chance:.1%}. Check that the cues are marked on time, "
        "and that the class was not announced earlier and does not follow from the trial before."
    ]


def _outside_the_window(readings: dict[Interval, Reading], window: Interval) -> list[str]:
    """A stretch lies where its middle does. The best one must be clearly better, trial by trial."""
    gaps = {s: max(window.low - sum(s) / 2, sum(s) / 2 - window.high, 0) for s in readings}
    inside = [stretch for stretch, gap in gaps.items() if gap == min(gaps.values())]
    best, rival = (max(own, key=lambda s: readings[s].accuracy) for own in (readings, inside))
    gains = readings[best].right.astype(int) - readings[rival].right
    is_clear = gains.sum() > _ONE_SIDED_Z * np.sqrt(np.abs(gains).sum())
    if not is_clear or readings[best].p * len(readings) > _FALSE_ALARMS:
        return []
    return [
        f"The best stretch, {best.low:g} to {best.high:g} s at {readings[best].accuracy:.1%}, lies "
        f"outside the window of {window.low:g} to {window.high:g} s, whose best is "
        f"{readings[rival].accuracy:.1%}. To choose a window without bias, use search.window."
    ]


def analyse(subject: Subject) -> dict[str, Any]:
    trials, band = subject.in_regions(subject.around_cues), subject.band
    stretches = _stretches(trials.tmin, trials.tmax)
    if len(stretches) < 2:
        raise UnservedError(f"the trials last only {trials.tmax - trials.tmin:.2g} s")
    # A second resolves no narrower band.
    band = Interval(band.low, max(band.high, band.low + 3))
    probes = Probes(trials, subject.partition.default_folds)
    readings = {stretch: probes.power(spectra(trials, stretch, band)) for stretch in stretches}
    warnings, notes = _before_the_cue(readings, probes.chance), []
    # The windows of dataset.step cover a whole block.
    if not subject.has_stepped_windows:
        warnings += _outside_the_window(readings, subject.window)
    if stretches[0].high > 0:
        notes.append(
            "The trials hold too little signal before the cue, so analysis=time_course cannot tell "
            "whether the class shows that early."
        )
    return {
        "stretches": stretches,
        "accuracies": [own.accuracy for own in readings.values()],
        "intervals": [own.interval for own in readings.values()],
        "band": band,
        "chance": probes.chance,
        "limit": probes.limit,
        "trials": len(trials),
        "warnings": warnings,
        "notes": notes,
    }
