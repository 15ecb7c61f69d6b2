"""The features that a decoder's last stage classifies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.devices import evaluating, one_thread
from bcinet.layers.input import feeds_network
from bcinet.models.decoder import Decoder, Member

_TRIALS_AT_ONCE = 64
_WEIGHTED = (nn.functional.linear, nn.functional.conv1d, nn.functional.conv2d)


class _LastWeighted(torch.overrides.TorchFunctionMode):
    """Keeps the input of the last dense or convolutional layer. Those need not be modules."""

    input: Tensor | None = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function in _WEIGHTED and args:
            self.input = args[0]
        return function(*args, **(kwargs or {}))


def _features(member: Member, x: Tensor) -> Tensor:
    """A network without such a layer gives its logits."""
    features = member.front(x)
    if not feeds_network(member.front):
        return features
    with _LastWeighted() as last:
        logits = member.head(features)
    return logits if last.input is None else last.input.reshape(len(x), -1)


def head_inputs(decoder: Decoder, x: np.ndarray) -> np.ndarray:
    """(trials, features) of every member in turn, for trials that the decoder takes."""
    rows = []
    with evaluating(decoder), one_thread():
        for chunk in torch.from_numpy(x).split(_TRIALS_AT_ONCE):
            scaled = decoder.montage(chunk.to(decoder.montage.matrix))
            rows.append(torch.cat([_features(member, scaled) for member in decoder.members], 1))
    return torch.cat(rows).float().cpu().numpy()
