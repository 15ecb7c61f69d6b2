"""What MNE keeps in FIF files besides one whole recording: its further parts, and other things."""

import gzip
import re
import struct
import zlib
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath

from bcinet.io.options import DatasetOptions
from bcinet.io.recording import check_size

# MNE's endings for files that hold no recording.
_NO_RECORDING = re.compile(
    r".*[-_](eve|annot|ica|ave|cov|proj|trans|fwd|inv|src|bem|sol|fiducials|info)\.fif(\.gz)?", re.I
)
_BIDS_PART = re.compile(r"(.*_split-)(\d+)(_.*)")
_PART = re.compile(r"(.*?)(?:-([1-9]\d*))?(\.fif|\.gz)", re.I)
_REF_ROLE, _REF_FILE_NAME, _NEXT_FILE = 115, 118, 2
_MOST_HEADER = 2**20


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def is_no_recording(path: Path) -> bool:
    return bool(_NO_RECORDING.fullmatch(path.name))


def parts(path: Path) -> list[Path]:
    """The file, and those in which MNE went on with it."""
    for following in (_renumbered(path, 1), path.with_stem(f"{path.stem}-1")):
        if following and _goes_on(path, following):
            return [path, *parts(following)]
    return [path]


def first_part(path: Path) -> Path:
    """`run-2.fif` may as well be a recording of its own, which only the file before it shows."""
    earlier = _renumbered(path, -1)
    return first_part(earlier) if earlier and _goes_on(earlier, path) else path


def _renumbered(path: Path, step: int) -> Path | None:
    if bids := _BIDS_PART.fullmatch(path.name):
        return path.with_name(f"{bids[1]}{int(bids[2]) + step:02d}{bids[3]}")
    if plain := _PART.fullmatch(path.name):
        number = int(plain[2] or 0) + step
        return path.with_name(plain[1] + (f"-{number}" if number else "") + plain[3])
    return None


def _goes_on(path: Path, following: Path) -> bool:
    if not (path.is_file() and following.is_file()):
        return False
    return _next_name(path.absolute(), path.stat().st_mtime_ns) == following.name


@lru_cache(maxsize=1024)
def _next_name(path: Path, changed: int) -> str | None:
    """The file that its tags refer to as the next."""
    role, opener = None, gzip.open if path.suffix.lower() == ".gz" else open
    # Reading the file will say what is wrong with it.
    with suppress(OSError, EOFError, zlib.error), opener(path, "rb") as file:
        while len(tag := file.read(16)) == 16:
            kind, _, size, _ = struct.unpack(">IIII", tag)
            if (kind, size) == (_REF_ROLE, 4):
                role = int.from_bytes(file.read(size), "big")
            elif (kind, role) == (_REF_FILE_NAME, _NEXT_FILE):
                return PureWindowsPath(file.read(min(size, 4096)).decode("latin-1")).name
            else:
                file.seek(size, 1)
    return None


def check_packed_size(path: Path, options: DatasetOptions) -> None:
    """MNE unpacks all of a .fif.gz to count its samples. gzip ends with the unpacked size."""
    with path.open("rb") as file:
        file.seek(-4, 2)
        unpacked = int.from_bytes(file.read(), "little")
    check_size((unpacked - _MOST_HEADER) / 8, path, options, "at least")
