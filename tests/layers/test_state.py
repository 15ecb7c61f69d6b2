import copy
import io
import pickle

import pytest
import torch
from torch import nn

from bcinet import layers
from bcinet.layers.selection import Pool

Y = torch.arange(48) % 3
SIGNALS = torch.randn(48, 4, 96, generator=torch.Generator().manual_seed(0))
BANDED = torch.stack([SIGNALS, SIGNALS.flip(0)], dim=1)
COVARIANCES = layers.Covariance()(BANDED)
FEATURES = SIGNALS[:, 0, :6] + Y.unsqueeze(1)
FOLDS = torch.stack([Y.where(torch.arange(48) % 4 != fold, -1) for fold in range(4)])
BAND = ([(8, 20)], 64)
# For each layer, its arguments and an input.
CASES = {
    "SSA": ((3, 6, 1), SIGNALS),
    "Unfiltered": ((), SIGNALS),
    "CausalFilter": ((*BAND, 4, 0.5), SIGNALS),
    "DFTFilter": (BAND, SIGNALS),
    "FIRFilter": (BAND, SIGNALS),
    "IIRFilter": (BAND, SIGNALS),
    "SincFilter": (BAND, SIGNALS),
    "Covariance": ((2,), BANDED),
    "CSP": ((4, 3, 2), COVARIANCES),
    "CrossSpectra": ((*BAND, 96), BANDED),
    "LearnableCSP": ((4, 3, *BAND, 96), layers.CrossSpectra(*BAND, 96)(BANDED)),
    "Tangent": ((4, 2), COVARIANCES),
    "Statistical": ((), BANDED),
    "Hjorth": ((), BANDED),
    "Barlow": ((64,), BANDED),
    "TimeDomain": ((), BANDED),
    "LogPower": ((), BANDED),
    "WaveletEnergy": ((), BANDED),
    "WaveletRMS": ((), BANDED),
    "AveragePower": ((64,), BANDED),
    "RelativePower": ((64,), BANDED),
    "MorletSpectrum": ((64, 96, 4, 2), BANDED),
    "Select": ((3,), FEATURES),
    "Normalize": ((6,), FEATURES),
    "Recentre": ((6,), FEATURES),
    "MLP": ((6, 3), FEATURES),
    "RBF": ((6, 3), FEATURES),
    "LDA": ((6, 3), FEATURES),
    "Ridge": ((6, 3), FEATURES),
    "KNN": ((6, 3), FEATURES),
    "SVM": ((6, 3, "c", "rbf"), FEATURES),
}


def fresh(name):
    return getattr(layers, name)(*CASES[name][0])


def fitted(name, y=Y):
    layer, x = fresh(name), CASES[name][1]
    if hasattr(layer, "fit"):
        layer.fit(x, y)
    return layer, x


def saved(layer):
    torch.save(layer.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("name", layers.__all__)
def test_a_fitted_state_loads_into_a_fresh_layer(name, assign):
    layer, x = fitted(name)
    model = nn.Sequential(fresh(name))
    model.load_state_dict(saved(nn.Sequential(layer)), assign=assign)
    torch.testing.assert_close(model[0].state_dict(), layer.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(model(x), layer(x))


@pytest.mark.parametrize("name", layers.__all__)
def test_a_fitted_layer_copies_scripts_exports_and_maps(name):
    layer, x = fitted(name)
    for other in (
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
        torch.jit.script(layer),
        torch.export.export(layer, (x,)).module(),
    ):
        torch.testing.assert_close(other(x), layer(x))
    state = torch.func.stack_module_state([layer, layer])
    mapped = torch.vmap(lambda weights, x: torch.func.functional_call(layer, weights, x))
    torch.testing.assert_close(mapped(state, torch.stack([x, x]))[1], layer(x))


@pytest.mark.parametrize("name", ["CSP", "LDA", "Ridge", "Normalize"])
def test_problem_axes_load_and_give_way_to_a_plain_state(name):
    layer = fresh(name)
    parameters = list(layer.parameters())
    for source, x in (fitted(name, FOLDS), fitted(name)):
        layer.load_state_dict(saved(source))
        torch.testing.assert_close(layer(x), source(x))
        assert all(a is b for a, b in zip(parameters, layer.parameters(), strict=True))


@pytest.mark.parametrize("keep", [0, 2])
def test_a_selection_from_pools_loads(keep):
    pools = [Pool(torch.arange(3), 2), Pool(torch.arange(3, 6))]
    source, layer = layers.Select.fitted(FEATURES, Y, pools), layers.Select(keep)
    layer.load_state_dict(saved(source))
    assert layer(FEATURES).shape[1] == 5
    assert layer(FEATURES).equal(source(FEATURES))


@pytest.mark.parametrize("kind", [layers.WaveletEnergy, layers.WaveletRMS])
def test_the_state_brings_its_wavelet(kind):
    source, layer = kind("sym8"), kind()
    layer.load_state_dict(saved(source))
    assert layer(BANDED).equal(source(BANDED))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((head, sizes) for head in ("LDA", "Ridge", "KNN", "SVM") for sizes in [(5, 3), (6, 4)]),
        ("Normalize", (5,)),
        ("CSP", (5, 3, 2)),
        ("CSP", (4, 2, 2)),
        ("CSP", (4, 3, 1)),
        ("Tangent", (5, 2)),
        ("SSA", (2,)),
    ],
)
def test_a_state_of_another_size_is_refused_and_resizes_nothing(name, arguments):
    layer = getattr(layers, name)(*arguments)
    shapes = [tensor.shape for tensor in layer.state_dict().values()]
    with pytest.raises(RuntimeError, match="size mismatch"):
        layer.load_state_dict(saved(fitted(name)[0]))
    assert shapes == [tensor.shape for tensor in layer.state_dict().values()]


@pytest.mark.filterwarnings("ignore:.*copying from a non-meta parameter")
@pytest.mark.parametrize("name", ["SSA", "KNN", "SVM"])
def test_loading_keeps_the_layers_device_and_dtype(name):
    layer = fresh(name).to("meta", torch.float64)
    layer.load_state_dict(saved(fitted(name)[0]))
    assert {(b.device.type, b.dtype) for b in layer.buffers()} == {("meta", torch.float64)}
