"""Training band edges, spatial filters and head together."""

import torch
from torch import Tensor, nn

from bcinet.decoder import Branch, Member
from bcinet.fitting.front import has_parameters
from bcinet.fitting.heads import build_optimizer
from bcinet.fitting.source import Source
from bcinet.functional.augment import recombine
from bcinet.layers import Recentre
from bcinet.optimizers.protocol import Curves
from bcinet.settings import Settings


class _Tail(nn.Module):
    """A member from its first trainable layers on. The rest ran once, and made its input.

    That input is flat, with a stretch for each branch, so that optimizers see a single tensor.
    """

    def __init__(self, member: Member, stages: list[nn.Module], shapes: list[torch.Size]) -> None:
        super().__init__()
        self.stages, self.shapes = nn.ModuleList(stages), shapes
        self.rest = nn.Sequential(member.front.select, member.front.normalize, member.head)

    def forward(self, x: Tensor) -> Tensor:
        inputs = x.split([shape.numel() for shape in self.shapes], dim=1)
        parts = zip(self.stages, inputs, self.shapes, strict=True)
        return self.rest(
            torch.cat([stage(flat.unflatten(1, shape)) for stage, flat, shape in parts], 1)
        )


def _split(branch: Branch) -> tuple[nn.Module, nn.Module]:
    """A branch's fixed start and its trainable end."""
    steps = [*branch.view, branch.summary, branch.feature]
    first = next((index for index, step in enumerate(steps) if has_parameters(step)), len(steps))
    return nn.Sequential(*steps[:first]), nn.Sequential(*steps[first:])


def finetune(settings: Settings, member: Member, source: Source) -> Curves:
    halves = [_split(branch) for branch in member.front.branches]
    with torch.no_grad():
        x, y = source.apply(member.front.preprocess), source.y
        if settings.augment:
            made, labels = recombine(x, y, settings.augment, source.seed)
            x, y = torch.cat([x, made]), torch.cat([y, labels])
        inputs = [torch.cat([fixed(chunk) for chunk in x.split(32)]) for fixed, _ in halves]
    tail = _Tail(member, [end for _, end in halves], [part.shape[1:] for part in inputs])
    if not has_parameters(tail):
        return {}
    flat = torch.cat([part.flatten(1) for part in inputs], dim=1)
    curves = build_optimizer(settings, source.seed).fit(tail, flat, y) or {}
    # Re-centring needs trials in order, so it sat this out. Its mean has moved with the filters.
    if isinstance(member.front.recentre, Recentre):
        member.front.recentre.fit(source.apply(member.front.eval()))
    return {f"{name}, fine-tuning": values for name, values in curves.items()}
