"""Train EEGNet on simulated trials, with Lightning's callbacks and a Trainer argument.

A callback that monitors `val_loss` makes bcinet hold back some of the training trials for it.
"""

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from simulation import SFREQ, TMIN, simulated_trials

from bcinet import BCINetClassifier

validation_losses: list[float] = []


class RecordValidationLoss(Callback):
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        validation_losses.append(float(trainer.callback_metrics["val_loss"]))


classifier = BCINetClassifier(
    sfreq=SFREQ,
    tmin=TMIN,
    model="eegnet",
    epochs=25,
    callbacks=[EarlyStopping("val_loss", patience=10), RecordValidationLoss()],
    trainer={"gradient_clip_val": 1.0},
    options={"model.dropout": 0.25, "optimizer.lr": 0.01, "optimizer.batch_size": 16},
)
classifier.fit(*simulated_trials())

accuracy = classifier.score(*simulated_trials(seed=1))
print(f"The validation loss went from {validation_losses[0]:.2f} to {validation_losses[-1]:.2f}.")
print(f"Accuracy on new simulated trials: {accuracy:.0%}")
