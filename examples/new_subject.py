"""
A new subject
=============

Source subjects shorten a target subject's calibration. All four subjects here are **simulated**,
and so are more alike than people are.
"""

import matplotlib.pyplot as plt
import mne

import bcinet


def epochs_of(subject, session=1):
    raw = bcinet.simulate_raw(subject, session, n_trials=30).pick(["C3", "Cz", "C4", "Fz", "Pz"])
    return mne.Epochs(raw, tmin=-0.5, tmax=4.5, baseline=None, preload=True, verbose=False)


sources = [epochs_of(subject) for subject in (1, 3, 8)]
calibration, test = epochs_of(7), epochs_of(7, session=2)

# %%
# ``transfer`` takes the source subjects' trials, and ``protocol.train_trials`` limits the target
# subject's labelled trials of each class. With no source of your own, give
# ``transfer="pretrained"``.

figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
for name, transfer, sizes in (("alone", None, [2, 5, 20]), ("transfer", sources, [0, 2, 5, 20])):
    grid = {"protocol.train_trials": sizes}
    keys = {"features": "tangent", "head": "ridge", "transfer": transfer, "workers": 1}
    table = bcinet.sweep(grid, calibration, test, **keys).table
    axes.plot(sizes, 100 * table.accuracy, marker="o", label=name)
    print(f"Simulated accuracy, {name}, 2 trials a class: {table.accuracy[sizes.index(2)]:.0%}")

axes.set(xlabel="the target subject's trials a class", ylabel="simulated accuracy (%)")
axes.set_xticks([0, 2, 5, 20])
legend = axes.legend()
