"""Decoding a live signal: what both streaming decoders share, and the one that slides a span."""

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
from bcinet.deploy.faults import Faults, lookback
from bcinet.deploy.loading import SavedDecoder
from bcinet.errors import InputError
from bcinet.io import units
from bcinet.progress import collected
from bcinet.trials.screening import fill_gaps, flat_channels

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


def _as_chunk(chunk: ArrayLike, n_channels: int) -> np.ndarray:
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
            f"A chunk must be ({n_channels} channels, samples), not {samples.shape}. "
            "If samples come first, pass chunk.T."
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
        self._start_afresh()

    @abstractmethod
    def _start_afresh(self) -> None:
        """Forget what was learnt from the signal, whose size may have been misjudged."""

    @abstractmethod
    def _decode(self, latest: np.ndarray) -> _Outcome:
        """The outcome that is `_due`, from the `latest` samples as they came."""

    def _misfit(self, span: np.ndarray) -> str | None:
        """Judge the unit by these samples, and say why they cannot be decoded, if so."""
        factor, misfit = self._unit.factor, self._unit.check(span)
        if self._unit.factor != factor:
            self._start_afresh()
        return misfit

    def _outcomes(self, chunk: ArrayLike) -> list[_Outcome]:
        samples = _as_chunk(chunk, len(self.channels))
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
    path
        A run's folder, or a `decoder.pt`.
    hop
        The seconds from one decision to the next.
    smoothing
        The time constant, in seconds, of a running mean over the probabilities.
    threshold
        The probability below which a decision's label is None.
    adapt
        False stops a decoder that was trained with `adapt=true` from following drift. It learns
        from spans that do not overlap, so that its memory does not depend on the hop.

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
            raise InputError(f"{path} cannot adapt. Train it with adapt=true.")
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
        """The decisions that this chunk (channels, samples) completes, oldest first.

        Each has the `time` in seconds of signal at which it was made, the `probabilities` of the
        classes, and a `label`, which is None if it is undecided. An empty chunk completes none.
        """
        return self._outcomes(chunk)

    def _decode(self, latest: np.ndarray) -> Decision:
        """A span that is no EEG is undecided, and leaves no trace in the smoothing or the state."""
        time, is_misfit = self._due / self.sfreq, self._misfit(latest[:, -self._length :])
        span = self._faults.marked(self._unit.converted(latest))[:, -self._length :]
        (probabilities,), state = self._decoder.step(fill_gaps(span[None]), self._state)
        if not np.isfinite(probabilities).all() or not (state is None or state.isfinite().all()):
            return Decision(time, np.full_like(probabilities, 1 / len(probabilities)), None)
        missing = not np.isfinite(span[self._decoder.needed]).all()
        if missing or is_misfit or flat_channels(span)[self._decoder.decoded].any():
            return Decision(time, probabilities, None)
        if self._adapt and self._due >= self._next_update:
            self._state, self._next_update = state, self._due + self._length
        if self._smoothed is not None:
            probabilities = self._inertia * self._smoothed + (1 - self._inertia) * probabilities
        self._smoothed = probabilities.copy()
        if probabilities.max() < self._threshold:
            return Decision(time, probabilities, None)
        return Decision(time, probabilities, self.classes[probabilities.argmax()])
