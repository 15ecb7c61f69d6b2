"""Serving the page's files, and keeping each open tab up to date."""

import asyncio
import json
import signal
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from string import Template

from aiohttp import web

from bcinet import progress
from bcinet.errors import InputError
from bcinet.live import sources
from bcinet.live.access import Gate, listen
from bcinet.live.requests import boards, obey
from bcinet.live.session import Session
from bcinet.storage.filenames import PAGE

_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# The seconds between two updates of the page, which smooths between them.
_PERIOD = 1 / 30
_LONGEST_REQUEST = 2**16
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; sandbox"


def _response(text: str, suffix: str, policy: str = _POLICY) -> web.Response:
    headers = {
        "Content-Security-Policy": f"{policy}; frame-ancestors 'none'",
        "Cross-Origin-Resource-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
        "Referrer-Policy": "no-referrer",
    }
    return web.Response(text=text, content_type=_TYPES[suffix], headers=headers)


def _index() -> str:
    """In index.html, $use stands for use.html, and so on."""
    parts = {path.stem: path.read_text("utf-8") for path in _PAGE.glob("*.html")}
    return Template(parts["index"]).substitute(parts)


class Server:
    def __init__(self, session: Session, port: int) -> None:
        self._session, gate = session, Gate(port)
        self.address = gate.address
        self._sockets: set[web.WebSocketResponse] = set()
        # The tab that started or resumed the run. No other shows its cues, or pauses it by closing.
        self._stage: web.WebSocketResponse | None = None
        self._asking = asyncio.Lock()
        self.application = web.Application(middlewares=[gate.admit])
        routes = {"socket": self._socket, "report": self._report, "{name:[^/]*}": self._file}
        self.application.add_routes(web.get(f"/{{token}}/{path}", routes[path]) for path in routes)

    async def _file(self, request: web.Request) -> web.StreamResponse:
        if (name := request.match_info["name"]) in ("", "index.html"):
            return _response(_index(), ".html")
        files = {path.name: path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        if not (path := files.get(name)):
            raise web.HTTPNotFound
        return _response(path.read_text("utf-8"), path.suffix)

    async def _report(self, request: web.Request) -> web.StreamResponse:
        entry = self._session.person.decoders.get(request.query.get("of", ""))
        if not entry or not (path := entry.file.with_name(PAGE)).is_file():
            raise web.HTTPNotFound
        return _response(path.read_text("utf-8"), path.suffix, _REPORT_POLICY)

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        page = web.WebSocketResponse(max_msg_size=_LONGEST_REQUEST, compress=False)
        await page.prepare(request)
        given, network = self._session.sources.given, self._session.sources.network
        await page.send_json({"choices": {"given": given, "boards": boards(), "network": network}})
        updates = asyncio.create_task(self._update(page))
        self._sockets.add(page)
        try:
            async for message in page:
                asked = None
                with suppress(ValueError, TypeError, RecursionError):
                    asked = json.loads(message.data, parse_constant=lambda _: None)
                await self._answer(page, asked)
        except ConnectionError:
            pass
        finally:
            updates.cancel()
            self._sockets.discard(page)
            if page is self._stage:
                self._session.pause("The page was closed or reloaded.")
        return page

    async def _answer(self, page: web.WebSocketResponse, asked: object) -> None:
        match asked:
            case {"do": "clock", "sent": int(sent) | float(sent)}:
                await page.send_json({"clock": {"sent": sent, "time": time.monotonic()}})
            case {"do": "search"}:
                streams = []
                try:
                    streams = await asyncio.to_thread(sources.search, self._session.sources.network)
                except InputError as error:
                    self._session.status.error = str(error)
                await page.send_json({"streams": streams})
            case {"do": "shown" | "pause"} if page is not self._stage:
                pass
            case _:
                async with self._asking:
                    if not self._session.is_cueing:
                        self._stage = page
                    await asyncio.to_thread(obey, self._session, asked)

    async def _update(self, page: web.WebSocketResponse) -> None:
        """Send the page what has changed."""
        session, sent, seen = self._session, dict[str, object](), None
        with suppress(ConnectionError):
            while True:
                news: dict[str, object] = {}
                with session.guarded():
                    view = session.view() | {"is_stage": page is self._stage}
                    if changes := {k: v for k, v in view.items() if k not in sent or v != sent[k]}:
                        news["state"], sent = changes, view
                    monitor = session.connection and session.connection.monitor
                    if monitor and session.step == "signal":
                        news["traces"], seen = monitor.traces(seen), (monitor, monitor.count)
                if news:
                    await page.send_json(news)
                await asyncio.sleep(_PERIOD)

    async def serve(self, listener: socket.socket, ready: Callable[[str], None]) -> None:
        """Until the process is interrupted or terminated."""
        stopped, runner = asyncio.Event(), web.AppRunner(self.application, access_log=None)
        # Windows has no such handlers, and raises KeyboardInterrupt.
        with suppress(NotImplementedError):
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            ready(self.address)
            while not stopped.is_set():
                self._session.advance()
                await asyncio.sleep(_PERIOD / 3)
        finally:
            await asyncio.gather(*(page.close() for page in self._sockets))
            await runner.cleanup()


def show_page(
    session: Session, decoder: Path | None, port: int | None, ready: Callable[[str], None]
) -> None:
    """Serve a session until the process is stopped. `ready` is given the page's address.

    It starts with the `decoder`, or else the folder's own, and with any source that is given.
    """
    with listen(port) as listener, closing(session), progress.heard(session.status.note):
        session.person.open(decoder)
        if source := session.sources.given:
            session.connect(source, session.sources.names, session.sources.commands)
        with suppress(KeyboardInterrupt):
            asyncio.run(Server(session, listener.getsockname()[1]).serve(listener, ready))
