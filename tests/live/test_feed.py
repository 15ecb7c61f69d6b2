"""Gaps, stalls and losses between a source and the commands."""

import io
import json
from threading import Event

import numpy as np
import pytest

from bcinet import CommandDecoder, InputError
from bcinet.live import decoding, feed
from bcinet.live.sources import AbsentError, LostError
from tests.support import live
from tests.support.live import FACTS, Scripted

SIGNAL, TRIALS = live.cued(1)
SHORT, NAMES = SIGNAL[:, : TRIALS[3][1]], [name for name, *_ in TRIALS[:3]]


@pytest.fixture(autouse=True)
def whatever_the_machines_speed(monkeypatch):
    monkeypatch.setattr(feed, "_RETRY", 0.01)
    monkeypatch.setattr(feed, "_HELD_UP", 60)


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


def test_a_burst_that_is_read_in_parts_is_no_gap():
    stamps = np.arange(640) // 64 * 0.5
    cuts = sorted({*range(64, 640, 64), *range(67, 640, 64), *range(80, 640, 64)})
    parts = zip(np.split(SIGNAL[:, :640], cuts, axis=1), np.split(stamps, cuts), strict=True)
    _, *chunks = feed.follow(Scripted(FACTS, *parts), Event())
    assert all(isinstance(chunk, feed.Chunk) for chunk in chunks)
    np.testing.assert_array_equal(np.hstack([chunk.signal for chunk in chunks]), SIGNAL[:, :640])


def test_a_channel_that_is_left_out_reaches_the_decoder_as_zeros(self_paced):
    noisy, zeros = SHORT[:, :1024].copy(), SHORT[:, :1024].copy()
    noisy[0], zeros[0] = 5 * noisy[0, ::-1], 0
    outcomes = []
    for signal, left_out in ((noisy, FACTS.channels[:1]), (zeros, ())):
        taker = decoding.Decoding(CommandDecoder(self_paced), left_out)
        taker.take(FACTS)
        outcomes.append(taker.take(feed.Chunk(signal, 0.0))[-1].evidence)
    assert noisy[0].any()
    assert outcomes[0].tolist() == outcomes[1].tolist()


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
