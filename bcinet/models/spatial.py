"""A decoder's spatial filters and patterns, carried back through its first layers to its input."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import nn

from bcinet.layers.input import ChannelScaler, Decimate, Pick


def picked_by(pick: nn.Module) -> list[int] | slice:
    return pick.indices.tolist() if isinstance(pick, Pick) else slice(None)


def _layers_with(attribute: str, members: Any) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Each layer's (rows, channels it reads), with its member's front and its branch."""
    for member in members:
        for branch in member.front.branches:
            is_network = isinstance(branch.summary, Decimate)
            rows = getattr(member.head if is_network else branch.feature, attribute, None)
            if rows is not None and not is_network:
                yield np.asarray(rows).reshape(-1, np.shape(rows)[-1]), member.front, branch
            elif rows is not None:
                # A network's channels are those of each band in turn.
                scale = member.front.normalize.gain.flatten().cpu().numpy()
                rows = np.asarray(rows) * (scale if attribute == "filters_" else 1 / scale)
                yield rows.reshape(-1, branch.summary.n_channels), member.front, branch


def _before_preprocessing(attribute: str, scaler: ChannelScaler, members: Any) -> np.ndarray:
    """(rows, kept channels)."""
    found = []
    for rows, front, branch in _layers_with(attribute, members):
        in_region = np.eye(len(scaler.kept))[picked_by(front.pick)]
        if isinstance(front.preprocess, nn.Identity):
            mixing: Any = np.eye(len(in_region))
        elif (mixing := getattr(front.preprocess, attribute, None)) is None:
            continue
        found.append(rows @ mixing[picked_by(branch.pick)] @ in_region)
    if not found:
        raise AttributeError(f"This decoder has no layer with {attribute}.")
    return np.concatenate(found)


def spatial_filters(scaler: ChannelScaler, members: Any) -> np.ndarray:
    return _before_preprocessing("filters_", scaler, members) @ scaler.matrix.cpu().numpy()


def spatial_patterns(scaler: ChannelScaler, members: Any) -> np.ndarray:
    kept = _before_preprocessing("patterns_", scaler, members)
    patterns = np.zeros((len(kept), scaler.matrix.shape[1]))
    patterns[:, scaler.kept] = kept
    return patterns
