"""bcinet-live DECODER, on sources that open no socket."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import resample_poly

from bcinet import CommandDecoder
from bcinet.datasets.participant import CHANNELS, SFREQ, Participant
from bcinet.live import feed, lsl
from tests.support import live


@pytest.fixture
def lines(command, self_paced, monkeypatch):
    # A busy machine must not make it skip ahead.
    monkeypatch.setattr(feed, "_HELD_UP", 60)

    def run(source, *options, decoder=self_paced):
        ended = command("live", decoder, "--source", source, *options)
        assert ended.status == 0, ended.err
        return [json.loads(line) for line in ended.out.splitlines()]

    return run


def test_a_file_gives_the_same_commands_live_as_in_predict(lines, command, self_paced, tmp_path):
    x = resample_poly(live.cued(1)[0][::-1, :5000], 125, 64, axis=1)
    x[5, 2000:2100] = 5000
    facts = live.FACTS._replace(channels=live.FACTS.channels[::-1], sfreq=250)
    path = live.record(tmp_path / "other.vhdr", x, facts=facts)
    command("predict", self_paced, path, "--commands")
    rows = csv.DictReader(Path("other_commands.csv").read_text().splitlines())
    wanted = [(float(row["time"]), row["command"]) for row in rows]
    for speed in ("inf", 100):
        records = lines(f"file:{path}", "--speed", speed)
        assert [(line["time"], line["command"]) for line in records if line["command"]] == wanted
    assert len(wanted) >= 3
    assert any("C3" in str(line["fault"]) for line in records)


def test_the_simulated_participant_takes_the_movements_in_turn(lines):
    records = lines("simulated", "--speed", "inf", "--seed", 0, "--seconds", 33)
    assert [line["command"] for line in records if line["command"]] == ["left", "right"] * 2
    assert records[-1]["time"] == 33
    assert all(line["simulated"] for line in records)
    assert list(records[-1]["probabilities"]) == ["left", "right", "rest"]


def test_the_pretrained_start_tells_the_simulated_participants_hands_apart(lines, tmp_path):
    quiet, path = Participant(1).signal(round(30 * SFREQ)), tmp_path / "decoder.pt"
    CommandDecoder.start(quiet, CHANNELS, SFREQ, ["left", "right"], simulated=True).save(path)
    records = lines("simulated", "--speed", "inf", "--seed", 0, "--seconds", 33, decoder=path)
    given = [(line["time"], line["command"]) for line in records if line["command"]]
    firsts = [next(name for time, name in given if time > cue) for cue in (4, 12, 20, 28)]
    assert firsts == ["left", "right"] * 2


@pytest.mark.slow
def test_a_brainflow_board_is_decoded_under_the_names_given(lines):
    names = ",".join([*live.FACTS.channels, *[""] * 7])
    records = lines("brainflow:synthetic", "--channels", names, "--seconds", 3)
    assert records[-1]["fault"] is None
    assert np.sum(list(records[-1]["probabilities"].values())) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--source", "radio"], "lsl, lsl:NAME"),
        (["--source", "file:none.edf"], "no file none.edf"),
        (["--source", "brainflow:cytn"], "Did you mean cyton?"),
        (["--source", "brainflow:synthetic,port=1"], "serial_port"),
        (["--source", "brainflow:synthetic"], "has no channel FC3"),
        (["--source", "brainflow:synthetic", "--speed", 2], "its own pace"),
        (["--source", "simulated", "--speed", 0], "--speed"),
        (["--source", "simulated", "--threshold", 2], "--threshold"),
        (["--source", "simulated", "--folder", "here"], "Add --page"),
    ],
)
def test_bad_input_is_refused(command, self_paced, options, words):
    ended = command("live", self_paced, *options)
    assert (ended.status, ended.out) == (1, "")
    assert words in ended.err.splitlines()[-1]


def test_a_missing_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp.web", None)
    command("live", "--port", 0).refused('".[live]"')


def test_lsl_keeps_the_users_session_and_none_of_their_peers(monkeypatch, command, self_paced):
    monkeypatch.setenv("LSLAPICFG", "own.cfg")
    config = "[lab]\nSessionID = ours\n KnownPeers = {far}\n[multicast]\nTTLOverride = 9\n[ports]\n"
    Path("own.cfg").write_text(config + "BasePort = 17000")
    settings = lsl.local_settings()
    assert "SessionID = ours" in settings
    assert "BasePort = 17000" in settings
    assert "ResolveScope = machine" in settings
    assert "far" not in settings
    assert "TTL" not in settings
    Path("own.cfg").write_text(config + "BasePort = many")
    with pytest.raises(lsl.InputError, match=r"own\.cfg cannot be read"):
        lsl.local_settings()
