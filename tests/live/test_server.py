"""Who may reach the page, and what its tabs may do."""

import asyncio
import os
import re
import stat
from pathlib import Path
from unittest.mock import Mock
from urllib.parse import urlparse
from urllib.request import url2pathname

import aiohttp
import pytest
from aiohttp import web

from bcinet.live import access, server
from tests.support import live


def visit(session, visitor):
    async def run():
        with access.listen(0) as listener:
            host, port = listener.getsockname()
            assert host == "127.0.0.1"
            site = server.Server(session, port)
            await (runner := web.AppRunner(site.application)).setup()
            await web.SockSite(runner, listener).start()
            async with aiohttp.ClientSession(site.address) as client:
                await visitor(client, port, site.address)
            await runner.cleanup()

    asyncio.run(run())


def test_only_its_own_page_is_answered(session):
    async def visitor(client, port, address):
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
    async def visitor(client, port, address):
        async with client.ws_connect("socket", origin=f"http://127.0.0.1:{port}") as socket:
            for text in ("{", "[]", '{"do": "shown", "screen": 1, "time": NaN}', '{"do": "step"}'):
                await socket.send_str(text)
            await socket.send_json({"do": "clock", "sent": 5})
            while "clock" not in await socket.receive_json(timeout=30):
                pass
        assert "did not understand" in session.status.error

    visit(session, visitor)


def test_every_route_needs_the_token_and_nothing_passes_it_on(session):
    async def visitor(client, port, address):
        (token,) = re.findall(r"/([0-9a-f]{32})/$", address)
        assert token not in server.Server(session, port).address
        for wrong in ("", "/" + token[:-1], f"/{token}0", "/" + "0" * 32, "/%C3%A9"):
            for path in ("/", "/main.js", "/report", "/socket", f"/?token={token}"):
                answer = await client.get(f"http://127.0.0.1:{port}{wrong}{path}")
                assert answer.status == 403
                assert "Open the whole address" in (text := await answer.text())
                assert token not in text
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect(f"http://127.0.0.1:{port}{wrong}/socket")
        page = await client.get(address.removesuffix("/"))
        assert (page.status, str(page.url)) == (200, address)
        assert page.headers["Referrer-Policy"] == "no-referrer"
        assert "Set-Cookie" not in page.headers

    visit(session, visitor)


def test_the_browsers_command_line_does_not_hold_the_address(monkeypatch):
    monkeypatch.setattr("webbrowser.open", (opened := []).append)
    with access.in_browser(address := access.Gate(8150).address):
        path = Path(url2pathname(urlparse(opened[0]).path))
        assert address.split("/")[3] not in opened[0]
        assert f'url={address}"' in path.read_text()
        assert os.name == "nt" or stat.S_IMODE(path.parent.stat().st_mode) == 0o700
    assert not path.parent.exists()


def test_only_the_tab_that_shows_a_run_can_time_or_pause_it(session):
    async def told(socket, **request):
        await socket.send_json(request)
        await socket.send_json({"do": "clock", "sent": 5})
        while "clock" not in await socket.receive_json(timeout=30):
            pass

    async def visitor(client, port, address):
        first, second = await client.ws_connect("socket"), await client.ws_connect("socket")
        await told(first, do="record", movements="left", each=1)
        await told(second, do="resume")
        await told(second, do="shown", screen=1, time=0)
        await told(second, do="pause", hidden=True)
        await second.close()
        await told(first, do="dismiss")
        assert (session.run.paused, session.run.screen.shown) == (None, None)
        await first.close()

    live.connected(session)
    visit(session, visitor)
    assert session.run.paused == "The page was closed or reloaded."


@pytest.mark.parametrize(
    ("options", "count"), [([], 0), (["--no-outlets"], 0), (["--outlets"], 1)], ids=str
)
def test_outlets_open_only_when_asked_for(command, self_paced, monkeypatch, options, count):
    monkeypatch.setattr("bcinet.live.decoding.Outlets", outlets := Mock())
    ended = command("live", self_paced, "--source", "simulated", "--seconds", 0.1, *options)
    assert (ended.status, outlets.call_count) == (0, count)
