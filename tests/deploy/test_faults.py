"""A live signal with spikes, railed electrodes and empty chunks."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from bcinet import BCINetClassifier, InputError, StreamingDecoder
from bcinet.io.options import DatasetOptions
from bcinet.runs.prediction import predict
from tests.support import signals, writers

TRIALS = signals.trials()
X = signals.continuous(seed=1)[0][:, :2400]
SPAN = 448
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def model():
    keys = {"sfreq": 128, "tmin": -0.5, "ch_names": TRIALS.channels, "head": "ridge"}
    return BCINetClassifier(**keys, adapt=True).fit(TRIALS.x, TRIALS.y)


@pytest.fixture(scope="module")
def decoder(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("live") / "decoder.pt")
    return path


@pytest.fixture(scope="module")
def decide(decoder):
    stream = StreamingDecoder(decoder, hop=0.25, smoothing=1)

    def run(x, chunk=X.shape[1]):
        stream.reset()
        return [d for i in range(0, x.shape[1], chunk) for d in stream.push(x[:, i : i + chunk])]

    return run


def undecided(decisions):
    return [decision.label is None for decision in decisions]


def touching(decisions, start, stop):
    return [start < d.time * 128 < stop + SPAN for d in decisions]


def unmended(decisions, start, stop):
    """The spans that a fault touches, unless it fills over half of them."""
    overlaps = (min(d.time * 128, stop) - max(d.time * 128 - SPAN, start) for d in decisions)
    return [0 < overlap <= SPAN / 2 for overlap in overlaps]


def changed(value, start, stop, x=X):
    x = x.copy()
    x[0, start:stop] = value
    return x


@pytest.mark.parametrize("value", [1e30, -3e38, 1e300, np.inf, 1e20, 1e9, 1e4])
@pytest.mark.parametrize("start", [5, 1000])
def test_a_spike_counts_as_a_missing_sample(decide, value, start):
    x = X[:, : start + SPAN + 256]
    decisions, expected = (decide(changed(v, start, start + 1, x), 100) for v in (value, np.nan))
    assert undecided(decisions) == touching(decisions, start, start + 1)
    np.testing.assert_allclose(
        *([d.probabilities for d in decided] for decided in (decisions, expected))
    )


@pytest.mark.parametrize(
    "dead", [0, 187_500 - 0.022 * (np.arange(1000) % 3 == 0)], ids=["zeros", "rail"]
)
def test_a_dead_stretch_is_undecided_until_it_is_done_without(decide, dead):
    decisions = decide(changed(dead, 600, 1600))
    assert all(d.label is None for d in decisions if 600 + 128 <= d.time * 128 <= 600 + SPAN / 2)
    assert all(d.label for d in decisions if 600 + SPAN <= d.time * 128 <= 1600)
    assert decisions[0].label
    assert decisions[-1].label


@pytest.mark.parametrize("gain", [1e7, 1e30])
def test_a_burst_longer_than_the_span_leaves_no_trace(decide, gain):
    decisions, expected = (decide(changed(X[0, 600:1400] * g, 600, 1400)) for g in (gain, np.nan))
    assert undecided(decisions) == unmended(decisions, 600, 1400)
    assert np.isfinite([decision.probabilities for decision in decisions]).all()
    np.testing.assert_allclose(decisions[-1].probabilities, expected[-1].probabilities)


@pytest.mark.parametrize("gain", [1e15, 1e30])
def test_a_stream_that_starts_with_a_burst_recovers(decide, gain):
    decisions = decide(changed(X[0, :600] * gain, 0, 600))
    assert undecided(decisions) == unmended(decisions, 0, 600)
    assert np.isfinite([decision.probabilities for decision in decisions]).all()


# Spans end at multiples of 32, so these begin and end just inside and outside of one.
@pytest.mark.parametrize(
    ("rail", "start", "stop"),
    [(60, 1000, 1200), (-60, 1022, 1025), (60, 1022, 1057), (-300, 1023, 1028), (187500, 0, 600)],
)
def test_a_railed_electrode_is_undecided_as_in_predict(decide, decoder, rail, start, stop):
    x = changed(rail, start, stop)
    Path("x.csv").write_text("\n".join(writers.table(dict(zip(signals.CHANNELS, x, strict=True)))))
    table = predict(decoder, [Path("x.csv")], DatasetOptions(sfreq=128), hop=0.25, smoothing=1)
    offline = [row[table.columns.index("predicted")] for row in table.rows]
    for chunk in (1, 7, 2400):
        assert [d.label or "undecided" for d in decide(x, chunk)] == offline
    if stop - start >= 5:
        assert undecided(decisions := decide(x)) == unmended(decisions, start, stop)


def test_a_spike_does_not_hide_a_later_rail(decide):
    decisions = decide(changed(60, 1500, 1520, changed(1e30, 500, 501)))
    expected = np.logical_or(touching(decisions, 500, 501), touching(decisions, 1500, 1520))
    assert undecided(decisions) == expected.tolist()


def test_an_electrode_that_flips_between_its_rails_is_done_without(decide):
    decisions = decide(changed(np.where(np.arange(2400) % 16 < 8, 60, -60), 0, 2400))
    assert [d.label for d in decisions] == [d.label for d in decide(changed(np.nan, 0, 2400))]
    assert not any(undecided(decisions))


def test_a_stream_names_what_it_does_without_and_needs_half_of_its_channels(decoder):
    stream, x = StreamingDecoder(decoder, hop=1), changed(0, 0, 2400)
    assert not any(undecided(stream.push(x)))
    assert stream.missing == [TRIALS.channels[0]]
    x[:4] = 0
    assert undecided(stream.push(x))[-1]


def test_quantised_eeg_offsets_and_blinks_are_decided(decide):
    seconds = np.arange(X.shape[1]) / 128
    # Its peaks are flat for longer than a rail must be.
    slow = np.round((0.1 * X + 40 * np.sin(2 * np.pi * 0.5 * seconds)) / 4) * 4
    blink = X + 600 * np.exp(-(((seconds - 8) / 0.1) ** 2))
    for x in (np.round(X), np.round(X / 8) * 8, slow, blink, X + 5e4 + 300 * seconds):
        assert not any(undecided(decide(x)))


def test_an_empty_chunk_completes_nothing_and_changes_nothing(decoder, decide):
    stream, decisions = StreamingDecoder(decoder, hop=0.25, smoothing=1), []
    for chunk in np.split(X, 4, axis=1):
        for empty in ([], [[]], (), np.zeros((6, 0)), np.zeros((0, 6)), [[]] * 6):
            assert stream.push(empty) == []
        decisions += stream.push(chunk)
    assert [(d.time, *d.probabilities) for d in decisions] == [
        (d.time, *d.probabilities) for d in decide(X)
    ]
    with pytest.raises(InputError, match="as many for each channel"):
        stream.push([[1.0, 2.0]] * 5 + [[1.0]])


def test_the_estimator_refuses_a_trial_with_an_impossible_sample(model):
    x = TRIALS.x.copy()
    x[3, 0, 200] = -1e30
    for use in (model.predict, lambda x: clone(model).fit(x, TRIALS.y)):
        with pytest.raises(InputError, match=r"Trial 3 of X reaches 1e\+30"):
            use(x)
