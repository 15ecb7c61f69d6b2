"""
Cleaning in MNE first
=====================

bcinet removes no artefacts, so clean in MNE and pass the Epochs on. This **simulated** subject
blinks at every right-hand cue, and imagines next to nothing. A decoder can read those blinks, and
then its score says nothing about the brain.
"""

import mne
import numpy as np

import bcinet

mne.set_log_level("ERROR")
raw = bcinet.simulate_raw(subject=5)

eog = np.random.default_rng(0).normal(0, 1e-6, raw.n_times)
for onset in raw.annotations.onset[raw.annotations.description == "right_hand"]:
    eog += 400e-6 * np.exp(-(((raw.times - onset - 1) / 0.03) ** 2))
front = np.array([channel["loc"][1] for channel in raw.info["chs"]])
raw.apply_function(lambda x: x + np.exp(25 * (front - 0.1))[:, None] * eog, channel_wise=False)
eye = mne.io.RawArray(eog[None], mne.create_info(["EOG"], raw.info["sfreq"], "eog"))
raw.add_channels([eye], force_update_info=True).set_eeg_reference()

epochs = mne.Epochs(raw, tmin=-0.5, tmax=4.5, baseline=None, preload=True)
train, test = epochs[:40], epochs[40:]

# %%
# The score is high, but one pattern lies at the forehead. bcinet leaves the EOG channel out.

keys = {"features": "csp", "head": "lda", "csp.pairs": 1}
dirty = bcinet.evaluate(train, test, **keys)
print(f"Simulated accuracy with the blinks: {dirty.accuracy:.0%}")
figure = dirty.plot("patterns")

# %%
# Fit the cleaning on the training trials alone, here :class:`mne.preprocessing.EOGRegression`, and
# apply it to both parts. Projectors and ``info["bads"]`` are heeded too. Leave the band-pass filter
# to bcinet, which stores it in the decoder.

regression = mne.preprocessing.EOGRegression().fit(train)
clean = bcinet.evaluate(regression.apply(train), regression.apply(test), **keys)
print(f"Simulated accuracy without them: {clean.accuracy:.0%}")

# %%
# Both runs can join the :class:`mne.Report` of your preprocessing.

report = mne.Report(title="Simulated subject 5")
dirty.add_to_report(report, "Before cleaning")
clean.add_to_report(report, "After cleaning")
