"""The signal check, the cues, and the file that they are written to."""

import random
import shutil
from collections import Counter

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bcinet import InputError
from bcinet.io import cues
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import SIMULATED
from bcinet.live.feed import Monitor, verdicts
from bcinet.live.folder import Folder
from bcinet.live.game import Game
from bcinet.live.recorder import CuedRun, Recorder, balanced_order, movements_of
from tests.conftest import ROOT
from tests.support import live
from tests.support.live import FACTS

SIGNAL, _ = live.cued(0)


@pytest.mark.parametrize(("factor", "unit"), [(1, "uV"), (1e-6, "unknown"), (1e-6, "uV")])
def test_each_electrode_gets_its_verdict(factor, unit):
    x = SIGNAL[:, :256].copy()
    x[0], x[1], x[2] = 0, 187_500, x[2].clip(max=np.median(x[2]))
    x[3] *= 10
    x[4] += 300 * np.sin(2 * np.pi * 50 * np.arange(256) / 128)
    x[5, 9], x[6] = np.nan, x[6] + 20_000
    monitor = Monitor(FACTS._replace(unit=unit))
    monitor.push(x * np.float32(factor))
    assert monitor.judge() == [
        "flat",
        "railed",
        "railed",
        "noisy",
        "noisy",
        "railed",
        *["good"] * 3,
    ]


def test_a_page_gets_each_point_of_the_traces_once():
    monitor = Monitor(FACTS)
    monitor.push(SIGNAL[:, :100])
    first, seen = monitor.traces((Monitor(FACTS), 50)), (monitor, monitor.count)
    monitor.push(SIGNAL[:, 100:130])
    second = monitor.traces(seen)
    assert (first["anew"], second["anew"]) == (True, False)
    assert first["rows"][0] + second["rows"][0] == monitor.traces(None)["rows"][0]
    assert len(second["rows"][0]) == 30


def test_real_electrodes_over_the_motor_cortex_are_good(shared):
    marks = Counter()
    for path in sorted(shared.glob("physionet/**/*R04.edf"))[::3]:
        recording = open_recording(path, DatasetOptions())
        rows = [recording.names.index(name) for name in FACTS.channels]
        for start in range(0, 16_000, 2000):
            marks.update(verdicts(recording.signal[rows, start : start + 320] * 1e6, 160))
    assert marks["good"] > 0.9 * marks.total() > 0


def test_mne_and_bcinet_read_a_recording_with_its_names_as_text(tmp_path):
    names = ("C3", "a,b %s", "=1+1; <b>é", *FACTS.channels[4:], "Oz")
    trials = [(name, 300 * n, 200) for n, name in enumerate(["<i>x</i>", "a/b, c"] * 2)]
    path = live.record(tmp_path / "r.vhdr", SIGNAL, trials, FACTS._replace(channels=names))
    raw, recording = mne.io.read_raw(path, verbose="error"), open_recording(path, DatasetOptions())
    assert raw.ch_names == recording.names == list(names)
    assert raw.info["sfreq"] == 128
    np.testing.assert_allclose(raw.get_data() * 1e6, SIGNAL, rtol=1e-6)
    assert list(raw.annotations.description[-2:]) == ["Comment/<i>x</i>", "Comment/a/b, c"]
    assert list(zip(*recording.cues()[:3], strict=True))[-4:] == trials
    assert SIMULATED in recording.remarks


def test_a_recording_of_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/recording_format_1", tmp_path / "copy")
    recording = open_recording(path := folder / "run-001.vhdr", DatasetOptions())
    assert recording.signal.shape == (3, 1280)
    assert recording.bad_spans == [(6, 7)]
    assert recording.breaks == [1000]
    assert {"left", "rest"} <= set(recording.cues().codes)
    assert SIMULATED in recording.remarks
    path.write_text(path.read_text("utf-8").replace("format 1", "format 2"), "utf-8")
    with pytest.raises(InputError, match="format 2, which is newer"):
        open_recording(path, DatasetOptions())


def test_a_recording_opens_although_its_last_sample_is_cut_short(tmp_path):
    data = live.record(tmp_path / "r.vhdr", SIGNAL).with_suffix(".eeg")
    data.write_bytes(data.read_bytes()[:-5])
    assert open_recording(data, DatasetOptions()).signal.shape[1] == SIGNAL.shape[1] - 1


