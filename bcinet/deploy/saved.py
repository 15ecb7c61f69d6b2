"""Opening an exported decoder, and what that needs of torch."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet import storage
from bcinet.devices import one_thread
from bcinet.errors import InputError, in_words
from bcinet.storage import parse_json

# torch 2.6 cannot export an FFT with an open batch size, and every band filter has one.
PT2_TORCH = "2.7"
# Earlier ones fail beside today's onnx-ir, which they do not bound.
ONNXSCRIPT = "0.6.1"
WITHOUT_TORCHSCRIPT = "2.16"


def _is_older(found: str, wanted: str) -> bool:
    """A vendor's build, such as 2.7.0a0+git1234, counts as its release."""
    numbers = [list(map(int, re.findall(r"\d+", text))) for text in (found, wanted)]
    return numbers[0] < numbers[1]


def check_torchscript(purpose: str, *functions: str) -> None:
    if missing := [f"torch.jit.{name}" for name in functions if not hasattr(torch.jit, name)]:
        raise InputError(
            f"{purpose} needs {in_words(missing)}, which torch {torch.__version__} lacks. "
            f'Install a torch that has TorchScript: pip install "torch<{WITHOUT_TORCHSCRIPT}"'
        )


def check_versions(formats: Sequence[str]) -> None:
    if "torchscript" in formats:
        check_torchscript("Writing decoder.pt", "script", "trace", "save", "load")
    if "pt2" in formats and _is_older(torch.__version__, PT2_TORCH):
        raise InputError(
            f"export=pt2 needs torch {PT2_TORCH} or later, and this is {torch.__version__}. "
            "Upgrade torch, or use export=torchscript or export=onnx."
        )
    if "onnx" in formats and _is_older(found := version("onnxscript"), ONNXSCRIPT):
        raise InputError(
            f"export=onnx needs onnxscript {ONNXSCRIPT} or later, and this is {found}. "
            'In the bcinet folder, run: pip install ".[onnx]"'
        )


def for_onnx(program: torch.export.ExportedProgram) -> torch.export.ExportedProgram:
    """torch 2.6 cannot translate batch normalisation, but it can translate its arithmetic."""
    if not _is_older(torch.__version__, "2.7"):
        return program
    steps = [torch.ops.aten._native_batch_norm_legit_no_training]
    steps += [torch.ops.aten._native_batch_norm_legit]
    return program.run_decompositions(torch._decomp.get_decompositions(steps))


class SavedDecoder:
    """A `decoder.pt`, or the run folder that holds one, and its metadata."""

    def __init__(self, path: str | Path) -> None:
        self.path = path = self.find(Path(path))
        # Read once, so that what is checked is what is loaded.
        content = path.read_bytes()
        try:
            members = storage.unpack(content)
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
