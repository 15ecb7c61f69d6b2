"""Finding blinks, muscle and loose electrodes in a stream, against its own recent signal.

A decoder of covariances is moved by power that comes in an unusual pattern over the electrodes,
however small it is in microvolts. So power is measured after whitening by the usual covariance.
Imagery lowers power, and passes. So does a blink that hardly reaches 8 Hz.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bcinet.io import quality

BURST, MUSCLE = "a blink or a movement disturbs the signal", "jaw or face muscle is active"
# In Hz: the band that decoders read, and one above it in which muscle outweighs the brain.
_RHYTHMS, _HIGH = (8, 30), (30, 44)
# In seconds: what is measured at each hop, and the signal that it is compared with.
_FRAME, _MEMORY = 0.25, 40
# The usual signal is that of the quietest seconds, and of those like them. So an artefact may take
# the rest of the time, and a change that lasts for longer becomes the usual signal.
_QUIETEST = 0.25
# The independent samples in a second of one band, and the least share of a channel's power that is
# taken for its own.
_SAMPLES, _RIDGE = 30, 0.01


def _limits(n_channels: int) -> np.ndarray:
    """How many times the usual power each band may have. Over few channels, it varies more."""
    return np.array([1.3, 1.0]) * (4 + 3 / np.sqrt(n_channels))


def _probes(length: int, sfreq: float) -> np.ndarray:
    """(bands, length, probes): a frame times a band's has that band's amplitude for a norm."""
    times = (np.arange(length) - (length - 1) / 2)[:, None] / sfreq

    def waves(hertz: np.ndarray) -> np.ndarray:
        return np.c_[np.cos(2 * np.pi * hertz * times), np.sin(2 * np.pi * hertz * times)]

    unwanted = np.c_[times ** np.arange(3), waves(np.array(quality.MAINS))]
    window, probes = np.cos(np.pi * times * sfreq / length), []
    for low, high in (_RHYTHMS, _HIGH):
        # At a low rate, the band moves down.
        top = min(high, 0.48 * sfreq)
        hertz = np.linspace(low * top / high, top, round(24 * length / sfreq))
        band = window * waves(hertz)
        band -= unwanted @ np.linalg.lstsq(unwanted, band, 1e-9)[0]
        probes.append(band * np.sqrt(2 * np.ptp(hertz) / sfreq) / np.linalg.norm(band))
    return np.stack(probes)


def _whitening(seconds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each band's inverse covariance over its `chosen` seconds, which get a mean power of 1.

    `seconds` are covariances (bands, seconds, channels, channels). `chosen` is (bands, seconds).
    """
    counts, n = chosen.sum(1)[:, None, None], seconds.shape[-1]
    mean = (chosen[:, None] @ seconds.reshape(*chosen.shape, -1)).reshape(-1, n, n) / counts
    # A few seconds cannot tell how many channels go together.
    ridge = _RIDGE + 0.2 * n / (_SAMPLES * counts)
    inverse = np.linalg.inv(mean + ridge * np.eye(n) * mean)
    return inverse / (inverse * mean).sum((1, 2), keepdims=True)


def _usual_whitening(seconds: np.ndarray) -> np.ndarray:
    """The `_whitening` of the seconds that hold no artefact."""
    loudness = np.log(seconds.diagonal(axis1=2, axis2=3)).sum(-1)
    quietest = loudness <= np.sort(loudness)[:, [int(_QUIETEST * loudness.shape[1])]]
    powers = np.einsum("bsij,bij->bs", seconds, _whitening(seconds, quietest))
    return _whitening(seconds, powers < _limits(seconds.shape[-1])[:, None])


