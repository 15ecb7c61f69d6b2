"""Each feature against a computation that shares no code with it."""

import numpy as np
import pytest
import pywt
import torch
from scipy import signal, stats

from bcinet import layers
from bcinet.functional import selection
from bcinet.functional.augment import recombine
from bcinet.functional.labels import group_means

X = np.random.default_rng(0).normal(size=(4, 1, 2, 385)).cumsum(-1) / 10


def check(layer, *expected, tolerance=2e-4):
    actual = layer(torch.tensor(X).float()).numpy()
    wanted = np.stack(expected, -1).reshape(len(X), -1)
    np.testing.assert_allclose(actual, wanted, rtol=tolerance, atol=1e-5)
    assert len(set(layer.names(["C3", "C4"], [""], []))) == actual.shape[1]


def size(x):
    return np.abs(x).mean(-1)


def test_statistical():
    z = stats.zscore(X, axis=-1)
    lags = [size(x[..., lag:] - x[..., :-lag]) for lag in (1, 2) for x in (X, z)]
    check(layers.Statistical(), X.mean(-1), X.std(-1), *lags)


def test_wavelet_energy_entropy_and_rms():
    squares = pywt.wavedec(X, "db4", level=3)[1] ** 2
    check(layers.WaveletEnergy(), squares.sum(-1), -(squares * np.log(squares)).sum(-1))
    check(layers.WaveletRMS(), np.sqrt(squares.mean(-1)))
    assert layers.WaveletEnergy().names(["C3"], [""], [])[1] == "C3 wavelet entropy"


@pytest.mark.parametrize(("sfreq", "length"), [(128, 64), (250, 125)])
def test_welch_powers(sfreq, length):
    hertz, density = signal.welch(X, sfreq, "hamming", length, detrend=False)
    bands = [
        density[..., (hertz >= low) & (hertz <= high)].sum(-1) for low, high in ((8, 12), (18, 25))
    ]
    for layer, gain in (
        (layers.AveragePower, hertz[1]),
        (layers.RelativePower, 100 / density.sum(-1)),
    ):
        powers = [band * gain for band in bands]
        contrasts = [c for p in powers for c in (p[..., 1] - p[..., 0], p.mean(-1))]
        check(layer(sfreq), *contrasts, tolerance=2e-3)


def test_morlet_spectrum():
    spectra = []
    for frequency, w0 in ((10, 10), (22, 6)):
        scale = (w0 + np.sqrt(2 + w0**2)) / (4 * np.pi * frequency)
        t = np.arange(-192, 193) / 128 / scale
        wavelet = np.pi**-0.25 * np.exp(1j * w0 * t - t**2 / 2) / np.sqrt(scale)
        amplitude = (
            np.abs(signal.convolve(X, wavelet[None, None, None], "same")) / 128 / np.sqrt(scale)
        )
        spectra.append(np.abs(np.fft.rfft(amplitude)) / 385)
    actual = layers.MorletSpectrum(128, 385, 2)(torch.tensor(X).float())
    np.testing.assert_allclose(actual, np.stack(spectra, -2).reshape(4, -1), atol=1e-4)


def test_hjorth_barlow_time_domain_and_band_power():
    first, second, third = (np.diff(X, n) for n in (1, 2, 3))
    mobility = first.std(-1) / X.std(-1)
    complexity = second.std(-1) / first.std(-1) / mobility
    check(layers.Hjorth(), *np.log([X.var(-1), mobility, complexity]))
    hertz = size(first) / size(X) * 128 / (2 * np.pi)
    check(layers.Barlow(128), *np.log([size(X), hertz, size(first) ** 2 / size(second) / size(X)]))
    check(layers.TimeDomain(), *np.log([x.var(-1) for x in (X, first, second, third)]))
    check(layers.LogPower(), np.log((X**2).mean(-1)))


