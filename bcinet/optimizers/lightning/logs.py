"""Lightning's loggers: making them from keys, and sharing one among the fits of a run."""

import copy
import json
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from lightning.pytorch import loggers
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from bcinet import values
from bcinet.errors import InputError, one_line
from bcinet.optimizers.base import TRAINING_LOSS, VALIDATION_LOSS, Curves
from bcinet.parts import instantiate
from bcinet.progress import note
from bcinet.storage.staging import keep_aside

_LOGGERS = {"csv": loggers.CSVLogger, "tensorboard": loggers.TensorBoardLogger}
_KEY = "trainer.logger"
METRICS = {TRAINING_LOSS: "train_loss", VALIDATION_LOSS: "val_loss"}


@contextmanager
def quietly() -> Iterator[None]:
    """Lightning narrates each fit, and a run has many. A profiler's report is asked for."""
    levels = {"pytorch": logging.ERROR, "fabric": logging.ERROR, "pytorch.profilers": logging.INFO}
    with warnings.catch_warnings(), ExitStack() as undo:
        warnings.filterwarnings("ignore", module="lightning")
        for name, level in levels.items():
            logger = logging.getLogger(f"lightning.{name}")
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        yield


def _is_name(choice: object) -> bool:
    return isinstance(choice, str) or choice is True


def make_logger(key: str, choice: object, folder: Path, version: str | None = None) -> Any:
    """`csv` and `tensorboard` write into logs/ in the folder. Anything else stays as it is."""
    if not _is_name(choice):
        return choice
    name = values.one_of(*_LOGGERS)(key, "csv" if choice is True else choice)
    try:
        return _LOGGERS[name](folder, name="logs", version=version)
    except ImportError as error:
        raise InputError(f"{key} needs the package {name}. Install it, or use csv.") from error


def make_way(logger: object) -> None:
    """Lightning's CSV logger replaces these two files, whoever wrote them."""
    if not isinstance(logger, loggers.CSVLogger):
        return
    metrics, hparams = (Path(logger.log_dir, name) for name in ("metrics.csv", "hparams.yaml"))
    header = metrics.read_bytes().partition(b"\n")[0] if metrics.is_file() else b""
    if b"step" not in header.strip().split(b","):
        for path in filter(Path.is_file, (metrics, hparams)):
            keep_aside(path)


@contextmanager
def _worded() -> Iterator[None]:
    """Each service has errors of its own."""
    try:
        with quietly():
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{_KEY} failed ({type(error).__name__}: {one_line(error)[:600].rstrip('.')}). "
            "Check its arguments, and give each run a new logger."
        ) from error


@contextmanager
def _noted(subject: str) -> Iterator[None]:
    """After the training, a logger's fault must cost neither the results nor the real error."""
    try:
        with _worded():
            yield
    except InputError as error:
        note(f"{subject} not logged: {error}")


@contextmanager
def _in_turn() -> Iterator[None]:
    """Workers that start together would each create the experiment, or take one version number."""
    with ExitStack() as held:
        with suppress(OSError):
            held.enter_context(FileLock(Path(tempfile.gettempdir(), "bcinet-logger.lock"), 30))
        yield


class SharedLogger(Logger):
    """A run's logger as one fit's Trainer sees it. The run alone describes and finalises it.

    A spawned process has only a copy of the logger, so its metrics wait in the file `spool`.
    """

    def __init__(self, logger: Logger, prefix: str, spool: Path | None) -> None:
        self.logger, self._prefix, self._spool, self._home = logger, prefix, spool, os.getpid()

    def __getattr__(self, name: str) -> Any:
        # Callbacks reach for `experiment` and the like. Pickle asks before there is a `logger`.
        if name == "logger" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.logger, name)

    @property
    def name(self) -> str | None:
        return self.logger.name

    @property
    def version(self) -> int | str | None:
        return self.logger.version

    @property
    def save_dir(self) -> str | None:
        return self.logger.save_dir

    @property
    def log_dir(self) -> str | None:
        return self.logger.log_dir

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        pass

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self._spool and os.getpid() != self._home:
            with self._spool.open("a", encoding="utf-8") as file:
                print(json.dumps([metrics, step]), file=file)
        else:
            self.logger.log_metrics({self._prefix + k: v for k, v in metrics.items()}, step)

    def pass_on_spooled(self) -> None:
        if self._spool and self._spool.is_file():
            for line in self._spool.read_text("utf-8").splitlines():
                self.log_metrics(*json.loads(line))

    def after_save_checkpoint(self, checkpoint_callback: Any) -> None:
        self.logger.after_save_checkpoint(checkpoint_callback)

    def save(self) -> None:
        self.logger.save()


