"""Finding out how a user's layer behaves, where its class does not say."""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.errors import InputError, is_out_of_memory, one_line
from bcinet.models.decoder import Member
from bcinet.optimizers.base import has_parameters
from bcinet.parts import ORIGIN, Part, is_built_in

# What a layer raises for an input that it cannot take.
REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError)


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


def plug_in_places(members: Iterable[Member]) -> Iterator[tuple[nn.Module, str]]:
    """The parent and the name of each layer that is not one of bcinet's."""
    for member in members:
        places = [(member.front, "preprocess")]
        places += [(b, name) for b in member.front.branches for name in ("filter", "feature")]
        for parent, name in (*places, (member, "head")):
            layer = getattr(parent, name)
            is_ours = is_built_in(type(layer))
            if not (is_ours or isinstance(layer, nn.Identity | torch.jit.ScriptModule)):
                yield parent, name


def name_of(layer: nn.Module) -> str:
    """As the user named it, which may be a function that returns one of torch's classes."""
    origin = getattr(layer, ORIGIN, "")
    return json.loads(origin)["target"].rpartition(".")[2] if origin else type(layer).__name__


def inputs_of(layers: Iterable[nn.Module], model: nn.Module, x: Tensor) -> dict[nn.Module, Tensor]:
    """What each of these layers is given when the model runs on x."""
    inputs: dict[nn.Module, Tensor] = {}
    hooks = [
        layer.register_forward_pre_hook(lambda own, given: inputs.update({own: given[0].clone()}))
        for layer in layers
    ]
    try:
        model(x)
    finally:
        for hook in hooks:
            hook.remove()
    return inputs


def _differs_alone(layer: nn.Module, x: Tensor, together: Tensor, row: int) -> bool:
    try:
        alone = layer(x[row : row + 1].clone())
    except REFUSALS:
        return True
    among = together[row : row + 1].double()
    tolerance = 1e-3 * float(among.nan_to_num(0, 0, 0).abs().max())
    return alone.shape != among.shape or not torch.allclose(
        alone.double(), among, rtol=0.01, atol=tolerance, equal_nan=True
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


class _LastSigmoid(torch.overrides.TorchFunctionMode):
    output: Tensor | None = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = function(*args, **(kwargs or {}))
        if getattr(function, "__name__", "") in ("sigmoid", "sigmoid_", "special_expit"):
            self.output = output.clone()
        return output


def are_probabilities(outputs: Tensor) -> bool:
    return bool((outputs >= 0).all() and (outputs.sum(1) - 1).abs().max() < 1e-5)


def _ends_in(model: Callable[[Tensor], Tensor], x: Tensor) -> str | None:
    with _LastSigmoid() as last:
        outputs = model(x.clone())
    if last.output is not None and last.output.flatten().equal(outputs.flatten()):
        return "sigmoid"
    if not are_probabilities(outputs):
        return None
    # A regression on one-hot labels adds up to 1 too, but turns negative on larger inputs.
    for factor in (1000, -1000):
        try:
            outputs = torch.cat([outputs, model(factor * x)])
        except REFUSALS:
            continue
    outputs = outputs[outputs.isfinite().all(1)]
    return "softmax" if (outputs >= 0).all() and (outputs != outputs[0]).any() else None


@torch.no_grad()
def check_gives_logits(model: Callable[[Tensor], Tensor], name: str, x: Tensor) -> None:
    if last := _ends_in(model, x):
        raise InputError(
            f"{name} returns probabilities, as a final {last} does, and they would be taken for "
            f"logits. Leave out the {last}, or return their logarithm."
        )


@torch.no_grad()
def check_trainable(model: nn.Module, x: Tensor) -> None:
    """Refuse to train on probabilities, as a decoder's export or a module around one gives them."""
    modes = [(layer, layer.training) for layer in model.modules()]
    gives_probabilities = _ends_in(model.eval(), x[:4]) == "softmax"
    for layer, training in modes:
        layer.training = training
    if gives_probabilities:
        raise InputError(
            "The model returns probabilities, and training needs logits. Leave out "
            "its softmax. Open a stored decoder with bcinet.load, and give it as it is, or call "
            "its logits method in your own module."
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
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"{part.name} turned {tuple(x.shape)} into {found}. Make it return a tensor of "
            f"{' or '.join(map(str, dims))} axes, with the trials first."
        )
    if not layer.training:
        _check_alone(layer, part.name, x, output)
    return output
