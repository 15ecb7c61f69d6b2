"""Bringing trials from different files to one set of channels, rate, unit and classes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from bcinet.errors import InputError, listing, suggestion
from bcinet.io import channels, units
from bcinet.io.quality import MARKED
from bcinet.progress import note
from bcinet.trials import Bad, Trials
from bcinet.values import Interval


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


def picked(
    x: np.ndarray,
    available: Sequence[str],
    bads: Iterable[str],
    wanted: Sequence[str],
    where: str,
    remedy: str,
) -> np.ndarray:
    """The wanted channels of (..., channels, times). One that was left out as bad is zero."""
    present, asked = (set(map(channels.key, names)) for names in (available, wanted))
    if blank := [name for name in dict.fromkeys(bads) if channels.key(name) in asked - present]:
        zeros = np.zeros((*x.shape[:-2], len(blank), x.shape[-1]), x.dtype)
        x = np.concatenate([x, zeros], axis=-2)
        return x[..., channels.find(wanted, [*available, *blank], where, remedy), :]
    positions = channel_positions(wanted, available, where, remedy)
    return x if positions == list(range(len(available))) else x[..., positions, :]


def pick_channels(trials: Trials, wanted: Sequence[str], where: str, remedy: str) -> Trials:
    bads = (bad.channel for bad in trials.bads)
    x = picked(trials.x, trials.channels, bads, wanted, where, remedy)
    return replace(trials, x=x, channels=tuple(channels.tidy_all(wanted)))


def without_bads(trials: Trials, names: Sequence[str] | None) -> Trials:
    """Without the channels of `dataset.bads`."""
    listed = set(map(channels.key, names or ()))
    if not (gone := [name for name in trials.channels if channels.key(name) in listed]):
        return trials
    if not (kept := [name for name in trials.channels if name not in gone]):
        raise InputError("dataset.bads leaves no channel. List fewer.")
    note(f"Not used, as dataset.bads lists them: {listing(gone, 100)}.")
    bads = tuple(Bad(file, name, MARKED) for file in dict.fromkeys(trials.file) for name in gone)
    x = trials.x[:, [trials.channels.index(name) for name in kept]]
    return replace(trials, x=x, channels=tuple(kept), bads=trials.bads + bads)


def check_bads(names: Sequence[str] | None, known: Iterable[str]) -> None:
    """Refuse a name in `dataset.bads` that is none of the `known` channels'."""
    known = list(dict.fromkeys(known))
    keys = set(map(channels.key, known))
    if unknown := [name for name in names or () if channels.key(name) not in keys]:
        raise InputError(
            f"dataset.bads lists {listing(unknown)}, and no recording has such a channel."
            f"{suggestion(unknown[0], known)} The channels: {listing(known, 64)}."
        )


def joint_channels(parts: Sequence[Trials]) -> list[str]:
    """The first part's channels, and those that it marks as bad and that another part has."""
    names = list(parts[0].channels)
    marked = {channels.key(bad.channel) for bad in parts[0].bads}
    for part in parts[1:]:
        place = 0
        for name in part.channels:
            keys = list(map(channels.key, names))
            if channels.key(name) in keys:
                place = keys.index(channels.key(name)) + 1
            elif channels.key(name) in marked:
                names.insert(place, name)
                place += 1
    return names


def conformed(part: Trials, like: Trials, where: str, other: str) -> Trials:
    """The part in the channels, the rate and the unit of `like`, which is called `other`."""
    remedy = f"{other} has them: choose the shared ones with dataset.channels."
    part = pick_channels(part, like.channels, where, remedy)
    if not same_rate(part.sfreq, like.sfreq):
        note(f"{where} is resampled from {part.sfreq:g} to {like.sfreq:g} Hz.")
    part = resample(part, like.sfreq)
    level, target = (units.level(trials.x, trials.sfreq) for trials in (part, like))
    factor = units.conversion(part.unit, level, like.unit, target, where)
    return replace(part, x=part.x if factor == 1 else part.x * np.float32(factor), unit=like.unit)


def in_all_classes(parts: Sequence[Trials]) -> list[Trials]:
    classes = list(dict.fromkeys(name for part in parts for name in part.classes))
    return [part.relabel(classes) for part in parts]


def over_shared_time(parts: Sequence[Trials]) -> list[Trials]:
    start, stop = max(part.tmin for part in parts), min(part.tmax for part in parts)
    if start >= stop:
        raise InputError("The files' trials share no time from the cue. Check their tmin.")
    cropped = [part.crop(start, stop) for part in parts]
    length = min(part.x.shape[-1] for part in cropped)
    return [replace(part, x=part.x[..., :length], tmin=cropped[0].tmin) for part in cropped]


def align(parts: Sequence[Trials], names: Sequence[str]) -> list[Trials]:
    """Each part in the first one's channels, rate and unit, cropped to the time all cover."""
    first = pick_channels(parts[0], joint_channels(parts), names[0], "")
    pairs = zip(parts[1:], names[1:], strict=True)
    others = (conformed(part, first, where, names[0]) for part, where in pairs)
    return over_shared_time(in_all_classes([first, *others]))


def held_out(train: Trials, test: Trials, names: Sequence[str]) -> list[Trials]:
    """Both parts, with the test trials in the layout of the others but over their own time."""
    return in_all_classes([train, conformed(test, train, names[1], names[0])])


def over_time_of(test: Trials, train: Trials, window: Interval) -> Trials:
    """The test trials over the training trials' samples. What they lack is mirrored in."""
    first, length = test.sample(train.tmin), train.x.shape[-1]
    if (first, length) == (0, test.x.shape[-1]):
        return test
    low, high = max(window.low, test.tmin), min(window.high, test.tmax)
    held = f"The test trials run from {test.tmin:g} to {test.tmax:.4g} s around the cue"
    if 2 * (high - low) < window.high - window.low:
        raise InputError(
            f"{held}, and the decoder reads {window} s. Check dataset.tmin, or give a window that "
            "both parts hold."
        )
    # Files of one paradigm differ by a few samples, where their cues are jittered.
    if high - low < 0.95 * (window.high - window.low):
        note(
            f"{held}, so the rest of the window {window} s is mirrored in. To train on what both "
            f"parts hold, give window={Interval(round(low, 2), int(100 * high) / 100)}."
        )
    before, after = max(0, -first), max(0, first + length - test.x.shape[-1])
    x = np.pad(test.x, [(0, 0), (0, 0), (before, after)], mode="reflect")
    x = np.ascontiguousarray(x[..., first + before : first + before + length])
    return replace(test, x=x, tmin=train.tmin)
