"""An LSL stream."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from bcinet.data import units
from bcinet.errors import InputError, listing
from bcinet.live import lsl
from bcinet.live.sources.base import AbsentError, Facts, LostError, Samples, Source, eeg_among

# The seconds that a search takes, and that a stream which was found has to answer.
_SEARCH, _ANSWER = 1.0, 5.0
_SAMPLES_AT_ONCE = 256


def _signals(pylsl: Any) -> list[Any]:
    found = pylsl.resolve_streams(_SEARCH)
    return [s for s in found if s.nominal_srate() > 0 and s.channel_format() != pylsl.cf_string]


def search(network: bool) -> list[tuple[str, str]]:
    """The name of each stream of regular samples, and a few words on it."""
    return sorted(
        (s.name(), f"{s.type()}, {s.channel_count()} channels at {s.nominal_srate():g} Hz")
        for s in _signals(lsl.library(network))
    )


def _described(info: Any, where: str) -> list[list[str]]:
    """Each channel's label, type and unit."""
    rows, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        label = channel.child_value("label") or channel.child_value("name")
        rows.append([label, channel.child_value("type"), channel.child_value("unit")])
        channel = channel.next_sibling("channel")
    if rows and len(rows) != info.channel_count():
        raise InputError(
            f"{where} has {info.channel_count()} channels and describes {len(rows)}, so their "
            "names cannot be trusted. Name them all with --channels."
        )
    return rows


def _unit(text: str) -> str:
    """MNE-LSL states the power of ten in place of a name."""
    return {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}.get(text) or units.parse(text)


class Stream(Source):
    """Without a `name`, it is the only stream of type EEG."""

    def __init__(self, name: str | None, names: Sequence[str] | None, network: bool) -> None:
        self._name, self._names, self._network = name, names, network
        self._lsl: Any = lsl.library(network)
        self._failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._inlet: Any = None

    def _find(self) -> Any:
        found = _signals(self._lsl)
        if self._name:
            fitting = [own for own in found if own.name() == self._name]
        else:
            fitting = [own for own in found if own.type().upper() == "EEG"]
        wanted = f"is named {self._name}" if self._name else "has the type EEG"
        if not fitting:
            elsewhere = "" if self._network else " If it runs on another machine, pass --network."
            raise AbsentError(
                f"No LSL stream of samples {wanted}. Found: {listing(s.name() for s in found)}. "
                f"Start the amplifier's program, or name a stream: --source lsl:NAME.{elsewhere}"
            )
        if len(fitting) > 1:
            raise InputError(
                f"More than one LSL stream {wanted}: {listing(sorted(s.name() for s in fitting))}. "
                "Give each a name of its own, and choose one: --source lsl:NAME."
            )
        return fitting[0]

    def open(self) -> Facts:
        found = self._find()
        self._name, where = found.name(), f"the stream {found.name()}"
        # With recovery, LSL would pass on a returning stream under the old one's description.
        self._inlet = self._lsl.StreamInlet(found, recover=False, as_numpy=True)
        try:
            info = self._inlet.info(_ANSWER)
            facts = self._facts(info, where)
            self._inlet.time_correction(_ANSWER)
            self._inlet.open_stream(_ANSWER)
        except self._failures as error:
            raise AbsentError(
                f"{where} was found, but does not answer. Check its program and the firewall."
            ) from error
        return facts

    def _facts(self, info: Any, where: str) -> Facts:
        count = info.channel_count()
        try:
            described = _described(info, where)
        except InputError:
            if len(self._names or ()) != count:
                raise
            described = []
        labels, types, stated = zip(*(described or [["", "", ""]] * count), strict=True)
        self._rows, names = eeg_among(labels, types, self._names, where)
        found = {_unit(stated[row]) for row in self._rows}
        if len(found - {units.UNKNOWN}) > 1:
            raise InputError(
                f"The channels of {where} are in different units: {listing(sorted(found))}. "
                "Leave the odd ones out with --channels."
            )
        unit = found.pop() if len(found) == 1 else units.UNKNOWN
        return Facts(where, names, info.nominal_srate(), unit)

    def read(self, timeout: float) -> Samples | None:
        try:
            parts = [self._inlet.pull_chunk(timeout, _SAMPLES_AT_ONCE, min_samples=1)]
            if not len(parts[0][1]):
                return None
            while len(parts[-1][1]) == _SAMPLES_AT_ONCE:
                parts.append(self._inlet.pull_chunk(0.0, _SAMPLES_AT_ONCE))
            correction = self._inlet.time_correction(_ANSWER)
        except self._failures as error:
            raise LostError from error
        samples, stamps = (np.concatenate(own) for own in zip(*parts, strict=True))
        age = self._lsl.local_clock() - correction - stamps[-1]
        with np.errstate(over="ignore"):
            signal = samples.T[self._rows].astype(np.float32, copy=False)
        return Samples(signal, time.monotonic() - age, stamps)

    def close(self) -> None:
        self._inlet = None
