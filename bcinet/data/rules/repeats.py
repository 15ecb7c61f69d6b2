"""Rows that a program saved twice, which would stretch the signal and raise its rate."""

import numpy as np

from bcinet.data.options import DatasetOptions
from bcinet.data.recording import Recording
from bcinet.data.rules.mains import Spectrum
from bcinet.data.rules.samples import repeated_share, stretches
from bcinet.data.rules.stamps import Stamps, common_rate
from bcinet.errors import InputError

# So many equal rows in a row fill a dropout.
_FILLED = 16
# With this share of repeats, a rhythm may lie outside its band.
_MANY = 0.2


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
    same = np.arange(recording.signal.shape[1]) > 0
    for channel in recording.signal:
        same[1:] &= (channel[1:] == channel[:-1]) | (np.isnan(channel[1:]) & np.isnan(channel[:-1]))
        if not same.any():
            return None
    for start, stop in stretches(same, _FILLED):
        same[start:stop] = False
    for clock in (recording.stamps, recording.counter):
        if clock is not None and (echoes := _echoes(clock, same)) is not None:
            return echoes
    if not same.any() or not repeated_share(recording.signal):
        return None
    if recording.stamps is not None:
        return same if _restores_rate(recording.stamps, same, stated) else None
    if not stated:
        return None
    spectra = (Spectrum.of(own, stated) for own in (recording.signal, recording.signal[:, ~same]))
    as_saved, without = (bool(own and own.confirms(stated)) for own in spectra)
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
    whole, rest = Stamps.of(seconds, []), Stamps.of(seconds[~same], [])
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
        recording.labels[name] = own = values[kept]
        # An event may be noted on either copy of its row.
        alone = repeats & (recording.signal[0] == recording.signal[0, kept][places])
        rows = np.flatnonzero(alone & _is_marked(values) & ~_is_marked(own)[places])
        own[places[rows]] = values[rows]
    recording.signal = recording.signal[:, kept]
    for name in ("stamps", "counter", "trial_numbers"):
        if (column := getattr(recording, name)) is not None:
            setattr(recording, name, column[kept])


def _is_marked(values: np.ndarray) -> np.ndarray:
    return ~np.isin(values.astype(str), ("", "0", "0.0", "nan"))
