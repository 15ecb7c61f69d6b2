"""Labels that run against what a decoder has learnt from source subjects."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bcinet.errors import in_words
from bcinet.functional.transfer import class_order
from bcinet.layers.state import declared
from bcinet.models.decoder import Member
from bcinet.progress import note
from bcinet.training.fold_data import FoldData


def mirror_note(classes: Sequence[str]) -> str:
    return (
        f"The labels contradict the source subjects': {in_words(classes)} seem to be swapped. The "
        "decoder follows these labels, and uses what the others taught it mirrored. Check the "
        "event codes, and that no left and right electrodes have changed places."
    )


def _holds_a_prior(member: Member) -> bool:
    layers = (member.head, *(branch.feature for branch in member.front.branches))
    return all(declared(layer, "takes_prior") for layer in layers)


@torch.no_grad()
def follow_labels(members: Sequence[Member], logits: Sequence[Tensor], data: FoldData) -> None:
    """Where new labels show swapped classes, swap them in a prior's members and their `logits`."""
    pairs = [pair for pair in zip(members, logits, strict=True) if _holds_a_prior(pair[0])]
    if not pairs:
        return
    order = class_order(torch.stack([scores for _, scores in pairs]).sum(0), data.y)
    if mirrored := [name for at, name in enumerate(data.trials.classes) if order[at] != at]:
        note(mirror_note(mirrored))
        for member, scores in pairs:
            head: Any = member.head
            head.weight.copy_(head.weight[order])
            head.bias.copy_(head.bias[order])
            scores.copy_(scores[:, order])
