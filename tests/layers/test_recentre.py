"""The layers that follow a recording, on simulated features and signals."""

import pytest
import torch

from bcinet import layers
from bcinet.layers.gains import Gains
from tests.support import signals


def features(y, seed, classes=2):
    noise = torch.randn(len(y), 12, generator=torch.Generator().manual_seed(seed))
    return noise + 2.5 * torch.eye(12)[:classes][y]


def fitted(classes=2, y=None):
    y = torch.arange(120) % classes if y is None else y
    layer = layers.Recentre(12)
    layer.fit(features(y, 0, classes), y)
    return layer


def accuracy(x, y, classes=2):
    return float((x[:, :classes].argmax(1) == y).float().mean())


@pytest.mark.parametrize("size", [2, 12, 1000])
def test_a_shift_of_any_size_is_followed_from_the_first_trials(size):
    y = torch.arange(60) % 2
    x = features(y, 1)
    errors = (fitted()(x + size * torch.linspace(-1, 1, 12)) - x).square().mean(1).sqrt()
    assert errors[5:].max() < 0.7
    assert errors[30:].mean() < 0.3


@pytest.mark.parametrize("classes", [2, 3, 4])
@pytest.mark.parametrize("block", [20, 120])
def test_a_block_of_one_class_is_no_drift(classes, block):
    y = torch.arange(480) // block % classes
    x = features(y, 1, classes)
    assert accuracy(fitted(classes)(x), y, classes) > accuracy(x, y, classes) - 0.02


def test_a_shift_toward_one_class_is_drift_while_the_classes_come_mixed():
    y = torch.randperm(120, generator=torch.Generator().manual_seed(0)) % 2
    x = features(y, 1) + torch.tensor([1.5, -1.5, *[0] * 10])
    assert accuracy(x, y) < 0.75 < 0.88 < accuracy(fitted()(x), y)


def test_a_rare_training_class_does_not_move_the_centre():
    layer = fitted(y=(torch.arange(600) % 6 == 0).long())
    torch.testing.assert_close(layer.mean[:2], torch.full((2,), 1.25), atol=0.2, rtol=0)


@pytest.mark.parametrize("trial", [0, 20])
def test_an_artefact_hardly_moves_the_later_trials(trial):
    x = features(torch.arange(40) % 2, 1)
    damaged = x.index_fill(0, torch.tensor(trial), 500)
    assert (fitted()(damaged) - fitted()(x))[trial + 3 :].abs().max() < 0.6


def test_leading_axes_are_separate_problems():
    y = torch.stack([torch.arange(40) % 2, torch.arange(40) // 20])
    x, later = torch.stack([features(row, 0) for row in y]), 1 + features(y[0], 1)
    together, alone = layers.Recentre(12), layers.Recentre(12)
    together.fit(x, y)
    alone.fit(x[1], y[1])
    torch.testing.assert_close(together(later.expand(2, -1, -1))[1], alone(later))


def gains_for(x):
    layer = Gains(x.shape[1], x.shape[2], signals.SFREQ)
    layer.fit(layer.levels(x), [torch.arange(len(x))], x)
    return layer


TRAIN, TEST = (torch.from_numpy(signals.trials(seed).x) for seed in (0, 1))


@pytest.mark.parametrize(
    ("layer", "x"),
    [(fitted(), 1 + features(torch.arange(48) % 2, 1)), (gains_for(TRAIN), 3 * TEST)],
    ids=["features", "gains"],
)
def test_no_trial_depends_on_a_later_one_or_on_the_chunks(layer, x):
    state, outputs = layer.initial_state(), []
    for chunk in x.split([1, 1, 5, 41]):
        output, state = layer.step(chunk, state)
        outputs.append(output)
    torch.testing.assert_close(torch.cat(outputs), layer.step(x, layer.initial_state())[0])


@pytest.mark.parametrize("gains", [[2.5, 1, 1, 1, 1, 1], [1, 0.3, 1, 4, 1, 1], [20] * 6])
def test_gains_are_undone(gains):
    layer, gains = gains_for(TRAIN), torch.tensor(gains)[:, None]
    factors, _ = layer.factors(layer.levels(gains * TEST), layer.initial_state())
    assert (factors * gains).log().abs().max() < 0.3
    assert (factors * gains)[10:].log().abs().max() < 0.1


@pytest.mark.parametrize("fault", [0, 1e-4, 100, torch.nan])
def test_ordinary_trials_and_a_broken_channel_are_left_as_they_are(fault):
    layer, x = gains_for(TRAIN), TEST.clone()
    x[:, 2] *= fault
    factors, state = layer.factors(layer.levels(x), layer.initial_state())
    assert (factors[3:] == 1).all()
    assert state.isfinite().all()


def test_channels_that_add_up_to_zero_still_do():
    train, test = TRAIN, TEST * torch.tensor([3.0, 1, 1, 1, 1, 1])[:, None]
    train, test = (x - x.mean(1, keepdim=True) for x in (train, test))
    layer = gains_for(train)
    assert layer.step(test, layer.initial_state())[0].sum(1).abs().max() < 1e-3


def test_a_rare_class_in_the_later_trials_is_no_drift():
    y = (torch.arange(240) % 6 == 0).long()
    x = features(y, 1)
    assert (fitted()(x) - x)[:, :2].abs().mean() < 0.1


def test_a_shift_smaller_than_a_class_is_followed_where_the_classes_have_come_closer():
    y, layer = torch.arange(600) % 4, layers.Recentre(12)
    layer.fit(features(y, 0, 4) + 3 * torch.eye(12)[y], y)
    x = features(y[:200], 1, 4) + 2 * torch.eye(12)[y[:200]]
    x += layer.mean - x.mean(0)
    shift = torch.tensor([1.5, -1.0, 0, -0.5, *[0.5] * 8])
    assert (layer(x + shift) - x)[50:].mean(0).norm() < 0.3 * shift.norm()
