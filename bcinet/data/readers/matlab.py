"""MATLAB files, old and v7.3, with the variables inside structs laid flat."""

import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.data.options import DatasetOptions
from bcinet.data.readers import toolboxes
from bcinet.data.readers.arrays import from_arrays
from bcinet.data.readers.limits import check_size, truncated
from bcinet.data.recording import Recording
from bcinet.errors import InputError, import_extra

_COMPRESSED = 15
_HEADER = 128


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(520)
    return b"\x89HDF" in (start[:4], start[512:516])


def check_matlab_size(path: Path, options: DatasetOptions) -> None:
    """Check the unpacked size that the file's own tags declare."""
    if is_hdf5(path):
        h5py = import_extra("h5py", "matlab", f"Reading the MATLAB v7.3 file {path}")
        sizes: list[int] = []
        with h5py.File(path) as content:
            content.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
        check_size(sum(sizes), path, options)
        return
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER)[126:])
        unpacked, length = 0, path.stat().st_size
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > length:
                raise truncated(path, "it ends in the middle of a variable")
            if kind == _COMPRESSED:
                size = struct.unpack(
                    f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8)
                )[1]
            unpacked += size
            file.seek(end)
    check_size((unpacked or length) / 4, path, options)


def load(path: Path, options: DatasetOptions, names: Sequence[str] = ()) -> dict[str, Any]:
    """The variables, or those `names` among them, with structs as dicts and cells as lists."""
    check_matlab_size(path, options)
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
