"""Decoding without the page: a JSON line for each tick, and LSL streams."""

import json
import math
import re
from collections.abc import Callable
from contextlib import closing
from threading import Event
from typing import Any, TextIO

from bcinet.deploy.commands import FILLING, Commands, Tick
from bcinet.errors import InputError
from bcinet.live.decoding import Decoding
from bcinet.live.feed import Break, follow
from bcinet.live.outlets import Outlets
from bcinet.live.sources.base import Facts, Source
from bcinet.progress import note


def _line(tick: Tick, classes: list[str], simulated: bool) -> str:
    record: dict[str, Any] = tick._asdict()
    for name in ("probabilities", "evidence"):
        if record[name] is not None:
            rounded = (round(value, 6) for value in record[name].tolist())
            record[name] = dict(zip(classes, rounded, strict=True))
    return json.dumps(record | {"simulated": simulated})


def _kind(fault: str | None) -> str:
    """Without its figures, which may change in every second."""
    return re.sub(r"\b\d[\d.e+-]*", "", fault or "")


def decode(
    decoder: Commands,
    source: Source,
    outlets: Outlets | None,
    lines: TextIO,
    say: Callable[[str], None],
    wait: float,
    seconds: float = math.inf,
) -> None:
    """Until a recording ends, or so many `seconds` of signal have passed."""
    decoding, facts, fault = Decoding(decoder), None, None
    with closing(follow(source, Event(), wait)) as items:
        for item in items:
            if facts is None and isinstance(item, Break):
                note(f"Waiting for the source, for up to {wait:g} s.")
                continue
            ticks = decoding.take(item)
            if outlets:
                outlets.send(ticks)
            if isinstance(item, Facts):
                if decoding.misfit and facts is None:
                    raise InputError(decoding.misfit)
                facts = item
                say(f"Reading {facts.name}: {len(facts.channels)} channels at {facts.sfreq:g} Hz.")
            assert facts
            simulated = facts.simulated or decoder.metadata["simulated"]
            for tick in ticks:
                print(_line(tick, decoder.classes, simulated), file=lines, flush=True)
                if tick.fault != FILLING and _kind(tick.fault) != _kind(fault):
                    fault = tick.fault
                    words = f"No commands: {fault.rstrip('.')}" if fault else "Commands go on"
                    say(f"At {tick.time:.1f} s. {words}.")
                if tick.time >= seconds:
                    return
