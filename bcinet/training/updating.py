"""Updating a decoder with new labelled trials: one closed-form step on its last layers."""

from typing import Any

import torch
from torch import Tensor, nn

from bcinet.devices import in_threads
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.functional.linalg import widen
from bcinet.layers import Recentre
from bcinet.layers.state import declared
from bcinet.models.decoder import Decoder, Member, assemble, initial_state
from bcinet.training.fold_data import FoldData
from bcinet.training.unfitted import StoredDecoder
from bcinet.trials.folds import come_in_blocks

# The step's ridge penalty on features of unit norm, and what each earlier trial adds to it.
_PENALTY, _FOR_EACH_TRIAL = 1.5, 0.03
# What other people taught counts as so many earlier trials.
_OTHER_PEOPLE = 100


def _output_weights(head: nn.Module, n_classes: int) -> list[nn.Parameter]:
    weights = [p for p in head.parameters() if p.dim() > 1 and len(p) == n_classes]
    return weights if getattr(head, "differentiable", True) else []


def can_update(stored: StoredDecoder) -> bool:
    n_classes = len(stored.metadata["classes"])
    return all(_output_weights(member.head, n_classes) for member in stored.decoder.members)


def last_weights(head: nn.Module, n_classes: int) -> nn.Parameter:
    """The weights that give each class its logit."""
    if not (weights := _output_weights(head, n_classes)):
        raise InputError(
            f"The decoder's {type(head).__name__} has no last linear layer to update. Train anew "
            "on all the trials."
        )
    return weights[-1]


def _last_inputs(head: nn.Module, x: Tensor, n_classes: int) -> Tensor:
    """What the last weights multiply, (trials, inputs): the gradient of a class's logit."""
    if declared(head, "linear"):
        return x
    weights = last_weights(head, n_classes).requires_grad_()
    with torch.enable_grad():
        rows = [torch.autograd.grad(head(trial)[0, 0], weights)[0][0] for trial in x.split(1)]
    return torch.stack(rows).flatten(1)


def _features(member: Member, data: FoldData, adapts: bool) -> Tensor:
    """What the head sees. An adaptive member then starts from where these trials have left it."""
    front: Any = member.front
    if not adapts:
        return data.apply(front)
    outputs, state = [], initial_state(front, data.scaler.matrix)
    for chunk in data.scaled(data.fold.train):
        features, state = front.step(chunk, state)
        outputs.append(features)
    if isinstance(front.recentre, Recentre):
        gain, drift = front.normalize.gain, state[:-1] / state[-1]
        front.normalize.offset = front.normalize.offset + (drift / gain).where(gain != 0, 0).to(
            gain
        )
    return torch.cat(outputs)


@torch.no_grad()
def updated(decoder: Decoder, data: FoldData, n_earlier: int, transferred: bool) -> Decoder:
    """The decoder, changed in place by a ridge regression on its errors in the new trials.

    The more trials it has learnt from before, the smaller is the step.
    """
    members, n_classes = list(decoder.eval().members), len(data.trials.classes)
    adapts = not come_in_blocks(data.trials.y[data.fold.train])
    weights = [last_weights(member.head, n_classes) for member in members]

    @torch.no_grad()
    def read(member: Member) -> tuple[Tensor, Tensor]:
        x = _features(member, data, adapts)
        return member.weight * member.head(x), widen(_last_inputs(member.head, x, n_classes))

    logits, inputs = zip(*in_threads(read, members, data.device), strict=True)
    errors = one_hot(data.y, n_classes, inputs[0].dtype) - torch.stack(logits).sum(0).softmax(1)
    # A member without weight stays as it is, and the others share the step equally.
    moving = [row for row in zip(members, weights, inputs, strict=True) if row[0].weight > 1e-6]
    scales = [1 / (len(moving) * x.square().sum(1).mean().clamp_min(1e-30)) for _, _, x in moving]
    kernel = torch.stack([s * x @ x.T for s, (_, _, x) in zip(scales, moving, strict=True)]).sum(0)
    kernel.diagonal().add_(_PENALTY + _FOR_EACH_TRIAL * (n_earlier + _OTHER_PEOPLE * transferred))
    # Near even odds, a softmax's slope is 1 / classes.
    dual = n_classes * torch.linalg.solve(kernel, errors)
    for scale, (member, weight, x) in zip(scales, moving, strict=True):
        weight.add_((scale / member.weight * dual.T @ x).view_as(weight).to(weight))
    return assemble(decoder.montage, members, decoder.n_times).requires_grad_(False)
