"""Heads that an optimizer trains: (..., trials, features) to (..., trials, classes) logits."""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import InputError
from bcinet.functional.labels import class_shares
from bcinet.functional.linalg import widen
from bcinet.functional.linear import kmeans, squared_distances
from bcinet.layers.state import any_seed, parse, plain

DEFAULT_HIDDEN = 20
# Wide Gaussians differ little between classes, so their output weights must be large.
_FIRST_VOTE, _DECAY_FROM_CLASSES = 30.0, 1e-4

# Made once, since a search builds thousands of networks.
_activation = values.one_of("tanh", "sigmoid", "relu", "gelu", "elu")
_size = values.whole()
_width = values.whole(1, 100_000)
_seed = values.optional(any_seed)


def _activate(x: Tensor, activation: str) -> Tensor:
    if activation == "tanh":
        return x.tanh()
    if activation == "sigmoid":
        return x.sigmoid()
    if activation == "relu":
        return x.relu()
    if activation == "gelu":
        return nn.functional.gelu(x)
    if activation == "elu":
        return nn.functional.elu(x)
    raise ValueError(f"activation={activation} is not known.")


def gaussians(distances: Tensor, log_widths: Tensor) -> Tensor:
    # The floor keeps exp() out of the denormal numbers, which are slow.
    return (distances * (-0.5 * torch.exp(-2 * log_widths))).clamp_min(-30).exp()


def _widths(hidden: int | Sequence[int]) -> list[int]:
    widths = plain(hidden)
    if isinstance(widths, str | dict) or not isinstance(widths, Iterable):
        widths = [widths]
    checked = [parse("hidden", width, _width) for width in widths]
    values.check_count("hidden", len(checked), 100, "layers", "List fewer")
    weights = sum(n_in * n_out for n_in, n_out in pairwise(checked))
    values.check_count("hidden", weights, 10**8, "weights between its layers", "Narrow them")
    return checked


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
    """Classify with a multilayer perceptron.

    It maps features (..., trials, features) to logits (..., trials, classes). It has no `fit`: an
    optimizer trains it from Glorot's uniform initial weights.

    Parameters
    ----------
    n_features : int
        The number of input features.
    n_classes : int
        The number of classes.
    hidden : int or list of int
        The width of the hidden layer, or a sequence with a width for each hidden layer. The
        default is one layer of 20 units, and an empty sequence gives a linear model.
    activation : str, default="tanh"
        The activation of the hidden units: "tanh" (the default), "sigmoid", "relu", "gelu" or
        "elu".
    seed : int, optional
        Seeds the initial weights. None, the default, draws them from torch's global generator.

    Attributes
    ----------
    weight_decay
        The weight decay that `Backprop` uses unless it is given one.

    References
    ----------
    - X. Glorot and Y. Bengio (2010). Understanding the difficulty of training deep feedforward
      neural networks. International Conference on Artificial Intelligence and Statistics.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> mlp = layers.MLP(n_features=6, n_classes=2, hidden=(16, 8), activation="relu", seed=0)
    >>> mlp(torch.randn(10, 6)).shape
    torch.Size([10, 2])
    >>> [tuple(weight.shape) for weight, _ in mlp.layers()]
    [(16, 6), (8, 16), (2, 8)]
    """

    stackable = True

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        hidden: int | Sequence[int] = DEFAULT_HIDDEN,
        activation: str = "tanh",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        sizes = [parse("n_features", n_features, _size), *_widths(hidden)]
        n_classes = parse("n_classes", n_classes, _size)
        self.activation = parse("activation", activation, _activation)
        generator = _generator(parse("seed", seed, _seed))
        self.hidden = nn.ModuleList(
            Dense(n_in, n_out, generator) for n_in, n_out in pairwise(sizes)
        )
        self.output = Dense(sizes[-1], n_classes, generator)
        self.weight_decay = 0.03

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Return each layer's matrix (units, inputs) and vector (units,), from input to output."""
        return [(layer.weight, layer.bias) for layer in self.modules() if isinstance(layer, Dense)]

    def start_behind_filters(self, x: Tensor, y: Tensor) -> None:
        """Take the stronger weight decay that the many features of learnable filters need.

        It falls beyond 400 trials, where it would otherwise drown a weak effect.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor
            Ignored.
        """
        self.weight_decay = 0.15 * min(1, 400 / len(x))

    def forward(self, x: Tensor) -> Tensor:
        """Map features (..., trials, features) to logits (..., trials, classes)."""
        for layer in self.hidden:
            x = _activate(layer(x), self.activation)
        return self.output(x)

    def describe(self, searched: Collection[str] = ()) -> str:
        """Return its words in `methods.md`."""
        widths = " and ".join(str(len(bias)) for _, bias in self.layers()[:-1]) or "no"
        units = "a searched number of" if "hidden" in searched else widths
        return f"a multilayer perceptron with {units} hidden {self.activation} units"


