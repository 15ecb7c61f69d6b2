"""Whether a stream's latest window can be decoded, and without which electrodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.deploy.stream import Faults
from bcinet.errors import listing
from bcinet.self_paced.artefacts import BURST, MUSCLE, Artefacts

FILLING = "the first window is filling"
# What can be wrong with a channel. Of several faults, the last of these is named.
_LOOSE, _SPIKED, _STILL, _MISSING = range(1, 5)
_WORDS = {
    _LOOSE: "the signal{} is noisy or has come loose",
    _SPIKED: "the signal{} is far too large for EEG",
    _STILL: "the signal{} is railed or flat",
    _MISSING: "samples are missing or saturated{}",
}
# In seconds: an electrode is given up once its faults have gone on for so long. Those that are
# less than _RECURRING apart count as going on.
_PATIENCE, _RECURRING = 1, 10
# The seconds before a hop against which it is judged.
_WATCHED = 0.75
# A hop is neither still nor a spike if its range lies between so many times the level.
_CALM = (0.1, 100)
# Among fewer samples, any steep step looks like the start of a rail.
_FEWEST = 32
_HOPS_AT_ONCE = 256


class Finding(NamedTuple):
    """Why a window cannot be decoded, or None, and the channels that are to be replaced in it."""

    fault: str | None
    lost: np.ndarray


class _Electrodes:
    """The faults that a channel's own samples show."""

    def __init__(self, n_channels: int, sfreq: float, level: float, hop: int) -> None:
        self._faults, self._level, self._hop = Faults(n_channels, sfreq, level), level, hop
        self._kept = max(_FEWEST, round(_WATCHED * sfreq))
        self._recent = np.zeros((n_channels, 0), np.float32)
        self._latest = np.zeros(n_channels, int)

    def check(self, x: np.ndarray) -> np.ndarray:
        """(hops, channels): each one's kind of fault, or 0."""
        hop, before, lookback = self._hop, self._recent.shape[1], self._faults.lookback
        kinds = np.where(np.isfinite(x).reshape(len(x), -1, hop).all(-1).T, 0, _MISSING)
        x = np.hstack([self._recent, x])
        self._recent, ends = x[:, -self._kept :], before + hop * np.arange(1, len(kinds) + 1)
        padded = np.hstack([x[:, :1].repeat(lookback, 1), x])[:, before:]
        hops = sliding_window_view(padded, lookback + hop, 1)[:, ::hop].swapaxes(0, 1)
        with np.errstate(all="ignore"):
            sizes, held = np.ptp(hops, axis=-1) / self._level, hops[..., 1:] == hops[..., :-1]
        # Most hops plainly hold no fault, and the whole check would be a fifth of the delay.
        calm = (_CALM[0] < sizes) & (sizes < _CALM[1]) & (ends > self._kept)[:, None]
        calm &= (held.sum(-1) < lookback) & ~held[..., -3:].all(-1)
        doubtful = ~calm & (kinds == 0) & (ends >= _FEWEST)[:, None]
        for row in np.flatnonzero(doubtful.any(1)):
            still = (sizes[row] == 0) & ((kinds[row - 1] if row else self._latest) == _STILL)
            kinds[row, still] = _STILL
            if (doubtful[row] & ~still).any():
                span = x[:, max(0, ends[row] - hop - self._kept) : ends[row]]
                kinds[row] = np.maximum(kinds[row], self._kinds(span))
        self._latest = kinds[-1].copy()
        return kinds

    def _kinds(self, span: np.ndarray) -> np.ndarray:
        """Of the span's last hop."""
        marked = np.isnan(self._faults.marked(span)) & np.isfinite(span)
        kinds = np.zeros(len(span), int)
        for channel in np.flatnonzero(marked[:, -self._hop :].any(1)):
            values = span[channel, marked[channel]].astype(float)
            is_still = len(values) > 1 and np.ptp(values) <= self._level
            kinds[channel] = _STILL if is_still else _SPIKED
        return kinds


