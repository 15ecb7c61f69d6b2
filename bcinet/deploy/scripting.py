"""Tracing the layers that TorchScript cannot compile from their source."""

import copy
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.models.decoder import Decoder
from bcinet.parts import ORIGIN
from bcinet.training.plug_ins import REFUSALS, inputs_of, name_of, plug_in_places

# What hands a tensor's values to Python, where a trace cannot follow them.
_TO_BOOL = ("__bool__", "__contains__", "allclose", "equal", "is_nonzero")
_TO_NUMBERS = ("__array__", "__float__", "__index__", "__int__", "item", "numpy", "tolist")


def _hide_failing_properties(module: nn.Module) -> None:
    """The tracer reads every attribute, and braindecode's properties raise for what is not set."""
    kind, failing = type(module), []
    for name, _ in inspect.getmembers_static(kind, lambda member: isinstance(member, property)):
        try:
            getattr(module, name)
        except Exception:
            failing.append(name)
    if failing:
        module.__class__ = type(kind.__name__, (kind,), dict.fromkeys(failing))


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) and value.layout == torch.strided else []


class _ValueWatcher(torch.overrides.TorchFunctionMode):
    """Lists where Python reads a value that comes from x. Read number `flip` is answered wrongly.

    A layer's own constants are the same for every trial, so it may read those.
    """

    def __init__(self, x: Tensor, flip: int | None = None) -> None:
        super().__init__()
        # By memory, which views share. Holding the tensors keeps it from being reused.
        self._from_x, self._flip = {x.untyped_storage().data_ptr(): x}, flip
        self.reads: list[str] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        given = _tensors([args, list((kwargs or {}).values())])
        if not any(own.untyped_storage().data_ptr() in self._from_x for own in given):
            return result
        for own in _tensors(args[0] if name == "__setitem__" else result):
            self._from_x[own.untyped_storage().data_ptr()] = own
        if name in _TO_BOOL or name in _TO_NUMBERS:
            self.reads.append(name)
            return not result if len(self.reads) - 1 == self._flip else result
        return result


def _only_asserts(layer: nn.Module, x: Tensor, read: int) -> bool:
    try:
        with _ValueWatcher(x := x.clone(), flip=read):
            layer(x)
    except REFUSALS:
        return True
    return False


def _reads_values(layer: nn.Module, x: Tensor) -> bool:
    """Whether its Python code sees the input's values, for more than a check that raises."""
    with _ValueWatcher(given := x.clone()) as watcher:
        layer(given)
    reads = enumerate(watcher.reads)
    return not all(name in _TO_BOOL and _only_asserts(layer, x, read) for read, name in reads)


def _holds_for_other_sizes(traced: nn.Module, layer: nn.Module, x: Tensor) -> bool:
    """A branch may also hang on a shape that the values decide, such as that of `x[x > 50]`."""
    for other in (1e3 * x, -1e3 * x, 1e-3 * x):
        try:
            expected = layer(other.clone())
        except REFUSALS:
            continue
        tolerance = 1e-3 * float(expected.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(traced(other), expected, 1e-3, tolerance, equal_nan=True):
            return False
    return True


class Traced(nn.Module):
    """A layer as its recorded operations. It keeps the layer's origin, which tracing would lose.

    With an example of one trial, it takes trials one by one. That serves a layer whose trace has
    the number of trials built in.
    """

    def __init__(self, layer: nn.Module, example: Tensor) -> None:
        super().__init__()
        for module in layer.modules():
            _hide_failing_properties(module)
        self.layer = torch.jit.trace(layer, example, check_trace=False)
        self.one_by_one = len(example) == 1
        setattr(self, ORIGIN, getattr(layer, ORIGIN, ""))

    def forward(self, x: Tensor) -> Tensor:
        if self.one_by_one:
            return torch.cat([self.layer(trial) for trial in x.split(1)])
        return self.layer(x)


def _scriptable(layer: nn.Module, x: Tensor) -> nn.Module:
    """The layer's trace, or the layer itself if only its compiled source can keep its branches."""
    if not _reads_values(layer, x):
        traced = Traced(layer, x.clone()).eval()
        if _holds_for_other_sizes(traced, layer, x):
            return traced
    try:
        torch.jit.script(layer)
    except Exception as error:
        raise ValueError(
            f"{name_of(layer)} reads its input's values in Python and cannot be compiled, and a "
            "trace would keep only one path through its code"
        ) from error
    return layer


def with_traced_plug_ins(decoder: Decoder, x: Tensor) -> Decoder:
    """A copy in which each plug-in is traced on what it gets from the trials x."""
    decoder = copy.deepcopy(decoder)
    places = list(plug_in_places(decoder.members))
    inputs = inputs_of([getattr(*place) for place in places], decoder, x)
    for parent, name in places:
        layer = getattr(parent, name)
        setattr(parent, name, _scriptable(layer, inputs[layer]))
    return decoder
