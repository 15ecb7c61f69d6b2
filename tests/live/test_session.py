"""What the page asks of a session, without a browser."""

import json
import os
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from bcinet import InputError
from bcinet.live import feed, loop
from bcinet.live.folder import Folder, Recorded, check_runs, keys_for
from bcinet.live.journal import FEEDBACK, Plan
from bcinet.live.requests import obey
from tests.support import live
from tests.support.live import ask, connect, connected, session_in, show_cues
from tests.support.sitting import HANDS, Sitting


@pytest.fixture
def folder(session):
    session.person.folder.path.mkdir()
    return session.person.folder.path


@pytest.fixture
def brief_quiet(monkeypatch):
    """A start needs 12 s."""
    monkeypatch.setattr(loop, "_QUIET", loop._QUIET._replace(cue=15.0))


def through(session, **request):
    assert ask(session, **request) is None
    show_cues(session)
    assert not session.run, session.run.paused
    return json.loads(json.dumps(session.view()))


def recording(session):
    connected(session)
    assert ask(session, do="record", movements="left, right", each=1) is None
    live.until(lambda: session.run.recorder.count)
    return session.run


def train(session, *runs, update=False):
    return ask(session, do="train", runs=list(runs), prior=None, update=update)


def flatten(session, rows):
    person = session.connection.source.person
    signal, kept = person.signal, ~np.isin(np.arange(9), rows)
    person.signal = lambda count: signal(count) * kept[:, None]


@pytest.mark.waits
def test_a_day_goes_from_quiet_to_learning_and_the_next_begins_by_recentring(
    session, folder, command
):
    connected(session)
    assert "no decoder yet" in ask(session, do="practise", each=1)
    view = through(session, do="quiet", movements="left, right")
    assert (view["step"], view["use"]["name"]) == ("use", "decoder-001")
    assert (view["use"]["untaught"], view["decoders"][0]["label"]) == ({}, "unproven")
    view = through(session, do="practise", each=2)
    assert (view["use"]["name"], len(view["use"]["outcomes"])) == ("decoder-002", 4)
    assert "in 4 movements" in view["use"]["practised"]
    session.close()

    with closing(session_in(folder)) as later:
        connected(later)
        assert "Go to Quiet first" in ask(later, do="practise", each=1)
        view = through(later, do="quiet", movements=None)
        assert view["decoders"][-1]["about"].startswith("Re-centred from decoder-002")
        assert later.use.decoder.trials == session.use.decoder.trials
        assert len(through(later, do="practise", each=1)["use"]["outcomes"]) == 6
        live.until(lambda: later.use.game.stars)
        ask(later, do="step", step="signal")
        before = later.use.decoder.time
        connected(later)
        use = later.view()["use"]
        assert (use["is_centred"], use["commands"], use["game"]["stars"]) == (False, [], 0)
        assert later.use.latest.time < before + 60
    assert '"decoder": "decoder-004"' in (folder / "commands.jsonl").read_text()

    replayed = command("live", "--folder", folder, "--replay")
    assert (replayed.status, len(replayed.out.splitlines())) == (0, 4), replayed.err
    shutil.copy(folder / "decoder-003/decoder.pt", folder / "decoder-004")
    assert "run-002" in command("live", "--folder", folder, "--replay").err
    command("live", "--replay").refused("--folder")


@pytest.mark.waits
def test_other_movements_say_how_many_trials_they_need(session, brief_quiet):
    connected(session)
    needed = through(session, do="quiet", movements="song, sums")["use"]["untaught"]
    assert set(needed) == {"song", "sums"}
    assert through(session, do="practise", each=max(needed.values()))["use"]["untaught"] == {}


def test_a_quiet_run_that_is_paused_begins_again(session):
    connected(session)
    ask(session, do="quiet", movements="left, right")
    show_cues(session, lambda: session.view()["run"].get("seconds_left", 30) < 25)
    ask(session, do="pause", hidden=True)
    ask(session, do="resume")
    show_cues(session, lambda: session.run.screen.name)
    assert session.view()["run"]["seconds_left"] == 30
    assert ask(session, do="end") is None
    assert (session.step, session.use) == ("quiet", None)


