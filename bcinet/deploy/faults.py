"""Telling a live signal's spikes and railed stretches from EEG, without seeing its future."""

from collections.abc import Sequence

import numpy as np

from bcinet.errors import listing

# A channel is railed once it has stayed at its extreme for so many seconds, as in a file.
_RAILED = 0.04
# A spike lies so many typical deviations from its channel's median. Blinks stay far below.
_SPIKE = 300
# So many times a signal's level are explained by no offset, and by no change of unit.
IMPOSSIBLE = 1e12
# A channel is dead where it moves by less than this share of the level, for so many seconds.
_STILL, _DEAD = 0.01, 0.5
_SAMPLES_FOR_MEDIAN = 64
# The seconds before a hop against which it is judged.
_WATCHED = 0.75
# A hop is neither still nor a spike if its range lies between so many times the level.
_CALM = (0.1, 100)


def _median(x: np.ndarray) -> np.ndarray:
    """Of each row's known samples, or NaN. NumPy's `nanmedian` is slow, and warns."""
    middle = np.count_nonzero(~np.isnan(x), axis=1) // 2
    return np.sort(x, axis=1)[np.arange(len(x)), middle]


def _runs(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each stretch of equal samples."""
    starts = np.flatnonzero(np.r_[True, row[1:] != row[:-1]])
    return starts, np.diff(starts, append=len(row))


def _ends_in_a_rail(row: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a last run at the extreme, which is still too short to count, is unlike EEG."""
    before = row[: -lengths[-1]]
    if lengths[-1] > lengths[:-1].max():
        return True
    return bool(abs(row[-1] - before[-1]) > np.fmax.reduce(before) - np.fmin.reduce(before))


def _quantised_peaks(heights: np.ndarray, lengths: np.ndarray, extreme: np.ndarray) -> np.ndarray:
    """The runs that lie one step of the converter from their neighbours, and last as others do."""
    steps = abs(np.diff(heights))
    # The run at either end has one neighbour only.
    steeper = np.fmax(np.r_[np.nan, steps], np.r_[steps, np.nan])
    is_gentle = steeper < 1.5 * np.fmin.reduce(steps)
    return is_gentle & (lengths <= 3 * lengths[~extreme].max(initial=0))


def lookback(sfreq: float) -> int:
    """The samples before a span in which a railed stretch may have begun."""
    return max(4, round(_RAILED * sfreq)) - 1


class Faults:
    """Marks the faults in one stream's spans. `level` is the training signal's amplitude.

    A span comes with the `lookback` samples before it.
    """

    def __init__(self, n_channels: int, sfreq: float, level: float) -> None:
        self.lookback = lookback(sfreq)
        self._block = max(16, round(_DEAD * sfreq))
        self._level = level
        self._low, self._high, self._usual = np.full((3, n_channels), np.nan)

    def marked(self, span: np.ndarray) -> np.ndarray:
        """A copy of (channels, times) with NaN for each sample that is no signal."""
        # In double precision, no difference between two samples overflows.
        x = span.astype(float)
        x[np.isinf(x)] = np.nan
        low, high = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)
        few = x[:, :: max(1, x.shape[1] // _SAMPLES_FOR_MEDIAN)]
        centre = _median(few)
        deviation = _median(abs(few - centre[:, None]))
        spread = np.fmax(deviation, self._level)
        # A burst that fills the span must not pass for the channel's own size.
        limit = _SPIKE * np.fmin(spread, _SPIKE * self._usual)
        limit = np.fmin(limit, IMPOSSIBLE * self._level or np.inf)
        spiked = np.fmax(high - centre, centre - low) > limit
        lowest, highest = np.fmin(self._low, low), np.fmax(self._high, high)
        for channel in np.flatnonzero(((low == lowest) | (high == highest)) & (low < high)):
            self._mark_rails(x[channel], lowest[channel], highest[channel])
        for channel in np.flatnonzero(spiked):
            x[channel, abs(x[channel] - centre[channel]) > limit[channel]] = np.nan
        # The other channels set the scale too, so that a signal in a wrong unit is not called dead.
        self._mark_still(x, _STILL * np.fmin(self._level, np.fmax.reduce(deviation)))
        # A spike that stayed on as the extreme would hide every later rail.
        sound = ~spiked & (low < high)
        self._low[sound], self._high[sound] = lowest[sound], highest[sound]
        self._usual[sound] = spread[sound]
        return x.astype(span.dtype)

    def _mark_still(self, x: np.ndarray, most: float) -> None:
        """A dropout that was filled in, or a rail whose last bit flickers."""
        # The second set of blocks overlaps the first, whose marks must not hide it.
        count, given = x.shape[1] // self._block, x.copy()
        for start in (0, x.shape[1] - count * self._block) if count else ():
            blocks = given[:, start : start + count * self._block].reshape(len(x), count, -1)
            for channel, block in np.argwhere(np.ptp(blocks, axis=2) <= most):
                first = start + block * self._block
                x[channel, first : first + self._block] = np.nan

    def _mark_rails(self, row: np.ndarray, lowest: float, highest: float) -> None:
        starts, lengths = _runs(row)
        heights = row[starts]
        # Zeros pad a signal, and are no rail.
        at_extreme = ((heights == lowest) | (heights == highest)) & (heights != 0)
        railed = at_extreme & (lengths > self.lookback)
        if at_extreme[-1] and not railed[-1]:
            railed[-1] = _ends_in_a_rail(row, lengths)
        if railed.any():
            railed &= ~_quantised_peaks(heights, lengths, at_extreme)
            row[np.repeat(railed, lengths)] = np.nan


class Watch:
    """Names the fault in a stream's latest samples, which it takes a hop at a time."""

    def __init__(self, channels: Sequence[str], sfreq: float, level: float) -> None:
        self._faults, self._level = Faults(len(channels), sfreq, level), level
        self._channels, self._kept = np.array(channels), max(32, round(_WATCHED * sfreq))
        self.recent = np.zeros((len(channels), 0), np.float32)

    def _is_calm(self, span: np.ndarray, count: int) -> bool:
        """Most hops plainly hold no fault, and the whole check would be a fifth of the delay."""
        x = span[:, -count - self._faults.lookback :]
        with np.errstate(all="ignore"):
            sizes, held = np.ptp(x, axis=1) / self._level, x[:, 1:] == x[:, :-1]
        return bool(
            _CALM[0] < sizes.min() <= sizes.max() < _CALM[1]
            and held.sum(1).max() < self._faults.lookback
            and not held[:, -3:].all(1).any()
        )

    def check(self, hop: np.ndarray) -> str | None:
        span = np.concatenate([self.recent, hop], axis=1)
        self.recent = span[:, -self._kept :]
        if span.shape[1] > self._kept and self._is_calm(span, hop.shape[1]):
            return None
        if (missing := ~np.isfinite(hop).all(1)).any():
            where = "" if missing.all() else f" on {listing(self._channels[missing], 6)}"
            return f"samples are missing or saturated{where}"
        marked = np.isnan(self._faults.marked(span)) & np.isfinite(span)
        if not (faulty := marked[:, -hop.shape[1] :].any(1)).any():
            return None
        values = span[faulty.argmax(), marked[faulty.argmax()]].astype(float)
        is_still = len(values) > 1 and np.ptp(values) <= self._level
        kind = "railed or flat" if is_still else "far too large for EEG"
        return f"the signal on {listing(self._channels[faulty], 6)} is {kind}"
