"""Bringing trials from different files to one set of channels, rate, unit and classes."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bcinet.errors import InputError
from bcinet.io import channels, units
from bcinet.progress import note
from bcinet.trials import Trials


def rate_ratio(sfreq: float, target: float) -> Fraction:
    return Fraction(target / sfreq).limit_denominator(2000)


def resample_signal(x: np.ndarray, sfreq: float, target: float) -> np.ndarray:
    """Polyphase resampling along the last axis, which keeps the first sample in place."""
    from scipy.signal import resample_poly

    ratio = rate_ratio(sfreq, target)
    resampled = []
    for part in x:
        # The filter's ripple would turn a large offset into tones.
        finite = np.isfinite(part)
        offset = np.where(finite, part, 0).sum(-1, keepdims=True, dtype=float)
        offset /= np.maximum(finite.sum(-1, keepdims=True), 1)
        changed = resample_poly(part - offset, *ratio.as_integer_ratio(), -1, padtype="edge")
        resampled.append((changed + offset).astype(np.float32))
    return np.stack(resampled) if resampled else x[..., : round(x.shape[-1] * ratio)]


def same_rate(a: float, b: float) -> bool:
    return abs(a - b) < 2e-4 * b


def resample(trials: Trials, target: float) -> Trials:
    if same_rate(trials.sfreq, target):
        return replace(trials, sfreq=target)
    return replace(trials, x=resample_signal(trials.x, trials.sfreq, target), sfreq=target)


def channel_positions(
    wanted: Sequence[str], available: Sequence[str], where: str, remedy: str
) -> list[int]:
    """By name; or by position, where one side has no names and the counts agree."""
    if len(wanted) == len(available) and channels.go_by_position(wanted, available):
        if list(wanted) != list(available):
            note(f"The channels of {where} are matched by position, since one side has no names.")
        return list(range(len(wanted)))
    return channels.find(wanted, available, where, remedy)


def pick_channels(trials: Trials, wanted: Sequence[str], where: str, remedy: str) -> Trials:
    positions = channel_positions(wanted, trials.channels, where, remedy)
    whole = positions == list(range(len(trials.channels)))
    names = tuple(channels.tidy_all(wanted))
    return replace(trials, x=trials.x if whole else trials.x[:, positions], channels=names)


def align(parts: Sequence[Trials], names: Sequence[str]) -> list[Trials]:
    """Each part in the first one's channels, rate and unit, cropped to the time all cover."""
    first = parts[0]
    target = units.level(first.x, first.sfreq) if len(parts) > 1 else 0.0
    aligned = [first]
    for part, where in zip(parts[1:], names[1:], strict=True):
        remedy = f"{names[0]} has them: choose the shared ones with dataset.channels."
        part = pick_channels(part, first.channels, where, remedy)
        if not same_rate(part.sfreq, first.sfreq):
            note(f"{where} is resampled from {part.sfreq:g} to {first.sfreq:g} Hz.")
        part = resample(part, first.sfreq)
        level = units.level(part.x, part.sfreq)
        factor = units.conversion(part.unit, level, first.unit, target, where)
        x = part.x if factor == 1 else part.x * np.float32(factor)
        aligned.append(replace(part, x=x, unit=first.unit))
    start, stop = max(part.tmin for part in aligned), min(part.tmax for part in aligned)
    if start >= stop:
        raise InputError("The files' trials share no time from the cue. Check their tmin.")
    classes = list(dict.fromkeys(name for part in aligned for name in part.classes))
    cropped = [part.crop(start, stop).relabel(classes) for part in aligned]
    length = min(part.x.shape[-1] for part in cropped)
    return [replace(part, x=part.x[..., :length], tmin=cropped[0].tmin) for part in cropped]
