"""What an optimizer is, and the training sets, losses and parameter groups that they share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from bcinet import values
from bcinet.devices import evaluating
from bcinet.errors import InputError
from bcinet.functional.labels import class_shares, trial_weights
from bcinet.values import checked

Curves = dict[str, list[float]]
TRAINING_LOSS, VALIDATION_LOSS = "training loss", "validation loss"
# How a model says that it does not take an input.
REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError)
LOSSES = {"cross_entropy": "cross-entropy", "squared": "squared error"}
_SCHEDULERS = ("cosine", "onecycle", "plateau")
_OF_VALIDATION = {"val_check_interval", "check_val_every_n_epoch", "limit_val_batches"}


class Optimizer(Protocol):
    """Anything that trains a model: a class with this one method, which need inherit nothing.

    Examples
    --------
    >>> import bcinet, torch
    >>> class LBFGS:
    ...     def fit(self, model, x, y):
    ...         search = torch.optim.LBFGS(model.parameters(), max_iter=10)
    ...         def loss():
    ...             search.zero_grad()
    ...             value = torch.nn.functional.cross_entropy(model(x), y)
    ...             value.backward()
    ...             return value
    ...         search.step(loss)
    >>> results = bcinet.evaluate(None, dataset="simulated", features="csp", optimizer=LBFGS)
    >>> results.accuracy > results.chance
    True
    """

    def fit(self, model: nn.Module, x: Tensor, y: Tensor) -> Curves | None:
        """Change `model`'s parameters so that the logits `model(x)` predict the labels `y`.

        Parameters
        ----------
        model : torch.nn.Module
            From x to logits, shape (n_trials, n_classes). It is trained in place.
        x : torch.Tensor, shape (n_trials, ...)
            The model's input: features for a head, and signals for a network.
        y : torch.Tensor, shape (n_trials,)
            The labels, which count classes from 0.

        Returns
        -------
        curves : dict of str to list of float, or None
            Any learning curves by name, each with a value for every epoch.
        """


parse_epochs = values.whole(0, 10**6)
parse_decay = values.limited(values.number(0), 10**6)
parse_method = values.one_of("adam", "adamw", "sgd")


def parse_loss(key: str, value: object) -> str:
    name = "squared" if str(value).lower() == "mse" else value
    return values.one_of(*LOSSES)(key, name)


def parse_scheduler(key: str, value: object) -> Any:
    """A name, or a function from an optimizer to a scheduler."""
    return value if callable(value) else values.one_of(*_SCHEDULERS)(key, value)


def trial_losses(logits: Tensor, targets: Tensor, loss: str) -> Tensor:
    """(..., trials) from logits and one-hot targets (..., classes, trials)."""
    if loss == "squared":
        # The papers' networks end in a sigmoid for each class.
        return (logits.sigmoid() - targets).square().sum(-2) / 2
    return -(logits.log_softmax(-2) * targets).sum(-2)


def loss_gradients(logits: Tensor, targets: Tensor, loss: str) -> Tensor:
    """The gradient of `trial_losses` at the logits."""
    if loss == "squared":
        outputs = logits.sigmoid()
        return (outputs - targets) * outputs * (1 - outputs)
    return logits.softmax(-2).sub_(targets)


def class_weights(y: Tensor, n_classes: int, balance: bool) -> Tensor | None:
    """What a trial of each class weighs in the loss, as (..., classes), or None if all weigh 1."""
    weights = trial_weights(y, n_classes, torch.float32, balance)
    if ((weights == 1) | (y < 0)).all():
        return None
    return (class_shares(y, n_classes, weights.dtype) @ weights.unsqueeze(-1)).squeeze(-1)


class _Trainable(NamedTuple):
    """A parameter, whether weight decay applies to it, its layer's `lr_scale` and `step_every`."""

    name: str
    parameter: Tensor
    decays: bool
    scale: float
    every: int


def trainable(model: nn.Module) -> list[_Trainable]:
    layers = dict(model.named_modules())
    parts = [
        _Trainable(
            name,
            parameter,
            # Under a parametrization, a weight is called `weight.original`.
            name.removesuffix(".original").endswith("weight") and parameter.ndim > 1,
            getattr(layers[name.rpartition(".")[0]], "lr_scale", 1.0),
            getattr(layers[name.rpartition(".")[0]], "step_every", 1),
        )
        for name, parameter in model.named_parameters()
        if parameter.requires_grad
    ]
    if not parts:
        raise InputError(
            "The model has no parameter to train. If they are frozen, as a fitted "
            "decoder's are, first call its requires_grad_()."
        )
    return parts


