import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.tangentspace import tangent_space
from sklearn.linear_model import Ridge

from bcinet.functional import transfer
from bcinet.functional.covariance import covariance, delay_embed, upper_triangle
from bcinet.functional.transfer import Embedding
from bcinet.layers.recentre import Realign
from bcinet.transfer.sources import days_of
from bcinet.trials.cutting import shared_classes
from bcinet.trials.folds import come_in_blocks


def covariances(count=30, size=4, seed=0):
    return covariance(torch.tensor(np.random.default_rng(seed).normal(size=(count, 1, size, 60))))


def test_aligned_vectors_equal_pyriemanns_at_the_mean():
    matrices = covariances()
    expected = tangent_space(matrices[:, 0].numpy(), matrices.mean(0)[0].numpy())
    np.testing.assert_allclose(transfer.aligned_vectors(matrices)[0], expected, atol=1e-9)


def test_an_artefact_hardly_moves_the_mean():
    matrices = covariances()
    clean = transfer.mean_covariance(matrices)
    matrices[0, 0, 0, 0] *= 1e6
    assert (transfer.mean_covariance(matrices) - clean).abs().max() < 0.3


@given(st.integers(1, 3), st.sets(st.integers(0, 3), min_size=1))
def test_a_subsets_features_have_their_places_in_the_whole(delays, channels):
    x, picked = torch.tensor(np.random.default_rng(0).normal(size=(4, 50))), sorted(channels)
    whole, part = (upper_triangle(covariance(delay_embed(s, delays, 2))) for s in (x, x[picked]))
    places = transfer.places_in_vector(picked, Embedding(4, delays, 0.01))
    torch.testing.assert_close(whole[places], part)


@given(st.permutations(range(3)), st.integers(1, 3))
def test_weights_follow_their_channels_into_another_order(order, delays):
    rng, embedding = np.random.default_rng(0), Embedding(3, delays, 0.01)
    x, weights = torch.tensor(rng.normal(size=(3, 50))), rng.normal(size=embedding.n_features)
    moved = transfer.carried_over(torch.tensor(weights), embedding, embedding, list(order))
    old, new = (upper_triangle(covariance(delay_embed(s, delays, 1))) for s in (x, x[list(order)]))
    assert float(new @ moved) == pytest.approx(float(old.numpy() @ weights))


def test_weights_keep_their_frequency_at_another_rate():
    def toeplitz(hertz, embedding):
        times = torch.arange(embedding.delays).double() * embedding.lag
        return upper_triangle(torch.cos(2 * np.pi * hertz * (times[:, None] - times)))

    old, new = Embedding(1, 10, 3 / 250), Embedding(1, 10, 2 / 125)
    moved = transfer.carried_over(toeplitz(22, old), old, new, [0])
    assert max(range(8, 31), key=lambda hertz: float(toeplitz(hertz, new) @ moved)) == 22


def test_a_groups_weights_are_ridge_weights_that_vanish_without_a_shared_effect():
    rng = np.random.default_rng(0)
    labels = np.eye(2)[np.arange(400) % 2] - 0.5
    noise = rng.normal(size=(400, 12))

    def solved(signs):
        x = noise + np.repeat(signs, 100)[:, None] * labels[:, :1]
        sums = np.stack([x[rows].T @ labels[rows] for rows in np.split(np.arange(400), 4)])
        weights = transfer.group_ridge(*map(torch.tensor, (x.T @ x, sums, np.full(4, 100))), 30.0)
        return weights.numpy(), Ridge(30, fit_intercept=False).fit(x, labels).coef_

    weights, expected = solved([1, 1, 1, 1])
    np.testing.assert_allclose(weights, weights[0, 0] / expected[0, 0] * expected, atol=1e-9)
    assert weights[0, 0] / expected[0, 0] > 0.5
    assert not solved([1, -1, 1, -1])[0].any()


@pytest.mark.parametrize("size", [5, 60])
def test_the_posterior_is_a_ridge_on_what_the_prior_leaves(size, monkeypatch):
    monkeypatch.setattr(transfer, "_PENALTIES", (0, 0, 1))
    rng, y = np.random.default_rng(0), np.arange(30) % 3
    prior, labels = rng.normal(size=(3, size)) / 5, np.eye(3)[y] - 1 / 3
    x = (rng.normal(size=(30, size)) + labels @ prior) / size**0.5
    x -= x.mean(0)
    solution = transfer.ridge_from_prior(*map(torch.tensor, (x, y, prior)))
    start = solution.trust * x @ prior.T
    expected = solution.trust * prior + Ridge(1).fit(x, labels - start).coef_
    np.testing.assert_allclose(solution.weight, expected, atol=1e-8)
    without_first = Ridge(1).fit(x[1:], (labels - start)[1:]).predict(x[:1])[0] + start[0]
    np.testing.assert_allclose(solution.held_out[0], without_first + labels[0] / 29, atol=1e-8)


