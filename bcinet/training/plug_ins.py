"""Finding out how a user's layer behaves, where its class does not say."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from bcinet.errors import InputError, one_line
from bcinet.parts import Part
from bcinet.progress import note
from bcinet.training.memory import is_out_of_memory
from bcinet.training.optimizer import has_parameters


def checked_module(layer: object, part: Part) -> nn.Module:
    if not isinstance(layer, nn.Module):
        raise InputError(f"{part.name} is not a torch module. Make it subclass nn.Module.")
    return layer


def _is_random(parameter: Tensor) -> bool:
    return parameter.numel() == 1 or bool((parameter != parameter.flatten()[0]).any())


def fit_leaves_untrained(layer: nn.Module, fit: Callable[[], None]) -> bool:
    """Call `fit` if the layer has such a method, and say whether an optimizer must follow."""
    left = True
    if callable(getattr(layer, "fit", None)):
        before = [(p, p.clone()) for p in layer.parameters() if not nn.parameter.is_lazy(p)]
        fit()
        kept = {id(p) for p in layer.parameters() if p.requires_grad}
        left = any(map(nn.parameter.is_lazy, layer.parameters())) or any(
            id(p) in kept and p.equal(old) and _is_random(p) for p, old in before
        )
    return has_parameters(layer) and getattr(layer, "iterative", left)


def _differs_alone(layer: nn.Module, x: Tensor, together: Tensor) -> bool:
    """Whether the first trial's output depends on the other trials, or on chance."""
    try:
        alone = layer(x[:1])
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return True
    first = together[:1].double()
    tolerance = 1e-3 * float(first.nan_to_num(0, 0, 0).abs().max())
    return alone.shape != first.shape or not torch.allclose(
        alone.double(), first, rtol=0.01, atol=tolerance, equal_nan=True
    )


def checked_call(layer: nn.Module, part: Part, x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """A layer's output, which must have a row for each trial and one of these numbers of axes."""
    if not part.is_plug_in:
        return layer(x)
    try:
        output = layer(x)
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        if is_out_of_memory(error):
            raise
        raise InputError(
            f"{part.name} failed on its input of shape {tuple(x.shape)}: "
            f"{one_line(error)[:300].rstrip('.')}. Check that it takes that shape."
        ) from error
    if not isinstance(output, Tensor) or output.dim() not in dims or len(output) != len(x):
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{part.name} turned {tuple(x.shape)} into {found}. Make it return a tensor of "
            f"{' or '.join(map(str, dims))} axes, with the trials first."
        )
    if not layer.training and len(x) > 1 and _differs_alone(layer, x, output):
        message = (
            f"{part.name} treats a trial otherwise alone than in a batch, so its score would not "
            "hold live. In evaluation mode, make it treat each trial alone, and draw no random "
            "numbers."
        )
        if part.key == "model":
            raise InputError(message)
        # The first release took such layers, so their runs go on.
        note(message)
    return output
