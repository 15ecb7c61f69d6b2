"""What an optimizer is, and the losses that the built-in ones share."""

from typing import NamedTuple, Protocol

from torch import Tensor, nn

Curves = dict[str, list[float]]


class Optimizer(Protocol):
    def fit(self, model: nn.Module, x: Tensor, y: Tensor) -> Curves | None:
        """Change `model`'s parameters so that the logits `model(x)` predict the labels `y`.

        It may return learning curves by name, with a value for each epoch.
        """


def trial_losses(logits: Tensor, targets: Tensor, loss: str) -> Tensor:
    """(..., trials) from logits and one-hot targets (..., classes, trials)."""
    if loss == "squared":
        # The papers' networks end in a sigmoid for each class.
        return (logits.sigmoid() - targets).square().sum(-2) / 2
    return -(logits.log_softmax(-2) * targets).sum(-2)


def loss_slopes(logits: Tensor, targets: Tensor, loss: str) -> Tensor:
    """The gradient of `trial_losses` at the logits."""
    if loss == "squared":
        outputs = logits.sigmoid()
        return (outputs - targets) * outputs * (1 - outputs)
    return logits.softmax(-2).sub_(targets)


class Trainable(NamedTuple):
    """A parameter, whether weight decay applies to it, and its layer's `lr_scale`."""

    name: str
    parameter: Tensor
    decays: bool
    scale: float


def trainable(model: nn.Module) -> list[Trainable]:
    return [
        Trainable(
            name,
            parameter,
            name.endswith("weight") and parameter.ndim > 1,
            getattr(model.get_submodule(name.rpartition(".")[0]), "lr_scale", 1.0),
        )
        for name, parameter in model.named_parameters()
        if parameter.requires_grad
    ]


def decay_of(model: nn.Module, given: float | None) -> float:
    """The weight decay that was given, or else the head's own."""
    if given is not None:
        return given
    return max(getattr(layer, "weight_decay", 0.0) for layer in model.modules())
