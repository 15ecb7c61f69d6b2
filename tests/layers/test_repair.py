"""The layer that stands in for missing channels."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

import bcinet
from bcinet.layers import Covariance
from bcinet.layers.input import ChannelScaler
from bcinet.training.fold_data import Summaries, covariances_of, fit_scaler, missing
from bcinet.training.plan import make_plan
from tests.support import signals

TRAIN, TEST = signals.trials(0, 96), signals.trials(1, 96)
SPAN = range(TRAIN.x.shape[-1])
NOISE = np.random.default_rng(0).normal(size=len(SPAN))
FAULTS = {
    "zero": lambda x: 0 * x,
    "rail": lambda x: 0 * x + 187_500,
    "nan": lambda x: np.nan * x,
    "last sample": lambda x: np.where(np.arange(len(SPAN)) == len(SPAN) - 1, np.inf, x),
    "dies halfway": lambda x: np.where(np.arange(len(SPAN)) > 300, 40, x),
    "hiss": lambda x: 0 * x + 0.2 * NOISE,
    "loud": lambda x: x + 300 * np.random.default_rng(int(abs(x).sum())).normal(size=x.shape),
}


def scaler_of(trials=TRAIN, reference=()):
    return fit_scaler(reference, trials, np.arange(len(trials)), SPAN)


def damaged(fault, channels=(0,), trials=TEST, rows=slice(None)):
    x = trials.x.copy()
    for channel in channels:
        x[rows, channel] = FAULTS[fault](x[rows, channel])
    return x


def band_covariance(x, band):
    x = signal.sosfiltfilt(signal.butter(4, band, "band", fs=128, output="sos"), x)
    return (x @ x.swapaxes(1, 2)).mean(0)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_replaced_alike_and_never_spreads(fault):
    scaler, x = scaler_of(reference=("average",)), torch.from_numpy(damaged(fault))
    assert scaler.missing(x).tolist() == [[True] + [False] * 5] * len(x)
    torch.testing.assert_close(scaler(x), scaler(torch.from_numpy(damaged("zero"))))
    torch.testing.assert_close(scaler(x[3:4]), scaler(x)[3:4])


def test_moderate_noise_is_replaced_and_the_same_gain_is_not():
    source = np.random.default_rng(1).normal(size=(2, 96, 1, len(SPAN)))
    train, test = (
        replace(t, x=np.float32(t.x + 15 * s)) for t, s in zip((TRAIN, TEST), source, strict=True)
    )
    scaler, noisy, louder = scaler_of(train), test.x.copy(), test.x.copy()
    noisy[:, 2] += 80 * NOISE
    louder[:, 2] *= 5
    assert missing(scaler, replace(test, x=noisy), SPAN).mean(0).tolist() == [0, 0, 1, 0, 0, 0]
    assert not missing(scaler, replace(test, x=louder), SPAN).any()
    torch.testing.assert_close(
        scaler(torch.from_numpy(noisy)), scaler(torch.from_numpy(damaged("zero", [2], test)))
    )


@pytest.mark.parametrize("size", [40, 400])
def test_a_source_that_is_loud_in_several_channels_is_left_to_the_spatial_filters(size):
    x = torch.from_numpy(np.float32(TEST.x + size * np.outer([0, 0, 0, 0, 1, -0.7], NOISE)))
    assert not scaler_of().missing(x).any()


def test_what_is_no_electrodes_fault_passes_unchanged():
    scaler, x, seconds = scaler_of(), torch.from_numpy(TEST.x), torch.arange(len(SPAN)) / 128
    one = torch.eye(6)[:, :1]
    hum, blink = (100 * torch.pi * seconds).sin(), (-(((seconds - 2) / 0.15) ** 2)).exp()
    for changed in (
        *(x, 1e3 * x, 1e-6 * x, x * (1 + 1.5 * one), x * (seconds < 3), 0 * x),
        *(x + 2000 * one * hum, x + 500 * one * blink, x + 3000 * one * seconds),
    ):
        assert torch.equal(scaler.mended(changed), changed - changed[..., :1])


@pytest.mark.parametrize("lost", [[2], [0, 2, 3]])
def test_the_stand_in_is_the_regression_and_keeps_the_covariance(lost):
    scaler, rest = scaler_of(), np.delete(np.arange(6), lost)
    x = torch.from_numpy(damaged("nan", lost))
    given, true = (band_covariance(part, (8, 30)) for part in (scaler.mended(x).numpy(), TEST.x))
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(true, given)).real, 1, atol=0.3)
    scaler.repair.waveforms *= 0
    weights = np.linalg.solve(true[np.ix_(rest, rest)], true[np.ix_(rest, lost)]).T
    expected = weights @ (TEST.x - TEST.x[..., :1])[:, rest]
    assert np.std(scaler.mended(x)[:, lost].numpy() - expected) < 0.2 * np.std(expected)


def test_the_waveform_has_the_residuals_power_in_each_band():
    scaler, x = scaler_of(), torch.from_numpy(damaged("zero"))
    mended = scaler.mended(x).numpy()
    scaler.repair.waveforms *= 0
    regressed = scaler.mended(x).numpy()
    for band in ((8, 14), (14, 30), (30, 50)):
        given, true = (band_covariance(part - regressed, band)[0, 0] for part in (mended, TEST.x))
        assert given == pytest.approx(true, rel=0.2)


def test_an_average_reference_in_the_file_gives_the_channel_back():
    train, test = (part.x - part.x.mean(1, keepdims=True) for part in (TRAIN, TEST))
    scaler, x = scaler_of(replace(TRAIN, x=train)), test.copy()
    x[:, 0] = 0
    error = scaler.mended(torch.from_numpy(x)).numpy() - (test - test[..., :1])
    assert error[:, 0].std() < 0.05 * test[:, 0].std()


def test_it_is_fitted_although_no_training_trial_is_whole():
    x = TRAIN.x.copy()
    x[:48, 2], x[48:, 3] = 0, 0
    scaler, clean = scaler_of(replace(TRAIN, x=x)), scaler_of()
    assert scaler.kept == clean.kept
    torch.testing.assert_close(scaler.repair.precision, clean.repair.precision, atol=0.15, rtol=0)
    x[:80, 2] = 0
    assert 2 not in scaler_of(replace(TRAIN, x=x)).kept


def test_cached_covariances_equal_the_layers():
    test = replace(TEST, x=damaged("loud", rows=slice(0, None, 3)))
    plans = [
        make_plan(signals.unfitted({"features": "csp", "band": b}), TRAIN)
        for b in ("8-14", "14-30")
    ]
    scaler, windows = scaler_of(reference=("average",)), [plan.windows[0] for plan in plans]
    together, rows = covariances_of(windows, test, SPAN, scaler), np.arange(40, 2, -1)
    for window in windows:
        layers = torch.nn.Sequential(scaler, window.crop(SPAN), window.filter.build(), Covariance())
        expected = layers(torch.from_numpy(test.x))
        cached = Summaries(window, SPAN, Covariance(), scaler.matrix, scaler).of(test, rows)
        torch.testing.assert_close(cached, expected[rows], atol=1e-4, rtol=0)
        torch.testing.assert_close(together[window], expected, atol=1e-4, rtol=0)


def test_state_dicts_load_with_and_without_it():
    fitted, fresh, x = scaler_of(), ChannelScaler(6), torch.from_numpy(damaged("nan"))
    fresh.load_state_dict({"matrix": fitted.matrix})
    assert fresh(x).isnan().all()
    fresh.load_state_dict(fitted.state_dict())
    assert torch.equal(fresh(x), fitted(x))
    fresh.rescale(1e6)
    torch.testing.assert_close(fresh(1e-6 * x), fitted(x), atol=1e-4, rtol=0)


def whole_and_faulty():
    """A whole trial, and then one for each lasting fault, in two channels."""
    faulty = [
        damaged(fault, (0, 3))[row] for row, fault in enumerate(FAULTS) if "last" not in fault
    ]
    return np.stack([TEST.x[0], *faulty])


def test_a_saved_decoder_goes_on_without_a_channel():
    """The slow formats get these trials in tests/deploy/test_private.py."""
    keys = {"sfreq": 128, "tmin": -0.5, "options": {"dataset.reference": "average"}}
    model = bcinet.BCINetClassifier(**keys, head="lda").fit(TRAIN.x, TRAIN.y)
    model.save("a.pt")
    x = whole_and_faulty()
    with pytest.warns(UserWarning, match="without ch1 in 6, ch4 in 6 of the 7 trials"):
        expected = model.predict_proba(x)
    x = torch.from_numpy(
        x[..., TEST.sample(model.metadata_["tmin"]) :][..., : model.metadata_["n_times"]].copy()
    )
    for decode in (bcinet.load("a.pt"), torch.jit.load("a.pt")):
        np.testing.assert_allclose(decode(x).detach(), expected, atol=1e-4)


def test_it_runs_on_a_device(pretend, train_on_device, evaluate):
    for name, trials in (("a.npz", TRAIN), ("b.npz", TEST)):
        signals.save(name, trials, X=damaged("zero", trials=trials, rows=slice(0, None, 4)))
    keys = "dataset.train=a.npz", "dataset.test=b.npz", "head=lda", "report=false"
    expected = evaluate(*keys).probabilities
    np.testing.assert_allclose(train_on_device(*keys).probabilities, expected, atol=1e-3)
