"""The key `freeze`: which layers its patterns name, and keeping those as they are in training.

A network's layers and parameters go by their names in it. Any other head is `head`, and the stages
before either are `preprocess`, `filter` and `features`. A name covers all that lies within it.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import accumulate

import torch
from torch import Tensor, nn

from bcinet.errors import InputError, listing, suggestion
from bcinet.layers.input import feeds_network
from bcinet.models.decoder import Front

_MOST_LISTED = 60


def _stages(front: Front, head: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    yield "preprocess", front.preprocess
    for branch in front.branches:
        yield from (("filter", branch.filter), ("features", branch.feature))
    yield "" if feeds_network(front) else "head", head


def _parameters(front: Front, head: nn.Module) -> list[tuple[str, Tensor]]:
    return [pair for name, stage in _stages(front, head) for pair in stage.named_parameters(name)]


def _with_buffers(front: Front, head: nn.Module) -> list[tuple[str, nn.Module]]:
    """The layers that may keep statistics, as batch normalisation does, in stages that train."""
    return [
        (name, layer)
        for prefix, stage in _stages(front, head)
        if list(stage.parameters())
        for name, layer in stage.named_modules(prefix=prefix)
        if list(layer.buffers(recurse=False))
    ]


def _within(name: str) -> list[str]:
    """`a`, `a.b` and `a.b.c` for `a.b.c`."""
    return list(accumulate(name.split("."), "{}.{}".format))


def _is_named(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(outer, pattern) for pattern in patterns for outer in _within(name))


def frozen_names(patterns: Sequence[str], members: Iterable[tuple[Front, nn.Module]]) -> list[str]:
    """The outermost layers that the patterns name in any of these fronts and heads."""
    names = [
        name for member in members for name, _ in (*_parameters(*member), *_with_buffers(*member))
    ]
    outermost = (next((n for n in _within(name) if _is_named(n, patterns)), "") for name in names)
    return list(dict.fromkeys(filter(None, outermost)))


def check_freeze(patterns: Sequence[str], members: Sequence[tuple[Front, nn.Module]]) -> None:
    """Each pattern must name a layer of some member, and some parameter must be left to train."""
    if not patterns:
        return
    parameters = [pair for member in members for pair in _parameters(*member)]
    layers = list(dict.fromkeys(name.rpartition(".")[0] or name for name, _ in parameters))
    known = f"The layers with parameters are: {listing(layers, _MOST_LISTED)}."
    for pattern in patterns:
        if not frozen_names([pattern], members):
            raise InputError(
                f"freeze={pattern} names no layer.{suggestion(pattern, layers)} {known}"
            )
    if all(_is_named(name, patterns) or not tensor.requires_grad for name, tensor in parameters):
        raise InputError(f"freeze leaves no parameter to train. Name fewer layers. {known}")


class PartlyFrozen(nn.Module):
    """A model whose `still` layers stay in evaluation mode, whoever calls `train`."""

    def __init__(self, model: nn.Module, still: list[nn.Module], patterns: Sequence[str]) -> None:
        super().__init__()
        self.model, self.still, self.patterns = model, still, patterns

    def extra_repr(self) -> str:
        # A checkpoint knows its fit by the model's text, among other things.
        return f"freeze={list(self.patterns)}"

    def train(self, mode: bool = True) -> "PartlyFrozen":
        super().train(mode)
        for layer in self.still:
            layer.training = False
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)


@contextmanager
def frozen(patterns: Sequence[str], front: Front, head: nn.Module) -> Iterator[list[nn.Module]]:
    """Inside, the named parameters need no gradient. It gives the named layers that have buffers.

    Their values are put back at the end, since a norm limit or a callback may write into them.
    """
    layers = [layer for name, layer in _with_buffers(front, head) if _is_named(name, patterns)]
    named = [tensor for name, tensor in _parameters(front, head) if _is_named(name, patterns)]

    def tensors() -> list[Tensor]:
        # Moving a layer to another device replaces its buffers.
        return [*named, *(buffer for layer in layers for buffer in layer.buffers(recurse=False))]

    values = [tensor.detach().clone() for tensor in tensors()]
    trainable = [parameter for parameter in named if parameter.requires_grad]
    for parameter in trainable:
        parameter.requires_grad_(False)
    yield layers
    with torch.no_grad():
        for tensor, value in zip(tensors(), values, strict=True):
            tensor.copy_(value)
    for parameter in trainable:
        parameter.requires_grad_(True)
