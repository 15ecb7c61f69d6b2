"""Running `Backprop` through a Lightning Trainer, which is built from its options."""

import atexit
import copy
import inspect
import json
import os
import re
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from bcinet import progress, values
from bcinet.devices import seeded
from bcinet.errors import InputError, one_line, suggestion
from bcinet.optimizers.base import (
    TRAINING_LOSS,
    Curves,
    DescentOptions,
    check_finite,
    class_weights,
)
from bcinet.optimizers.lightning.checkpoints import Checkpoints, fit_digest
from bcinet.optimizers.lightning.logs import METRICS, SharedLogger, make_logger, make_way, quietly
from bcinet.optimizers.lightning.module import DecoderModule, TrialsDataModule
from bcinet.parts import dotted_name, locate
from bcinet.storage import FORMAT

# Lightning's own ddp runs the whole command again in each process, sweep and files included.
_SPAWNING = {
    "ddp": "ddp_spawn",
    "ddp_find_unused_parameters_true": "ddp_spawn_find_unused_parameters_true",
    "ddp_find_unused_parameters_false": "ddp_spawn_find_unused_parameters_false",
}
_OF_BAD_ARGUMENTS = ValueError, TypeError, RuntimeError, ImportError, AttributeError, OverflowError
# Trainer arguments that Lightning reads only once it trains, or does not bound.
_PARSERS = {
    "max_epochs": values.whole(-1, 10**6),
    "max_steps": values.whole(-1),
    "min_epochs": values.whole(0, 10**6),
    "min_steps": values.whole(0),
    "accumulate_grad_batches": values.whole(),
    "check_val_every_n_epoch": values.whole(),
    "log_every_n_steps": values.whole(0),
    "num_sanity_val_steps": values.whole(-1),
    "devices": values.limited(values.anything, 256),
    "gradient_clip_val": values.number(0, 1e30),
}


@contextmanager
def _contained() -> Iterator[None]:
    """A Trainer sets torch's deterministic mode for the whole process."""
    strict = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    with quietly():
        try:
            yield
        finally:
            if strict != torch.are_deterministic_algorithms_enabled():
                torch.use_deterministic_algorithms(strict, warn_only=warn_only)


def _savers(callbacks: list[Callback]) -> list[ModelCheckpoint]:
    return [callback for callback in callbacks if isinstance(callback, ModelCheckpoint)]


def _user_callbacks(options: DescentOptions) -> list[Callback]:
    for callback in options.callbacks:
        if not isinstance(callback, Callback):
            raise InputError(
                f"{type(callback).__name__} is not a callback. Give a subclass of "
                "lightning.Callback, as callbacks.NAME._target_=package.Class."
            )
    callbacks = list(options.callbacks)
    saving = _savers(callbacks)
    if saving and options.trainer.get("enable_checkpointing") is False:
        raise InputError("trainer.enable_checkpointing=false forbids a checkpoint. Leave one out.")
    if options.trainer.get("enable_checkpointing") and not saving:
        callbacks.append(ModelCheckpoint(save_last=True))
    if options.name is None:
        return [callback for callback in callbacks if not isinstance(callback, ModelCheckpoint)]
    for index, callback in enumerate(callbacks):
        if isinstance(callback, ModelCheckpoint) and options.name:
            # Each of a run's fits has a folder of its own.
            callbacks[index] = saver = copy.deepcopy(callback)
            folder = Path(saver.dirpath or options.root_folder / "checkpoints") / options.name
            saver.dirpath = os.path.realpath(folder)
    return callbacks


def checked_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of `trainer`, which are passed on to Lightning's Trainer."""
    known = [f"trainer.{name}" for name in inspect.signature(Trainer).parameters]
    checked = dict(arguments)
    for name, value in arguments.items():
        if (key := f"trainer.{name}") not in known:
            raise InputError(
                f"There is no key {key}.{suggestion(key, known)} The keys of trainer are the "
                "arguments of Lightning's Trainer."
            )
        if name in _PARSERS and value is not None:
            checked[name] = _PARSERS[name](key, value)
    if isinstance(limit := arguments.get("max_time"), int | float):
        raise InputError(f"trainer.max_time={limit} has no unit. Write it as DD:HH:MM:SS.")
    return checked


def _trainer_logger(options: DescentOptions, scratch: Path | None = None) -> Any:
    if options.log and scratch:
        return options.log(scratch) or DummyLogger()
    choice = options.trainer.get("logger", False)
    logger = make_logger("trainer.logger", choice, options.root_folder, options.name or None)
    if options.name is None:
        # Some callbacks refuse to work without one.
        return DummyLogger() if logger or options.callbacks else False
    if options.name:
        make_way(logger)
    return logger


