"""Mock amplifiers, read through BrainFlow's and LSL's real drivers."""

import json
import subprocess
import sys
from threading import Event

import numpy as np
import pytest

from bcinet import InputError
from bcinet.config import compose
from bcinet.live import feed
from bcinet.live.recorder import Recorder
from bcinet.live.sources import Sources, board
from bcinet.live.sources.board import Board
from bcinet.live.timing import PackageCounter
from tests.conftest import ROOT
from tests.support import boards
from tests.support.boards import CYTON_STEP, Cyton

pytestmark = [
    pytest.mark.waits,
    pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals"),
]


@pytest.fixture(autouse=True)
def whatever_the_machines_speed(monkeypatch):
    monkeypatch.setattr(feed, "_HELD_UP", 60)


def numbers_in(chunks):
    return [number for numbers, _ in chunks for number in numbers]


def test_a_cytons_bursts_are_no_gaps_its_losses_are_and_cues_find_their_samples(tmp_path):
    cyton = Cyton(burst=120, lost=[*range(506, 516), *range(600, 856)])
    with cyton.plugged_in() as port:
        facts, chunks, breaks = boards.read(Board("cyton", port, None), 1439, CYTON_STEP)
    assert numbers_in(chunks) == [*range(506), *range(516, 600), *range(856, 1440)]
    assert breaks == [[505, 10], [599, pytest.approx(256, abs=25)]]
    recorder = Recorder(tmp_path / "run.vhdr", facts, "uV")
    for numbers, time in chunks:
        if numbers[0] >= 856:
            recorder.write(np.zeros((8, len(numbers))), time)
    assert recorder.sample_at(cyton.started + 1500 / 250) == pytest.approx(1500 - 856, abs=25)
    recorder.close()


def test_a_daisy_counts_in_twos():
    with Cyton(lost=range(400, 410)).plugged_in() as port:
        facts, chunks, breaks = boards.read(Board("cyton_daisy", port, None), 600, CYTON_STEP)
    assert (len(facts.channels), facts.sfreq) == (16, 125)
    assert set(np.diff(numbers_in(chunks)[1:])) == {2, 12}
    assert breaks == [[pytest.approx(399, abs=1), 5]]


@pytest.mark.parametrize(
    "cycle",
    [[0, *np.repeat(range(101, 201), 2)], np.repeat(range(100, 200), 2), np.repeat(range(100), 2)],
    ids=["firmware 2", "firmware 3", "firmware 3 with motion"],
)
def test_each_of_a_ganglions_ways_to_count_is_followed(cycle, tmp_path):
    table = np.zeros((4 * len(cycle), 15))
    table[:, 0], table[:, 13] = np.tile(cycle, 4), 1.7e9 + np.arange(len(table)) / 2000
    first = 2 * len(cycle) + len(cycle) % 2 + 50
    np.savetxt(tmp_path / "rows", np.delete(table, range(first, first + 6), 0), "%f", "\t")
    settings = {"file": str(tmp_path / "rows"), "master_board": "ganglion"}
    source, counter, lost = Board("playback_file", settings, None), PackageCounter(), []
    try:
        assert source.open().sfreq == 200
        while len(lost) < len(table) - 6:
            lost += counter.lost(source.read(30).counter).tolist()
    finally:
        source.close()
    assert {row: count for row, count in enumerate(lost) if count} == {first: 6}


def test_a_crown_and_a_unicorns_stream_go_on_with_stamps_in_other_units(isolating, tmp_path):
    words = [*isolating, sys.executable, "-m", "tests.support.boards", tmp_path]
    ended = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stderr
    (_, _, breaks), (facts, chunks, stream_breaks) = json.loads(ended.stdout)
    assert (breaks, stream_breaks) == ([[599, 10]], [])
    assert facts[1] == [f"ch{n}" for n in range(1, 9)]
    assert numbers_in(chunks)[:500] == list(range(500))


def test_commands_are_sent_as_typed_whenever_the_board_is_opened():
    commands = ["x1060110X, 'é'=$HOME", "~5"]
    cyton = Cyton(answers={commands[0].encode(): b"\xff\xfe"})
    with cyton.plugged_in() as port:
        text = f"brainflow:cyton,serial_port={port['serial_port']}"
        source = Sources(compose({}).dataset).make(text, None, commands=commands)
        for _ in range(2):
            facts = source.open()
            source.close()
    assert b"".join(cyton.heard).count(f"vd{''.join(commands)}b".encode()) == 2
    assert facts.sfreq == 500


def test_a_knight_gets_its_commands_while_it_streams(monkeypatch):
    monkeypatch.setattr(board, "_BETWEEN_COMMANDS", 0.1)
    # Before it streams, BrainFlow would wait for this answer.
    knight = Cyton(answers={b"chon_1_12": b"Failure"})
    with knight.plugged_in() as port:
        source = Board("neuropawn_knight", port, None, ["chon_1_12", "rldadd_1"])
        source.open()
        source.close()
    assert b"".join(knight.heard) == b"chon_1_12rldadd_1"


def test_a_refused_command_is_named_and_not_tried_again():
    cyton = Cyton(answers={b"x1X": b"Failure: too few chars$$$"})
    with cyton.plugged_in() as port, pytest.raises(InputError) as refused:
        list(feed.follow(Board("cyton", port, None, ["x1X"]), Event(), 60))
    assert "'x1X' was refused by the board cyton (Failure: too few chars)" in str(refused.value)
    assert b"".join(cyton.heard) == b"vdx1X"


@pytest.mark.parametrize(
    ("text", "command", "words"),
    [
        ("simulated", "x", "Only a BrainFlow board"),
        ("brainflow:synthetic", "", "is empty"),
        ("brainflow:synthetic", "a\0b", "no text"),
        ("brainflow:synthetic", "\udcff", "no text"),
    ],
)
def test_a_command_that_cannot_be_sent_is_refused(text, command, words):
    with pytest.raises(InputError, match=words):
        Sources(compose({}).dataset).make(text, None, commands=[command])
