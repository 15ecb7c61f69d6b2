"""Simulated trials from a known forward model, with a loud distractor over the telling source."""

import numpy as np

from bcinet.trials import Trials

SFREQ, TIMES = 100, 200
# A grid over the motor cortex, and Fz, which records the distractor and not the source.
CHANNELS = ("FC3", "FCz", "FC4", "C3", "Cz", "C4", "CP3", "CPz", "CP4", "Fz")
_PLACES = np.array([*((x, y) for y in (1, 0, -1) for x in (-1, 0, 1)), (0, 3)])
CLASSES = ("left", "right", "feet")
LAYOUT = {"sfreq": SFREQ, "ch_names": CHANNELS}
DISTRACTOR = np.r_[np.full(3, 0.9), np.full(3, 0.7), np.full(3, 0.5), 1]


def field(channel):
    """The scalp pattern of a source under this channel."""
    distances = _PLACES - _PLACES[CHANNELS.index(channel)]
    return np.exp(-np.square(distances).sum(1) / 1.2)


def _rhythm(rng, count, low, high):
    hertz = np.fft.rfftfreq(TIMES, 1 / SFREQ)
    bins = np.fft.rfft(rng.normal(size=(count, 1, TIMES))) * ((hertz >= low) & (hertz <= high))
    return np.fft.irfft(bins) / np.fft.irfft(bins).std()


def trials(seed=0, count=80, under=("C3",), hertz=12, distractor=2.0):
    """Class k halves the source `under[k]`. The distractor varies from trial to trial."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(count) % (len(under) + 1)
    gains = distractor * rng.lognormal(0, 0.2, (count, 1, 1))
    x = gains * DISTRACTOR[:, None] * _rhythm(rng, count, 4, 35)
    x += 0.6 * rng.normal(size=x.shape)
    for label, channel in enumerate(under):
        source = (
            _rhythm(rng, count, hertz - 1, hertz + 1) * np.where(y == label, 0.5, 1)[:, None, None]
        )
        x += field(channel)[:, None] * source
    return Trials.of(5 * x, y, CLASSES[: len(under) + 1], SFREQ, 0, CHANNELS)


def cosine(rows, pattern):
    """Whatever their sign."""
    return abs(rows @ pattern) / np.linalg.norm(rows, axis=-1) / np.linalg.norm(pattern)
