import mne
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.tangentspace import TangentSpace

from bcinet import layers
from bcinet.functional.covariance import covariance, stretches, window_covariances
from bcinet.functional.linalg import eigh_in_parallel, logm, powm
from tests.support import signals


def unit_rows(matrix):
    matrix = np.asarray(matrix, dtype=float)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def covariances_of(trials):
    return covariance(torch.from_numpy(trials.x))[:, None], torch.from_numpy(trials.y)


def test_csp_filters_equal_mne_up_to_sign_and_scale():
    trials = signals.trials(count=80)
    # Equal power in every trial, since bcinet divides each by its trace.
    x = trials.x - trials.x.mean(-1, keepdims=True)
    x = (x / np.linalg.norm(x, axis=(1, 2), keepdims=True)).astype(float)
    with mne.use_log_level("ERROR"):
        expected = mne.decoding.CSP(6, component_order="alternate").fit(x, trials.y).filters_
    csp = layers.CSP(6, 2, shrinkage=0)
    csp.fit(covariance(torch.from_numpy(x))[:, None], torch.from_numpy(trials.y))
    cosines = unit_rows(csp.filters()[0].detach()) @ unit_rows(expected[[0, 2, 4, 1, 3, 5]]).T
    np.testing.assert_allclose(np.abs(cosines.diagonal()), 1, atol=1e-6)


def test_one_versus_rest_solves_each_generalised_eigenproblem():
    x, y = covariances_of(signals.trials(classes=4, channels=8))
    csp = layers.CSP(8, 4, pairs=1, shrinkage=0)
    csp.fit(x, y)
    normed = (x[:, 0] / x[:, 0].diagonal(dim1=1, dim2=2).sum(1)[:, None, None]).double().numpy()
    means = np.array([normed[y == k].mean(0) for k in range(4)])
    expected = np.vstack([scipy.linalg.eigh(mean, means.sum(0))[1].T[[-1, 0]] for mean in means])
    cosines = (unit_rows(csp.filters()[0].detach()) * unit_rows(expected)).sum(1)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-4)


def test_csp_and_lda_score_about_75_percent_on_2a_subject_9(shared):
    stored = np.load(shared / "bci4_2a_parts" / "A09_covariances.npz")
    x, y = torch.tensor(stored["covariances"]).float()[:, None], torch.tensor(stored["y"] - 1)
    train = torch.tensor(stored["session"] == "T")
    csp, lda = layers.CSP(22, 4), layers.LDA(24, 4)
    csp.fit(x[train], y[train])
    lda.fit(csp(x[train]), y[train])
    assert (lda(csp(x[~train])).argmax(1) == y[~train]).float().mean() == pytest.approx(
        0.757, abs=0.03
    )


@pytest.mark.parametrize("shrinkage", [0, 0.001])
def test_csp_never_picks_the_dead_direction_of_an_average_reference(shrinkage):
    trials = signals.trials()
    x = covariance(torch.from_numpy(trials.x - trials.x.mean(1, keepdims=True)))[:, None]
    csp = layers.CSP(6, 2, shrinkage=shrinkage)
    csp.fit(x, torch.from_numpy(trials.y))
    assert np.abs(unit_rows(csp.filters()[0].detach()).sum(1)).max() < 1e-3
    assert csp(x).std(0).min() > 1e-3


def test_folds_as_a_tensor_axis_equal_separate_fits():
    x, y = covariances_of(signals.trials(classes=3))
    masks = torch.arange(len(y)) % 4 != torch.arange(4)[:, None]
    together = layers.CSP(6, 3)
    together.fit(x, y.where(masks, -1))
    for mask, features in zip(masks, together(x), strict=True):
        alone = layers.CSP(6, 3)
        alone.fit(x[mask], y[mask])
        torch.testing.assert_close(features, alone(x), atol=1e-3, rtol=0)


def test_tangent_vectors_equal_pyriemann():
    x, _ = covariances_of(signals.trials())
    tangent = layers.Tangent(6, shrinkage=0)
    tangent.fit(x)
    expected = TangentSpace().fit_transform(x[:, 0].double().numpy())
    np.testing.assert_allclose(tangent(x), expected, atol=1e-3)


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 40)), min_size=1, max_size=6))
def test_shared_stretches_give_each_windows_covariance(windows):
    x = torch.randn(2, 3, 100, generator=torch.Generator().manual_seed(0))
    edges = [(start, start + length) for start, length in windows]
    expected = torch.stack([covariance(x[..., a:b]) for a, b in edges])
    torch.testing.assert_close(
        window_covariances(x, *stretches(edges)), expected, atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize("values", [[1, 1, 1], [1, 1, 3], [0.5, 2, 7]])
def test_matrix_functions_and_their_gradients_hold_at_repeated_eigenvalues(values):
    rotation = torch.linalg.qr(
        torch.randn(3, 3, generator=torch.Generator().manual_seed(0)).double()
    ).Q
    matrix = (rotation * torch.tensor(values) @ rotation.T).requires_grad_()
    np.testing.assert_allclose(
        logm(matrix).detach(), scipy.linalg.logm(matrix.detach().numpy()), atol=1e-10
    )
    assert torch.autograd.gradcheck(lambda m: logm((m + m.T) / 2), matrix)
    assert torch.autograd.gradcheck(lambda m: powm((m + m.T) / 2, -0.5), matrix)


def test_a_batch_shared_among_threads_keeps_its_order():
    roots = torch.randn(3, 41, 4, 6, generator=torch.Generator().manual_seed(0)).double()
    matrices = roots @ roots.mT
    torch.set_num_threads(2)
    try:
        values, vectors = eigh_in_parallel(matrices)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices))
    torch.testing.assert_close(matrices @ vectors, vectors * values.unsqueeze(-2))
