import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bcinet import InputError, layers
from bcinet.functional.filters import fir_taps, reflected_indices
from bcinet.layers.input import Crop

X = np.random.default_rng(0).normal(size=(2, 3, 4000))
FINITE = {
    "fir": layers.FIRFilter,
    "sinc": layers.SincFilter,
    "butterworth": layers.IIRFilter,
    "elliptic": lambda *args, **keys: layers.IIRFilter(*args, kind="elliptic", **keys),
}


def run(layer, x):
    return layer(torch.tensor(x).float()).detach().numpy()


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("sfreq", "margin"), [(128, 64), (250, 125), (100, 2), (999.9, 700)])
def test_the_default_taps_are_scipys(sfreq, margin):
    bands = np.array([(0.5, 4), (8, 30), (9, 9.5), (30, 49.9)])
    expected = [signal.firwin(2 * margin + 1, band, pass_zero=False, fs=sfreq) for band in bands]
    np.testing.assert_allclose(fir_taps(bands, sfreq, margin), expected, atol=1e-13)


@pytest.mark.parametrize("kind", ["fir", "sinc"])
def test_fir_filters_equal_scipy(kind):
    actual = run(FINITE[kind]([(8, 12), (12, 30)], 250), X)
    for band, filtered in zip([(8, 12), (12, 30)], actual.swapaxes(0, 1), strict=True):
        taps = signal.firwin(251, band, pass_zero=False, fs=250)
        assert relative_error(filtered, signal.convolve(X, taps[None, None], "valid")) < 5e-3


@pytest.mark.parametrize(
    ("kind", "band", "sections"),
    [
        ("butterworth", (8, 12), signal.butter(4, (8, 12), "band", fs=250, output="sos")),
        ("butterworth", (8, 30), signal.butter(4, (8, 30), "band", fs=250, output="sos")),
        ("elliptic", (8, 30), signal.ellip(4, 0.5, 40, (8, 30), "band", fs=250, output="sos")),
    ],
)
def test_iir_filters_equal_filtfilt_within_their_stated_tail(kind, band, sections):
    layer = FINITE[kind]([band], 250)
    expected = signal.sosfiltfilt(sections, X)[..., layer.margin : -layer.margin]
    assert relative_error(run(layer, X)[:, 0, :, 600:-600], expected[..., 600:-600]) < 0.02


def test_narrow_high_order_band_stays_finite():
    assert np.isfinite(run(layers.IIRFilter([(9, 10)], 1000, order=8), np.tile(X, 2))).all()


def test_dft_filter_keeps_exactly_the_bins_in_its_band():
    hertz = np.fft.rfftfreq(750, 1 / 250)
    expected = np.fft.irfft(np.fft.rfft(X[..., :750]) * ((hertz > 7.99) & (hertz < 30.01)), 750)
    np.testing.assert_allclose(
        run(layers.DFTFilter([(8, 30)], 250), X[..., :750])[:, 0], expected, atol=1e-5
    )


@given(st.sampled_from(list(FINITE)), st.integers(0, 900), st.integers(50, 700))
def test_filtering_once_then_cutting_equals_filtering_the_span(kind, start, length):
    layer = FINITE[kind]([(8, 30)], 250)
    span = X[..., start : start + length + 2 * layer.margin]
    np.testing.assert_allclose(
        run(layer, span), run(layer, X)[..., start : start + length], atol=1e-4
    )


@pytest.mark.parametrize("kind", [*FINITE, "dft"])
def test_offsets_and_notched_mains_do_not_pass(kind):
    mains = 1000 + 100 * np.sin(2 * np.pi * 50 * np.arange(2000) / 250)
    layer = FINITE.get(kind, layers.DFTFilter)([(4, 60)], 250, notch=50)
    assert np.abs(run(layer, mains[None])).max() < 0.05


def test_reflection_equals_numpy():
    assert reflected_indices(-9, 14, 5).tolist() == np.pad(np.arange(5), 9, "reflect").tolist()


@given(st.integers(-30, 9), st.integers(10, 40))
def test_a_crop_mirrors_as_numpy_does(start, stop):
    expected = np.pad(X[..., :12], [(0, 0), (0, 0), (30, 30)], "reflect")[
        ..., 30 + start : 30 + stop
    ]
    crop = Crop(start, stop, 12)
    np.testing.assert_array_equal(crop(torch.from_numpy(X[..., :12])), expected)
    np.testing.assert_array_equal(crop(torch.from_numpy(X[0, :, :12])), expected[0])


def test_band_past_nyquist_is_refused():
    with pytest.raises(InputError, match="Nyquist"):
        layers.FIRFilter([(8, 64)], 128)


@pytest.mark.parametrize("leading", [(), (5,), (2, 5)])
def test_without_a_filter_only_each_channels_mean_is_removed(leading):
    x = torch.randn(*leading, 3, 40)
    x -= x.mean(-1, keepdim=True)
    layer = layers.Unfiltered()
    output = layer(x + torch.randn(*leading, 3, 1))
    torch.testing.assert_close(output, x.reshape(*leading, 1, 3, 40))
    assert layer.margin == torch.jit.script(layer).margin == 0
