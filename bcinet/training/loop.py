"""Running `Backprop` through a Lightning Trainer."""

import copy
import json
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import loggers
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from bcinet import progress, values
from bcinet.devices import seeded
from bcinet.errors import InputError
from bcinet.parts import ORIGIN, dotted_name, locate
from bcinet.training.callbacks import FitIdentity, LearningCurves, StopAtBest
from bcinet.training.checkpoints import fit_digest, resumable
from bcinet.training.data_module import TrialsDataModule
from bcinet.training.module import DecoderModule
from bcinet.training.optimizer import Curves, check_finite

if TYPE_CHECKING:
    from bcinet.training.backprop import Backprop

_LOGGERS = {"csv": loggers.CSVLogger, "tensorboard": loggers.TensorBoardLogger}
# Lightning's own ddp runs the whole command again in each process, sweep and files included.
_SPAWNING = {
    "ddp": "ddp_spawn",
    "ddp_find_unused_parameters_true": "ddp_spawn_find_unused_parameters_true",
    "ddp_find_unused_parameters_false": "ddp_spawn_find_unused_parameters_false",
}
_MODULE_OPTIONS = ("method", "lr", "momentum", "weight_decay", "loss", "scheduler")
# Trainer arguments that only bound a fit or show it, so that a checkpoint may resume under others.
_NOT_IDENTITY = (
    "max_epochs max_steps max_time logger log_every_n_steps enable_progress_bar "
    "enable_model_summary default_root_dir profiler"
)
# What marks Lightning's errors during a fit as refusals of a key.
_ABOUT_KEYS = ("conditioned on metric", "`val_check_interval`")


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning narrates each fit, and a run has many. A profiler's report is asked for."""
    levels = {"pytorch": logging.ERROR, "fabric": logging.ERROR, "pytorch.profilers": logging.INFO}
    found = {logging.getLogger(f"lightning.{name}"): level for name, level in levels.items()}
    before = {logger: logger.level for logger in found}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger, level in found.items():
                logger.setLevel(level)
            yield
        finally:
            for logger, level in before.items():
                logger.setLevel(level)


def _logger(key: str, choice: Any, folder: Path, **options: Any) -> Any:
    if not (isinstance(choice, str) or choice is True):
        return choice
    name = values.one_of(*_LOGGERS)(key, "csv" if choice is True else choice)
    try:
        return _LOGGERS[name](folder, **options)
    except ImportError as error:
        raise InputError(f"{key} needs the package {name}. Install it, or use csv.") from error


def _root(options: "Backprop") -> Path:
    return Path(options.trainer.get("default_root_dir") or options.folder or ".")


def _callbacks(options: "Backprop") -> list[Callback]:
    for callback in options.callbacks:
        if not isinstance(callback, Callback):
            raise InputError(
                f"{type(callback).__name__} is not a callback. Give a subclass of "
                "lightning.Callback, as callbacks.NAME._target_=package.Class."
            )
    found = list(options.callbacks)
    saving = [callback for callback in found if isinstance(callback, ModelCheckpoint)]
    if saving and options.trainer.get("enable_checkpointing") is False:
        raise InputError("trainer.enable_checkpointing=false forbids a checkpoint. Leave one out.")
    if options.trainer.get("enable_checkpointing") and not saving:
        found.append(ModelCheckpoint(save_last=True))
    if options.name is None:
        return [callback for callback in found if not isinstance(callback, ModelCheckpoint)]
    for index, callback in enumerate(found):
        if isinstance(callback, ModelCheckpoint) and options.name:
            # Each of a run's fits has a folder of its own.
            found[index] = saver = copy.deepcopy(callback)
            folder = Path(saver.dirpath or _root(options) / "checkpoints") / options.name
            saver.dirpath = os.path.realpath(folder)
    return found


def needs_validation(options: "Backprop") -> bool:
    """Whether anything watches validation trials, which must then be held back from training."""
    monitors = [str(getattr(callback, "monitor", "")) for callback in options.callbacks]
    scheduler = getattr(options.scheduler, "func", options.scheduler)
    return bool(
        options.patience
        or scheduler in ("plateau", torch.optim.lr_scheduler.ReduceLROnPlateau)
        or any(monitor.startswith("val") for monitor in monitors)
        or {"val_check_interval", "check_val_every_n_epoch", "limit_val_batches"}
        & set(options.trainer)
    )


