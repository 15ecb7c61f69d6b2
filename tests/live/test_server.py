"""The server's guards, and a session without a browser."""

import asyncio
import json
import shutil
from contextlib import closing
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from hydra.core.override_parser.overrides_parser import OverridesParser

from bcinet import InputError
from bcinet.io.options import DatasetOptions
from bcinet.live import access, feed, requests, server
from bcinet.live.folder import Folder, Recorded, check_runs, keys_for
from bcinet.live.session import Session
from bcinet.live.sources import Sources
from tests.support import live


@pytest.fixture
def session(tmp_path):
    with closing(Session(Folder(tmp_path / "own"), Sources(DatasetOptions(), speed=20))) as opened:
        yield opened


def ask(session, **request):
    with session.guarded():
        requests.obey(session, request)
    return session.error


def visit(session, visitor):
    async def run():
        with access.listen(0) as listener:
            host, port = listener.getsockname()
            assert host == "127.0.0.1"
            site = server.Server(session, port)
            await (runner := web.AppRunner(site.application)).setup()
            await web.SockSite(runner, listener).start()
            async with aiohttp.ClientSession(site.address) as client:
                await visitor(client, port)
            await runner.cleanup()

    asyncio.run(run())


def test_only_its_own_page_is_answered(session):
    async def visitor(client, port):
        page = await client.get("", headers={"Host": f"localhost:{port}"})
        assert page.status == 200
        assert "default-src 'self'" in page.headers["Content-Security-Policy"]
        assert (await client.get("", headers={"Host": f"other.test:{port}"})).status == 403
        for path in ("..%2Fserver.py", "server.py", "report"):
            assert (await client.get(path)).status == 404
        for origin in ("http://other.test", f"http://127.0.0.1:{port + 1}", "null"):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect("socket", origin=origin)

    visit(session, visitor)


def test_a_message_that_makes_no_sense_is_answered_and_the_page_goes_on(session):
    async def visitor(client, port):
        async with client.ws_connect("socket", origin=f"http://127.0.0.1:{port}") as socket:
            for text in ("{", "[]", '{"do": "shown", "screen": 1, "time": NaN}', '{"do": "step"}'):
                await socket.send_str(text)
            await socket.send_json({"do": "clock", "sent": 5})
            while "clock" not in await socket.receive_json(timeout=30):
                pass
        assert "did not understand" in session.error

    visit(session, visitor)


def connect(session, kind="simulated", name="", port=""):
    return ask(session, do="connect", kind=kind, name=name, port=port, channels="")


def test_the_page_can_name_no_file(session, tmp_path):
    live.record(tmp_path / "run-001.vhdr", *live.cued(0))
    assert "not on offer" in connect(session, "file", "../run-001.vhdr")
    assert "not on offer" in connect(session, "brainflow", "playback_file")
    assert "no serial port" in connect(session, "brainflow", "cyton", "notes.txt")
    assert "no run" in ask(session, do="train", runs=["../run-001.vhdr"], prior=None, update=False)
    assert "No signal" in ask(session, do="record", movements="left", each=1)
    assert not session.folder.path.exists()


@pytest.mark.parametrize("name", ["it's, [a]", "back\\", "a\\'b", "é =1"])
def test_names_reach_training_as_they_are(name):
    keys = keys_for(["run-001.vhdr"], [name, "C3"], Path(name))
    values = [override.value() for override in OverridesParser.create().parse_overrides(keys[-2:])]
    assert values == [[name, "C3"], name]


def recording(session):
    def is_judged():
        with session.guarded():
            session.advance()
        return session.connection.verdicts

    connect(session)
    live.until(is_judged)
    assert ask(session, do="record", movements="left, right", each=1) is None
    live.until(lambda: session.run.recorder.count)
    return session.run


def test_a_lost_source_pauses_the_run_and_another_one_ends_it(session):
    run = recording(session)
    with session.guarded():
        session._take(feed.Break("a brief gap", 0.02))
        assert not run.paused
        assert len(run.recorder.markers) == 2
        session._take(feed.Break(feed.LOST))
        session._take(live.FACTS._replace(name=run.recorder.facts.name))
        assert session.run.paused == "The stream is lost."
        session._take(live.FACTS._replace(sfreq=256))
    assert session.run is None
    assert "came back with other" in session.error


