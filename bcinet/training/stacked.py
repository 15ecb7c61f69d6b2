"""Backprop for many small heads at once, as an accelerator of the Lightning loop.

Lightning's hooks cost more than a minibatch of these heads. Tests hold the two loops equal.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from bcinet import progress
from bcinet.functional.labels import one_hot
from bcinet.training import optimizer as shared
from bcinet.training.optimizer import Curves
from bcinet.training.problems import Labelled, PaddedProblems, Problem, split_off_validation
from bcinet.training.stacked_heads import StackedHeads
from bcinet.training.stepper import Stepper

if TYPE_CHECKING:
    from bcinet.training.backprop import Backprop


@dataclass
class _History:
    """What each head did in each epoch, as lists of (problems, slots) tensors."""

    losses: list[Tensor] = field(default_factory=list)
    validation_losses: list[Tensor] = field(default_factory=list)
    correct: list[Tensor] = field(default_factory=list)

    def curves(self, problem: int, slot: int) -> Curves:
        series = {shared.TRAINING_LOSS: self.losses, shared.VALIDATION_LOSS: self.validation_losses}
        return {
            name: torch.stack(values)[:, problem, slot].tolist()
            for name, values in series.items()
            if values
        }

    def correct_by_epoch(self, epochs: int) -> Tensor:
        """(problems, slots, epochs). Past an early stop the count stays as it was."""
        after_stop = self.correct[-1:] * (epochs - len(self.correct))
        return torch.stack(self.correct + after_stop, dim=-1).float()


class _EarlyStopping:
    """Keeps each head's best parameters, until it has not improved for `patience` epochs."""

    def __init__(self, heads: StackedHeads, patience: int) -> None:
        self.heads, self.patience = heads, patience
        self.best = [parameter.detach().clone() for parameter in heads.parameters()]
        self.lowest = self.best[0].new_tensor(torch.inf)
        self.waited = torch.zeros_like(self.lowest)

    def update(self, losses: Tensor) -> bool:
        """Take note of an epoch's losses, and say whether every head has stopped."""
        improved = (losses < self.lowest) & (self.waited < self.patience)
        self.lowest = losses.where(improved, self.lowest)
        self.waited = (self.waited + 1).where(~improved, 0)
        tensors = zip(self.best, self.heads.parameters(), self.heads.spread(improved), strict=True)
        self.best = [parameter.where(flags, best) for best, parameter, flags in tensors]
        return bool((self.waited >= self.patience).all())

    def restore(self) -> None:
        for best, parameter in zip(self.best, self.heads.parameters(), strict=True):
            parameter.copy_(best)


class _Fit:
    def __init__(self, options: "Backprop", heads: StackedHeads, data: PaddedProblems) -> None:
        self.options, self.heads, self.data = options, heads, data
        self.history = _History()
        groups = heads.parameter_groups(shared.decay_of(heads.networks[0][0], options.weight_decay))
        self.optimizer = Stepper(groups, options.method, options.lr, options.momentum)

    def _targets(self, y: Tensor) -> Tensor:
        """One-hot labels (problems, 1, classes, trials). Padding has none."""
        return one_hot(y, self.heads.n_classes, self.data.x.dtype).mT.contiguous().unsqueeze(1)

    def _shares(self, targets: Tensor) -> Tensor | float:
        """Each trial's share of its problem's mean."""
        if not self.data.padded:
            return 1 / targets.shape[-1]
        real = targets.sum(-2, keepdim=True)
        return real / real.sum(-1, keepdim=True)

    def _summed_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """(problems, slots), over the trials that are not padding."""
        return (shared.trial_losses(logits, targets, self.options.loss) * targets.sum(-2)).sum(-1)

    def _correct(self, trials: Labelled) -> Tensor:
        return (self.heads(trials[0]).max(-2).indices == trials[1].unsqueeze(1)).sum(-1)

    def _train_epoch(self) -> None:
        data, order = self.data, self.data.shuffled()
        rows = torch.arange(len(order), device=order.device).unsqueeze(1)
        # A step's time goes to starting operations, so all that can be is done once an epoch.
        x, targets = data.x[rows, order], self._targets(data.y[rows, order])
        size, logits = self.options.batch_size, []
        for inputs, wanted in zip(x.split(size, dim=1), targets.split(size, dim=-1), strict=True):
            logits.append(self.heads(inputs))
            gradients = shared.loss_gradients(logits[-1], wanted, self.options.loss)
            self.heads.backward(gradients.mul_(self._shares(wanted)))
            self.optimizer.step()
        # A search wants the correct trials alone.
        if data.scored:
            self.history.correct.append(self._correct(data.scored))
        else:
            losses = self._summed_loss(torch.cat(logits, dim=-1), targets)
            self.history.losses.append(losses / _counts(data.y))

    def _validate(self, trials: Labelled) -> Tensor:
        logits = self.heads(trials[0])
        losses = self._summed_loss(logits, self._targets(trials[1])) / _counts(trials[1])
        self.history.validation_losses.append(losses)
        return losses

    @torch.no_grad()
    def run(self, after_epoch: Callable[[int], None] | None = None) -> None:
        patience, data = self.options.patience, self.data
        stopping = _EarlyStopping(self.heads, patience) if patience else None
        with progress.track("Training", self.options.epochs) as advance:
            for epoch in range(1, self.options.epochs + 1):
                self._train_epoch()
                advance(1)
                if after_epoch:
                    after_epoch(epoch)
                if (
                    stopping
                    and data.validation
                    and stopping.update(self._validate(data.validation))
                ):
                    break
        if stopping:
            stopping.restore()
            if data.scored:
                self.history.correct[-1] = self._correct(data.scored)


