"""MATLAB files, old and v7.3, with the variables inside structs laid flat."""

import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from bcinet.errors import InputError, import_extra
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import toolboxes
from bcinet.io.readers.arrays import from_arrays
from bcinet.io.recording import Recording, check_size, truncated

_COMPRESSED = 15
_HEADER = 128
# The bytes of a value, by the kind of its element.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
# So many bytes unpack to 4 MB at most.
_PIECE = 4096


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(520)
    return b"\x89HDF" in (start[:4], start[512:516])


def check(path: Path, options: DatasetOptions) -> None:
    """Count the values that the file's own tags declare, before any is kept."""
    if is_hdf5(path):
        h5py = import_extra("h5py", "matlab", f"Reading the MATLAB v7.3 file {path}")
        sizes: list[int] = []
        with h5py.File(path) as content:
            content.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
        check_size(sum(sizes), path, options)
        return
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[126:])
        if not order:
            from scipy.io import whosmat

            check_size(sum(math.prod(shape) for _, shape, _ in whosmat(path)), path, options)
            return
        variables = list(_variables(file, order, path))
        # No value takes less than a byte.
        if sum(unpacked for *_, unpacked in variables) <= options.max_samples:
            return
        total = 0.0
        for kind, start, size, _ in variables:
            file.seek(start)
            for count in _counts(_pieces(file, size, kind == _COMPRESSED), order):
                check_size(total := total + count, path, options, "at least")


def _variables(file: BinaryIO, order: str, path: Path) -> Iterator[tuple[int, int, int, int]]:
    """Each one's kind, where its content starts, its bytes there, and its bytes unpacked."""
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        start, unpacked = file.tell(), size
        if start + size > path.stat().st_size:
            raise truncated(path, "it ends in the middle of a variable")
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(4096), 8)
            unpacked = struct.unpack(f"{order}II", tag)[1]
        yield kind, start, size, unpacked
        file.seek(start + size)


def _pieces(file: BinaryIO, size: int, is_packed: bool) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    for start in range(0, size, _PIECE):
        piece = file.read(min(_PIECE, size - start))
        yield unpacker.decompress(piece) if is_packed else piece


def _counts(pieces: Iterator[bytes], order: str) -> Iterator[float]:
    """The values in each element of a variable. An array's elements simply follow its tag."""
    content, place = b"", 0
    for piece in pieces:
        content, place = content[place:] + piece, max(place - len(content), 0)
        while place + 8 <= len(content):
            kind, size = struct.unpack_from(f"{order}II", content, place)
            place += 8
            # Any other is an array, or so small that it lies within its tag.
            if kind in _WIDTHS:
                yield size / _WIDTHS[kind]
                place += size + -size % 8


def load(path: Path, options: DatasetOptions, names: Sequence[str] = ()) -> dict[str, Any]:
    """The variables, or those `names` among them, with structs as dicts and cells as lists."""
    check(path, options)
    if is_hdf5(path):
        reader = import_extra("pymatreader", "matlab", f"Reading the v7.3 file {path}")
        content = reader.read_mat(path, list(names) or None)
    else:
        from scipy.io import loadmat

        content = loadmat(path, simplify_cells=True, variable_names=names or None)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array under a dotted name. Cells and struct arrays of like items are stacked."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flatten(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = [
            dict(flatten(item, name)) for item in (value if isinstance(value, list) else value.flat)
        ]
        for key in items[0] if items else ():
            if len({item[key].shape if key in item else None for item in items}) == 1:
                yield key, np.stack([item[key] for item in items])
    else:
        yield name, np.asarray(value)


def read(path: Path, options: DatasetOptions) -> Recording:
    content = load(path, options)
    runs = content.get("data")
    if (
        isinstance(runs, list)
        and runs
        and isinstance(runs[0], dict)
        and {"X", "trial", "artifacts"} <= set(runs[0])
    ):
        raise InputError(
            f"{path} is in the BNCI layout, which does not say when the cue came. Put it in a "
            "folder bci4_2a or bci4_2b inside data_dir, and use dataset=bci4_2a or dataset=bci4_2b."
        )
    if known := toolboxes.read(content, path, options):
        return known
    return from_arrays(dict(flatten(content)), path, options, fixed_order=False)
