"""The guard against scoring a decoder on signal that it has learnt from.

Trials that share signal are found from their samples alone, in two ways. Equal samples are found
exactly, however short the trials. A copy that was filtered, re-referenced or resampled is found by
its sketch: the fine ripple of its spectrogram, which is chance, and which no such step changes. A
decoder or a prior stores its trials' sketches, and so knows them without holding their signal.
"""

import base64
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.caching import per_object
from bcinet.errors import InputError, counted
from bcinet.io import channels
from bcinet.progress import note
from bcinet.trials import Trials, screening
from bcinet.trials.folds import with_overlaps_together
from bcinet.values import Interval

# Two trials overlap if they share this much of their analysis windows.
_OVERLAP = 0.2
# A shorter window is compared together with the signal around it, and a longer one by its start.
_SHORTEST, _LONGEST = 3.0, 6.0
_CHANNELS, _MOTOR = 8, ("c3", "cz", "c4", "fc3", "cp4")
# What rounding to samples may take from a span, in seconds.
_SLACK = 0.02

# The steps from sample to sample that make a code, and the levels to which each is rounded. No
# ratio of whole numbers lies between two of these levels.
_STEPS, _LEVELS = 12, 40 * np.pi
# Fewer steps than this can be equal by chance.
_FEWEST_STEPS = 24
# A trial is left alone after this many wrong guesses, which bounds the work.
_MOST_MISSES = 3

# Stored sketches depend on the next three lines. The band ends below the mains, and a frame's
# Hann taper makes bins independent from 1.5 cycles apart.
_BAND, _BIN = (3.5, 42.0), 1.5
# A bin with this share of the power of a trial's loud ones holds little but their leakage.
_SILENT = 4e-3
# The hops in a frame. A sketch keeps every third frame, and is compared with them all.
_HOPS, _KEPT = 6, 3
_FRAMES, _SLOWEST = (1.0, 0.5, 0.25), 40
# The standard deviation of the ripple of noise, and of two independent ones' standardised likeness.
_RIPPLE, _NOISE = 0.25, 1.15
# Nearly every frame of EEG has this much of that ripple, also once it is rounded.
_USUAL = 0.75
# A match counts alone from this many standard deviations. Independent EEG reaches about 6.
_SURE = 7.5
# A fainter one, which one trial in 500 has by chance, counts if a fifth have one at the same lag.
_FAINT, _MANY, _FEWEST = 1 / 500, 0.2, 8
# Fewer values than these give too many matches by chance: of any kind, and faint ones.
_FEWEST_VALUES, _RICH = 40, 180
# So many pairs of trials are compared before the guard gives up on finding a changed copy.
_PAIRS = 700**2
# A prior's digests are of this stretch of one channel, which other caps and windows hold too.
_OF_PEOPLE = Interval(0.5, 2.0)


class _Match(NamedTuple):
    """Trial `second` starts `lag` samples after trial `first`, in the same recording."""

    first: int
    second: int
    lag: float


def _span(parts: Sequence[Trials], window: tuple[float, float]) -> Interval:
    context = max(_SHORTEST - (window[1] - window[0]), 0) / 2
    low = max(window[0] - context, *(part.tmin for part in parts))
    return Interval(low, min(window[1] + context, *(part.tmax for part in parts)))


def _samples(trials: Trials, rows: Sequence[int], span: Interval) -> np.ndarray:
    start = max(trials.sample(span.low), 0)
    x = trials.x[..., start : start + round((span.high - span.low) * trials.sfreq)][:, rows]
    if not np.isfinite(x).all():
        np.nan_to_num(x, copy=False)
    # Powers of two lose no digit, and keep any unit's squares within float32.
    exponents = np.frexp(np.abs(x).max(-1, initial=0))[1]
    x *= np.ldexp(np.float32(1), -exponents.clip(-100, 100))[..., None]
    return x