def test_a_sine_has_its_own_frequency_and_full_purity():
    sine = torch.sin(2 * torch.pi * 10 * torch.arange(1000) / 500)[None, None, None]
    assert layers.Barlow(500)(sine).exp()[0, 1:].tolist() == pytest.approx([10, 1], rel=0.01)


@pytest.fixture
def labelled():
    rng = np.random.default_rng(1)
    y = np.arange(90) % 3
    return rng.normal(size=(90, 5)) + np.outer(y, [0, 2, 0, 1, 0]), y


def test_fisher_is_the_papers_criterion_averaged_over_pairs(labelled):
    x, y = labelled
    pairs = [(x[y == a], x[y == b]) for a, b in ((0, 1), (0, 2), (1, 2))]
    expected = np.mean(
        [abs(a.mean(0) - b.mean(0)) / np.sqrt((a.var(0) + b.var(0)) / 2) for a, b in pairs], 0
    )
    np.testing.assert_allclose(selection.fisher(torch.tensor(x), torch.tensor(y), 3), expected)


def test_mutual_information_equals_scipys_kernel_densities(labelled):
    x, y = labelled
    expected = []
    for column in x.T:
        width = (4 / 90) ** 0.2 * np.sqrt(29 / 30)
        joint = np.array([stats.gaussian_kde(column[y == k], width)(column) for k in range(3)])
        expected.append(np.log(3) - stats.entropy(joint).mean())
    np.testing.assert_allclose(
        selection.mutual_information(torch.tensor(x), torch.tensor(y), 3), expected, atol=1e-6
    )


@pytest.mark.parametrize("count", [9, 60, 900])
def test_mutual_information_ranks_as_the_sum_over_all_pairs_does(count):
    rng, y = np.random.default_rng(count), np.arange(count) % 3
    x = rng.normal(size=(count, 12)) + y[:, None] * rng.uniform(0, 1.5, 12)
    x[0, 0], x[:, 1], x[:, 2], x[:, 3] = 1e4, np.exp(3 * x[:, 1]), x[:, 2].round(1), x[:, 3] + 1e3
    y[-3:] = -1
    expected = []
    for column in x[:-3].T:
        classes = [column[y[:-3] == k] for k in range(3)]
        widths = [(4 / 3 / len(values)) ** 0.2 * values.std() for values in classes]
        pairs = zip(classes, widths, strict=True)
        joint = [stats.norm.pdf(column[:, None], values, width).sum(1) for values, width in pairs]
        expected.append(np.log(3) - stats.entropy(joint).mean())
    actual = selection.mutual_information(torch.tensor(x), torch.tensor(y), 3)
    np.testing.assert_allclose(actual, expected, atol=2e-5)
    assert actual.argsort().tolist() == np.argsort(expected).tolist()


@pytest.mark.parametrize("n_groups", [5, 100])
def test_group_means_leave_out_unlabelled_trials_and_empty_groups(n_groups):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(300, 2, 2)), rng.integers(-1, n_groups - 1, (3, 300))
    expected = [
        [x[row == k].sum(0) / max((row == k).sum(), 1) for k in range(n_groups)] for row in groups
    ]
    actual = group_means(torch.tensor(x), torch.tensor(groups), n_groups)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("criterion", ["fisher", "mutual_information"])
def test_selection_keeps_the_planted_features(labelled, criterion):
    x, y = map(torch.tensor, labelled)
    select = layers.Select(2, criterion)
    select.fit(torch.cat([x, torch.ones(90, 1)], 1), y)
    assert select.indices.tolist() == [1, 3]


def test_recombined_trials_hold_segments_of_their_own_class_only():
    y = torch.arange(20) % 2
    x = (100 * y + torch.arange(20.0))[:, None, None].expand(20, 2, 200)
    made, labels = recombine(x, y, copies=2, seed=0)
    assert ((made >= 100) == labels[:, None, None]).all()
    assert (made[..., 0] != made[..., -1]).float().mean() > 0.5
