"""Filter design with SciPy: finite taps for each kind of filter."""

from itertools import zip_longest

import numpy as np
from scipy import signal

# An IIR response is cut where the rest holds this share of its energy, or at the longest margin.
TAIL_ENERGY = 1e-4
LONGEST_MARGIN = 2.0
SINC_MARGIN = 0.5
ELLIPTIC_RIPPLE_DB = 0.5
ELLIPTIC_STOP_DB = 40.0


def fir_taps(bands: np.ndarray, sfreq: float, margin: int) -> np.ndarray:
    """Hamming-windowed band-pass taps, (bands, 2 * margin + 1)."""
    return np.stack([signal.firwin(2 * margin + 1, b, pass_zero=False, fs=sfreq) for b in bands])


def _iir_power(kind: str, band: np.ndarray, order: int, cycles: np.ndarray) -> np.ndarray:
    """The squared gain of `scipy.signal.iirfilter`'s band-pass. Frequencies are in cycles/sample.

    It is read off the analog prototype, since the digital filter's coefficients overflow at an
    order that depends on the band.
    """
    zeros, poles, gain = signal.iirfilter(
        order, 1, ELLIPTIC_RIPPLE_DB, ELLIPTIC_STOP_DB, "lowpass", True, kind, "zpk"
    )
    warped, (low, high) = np.tan(np.pi * cycles).clip(1e-30), np.tan(np.pi * band)
    omega = (warped - low * high / warped) / (high - low)
    power = np.full(len(cycles), gain**2)
    for zero, pole in zip_longest(zeros, poles):
        rise = 1 if zero is None else (omega - zero.imag) ** 2 + zero.real**2
        power *= rise / ((omega - pole.imag) ** 2 + pole.real**2)
    # At a high order, rounding can put a pole on the band's very edge.
    return power.clip(max=1)


def iir_taps(
    kind: str, bands: np.ndarray, sfreq: float, order: int, margin: int | None
) -> np.ndarray:
    """The impulse response of running an IIR filter forwards and backwards, cut to a margin."""
    longest = margin or round(LONGEST_MARGIN * sfreq)
    size = 1 << int(np.ceil(np.log2(64 * max(longest, sfreq))))
    powers = (_iir_power(kind, band / sfreq, order, np.fft.rfftfreq(size)) for band in bands)
    half = np.stack([np.fft.irfft(power)[: size // 2] for power in powers])
    if margin is None:
        tail = np.cumsum(half[:, ::-1] ** 2, axis=1)[:, ::-1]
        margin = min(int((tail > TAIL_ENERGY * tail[:, :1]).sum(1).max()), longest)
    return np.concatenate([half[:, margin:0:-1], half[:, : margin + 1]], axis=1)


def causal_taps(
    bands: np.ndarray, sfreq: float, order: int, lead: int | None, notch: float
) -> np.ndarray:
    """Butterworth band-passes' impulse responses, (bands, lead + 1). A notch of 0 is none."""
    longest = lead or round(LONGEST_MARGIN * sfreq)
    impulse = signal.unit_impulse(4 * longest)
    sections = (signal.butter(order, band, "bandpass", fs=sfreq, output="sos") for band in bands)
    taps = np.stack([signal.sosfilt(own, impulse) for own in sections])
    if lead is None:
        tail = np.cumsum(taps[:, ::-1] ** 2, axis=1)[:, ::-1]
        lead = int(np.clip((tail > TAIL_ENERGY * tail[:, :1]).sum(1).max(), 8, longest))
    taps, steps = taps[:, : lead + 1], np.arange(lead + 1)
    # The cut lets an offset through, which is a thousand times the EEG. A smooth change ends that.
    unwanted = [np.ones(lead + 1), steps / lead]
    if notch > 0:
        unwanted += [wave(2 * np.pi * notch / sfreq * steps) for wave in (np.cos, np.sin)]
    waves = np.stack(unwanted)
    bumps = waves * np.hanning(lead + 3)[1:-1]
    return taps - taps @ waves.T @ np.linalg.pinv(bumps @ waves.T) @ bumps
