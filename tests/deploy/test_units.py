"""A signal from Python in another unit is converted, or is not decoded."""

import copy

import numpy as np
import pytest
import torch

from bcinet import BCINetClassifier, CommandDecoder, InputError, StreamingDecoder, load
from bcinet.functional.features import unit_factors
from bcinet.io import units
from tests.support import live, signals

TRAIN, TEST = signals.trials(0), signals.trials(1)
SIGNAL = signals.continuous(seed=1)[0][:, :2400]
CUED = 1e-6 * live.cued(2)[0][:, :1000]
each_unit = pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e6])


@pytest.fixture(scope="module")
def model():
    return BCINetClassifier(sfreq=128, tmin=-0.5, head="lda").fit(TRAIN.x, TRAIN.y)


@pytest.fixture(scope="module")
def path(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("units") / "decoder.pt")
    return path


@each_unit
def test_the_estimator_converts(model, factor):
    expected = copy.deepcopy(model).partial_fit(TEST.x, TEST.y).predict_proba(TEST.x)
    with pytest.warns(UserWarning, match="another unit"):
        converted = model.predict_proba(TEST.x * factor)
        updated = copy.deepcopy(model).partial_fit(TEST.x * factor, TEST.y)
    np.testing.assert_allclose(converted, model.predict_proba(TEST.x), atol=1e-4)
    np.testing.assert_allclose(updated.predict_proba(TEST.x), expected, atol=1e-4)


def test_the_estimator_refuses_what_no_unit_explains(model):
    with pytest.raises(InputError, match="same unit"):
        model.predict(TEST.x * 3e4)


@each_unit
def test_a_loaded_decoder_converts(path, factor):
    decoder = load(path)
    x = torch.from_numpy(TEST.x[..., 64 : 64 + decoder.n_times])
    for call in (decoder, decoder.logits):
        torch.testing.assert_close(call(x * factor), call(x), atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(torch.jit.script(decoder)(x), decoder(x))


@each_unit
def test_a_stream_converts(path, factor):
    with pytest.warns(UserWarning, match="another unit"):
        converted = StreamingDecoder(path, hop=1).push(SIGNAL * factor)
    expected = StreamingDecoder(path, hop=1).push(SIGNAL)
    assert [decision.label for decision in converted] == [decision.label for decision in expected]
    assert all(decision.label for decision in converted)


def test_a_stream_decides_nothing_that_no_unit_explains(path):
    with pytest.warns(UserWarning, match="nothing is decided"):
        assert not any(
            decision.label for decision in StreamingDecoder(path, hop=1).push(SIGNAL * 3e4)
        )


def test_a_flickering_rail_is_no_signal_in_another_unit(path):
    rail = 0.005 * np.random.default_rng(0).integers(2, size=(6, 1000))
    converted = StreamingDecoder(path, hop=1).push(np.hstack([rail, SIGNAL]))
    assert not any(decision.label for decision in converted[:4])
    assert converted[-1].label


@each_unit
def test_commands_convert(self_paced, factor):
    with pytest.warns(UserWarning, match="another unit"):
        converted = CommandDecoder(self_paced).push(CUED * factor)[-1]
    expected = CommandDecoder(self_paced).push(CUED)[-1]
    assert converted.time == expected.time
    np.testing.assert_allclose(converted.probabilities, expected.probabilities, atol=1e-2)


def test_no_command_comes_of_what_no_unit_explains(self_paced):
    with pytest.warns(UserWarning, match="nothing is decided"):
        ticks = CommandDecoder(self_paced).push(CUED * 3e4)
    assert all(tick.fault for tick in ticks)
    assert "check its unit" in ticks[-1].fault


@pytest.mark.parametrize("gain", [1, 0.3, 20, 1e-6, 4e-6, 1e-3, 300, 1e6])
def test_a_tensor_and_a_recording_are_given_the_same_factor(gain):
    level, x = units.level(TRAIN.x, 128), TEST.x * gain
    expected = units.conversion(units.UNKNOWN, units.level(x, 128), units.UNKNOWN, level, "it")
    factors = unit_factors(torch.from_numpy(x), 128, level)
    np.testing.assert_allclose(factors.median(), expected, rtol=1e-5)
