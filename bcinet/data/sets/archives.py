"""A data set's files inside an archive or a subfolder, as they were put there by hand."""

import gzip
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import IO, cast

from bcinet.data.fetch import is_web_page
from bcinet.data.sets.base import damaged
from bcinet.errors import InputError, one_line
from bcinet.storage import file_hash

_SUFFIXES = (".zip", ".tar.gz", ".tgz", ".tar")
# A member is held in memory. The sets that come this way are thirty times smaller.
_MOST_BYTES = 2**28
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError)


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES)


def find(folder: Path, name: str) -> Path | None:
    """The file of that name in `folder` or below, or else an archive there that holds it."""
    if (folder / name).is_file():
        return folder / name
    # Hidden names are a download under way, or what macOS adds to a copy.
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(part[0] == "." for part in path.relative_to(folder).parts)
    ]
    found = {path: file_hash(path) for path in paths if path.name.lower() == name.lower()}
    if len(set(found.values())) > 1:
        raise _rivals(folder, name)
    return next(iter(found), None) or _holder(list(filter(is_archive, paths)), folder, name)


def _holder(archives: list[Path], folder: Path, name: str) -> Path | None:
    holders: dict[bytes, Path] = {}
    refusals = []
    for path in archives:
        try:
            for content in _contents(path, file_hash(path), name):
                holders.setdefault(content, path)
        except InputError as refusal:
            refusals.append(refusal)
    if len(holders) > 1:
        raise _rivals(folder, name)
    if refusals and not holders:
        raise refusals[0]
    return next(iter(holders.values()), None)


def _rivals(folder: Path, name: str) -> InputError:
    return InputError(
        f"{folder} holds different files named {name}. Save the right one as {folder / name}."
    )


def _members(path: Path, name: str) -> Iterator[tuple[int, IO[bytes]]]:
    """With their sizes. They are never unpacked, so the folders in their names lead nowhere."""

    def is_wanted(member: str) -> bool:
        return PureWindowsPath(member).name.lower() == name.lower()

    # Browsers unzip a .tar.gz and keep its name, so the content says what it is.
    with path.open("rb") as file:
        start = file.read(2)
    if start == b"PK":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if is_wanted(entry.filename):
                    yield entry.file_size, zipped.open(entry)
        return
    with (gzip.open if start == b"\x1f\x8b" else open)(path, "rb") as stream:
        with tarfile.open(fileobj=stream, mode="r:") as tarred:
            for member in tarred:
                if is_wanted(member.name) and member.isfile():
                    yield member.size, cast(IO[bytes], tarred.extractfile(member))
        # gzip checks its sum only at the very end, which tar does not reach.
        while stream.read(2**20):
            pass


@lru_cache(maxsize=8)
def _contents(path: Path, digest: str, name: str) -> frozenset[bytes]:
    contents = set()
    try:
        for size, member in _members(path, name):
            if size >= _MOST_BYTES:
                raise damaged(path, f"its {name} unpacks to over {_MOST_BYTES // 2**20} MB")
            contents.add(member.read(size + 1))
    except (*_DAMAGE, RuntimeError) as error:
        problem = "it is a web page" if is_web_page(path) else None
        raise damaged(path, problem or f"it cannot be unpacked ({one_line(error)})") from error
    return frozenset(contents)


@contextmanager
def opened(path: Path, name: str) -> Iterator[Path]:
    """The file that `find` found. An archive's is copied, since `data_dir` may be read-only."""
    if not is_archive(path):
        yield path
        return
    (content,) = _contents(path, file_hash(path), name)
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, name)
        copy.write_bytes(content)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), f"{name} in {path}")) from error
