"""Checking what the page asks for, and passing it on to the session."""

import re
from contextlib import suppress

from bcinet.errors import InputError
from bcinet.live import sources
from bcinet.live.folder import KINDS
from bcinet.live.session import STEPS, Session

_SERIAL_PORT = re.compile(r"COM\d+|/dev/(tty|cu\.|rfcomm)[\w.-]+")


def boards() -> list[str]:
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
    if kind == "brainflow" and name in boards():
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