def has_parameters(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def decay_of(model: nn.Module, given: float | None) -> float:
    """The weight decay that was given, or else the head's own."""
    if given is not None:
        return given
    return max(getattr(layer, "weight_decay", 0.0) for layer in model.modules())


def check_finite(model: nn.Module, lr: float) -> None:
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise InputError(f"Training diverged at optimizer.lr={lr:g}. Lower it.")


Labelled = tuple[Tensor, Tensor]
# From a minibatch, its labels and a generator on the host to the trials to train on.
Transform = Callable[[Tensor, Tensor, torch.Generator], Tensor]


class TrainingSet(NamedTuple):
    """Training trials, and the seed that shuffles them.

    `scored` trials are only counted after each epoch. `validation` trials stop training early.
    """

    x: Tensor
    y: Tensor
    seed: int
    scored: Labelled | None = None
    validation: Labelled | None = None
    sample_weight: Tensor | None = None


def validation_mask(y: Tensor, share: float, seed: int) -> Tensor:
    """Marks `share` of each class, leaving it at least one training trial."""
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))
    labels = y.cpu()[order]
    held = torch.zeros(len(order), dtype=torch.bool)
    for label in labels.unique():
        members = order[labels == label]
        held[members[: min(max(1, round(share * len(members))), len(members) - 1)]] = True
    if not held.any():
        raise InputError(
            "Validation needs two trials of a class. Leave out optimizer.patience, or whatever "
            "else monitors val_loss."
        )
    return held


def hold_back(training_set: TrainingSet, held: Tensor) -> TrainingSet:
    x, y = training_set.x, training_set.y
    if (weights := training_set.sample_weight) is not None:
        training_set = training_set._replace(sample_weight=weights[~held])
    return training_set._replace(x=x[~held], y=y[~held], validation=(x[held], y[held]))


def split_off_validation(training_set: TrainingSet, share: float) -> TrainingSet:
    return hold_back(training_set, validation_mask(training_set.y, share, training_set.seed))


def _padded(parts: Sequence[Labelled | None], device: torch.device) -> Labelled | None:
    present = [(x.to(device), y.to(device)) for x, y in filter(None, parts)]
    if len(present) <= 1:
        return (present[0][0][None], present[0][1][None]) if present else None
    return (
        pad_sequence([x for x, _ in present], batch_first=True),
        pad_sequence([y for _, y in present], batch_first=True, padding_value=-1),
    )


class PaddedSets:
    """Training sets as (sets, trials, ...) tensors. Padding has the label -1."""

    def __init__(self, sets: Sequence[TrainingSet], device: torch.device) -> None:
        training = _padded([(part.x, part.y) for part in sets], device)
        assert training is not None
        self.x, self.y = training
        self.scored = _padded([part.scored for part in sets], device)
        self.validation = _padded([part.validation for part in sets], device)
        labels = [part[1] for part in (training, self.validation) if part]
        self.padded = any(bool((y < 0).any()) for y in labels)
        self._sizes = [len(part.y) for part in sets]
        self._generators = [torch.Generator().manual_seed(part.seed) for part in sets]

    def shuffled(self) -> Tensor:
        """The next epoch's order (sets, trials), with the padding left at the end."""
        order = torch.arange(self.y.shape[1]).repeat(len(self._sizes), 1)
        for row, size, generator in zip(order, self._sizes, self._generators, strict=True):
            row[:size] = torch.randperm(size, generator=generator)
        return order.to(self.y.device)


