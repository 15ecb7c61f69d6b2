"""Reading one file of any supported kind into a `Recording`."""

import re
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from bcinet.errors import InputError, listing
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import (
    arrays,
    bci2000,
    bids,
    brainvision,
    fif,
    matlab,
    text,
    through_mne,
    xdf,
)
from bcinet.io.recording import Recording, reading
from bcinet.storage import file_hash

# Each module can `read` a file, and `check` its size without reading a sample.
READERS: dict[str, ModuleType] = {
    **dict.fromkeys((".edf", ".bdf", ".gdf", ".vhdr", ".fif", ".fif.gz", ".set"), through_mne),
    ".cnt": through_mne,
    ".npz": arrays,
    ".npy": arrays,
    ".dat": bci2000,
    ".mat": matlab,
    **dict.fromkeys((".csv", ".tsv", ".txt"), text),
    ".xdf": xdf,
}
# How files begin, what that makes them, and the suffixes that fit it.
_SIGNATURES = [
    (rb"0 {7}[ -~]{160}\d\d\D\d\d\D\d\d", "an EDF file", (".edf",)),
    (rb"\xffBIOSEMI", "a BDF file", (".bdf",)),
    (rb"GDF \d", "a GDF file", (".gdf",)),
    (rb"XDF:", "an XDF file", (".xdf",)),
    (rb"MATLAB \d", "a MATLAB file", (".mat", ".set")),
    (rb"PK\x03\x04", "a zip archive (an .npz file, or a workbook)", (".npz",)),
    (rb"\x93NUMPY", "a NumPy array", (".npy",)),
    (rb"(BCI2000V|HeaderLen)=", "a BCI2000 file", (".dat",)),
    (rb"(?s)(RIFF....|RF64.{8})CNT ", "an ANT Neuro file, which bcinet cannot read", ()),
    (rb"\x80[\x02-\x05]", "a pickle, which bcinet never opens", ()),
    (rb"(?i)\s*<(!doctype|html)", "a web page", ()),
    (rb"version https://git-lfs", "a Git LFS pointer", ()),
]
_DAMAGED = "It may be truncated, damaged or of another kind. Copy or export it again."
_HEADERS = {".eeg": ".vhdr", ".dat": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def suffix(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def main_file(path: Path) -> Path:
    """The header of a data or marker file, a split file's first part, or else the path itself."""
    header = path.with_suffix(_HEADERS.get(suffix(path), path.suffix))
    return fif.first_part(header) if header.is_file() else path


def companions(path: Path) -> list[Path]:
    """Every file that reading `path` depends on."""
    files = fif.parts(path) if fif.is_fif(path) else [path]
    if suffix(path) == ".set":
        files.append(path.with_suffix(".fdt"))
    elif suffix(path) == ".vhdr" and path.is_file():
        files += brainvision.files(path)
    return [file for file in files + bids.sidecars(path) if file.is_file()]


def sample_hashes(paths: Iterable[Path]) -> list[str]:
    """What recordings are known by. Two people's BrainVision headers or markers may be equal."""
    files = [
        file for path in paths for file in (companions(path) if suffix(path) == ".vhdr" else [path])
    ]
    kept = (path for path in dict.fromkeys(files) if suffix(path) not in (".vhdr", ".vmrk"))
    return list(map(file_hash, kept))


def read(path: Path, options: DatasetOptions) -> Recording:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name one of the recordings in it.")
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Copy or export it again.")
    if suffix(path) not in READERS:
        raise InputError(f"bcinet cannot read {path}. Save it as one of: {listing(READERS, 20)}.")
    with reading(path, suffix(path), _DAMAGED):
        _check_signature(path)
        recording = READERS[suffix(path)].read(path, options)
        bids.describe(recording, options)
    if not recording.signal.size:
        raise InputError(f"{path} holds no samples. Copy or export it again.")
    return recording


def check_limit(path: Path, options: DatasetOptions) -> None:
    """Refuse a long file that is past the limit, for whoever would digest it before `read` does."""
    size = sum(file.stat().st_size for file in companions(path))
    if size > options.max_samples and suffix(path) in READERS and not fif.is_no_recording(path):
        with reading(path, suffix(path), _DAMAGED):
            _check_signature(path)
            READERS[suffix(path)].check(path, options)


def _check_signature(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(256)
    for pattern, kind, suffixes in _SIGNATURES:
        if re.match(pattern, start) and suffix(path) not in suffixes:
            remedy = f"Rename it to end in {suffixes[0]}, or export" if suffixes else "Export"
            raise InputError(f"{path} is {kind}, whatever its name says. {remedy} the data again.")
