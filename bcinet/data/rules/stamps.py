"""What the samples' time stamps show: where a recording breaks, and how fast it runs between."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

COMMON_RATES = np.array(
    [100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 1600, 2000, 2048]
)
# Seconds since 1970, from the year 2001 on.
UNIX_TIMES = (1e9, 4e9)
# In seconds: the shortest break, and the time on each side in which a jump must last to be one.
SHORTEST_BREAK = 0.1
_LASTING = 4.0
_LONGEST_PACKET = 0.6
# Two rates agree within this share.
_AGREE = 0.01
# Windows and .NET count in steps of 100 ns, since the years 1601 and 1.
_TICKS = (1.2e17, 6.6e17)


def common_rate(rate: float, error: float = 0.0) -> float | None:
    """The usual rate that a measured one stands for. It may be off by the share `error`."""
    nearest = COMMON_RATES[np.abs(COMMON_RATES - rate).argmin()]
    return float(nearest) if abs(nearest - rate) < max(0.008, error) * rate else None


def in_seconds(times: np.ndarray, stated: float | None = None) -> np.ndarray | None:
    """Times in an unknown unit as seconds. None if they do not time the samples."""
    steps = np.diff(times[np.isfinite(times)])
    if steps.size < 2 or not (steps > 0).any():
        return None
    if (steps == 1).mean() > 0.99 and stated != 1000:
        # Steps of exactly 1 may be sample numbers as well as milliseconds.
        return None
    # Stamps come in bursts, so take the mean, less any pause or restart.
    usual = np.quantile(steps[steps > 0], 0.999, method="lower")
    step = steps[np.abs(steps) <= (usual if (steps > 0).sum() > 3 else np.inf)].mean()
    if step <= 0:
        return None
    if _TICKS[0] < np.nanmin(times) < _TICKS[1]:
        return times / 1e7
    if stated:
        scale = 10 ** round(np.log10(step * stated))
        # A step of 4 ms at 256 Hz was rounded, and not measured.
        rounded = (steps == round(scale / stated)).all() and not np.isclose(step * stated, scale)
        return None if rounded else times / scale
    scales = (scale for scale in (1, 1e3, 1e6, 1e9) if 10 <= scale / step < 10_000)
    return next((times / scale for scale in scales), None)


def rate_of(seconds: np.ndarray) -> float | None:
    stamps = Stamps.of(seconds, [])
    return stamps and (common_rate(stamps.rate) or round(stamps.rate, 2))


class Stamps(NamedTuple):
    """`starts` holds each segment's first sample, and `rate` the samples a second within them.

    Stamps are `steady` if they come from the amplifier's own clock, and not from the samples'
    arrival. Then they also show the share of samples that was `lost` a few at a time.
    Others jitter, and in a short recording their rate may then be off by the share `error`.
    """

    seconds: np.ndarray
    starts: np.ndarray
    rate: float
    steady: bool
    lost: float
    error: float

    @classmethod
    def of(cls, seconds: np.ndarray, spliced: list[int]) -> "Stamps | None":
        """`spliced` holds the samples that are known to start a segment."""
        known = np.flatnonzero(np.isfinite(seconds))
        if len(known) < 3:
            return None
        if len(known) < len(seconds):
            seconds = _filled(seconds, known)
        steps = np.diff(seconds)
        # Wireless boards stamp in bursts, and some programs in whole seconds. A step that comes
        # every two seconds is the stamps' own rhythm, however long it is.
        count = min(max(3, round(steps.clip(0, 1).sum() / 2)), len(steps))
        longest = max(SHORTEST_BREAK, 2.5 * np.partition(np.abs(steps), -count)[-count])
        if _are_rare_jumps(steps):
            longest = SHORTEST_BREAK
        breaks = jumps = np.flatnonzero(np.abs(steps) > longest) + 1
        for _ in range(2):
            within = np.delete(steps, np.union1d(breaks, spliced).astype(int) - 1)
            if within.sum() <= 0:
                return None
            rate = len(within) / within.sum()
            breaks = jumps[[_lasts(seconds, row, rate, longest / 2) for row in jumps.tolist()]]
        starts = np.union1d(breaks, [0, *spliced]).astype(int)
        within = np.delete(steps, starts[1:] - 1)
        if within.sum() <= 0:
            return None
        rate, ticks = len(within) / within.sum(), within / max(np.median(within), 1e-9)
        # Stamps in whole milliseconds are uneven at a high rate, though nothing is lost.
        coarse = np.abs(within - 1 / rate).max() < 1.01e-3
        whole = ticks.min() > 0.5 and np.abs(ticks - ticks.round()).max() < 0.25
        lost = 1 - len(ticks) / ticks.round().sum() if whole and not coarse else 0.0
        # With more lost than that, these are packets whose stamps were worked out at a wrong rate.
        steady = (coarse or whole) and lost < 0.3
        if steady:
            return cls(seconds, starts, rate / (1 - lost), True, float(lost), 0.0)
        rate, error = _fitted_rate(seconds, starts)
        return cls(seconds, starts, rate, False, 0.0, error) if rate > 0 else None

    def shows(self, rate: float) -> bool:
        return abs(self.rate / rate - 1) < max(_AGREE, self.error)

    def smoothed(self, sfreq: float) -> np.ndarray:
        """Each sample's time, without the jitter of its arrival."""
        if self.steady:
            return self.seconds
        result = np.arange(len(self.seconds)) / sfreq
        for first, last in pairwise([*self.starts, len(result)]):
            rows = np.arange(first, last)
            blocks = np.array_split(rows, max(1, round(len(rows) / sfreq / _LASTING)))
            delays = [np.median(self.seconds[block] - result[block]) for block in blocks]
            result[first:last] += np.interp(rows, [block.mean() for block in blocks], delays)
        return result


