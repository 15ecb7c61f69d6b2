"""XDF files from the Lab Streaming Layer: one EEG stream, and marker streams."""

import logging
import re
from collections import defaultdict
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.errors import InputError, import_extra, listing
from bcinet.io import cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import Markers, Recording, check_size, truncated
from bcinet.io.rules.columns import from_column

# A stream that sends more often than this many seconds, mostly the same, labels each sample.
_SAMPLED = 0.25
_STREAM_HEADER, _SAMPLES = 2, 3


class _Stream(NamedTuple):
    """`values` has a row for each of the `stamps`. `described` has a dict for each channel."""

    name: str
    kind: str
    sfreq: float
    described: list[dict[str, Any]]
    stamps: np.ndarray
    values: np.ndarray

    @property
    def is_signal(self) -> bool:
        regular = self.sfreq > 0 or self.kind in ("eeg", "exg")
        return regular and self.values.dtype != object and len(self.stamps) > 1

    @property
    def is_named_markers(self) -> bool:
        return bool(re.search(r"mark|trig|stim|event|cue", f"{self.name} {self.kind}", re.I))

    def field(self, name: str) -> list[str]:
        """One fact of each channel, or empty texts."""
        if len(self.described) != self.values.shape[1]:
            return [""] * self.values.shape[1]
        return [_field(channel, name) for channel in self.described]


def check(path: Path, options: DatasetOptions) -> None:
    """Count its samples. pyxdf logs a cut chunk and goes on, which would lose trials in silence."""
    length, samples = path.stat().st_size, 0
    channels: dict[bytes, int] = {}
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise ValueError("it does not begin as an XDF file does")
        while width := file.read(1):
            size = int.from_bytes(file.read(width[0]), "little")
            end = file.tell() + size
            if width[0] not in (1, 4, 8) or end > length:
                raise truncated(path, "it ends in the middle of a chunk")
            tag, stream = int.from_bytes(file.read(2), "little"), file.read(4)
            if tag == _STREAM_HEADER:
                stated = re.search(rb"<channel_count>\s*(\d+)", file.read(min(size, 2**20)))
                channels[stream] = int(stated[1]) if stated else 1
            elif tag == _SAMPLES:
                count = int.from_bytes(file.read(int.from_bytes(file.read(1))), "little")
                # No sample takes less than a byte, whatever a damaged chunk says.
                samples += min(count * channels.get(stream, 1), size)
            file.seek(end)
    check_size(samples, path, options)


