"""Backprop for many small heads at once, as one masked network.

Lightning's hooks cost more than a minibatch of these heads. Tests hold the two loops equal.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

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


class _Layer(NamedTuple):
    """Views of a layer's parameters and their gradients, shaped for its batched products."""

    matrix: Tensor
    vector: Tensor
    matrix_gradient: Tensor
    vector_gradient: Tensor


class StackedHeads(nn.Module):
    """`networks[set][variant]`: variants differ in width, and training sets in their trials.

    `forward` takes (sets, trials, features) to logits (sets, slots, classes, trials);
    variant v is in slot `slots[v]`. The narrowest variant shares a block with the widest, and so
    on inwards, so that blocks of one size hold almost no padding. Masks keep the two apart.

    The parameters are views of the flat `values`, so that an optimizer steps one tensor.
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
        self._flatten()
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

    def _flatten(self) -> None:
        sizes = [parameter.numel() for parameter in self.parameters()]
        self.values, self.gradients = (self.masks[0].new_zeros(sum(sizes)) for _ in range(2))
        pieces = self.values.split(sizes), self.gradients.split(sizes)
        for parameter, values, gradients in zip(self.parameters(), *pieces, strict=True):
            parameter.data, parameter.grad = values.view_as(parameter), gradients.view_as(parameter)
        # Weights decay, and biases, centres and widths do not.
        self.decaying = slice(0 if self.activation else sizes[0], sum(sizes[: len(self.matrices)]))
        self._layers = []
        for depth, (matrix, vector) in enumerate(zip(self.matrices, self.vectors, strict=True)):
            # All blocks read the same features, so the first layer is one product for each set.
            axes = (0, 1) if depth else (1, 2)
            tensors = matrix.data, vector.data, matrix.grad, vector.grad
            self._layers.append(_Layer(*(tensor.flatten(*axes) for tensor in tensors)))

    def _pairs(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each network's own tensors, beside their places in the stack."""
        for number, row in enumerate(self.networks):
            for network, places in zip(row, self._places, strict=True):
                layers = zip(self.matrices, self.vectors, network.layers(), places, strict=True)
                for matrices, vectors, (matrix, vector), (block, rows, columns) in layers:
                    yield matrices[number, block, rows, columns], matrix
                    yield vectors[number, block, rows, 0], vector

    @torch.no_grad()
    def unpack(self) -> None:
        """Write the trained values back into the networks."""
        for stacked, single in self._pairs():
            single.copy_(stacked)

    def spread(self, flags: Tensor) -> list[Tensor]:
        """Flags (sets, slots), shaped to broadcast over each of `parameters()`."""
        return [flags[:, owners] for owners in self._owners] * 2

    def forward(self, x: Tensor) -> Tensor:
        (n_sets, trials, _), (first, *rest) = x.shape, self._layers
        if self.activation:
            units = torch.baddbmm(first.vector, first.matrix, x.mT)
        else:
            lengths = first.matrix.square().sum(-1, keepdim=True) + x.square().sum(-1).unsqueeze(1)
            self._distances = torch.baddbmm(lengths, first.matrix, x.mT, alpha=-2)
            units = gaussians(self._distances, first.vector)
        self._inputs[:] = [x]
        for layer in rest:
            units = _activate_in_place(units, self.activation)
            self._inputs.append(units := units.view(-1, layer.matrix.shape[-1], trials))
            units = torch.baddbmm(layer.vector, layer.matrix, units)
        return units.view(n_sets, -1, self.n_classes, trials)

    def backward(self, gradients: Tensor) -> None:
        """Set every gradient from the loss's gradients at the last `forward`'s logits.

        Autograd would take as long over its bookkeeping as these products take. Weights that
        lie outside a mask start at zero and get no gradient, so they stay zero.
        """
        x, first = self._inputs[0], self._layers[0]
        n_sets, trials, _ = x.shape
        for depth in range(len(self._layers) - 1, 0, -1):
            layer, mask, units = self._layers[depth], self.masks[depth], self._inputs[depth]
            gradients = gradients.reshape(units.shape[0], -1, trials)
            torch.bmm(gradients, units.mT, out=layer.matrix_gradient)
            layer.matrix_gradient.view(n_sets, *mask.shape).mul_(mask)
            torch.sum(gradients, -1, keepdim=True, out=layer.vector_gradient)
            gradients = _BACKWARD[self.activation](torch.bmm(layer.matrix.mT, gradients), units)
        gradients = gradients.view(n_sets, -1, trials)
        torch.bmm(gradients, x, out=first.matrix_gradient)
        torch.sum(gradients, -1, keepdim=True, out=first.vector_gradient)
        if not self.activation:
            precisions = torch.exp(-2 * first.vector)
            first.matrix_gradient.sub_(first.matrix * first.vector_gradient).mul_(precisions)
            spreads = (gradients * self._distances).sum(-1, keepdim=True)
            torch.mul(precisions, spreads, out=first.vector_gradient)