def _fitted_rate(seconds: np.ndarray, starts: np.ndarray) -> tuple[float, float]:
    """The rate of a line through each segment's stamps, and their scatter over its span."""
    sizes = np.diff(starts, append=len(seconds))
    rows, times = (
        own - np.repeat(np.add.reduceat(own, starts) / sizes, sizes)
        for own in (np.arange(len(seconds), dtype=float), seconds - seconds[0])
    )
    step = rows @ times / (rows @ rows)
    delays = times - step * rows
    scatter = np.maximum.reduceat(delays, starts) - np.minimum.reduceat(delays, starts)
    return float(1 / step), float(scatter.sum() / (step * len(seconds)))


def _are_rare_jumps(steps: np.ndarray) -> bool:
    """Whether the stamps tick evenly between their jumps, for longer than any packet lasts."""
    usual = np.median(steps[:: max(1, len(steps) // 10_001)])
    jumps = np.flatnonzero(steps > SHORTEST_BREAK)
    if len(jumps) < 3 or not 0 < usual < SHORTEST_BREAK / 4:
        return False
    is_even = (np.abs(steps / usual - 1) < 0.25).mean() > 0.9
    return bool(is_even and np.median(np.diff(jumps)) * usual > _LONGEST_PACKET)


def _filled(seconds: np.ndarray, known: np.ndarray) -> np.ndarray:
    rows = np.arange(len(seconds))
    step = np.median(np.diff(seconds[known]) / np.diff(known))
    return np.interp(rows, known, seconds[known]) + step * (rows - rows.clip(known[0], known[-1]))


def _lasts(seconds: np.ndarray, row: int, rate: float, least: float) -> bool:
    """Whether a jump shifts the later stamps for good. After a mere stall, they catch up."""
    reach = max(2, round(_LASTING * rate))
    before, after = (
        np.arange(max(0, row - reach), row),
        np.arange(row, min(len(seconds), row + reach)),
    )
    delays = [np.median(seconds[rows] - rows / rate) for rows in (before, after)]
    return bool(abs(delays[1] - delays[0]) > least)
