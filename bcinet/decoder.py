"""The chain of layers that is trained, scored and exported.

Adaptation passes a state from trial to trial. It is one flat tensor, empty without adaptation.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.functional.linalg import widen
from bcinet.layers.input import Montage
from bcinet.layers.recentre import Recentre, Unadapted


class Branch(nn.Module):
    """One kind of feature: `view` crops and filters, and `summary` may take covariances."""

    def __init__(self, view: nn.Sequential, summary: nn.Module, feature: nn.Module) -> None:
        super().__init__()
        self.view, self.summary, self.feature = view, summary, feature

    def forward(self, x: Tensor) -> Tensor:
        return self.feature(self.summary(self.view(x)))


class Front(nn.Module):
    """From scaled signals to the features that a head sees. `forward` leaves adaptation out."""

    def __init__(
        self,
        preprocess: nn.Module,
        branches: Sequence[Branch],
        select: nn.Module,
        normalize: nn.Module,
        recentre: Recentre | Unadapted,
    ) -> None:
        super().__init__()
        self.preprocess = preprocess
        self.branches: Any = nn.ModuleList(branches)
        self.select, self.normalize, self.recentre = select, normalize, recentre
        self.state_size = recentre.state_size

    def forward(self, x: Tensor) -> Tensor:
        x = self.preprocess(x)
        features = [branch(x) for branch in self.branches]
        return self.normalize(self.select(torch.cat(features, dim=-1)))

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.recentre.step(self.forward(x), state)


class Member(nn.Module):
    """A front and its head. `weight` is its logits' share of the decoder's."""

    def __init__(self, front: Front, head: nn.Module) -> None:
        super().__init__()
        self.front, self.head, self.weight = front, head, 1.0
        self.state_size = front.state_size

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        features, state = self.front.step(x, state)
        return self.weight * self.head(features), state


def initial_state(model: nn.Module, like: Tensor) -> Tensor:
    """The state that `model.step` starts from."""
    states = [layer.initial_state() for layer in model.modules() if isinstance(layer, Recentre)]
    return torch.cat([widen(like.new_zeros(0)), *states])


class Decoder(nn.Module):
    """Unfiltered trials (trials, channels, n_times) to probabilities (trials, classes)."""

    start: Tensor

    def __init__(self, montage: Montage, members: Sequence[Member], n_times: int) -> None:
        super().__init__()
        self.montage = montage
        self.members: Any = nn.ModuleList(members)
        self.n_channels, self.n_times = montage.matrix.shape[1], n_times
        self.register_buffer("start", initial_state(self, montage.matrix))

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if x.dim() != 3 or x.shape[1] != self.n_channels or x.shape[2] != self.n_times:
            raise ValueError(
                f"This decoder takes (trials, {self.n_channels}, {self.n_times}), not {x.shape}."
            )
        x = self.montage(x.to(self.montage.matrix.dtype))
        logits, states, start = [], [], 0
        for member in self.members:
            own, after = member.step(x, state[start : start + member.state_size])
            logits.append(own)
            states.append(after)
            start += member.state_size
        return torch.stack(logits).sum(0).softmax(-1), torch.cat(states)

    def forward(self, x: Tensor) -> Tensor:
        return self.advance(x, self.start)[0]


class AdaptiveDecoder(Decoder):
    """`forward` reads its trials as one sequence. `step` carries on from an earlier call."""

    @torch.jit.export
    def initial_state(self) -> Tensor:
        return self.start.clone()

    @torch.jit.export
    def step(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Probabilities and the next state. No state, or an empty one, is the initial one."""
        if state is None or state.numel() == 0:
            state = self.start
        return self.advance(x, state)
