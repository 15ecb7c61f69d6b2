"""Who may reach the page: a browser on this machine that knows its secret address."""

import html
import os
import secrets
import socket
import tempfile
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from bcinet.errors import InputError

_HOST, _PORT = "127.0.0.1", 8150
_WRONG_ADDRESS = (
    "This address is incomplete, or is that of an earlier start of bcinet-live. Open the whole "
    "address that bcinet-live shows in its terminal."
)


def listen(port: int | None) -> socket.socket:
    """Without a `port`, it takes the usual one, or else any that is free."""
    try:
        return socket.create_server((_HOST, _PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return listen(0)
        cause = os.strerror(error.errno or 0) if isinstance(error, OSError) else "out of range"
        raise InputError(f"Port {port} cannot be used ({cause}). Give another --port.") from error


class Gate:
    """The token is the first part of every path. A cookie would go to the host's other ports."""

    def __init__(self, port: int) -> None:
        self._token = secrets.token_hex(16)
        self.address = f"http://{_HOST}:{port}/{self._token}/"
        # A browser leaves the default port out.
        self._hosts = [f"{host}:{port}".removesuffix(":80") for host in (_HOST, "localhost")]

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site can have its name point here, or have the browser call here.
        host, origin = request.headers.get("Host"), request.headers.get("Origin")
        if host not in self._hosts or origin not in (None, f"http://{host}"):
            raise web.HTTPForbidden(text="bcinet-live answers only its own page.")
        token, slash, _ = request.rel_url.raw_path[1:].partition("/")
        if not (token.isascii() and secrets.compare_digest(token, self._token)):
            raise web.HTTPForbidden(text=_WRONG_ADDRESS)
        if not slash:
            raise web.HTTPFound(f"/{token}/")
        return await handler(request)


@contextmanager
def in_browser(address: str) -> Iterator[None]:
    """Open it through a private file, since every user can read the browser's command line."""
    # A browser that is a snap has a /tmp of its own, and can read the home folder.
    home = Path.home() if os.access(Path.home() / "snap", os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="bcinet-live-", dir=home) as folder:
        path, link = Path(folder, "open.html"), html.escape(address)
        path.write_text(
            f'<!doctype html><meta http-equiv="refresh" content="0;url={link}">'
            f'<a href="{link}">Open bcinet live</a>',
            "utf-8",
        )
        webbrowser.open(path.as_uri())
        yield
