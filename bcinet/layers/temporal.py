"""Time-domain features of each channel: (..., bands, channels, times) to (..., features)."""

from torch import Tensor, nn

from bcinet.functional import temporal
from bcinet.functional.temporal import safe_log


class ChannelFeatures(nn.Module):
    """Features in the order bands, channels, `kinds`."""

    def __init__(self, *kinds: str) -> None:
        super().__init__()
        self.kinds = list(kinds)

    def names(self, channels: list[str], bands: list[str], classes: list[str]) -> list[str]:
        return [f"{c} {kind}{band}" for band in bands for c in channels for kind in self.kinds]


class Statistical(ChannelFeatures):
    """Equations 1 to 6 of Chatterjee and Bandyopadhyay."""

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
        return temporal.statistical(x).flatten(-3)


class Hjorth(ChannelFeatures):
    """The logarithms of Hjorth's activity, mobility and complexity."""

    def __init__(self) -> None:
        super().__init__("log activity", "log mobility", "log complexity")

    def forward(self, x: Tensor) -> Tensor:
        return safe_log(temporal.hjorth(x)).flatten(-3)


class Barlow(ChannelFeatures):
    """The logarithms of Barlow's mean amplitude, mean frequency and spectral purity."""

    def __init__(self, sfreq: float) -> None:
        super().__init__("log amplitude", "log frequency", "log spectral purity")
        self.sfreq = float(sfreq)

    def forward(self, x: Tensor) -> Tensor:
        return safe_log(temporal.barlow(x, self.sfreq)).flatten(-3)


class TimeDomain(ChannelFeatures):
    """Time-domain parameters: the log-variance of a signal and its first `order` differences."""

    def __init__(self, order: int = 3) -> None:
        super().__init__(*(f"time-domain parameter {k}" for k in range(order + 1)))
        self.order = order

    def forward(self, x: Tensor) -> Tensor:
        return safe_log(temporal.derivative_variances(x, self.order)).flatten(-3)


class LogPower(ChannelFeatures):
    """The logarithm of the mean square."""

    def __init__(self) -> None:
        super().__init__("log power")

    def forward(self, x: Tensor) -> Tensor:
        return safe_log(x.square().mean(-1)).flatten(-2)
