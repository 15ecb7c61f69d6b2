"""Tracing the layers that TorchScript cannot compile from their source."""

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.models.decoder import Decoder
from bcinet.parts import ORIGIN, is_built_in

# What hands a tensor's values to Python, where a trace cannot follow them.
_INTO_PYTHON = ("__bool__", "__float__", "__int__", "item", "tolist", "numpy")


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


class _ValueWatcher(torch.overrides.TorchFunctionMode):
    read = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.read |= getattr(function, "__name__", "") in _INTO_PYTHON
        return function(*args, **(kwargs or {}))


@torch.no_grad()
def reads_values(decoder: Decoder, x: Tensor) -> bool:
    """Whether Python code sees a tensor's values on the way, and so may branch on them."""
    watcher = _ValueWatcher()
    with watcher:
        decoder(x)
    return watcher.read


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


def plug_in_places(decoder: Decoder) -> Iterator[tuple[nn.Module, str]]:
    """The parent and the name of each layer that is not one of bcinet's."""
    for member in decoder.members:
        places = [(member, "head"), (member.front, "preprocess")]
        places += [(b, name) for b in member.front.branches for name in ("filter", "feature")]
        for parent, name in places:
            layer = getattr(parent, name)
            is_ours = is_built_in(type(layer))
            if not (is_ours or isinstance(layer, nn.Identity | torch.jit.ScriptModule)):
                yield parent, name


def with_traced_plug_ins(decoder: Decoder, x: Tensor) -> Decoder:
    """A copy in which each plug-in is traced on what it gets from the trials x."""
    decoder, inputs = copy.deepcopy(decoder), {}
    places = list(plug_in_places(decoder))
    hooks = [
        getattr(*place).register_forward_pre_hook(
            lambda layer, given: inputs.update({layer: given[0].clone()})
        )
        for place in places
    ]
    decoder(x)
    for hook in hooks:
        hook.remove()
    for parent, name in places:
        layer = getattr(parent, name)
        setattr(parent, name, Traced(layer, inputs[layer]).eval())
    return decoder
