"""Guessing which trials share a stretch of signal, and at what lag, without comparing all pairs.

The signal around each peak becomes a 64-bit code, as in audio fingerprinting. Sorting brings like
codes together, and each such meeting is a vote for two trials and the lag between them.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The steps from sample to sample that make a code, and the levels to which each is rounded. No
# ratio of whole numbers lies between two of these levels.
_STEPS, _LEVELS = 12, 40 * np.pi
# A whitened signal has this many points in a cycle of its highest frequency, and every third one
# gives a bit.
_POINTS_A_CYCLE, _STRIDE = 4, 3
_BITS, _MOST_WRONG_BITS = 64, 9
# The correlation of two whitened signals' signs below which a guess is not worth a closer look.
_SAME_SIGNS = 0.5


class Guess(NamedTuple):
    """Trial `second` may start `lag` samples after trial `first`."""

    first: int
    second: int
    lag: float


def _peaks(x: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Where x (rows, times) is the highest within `reach`, a power of two, on each side."""
    highest, width = x, 1
    while width <= reach:
        highest = np.maximum(highest[:, :-width], highest[:, width:])
        width *= 2
    middle = x[:, reach : reach + highest.shape[1]]
    rows, columns = np.divmod(np.flatnonzero((middle == highest) & (middle > 0)), middle.shape[1])
    return rows, columns + reach


def _like_codes(codes: np.ndarray, wrong_bits: int) -> np.ndarray:
    """Pairs (2, n) of positions. A wrong bit parts two codes only in orders that read it early."""
    pairs = []
    for turn in range(0, _BITS, 16) if wrong_bits else [0]:
        order = np.argsort(codes << turn | codes >> (_BITS - turn) % _BITS)
        alike = np.bitwise_count(codes[order[1:]] ^ codes[order[:-1]]) <= wrong_bits
        pairs.append(np.stack([order[:-1][alike], order[1:][alike]]))
    return np.sort(np.concatenate(pairs, axis=1), axis=0)


def _count_votes(trials: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
    """The fields of each guess, the likeliest first, from pairs (2, n) of like landmarks."""
    lag = times[0] - times[1]
    order = np.lexsort((lag, trials[1], trials[0]))
    order = order[trials[0, order] != trials[1, order]]
    fields = [trials[0, order], trials[1, order], lag[order]]
    starts = np.flatnonzero((np.abs(np.diff(fields, prepend=-1)) >= 1).any(0))
    votes = np.diff(starts, append=len(order))
    middles = (starts + votes // 2)[np.argsort(-votes, kind="stable")]
    return [field[middles] for field in fields]


def from_samples(x: np.ndarray) -> list[Guess]:
    """For x (trials, times). Equal samples give equal codes, whatever their gain and offset."""
    reach = 16 if x.shape[1] > 256 else 8
    steps = np.zeros((len(x), x.shape[1] - 1 + 2 * reach), dtype=x.dtype)
    np.subtract(x[:, 1:], x[:, :-1], out=steps[:, reach:-reach])
    trial, time = _peaks(steps, reach)
    around = sliding_window_view(steps, _STEPS, axis=1)[trial, time - _STEPS // 2]
    levels = np.rint(np.clip(around / steps[trial, time, None], -100, 100) * _LEVELS)
    codes = levels.astype(np.int64) @ np.cumprod(np.full(_STEPS, 1_000_003, dtype=np.int64))
    pairs = _like_codes(codes.view(np.uint64), 0)
    return list(map(Guess, *(f.tolist() for f in _count_votes(trial[pairs], time[pairs]))))


def _whitened(spectra: np.ndarray, bins: slice) -> np.ndarray:
    """The band's signal with a flat spectrum, which undoes a filter and mutes any one rhythm."""
    from scipy import fft, ndimage

    power = np.abs(spectra) ** 2
    power = (power / (power.sum(-1, keepdims=True) + 1e-30)).sum(1)
    smooth = ndimage.gaussian_filter1d(power, power.shape[1] / 14, truncate=3)
    edges = np.sin(np.linspace(0, np.pi, power.shape[1] + 2, dtype="f4")[1:-1])
    size = fft.next_fast_len(_POINTS_A_CYCLE * bins.stop, real=True)
    padded = np.zeros((*spectra.shape[:2], size // 2 + 1), dtype=np.complex64)
    np.multiply(spectra, (edges / np.sqrt(smooth + 1e-30))[:, None], out=padded[..., bins])
    return fft.irfft(padded, size)


def _signs_around_peaks(white: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The trial, the time and the code of each peak of the first channel."""
    span = _STRIDE * (_BITS // white.shape[1] - 1) + 1
    pad = span // 2 + 2
    white = np.pad(white, ((0, 0), (0, 0), (pad, pad)), mode="wrap")
    trial, time = _peaks(white[:, 0, pad - 8 : 8 - pad], 8)
    time += pad - 8
    before, top, after = (white[trial, 0, time + step] for step in (-1, 0, 1))
    # The top of a parabola, since a shifted copy's peak lies between two points.
    exact = time + (after - before) / (2 * (2 * top - before - after) + 1e-30)
    left = exact.astype(int)
    windows = sliding_window_view(white, span, axis=2)[..., ::_STRIDE]
    early, late = (windows[trial, :, left + step - span // 2] for step in (0, 1))
    signs = early + (exact - left).astype("f4")[:, None, None] * (late - early) > 0
    return trial, exact, np.packbits(signs).view(np.uint64)


def _sign_correlations(
    white: np.ndarray, first: np.ndarray, second: np.ndarray, lag: np.ndarray
) -> np.ndarray:
    """Over all that each pair of trials (trials, times) would share."""
    size, found = white.shape[1], [np.zeros(0)]
    signs = (white > 0).view(np.int8) * 2 - 1
    shifted = sliding_window_view(np.pad(signs, ((0, 0), (size, size))), size, axis=1)
    whole = np.rint(lag).astype(int).clip(1 - size, size - 1)
    for start in range(0, len(lag), 4096):
        own = slice(start, start + 4096)
        products = signs[first[own]] * shifted[second[own], size - whole[own]]
        found.append(products.sum(1, dtype=np.int32))
    return np.concatenate(found) / (size - np.abs(whole))


def from_spectra(spectra: np.ndarray, bins: slice, n_times: int) -> list[Guess]:
    """For the `bins` of spectra (trials, 1, 2 or 4 channels, bins). A filter changes few bits."""
    white = _whitened(spectra, bins)
    trial, time, codes = _signs_around_peaks(white)
    pairs = _like_codes(codes, _MOST_WRONG_BITS)
    first, second, lag = _count_votes(trial[pairs], time[pairs])
    likely = _sign_correlations(white[:, 0], first, second, lag) > _SAME_SIGNS
    fields = first, second, lag * n_times / white.shape[-1]
    return list(map(Guess, *(field[likely].tolist() for field in fields)))
