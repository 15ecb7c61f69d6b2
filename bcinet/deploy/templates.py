"""Compiling a decoder's structure to TorchScript once, for all decoders that share it."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.parts import is_built_in

_KEPT = 16
_MODULES_OWN = frozenset(vars(nn.Module())) - {"training"}
_templates: OrderedDict[Hashable, Any] = OrderedDict()


def _state(layer: nn.Module) -> dict[str, Any]:
    plain = {name: value for name, value in vars(layer).items() if name not in _MODULES_OWN}
    return plain | layer._parameters | layer._buffers


def _kind(value: Any) -> Any:
    """All that TorchScript's type for a value depends on."""
    if isinstance(value, Tensor):
        return type(value)
    if isinstance(value, dict):
        return dict, tuple((name, _kind(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        kinds = tuple(map(_kind, value))
        return type(value), kinds if isinstance(value, tuple) else frozenset(kinds)
    return type(value)


def _structure(model: nn.Module) -> tuple[Any, ...] | None:
    """None unless the code is independent of every value. Torch's layers compile theirs in."""
    layers = dict(model.named_modules(remove_duplicate=False))
    for kind in map(type, layers.values()):
        is_plain = is_built_in(kind) and not hasattr(kind, "__constants__")
        if not is_plain and kind not in (nn.Identity, nn.ModuleList):
            return None
    return tuple((name, type(layer), _kind(_state(layer))) for name, layer in layers.items())


def scripted(model: nn.Module) -> Any:
    """As `torch.jit.script`, but the result holds only until the next call."""
    if (structure := _structure(model)) is None:
        return torch.jit.script(model)
    if (template := _templates.pop(structure, None)) is None:
        template = torch.jit.script(model)
    else:
        copies = dict(template.named_modules(remove_duplicate=False))
        for name, layer in model.named_modules(remove_duplicate=False):
            for attribute, value in _state(layer).items():
                if copies[name]._c.hasattr(attribute):
                    setattr(copies[name], attribute, value)
    _templates[structure] = template
    if len(_templates) > _KEPT:
        _templates.popitem(last=False)
    return template
