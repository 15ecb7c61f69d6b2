"""Gradient descent, for one model or for a bank of networks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.errors import InputError
from bcinet.layers.bank import Bank, Network
from bcinet.optimizers.problems import Problem, Stack, split_off_validation
from bcinet.optimizers.protocol import Curves, decay_of, trainable


class Alone(nn.Module):
    """Any model, seen as a bank of one problem and one slot."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self._logits = torch.zeros(0)

    def groups(self) -> list[tuple[list[Tensor], bool, float]]:
        found = defaultdict(list)
        for part in trainable(self.model):
            found[part.decays, part.scale].append(part.parameter)
        return [(parameters, decays, scale) for (decays, scale), parameters in found.items()]

    def spread(self, flags: Tensor) -> list[Tensor]:
        return [flags[0, 0] for _ in self.parameters()]

    def forward(self, x: Tensor) -> Tensor:
        self._logits = self.model(x[0]).T[None, None]
        return self._logits.detach()

    def backward(self, slopes: Tensor) -> None:
        self.zero_grad()
        self._logits.backward(slopes)


@dataclass(frozen=True, kw_only=True)
class Backprop:
    """Minibatch Adam or SGD with momentum, run by Lightning.

    `loss` is "cross_entropy" or "squared". `weight_decay` defaults to the head's own. With
    `patience`, a `validation` share of the trials is held back, and training returns to the
    epoch that did best on it. `logger` is a Lightning logger.
    """

    epochs: int = 100
    method: str = "adam"
    lr: float = 0.01
    momentum: float = 0.9
    weight_decay: float | None = None
    loss: str = "cross_entropy"
    batch_size: int = 32
    patience: int | None = None
    validation: float = 0.2
    logger: Any = None
    seed: int = 0

    def fit(self, model: nn.Module, x: Tensor, y: Tensor) -> Curves:
        from bcinet.optimizers.loop import train

        stack = Stack([self._prepared(Problem(x, y, self.seed))])
        return train(self, Alone(model), stack, self._optimizer(Alone(model), model)).curves(0, 0)

    def fit_networks(
        self, networks: Sequence[Sequence[Network]], problems: Sequence[Problem]
    ) -> list[Curves]:
        """Train `networks[p]` on `problems[p]`, all together. Returns each first one's curves."""
        curves: dict[int, Curves] = {}
        for members, bank, record in self._train_banks(networks, problems):
            bank.unpack()
            curves |= {p: record.curves(row, bank.slots[0]) for row, p in enumerate(members)}
        return [curves[p] for p in range(len(problems))]

    def score_networks(
        self, networks: Sequence[Sequence[Network]], problems: Sequence[Problem]
    ) -> Tensor:
        """Train likewise, and count the correct scored trials: (problems, variants, epochs)."""
        correct = torch.zeros(len(problems), len(networks[0]), self.epochs)
        for members, bank, record in self._train_banks(networks, problems):
            correct[members] = record.correct(self.epochs)[:, bank.slots].cpu()
        return correct

    def _train_banks(
        self, networks: Sequence[Sequence[Network]], problems: Sequence[Problem]
    ) -> list[tuple[list[int], Bank, Any]]:
        from bcinet.optimizers.loop import train

        prepared = [self._prepared(problem) for problem in problems]
        # Only problems with as many steps an epoch share a bank, so that none sways another.
        alike = defaultdict(list)
        for number, problem in enumerate(prepared):
            alike[problem.x.shape[1], -(-len(problem.y) // self.batch_size)].append(number)
        trained = []
        for members in alike.values():
            bank, stack = (
                Bank([networks[p] for p in members]),
                Stack([prepared[p] for p in members]),
            )
            record = train(self, bank, stack, self._optimizer(bank, networks[0][0]))
            trained.append((members, bank, record))
        return trained

    def _prepared(self, problem: Problem) -> Problem:
        return split_off_validation(problem, self.validation) if self.patience else problem

    def _optimizer(self, bank: Bank | Alone, model: nn.Module) -> torch.optim.Optimizer:
        decay = decay_of(model, self.weight_decay)
        groups = [
            {"params": parameters, "weight_decay": decay * decays, "lr": self.lr * scale}
            for parameters, decays, scale in bank.groups()
        ]
        if not groups:
            raise InputError("The model has no parameter to train.")
        fused = all(p.is_contiguous() and p.device.type != "mps" for p in bank.parameters())
        if self.method == "sgd":
            return torch.optim.SGD(groups, momentum=self.momentum, fused=fused)
        return torch.optim.Adam(groups, fused=fused)
