"""The LightningModule that trains any decoder, and the data module that serves it trials."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, Dataset, Sampler, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from bcinet import values
from bcinet.errors import InputError
from bcinet.functional.labels import one_hot
from bcinet.models.decoder import Decoder
from bcinet.optimizers import base as shared
from bcinet.optimizers.base import (
    Labelled,
    TrainingSet,
    Transform,
    are_probabilities,
    check_trainable,
    split_off_validation,
)

_METHODS = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": torch.optim.SGD}
_RANDOM_STATE = "random_state"


class DecoderModule(LightningModule):
    """Trains a model on minibatches of labelled trials, under any Lightning `Trainer`.

    A batch is x, shape (n_trials, ...), and its labels y, shape (n_trials,), which count classes
    from 0. For each epoch it logs `train_loss` and `train_acc`, and likewise for validation and
    test trials, as in `val_loss` and `test_acc`. To change how it trains, subclass it and override
    `compute_loss`, or any of Lightning's hooks. Parameters that a subclass adds are trained with
    the model's.

    Parameters
    ----------
    model : torch.nn.Module
        Any module from x to logits, shape (n_trials, n_classes), or a decoder from `bcinet.load`.
        It is put into training mode, and trained in place.
    method : {"adam", "adamw", "sgd"}, default="adam"
        The torch optimizer.
    lr : float, default=0.001
        The learning rate. A layer with an `lr_scale` attribute gets that share of it.
    momentum : float, default=0.9
        The momentum of `"sgd"`.
    weight_decay : float or None, default=None
        The decay of weight matrices and kernels. None takes the model's `weight_decay`
        attribute, or else 0.
    loss : {"cross_entropy", "squared"}, default="cross_entropy"
        `"squared"` (also `"mse"`) is half the squared error of a sigmoid for each class.
    scheduler : {"cosine", "onecycle", "plateau"}, callable or None, default=None
        `"cosine"` anneals the rate to 0, `"onecycle"` warms it up first, and `"plateau"` lowers it
        when `val_loss` stalls. A function from the optimizer to a torch scheduler also works, and
        that scheduler is stepped each epoch.

    Notes
    -----
    Its checkpoints load with `weights_only=True`. They hold torch's random state, so a fit that
    resumes in one process draws the same dropout as one that was never stopped.

    Examples
    --------
    >>> import lightning, torch
    >>> from bcinet import TrialsDataModule
    >>> from bcinet.layers import MLP
    >>> y = torch.arange(64) % 2
    >>> data = TrialsDataModule(torch.eye(2)[y], y, validation=0.25, batch_size=16)
    >>> module = DecoderModule(MLP(n_features=2, n_classes=2, seed=0), lr=0.01)
    >>> trainer = lightning.Trainer(
    ...     max_epochs=5, accelerator="cpu", logger=False, enable_checkpointing=False,
    ...     enable_progress_bar=False, enable_model_summary=False,
    ... )
    >>> trainer.fit(module, data)
    >>> trainer.global_step, float(trainer.callback_metrics["val_acc"])
    (15, 1.0)
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        method: str = "adam",
        lr: float = 0.001,
        momentum: float = 0.9,
        weight_decay: float | None = None,
        loss: str = "cross_entropy",
        scheduler: str | Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        # Lightning leaves the mode alone, and a loaded decoder comes in evaluation mode.
        self.model = model.train()
        self.scheduler = values.optional(shared.parse_scheduler)("scheduler", scheduler)
        plain = {
            "method": shared.parse_method("method", method),
            "lr": values.number(0)("lr", lr),
            "momentum": values.fraction("momentum", momentum),
            "weight_decay": values.optional(values.number(0))("weight_decay", weight_decay),
            "loss": shared.parse_loss("loss", loss),
            "scheduler": None if callable(self.scheduler) else self.scheduler,
        }
        self.save_hyperparameters(dict(plain))
        # What a trial of each class weighs in the loss, where the classes are uneven.
        self.class_weights: Tensor | None = None
        self.train_acc, self.val_acc, self.test_acc = (
            MulticlassAccuracy(average="micro", validate_args=False) for _ in range(3)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Compute the logits.

        Parameters
        ----------
        x : torch.Tensor, shape (n_trials, ...)
            The model's input.

        Returns
        -------
        logits : torch.Tensor, shape (n_trials, n_classes)
            The scores before the softmax.
        """
        return self.model.logits(x) if isinstance(self.model, Decoder) else self.model(x)

    def compute_loss(self, logits: Tensor, y: Tensor) -> Tensor:
        """Compute a minibatch's loss.

        Parameters
        ----------
        logits : torch.Tensor, shape (n_trials, n_classes)
            The model's output.
        y : torch.Tensor, shape (n_trials,)
            The labels, which count classes from 0.

        Returns
        -------
        loss : torch.Tensor, shape ()
            The mean over the trials.
        """
        if self.hparams["loss"] == "cross_entropy":
            losses = nn.functional.cross_entropy(logits, y, reduction="none")
        else:
            targets = one_hot(y, logits.shape[1], logits.dtype)
            losses = shared.trial_losses(logits.T, targets.T, self.hparams["loss"])
        if self.class_weights is not None:
            losses = losses * self.class_weights.to(losses)[y]
        return losses.mean()

    def _step(self, batch: Sequence[Tensor], stage: str, accuracy: MulticlassAccuracy) -> Tensor:
        x, y, *weights = batch
        logits = self(x)
        # Only at the start, since the comparison would make a GPU wait at every step.
        if self.global_step == 0 and y.max() >= logits.shape[1]:
            raise InputError(
                f"There is a label {int(y.max())}, and the model has {logits.shape[1]} outputs. "
                "Number the classes from 0."
            )
        if self.global_step == 0 and are_probabilities(logits):
            check_trainable(self, x)
        if weights:
            # Trial by trial, since a subclass's loss takes no weights.
            losses = torch.stack(list(map(self.compute_loss, logits.split(1), y.split(1))))
            loss = (losses * weights[0]).mean()
        else:
            loss = self.compute_loss(logits, y)
        accuracy.update(logits.argmax(1), y)
        each_epoch: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": len(y)}
        self.log(f"{stage}_loss", loss, prog_bar=True, sync_dist=True, **each_epoch)
        self.log(f"{stage}_acc", accuracy, **each_epoch)
        return loss

    def training_step(self, batch: Labelled, batch_idx: int) -> Tensor:
        """The loss of one minibatch."""
        return self._step(batch, "train", self.train_acc)

    def validation_step(self, batch: Labelled, batch_idx: int) -> Tensor:
        """The loss of one batch of validation trials."""
        return self._step(batch, "val", self.val_acc)

    def test_step(self, batch: Labelled, batch_idx: int) -> Tensor:
        """The loss of one batch of test trials."""
        return self._step(batch, "test", self.test_acc)

    def predict_step(self, batch: Labelled | Tensor, batch_idx: int) -> Tensor:
        """The probabilities (trials, classes) of one batch, with or without labels."""
        return self(batch if isinstance(batch, Tensor) else batch[0]).softmax(-1)

    def configure_optimizers(self) -> Any:
        """The torch optimizer, with its scheduler if there is one."""
        options, alike = self.hparams, defaultdict(list)
        lr, decay = options["lr"], shared.decay_of(self.model, options["weight_decay"])
        for part in shared.trainable(self):
            alike[part.decays, part.scale].append(part.parameter)
        groups = [
            {"params": parameters, "weight_decay": decay if decays else 0.0, "lr": lr * scale}
            for (decays, scale), parameters in alike.items()
        ]
        # Lightning cannot clip a fused optimizer's gradients under mixed precision.
        is_mixed = self._trainer is not None and self.trainer.precision.endswith("mixed")
        fused = not is_mixed and all(
            p.is_contiguous() and p.is_floating_point() and p.device.type in ("cpu", "cuda")
            for parameters in alike.values()
            for p in parameters
        )
        of_sgd = {"momentum": options["momentum"]} if options["method"] == "sgd" else {}
        optimizer = _METHODS[options["method"]](groups, lr, fused=fused, **of_sgd)
        if self.scheduler is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": self._schedule(optimizer)}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Let a layer with a `step_every` attribute sit out the steps between its turns."""
        for layer in self.model.modules():
            if (self.global_step + 1) % getattr(layer, "step_every", 1):
                layer.zero_grad()

    def _schedule(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        if self.scheduler == "onecycle":
            rates = [group["lr"] for group in optimizer.param_groups]
            steps = int(self.trainer.estimated_stepping_batches)
            cycle = lr_scheduler.OneCycleLR(optimizer, rates, steps, cycle_momentum=False)
            return {"scheduler": cycle, "interval": "step"}
        if self.scheduler == "cosine":
            length, interval = self.trainer.max_epochs or -1, "epoch"
            if self.trainer.max_steps >= 0 or length < 0:
                length, interval = int(self.trainer.estimated_stepping_batches), "step"
            cosine = lr_scheduler.CosineAnnealingLR(optimizer, length)
            return {"scheduler": cosine, "interval": interval}
        make = lr_scheduler.ReduceLROnPlateau if self.scheduler == "plateau" else self.scheduler
        try:
            scheduler = make(optimizer)
        except ValueError as error:
            detail = str(error).rstrip(".")
            raise InputError(f"The scheduler refused: {detail}. Check its arguments.") from error
        if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            return {"scheduler": scheduler, "monitor": "val_loss"}
        return {"scheduler": scheduler}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add torch's random state to a checkpoint."""
        checkpoint[_RANDOM_STATE] = {"cpu": torch.get_rng_state()}
        if self.device.type == "cuda":
            checkpoint[_RANDOM_STATE]["cuda"] = torch.cuda.get_rng_state(self.device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take up that random state, if a fit in one process is resuming."""
        trainer, states = self._trainer, checkpoint.get(_RANDOM_STATE)
        if not states or not trainer or trainer.world_size > 1 or trainer.state.fn != "fit":
            return
        torch.set_rng_state(states["cpu"].cpu())
        if "cuda" in states and trainer.strategy.root_device.type == "cuda":
            torch.cuda.set_rng_state(states["cuda"].cpu(), trainer.strategy.root_device)


class _Batches(Sampler[tuple[Tensor, int]]):
    """Each minibatch's rows, so that it is gathered in one step, and its epoch.

    An epoch's order depends on the seed and the epoch's number alone, so a resumed fit meets it.
    Without a seed, the rows are in order.
    """

    def __init__(self, count: int, size: int, seed: int | None, drop_last: bool) -> None:
        self.count, self.size, self.seed = count, size, seed
        self.used = count - count % size if drop_last and count > size else count
        self.epoch, self._drawn = 0, 0
        self._state = torch.Generator().manual_seed(seed or 0).get_state()

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-self.used // self.size)

    def __iter__(self) -> Iterator[tuple[Tensor, int]]:
        epoch = self.epoch
        if self.seed is None:
            yield from ((rows, epoch) for rows in torch.arange(self.count).split(self.size))
            return
        generator = torch.Generator().manual_seed(self.seed)
        skipped = self.epoch
        if self._drawn <= self.epoch:
            skipped -= self._drawn
            generator.set_state(self._state)
        for _ in range(skipped + 1):
            order = torch.randperm(self.count, generator=generator)
        # A loop that never calls set_epoch gets a new order too.
        self.epoch = self._drawn = self.epoch + 1
        self._state = generator.get_state()
        yield from ((rows, epoch) for rows in order[: self.used].split(self.size))


class _Minibatches(Dataset[tuple[Tensor, ...]]):
    """Each has random numbers of its own, so that no state need be kept for a resumed fit."""

    def __init__(self, trials: Sequence[Tensor], augment: Sequence[Transform], seed: int) -> None:
        self.trials, self.augment, self.seed = trials, augment, seed

    def __len__(self) -> int:
        return len(self.trials[1])

    def __getitem__(self, batch: tuple[Tensor, int]) -> tuple[Tensor, ...]:
        rows, epoch = batch
        x, y, *weights = (part[rows] for part in self.trials)
        if self.augment:
            seeds = np.random.SeedSequence([self.seed % 2**64, epoch, int(rows[0])])
            generator = torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))
            for transform in self.augment:
                x = transform(x, y, generator)
        return x, y, *weights


def _labelled(name: str, x: ArrayLike, y: ArrayLike) -> Labelled:
    if not isinstance(y, Tensor) and np.asarray(y).dtype.kind not in "iubf":
        raise InputError(
            f"The {name} labels are not numbers. Number the classes from 0, as "
            "numpy.unique(y, return_inverse=True) does."
        )
    if not isinstance(x, Tensor):
        x = torch.from_numpy(np.ascontiguousarray(x, dtype=np.float32))
    labels = y if isinstance(y, Tensor) else torch.from_numpy(np.array(y))
    if x.ndim < 2 or not len(x) or labels.shape != (len(x),):
        raise InputError(
            f"The {name} trials are {tuple(x.shape)} and their labels {tuple(labels.shape)}. Give "
            "(trials, ...) and one label for each trial."
        )
    if (labels != labels.long()).any() or (labels < 0).any():
        raise InputError(f"The {name} labels must number the classes 0, 1, 2 and so on.")
    return x.detach(), labels.long()


class TrialsDataModule(LightningDataModule):
    """Serves labelled trials, or their features, to a `DecoderModule` in shuffled minibatches.

    The data stay where they are, usually on the host, and Lightning moves one batch at a time to
    the device.

    Parameters
    ----------
    x : ndarray or torch.Tensor, shape (n_trials, ...)
        The training trials. An array becomes float32.
    y : array-like, shape (n_trials,)
        Their labels, which count classes from 0.
    validation : float, tuple or None, default=None
        The share of each class to hold back from x for validation, or other trials as `(x, y)`.
    test : tuple or None, default=None
        Trials for `Trainer.test` and `Trainer.predict`, as `(x, y)`. Training never reads them.
    batch_size : int, default=32
        The trials in a minibatch, for each process.
    seed : int, default=0
        Fixes the validation trials, each epoch's order and the augmentations' random numbers.
    drop_last : bool, default=False
        Whether to leave out an epoch's last minibatch if it is smaller than the others.
    augment : sequence of callable, default=()
        Functions `f(x, y, generator)`, which in turn give a training minibatch's new x. They draw
        from the `torch.Generator`, which is on the CPU, and never see a validation or test trial.
    sample_weight : array-like, shape (n_trials,), optional
        What each training trial weighs in the loss. A training batch then has it as a third part.

    Examples
    --------
    >>> import numpy as np
    >>> data = TrialsDataModule(np.zeros((40, 3, 128)), np.arange(40) % 2, validation=0.2)
    >>> x, y = next(iter(data.val_dataloader()))
    >>> tuple(x.shape), y.tolist().count(0)
    ((8, 3, 128), 4)
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        validation: float | tuple[Any, Any] | None = None,
        test: tuple[Any, Any] | None = None,
        batch_size: int = 32,
        seed: int = 0,
        drop_last: bool = False,
        augment: Sequence[Transform] = (),
        sample_weight: Any = None,
    ) -> None:
        super().__init__()
        self.batch_size = values.whole()("batch_size", batch_size)
        self.seed, self.drop_last = seed, drop_last
        if not isinstance(augment, list | tuple) or not all(map(callable, augment)):
            raise InputError(
                "augment takes a list of functions here, each like f(x, y, generator)."
            )
        self.augment = augment
        training_set = TrainingSet(*_labelled("training", x, y), seed)
        if sample_weight is not None:
            weights = torch.as_tensor(sample_weight).to(training_set.y.device, torch.float32)
            if weights.shape != training_set.y.shape:
                raise InputError("sample_weight must hold a number for each training trial.")
            training_set = training_set._replace(sample_weight=weights)
        if isinstance(validation, tuple | list):
            training_set = training_set._replace(validation=_labelled("validation", *validation))
        elif validation:
            share = values.fraction("validation", validation)
            training_set = split_off_validation(training_set, share)
        self.training_trials: Labelled = training_set.x, training_set.y
        self._weights = [] if training_set.sample_weight is None else [training_set.sample_weight]
        self.validation_trials = training_set.validation
        self.test_trials = _labelled("test", *test) if test else None

    def _loader(self, trials: Sequence[Tensor], seed: int | None = None) -> DataLoader:
        drop_last = self.drop_last and seed is not None
        batches = _Batches(len(trials[1]), self.batch_size, seed, drop_last)
        dataset = _Minibatches(trials, () if seed is None else self.augment, self.seed)
        # With a generator of its own, the loader draws nothing from the one that dropout uses.
        return DataLoader(dataset, None, sampler=batches, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader:
        """The training trials, in a new order each epoch."""
        if getattr(self.trainer, "overfit_batches", 0):
            # Lightning then replaces the sampler with one of single trials.
            return DataLoader(TensorDataset(*self.training_trials, *self._weights), self.batch_size)
        return self._loader([*self.training_trials, *self._weights], self.seed)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """The validation trials. Without any, Lightning skips validation."""
        return self._loader(self.validation_trials) if self.validation_trials else []

    def test_dataloader(self) -> DataLoader:
        """The test trials, in their order."""
        if not self.test_trials:
            raise InputError("There are no test trials. Give them: TrialsDataModule(test=(x, y)).")
        return self._loader(self.test_trials)

    def predict_dataloader(self) -> DataLoader:
        """The test trials, in their order."""
        return self.test_dataloader()
