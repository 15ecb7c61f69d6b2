"""Serving the page on 127.0.0.1, to this machine's own browser, and checking its requests."""

import asyncio
import json
import os
import re
import signal
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from bcinet import progress
from bcinet.errors import InputError
from bcinet.live import sources
from bcinet.live.folder import KINDS
from bcinet.live.session import STEPS, Session

_SERIAL_PORT = re.compile(r"COM\d+|/dev/(tty|cu\.|rfcomm)[\w.-]+")
_HOST, _PORT = "127.0.0.1", 8150
_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# The seconds between two updates of the page, which smooths between them.
_PERIOD = 1 / 30
_LONGEST_REQUEST = 2**16
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; sandbox"


def _boards() -> list[str]:
    with suppress(InputError):
        return sorted(set(sources.boards()) - set(sources.RELAYS))
    return []


def _source(session: Session, kind: str, name: str, port: str) -> str:
    """What the page chose, as `--source` would name it."""
    if kind == "given" and session.sources.given:
        return session.sources.given
    if kind == "simulated":
        return kind
    if kind == "lsl":
        return f"lsl:{name}"
    if kind == "file" and name in [recorded.name for recorded in session.folder.recordings()]:
        return f"file:{session.folder.path / name}"
    if kind == "brainflow" and name in _boards():
        if port and not _SERIAL_PORT.fullmatch(port):
            raise InputError(f"{port} is no serial port. Give one like COM3 or /dev/ttyUSB0.")
        return f"brainflow:{name},serial_port={port}" if port else f"brainflow:{name}"
    raise InputError("That source is not on offer. Choose another, or give it as --source.")


def obey(session: Session, request: object) -> None:
    """Do what the page asks, if it is well formed."""
    match request:
        case {"do": "shown", "screen": int(number), "time": int(moment) | float(moment)}:
            return session.shown(number, moment)
        case {"do": "pause", "hidden": bool(hidden)}:
            return session.pause("The page was hidden." if hidden else "You paused the run.")
    session.error = None
    match request:
        case {"do": "step", "step": str(step)} if step in STEPS:
            session.go(step)
        case {
            "do": "connect",
            "kind": str(kind),
            "name": str(name),
            "port": str(port),
            "channels": str(channels),
        }:
            given = session.sources.names if kind == "given" else None
            names = sources.channel_names(channels) or given
            session.connect(_source(session, kind, name, port.strip()), names)
        case {"do": "tick", "kind": kind, "name": str(name), "on": bool(on)} if kind in KINDS:
            session.ticks.change(kind, name, on)
        case {"do": "record", "movements": str() | None as movements, "each": int(each)}:
            session.start_run(movements, each)
        case {"do": "resume"}:
            session.resume()
        case {"do": "end"}:
            session.end_run()
        case {
            "do": "train",
            "runs": list(runs),
            "prior": str() | None as prior,
            "update": bool(is_update),
        }:
            session.train(runs, prior, is_update)
        case {"do": "dismiss"}:
            pass
        case _:
            raise InputError("The server did not understand the page. Reload it.")