def test_a_quiet_run_that_is_noisy_throughout_is_questioned(session, brief_quiet):
    connected(session)
    person, rng = session.connection.source.person, np.random.default_rng(0)
    person.signal = lambda count: rng.normal(0, 1000, (9, count)).astype(np.float32)
    view = through(session, do="quiet", movements="left, right")
    assert view["step"] == "quiet"
    assert "noisy on FC3" in view["notes"][-1]


def test_dead_electrodes_pause_a_run_and_refuse_the_next(session):
    run = recording(session)
    flatten(session, range(5))
    live.until(lambda: session.advance() or run.paused)
    assert "flat or railed on 5 of 9" in run.paused
    ask(session, do="resume")
    assert run.paused
    ask(session, do="end")
    assert "flat or railed" in ask(session, do="quiet", movements="left")
    ask(session, do="tick", kind="electrodes", name=live.FACTS.channels[0], on=False)
    assert ask(session, do="record", movements="left", each=1) is None


@pytest.mark.waits
def test_a_file_gives_a_start_but_no_trials_and_others_cannot_open_the_folder(
    session, brief_quiet, tmp_path
):
    signal = live.cued(0)[0] * (np.arange(9) != 3)[:, None]
    session.connect(f"file:{live.record(tmp_path / 'day.vhdr', signal)}", None)
    live.until(lambda: session.advance() or session.connection.verdicts)
    view = through(session, do="quiet", movements="left, right")
    assert (view["use"]["untaught"], view["use"]["unread"]) == ({}, ["C3"])
    assert "cannot follow cues" in ask(session, do="practise", each=1)
    assert os.name == "nt" or not session.person.folder.path.stat().st_mode & 0o077


def test_the_page_can_name_no_file(session, tmp_path):
    live.record(tmp_path / "run-001.vhdr", *live.cued(0))
    assert "not on offer" in connect(session, "file", "../run-001.vhdr")
    assert "not on offer" in connect(session, "brainflow", "playback_file")
    assert "no serial port" in connect(session, "brainflow", "cyton", "notes.txt")
    assert "not on offer" in ask(session, do="folder", path=str(tmp_path))
    assert "is gone" in ask(session, do="choose", name="..")
    assert "no run" in train(session, "../run-001.vhdr")
    assert "No signal" in ask(session, do="record", movements="left", each=1)
    assert not session.person.folder.path.exists()


def test_a_boards_commands_are_passed_on_line_by_line(session, monkeypatch):
    monkeypatch.setattr(session, "connect", lambda *source: sources.append(source))
    sources = []
    connect(session, "brainflow", "synthetic", config="x1,0X\n\n!@ #\n")
    assert sources == [("brainflow:synthetic", None, ["x1,0X", "!@ #"])]


def test_a_lost_source_pauses_the_run_and_another_one_ends_it(session):
    run = recording(session)
    with session.guarded():
        session._take(feed.Break("a brief gap", 0.02))
        assert not run.paused
        assert len(run.recorder.markers) == 2
        session._take(feed.Break(feed.LOST))
        session._take(run.recorder.facts)
        assert session.run.paused == "The stream is lost."
        session._take(live.FACTS._replace(sfreq=256))
    assert session.run is None
    assert "came back with other" in session.status.error


