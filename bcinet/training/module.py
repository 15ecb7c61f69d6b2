"""The LightningModule that trains any decoder."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim import lr_scheduler
from torchmetrics.classification import MulticlassAccuracy

from bcinet import values
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.models.decoder import Decoder
from bcinet.training import optimizer as shared
from bcinet.training.plug_ins import are_probabilities, check_trainable

Batch = tuple[Tensor, Tensor]
_RANDOM_STATE = "random_state"


class DecoderModule(LightningModule):
    """Trains a model on minibatches of labelled trials, under any Lightning `Trainer`.

    A batch is x (trials, ...) and its labels y (trials), which count classes from 0. For each
    epoch it logs `train_loss` and `train_acc`, and `val_` and `test_` likewise. To change how it
    trains, subclass it and override `compute_loss`, or any of Lightning's hooks. Parameters that
    a subclass adds are trained with the model's.

    Parameters
    ----------
    model
        Any module from x to logits (trials, classes), or a decoder from `bcinet.load`. It is put
        into training mode, and trained in place.
    method
        `"adam"`, `"adamw"` or `"sgd"`.
    lr
        The learning rate. A layer with an `lr_scale` attribute gets that share of it.
    momentum
        The momentum of `"sgd"`.
    weight_decay
        The decay of weight matrices and kernels. None takes the model's own `weight_decay`
        attribute, or else 0.
    loss
        `"cross_entropy"`, or `"squared"` (also `"mse"`): half the squared error of a sigmoid for
        each class.
    scheduler
        `"cosine"` anneals the rate to 0, `"onecycle"` warms it up first, and `"plateau"` lowers it
        when `val_loss` stalls. A function from the optimizer to a torch scheduler also works, and
        that scheduler is stepped each epoch.

    Notes
    -----
    Its checkpoints load with `weights_only=True`. They hold torch's random state, so a fit that
    resumes in one process draws the same dropout as one that was never stopped.

    Examples
    --------
    >>> import lightning, torch
    >>> from bcinet import TrialsDataModule
    >>> from bcinet.layers import MLP
    >>> y = torch.arange(64) % 2
    >>> data = TrialsDataModule(torch.eye(2)[y], y, validation=0.25, batch_size=16)
    >>> module = DecoderModule(MLP(n_features=2, n_classes=2, seed=0), lr=0.01)
    >>> trainer = lightning.Trainer(
    ...     max_epochs=5, accelerator="cpu", logger=False, enable_checkpointing=False,
    ...     enable_progress_bar=False, enable_model_summary=False,
    ... )
    >>> trainer.fit(module, data)
    >>> trainer.global_step, float(trainer.callback_metrics["val_acc"])
    (15, 1.0)
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        method: str = "adam",
        lr: float = 0.001,
        momentum: float = 0.9,
        weight_decay: float | None = None,
        loss: str = "cross_entropy",
        scheduler: str | Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        # Lightning leaves the mode alone, and a loaded decoder comes in evaluation mode.
        self.model = model.train()
        self.scheduler = values.optional(shared.parse_scheduler)("scheduler", scheduler)
        plain = {
            "method": shared.parse_method("method", method),
            "lr": values.number(0)("lr", lr),
            "momentum": values.fraction("momentum", momentum),
            "weight_decay": values.optional(values.number(0))("weight_decay", weight_decay),
            "loss": shared.parse_loss("loss", loss),
            "scheduler": None if callable(self.scheduler) else self.scheduler,
        }
        self.save_hyperparameters(dict(plain))
        self.train_acc, self.val_acc, self.test_acc = (
            MulticlassAccuracy(average="micro", validate_args=False) for _ in range(3)
        )

    def forward(self, x: Tensor) -> Tensor:
        """The logits (trials, classes)."""
        return self.model.logits(x) if isinstance(self.model, Decoder) else self.model(x)

    def compute_loss(self, logits: Tensor, y: Tensor) -> Tensor:
        """The mean loss of logits (trials, classes) for the labels y (trials)."""
        if self.hparams["loss"] == "cross_entropy":
            return nn.functional.cross_entropy(logits, y)
        targets = one_hot(y, logits.shape[1], logits.dtype)
        return shared.trial_losses(logits.T, targets.T, self.hparams["loss"]).mean()

    def _step(self, batch: Batch, stage: str, accuracy: MulticlassAccuracy) -> Tensor:
        x, y = batch
        logits = self(x)
        # Only at the start, since the comparison would make a GPU wait at every step.
        if self.global_step == 0 and y.max() >= logits.shape[1]:
            raise InputError(
                f"There is a label {int(y.max())}, and the model has {logits.shape[1]} outputs. "
                "Number the classes from 0."
            )
        if self.global_step == 0 and are_probabilities(logits):
            check_trainable(self, x)
        loss = self.compute_loss(logits, y)
        accuracy.update(logits.argmax(1), y)
        each_epoch: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": len(y)}
        self.log(f"{stage}_loss", loss, prog_bar=True, sync_dist=True, **each_epoch)
        self.log(f"{stage}_acc", accuracy, **each_epoch)
        return loss

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The loss of one minibatch."""
        return self._step(batch, "train", self.train_acc)

    def validation_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The loss of one batch of validation trials."""
        return self._step(batch, "val", self.val_acc)

    def test_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The loss of one batch of test trials."""
        return self._step(batch, "test", self.test_acc)

    def predict_step(self, batch: Batch | Tensor, batch_idx: int) -> Tensor:
        """The probabilities (trials, classes) of one batch, with or without labels."""
        return self(batch if isinstance(batch, Tensor) else batch[0]).softmax(-1)

    def configure_optimizers(self) -> Any:
        """The torch optimizer, with its scheduler if there is one."""
        options = self.hparams
        decay = shared.decay_of(self.model, options["weight_decay"])
        groups = shared.parameter_groups(self, options["lr"], decay)
        # Lightning cannot clip a fused optimizer's gradients under mixed precision.
        fuse = self._trainer is None or not self.trainer.precision.endswith("mixed")
        optimizer = shared.torch_optimizer(
            groups, options["method"], options["lr"], options["momentum"], fuse
        )
        if self.scheduler is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": self._schedule(optimizer)}

    def _schedule(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        if self.scheduler == "onecycle":
            rates = [group["lr"] for group in optimizer.param_groups]
            steps = int(self.trainer.estimated_stepping_batches)
            cycle = lr_scheduler.OneCycleLR(optimizer, rates, steps, cycle_momentum=False)
            return {"scheduler": cycle, "interval": "step"}
        if self.scheduler == "cosine":
            if self.trainer.max_steps < 0 and (self.trainer.max_epochs or -1) > 0:
                epochs = int(self.trainer.max_epochs or 1)
                return {"scheduler": lr_scheduler.CosineAnnealingLR(optimizer, epochs)}
            steps = int(self.trainer.estimated_stepping_batches)
            return {
                "scheduler": lr_scheduler.CosineAnnealingLR(optimizer, steps),
                "interval": "step",
            }
        make = lr_scheduler.ReduceLROnPlateau if self.scheduler == "plateau" else self.scheduler
        try:
            scheduler = make(optimizer)
        except ValueError as error:
            detail = str(error).rstrip(".")
            raise InputError(f"The scheduler refused: {detail}. Check its arguments.") from error
        if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            return {"scheduler": scheduler, "monitor": "val_loss"}
        return {"scheduler": scheduler}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add torch's random state to a checkpoint."""
        checkpoint[_RANDOM_STATE] = {"cpu": torch.get_rng_state()}
        if self.device.type == "cuda":
            checkpoint[_RANDOM_STATE]["cuda"] = torch.cuda.get_rng_state(self.device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up that random state, if a fit in one process is resuming."""
        trainer, states = self._trainer, checkpoint.get(_RANDOM_STATE)
        if not states or not trainer or trainer.world_size > 1 or trainer.state.fn != "fit":
            return
        torch.set_rng_state(states["cpu"].cpu())
        if "cuda" in states and trainer.strategy.root_device.type == "cuda":
            torch.cuda.set_rng_state(states["cuda"].cpu(), trainer.strategy.root_device)
