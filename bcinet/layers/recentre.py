"""Label-free adaptation to drift between sessions.

Each layer's `step` corrects the next trials of a recording, and passes on one flat state.
"""

import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.functional.covariance import covariance
from bcinet.functional.labels import class_shares, one_hot
from bcinet.functional.linalg import mean_diagonal, powm, shrink, widen
from bcinet.functional.linear import ridge
from bcinet.layers.state import Resizable, Shape, or_infinite, parse


def _running_sums(x: Tensor, state: Tensor, decay: float) -> Tensor:
    """The decayed sums before each row of (..., rows, columns), and then the one after them all."""
    state = state.unsqueeze(-2)
    if x.shape[-2] == 1:
        return torch.cat([state, x.add(state, alpha=decay)], dim=-2)
    series = torch.cat([state, x], dim=-2)
    # The recursion s[t + 1] = decay * s[t] + x[t], as one triangular product.
    steps = torch.arange(series.shape[-2], dtype=series.dtype, device=series.device)
    return (decay ** (steps.unsqueeze(1) - steps).clamp_min(0)).tril() @ series


def _running_means(x: Tensor, state: Tensor, decay: float) -> tuple[Tensor, Tensor]:
    """The mean before each row of x, and the next state: the decayed sum, and then its weight."""
    counted = torch.cat([x, torch.ones_like(x[:, :1])], dim=1)
    sums = _running_sums(counted, state.to(counted), decay)
    return sums[:-1, :-1] / sums[:-1, -1:], sums[-1]


def _power(x: Tensor) -> Tensor:
    return (x * x).mean(-1, keepdim=True)


