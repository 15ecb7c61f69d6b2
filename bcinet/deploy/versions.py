"""What the exporters need of torch and of the onnx extra, and what older releases need of them."""

import re
from collections.abc import Sequence
from importlib.metadata import version

import torch

from bcinet.errors import InputError, in_words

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
