"""The Lightning training loop behind `Backprop`."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from bcinet import progress
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.layers.bank import Bank
from bcinet.optimizers.problems import Labelled, Stack
from bcinet.optimizers.protocol import Curves, loss_slopes, trial_losses

if TYPE_CHECKING:
    from bcinet.optimizers.backprop import Alone, Backprop


class Record:
    """What each network did in each epoch, as lists of (problems, slots) tensors."""

    def __init__(self) -> None:
        self.losses: list[Tensor] = []
        self.validation_losses: list[Tensor] = []
        self.hits: list[Tensor] = []

    def curves(self, problem: int, slot: int) -> Curves:
        series = {"training loss": self.losses, "validation loss": self.validation_losses}
        return {
            name: torch.stack(values)[:, problem, slot].tolist()
            for name, values in series.items()
            if values
        }

    def correct(self, epochs: int) -> Tensor:
        """(problems, slots, epochs). Past an early stop the count stays as it was."""
        return torch.stack(self.hits + self.hits[-1:] * (epochs - len(self.hits)), dim=-1).float()


class _EarlyStopping:
    """Keeps each network's best parameters, until it has not improved for `patience` epochs."""

    def __init__(self, bank: "Bank | Alone", patience: int) -> None:
        self.bank, self.patience = bank, patience
        self.best = [parameter.detach().clone() for parameter in bank.parameters()]
        self.lowest = self.best[0].new_tensor(torch.inf)
        self.waited = torch.zeros_like(self.lowest)

    def update(self, losses: Tensor) -> bool:
        """Take note of an epoch's losses, and say whether every network has stopped."""
        improved = (losses < self.lowest) & (self.waited < self.patience)
        self.lowest = losses.where(improved, self.lowest)
        self.waited = (self.waited + 1).where(~improved, 0)
        tensors = zip(self.best, self.bank.parameters(), self.bank.spread(improved), strict=True)
        self.best = [parameter.where(flags, best) for best, parameter, flags in tensors]
        return bool((self.waited >= self.patience).all())

    def restore(self) -> None:
        for best, parameter in zip(self.best, self.bank.parameters(), strict=True):
            parameter.copy_(best)


class _Epochs(lightning.LightningModule):
    """One Lightning step is one epoch: its hooks cost more than a minibatch of these networks."""

    def __init__(
        self,
        options: "Backprop",
        bank: "Bank | Alone",
        stack: Stack,
        optimizer: torch.optim.Optimizer,
        advance: progress.Advance,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.options, self.bank, self.stack = options, bank, stack
        self.optimizer, self.advance = optimizer, advance
        self.record = Record()
        self.stopping = _EarlyStopping(bank, options.patience) if options.patience else None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def _targets(self, y: Tensor, logits: Tensor) -> tuple[Tensor, Tensor | float]:
        """One-hot labels, and each trial's share of its problem's mean. Padding has none."""
        targets = one_hot(y, logits.shape[2], logits.dtype).mT.contiguous().unsqueeze(1)
        if not self.stack.padded:
            return targets, 1 / y.shape[1]
        real = targets.sum(-2, keepdim=True)
        return targets, real / real.sum(-1, keepdim=True)

    def _mean_loss(self, logits: Tensor, targets: Tensor, shares: Tensor | float) -> Tensor:
        """(problems, slots)."""
        losses = trial_losses(logits, targets, self.options.loss).unsqueeze(-2)
        return (losses * shares).sum((-2, -1))

    def hits(self, trials: Labelled) -> Tensor:
        return (self.bank(trials[0]).max(-2).indices == trials[1].unsqueeze(1)).sum(-1)

    def training_step(self, epoch: int) -> None:
        stack, order = self.stack, self.stack.shuffled()
        rows = torch.arange(len(order), device=order.device).unsqueeze(1)
        losses = []
        self.bank.train()
        for batch in order.split(self.options.batch_size, dim=1):
            logits = self.bank(stack.x[rows, batch])
            targets, shares = self._targets(stack.y[rows, batch], logits)
            self.bank.backward(loss_slopes(logits, targets, self.options.loss).mul_(shares))
            self.optimizer.step()
            # A search wants the hits alone.
            if not stack.scored:
                losses.append(self._mean_loss(logits, targets, shares))
        self.bank.eval()
        with torch.no_grad():
            self._review(epoch, losses)
        self.advance(1)

    def _review(self, epoch: int, batch_losses: list[Tensor]) -> None:
        logged = {}
        if self.stack.scored:
            self.record.hits.append(self.hits(self.stack.scored))
        else:
            self.record.losses.append(torch.stack(batch_losses).mean(0))
            logged["training_loss"] = self.record.losses[-1].mean()
        if self.stopping and self.stack.validation:
            logits = self.bank(self.stack.validation[0])
            losses = self._mean_loss(logits, *self._targets(self.stack.validation[1], logits))
            self.record.validation_losses.append(losses)
            self.trainer.should_stop = self.stopping.update(losses)
            logged["validation_loss"] = losses.mean()
        for logger in self.loggers:
            logger.log_metrics({name: float(value) for name, value in logged.items()}, step=epoch)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def train(
    options: "Backprop", bank: "Bank | Alone", stack: Stack, optimizer: torch.optim.Optimizer
) -> Record:
    device = stack.x.device
    with _quiet(), progress.track("Training", options.epochs) as advance, torch.enable_grad():
        epochs = _Epochs(options, bank, stack, optimizer, advance)
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=1,
            logger=options.logger or False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            # Inside a SLURM job Lightning would take over its signals and look for other ranks.
            plugins=[LightningEnvironment()],
        )
        try:
            trainer.fit(epochs, range(options.epochs))
        except SystemExit:
            # Lightning answers Ctrl-C by ending the process, which is its caller's decision.
            if trainer.interrupted:
                raise KeyboardInterrupt from None
            raise
    bank.to(device).zero_grad()
    with torch.no_grad():
        if epochs.stopping:
            epochs.stopping.restore()
            if stack.scored:
                epochs.record.hits[-1] = epochs.hits(stack.scored)
        if not stack.scored and not all(p.isfinite().all() for p in bank.parameters()):
            raise InputError(f"Training diverged at optimizer.lr={options.lr:g}. Lower it.")
    return epochs.record
