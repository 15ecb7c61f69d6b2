"""The choices of `features=`, each with its own band, window and filter."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import nn

from bcinet import layers
from bcinet.errors import InputError
from bcinet.fitting.parts import locate
from bcinet.settings import Interval, Settings, values


@dataclass(frozen=True)
class Feature:
    layer: Callable[..., nn.Module]
    bands: tuple[Interval, ...] = (Interval(8, 30),)
    window: Interval = Interval(0.5, 3.5)  # noqa: RUF009
    filter: str = "fir"
    order: int = 4
    # Whether the layer takes covariances, and which section of the settings holds its keys.
    covariances: bool = False
    section: str | None = None
    channels: tuple[str, ...] = ()
    shortest: float = 0.2
    # How many of each of the layer's pools it keeps, and by what measure.
    keep: int | None = None
    criterion: str = "fisher"
    defaults: Mapping[str, Any] = field(default_factory=dict)
    arguments: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""


def _bands(*edges: tuple[float, float]) -> tuple[Interval, ...]:
    return tuple(Interval(*band) for band in edges)


def _wavelet_paper(layer: Callable[..., nn.Module], **own: Any) -> Feature:
    return Feature(layer, _bands((0.5, 30)), filter="elliptic", shortest=0.6, **own)


_HANDS = ("C3", "C4")
_CHOICES = {
    "csp": Feature(layers.CSP, window=Interval(0.5, 3), covariances=True, section="csp"),
    "fbcsp": Feature(
        layers.CSP,
        _bands(*((low, low + 4) for low in range(4, 40, 4))),
        Interval(0.5, 2.5),
        covariances=True,
        section="csp",
        keep=4,
        criterion="mutual_information",
        defaults={"pairs": 2},
    ),
    "tangent": Feature(layers.Tangent, covariances=True, section="tangent"),
    "statistical": _wavelet_paper(layers.Statistical),
    "wavelet": _wavelet_paper(layers.WaveletEnergy),
    "wavelet_rms": _wavelet_paper(layers.WaveletRMS),
    "average_power": _wavelet_paper(layers.AveragePower, channels=_HANDS),
    "relative_power": _wavelet_paper(layers.RelativePower, channels=_HANDS),
    "morlet": Feature(layers.MorletSpectrum, _bands((0.5, 30)), Interval(0, 6), "fft", keep=5),
    "hjorth": Feature(layers.Hjorth),
    "barlow": Feature(layers.Barlow),
    "time_domain": Feature(layers.TimeDomain),
    "band_power": Feature(
        layers.LogPower, _bands((8, 12), (12, 30)), filter="butterworth", order=5
    ),
}
FEATURES: dict[str, tuple[Feature, ...]] = {
    name: (replace(feature, name=name),) for name, feature in _CHOICES.items()
}
FEATURES["all26"] = tuple(
    replace(FEATURES[name][0], channels=_HANDS)
    for name in ("statistical", "wavelet", "wavelet_rms", "average_power", "relative_power")
)


def _plug_in(config: Mapping[str, Any]) -> Feature:
    arguments = dict(config)
    if "_target_" not in arguments:
        raise InputError(f"features={config} names no class. Add _target_:package.Class.")
    target = arguments.pop("_target_")
    covariances = values.flag("covariances", arguments.pop("covariances", False))
    return Feature(locate(target), covariances=covariances, arguments=arguments, name=target)


def chosen_features(settings: Settings) -> list[Feature]:
    found: list[Feature] = []
    for item in settings.features:
        if isinstance(item, dict) or "." in str(item):
            found.append(_plug_in(item if isinstance(item, dict) else {"_target_": item}))
        else:
            found += [
                f for f in FEATURES[values.one_of(*FEATURES)("features", item)] if f not in found
            ]
    return found
