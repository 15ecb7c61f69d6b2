"""SIMULATED EEG for the examples. A score on it tests the software, and says nothing about people.

Imagining a hand weakens an 11 Hz rhythm over the other side of the head: the left hand under C4,
and the right hand under C3.
"""

import numpy as np

SFREQ = 128
TMIN = -0.5
CHANNELS = ["C3", "Cz", "C4", "Fz", "Pz", "Oz"]
# The electrode under which each class weakens the rhythm.
SOURCES = {"left": "C4", "right": "C3"}


def simulated_signal(imagined: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """EEG (channels, times) in microvolts, from the class that is imagined at each sample."""
    n_times = len(imagined)
    in_band = np.abs(np.fft.rfftfreq(n_times, 1 / SFREQ) - 11) < 2
    sources = rng.normal(size=(len(CHANNELS), n_times))
    for name, channel in SOURCES.items():
        rhythm = np.fft.irfft(np.fft.rfft(rng.normal(size=n_times)) * in_band, n_times)
        sources[CHANNELS.index(channel)] += np.where(imagined == name, 3, 6) * rhythm
    # Each electrode also picks up a little of every other source.
    mixing = np.eye(len(CHANNELS)) + 0.15
    return 5 * mixing @ sources


def simulated_trials(count: int = 80, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Trials (count, channels, times) from -0.5 to 4.5 s around the cue, and their classes."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.resize(list(SOURCES), count))
    times = TMIN + np.arange(5 * SFREQ) / SFREQ
    trials = [simulated_signal(np.where(times >= 0, label, "rest"), rng) for label in labels]
    return np.stack(trials), labels
