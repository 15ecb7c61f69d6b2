"""Finding the checkpoint from which a fit may resume."""

import hashlib
import pickle
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bcinet.progress import note
from bcinet.storage import FORMAT


def fit_digest(tensors: Iterable[Tensor], options: Any) -> str:
    """Equal only for fits of the same starting weights, trials, labels and options.

    Resuming any other fit's checkpoint could carry in what it learnt from this one's test trials.
    """
    digest = hashlib.sha256(str(options).encode())
    for tensor in tensors:
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def resumable(folder: Path, digest: str, epochs: int) -> Path | None:
    """The latest whole checkpoint in `folder` of this very fit, within its number of epochs."""
    paths = sorted(folder.glob("*.ckpt"), key=lambda path: path.stat().st_mtime_ns, reverse=True)
    for path in paths:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            mark, epoch = checkpoint["bcinet"], checkpoint["epoch"]
            whole = "optimizer_states" in checkpoint
        except (OSError, RuntimeError, EOFError, LookupError, TypeError, pickle.UnpicklingError):
            continue
        within = epochs < 0 or epoch < epochs
        if whole and within and mark["format"] <= FORMAT and mark["fit"] == digest:
            note(f"Resuming from {path}, after epoch {epoch + 1}.")
            return path
    if paths:
        note(
            f"The checkpoints in {folder} are damaged, or of other trials or settings, so this fit "
            "starts afresh. They are kept. With a scheduler, the number of epochs is such a "
            "setting."
        )
    return None
