"""A stream of Lab Streaming Layer."""

import time
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bcinet.errors import InputError, listing
from bcinet.io import channels, units
from bcinet.io.rules.channels import kind_by_name
from bcinet.live import lsl
from bcinet.live.sources.base import (
    AbsentError,
    Facts,
    LostError,
    Samples,
    Source,
    eeg_among,
    left_out,
)

# The seconds that a search takes, and that a stream which was found has to answer.
_SEARCH, _ANSWER = 1.0, 5.0
_SAMPLES_AT_ONCE = 256
# So many samples show what a channel is, where its name does not. They have so many seconds.
_FIRST_SAMPLES, _FIRST_WITHIN = 128, 2.0


def _signals(pylsl: Any) -> list[Any]:
    streams = pylsl.resolve_streams(_SEARCH)
    return [s for s in streams if s.nominal_srate() > 0 and s.channel_format() != pylsl.cf_string]


def search(network: bool) -> list[tuple[str, str]]:
    """The name of each stream of regular samples, and a few words on it."""
    return sorted(
        (s.name(), f"{s.type()}, {s.channel_count()} channels at {s.nominal_srate():g} Hz")
        for s in _signals(lsl.library(network))
    )


def _described(info: Any) -> list[list[str]]:
    """Each channel's label, type and unit."""
    rows, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        label = channel.child_value("label") or channel.child_value("name")
        rows.append([label, channel.child_value("type"), channel.child_value("unit")])
        channel = channel.next_sibling("channel")
    return rows


def _unit(text: str) -> str:
    """MNE-LSL states the power of ten in place of a name."""
    return {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}.get(text) or units.parse(text)


class Stream(Source):
    """Without a `name`, it is the only stream of type EEG."""

    def __init__(
        self,
        name: str | None,
        names: Sequence[str] | None,
        network: bool,
        needed: Collection[str] = (),
    ) -> None:
        self._name, self._names, self._network, self._needed = name, names, network, needed
        self._lsl: Any = lsl.library(network)
        self._failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._inlet: Any = None
        self._unread: Samples | None = None
        # By the channels' labels, so that a stream which returns keeps the same channels.
        self._first: dict[Sequence[str], np.ndarray] = {}

    def _find(self) -> Any:
        streams = _signals(self._lsl)
        if self._name:
            fitting = [stream for stream in streams if stream.name() == self._name]
        else:
            fitting = [stream for stream in streams if stream.type().upper() == "EEG"]
        wanted = f"is named {self._name}" if self._name else "has the type EEG"
        if not fitting:
            elsewhere = "" if self._network else " If it runs on another machine, pass --network."
            raise AbsentError(
                f"No LSL stream of samples {wanted}. Found: {listing(s.name() for s in streams)}. "
                f"Start the amplifier's program, or name a stream: --source lsl:NAME.{elsewhere}"
            )
        if len(fitting) > 1:
            raise InputError(
                f"More than one LSL stream {wanted}: {listing(sorted(s.name() for s in fitting))}. "
                "Give each a name of its own, and choose one: --source lsl:NAME."
            )
        return fitting[0]

    def open(self) -> Facts:
        stream = self._find()
        self._name, where = stream.name(), f"the stream {stream.name()}"
        # With recovery, LSL would pass on a returning stream under the old one's description.
        self._inlet = self._lsl.StreamInlet(stream, recover=False, as_numpy=True)
        try:
            info = self._inlet.info(_ANSWER)
            self._inlet.time_correction(_ANSWER)
            self._inlet.open_stream(_ANSWER)
            return self._facts(info, where)
        except (*self._failures, LostError) as error:
            raise AbsentError(
                f"{where} was found, but does not answer. Check its program and the firewall."
            ) from error

    def _facts(self, info: Any, where: str) -> Facts:
        count, described = info.channel_count(), _described(info)
        if len(described) != count:
            if described and len(self._names or ()) != count:
                raise InputError(
                    f"{where} has {count} channels and describes {len(described)}, so their "
                    "names cannot be trusted. Name them all with --channels."
                )
            described = [["", "", ""]] * count
        labels, types, stated = zip(*described, strict=True)
        first = self._first_signal(labels)
        self._rows, names = eeg_among(labels, types, self._names, where, self._needed, first)
        used = {_unit(stated[row]) for row in self._rows}
        if len(used - {units.UNKNOWN}) > 1:
            raise InputError(
                f"The channels of {where} are in different units: {listing(sorted(used))}. "
                "Leave the odd ones out with --channels."
            )
        unit = used.pop() if len(used) == 1 else units.UNKNOWN
        return Facts(where, names, info.nominal_srate(), unit, others=left_out(labels, self._rows))

    def _first_signal(self, labels: Sequence[str]) -> np.ndarray | None:
        """None if the labels leave no doubt, or nothing comes. `read` still gives these samples."""
        is_plain = all(channels.is_electrode(label) or kind_by_name(label) for label in labels)
        end = time.monotonic() + _FIRST_WITHIN
        while not is_plain and labels not in self._first and time.monotonic() < end:
            if samples := self._pull(_FIRST_WITHIN / 10):
                self._unread = self._unread.followed_by(samples) if self._unread else samples
                if self._unread.signal.shape[1] >= _FIRST_SAMPLES:
                    self._first[labels] = self._unread.signal
        return self._first.get(labels)

    def read(self, timeout: float) -> Samples | None:
        samples, self._unread = self._unread or self._pull(timeout), None
        return samples and samples._replace(signal=samples.signal[self._rows])

    def _pull(self, timeout: float) -> Samples | None:
        try:
            parts = [self._inlet.pull_chunk(timeout, _SAMPLES_AT_ONCE, min_samples=1)]
            if not len(parts[0][1]):
                return None
            while len(parts[-1][1]) == _SAMPLES_AT_ONCE:
                parts.append(self._inlet.pull_chunk(0.0, _SAMPLES_AT_ONCE))
            correction = self._inlet.time_correction(_ANSWER)
        except self._failures as error:
            raise LostError from error
        samples, stamps = (np.concatenate(column) for column in zip(*parts, strict=True))
        age = self._lsl.local_clock() - correction - stamps[-1]
        with np.errstate(over="ignore"):
            signal = samples.T.astype(np.float32, copy=False)
        return Samples(signal, time.monotonic() - age, stamps)

    def close(self) -> None:
        self._inlet = self._unread = None
