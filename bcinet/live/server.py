"""Serving the page on 127.0.0.1, to this machine's own browser, and checking its requests."""

import asyncio
import json
import os
import re
import signal
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from bcinet import progress
from bcinet.errors import InputError, import_extra
from bcinet.live import sources
from bcinet.live.folder import KINDS
from bcinet.live.session import STEPS, Session

_SERIAL_PORT = re.compile(r"COM\d+|/dev/(tty|cu\.|rfcomm)[\w.-]+")

HOST, PORT = "127.0.0.1", 8150
_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# The seconds between two updates of the page, which smooths between them.
_PERIOD = 1 / 30
_LONGEST_REQUEST = 2**16
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; sandbox"


class Requests:
    """`given` is the source that the command line named, with its channels' `names`."""

    def __init__(self, session: Session, given: str | None, names: Sequence[str] | None) -> None:
        self._session, self._given, self._names = session, given, names

    def choices(self) -> dict[str, Any]:
        boards = []
        with suppress(InputError):
            boards = sorted(set(sources.boards()) - set(sources.RELAYS))
        return {
            "given": self._given,
            "boards": boards,
            "network": self._session.sources.network,
        }

    def _source(self, kind: str, name: str, port: str) -> str:
        folder = self._session.folder
        if kind == "given" and self._given:
            return self._given
        if kind == "simulated":
            return kind
        if kind == "lsl":
            return f"lsl:{name}"
        if kind == "file" and name in [recorded.name for recorded in folder.recordings()]:
            return f"file:{folder.path / name}"
        if kind == "brainflow" and name in self.choices()["boards"]:
            if port and not _SERIAL_PORT.fullmatch(port):
                raise InputError(f"{port} is no serial port. Give one like COM3 or /dev/ttyUSB0.")
            return f"brainflow:{name},serial_port={port}" if port else f"brainflow:{name}"
        raise InputError("That source is not on offer. Choose another, or give it as --source.")

    def do(self, request: Any) -> None:
        session = self._session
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
                names = sources.channel_names(channels) or (
                    self._names if kind == "given" else None
                )
                session.connect(self._source(kind, name, port.strip()), names)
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
        return socket.create_server((HOST, PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return listen(0)
        cause = os.strerror(error.errno or 0) if isinstance(error, OSError) else "out of range"
        raise InputError(f"Port {port} cannot be used ({cause}). Give another --port.") from error


class Server:
    def __init__(self, session: Session, requests: Requests, port: int) -> None:
        self._web: Any = import_extra("aiohttp.web", "live", "The page")
        self._session, self._requests = session, requests
        # A browser leaves the default port out.
        self._hosts = [f"{host}:{port}".removesuffix(":80") for host in (HOST, "localhost")]
        self._sockets: set[Any] = set()

    def application(self) -> Any:
        web = self._web

        @web.middleware
        async def guard(request: Any, handler: Any) -> Any:
            # Another site can have its name point here, or have the browser call here.
            host, origin = request.headers.get("Host"), request.headers.get("Origin")
            if host not in self._hosts or origin not in (None, f"http://{host}"):
                raise web.HTTPForbidden(text="bcinet-live answers only its own page.")
            return await handler(request)

        application = web.Application(middlewares=[guard])
        routes = {"/socket": self._socket, "/report": self._report, "/{name:[^/]*}": self._file}
        application.add_routes(web.get(path, handler) for path, handler in routes.items())
        return application

    def _response(self, path: Path, policy: str) -> Any:
        headers = {
            "Content-Security-Policy": f"{policy}; frame-ancestors 'none'",
            "Cross-Origin-Resource-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }
        kind = _TYPES[path.suffix]
        return self._web.Response(text=path.read_text("utf-8"), content_type=kind, headers=headers)

    async def _file(self, request: Any) -> Any:
        files = {path.name: path for path in _PAGE.iterdir() if path.suffix in _TYPES}
        if not (path := files.get(request.match_info["name"] or "index.html")):
            raise self._web.HTTPNotFound
        return self._response(path, _POLICY)

    async def _report(self, request: Any) -> Any:
        use = self._session.use
        if not use or not (path := use.file.with_name("report.html")).is_file():
            raise self._web.HTTPNotFound
        return self._response(path, _REPORT_POLICY)

    async def _socket(self, request: Any) -> Any:
        page = self._web.WebSocketResponse(max_msg_size=_LONGEST_REQUEST, compress=False)
        await page.prepare(request)
        await page.send_json({"choices": self._requests.choices()})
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

    async def _answer(self, page: Any, asked: Any) -> None:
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
                    self._requests.do(asked)

    async def _update(self, page: Any) -> None:
        """Send the page what has changed."""
        session, sent, seen = self._session, None, None
        with suppress(ConnectionError):
            while True:
                news: dict[str, Any] = {}
                with session.guarded():
                    if (view := session.view()) != sent:
                        news["state"] = sent = view
                    connection = session.connection
                    if connection and connection.monitor and session.step == "signal":
                        news["traces"] = connection.traces(seen)
                        seen = connection.monitor, connection.monitor.count
                if news:
                    await page.send_json(news)
                await asyncio.sleep(_PERIOD)

    async def _keep_time(self, stopped: asyncio.Event) -> None:
        while not stopped.is_set():
            with self._session.guarded():
                self._session.advance()
            await asyncio.sleep(_PERIOD / 3)

    async def serve(self, listener: socket.socket, ready: Callable[[], None]) -> None:
        """Until the process is interrupted or terminated."""
        stopped, runner = asyncio.Event(), self._web.AppRunner(self.application(), access_log=None)
        # Windows has no such handlers, and raises KeyboardInterrupt.
        with suppress(NotImplementedError):
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        await runner.setup()
        try:
            await self._web.SockSite(runner, listener).start()
            ready()
            await self._keep_time(stopped)
        finally:
            await asyncio.gather(*(page.close() for page in self._sockets))
            await runner.cleanup()


def show_page(
    session: Session,
    decoder: Path | None,
    source: str | None,
    names: Sequence[str] | None,
    port: int | None,
    ready: Callable[[str], None],
) -> None:
    """Serve a session until the process is stopped. `ready` is given the page's address.

    It starts with the `decoder`, or else the folder's latest, and with the `source`, whose channels
    may be given `names`.
    """
    with listen(port) as listener, closing(session), progress.heard(session.note):
        port = listener.getsockname()[1]
        server = Server(session, Requests(session, source, names), port)
        if decoder:
            session.load(decoder)
        elif earlier := session.folder.decoders():
            with session.guarded():
                session.load(earlier[-1])
        if source:
            session.connect(source, names)
        with suppress(KeyboardInterrupt):
            asyncio.run(server.serve(listener, lambda: ready(f"http://{HOST}:{port}/")))
