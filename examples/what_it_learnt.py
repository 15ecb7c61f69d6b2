"""
What the filters learnt
=======================

A decoder that you can trust reads the motor rhythms over the motor cortex. In this **simulated**
subject, imagery weakens rhythms of about 10 and 22 Hz under C3 and C4.
"""

import mne
from mne.decoding import get_coef

import bcinet

raw = bcinet.simulate_raw(subject=8)
epochs = mne.Epochs(raw, tmin=-0.5, tmax=4.5, baseline=None, preload=True, verbose=False)
results = bcinet.evaluate(epochs[:60], epochs[60:], analysis="importance")

# %%
# The default decoder learns its own frequency bands, and a spatial pattern goes with each filter.

figure = results.plot("frequencies")

# %%

figure = results.plot("patterns")

# %%
# Importance perturbs the input and watches the output, so it explains any network.

figure = results.plot("importance")

# %%
# The estimator's patterns go into MNE's own plots, as those of :class:`mne.decoding.CSP` do.

classifier = bcinet.BCINetClassifier(features="csp", head="lda", options={"csp.pairs": 1})
classifier.fit(epochs)
patterns = mne.EvokedArray(get_coef(classifier, "patterns_").T, epochs.info, verbose=False)
figure = patterns.plot_topomap(patterns.times, time_format="", size=2, colorbar=False, show=False)

peaks = [epochs.ch_names[abs(pattern).argmax()] for pattern in classifier.patterns_]
print(f"The simulated subject's patterns peak at {peaks}.")
