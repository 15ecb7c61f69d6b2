"""A fit's folder of checkpoints: the one to resume from, or the weights with which it ended."""

import pickle
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from bcinet import archives
from bcinet.progress import note
from bcinet.staging import keep_aside, staged_folder
from bcinet.storage import FORMAT
from bcinet.training.optimizer import Curves

_FINISHED = "finished.pt"


def _load(path: Path) -> dict[str, Any]:
    """The file's content, or nothing if it is damaged or not bcinet's."""
    try:
        archives.unpack(path.read_bytes())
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
