"""Opening an exported decoder."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet import archives
from bcinet.deploy.versions import check_torchscript
from bcinet.devices import one_thread
from bcinet.errors import InputError
from bcinet.storage import parse_json


class SavedDecoder:
    """A `decoder.pt`, or the run folder that holds one, and its metadata."""

    def __init__(self, path: str | Path) -> None:
        self.path = path = self.find(Path(path))
        # Read once, so that what is checked is what is loaded.
        content = path.read_bytes()
        try:
            members = archives.unpack(content)
        except zipfile.BadZipFile as error:
            raise InputError(
                f"{path} is damaged, or is not a TorchScript decoder ({str(error)[:200]}). Copy it "
                "again from where bcinet-train wrote it, or train it again."
            ) from error
        if "prior.json" in members:
            raise InputError(
                f"{path} is a prior, not a decoder. Train from it: transfer.prior={path}."
            )
        check_torchscript(f"Opening {path}", "load")
        self._records = {k.partition("/extra/")[2]: v for k, v in members.items() if "/extra/" in k}
        try:
            if not (metadata := self.record("bcinet.json")):
                raise ValueError("no metadata")
            self.metadata: dict[str, Any] = metadata
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.module = torch.jit.load(io.BytesIO(content), map_location="cpu")
            # Which channels enter the result at all, and which by a signal of their own.
            self.needed: np.ndarray = self.module.montage.matrix.ne(0).any(0).numpy()
            self.decoded = ~np.isin(metadata["channels"], metadata["ignored_channels"])
        except InputError:
            raise
        except (ValueError, RuntimeError, LookupError, AttributeError) as error:
            raise InputError(
                f"{path} is damaged, or is not a TorchScript decoder. Name a decoder.pt that "
                "bcinet-train wrote."
            ) from error

    @staticmethod
    def find(path: Path) -> Path:
        path = path / "decoder.pt" if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"There is no file {path}. Name a decoder.pt that bcinet-train wrote.")
        return path

    def record(self, name: str) -> dict[str, Any] | None:
        """One of the JSON files that lie inside the decoder's."""
        return parse_json(self._records[name], self.path, name) if name in self._records else None

    def step(self, x: np.ndarray, state: Tensor | None = None) -> tuple[np.ndarray, Tensor | None]:
        """Probabilities for trials in order, and an adaptive decoder's next state."""
        trials = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
        with torch.no_grad(), one_thread():
            if not self.metadata["adaptive"]:
                return self.module(trials).numpy(), None
            probabilities, state = self.module.step(trials, state)
        return probabilities.numpy(), state
