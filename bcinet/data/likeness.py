"""Whether two of the trials x (trials, channels, times) truly share the stretch that is guessed."""

from functools import lru_cache

import numpy as np

from bcinet.data.landmarks import Guess

# Whatever filter a copy has passed, it has kept most of this band.
_BAND = (8.0, 30.0)
FEWEST_BINS = 4
# Fewer steps from sample to sample than this can be equal by chance.
_FEWEST_STEPS = 24
# The mean cosine between the phases of a copy and of its original, and the least evidence in nats.
_SAME_PHASES, _EVIDENCE = 0.9, 30.0
# A waveform that other trials match this well is an artefact or a rhythm that they all hold.
_COMMON_PHASES = 0.65


def band_bins(n_times: int, sfreq: float) -> slice:
    high = min(_BAND[1], 0.45 * sfreq)
    low = high * _BAND[0] / _BAND[1]
    return slice(int(np.ceil(low * n_times / sfreq)), int(high * n_times / sfreq) + 1)


@lru_cache(maxsize=64)
def _taper(n_times: int, edge: int) -> np.ndarray:
    ramp = np.minimum(np.arange(n_times), np.arange(n_times)[::-1]) / max(edge, 1)
    return np.sin(np.pi / 2 * np.minimum(ramp, 1), dtype="f4") ** 2


def band_spectra(x: np.ndarray, sfreq: float, edge: float = 0.15, size: int = 0) -> np.ndarray:
    """The band's bins, after a taper over `edge` seconds at each end, and zeros up to `size`."""
    # For many rows, it is three times as fast as NumPy's.
    from scipy import fft

    half, size = x.shape[-1] // 2, size or x.shape[-1]
    tapered = x - x[..., half, None]
    tapered *= _taper(x.shape[-1], int(min(edge * sfreq, half)))
    return fft.rfft(tapered, size)[..., band_bins(size, sfreq)]


def phases(spectra: np.ndarray) -> np.ndarray:
    return spectra * (1 / (np.abs(spectra) + 1e-30))


def _shared(x: np.ndarray, guess: Guess) -> np.ndarray:
    """The stretch that the two trials would share, as each has it: (2, channels, times)."""
    lag = round(guess.lag)
    length = max(x.shape[-1] - abs(lag), 0)
    starts = (guess.first, max(lag, 0)), (guess.second, max(-lag, 0))
    return np.array([x[trial, :, start : start + length] for trial, start in starts], dtype=float)


def same_samples(x: np.ndarray, guess: Guess) -> bool:
    """Equal to within float32's rounding, but for a gain and an offset in each channel."""
    pair = _shared(x, guess)
    if pair.shape[-1] <= _FEWEST_STEPS:
        return False
    steps = np.diff(pair)
    sizes = np.abs(steps).sum(-1, keepdims=True) + 1e-300
    rounding = (5e-7 * np.abs(pair).max(-1, keepdims=True) / sizes).sum(0)
    first, second = steps / sizes
    if (np.abs(first - second) > 2 * rounding).any():
        return False
    # A signal that mostly stands still, or repeats itself as clipped mains do, proves nothing.
    moving = (np.abs(first) > 8 * rounding).any(0)
    passages = np.convolve(first.sum(0), np.sqrt(np.arange(2, 2 + _FEWEST_STEPS)))
    distinct = len(np.unique(passages[: len(moving)][moving]))
    return distinct >= max(_FEWEST_STEPS, 0.6 * moving.sum())


def _agreement(x: np.ndarray, guess: Guess, sfreq: float) -> tuple[float, np.ndarray]:
    """The mean cosine between the two trials' phases, and the first one's (channels, bins)."""
    pair = _shared(x, guess)
    bins = band_bins(pair.shape[-1], sfreq)
    if bins.stop - bins.start < FEWEST_BINS:
        return 0.0, pair[0]
    first, second = phases(band_spectra(pair, sfreq, edge=np.inf))
    rest = (guess.lag - round(guess.lag)) / pair.shape[-1]
    turn = np.exp(2j * np.pi * rest * np.arange(bins.start, bins.stop))
    return float((first * turn * second.conj()).real.mean()), first


def _evidence(agreement: float, own: np.ndarray) -> float:
    """Any two jumps or spikes have equal phases, so it counts independent moments and channels."""
    power = np.abs(np.fft.ifft(own)) ** 2
    moments = power.sum() ** 2 / (power**2).sum() / len(own)
    coherence = np.abs(own @ own.conj().T) ** 2
    channels = np.trace(coherence) / coherence.sum() * len(own)
    return float(-moments * channels * np.log(max(1 - agreement**2, 0.02)))


def _is_common(x: np.ndarray, trial: int, others: list[int], sfreq: float) -> bool:
    """Whether most of the other trials match this one too, each at its best lag."""
    size = 2 * x.shape[-1]
    bins = band_bins(size, sfreq)
    # At least 16 lags in a cycle of the highest frequency.
    points = 1 << (16 * bins.stop).bit_length()
    spectra = band_spectra(x[[trial, *others]], sfreq, size=size)
    cross = np.zeros((len(others), bins.stop), dtype=complex)
    cross[:, bins] = (spectra[0] * spectra[1:].conj()).sum(1)
    best = np.fft.irfft(cross, points).argmax(1) / points
    lags = (best - (best > 0.5)) * size
    matches = (Guess(trial, other, lag) for other, lag in zip(others, lags.tolist(), strict=True))
    return (
        sum(_agreement(x, match, sfreq)[0] > _COMMON_PHASES for match in matches) > len(others) / 2
    )


def same_phases(x: np.ndarray, guess: Guess, sfreq: float, others: list[int]) -> bool:
    """Equal but for resampling, rounding and a zero-phase filter, and unlike the `others`."""
    agreement, own = _agreement(x, guess, sfreq)
    if agreement < _SAME_PHASES or _evidence(agreement, own) < _EVIDENCE:
        return False
    return len(others) < 3 or not _is_common(x, guess.first, others, sfreq)