def _make_trainer(
    options: DescentOptions, device: torch.device, built_in: list[Callback], logger: Any
) -> Trainer:
    """A Trainer with the user's arguments and callbacks, and `built_in` before them."""
    callbacks = [*built_in, *_user_callbacks(options)]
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
    arguments |= checked_arguments(options.trainer)
    arguments |= {
        "logger": logger,
        "default_root_dir": options.root_folder,
        "enable_checkpointing": bool(_savers(callbacks)),
    }
    if arguments.get("num_nodes", 1) != 1:
        raise InputError(
            "trainer.num_nodes must be 1, since bcinet starts its processes itself. For several "
            "machines, give bcinet.DecoderModule to a Trainer of your own."
        )
    try:
        strategy = arguments.get("strategy", "auto")
        if strategy == "auto" and arguments["devices"] not in (1, [device.index or 0]):
            several = Trainer(**arguments, callbacks=list(callbacks)).num_devices > 1
            strategy = "ddp" if several else strategy
        arguments["strategy"] = _SPAWNING.get(strategy, strategy)
        return Trainer(**arguments, callbacks=callbacks)
    except (MisconfigurationException, *_OF_BAD_ARGUMENTS) as error:
        raise _refusal(error) from error


def _refusal(error: Exception) -> InputError:
    detail = one_line(error)[:400].rstrip(".")
    return InputError(f"Lightning refused: {detail}. Check the trainer and callbacks keys.")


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
        losses = {name: float(metrics[key]) for name, key in METRICS.items() if key in metrics}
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
            self.best_state = copy.deepcopy(pl_module.state_dict())

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best_state:
            pl_module.load_state_dict(self.best_state)


class _FitIdentity(Callback):
    """Marks checkpoints with a digest of their fit, and seeds each process that is spawned."""

    def __init__(self, digest: str, seed: int) -> None:
        self.digest, self.seed, self.at_epoch_end = digest, seed, True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.world_size > 1:
            torch.manual_seed(self.seed + trainer.global_rank)
            # A spawned process does not inherit the filters that keep Lightning's tips away.
            warnings.filterwarnings("ignore", module="lightning")
            # Gloo aborts the process if its threads still hold a tensor as Python shuts down.
            atexit.register(time.sleep, 0.5)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int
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
_ABOUT_KEYS = re.compile("conditioned on metric|`val_check_interval`")


def _module_class(options: DescentOptions) -> type[DecoderModule]:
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


def train(
    options: DescentOptions,
    model: nn.Module,
    x: Tensor,
    y: Tensor,
    sample_weight: Tensor | None = None,
) -> Curves:
    like = next(model.parameters(), x)
    device, dtype = x.device if like.device.type == "cpu" else like.device, like.dtype
    with seeded(options.seed, device):
        arguments = {name: getattr(options, name) for name in _MODULE_OPTIONS}
        module = _module_class(options)(model, **arguments)
    savers, checkpoints = _savers(_user_callbacks(options)), None
    # Only a run's named fits resume by themselves.
    if savers and options.name:
        folder, max_time = Path(str(savers[0].dirpath)), str(options.trainer.get("max_time"))
        targets = y if sample_weight is None else torch.stack([y, sample_weight.to(y.device)])
        digest = fit_digest(options, module, x, targets)
        checkpoints = Checkpoints(folder, digest, options.max_epochs, max_time)
        if (finished := checkpoints.restore_finished(module)) is not None:
            if options.log:
                # This claims the fit's earlier logs, which its bare curves would replace.
                options.log(None)
            model.eval()
            return finished
    share, size = options.validation if options.holds_back_trials() else None, options.batch_size
    data = TrialsDataModule(
        x,
        y,
        validation=options.validation_trials or share,
        batch_size=size,
        seed=options.seed,
        augment=options.augment,
        sample_weight=sample_weight,
    )
    module.class_weights = class_weights(data.training_trials[1], int(y.max()) + 1, options.balance)
    # Batch normalisation may have nothing to measure in a batch of one trial.
    data.drop_last = len(data.training_trials[1]) % size == 1 and any(
        isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in model.modules()
    )
    logger = make_logger("optimizer.logger", options.logger, options.root_folder)
    shown = progress.hidden if options.trainer.get("enable_progress_bar") else progress.track
    with (
        tempfile.TemporaryDirectory() as scratch,
        shown("Training", max(options.max_epochs, 0)) as advance,
        seeded(options.seed, device),
        torch.enable_grad(),
        _contained(),
    ):
        curves = Path(scratch) / "curves.json"
        built_in = [
            _FitIdentity(checkpoints.digest if checkpoints else "", options.seed),
            LearningCurves(curves, advance, None if options.name is None else logger),
        ]
        if options.patience:
            built_in.append(StopAtBest(options.patience))
        trainer = _make_trainer(options, device, built_in, _trainer_logger(options, Path(scratch)))
        checkpoint = checkpoints.resumable() if checkpoints else None
        try:
            trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
        except SystemExit:
            # Lightning answers Ctrl-C by ending the process, which is its caller's decision.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            if isinstance(error, MisconfigurationException) or _ABOUT_KEYS.search(str(error)):
                raise _refusal(error) from error
            raise
        for shared in trainer.loggers:
            if isinstance(shared, SharedLogger):
                shared.pass_on_spooled()
        model.to(device, dtype).eval().zero_grad()
        check_finite(model, options.lr)
        steps, losses = json.loads(curves.read_text(encoding="utf-8"))
    if options.epochs and not steps:
        raise InputError("The trainer keys allow no step of training. Raise their limits.")
    if checkpoints:
        checkpoints.keep_finished(module, losses)
    return losses


def check(options: DescentOptions, device: torch.device) -> None:
    _module_class(options)
    make_logger("optimizer.logger", options.logger, options.root_folder)
    with _contained():
        _make_trainer(options, device, [], _trainer_logger(options))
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
