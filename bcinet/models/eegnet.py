"""EEGNet, a compact convolutional network for EEG (Lawhern et al. 2018)."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bcinet import values
from bcinet.errors import InputError
from bcinet.layers.state import as_array
from bcinet.models.convolution import (
    as_image,
    check_window,
    filter_count,
    glorot,
    limit_norm,
    norm_limit,
    samples,
)

# Up to this many channels, one dense convolution is faster than mixing and then filtering.
_MOST_CHANNELS_TO_MERGE = 7


class EEGNet(nn.Module):
    """Learned frequency filters, spatial filters for each, and a separable convolution.

    It takes (trials, channels, times), scaled to about unit variance, to logits (trials, classes).
    The defaults are the paper's EEGNet-8,2 for motor imagery.

    Parameters
    ----------
    n_channels : int
        The number of channels.
    n_classes : int
        The number of classes.
    n_times : int
        The number of samples in a trial. It must cover both poolings: 0.25 s by default.
    sfreq : float
        The sampling rate in Hz, by which the lengths below become whole samples.
    temporal_filters : int, default=8
        The number of frequency filters: the paper's F1.
    depth : int, default=2
        The number of spatial filters for each frequency filter: the paper's D.
    separable_filters : int, optional
        The number of maps that the separable convolution makes: the paper's F2. None means
        `temporal_filters * depth`.
    kernel : float, default=0.25
        The length of a frequency filter, in seconds.
    pool : float, default=0.03125
        The seconds averaged after the spatial filters.
    separable_kernel : float, default=0.5
        The length of the separable convolution, in seconds.
    separable_pool : float, default=0.25
        The seconds of signal averaged into one of the classifier's inputs.
    dropout : float, default=0.5
        The probability of dropping a value after each pooling.
    spatial_max_norm : float or None, default=1.0
        The greatest norm of a spatial filter, or None for no limit.
    classifier_max_norm : float or None, default=0.25
        The greatest norm of a class's weights, or None for no limit.

    Attributes
    ----------
    filters_ : ndarray, shape (temporal_filters * depth, n_channels)
        The spatial filters.
    kernels_ : ndarray, shape (temporal_filters * depth, n_channels, n_taps)
        Each spatial filter times its frequency filter, from which a decoder's patterns are made.

    Notes
    -----
    It departs from the paper in three ways.

    - There is no batch normalization between the frequency and the spatial filters. It would
      scale and shift each map, which the normalization after the spatial filters undoes. Without
      it the two filters commute, so no channel need be filtered `temporal_filters` times over.
    - The norm limits scale the weights as they are used, and do not overwrite them after each
      step. So they hold under any optimizer, though the stored weights may exceed them.
    - Batch normalization has torch's momentum and epsilon. With those of Keras, the running
      statistics lag far behind a fit of a few hundred steps.

    References
    ----------
    Lawhern, Solon, Waytowich, Gordon, Hung and Lance (2018). EEGNet: a compact convolutional
    neural network for EEG-based brain-computer interfaces. Journal of Neural Engineering 15(5),
    056013.

    Examples
    --------
    >>> import torch
    >>> from bcinet.models import EEGNet
    >>> network = EEGNet(n_channels=3, n_classes=2, n_times=256, sfreq=128)
    >>> network(torch.randn(5, 3, 256)).shape
    torch.Size([5, 2])
    """

    __jit_unused_properties__: ClassVar = ["filters_", "kernels_"]
    __jit_ignored_attributes__: ClassVar = __jit_unused_properties__

    def __init__(
        self,
        n_channels: int,
        n_classes: int,
        n_times: int,
        sfreq: float,
        temporal_filters: int = 8,
        depth: int = 2,
        separable_filters: int | None = None,
        kernel: float = 0.25,
        pool: float = 0.03125,
        separable_kernel: float = 0.5,
        separable_pool: float = 0.25,
        dropout: float = 0.5,
        spatial_max_norm: float | None = 1.0,
        classifier_max_norm: float | None = 0.25,
    ) -> None:
        super().__init__()
        whole = values.whole()
        n_channels, n_classes = whole("n_channels", n_channels), whole("n_classes", n_classes)
        n_times, sfreq = whole("n_times", n_times), values.positive("sfreq", sfreq)
        temporal_filters = filter_count("temporal_filters", temporal_filters)
        self.depth = values.whole(1, 256)("depth", depth)
        maps = temporal_filters * self.depth
        features = values.optional(filter_count)("separable_filters", separable_filters) or maps
        taps = samples("kernel", kernel, sfreq)
        self.pool = samples("pool", pool, sfreq)
        separable_taps = samples("separable_kernel", separable_kernel, sfreq / self.pool)
        self.separable_pool = samples("separable_pool", separable_pool, sfreq / self.pool)
        self.spatial_max_norm = norm_limit("spatial_max_norm", spatial_max_norm)
        self.classifier_max_norm = norm_limit("classifier_max_norm", classifier_max_norm)
        self.dropout = nn.Dropout(values.fraction("dropout", dropout))
        # Batch normalization needs two values of a map, even from a single trial.
        needed = self.pool * max(self.separable_pool, 2)
        check_window("EEGNet", n_times, needed, sfreq, "pool and separable_pool")

        for key, seconds in (("kernel", kernel), ("separable_kernel", separable_kernel)):
            if seconds > max(n_times / sfreq, 1):
                raise InputError(
                    f"{key}={seconds:g} is longer than the window. Give it in seconds, not samples."
                )

        self.merged = n_channels <= _MOST_CHANNELS_TO_MERGE
        self.temporal = glorot(temporal_filters, taps, fan_in=taps, fan_out=temporal_filters * taps)
        self.spatial = glorot(
            maps, n_channels, fan_in=temporal_filters * n_channels, fan_out=self.depth * n_channels
        )
        self.spatial_norm = nn.BatchNorm2d(maps)
        self.depthwise = glorot(
            maps, separable_taps, fan_in=maps * separable_taps, fan_out=separable_taps
        )
        self.pointwise = glorot(features, maps, fan_in=maps, fan_out=features)
        self.separable_norm = nn.BatchNorm2d(features)
        inputs = features * (n_times // self.pool // self.separable_pool)
        self.classifier = glorot(n_classes, inputs, fan_in=inputs, fan_out=n_classes)
        self.bias = nn.Parameter(torch.zeros(n_classes))
        # Weights that start beyond their limit would learn more slowly, by the ratio of the two.
        with torch.no_grad():
            self.spatial.copy_(limit_norm(self.spatial, self.spatial_max_norm))
            self.classifier.copy_(limit_norm(self.classifier, self.classifier_max_norm))

    @property
    def filters_(self) -> np.ndarray:
        return as_array(limit_norm(self.spatial, self.spatial_max_norm))

    @property
    def kernels_(self) -> np.ndarray:
        return self.filters_[..., None] * as_array(self.temporal).repeat(self.depth, 0)[:, None]

    def forward(self, x: Tensor) -> Tensor:
        """The logits (trials, classes) of x (trials, channels, times)."""
        x = functional.elu(self.spatial_norm(self._filtered(x)))
        x = self.dropout(functional.avg_pool2d(x, (1, self.pool)))
        x = _filter_each(_padded(x, self.depthwise.shape[1]), self.depthwise)
        x = functional.conv2d(x, self.pointwise[:, :, None, None])
        x = functional.elu(self.separable_norm(x))
        x = self.dropout(functional.avg_pool2d(x, (1, self.separable_pool)))
        classifier = limit_norm(self.classifier, self.classifier_max_norm)
        return functional.linear(x.flatten(1), classifier, self.bias)

    def _filtered(self, x: Tensor) -> Tensor:
        """x through the frequency and spatial filters: (trials, maps, 1, times)."""
        spatial = limit_norm(self.spatial, self.spatial_max_norm)
        temporal = self.temporal.unsqueeze(1).expand(-1, self.depth, -1).flatten(0, 1)
        taps = temporal.shape[1]
        if self.merged:
            kernels = spatial[:, :, None, None] * temporal[:, None, None, :]
            return functional.conv2d(as_image(_padded(x, taps)), kernels)
        mixed = torch.bmm(spatial.expand(x.shape[0], -1, -1), x)
        return _filter_each(as_image(_padded(mixed, taps)), temporal)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "EEGNet [@lawhern2018]"


def _padded(x: Tensor, taps: int) -> Tensor:
    """x with the zeros that keep its length through a convolution with so many taps."""
    return functional.pad(x, ((taps - 1) // 2, taps // 2))


def _filter_each(x: Tensor, kernels: Tensor) -> Tensor:
    """Each map of x (trials, maps, 1, times) through its own row of kernels (maps, taps)."""
    return functional.conv2d(x, kernels[:, None, None, :], groups=kernels.shape[0])
