"""Train under a Lightning Trainer of your own, with a subclass that changes the loss.

The trials are simulated. Nothing filters or scales them for you here, so the script does both.
"""

import numpy as np
import torch
from lightning import Trainer
from simulation import CHANNELS, SFREQ, simulated_trials
from torch import Tensor, nn

from bcinet import DecoderModule, TrialsDataModule
from bcinet.layers import FIRFilter
from bcinet.models import ShallowConvNet


class SmoothedLabels(DecoderModule):
    def compute_loss(self, logits: Tensor, y: Tensor) -> Tensor:
        return nn.functional.cross_entropy(logits, y, label_smoothing=0.1)


def filtered_trials(seed: int) -> tuple[Tensor, np.ndarray]:
    """Trials in the band from 8 to 30 Hz, and labels that count the classes from 0."""
    X, names = simulated_trials(seed=seed)
    # The filter uses up its margin at each end, and adds an axis for its one band.
    x = FIRFilter([(8, 30)], SFREQ)(torch.from_numpy(X).float()).squeeze(1)
    return x, np.unique(names, return_inverse=True)[1]


(x, y), (x_test, y_test) = filtered_trials(seed=0), filtered_trials(seed=1)
# The scale comes from the training trials alone.
scale = x.std()
data = TrialsDataModule(x / scale, y, validation=0.2, test=(x_test / scale, y_test), batch_size=16)

torch.manual_seed(0)
network = ShallowConvNet(len(CHANNELS), 2, x.shape[-1], SFREQ, spatial_filters=8)
module = SmoothedLabels(network, method="adamw", lr=0.01, scheduler="onecycle")

trainer = Trainer(max_epochs=12, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(module, data)
(metrics,) = trainer.test(module, data, verbose=False)
print(f"Accuracy on new simulated trials: {metrics['test_acc']:.0%}")