class Watch:
    """Follows a stream in whole hops, and names what is wrong with its latest `span` samples.

    If the decoder `replaces` channels, one whose faults go on is lost, and they are named no more.
    It is back once it has been sound for a span. `level` is the training signal's amplitude, and
    `why` the fault until the first span is whole.
    """

    ARTEFACTS = (BURST, MUSCLE)

    def __init__(
        self,
        channels: Sequence[str],
        sfreq: float,
        level: float,
        hop: int,
        span: int,
        replaces: bool = True,
        why: str = FILLING,
    ) -> None:
        self._channels, self._sfreq, self._level = np.array(channels), sfreq, level
        self._hop, self._span, self._replaces = hop, span, replaces
        self._artefacts = Artefacts(len(channels), sfreq, hop, level if replaces else None)
        # In samples: the time, and when each channel's faults began and were last seen.
        self._now, (self._first, self._last) = 0, np.full((2, len(channels)), -np.inf)
        self._kinds, self._lost = np.zeros(len(channels), int), np.zeros(len(channels), bool)
        self.interrupt(why)

    def interrupt(self, why: str) -> None:
        """The next samples do not go on from the last. `why` is the fault until a span has come."""
        self._electrodes = _Electrodes(len(self._channels), self._sfreq, self._level, self._hop)
        self._artefacts.interrupt()
        self._kinds[~self._lost] = 0
        self._why, self._clear_at = why, self._now + self._span

    def check(self, x: np.ndarray) -> list[Finding]:
        """One for each hop of (channels, samples). How many come at once changes nothing."""
        findings: list[Finding] = []
        count = x.shape[1] // self._hop
        for first in range(0, count, _HOPS_AT_ONCE):
            hops = x[:, first * self._hop : min(first + _HOPS_AT_ONCE, count) * self._hop]
            kinds = self._electrodes.check(hops)
            artefacts, loose = self._artefacts.check(hops, kinds > 0)
            # A channel that stands still parts from its neighbours before it counts as flat.
            by_hop = hops.reshape(len(x), -1, self._hop)
            moves = (by_hop != by_hop[..., :1]).any(-1).T
            kinds = np.where(loose, np.where(moves, _LOOSE, _STILL), kinds)
            findings += map(self._step, kinds, artefacts)
        return findings

    def _step(self, kinds: np.ndarray, artefact: str | None) -> Finding:
        self._now += self._hop
        if artefact:
            # Muscle reaches the lower band too, and may fade from it last.
            is_muscle = self._why == MUSCLE and self._now < self._clear_at
            self._why, self._clear_at = MUSCLE if is_muscle else artefact, self._now + self._span
        fault = self._why if self._now < self._clear_at else None
        if not (kinds.any() or self._kinds.any()):
            return Finding(fault, self._lost)
        self._follow(kinds)
        named = np.where(self._lost, 0, self._kinds)
        # An artefact may begin or end on one electrode.
        if (kind := named.max()) > _LOOSE or (kind and fault not in self.ARTEFACTS):
            names = self._channels[named == kind]
            is_all = len(names) == len(named)
            fault = _WORDS[kind].format("" if is_all else f" on {listing(names, 6)}")
        return Finding(fault, self._lost)

    def _follow(self, kinds: np.ndarray) -> None:
        """Keep each channel's fault while the span holds it, and give up those that go on."""
        faulty = kinds > 0
        self._first[faulty & (self._now - self._last > _RECURRING * self._sfreq)] = self._now
        self._last[faulty] = self._now
        self._kinds = np.maximum(self._kinds, kinds) * (self._now - self._last < self._span)
        given_up = (self._kinds > 0) & (self._last >= self._first + _PATIENCE * self._sfreq)
        self._lost = given_up & (self._replaces and 2 * given_up.sum() <= len(kinds))
