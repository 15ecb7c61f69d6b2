"""Label-free adaptation to drift between days."""

import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.functional.covariance import covariance
from bcinet.functional.linalg import mean_diagonal, powm, shrink, widen
from bcinet.layers.state import or_infinite, parse


def _running_means(x: Tensor, state: Tensor, decay: float) -> tuple[Tensor, Tensor]:
    """The mean before each row of x, and the next state: the decayed sum, and then its weight."""
    counted = torch.cat([x, torch.ones_like(x[:, :1])], dim=1)
    series = torch.cat([state.to(counted).unsqueeze(0), counted])
    # The recursion s[t + 1] = decay * s[t] + counted[t], as one triangular product.
    steps = torch.arange(series.shape[0], dtype=series.dtype, device=series.device)
    ages = steps.unsqueeze(1) - steps
    sums = (decay ** ages.clamp_min(0) * (ages >= 0)) @ series
    return sums[:-1, :-1] / sums[:-1, -1:], sums[-1]


class Recentre(nn.Module):
    """Follow drift without labels, by moving the running mean back onto the training mean.

    It maps features (trials, features) to the same shape. The trials must be in recording order
    and the features of about unit scale. A trial is corrected by the trials before it only, so
    the layer can run live. On tangent vectors, this re-centres the covariances on their running
    log-Euclidean mean.

    Parameters
    ----------
    n_features
        The number of input features.
    memory
        The time constant of the running mean, in trials, from 1 up. With infinity it forgets
        nothing.

    Attributes
    ----------
    mean
        The training mean, (features,).
    state_size
        The length of the state that `step` takes and returns.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> recentre = layers.Recentre(n_features=1, memory=10)
    >>> recentre.fit(torch.zeros(20, 1))
    >>> later = recentre(torch.ones(100, 1))  # Every trial has drifted by 1.
    >>> later[[0, -1], 0].round(decimals=2).tolist()
    [1.0, 0.0]
    """

    supervised = False
    mean: Tensor

    def __init__(self, n_features: int, memory: float = 50) -> None:
        super().__init__()
        n_features = parse("n_features", n_features, values.whole(0))
        memory = parse("memory", memory, or_infinite(values.number(1)))
        self.decay, self.state_size = 1 - 1 / memory, n_features + 1
        # The training mean counts as this many trials at the start.
        self.prior = min(10.0, memory)
        # An artefact pulls the mean no further than a value this far out would.
        self.farthest = 5.0
        self.register_buffer("mean", torch.zeros(n_features))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        """Store the mean of the training trials.

        Parameters
        ----------
        x
            Training features, (trials, features).
        y
            Ignored.
        """
        self.mean = x.mean(0)

    def initial_state(self) -> Tensor:
        """Return the state before any trial, (features + 1,).

        It holds the running sum of departures from the training mean, and then that sum's weight.
        """
        mean = widen(self.mean)
        return torch.cat([torch.zeros_like(mean), mean.new_full((1,), self.prior)])

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Correct the next trials, and return them with the state that follows them.

        Parameters
        ----------
        x
            The next trials in recording order, (trials, features).
        state
            What `initial_state` or the previous `step` returned.
        """
        departures = widen(x - self.mean).clamp(-self.farthest, self.farthest)
        means, state = _running_means(departures, state, self.decay)
        return x - means.to(x.dtype), state

    def forward(self, x: Tensor) -> Tensor:
        """Correct trials (trials, features), starting afresh from the training mean."""
        return self.step(x, self.initial_state())[0]

    def describe(self) -> str:
        """Return what it re-centres, for `methods.md`."""
        return "features"


class Realign(nn.Module):
    """`Recentre` for a network's signals (trials, channels, times), which it mixes anew.

    It moves the running mean covariance of the earlier trials onto that of the training trials.
    """

    supervised = False
    onnx_obstacle = "ONNX has no eigen-decomposition"
    mean: Tensor

    def __init__(self, n_channels: int, memory: float = 50) -> None:
        super().__init__()
        self.decay, self.state_size = 1 - 1 / memory, n_channels**2 + 1
        self.prior = min(10.0, memory)
        # An artefact counts as a trial of at most this many times the training trials' power.
        self.farthest = 5.0
        self.register_buffer("mean", torch.eye(n_channels))

    def _covariances(self, x: Tensor) -> Tensor:
        covariances = widen(covariance(x))
        most = self.farthest * mean_diagonal(widen(self.mean))
        return covariances * (most / mean_diagonal(covariances).clamp_min(1e-30)).clamp_max(1.0)

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        self.mean = covariance(x).median(0).values
        self.mean = self._covariances(x).mean(0).to(x.dtype)

    def initial_state(self) -> Tensor:
        mean = widen(self.mean).flatten()
        return self.prior * torch.cat([mean, torch.ones_like(mean[:1])])

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        covariances = self._covariances(x)
        means, state = _running_means(covariances.flatten(1), state, self.decay)
        whiteners = powm(shrink(means.view_as(covariances), 0.001), -0.5)
        return (powm(shrink(widen(self.mean), 0.001), 0.5) @ whiteners).to(x.dtype) @ x, state

    def describe(self) -> str:
        """Return what it re-centres, for `methods.md`."""
        return "signals"


class Unadapted(nn.Module):
    """Stands in for `Recentre` where there is no adaptation."""

    def __init__(self) -> None:
        super().__init__()
        self.state_size = 0

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return x, state
