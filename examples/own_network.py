"""Train, score and export a network of your own, on simulated trials.

bcinet filters, crops and scales the trials, and gives the constructor those of `n_channels`,
`n_classes`, `n_times` and `sfreq` that it names. On the command line, the same class is
`model._target_=package.PowerNet model.n_filters=6`.
"""

import tempfile
from pathlib import Path

import torch
from simulation import SFREQ, TMIN, simulated_trials
from torch import Tensor, nn

from bcinet import BCINetClassifier


class PowerNet(nn.Module):
    """Spatial filters, the logarithm of their outputs' power, and a linear classifier."""

    def __init__(self, n_channels: int, n_classes: int, n_filters: int = 4) -> None:
        super().__init__()
        self.spatial = nn.Conv1d(n_channels, n_filters, kernel_size=1, bias=False)
        self.classify = nn.Linear(n_filters, n_classes)

    def forward(self, x: Tensor) -> Tensor:
        """From (trials, channels, times) to logits (trials, classes)."""
        return self.classify(self.spatial(x).square().mean(-1).log())


classifier = BCINetClassifier(
    sfreq=SFREQ,
    tmin=TMIN,
    model=PowerNet,
    band="8-30",
    epochs=20,
    options={"model.n_filters": 6, "optimizer.lr": 0.03},
)
classifier.fit(*simulated_trials())

X, y = simulated_trials(seed=1)
accuracy = classifier.score(X, y)
print(f"Accuracy on new simulated trials: {accuracy:.0%}")

# The file holds the filter and the scaling too, and needs neither bcinet nor PowerNet to run.
with tempfile.TemporaryDirectory() as folder:
    classifier.save(Path(folder) / "decoder.pt")
    exported = torch.jit.load(Path(folder) / "decoder.pt")

# It takes the samples that its metadata names.
start = round((classifier.metadata_["tmin"] - TMIN) * SFREQ)
spans = X[..., start : start + classifier.metadata_["n_times"]]
probabilities = exported(torch.from_numpy(spans).float()).detach().numpy()
difference = abs(probabilities - classifier.predict_proba(X)).max()
print(f"The exported decoder's probabilities differ by at most {difference:.1g}.")
