"""Backprop for many small heads at once, as one masked network.

Lightning's hooks cost more than a minibatch of these heads. Tests hold the two loops equal.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from bcinet import progress
from bcinet.functional.labels import one_hot
from bcinet.layers.networks import MLP, RBF, gaussians
from bcinet.optimizers import base as shared
from bcinet.optimizers.base import (
    Curves,
    DescentOptions,
    Labelled,
    PaddedSets,
    TrainingSet,
    split_off_validation,
)

Head = MLP | RBF
# The products in a step's forward pass up to which a CPU core takes about 0.2 ms for the step.
_HOST_PRODUCTS = 2e6


class _Stepper:
    """Torch's optimizers through their functions, since their classes import its slow compiler.

    `groups` are as for those classes, each with `params` and `weight_decay`.
    """

    def __init__(
        self, groups: list[dict[str, Any]], method: str, lr: float, momentum: float
    ) -> None:
        self.groups, self.method, self.lr, self.momentum = groups, method, lr, momentum
        self.fused = groups[0]["params"][0].device.type != "mps"
        self.states = [self._initial_state(group["params"]) for group in groups]

    def _initial_state(self, parameters: list[torch.Tensor]) -> dict[str, Any]:
        if self.method == "sgd":
            return {
                "momentum_buffer_list": [None] * len(parameters),
                "momentum": self.momentum,
                "dampening": 0.0,
                "nesterov": False,
            }
        device = parameters[0].device if self.fused else "cpu"
        return {
            "exp_avgs": [torch.zeros_like(parameter) for parameter in parameters],
            "exp_avg_sqs": [torch.zeros_like(parameter) for parameter in parameters],
            "max_exp_avg_sqs": [],
            "state_steps": [
                torch.zeros((), dtype=torch.float32, device=device) for _ in parameters
            ],
            "amsgrad": False,
            "beta1": 0.9,
            "beta2": 0.999,
            "eps": 1e-8,
        }

    @torch.no_grad()
    def step(self) -> None:
        update: Any = {"adam": adam, "adamw": adamw, "sgd": sgd}[self.method]
        for group, state in zip(self.groups, self.states, strict=True):
            parameters = group["params"]
            update(
                parameters,
                [parameter.grad for parameter in parameters],
                lr=self.lr,
                weight_decay=group["weight_decay"],
                maximize=False,
                fused=self.fused,
                **state,
            )


# From the gradients at a layer's outputs, and those outputs, to the gradients at its inputs.
_BACKWARD: dict[str | None, Callable[[Tensor, Tensor], Tensor]] = {
    "tanh": torch.ops.aten.tanh_backward.default,
    "sigmoid": torch.ops.aten.sigmoid_backward.default,
    "relu": lambda gradients, units: gradients.mul_(units.sign()),
    None: torch.mul,
}


def can_stack(head: nn.Module) -> bool:
    """Only these very classes: a subclass may compute something else."""
    if type(head) is MLP:
        return head.activation in _BACKWARD
    return type(head) is RBF


class StackedHeads(nn.Module):
    """`networks[set][variant]`: variants differ in width, and training sets in their trials.

    `forward` takes (sets, trials, features) to logits (sets, slots, classes, trials);
    variant v is in slot `slots[v]`. The narrowest variant shares a block with the widest, and so
    on inwards, so that blocks of one size hold almost no padding. Masks keep the two apart.
    """

    def __init__(
        self, networks: Sequence[Sequence[Head]], device: torch.device | None = None
    ) -> None:
        super().__init__()
        self.networks = [list(row) for row in networks]
        first = self.networks[0][0]
        self.activation = first.activation if isinstance(first, MLP) else None
        self.n_classes = len(first.output.bias)
        widths = [[len(vector) for _, vector in network.layers()] for network in self.networks[0]]
        self.blocks = _pair_up(sorted(range(len(widths)), key=widths.__getitem__))
        self.per_block = max(map(len, self.blocks))
        self.slots = [0] * len(widths)
        # For each variant and layer: its block, and the rows and columns it has there.
        self._places: list[list[tuple[int, slice, slice]]] = [[] for _ in widths]
        self.matrices, self.vectors = nn.ParameterList(), nn.ParameterList()
        self.masks: list[Tensor] = []
        self._owners: list[Tensor] = []
        n_in = first.layers()[0][0].shape[1]
        for depth in range(len(widths[0])):
            n_out = max(sum(widths[variant][depth] for variant in block) for block in self.blocks)
            self._add_layer(depth, n_in, n_out, widths, first.output.bias.to(device))
            n_in = n_out
        self._layers = list(zip(self.matrices, self.vectors, strict=True))
        # What `backward` needs of the last `forward`.
        self._inputs: list[Tensor] = []
        self._distances = torch.zeros(0)
        with torch.no_grad():
            for stacked, single in self._pairs():
                stacked.copy_(single)

    def _add_layer(
        self, depth: int, n_in: int, n_out: int, widths: list[list[int]], like: Tensor
    ) -> None:
        mask = like.new_zeros(len(self.blocks), n_out, n_in)
        owners = torch.zeros(len(self.blocks), n_out, 1, dtype=torch.long, device=like.device)
        for number, block in enumerate(self.blocks):
            row = 0
            for seat, variant in enumerate(block):
                rows = slice(row, row + widths[variant][depth])
                columns = self._places[variant][-1][1] if depth else slice(None)
                self._places[variant].append((number, rows, columns))
                self.slots[variant] = number * self.per_block + seat
                mask[number, rows, columns], owners[number, rows] = 1, self.slots[variant]
                row = rows.stop
        self.matrices.append(like.new_zeros(len(self.networks), *mask.shape))
        self.vectors.append(like.new_zeros(len(self.networks), *owners.shape))
        self.masks.append(mask)
        self._owners.append(owners)

    def _pairs(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each network's own tensors, beside their places in the stack."""
        for number, row in enumerate(self.networks):
            for network, places in zip(row, self._places, strict=True):
                layers = zip(self._layers, network.layers(), places, strict=True)
                for (matrices, vectors), (matrix, vector), (block, rows, columns) in layers:
                    yield matrices[number, block, rows, columns], matrix
                    yield vectors[number, block, rows, 0], vector

    @torch.no_grad()
    def unpack(self) -> None:
        """Write the trained values back into the networks."""
        for stacked, single in self._pairs():
            single.copy_(stacked)

    def parameter_groups(self, weight_decay: float) -> list[dict[str, Any]]:
        """For a torch optimizer. Weights decay, and biases, centres and widths do not."""
        centres = 0 if self.activation else 1
        matrices = list(self.matrices)
        return [
            {"params": matrices[centres:], "weight_decay": weight_decay},
            {"params": [*matrices[:centres], *self.vectors], "weight_decay": 0.0},
        ]

    def spread(self, flags: Tensor) -> list[Tensor]:
        """Flags (sets, slots), shaped to broadcast over each of `parameters()`."""
        return [flags[:, owners] for owners in self._owners] * 2

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        n_sets, trials = x.shape[:2]
        # All blocks read the same features, so the first layer is one product for each set.
        (matrix, vector), *rest = self._layers
        matrix, vector = matrix.flatten(1, 2), vector.flatten(1, 2)
        if self.activation:
            units = torch.baddbmm(vector, matrix, x.mT)
        else:
            lengths = matrix.square().sum(-1, keepdim=True) + x.square().sum(-1).unsqueeze(1)
            self._distances = torch.baddbmm(lengths, matrix, x.mT, alpha=-2)
            units = gaussians(self._distances, vector)
        self._inputs = [x]
        for matrix, vector in rest:
            units = _activate_in_place(units, self.activation).view(-1, matrix.shape[-1], trials)
            self._inputs.append(units)
            units = torch.baddbmm(vector.flatten(0, 1), matrix.flatten(0, 1), units)
        return units.view(n_sets, -1, self.n_classes, trials)

    @torch.no_grad()
    def backward(self, gradients: Tensor) -> None:
        """Set every gradient from the loss's gradients at the last `forward`'s logits.

        Autograd would take as long over its bookkeeping as these products take. Weights that
        lie outside a mask start at zero and get no gradient, so they stay zero.
        """
        x, *inputs = self._inputs
        (first, offsets), *rest = self._layers
        for (matrix, vector), mask, units in zip(
            rest[::-1], self.masks[:0:-1], inputs[::-1], strict=True
        ):
            gradients = gradients.reshape(len(units), -1, units.shape[-1])
            matrix.grad = torch.bmm(gradients, units.mT).view_as(matrix).mul_(mask)
            vector.grad = gradients.sum(-1).view_as(vector)
            gradients = _BACKWARD[self.activation](
                torch.bmm(matrix.flatten(0, 1).mT, gradients), units
            )
        gradients = gradients.view(len(x), -1, x.shape[1])
        if self.activation:
            first.grad = torch.bmm(gradients, x).view_as(first)
            offsets.grad = gradients.sum(-1).view_as(offsets)
            return
        precisions = torch.exp(-2 * offsets)
        pulls = torch.bmm(gradients, x).view_as(first) - first * gradients.sum(-1).view_as(offsets)
        first.grad = precisions * pulls
        offsets.grad = precisions * (gradients * self._distances).sum(-1).view_as(offsets)