def test_realigned_signals_get_the_training_covariance_from_earlier_trials_alone():
    torch.manual_seed(0)
    x, layer = torch.randn(120, 3, 200), Realign(3, memory=20)
    layer.fit(x)
    drifted = (torch.eye(3) + torch.tensor([[0.5, 0.3, 0], [0.3, -0.4, 0], [0, 0, 0.6]])) @ x
    aligned, _ = layer.step(drifted, layer.initial_state())
    torch.testing.assert_close(aligned[0], drifted[0], atol=1e-4, rtol=0)
    torch.testing.assert_close(covariance(aligned[80:]).mean(0), layer.mean, atol=0.06, rtol=0)
    first, state = layer.step(drifted[:50], layer.initial_state())
    torch.testing.assert_close(torch.cat([first, layer.step(drifted[50:], state)[0]]), aligned)


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        (["Left", "imagery/right", "feet"], {"Left": "left_hand", "imagery/right": "right_hand"}),
        (["left_foot", "Right Fist"], {"Right Fist": "right_hand"}),
        (["left", "left_hand"], {"left_hand": "left_hand"}),
    ],
)
def test_classes_match_by_meaning(theirs, expected):
    assert shared_classes(theirs, ["left_hand", "right_hand"]) == expected


def test_a_day_without_every_class_joins_its_neighbour():
    days, y = np.repeat(list("abcd"), 4), np.array([0, 1, 0, 1] + [0] * 4 + [1, 0] * 2 + [1] * 4)
    assert [len(rows) for rows in days_of(days, y)] == [4, 12]


@pytest.mark.parametrize(
    ("y", "expected"),
    [([0] * 5 + [1] * 5, True), ([0] * 20 + [1] + [0] * 19, False), ([0, 1] * 9, False)],
)
def test_a_common_class_is_no_block(y, expected):
    assert come_in_blocks(np.array(y)) is expected


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [1, 0, 2, 3], [1, 0, 3, 2], [2, 0, 1, 3]])
def test_exchanged_classes_are_found_whatever_the_scores_scale_and_bias(order):
    y, noise = torch.arange(60) % 4, np.random.default_rng(0).normal(0, 0.3, (60, 4))
    scores = torch.eye(4)[order][y] + torch.tensor(noise)
    assert transfer.class_order(1e-3 * scores + torch.arange(4), y) == order


@pytest.mark.parametrize(("size", "effect", "most"), [(6, 0.5, 3), (20, 0.5, 0), (40, 0, 5)])
def test_honest_labels_are_seldom_taken_for_mirrored(size, effect, most):
    """Of 200 people. An effect of 0.5 is an accuracy of 69%."""
    y, rng = torch.arange(size) % 2, np.random.default_rng(0)
    scores = torch.tensor(rng.normal(size=(200, size))) + effect * (2 * y - 1)
    orders = [transfer.class_order(torch.stack([-row, row], 1), y) for row in scores]
    assert orders.count([1, 0]) <= most


@pytest.mark.parametrize(("balance", "expected"), [(False, 0.1), (True, 0.5)])
def test_a_rare_class_is_answered_as_often_as_a_common_one(balance, expected):
    rng, y = np.random.default_rng(0), torch.tensor([0] * 80 + [1] * 16 + [0, 1] * 100)
    shares = []
    for x in torch.tensor(rng.normal(size=(20, len(y), 60))) / 8:
        x[:, :4] += 0.1 * y[:, None]
        fit = transfer.ridge_from_prior(x[:96], y[:96], torch.zeros(2, 60), balance=balance)
        shares.append(float((x[96:] @ fit.weight.T + fit.bias).argmax(1).float().mean()))
    assert np.mean(shares) == pytest.approx(expected, abs=0.1 - 0.05 * balance)


def test_centred_days_do_not_give_left_out_labels_away():
    rng, y, days = np.random.default_rng(0), torch.arange(48) % 2, torch.arange(48) // 6
    x = torch.tensor(rng.normal(size=(8, 6, 400))) / 20
    x = (x - x.mean(1, keepdim=True)).flatten(0, 1)
    errors = []
    for numbers in (None, days):
        fit = transfer.ridge_from_prior(x, y, torch.zeros(2, 400), 0.01, days=numbers)
        errors.append(float((fit.held_out.argmax(1) != y).float().mean()))
    assert errors[0] == 0
    assert errors[1] == pytest.approx(0.5, abs=0.2)
