"""Running `Backprop` through a Lightning Trainer."""

import inspect
import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from bcinet import progress
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.parts import dotted_name, locate
from bcinet.training.callbacks import FitIdentity, LearningCurves, StopAtBest
from bcinet.training.checkpoints import Checkpoints
from bcinet.training.data_module import TrialsDataModule
from bcinet.training.identity import fit_digest
from bcinet.training.module import DecoderModule
from bcinet.training.optimizer import Curves, check_finite
from bcinet.training.trainer import (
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

if TYPE_CHECKING:
    from bcinet.training.backprop import Backprop

_MODULE_OPTIONS = ("method", "lr", "momentum", "weight_decay", "loss", "scheduler")
# What marks Lightning's errors during a fit as refusals of a key.
_ABOUT_KEYS = ("conditioned on metric", "`val_check_interval`")


def module_class(options: "Backprop") -> type[DecoderModule]:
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


def _module(options: "Backprop", model: nn.Module) -> DecoderModule:
    arguments = {name: getattr(options, name) for name in _MODULE_OPTIONS}
    return module_class(options)(model, **arguments)


def _checkpoints(
    options: "Backprop", module: DecoderModule, x: Tensor, y: Tensor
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


def _data(options: "Backprop", model: nn.Module, x: Tensor, y: Tensor) -> TrialsDataModule:
    share = options.validation if needs_validation(options) else None
    data = TrialsDataModule(
        x, y, validation=share, batch_size=options.batch_size, seed=options.seed
    )
    # Batch normalisation may have nothing to measure in a batch of one trial.
    data.drop_last = len(data.training_trials[1]) % options.batch_size == 1 and any(
        isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in model.modules()
    )
    return data


def train(options: "Backprop", model: nn.Module, x: Tensor, y: Tensor) -> Curves:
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


def check(options: "Backprop", device: torch.device) -> None:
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
