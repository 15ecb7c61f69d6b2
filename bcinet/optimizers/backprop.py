"""Gradient descent: through Lightning for any model, or stacked for many small heads."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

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
    Lightning's: `scheduler`, `logger`, `callbacks`, `trainer` (but for its logger and folder) or
    `module`, or `patience` with learnable filters.

    Parameters
    ----------
    epochs : int, default=100
        The number of passes over the training trials.
    method : {"adam", "adamw", "sgd"}, default="adam"
        The torch optimizer.
    lr : float, default=0.01
        The learning rate.
    momentum : float, default=0.9
        The momentum of `"sgd"`.
    weight_decay : float or None, default=None
        The decay of weight matrices and kernels. None takes the head's.
    loss : {"cross_entropy", "squared"}, default="cross_entropy"
        `"squared"` (also `"mse"`) is half the squared error of a sigmoid for each class.
    batch_size : int, default=32
        The trials in a minibatch.
    balance : bool, default=False
        Whether uneven classes weigh alike in the loss. A run sets it from its key `balance`.
    patience : int or None, default=None
        Stop after this many epochs without a gain in `val_loss`, and return to the best epoch.
    validation : float, default=0.2
        The share of the trials that is held back, if `patience`, a callback or the scheduler
        monitors validation trials.
    logger : lightning.pytorch.loggers.Logger, str or None, default=None
        It gets the learning curves, with one row for each epoch. `"csv"` and `"tensorboard"` make
        one in `folder`.
    seed : int, default=0
        Fixes the order of the trials, the validation trials, the augmentations and dropout.
    scheduler : {"cosine", "onecycle", "plateau"}, callable or None, default=None
        The schedule of the learning rate, as `DecoderModule` takes it.
    callbacks : sequence of lightning.Callback, default=()
        The Trainer's callbacks.
    trainer : dict, default={}
        Further arguments of the `Trainer`, such as `{"gradient_clip_val": 1}`.
    module : type, str or None, default=None
        A subclass of `DecoderModule` to train with, or its dotted name.
    folder : path-like or None, default=None
        Where logs and checkpoints go. None is the working folder.
    name : str or None, default=""
        The name of this fit's folder among the checkpoints and logs. A named fit resumes from
        a checkpoint there that has the same trials and options. None writes no file at all.
    augment : sequence of callable, default=()
        Functions that change each training minibatch, as `TrialsDataModule` takes them.
    validation_trials : tuple or None, default=None
        Trials `(x, y)` to validate on, in place of a share of the training trials.
    log : callable or None, default=None
        A run sets it, to give the fit's Trainer the run's loggers.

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

    def fit(
        self, model: nn.Module, x: Tensor, y: Tensor, sample_weight: Tensor | None = None
    ) -> Curves:
        """Train `model` so that its logits for x predict the labels y.

        Parameters
        ----------
        model : torch.nn.Module
            From x to logits, shape (n_trials, n_classes), or a decoder from `bcinet.load`. It is
            trained in place, and ends in evaluation mode.
        x : torch.Tensor, shape (n_trials, ...)
            The model's input.
        y : torch.Tensor, shape (n_trials,)
            The labels, which count classes from 0.
        sample_weight : torch.Tensor, shape (n_trials,), optional
            What each trial weighs in the loss, with a mean of 1.

        Returns
        -------
        curves : dict of str to list of float
            Each epoch's `"training loss"`, and its `"validation loss"` if trials were held back.
        """
        if type(model) is joint.SpectralNetwork and self.can_join(model.head):
            return joint.fit_network(self, model, x, y, sample_weight)
        from bcinet.optimizers.lightning.loop import train

        return train(self, model, x, y, sample_weight)

    def can_stack(self, model: nn.Module) -> bool:
        # A subclass may train in another way.
        return type(self) is Backprop and not self._needs_lightning() and stacked.can_stack(model)

    def can_join(self, head: nn.Module) -> bool:
        # Whether learnable filters and this head can train without Lightning.
        return self.can_stack(head) and not self.patience

    def _needs_lightning(self) -> bool:
        arguments = self.trainer.keys() - {"default_root_dir"}
        parts = self.callbacks or self.scheduler or self.logger or self.module
        return bool(arguments or parts or self.augment or self.validation_trials)

    def for_fit(self, folder: Path | None, name: str | None, **options: Any) -> Self:
        # A callback with a state, such as an early stop's best score, must not carry it over.
        callbacks = [
            copy.deepcopy(callback) if getattr(callback, "state_dict", dict)() else callback
            for callback in self.callbacks
        ]
        options |= {"folder": self.folder or folder, "name": name, "callbacks": callbacks}
        return replace(self, **options)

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
