"""What the page may ask for. It names no path, only things that the server has offered."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from bcinet.errors import InputError
from bcinet.live.session import STEPS, Session
from bcinet.live.sources import board
from bcinet.live.ticks import KINDS

_SERIAL_PORT = re.compile(r"COM\d+|/dev/(tty|cu\.|rfcomm)[\w.-]+")


def channel_names(text: str | None) -> list[str] | None:
    return text.strip("[]").split(",") if text and text.strip() else None


class Requests:
    """`given` is the source that the command line named, with its channels' `names`."""

    def __init__(self, session: Session, given: str | None, names: Sequence[str] | None) -> None:
        self._session, self._given, self._names = session, given, names

    def choices(self) -> dict[str, Any]:
        boards = []
        with suppress(InputError):
            boards = sorted(set(board.boards()) - set(board.RELAYS))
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
        if kind == "file" and name in [own.name for own in folder.recordings()]:
            return f"file:{folder.path / name}"
        if kind == "brainflow" and name in self.choices()["boards"]:
            if port and not _SERIAL_PORT.fullmatch(port):
                raise InputError(f"{port} is no serial port. Give one like COM3 or /dev/ttyUSB0.")
            return f"brainflow:{name}" + f",serial_port={port}" * bool(port)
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
                names = channel_names(channels) or (self._names if kind == "given" else None)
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
