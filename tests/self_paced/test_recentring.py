"""Scores against their recent rest, and the threshold that this makes possible."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bcinet import CommandDecoder
from bcinet.datasets.participant import CHANNELS, SFREQ, Participant
from bcinet.self_paced import threshold
from bcinet.self_paced.baseline import Baseline
from tests.support import live

BASELINE = Baseline(0.125, 1.5)


def logits(count=400, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 3)).astype(np.float32)


def test_a_score_is_measured_against_a_low_quantile_in_units_of_its_noise():
    z = logits()
    scores = (z[:, :2] - z[:, 2:])[-242:]
    rest = np.maximum(np.sort(scores, 0)[72], np.sort(scores[-81:], 0)[8])
    # A mean of 12 hops of white noise has the standard deviation of its changes times root 6.
    noise = np.median(abs(np.diff(scores, axis=0)).mean(1)) * 6**0.5 / 0.6745 * (1 + 4 / 241)
    wanted = special.softmax([*1.5 * ((scores[-1] - rest) / noise - 2.5), 0])
    np.testing.assert_allclose(BASELINE.probabilities(z)[-1], wanted, rtol=1e-4)


@given(
    gain=st.floats(0.1, 10), offsets=st.tuples(*[st.floats(-5, 5)] * 3), stop=st.integers(1, 400)
)
def test_it_ignores_a_scale_and_offsets_and_reads_nothing_later(gain, offsets, stop):
    changed = (gain * logits()[:stop] + np.array(offsets)).astype(np.float32)
    wanted = BASELINE.probabilities(logits())[:stop]
    np.testing.assert_allclose(BASELINE.probabilities(changed), wanted, atol=1e-3)


def test_nothing_older_than_its_memory_leaves_a_trace():
    z = logits()
    z[:100], z[100:150] = 1e3 * logits(100, seed=1), np.nan
    spoilt, clean = (BASELINE.probabilities(rows) for rows in (z, logits()))
    assert np.isnan(spoilt[100:150]).all()
    assert np.array_equal(spoilt[-8:], clean[-8:])
    assert np.array_equal(BASELINE.probabilities(z, last=8), clean[-8:])


@pytest.mark.slow
def test_five_minutes_of_rest_keep_to_the_rate_and_spoil_no_later_trial():
    rest, (signal, trials) = Participant(5).signal(round(330 * SFREQ)), live.cued(1)
    quiet, rest = np.hsplit(rest, [round(30 * SFREQ)])
    decoder = CommandDecoder.start(quiet, CHANNELS, SFREQ)
    false = sum(bool(tick.command) for tick in decoder.push(rest))
    # The asked 1.5 a minute give 7.5, and a Poisson count passes 11 once in 13 times.
    assert false <= 11
    signal, trials = signal[:, : trials[8][1]], trials[:8]
    given = [(tick.time - 300, tick.command) for tick in decoder.push(signal) if tick.command]
    for name, start, length in trials:
        assert name in [c for time, c in given if 0 < time * SFREQ - start < length + SFREQ]


def test_a_false_command_raises_the_threshold_and_misses_lower_it_only_so_far():
    record = {"false": 0, "rest_minutes": 0.0, "lowest": 0.6}
    commands = {"threshold": 0.6, "false_per_minute": 1.5, "learning": record}
    raised = threshold.follow(commands, 2, 0.1, is_missed=False)
    assert special.logit(raised) == pytest.approx(special.logit(0.6) + 0.4, abs=1e-4)
    assert threshold.follow(commands, 0, 0.1, is_missed=True) == raised
    lowered = [threshold.follow(commands, 0, 2, is_missed=True) for _ in range(6)]
    assert raised > lowered[0] > lowered[-1] == 0.6
