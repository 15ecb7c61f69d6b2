"""Turning what a source brings into a decoder's ticks, as JSON lines and LSL streams."""

import json
import math
import re
from collections.abc import Collection, Iterable
from contextlib import closing
from threading import Event
from typing import TextIO

import numpy as np

from bcinet import terminal
from bcinet.errors import InputError, listing
from bcinet.live import lsl
from bcinet.live.feed import BEHIND, Break, Item, follow
from bcinet.live.sources import Facts, Source
from bcinet.progress import note
from bcinet.self_paced.conforming import Conformed
from bcinet.self_paced.decoder import CommandDecoder
from bcinet.self_paced.trigger import Tick
from bcinet.self_paced.watch import FILLING


class Outlets:
    """While there is a fault, the probabilities are NaN."""

    def __init__(self, decoder: CommandDecoder, network: bool) -> None:
        pylsl, classes = lsl.library(network), decoder.classes
        self._none = np.full(len(classes), np.nan, np.float32)
        # A reader recovers a stream of the same identity, which must then mean the same.
        identity, rate = f"of {'/'.join(classes)}", 1 / decoder.timing.hop
        name = lsl.PROBABILITIES
        info = pylsl.StreamInfo(
            name, "Control", len(classes), rate, "float32", f"{name} {identity}"
        )
        info.set_channel_labels(classes)
        self._probabilities = pylsl.StreamOutlet(info)
        name = lsl.COMMANDS
        info = pylsl.StreamInfo(name, "Markers", 1, 0, "string", f"{name} {identity}")
        self._commands = pylsl.StreamOutlet(info)

    def send(self, ticks: Iterable[Tick]) -> None:
        for tick in ticks:
            if tick.command:
                self._commands.push_sample([tick.command])
            row = self._none if tick.probabilities is None else tick.probabilities
            self._probabilities.push_sample(row.tolist())


class Decoding:
    """`misfit` says why the source's present facts do not suit the decoder.

    The channels that are `left_out` reach it as zeros, so that it goes on without them.
    """

    def __init__(self, decoder: CommandDecoder, left_out: Collection[str] = ()) -> None:
        self.decoder, self._sfreq = decoder, decoder.sfreq
        self._left_out, self._is_left_out = frozenset(left_out), np.zeros((0, 1), bool)
        self.misfit: str | None = None
        self._input: Conformed | None = None

    def take(self, item: Item) -> list[Tick]:
        if isinstance(item, Facts):
            return self._check(item)
        if isinstance(item, Break):
            return [self._interrupt(*item)]
        if self._input is None:
            # A line a second shows that the signal comes, and why it is of no use.
            before = int(self.decoder.time)
            self.decoder.interrupt(FILLING, item.signal.shape[1] / self._sfreq)
            return [self._interrupt(str(self.misfit))] if int(self.decoder.time) > before else []
        if item.stale:
            return [self._interrupt(BEHIND, item.signal.shape[1] / self._sfreq)]
        return self._input.push(np.where(self._is_left_out, np.float32(0), item.signal))

    def _interrupt(self, why: str, seconds: float = 0.0) -> Tick:
        if self._input:
            return self._input.interrupt(why, seconds)
        return Tick(self.decoder.time, fault=why)

    def _check(self, facts: Facts) -> list[Tick]:
        self.decoder.interrupt(FILLING)
        self._input, self.misfit, self._sfreq = None, None, facts.sfreq
        self._is_left_out = np.array([[name in self._left_out] for name in facts.channels])
        try:
            self._input = Conformed(
                self.decoder, facts.channels, facts.sfreq, facts.unit, facts.name
            )
        except InputError as error:
            self.misfit = str(error)
            return [self._interrupt(self.misfit)]
        return []


def _line(tick: Tick, classes: list[str], simulated: bool) -> str:
    record = tick._asdict()
    for name in ("probabilities", "evidence"):
        if record[name] is not None:
            rounded = (round(value, 6) for value in record[name].tolist())
            record[name] = dict(zip(classes, rounded, strict=True))
    return json.dumps(record | {"simulated": simulated})


def _kind(fault: str | None) -> str:
    """Without its figures, which may change in every second."""
    return re.sub(r"\b\d[\d.e+-]*", "", fault or "")


def decode(
    decoder: CommandDecoder,
    source: Source,
    outlets: Outlets | None,
    lines: TextIO,
    wait: float,
    seconds: float = math.inf,
) -> None:
    """Until a recording ends, or so many `seconds` of signal have passed."""
    if decoder.metadata["simulated"]:
        note("This decoder was trained on SIMULATED data.")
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
                count = len(facts.channels)
                terminal.say(f"Reading {facts.name}: {count} channels at {facts.sfreq:g} Hz.")
                if facts.others:
                    note(f"Left out: {listing(facts.others, 100)}.")
            assert facts
            simulated = facts.simulated or decoder.metadata["simulated"]
            for tick in ticks:
                print(_line(tick, decoder.classes, simulated), file=lines, flush=True)
                if tick.fault != FILLING and _kind(tick.fault) != _kind(fault):
                    fault = tick.fault
                    words = f"No commands: {fault.rstrip('.')}" if fault else "Commands go on"
                    terminal.say(f"At {tick.time:.1f} s. {words}.")
                if tick.time >= seconds:
                    return
