"""Decode a signal as it arrives, with a saved decoder.

A simulated signal stands in for the amplifier: ten seconds of the left hand, then ten of the right.
"""

import tempfile
from pathlib import Path

import numpy as np
from simulation import CHANNELS, SFREQ, TMIN, simulated_signal, simulated_trials

from bcinet import BCINetClassifier, StreamingDecoder

# A short window makes the decoder answer sooner.
classifier = BCINetClassifier(sfreq=SFREQ, tmin=TMIN, ch_names=CHANNELS, window="0.5-2", head="lda")
classifier.fit(*simulated_trials())

with tempfile.TemporaryDirectory() as folder:
    classifier.save(Path(folder) / "decoder.pt")
    stream = StreamingDecoder(Path(folder) / "decoder.pt", hop=0.5, smoothing=0.5, threshold=0.7)

signal = simulated_signal(np.repeat(["left", "right"], 10 * SFREQ), np.random.default_rng(1))
decisions = []
for start in range(0, signal.shape[1], 16):
    # A chunk is (channels, samples), of any length. Most chunks complete no decision.
    decisions += stream.push(signal[:, start : start + 16])

print("Decisions on a simulated signal:")
for decision in decisions:
    label = decision.label or "undecided"
    print(f"{decision.time:5.1f} s  {label:9}  {decision.probabilities.max():.2f}")
