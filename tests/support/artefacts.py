"""Blinks and clenches to plant on electrodes of the FC, C and CP rows, in microvolts."""

import numpy as np
from scipy import signal

_ROWS, _COLUMNS = ("CP", "C", "FC"), "531z246"
_MOTOR_UNITS = 6


def _places(channels):
    """In steps of the 10-10 system from Cz: to the right, and to the front."""
    return np.array([(_COLUMNS.index(c[-1]) - 3, _ROWS.index(c[:-1]) - 1) for c in channels], float)


def blink(channels, sfreq, rng, microvolts):
    """Of that size at Fp1 and Fp2. The FC row gets a quarter, and each further row about half."""
    right, front = _places(channels).T
    closing, opening = (rng.uniform([0.07, 0.16], [0.11, 0.28]) * sfreq).astype(int)
    lid = np.r_[np.hanning(2 * closing)[:closing], np.hanning(2 * opening)[opening:]]
    return microvolts * np.outer(0.13 * 1.9**front * (1 - 0.02 * right**2), lid)


def clench(channels, sfreq, rng, microvolts, seconds=1.0, sides=(-1, 1)):
    """Noise above 25 Hz from each side's temporal muscle, of about that RMS at T7 or T8."""
    length, total = round(seconds * sfreq), 0
    high_pass = signal.butter(2, min(25, sfreq / 4), "high", fs=sfreq, output="sos")
    for side in sides:
        units = rng.uniform([3.8, -1], [4.6, 2], (_MOTOR_UNITS, 2)) * [side, 1]
        gains = 0.57 / (1 + ((_places(channels)[:, None] - units) ** 2).sum(-1) / 3)
        # Each electrode also has muscle of its own.
        gains = np.c_[gains, np.diag(0.3 * np.linalg.norm(gains, axis=1))]
        noise = signal.sosfilt(high_pass, rng.normal(size=(gains.shape[1], length)))
        total = total + gains @ noise / noise.std()
    return microvolts * total * signal.windows.tukey(length, min(1, 0.2 / seconds))


def planted(x, sfreq, artefact, *onsets):
    """A copy of the signal, with the artefact added at each of those seconds."""
    x = x.copy()
    for start in np.round(np.multiply(onsets, sfreq)).astype(int):
        x[:, start : start + artefact.shape[1]] += artefact[:, : x.shape[1] - start]
    return x
