"""What quiet runs and runs with feedback teach, and their replay."""

import os
import shutil

import numpy as np
import pytest

from bcinet import CommandDecoder, InputError
from bcinet.datasets.participant import Participant
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import sample_hashes
from bcinet.live import loop
from bcinet.live.decoders import Record
from bcinet.live.feed import Break
from bcinet.live.folder import Folder, Origin
from bcinet.live.journal import FEEDBACK, QUIET, Command, Journal, Plan, Trial
from bcinet.live.replay import replay
from bcinet.self_paced import replaying, scoring
from tests.support import live
from tests.support.live import FACTS
from tests.support.sitting import HANDS, Sitting, cues_in

ORDER = ["left", "right", "rest", "right", "left"]


@pytest.fixture(scope="module")
def first_day(tmp_path_factory):
    """A folder after a quiet run and a run with feedback, and the latter's sitting."""
    folder = Folder(tmp_path_factory.mktemp("first_day"))
    started = Sitting(folder, Plan(QUIET, HANDS, left_out=["CPz"])).complete()
    sitting = Sitting(folder, Plan(FEEDBACK, HANDS, ORDER, started), seed=1)
    sitting.complete()
    return folder, sitting


@pytest.fixture
def folder(first_day, tmp_path):
    return Folder(shutil.copytree(first_day[0].path, tmp_path / "anna"))


def test_feedback_needs_no_training_and_each_trial_is_learnt(first_day):
    folder, sitting = first_day
    started, learnt = folder.listed()
    assert (started.origin, started.score, learnt.parent) == ("started", None, started.name)
    assert folder.in_use() == learnt
    assert [(trial.cue, trial.learnt) for trial in learnt.outcomes] == [(c, True) for c in ORDER]
    assert learnt.score.hits > 2
    decoder = CommandDecoder(learnt.file)
    assert decoder.trials == {"left": 2, "right": 2, "rest": 1}
    assert "CPz" not in decoder.channels
    assert decoder.metadata["simulated"]
    assert set(sample_hashes([sitting.header])) <= set(decoder.metadata["trained_on"])
    assert folder.unseen(started.file) == ["run-001.vhdr"]
    assert folder.unseen(learnt.file) == []
    assert folder.origin(learnt.file) == Origin()


def test_the_running_score_is_that_of_the_file_and_knows_no_label_of_its_trial(first_day):
    _, sitting = first_day
    decoder, recording = (
        sitting.run.learner.decoder,
        open_recording(sitting.header, DatasetOptions()),
    )
    verdict = replaying.verdict(recording, decoder, sitting.ticks, None)[:2]
    assert sitting.run.learner.score.model_dump() == pytest.approx(scoring.counts([verdict]))
    journal = Journal.read(sitting.header)
    assert all(trial.sample >= trial.stop + FACTS.sfreq for trial in journal.of(Trial))
    given = [(tick.time, tick.command) for tick in sitting.ticks if tick.command]
    assert [(command.time, command.command) for command in journal.of(Command)] == given
    assert cues_in(sitting.header) == ORDER


def test_a_next_day_full_of_mishaps_replays_exactly(folder):
    facts, left_out = FACTS._replace(sfreq=384.0), ["FCz"]
    plan = Plan(QUIET, HANDS, decoder=folder.in_use().file, left_out=left_out)
    quiet = Sitting(folder, plan, facts, seed=2).wait(10)
    quiet.give(Break("a brief gap", 0.1))
    plan = Plan(FEEDBACK, HANDS, ORDER, quiet.complete(), 0.6, left_out)
    sitting = Sitting(folder, plan, facts, seed=3).until_cue(2).wait(1)
    sitting.run.pause("You paused the run.", sitting.now)
    sitting.wait(2).run.resume(sitting.now)
    sitting.until_cue(3).give(Break("a brief gap", 0.1))
    sitting.is_stale = True
    sitting.wait(1).is_stale = False
    sitting.complete()
    assert sitting.run.learner.decoder.threshold == 0.6
    assert sitting.ticks[-1].time == pytest.approx(sitting.run.recorder.count / 384, abs=0.25)
    trials = Journal.read(sitting.header).of(Trial)
    assert sorted(trial.cue for trial in trials) == sorted(ORDER)
    assert [trial.pause for trial in trials] == [True, False, True, True, True]
    *_, recentred, learnt = folder.listed()
    assert (recentred.origin, recentred.scored_on) == ("recentred", "run-001")
    assert (learnt.score.trials, learnt.scored_on) == (8, "run-001 to run-002")
    assert len(learnt.outcomes) == 10
    assert [(run.decoder, run.same) for run in replay(folder)] == [
        (f"decoder-00{number}", True) for number in range(1, 5)
    ]