def test_a_full_disk_ends_the_run_and_says_so(session, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(recording(session).recorder, "write", full)
    assert "No space left" in live.until(lambda: session.error)
    assert session.run is None
    assert json.dumps(session.view())


@pytest.mark.slow
def test_training_that_fails_says_why_and_leaves_no_folder(session):
    session.folder.path.mkdir()
    signal, trials = live.cued(0)
    live.record(session.folder.path / "run-001.vhdr", signal, trials[:2])
    assert "4 trials" in ask(session, do="train", runs=["run-001.vhdr"], prior=None, update=False)
    live.record(session.folder.path / "run-002.vhdr", 0 * signal, trials)
    ask(session, do="train", runs=["run-002.vhdr"], prior=None, update=False)
    assert "Every channel is flat" in live.until(lambda: session.error)
    assert not list(session.folder.path.glob("decoder*"))


def test_feedback_is_refused_where_the_decoder_cannot_read_the_source(session, self_paced):
    session.load(self_paced)
    recording(session)
    with session.guarded():
        session.end_run()
        session._take(live.FACTS._replace(channels=("Oz",) * 9))
    assert "has no channel" in ask(session, do="record", movements=None, each=1)


@pytest.fixture
def trainings(monkeypatch):
    """The keys of each training, which then fails at once."""
    started = []

    def start(keys, target):
        started.append(keys)
        raise InputError("not trained")

    monkeypatch.setattr("bcinet.live.folder.Training", start)
    return started


def train(session, *runs, update=False):
    return ask(session, do="train", runs=list(runs), prior=None, update=update)


def test_ticks_hold_over_a_restart_and_without_a_source(session, trainings):
    ask(session, do="tick", kind="electrodes", name="C3", on=False)
    live.record(session.folder.path / "run-001.vhdr", *live.cued(0))
    ask(session, do="tick", kind="runs", name="run-002.vhdr", on=False)
    train(later := Session(session.folder, session.sources), "run-001.vhdr")
    assert later.view()["left_out"] == ["C3"]
    assert later.view()["ticks"] == {"run-002.vhdr": False}
    kept = [name for name in live.FACTS.channels if name != "C3"]
    assert trainings == [keys_for(["run-001.vhdr"], kept)]


@pytest.mark.parametrize(
    "text", ["", '{"format": 1}', '{"format": 1, "electrodes": [], "runs": {}}']
)
def test_a_damaged_list_of_ticks_is_named(session, text):
    session.folder.path.mkdir()
    (session.folder.path / "ticks.json").write_text(text)
    assert "Untick" in Session(session.folder, session.sources).error


def test_runs_of_two_caps_train_on_the_electrodes_that_they_share(session, trainings):
    session.folder.path.mkdir()
    names = live.FACTS.channels
    caps = [("a,b", *names[1:]), ("a,b", *names[1:-1], "Oz"), tuple("ABCDEFGHI")]
    for number, cap in enumerate(caps, start=1):
        path = session.folder.path / f"run-00{number}.vhdr"
        live.record(path, *live.cued(0), live.FACTS._replace(channels=cap))
    train(session, *(runs := ["run-001.vhdr", "run-002.vhdr"]))
    assert trainings == [keys_for(runs, caps[0][:-1])]
    assert "share no" in train(session, "run-001.vhdr", "run-003.vhdr")


def test_an_update_does_not_pass_over_an_unticked_electrode(session, self_paced, trainings):
    session.load(self_paced)
    ask(session, do="tick", kind="electrodes", name="C3", on=False)
    live.record(session.folder.path / "run-001.vhdr", *live.cued(0))
    assert "unticked C3" in train(session, "run-001.vhdr", update=True)
    assert not trainings


def test_an_update_goes_on_from_a_decoder_with_the_runs_that_are_new_to_it(
    session, self_paced, trainings
):
    session.folder.path.mkdir()
    runs = [live.record(session.folder.path / f"run-00{n + 1}.vhdr", *live.cued(n)) for n in (0, 2)]
    session.load(self_paced)
    train(session, *(run.name for run in runs), update=True)
    assert trainings == [keys_for(["run-003.vhdr"], init=self_paced / "decoder.pt")]


@pytest.mark.parametrize("start", [None, "init", "prior"])
def test_the_folders_own_decoder_is_updated_as_it_was_trained(
    session, self_paced, trainings, start
):
    folder = shutil.copytree(self_paced, session.folder.path / "decoder-001")
    results, origin = json.loads((folder / "results.json").read_text()), {}
    if start:
        origin[start] = Path(shutil.copy(self_paced / "decoder.pt", folder.with_name("start.pt")))
        (results["config"] if start == "init" else results["config"]["transfer"])[start] = (
            "start.pt"
        )
    (folder / "results.json").write_text(json.dumps(results))
    live.record(session.folder.path / "run-001.vhdr", *live.cued(2))
    session.load(folder)
    train(session, "run-001.vhdr", update=True)
    assert trainings == [keys_for(["run-001.vhdr"], **origin)]
    if start:
        origin[start].unlink()
        assert "start.pt, which is gone" in train(session, "run-001.vhdr", update=True)


def test_a_score_says_that_it_is_not_at_the_given_threshold(session, self_paced):
    (other := Session(session.folder, session.sources, threshold=0.99)).load(self_paced)
    assert "--threshold 0.99" in other.view()["use"]["score"]["warnings"][-1]


def test_runs_of_more_movements_than_the_game_has_are_refused():
    runs = [Recorded("run", dict.fromkeys(names, 5), False, []) for names in ("abc", "de")]
    with pytest.raises(InputError, match="up to 4 movements"):
        check_runs(runs)
