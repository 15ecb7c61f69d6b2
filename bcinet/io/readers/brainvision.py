"""What MNE passes over in a BrainVision header, and what bcinet-live writes into one."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.io.cues import BAD_INTERVAL, BRAINVISION_MARKS, NEW_SEGMENT
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import delimited
from bcinet.io.recording import SIMULATED, Recording, lie_past_the_end, truncated
from bcinet.storage import DamagedFileError, migrate

# The type of a cue's marker, whose description is the class.
CUE = "Comment"
# The descriptions of a bad interval. Neither may name a class, or it could be taken for a cue.
PAUSED, CUT_SHORT = "paused", "cut short"
_CUE_SECONDS = 4.0
_MARKER = re.compile(r"^Mk\d+=([^,\n]*),([^,\n]*),(\d+),(\d+)", re.M)
_CHANNEL = re.compile(r"^Ch\d+=([^,]*),", re.M)
_SIGNATURE = re.compile(r"^; Recorded by bcinet-live, format (\d+)(, SIMULATED)?\s*$", re.M)
_USUAL = {"DataFile": ".eeg", "MarkerFile": ".vmrk"}
_LONGEST_HEADER = 2**19


@dataclass
class Marker:
    kind: str
    text: str
    sample: int
    length: int

    @property
    def end(self) -> int:
        return self.sample + self.length


def signature(simulated: bool) -> str:
    """The line in the header."""
    line = f"; Recorded by bcinet-live, format {migrate.current('recording')}"
    return f"{line}, SIMULATED" if simulated else line


def _unescaped(field: str) -> str:
    return field.replace(r"\1", ",")


def _is_stub(cue: Marker, markers: Sequence[Marker], count: int, sfreq: float) -> bool:
    """Whether the samples stopped in a cue, which releases up to 0.4.0 left marked as one."""
    # Ending the run cut such a marker back to the last sample.
    if cue.end > count or (cue.end == count and 0.5 < cue.length / sfreq / _CUE_SECONDS < 1):
        return True
    return any(
        pause.text == PAUSED and pause.sample <= splice.sample < pause.end
        for splice in markers
        if splice.kind == NEW_SEGMENT and cue.sample < splice.sample < cue.end
        for pause in markers
    )


def _markers(header: Path, count: int, sfreq: float) -> list[Marker]:
    """Those of a recording of `count` samples, in which a stub of a cue is a bad interval."""
    text = _text(named_file(header, "MarkerFile"))
    markers = [
        Marker(kind, _unescaped(name), int(position) - 1, int(length))
        for kind, name, position, length in _MARKER.findall(text)
    ]
    for marker in markers:
        if marker.kind == CUE and _is_stub(marker, markers, count, sfreq):
            marker.kind, marker.text = BAD_INTERVAL, CUT_SHORT
    return markers


class LiveRun:
    """A recording of bcinet-live as it is stored, with `count` whole samples."""

    def __init__(self, header: Path) -> None:
        text, self._data = _text(header, _LONGEST_HEADER), named_file(header, "DataFile")
        signed = _SIGNATURE.search(text)
        self.is_signed, self.simulated = bool(signed), bool(signed and signed[2])
        self.channels = list(map(_unescaped, _CHANNEL.findall(text)))
        try:
            sfreq = 1e6 / float(_entry(header, "SamplingInterval"))
            self.count = self._data.stat().st_size // (4 * len(self.channels))
        except (ValueError, ZeroDivisionError) as error:
            raise DamagedFileError(header, "it states no channels or no rate") from error
        self.markers = _markers(header, self.count, sfreq)

    def signal(self) -> np.ndarray:
        """(channels, samples), in the very numbers that were written."""
        shape = self.count, len(self.channels)
        # An empty file cannot be mapped.
        return (np.memmap(self._data, "<f4", "c", shape=shape) if self.count else np.empty(shape)).T


def describe(recording: Recording) -> bool:
    """Whether it is one. It may then end in the middle of a sample, as a crash leaves it."""
    if not (match := _SIGNATURE.search(_text(recording.path, _LONGEST_HEADER))):
        return False
    migrate.refuse_later("recording", int(match[1]), recording.path)
    cues = recording.sources["annotations"]
    markers = _markers(recording.path, recording.n_times, recording.rate) if cues.codes else []
    stubs = {marker.sample for marker in markers if marker.kind == BAD_INTERVAL}
    stubs -= {marker.sample for marker in markers if marker.kind == CUE}
    codes = [
        f"{BAD_INTERVAL}/{CUT_SHORT}"
        if place in stubs and code.startswith(f"{CUE}/")
        else code.removeprefix(f"{CUE}/")
        for code, place in zip(cues.codes, cues.places, strict=True)
    ]
    # The classes need no guess, unless someone has added markers of another type.
    is_plain = all(code.startswith((f"{CUE}/", *BRAINVISION_MARKS)) for code in cues.codes)
    recording.sources["annotations"] = cues._replace(codes=codes, are_classes=is_plain)
    recording.stated = set(recording.names) - set(recording.others)
    if match[2]:
        recording.remarks.append(SIMULATED)
    return True


def _text(path: Path, most: int = -1) -> str:
    with delimited.open_text(path, "backslashreplace") as file:
        return file.read(most)


def _line(key: str) -> re.Pattern[str]:
    return re.compile(rf"^{key} *= *(.+?) *$", re.M | re.I)


def _entry(header: Path, key: str) -> str:
    match = _line(key).search(_text(header, _LONGEST_HEADER))
    return match[1] if match else ""


def open_raw(header: Path) -> Any:
    """MNE cannot read markers in Windows' code page, so it gets both texts in UTF-8."""
    import mne

    data, markers = files(header)
    with tempfile.TemporaryDirectory() as scratch:
        entries = {"Codepage": "UTF-8", "DataFile": data.absolute(), "MarkerFile": markers.name}
        for path, most in ((header, _LONGEST_HEADER), (markers, -1))[: 1 + markers.is_file()]:
            text = _text(path, most)
            for key, value in entries.items():
                text = _line(key).sub(f"{key}={value}".replace("\\", r"\\"), text, count=1)
            Path(scratch, path.name).write_text(text, "utf-8")
        return mne.io.read_raw_brainvision(Path(scratch, header.name))


def named_file(header: Path, key: str) -> Path:
    """Where the three files were renamed together, the one with the header's own name."""
    named, namesake = header.parent / _entry(header, key), header.with_suffix(_USUAL[key])
    return namesake if namesake.is_file() and not named.is_file() else named


def files(header: Path) -> list[Path]:
    return [named_file(header, key) for key in _USUAL]


def check_size(header: Path, options: DatasetOptions) -> None:
    """MNE reads all of a data file that is text, to count its samples."""
    if _entry(header, "DataFormat").upper() == "ASCII":
        delimited.check(named_file(header, "DataFile"), options)


def check_length(recording: Recording, data: Path) -> None:
    """Its header seldom states the length, so a cut shows only in the data and the markers."""
    header, length = recording.path, recording.n_times
    stated = int(_entry(header, "DataPoints") or 0)
    if _entry(header, "DataFormat") == "BINARY" and data.stat().st_size % recording.signal.size:
        raise truncated(header, f"{data.name} ends in the middle of a sample")
    if stated > length:
        raise truncated(header, f"it promises {stated} samples, and {length} are there")
    samples = recording.sources["annotations"].samples
    if not stated and samples is not None and lie_past_the_end(samples, length):
        raise truncated(header, "many of its markers lie past its last sample")
