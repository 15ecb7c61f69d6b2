"""Where a live signal comes from: a BrainFlow board, an LSL stream, a replay or a simulation."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.datasets import participant
from bcinet.errors import InputError, counted, import_extra, listing, one_line, suggestion
from bcinet.io import channels, units
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import SIMULATED
from bcinet.io.rules.channels import kind_by_name
from bcinet.live import lsl
from bcinet.progress import note
from bcinet.trials.continuous import unbroken

# The seconds between two chunks.
_PERIOD = 0.02
# The seconds for which a participant who gets no cues rests, and then imagines.
_ROUTINE = 4.0

_POLL = 0.005
# These pass on another board's samples, from a file or over the network.
RELAYS = ("playback_file", "streaming")

# The seconds that a search takes, and that a stream which was found has to answer.
_SEARCH, _ANSWER = 1.0, 5.0
_SAMPLES_AT_ONCE = 256


class Facts(NamedTuple):
    """What a source says of its EEG."""

    name: str
    channels: tuple[str, ...]
    sfreq: float
    unit: str
    simulated: bool = False


class Samples(NamedTuple):
    """`signal` is (channels, times). Its last sample was taken at `time` on `time.monotonic`.

    `stamps` are each sample's seconds on the source's own clock, as they came.
    """

    signal: np.ndarray
    time: float
    stamps: np.ndarray | None = None


class AbsentError(InputError):
    """The source is not there, and may come."""


class LostError(Exception):
    """The source went away, and may return."""


class Source(ABC):
    # The seconds of signal in a second.
    speed = 1.0

    @abstractmethod
    def open(self) -> Facts:
        """Find the source and ask it for its facts, which may differ from the last time's."""

    @abstractmethod
    def read(self, timeout: float) -> Samples | None:
        """What has come, as soon as there is any. At a recording's end it raises EOFError."""

    def close(self) -> None:  # noqa: B027
        """It may be opened again."""


def channel_names(text: str | None) -> list[str] | None:
    return text.strip("[]").split(",") if text and text.strip() else None


def eeg_among(
    labels: Sequence[str], types: Sequence[str], given: Sequence[str] | None, where: str
) -> tuple[list[int], tuple[str, ...]]:
    """The rows that hold EEG, and their names. An empty name among those `given` drops its row."""
    named = [label or f"ch{row + 1}" for row, label in enumerate(labels)]
    rows = [row for row, name in enumerate(named) if not kind_by_name(name)]
    # Many programs state a type for some channels only, or the same wrong one for all.
    rows = [row for row in rows if types[row].upper() in ("EEG", "")] or rows
    names = [named[row] for row in rows]
    if given:
        if len(given) not in (len(rows), len(labels)):
            raise InputError(
                f"You gave {counted(len(given), 'channel name')}, and {where} has "
                f"{counted(len(rows), 'EEG channel')}: {listing(names, 32)}. Name each in this "
                "order. An empty name leaves its channel out."
            )
        every = rows if len(given) == len(rows) else range(len(labels))
        pairs = zip(every, map(str.strip, given), strict=True)
        kept = {row: name for row, name in pairs if name and not kind_by_name(name)}
        rows, names = list(kept), list(kept.values())
    if not rows:
        raise InputError(
            f"No channel of {where} looks like EEG: {listing(named, 32)}. "
            "Name them with --channels."
        )
    return rows, tuple(channels.tidy_all([" ".join(name.split()) for name in names]))


class _Paced(Source):
    """At an infinite speed, a second of signal is ready whenever it is asked for."""

    def _start(self, facts: Facts) -> Facts:
        self._sfreq, self._started, self._given = facts.sfreq, time.monotonic(), 0
        return facts

    @abstractmethod
    def _next(self, count: int) -> np.ndarray: ...

    def read(self, timeout: float) -> Samples | None:
        count, now = round(self._sfreq), time.monotonic()
        if math.isfinite(rate := self._sfreq * self.speed):
            time.sleep(min(timeout, _PERIOD))
            count = int((time.monotonic() - self._started) * rate) - self._given
            now = self._started + (self._given + count) / rate
        if not count:
            return None
        signal = self._next(count)
        self._given += count
        return Samples(signal, now)


