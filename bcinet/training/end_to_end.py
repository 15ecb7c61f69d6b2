"""Training a front's layers and a head together. Layers that are not being trained run once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from bcinet.devices import seeded
from bcinet.functional.augment import recombine
from bcinet.layers.recentre import Realign, Recentre
from bcinet.models.decoder import Branch, Front
from bcinet.optimizers.base import Curves, TrainingSet, has_parameters
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import FoldData
from bcinet.training.heads import train
from bcinet.training.unfitted import Pipeline

_TRIALS_AT_ONCE = 32


class _TrainableEnd(nn.Module):
    """Each branch from its first trainable layer on, and then `rest`.

    Its input is flat, with a stretch for each branch, so that optimizers see a single tensor.
    """

    def __init__(
        self, branches: list[nn.Module], shapes: list[torch.Size], rest: nn.Module
    ) -> None:
        super().__init__()
        self.branches, self.shapes, self.rest = nn.ModuleList(branches), shapes, rest

    def forward(self, x: Tensor) -> Tensor:
        inputs = x.split([shape.numel() for shape in self.shapes], dim=1)
        parts = zip(self.branches, inputs, self.shapes, strict=True)
        return self.rest(
            torch.cat([end(flat.unflatten(1, shape)) for end, flat, shape in parts], 1)
        )


def _halves(branch: Branch) -> tuple[nn.Module, nn.Module]:
    """A branch's fixed start and its trainable end."""
    steps = list(branch.children())
    first = next((index for index, step in enumerate(steps) if has_parameters(step)), len(steps))
    return nn.Sequential(*steps[:first]), nn.Sequential(*steps[first:])


@torch.no_grad()
def _in_chunks(layers: nn.Module, x: Tensor, device: torch.device) -> Tensor:
    return torch.cat([layers(chunk.to(device)).cpu() for chunk in x.split(_TRIALS_AT_ONCE)])


def _split(
    front: Front, head: nn.Module, x: Tensor, device: torch.device
) -> tuple[Tensor, nn.Module]:
    """The fixed layers' output for scaled trials x, on the host, and the model that takes it."""
    if not has_parameters(front):
        return _in_chunks(front, x, device), head
    if has_parameters(front.preprocess):
        return x, nn.Sequential(front, head)
    starts, ends = zip(*map(_halves, front.branches), strict=True)
    before = nn.Sequential(front.pick, front.preprocess)
    inputs = [_in_chunks(nn.Sequential(before, start), x, device) for start in starts]
    rest = nn.Sequential(front.select, front.normalize, head)
    model = _TrainableEnd(list(ends), [part.shape[1:] for part in inputs], rest)
    return torch.cat([part.flatten(1) for part in inputs], dim=1), model


def train_end_to_end(
    pipeline: Pipeline, front: Front, head: nn.Module, data: FoldData, stage: str
) -> Curves:
    """Train every parameter of the front and the head that is not frozen."""
    x, y = data.apply(nn.Identity(), on_host=True), data.y.cpu()
    if pipeline.augment:
        made, labels = recombine(x, y, pipeline.augment, data.seed)
        x, y = torch.cat([x, made]), torch.cat([y, labels])
    x, model = _split(front.eval(), head, x, data.device)
    if not has_parameters(model):
        return {}
    curves = train(pipeline, model, TrainingSet(x, y, data.seed), data, stage)
    # Re-centring needs trials in order, so it sat this out. Its mean has moved with the filters.
    if isinstance(front.recentre, Recentre | Realign):
        front.recentre.fit(data.apply(front))
    return curves


@contextmanager
def _training_only(layers: Iterable[nn.Module], front: Front) -> Iterator[None]:
    wanted = {id(parameter) for layer in layers for parameter in layer.parameters()}
    others = [p for p in front.parameters() if p.requires_grad and id(p) not in wanted]
    for parameter in others:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in others:
            parameter.requires_grad_(True)


def train_front(pipeline: Pipeline, fitted: FittedFront, data: FoldData, stage: str) -> Curves:
    """Train the front's untrained layers through a linear head, so that any head can follow."""
    with seeded(data.seed):
        probe = nn.Linear(fitted.features.shape[1], len(data.trials.classes)).to(data.device)
    with _training_only(fitted.untrained.values(), fitted.front):
        return train_end_to_end(pipeline, fitted.front, probe, data, stage)
