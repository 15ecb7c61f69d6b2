"""Cross-spectra and learnable filters, against SciPy and pyRiemann."""

import numpy as np
import pytest
import torch
from pyriemann.geometry.base import invsqrtm, logm
from scipy import signal

from bcinet import layers
from bcinet.functional import spectra
from bcinet.functional.covariance import log_csp, whitened_logs
from bcinet.layers.learnable import band_shapes

TIMING = {"bands": [(8, 32)], "sfreq": 128, "n_times": 512}


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def fitted(channels=4, classes=2, seed=0):
    x, y = noise(24, 1, channels, 512, seed=seed), torch.arange(24) % classes
    cross = layers.CrossSpectra(**TIMING)(x)
    layer = layers.LearnableCSP(channels, classes, **TIMING)
    layer.fit(cross, y)
    with torch.no_grad():
        for number, parameter in enumerate(layer.trainable()):
            parameter += 0.05 * noise(*parameter.shape, seed=number)
    return layer, cross


@pytest.mark.parametrize(("sfreq", "seconds"), [(128, 4), (160, 1.5), (128, 12)])
def test_cross_spectra_are_welchs(sfreq, seconds):
    x = noise(2, 1, 3, round(sfreq * seconds))
    layer = layers.CrossSpectra([(8, 32)], sfreq, x.shape[-1])
    frame, step = len(layer.basis), layer.frames * layer.hop
    for stretch, given in enumerate(layer(x).unbind(1)):
        part = x[:, 0, :, stretch * step : (stretch + 1) * step + frame - layer.hop].numpy()
        hertz, density = signal.csd(
            part[:, :, None], part[:, None], sfreq, "hann", frame, frame - layer.hop, 2 * frame,
            detrend=False,
        )  # fmt: skip
        bins = [np.abs(hertz - float(wanted)).argmin() for wanted in layer.frequencies]
        expected = np.moveaxis(density[..., bins].real, -1, 1) * sfreq / 2
        np.testing.assert_allclose(given, expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_any_timing_gives_frames_that_fit_and_nearly_fill_the_window(seed):
    rng = np.random.default_rng(seed)
    sfreq = rng.uniform(40, 2000)
    low, high = np.sort(rng.uniform(0.1, sfreq / 2, 2))
    n_times = max(16, round(sfreq * 10 ** rng.uniform(-0.7, 1.5)))
    grid = spectra.Grid.of(low, high, sfreq, n_times)
    used = grid.frame + (grid.stretches * grid.frames - 1) * grid.hop
    assert 0.8 * n_times <= used <= n_times
    assert low < grid.frequencies.min() <= grid.frequencies.max() < high
    assert len(grid.frequencies) <= 41


def test_the_features_follow_their_formula():
    layer, cross = fitted()
    layer.loudest = 1e9
    filters = torch.from_numpy(layer.filters_).float()
    bands = layer.responses(layer.band_moves) * layer.flattening
    windows = layer.windows(layer.window_moves)
    powers = torch.einsum("wt,bf,bki,ntfij,bkj->nbwk", windows, bands, filters, cross, filters)
    torch.testing.assert_close(layer(cross), (0.02 + powers).log().flatten(1), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("channels", "classes"), [(1, 2), (4, 2), (3, 4)])
def test_training_computes_what_the_layer_does_for_each_of_many_networks(channels, classes):
    layer, cross = fitted(channels, classes)
    cross[3] *= 50
    stacked = [torch.stack([0.5 * value, value]) for value in layer.trainable()]
    features = layer.log_powers(layer.entries(cross), *stacked)
    torch.testing.assert_close(features[1], layer(cross), atol=1e-4, rtol=0)
    assert not torch.allclose(features[0], features[1], atol=1e-3)


def test_a_loud_artefact_counts_no_more_than_a_loud_trial():
    layer, cross = fitted()
    torch.testing.assert_close(layer(1e4 * cross), layer(10 * cross), atol=1e-4, rtol=0)


def test_the_start_is_csp_of_the_log_euclidean_means():
    x, y = noise(30, 1, 5, 80).double() * torch.arange(1, 6)[:, None], torch.arange(30) % 2
    x[y == 0, :, 1] += 0.5 * x[y == 0, :, 3]
    covariances = x @ x.mT / 80
    covariances /= covariances.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    sizes, directions = log_csp(whitened_logs(covariances, 0)[0], y, 2)
    whitener = invsqrtm(covariances[:, 0].mean(0).numpy())
    logs = logm(whitener @ covariances[:, 0].numpy() @ whitener + 0.03 * np.eye(5))
    values, vectors = np.linalg.eigh((logs[y == 0].mean(0) - logs[y == 1].mean(0)) / 2)
    order = np.argsort(-np.abs(values))
    np.testing.assert_allclose(sizes[0, 0], np.abs(values[order]), atol=1e-8)
    np.testing.assert_allclose(
        np.abs(directions[0, 0].numpy() @ vectors[:, order]), np.eye(5), atol=1e-6
    )


def test_an_average_reference_gives_finite_features_and_gradients():
    x, y = noise(20, 1, 4, 512), torch.arange(20) % 2
    cross = layers.CrossSpectra(**TIMING)(x - x.mean(2, keepdim=True))
    layer = layers.LearnableCSP(4, 2, **TIMING)
    layer.fit(cross, y)
    layer(cross).square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
    assert layer(cross).abs().max() < 5


@pytest.mark.parametrize(
    ("band", "count"), [((8, 30), 6), ((4, 40), 8), ((9, 11), 2), ((1, 200), 12)]
)
def test_the_starting_bands_cover_the_band(band, count):
    _, responses, edges = band_shapes(layers.LearnableCSP(2, 2, [band], 500, 2000))
    assert len(responses) == count
    assert responses.max(0)[5:-5].min() > 0.45
    assert band[0] <= edges.min() <= edges.max() <= band[1]


def test_a_bands_edges_are_where_a_tone_has_half_its_power():
    layer, spectrum = layers.LearnableCSP(1, 2, **TIMING), layers.CrossSpectra(**TIMING)
    layer.loudest = 1e9
    hertz = torch.arange(8, 32, 0.05)
    tones = (2 * torch.pi * hertz[:, None] * torch.arange(512) / 128).sin()[:, None, None]
    powers = layer.covariances(spectrum(tones)).mean(2)[..., 0, 0].detach().T
    measured = [hertz[row >= row.max() / 2][[0, -1]] for row in powers]
    np.testing.assert_allclose(band_shapes(layer)[2], np.array(measured), atol=0.2)
