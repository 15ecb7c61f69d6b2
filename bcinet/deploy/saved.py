"""Opening an exported decoder."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet.devices import one_thread
from bcinet.errors import InputError
from bcinet.storage import parse_json


class SavedDecoder:
    """A `decoder.pt`, or the run folder that holds one, and its metadata."""

    def __init__(self, path: str | Path) -> None:
        path = Path(path) / "decoder.pt" if Path(path).is_dir() else Path(path)
        if not path.is_file():
            raise InputError(f"There is no file {path}. Name a decoder.pt that bcinet-train wrote.")
        try:
            with zipfile.ZipFile(path) as archive:
                (name,) = (
                    name for name in archive.namelist() if name.endswith("/extra/bcinet.json")
                )
                self.metadata: dict[str, Any] = parse_json(archive.read(name), path)
            with warnings.catch_warnings(), path.open("rb") as file:
                warnings.simplefilter("ignore")
                self._module = torch.jit.load(file, map_location="cpu")
        except InputError:
            raise
        except (zipfile.BadZipFile, ValueError, RuntimeError) as error:
            raise InputError(
                f"{path} is damaged, or is not a TorchScript decoder. Name a decoder.pt that "
                "bcinet-train wrote."
            ) from error

        # Which channels enter the result at all, and which by a signal of their own.
        self.needed: np.ndarray = self._module.montage.matrix.ne(0).any(0).numpy()
        self.decoded = ~np.isin(self.metadata["channels"], self.metadata["ignored_channels"])

    def step(self, x: np.ndarray, state: Tensor | None = None) -> tuple[np.ndarray, Tensor | None]:
        """Probabilities for trials in order, and an adaptive decoder's next state."""
        trials = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
        with torch.no_grad(), one_thread():
            if not self.metadata["adaptive"]:
                return self._module(trials).numpy(), None
            probabilities, state = self._module.step(trials, state)
        return probabilities.numpy(), state
