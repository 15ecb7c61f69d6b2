"""What a crash, a stalled stream or a refused file leaves in a person's folder."""

import json
import os
import shutil
from pathlib import Path

import pytest

from bcinet import CommandDecoder, InputError
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.live import loop, recorder
from bcinet.live.feed import SILENT, Break
from bcinet.live.folder import Folder, Origin, Training, earlier_folders
from bcinet.live.journal import CUED, Plan
from bcinet.self_paced.trigger import Tick
from tests.conftest import ROOT
from tests.support import live
from tests.support.sitting import HANDS, Sitting, cues_in


def cued(tmp_path, order=("left", "right")):
    return Sitting(Folder(tmp_path / "anna"), Plan(CUED, HANDS, order))


@pytest.mark.parametrize("seconds", [0.4, 3.9])
def test_a_kill_in_a_cue_leaves_it_bad_and_owed(tmp_path, seconds):
    sitting = cued(tmp_path).until_cue(2).wait(seconds - 0.35)
    assert loop.recover(Folder(tmp_path / "anna")) == []
    folder = sitting.killed(tmp_path / "killed")
    assert cues_in(header := folder.path / "run-001.vhdr") == ["left"]
    assert len(open_recording(header, DatasetOptions()).bad_spans) == 1
    assert "run-001.vhdr was interrupted after 1 of 2 trials" in loop.recover(folder)[0]
    assert loop.recover(folder) == []
    (run,) = folder.recordings()
    assert (run.trials, run.interrupted, run.lacking) == ({"left": 1}, True, ["right"])
    assert sitting.complete() is None
    assert not Folder(tmp_path / "anna").recordings()[0].interrupted


@pytest.mark.parametrize("gap", [Break(SILENT), Break("1.2 s of signal are missing", 1.2)])
def test_a_cue_whose_last_samples_never_come_is_bad_and_comes_again(tmp_path, gap):
    sitting = cued(tmp_path).until_cue(2).wait(3)
    sitting.is_flowing = False
    assert sitting.wait(1.6).run.cue is None
    assert cues_in(sitting.header) == ["left"]
    sitting.give(gap)
    sitting.is_flowing = True
    sitting.wait(1).run.resume(sitting.now)
    sitting.complete()
    assert cues_in(sitting.header) == ["left", "right"]
    ((start, stop),) = open_recording(sitting.header, DatasetOptions()).bad_spans
    assert stop - start > 3.5


@pytest.fixture
def stored(tmp_path):
    """Runs that were killed in their second cue, lost its end and went on, or lost it and ended."""
    return Folder(shutil.copytree(ROOT / "tests/stored/live_folder_1", tmp_path / "stored"))


def test_the_stubs_of_an_earlier_release_are_bad(stored):
    runs = stored.recordings()
    assert [run.trials for run in runs] == [{"left": 1}] * 3
    assert [run.interrupted for run in runs] == [True, False, False]
    for run in runs:
        recording = open_recording(stored.path / run.name, DatasetOptions())
        assert [code for code in recording.cues().codes if code.islower()] == ["left"]
        assert recording.bad_spans[0][0] == pytest.approx(1543 / 128)
        assert recording.signal.nbytes == recording.path.with_suffix(".eeg").stat().st_size


def test_the_decoder_of_an_earlier_release_is_listed_and_commands_as_it_did(stored):
    entry = stored.in_use()
    assert (entry.movements, entry.simulated, entry.score.hits) == (HANDS, True, 16)
    signal = open_recording(stored.path / "run-002.vhdr", DatasetOptions()).signal
    ticks = CommandDecoder(entry.file).push(signal)
    assert [(t.time, t.command) for t in ticks if t.command] == [(6.25, "left"), (14, "right")]


def test_a_stored_folder_that_has_learnt_commands_as_its_journal_says():
    folder = Folder(shutil.copytree(ROOT / "tests/stored/live_folder_2", Path("stored")))
    started, learnt = folder.listed()
    assert (started.origin, learnt.origin, learnt.score.hits) == ("started", "learnt", 2)
    assert CommandDecoder(learnt.file).trials == {"left": 1, "right": 1, "rest": 0}
    decoder = CommandDecoder(started.file)
    signal = open_recording(folder.path / "run-001.vhdr", DatasetOptions()).signal[3:6, :1225]
    given = [(tick.time, tick.command) for tick in decoder.push(1e6 * signal) if tick.command]
    assert given == [(5.625, "left"), (8.75, "left")]
    assert decoder.learn("left", 536 / 128, 1069 / 128)