def make_trainer(options: "Backprop", device: torch.device, built_in: list[Callback]) -> Trainer:
    """A Trainer with the user's arguments and callbacks, and `built_in` before them."""
    callbacks = [*built_in, *_callbacks(options)]
    arguments: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "max_epochs": options.epochs,
        "num_sanity_val_steps": 0,
        "enable_progress_bar": any("ProgressBar" in type(c).__name__ for c in callbacks),
        "enable_model_summary": False,
        # Inside a SLURM job Lightning would take over its signals and look for other ranks.
        "plugins": [LightningEnvironment()],
    }
    if "accelerator" in options.trainer:
        arguments["devices"] = 1
    arguments |= options.trainer
    place = {"name": "logs", "version": options.name or None}
    logger = _logger("trainer.logger", arguments.get("logger", False), _root(options), **place)
    arguments |= {
        "logger": DummyLogger() if logger and options.name is None else logger,
        "default_root_dir": _root(options),
        "enable_checkpointing": any(isinstance(c, ModelCheckpoint) for c in callbacks),
    }
    if arguments.get("num_nodes", 1) != 1:
        raise InputError(
            "trainer.num_nodes must be 1, since bcinet starts its processes itself. For several "
            "machines, give bcinet.DecoderModule to a Trainer of your own."
        )
    try:
        with _quiet():
            strategy = arguments.get("strategy", "auto")
            if strategy == "auto" and arguments["devices"] not in (1, [device.index or 0]):
                several = Trainer(**arguments, callbacks=list(callbacks)).num_devices > 1
                strategy = "ddp" if several else strategy
            arguments["strategy"] = _SPAWNING.get(strategy, strategy)
            return Trainer(**arguments, callbacks=callbacks)
    except (
        MisconfigurationException,
        ValueError,
        TypeError,
        RuntimeError,
        ImportError,
        AttributeError,
    ) as error:
        raise _refusal(error) from error


def _refusal(error: Exception) -> InputError:
    detail = " ".join(str(error).split())[:400].rstrip(".")
    return InputError(f"Lightning refused: {detail}. Check the trainer and callbacks keys.")


def module_class(options: "Backprop") -> type[DecoderModule]:
    kind = locate(options.module) if options.module else DecoderModule
    if not (isinstance(kind, type) and issubclass(kind, DecoderModule)):
        raise InputError(
            f"optimizer.module={dotted_name(kind)} is not a subclass of bcinet.DecoderModule. "
            "Name one."
        )
    return kind


def _digest(options: "Backprop", module: DecoderModule, x: Tensor, y: Tensor) -> str:
    described = [
        dict(module.hparams),
        [type(part).__qualname__ for part in (module, *options.callbacks)],
        [options.batch_size, options.seed, options.patience, options.validation],
        needs_validation(options),
        {k: v for k, v in options.trainer.items() if k not in _NOT_IDENTITY.split()},
        str(module.model),
        [getattr(layer, ORIGIN, None) for layer in module.modules()],
    ]
    if scheduler := options.scheduler:
        # A schedule is laid out over the whole fit, so it cannot be lengthened.
        described += [options.epochs, *map(options.trainer.get, ("max_epochs", "max_steps"))]
        described += [getattr(scheduler, "keywords", None)]
    return fit_digest([*module.parameters(), *module.buffers(), x, y], described)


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
    module = module_class(options)(model, **{k: getattr(options, k) for k in _MODULE_OPTIONS})
    data = _data(options, model, x, y)
    logger = _logger("optimizer.logger", options.logger, _root(options), name="logs")
    saves = any(isinstance(callback, ModelCheckpoint) for callback in _callbacks(options))
    digest = _digest(options, module, x, y) if saves else ""
    epochs = options.trainer.get("max_epochs", options.epochs)
    shown = progress.hidden if options.trainer.get("enable_progress_bar") else progress.track
    with (
        tempfile.TemporaryDirectory() as scratch,
        shown("Training", max(epochs, 0)) as advance,
        seeded(options.seed, device),
        torch.enable_grad(),
        _quiet(),
    ):
        curves = Path(scratch) / "curves.json"
        built_in = [
            FitIdentity(digest, options.seed),
            LearningCurves(curves, advance, None if options.name is None else logger),
        ]
        if options.patience:
            built_in.append(StopAtBest(options.patience))
        trainer = make_trainer(options, device, built_in)
        # Only a run's named fits resume by themselves.
        folder = getattr(trainer.checkpoint_callback, "dirpath", None) if options.name else None
        checkpoint = resumable(Path(folder), digest, epochs) if folder else None
        try:
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
        except SystemExit:
            # Lightning answers Ctrl-C by ending the process, which is its caller's decision.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        except MisconfigurationException as error:
            raise _refusal(error) from error
        except (RuntimeError, ValueError) as error:
            if not any(words in str(error) for words in _ABOUT_KEYS):
                raise
            raise _refusal(error) from error
        model.to(device, dtype).eval().zero_grad()
        check_finite(model, options.lr)
        steps, losses = json.loads(curves.read_text(encoding="utf-8"))
    if options.epochs and not steps:
        raise InputError("The trainer keys allow no step of training. Raise their limits.")
    return losses


def check(options: "Backprop", device: torch.device) -> None:
    module_class(options)
    _logger("optimizer.logger", options.logger, _root(options))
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
