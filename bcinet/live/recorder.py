"""Writing a BrainVision recording as it arrives, so that it can be read at any moment."""

import os
import statistics
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bcinet.io.cues import NEW_SEGMENT
from bcinet.io.readers import brainvision
from bcinet.live.sources import Facts

SUFFIXES = (".vhdr", ".eeg", ".vmrk")
# The seconds after which the samples are forced to the disk, in case the machine itself fails.
_SYNC = 0.5
_CHUNKS_TIMED = 16


@dataclass
class Marker:
    kind: str
    text: str
    sample: int
    length: int


def _field(text: str) -> str:
    return text.replace(",", r"\1")


def _header(path: Path, facts: Facts, unit: str) -> str:
    unit = unit.replace("u", "µ")
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        brainvision.signature(facts.simulated),
        *("", "[Common Infos]", "Codepage=UTF-8"),
        f"DataFile={path.stem}.eeg",
        f"MarkerFile={path.stem}.vmrk",
        *("DataFormat=BINARY", "DataOrientation=MULTIPLEXED"),
        f"NumberOfChannels={len(facts.channels)}",
        f"SamplingInterval={1e6 / facts.sfreq!r}",
        *("", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", "", "[Channel Infos]"),
        *(f"Ch{n}={_field(name)},,1,{unit}" for n, name in enumerate(facts.channels, start=1)),
    ]
    return "\n".join(lines) + "\n"


class Recorder:
    """`path` is the header's. It raises FileExistsError if one of the three files is there."""

    def __init__(self, path: Path, facts: Facts, unit: str, speed: float = 1.0) -> None:
        if any(path.with_suffix(suffix).exists() for suffix in SUFFIXES):
            raise FileExistsError(path)
        self.path, self.facts, self.count = path, facts, 0
        self.markers = [Marker(NEW_SEGMENT, "", 0, 1)]
        self._rate, self._synced = facts.sfreq * speed, time.monotonic()
        # When the recording began, by each of the latest chunks' times.
        self._starts: deque[float] = deque(maxlen=_CHUNKS_TIMED)
        self._data = path.with_suffix(".eeg").open("xb")
        self.save_markers()
        with path.open("x", encoding="utf-8") as file:
            file.write(_header(path, facts, unit))
            file.flush()
            os.fsync(file.fileno())

    def write(self, signal: np.ndarray, taken: float) -> None:
        """The last sample was `taken` at that time on `time.monotonic`."""
        self._data.write(signal.T.astype("<f4").tobytes())
        self._data.flush()
        self.count += signal.shape[1]
        self._starts.append(taken - (self.count - 1) / self._rate)
        if time.monotonic() - self._synced > _SYNC:
            os.fsync(self._data.fileno())
            self._synced = time.monotonic()

    @property
    def is_timed(self) -> bool:
        return bool(self._starts)

    def sample_at(self, moment: float) -> int:
        """The sample that is taken at a time, though it may not have come yet."""
        if not self._starts:
            return self.count
        return max(0, round((moment - statistics.median(self._starts)) * self._rate))

    def splice(self) -> None:
        """Say that the next sample does not follow the last."""
        self._starts.clear()
        if not any(marker.kind == NEW_SEGMENT and marker.sample == self.count for marker in self.markers):
            self.mark(Marker(NEW_SEGMENT, "", self.count, 1))

    def mark(self, marker: Marker) -> Marker:
        """After a change to the marker, call `save_markers`."""
        self.markers.append(marker)
        self.save_markers()
        return marker

    def save_markers(self) -> None:
        markers = sorted(self.markers, key=lambda marker: marker.sample)
        lines = [
            "Brain Vision Data Exchange Marker File, Version 1.0",
            *("", "[Common Infos]", "Codepage=UTF-8", f"DataFile={self.path.stem}.eeg"),
            *("", "[Marker Infos]"),
            *(
                f"Mk{n}={marker.kind},{_field(marker.text)},{marker.sample + 1},{max(marker.length, 1)},0"
                for n, marker in enumerate(markers, start=1)
            ),
        ]
        draft = self.path.with_name(f".{self.path.stem}.draft")
        with draft.open("w", encoding="utf-8") as file:
            file.write("\n".join(lines) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path.with_suffix(".vmrk"))

    def close(self) -> None:
        with self._data:
            self.markers = [marker for marker in self.markers if marker.sample < self.count]
            for marker in self.markers:
                marker.length = min(marker.length, self.count - marker.sample)
            self.save_markers()
            os.fsync(self._data.fileno())
