"""Checking what the page asks for, and passing it on to the session."""

import re
from collections.abc import Sequence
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
    if kind == "file" and name in [
        recorded.name for recorded in session.person.folder.recordings()
    ]:
        return f"file:{session.person.folder.path / name}"
    if kind == "brainflow" and name in boards():
        if port and not _SERIAL_PORT.fullmatch(port):
            raise InputError(f"{port} is no serial port. Give one like COM3 or /dev/ttyUSB0.")
        return f"brainflow:{name},serial_port={port}" if port else f"brainflow:{name}"
    raise InputError("That source is not on offer. Choose another, or give it as --source.")


def _connect(session: Session, kind: str, name: str, port: str, channels: str, config: str) -> None:
    names: Sequence[str] | None = sources.channel_names(channels)
    commands = list(filter(str.strip, config.splitlines()))
    if kind == "given":
        names, commands = names or session.sources.names, list(session.sources.commands)
    session.connect(_source(session, kind, name, port.strip()), names, commands)


def obey(session: Session, request: object) -> None:
    """Do what the page asks, if it is well formed. What goes wrong is shown on the page."""
    with session.status.reported():
        match request:
            case {"do": "shown", "screen": int(number), "time": int(moment) | float(moment)}:
                session.shown(number, moment)
            case {"do": "pause", "hidden": bool(hidden)}:
                session.pause("The page was hidden." if hidden else "You paused the run.")
            case _:
                session.status.error = None
                _act(session, request)


def _act(session: Session, request: object) -> None:
    match request:
        case {"do": "step", "step": str(step)} if step in STEPS:
            session.go(step)
        case {"do": "folder", "path": str(path)}:
            session.change_folder(path)
        case {
            "do": "connect",
            "kind": str(kind),
            "name": str(name),
            "port": str(port),
            "channels": str(channels),
            "config": str(config),
        }:
            _connect(session, kind, name, port, channels, config)
        case {"do": "tick", "kind": kind, "name": str(name), "on": bool(on)} if kind in KINDS:
            session.tick(kind, name, on)
        case {"do": "quiet", "movements": str() | None as movements}:
            session.sit_quietly(movements)
        case {"do": "practise", "each": int(each)}:
            session.practise(each)
        case {"do": "record", "movements": str(movements), "each": int(each)}:
            session.calibrate(movements, each)
        case {"do": "repeat"}:
            session.repeat()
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
            session.train(list(map(str, runs)), prior, is_update)
        case {"do": "choose", "name": str(name)}:
            session.choose(name)
        case {"do": "dismiss"}:
            pass
        case _:
            raise InputError("The server did not understand the page. Reload it.")
