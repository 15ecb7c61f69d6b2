"""Serving the page on 127.0.0.1, to this machine's own browser and to no other site in it."""

import asyncio
import json
import os
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bcinet.errors import InputError, import_extra
from bcinet.live.requests import Requests
from bcinet.live.session import Session
from bcinet.live.sources import stream

HOST, PORT = "127.0.0.1", 8150
_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
# The seconds between two updates of the page, which smooths between them.
_PERIOD = 1 / 30
_LONGEST_REQUEST = 2**16
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
_REPORT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; sandbox"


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
        own = self._web.WebSocketResponse(max_msg_size=_LONGEST_REQUEST, compress=False)
        await own.prepare(request)
        await own.send_json({"choices": self._requests.choices()})
        updates, has_cued = asyncio.create_task(self._update(own)), False
        self._sockets.add(own)
        try:
            async for message in own:
                asked = None
                with suppress(ValueError, TypeError, RecursionError):
                    asked = json.loads(message.data, parse_constant=lambda _: None)
                has_cued |= isinstance(asked, dict) and asked.get("do") == "shown"
                await self._answer(own, asked)
        except ConnectionError:
            pass
        finally:
            updates.cancel()
            self._sockets.discard(own)
            if has_cued:
                with self._session.guarded():
                    self._session.pause("The page was closed or reloaded.")
        return own

    async def _answer(self, own: Any, asked: Any) -> None:
        match asked:
            case {"do": "clock", "sent": int(sent) | float(sent)}:
                await own.send_json({"clock": {"sent": sent, "time": time.monotonic()}})
            case {"do": "search"}:
                found = []
                try:
                    found = await asyncio.to_thread(stream.search, self._session.sources.network)
                except InputError as error:
                    self._session.error = str(error)
                await own.send_json({"streams": found})
            case _:
                with self._session.guarded():
                    self._requests.do(asked)

    async def _update(self, own: Any) -> None:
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
                    await own.send_json(news)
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
            await asyncio.gather(*(own.close() for own in self._sockets))
            await runner.cleanup()
