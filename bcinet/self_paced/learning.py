"""How a decoder of tangent members learns: aligning it, and one ridge regression on its errors.

Its members count as one linear map from `vectors` of about unit norm to scores for one-hot labels.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bcinet.functional.labels import one_hot
from bcinet.functional.linalg import shrink
from bcinet.functional.transfer import aligned_vectors
from bcinet.models.decoder import Decoder
from bcinet.self_paced.sliding import Summaries

# The seconds between two windows that are learnt from, and the ridge penalty that suits them.
STEP, PENALTY = 0.5, 5.0
# Each earlier trial adds to the penalty, but only so many do, since people go on changing.
_FOR_EACH_TRIAL, _REMEMBERED = 0.1, 300
# A movement that no fit and no other person has taught is commanded after so many trials.
_FEWEST_TRIALS = 3
# No window counts as longer than this, so that an artefact teaches little.
_LONGEST = 1.25


def penalty(metadata: Mapping[str, Any]) -> float:
    """The more trials a decoder has learnt from, the less the next one moves it."""
    trials = sum(metadata["commands"]["learning"]["trials"].values())
    return PENALTY + _FOR_EACH_TRIAL * min(trials, _REMEMBERED)


def untaught(metadata: Mapping[str, Any]) -> dict[str, int]:
    """The trials that each movement lacks before it is commanded."""
    record = metadata["commands"]["learning"]
    names = [name for name in metadata["classes"][:-1] if record and name not in record["taught"]]
    lacking = {name: _FEWEST_TRIALS - record["trials"][name] for name in names}
    return {name: count for name, count in lacking.items() if count > 0}


def _scales(decoder: Decoder) -> list[tuple[Tensor, int]]:
    """Each member's share of the logits, and the number of its features."""
    total = sum(member.weight for member in decoder.members)
    return [(member.weight / total, member.head.weight.shape[1]) for member in decoder.members]


def vectors(decoder: Decoder, features: Iterable[Tensor]) -> Tensor:
    """(windows, n), from each member's features of about unit variance."""
    pairs = zip(_scales(decoder), features, strict=True)
    return torch.cat([x * (share / size).sqrt() for (share, size), x in pairs], dim=1)


def weights(decoder: Decoder) -> Tensor:
    """(classes, n)."""
    pairs = zip(_scales(decoder), decoder.members, strict=True)
    return torch.cat([m.head.weight * (share * size).sqrt() for (share, size), m in pairs], dim=1)


def set_weights(decoder: Decoder, new: Tensor) -> None:
    scales = _scales(decoder)
    parts = new.split([size for _, size in scales], dim=1)
    for member, (share, size), part in zip(decoder.members, scales, parts, strict=True):
        member.head.weight.data = part / (share * size).sqrt()


def align(decoder: Decoder, batches: Iterable[Summaries]) -> list[Tensor]:
    """Centre each member on these windows, at unit variance. It returns their features."""
    by_member, features = zip(*batches, strict=True), []
    for member, parts in zip(decoder.members, by_member, strict=True):
        tangent, normalize = member.front.branches[0].feature, member.front.normalize
        covariances = torch.cat([summary for (summary,) in parts])
        x, tangent.whitener = aligned_vectors(shrink(covariances, tangent.shrinkage))
        normalize.offset = x.mean(0, keepdim=True)
        spread = (x - normalize.offset).square().mean(1).median().sqrt().clamp_min(1e-6)
        normalize.gain = torch.ones_like(normalize.gain) / spread
        features.append(normalize(x))
    return features


def regressed(start: Tensor, x: Tensor, y: Tensor, penalty: float) -> Tensor:
    """The weights (classes, n) that best predict the labels y, and stay near those at the `start`.

    It learns only how the windows x differ from one another, so their common drift teaches nothing.
    """
    x, labels = x - x.mean(0), one_hot(y, len(start), x.dtype)
    x = x / (x.norm(dim=1, keepdim=True) / _LONGEST).clamp_min(1)
    errors = labels - labels.mean(0) - x @ start.T
    is_wide = len(x) < x.shape[1]
    gram = x @ x.T if is_wide else x.T @ x
    gram.diagonal().add_(penalty)
    solved = torch.cholesky_solve(errors if is_wide else x.T @ errors, torch.linalg.cholesky(gram))
    return start + (x.T @ solved if is_wide else solved).T


def logits(decoder: Decoder, x: Tensor) -> np.ndarray:
    """The decoder's own, for vectors x. Its heads have no bias."""
    return (sum(member.weight for member in decoder.members) * x @ weights(decoder).T).numpy()
