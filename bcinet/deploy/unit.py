"""Bringing a signal from Python, which states no unit, to that of a decoder's training trials."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bcinet.data import units
from bcinet.errors import InputError
from bcinet.progress import collected

# A channel with fewer distinct values is a rail whose last bit flickers, and has no unit.
_FEWEST_VALUES = 8
_UNEXPLAINED = "No change of unit explains the signal's size, so nothing is decided."


class StreamUnit:
    """Finds the `factor` for a stream. `metadata` is the decoder's.

    Once the stream has fitted as it comes, it `is_settled`: no artefact passes for another unit.
    """

    def __init__(self, metadata: Mapping[str, Any]) -> None:
        self._sfreq, self._level, self._unit = (metadata[k] for k in ("sfreq", "level", "unit"))
        self.factor, self.is_settled = 1.0, False

    def check(self, span: np.ndarray) -> str | None:
        """Take the latest samples (channels, times), and say why they cannot be decoded, if so."""
        with np.errstate(invalid="ignore", over="ignore"):
            found = units.level(span, self._sfreq)
            if not (0 < found < math.inf and self._level):
                return None
            if not self.is_settled:
                self._settle(span, found)
        if units.is_plausible(found * self.factor, self._level):
            return None
        size = found * self.factor / self._level
        return f"the signal is {size:.2g} times the training signal, so check its unit and gain"

    def _settle(self, span: np.ndarray, found: float) -> None:
        varies = np.median((np.diff(np.sort(span)) > 0).sum(1)) >= _FEWEST_VALUES
        if units.is_plausible(found, self._level) and (varies or self.factor == 1):
            self.factor, self.is_settled = 1.0, True
        elif varies and not units.is_plausible(found * self.factor, self._level):
            notes: list[str] = []
            with collected(notes), suppress(InputError):
                unknown = units.UNKNOWN
                self.factor = units.conversion(unknown, found, unknown, self._level, "The signal")
            cause = notes[0] if notes else _UNEXPLAINED
            warnings.warn(f"{cause} Give it in the training unit ({self._unit}).", stacklevel=2)

    def converted(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return x * np.float32(self.factor)
