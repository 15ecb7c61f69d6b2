"""What MNE passes over in an EDF or BDF file: pauses, late annotations, and the signals' units."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bcinet.errors import counted
from bcinet.io import cues, units
from bcinet.io.readers.delimited import encoding_of
from bcinet.io.recording import Markers, Recording, truncated

_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list: onset, duration, and texts that each end in byte 20.
_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")
_NO_VOLTAGE = re.compile(r"m?g|[cm]?m(/s\S*)?|(deg|rad|°)\S*|dps|nm?|%|bpm|hz|k?ohms?|[uµ]s|mmhg")


class Header(NamedTuple):
    """`counts` holds each signal's samples in a record, which lasts `seconds`."""

    labels: list[str]
    units: list[str]
    counts: list[int]
    records: int
    seconds: float
    width: int

    @classmethod
    def read(cls, path: Path) -> "Header":
        with path.open("rb") as file:
            fixed = file.read(256)
            signals = int(fixed[252:256].strip(b" \0"))
            rest = file.read(256 * signals)

        def field(offset: int, size: int) -> list[str]:
            places = range(offset * signals, (offset + size) * signals, size)
            return [rest[at : at + size].decode("latin-1").strip(" \0") for at in places]

        counts, width = list(map(int, field(216, 8))), 3 if fixed[0] == 255 else 2
        promised = int(fixed[236:244].strip(b" \0"))
        present = (path.stat().st_size - 256 * (signals + 1)) // (sum(counts) * width)
        # MNE reads a cut file to where it ends, which would lose trials in silence.
        if present < promised:
            raise truncated(
                path, f"its header promises {promised} records, and {present} are there"
            )
        seconds = float(fixed[244:252].strip(b" \0")) or 1.0
        return cls(field(0, 16), field(96, 8), counts, present, seconds, width)

    @property
    def signals(self) -> list[int]:
        return [index for index, label in enumerate(self.labels) if label not in _ANNOTATIONS]

    @property
    def size(self) -> int:
        """The samples over all signals, once each has the rate of the fastest."""
        fastest = max((self.counts[index] for index in self.signals), default=0)
        return len(self.signals) * fastest * self.records

    @property
    def has_mixed_rates(self) -> bool:
        return len({self.counts[index] for index in self.signals}) > 1


def describe(recording: Recording, header: Header) -> None:
    """Add to what MNE has read."""
    fastest = max(header.counts[index] for index in header.signals)
    for name, index in zip(recording.names, header.signals, strict=False):
        unit, rate = header.units[index], header.counts[index] / header.seconds
        if units.parse(unit) == units.UNKNOWN and _NO_VOLTAGE.fullmatch(unit.lower()):
            recording.others.setdefault(name, f"measured in {unit}")
        elif rate < min(60, fastest / header.seconds):
            recording.others.setdefault(name, f"sampled at {rate:g} Hz")
    if len(header.signals) == len(header.labels):
        return
    starts, (codes, times, durations) = _annotations(recording.path, header)
    origin = starts[0] if np.isfinite(starts[0]) else 0.0
    recording.markers["annotations"] = Markers(codes, times - origin, durations)
    del recording.sources["annotations"]
    length, rate = recording.n_times // header.records, recording.rate
    # Some programs give every record the time zero, or round it.
    steps = np.diff(starts) - header.seconds
    pauses = np.flatnonzero(np.abs(steps) > max(1.5 / rate, 0.011)) + 1
    if len(pauses) and np.isfinite(starts).all() and (np.diff(starts) > 0).mean() > 0.5:
        recording.stamps = (starts[:, None] - origin + np.arange(length) / rate).ravel()
        recording.breaks = (pauses * length).tolist()
        recording.remarks.append(
            f"it pauses {counted(len(pauses), 'time')}, first after "
            f"{pauses[0] * header.seconds:g} s"
        )


def _annotations(path: Path, header: Header) -> tuple[np.ndarray, Markers]:
    """When each record starts, and every annotation."""
    offsets = np.cumsum([0, *header.counts]) * header.width
    starts, annotations = np.full(header.records, np.nan), []
    holders = sorted(set(range(len(header.labels))) - set(header.signals))
    with path.open("rb", buffering=0) as file:
        for record in range(header.records):
            for holder in holders:
                file.seek(256 * (len(header.labels) + 1) + record * offsets[-1] + offsets[holder])
                lists = _LIST.findall(file.read(offsets[holder + 1] - offsets[holder]))
                if holder == holders[0] and lists and lists[0][2].startswith(b"\x14"):
                    starts[record] = float(lists[0][0])
                annotations += [
                    (float(onset), float(duration or 0), text)
                    for onset, duration, texts in lists
                    for text in texts.split(b"\x14")
                    if text
                ]
    annotations.sort(key=lambda annotation: annotation[0])
    times, durations = np.array([annotation[:2] for annotation in annotations]).reshape(-1, 2).T
    # MNE writes the channel that an annotation is about after two at signs.
    texts = [text.partition(b"@@")[0] for *_, text in annotations]
    encoding = encoding_of(b"\n".join(texts))
    codes = [cues.code_text(text.decode(encoding)) for text in texts]
    return starts, Markers(codes, times, durations)
