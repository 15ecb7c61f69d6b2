"""Many MLP or RBF heads as one masked network, so that they train in the same matrix products."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bcinet.layers.networks import MLP, RBF, gaussians

Head = MLP | RBF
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
    """`networks[problem][variant]`: variants differ in width, and problems in their trials.

    `forward` takes (problems, trials, features) to logits (problems, slots, classes, trials);
    variant v is in slot `slots[v]`. The narrowest variant shares a block with the widest, and so
    on inwards, so that blocks of one size hold almost no padding. Masks keep the two apart.
    """

    def __init__(self, networks: Sequence[Sequence[Head]]) -> None:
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
            self._add_layer(depth, n_in, n_out, widths, first.output.bias)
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
        for problem, row in enumerate(self.networks):
            for network, places in zip(row, self._places, strict=True):
                layers = zip(self._layers, network.layers(), places, strict=True)
                for (matrices, vectors), (matrix, vector), (block, rows, columns) in layers:
                    yield matrices[problem, block, rows, columns], matrix
                    yield vectors[problem, block, rows, 0], vector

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
        """Flags (problems, slots), shaped to broadcast over each of `parameters()`."""
        return [flags[:, owners] for owners in self._owners] * 2

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        problems, trials = x.shape[:2]
        # All blocks read the same features, so the first layer is one product a problem.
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
        return units.view(problems, -1, self.n_classes, trials)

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