class Replay(_Paced):
    def __init__(
        self, path: Path, options: DatasetOptions, names: Sequence[str] | None, speed: float
    ) -> None:
        self._path, self._options, self._names, self.speed = path, options, names, speed

    def open(self) -> Facts:
        recording = open_recording(self._path, self._options)
        for remark in recording.remarks:
            note(f"{self._path.name}: {remark}.")
        labels, name = recording.names, self._path.name
        rows, names = eeg_among(labels, [""] * len(labels), self._names, name)
        self._signal = unbroken(recording)[rows]
        simulated = SIMULATED in recording.remarks
        return self._start(Facts(name, names, recording.rate, recording.unit, simulated))

    def _next(self, count: int) -> np.ndarray:
        if self._given >= self._signal.shape[1]:
            raise EOFError
        return self._signal[:, self._given : self._given + count]


class Simulated(_Paced):
    """The participant imagines what it is told to, or else the movements of a routine in turn."""

    def __init__(self, speed: float, seed: int | None, routine: Sequence[str] = ()) -> None:
        self.person, self.speed = participant.Participant(seed), speed
        steps = [step for movement in routine for step in (None, movement)]
        self._routine = cycle(steps) if steps else None

    def open(self) -> Facts:
        name, self._next_step = "the SIMULATED participant", 0
        return self._start(Facts(name, participant.CHANNELS, participant.SFREQ, "uV", True))

    def _next(self, count: int) -> np.ndarray:
        if self._routine and self._given >= self._next_step:
            self.person.imagining = next(self._routine)
            self._next_step = self._given + round(_ROUTINE * participant.SFREQ)
        return self.person.signal(count)


def _library() -> Any:
    shim: Any = import_extra("brainflow.board_shim", "brainflow", "A BrainFlow board")
    # On Python 3.11 it would look for its library with pkg_resources, which is gone.
    shim.files = lambda _: files("brainflow")
    shim.BoardShim.disable_board_logger()
    return shim


def boards() -> dict[str, int]:
    numbers = {
        board.name.lower().removesuffix("_board"): board.value for board in _library().BoardIds
    }
    return {name: number for name, number in numbers.items() if name != "no"}


def _number(board: str) -> int:
    known, name = boards(), board.lower().removesuffix("_board")
    if name not in known and board not in map(str, known.values()):
        raise InputError(
            f"BrainFlow has no board {board}.{suggestion(name, known)} "
            f"It has: {listing(known, 99)}."
        )
    return known[name] if name in known else int(board)


