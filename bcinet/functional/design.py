"""Filter design with SciPy: finite, symmetric taps for each kind of filter."""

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


def iir_taps(
    kind: str, bands: np.ndarray, sfreq: float, order: int, margin: int | None
) -> np.ndarray:
    """The impulse response of running an IIR filter forwards and backwards, cut to a margin.

    It comes from second-order sections, since b/a coefficients of a narrow band overflow.
    """
    longest = margin or round(LONGEST_MARGIN * sfreq)
    size = 1 << int(np.ceil(np.log2(64 * max(longest, sfreq))))
    halves = []
    for band in bands:
        sections = signal.iirfilter(
            order, band, ELLIPTIC_RIPPLE_DB, ELLIPTIC_STOP_DB, ftype=kind, output="sos", fs=sfreq
        )
        response = signal.sosfreqz(sections, np.fft.rfftfreq(size), fs=1)[1]
        halves.append(np.fft.irfft(np.abs(response) ** 2)[: size // 2])
    half = np.stack(halves)
    if margin is None:
        tail = np.cumsum(half[:, ::-1] ** 2, axis=1)[:, ::-1]
        margin = min(int((tail > TAIL_ENERGY * tail[:, :1]).sum(1).max()), longest)
    return np.concatenate([half[:, margin:0:-1], half[:, : margin + 1]], axis=1)