class RBF(nn.Module):
    """Classify with a radial basis function network: Gaussian units, then a linear layer.

    It maps features (..., trials, features) to logits (..., trials, classes). `fit` only places
    the units. An optimizer must then train the network, and it moves centres, widths and output
    weights together.

    Parameters
    ----------
    n_features : int
        The number of input features.
    n_classes : int
        The number of classes.
    hidden : int or list of int
        The number of Gaussian units, alone or as a sequence of one.
    seed : int, optional
        Seeds the initial weights and the start of k-means. None, the default, draws both from
        torch's global generator.

    Attributes
    ----------
    centres
        The centres of the units, (hidden, features).
    log_widths
        The logarithms of their standard deviations, (hidden,).
    weight_decay
        The weight decay that `Backprop` uses unless it is given one.

    References
    ----------
    - J. Moody and C. J. Darken (1989). Fast learning in networks of locally-tuned processing
      units. Neural Computation 1(2).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([[0.0], [2.0], [10.0], [12.0]])
    >>> rbf = layers.RBF(n_features=1, n_classes=2, hidden=2, seed=0)
    >>> rbf.fit(x)
    >>> sorted(rbf.centres.flatten().tolist())
    [1.0, 11.0]
    >>> rbf(x).shape
    torch.Size([4, 2])
    """

    stackable = True
    iterative = True

    def __init__(
        self,
        n_features: int,
        n_classes: int,
        hidden: int | Sequence[int] = DEFAULT_HIDDEN,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        n_features = parse("n_features", n_features, _size)
        n_classes = parse("n_classes", n_classes, _size)
        widths = _widths(hidden)
        if len(widths) != 1:
            raise InputError(
                f"hidden={widths} is not allowed: an RBF network has one hidden layer. "
                "Give one number, such as 20."
            )
        units = widths[0]
        self.seed = parse("seed", seed, _seed)
        generator = _generator(self.seed)
        self.centres = nn.Parameter(torch.randn(units, n_features, generator=generator))
        self.log_widths = nn.Parameter(torch.full((units,), float(n_features)).log() / 2)
        self.output = Dense(units, n_classes, generator)
        self.weight_decay = 0.003

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Return each layer's matrix (units, inputs) and vector (units,), from input to output."""
        return [(self.centres, self.log_widths), (self.output.weight, self.output.bias)]

    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        """Place the centres by k-means, and set every width to the spread of the trials.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor, optional
            Ignored.
        """
        self.fit_together([self], x)

    @staticmethod
    @torch.no_grad()
    def fit_together(networks: Sequence["RBF"], x: Tensor) -> None:
        """Do as `fit` does, for networks of any widths at once.

        Parameters
        ----------
        networks : list of RBF
            The networks to start.
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        """
        sizes = torch.tensor([len(network.centres) for network in networks], device=x.device)
        slots = torch.arange(max(len(network.centres) for network in networks))
        orders = [torch.randperm(len(x), generator=_generator(net.seed)) for net in networks]
        starts = widen(x)[torch.stack(orders)[:, slots % len(x)]]
        placed = kmeans(widen(x), starts, slots.to(x.device) < sizes.unsqueeze(1))
        log_width = x.var(0, unbiased=False).sum().clamp_min(1e-12).sqrt().log()
        for network, centres in zip(networks, placed, strict=True):
            network.centres.copy_(centres[: len(network.centres)])
            network.log_widths.copy_(log_width)

    @torch.no_grad()
    def start_behind_filters(self, x: Tensor, y: Tensor) -> None:
        """Give the classes the units in turn, each centred on a random weighting of its trials.

        Among the hundreds of features that learnable filters give, k-means would follow the noise.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (n_trials,)
            Class numbers from 0.
        """
        (n_classes, units), generator = self.output.weight.shape, _generator(self.seed)
        owners = torch.arange(units, device=x.device) % n_classes
        draws = torch.empty(units, len(x)).exponential_(generator=generator).to(x)
        shares = draws * (y == owners.unsqueeze(1))
        self.centres.copy_(shares / shares.sum(1, keepdim=True).clamp_min(1e-30) @ x)
        self.log_widths.copy_(x.var(0, unbiased=False).sum().clamp_min(1e-12).sqrt().log())
        votes = class_shares(owners, n_classes, x.dtype)
        self.output.weight.copy_(_FIRST_VOTE * (votes - votes.mean(0)))
        self.weight_decay = _DECAY_FROM_CLASSES

    def forward(self, x: Tensor) -> Tensor:
        """Map features (..., trials, features) to logits (..., trials, classes)."""
        return self.output(gaussians(squared_distances(x, self.centres), self.log_widths))

    def describe(self, searched: Collection[str] = (), behind_filters: bool = False) -> str:
        """Return its words in `methods.md`."""
        units = "a searched number of" if "hidden" in searched else len(self.centres)
        start = "random weightings of each class's trials" if behind_filters else "k-means"
        return f"a radial basis function network with {units} centres from {start} [@moody1989]"