def _activate_in_place(units: Tensor, activation: str | None) -> Tensor:
    if activation == "tanh":
        # Torch's own tanh takes up to eight times as long as its sigmoid.
        return units.mul_(2).sigmoid_().mul_(2).sub_(1)
    if activation == "sigmoid":
        return units.sigmoid_()
    return units.relu_() if activation == "relu" else units


def _pair_up(ascending: list[int]) -> list[list[int]]:
    blocks = [[ascending.pop()]] if len(ascending) % 2 else []
    return blocks + [[ascending[i], ascending[-1 - i]] for i in range(len(ascending) // 2)]


@dataclass
class _History:
    """What each head did in each epoch, as lists of (sets, slots) tensors."""

    losses: list[Tensor] = field(default_factory=list)
    validation_losses: list[Tensor] = field(default_factory=list)
    correct: list[Tensor] = field(default_factory=list)

    def curves(self, row: int, slot: int) -> Curves:
        series = {shared.TRAINING_LOSS: self.losses, shared.VALIDATION_LOSS: self.validation_losses}
        return {
            name: torch.stack(values)[:, row, slot].tolist()
            for name, values in series.items()
            if values
        }

    def correct_by_epoch(self, epochs: int) -> Tensor:
        """(sets, slots, epochs). Past an early stop the count stays as it was."""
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
    def __init__(self, options: DescentOptions, heads: StackedHeads, data: PaddedSets) -> None:
        self.options, self.heads, self.data = options, heads, data
        self.history = _History()
        groups = heads.parameter_groups(shared.decay_of(heads.networks[0][0], options.weight_decay))
        self.optimizer = _Stepper(groups, options.method, options.lr, options.momentum)

    def _targets(self, y: Tensor) -> Tensor:
        """One-hot labels (sets, 1, classes, trials). Padding has none."""
        return one_hot(y, self.heads.n_classes, self.data.x.dtype).mT.contiguous().unsqueeze(1)

    def _shares(self, targets: Tensor) -> Tensor | float:
        """Each trial's share of its training set's mean."""
        if not self.data.padded:
            return 1 / targets.shape[-1]
        real = targets.sum(-2, keepdim=True)
        return real / real.sum(-1, keepdim=True)

    def _summed_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """(sets, slots), over the trials that are not padding."""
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


def _device_for(
    networks: Sequence[Sequence[Head]], training_sets: Sequence[TrainingSet], batch_size: int
) -> torch.device:
    """A small stack trains on the host, which ends a step before a GPU has launched its kernels."""
    x = training_sets[0].x
    weights = len(networks) * sum(p.numel() for head in networks[0] for p in head.parameters())
    return x.device if weights * min(batch_size, len(x)) > _HOST_PRODUCTS else torch.device("cpu")


def _fits(
    options: DescentOptions, heads: Sequence[Sequence[Any]], training_sets: Sequence[TrainingSet]
) -> Iterator[tuple[list[int], _Fit]]:
    """Each fit, ready to run, with the numbers of its training sets."""
    if options.patience:
        training_sets = [
            split_off_validation(training_set, options.validation) for training_set in training_sets
        ]
    # Only sets with as many steps an epoch share a stack, so that none sways another.
    alike = defaultdict(list)
    for number, training_set in enumerate(training_sets):
        alike[training_set.x.shape[1], -(-len(training_set.y) // options.batch_size)].append(number)
    for numbers in alike.values():
        networks, sets = [heads[n] for n in numbers], [training_sets[n] for n in numbers]
        device = _device_for(networks, sets, options.batch_size)
        yield numbers, _Fit(options, StackedHeads(networks, device), PaddedSets(sets, device))


def fit_stacked(
    options: DescentOptions, heads: Sequence[Sequence[Any]], training_sets: Sequence[TrainingSet]
) -> list[Curves]:
    curves: dict[int, Curves] = {}
    for numbers, fit in _fits(options, heads, training_sets):
        fit.run()
        shared.check_finite(fit.heads, options.lr)
        fit.heads.unpack()
        for row, number in enumerate(numbers):
            curves[number] = fit.history.curves(row, fit.heads.slots[0])
    return [curves[number] for number in range(len(training_sets))]


def fit_snapshots(
    options: DescentOptions,
    heads: Sequence[Sequence[Any]],
    training_sets: Sequence[TrainingSet],
    epochs: Collection[int],
) -> dict[tuple[int, int, int], tuple[Any, Curves]]:
    """Copies of the heads after these epochs, by set, variant and epoch, with their curves.

    A head that has diverged is left out.
    """
    snapshots = {}

    def take(numbers: list[int], fit: _Fit, epoch: int) -> None:
        if epoch not in epochs:
            return
        fit.heads.unpack()
        for row, number in enumerate(numbers):
            for variant, head in enumerate(heads[number]):
                if all(parameter.isfinite().all() for parameter in head.parameters()):
                    curves = fit.history.curves(row, fit.heads.slots[variant])
                    snapshots[number, variant, epoch] = copy.deepcopy(head).eval(), curves

    for numbers, fit in _fits(options, heads, training_sets):
        fit.run(partial(take, numbers, fit))
    return snapshots


def score_stacked(
    options: DescentOptions, heads: Sequence[Sequence[Any]], training_sets: Sequence[TrainingSet]
) -> Tensor:
    correct = torch.zeros(len(training_sets), len(heads[0]), options.epochs)
    for numbers, fit in _fits(options, heads, training_sets):
        fit.run()
        correct[numbers] = fit.history.correct_by_epoch(options.epochs)[:, fit.heads.slots].cpu()
    return correct