class Recentre(Resizable):
    """Follow drift without labels, by moving the running mean back onto the training mean.

    It maps features (..., trials, features) to the same shape. The trials must be in recording
    order. A trial is corrected by the trials before it only, so the layer can run live. On tangent
    vectors, this re-centres the covariances on their running log-Euclidean mean.

    The running mean is subtracted as far as it stands out from its own noise, so a large shift is
    followed from the second trial on. A trial that is unlike both the training trials and the one
    before it counts little. If `fit` is given labels, a long block of one class is no drift: while
    the trials vary as one class does, or nothing else has moved, the part of their mean that a
    class explains stays.

    Parameters
    ----------
    n_features : int
        The number of input features.
    memory : float, default=50
        The time constant of the running mean, in trials, from 1 up. With infinity it forgets
        nothing.

    Attributes
    ----------
    mean
        The training mean, (..., features), in which every class counts alike.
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
    # From a departure to the classes' shares that would explain it, and back.
    readout: Tensor
    classes: Tensor
    # The features' variance, and what may lie between a class's true mean and the fitted one.
    variance: Tensor
    between: Tensor
    # A trial's variance in those shares: about its class, and where the classes come evenly.
    within: Tensor
    total: Tensor

    def __init__(self, n_features: int, memory: float = 50) -> None:
        super().__init__()
        self.n_features = parse("n_features", n_features, values.whole(0))
        memory = parse("memory", memory, or_infinite(values.number(1)))
        self.decay, self.state_size = 1 - 1 / memory, 2 * self.n_features + 2
        # A trial counts fully up to so many times the training variance.
        self.farthest = 4.0
        # The log odds of a block where nothing else has drifted, and where much has.
        self.most_odds, self.least_odds = 3.0, -1.5
        # The most trials whose scatter counts as evidence.
        self.evidence = 20.0
        self.register_buffer("mean", torch.zeros(self.n_features))
        for name in ("readout", "classes"):
            self.register_buffer(name, torch.zeros(1, self.n_features))
        for name in ("variance", "between", "within", "total"):
            self.register_buffer(name, torch.full((1, 1), 1e-9 if name == "between" else 1.0))

    def _state_shapes(self) -> dict[str, Shape]:
        shapes: dict[str, Shape] = dict.fromkeys(dict(self.named_buffers()), (..., 1, 1))
        return shapes | dict.fromkeys(["mean", "readout", "classes"], (..., self.n_features))

    @torch.no_grad()
    def fit(
        self, x: Tensor, y: Tensor | None = None, scores: tuple[Tensor, Tensor] | None = None
    ) -> None:
        """Store the training trials' mean and variance, and how their classes differ.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_trials, n_features)
            Training features.
        y : torch.Tensor, shape (..., n_trials), optional
            Class numbers from 0. Without them, any lasting change is drift.
        scores : (torch.Tensor, torch.Tensor), optional
            A linear classifier's weights (..., classes, features), and its scores (..., trials,
            classes) for trials that it has not seen. Without them, it fits a ridge regression.
        """
        y = x.new_zeros(x.shape[-2], dtype=torch.long) if y is None else y
        # A class that no trial has is left out.
        present, y = y.unique(return_inverse=True)
        count = len(present)
        shares = class_shares(y, count, x.dtype)
        means, weights = shares @ x, shares.mean(-2, keepdim=True)
        self.mean = means.mean(-2)
        x, means = x - self.mean.unsqueeze(-2), means - self.mean.unsqueeze(-2)
        self.variance = (weights @ _power(x)).clamp_min(1e-6)
        if count == 1:
            return

        def lead(scores: Tensor) -> Tensor:
            """By how much the scores favour the true class: 1 if they are its one-hot label."""
            true = (scores.to(x) * one_hot(y, count, x.dtype)).sum(-1, keepdim=True)
            return weights @ true * count / (count - 1)

        # Left-out trials show how much of the classes' difference holds for new ones.
        if scores is None:
            readout, _, held_out = ridge(x, y, count, torch.logspace(-2, 2, 5), balance=True)
        else:
            readout, held_out = scores[0][..., present, :], scores[1][..., present]
        readout = readout.to(x) - readout.to(x).mean(-2, keepdim=True)
        held_out = held_out.to(x) - held_out.to(x).mean(-1, keepdim=True)
        held_out = held_out - weights @ held_out
        slope = lead(held_out).clamp_min(1e-3)
        holding = (slope / lead(x @ readout.mT).clamp_min(1e-3)).clamp_max(1)
        self.readout, self.classes = readout / slope, holding * means
        # Three times the error of a class's mean, which a block leaves unexplained.
        self.between = 3 * count / x.shape[-2] * self.variance
        # The shares' variance about a class's own, and with that between the classes added.
        targets = one_hot(y, count, x.dtype) - 1 / count
        self.within = (weights @ _power(held_out / slope - targets)).clamp_min(1e-3)
        self.total = self.within + (count - 1) / count**2

    def initial_state(self) -> Tensor:
        """Return the state before any trial, (..., 2 * features + 2).

        It holds the running sums of the departures from the training mean, of their class scores'
        squares and of their weights, and then the last departure.
        """
        return nn.functional.pad(torch.zeros_like(widen(self.mean)), [0, self.n_features + 2])

    def _drift(self, sums: Tensor) -> Tensor:
        """What to subtract, given running sums (..., trials, features + 2)."""
        total, squares, count = sums.split([self.n_features, 1, 1], dim=-1)
        count = count.clamp_min(1e-12)
        mean = total / count
        shares = mean @ self.readout.mT
        # No class has less than none of the trials.
        excess = (-shares.shape[-1] * shares.amin(-1, keepdim=True)).clamp_min(1)
        of_classes, noise = (shares / excess) @ self.classes, self.variance / count
        # A block, or a rare class, moves the mean only as classes do, and narrows the scatter.
        otherwise = (_power(mean - of_classes) - noise).clamp_min(0) / self.between
        odds = (self.most_odds * (1 - otherwise)).clamp_min(self.least_odds)
        imbalance = _power(shares)
        # In a new session the classes may lie closer together, which must not pass for a block.
        mixed = self.within.lerp(self.total, 0.6)
        scatter = squares.addcmul(count, imbalance, value=-1) / mixed
        narrowing = mixed / (self.total - imbalance).clamp(self.within, mixed)
        evidence = (count - 1).clamp_min(0) * narrowing.log() - scatter * (narrowing - 1)
        weight = (self.evidence / count).clamp_max(1) * ((shares.shape[-1] - 1) / 2)
        is_block = odds.addcmul(evidence, weight).sigmoid()
        drift = mean.addcmul(is_block, of_classes, value=-1)
        # Shrunk as James and Stein do. Unless a block is ruled out, its error is no drift.
        unexplained = _power(drift) - self.between * (10 * is_block).clamp_max(1)
        signal = (unexplained / noise - 1).clamp_min(0)
        return drift * (signal / (signal + 0.5))

    def drift(self, state: Tensor) -> Tensor:
        """Return what the next trial would have subtracted, (..., 1, features).

        Parameters
        ----------
        state : torch.Tensor
            What `initial_state` or `step` returned.
        """
        return self._drift(state[..., : self.n_features + 2].unsqueeze(-2).to(self.mean.dtype))

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Correct the next trials, and return them with the state that follows them.

        Parameters
        ----------
        x : torch.Tensor, shape (..., n_trials, n_features)
            The next trials in recording order.
        state : torch.Tensor
            What `initial_state` or the previous `step` returned.
        """
        departures = x - self.mean.unsqueeze(-2)
        before, last = state.split([self.n_features + 2, self.n_features], dim=-1)
        series = torch.cat([last.unsqueeze(-2).to(x.dtype), departures], dim=-2)
        # An artefact is far from the trial before it too, and a shift is not.
        distance = torch.minimum(_power(departures), _power(departures - series[..., :-1, :]) / 2)
        weights = 1 / (distance / (self.farthest * self.variance)).clamp_min(1)
        scores = _power(departures @ self.readout.mT)
        terms = torch.cat([departures, scores, torch.ones_like(scores)], dim=-1) * weights
        sums = _running_sums(terms.to(state.dtype), before, self.decay)
        state = torch.cat([sums[..., -1, :], series[..., -1, :].to(state.dtype)], dim=-1)
        return x - self._drift(sums[..., :-1, :].to(x.dtype)), state

    def forward(self, x: Tensor) -> Tensor:
        """Correct trials (..., trials, features), starting afresh from the training mean."""
        return self.step(x, self.initial_state())[0]

    def describe(self) -> str:
        """Return what it re-centres, for `methods.md`."""
        return "features"


