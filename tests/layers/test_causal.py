import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bcinet import layers

BANDS, SFREQ = [(8, 14), (14, 30)], 160
X = torch.from_numpy(np.random.default_rng(0).normal(size=(3, 900))).float()


@pytest.mark.parametrize("order", [2, 4])
def test_it_is_scipys_butterworth_filter_run_forwards(order):
    bank = layers.CausalFilter(BANDS, SFREQ, order=order, lead=3)
    for filtered, band in zip(bank(X), BANDS, strict=True):
        sos = signal.butter(order, band, "bandpass", fs=SFREQ, output="sos")
        np.testing.assert_allclose(filtered, signal.sosfilt(sos, X)[:, bank.lead :], atol=1e-4)


def test_no_later_sample_changes_an_output():
    bank, changed = layers.CausalFilter(BANDS, SFREQ, lead=0.5), X.clone()
    changed[:, 500:] += 5 * X[:, :400]
    differs = (bank(X) - bank(changed)).abs().amax((0, 1)) > 1e-4
    assert int(differs.int().argmax()) + bank.lead == 500


def test_an_offset_and_a_drift_are_removed():
    bank = layers.CausalFilter(BANDS, SFREQ, lead=0.5)
    np.testing.assert_allclose(bank(X + 100 + torch.arange(900) / 10), bank(X), atol=1e-3)


@given(st.sets(st.integers(1, 899), max_size=6))
def test_a_stream_gives_the_same_however_it_is_cut(cuts):
    bank, filtered = layers.CausalFilter(BANDS, SFREQ, lead=0.5), []
    state = bank.initial_state(X)
    for chunk in X.tensor_split(sorted(cuts), dim=1):
        output, state = bank.step(chunk, state)
        filtered.append(output)
    np.testing.assert_allclose(torch.cat(filtered, -1)[..., bank.lead :], bank(X), atol=1e-5)
