"""Decoding a live signal: its faults, what both streaming decoders share, and the sliding one."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from bcinet import values
from bcinet.deploy.loading import SavedDecoder
from bcinet.errors import InputError, listing
from bcinet.io import quality, units
from bcinet.models.decoding import replaces_channels
from bcinet.progress import collected, note
from bcinet.trials.screening import fill_gaps, flat_channels

# A channel is railed once it has stayed at its extreme for so many seconds, as in a file.
_RAILED = 0.04
# A spike lies so many typical deviations from its channel's median. Blinks stay far below.
_SPIKE = 300
# A channel is dead where it moves by less than this share of the level, for so many seconds.
_STILL, _DEAD = quality.STILL, 0.5
_SAMPLES_FOR_MEDIAN = 64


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
        limit = np.fmin(limit, units.IMPOSSIBLE * self._level or np.inf)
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


# A channel with fewer distinct values is a rail whose last bit flickers, and has no unit.
_FEWEST_VALUES = 8
_UNEXPLAINED = "No change of unit explains the signal's size, so nothing is decided."

_Outcome = TypeVar("_Outcome")


def wrong_size(ratio: float) -> str:
    return f"the signal is {ratio:.2g} times the training signal, so check its unit and gain"


class _StreamUnit:
    """Finds the `factor` for a stream. `metadata` is the decoder's.

    Once the stream has fitted as it comes, it `is_settled`: no artefact passes for another unit.
    """

    def __init__(self, metadata: Mapping[str, Any]) -> None:
        self._sfreq, self._level, self._unit = (metadata[k] for k in ("sfreq", "level", "unit"))
        self.factor, self.is_settled = 1.0, False

    def check(self, span: np.ndarray) -> str | None:
        """Take the latest samples (channels, times), and say why they cannot be decoded, if so."""
        with np.errstate(invalid="ignore", over="ignore"):
            level = units.level(span, self._sfreq)
            if not (0 < level < math.inf and self._level):
                return None
            if not self.is_settled:
                self._settle(span, level)
        if units.is_plausible(level * self.factor, self._level):
            return None
        return wrong_size(level * self.factor / self._level)

    def _settle(self, span: np.ndarray, level: float) -> None:
        varies = np.median((np.diff(np.sort(span)) > 0).sum(1)) >= _FEWEST_VALUES
        if units.is_plausible(level, self._level) and (varies or self.factor == 1):
            self.factor, self.is_settled = 1.0, True
        elif varies and not units.is_plausible(level * self.factor, self._level):
            notes: list[str] = []
            with collected(notes), suppress(InputError):
                unknown = units.UNKNOWN
                self.factor = units.conversion(unknown, level, unknown, self._level, "The signal")
            cause = notes[0] if notes else _UNEXPLAINED
            warnings.warn(f"{cause} Give it in the training unit ({self._unit}).", stacklevel=2)

    def converted(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return x * np.float32(self.factor)


def as_chunk(chunk: ArrayLike, n_channels: int) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            samples = np.asarray(chunk, dtype=np.float32)
    except (ValueError, TypeError) as error:
        raise InputError(
            "A chunk must hold numbers, and as many for each channel. Give NaN for a sample "
            "that is missing."
        ) from error
    if not samples.size:
        return samples.reshape(n_channels, 0)
    if samples.ndim != 2 or len(samples) != n_channels:
        raise InputError(
            f"A chunk must be ({n_channels} channels, samples), not {samples.shape}. Give the "
            "decoder's own channels, in their order. If samples come first, pass chunk.T."
        )
    return samples


class Stream(ABC, Generic[_Outcome]):
    """Takes chunks, and decodes after every hop, so that their lengths change nothing.

    `metadata` is the decoder's. Counted in samples, the `first` outcome comes after so many, the
    others a `hop` apart, and each sees the latest `kept`. Before the stream's start, those are NaN.
    """

    def __init__(self, metadata: Mapping[str, Any], *, first: int, hop: int, kept: int) -> None:
        self.metadata = metadata
        self.channels: list[str] = list(metadata["channels"])
        self.classes: list[str] = list(metadata["classes"])
        self.sfreq: float = metadata["sfreq"]
        self.unit: str = metadata["unit"]
        self._first, self._hop, self._kept = first, hop, kept
        self.reset()

    def reset(self) -> None:
        """Forget the signal so far and all that came of it, and count the time from zero again."""
        self._buffer = np.full((len(self.channels), self._kept), np.nan, np.float32)
        self._received, self._due = 0, self._first
        self._unit = _StreamUnit(self.metadata)
        self.missing: list[str] = []
        self._named: set[str] = set()
        self._start_afresh()

    @abstractmethod
    def _start_afresh(self) -> None:
        """Forget what was learnt from the signal, whose size may have been misjudged."""

    @abstractmethod
    def _decode(self, latest: np.ndarray) -> _Outcome:
        """The outcome that is `_due`, from the `latest` samples as they came."""

    def _go_on_without(self, lost: np.ndarray) -> None:
        """Name the channels that the next outcome does without, in a note the first time."""
        self.missing = [self.channels[index] for index in np.flatnonzero(lost)]
        if new := [name for name in self.missing if name not in self._named]:
            note(f"The decoder goes on without {listing(new)} while that is faulty.")
            self._named.update(new)

    def _misfit(self, span: np.ndarray) -> str | None:
        """Judge the unit by these samples, and say why they cannot be decoded, if so."""
        factor, misfit = self._unit.factor, self._unit.check(span)
        if self._unit.factor != factor:
            self._start_afresh()
        return misfit

    def _outcomes(self, chunk: ArrayLike) -> list[_Outcome]:
        samples = as_chunk(chunk, len(self.channels))
        self._buffer, outcomes = np.concatenate([self._buffer, samples], axis=1), []
        self._received += samples.shape[1]
        while self._due <= self._received:
            stop = self._buffer.shape[1] - (self._received - self._due)
            outcomes.append(self._decode(self._buffer[:, stop - self._kept : stop]))
            self._due += self._hop
        self._buffer = self._buffer[:, -self._kept :].copy()
        return outcomes


class Decision(NamedTuple):
    """`time` is the seconds of signal received when it was made. An undecided `label` is None."""

    time: float
    probabilities: np.ndarray
    label: str | None


class StreamingDecoder(Stream[Decision]):
    """Decodes a live signal, which it takes in chunks (channels, samples) of any length.

    Parameters
    ----------
    path : str or Path
        A run's folder, or a `decoder.pt`.
    hop : float, default=0.1
        The seconds from one decision to the next.
    smoothing : float, default=0.0
        The time constant, in seconds, of a running mean over the probabilities.
    threshold : float, default=0.0
        The probability below which a decision's label is None.
    adapt : bool or None, default=None
        False stops a decoder from following drift, if it was trained to. It learns from
        spans that do not overlap, so that its memory does not depend on the hop.

    Attributes
    ----------
    channels
        The names of the channels that a chunk must hold, in their order.
    sfreq
        The rate in Hz at which the chunks must be sampled.
    unit
        The training signal's unit. A signal in another of V, mV and µV is converted, with a
        warning.
    classes
        The classes, in the order of a decision's probabilities.
    missing
        The channels that the latest decision did without, as they were faulty for half its span.

    Examples
    --------
    >>> import tempfile, numpy as np
    >>> from bcinet import BCINetClassifier
    >>> x, y = np.random.default_rng(0).normal(size=(20, 4, 512)), np.arange(20) % 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     BCINetClassifier(sfreq=128, head="lda").fit(x, y).save(f"{folder}/decoder.pt")
    ...     stream = StreamingDecoder(folder, hop=0.5)
    >>> [decision.time for decision in stream.push(x[0])]
    [3.5, 4.0]
    """

    def __init__(
        self,
        path: str | Path,
        *,
        hop: float = 0.1,
        smoothing: float = 0.0,
        threshold: float = 0.0,
        adapt: bool | None = None,
    ) -> None:
        self._decoder = SavedDecoder(path)
        metadata = self._decoder.metadata
        if adapt and not metadata["adaptive"]:
            raise InputError(f"{path} cannot adapt. Train it with adapt=auto.")
        sfreq, self._length = metadata["sfreq"], metadata["n_times"]
        samples = max(1, round(values.positive("hop", hop) * sfreq))
        seconds = values.number(0)("smoothing", smoothing)
        self._inertia = float(np.exp(-samples / sfreq / seconds)) if seconds else 0.0
        self._threshold = values.fraction("threshold", threshold)
        self._adapt = adapt is not False
        kept = lookback(sfreq) + self._length
        super().__init__(metadata, first=self._length, hop=samples, kept=kept)

    def reset(self) -> None:
        """Forget the signal so far, the smoothing and the adaptation."""
        super().reset()
        self._next_update = self._length

    def _start_afresh(self) -> None:
        self._faults = Faults(len(self.channels), self.sfreq, self.metadata["level"])
        self._state: Tensor | None = None
        self._smoothed: np.ndarray | None = None

    def push(self, chunk: ArrayLike) -> list[Decision]:
        """Take the next samples, and give the decisions that they complete.

        Parameters
        ----------
        chunk : array of shape (n_channels, n_samples)
            It may have any length. An empty one completes no decision.

        Returns
        -------
        list of Decision
            The oldest is first. Each has the `time` in seconds of signal at which it was made, the
            `probabilities` of the classes, and a `label`, which is None if it is undecided.
        """
        return self._outcomes(chunk)

    def _lost(self, span: np.ndarray) -> np.ndarray:
        """The channels to do without. None are, if that would be over half of those it reads."""
        lost = (np.isnan(span).mean(1) > 0.5) & self._decoder.needed
        can = lost.any() and replaces_channels(self._decoder.module)
        return lost & (can and 2 * lost.sum() <= self._decoder.needed.sum())

    def _decode(self, latest: np.ndarray) -> Decision:
        """A span that is no EEG is undecided, and leaves no trace in the smoothing or the state."""
        time, is_misfit = self._due / self.sfreq, self._misfit(latest[:, -self._length :])
        span = self._faults.marked(self._unit.converted(latest))[:, -self._length :]
        lost = self._lost(span)
        span[lost] = 0
        (probabilities,), state = self._decoder.step(fill_gaps(span[None]), self._state)
        if not np.isfinite(probabilities).all() or not (state is None or state.isfinite().all()):
            return Decision(time, np.full_like(probabilities, 1 / len(probabilities)), None)
        missing = not np.isfinite(span[self._decoder.needed]).all()
        if missing or is_misfit or flat_channels(span)[self._decoder.decoded & ~lost].any():
            return Decision(time, probabilities, None)
        self._go_on_without(lost)
        if self._adapt and self._due >= self._next_update:
            self._state, self._next_update = state, self._due + self._length
        if self._smoothed is not None:
            probabilities = self._inertia * self._smoothed + (1 - self._inertia) * probabilities
        self._smoothed = probabilities.copy()
        if probabilities.max() < self._threshold:
            return Decision(time, probabilities, None)
        return Decision(time, probabilities, self.classes[probabilities.argmax()])