def test_a_replay_notices_a_changed_or_missing_file(folder):
    journal = folder.path / "run-001.jsonl"
    journal.write_text(journal.read_text().replace('"cue":"left"', '"cue":"right"', 1))
    (folder.path / "quiet-001.eeg").unlink()
    quiet, run = replay(folder)
    assert (quiet.same, run.same) == (False, False)
    assert "cannot be replayed" in quiet.words
    assert "decoder-002" in run.words
    with pytest.raises(InputError, match="nothing to replay"):
        list(replay(Folder(folder.path / "decoder-001")))


def test_what_a_killed_run_had_taught_is_recovered(folder, tmp_path):
    sitting = Sitting(folder, Plan(FEEDBACK, HANDS, ORDER, folder.in_use().file), seed=4)
    killed = sitting.until_cue(3).wait(1).killed(tmp_path / "killed")
    with (killed.path / "run-002.jsonl").open("a") as journal:
        journal.write('{"sample":')
    assert "saved as decoder-003" in loop.recover(killed)[1]
    ended, recovered = (CommandDecoder(path) for path in (sitting.end(), killed.in_use().file))
    assert recovered.trials == {"left": 3, "right": 3, "rest": 1}
    signal = live.cued(0)[0][[FACTS.channels.index(name) for name in ended.channels], :400]
    assert np.array_equal(*(d.push(signal)[-1].probabilities for d in (ended, recovered)))


def test_a_decoder_from_elsewhere_is_copied_in_and_a_simulated_source_marks_what_it_teaches(
    tmp_path,
):
    real = CommandDecoder.start(Participant(5).signal(30 * 128), FACTS.channels, 128, HANDS)
    real.save(file := tmp_path / "real.pt")
    folder = Folder(tmp_path / "anna")
    Sitting(folder, Plan(FEEDBACK, HANDS, ["left"], file)).complete()
    listed = [(entry.origin, entry.simulated) for entry in folder.listed()]
    assert listed == [("copied", False), ("learnt", True)]
    assert folder.holding(file).name == "decoder-001"


def test_a_quiet_run_without_signal_or_ended_early_leaves_no_decoder(tmp_path):
    folder = Folder(tmp_path)
    assert Sitting(folder, Plan(QUIET, HANDS)).wait(20).end() is None
    sitting = Sitting(folder, Plan(QUIET, HANDS))
    sitting.person.signal = lambda count: np.zeros((len(FACTS.channels), count))
    with pytest.raises(InputError):
        sitting.complete()
    assert (loop.recover(folder), folder.listed(), folder.recordings()) == ([], [], [])


def test_a_journal_that_outran_the_samples_in_a_power_cut_is_cut_back(folder, tmp_path):
    sitting = Sitting(folder, Plan(FEEDBACK, HANDS, ORDER, folder.in_use().file), seed=4)
    shutil.rmtree(folder.path / "decoder-001")
    killed = sitting.until_cue(3).killed(tmp_path / "killed")
    second = sitting.run.trials[1]
    os.truncate(killed.path / "run-002.eeg", (second.end - 9) * 4 * len(FACTS.channels) + 5)
    assert "after 1 of 5 trials" in loop.recover(killed)[0]
    assert [trial.cue for trial in Record.read(killed.in_use().file.parent).trials] == ["left"]
    assert [run.same for run in replay(killed) if run.run == "run-002.vhdr"] == [True]


def test_trials_of_a_movement_that_cannot_be_commanded_yet_are_not_scored(tmp_path):
    started = Sitting(folder := Folder(tmp_path), Plan(QUIET, ["feet"])).complete()
    needed = CommandDecoder(started).untaught["feet"]
    Sitting(folder, Plan(FEEDBACK, ["feet"], ["feet"] * (needed + 1), started)).complete()
    learnt = folder.in_use()
    assert [trial.outcome for trial in learnt.outcomes] == ["missed"] * needed + ["hit"]
    assert (learnt.score.trials, learnt.score.hits) == (1, 1)