def _field(node: Any, *names: str) -> Any:
    """A value in pyxdf's nested one-item lists, or an empty text."""
    for name in names:
        node = (node.get(name) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _load(path: Path) -> list[dict[str, Any]]:
    """The streams with their raw stamps, on the recorder's clock."""
    pyxdf = import_extra("pyxdf", "xdf", f"Reading the XDF file {path}")
    logger, log = logging.getLogger("pyxdf"), BufferingHandler(2**20)
    log.setLevel(logging.ERROR)
    logger.addHandler(log)
    logger.propagate, propagated = False, logger.propagate
    try:
        streams = pyxdf.load_xdf(str(path), dejitter_timestamps=False)[0]
    finally:
        logger.removeHandler(log)
        logger.propagate = propagated
    # pyxdf skips the samples that it cannot read. A stream's footer holds nothing that is used.
    for message in (record.getMessage() for record in log.buffer):
        if "footer" not in message:
            raise ValueError(message)
    return streams


def _streams(path: Path) -> list[_Stream]:
    """A program that is restarted leaves several streams of one name, which are joined."""
    parts: defaultdict[tuple[str, int, bool], list[_Stream]] = defaultdict(list)
    recorded = (raw for raw in _load(path) if len(raw["time_stamps"]))
    for raw in sorted(recorded, key=lambda raw: raw["time_stamps"][0]):
        info, values = raw["info"], raw["time_series"]
        stream = _Stream(
            _field(info, "name"),
            _field(info, "type").lower(),
            float(_field(info, "nominal_srate") or 0),
            (_field(info, "desc", "channels") or {}).get("channel", []),
            raw["time_stamps"],
            values if isinstance(values, np.ndarray) else np.array(values, object),
        )
        name, shape = stream.name, (stream.values.shape[1], stream.is_signal)
        # Two signals at one time come from two amplifiers.
        while stream.is_signal and any(
            p.stamps[-1] > stream.stamps[0] + 1 for p in parts.get((name, *shape), [])
        ):
            name += " (another)"
        parts[(name, *shape)].append(stream._replace(name=name))
    return list(map(_joined, parts.values()))


def _joined(parts: list[_Stream]) -> _Stream:
    if len(parts) == 1:
        return parts[0]
    stamps = np.concatenate([part.stamps for part in parts])
    values = np.concatenate([part.values for part in parts])
    order = slice(None) if parts[0].is_signal else stamps.argsort(kind="stable")
    return parts[0]._replace(stamps=stamps[order], values=values[order])


def _eeg_stream(streams: list[_Stream], path: Path, wanted: str | None) -> _Stream:
    signals = [stream for stream in streams if stream.is_signal]
    typed = [stream for stream in signals if stream.kind in ("eeg", "exg")]
    likely = [s for s in typed or signals if not s.is_named_markers]
    choices = [s for s in signals if s.name == wanted] if wanted else likely or typed or signals
    if len(choices) != 1:
        raise InputError(
            f"{path} does not have one EEG stream to use. Its signal streams: "
            f"{listing(stream.name for stream in signals)}. Name one with dataset.signal."
        )
    return choices[0]


def read(path: Path, options: DatasetOptions) -> Recording:
    check(path, options)
    streams = _streams(path)
    eeg = _eeg_stream(streams, path, options.signal)
    recording = Recording(path, eeg.values.T, eeg.sfreq or None, stamps=eeg.stamps)
    if all(eeg.field("label")):
        recording.channels = eeg.field("label")
        recording.unit = units.parse(eeg.field("unit")[0])
    if "EEG" in (kinds := [kind.upper() for kind in eeg.field("type")]):
        recording.state_types(kinds)
        # A program that calls every channel EEG has not looked at any.
        recording.stated = recording.stated if recording.others else set()

    unused = []
    for stream in sorted((s for s in streams if s is not eeg), key=_unlikely):
        if stream.is_signal and not stream.is_named_markers and stream.name != options.label:
            unused.append(stream.name)
            continue
        for name, column in _columns(stream).items():
            if name in recording.markers:
                name += " (another)"
            recording.markers[name] = _markers(stream.stamps, column, name, options)
    if unused:
        recording.remarks.append(
            f"its signal is {eeg.name}, and not {listing(unused)} (dataset.signal)"
        )
    return recording


def _unlikely(stream: _Stream) -> tuple[bool, bool]:
    """Key presses are answers more often than cues."""
    is_answer = re.search("key|mouse|button|response", stream.name, re.I)
    return bool(is_answer), "marker" not in stream.kind


def _columns(stream: _Stream) -> dict[str, np.ndarray]:
    """The columns that may hold codes. The likeliest has the stream's name."""
    labels = [label or str(index + 1) for index, label in enumerate(stream.field("label"))]
    columns = dict(zip(labels, stream.values.T, strict=True))

    def unfit(label: str) -> tuple[bool, bool]:
        codes = len(set(columns[label].tolist()))
        return "time" in label.lower() or codes == len(stream.values), codes < 2

    first, *rest = sorted(columns, key=unfit)
    further = {f"{stream.name}.{label}": columns[label] for label in rest if not any(unfit(label))}
    return {stream.name: columns[first]} | further


def _markers(stamps: np.ndarray, column: np.ndarray, name: str, options: DatasetOptions) -> Markers:
    repeats = len(column) > 50 and (column[1:] == column[:-1]).mean() > 0.8
    if not repeats or np.median(np.diff(stamps)) > _SAMPLED:
        return Markers(cues.code_texts(column), stamps)
    events = from_column(column, options.events, None, name)
    assert events.lengths is not None
    rows = np.array(events.places, int)
    firsts, lasts = stamps[rows], stamps[rows + events.lengths - 1]
    return Markers(events.codes, firsts, lasts - firsts)
