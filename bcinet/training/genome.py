"""A model's trainable parameters as one vector of genes."""

import torch
from torch import Tensor, nn

from bcinet.training.optimizer import trainable

# Input values that one forward pass may take, over all its genomes.
_VALUES_AT_ONCE = 2**25


class Genome:
    """The layout of a model's genes. Buffers and frozen parameters are not among them.

    `scales` (genes,) holds each gene's `lr_scale`, and `decays` is 1 where weight decay applies.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self.parts = model, trainable(model)
        self.sizes = [part.parameter.numel() for part in self.parts]
        self.scales = self._for_each_gene([part.scale for part in self.parts])
        self.decays = self._for_each_gene([float(part.decays) for part in self.parts])

    def _for_each_gene(self, values: list[float]) -> Tensor:
        pairs = zip(self.parts, values, strict=True)
        return torch.cat([torch.full_like(p.parameter, value).flatten() for p, value in pairs])

    def read(self) -> Tensor:
        """The model's present genes, (genes,)."""
        return torch.cat([part.parameter.detach().flatten() for part in self.parts])

    def tensors(self, genes: Tensor) -> dict[str, Tensor]:
        """Views of genes (..., genes) as the model's parameters, by name."""
        return {
            part.name: piece.view(*genes.shape[:-1], *part.parameter.shape)
            for part, piece in zip(self.parts, genes.split(self.sizes, dim=-1), strict=True)
        }

    def logits(self, population: Tensor, x: Tensor) -> Tensor:
        """(genomes, trials, classes), from one batched forward pass."""
        chunk = max(1, _VALUES_AT_ONCE // x.numel())
        return torch.vmap(
            lambda tensors: torch.func.functional_call(self.model, tensors, (x,)),
            chunk_size=chunk if chunk < len(population) else None,
        )(self.tensors(population))

    def load(self, genes: Tensor) -> None:
        """Set the model's parameters to genes (genes,)."""
        for part, value in zip(self.parts, self.tensors(genes).values(), strict=True):
            part.parameter.copy_(value)
