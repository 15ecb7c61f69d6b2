"""Save a decoder, look at its spatial patterns, and go on training it on another day's trials.

All three days are simulated.
"""

import tempfile
from pathlib import Path

import numpy as np
from simulation import CHANNELS, SFREQ, TMIN, simulated_trials

import bcinet

layout = {"sfreq": SFREQ, "tmin": TMIN, "ch_names": CHANNELS}
first_day = bcinet.BCINetClassifier(**layout, options={"csp.pairs": 1})
first_day.fit(*simulated_trials(seed=0))

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "decoder.pt"
    first_day.save(path)
    decoder = bcinet.load(path)

    # The band, the window and the layers all come from the file. Only the training is set here.
    second_day = bcinet.BCINetClassifier(
        **layout, init=path, epochs=5, options={"optimizer.lr": 0.001}
    )
    second_day.fit(*simulated_trials(count=24, seed=1))

# A filter says how to weigh the channels, and its pattern where on the scalp its source lies.
print(f"The decoder's filters have the shape {decoder.filters_.shape}: (filters, channels).")
peaks = [decoder.metadata["channels"][np.abs(pattern).argmax()] for pattern in decoder.patterns_]
print(f"Their patterns peak at {' and '.join(peaks)}.")

accuracy = second_day.score(*simulated_trials(seed=2))
print(f"Accuracy on a third simulated day: {accuracy:.0%}")