def _stepper(heads: StackedHeads, options: DescentOptions) -> Callable[[], None]:
    values, gradients, lr = heads.values, heads.gradients, options.lr
    update = shared.descent([values], options, lr)
    decay = shared.decay_of(heads.networks[0][0], options.weight_decay)
    weights, their_gradients = values[heads.decaying], gradients[heads.decaying]

    def step() -> None:
        if options.method == "adamw":
            weights.mul_(1 - lr * decay)
        elif decay:
            their_gradients.add_(weights, alpha=decay)
        update([gradients])

    return step


def _activate_in_place(units: Tensor, activation: str | None) -> Tensor:
    if activation == "tanh":
        # Torch's own tanh takes up to eight times as long as its sigmoid.
        units.add_(units).sigmoid_()
        return units.add_(units).sub_(1)
    if activation == "sigmoid":
        return units.sigmoid_()
    return units.relu_() if activation == "relu" else units


def _pair_up(ascending: list[int]) -> list[list[int]]:
    blocks = [[ascending.pop()]] if len(ascending) % 2 else []
    return blocks + [[ascending[i], ascending[-1 - i]] for i in range(len(ascending) // 2)]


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
        # For each epoch, a tensor (sets, slots): of each curve's losses, and of the correct trials.
        self.losses: dict[str, list[Tensor]] = defaultdict(list)
        self.correct: list[Tensor] = []
        self._step, self._training_targets = _stepper(heads, options), self._targets(data.y)
        self._n_training = _counts(data.y)
        self._class_weights = shared.class_weights(data.y, heads.n_classes, options.balance)

    def curves(self, row: int, variant: int) -> Curves:
        slot = self.heads.slots[variant]
        return {
            name: torch.stack(each)[:, row, slot].tolist() for name, each in self.losses.items()
        }

    def _targets(self, y: Tensor) -> Tensor:
        """One-hot labels (sets, 1, classes, trials). Padding has none."""
        return one_hot(y, self.heads.n_classes, self.data.x.dtype).mT.contiguous().unsqueeze(1)

    def _weights(self, targets: Tensor) -> Tensor:
        """(sets, 1, 1, trials). Padding weighs nothing."""
        if self._class_weights is not None:
            targets = targets * self._class_weights[:, None, :, None]
        return targets.sum(-2, keepdim=True)

    def _shares(self, targets: Tensor) -> Tensor | float:
        """Each trial's share of its training set's mean."""
        if not self.data.padded and self._class_weights is None:
            return 1 / targets.shape[-1]
        return self._weights(targets) / targets.sum((-2, -1), keepdim=True)

    def _summed_loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """(sets, slots), over the trials that are not padding."""
        losses = shared.trial_losses(logits, targets, self.options.loss)
        return (losses * self._weights(targets).squeeze(-2)).sum(-1)

    def _correct(self, trials: Labelled) -> Tensor:
        return (self.heads(trials[0]).max(-2).indices == trials[1].unsqueeze(1)).sum(-1)

    @torch.inference_mode()
    def _train_epoch(self) -> None:
        data, order = self.data, self.data.shuffled()
        # A step's time goes to starting operations, so all that can be is done once an epoch.
        x = data.x[torch.arange(len(order), device=order.device).unsqueeze(1), order]
        targets = self._training_targets
        targets = targets.gather(-1, order[:, None, None].expand_as(targets))
        size, logits = self.options.batch_size, []
        for inputs, wanted in zip(x.split(size, dim=1), targets.split(size, dim=-1), strict=True):
            logits.append(self.heads.forward(inputs))
            gradients = shared.loss_gradients(logits[-1], wanted, self.options.loss)
            self.heads.backward(gradients.mul_(self._shares(wanted)))
            self._step()
        # A search wants the correct trials alone.
        if data.scored:
            self.correct.append(self._correct(data.scored))
        else:
            losses = self._summed_loss(torch.cat(logits, dim=-1), targets)
            self.losses[shared.TRAINING_LOSS].append(losses / self._n_training)

    def _validate(self, trials: Labelled) -> Tensor:
        logits = self.heads(trials[0])
        losses = self._summed_loss(logits, self._targets(trials[1])) / _counts(trials[1])
        self.losses[shared.VALIDATION_LOSS].append(losses)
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
                self.correct[-1] = self._correct(data.scored)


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
            curves[number] = fit.curves(row, 0)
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
                    curves = fit.curves(row, variant)
                    snapshots[number, variant, epoch] = copy.deepcopy(head).eval(), curves

    for numbers, fit in _fits(options, heads, training_sets):
        fit.run(partial(take, numbers, fit))
    return snapshots


def score_stacked(
    options: DescentOptions, heads: Sequence[Sequence[Any]], training_sets: Sequence[TrainingSet]
) -> Tensor:
    """The scored trials that are correct, as (sets, variants, epochs)."""
    correct = torch.zeros(len(training_sets), len(heads[0]), options.epochs)
    for numbers, fit in _fits(options, heads, training_sets):
        fit.run()
        counts = torch.stack(fit.correct, dim=-1)[:, fit.heads.slots].float().cpu()
        # Past an early stop the count stays as it was.
        correct[numbers] = counts[..., torch.arange(options.epochs).clamp_max(len(fit.correct) - 1)]
    return correct
