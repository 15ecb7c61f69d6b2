"""Building a Lightning Trainer from `Backprop`'s options."""

import copy
import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import loggers
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

from bcinet import values
from bcinet.errors import InputError, one_line, suggestion
from bcinet.optimizers.base import DescentOptions
from bcinet.storage.staging import keep_aside

_LOGGERS = {"csv": loggers.CSVLogger, "tensorboard": loggers.TensorBoardLogger}
# Lightning's own ddp runs the whole command again in each process, sweep and files included.
_SPAWNING = {
    "ddp": "ddp_spawn",
    "ddp_find_unused_parameters_true": "ddp_spawn_find_unused_parameters_true",
    "ddp_find_unused_parameters_false": "ddp_spawn_find_unused_parameters_false",
}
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
def quietly() -> Iterator[None]:
    """Lightning narrates each fit, and a run has many. A profiler's report is asked for."""
    levels = {"pytorch": logging.ERROR, "fabric": logging.ERROR, "pytorch.profilers": logging.INFO}
    wanted = {logging.getLogger(f"lightning.{name}"): level for name, level in levels.items()}
    before = {logger: logger.level for logger in wanted}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger, level in wanted.items():
                logger.setLevel(level)
            yield
        finally:
            for logger, level in before.items():
                logger.setLevel(level)


def _make_way(folder: Path) -> None:
    """Lightning's CSV logger replaces these two files, whoever wrote them."""
    metrics = folder / "metrics.csv"
    header = metrics.read_bytes().partition(b"\n")[0] if metrics.is_file() else b""
    if b"step" not in header.strip().split(b","):
        for path in filter(Path.is_file, (metrics, folder / "hparams.yaml")):
            keep_aside(path)


def make_logger(key: str, choice: Any, folder: Path, **options: Any) -> Any:
    if not (isinstance(choice, str) or choice is True):
        return choice
    name = values.one_of(*_LOGGERS)(key, "csv" if choice is True else choice)
    try:
        return _LOGGERS[name](folder, **options)
    except ImportError as error:
        raise InputError(f"{key} needs the package {name}. Install it, or use csv.") from error


def root_folder(options: DescentOptions) -> Path:
    return Path(options.trainer.get("default_root_dir") or options.folder or ".")


def max_epochs(options: DescentOptions) -> int:
    return options.trainer.get("max_epochs", options.epochs)


def user_callbacks(options: DescentOptions) -> list[Callback]:
    for callback in options.callbacks:
        if not isinstance(callback, Callback):
            raise InputError(
                f"{type(callback).__name__} is not a callback. Give a subclass of "
                "lightning.Callback, as callbacks.NAME._target_=package.Class."
            )
    callbacks = list(options.callbacks)
    saving = [callback for callback in callbacks if isinstance(callback, ModelCheckpoint)]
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
            folder = Path(saver.dirpath or root_folder(options) / "checkpoints") / options.name
            saver.dirpath = os.path.realpath(folder)
    return callbacks


def needs_validation(options: DescentOptions) -> bool:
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


def make_trainer(
    options: DescentOptions, device: torch.device, built_in: list[Callback]
) -> Trainer:
    """A Trainer with the user's arguments and callbacks, and `built_in` before them."""
    callbacks = [*built_in, *user_callbacks(options)]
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
    place = {"name": "logs", "version": options.name or None}
    logger = make_logger(
        "trainer.logger", arguments.get("logger", False), root_folder(options), **place
    )
    if isinstance(logger, loggers.CSVLogger) and options.name:
        _make_way(Path(logger.log_dir))
    arguments |= {
        "logger": DummyLogger() if logger and options.name is None else logger,
        "default_root_dir": root_folder(options),
        "enable_checkpointing": any(isinstance(c, ModelCheckpoint) for c in callbacks),
    }
    if arguments.get("num_nodes", 1) != 1:
        raise InputError(
            "trainer.num_nodes must be 1, since bcinet starts its processes itself. For several "
            "machines, give bcinet.DecoderModule to a Trainer of your own."
        )
    try:
        with quietly():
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
        OverflowError,
    ) as error:
        raise refusal(error) from error


def refusal(error: Exception) -> InputError:
    detail = one_line(error)[:400].rstrip(".")
    return InputError(f"Lightning refused: {detail}. Check the trainer and callbacks keys.")


@contextmanager
def keeping_determinism() -> Iterator[None]:
    """A Trainer sets torch's mode for the whole process."""
    strict = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        yield
    finally:
        if strict != torch.are_deterministic_algorithms_enabled():
            torch.use_deterministic_algorithms(strict, warn_only=warn_only)
