"""The one module that names `torch.jit`, which PyTorch has deprecated and some releases lack."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

_Method = TypeVar("_Method", bound=Callable[..., Any])
# The words of messages.
PLAIN_LOAD = "torch.jit.load"
INSTALL = 'install a torch that has TorchScript (pip install "torch<2.16")'


def is_available() -> bool:
    functions = ("script", "trace", "save", "load")
    return hasattr(torch, "jit") and all(hasattr(torch.jit, name) for name in functions)


# The compiler knows this very function, and leaves out a block that it rules out.
is_scripting: Callable[[], bool] = torch.jit.is_scripting if is_available() else lambda: False


def export(method: _Method) -> _Method:
    """Have a method compiled although `forward` does not call it."""
    if is_available():
        torch.jit.export(method)
    return method


def is_compiled(layer: nn.Module) -> bool:
    return is_available() and isinstance(layer, torch.jit.ScriptModule)


def unoptimised() -> contextlib.AbstractContextManager[object]:
    """The optimiser would pause a module's first calls, and change their last digits."""
    return torch.jit.optimized_execution(False) if is_available() else contextlib.nullcontext()


def script(model: nn.Module) -> Any:
    return torch.jit.script(model)


def trace(model: nn.Module, example: Tensor) -> Any:
    return torch.jit.trace(model, example, check_trace=False)


def save(module: Any) -> bytes:
    buffer = io.BytesIO()
    torch.jit.save(module, buffer)
    return buffer.getvalue()


def load(content: bytes) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.load(io.BytesIO(content), map_location="cpu")
