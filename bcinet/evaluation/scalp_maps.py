"""The few of a decoder's patterns that its page shows, over the whole cap."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcinet.caching import per_object
from bcinet.layers.state import as_array
from bcinet.models.patterns import rows_of
from bcinet.training.fitted import Fitted
from bcinet.training.plug_ins import REFUSALS, plug_in_places
from bcinet.trials import Trials
from bcinet.values import Interval

_MOST_MAPS, _MOST_TRIALS = 6, 96
# Patterns in overlapping bands are one source from this cosine on.
_ALIKE = 0.9
# After the first two, a map needs this share of the first one's weight.
_NOTABLE = 0.15
# Covariances are kept in bands of so many Hz, up to the second number.
_STEP, _HIGHEST_HZ = 2, 128
_RIDGE = 1e-3
_RHYTHMS = [(8.0, 13.0), (13.0, 30.0)]


@dataclass
class _Map:
    name: str
    band: tuple[float, float]
    values: np.ndarray
    weight: float
    linear: bool


def _bins(trials: Trials, window: Interval) -> tuple[np.ndarray, list[np.ndarray]]:
    """Some trials' labels, and their Fourier coefficients (trials, channels, bins) in each band."""
    rows = np.argsort(trials.y, kind="stable")[:: -(-len(trials) // _MOST_TRIALS)]
    x = np.nan_to_num(trials.x[rows, :, trials.sample(window.low) : trials.sample(window.high)])
    x = (x - x.mean(-1, keepdims=True)) * np.hanning(x.shape[-1]).astype(x.dtype)
    hertz = np.fft.rfftfreq(x.shape[-1], 1 / trials.sfreq)
    ends = hertz.searchsorted(np.arange(_STEP, min(hertz[-1], _HIGHEST_HZ) + 0.1, _STEP))
    return trials.y[rows], np.split(np.fft.rfft(x / (x.std() or 1)), ends, axis=-1)[:-1]


def _within(band: Sequence[float], count: int) -> slice:
    first = min(int(band[0] / _STEP + 0.5), count - 1)
    return slice(first, max(int(band[1] / _STEP + 0.5), first + 1))


@per_object
def _covariances(trials: Trials, window: Interval) -> np.ndarray:
    """(bands, channels, channels), in which no trial counts for more than the median one."""
    matrices = []
    for bins in _bins(trials, window)[1]:
        sizes = np.linalg.norm(bins, axis=(1, 2), keepdims=True) + 1e-20
        flat = np.hstack(list(bins / np.maximum(sizes / np.median(sizes), 1)))
        matrices.append((flat @ flat.conj().T).real)
    return np.array(matrices)


def _over_the_cap(pattern: _Map, fitted: Fitted, trials: Trials) -> np.ndarray:
    """A channel that the source's filter does not read gets its regression on the others."""
    if (is_read := pattern.values != 0).all() or not pattern.linear:
        return pattern.values
    scaler, by_band = as_array(fitted.decoder.montage.matrix), _covariances(trials, fitted.window)
    covariance = scaler @ by_band[_within(pattern.band, len(by_band))].sum(0) @ scaler.T
    among = covariance[np.ix_(is_read, is_read)]
    among += _RIDGE * np.diag(among.diagonal() + 1e-6 * among.max() + 1e-300)
    regressed = covariance[:, is_read] @ np.linalg.solve(among, pattern.values[is_read])
    return np.where(is_read, pattern.values, regressed)


def _are_alike(first: _Map, second: _Map) -> bool:
    """Judged on the channels that both read."""
    overlap = max(first.band[0], second.band[0]) < min(first.band[1], second.band[1])
    if not (overlap and first.linear and second.linear):
        return False
    a, b = first.values * (second.values != 0), second.values * (first.values != 0)
    return bool((a @ b) ** 2 > _ALIKE**2 * (a @ a) * (b @ b))


def _weightiest(fitted: Fitted, trials: Trials) -> list[_Map]:
    """Many bands and members find the same source, whose best pattern gets all their weight."""
    every, kept = rows_of(fitted.decoder, trials.classes, trials.sfreq), fitted.decoder.montage.kept
    total = float(sum(np.sum(rows.weights) for rows in every))
    candidates = [
        _Map(name, band or (0, trials.sfreq / 2), values, weight / total, rows.linear)
        for rows in every
        if rows.patterns is not None
        for name, band, values, weight in zip(
            rows.names, rows.bands, rows.patterns[:, kept], rows.weights.tolist(), strict=True
        )
        if weight > 1e-3 * total and values.any()
    ]
    maps: list[_Map] = []
    for candidate in sorted(candidates, key=lambda pattern: -pattern.weight):
        if same := next((known for known in maps if _are_alike(known, candidate)), None):
            same.weight += candidate.weight
        elif len(maps) < 2 * _MOST_MAPS:
            maps.append(candidate)
    maps.sort(key=lambda pattern: -pattern.weight)
    return maps[:2] + [m for m in maps[2:_MOST_MAPS] if m.weight > _NOTABLE * maps[0].weight]


@per_object
def _contrasts(trials: Trials, window: Interval) -> list[_Map]:
    """Each class's log power against the mean of the classes, in the motor rhythms."""
    (y, by_band), maps = _bins(trials, window), []
    labels = np.unique(y[y >= 0])
    for band in _RHYTHMS if len(labels) > 1 else ():
        power = np.square(abs(np.concatenate(by_band[_within(band, len(by_band))], -1))).sum(-1)
        logs = np.log(power + 1e-12 * power.mean() + 1e-30)
        means = np.array([logs[y == label].mean(0) for label in labels])
        for label, values in zip(labels, means - means.mean(0), strict=True):
            name = "{}, {:g}-{:g} Hz".format(trials.classes[label], *band)
            maps.append(_Map(name, band, values, 0.0, linear=False))
    return maps


def scalp_maps(fitted: Fitted, trials: Trials) -> dict[str, Any] | None:
    """As `Patterns` holds them. A decoder without any gets its training trials' class contrasts."""
    kept, maps = fitted.decoder.montage.kept, []
    # A user's layer may refuse the noise that probes it, or give rows of another shape.
    with suppress(*REFUSALS if any(plug_in_places(fitted.decoder.members)) else ()):
        maps = _weightiest(fitted, trials)
    if maps:
        values = np.array([_over_the_cap(pattern, fitted, trials) for pattern in maps])
        peaks = np.take_along_axis(values, abs(values).argmax(1, keepdims=True), 1)
        # Only a source's sign is arbitrary.
        values /= np.where([[pattern.linear] for pattern in maps], peaks, abs(peaks))
        kind = "sources" if any(pattern.linear for pattern in maps) else "features"
    elif maps := _contrasts(trials, fitted.window):
        values, kind = np.array([pattern.values[kept] for pattern in maps]), "classes"
        values /= abs(values).max() or 1
    else:
        return None
    return {
        "kind": kind,
        "names": [pattern.name for pattern in maps],
        "bands": np.round([pattern.band for pattern in maps], 2).tolist(),
        "channels": [trials.channels[index] for index in kept],
        "values": values.astype(float).round(3).tolist(),
        "weights": [round(pattern.weight, 3) for pattern in maps if kind != "classes"],
    }
