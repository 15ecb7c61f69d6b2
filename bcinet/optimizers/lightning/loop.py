"""Running `Backprop` through a Lightning Trainer, with the callbacks that it adds."""

import inspect
import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn

from bcinet import progress
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.optimizers.base import (
    TRAINING_LOSS,
    VALIDATION_LOSS,
    Curves,
    DescentOptions,
    check_finite,
)
from bcinet.optimizers.lightning.checkpoints import Checkpoints, fit_digest
from bcinet.optimizers.lightning.module import DecoderModule, TrialsDataModule
from bcinet.optimizers.lightning.trainer import (
    keeping_determinism,
    make_logger,
    make_trainer,
    max_epochs,
    needs_validation,
    quietly,
    refusal,
    root_folder,
    user_callbacks,
)
from bcinet.parts import dotted_name, locate
from bcinet.storage import FORMAT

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


_MODULE_OPTIONS = ("method", "lr", "momentum", "weight_decay", "loss", "scheduler")
# What marks Lightning's errors during a fit as refusals of a key.
_ABOUT_KEYS = ("conditioned on metric", "`val_check_interval`")


def module_class(options: DescentOptions) -> type[DecoderModule]:
    kind = locate(options.module) if options.module else DecoderModule
    if not (isinstance(kind, type) and issubclass(kind, DecoderModule)):
        raise InputError(
            f"optimizer.module={dotted_name(kind)} is not a subclass of bcinet.DecoderModule. "
            "Name one."
        )
    try:
        inspect.signature(kind).bind("model", **dict.fromkeys(_MODULE_OPTIONS))
    except TypeError as error:
        raise InputError(
            f"Cannot build {kind.__name__}: {error}. Make its constructor take (model, **options), "
            "and pass them on to DecoderModule."
        ) from error
    return kind


def _module(options: DescentOptions, model: nn.Module) -> DecoderModule:
    arguments = {name: getattr(options, name) for name in _MODULE_OPTIONS}
    return module_class(options)(model, **arguments)


def _checkpoints(
    options: DescentOptions, module: DecoderModule, x: Tensor, y: Tensor
) -> Checkpoints | None:
    """Only a run's named fits resume by themselves."""
    savers = [
        callback for callback in user_callbacks(options) if isinstance(callback, ModelCheckpoint)
    ]
    if not (savers and options.name):
        return None
    return Checkpoints(
        Path(str(savers[0].dirpath)),
        fit_digest(options, module, x, y),
        max_epochs(options),
        str(options.trainer.get("max_time")),
    )


def _data(options: DescentOptions, model: nn.Module, x: Tensor, y: Tensor) -> TrialsDataModule:
    share = options.validation if needs_validation(options) else None
    data = TrialsDataModule(
        x, y, validation=share, batch_size=options.batch_size, seed=options.seed
    )
    # Batch normalisation may have nothing to measure in a batch of one trial.
    data.drop_last = len(data.training_trials[1]) % options.batch_size == 1 and any(
        isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in model.modules()
    )
    return data


def train(options: DescentOptions, model: nn.Module, x: Tensor, y: Tensor) -> Curves:
    like = next(model.parameters(), x)
    device, dtype = x.device if like.device.type == "cpu" else like.device, like.dtype
    with seeded(options.seed, device):
        module = _module(options, model)
    checkpoints = _checkpoints(options, module, x, y)
    if checkpoints and (finished := checkpoints.restore_finished(module)) is not None:
        model.eval()
        return finished
    data = _data(options, model, x, y)
    logger = make_logger("optimizer.logger", options.logger, root_folder(options), name="logs")
    epochs = max_epochs(options)
    shown = progress.hidden if options.trainer.get("enable_progress_bar") else progress.track
    with (
        tempfile.TemporaryDirectory() as scratch,
        shown("Training", max(epochs, 0)) as advance,
        seeded(options.seed, device),
        torch.enable_grad(),
        quietly(),
        keeping_determinism(),
    ):
        curves = Path(scratch) / "curves.json"
        built_in = [
            FitIdentity(checkpoints.digest if checkpoints else "", options.seed),
            LearningCurves(curves, advance, None if options.name is None else logger),
        ]
        if options.patience:
            built_in.append(StopAtBest(options.patience))
        trainer = make_trainer(options, device, built_in)
        checkpoint = checkpoints.resumable() if checkpoints else None
        try:
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
        except SystemExit:
            # Lightning answers Ctrl-C by ending the process, which is its caller's decision.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        except MisconfigurationException as error:
            raise refusal(error) from error
        except (RuntimeError, ValueError) as error:
            if not any(words in str(error) for words in _ABOUT_KEYS):
                raise
            raise refusal(error) from error
        model.to(device, dtype).eval().zero_grad()
        check_finite(model, options.lr)
        steps, losses = json.loads(curves.read_text(encoding="utf-8"))
    if options.epochs and not steps:
        raise InputError("The trainer keys allow no step of training. Raise their limits.")
    if checkpoints:
        checkpoints.keep_finished(module, losses)
    return losses


def check(options: DescentOptions, device: torch.device) -> None:
    module_class(options)
    make_logger("optimizer.logger", options.logger, root_folder(options))
    with keeping_determinism():
        make_trainer(options, device, [])
    if options.patience and options.trainer.get("limit_val_batches") == 0:
        raise InputError(
            "optimizer.patience needs what limit_val_batches=0 turns off. Leave one out."
        )
    if callable(options.scheduler):
        try:
            options.scheduler(torch.optim.SGD([torch.zeros(1, requires_grad=True)], options.lr))
        except TypeError as error:
            raise InputError(f"optimizer.scheduler: {error}. Check its arguments.") from error
        except ValueError:
            # It may want a value for each of the real model's groups of parameters.
            pass
    for key in filter(options.trainer.get, ("fast_dev_run", "overfit_batches")):
        progress.note(f"trainer.{key} trains on a few batches only, so the score is no result.")
