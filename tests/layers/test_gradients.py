import pytest
import torch
from torch import nn

from bcinet import layers

SIGNAL, BANDED, FEATURES = (2, 2, 80), (2, 1, 2, 80), (4, 5)
BAND = ([(8, 20)], 64)
LAYERS = {
    "unfiltered": (layers.Unfiltered, SIGNAL),
    "dft": (lambda: layers.DFTFilter(*BAND), SIGNAL),
    "fir": (lambda: layers.FIRFilter(*BAND), SIGNAL),
    "iir": (lambda: layers.IIRFilter(*BAND, margin=0.3), SIGNAL),
    "sinc": (lambda: layers.SincFilter(*BAND), SIGNAL),
    "csp": (
        lambda: nn.Sequential(layers.Covariance(segments=2), layers.CSP(2, 3, segments=2)),
        BANDED,
    ),
    "learnable_csp": (
        lambda: nn.Sequential(layers.CrossSpectra(*BAND, 80), layers.LearnableCSP(2, 3, *BAND, 80)),
        BANDED,
    ),
    "tangent": (lambda: nn.Sequential(layers.Covariance(2), layers.Tangent(2, delays=2)), BANDED),
    "statistical": (layers.Statistical, BANDED),
    "hjorth": (layers.Hjorth, BANDED),
    "barlow": (lambda: layers.Barlow(64), BANDED),
    "time_domain": (layers.TimeDomain, BANDED),
    "log_power": (layers.LogPower, BANDED),
    "wavelet": (layers.WaveletEnergy, BANDED),
    "wavelet_rms": (layers.WaveletRMS, BANDED),
    "average_power": (lambda: layers.AveragePower(64), BANDED),
    "relative_power": (lambda: layers.RelativePower(64), BANDED),
    "morlet": (lambda: layers.MorletSpectrum(64, 80, 2), BANDED),
    "recentre": (lambda: layers.Recentre(5), FEATURES),
    "mlp": (lambda: layers.MLP(5, 3, (4, 3)), FEATURES),
    "rbf": (lambda: layers.RBF(5, 3, 4), FEATURES),
    "lda": (lambda: layers.LDA(5, 3), FEATURES),
}


@pytest.mark.parametrize("name", LAYERS)
def test_gradients_of_inputs_and_parameters(name):
    torch.manual_seed(0)
    make, shape = LAYERS[name]
    layer = make().double()
    names, values = [n for n, _ in layer.named_parameters()], list(layer.parameters())

    def call(x, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    x = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(call, (x, *values), fast_mode=True)


@pytest.mark.parametrize("name", LAYERS)
def test_a_flat_signal_gives_finite_values_and_gradients(name):
    make, shape = LAYERS[name]
    x = torch.zeros(shape, requires_grad=True)
    output = make()(x)
    output.sum().backward()
    assert output.isfinite().all()
    assert x.grad.isfinite().all()