def refusing(function, is_refused):
    def call(path, *arguments, **keys):
        if is_refused(path, *arguments):
            raise PermissionError(13, "Access is denied", str(path))
        return function(path, *arguments, **keys)

    return call


def test_markers_that_cannot_be_replaced_are_written_in_place(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "replace", refusing(os.replace, lambda *_: True))
    sitting = cued(tmp_path).until_cue(2)
    assert cues_in(sitting.header) == ["left"]
    sitting.complete()
    assert cues_in(sitting.header) == ["left", "right"]
    assert not list(sitting.header.parent.glob(".*"))


def test_markers_that_cannot_be_written_at_all_wait_in_their_draft(tmp_path, monkeypatch):
    sitting = cued(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(loop, "PATIENCE", 0.05)
        patch.setattr(os, "replace", refusing(os.replace, lambda *_: True))
        patch.setattr(recorder, "_write", refusing(recorder._write, lambda _, m, *a: m == "r+b"))
        with pytest.raises(InputError, match=r"run-001.vmrk. Close any program"):
            sitting.complete()
    assert loop.recover(Folder(sitting.header.parent)) == []
    assert cues_in(sitting.header) == ["left", "right"]


def test_a_folder_lists_its_decoders_and_remembers_the_choice(stored, monkeypatch):
    for name in ("decoder-002", "decoder-003", "decoder-004"):
        shutil.copytree(stored.path / "decoder-001", stored.path / name)
    (stored.path / "decoder-003/results.json").write_text("{")
    file = stored.path / "decoder-004/decoder.pt"
    file.write_bytes(file.read_bytes()[:-100])
    *_, unscored, damaged = stored.listed()
    assert "results.json is damaged" in unscored.remark
    assert "decoder.pt is damaged" in damaged.damage
    assert stored.in_use().name == "decoder-003"
    refusals = iter([True, True, False])
    monkeypatch.setattr(os, "replace", refusing(os.replace, lambda *_: next(refusals)))
    stored.choose("decoder-002")
    assert Folder(stored.path).in_use().name == "decoder-002"


def test_a_training_that_is_stopped_or_killed_leaves_no_folder(stored):
    (target := stored.path / "decoder-002").mkdir()
    (stored.path / "decoder-003/.writing-x").mkdir(parents=True)
    training = Training(["experiment=live"], target)
    stored.tidy()
    assert sorted(stored.path.glob("decoder-*"))[1:] == [target]
    training.stop()
    assert not target.exists()
    with pytest.raises(InputError, match="Training was stopped"):
        training.wait()


def test_a_flat_run_is_named_before_any_training(tmp_path):
    signal, trials = live.cued(0)
    runs = [live.record(tmp_path / f"run-00{n}.vhdr", (2 - n) * signal, trials) for n in (1, 2)]
    with pytest.raises(InputError, match=r"flat in run-002.vhdr. Untick"):
        Folder(tmp_path).train([run.name for run in runs], Origin(), set())
    assert not list(tmp_path.glob("decoder*"))


def test_the_last_persons_folder_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for age, name in enumerate(["outputs/live-1", "anna", "outputs/ben", "other"]):
        folder = shutil.copytree(ROOT / "tests/stored/recording_format_1", name)
        for path in Path(folder).iterdir():
            if name == "other" and path.suffix == ".vhdr":
                path.write_bytes(path.read_bytes().replace(b"bcinet", b"another"))
            os.utime(path, (0, 1e9 - age))
    assert earlier_folders() == list(map(Path, ["outputs/live-1", "anna", "outputs/ben"]))


def test_the_games_commands_are_stored(stored):
    stored.log_command("decoder-001", Tick(3.0, command="left"), True)
    line = json.loads((stored.path / "commands.jsonl").read_text())
    assert line.items() >= {"decoder": "decoder-001", "command": "left", "simulated": True}.items()


def test_a_gap_that_shows_late_leaves_the_cue_where_it_was_seen(tmp_path):
    sitting = cued(tmp_path).wait(3)
    sitting.is_flowing, before = False, sitting.run.recorder.count
    marker = sitting.until_cue(1).run.recorder.markers[-1]
    placed = marker.sample
    sitting.give(Break("a brief gap", 0.25))
    assert before < marker.sample == placed - 32
