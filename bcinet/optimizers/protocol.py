"""What an optimizer is, and the losses that the built-in ones share."""

from typing import Protocol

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


def trainable(model: nn.Module) -> list[tuple[str, Tensor, float]]:
    """Each parameter to train, with its name and its layer's `lr_scale` (1 if it has none)."""
    return [
        (name, parameter, getattr(model.get_submodule(name.rpartition(".")[0]), "lr_scale", 1.0))
        for name, parameter in model.named_parameters()
        if parameter.requires_grad
    ]