class RunLog:
    """What `trainer.logger` gets of one run: its keys, its fits' metrics, its scores and its end.

    With `csv` or `tensorboard`, each fit has a folder under logs/, and the run has logs/run. Any
    other logger gets it all, with the fit's name before the metrics of every fit but the `main`
    one. A logger that `is_shared` with other runs is copied, so that each has a record to itself.
    """

    def __init__(self, choice: object, folder: Path | None, main: str, is_shared: bool) -> None:
        self.hyperparameters: dict[str, Any] = {}
        self._name = choice if _is_name(choice) else None
        self._folder, self._main, self._is_shared = folder, main, is_shared
        self._fits: set[str] = set()
        self._has_started = False
        self._loggers: list[Logger] = []
        if self._name:
            logger = make_logger(_KEY, choice, folder or Path(), "run")
            self._loggers = [logger] if folder else []
            if not folder:
                note(
                    f"{_KEY} writes nothing, since this run has no folder. Give "
                    "trainer.default_root_dir, or a logger object."
                )
            return
        for item in choice if isinstance(choice, list) else [choice]:
            with _worded():
                logger = instantiate(item, _KEY)
            if not isinstance(logger, Logger):
                raise InputError(
                    f"{_KEY} holds a {type(logger).__name__}, which is no logger. Give csv, "
                    f"tensorboard, a Lightning logger, or its class as {_KEY}._target_."
                )
            self._loggers.append(copy.copy(logger) if is_shared and logger is item else logger)

    def start(self) -> None:
        """Some services hold one run at a time, so a job of a batch starts at its first record."""
        if self._has_started:
            return
        self._has_started = True
        loggers, self._loggers = self._loggers, []
        for logger in loggers:
            with _in_turn() if self._is_shared and not self._name else nullcontext(), _worded():
                if self._name:
                    make_way(logger)
                logger.log_hyperparams(dict(self.hyperparameters))
            # One that refuses may hold another run, which must not be marked as failed.
            self._loggers.append(logger)

    def for_fit(self, fit: str, scratch: Path | None = None) -> list[Logger]:
        self.start()
        self._fits.add(fit)
        if self._name and self._folder:
            make_way(logger := make_logger(_KEY, self._name, self._folder, fit))
            return [logger]
        stage = fit.removeprefix(self._main).lstrip("-")
        return [
            SharedLogger(logger, stage and f"{stage}/", scratch and scratch / f"metrics_{number}")
            for number, logger in enumerate(self._loggers)
        ]

    def add_curves(self, fit: str, curves: Curves) -> None:
        """The learning curves of a fit that no Trainer has logged."""
        if fit in self._fits or not curves:
            return
        named = {METRICS.get(key, re.sub(r"\W+", "_", key)): curves[key] for key in curves}
        with _noted("The learning curves were"):
            for logger in self.for_fit(fit):
                for epoch in range(max(map(len, named.values()))):
                    row = {key: curve[epoch] for key, curve in named.items() if epoch < len(curve)}
                    logger.log_metrics(row | {"epoch": epoch}, epoch)
                logger.finalize("success")

    def end(self, scores: Mapping[str, float], status: str) -> None:
        # Files cannot show a failure, and those of the folder's earlier run are still wanted.
        if self._name and not (self._has_started or scores):
            return
        with _noted("The run's end was"), ExitStack() as ending:
            self.start()
            loggers, self._loggers = self._loggers, []
            for logger in loggers:
                ending.callback(logger.finalize, status)
            for logger in loggers if scores else ():
                logger.log_metrics(dict(scores), 0)
