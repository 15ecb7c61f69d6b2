"""Heads that an optimizer trains: (..., trials, features) to (..., trials, classes) logits."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.functional.clustering import kmeans, squared_distances
from bcinet.functional.linalg import widen

DEFAULT_HIDDEN = 20


def activate(x: Tensor, activation: str) -> Tensor:
    if activation == "relu":
        return x.relu()
    return x.sigmoid() if activation == "sigmoid" else x.tanh()


def gaussians(distances: Tensor, log_widths: Tensor) -> Tensor:
    # The floor keeps exp() out of the denormal numbers, which are slow.
    return (distances * (-0.5 * torch.exp(-2 * log_widths))).clamp_min(-30).exp()


def _generator(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(seed)


class Dense(nn.Module):
    """A linear layer with Glorot's initial weights, drawn from a generator of its own."""

    def __init__(self, n_in: int, n_out: int, generator: torch.Generator | None) -> None:
        super().__init__()
        bound = (6 / (n_in + n_out)) ** 0.5
        self.weight = nn.Parameter(
            torch.empty(n_out, n_in).uniform_(-bound, bound, generator=generator)
        )
        self.bias = nn.Parameter(torch.zeros(n_out))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight, self.bias)


class MLP(nn.Module):
    """A multilayer perceptron. `hidden` is one width, or a width for each hidden layer."""

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        hidden: int | Sequence[int] = DEFAULT_HIDDEN,
        activation: str = "tanh",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        sizes = [n_features, *([hidden] if isinstance(hidden, int) else hidden)]
        generator = _generator(seed)
        self.hidden = nn.ModuleList(
            Dense(n_in, n_out, generator) for n_in, n_out in pairwise(sizes)
        )
        self.output = Dense(sizes[-1], n_classes, generator)
        self.activation = activation
        self.weight_decay = 0.03

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Each layer's matrix (units, inputs) and vector (units)."""
        return [(layer.weight, layer.bias) for layer in self.modules() if isinstance(layer, Dense)]

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.hidden:
            x = activate(layer(x), self.activation)
        return self.output(x)


class RBF(nn.Module):
    """Gaussian units and a linear layer. `fit` places the `hidden` centres by k-means.

    Centres, widths and weights are all trainable.
    """

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        hidden: int | Sequence[int] = DEFAULT_HIDDEN,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        units, *deeper = [hidden] if isinstance(hidden, int) else hidden
        if deeper:
            raise InputError("head=rbf has one hidden layer. Give one number, such as hidden=20.")
        generator = _generator(seed)
        self.centres = nn.Parameter(torch.randn(units, n_features, generator=generator))
        self.log_widths = nn.Parameter(torch.full((units,), float(n_features)).log() / 2)
        self.output = Dense(units, n_classes, generator)
        self.seed = seed
        self.weight_decay = 0.003

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Each layer's matrix (units, inputs) and vector (units)."""
        return [(self.centres, self.log_widths), (self.output.weight, self.output.bias)]

    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        place_centres([self], x)

    def forward(self, x: Tensor) -> Tensor:
        return self.output(gaussians(squared_distances(x, self.centres), self.log_widths))


@torch.no_grad()
def place_centres(networks: Sequence[RBF], x: Tensor) -> None:
    """Run k-means on x (trials, features) for networks of any widths at once."""
    sizes = torch.tensor([len(network.centres) for network in networks], device=x.device)
    slots = torch.arange(int(sizes.max()))
    orders = [torch.randperm(len(x), generator=_generator(network.seed)) for network in networks]
    starts = widen(x)[torch.stack(orders)[:, slots % len(x)]]
    found = kmeans(widen(x), starts, slots.to(x.device) < sizes.unsqueeze(1))
    width = x.var(0, unbiased=False).sum().clamp_min(1e-12).sqrt()
    for network, centres in zip(networks, found, strict=True):
        network.centres.copy_(centres[: len(network.centres)])
        network.log_widths.fill_(width.log())
