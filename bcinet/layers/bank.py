"""Many MLP or RBF heads as one masked network, so that they train in the same matrix products."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from bcinet.layers.networks import MLP, RBF, activate, gaussians

Network = MLP | RBF


class Bank(nn.Module):
    """`networks[problem][variant]`: variants differ in width, and problems in their trials.

    `forward` takes (problems, trials, features) to logits (problems, slots, classes, trials);
    variant v is in slot `slots[v]`. The narrowest variant shares a block with the widest, and so
    on inwards, so that blocks of one size hold almost no padding. Masks keep the two apart.
    """

    def __init__(self, networks: Sequence[Sequence[Network]]) -> None:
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
        with torch.no_grad():
            for packed, own in self._pairs():
                packed.copy_(own)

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
        """Each network's own tensors, beside their places in the bank."""
        matrices, vectors = list(self.matrices), list(self.vectors)
        for problem, row in enumerate(self.networks):
            for network, places in zip(row, self._places, strict=True):
                for depth, (matrix, vector) in enumerate(network.layers()):
                    block, rows, columns = places[depth]
                    yield matrices[depth][problem, block, rows, columns], matrix
                    yield vectors[depth][problem, block, rows, 0], vector

    @torch.no_grad()
    def unpack(self) -> None:
        """Write the trained values back into the networks."""
        for packed, own in self._pairs():
            own.copy_(packed)

    def groups(self) -> list[tuple[list[Tensor], bool, float]]:
        """Parameters, with whether they decay and their share of the learning rate."""
        centres = 0 if self.activation else 1
        matrices = list(self.matrices)
        return [(matrices[centres:], True, 1.0), ([*matrices[:centres], *self.vectors], False, 1.0)]

    def spread(self, flags: Tensor) -> list[Tensor]:
        """Flags (problems, slots), shaped to broadcast over each of `parameters()`."""
        return [flags[:, owners] for owners in self._owners] * 2

    def forward(self, x: Tensor) -> Tensor:
        problems, trials = x.shape[:2]
        matrices: list[Tensor] = list(self.matrices.parameters())
        vectors: list[Tensor] = list(self.vectors.parameters())
        # All blocks read the same features, so the first layer is one product a problem.
        matrix, vector = matrices.pop(0).flatten(1, 2), vectors.pop(0).flatten(1, 2)
        if self.activation:
            units = torch.baddbmm(vector, matrix, x.mT)
        else:
            lengths = matrix.square().sum(-1, keepdim=True) + x.square().sum(-1).unsqueeze(1)
            units = gaussians(torch.baddbmm(lengths, matrix, x.mT, alpha=-2), vector)
        for matrix, vector, mask in zip(matrices, vectors, self.masks[1:], strict=True):
            if self.activation:
                units = activate(units, self.activation)
            if len(self.slots) > 1:
                matrix = matrix * mask
            units = units.view(-1, matrix.shape[-1], trials)
            units = torch.baddbmm(vector.flatten(0, 1), matrix.flatten(0, 1), units)
        return units.view(problems, -1, self.n_classes, trials)


def _pair_up(ascending: list[int]) -> list[list[int]]:
    blocks = [[ascending.pop()]] if len(ascending) % 2 else []
    return blocks + [[ascending[i], ascending[-1 - i]] for i in range(len(ascending) // 2)]
