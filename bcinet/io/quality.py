"""The one rule that judges electrodes: in files, in trials, on the live page and in a decoder.

A channel's level is its amplitude from 8 to 30 Hz, which offsets, drift, blinks and mains hum
hardly reach. It is measured in frames of half a second, and compared with the other channels'.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

GOOD, FLAT, RAILED, NOISY, QUIET, MARKED = "good", "flat", "railed", "noisy", "quiet", "marked bad"

_BAND, _FRAME = (8, 30), 0.5
# A channel is flat where a frame has less than this share of the usual level.
STILL = 0.01
# So many times the usual level, or as many times less, are no EEG.
FAR = 8.0
# A loud channel is noisy too if its signal spreads to no other, as the brain's and the eyes' do.
_LOUD, SHARED = 3.5, 0.6
# Levels fall gradually toward the reference. A soft channel is quiet if it stands so far apart.
_SOFT, _APART = 1 / 3, 2.5
# A flat channel is at a rail if it lies so many levels from zero.
_RAIL = 160
# In microvolts: the usual level of scalp EEG, the least and the most, and the hum of poor contact.
USUAL, _LEAST, _MOST, _HUM = 6.0, 0.2, 60.0, 100.0
MAINS = (50, 60)
# An artefact passes. An electrode's fault holds for this share of a file, or so often in a row.
_LASTING_SHARE, _LASTING_STREAK = 0.25, 5
_VALUES_AT_ONCE = 2**20


def _waves(length: int, cycles: np.ndarray) -> np.ndarray:
    """(length, 2 * cycles) Hann-windowed cosines and sines, which pass no offset."""
    turns = 2 * np.pi * np.arange(length)[:, None] / length
    waves = np.c_[np.cos(turns * cycles), np.sin(turns * cycles)] * (1 - np.cos(turns))
    return (waves - waves.mean(0)) / length


@lru_cache(maxsize=32)
def probes(n_times: int, sfreq: float) -> np.ndarray:
    """(samples, probes): a frame times these has its level for a norm. Frames fill `n_times`."""
    length = min(max(n_times // max(round(n_times / (_FRAME * sfreq)), 1), 8), n_times)
    cycles = np.arange(1, length // 2 + 1)
    hertz = np.round(cycles * sfreq / length)
    in_band = (hertz >= _BAND[0]) & (hertz <= _BAND[1])
    waves = _waves(length, cycles[in_band] if in_band.any() else cycles)
    return (waves * (4 / 3) ** 0.5).astype(np.float32)


def _in_band(x: np.ndarray, sfreq: float) -> np.ndarray:
    """(pieces, channels, times) to (pieces, channels, frames, probes)."""
    waves = probes(x.shape[-1], sfreq)
    count = x.shape[-1] // len(waves)
    x = x[..., : count * len(waves)] - x[..., :1]
    return (x.reshape(-1, len(waves)) @ waves).reshape(*x.shape[:2], count, -1).astype(float)


def _typical(levels: np.ndarray, usual: float) -> np.ndarray:
    """The median of each row's live channels. Between two middle ones, the nearest to `usual`."""
    ordered, count = np.sort(np.where(levels > 0, levels, np.inf)), (levels > 0).sum(1)
    low, high = (ordered[np.arange(len(levels)), at] for at in ((count - 1) // 2, count // 2))
    return np.where(count > 0, np.clip(usual, low, high), usual)[:, None]


def _measured(x: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's level, and each channel's greatest correlation with another."""
    parts = np.nan_to_num(_in_band(x, sfreq), posinf=0, neginf=0)
    frames = np.sqrt(np.square(parts).sum(-1))
    parts = parts.reshape(*x.shape[:2], -1)
    parts /= np.linalg.norm(parts, axis=-1, keepdims=True).clip(1e-300)
    return frames, abs((parts @ parts.swapaxes(1, 2)) * (1 - np.eye(x.shape[1]))).max(-1)


def judge(x: np.ndarray, sfreq: float, microvolts: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The level and the verdict of each channel in each piece of (pieces, channels, times).

    A piece is a few seconds, and NaN stands for saturation. If x is known to be in `microvolts`, a
    fault that all the channels share shows too.
    """
    chunks = np.array_split(x, min(len(x), 1 + x.size // _VALUES_AT_ONCE))
    with np.errstate(invalid="ignore", over="ignore"):
        measures = zip(*(_measured(chunk, sfreq) for chunk in chunks), strict=True)
        frames, shared = map(np.concatenate, measures)
        missing = ~np.isfinite(x.sum(-1, dtype=float))
    levels = np.where(missing, 0, np.sqrt(np.square(frames).mean(-1)))
    usual = USUAL
    if not microvolts and levels.any():
        usual = np.quantile(levels[levels > 0], 0.5, method="higher")
    typical = _typical(np.where(microvolts & (levels < _LEAST), 0, levels), usual)
    ratios, least = levels / typical, STILL * typical[..., None]
    # Where all the channels stand still, as in padding, no electrode is at fault.
    moving = frames.max(1, keepdims=True) > 10 * least
    flat = ((frames < least) & moving).any(-1) | (ratios < STILL)
    noisy = (ratios > FAR) | ((ratios > _LOUD) & (shared < SHARED))
    others = np.where(ratios < _SOFT, np.inf, ratios).min(1, keepdims=True)
    quiet = (ratios < 1 / FAR) | (ratios < np.minimum(_SOFT, others / _APART))
    if microvolts:
        flat |= levels < _LEAST
        noisy |= (levels > _MOST) | (_hum(np.nan_to_num(x), sfreq) > _HUM)
    railed = missing | (flat & (abs(x[..., x.shape[-1] // 2]) > _RAIL * typical))
    return levels, np.select([railed, flat, noisy, quiet], [RAILED, FLAT, NOISY, QUIET], GOOD)


def _hum(x: np.ndarray, sfreq: float) -> np.ndarray:
    """The amplitude at the mains frequency, along the last axis."""
    cycles = np.arange(1, x.shape[-1] // 2 + 1)
    near = abs(cycles[:, None] * sfreq / x.shape[-1] - MAINS).min(1) <= 1
    cosines, sines = np.split(x @ _waves(x.shape[-1], cycles[near]), 2, axis=-1)
    return 2 * np.hypot(cosines, sines).max(-1, initial=0)


def streaks(at: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(at, prepend=False, append=False)).reshape(-1, 2)


def _fault(verdicts: np.ndarray, starts: Sequence[str], pieces: str) -> str:
    """One channel's verdicts through a file in a few words, or nothing if it is good."""
    bad = verdicts != GOOD
    if not bad.any():
        return ""
    kinds, counts = np.unique(verdicts[bad], return_counts=True)
    kind, runs = str(kinds[counts.argmax()]), streaks(bad)
    is_lasting = bad.mean() >= _LASTING_SHARE or np.diff(runs).max() >= _LASTING_STREAK
    if not (is_lasting or kind == FLAT):
        return ""
    if bad.mean() > 0.9:
        return kind
    first, last = runs[-1]
    if last == len(bad) and last - first > 0.9 * bad.sum():
        return f"{kind} from {starts[first]}"
    return f"{kind} in {bad.sum()} of {len(bad)} {pieces}"


def faults(
    verdicts: np.ndarray,
    names: Sequence[str],
    starts: Sequence[str],
    pieces: str,
    zeroed: Mapping[str, str],
) -> dict[str, str]:
    """A few words on each channel that is not good through a file's verdicts (pieces, channels).

    `starts` says when each piece starts, and `pieces` is what they are called. `zeroed` says why a
    channel was made flat.
    """
    words = (_fault(column, starts, pieces) for column in verdicts.T)
    pairs = zip(names, words, strict=True)
    return {name: text.replace(FLAT, zeroed.get(name, FLAT)) for name, text in pairs if text}
