"""Callbacks and a module as a user would write them."""

import os
from pathlib import Path

import torch
from lightning import Callback

from bcinet import DecoderModule


class Steps(Callback):
    """Writes each process's number of steps, and of trials seen, into the working folder."""

    def __init__(self):
        self.trials = 0

    def on_train_batch_start(self, trainer, module, batch, index):
        self.trials += len(batch[1])

    def on_train_end(self, trainer, module):
        Path(f"steps_{trainer.global_rank}.txt").write_text(
            f"{trainer.global_step} {self.trials} {os.getpid()}"
        )
        self.trials = 0


class CtrlC(Callback):
    """Interrupts the fourth epoch, while a file named `stop` exists."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 3 and Path("stop").exists():
            raise KeyboardInterrupt


class Contrary(DecoderModule):
    """Learns the other of two classes."""

    def compute_loss(self, logits, y):
        return super().compute_loss(logits, 1 - y)


class Tempered(DecoderModule):
    """Learns a temperature of its own."""

    def __init__(self, model, **options):
        super().__init__(model, **options)
        self.temperature = torch.nn.Parameter(torch.ones(()))

    def compute_loss(self, logits, y):
        return super().compute_loss(logits / self.temperature, y)


class WithoutOptions(DecoderModule):
    def __init__(self, model):
        super().__init__(model)
