"""The shallow convolutional network of Schirrmeister et al. (2017)."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bcinet import values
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

# Keeps the logarithm of a flat signal finite.
_LEAST_POWER = 1e-6


class ShallowConvNet(nn.Module):
    """Learned filters in time and space, their log power over time, and a linear classifier.

    It takes (trials, channels, times), scaled to about unit variance, to logits (trials, classes).
    The default lengths are the paper's 25, 75 and 15 samples at 250 Hz.

    Parameters
    ----------
    n_channels : int
        The number of channels.
    n_classes : int
        The number of classes.
    n_times : int
        The number of samples in a trial. It must cover `kernel` and `pool`: 0.4 s by default.
    sfreq : float
        The sampling rate in Hz, by which the lengths below become whole samples.
    temporal_filters : int, default=40
        The number of frequency filters.
    spatial_filters : int, default=40
        The number of spatial filters. Each combines every frequency filter of every channel.
    kernel : float, default=0.1
        The length of a frequency filter, in seconds.
    pool : float, default=0.3
        The seconds over which power is averaged, rounded to a whole number of strides.
    stride : float, default=0.06
        The seconds from one average to the next.
    dropout : float, default=0.5
        The probability of dropping one of the classifier's inputs.
    filter_max_norm : float or None, default=2.0
        The greatest norm of a frequency or spatial filter, or None for no limit.
    classifier_max_norm : float or None, default=0.5
        The greatest norm of a class's weights, or None for no limit.

    Attributes
    ----------
    kernels_ : ndarray, shape (spatial_filters, n_channels, n_taps)
        Both convolutions as one, from which a decoder's patterns are made.
    filters_ : ndarray, shape (spatial_filters, n_channels)
        The spatial filter that comes nearest to each kernel: its leading singular vector.

    Notes
    -----
    The two convolutions are linear, so their kernels are multiplied and applied as one. That
    changes no output. The norm limits are those that Lawhern et al. give this network. It departs
    from the papers in three ways.

    - The convolutions have no bias, since the batch normalization after them would remove it.
    - The norm limits scale the weights as they are used, and do not overwrite them after each
      step. So they hold under any optimizer, though the stored weights may exceed them.
    - A trial gives one prediction, as in the paper's trial-wise training. There are no crops,
      which the paper found to help only its deep network.

    References
    ----------
    Schirrmeister, Springenberg, Fiederer, Glasstetter, Eggensperger, Tangermann, Hutter, Burgard
    and Ball (2017). Deep learning with convolutional neural networks for EEG decoding and
    visualization. Human Brain Mapping 38(11), 5391-5420.

    Lawhern, Solon, Waytowich, Gordon, Hung and Lance (2018). EEGNet: a compact convolutional
    neural network for EEG-based brain-computer interfaces. Journal of Neural Engineering 15(5),
    056013.

    Examples
    --------
    >>> import torch
    >>> from bcinet.models import ShallowConvNet
    >>> network = ShallowConvNet(n_channels=3, n_classes=2, n_times=256, sfreq=128)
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
        temporal_filters: int = 40,
        spatial_filters: int = 40,
        kernel: float = 0.1,
        pool: float = 0.3,
        stride: float = 0.06,
        dropout: float = 0.5,
        filter_max_norm: float | None = 2.0,
        classifier_max_norm: float | None = 0.5,
    ) -> None:
        super().__init__()
        whole = values.whole()
        n_channels, n_classes = whole("n_channels", n_channels), whole("n_classes", n_classes)
        n_times, sfreq = whole("n_times", n_times), values.positive("sfreq", sfreq)
        temporal_filters = filter_count("temporal_filters", temporal_filters)
        maps = filter_count("spatial_filters", spatial_filters)
        taps = samples("kernel", kernel, sfreq)
        self.stride = samples("stride", stride, sfreq)
        self.strides_per_pool = samples("pool", pool, sfreq / self.stride)
        self.filter_max_norm = norm_limit("filter_max_norm", filter_max_norm)
        self.classifier_max_norm = norm_limit("classifier_max_norm", classifier_max_norm)
        self.dropout = nn.Dropout(values.fraction("dropout", dropout))
        self.least_power = _LEAST_POWER
        # Batch normalization needs two values of a map, even from a single trial.
        needed = taps - 1 + max(self.stride * self.strides_per_pool, 2)
        check_window("ShallowConvNet", n_times, needed, sfreq, "kernel, pool and stride")

        self.temporal = glorot(temporal_filters, taps, fan_in=taps, fan_out=temporal_filters * taps)
        self.spatial = glorot(
            maps,
            n_channels,
            temporal_filters,
            fan_in=temporal_filters * n_channels,
            fan_out=maps * n_channels,
        )
        self.norm = nn.BatchNorm2d(maps)
        inputs = maps * ((n_times - taps + 1) // self.stride - self.strides_per_pool + 1)
        self.classifier = glorot(n_classes, inputs, fan_in=inputs, fan_out=n_classes)
        self.bias = nn.Parameter(torch.zeros(n_classes))
        # Weights that start beyond their limit would learn more slowly, by the ratio of the two.
        with torch.no_grad():
            self.temporal.copy_(limit_norm(self.temporal, self.filter_max_norm))
            self.spatial.copy_(limit_norm(self.spatial, self.filter_max_norm))
            self.classifier.copy_(limit_norm(self.classifier, self.classifier_max_norm))

    def _kernels(self) -> Tensor:
        temporal = limit_norm(self.temporal, self.filter_max_norm)
        return limit_norm(self.spatial, self.filter_max_norm) @ temporal

    @property
    def kernels_(self) -> np.ndarray:
        return as_array(self._kernels())

    @property
    def filters_(self) -> np.ndarray:
        return np.linalg.svd(self.kernels_, full_matrices=False)[0][..., 0]

    def forward(self, x: Tensor) -> Tensor:
        """The logits (trials, classes) of x (trials, channels, times)."""
        x = self.norm(functional.conv2d(as_image(x), self._kernels().unsqueeze(2)))
        # The averages overlap, so each stride is summed once and then shared.
        power = functional.avg_pool2d(x.square(), (1, self.stride))
        power = functional.avg_pool2d(power, (1, self.strides_per_pool), stride=1)
        features = self.dropout(power.clamp_min(self.least_power).log())
        classifier = limit_norm(self.classifier, self.classifier_max_norm)
        return functional.linear(features.flatten(1), classifier, self.bias)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "a shallow convolutional network [@schirrmeister2017]"
