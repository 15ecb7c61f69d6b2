"""A fit's checkpoints, and what makes two fits the same, so that one may resume the other.

Resuming any other fit could carry in what it learnt from this one's test trials.
"""

import hashlib
import inspect
import pickle
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch import callbacks
from torch import Tensor, nn

from bcinet import storage
from bcinet.devices import evaluating, seeded
from bcinet.optimizers.base import Curves, DescentOptions
from bcinet.optimizers.lightning.module import DecoderModule
from bcinet.parts import ORIGIN
from bcinet.progress import note
from bcinet.sources import LIBRARIES, source_hashes
from bcinet.storage import FORMAT
from bcinet.storage.staging import keep_aside, staged_folder

# Trainer arguments that only end a fit or show it, so that a checkpoint may resume under others.
_FREE_ARGUMENTS = (
    "max_epochs max_time logger log_every_n_steps enable_progress_bar enable_model_summary "
    "default_root_dir profiler"
)
# Callbacks that only watch a fit.
_WATCHERS = (
    callbacks.Checkpoint,
    callbacks.DeviceStatsMonitor,
    callbacks.LearningRateMonitor,
    callbacks.ModelSummary,
    callbacks.ProgressBar,
)


def _contents(value: object, holders: tuple[int, ...] = ()) -> object:
    """The plain values that an object holds, without the addresses that its repr would show."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, partial):
        inner = [value.func, value.args, value.keywords]
    elif inspect.isfunction(value):
        inner = [value.__code__.co_consts, inspect.getclosurevars(value).nonlocals]
    elif isinstance(value, dict):
        inner = list(value.items())
    elif isinstance(value, Callback):
        inner = [getattr(value, ORIGIN, None) or vars(value)]
    else:
        inner = list(value) if isinstance(value, list | tuple) else []
    holders += (id(value),)
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return name, [_contents(item, holders) for item in inner if id(item) not in holders]


def _source_hashes(parts: Iterable[object]) -> list[str]:
    """Of the code of each user's class among the parts, and of its parents."""
    kinds = {kind for part in parts for kind in type(part).__mro__}
    # A new release of a library does not cost a fit its checkpoints.
    users = [kind for kind in kinds if kind.__module__.partition(".")[0] not in LIBRARIES]
    return sorted({digest for kind in users for digest in source_hashes(kind)})


def fit_digest(options: DescentOptions, module: DecoderModule, x: Tensor, y: Tensor) -> str:
    """Equal only for fits of the same code, starting weights, trials, labels and options."""
    steering = [c for c in options.callbacks if not isinstance(c, _WATCHERS)]
    described = [
        dict(module.hparams),
        [options.batch_size, options.seed, options.patience, options.validation],
        options.holds_back_trials(),
        {k: v for k, v in options.trainer.items() if k not in _FREE_ARGUMENTS.split()},
        str(module),
        [getattr(layer, ORIGIN, None) for layer in module.modules()],
        [_contents(part) for part in (options.scheduler, *steering)],
        _source_hashes([*module.modules(), *steering]),
    ]
    if options.scheduler or options.module or steering:
        # These may lay their work out over the whole fit, so it cannot be lengthened.
        described.append(options.max_epochs)
    if options.augment:
        described.append(_contents(options.augment))
    device = next(module.parameters(), x).device
    # The first logits show a change in code that has no file, as in a notebook.
    with seeded(0, device), evaluating(module.model):
        logits = module.model(x[:2].to(device))
    digest = hashlib.sha256(str(described).encode())
    trials = x, y, *(options.validation_trials or ())
    for tensor in (logits, *module.parameters(), *module.buffers(), *trials):
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


_FINISHED = "finished.pt"


def _load(path: Path) -> dict[str, Any]:
    """The file's content, or nothing if it is damaged or not bcinet's."""
    try:
        storage.unpack(path.read_bytes())
        content = torch.load(path, map_location="cpu", weights_only=True)
        return content if content["bcinet"]["format"] <= FORMAT else {}
    except zipfile.BadZipFile:
        note(f"{path} is damaged, so it is not used.")
        return {}
    except (OSError, RuntimeError, EOFError, LookupError, TypeError, pickle.UnpicklingError):
        return {}


@dataclass(frozen=True)
class Checkpoints:
    """Those in `folder` of the fit with this `digest`, which is to end at `epochs` or `max_time`.

    Lightning's last checkpoint comes before the hooks that end a fit, such as the one that swaps in
    averaged weights. So a finished fit keeps its weights in a file of their own.
    """

    folder: Path
    digest: str
    epochs: int
    max_time: str

    def _read(self, path: Path) -> dict[str, Any]:
        """The file's content, or nothing if it is damaged or of another fit."""
        content = _load(path)
        return content if content and content["bcinet"].get("fit") == self.digest else {}

    def keep_finished(self, module: nn.Module, curves: Curves) -> None:
        content = {
            "bcinet": {"format": FORMAT, "fit": self.digest},
            "limits": [self.epochs, self.max_time],
            "state_dict": module.state_dict(),
            "curves": curves,
        }
        if (self.folder / _FINISHED).is_file() and not _load(self.folder / _FINISHED):
            keep_aside(self.folder / _FINISHED)
        with staged_folder(self.folder) as stage:
            torch.save(content, stage / _FINISHED)

    def restore_finished(self, module: nn.Module) -> Curves | None:
        """If this fit has ended before, give `module` its last weights, and return its curves."""
        content = self._read(self.folder / _FINISHED)
        if content.get("limits") != [self.epochs, self.max_time]:
            return None
        note(f"This fit has already ended, so its weights are taken from {self.folder}.")
        module.load_state_dict(content["state_dict"])
        return content["curves"]

    def resumable(self) -> Path | None:
        """The latest whole checkpoint that has an epoch left to train."""
        paths = sorted(self.folder.glob("*.ckpt"), key=lambda path: -path.stat().st_mtime_ns)
        for path in paths:
            content = self._read(path)
            if "optimizer_states" in content and not 0 <= self.epochs <= content["epoch"] + 1:
                where = f"after epoch {content['epoch'] + 1}"
                if not content["bcinet"]["at_epoch_end"]:
                    where = (
                        f"within epoch {content['epoch'] + 1}. That epoch's minibatches will "
                        "differ from those of an unbroken fit"
                    )
                note(f"Resuming from {path}, {where}.")
                return path
        if paths:
            note(
                f"The checkpoints in {self.folder} are damaged, or of other trials, code or "
                "settings, so this fit starts afresh. They are kept. With a scheduler, or another "
                "callback, the number of epochs is such a setting."
            )
        return None
