"""The Lightning callbacks that `Backprop` adds to the user's."""

import json
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger

from bcinet import progress
from bcinet.storage import FORMAT
from bcinet.training.optimizer import TRAINING_LOSS, VALIDATION_LOSS, Curves

_CURVES = {"train_loss": TRAINING_LOSS, "val_loss": VALIDATION_LOSS}


class LearningCurves(Callback):
    """Writes the steps and each epoch's losses into `path`, which outlives a spawned process.

    It also moves the progress bar, and passes the losses to a `logger` under the curves' names.
    """

    def __init__(self, path: Path, advance: progress.Advance, logger: Logger | None) -> None:
        self.path, self.logger = path, logger
        self.advance: progress.Advance | None = advance
        self.curves: Curves = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"advance": None}

    def state_dict(self) -> dict[str, Any]:
        return {"curves": self.curves}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict["curves"]
        if self.advance:
            self.advance(len(self.curves.get(TRAINING_LOSS, ())))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        losses = {name: float(metrics[key]) for key, name in _CURVES.items() if key in metrics}
        for name, value in losses.items():
            self.curves.setdefault(name, []).append(value)
        if self.logger:
            named = {name.replace(" ", "_"): value for name, value in losses.items()}
            self.logger.log_metrics(named, step=trainer.current_epoch)
        if self.advance:
            self.advance(1)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.path.write_text(json.dumps([trainer.global_step, self.curves]), encoding="utf-8")
            if self.logger:
                self.logger.finalize("success")


class StopAtBest(EarlyStopping):
    """Early stopping on `val_loss` that ends with the best epoch's weights."""

    def __init__(self, patience: int) -> None:
        super().__init__("val_loss", patience=patience, check_on_train_epoch_end=False)
        self.best_state: dict[str, torch.Tensor] = {}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"best_state": self.best_state}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.best_state = state_dict["best_state"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A fit that resumes after it had stopped stays stopped.
        trainer.should_stop = self.wait_count >= self.patience

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        before = float(self.best_score)
        super().on_validation_end(trainer, pl_module)
        if float(self.best_score) < before:
            self.best_state = {
                name: value.clone() for name, value in pl_module.state_dict().items()
            }

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best_state:
            pl_module.load_state_dict(self.best_state)


class FitIdentity(Callback):
    """Marks checkpoints with a digest of their fit, and seeds each process that is spawned."""

    def __init__(self, digest: str, seed: int) -> None:
        self.digest, self.seed, self.at_epoch_end = digest, seed, True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.world_size > 1:
            torch.manual_seed(self.seed + trainer.global_rank)
            # A spawned process does not inherit the filters that keep Lightning's tips away.
            warnings.filterwarnings("ignore", module="lightning")

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self.at_epoch_end = batch_idx + 1 >= trainer.num_training_batches

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["bcinet"] = {
            "format": FORMAT,
            "fit": self.digest,
            "at_epoch_end": self.at_epoch_end,
        }
