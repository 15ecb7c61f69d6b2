"""Time-domain features of each channel: (..., bands, channels, times) to (..., features)."""

from torch import Tensor, nn

from bcinet import values
from bcinet.functional import features
from bcinet.functional.features import safe_log
from bcinet.layers.state import parse


class ChannelFeatures(nn.Module):
    """Features in the order bands, channels, `kinds`."""

    def __init__(self, *kinds: str) -> None:
        super().__init__()
        self.kinds = list(kinds)

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        """Return a name for each output feature, in order.

        Parameters
        ----------
        channels : list of str
            The names of the input channels.
        bands : list of str
            A suffix for each band, such as " 8-12 Hz", or [""] for a single band.
        classes : list of str
            The names of the classes.
        """
        return [f"{c} {kind}{band}" for band in bands for c in channels for kind in self.kinds]


class Statistical(ChannelFeatures):
    """Compute six statistics of each channel.

    It maps (..., bands, channels, times) to (..., bands * channels * 6). The features are the
    mean, the standard deviation, and the mean absolute difference between samples one apart and
    two apart. Each difference comes raw and then divided by the standard deviation.

    References
    ----------
    - R. Chatterjee and T. Bandyopadhyay (2016). EEG based motor imagery classification using SVM
      and MLP. International Conference on Computational Intelligence and Networks.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> layers.Statistical()(torch.tensor([[[1.0, 5.0, 1.0, 5.0]]])).round().tolist()
    [3.0, 2.0, 4.0, 2.0, 0.0, 0.0]
    """

    deterministic = True

    def __init__(self) -> None:
        super().__init__(
            "mean",
            "standard deviation",
            "first difference",
            "standardised first difference",
            "second difference",
            "standardised second difference",
        )

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels * 6)."""
        return features.statistical(x).flatten(-3)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "six statistics of each channel [@chatterjee2016]"


class Hjorth(ChannelFeatures):
    """Compute the logarithms of Hjorth's activity, mobility and complexity.

    It maps (..., bands, channels, times) to (..., bands * channels * 3). Activity is the
    variance. Mobility is the standard deviation of the first difference over that of the signal,
    with time in samples. Complexity is the mobility of the first difference over that of the
    signal.

    References
    ----------
    - B. Hjorth (1970). EEG analysis based on time domain properties. Electroencephalography and
      Clinical Neurophysiology 29(3).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> sine = 2 * (0.1 * torch.arange(10_000)).sin()  # 0.1 radians a sample.
    >>> [round(value, 2) for value in layers.Hjorth()(sine[None, None]).exp().tolist()]
    [2.0, 0.1, 1.0]
    """

    deterministic = True

    def __init__(self) -> None:
        super().__init__("log activity", "log mobility", "log complexity")

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels * 3)."""
        return safe_log(features.hjorth(x)).flatten(-3)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "the logarithms of Hjorth's parameters [@hjorth1970]"


class Barlow(ChannelFeatures):
    """Compute the logarithms of Barlow's mean amplitude, mean frequency and spectral purity.

    It maps (..., bands, channels, times) to (..., bands * channels * 3). These resemble Hjorth's
    parameters, with mean absolute values in place of standard deviations. The frequency is in Hz,
    and the purity of a sine wave is 1.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.

    References
    ----------
    - I. I. Goncharova and J. S. Barlow (1990). Changes in EEG mean frequency and spectral purity
      during spontaneous alpha blocking. Electroencephalography and Clinical Neurophysiology
      76(3).

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> sine = torch.pi / 2 * (2 * torch.pi * 10 * torch.arange(2000) / 1000).sin()
    >>> layers.Barlow(sfreq=1000)(sine[None, None]).exp().round(decimals=1).tolist()
    [1.0, 10.0, 1.0]
    """

    deterministic = True

    def __init__(self, sfreq: float) -> None:
        super().__init__("log amplitude", "log frequency", "log spectral purity")
        self.sfreq = parse("sfreq", sfreq, values.positive)

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels * 3)."""
        return safe_log(features.barlow(x, self.sfreq)).flatten(-3)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "the logarithms of Barlow's parameters [@goncharova1990]"


class TimeDomain(ChannelFeatures):
    """Compute the log-variances of each channel and of its successive differences.

    It maps (..., bands, channels, times) to (..., bands * channels * (order + 1)). These features
    are known as time-domain parameters.

    Parameters
    ----------
    order : int, default=3
        The highest order of difference. With 0, only the signal's own log-variance remains.

    References
    ----------
    - C. Vidaurre, N. Krämer, B. Blankertz and A. Schlögl (2009). Time domain parameters as a
      feature for EEG-based brain-computer interfaces. Neural Networks 22.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> x = torch.tensor([1.0, -1.0]).repeat(1, 1, 500)  # Each difference doubles it.
    >>> layers.TimeDomain(order=2)(x).exp().round().tolist()
    [1.0, 4.0, 16.0]
    """

    deterministic = True

    def __init__(self, order: int = 3) -> None:
        order = parse("order", order, values.whole(0, 50))
        super().__init__(*(f"time-domain parameter {k}" for k in range(order + 1)))
        self.order = order

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels * (order + 1))."""
        return safe_log(features.derivative_variances(x, self.order)).flatten(-3)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "time-domain parameters [@vidaurre2009]"


class LogPower(ChannelFeatures):
    """Compute the logarithm of each channel's mean square.

    It maps (..., bands, channels, times) to (..., bands * channels). After a band filter, this is
    the log band power.

    Examples
    --------
    >>> import torch
    >>> from bcinet import layers
    >>> layers.LogPower()(torch.tensor([[[1.0, -1.0], [3.0, -3.0]]])).exp().round().tolist()
    [1.0, 9.0]
    """

    deterministic = True

    def __init__(self) -> None:
        super().__init__("log power")

    def forward(self, x: Tensor) -> Tensor:
        """Map (..., bands, channels, times) to (..., bands * channels)."""
        return safe_log(x.square().mean(-1)).flatten(-2)

    def describe(self) -> str:
        """Return its words in `methods.md`."""
        return "each channel's log band power"
