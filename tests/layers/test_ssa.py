import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space, qr, subspace_angles

from bcinet import InputError, layers
from bcinet.functional.ssa import assign_epochs


def planted(channels, stationary, count=288, seed=0):
    rng = np.random.default_rng(seed)
    sources = rng.normal(size=(count, channels, 750))
    sources[:, stationary:] *= np.repeat(
        rng.lognormal(0, 0.8, (count // 12, channels - stationary, 1)), 12, 0
    )
    mixing = np.eye(channels) + 0.5 * rng.normal(size=(channels, channels)) / channels**0.5
    return torch.tensor(mixing @ sources).float(), torch.arange(count) % 4, mixing


@pytest.mark.parametrize(("channels", "stationary"), [(22, 16), (8, 6)])
def test_rows_lie_within_5_degrees_of_the_planted_complement(channels, stationary):
    x, y, mixing = planted(channels, stationary)
    ssa = layers.SSA("paper")
    ssa.fit(x, y)
    assert ssa(x).shape == (288, stationary, 750)
    complement = null_space(mixing[:, stationary:].T)
    angles = [subspace_angles(row[:, None], complement) for row in ssa.projection.numpy()]
    assert np.degrees(angles).max() < 5


def test_projection_minimises_the_kl_divergence():
    x, y, _ = planted(6, 2, count=96)
    ssa = layers.SSA(4, 12)
    ssa.fit(x, y)
    epochs = (x @ x.mT / 750).double().unflatten(0, (8, 12)).mean(1)

    def divergence(rows):
        white = torch.linalg.inv(torch.linalg.cholesky(rows @ epochs.mean(0) @ rows.T)) @ rows
        epoch, normal = (
            torch.distributions.MultivariateNormal(torch.zeros(4).double(), c)
            for c in (white @ epochs @ white.T, torch.eye(4).double())
        )
        return torch.distributions.kl_divergence(epoch, normal).mean()

    rows = ssa.projection.double().requires_grad_()
    assert torch.autograd.grad(divergence(rows), rows)[0].abs().max() < 1e-3
    torch.manual_seed(0)
    assert all(divergence(rows) < divergence(rows + 0.1 * torch.randn(4, 6)) for _ in range(20))


def test_the_kept_channels_are_the_pivots_of_a_qr_decomposition():
    x, y, _ = planted(8, 5, count=96)
    ssa = layers.SSA(5, 12)
    ssa.fit(x, y)
    mean = (x @ x.mT / 750).double().mean(0).numpy()
    white = np.linalg.solve(np.linalg.cholesky(ssa.filters_ @ mean @ ssa.filters_.T), ssa.filters_)
    channels = np.sort(qr(white @ mean, mode="r", pivoting=True)[1][:5])
    np.testing.assert_allclose(ssa.patterns_[:, channels], np.eye(5), atol=1e-5)


def test_a_difference_between_classes_is_kept_and_stays_in_one_source():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(288, 6, 500)), rng.permutation(288) % 2
    x[y == 1, 2] *= 3
    x[:, 5] *= np.repeat(rng.lognormal(0, 0.12, (24, 1)), 12, 0)
    ssa = layers.SSA(5, 12)
    ssa.fit(torch.tensor(x).float(), torch.tensor(y))
    np.testing.assert_allclose(ssa.projection[:, :5], np.eye(5), atol=0.1)


def test_the_papers_rule_takes_narrow_rhythms_for_drift_and_the_default_does_not():
    # Every source is steady and equally strong, but the first four have a tenth of the bandwidth.
    spectra = np.random.default_rng(0).normal(size=(144, 22, 101, 2)) @ [1, 1j]
    spectra[:, :4, 10:] = 0
    x = np.fft.irfft(spectra)
    x, y = torch.tensor(x / x.std((0, 2), keepdims=True)).float(), torch.arange(144) % 4
    paper, auto = layers.SSA("paper", restarts=1), layers.SSA()
    paper.fit(x, y)
    auto.fit(x, y)
    # Six directions of 22 that were drawn by chance would hold 6 / 22 of each source.
    assert np.square(paper.removed_patterns_[:, :4]).sum(0).mean() > 2 * 6 / 22
    assert auto(x).equal(x)


@given(st.lists(st.integers(0, 2), min_size=1, max_size=80), st.integers(1, 9))
def test_epochs_are_consecutive_and_hold_every_class(y, size):
    numbers = np.array(assign_epochs(y, size))
    assert len(numbers) == len(y)
    assert set(np.diff(numbers)) <= {0, 1}
    assert all(set(np.array(y)[numbers == epoch]) == set(y) for epoch in set(numbers))


def test_too_few_epochs_or_channels_are_told_in_numbers():
    x, y, _ = planted(22, 16, count=48)
    with pytest.raises(InputError, match=r"needs 8 epochs to keep 16 of 22 .* 48 trials make 4"):
        layers.SSA(16, 12).fit(x, y)
    with pytest.raises(InputError, match="at least 3 independent channels, and there are 2"):
        layers.SSA("paper").fit(x[:, :2], y)
