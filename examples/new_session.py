"""
A new session
=============

On another day the electrodes sit differently, and a frozen decoder leans to one class. Here the
**simulated** second session has a higher gain over one hemisphere.
"""

import matplotlib.pyplot as plt
import mne

import bcinet


def epochs_of(raw):
    return mne.Epochs(raw, tmin=-0.5, tmax=4.5, baseline=None, preload=True, verbose=False)


first = epochs_of(bcinet.simulate_raw(subject=3, session=1))
raw = bcinet.simulate_raw(subject=3, session=2, n_trials=60)
second = epochs_of(raw.apply_function(lambda x: 1.6 * x, picks=["FC3", "C5", "C3", "C1", "CP3"]))
calibration, test = second[:20], second[20:]

# %%
# Adaptation needs no labels. It is on by default for a later recording, and the results give the
# frozen score too.

results = bcinet.evaluate(first, test)
scores = {"frozen": results.accuracy_frozen, "adapted, no labels": results.accuracy}

# %%
# A few labelled trials can also update the decoder, in one closed-form step. The estimator adapts
# only if it is asked to.

classifier = bcinet.BCINetClassifier(adapt=True).fit(first)
scores["adapted, 20 labels"] = classifier.partial_fit(calibration).score(test)

for name, score in scores.items():
    print(f"Simulated accuracy, {name}: {score:.0%}")

figure, axes = plt.subplots(figsize=(5, 2.4), layout="constrained")
bars = axes.barh(list(scores), [100 * score for score in scores.values()])
axes.bar_label(bars, fmt="%.0f", label_type="center", color="white")
axes.axvline(100 * results.chance_limit, color="black", ls="--", label="significance threshold")
axes.set(xlabel="simulated accuracy (%)", xlim=(0, 100))
figure.legend(loc="outside upper right", frameon=False)
axes.invert_yaxis()
