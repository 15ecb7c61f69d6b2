"""What the convolutional networks share: lengths in seconds, norm limits and memory layout."""

import math

import torch
from torch import Tensor, nn

from bcinet import values
from bcinet.errors import InputError

filter_count = values.whole(1, 4096)
_seconds = values.limited(values.positive, 3600)


def samples(key: str, seconds: float, sfreq: float) -> int:
    """The whole number of samples nearest to the option `key`'s `seconds`, and at least one."""
    return max(1, math.floor(_seconds(key, seconds) * sfreq + 0.5))


def norm_limit(key: str, value: float | None) -> float | None:
    """The option `key` as a limit for `limit_norm`."""
    # Its square must fit float32.
    return values.optional(values.limited(values.positive, 10**18, 1e-6))(key, value)


def check_window(network: str, n_times: int, needed: int, sfreq: float, options: str) -> None:
    """Refuse a window of fewer than `needed` samples. `options` names what sets that number."""
    if n_times < needed:
        # Rounded up with a sample to spare, so that the suggestion survives resampling.
        enough = math.ceil(10 * (needed + 1) / sfreq) / 10
        raise InputError(
            f"The window is too short for {network}: it holds {n_times} samples "
            f"({n_times / sfreq:.3g} s), and the network needs {needed} ({needed / sfreq:.3g} s). "
            f"Give a longer one, at least window=0.5-{0.5 + enough:g}, or shorten {options}."
        )


def glorot(*shape: int, fan_in: int, fan_out: int) -> nn.Parameter:
    """Weights drawn uniformly with the variance 2 / (fan_in + fan_out)."""
    bound = math.sqrt(6 / (fan_in + fan_out))
    return nn.Parameter(torch.empty(shape).uniform_(-bound, bound))


def limit_norm(weight: Tensor, limit: float | None) -> Tensor:
    """`weight` (units, ...), with each unit that is longer than `limit` scaled down to it."""
    if limit is None:
        return weight
    rows = weight.flatten(1)
    squared_norms = (rows * rows).sum(1, keepdim=True)
    return (rows * (limit * squared_norms.clamp_min(limit * limit).rsqrt())).view_as(weight)


def as_image(x: Tensor) -> Tensor:
    """(trials, channels, times) as (trials, channels, 1, times), stored channels last.

    On a CPU, convolution, batch normalization and pooling are all faster in this layout. It is
    reached by transposing, since `torch.vmap` refuses `memory_format=torch.channels_last`.
    """
    return x.transpose(1, 2).contiguous().unsqueeze(1).permute(0, 3, 1, 2)
