"""The torch modules that decoders are made of. Each also works alone in another model.

A layer has `forward`, and `fit(x, y)` where it learns in closed form. Signals are
(..., channels, times), band filters add a bands axis before the channels, and heads return
logits. Give the layers signals of about unit size.

A constructor checks its arguments and raises `bcinet.InputError` for one it cannot use. A fitted
layer's `state_dict` loads into a fresh layer made with the same arguments. As with any module,
the loaded tensors take the fresh layer's device and dtype, except that `SVM` keeps float64.

================ ================ ==========================================================
from             to               layers
================ ================ ==========================================================
signals          signals          `SSA`
signals          filtered signals `CausalFilter`, `DFTFilter`, `FIRFilter`, `IIRFilter`,
                                  `SincFilter`, `Unfiltered`
filtered signals covariances      `Covariance`
covariances      features         `CSP`, `Tangent`
filtered signals cross-spectra    `CrossSpectra`
cross-spectra    features         `LearnableCSP`
filtered signals features         `AveragePower`, `Barlow`, `Hjorth`, `LogPower`,
                                  `MorletSpectrum`, `RelativePower`, `Statistical`,
                                  `TimeDomain`, `WaveletEnergy`, `WaveletRMS`
features         features         `Normalize`, `Recentre`, `Select`
features         logits           `KNN`, `LDA`, `MLP`, `RBF`, `Ridge`, `SVM`
================ ================ ==========================================================

A layer says what it can do through class attributes, which :doc:`/extending` lists.
"""

from bcinet.layers.causal import CausalFilter
from bcinet.layers.classical import KNN, LDA, SVM, Ridge
from bcinet.layers.covariance import CSP, Covariance, Tangent
from bcinet.layers.filters import DFTFilter, FIRFilter, IIRFilter, SincFilter, Unfiltered
from bcinet.layers.learnable import CrossSpectra, LearnableCSP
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
    "CausalFilter",
    "Covariance",
    "CrossSpectra",
    "DFTFilter",
    "FIRFilter",
    "Hjorth",
    "IIRFilter",
    "LearnableCSP",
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
    "Unfiltered",
    "WaveletEnergy",
    "WaveletRMS",
]
