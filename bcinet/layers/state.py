"""What layers share: their promises, plain arguments, and tensors whose shape `fit` decides."""

import math
from contextlib import suppress
from types import EllipsisType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import values

# None is an axis of any size, and a leading ... is any number of axes.
Shape = tuple[int | EllipsisType | None, ...]


def declared(layer: object, name: str) -> Any:
    """An attribute of a class, or of an instance's class, if that very class sets it, or else None.

    A subclass may compute something else, so it inherits neither its parent's promises nor its
    description.
    """
    kind = layer if isinstance(layer, type) else type(layer)
    return getattr(layer, name) if name in vars(kind) else None


def plain(value: Any) -> Any:
    """Arrays, tensors and NumPy's numbers as Python's lists and numbers."""
    if isinstance(value, str):
        # PyYAML reads 1e-3 as text.
        with suppress(ValueError):
            return float(value)
    return value.tolist() if hasattr(value, "tolist") else value


def parse(key: str, value: Any, parser: values.Parser) -> Any:
    """Check a constructor's argument, which may be a tensor such as `y.max() + 1`."""
    return parser(key, plain(value))


def or_infinite(parser: values.Parser) -> values.Parser:
    """Also takes infinity."""
    return lambda key, value: value if value == math.inf else parser(key, value)


def any_seed(key: str, value: Any) -> int:
    """Also takes negative integers, as torch's generators do."""
    is_negative = type(value) is int and -(2**63) <= value < 0
    return value if is_negative else values.whole(0, 2**64 - 1)(key, value)


def as_array(tensor: Tensor) -> np.ndarray:
    """A float64 copy, so that editing it leaves the layer as it is."""
    return tensor.detach().cpu().to(torch.float64, copy=True).numpy()


def _matches(size: tuple[int, ...], shape: Shape) -> bool:
    if shape[0] is ...:
        shape = shape[1:]
        size = size[-len(shape) :]
    return len(size) == len(shape) and all(
        wanted in (None, length) for length, wanted in zip(size, shape, strict=True)
    )


class Resizable(nn.Module):
    """A layer that loads a state dict in which some tensors have other shapes than its own.

    The tensors keep the layer's dtype and device, as in any `load_state_dict`.
    """

    def _state_shapes(self) -> dict[str, Shape]:
        """The shapes that each resizable parameter or buffer may take."""
        raise NotImplementedError

    def _statistics(self) -> tuple[str, ...]:
        """The buffers that only describe its training trials. A state dict may lack them."""
        return ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A pickle from an earlier release lacks them.
        for name in self._statistics():
            if not hasattr(self, name):
                self.register_buffer(name, torch.zeros(0))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        shapes = self._state_shapes()
        for name in self._statistics():
            state_dict.setdefault(prefix + name, getattr(self, name).new_zeros(0))
            shapes[name] = (..., None)
        sizes = {
            name: saved.shape
            for name in shapes
            if isinstance(saved := state_dict.get(prefix + name), Tensor)
            and saved.shape != getattr(self, name).shape
        }
        # If one does not match, none is resized, and torch reports the mismatch.
        if all(_matches(size, shapes[name]) for name, size in sizes.items()):
            for name, size in sizes.items():
                tensor = getattr(self, name)
                if isinstance(tensor, nn.Parameter):
                    # An optimizer may already hold this object.
                    tensor.data, tensor.grad = tensor.new_zeros(size), None
                else:
                    setattr(self, name, tensor.new_zeros(size))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