def test_a_full_disk_ends_the_run_and_says_so(session, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(recording(session).recorder, "write", full)
    assert "No space left" in live.until(lambda: session.status.error)
    assert session.run is None
    assert json.dumps(session.view())


def test_feedback_is_refused_where_the_decoder_cannot_read_the_source(session, self_paced):
    session.person.open(self_paced)
    connected(session)
    with session.guarded():
        session._take(live.FACTS._replace(channels=("Oz",) * 9))
    assert "has no channel" in ask(session, do="practise", each=1)
    assert "cannot read this source" in ask(session, do="quiet", movements=None)


def test_a_simulated_decoder_is_not_recentred_on_a_person(session, self_paced):
    session.person.open(self_paced)
    why = session.use.why_not_recentred(live.FACTS._replace(simulated=False))
    assert "run is simulated and this source is not" in why


@pytest.fixture
def two_decoders(folder, self_paced):
    """The second has scored worse."""
    for name in ("decoder-001", "decoder-002"):
        shutil.copytree(self_paced, folder / name)
    results = json.loads((path := folder / "decoder-002/results.json").read_text())
    results["commands"] |= {"hits": 3, "wrong": 0, "missed": 13, "above_chance": True}
    path.write_text(json.dumps(results))
    return folder


def test_every_decoder_is_listed_and_the_choice_outlasts_a_restart(two_decoders):
    session = session_in(two_decoders)
    assert [entry["label"] for entry in session.view()["decoders"]] == ["usable", "not usable"]
    assert session.use.name == "decoder-002"
    ask(session, do="choose", name="decoder-001")
    assert session_in(two_decoders).use.name == "decoder-001"


def test_a_few_trials_do_not_replace_a_trained_decoders_score(two_decoders):
    folder = Folder(two_decoders)
    Sitting(folder, Plan(FEEDBACK, HANDS, HANDS, folder.listed()[0].file)).complete()
    *_, learnt = session_in(two_decoders).view()["decoders"]
    assert (learnt["name"], learnt["label"]) == ("decoder-003", "usable")
    assert "trained decoder" in learnt["basis"]


def test_a_damaged_decoder_is_named_and_an_earlier_one_is_used(two_decoders):
    (two_decoders / "decoder-002/decoder.pt").write_bytes(b"PK")
    view = (session := session_in(two_decoders)).view()
    assert (view["use"]["name"], view["decoders"][1]["label"]) == ("decoder-001", "damaged")
    assert "Damaged: decoder-002" in view["notes"][0]
    assert "damaged" in ask(session, do="choose", name="decoder-002")
    assert session.use.name == "decoder-001"


@pytest.mark.parametrize(("in_use", "trained"), [(1, 2), (2, 1)])
def test_of_the_decoder_in_use_and_a_newly_trained_one_the_better_is_used(
    two_decoders, monkeypatch, in_use, trained
):
    class Done:
        target = two_decoders / f"decoder-00{trained}"

        def wait(self):
            pass

    monkeypatch.setattr(Folder, "train", lambda *_: Done())
    ask(session := session_in(two_decoders), do="choose", name=f"decoder-00{in_use}")
    assert train(session) is None
    assert session.view()["trained"]["name"] == Done.target.name
    assert session.use.name == session_in(two_decoders).use.name == "decoder-001"
    monkeypatch.undo()
    assert "no run" in train(session)
    assert session.view()["trained"] is None


def test_an_earlier_persons_folder_is_offered(two_decoders, tmp_path):
    session = session_in(tmp_path / "new", earlier=[Folder(two_decoders)])
    (new, _), (path, words) = session.view()["folders"]
    assert new == session.view()["folder"]
    assert words.startswith("own: 0 runs and 2 decoders")
    ask(session, do="folder", path=path)
    assert (session.view()["folder"], session.use.name) == (path, "decoder-002")
    ask(session, do="folder", path=new)
    assert (session.view()["decoders"], session.use) == ([], None)


def test_a_second_click_on_train_is_no_error_and_a_stop_leaves_no_folder(session, folder):
    live.record(folder / "run-001.vhdr", *live.cued(0))
    for _ in range(2):
        obey(session, {"do": "train", "runs": ["run-001.vhdr"], "prior": None, "update": False})
    assert (session.status.error, len(list(folder.glob("decoder*")))) == (None, 1)
    session.close()
    assert not list(folder.glob("*decoder*"))


def test_training_that_is_refused_names_the_run(session, folder):
    signal, trials = live.cued(0)
    live.record(folder / "run-001.vhdr", signal, trials[:2])
    assert "4 trials" in train(session, "run-001.vhdr")
    live.record(folder / "run-002.vhdr", 0 * signal, trials)
    assert "flat in run-002.vhdr" in train(session, "run-001.vhdr", "run-002.vhdr")
    assert not list(folder.glob("decoder*"))


def test_training_that_fails_names_its_runs_and_leaves_no_folder(session, folder, monkeypatch):
    monkeypatch.setattr("bcinet.live.folder._TRAIN", "exit('Error: Too little signal.')")
    live.record(folder / "run-001.vhdr", *live.cued(0))
    assert train(session, "run-001.vhdr") == "Training on run-001.vhdr failed. Too little signal."
    assert not list(folder.glob("decoder*"))


@pytest.mark.parametrize("name", ["it's, [a]", "back\\", "a\\'b", "é =1"])
def test_names_reach_training_as_they_are(name):
    keys = keys_for(["run-001.vhdr"], [name, "C3"], Path(name))
    values = [override.value() for override in OverridesParser.create().parse_overrides(keys[-2:])]
    assert values == [[name, "C3"], name]


@pytest.fixture
def trainings(monkeypatch):
    """The keys of each training, which then fails at once."""
    started = []

    def start(keys, target):
        started.append(keys)
        raise InputError("not trained")

    monkeypatch.setattr("bcinet.live.folder.Training", start)
    return started


def test_ticks_hold_over_a_restart_and_without_a_source(session, folder, trainings):
    ask(session, do="tick", kind="electrodes", name="C3", on=False)
    live.record(folder / "run-001.vhdr", *live.cued(0))
    ask(session, do="tick", kind="runs", name="run-002.vhdr", on=False)
    train(later := session_in(folder), "run-001.vhdr")
    assert later.view()["left_out"] == ["C3"]
    assert later.view()["ticks"] == {"run-002.vhdr": False}
    kept = [name for name in live.FACTS.channels if name != "C3"]
    assert trainings == [keys_for(["run-001.vhdr"], kept)]


@pytest.mark.parametrize(
    "text", ["", '{"format": 1}', '{"format": 1, "electrodes": [], "runs": {}}']
)
def test_a_damaged_list_of_ticks_is_named(folder, text):
    (folder / "ticks.json").write_text(text)
    assert "Untick" in session_in(folder).status.error


def test_runs_of_two_caps_train_on_the_electrodes_that_they_share(session, folder, trainings):
    names = live.FACTS.channels
    caps = [("a,b", *names[1:]), ("a,b", *names[1:-1], "Oz"), tuple("ABCDEFGHI")]
    for number, cap in enumerate(caps, start=1):
        path = folder / f"run-00{number}.vhdr"
        live.record(path, *live.cued(0), live.FACTS._replace(channels=cap))
    train(session, *(runs := ["run-001.vhdr", "run-002.vhdr"]))
    assert trainings == [keys_for(runs, caps[0][:-1])]
    assert "share no" in train(session, "run-001.vhdr", "run-003.vhdr")


def test_an_update_does_not_pass_over_an_unticked_electrode(session, folder, self_paced, trainings):
    session.person.open(self_paced)
    ask(session, do="tick", kind="electrodes", name="C3", on=False)
    live.record(folder / "run-001.vhdr", *live.cued(0))
    assert "unticked C3" in train(session, "run-001.vhdr", update=True)
    assert not trainings


def test_an_update_goes_on_from_a_decoder_with_the_runs_that_are_new_to_it(
    session, folder, self_paced, trainings
):
    runs = [live.record(folder / f"run-00{n + 1}.vhdr", *live.cued(n)) for n in (0, 2)]
    session.person.open(self_paced)
    train(session, *(run.name for run in runs), update=True)
    assert trainings == [keys_for(["run-003.vhdr"], init=self_paced / "decoder.pt")]


@pytest.mark.parametrize("start", [None, "init", "prior"])
def test_the_folders_own_decoder_is_updated_as_it_was_trained(
    session, folder, self_paced, trainings, start
):
    run = shutil.copytree(self_paced, folder / "decoder-001")
    results, origin = json.loads((run / "results.json").read_text()), {}
    if start:
        origin[start] = Path(shutil.copy(self_paced / "decoder.pt", folder / "start.pt"))
        (results["config"] if start == "init" else results["config"]["transfer"])[start] = (
            "start.pt"
        )
    (run / "results.json").write_text(json.dumps(results))
    live.record(folder / "run-001.vhdr", *live.cued(2))
    session.person.open(run)
    train(session, "run-001.vhdr", update=True)
    assert trainings == [keys_for(["run-001.vhdr"], **origin)]
    if start:
        origin[start].unlink()
        assert "start.pt, which is gone" in train(session, "run-001.vhdr", update=True)


def test_a_score_says_that_it_is_not_at_the_given_threshold(folder, self_paced):
    view = session_in(folder, self_paced, threshold=0.99).view()
    assert "not at --threshold 0.99" in view["decoders"][0]["basis"]


def test_runs_of_more_movements_than_the_game_has_are_refused():
    runs = [Recorded("run", dict.fromkeys(names, 5), False, []) for names in ("abc", "de")]
    with pytest.raises(InputError, match="up to 4 movements"):
        check_runs(runs)