def test_no_recording_is_overwritten(tmp_path):
    (tmp_path / "run-007.vmrk").write_text("mine")
    with pytest.raises(FileExistsError):
        Recorder(tmp_path / "run-007.vhdr", FACTS, "uV")
    (recorder := Folder(tmp_path).new_recorder(FACTS, "uV", 1)).close()
    assert recorder.path.name == "run-008.vhdr"
    assert (tmp_path / "run-007.vmrk").read_text() == "mine"


@given(st.integers(1, 50), st.integers())
def test_the_order_is_balanced_throughout(each, seed):
    order = balanced_order("abc", each, random.Random(seed))
    assert Counter(order) == dict.fromkeys("abc", each)
    assert all(abs(order[:n].count("a") - order[:n].count("b")) <= 2 for n in range(len(order)))


@pytest.mark.parametrize("text", ["", "a,b,c,d,e", "left,Left", "left,rest", "go,stop", "1,2"])
def test_names_that_a_recording_would_misread_are_refused(text):
    with pytest.raises(InputError, match="such as"):
        movements_of(text)


class Stage:
    """A clock that starts at 100 s, a source, and a page that shows a screen `late` seconds on."""

    def __init__(self, path, order, late):
        self.now, self.late, self.seen, self.recorder = 100.0, late, [], Recorder(path, FACTS, "uV")
        self.run = CuedRun(self.recorder, order, 1, random.Random(0), self.now)

    def play(self, until):
        while not until():
            self.now += 1 / 16
            # The samples arrive a quarter of a second after they were taken.
            self.recorder.write(SIGNAL[:, self.recorder.count :][:, :8], self.now - 0.25)
            screen = self.run.screen
            if screen.shown is None and self.now >= screen.asked + self.late + 0.125:
                self.run.shown(screen.number, self.now - 0.125, self.now)
                self.seen += [(screen.name, self.now - 0.125)] * bool(screen.name)
            self.run.advance(self.now)

    def recording(self):
        self.run.close(self.now)
        return open_recording(self.recorder.path, DatasetOptions())


def test_a_marker_lies_where_the_cue_was_shown_and_not_where_it_was_asked_for(tmp_path):
    stage = Stage(tmp_path / "r.vhdr", ["left", "rest"], late=0.5)
    stage.play(lambda: stage.run.is_finished)
    first_sample = 100 + 1 / 128 - 0.25
    wanted = [(name, round((time - first_sample) * 128), 576) for name, time in stage.seen]
    assert list(zip(*stage.recording().cues()[:3], strict=True))[-2:] == wanted


def test_a_trial_that_a_pause_cuts_short_is_bad_and_comes_again(tmp_path):
    stage = Stage(tmp_path / "r.vhdr", ["left", "right"], late=0)
    stage.play(lambda: stage.now > 106)
    stage.run.pause("why", stage.now)
    stage.play(lambda: stage.now > 110)
    stage.run.resume(stage.now)
    stage.play(lambda: stage.run.is_finished)
    recording = stage.recording()
    assert sorted(code for code in recording.cues().codes if code.islower()) == ["left", "right"]
    assert recording.bad_spans == [
        pytest.approx((stage.seen[0][1] - 99.75, 110.06 - 99.75), abs=0.02)
    ]


def test_a_page_that_shows_nothing_pauses_the_run(tmp_path):
    stage = Stage(tmp_path / "r.vhdr", ["left"], late=60)
    stage.play(lambda: stage.run.paused)
    assert stage.now < 103
    assert "left" not in stage.recording().cues().codes


@pytest.mark.parametrize("names", [["feet"], ["left_hand", "right_hand"], list("abcde")])
def test_every_star_can_be_fetched_in_two_commands(names):
    game = Game(names, random.Random(0))
    for _ in range(40):
        game.command(game.best_move)
    assert game.stars >= 20


def test_a_recordings_cues_are_its_classes_whatever_their_order(tmp_path):
    # In another file, a code that comes between every two others would be the trials' start.
    names = ["feet", "left", "feet", "right"] * 3
    trials = [(name, 300 * n, 250) for n, name in enumerate([*names, "rest", "rest"])]
    recording = open_recording(live.record(tmp_path / "r.vhdr", SIGNAL, trials), DatasetOptions())
    assert list(cues.guess([recording.cues()])) == ["feet", "left", "rest", "right"]
