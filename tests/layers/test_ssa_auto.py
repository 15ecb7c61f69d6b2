"""SSA's default rule, on simulated sources whose drift is known."""

import logging

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

from bcinet import InputError, layers

SAMPLES = 100


def course(kind, trials, count, rng):
    """The amplitudes (trials, count) of drifting sources."""
    time = np.linspace(0, 1, trials)[:, None]
    if kind == "ramp":
        return 1 + rng.uniform(4, 9, count) * time
    if kind == "step":
        return np.where(time > rng.uniform(0.3, 0.7, count), 5.0, 1.0)
    walk = rng.normal(size=(trials, count)).cumsum(0)
    return np.exp(0.8 * (walk - walk.mean(0)) / walk.std(0))


def mixed(amplitudes, rng):
    """The covariances of Gaussian sources of these amplitudes (trials, n), and the mixing."""
    size = amplitudes.shape[1]
    mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.5, 2, size)
    mixing += 0.1 * rng.normal(size=mixing.shape) / size**0.5
    x = mixing @ (amplitudes[..., None] * rng.normal(size=(*amplitudes.shape, SAMPLES)))
    return x @ x.swapaxes(1, 2) / SAMPLES, mixing


def drifting(seed=0, channels=12, count=2, kind="ramp", trials=144):
    """The first `count` sources drift."""
    rng = np.random.default_rng(seed)
    amplitudes = np.ones((trials, channels))
    amplitudes[:, :count] = course(kind, trials, count, rng)
    return *mixed(amplitudes, rng), rng.permutation(trials) % 2


def fitted(covariances, y, **arguments):
    ssa = layers.SSA(**arguments)
    ssa.fit_covariances(torch.tensor(covariances).float(), torch.tensor(y))
    return ssa


def degrees(rows, columns):
    return np.degrees(subspace_angles(rows.T, columns)).max()


def test_steady_sources_seldom_raise_an_alarm_however_erratic_their_trials():
    alarms = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        # So erratic that the epochs' power passes every margin, and only the shuffles can refuse.
        covariances, _ = mixed(rng.lognormal(0, 0.8, (72, 8)), rng)
        alarms += len(fitted(covariances, np.arange(72) % 2, seed=seed).removed_filters_) > 0
    # At a true rate of 5%, more than 10 happen once in 90 tries.
    assert alarms <= 10


def test_steady_signals_pass_unchanged():
    x = torch.randn(96, 8, 200, generator=torch.Generator().manual_seed(0))
    ssa = layers.SSA()
    ssa.fit(x, torch.arange(96) % 4)
    assert ssa(x).equal(x)
    assert np.array_equal(ssa.patterns_, np.eye(8))
    assert ssa.removed_filters_.shape == ssa.removed_patterns_.shape == (0, 8)
    assert torch.jit.script(ssa)(x).equal(x)


@given(
    st.integers(0, 1000),
    st.sampled_from([10, 22]),
    st.integers(1, 3),
    st.sampled_from(["ramp", "step", "walk"]),
)
def test_exactly_the_planted_sources_are_removed(seed, channels, count, kind):
    covariances, mixing, y = drifting(seed, channels, count, kind)
    ssa = fitted(covariances, y)
    assert ssa.projection.shape == (channels - count, channels)
    assert degrees(ssa.removed_patterns_, mixing[:, :count]) < 5
    assert degrees(ssa.filters_, np.linalg.inv(mixing)[count:].T) < 8


def test_thousands_of_trials_are_shuffled_in_parts_to_the_same_end():
    covariances, mixing, y = drifting(channels=8, trials=2011)
    assert fitted(covariances, y).removed_patterns_.shape == (2, 8)
    assert degrees(fitted(covariances, y).removed_patterns_, mixing[:, :2]) < 2


@pytest.mark.parametrize("n_stationary", ["auto", 10])
def test_the_removed_sources_are_described_strongest_first(n_stationary):
    rng = np.random.default_rng(0)
    amplitudes = np.ones((144, 12))
    amplitudes[:, 3], amplitudes[48:96, 7] = np.geomspace(1, 30, 144), 2.5
    covariances, mixing = mixed(amplitudes, rng)
    ssa = fitted(covariances, np.arange(144) % 2, n_stationary=n_stationary)
    filters, patterns, mean = ssa.removed_filters_, ssa.removed_patterns_, covariances.mean(0)
    assert degrees(patterns[:1], mixing[:, [3]]) < 5
    assert degrees(patterns[1:], mixing[:, [7]]) < 25
    np.testing.assert_allclose(filters @ mean @ filters.T, np.eye(2), atol=1e-4)
    np.testing.assert_allclose(ssa.filters_ @ ssa.patterns_.T, np.eye(10), atol=1e-4)
    # What is kept and what is removed add up to the signals.
    whole = ssa.patterns_.T @ ssa.filters_ + patterns.T @ filters
    np.testing.assert_allclose(whole, np.eye(12), atol=1e-4)


LABELS = {
    "mixed": np.random.default_rng(0).permutation(144) % 2,
    "two blocks": np.arange(144) // 72,
    "blocks of 12": np.arange(144) // 12 % 2,
    "one in eight": (np.random.default_rng(0).permutation(144) % 8 == 0).astype(int),
    "ever more of one": (np.random.default_rng(0).uniform(size=144) < np.linspace(0, 1, 144)) * 1,
    "numbered 3 and 7": 3 + 4 * (np.arange(144) % 2),
}


