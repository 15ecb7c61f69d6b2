"""Placing trials that share a stretch of signal on one timeline, from their samples alone."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bcinet.data import landmarks, likeness, screening
from bcinet.data.landmarks import Guess
from bcinet.data.trials import Trials

# A shorter window is compared together with the signal around it, if the trials hold any.
_SECONDS = 3.0
# A trial is left alone after this many wrong guesses, which bounds the work.
_MOST_MISSES = 3
# A match must stand out from those with this many other trials of the class.
_CONTROLS = 5


class Timeline(NamedTuple):
    """Each trial's recording, as far as shared signal shows it, and its start there in samples."""

    recording: np.ndarray
    start: np.ndarray


class _Links:
    """A union-find forest, in which each trial knows how much later than its parent it starts."""

    def __init__(self, count: int) -> None:
        self.parent, self.lag = list(range(count)), [0.0] * count

    def find(self, trial: int) -> tuple[int, float]:
        start = 0.0
        while (parent := self.parent[trial]) != trial:
            self.lag[trial] += self.lag[parent]
            self.parent[trial] = self.parent[parent]
            start, trial = start + self.lag[trial], self.parent[trial]
        return trial, start

    def join(self, guesses: Sequence[Guess], holds: Callable[[Guess], bool]) -> None:
        misses = [0] * len(self.parent)
        for guess in guesses:
            (first, early), (second, late) = self.find(guess.first), self.find(guess.second)
            if first == second or min(misses[guess.first], misses[guess.second]) >= _MOST_MISSES:
                continue
            if holds(guess):
                self.parent[second], self.lag[second] = first, early + guess.lag - late
            else:
                misses[guess.first] += 1
                misses[guess.second] += 1


def _remove_evoked(x: np.ndarray, spectra: np.ndarray, rows: np.ndarray) -> None:
    """What these trials all hold, such as a stimulus artefact, would hide a copy among them."""
    own = spectra[rows]
    locking = (np.abs(likeness.phases(own).mean(0)) ** 2).mean(-1)
    for channel in np.flatnonzero(locking > 0.2 + 1.2 / len(rows)):
        # A loud trial must weigh no more than the others.
        levels = np.abs(own[:, channel]).mean(-1)
        weights = (levels > 0) / (levels + 1e-30)
        weights /= weights.sum()
        evoked = weights @ own[:, channel]
        sizes = np.median((own[:, channel] / (evoked + 1e-30)).real, axis=1)[:, None]
        centred = x[rows, channel] - x[rows, channel, :1]
        x[rows, channel] = centred - sizes * (weights @ centred)
        spectra[rows, channel] -= sizes * evoked


def _signals(parts: Sequence[Trials], window: tuple[float, float]) -> np.ndarray:
    """All the trials (trials, channels, times) on a few channels that live in every part."""
    sfreq, context = parts[0].sfreq, max(_SECONDS - (window[1] - window[0]), 0) / 2
    first = max(round((window[0] - context) * sfreq), *(-p.sample(0) for p in parts))
    last = min(round((window[1] + context) * sfreq), *(p.x.shape[-1] - p.sample(0) for p in parts))
    cut = [part.x[..., part.sample(0) + first : part.sample(0) + last] for part in parts]
    probes = [x[:: len(x) // 8 + 1, :, :: x.shape[-1] // 64 + 1] for x in cut]
    liveness = np.min([(np.diff(probe) != 0).mean((0, 2)) for probe in probes], axis=0)
    live = np.flatnonzero(liveness >= 0.8 * liveness.max())
    # Short trials make up for their length with channels.
    count = 4 if len(live) >= 4 and last - first < 2 * sfreq else min(len(live), 2)
    chosen = live[np.linspace(0, len(live), 2 * count + 1)[1::2].astype(int)]
    x = np.concatenate([part[:, chosen] for part in cut])
    # Powers of two lose no digit, and keep any unit's squares within float32.
    exponents = np.frexp(np.maximum(x.max(-1), -x.min(-1)))[1].clip(-100, 100)
    x *= np.ldexp(np.float32(1), -exponents)[..., None]
    return x


def _twins(parts: Sequence[Trials], window: tuple[float, float]) -> list[Guess]:
    """Trials whose windows are equal bit for bit, however short or plain they are."""
    seen: dict[bytes, list[int]] = {}
    rows = [row for part in parts for row in screening.in_window(part, window)]
    found = []
    for number, row in enumerate(rows):
        probe = row[:: len(row) // 4 + 1, :: row.shape[1] // 32 + 1]
        alike = seen.setdefault(probe.tobytes(), [])
        twin = next((other for other in alike[-8:] if np.array_equal(row, rows[other])), None)
        if twin is None:
            alike.append(number)
        else:
            found.append(Guess(twin, number, 0.0))
    return found


def _link_filtered(links: _Links, x: np.ndarray, groups: np.ndarray, sfreq: float) -> None:
    bins = likeness.band_bins(x.shape[-1], sfreq)
    if bins.stop - bins.start < likeness.FEWEST_BINS:
        return
    spectra = likeness.band_spectra(x, sfreq)
    members = {group: np.flatnonzero(groups == group) for group in np.unique(groups)}
    for rows in (np.arange(len(x)), *members.values()):
        _remove_evoked(x, spectra, rows)

    def holds(guess: Guess) -> bool:
        rows = members[groups[guess.first]]
        spread = rows[:: max(len(rows) // _CONTROLS, 1)].tolist()
        others = [row for row in spread if row not in (guess.first, guess.second)]
        return likeness.same_phases(x, guess, sfreq, others[:_CONTROLS])

    links.join(landmarks.from_spectra(spectra, bins, x.shape[-1]), holds)


def place(parts: Sequence[Trials], window: tuple[float, float]) -> Timeline:
    """The timeline of all the parts' trials, in order. They have one rate and the same channels."""
    links = _Links(sum(map(len, parts)))
    parts = [part for part in parts if len(part)]
    if len(links.parent) > 1:
        x = _signals(parts, window)
        links.join(_twins(parts, window), lambda guess: True)
        links.join(landmarks.from_samples(x[:, 0]), partial(likeness.same_samples, x))
        groups = [part.y * len(parts) + number for number, part in enumerate(parts)]
        _link_filtered(links, x, np.concatenate(groups), parts[0].sfreq)
    found = np.array([links.find(trial) for trial in range(len(links.parent))]).reshape(-1, 2)
    return Timeline(found[:, 0].astype(int), found[:, 1])