def _counts(y: Tensor) -> Tensor:
    return (y >= 0).sum(1, keepdim=True)


def _fits(
    options: "Backprop", heads: Sequence[Sequence[Any]], problems: Sequence[Problem]
) -> Iterator[tuple[list[int], _Fit]]:
    """Each fit, ready to run, with the numbers of its problems."""
    if options.patience:
        problems = [split_off_validation(problem, options.validation) for problem in problems]
    # Only problems with as many steps an epoch share a stack, so that none sways another.
    alike = defaultdict(list)
    for number, problem in enumerate(problems):
        alike[problem.x.shape[1], -(-len(problem.y) // options.batch_size)].append(number)
    for numbers in alike.values():
        stack = StackedHeads([heads[number] for number in numbers])
        yield numbers, _Fit(options, stack, PaddedProblems([problems[n] for n in numbers]))


def fit_stacked(
    options: "Backprop", heads: Sequence[Sequence[Any]], problems: Sequence[Problem]
) -> list[Curves]:
    curves: dict[int, Curves] = {}
    for numbers, fit in _fits(options, heads, problems):
        fit.run()
        shared.check_finite(fit.heads, options.lr)
        fit.heads.unpack()
        for row, number in enumerate(numbers):
            curves[number] = fit.history.curves(row, fit.heads.slots[0])
    return [curves[number] for number in range(len(problems))]


def fit_snapshots(
    options: "Backprop",
    heads: Sequence[Sequence[Any]],
    problems: Sequence[Problem],
    epochs: Collection[int],
) -> dict[tuple[int, int, int], tuple[Any, Curves]]:
    """Copies of the heads after these epochs, by problem, variant and epoch, with their curves.

    A head that has diverged is left out.
    """
    found = {}

    def take(numbers: list[int], fit: _Fit, epoch: int) -> None:
        if epoch not in epochs:
            return
        fit.heads.unpack()
        for row, number in enumerate(numbers):
            for variant, head in enumerate(heads[number]):
                if all(parameter.isfinite().all() for parameter in head.parameters()):
                    curves = fit.history.curves(row, fit.heads.slots[variant])
                    found[number, variant, epoch] = copy.deepcopy(head).eval(), curves

    for numbers, fit in _fits(options, heads, problems):
        fit.run(partial(take, numbers, fit))
    return found


def score_stacked(
    options: "Backprop", heads: Sequence[Sequence[Any]], problems: Sequence[Problem]
) -> Tensor:
    correct = torch.zeros(len(problems), len(heads[0]), options.epochs)
    for numbers, fit in _fits(options, heads, problems):
        fit.run()
        correct[numbers] = fit.history.correct_by_epoch(options.epochs)[:, fit.heads.slots].cpu()
    return correct
