"""Gaps, stalls and losses between a source and the commands."""

import io
import json
from threading import Event

import numpy as np
import pytest

from bcinet import CommandDecoder, InputError
from bcinet.live import decoding, feed
from bcinet.live.feed import Gaps
from bcinet.live.sources import AbsentError, LostError, eeg_among
from bcinet.progress import collected
from tests.support import live
from tests.support.live import FACTS, Scripted

SIGNAL, TRIALS = live.cued(1)
SHORT, NAMES = SIGNAL[:, : TRIALS[3][1]], [name for name, *_ in TRIALS[:3]]


@pytest.fixture(autouse=True)
def whatever_the_machines_speed(monkeypatch):
    monkeypatch.setattr(feed, "_RETRY", 0.01)
    monkeypatch.setattr(feed, "_HELD_UP", 60)


def gaps_in(stamps, chunk=10):
    gaps, starts = Gaps(250, "it"), range(0, len(stamps), chunk)
    return [(n + row, s) for n in starts for row, s in gaps.find(stamps[n : n + chunk])]


def jittered(stamps, seed=0):
    """As LSL stamps by default: each chunk by the time at which it was pushed."""
    late = np.random.default_rng(seed).exponential(0.01, len(stamps) // 10).clip(max=0.1)
    return stamps + late.repeat(10)


@pytest.mark.parametrize("seed", range(5))
def test_jitter_and_stamps_that_step_back_are_no_gap(seed):
    stamps = jittered(np.arange(50_000) / 250.1, seed)
    assert (np.diff(stamps) < 0).any()
    assert gaps_in(stamps) == []


def test_exact_stamps_show_a_single_lost_sample():
    stamps = 1.7e9 + np.delete(np.arange(2000), [1003, *range(1500, 1600)]) / 250
    assert gaps_in(stamps) == [(1003, pytest.approx(0.004, 0.01)), (1499, pytest.approx(0.4))]


@pytest.mark.parametrize(("lost", "within"), [(2.0, 0), (0.3, 0), (0.12, 500)])
def test_jittered_stamps_show_a_longer_gap(lost, within):
    ((row, seconds),) = gaps_in(jittered(np.arange(2000) / 250 + lost * (np.arange(2000) >= 1000)))
    assert 0 <= row - 1000 <= within
    assert seconds == pytest.approx(lost, abs=0.05)


def test_a_wrong_stated_rate_is_noted():
    with collected(notes := []):
        gaps_in(np.arange(5000) / 500)
    assert len(notes) == 1
    assert "states 250" in notes[0]
    assert "show 500" in notes[0]


def test_only_eeg_channels_are_taken_and_can_be_named():
    labels, types = ["c3", "", "AccX", "X9", "TRIGGER"], ["EEG", "eeg", "", "EOG", "EEG"]
    assert eeg_among(labels, types, None, "it") == ([0, 1], ("C3", "ch2"))
    assert eeg_among(labels, types, ["", " cz"], "it") == ([1], ("Cz",))
    assert eeg_among(labels, types, ["", "", "", "C4", ""], "it") == ([3], ("C4",))
    with pytest.raises(InputError, match="2 EEG channels: c3, ch2"):
        eeg_among(labels, types, ["C3"], "it")


def lines_of(self_paced, *steps):
    out = io.StringIO()
    decoding.decode(CommandDecoder(self_paced), Scripted(*steps), None, out, 0)
    return [json.loads(line) for line in out.getvalue().splitlines()]


def commands(lines):
    return [line["command"] for line in lines if line["command"]]


def faults(lines):
    return list(dict.fromkeys(line["fault"] for line in lines if line["fault"]))[1:]


def test_no_window_spans_a_gap(self_paced):
    cut = TRIALS[1][1] - 300
    stamps = np.arange(SHORT.shape[1]) / 128 + 2 * (np.arange(SHORT.shape[1]) >= cut)
    pairs = zip(np.array_split(SHORT, 40, axis=1), np.array_split(stamps, 40), strict=True)
    lines = lines_of(self_paced, FACTS, *pairs)
    stopped = [line["time"] for line in lines if line["fault"] == "2 s of signal are missing"]
    assert stopped[0] == cut / 128 + 2
    assert stopped[-1] - stopped[0] == 1.875
    assert commands(lines) == NAMES


def test_a_stream_that_returns_is_matched_anew(self_paced):
    turned = FACTS._replace(channels=FACTS.channels[::-1], unit="V")
    steps = FACTS, SHORT, LostError(), AbsentError(), turned, SHORT[::-1] / np.float32(1e6)
    lines = lines_of(self_paced, *steps)
    assert commands(lines) == NAMES * 2
    assert faults(lines) == [feed.LOST]


def test_a_stream_that_returns_without_a_channel_gives_no_commands(self_paced, capsys):
    other = FACTS._replace(channels=("Oz", *FACTS.channels[1:]))
    lines = lines_of(self_paced, FACTS, SHORT[:, :400], LostError(), other, SHORT)
    assert not commands(lines)
    assert "has no channel FC3" in lines[-1]["fault"]
    assert capsys.readouterr().out.count("has no channel FC3") == 1
    with pytest.raises(InputError, match="has no channel FC3"):
        lines_of(self_paced, other, SHORT)


def test_what_waited_through_a_stall_is_skipped(self_paced, monkeypatch):
    monkeypatch.setattr(feed, "_HELD_UP", 0.5)
    monkeypatch.setattr(feed, "_DRAINING", 0.0001)
    pieces = np.array_split(SHORT, 100, axis=1)
    lines = lines_of(self_paced, FACTS, *pieces, 0.6, SHORT, *pieces)
    assert faults(lines) == [feed.SILENT, feed.BEHIND]
    assert commands(lines) == NAMES * 2
    assert lines[-1]["time"] == pytest.approx(3 * SHORT.shape[1] / 128, abs=0.13)


def test_a_source_that_stays_silent_is_opened_anew(monkeypatch):
    monkeypatch.setattr(feed, "_GIVEN_UP", 0.01)
    assert list(feed.follow(Scripted(FACTS, 0.02, FACTS), Event()))[-2:] == [(feed.LOST, 0), FACTS]


def test_each_reason_why_a_source_does_not_open_is_given_once():
    absent, unfit = AbsentError("not yet"), InputError("two streams")
    source = Scripted(absent, absent, FACTS, LostError(), absent, unfit, unfit, FACTS)
    items = list(feed.follow(source, Event(), wait=60))
    assert items == [("not yet", 0), FACTS, (feed.LOST, 0), ("two streams", 0), FACTS]
    for error in (absent, unfit):
        with pytest.raises(InputError, match=str(error)):
            list(feed.follow(Scripted(error, FACTS), Event(), wait=-1))