class Artefacts:
    """Takes a stream in whole hops. How many come at once changes nothing.

    Given the training signal's `level`, it also finds electrodes that are far from the others'.
    """

    def __init__(self, n_channels: int, sfreq: float, hop: int, level: float | None) -> None:
        self._hop, self._level, self._per_second = hop, level, max(1, round(sfreq / hop))
        self._length = max(2 * hop, round(_FRAME * sfreq), 16)
        self._probes = _probes(self._length, sfreq)
        # A ring of the latest seconds: their covariances, and the channels that were sound in each.
        self._seconds = np.zeros((2, _MEMORY, n_channels, n_channels))
        self._sound = np.zeros((_MEMORY, n_channels), bool)
        self._hops, self._parts = 0, np.zeros((2, n_channels, 0))
        # The channels that were sound in the second before, in this one, and in the latest hop.
        self._before = self._so_far = self._latest = np.ones(n_channels, bool)
        self._whitenings: dict[bytes, np.ndarray | None] = {}
        self.interrupt()

    def interrupt(self) -> None:
        """The next samples do not go on from the last. The usual signal is kept."""
        self._kept: np.ndarray | None = None
        self._whole_from = self._hops + (self._length - 1) // self._hop

    def check(self, x: np.ndarray, faulty: np.ndarray) -> tuple[list[str | None], np.ndarray]:
        """Each hop's artefact, and the (hops, channels) in which one electrode alone is disturbed.

        x is (channels, samples). The (hops, channels) that are `faulty` are not looked at.
        """
        parts = self._measured(x)
        # A frame reaches back into the hop before.
        sound = ~faulty & np.vstack([self._latest, ~faulty[:-1]])
        self._latest, far = ~faulty[-1], self._far(parts, sound)
        # The first frames are padded, which makes them soft.
        far[: max(0, self._whole_from - self._hops)] = False
        sound &= ~far
        loud, loose = np.zeros((len(parts), 2), bool), np.zeros_like(far)
        first = self._per_second - self._hops % self._per_second
        for start, stop in pairwise([0, *range(first, len(parts), self._per_second), len(parts)]):
            so_far = self._so_far & np.logical_and.accumulate(sound[start:stop])
            read = so_far & self._before
            changes = np.flatnonzero(np.diff(read.sum(1))) + 1
            for a, b in pairwise([0, *changes, stop - start]):
                hops = slice(start + a, start + b)
                loud[hops], loose[hops, read[a]] = self._judged(parts[hops], read[a])
            self._remember(parts[start:stop], so_far[-1])
        names = [MUSCLE if high else BURST if low else None for low, high in loud.tolist()]
        return names, far | loose

    def _measured(self, x: np.ndarray) -> np.ndarray:
        """(hops, bands, channels, probes)."""
        x, overlap = np.where(np.isfinite(x), x, 0).astype(float), self._length - self._hop
        x = np.hstack([x[:, :1].repeat(overlap, 1) if self._kept is None else self._kept, x])
        self._kept = x[:, -overlap:]
        frames = sliding_window_view(x, self._length, 1)[:, :: self._hop].swapaxes(0, 1)
        return (frames - frames[..., :1])[:, None] @ self._probes

    def _far(self, parts: np.ndarray, sound: np.ndarray) -> np.ndarray:
        """Those far louder or softer than the others and than in training, as (hops, channels)."""
        if self._level is None:
            return np.zeros_like(sound)
        levels = np.linalg.norm(parts[:, 0], axis=-1)
        ordered, count = np.sort(np.where(sound, levels, np.inf)), sound.sum(1)
        low, high = (
            ordered[np.arange(len(count)), i, None] for i in ((count - 1) // 2, count // 2)
        )
        # A frame is short, so a soft channel's level dips by chance.
        least = np.minimum(high, self._level) / (2 * quality.FAR)
        return sound & ((levels > quality.FAR * np.maximum(low, self._level)) | (levels < least))

    def _judged(self, parts: np.ndarray, read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which (hops, bands) are too loud, and which (hops, `read` channels) alone made one so."""
        if (key := read.tobytes()) not in self._whitenings:
            known = self._sound[:, read].all(1) & read.any()
            seconds = self._seconds[:, known]
            seconds = seconds if read.all() else seconds[:, :, read][..., read]
            self._whitenings[key] = _usual_whitening(seconds) if known.any() else None
        whitening, n = self._whitenings[key], int(read.sum())
        loud, loose = np.zeros((len(parts), 2), bool), np.zeros((len(parts), n), bool)
        if whitening is None:
            return loud, loose
        parts = parts[:, :, read]
        residuals, limits = whitening @ parts, _limits(n)
        powers = (residuals * parts).sum((2, 3))
        if not (loud := powers > limits).any() or n == 1:
            return loud, loose
        # What the power would fall by without each channel.
        shares = np.square(residuals).sum(-1) / whitening.diagonal(axis1=1, axis2=2)
        others = (powers - shares.max(-1)) * n / (n - 1)
        alone = loud & (others < np.minimum(limits, (1 + powers) / 2))
        loose[alone.nonzero()[0], shares.argmax(-1)[alone]] = True
        return loud & ~alone, loose

    def _remember(self, parts: np.ndarray, sound: np.ndarray) -> None:
        """Take more hops of this second, and the channels that have been `sound` all through it."""
        self._parts, self._so_far = np.concatenate([self._parts, *parts], axis=-1), sound
        self._hops += len(parts)
        if self._hops % self._per_second:
            return
        place, second = self._hops // self._per_second % _MEMORY, self._parts
        self._seconds[:, place] = second @ second.swapaxes(1, 2) / self._per_second
        self._before = sound & self._seconds[:, place].diagonal(axis1=1, axis2=2).all(0)
        self._sound[place], self._so_far = self._before, np.ones_like(sound)
        self._parts, self._whitenings = second[..., :0], {}
