"""How much any decoder's output depends on each channel and each frequency.

A part of each trial is swapped for the same part of another trial. Unlike a part that is zeroed or
scaled, that leaves the signal's spectrum and covariance as they were, so the decoder never meets
trials of a new kind. The swap comes after the layers that repair channels and follow their gains,
which would otherwise answer it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import progress
from bcinet.devices import evaluating, full_precision, one_thread
from bcinet.errors import InputError, counted
from bcinet.models.patterns import channels_used

# The width of a band in Hz.
STEP = 2.0
FEWEST_TRIALS = 8
_SWAPS, _TRIALS_AT_ONCE = 96, 16
# After every so many bands the rest are swapped together, and left out if they matter this little.
_BANDS_AT_ONCE, _NEGLIGIBLE = 21, 1e-3
# The logits are clipped to this quantile from either end, so that no artefact sets the result.
_OUTLYING = 0.03


class Importance(NamedTuple):
    """What `Decoder.importance` returns.

    An importance is 0 if swapping that part between trials leaves the logits as they are, and
    about 1 if it moves them as far as swapping the whole trials does. Parts that hold the same
    information each get credit for it, so the importances need not add up to 1.

    Attributes
    ----------
    channels : list of str
        The decoder's input channels.
    channel_importance : ndarray, shape (n_channels,)
        It is 0 for a channel that the decoder does not read.
    frequencies : ndarray, shape (n_frequencies,)
        The middles of bands of 2 Hz. They go on past 40 Hz only if the decoder reads more.
    frequency_importance : ndarray, shape (n_frequencies,)
        The importance of each band, on all channels together.
    """

    channels: list[str]
    channel_importance: np.ndarray
    frequencies: np.ndarray
    frequency_importance: np.ndarray


class _Swaps:
    """Pairs of scaled trials, and how far the logits move from the first towards the second."""

    def __init__(self, decoder: Any, x: np.ndarray, sfreq: float) -> None:
        self.decoder, self.like = decoder, decoder.montage.matrix
        drawn = np.random.default_rng(0).permutation(len(x))[:_SWAPS]
        chunks = torch.from_numpy(x[drawn]).split(_TRIALS_AT_ONCE)
        scaled = torch.cat([decoder.montage(chunk.to(self.like)).float().cpu() for chunk in chunks])
        # Few trials each meet several others.
        shifts = range(1, 1 + min(_SWAPS // len(drawn), len(drawn) - 1))
        first = torch.arange(len(drawn)).repeat(len(shifts))
        second = torch.cat([torch.arange(len(drawn)).roll(shift) for shift in shifts])
        logits = torch.cat([self._logits(chunk) for chunk in scaled.split(_TRIALS_AT_ONCE)])
        self.bounds = logits.quantile(logits.new_tensor([_OUTLYING, 1 - _OUTLYING]), dim=0)
        logits = logits.clamp(*self.bounds)
        self.x, self.logits = scaled[first], logits[first]
        self.whole = float((logits[second] - self.logits).square().mean())
        # Mirrored, a trial's ends meet without a step that would spread over all frequencies.
        differences = scaled[second] - self.x
        self.bins = torch.fft.rfft(torch.cat([differences, differences.flip(-1)], dim=-1))
        hertz = torch.fft.rfftfreq(2 * x.shape[-1], 1 / sfreq)
        self.band = (hertz / STEP + 0.5).long()

    def _logits(self, x: Tensor) -> Tensor:
        logits = torch.stack([member(x.to(self.like)) for member in self.decoder.members]).sum(0)
        return (logits - logits.mean(1, keepdim=True)).float().cpu()

    def _moved(self, part: Callable[[Tensor], Tensor]) -> float:
        """`part` keeps what is swapped of the differences (trials, channels, bins)."""
        n_times, logits = self.x.shape[-1], []
        chunks = self.x.split(_TRIALS_AT_ONCE), self.bins.split(_TRIALS_AT_ONCE)
        for x, bins in zip(*chunks, strict=True):
            logits.append(self._logits(x + torch.fft.irfft(part(bins))[..., :n_times]))
        moves = torch.cat(logits).clamp(*self.bounds) - self.logits
        return float(moves.square().mean()) / self.whole

    def of_bands(self, chosen: Tensor) -> float:
        return self._moved(lambda bins: bins * chosen)

    def covariances(self) -> Tensor:
        """(bands, channels, channels), in which every pair of trials counts alike."""
        matrices = []
        for bins in self.bins.split(self.band.bincount().tolist(), dim=-1):
            parts = torch.view_as_real(bins).flatten(-2)
            parts = parts / parts.square().sum((1, 2), keepdim=True).sqrt().clamp_min(1e-20)
            matrices.append(torch.einsum("nit,njt->ij", parts, parts))
        return torch.stack(matrices)

    def of_channel(self, channel: int, covariances: Tensor) -> float:
        """What the other channels share with it is swapped too, by regression in each band.

        Swapped alone, a channel that only cancels noise in a spatial filter would seem to matter.
        """
        shared = covariances[:, channel]
        slopes = (shared / shared[:, channel, None].clamp_min(1e-30))[self.band].T
        return self._moved(lambda bins: slopes * bins[:, channel, None])


def importance(decoder: Any, x: np.ndarray, sfreq: float, channels: Sequence[str]) -> Importance:
    """For trials (trials, channels, n_times) as the decoder takes them. No label is read."""
    if len(x) < FEWEST_TRIALS:
        raise InputError(
            f"Importance swaps signal between trials, and got {counted(len(x), 'trial')}. Give "
            f"{FEWEST_TRIALS} or more, of all the classes."
        )
    with evaluating(decoder), one_thread(), full_precision(decoder.start.device):
        swaps, used = _Swaps(decoder, x, sfreq), np.flatnonzero(channels_used(decoder))
        if not swaps.whole > 1e-12:
            raise InputError(
                "The decoder answers all these trials alike, so nothing in them is important. "
                "Give trials of all the classes, or train it for longer."
            )
        by_channel, by_band = np.zeros(len(channels)), []
        covariances = swaps.covariances()
        with progress.track("Importance", len(used) + _BANDS_AT_ONCE) as advance:
            for channel in used.tolist():
                by_channel[decoder.montage.kept[channel]] = swaps.of_channel(channel, covariances)
                advance(1)
            for band in range(len(covariances)):
                is_stop = band and not band % _BANDS_AT_ONCE
                if is_stop and swaps.of_bands(swaps.band >= band) < _NEGLIGIBLE:
                    break
                by_band.append(swaps.of_bands(swaps.band == band))
                advance(int(band < _BANDS_AT_ONCE))
    return Importance(list(channels), by_channel, STEP * np.arange(len(by_band)), np.array(by_band))