@pytest.mark.parametrize("order", LABELS)
@pytest.mark.parametrize("drift", [0, 1])
def test_a_difference_between_classes_is_kept(order, drift):
    rng, y = np.random.default_rng(1), LABELS[order]
    amplitudes = np.ones((144, 12))
    amplitudes[y == y.max(), 5] = 3
    amplitudes[:, 0] = np.exp(drift * np.sin(np.linspace(0, 8 * np.pi, 144) + 1))
    covariances, mixing = mixed(amplitudes, rng)
    ssa = fitted(covariances, y)
    assert len(ssa.removed_patterns_) == drift
    assert not drift or degrees(ssa.removed_patterns_, mixing[:, :1]) < 5


@pytest.mark.parametrize(("class_gain", "removed"), [(1.0, 1), (1.6, 0)])
def test_a_drifting_source_stays_if_it_tells_the_classes_apart(class_gain, removed):
    y, amplitudes = LABELS["mixed"], np.ones((144, 12))
    amplitudes[:, 0] = np.geomspace(1, 6, 144) * class_gain**y
    covariances, _ = mixed(amplitudes, np.random.default_rng(0))
    assert len(fitted(covariances, y).removed_filters_) == removed


@pytest.mark.parametrize("count", [0, 2])
def test_a_gain_that_all_channels_share_is_no_source(count):
    covariances, _, y = drifting(count=count)
    ssa = fitted(covariances * np.geomspace(1, 20, 144)[:, None, None], y)
    assert len(ssa.removed_filters_) == count


@pytest.mark.parametrize(
    ("channels", "growth", "removed"), [(22, 2.5, 1), (5, 2.5, 0), (5, 20, 1), (3, 20, 0)]
)
def test_fewer_channels_ask_for_more_drift(channels, growth, removed):
    amplitudes = np.ones((144, channels))
    amplitudes[:, 0] = np.geomspace(1, growth, 144)
    covariances, _ = mixed(amplitudes, np.random.default_rng(0))
    assert len(fitted(covariances, LABELS["mixed"]).removed_filters_) == removed


@pytest.mark.parametrize(("trials", "growth", "removed"), [(192, 3, 1), (32, 3, 0), (32, 30, 1)])
def test_fewer_trials_ask_for_more_drift(trials, growth, removed):
    amplitudes = np.ones((trials, 32))
    amplitudes[:, 0] = np.geomspace(1, growth, trials)
    covariances, _ = mixed(amplitudes, np.random.default_rng(0))
    assert len(fitted(covariances, np.arange(trials) % 2).removed_filters_) == removed


def test_at_most_half_of_the_sources_go():
    covariances, _, y = drifting(channels=12, count=9, kind="walk")
    assert len(fitted(covariances, y).removed_filters_) == 6


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_does_not_matter(unit):
    covariances, _, y = drifting()
    expected = fitted(covariances, y).projection
    torch.testing.assert_close(fitted(unit * covariances, y).projection, expected)


@pytest.mark.parametrize("count", [0, 2])
def test_an_average_reference_and_a_flat_trial_do_no_harm(count):
    covariances, mixing, y = drifting(count=count)
    reference = np.eye(12) - 1 / 12
    covariances[30] = 0
    ssa = fitted(reference @ covariances @ reference, y)
    assert ssa.projection.shape == (12 - count, 12)
    assert np.abs(ssa.filters_ @ reference @ mixing[:, :count]).max(initial=0) < 0.02


@pytest.mark.parametrize(
    ("trials", "channels", "arguments", "told"),
    [
        (144, 1, {}, "1 independent channels"),
        (144, 3, {}, "3 independent channels"),
        (6, 12, {}, "6 trials make 3 of 2"),
        (144, 12, {"trials_per_epoch": 200}, "144 trials make 0 of 200"),
        (144, 12, {"trials_per_epoch": 1}, "2 or more trials"),
    ],
)
def test_too_little_data_removes_nothing_and_says_so(caplog, trials, channels, arguments, told):
    covariances, _, y = drifting(channels=channels, count=1, trials=trials)
    with caplog.at_level(logging.INFO, "bcinet"):
        assert fitted(covariances, y, **arguments).projection.equal(torch.eye(channels))
    assert told in caplog.text


@pytest.mark.parametrize("n_stationary", [None, 0, "AUTO", "Paper", 9])
def test_signals_and_their_covariances_give_the_same_fit(n_stationary):
    x = torch.randn(96, 12, 100, generator=torch.Generator().manual_seed(0))
    x[:, 4] *= torch.linspace(1, 9, 96)[:, None]
    ssa, y = layers.SSA(n_stationary), np.arange(96) % 2
    ssa.fit(x, torch.tensor(y))
    assert len(ssa.projection) == (9 if n_stationary in ("Paper", 9) else 11)
    other = fitted((x @ x.mT / 100).numpy(), y, n_stationary=n_stationary)
    torch.testing.assert_close(other.state_dict(), ssa.state_dict())


def test_an_older_state_loads_without_the_removed_sources():
    covariances, _, y = drifting()
    source = fitted(covariances, y)
    loaded = layers.SSA()
    loaded.load_state_dict({"projection": source.projection, "patterns": source.patterns})
    assert torch.jit.script(loaded)(torch.eye(12)).equal(source.projection)
    assert not hasattr(loaded, "removed_filters_")
    assert not hasattr(loaded, "removed_patterns_")


def test_bad_input_is_named():
    covariances, _, y = drifting()
    with pytest.raises(InputError, match=r"n_stationary=most is not allowed\. Give auto, paper"):
        layers.SSA("most")
    with pytest.raises(InputError, match=r"shape \(144, 12, 12\) for 100 labels"):
        fitted(covariances, y[:100])
    covariances[3, 0, 0] = np.nan
    with pytest.raises(InputError, match="not finite"):
        fitted(covariances, y)
