"""
From your file to a decoder
===========================

Train on one recording, score on another, and keep the decoder. Two **simulated** FIF files stand
in for yours, which could as well be EDF, GDF, BrainVision, XDF or CSV.
"""

import tempfile
from pathlib import Path

import mne

import bcinet

folder = Path(tempfile.mkdtemp())
for session in (1, 2):
    raw = bcinet.simulate_raw(subject=3, session=session)
    raw.annotations.rename({"left_hand": "T1", "right_hand": "T2"})
    raw.save(folder / f"session{session}_raw.fif", verbose=False)

# %%
# First see what bcinet makes of the file. ``events`` says which markers are cues, and names them.

events = {"T1": "left", "T2": "right"}
bcinet.read_trials(folder / "session1_raw.fif", events=events)

# %%
# :func:`bcinet.evaluate` trains on the first file and scores the second. In a notebook, its results
# show themselves like this.

results = bcinet.evaluate(folder / "session1_raw.fif", folder / "session2_raw.fif", events=events)
results

# %%
# Each figure of the run's report is a Matplotlib figure too.

figure = results.plot("confusion")

# %%
# The saved decoder remembers the events, so it finds the cues of a later :class:`mne.io.Raw`.

results.save(folder / "run")
decoder = bcinet.load(folder / "run")

later = mne.io.read_raw_fif(folder / "session2_raw.fif", verbose=False)
print(decoder.predict(later)[:6])
print(f"Accuracy on the simulated second session: {decoder.score(later):.0%}")
