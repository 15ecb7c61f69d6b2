"""Finding out how a user's layer behaves, where its class does not say."""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from bcinet.errors import InputError, is_out_of_memory, one_line
from bcinet.models import jit
from bcinet.models.decoder import Member
from bcinet.optimizers.base import REFUSALS, check_gives_logits, has_parameters
from bcinet.parts import ORIGIN, Part, is_built_in


def checked_module(layer: object, part: Part) -> nn.Module:
    if not isinstance(layer, nn.Module):
        raise InputError(f"{part.name} is not a torch module. Make it subclass nn.Module.")
    return layer


def _is_random(parameter: Tensor) -> bool:
    return parameter.numel() == 1 or bool((parameter != parameter.flatten()[0]).any())


def starting_values(layer: nn.Module) -> dict[Tensor, Tensor]:
    """A copy of each parameter, to be taken before the layer's `fit`."""
    return {p: p.clone() for p in layer.parameters() if not nn.parameter.is_lazy(p)}


def is_untrained(layer: nn.Module, before: dict[Tensor, Tensor]) -> bool:
    """Whether an optimizer must follow the layer's `fit`, which left random values in place."""
    if not has_parameters(layer):
        return False
    if hasattr(layer, "iterative"):
        return bool(layer.iterative)
    return not callable(getattr(layer, "fit", None)) or any(
        nn.parameter.is_lazy(p)
        or (p.requires_grad and p in before and p.equal(before[p]) and _is_random(p))
        for p in layer.parameters()
    )


def plug_in_places(members: Iterable[Member]) -> Iterator[tuple[nn.Module, str]]:
    """The parent and the name of each layer that is not one of bcinet's."""
    for member in members:
        places = [(member.front, "preprocess")]
        places += [(b, name) for b in member.front.branches for name in ("filter", "feature")]
        for parent, name in (*places, (member, "head")):
            layer = getattr(parent, name)
            is_torchs = isinstance(layer, nn.Identity) or jit.is_compiled(layer)
            if not (is_built_in(type(layer)) or is_torchs):
                yield parent, name


def name_of(layer: nn.Module) -> str:
    """As the user named it, which may be a function that returns one of torch's classes."""
    origin = getattr(layer, ORIGIN, "")
    return json.loads(origin)["target"].rpartition(".")[2] if origin else type(layer).__name__


def inputs_of(layers: Iterable[nn.Module], model: nn.Module, x: Tensor) -> dict[nn.Module, Tensor]:
    """What each of these layers is given when the model runs on x."""
    inputs: dict[nn.Module, Tensor] = {}
    with ExitStack() as hooks:
        for layer in layers:
            hook = layer.register_forward_pre_hook(lambda it, x: inputs.update({it: x[0].clone()}))
            hooks.enter_context(hook)
        model(x)
    return inputs


def _differs_alone(layer: nn.Module, x: Tensor, together: Tensor, row: int) -> bool:
    try:
        alone = layer(x[row : row + 1].clone())
    except REFUSALS:
        return True
    # On the host, since Apple's GPU has no float64.
    alone, among = alone.cpu().double(), together[row : row + 1].cpu().double()
    tolerance = 1e-3 * float(among.nan_to_num(0, 0, 0).abs().max())
    return alone.shape != among.shape or not torch.allclose(
        alone, among, rtol=0.01, atol=tolerance, equal_nan=True
    )


def _check_alone(layer: nn.Module, name: str, x: Tensor, together: Tensor) -> None:
    """Refuse a layer whose output for a trial depends on the other trials, or on chance."""
    # A running sum spares the first trial, and a division by the peak spares the loudest.
    rows = {0, len(x) // 2, len(x) - 1} if len(x) > 1 else set()
    if any(_differs_alone(layer, x, together, row) for row in rows):
        raise InputError(
            f"{name} treats a trial otherwise alone than in a batch, so its score would not "
            "hold live. In evaluation mode, make it treat each trial alone, and draw no random "
            "numbers."
        )


@torch.no_grad()
def check_trained(member: Member, chunks: Iterable[Tensor]) -> None:
    """Check a member's plug-ins on the scaled trials. Starting weights may have hidden a fault."""
    layers = [getattr(*place) for place in plug_in_places([member.eval()])]
    for chunk in chunks if layers else ():
        for layer, x in inputs_of(layers, member, chunk).items():
            _check_alone(layer, name_of(layer), x, layer(x.clone()))
            if layer is member.head:
                check_gives_logits(layer, name_of(layer), x[:4])


def checked_call(layer: nn.Module, part: Part, x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """A layer's output, which must have a row for each trial and one of these numbers of axes."""
    if not part.is_plug_in:
        return layer(x)
    try:
        # A user's layer may write into its input.
        output = layer(x.clone())
    except REFUSALS as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"{part.name} failed on its input of shape {tuple(x.shape)}: "
            f"{one_line(error)[:300].rstrip('.')}. Check that it takes that shape."
        ) from error
    if not isinstance(output, Tensor) or output.dim() not in dims or len(output) != len(x):
        given = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{part.name} turned {tuple(x.shape)} into {given}. Make it return a tensor of "
            f"{' or '.join(map(str, dims))} axes, with the trials first."
        )
    if not layer.training:
        _check_alone(layer, part.name, x, output)
    return output
