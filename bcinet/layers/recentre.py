"""Label-free adaptation to drift between days."""

import torch
from torch import Tensor, nn

from bcinet.functional.linalg import widen


class Recentre(nn.Module):
    """Moves the running mean of earlier trials back onto the training mean.

    x is (trials, features) of about unit scale, in recording order. On tangent vectors this
    re-centres the covariances on their running log-Euclidean mean. A trial is changed by the
    trials before it only. `memory` is the number of trials over which the mean forgets.
    `forward` starts from the training mean, and `step` from a given state.
    """

    mean: Tensor

    def __init__(self, n_features: int, memory: float = 50) -> None:
        super().__init__()
        self.decay, self.state_size = 1 - 1 / memory, n_features + 1
        # The training mean counts as this many trials at the start.
        self.prior = min(10.0, float(memory))
        # An artefact pulls the mean no further than a value this far out would.
        self.farthest = 5.0
        self.register_buffer("mean", torch.zeros(n_features))

    @torch.no_grad()
    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        self.mean = x.mean(0)

    def initial_state(self) -> Tensor:
        """The running sum of departures from the training mean, and then its weight."""
        mean = widen(self.mean)
        return torch.cat([torch.zeros_like(mean), mean.new_full((1,), self.prior)])

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        departures = widen(x - self.mean).clamp(-self.farthest, self.farthest)
        counted = torch.cat([departures, torch.ones_like(departures[:, :1])], dim=1)
        series = torch.cat([state.to(counted).unsqueeze(0), counted])
        # The recursion s[t + 1] = decay * s[t] + counted[t], as one triangular product.
        steps = torch.arange(series.shape[0], dtype=series.dtype, device=series.device)
        ages = steps.unsqueeze(1) - steps
        sums = (self.decay ** ages.clamp_min(0) * (ages >= 0)) @ series
        return x - (sums[:-1, :-1] / sums[:-1, -1:]).to(x.dtype), sums[-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x, self.initial_state())[0]


class Unadapted(nn.Module):
    """Stands in for `Recentre` where there is no adaptation."""

    def __init__(self) -> None:
        super().__init__()
        self.state_size = 0

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return x, state
