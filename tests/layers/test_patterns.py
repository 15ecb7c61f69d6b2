import io

import mne
import numpy as np
import pytest
import torch

from bcinet import layers


def planted(classes=2, channels=6, referenced=False):
    """Source k is loud in class k. Returns signals, labels and the mixing matrix."""
    rng = np.random.default_rng(0)
    y = np.arange(120) % classes
    sources = rng.normal(size=(120, channels, 400))
    sources[np.arange(120), y] *= 3
    mixing = np.eye(channels) + 0.3 * rng.normal(size=(channels, channels))
    if referenced:
        mixing -= mixing.mean(0)
    return torch.tensor(mixing @ sources).float(), torch.tensor(y), mixing


def fitted_csp(x, y, **arguments):
    csp = layers.CSP(x.shape[1], int(y.max()) + 1, **arguments)
    csp.fit(layers.Covariance()(x.unsqueeze(1)), y)
    return csp


def alignment(a, b):
    return np.abs((a * b).sum(-1)) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


def test_csp_has_mnes_filters_and_patterns():
    x, y, _ = planted()
    x = x / x.square().sum((1, 2), keepdim=True).sqrt()
    csp = fitted_csp(x, y, shrinkage=0)
    with mne.use_log_level("error"):
        peer = mne.decoding.CSP(6, component_order="alternate").fit(x.double().numpy(), y.numpy())
    alternate = [0, 3, 1, 4, 2, 5]
    assert csp.filters_.shape == csp.patterns_.shape == (1, 6, 6)
    assert alignment(csp.filters_[0, alternate], peer.filters_).min() > 0.999
    assert alignment(csp.patterns_[0, alternate], peer.patterns_).min() > 0.999


@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize("classes", [2, 4])
def test_csp_patterns_are_the_planted_ones(classes, referenced):
    x, y, mixing = planted(classes, referenced=referenced)
    patterns = fitted_csp(x, y).patterns_[0]
    loudest = patterns[[0, 3]] if classes == 2 else patterns[::6]
    assert alignment(loudest, mixing.T[:classes]).min() > 0.99
    if referenced:
        assert np.abs(patterns.sum(-1)).max() < 1e-4 * np.abs(patterns).max()


def test_csp_patterns_follow_training():
    x, y, _ = planted()
    csp = fitted_csp(x, y, pairs=2, shrinkage=0)
    with torch.no_grad():
        csp.directions += 0.3 * torch.randn(1, 4, 6, generator=torch.Generator().manual_seed(0))
    covariances = (x @ x.mT).double().numpy()
    mean = (covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None]).mean(0)
    filters = csp.filters().detach().numpy()[0]
    np.testing.assert_allclose(csp.filters_[0], filters, atol=1e-5)
    expected = np.linalg.solve(filters @ mean @ filters.T, filters @ mean)
    np.testing.assert_allclose(csp.patterns_[0], expected, atol=1e-5)


def test_csp_patterns_keep_bands_and_problems_apart():
    x, y, _ = planted(3)
    bands = torch.stack([x, x.flip(1)], dim=1)
    folds = torch.stack([y, y.where(torch.arange(120) < 60, -1)])
    csp = layers.CSP(6, 3, n_bands=2, pairs=1)
    csp.fit(layers.Covariance()(bands), folds)
    assert csp.patterns_.shape == (2, 2, 6, 6)
    alone = fitted_csp(x[:60].flip(1), y[:60], pairs=1)
    assert alignment(csp.patterns_[1, 1], alone.patterns_[0]).min() > 0.9999


def fitted_ssa(referenced=False):
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(144, 6, 500))
    sources[:, 4:] *= np.repeat(rng.lognormal(0, 0.8, (12, 2, 1)), 12, 0)
    mixing = np.eye(7, 6) + 0.3 * rng.normal(size=(7, 6))
    mixing = mixing - mixing.mean(0) if referenced else mixing[:6]
    x, ssa = torch.tensor(mixing @ sources).float(), layers.SSA(4, 12, restarts=1)
    ssa.fit(x, torch.arange(144) % 2)
    return ssa, x


@pytest.mark.parametrize("referenced", [False, True])
def test_ssa_patterns_regress_the_channels_on_the_sources(referenced):
    ssa, x = fitted_ssa(referenced)
    assert ssa.filters_.shape == ssa.patterns_.shape == (4, x.shape[1])
    np.testing.assert_allclose(ssa.filters_ @ ssa.patterns_.T, np.eye(4), atol=1e-5)
    sources, channels = (signal.mT.flatten(0, 1).double().numpy() for signal in (ssa(x), x))
    np.testing.assert_allclose(ssa.patterns_, np.linalg.lstsq(sources, channels)[0], atol=1e-4)


def test_ssa_has_neither_before_fit():
    assert not hasattr(layers.SSA(), "filters_")
    assert not hasattr(layers.SSA(), "patterns_")


def test_editing_the_array_leaves_the_layer():
    ssa = fitted_ssa()[0].double()
    ssa.filters_[:] = 0
    assert ssa.projection.any()


def test_ssa_loads_a_state_without_patterns():
    source, x = fitted_ssa()
    state = {"projection": source.projection}
    for ssa in (layers.SSA(4), fitted_ssa()[0]):
        ssa.load_state_dict(state)
        assert ssa(x).equal(source(x))
        assert np.array_equal(ssa.filters_, source.filters_)
        assert not hasattr(ssa, "patterns_")
    assert list(state) == ["projection"]
    layers.SSA(4).load_state_dict(ssa.state_dict())
    assert torch.jit.script(ssa)(x).equal(source(x))
    torch.export.save(torch.export.export(ssa, (x,)), file := io.BytesIO())
    assert torch.export.load(io.BytesIO(file.getvalue())).module()(x).equal(source(x))


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (layers.DFTFilter, ["bands"]),
        (layers.FIRFilter, ["taps"]),
        (layers.IIRFilter, ["taps"]),
        (layers.SincFilter, ["log_low", "log_width"]),
    ],
)
def test_every_band_filter_tells_its_edges(kind, keys):
    layer = kind([(8, 12), (12.5, 30)], 128)
    torch.testing.assert_close(layer.edges(), torch.tensor([[8, 12], [12.5, 30]]))
    assert list(layer.state_dict()) == list(torch.jit.script(layer).state_dict()) == keys
    assert layer.to("meta").edges().is_meta


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_scripting_and_export_do_not_compute_patterns(device, monkeypatch):
    csp, (ssa, x) = layers.CSP(4, 2), fitted_ssa()
    for module in ("covariance", "ssa"):
        monkeypatch.setattr(f"bcinet.layers.{module}.as_array", lambda _: pytest.fail("computed"))
    for layer, example in ((csp, torch.eye(4).repeat(3, 1, 1, 1)), (ssa, x)):
        layer, example = layer.to(device), example.to(device)
        exported = torch.export.export(layer, (example,)).module()
        for compiled in (torch.jit.script(layer), exported):
            torch.testing.assert_close(compiled(example), layer(example))
