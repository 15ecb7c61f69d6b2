"""The torch modules that decoders are made of. Each also works alone in another model.

A layer has `forward`, and `fit(x, y)` where it learns in closed form. Signals are
(..., channels, times), band filters add a bands axis before the channels, and heads return
logits. Give the layers signals of about unit size.

A constructor checks its arguments and raises `bcinet.InputError` for one it cannot use. A fitted
layer's `state_dict` loads into a fresh layer made with the same arguments. As with any module,
the loaded tensors take the fresh layer's device and dtype, except that `SVM` keeps float64.

A layer says what it can do through class attributes, which a layer of your own may set too:

| attribute | meaning | if absent |
|---|---|---|
| `iterative` | An optimizer must train it. | true if no `fit` sets its parameters |
| `differentiable` | If false, nothing can be trained through it. | true |
| `supervised` | If false, its `fit` does not learn the classes. | true if it is fitted or trained |
| `mixes_channels` | Its outputs are mixtures of the channels, so their names are lost. | false |
| `scaling` | What `normalize=auto` means for its features. | `"standard"` |
| `onnx_obstacle` | Why ONNX cannot hold it. | it exports |

A layer may also have `unused_options()`, as `SVM` does. It returns the names of the arguments
that have no effect, given the others.

These promises open faster routes, and count only on the class that makes them, since a subclass
may compute something else:

| attribute | meaning |
|---|---|
| `linear` | A filter treats every channel alike; preprocessing or a head is one matrix. |
| `convolves` | A filter does nothing but convolve with its `current_taps()`. |
| `masks_bins` | A filter does nothing but multiply the window's DFT by its `mask(n_times)`. |
| `causal` | A filter reads only its `lead` of earlier samples, and streams through `step`. |
| `quadratic` | Mixing the channels by M turns each matrix C of its output into M C M'. |
| `deterministic` | Once fitted, a feature does not depend on the seed. |
| `batched` | `fit` and `forward` take leading axes of problems, and -1 leaves a trial out. |
| `stackable` | `Backprop` may train many such heads as one. |
| `learns_filters` | It is the feature that reads a few sources, and trains with the head. |
| `takes_prior` | It is the feature or the head for which a transfer prior holds weights. |

The same holds for the method `describe`, which returns the layer's words in `methods.md`.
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
