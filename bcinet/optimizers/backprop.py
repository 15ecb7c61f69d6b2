"""Gradient descent: through Lightning for any model, or stacked for many small heads."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from bcinet.errors import counted, in_words
from bcinet.optimizers import joint, stacked
from bcinet.optimizers.base import LOSSES, Curves, DescentOptions, decay_of

_METHODS = {
    "adam": "Adam [@kingma2015]",
    "adamw": "AdamW [@loshchilov2019]",
    "sgd": "stochastic gradient descent",
}
# The Trainer's arguments that change what is learnt, and so belong in methods.md.
_STATED = (
    *("max_steps", "min_steps", "min_epochs", "max_time", "limit_train_batches", "overfit_batches"),
    *("fast_dev_run", "gradient_clip_val", "accumulate_grad_batches", "precision", "devices"),
)


@dataclass(frozen=True, kw_only=True)
class Backprop(DescentOptions):
    """Minibatch gradient descent.

    `fit` runs a `DecoderModule` under a Lightning `Trainer`. In a run, MLP and RBF heads, with or
    without learnable filters, take a faster loop with the same steps, unless an option asks for
    Lightning's: `scheduler`, `logger`, `callbacks`, `trainer` or `module`, or `patience` with
    learnable filters.

    Parameters
    ----------
    epochs
        The number of passes over the training trials.
    method
        `"adam"`, `"adamw"` or `"sgd"`.
    lr
        The learning rate.
    momentum
        The momentum of `"sgd"`.
    weight_decay
        The decay of weight matrices and kernels. None takes the head's own.
    loss
        `"cross_entropy"`, or `"squared"` (also `"mse"`): half the squared error of a sigmoid for
        each class.
    batch_size
        The trials in a minibatch.
    balance
        Whether uneven classes weigh alike in the loss. A run sets it from its key `balance`.
    patience
        Stop after this many epochs without a gain in `val_loss`, and return to the best epoch.
    validation
        The share of the trials that is held back, if `patience`, a callback or the scheduler
        monitors validation trials.
    logger
        A Lightning logger that gets the learning curves, with one row for each epoch.
    seed
        Fixes the order of the trials, the validation trials and dropout.
    scheduler
        The schedule of the learning rate, as `DecoderModule` takes it.
    callbacks
        Lightning callbacks.
    trainer
        Further arguments of the `Trainer`, such as `{"gradient_clip_val": 1}`.
    module
        A subclass of `DecoderModule` to train with, or its dotted name.
    folder
        Where logs and checkpoints go. None is the working folder.
    name
        The name of this fit's own folder among the checkpoints and logs. A named fit resumes from
        a checkpoint there that has the same trials and options. None writes no file at all.

    Examples
    --------
    >>> import torch
    >>> from bcinet.layers import MLP
    >>> y = torch.arange(40) % 2
    >>> x = torch.eye(2)[y]
    >>> head = MLP(n_features=2, n_classes=2, seed=0)
    >>> curves = Backprop(epochs=10, scheduler="cosine").fit(head, x, y)
    >>> len(curves["training loss"]), bool((head(x).argmax(1) == y).all())
    (10, True)
    """

    # It takes trials on the host, and moves them to the model's device a batch at a time.
    minibatch: ClassVar[bool] = True

    def fit(self, model: nn.Module, x: Tensor, y: Tensor) -> Curves:
        """Train `model` so that its logits for x (trials, ...) predict the labels y (trials).

        Returns each epoch's training loss, and its validation loss if trials were held back. The
        model ends in evaluation mode.
        """
        if type(model) is joint.SpectralNetwork and self.can_join(model.head):
            return joint.fit_network(self, model, x, y)
        from bcinet.optimizers.lightning.loop import train

        return train(self, model, x, y)

    def can_stack(self, model: nn.Module) -> bool:
        # A subclass may train in another way.
        return type(self) is Backprop and not self._needs_lightning() and stacked.can_stack(model)

    def can_join(self, head: nn.Module) -> bool:
        # Whether learnable filters and this head can train without Lightning.
        return self.can_stack(head) and not self.patience

    def _needs_lightning(self) -> bool:
        return bool(self.trainer or self.callbacks or self.scheduler or self.logger or self.module)

    def for_fit(self, folder: Path | None, name: str | None) -> Self:
        # A callback with a state, such as an early stop's best score, must not carry it over.
        callbacks = [
            copy.deepcopy(callback) if getattr(callback, "state_dict", dict)() else callback
            for callback in self.callbacks
        ]
        return replace(self, folder=self.folder or folder, name=name, callbacks=callbacks)

    def unused_options(self) -> set[str]:
        used = {"momentum": self.method == "sgd", "validation": self.holds_back_trials()}
        return {name for name, read in used.items() if not read}

    def describe(self, head: nn.Module, searched: Collection[str], augment: int) -> str:
        # For methods.md: the words after "It was trained".
        epochs = counted(self.max_epochs, "epoch")
        length = "a searched number of epochs" if "epochs" in searched else epochs
        details = [
            f"a learning rate of {self.lr:g}",
            f"a weight decay of {decay_of(head, self.weight_decay):g}",
            f"batches of up to {self.batch_size}",
        ]
        if self.method == "sgd":
            details.append(f"a momentum of {self.momentum:g}")
        if self.scheduler:
            details.append(f"a {'custom' if callable(self.scheduler) else self.scheduler} schedule")
        if self.patience:
            length = f"at most {length}"
            details.append(
                f"a stop after {counted(self.patience, 'epoch')} without a gain on "
                f"{self.validation:.0%} of the training trials"
            )
        if augment:
            details.append(f"{augment} extra sets of trials, recombined from segments")
        details += [f"{key} = {self.trainer[key]}" for key in _STATED if key in self.trainer]
        return (
            f"on the {LOSSES[self.loss]} by {_METHODS[self.method]} for {length}, with "
            f"{in_words(details)}"
        )

    def check(self, device: torch.device) -> None:
        # Refuses what Lightning would refuse, before any trial is read.
        if self._needs_lightning():
            from bcinet.optimizers.lightning.loop import check

            check(self, device)
