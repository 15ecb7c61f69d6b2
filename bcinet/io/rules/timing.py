"""A recording's rate and breaks, from its time stamps, its counters and the mains line."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.errors import counted
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MAINS
from bcinet.io.recording import Clock, Recording

_PIECES, _CHANNELS = 24, 8
# How far the grid's frequency strays, and how many times its surroundings' power a line has.
_STRAY = 0.006
_PROMINENT = 10.0
# In Hz. Below it, a line may be the brain's.
_LOWEST = 24

_COMMON_RATES = np.array(
    [100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 1600, 2000, 2048]
)
# Seconds since 1970, from the year 2001 on.
UNIX_TIMES = (1e9, 4e9)
# In seconds: the shortest break, and the time on each side in which a jump must last to be one.
_SHORTEST_BREAK = 0.1
_LASTING = 4.0
_LONGEST_PACKET = 0.6
# Two rates agree within this share.
_AGREE = 0.01
# Windows and .NET count in steps of 100 ns, since the years 1601 and 1.
_TICKS = (1.2e17, 6.6e17)
# A counter needs so many packages, and this share of them in step.
_FEWEST_PACKAGES, _IN_STEP = 16, 0.9

# Late or lost samples slow the stamps by up to this share.
_SLOWED = 0.25
# As EEGLAB, MNE and BrainVision mark one.
_SPLICE = re.compile(r"(.*/)?((bad|edge)[ _])?boundary$|new segment", re.I)


class Spectrum(NamedTuple):
    """Each frequency, in cycles a sample, and its power as a multiple of its surroundings'."""

    cycles: np.ndarray
    height: np.ndarray

    @classmethod
    def of(cls, signal: np.ndarray, sfreq: float) -> "Spectrum | None":
        """`sfreq` need only be roughly right."""
        length = min(signal.shape[-1], round(8 * sfreq))
        if length < max(2 * sfreq, 128):
            return None
        # The steps of a round number of samples are often a prime number, whose FFT is slow.
        length -= (length - 1) % 16
        few = signal[..., :: max(1, signal.shape[-2] // _CHANNELS), :]
        if few.ndim == 3:
            pieces = few[:: max(1, len(few) // _PIECES), :, :length]
        else:
            starts = range(0, few.shape[1] - length + 1, max(length // 2, few.shape[1] // _PIECES))
            pieces = np.stack([few[:, start : start + length] for start in starts])
        rows = np.diff(pieces.reshape(-1, length).astype(float))
        rows = rows[np.isfinite(rows).all(1) & rows.any(1)]
        if len(rows) < 4:
            return None
        power = np.abs(np.fft.rfft(rows * np.hanning(length - 1))) ** 2
        # Each piece counts alike, so that one artefact drowns nothing.
        power = (power / np.median(power, axis=1, keepdims=True).clip(1e-300)).mean(0)
        reach = round(4 * length / sfreq)
        usual = np.median(sliding_window_view(np.pad(power, reach, "reflect"), 2 * reach + 1), 1)
        # Where a filter has left nothing, rounding makes lines and notches of its own.
        floor = max(1e-7 * usual.max(), 1e-300)
        return cls(np.fft.rfftfreq(length - 1), (power + floor) / (usual + floor))

    def _near(self, hertz: float, sfreq: float) -> np.ndarray:
        """The heights where a tone shows, which is lower down if it is above half the rate."""
        folded = abs(hertz / sfreq - round(hertz / sfreq))
        return self.height[np.abs(self.cycles - folded) <= _STRAY * hertz / sfreq + self.cycles[1]]

    def confirms(self, sfreq: float) -> bool:
        """Whether the mains line, or the notch that removed it, lies where this rate puts it."""
        near = [self._near(hertz, sfreq) for hertz in MAINS if hertz != sfreq / 2 and hertz < sfreq]
        return any(((heights > _PROMINENT) | (heights < 1 / _PROMINENT)).any() for heights in near)

    def line(self, sfreq: float) -> float | None:
        """The strongest line that could be the mains, in cycles a sample."""
        height = np.where((self.cycles * sfreq > _LOWEST) & (self.cycles < 0.495), self.height, 0)
        return float(self.cycles[height.argmax()]) if height.max() > _PROMINENT else None

    def rates(self, sfreq: float, candidates: np.ndarray) -> list[float]:
        """The candidates at which the strongest line is the mains, the nearest to `sfreq` first."""
        if (line := self.line(sfreq)) is None:
            return []
        mains = np.array(MAINS)[:, None]
        fits = abs(line * candidates - mains) <= _STRAY * mains + self.cycles[1] * candidates
        return sorted(
            map(float, candidates[fits.any(0)]), key=lambda rate: abs(np.log(rate / sfreq))
        )


def common_rate(rate: float, error: float = 0.0) -> float | None:
    """The usual rate that a measured one stands for. It may be off by the share `error`."""
    nearest = _COMMON_RATES[np.abs(_COMMON_RATES - rate).argmin()]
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
    stamps = Stamps.of(seconds)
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
    def of(cls, seconds: np.ndarray | None, spliced: Sequence[int] = ()) -> "Stamps | None":
        """`spliced` holds the samples that are known to start a segment."""
        if seconds is None or len(known := np.flatnonzero(np.isfinite(seconds))) < 3:
            return None
        if len(known) < len(seconds):
            seconds = _filled(seconds, known)
        steps = np.diff(seconds)
        # Wireless boards stamp in bursts, and some programs in whole seconds. A step that comes
        # every two seconds is the stamps' own rhythm, however long it is.
        count = min(max(3, round(steps.clip(0, 1).sum() / 2)), len(steps))
        longest = max(_SHORTEST_BREAK, 2.5 * np.partition(np.abs(steps), -count)[-count])
        if _are_rare_jumps(steps):
            longest = _SHORTEST_BREAK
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
        values - np.repeat(np.add.reduceat(values, starts) / sizes, sizes)
        for values in (np.arange(len(seconds), dtype=float), seconds - seconds[0])
    )
    step = rows @ times / (rows @ rows)
    delays = times - step * rows
    scatter = np.maximum.reduceat(delays, starts) - np.minimum.reduceat(delays, starts)
    return float(1 / step), float(scatter.sum() / (step * len(seconds)))


def _are_rare_jumps(steps: np.ndarray) -> bool:
    """Whether the stamps tick evenly between their jumps, for longer than any packet lasts."""
    usual = np.median(steps[:: max(1, len(steps) // 10_001)])
    jumps = np.flatnonzero(steps > _SHORTEST_BREAK)
    if len(jumps) < 3 or not 0 < usual < _SHORTEST_BREAK / 4:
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
    before = np.arange(max(0, row - reach), row)
    after = np.arange(row, min(len(seconds), row + reach))
    delays = [np.median(seconds[rows] - rows / rate) for rows in (before, after)]
    return bool(abs(delays[1] - delays[0]) > least)


def counts_samples(values: np.ndarray) -> bool:
    """Whether it nearly always rises by one. Boards that average two samples count in twos."""
    steps = np.diff(values[:100_000])
    # It stands still on a row that was saved twice.
    moves = steps[steps != 0]
    is_moving = len(moves) > max(100, len(steps) / 5)
    return is_moving and max((moves == 1).mean(), (moves == 2).mean()) > 0.9


def lost_before(counter: np.ndarray) -> tuple[np.ndarray, float]:
    """How many samples are missing before each one, and how many make one round of the counter.

    Each board counts its packages in its own way, which the numbers show. All is 0 if they do not.
    """
    numbers = np.where(np.isfinite(counter), counter.astype(float), np.nan)
    starts = np.flatnonzero(abs(np.diff(numbers)) > 0) + 1
    before, after = numbers[starts - 1], numbers[starts]
    moves, lost = after - before, np.zeros(len(counter))
    if len(starts) < _FEWEST_PACKAGES or (step := _middle(moves)) < 0:
        return lost, 0.0
    # A stray number is next to no other, so it does not widen the round.
    low, high = before[moves == step].min(), after[moves == step].max()
    wrapped = np.maximum(high, before) - np.minimum(low, after) + step + moves
    skipped, size = np.where(moves > 0, moves, wrapped) / step - 1, _middle(np.diff(starts))
    if (skipped == 0).mean() < _IN_STEP:
        return lost, 0.0
    lost[starts] = np.ceil(abs(skipped)) * size
    return lost, ((high - low) / step + 1) * size


def _middle(values: np.ndarray) -> float:
    """A median that is one of the values."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def settle(recording: Recording, options: DatasetOptions) -> None:
    """Set the rate and the breaks, and place the markers."""
    stamps = Stamps.of(recording.stamps, recording.breaks)
    # Without stamps, a file's events are timed by the rate that it states.
    counted_at = recording.sfreq
    rough = options.sfreq or recording.sfreq or (stamps and stamps.rate)
    if not rough or not 0 < rough < np.inf:
        recording.sfreq = None
        return
    spectrum = Spectrum.of(recording.signal, rough)
    file_rate, doubt = _own_rate(recording.sfreq, stamps, spectrum)
    if options.sfreq and file_rate and abs(options.sfreq / file_rate - 1) > 1e-3:
        recording.remarks.append(f"dataset.sfreq replaces its own rate of {file_rate:g} Hz")
    elif doubt and not options.sfreq:
        recording.remarks.append(doubt)
    recording.sfreq = options.sfreq or file_rate
    if spectrum:
        _check_mains(recording, spectrum)
    if stamps:
        _follow(recording, stamps)
    elif recording.counter is not None and not recording.files:
        _count(recording, lost_before(recording.counter)[0])
    recording.stamps = recording.counter = None
    if recording.markers:
        clock = recording.clock or Clock.steady(recording.n_times, counted_at or recording.rate)
        placed = {name: clock.place(markers, name) for name, markers in recording.markers.items()}
        recording.sources, recording.markers = placed | recording.sources, {}
    heed_annotations(recording)


def _count(recording: Recording, lost: np.ndarray) -> None:
    is_long = lost > _SHORTEST_BREAK * recording.rate
    if rows := np.flatnonzero(is_long).tolist():
        recording.breaks = sorted({*recording.breaks, *rows})
        recording.remarks.append(f"its counter skips ahead at {_places(recording, rows)}")
    if (share := lost[~is_long].sum() / (len(lost) + lost[~is_long].sum())) > 0.01:
        recording.remarks.append(f"its counter shows that {share:.0%} of the samples were lost")


def heed_annotations(recording: Recording) -> None:
    """Take note of the events that mark a splice, a stretch that was skipped, or a bad one."""
    rate, length, splices = recording.rate, recording.n_times, set()
    for source in recording.sources.values():
        if source.samples is None:
            continue
        lengths = 0 * source.samples if source.lengths is None else source.lengths
        for code, start, count in zip(source.codes, source.samples.tolist(), lengths, strict=True):
            if _SPLICE.match(code):
                splices.add(start)
            elif code.lower() == "bad_acq_skip":
                splices |= {start, start + count}
                recording.signal[:, max(start, 0) : max(start + count, 0)] = np.nan
            elif re.match("(.*/)?bad", code, re.I):
                recording.bad_spans.append((start / rate, (start + count) / rate))
    recording.bad_spans = list(dict.fromkeys(recording.bad_spans))
    if rows := sorted({row for row in splices if 1 < row < length} - set(recording.breaks)):
        recording.breaks = sorted([*recording.breaks, *rows])
        recording.remarks.append(f"it was spliced at {_places(recording, rows)}")


def _own_rate(
    stated: float | None, stamps: Stamps | None, spectrum: Spectrum | None
) -> tuple[float | None, str]:
    """The file's rate, and what a user should know about it."""
    if not stamps or (stated and stamps.shows(stated)):
        return stated, ""
    usual = common_rate(stamps.rate, stamps.error)
    shown = usual or round(stamps.rate, 2)
    heard = [rate for rate in (stated, shown) if rate and spectrum and spectrum.confirms(rate)]
    if spectrum and not heard and not stamps.steady:
        faster = _COMMON_RATES[(shown < _COMMON_RATES) & (shown > _COMMON_RATES * (1 - _SLOWED))]
        for rate in spectrum.rates(shown, faster)[:1]:
            return rate, (
                f"its rate is {rate:g} Hz, as its mains line shows, though its times advance as if "
                f"it were {shown:.4g} (dataset.sfreq)"
            )
    if not stated:
        unusual = ", and is no usual rate: if samples came late or were lost, give dataset.sfreq"
        sure = usual or heard or (stamps.steady and shown > _COMMON_RATES[0])
        return shown, f"its rate of {shown:g} Hz comes from its times{'' if sure else unusual}"
    # Lost samples would seldom leave the stamps at exactly a usual rate.
    exact = stamps.steady or (usual and abs(stamps.rate / usual - 1) < 0.001)
    slowed = not exact and shown < stated and (shown / stated > 1 - _SLOWED or not usual)
    if heard == [stated] or (slowed and heard != [shown]):
        return stated, (
            f"its times show {shown:.4g} samples a second, which is taken for lost samples or a "
            f"bad clock: the stated {stated:g} Hz is used (dataset.sfreq)"
        )
    return shown, (
        f"its rate is {shown:g} Hz, as its times show, and not the stated {stated:g} Hz "
        "(dataset.sfreq)"
    )


def _check_mains(recording: Recording, spectrum: Spectrum) -> None:
    """Other things hum too, so the line alone overrules nobody."""
    rate = recording.rate
    if spectrum.confirms(rate):
        return
    near = _COMMON_RATES[np.abs(np.log2(_COMMON_RATES / rate)) < 1.1]
    if others := spectrum.rates(rate, near):
        hertz = (spectrum.line(rate) or 0) * rate
        recording.remarks.append(
            f"at {rate:g} Hz it hums at {hertz:.3g} Hz, which is not the mains. It would be if the "
            f"rate were {' or '.join(f'{r:g}' for r in others)} Hz: check that (dataset.sfreq)"
        )


def _follow(recording: Recording, stamps: Stamps) -> None:
    clock = Clock(stamps.smoothed(recording.rate), stamps.starts, recording.rate)
    jumps = np.setdiff1d(stamps.starts[1:], recording.breaks)
    ahead = stamps.seconds[jumps] > stamps.seconds[jumps - 1]
    for rows, words in ((jumps[ahead], "skip ahead"), (jumps[~ahead], "step back")):
        if len(rows):
            recording.remarks.append(f"its times {words} at {_places(recording, rows.tolist())}")
    if stamps.lost > 0.01:
        recording.remarks.append(f"its times show that {stamps.lost:.0%} of the samples were lost")
    recording.clock, recording.breaks = clock, stamps.starts[1:].tolist()


def _places(recording: Recording, rows: list[int]) -> str:
    return f"{counted(len(rows), 'place')}, first after {rows[0] / recording.rate:.5g} s"