def listen(port: int | None) -> socket.socket:
    """Without a `port`, it takes the usual one, or else any that is free."""
    try:
        return socket.create_server((_HOST, _PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return listen(0)
        cause = os.strerror(error.errno or 0) if isinstance(error, OSError) else "out of range"
        raise InputError(f"Port {port} cannot be used ({cause}). Give another --port.") from error


def _response(path: Path, policy: str) -> web.Response:
    headers = {
        "Content-Security-Policy": f"{policy}; frame-ancestors 'none'",
        "Cross-Origin-Resource-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    kind = _TYPES[path.suffix]
    return web.Response(text=path.read_text("utf-8"), content_type=kind, headers=headers)


class Server:
    def __init__(self, session: Session, port: int) -> None:
        self._session = session
        # A browser leaves the default port out.
        self._hosts = [f"{host}:{port}".removesuffix(":80") for host in (_HOST, "localhost")]
        self._sockets: set[web.WebSocketResponse] = set()
        self.application = web.Application(middlewares=[self._guard])
        routes = {"/socket": self._socket, "/report": self._report, "/{name:[^/]*}": self._file}
        self.application.add_routes(web.get(path, handler) for path, handler in routes.items())

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site can have its name point here, or have the browser call here.
        host, origin = request.headers.get("Host"), request.headers.get("Origin")
        if host not in self._hosts or origin not in (None, f"http://{host}"):
            raise web.HTTPForbidden(text="bcinet-live answers only its own page.")
        return await handler(request)

    async def _file(self, request: web.Request) -> web.StreamResponse:
        files = {path.name: path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        if not (path := files.get(request.match_info["name"] or "index.html")):
            raise web.HTTPNotFound
        return _response(path, _POLICY)

    async def _report(self, request: web.Request) -> web.StreamResponse:
        use = self._session.use
        if not use or not (path := use.file.with_name("report.html")).is_file():
            raise web.HTTPNotFound
        return _response(path, _REPORT_POLICY)

    async def _socket(self, request: web.Request) -> web.StreamResponse:
        page = web.WebSocketResponse(max_msg_size=_LONGEST_REQUEST, compress=False)
        await page.prepare(request)
        given, network = self._session.sources.given, self._session.sources.network
        await page.send_json({"choices": {"given": given, "boards": _boards(), "network": network}})
        updates, has_cued = asyncio.create_task(self._update(page)), False
        self._sockets.add(page)
        try:
            async for message in page:
                asked = None
                with suppress(ValueError, TypeError, RecursionError):
                    asked = json.loads(message.data, parse_constant=lambda _: None)
                has_cued |= isinstance(asked, dict) and asked.get("do") == "shown"
                await self._answer(page, asked)
        except ConnectionError:
            pass
        finally:
            updates.cancel()
            self._sockets.discard(page)
            if has_cued:
                with self._session.guarded():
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
                    self._session.error = str(error)
                await page.send_json({"streams": streams})
            case _:
                with self._session.guarded():
                    obey(self._session, asked)

    async def _update(self, page: web.WebSocketResponse) -> None:
        """Send the page what has changed."""
        session, sent, seen = self._session, None, None
        with suppress(ConnectionError):
            while True:
                news: dict[str, object] = {}
                with session.guarded():
                    if (view := session.view()) != sent:
                        news["state"] = sent = view
                    monitor = session.connection and session.connection.monitor
                    if monitor and session.step == "signal":
                        news["traces"], seen = monitor.traces(seen), (monitor, monitor.count)
                if news:
                    await page.send_json(news)
                await asyncio.sleep(_PERIOD)

    async def serve(self, listener: socket.socket, ready: Callable[[], None]) -> None:
        """Until the process is interrupted or terminated."""
        stopped, runner = asyncio.Event(), web.AppRunner(self.application, access_log=None)
        # Windows has no such handlers, and raises KeyboardInterrupt.
        with suppress(NotImplementedError):
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            ready()
            while not stopped.is_set():
                with self._session.guarded():
                    self._session.advance()
                await asyncio.sleep(_PERIOD / 3)
        finally:
            await asyncio.gather(*(page.close() for page in self._sockets))
            await runner.cleanup()


def show_page(
    session: Session, decoder: Path | None, port: int | None, ready: Callable[[str], None]
) -> None:
    """Serve a session until the process is stopped. `ready` is given the page's address.

    It starts with the `decoder`, or else the folder's latest, and with any source that is given.
    """
    with listen(port) as listener, closing(session), progress.heard(session.note):
        port = listener.getsockname()[1]
        if decoder:
            session.load(decoder)
        elif earlier := session.folder.decoders():
            with session.guarded():
                session.load(earlier[-1])
        if source := session.sources.given:
            session.connect(source, session.sources.names)
        with suppress(KeyboardInterrupt):
            asyncio.run(
                Server(session, port).serve(listener, lambda: ready(f"http://{_HOST}:{port}/"))
            )