class _Board(Source):
    """`parameters` are fields of BrainFlowInputParams, such as `serial_port`."""

    def __init__(
        self, name: str, parameters: Mapping[str, str], names: Sequence[str] | None
    ) -> None:
        self._flow, self._number, self._names = _library(), _number(name), names
        self._name, self._parameters = f"the board {name}", self._flow.BrainFlowInputParams()
        self._board: Any = None
        known = vars(self._parameters)
        for key, text in parameters.items():
            if key not in known:
                raise InputError(
                    f"A board has no setting {key}. Choose from: {listing(known, 20)}."
                )
            if key == "master_board":
                known[key] = _number(text)
            elif isinstance(known[key], int) and not text.isdecimal():
                raise InputError(f"The board's {key}={text} must be a whole number.")
            else:
                known[key] = type(known[key])(text)

    def open(self) -> Facts:
        try:
            self._board = self._flow.BoardShim(self._number, self._parameters)
            number = self._board.get_board_id()
            about = self._flow.BoardShim.get_board_descr(number)
            if not (eeg := about.get("eeg_channels")):
                raise InputError(f"{self._name} has no EEG channels. Choose another.")
            labels = (about.get("eeg_names", "").split(",") + [""] * len(eeg))[: len(eeg)]
            rows, names = eeg_among(labels, [""] * len(eeg), self._names, self._name)
            self._board.prepare_session()
            self._board.start_stream()
        except self._flow.BrainFlowError as error:
            raise AbsentError(
                f"BrainFlow cannot start {self._name} ({one_line(error)}). Check that it is on, "
                "and give its settings, like brainflow:cyton,serial_port=/dev/ttyUSB0."
            ) from error
        self._rows, self._stamps = [eeg[row] for row in rows], about["timestamp_channel"]
        simulated = self._number == self._flow.BoardIds.SYNTHETIC_BOARD
        return Facts(self._name, names, float(about["sampling_rate"]), "uV", simulated)

    def read(self, timeout: float) -> Samples | None:
        end = time.monotonic() + timeout
        try:
            while not self._board.get_board_data_count():
                if time.monotonic() > end:
                    return None
                time.sleep(_POLL)
            table = self._board.get_board_data()
        except self._flow.BrainFlowError as error:
            raise LostError from error
        stamps = table[self._stamps]
        taken = time.monotonic() - (time.time() - stamps[-1])
        return Samples(table[self._rows].astype(np.float32), taken, stamps)

    def close(self) -> None:
        if self._board is not None:
            with suppress(self._flow.BrainFlowError):
                self._board.release_session()
        self._board = None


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


class _Stream(Source):
    """Without a `name`, it is the only stream of type EEG."""

    def __init__(self, name: str | None, names: Sequence[str] | None, network: bool) -> None:
        self._name, self._names, self._network = name, names, network
        self._lsl: Any = lsl.library(network)
        self._failures = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._inlet: Any = None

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
            facts = self._facts(self._inlet.info(_ANSWER), where)
            self._inlet.time_correction(_ANSWER)
            self._inlet.open_stream(_ANSWER)
        except self._failures as error:
            raise AbsentError(
                f"{where} was found, but does not answer. Check its program and the firewall."
            ) from error
        return facts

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
        self._rows, names = eeg_among(labels, types, self._names, where)
        used = {_unit(stated[row]) for row in self._rows}
        if len(used - {units.UNKNOWN}) > 1:
            raise InputError(
                f"The channels of {where} are in different units: {listing(sorted(used))}. "
                "Leave the odd ones out with --channels."
            )
        unit = used.pop() if len(used) == 1 else units.UNKNOWN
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
        samples, stamps = (np.concatenate(column) for column in zip(*parts, strict=True))
        age = self._lsl.local_clock() - correction - stamps[-1]
        with np.errstate(over="ignore"):
            signal = samples.T[self._rows].astype(np.float32, copy=False)
        return Samples(signal, time.monotonic() - age, stamps)

    def close(self) -> None:
        self._inlet = None


@dataclass(frozen=True)
class Sources:
    """What the command line says of any source, and the one that is `given`, with its `names`."""

    file_options: DatasetOptions
    network: bool = False
    speed: float = 1.0
    seed: int | None = None
    given: str | None = None
    names: Sequence[str] | None = None

    def make(self, text: str, names: Sequence[str] | None, routine: Sequence[str] = ()) -> Source:
        """`names` are those of its channels, and `routine` is for the simulated participant."""
        kind, _, rest = text.partition(":")
        if text == "simulated":
            return Simulated(self.speed, self.seed, routine)
        if kind == "lsl":
            return _Stream(rest or None, names, self.network)
        if kind == "brainflow" and rest:
            board, *pairs = rest.split(",")
            return _Board(board, dict(pair.partition("=")[::2] for pair in pairs), names)
        if kind == "file" and rest:
            return Replay(Path(rest).expanduser(), self.file_options, names, self.speed)
        raise InputError(
            f"The source {text} is not known. Give lsl, lsl:NAME, brainflow:BOARD, file:PATH or "
            "simulated."
        )