@dataclass(frozen=True, kw_only=True)
class DescentOptions:
    """What both loops of gradient descent read. `Backprop` describes each."""

    epochs: int = checked(parse_epochs, 100)
    method: str = checked(parse_method, "adam")
    lr: float = checked(values.limited(values.positive, 1000), 0.01)
    momentum: float = checked(values.fraction, 0.9)
    weight_decay: float | None = checked(parse_decay)
    loss: str = checked(parse_loss, "cross_entropy")
    batch_size: int = checked(values.whole(), 32)
    balance: bool = checked(values.flag, False)
    patience: int | None = checked(values.whole(0))
    validation: float = checked(values.fraction, 0.2)
    logger: Any = checked(values.anything)
    seed: int = 0
    scheduler: str | Callable[..., Any] | None = checked(parse_scheduler)
    callbacks: Sequence[Any] = ()
    trainer: Mapping[str, Any] = field(default_factory=dict, hash=False)
    module: str | type | None = checked(values.anything)
    folder: str | Path | None = None
    name: str | None = ""
    augment: Sequence[Transform] = ()
    validation_trials: Labelled | None = field(default=None, compare=False, repr=False)
    log: Callable[[Path | None], list[Any]] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        values.check_fields(self)
        given = self.callbacks.values() if isinstance(self.callbacks, Mapping) else self.callbacks
        object.__setattr__(self, "callbacks", tuple(given))
        if "callbacks" in self.trainer:
            raise InputError("Callbacks are not among the trainer's keys. Give them as callbacks.")

    @property
    def max_epochs(self) -> int:
        return self.trainer.get("max_epochs", self.epochs)

    @property
    def root_folder(self) -> Path:
        return Path(self.trainer.get("default_root_dir") or self.folder or ".")

    def holds_back_trials(self) -> bool:
        # Whatever watches validation trials needs them held back from training.
        monitors = [str(getattr(callback, "monitor", "")) for callback in self.callbacks]
        scheduler = getattr(self.scheduler, "func", self.scheduler)
        return bool(
            self.patience
            or self.validation_trials
            or scheduler in ("plateau", torch.optim.lr_scheduler.ReduceLROnPlateau)
            or any(monitor.startswith("val") for monitor in monitors)
            or self.trainer.keys() & _OF_VALIDATION
        )


def descent(
    values: list[Tensor], options: DescentOptions, lr: float, decay: float = 0.0
) -> Callable[[list[Tensor]], None]:
    """A function that moves `values` one step, given their gradients.

    It calls torch's optimizers through their functions, since the classes import its slow compiler.
    """
    device, is_decoupled = values[0].device, options.method == "adamw"
    fused = device.type != "mps"
    common: Any = {"lr": lr, "maximize": False, "fused": fused}
    common["weight_decay"] = 0.0 if is_decoupled else decay
    state: list[list[Any]]
    update: Callable[..., None]
    if options.method == "sgd":
        common |= {"momentum": options.momentum, "dampening": 0.0, "nesterov": False}
        update, state = partial(sgd, values, **common), [[None] * len(values)]
    else:
        common |= {"amsgrad": False, "beta1": 0.9, "beta2": 0.999, "eps": 1e-8}
        means, squares = ([torch.zeros_like(value) for value in values] for _ in range(2))
        steps = [torch.zeros((), device=device if fused else "cpu").float() for _ in values]
        update, state = partial(adam, values, **common), [means, squares, [], steps]

    def step(gradients: list[Tensor]) -> None:
        for value in values if is_decoupled and decay else ():
            value.mul_(1 - lr * decay)
        update(gradients, *state)

    return step


class _LastSigmoid(torch.overrides.TorchFunctionMode):
    output: Tensor | None = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = function(*args, **(kwargs or {}))
        if getattr(function, "__name__", "") in ("sigmoid", "sigmoid_", "special_expit"):
            self.output = output.clone()
        return output


def are_probabilities(outputs: Tensor) -> bool:
    return bool((outputs >= 0).all() and (outputs.sum(1) - 1).abs().max() < 1e-5)


def _ends_in(model: Callable[[Tensor], Tensor], x: Tensor) -> str | None:
    with _LastSigmoid() as last:
        outputs = model(x.clone())
    if last.output is not None and last.output.flatten().equal(outputs.flatten()):
        return "sigmoid"
    if not are_probabilities(outputs):
        return None
    # A regression on one-hot labels adds up to 1 too, but turns negative on larger inputs.
    for factor in (1000, -1000):
        try:
            outputs = torch.cat([outputs, model(factor * x)])
        except REFUSALS:
            continue
    outputs = outputs[outputs.isfinite().all(1)]
    return "softmax" if (outputs >= 0).all() and (outputs != outputs[0]).any() else None


@torch.no_grad()
def check_gives_logits(model: Callable[[Tensor], Tensor], name: str, x: Tensor) -> None:
    if last := _ends_in(model, x):
        raise InputError(
            f"{name} returns probabilities, as a final {last} does, and they would be taken for "
            f"logits. Leave out the {last}, or return their logarithm."
        )


def check_trainable(model: nn.Module, x: Tensor) -> None:
    """Refuse to train on probabilities, as a decoder's export or a module around one gives them."""
    with evaluating(model):
        last = _ends_in(model, x[:4])
    if last == "softmax":
        raise InputError(
            "The model returns probabilities, and training needs logits. Leave out "
            "its softmax. Open a stored decoder with bcinet.load, and give it as it is, or call "
            "its logits method in your own module."
        )
