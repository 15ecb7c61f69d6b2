"""Training a front's layers and a head together. Layers that are not being trained run once."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from bcinet.devices import seeded
from bcinet.functional.augment import recombine
from bcinet.layers.recentre import Realign, Recentre
from bcinet.models.decoder import Front
from bcinet.optimizers.base import Curves, TrainingSet, has_parameters
from bcinet.training.features import FittedFront
from bcinet.training.fold_data import FoldData
from bcinet.training.heads import train
from bcinet.training.summaries import Summaries
from bcinet.training.unfitted import Pipeline

_TRIALS_AT_ONCE = 32


class _TrainableEnd(nn.Module):
    """Each branch from its first trainable layer on, and then `rest`.

    Its input is flat, with a stretch for each branch, so that optimizers see a single tensor.
    """

    def __init__(
        self, branches: Sequence[nn.Module], shapes: list[torch.Size], rest: nn.Module
    ) -> None:
        super().__init__()
        self.branches, self.shapes, self.rest = nn.ModuleList(branches), shapes, rest

    def forward(self, x: Tensor) -> Tensor:
        inputs = x.split([shape.numel() for shape in self.shapes], dim=1)
        parts = zip(self.branches, inputs, self.shapes, strict=True)
        return self.rest(
            torch.cat([end(flat.unflatten(1, shape)) for end, flat, shape in parts], 1)
        )


@torch.no_grad()
def _in_chunks(layers: nn.Module, x: Tensor, device: torch.device) -> Tensor:
    return torch.cat([layers(chunk.to(device)).cpu() for chunk in x.split(_TRIALS_AT_ONCE)])


def _from_first_trainable(
    front: Front,
    head: nn.Module,
    x: Sequence[Tensor],
    chains: list[list[nn.Module]],
    data: FoldData,
) -> tuple[Tensor, nn.Module]:
    """Run each branch's input through its chain's fixed start, and make a model of the rest."""
    inputs, ends = [], []
    for given, chain in zip(x, chains, strict=True):
        first = next((n for n, layer in enumerate(chain) if has_parameters(layer)), len(chain))
        inputs.append(_in_chunks(nn.Sequential(*chain[:first]), given, data.device))
        ends.append(nn.Sequential(*chain[first:]))
    rest = nn.Sequential(front.select, front.normalize, head)
    model = _TrainableEnd(ends, [part.shape[1:] for part in inputs], rest)
    return torch.cat([part.flatten(1) for part in inputs], dim=1), model


def _from_signals(
    front: Front, head: nn.Module, x: Tensor, data: FoldData
) -> tuple[Tensor, nn.Module]:
    """The fixed layers' output for scaled trials x, on the host, and the model that takes it."""
    if not has_parameters(front):
        return _in_chunks(front, x, data.device), head
    if has_parameters(front.preprocess):
        return x, nn.Sequential(front, head)
    chains = [[front.pick, front.preprocess, *branch.children()] for branch in front.branches]
    return _from_first_trainable(front, head, [x] * len(chains), chains, data)


def train_end_to_end(
    pipeline: Pipeline,
    front: Front,
    head: nn.Module,
    data: FoldData,
    stage: str,
    summaries: Sequence[Summaries] = (),
) -> Curves:
    """Train every parameter of the front and the head that is not frozen.

    Where training starts at the feature layers, it reads their `summaries` and never the signals.
    """
    y, chains = data.y.cpu(), [[branch.feature] for branch in front.eval().branches]
    earlier = nn.ModuleList([front.preprocess, *(branch.filter for branch in front.branches)])
    if summaries and has_parameters(front) and not (has_parameters(earlier) or pipeline.augment):
        inputs = [cached.of(data.trials, data.fold.train) for cached in summaries]
        x, model = _from_first_trainable(front, head, inputs, chains, data)
    else:
        x = data.apply(nn.Identity(), on_host=True)
        if pipeline.augment:
            made, labels = recombine(x, y, pipeline.augment, data.seed)
            x, y = torch.cat([x, made]), torch.cat([y, labels])
        x, model = _from_signals(front, head, x, data)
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
        return train_end_to_end(pipeline, fitted.front, probe, data, stage, fitted.summaries)
