"""Training problems, and their padding into one batch."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from bcinet.errors import InputError

Labelled = tuple[Tensor, Tensor]


class Problem(NamedTuple):
    """Training trials, and the seed that shuffles them.

    `scored` trials are only counted after each epoch. `validation` trials stop training early.
    """

    x: Tensor
    y: Tensor
    seed: int
    scored: Labelled | None = None
    validation: Labelled | None = None


def split_off_validation(problem: Problem, share: float) -> Problem:
    """Hold back `share` of each class, leaving it at least one training trial."""
    order = torch.randperm(len(problem.y), generator=torch.Generator().manual_seed(problem.seed))
    labels = problem.y.cpu()[order]
    held = torch.zeros(len(order), dtype=torch.bool)
    for label in labels.unique():
        members = order[labels == label]
        held[members[: min(max(1, round(share * len(members))), len(members) - 1)]] = True
    if not held.any():
        raise InputError(
            "Validation needs two trials of a class. Leave out optimizer.patience, or whatever "
            "else monitors val_loss."
        )
    x, y = problem.x, problem.y
    return problem._replace(x=x[~held], y=y[~held], validation=(x[held], y[held]))


def _padded(parts: Sequence[Labelled | None]) -> Labelled | None:
    present = [part for part in parts if part is not None]
    if len(present) <= 1:
        return (present[0][0][None], present[0][1][None]) if present else None
    return (
        pad_sequence([x for x, _ in present], batch_first=True),
        pad_sequence([y for _, y in present], batch_first=True, padding_value=-1),
    )


class PaddedProblems:
    """Problems as (problems, trials, ...) tensors. Padding has the label -1."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        training = _padded([(problem.x, problem.y) for problem in problems])
        assert training is not None
        self.x, self.y = training
        self.scored = _padded([problem.scored for problem in problems])
        self.validation = _padded([problem.validation for problem in problems])
        labels = [part[1] for part in (training, self.validation) if part]
        self.padded = any(bool((y < 0).any()) for y in labels)
        self._sizes = [len(problem.y) for problem in problems]
        self._generators = [torch.Generator().manual_seed(problem.seed) for problem in problems]

    def shuffled(self) -> Tensor:
        """The next epoch's order (problems, trials), with the padding left at the end."""
        order = torch.arange(self.y.shape[1]).repeat(len(self._sizes), 1)
        for row, size, generator in zip(order, self._sizes, self._generators, strict=True):
            row[:size] = torch.randperm(size, generator=generator)
        return order.to(self.y.device)