def _chosen_channels(parts: Sequence[Trials]) -> list[int]:
    """A few that live in every part: those that most caps have, and others far apart."""
    probes = [part.x[:: len(part) // 8 + 1, :, :: part.x.shape[-1] // 64 + 1] for part in parts]
    liveness = np.min([(np.diff(probe) != 0).mean((0, 2)) for probe in probes], axis=0)
    live = np.flatnonzero(liveness >= 0.8 * liveness.max()).tolist()
    by_key = {channels.key(parts[0].channels[row]): row for row in live}
    central = [by_key[key] for key in _MOTOR if key in by_key]
    others = [row for row in live if row not in central]
    count = min(_CHANNELS - len(central), len(others))
    return central + [others[(2 * n + 1) * len(others) // (2 * count)] for n in range(count)]


# Equal samples. As in audio fingerprinting, the signal around each peak becomes a code, and sorting
# brings like codes together without comparing all pairs.


def _peaks(x: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Where x (rows, times) is the highest within `reach`, a power of two, on each side."""
    highest, width = x, 1
    while width <= reach:
        highest = np.maximum(highest[:, :-width], highest[:, width:])
        width *= 2
    middle = x[:, reach : reach + highest.shape[1]]
    rows, columns = np.divmod(np.flatnonzero((middle == highest) & (middle > 0)), middle.shape[1])
    return rows, columns + reach


def _guesses(x: np.ndarray) -> list[_Match]:
    """For x (trials, times), the likeliest first. No gain, sign or offset changes a code."""
    reach = 16 if x.shape[1] > 256 else 8
    steps = np.pad(np.diff(x), ((0, 0), (reach, reach)))
    trial, time = _peaks(np.abs(steps), reach)
    around = sliding_window_view(steps, _STEPS, axis=1)[trial, time - _STEPS // 2]
    levels = np.rint(around / steps[trial, time, None] * _LEVELS).astype(np.int64)
    codes = levels @ np.cumprod(np.full(_STEPS, 1_000_003, dtype=np.int64))
    order = codes.argsort()
    first, second = np.sort(np.stack([order[:-1], order[1:]])[:, np.diff(codes[order]) == 0], 0)
    meetings = np.c_[trial[first], trial[second], time[first] - time[second]]
    meetings, votes = np.unique(meetings, axis=0, return_counts=True)
    return [_Match(*row) for row in meetings[np.argsort(-votes, kind="stable")].tolist()]


def _same_samples(x: np.ndarray, guess: _Match) -> bool:
    """Equal to within float32's rounding, but for a gain and an offset in each channel."""
    lag = round(guess.lag)
    if (length := x.shape[-1] - abs(lag)) <= _FEWEST_STEPS:
        return False
    starts = (guess.first, max(lag, 0)), (guess.second, max(-lag, 0))
    pair = np.array([x[trial, :, start : start + length] for trial, start in starts], dtype=float)
    steps = np.diff(pair)
    sizes = np.abs(steps).sum(-1, keepdims=True) + 1e-300
    rounding = (5e-7 * np.abs(pair).max(-1, keepdims=True) / sizes).sum(0)
    first, second = steps / sizes
    second *= np.sign((first * second).sum(-1, keepdims=True))
    if (np.abs(first - second) > 2 * rounding).any():
        return False
    # A signal that mostly stands still, or repeats itself as clipped mains do, proves nothing.
    moving = (np.abs(first) > 8 * rounding).any(0)
    passages = np.convolve(first.sum(0), np.sqrt(np.arange(2, 2 + _FEWEST_STEPS)))
    distinct = len(np.unique(passages[: len(moving)][moving]))
    return distinct >= max(_FEWEST_STEPS, 0.6 * moving.sum())


def _twins(parts: Sequence[Trials], window: tuple[float, float]) -> list[_Match]:
    """Trials whose windows are equal bit for bit, however short or plain they are."""
    seen: dict[bytes, list[int]] = {}
    rows = [row for part in parts for row in screening.in_window(part, window)]
    twins = []
    for number, row in enumerate(rows):
        probe = row[:: len(row) // 4 + 1, :: row.shape[1] // 32 + 1]
        alike = seen.setdefault(probe.tobytes(), [])
        twin = next((other for other in alike[-8:] if np.array_equal(row, rows[other])), None)
        if twin is None:
            alike.append(number)
        else:
            twins.append(_Match(twin, number, 0.0))
    return twins


# Changed samples.


def _evened(parts: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return parts / np.sqrt(np.square(parts).mean(axes, keepdims=True) + 1e-30)


def _ripple(x: np.ndarray, sfreq: float, frame: float, count: int) -> np.ndarray:
    """Of x (trials, channels, times): (trials, frames, channels, bins), 0 in its silent bins."""
    length, hertz = round(frame * sfreq) - 1, np.arange(*_BAND, _BIN / frame)
    starts = np.rint(np.arange(count) * frame / _HOPS * sfreq).astype(int)
    # A resampled copy may be a few samples shorter, and still needs its last frame.
    steps = np.zeros((len(x) * x.shape[1], max(starts[-1] + length, len(x.T) - 1)), "f4")
    np.subtract(x[..., 1:], x[..., :-1], out=steps.reshape(*x.shape[:2], -1)[..., : len(x.T) - 1])
    phases = 2 * np.pi * np.outer(np.arange(length) / sfreq, hertz)
    waves = (np.hanning(length)[:, None] * np.c_[np.cos(phases), np.sin(phases)]).astype("f4")
    parts = np.stack([steps[:, start : start + length] @ waves for start in starts], axis=1)
    parts = parts.reshape(*x.shape[:2], count, 2, -1)
    parts *= hertz < 0.45 * sfreq
    # Evening out the frames undoes an artefact, the channels their gains, and the bins a filter.
    parts = _evened(_evened(parts, (2, 3, 4)), (1, 3, 4))
    spectrum = np.square(parts).mean((1, 2, 3), keepdims=True)
    loud = np.sort(spectrum)[..., -min(3, len(hertz)), None]
    parts = _evened(_evened(parts * (spectrum > _SILENT * loud), (1, 2, 3)), (2, 3, 4))
    # Symmetric whitening leaves each channel what is its own, whatever the reference.
    rows = parts.reshape(*x.shape[:2], -1)
    values, vectors = np.linalg.eigh(rows @ rows.mT)
    gains = 1 / np.sqrt(np.abs(values) + 1e-4 * values[:, -1:] + 1e-30)
    power = np.square((vectors * gains[:, None]) @ vectors.mT @ rows).reshape(parts.shape).sum(3)
    # What lasts through a trial, such as a rhythm or the mains, is alike in independent ones.
    live = power.any((1, 2), keepdims=True)
    for axis in (2, 3, 2, 3):
        power /= power.mean(axis, keepdims=True) + 1e-30
        power = np.where(live, power, 1)
    ripple = np.exp(-power)
    for axis in (2, 3):
        ripple = live * (ripple - ripple.mean(axis, keepdims=True))
    return (ripple / _RIPPLE).swapaxes(1, 2)


def _ripples(trials: Trials, rows: Sequence[int], span: Interval, frame: float) -> np.ndarray:
    seconds = min(span.high - span.low, _LONGEST)
    x = _samples(trials, rows, Interval(span.low, span.low + seconds))
    count = int((seconds + _SLACK - frame) / frame * _HOPS) + 1
    pieces = np.array_split(x, len(x) // 64 + 1)
    return np.concatenate([_ripple(piece, trials.sfreq, frame, count) for piece in pieces])


def _frame(span: Interval, sfreq: float) -> float:
    """A frame's seconds, so that the span holds two. It is 0 where that leaves no sketch."""
    fitting = (seconds for seconds in _FRAMES if span.high - span.low >= 2 * seconds - _SLACK)
    return next(fitting, 0.0) if sfreq >= _SLOWEST else 0.0


def _levels(ripples: np.ndarray) -> np.ndarray:
    return np.rint(ripples[:, ::_KEPT]).clip(-1, 1).astype(np.int8, order="C")


class _Frames(NamedTuple):
    """Each trial's frames (trials, frames, values) at unit length, and its bins that are live."""

    values: np.ndarray
    live: np.ndarray

    @classmethod
    def of(cls, ripples: np.ndarray) -> "_Frames":
        frames = ripples.reshape(*ripples.shape[:2], -1).astype("f4")
        live = ripples.any((1, 2)).astype("f4")
        # A frame without ripple, as a jump or a tone gives, stays small and so matches nothing.
        least = _USUAL * np.sqrt(live.sum(1).clip(1) * ripples.shape[2])[:, None, None]
        return cls(frames / np.maximum(np.linalg.norm(frames, axis=2, keepdims=True), least), live)


def _alike(
    ripples: np.ndarray, rows: np.ndarray, known: _Frames, tied: np.ndarray | None
) -> Iterator[tuple[float, _Match]]:
    """How strongly the rows of `ripples` match `known` sketches, where they do so at all."""
    (frames, live), (n_known, n_kept, size) = _Frames.of(ripples[rows]), known.values.shape
    count, (length, n_channels), last = len(frames), ripples.shape[1:3], _KEPT * (n_kept - 1)
    sums, overlaps = np.zeros((count, last + length, n_known), "f4"), np.zeros(last + length, "f4")
    for number in range(n_kept):
        lags = slice(last - _KEPT * number, last - _KEPT * number + length)
        products = frames.reshape(-1, size) @ known.values[:, number].T
        sums[:, lags] += products.reshape(count, length, -1)
        overlaps[lags] += 1
    # Two trials are compared in the bins that live in both. A sum over the root of its count
    # of frames is then a standard score.
    shared, n_live = (live @ known.live.T).clip(1), live.sum(1, keepdims=True).clip(1)
    scale = np.sqrt(n_live * known.live.sum(1) / shared * n_channels)
    sums *= (scale if tied is None else scale * (tied[rows, None] != tied))[:, None]
    # Channels that repeat each other make chance likeness larger than that of noise.
    noise = np.sqrt(np.vecdot(sums, sums) @ (1 / overlaps) / sums[0].size).clip(_NOISE)[:, None]
    faint, most = -NormalDist().inv_cdf(_FAINT / n_known), np.sqrt(n_live * overlaps * n_channels)
    highest = sums.max(2) / np.sqrt(overlaps)
    for row, lag in np.argwhere(highest > most * np.tanh(faint * noise / most)).tolist():
        scores = sums[row, lag] / np.sqrt(overlaps[lag])
        perfect = np.sqrt(shared[row] * overlaps[lag] * n_channels)
        strengths = np.arctanh((scores / perfect).clip(-0.95, 0.95)) * perfect / noise[row]
        # What many trials hold at one lag is an artefact of the cue, and no copy.
        strengths -= max(np.sort(strengths)[-max(3, n_known // 10) :][0] - 1.5, 0)
        for match in np.flatnonzero((strengths > faint) & (perfect**2 >= _FEWEST_VALUES)).tolist():
            yield float(strengths[match]), _Match(match, int(rows[row]), last - lag)


def _matches(
    ripples: np.ndarray, levels: np.ndarray, tied: np.ndarray | None = None
) -> list[_Match]:
    """The strongest first, with lags in hops. Among themselves, trials `tied` alike are skipped.

    Many trials are tried a share at a time, and the search ends if the first has no match.
    """
    known, sure = _Frames.of(levels), []
    shares = min(len(ripples) * len(levels) // _PAIRS, len(ripples) // 100) + 1
    for share in range(shares):
        rows = np.arange(share, len(ripples), shares)
        pieces = np.array_split(rows, min(len(rows) * len(levels) // 20_000 + 1, len(rows)))
        alike = sorted(pair for piece in pieces for pair in _alike(ripples, piece, known, tied))
        sure += [(strength, match) for strength, match in alike if strength > _SURE]
        best = {match.second: (strength, match) for strength, match in alike}.values()
        many = max(_FEWEST, _MANY * len(rows)) if levels[0].size >= _RICH else np.inf
        lags = np.array([match.lag for _, match in best])
        sure += [pair for pair in best if (np.abs(lags - pair[1].lag) <= 1).sum() >= many]
        if not sure:
            break
    return [match for _, match in sorted(set(sure), reverse=True)]


# Trials in memory. What the guard works out for them is kept, since a run asks for it again: the
# training trials' sketches, for its decoder, and each part's chains of overlapping trials.
_sketched: WeakKeyDictionary[Trials, tuple[tuple[list[int], Interval, float], np.ndarray]]
_chained: WeakKeyDictionary[Trials, dict[tuple[float, float], np.ndarray]]
_sketched, _chained = WeakKeyDictionary(), WeakKeyDictionary()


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

    def timeline(self) -> Timeline:
        places = np.array([self.find(trial) for trial in range(len(self.parent))]).reshape(-1, 2)
        return Timeline(places[:, 0].astype(int), places[:, 1])

    def join(self, guesses: Sequence[_Match], holds: Callable[[_Match], bool]) -> None:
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


def _in_samples(matches: Sequence[_Match], hop: float) -> list[_Match]:
    """Each pair's strongest. A hop apart is a filter's delay, except among sliding windows."""
    pairs: dict[frozenset[int], _Match] = {}
    for match in matches:
        pairs.setdefault(frozenset(match[:2]), match)
    sliding = {trial for pair, match in pairs.items() if abs(match.lag) > 1 for trial in pair}
    # Windows that lie nearer than a hop are no copies either, so each gets a place within it.
    within = {trial: trial * np.sqrt(2) % 1 for trial in sliding}
    return [
        _Match(a, b, hop * (lag + within[b] - within[a]) if {a, b} <= sliding else 0)
        # The longer lags come first, since lags that round to nothing add up to nothing.
        for a, b, lag in sorted(pairs.values(), key=lambda match: abs(match.lag) <= 1)
    ]


def place(parts: Sequence[Trials], window: tuple[float, float]) -> Timeline:
    """The timeline of all the parts' trials, in order. They have one rate and the same channels."""
    links = _Links(sum(map(len, parts)))
    parts = [part for part in parts if len(part)]
    if len(links.parent) > 1:
        rows, span, sfreq = _chosen_channels(parts), _span(parts, window), parts[0].sfreq
        pieces = [_samples(part, rows[:2], span) for part in parts]
        x = np.concatenate([piece[..., : min(len(p.T) for p in pieces)] for piece in pieces])
        links.join(_twins(parts, window), lambda match: True)
        links.join(_guesses(x[:, 0]), partial(_same_samples, x))
        if frame := _frame(span, sfreq):
            ripples = np.concatenate([_ripples(part, rows, span, frame) for part in parts])
            levels = _levels(ripples[: len(parts[0])])
            _sketched[parts[0]] = (rows, span, frame), levels
            matches = _matches(ripples, ripples[:, ::_KEPT], links.timeline().recording)
            links.join(_in_samples(matches, frame / _HOPS * sfreq), lambda match: True)
    return links.timeline()


def _starts(parts: Sequence[Trials], window: tuple[float, float]) -> tuple[np.ndarray, float]:
    """Each trial's start, with the recordings end to end, and how near two must be to overlap."""
    timeline, length = place(parts, window), parts[0].sample(window[1]) - parts[0].sample(window[0])
    _, first_rows, recording = np.unique(timeline.recording, return_index=True, return_inverse=True)
    starts = first_rows[recording] * (np.ptp(timeline.start) + length + 1) + timeline.start
    return starts, (1 - _OVERLAP) * length + 0.5


def _chains(times: np.ndarray, reach: float, labels: np.ndarray | None = None) -> np.ndarray:
    """One number for trials that each start within `reach` of the next, and have one label."""
    order = np.argsort(times, kind="stable")
    breaks = np.diff(times[order]) > reach
    if labels is not None:
        breaks |= np.diff(labels[order]) != 0
    return np.r_[0, np.cumsum(breaks)][np.argsort(order)]


def _distances(known: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """From each start to the nearest known one."""
    known = np.r_[-np.inf, np.sort(known), np.inf]
    after = np.searchsorted(known, starts)
    return np.minimum(known[after] - starts, starts - known[after - 1])


def overlapping(trials: Trials, window: tuple[float, float]) -> np.ndarray:
    """One number for the trials that a chain of overlapping windows ties together."""
    chains = _chained.setdefault(trials, {})
    if window not in chains:
        chains[window] = _chains(*_starts([trials], window))
    return chains[window]


def guard(train: Trials, test: Trials | None, window: tuple[float, float], folds: int) -> Trials:
    """The training trials without copies, in runs that keep overlapping trials in one fold.

    Test trials that overlap them are refused.
    """
    starts, reach = _starts([train] if test is None else [train, test], window)
    starts, test_starts = np.split(starts, [len(train)])
    distances = _distances(starts, test_starts)
    if shared := int((distances <= reach).sum()):
        shifted = ((distances > 0.5) & (distances <= reach)).any()
        how = ", shifted in time so that their windows overlap" if shifted else ""
        raise InputError(
            f"{shared} of the {len(distances)} test trials are also training trials{how}, so the "
            "score would mean nothing. Give each recording once, and test on another one or "
            "cross-validate."
        )
    repeated = np.ones(len(train), dtype=bool)
    repeated[np.unique(_chains(starts, 0.5), return_index=True)[1]] = False
    train, starts = train.drop(repeated, "a copy of an earlier trial"), starts[~repeated]
    chains, pure = _chains(starts, reach), _chains(starts, reach, train.y)
    train = with_overlaps_together(train, chains, pure, folds, test is None)
    _chained[train] = {window: chains}
    if test:
        _chained[test] = {window: _chains(test_starts, reach)}
    return train


# Trials that a decoder or a prior remembers.


class Sketch(NamedTuple):
    """`levels` (trials, frames, `rows` of the channels, bins) are -1, 0 or 1, from `start` on."""

    channels: tuple[str, ...]
    rows: tuple[int, ...]
    window: Interval
    start: float
    frame: float
    levels: np.ndarray

    def stored(self) -> dict[str, Any]:
        # Sorted, they do not show the order of the trials, from which their classes may follow.
        levels = np.array(sorted(self.levels, key=np.ndarray.tobytes))
        bits = base64.b64encode(np.packbits([levels > 0, levels < 0]).data).decode()
        return self._asdict() | {"levels": bits, "shape": levels.shape}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Sketch":
        bits = np.unpackbits(np.frombuffer(base64.b64decode(stored["levels"]), np.uint8))
        above, below = (
            bits[: 2 * np.prod(stored["shape"])].view(np.int8).reshape(2, *stored["shape"])
        )
        facts = Interval(*stored["window"]), float(stored["start"]), float(stored["frame"])
        return cls(tuple(stored["channels"]), tuple(stored["rows"]), *facts, above - below)

    def places(self, trials: Trials) -> np.ndarray:
        """Where the trials have each sketched channel, or -1."""
        return np.array(channels.shared_channels(self.channels, trials.channels))[list(self.rows)]

    def holds(self, trials: Trials) -> np.ndarray:
        """For each trial, whether its window overlaps that of a sketched one."""
        places = self.places(trials)
        span, is_held = _span([trials], self.window), np.zeros(len(trials), bool)
        if (places < 0).all() or span.high - span.low < 1.5 * self.frame - _SLACK:
            return is_held
        ripples = _ripples(trials, places[places >= 0].tolist(), span, self.frame)
        reach = (1 - _OVERLAP) * (self.window.high - self.window.low)
        for match in _matches(ripples, self.levels[:, :, places >= 0]):
            is_held[match.second] |= (
                abs(self.start - span.low + match.lag * self.frame / _HOPS) <= reach
            )
        return is_held


def _rises(trials: Trials, window: Interval | None) -> Iterator[np.ndarray]:
    """Where each trial rises (channels, times), which no unit or offset changes."""
    x = screening.in_window(trials, window or _OF_PEOPLE)
    if window is None:
        keys = [channels.key(name) for name in trials.channels]
        x = x[:, [keys.index("c3") if "c3" in keys else 0]]
    return (np.diff(trial) > 0 for trial in x)


def _digest(rises: np.ndarray) -> str:
    return hashlib.sha256(np.packbits(rises).data).hexdigest()[:16]


def _is_irregular(rises: np.ndarray) -> bool:
    """A flat channel, or one that the mains rule, rises and falls alike in independent trials."""
    lengths = np.diff(np.flatnonzero(np.diff(rises))).tolist()
    return len({tuple(lengths[at : at + 6]) for at in range(len(lengths))}) > _FEWEST_STEPS


@dataclass(frozen=True, eq=False)
class Learnt:
    """The trials that a decoder has learnt from in its `window`, or without one, a prior.

    `digests` know a trial that is unchanged, however short. `files` are those of its files.
    """

    window: Interval | None = None
    digests: frozenset[str] = frozenset()
    sketches: tuple[Sketch, ...] = ()
    files: frozenset[str] = frozenset()

    @classmethod
    def from_stored(
        cls, record: Mapping[str, Any], window: Interval | None, files: Iterable[str]
    ) -> "Learnt":
        sketches = tuple(map(Sketch.from_stored, record.get("sketches", ())))
        return cls(window, frozenset(record.get("trials", ())), sketches, frozenset(files))

    @per_object
    def stored(self) -> dict[str, Any]:
        return {"trials": sorted(self.digests), "sketches": [s.stored() for s in self._joined()]}

    def __or__(self, other: "Learnt") -> "Learnt":
        """Digests of another window than this one's would never match, and are left out."""
        if other.window == self.window and not (self.digests or self.sketches or self.files):
            # The very object, whose stored form a sweep's jobs then share.
            return other
        digests = self.digests | (other.digests if other.window == self.window else set())
        return Learnt(
            self.window, digests, self.sketches + other.sketches, self.files | other.files
        )

    def add(self, trials: Trials, window: Interval | None = None) -> "Learnt":
        """With these trials too, which a prior has read in a `window` of its own."""
        return self | _remembered(trials, self.window, window or self.window or _OF_PEOPLE)

    def _joined(self) -> list[Sketch]:
        alike: dict[Any, list[Sketch]] = {}
        for sketch in self.sketches:
            alike.setdefault((*sketch[:-1], sketch.levels.shape[1:]), []).append(sketch)
        return [
            group[0]._replace(levels=np.concatenate([sketch.levels for sketch in group]))
            for group in alike.values()
        ]

    def holds(self, trials: Trials) -> np.ndarray:
        """For each trial, whether it is among the learnt ones."""
        if not self.digests and not self.sketches:
            return np.zeros(len(trials), bool)
        rises = _rises(trials, self.window)
        same = [_digest(r) in self.digests and any(map(_is_irregular, r)) for r in rises]
        alike = [sketch.holds(trials) for sketch in self._joined() if len(trials)]
        return np.any([np.array(same, bool), *alike], axis=0)

    def refuse(self, trials: Trials, learner: str, remedy: str, files: Iterable[str] = ()) -> None:
        """Raise if the `learner` knows any of the trials, or of their files' digests."""
        count = int(self.holds(trials).sum())
        if self.sketches and all((sketch.places(trials) < 0).all() for sketch in self.sketches):
            note(f"{learner} knows its trials by channels that these lack, so copies may pass.")
        if count or self.files.intersection(files):
            what = f"{count} of the {counted(len(trials), 'trial')}" if count else "a file"
            raise InputError(
                f"{learner} was trained on {what} that would be scored, so the score would mean "
                f"nothing. {remedy}"
            )


@per_object
def _remembered(trials: Trials, digested: Interval | None, window: Interval) -> Learnt:
    learnt = Learnt(digested, frozenset(map(_digest, _rises(trials, digested))))
    span = _span([trials], window)
    if not len(trials) or not (frame := _frame(span, trials.sfreq)):
        return learnt
    rows = _chosen_channels([trials])
    made_for, levels = _sketched.get(trials, (None, None))
    if levels is None or made_for != (rows, span, frame):
        levels = _levels(_ripples(trials, rows, span, frame))
    sketch = Sketch(trials.channels, tuple(rows), window, span.low, frame, levels)
    return replace(learnt, sketches=(sketch,))