class Rescale(nn.Module):
    """`Recentre` on the log powers of a network's signals (trials, channels, times)."""

    supervised = False

    def __init__(self, n_channels: int, memory: float = 50) -> None:
        super().__init__()
        self.powers = Recentre(n_channels, memory)
        self.state_size = self.powers.state_size

    def _levels(self, x: Tensor) -> Tensor:
        return (x * x).mean(-1).clamp_min(1e-12).log()

    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        levels = self._levels(x)
        self.powers.fit(levels if y is None else levels.to(y.device), y)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        levels = self._levels(x)
        corrected, state = self.powers.step(levels, state)
        return x * ((corrected - levels) / 2).exp().unsqueeze(-1), state

    def describe(self) -> str:
        """Return what it re-centres, for `methods.md`."""
        return "the log powers of the network's channels"


class RunningMean(nn.Module):
    """How decoders that were stored in formats 1 and 2 re-centre their features."""

    supervised = False
    mean: Tensor

    def __init__(self, n_features: int, memory: float = 50) -> None:
        super().__init__()
        self.decay, self.state_size = 1 - 1 / memory, n_features + 1
        # The training mean counts as `prior` trials, and no departure as more than `farthest`.
        self.prior, self.farthest = min(10.0, memory), 5.0
        self.register_buffer("mean", torch.zeros(n_features))

    def fit(self, x: Tensor, y: Tensor | None = None) -> None:
        self.mean = x.detach().mean(0)

    def initial_state(self) -> Tensor:
        mean = widen(self.mean)
        return torch.cat([torch.zeros_like(mean), mean.new_full((1,), self.prior)])

    def drift(self, state: Tensor) -> Tensor:
        return state[:-1] / state[-1]

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        departures = widen(x - self.mean).clamp(-self.farthest, self.farthest)
        means, state = _running_means(departures, state, self.decay)
        return x - means.to(x.dtype), state

    def describe(self) -> str:
        """Return what it re-centres, for `methods.md`."""
        return "features"


class Realign(nn.Module):
    """Running Euclidean alignment of a network's signals (trials, channels, times), for transfer.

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
