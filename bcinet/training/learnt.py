"""What a decoder's learnable filters came to, and how much each counts in its decisions."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.functional.labels import class_shares
from bcinet.layers.learnable import LearnableCSP, band_shapes
from bcinet.layers.state import as_array
from bcinet.models.decoder import Member, picked_by
from bcinet.training.fitted import Fitted
from bcinet.training.fold_data import chunks
from bcinet.trials import Trials

_MOST_TRIALS = 128
# The branches' inputs, by their sources. A sweep's networks on one start share them.
_last_read: WeakKeyDictionary[nn.Module, tuple[Trials, list[Tensor]]] = WeakKeyDictionary()


class LearntFilters(NamedTuple):
    """`edges` (bands, 2) are in Hz at half power, and `weights` are the bands' shares.

    `responses` (bands, frequencies) are power gains on the flattened spectrum, with a peak of 1.
    `windows` (windows, times) each sum to 1. `patterns` (bands, classes, channels) is the logarithm
    of a class's power over the classes' mean, and 0 on channels that are not read.
    """

    edges: np.ndarray
    weights: np.ndarray
    frequencies: np.ndarray
    responses: np.ndarray
    times: np.ndarray
    windows: np.ndarray
    window_weights: np.ndarray
    patterns: np.ndarray
    channels: list[str]


def _shares(member: Member, outputs: list[Tensor], number: int, axis: int) -> np.ndarray:
    """How far the logits move when one band's features, or one window's, are held at their mean."""
    front, layer = member.front, member.front.branches[number].feature

    def logits(features: Tensor) -> Tensor:
        x = torch.cat([*outputs[:number], features.flatten(1), *outputs[number + 1 :]], dim=1)
        scores = member.head(front.normalize(front.select(x)))
        return scores - scores.mean(1, keepdim=True)

    features = outputs[number].unflatten(1, (len(layer.band_moves), len(layer.window_moves), -1))
    whole, moves = logits(features), []
    for index in range(features.shape[axis]):
        held = features.clone()
        held.select(axis, index).copy_(features.select(axis, index).mean(0))
        moves.append((logits(held) - whole).square().mean())
    sizes = as_array(torch.stack(moves)) ** 0.5 + 1e-12
    return sizes / sizes.sum()


def _patterns(member: Member, number: int, spectra: Tensor, y: Tensor, count: int) -> np.ndarray:
    """(bands, classes, the `count` channels that the scaler keeps), through the sources alone."""
    front, branch = member.front, member.front.branches[number]
    layer, mixing = branch.feature, np.eye(count)[picked_by(front.pick)]
    mixing = getattr(front.preprocess, "patterns_", np.eye(len(mixing))) @ mixing
    on_sources = as_array(branch.pick.patterns).T
    if on_sources.shape[1] != len(mixing):
        # Preprocessing has mixed the channels, and does not say how.
        return np.zeros((len(layer.band_moves), layer.n_classes, count))
    shares = class_shares(y, layer.n_classes, spectra.dtype)
    means = as_array(torch.einsum("kn,nbij->bkij", shares, layer.covariances(spectra).mean(2)))
    on_scalp = on_sources @ mixing
    powers = (means @ on_scalp * on_scalp).sum(-2)
    powers += 1e-9 * powers.max() + 1e-30
    return np.log(powers / powers.mean(1, keepdims=True))


@torch.no_grad()
def learnt_filters(fitted: Fitted, trials: Trials) -> LearntFilters | None:
    """Of the weightiest member that has learnable filters. `trials` are its training trials."""
    decoder = fitted.decoder
    places: list[tuple[Any, int]] = [
        (member, number)
        for member in decoder.members
        for number, branch in enumerate(member.front.branches)
        if isinstance(branch.feature, LearnableCSP)
    ]
    if not places:
        return None
    member, number = max(places, key=lambda place: float(place[0].weight))
    front, scaler, branch = member.front, decoder.montage, member.front.branches[number]
    rows = np.argsort(trials.y, kind="stable")[:: -(-len(trials) // _MOST_TRIALS)]

    if _last_read.get(branch.pick, [None])[0] is not trials:
        _last_read.clear()
        scaled = map(scaler, chunks(trials, rows, fitted.span, decoder.start.device))
        signals = torch.cat([front.preprocess(front.pick(chunk)) for chunk in scaled])
        read = [each.summary(each.filtered(each.pick(signals))) for each in front.branches]
        _last_read[branch.pick] = trials, read
    inputs = _last_read[branch.pick][1]
    outputs = [each.feature(x) for each, x in zip(front.branches, inputs, strict=True)]
    layer, y = branch.feature, torch.from_numpy(trials.y[rows]).to(decoder.start.device)
    hertz, responses, edges = band_shapes(layer)
    # The window may begin before the samples that the decoder takes, where those are mirrored.
    first = branch.crop.start - branch.crop.padding[0] + getattr(branch.filter, "margin", 0)
    first += getattr(branch.filter, "lead", 0) + fitted.span.start
    return LearntFilters(
        edges=edges,
        weights=_shares(member, outputs, number, axis=1),
        frequencies=hertz,
        responses=responses,
        times=trials.tmin + first / trials.sfreq + as_array(layer.times),
        windows=as_array(layer.windows(layer.window_moves)),
        window_weights=_shares(member, outputs, number, axis=2),
        patterns=_patterns(member, number, inputs[number], y, len(scaler.kept)),
        channels=[trials.channels[index] for index in scaler.kept],
    )
