"""
Your own layer
==============

Any torch module can be a feature, a head or the whole network. bcinet filters, crops and scales the
trials, here **simulated** ones, and gives the constructor the sizes that it names.
"""

import mne
from torch import nn

import bcinet


class LogVariance(nn.Module):
    """Learnt spatial filters, and the logarithm of their outputs' variance."""

    def __init__(self, n_channels: int, n_filters: int = 4):
        super().__init__()
        self.spatial = nn.Conv1d(n_channels, n_filters, kernel_size=1, bias=False)

    def forward(self, x):
        return self.spatial(x).square().mean(-1).log()


class PowerNet(nn.Module):
    """From (trials, channels, times) to logits (trials, classes)."""

    def __init__(self, n_channels: int, n_classes: int, n_filters: int = 4):
        super().__init__()
        self.power = LogVariance(n_channels, n_filters)
        self.classify = nn.Linear(n_filters, n_classes)

    def forward(self, x):
        return self.classify(self.power(x))


raw = bcinet.simulate_raw(subject=8, n_trials=60)
epochs = mne.Epochs(raw, tmin=-0.5, tmax=4.5, baseline=None, preload=True, verbose=False)

# %%
# The class takes the place of a choice's name, and its arguments become keys.

keys = {"model.n_filters": 6, "optimizer.lr": 0.03, "epochs": 20, "band": "8-30"}
results = bcinet.evaluate(epochs[:80], epochs[80:], model=PowerNet, analysis="importance", **keys)
print(f"Simulated accuracy of PowerNet: {results.accuracy:.0%}")

# %%
# It is scored, exported and explained like a built-in network.

figure = results.plot("importance")
