"""The torch modules that decoders are made of. Each also works alone in another model.

A layer has `forward`, and `fit(x, y)` where it learns in closed form. Signals are
(..., channels, times); band filters add a bands axis before the channels; heads return logits.
"""

from bcinet.layers.classical import KNN, LDA, SVM, Ridge
from bcinet.layers.covariance import CSP, Covariance, Tangent
from bcinet.layers.filters import DFTFilter, FIRFilter, IIRFilter, SincFilter
from bcinet.layers.networks import MLP, RBF
from bcinet.layers.recentre import Recentre
from bcinet.layers.selection import Normalize, Select
from bcinet.layers.spectral import (
    AveragePower,
    MorletSpectrum,
    RelativePower,
    WaveletEnergy,
    WaveletRMS,
)
from bcinet.layers.ssa import SSA
from bcinet.layers.temporal import Barlow, Hjorth, LogPower, Statistical, TimeDomain

__all__ = [
    "CSP",
    "KNN",
    "LDA",
    "MLP",
    "RBF",
    "SSA",
    "SVM",
    "AveragePower",
    "Barlow",
    "Covariance",
    "DFTFilter",
    "FIRFilter",
    "Hjorth",
    "IIRFilter",
    "LogPower",
    "MorletSpectrum",
    "Normalize",
    "Recentre",
    "RelativePower",
    "Ridge",
    "Select",
    "SincFilter",
    "Statistical",
    "Tangent",
    "TimeDomain",
    "WaveletEnergy",
    "WaveletRMS",
]
