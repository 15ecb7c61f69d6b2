"""Samples that hold no signal: saturated, missing or held ones, and rows that were saved twice."""

import numpy as np

from bcinet.errors import InputError, counted
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import RAILED, streaks
from bcinet.io.recording import Recording
from bcinet.io.rules.timing import Spectrum, Stamps, common_rate

# Seconds that a signal must stay at its extreme to count as saturated.
_SATURATED = 0.04
# A channel is of no use if it lacks this share of its samples, and never lasts so many seconds.
_DEAD, _ALIVE = 0.5, 10
# Seconds for which all channels must stand still to count as a dropout.
_HELD = 0.25
_ROWS_COMPARED, _STRETCH = 100_000, 16
# No converter spans so many of a signal's usual steps.
_IMPOSSIBLE = 1e9

# So many equal rows in a row fill a dropout.
_FILLED = 16
# With this share of repeats, a rhythm may lie outside its band.
_MANY = 0.2


def check(recording: Recording) -> None:
    if share := _repeated_share(recording.signal):
        recording.remarks.append(
            f"{share:.0%} of its rows repeat the row before, so it was saved faster than the "
            "amplifier sent it, or lost samples were filled in"
        )
    elif not recording.is_cut and (share := _replayed_share(recording.signal)) > 0.01:
        recording.remarks.append(
            f"{share:.0%} of its rows repeat an earlier stretch, as if a buffer was saved twice"
        )
    if recording.sfreq and (marked := mark_saturation(recording.signal, recording.rate)):
        recording.remarks.append(f"{marked} samples are saturated")
    if recording.sfreq and not recording.is_cut:
        _mark_held(recording)
    # The least value is NaN if any is, which one quick pass shows.
    if not np.isnan(recording.signal.min(initial=0)):
        return
    for name, channel in zip(recording.names, np.moveaxis(recording.signal, -2, 0), strict=True):
        if _is_dead(~np.isnan(channel), round(_ALIVE * (recording.sfreq or 100))):
            channel[...], recording.bads[name] = 0, RAILED
            recording.remarks.append(f"{name} is mostly missing or saturated, and counts as flat")


def _is_dead(known: np.ndarray, least: int) -> bool:
    if known.mean() >= _DEAD:
        return False
    return not (known.all(1).any() if known.ndim == 2 else len(stretches(known, least)))


def _repeated_share(signal: np.ndarray) -> float:
    """The share of samples at which no channel changes, if that is well beyond chance."""
    trials = signal.reshape(-1, *signal.shape[-2:])
    count = len(trials) * (signal.shape[-1] - 1)
    if not count:
        return 0.0
    places = np.random.default_rng(0).integers(count, size=min(count, _ROWS_COMPARED))
    trial, time = np.divmod(np.sort(places), signal.shape[-1] - 1)
    # One channel rules most recordings out.
    if np.mean(trials[trial, 0, time] == trials[trial, 0, time + 1]) <= 0.01:
        return 0.0
    same = trials[trial, :8, time] == trials[trial, :8, time + 1]
    share, chance = same.all(1).mean(), same.mean(0).prod()
    # Coarse numbers repeat by chance, but not on all channels at once.
    is_coarse = share < 0.3 and same[~same.all(1)].mean() > 0.1
    beyond_chance = share - chance > 0.25 * share * (1 - share)
    return float(share) if share > 0.01 and beyond_chance and not is_coarse else 0.0


def _replayed_share(signal: np.ndarray) -> float:
    """The share of its first rows that start a stretch which came before."""
    start = signal[:8, :_ROWS_COMPARED].astype(float)
    weights = np.random.default_rng(0).normal(size=(2, max(len(start), _STRETCH)))
    rows = (weights[0, : len(start), None] * start).sum(0)
    rows = rows[np.isfinite(rows) & (np.diff(rows, prepend=np.nan) != 0)]
    if (count := len(rows) - _STRETCH) <= 0:
        return 0.0
    sums = sum(weight * rows[i : i + count] for i, weight in enumerate(weights[1, :_STRETCH]))
    return 1 - len(np.unique(sums)) / count


def _mark_held(recording: Recording) -> None:
    """Some programs fill a dropout with zeros, or with the last sample."""
    signal, least = recording.signal, max(16, round(_HELD * recording.rate))
    held = np.ones(signal.shape[1] - 1, bool)
    for channel in signal:
        held &= channel[1:] == channel[:-1]
        if not len(spans := stretches(held, least)):
            return
    # Zeros fill up the last record of many an EDF file.
    spans = spans[spans[:, 0] < len(held) - recording.rate]
    if held.all() or not len(spans):
        return
    for start, stop in spans:
        signal[:, start : stop + 1] = np.nan
    recording.remarks.append(
        f"no channel changes in {counted(len(spans), 'span')}, first after "
        f"{spans[0, 0] / recording.rate:.5g} s, which counts as missing"
    )


def stretches(at: np.ndarray, least: int) -> np.ndarray:
    """The start and the stop of each run of so many true values."""
    if np.count_nonzero(at) < least:
        return np.zeros((0, 2), int)
    edges = streaks(at)
    return edges[edges[:, 1] - edges[:, 0] >= least]


