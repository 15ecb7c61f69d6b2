"""Label-free re-centring of a stream: each movement's score is measured against recent rest.

It reads nothing but the latest scores, so no amount of rest, and no fault, leaves a lasting trace.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.self_paced.learning import untaught

# Imagery only raises a score, so a low quantile of so many seconds stands for rest.
MEMORY, _AT_REST = 30.0, 0.3
# After a sudden rise, all of the latest seconds lie above that. Imagery seldom lasts so long.
_LATEST, _AT_LEAST = 10.0, 0.1
# The noise is judged by changes over so many seconds, to which imagery adds little.
_BRIEF = 0.125
# So many seconds of scores double the noise that is assumed, since they say little about it.
_DOUBTFUL = 0.5
# A movement is as likely as rest at so many noises, and gains so many log odds with each further.
_EVEN, _SLOPE = 2.5, 1.5
_TICKS_AT_ONCE = 512


def _quantile(x: np.ndarray, share: float) -> np.ndarray:
    """Of the known values along the last axis. NumPy's `nanquantile` is slow, and warns."""
    x = np.sort(x)
    known = x.shape[-1] - np.isnan(x).sum(-1, keepdims=True)
    return np.take_along_axis(x, (share * known).astype(int), -1)[..., 0]


def _softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits - logits.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


class Baseline:
    """For logits that come every `hop` seconds, from windows of so many seconds. Rest is last."""

    def __init__(self, hop: float, window: float) -> None:
        self.length, self._latest = round(MEMORY / hop) + 2, round(_LATEST / hop) + 1
        self._lag, self._doubtful = max(1, round(_BRIEF / hop)), _DOUBTFUL / hop
        # From the median change of a moving average of white noise to its standard deviation.
        self._spread = max(window / (2 * self._lag * hop), 0.5) ** 0.5 / 0.6745

    def probabilities(
        self, logits: np.ndarray, muted: Sequence[int] = (), last: int | None = None
    ) -> np.ndarray:
        """For each row of (ticks, classes) or the `last` few, from that row and those before it.

        A row of NaN was not decoded, and stays so. The `muted` movements get no probability.
        """
        heard = [label for label in range(logits.shape[1] - 1) if label not in muted]
        count = len(logits) if last is None else last
        odds = np.full((count, logits.shape[1]), -np.inf, np.float32)
        odds[:, -1] = 0 * logits[len(logits) - count :, -1]
        if heard and count:
            before = np.full((self.length - 1, len(heard)), np.nan, np.float32)
            scores = np.vstack([before, logits[:, heard] - logits[:, -1:]])
            odds[:, heard] = _SLOPE * (self._in_noises(scores[1 - self.length - count :]) - _EVEN)
        return _softmax(odds)

    def _in_noises(self, scores: np.ndarray) -> np.ndarray:
        """How far each row from the `length`th on lies above rest."""
        changes = abs(scores[self._lag :] - scores[: -self._lag]).mean(1)
        pasts = sliding_window_view(scores, self.length, axis=0)
        past_changes = sliding_window_view(changes, self.length - self._lag)
        rows = []
        for first in range(0, len(pasts), _TICKS_AT_ONCE):
            past, moves = (x[first : first + _TICKS_AT_ONCE] for x in (pasts, past_changes))
            rest = np.maximum(
                _quantile(past, _AT_REST), _quantile(past[..., -self._latest :], _AT_LEAST)
            )
            known = np.isfinite(moves).sum(1).clip(1)
            noise = self._spread * _quantile(moves, 0.5) * (1 + self._doubtful / known)
            rows.append((past[..., -1] - rest) / np.where(noise > 0, noise, np.inf)[:, None])
        return np.concatenate(rows)


def baseline_of(metadata: Mapping[str, Any]) -> Baseline:
    low, high = metadata["window"]
    return Baseline(metadata["commands"]["hop"], high - low)


def probabilities(
    metadata: Mapping[str, Any], logits: np.ndarray, last: int | None = None
) -> np.ndarray:
    """Those of the decoder with this metadata, for each row of its logits or the `last` few."""
    if not metadata["commands"]["adapt"]:
        return _softmax(logits[-last:] if last else logits)
    muted = list(map(metadata["classes"].index, untaught(metadata)))
    return baseline_of(metadata).probabilities(logits, muted, last)