def mark_saturation(signal: np.ndarray, sfreq: float) -> int:
    """Set NaN, in place, where a channel sits at its extreme or far beyond any amplifier's range.

    Returns the samples marked.
    """
    least, marked = max(4, round(_SATURATED * sfreq)), 0
    for channel in np.moveaxis(signal, -2, 0):
        rows, limit = np.atleast_2d(channel), _limit(channel)
        lows, highs = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
        if (lows < -limit).any() or (highs > limit).any():
            beyond = abs(rows) > limit
            rows[beyond], marked = np.nan, marked + int(beyond.sum())
            lows, highs = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
        low, high = np.fmin.reduce(lows), np.fmax.reduce(highs)
        for extreme in {low, high} - {0} if low < high else ():
            for row in np.flatnonzero((lows == extreme) | (highs == extreme)):
                for start, stop in stretches(rows[row] == extreme, least):
                    rows[row, start:stop] = np.nan
                    marked += stop - start
    return marked


def _limit(channel: np.ndarray) -> float:
    few = channel.flat[:: max(1, channel.size // 1000)].astype(float)
    steps = np.abs(np.diff(few[np.isfinite(few)]))
    usual = np.median(steps[steps > 0]) if (steps > 0).sum() > 10 else np.inf
    return min(_IMPOSSIBLE * float(usual), float(np.finfo(np.float32).max))


def drop_repeats(recording: Recording, options: DatasetOptions) -> None:
    """Only where no event is known by its row, nor by a time that counts the rows."""
    counts_rows = recording.sources or (recording.markers and recording.stamps is None)
    if not (recording.is_cut or recording.breaks or counts_rows):
        _leave_out(recording, _resent(recording))
        _leave_out(recording, _doubled(recording, options.sfreq or recording.sfreq))
    if recording.counter is not None and (np.diff(recording.counter) == 0).mean() > 0.1:
        # It counts packets, and not samples.
        recording.counter = None


def _resent(recording: Recording) -> np.ndarray | None:
    """A program that polls a buffer saves some stretches again, with their old times."""
    seconds = recording.stamps
    if seconds is None or not (np.diff(seconds) < 0).any():
        return None
    rows = np.c_[seconds, recording.signal[:8].T]
    kept = np.r_[True, (rows[1:, 1:] == rows[:-1, 1:]).all(1)]
    kept[np.unique(rows, axis=0, return_index=True)[1]] = True
    # One row alone may match by chance.
    return ~(kept | (np.r_[True, kept[:-1]] & np.r_[kept[1:], True]))


def _doubled(recording: Recording, stated: float | None) -> np.ndarray | None:
    """The rows that repeat the one before, unless they stand in for samples that were lost."""
    same = np.arange(recording.n_times) > 0
    for channel in recording.signal:
        same[1:] &= (channel[1:] == channel[:-1]) | (np.isnan(channel[1:]) & np.isnan(channel[:-1]))
        if not same.any():
            return None
    for start, stop in stretches(same, _FILLED):
        same[start:stop] = False
    for clock in (recording.stamps, recording.counter):
        if clock is not None and (echoes := _echoes(clock, same)) is not None:
            return echoes
    if not same.any() or not _repeated_share(recording.signal):
        return None
    if recording.stamps is not None:
        return same if _restores_rate(recording.stamps, same, stated) else None
    if not stated:
        return None
    spectra = (Spectrum.of(x, stated) for x in (recording.signal, recording.signal[:, ~same]))
    as_saved, without = (bool(spectrum and spectrum.confirms(stated)) for spectrum in spectra)
    if as_saved == without and same.mean() > _MANY:
        raise InputError(
            f"{same.mean():.0%} of the rows of {recording.path} repeat the row before, and it has "
            f"no times to show whether its {stated:g} Hz count them. Save it with its times, or "
            "remove those rows and give the rate of the rest with dataset.sfreq."
        )
    return same if without and not as_saved else None


def _echoes(clock: np.ndarray, same: np.ndarray) -> np.ndarray | None:
    """The rows that repeat their time too, if each sample has its own and no gap follows them."""
    steps = np.diff(clock, prepend=np.nan)
    still = steps == 0
    echoes, moving = still & same, steps > 0
    after = moving & np.r_[False, echoes[:-1]]
    if not after.any() or (still & ~same).sum() > 0.1 * echoes.sum():
        return None
    return echoes if np.median(steps[after]) < 1.5 * np.median(steps[moving]) else None


def _restores_rate(seconds: np.ndarray, same: np.ndarray, stated: float | None) -> bool:
    """Whether the other rows come at the stated rate, or at a usual one, and all of them do not."""
    whole, rest = Stamps.of(seconds), Stamps.of(seconds[~same])
    if not whole or not rest or whole.shows(rest.rate):
        return False
    if stated:
        return rest.shows(stated) and not whole.shows(stated)
    # A few lost samples may lead from one usual rate to the next.
    return bool(common_rate(rest.rate) and (same.mean() > _MANY or not common_rate(whole.rate)))


def _leave_out(recording: Recording, repeats: np.ndarray | None) -> None:
    if repeats is None or not repeats.any():
        return
    kept, count = ~repeats, int(repeats.sum())
    recording.repeats += count
    recording.remarks.append(f"{count} rows were saved twice, and are read once")
    places = kept.cumsum() - 1
    for name, values in recording.labels.items():
        recording.labels[name] = once = values[kept]
        # An event may be noted on either copy of its row.
        alone = repeats & (recording.signal[0] == recording.signal[0, kept][places])
        rows = np.flatnonzero(alone & _is_marked(values) & ~_is_marked(once)[places])
        once[places[rows]] = values[rows]
    recording.signal = recording.signal[:, kept]
    for name in ("stamps", "counter", "trial_numbers"):
        if (column := getattr(recording, name)) is not None:
            setattr(recording, name, column[kept])


def _is_marked(values: np.ndarray) -> np.ndarray:
    return ~np.isin(values.astype(str), ("", "0", "0.0", "nan"))
