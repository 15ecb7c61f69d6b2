"""Writing and reading stored files, so that text stays text and damage is named."""

import csv
import hashlib
import io
import json
import math
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from bcinet.errors import InputError, one_line
from bcinet.storage import migrate
from bcinet.storage.staging import staged_folder as staged_folder

# A CSV file's columns and rows as they are written, and one row as it is read.
CsvTable = tuple[Sequence[str], Iterable[Sequence[object]]]
Row = dict[str, str]

# The version of each kind of file whose layout has never changed. migrate.py has the others'.
FORMAT = 1
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?(e[-+]?\d+)?")


class DamagedFileError(InputError):
    """A stored file is missing, or is not as bcinet wrote it."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return (
            "{} is damaged, or bcinet did not write it: {}. Restore it from a copy, or run its "
            "command again."
        ).format(*self.args)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_hash(path: Path) -> str:
    """Its `digest`, which is kept for as long as the file has the same size and time."""
    status = path.stat()
    return _file_hash(path.resolve(), status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=4096)
def _file_hash(path: Path, size: int, changed: int) -> str:
    return digest(path)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        # The apostrophe stops a spreadsheet from running the text as a formula.
        return f"'{value}"
    return value


def _csv_text(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO(newline="")
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in (columns, *rows))
    return text.getvalue()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # A file's name may hold bytes that are no text.
    path.write_bytes(_csv_text(columns, rows).encode(errors="backslashreplace"))


def _csv_lines(text: str) -> list[list[str]]:
    def plain(cell: str) -> str:
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell

    return [list(map(plain, line)) for line in csv.reader(io.StringIO(text, newline="")) if line]


def as_rows(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> list[Row]:
    """What `read_csv` would give of a table that was never written."""
    header, *lines = _csv_lines(_csv_text(columns, rows))
    return [dict(zip(header, line, strict=True)) for line in lines]


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError as error:
        raise DamagedFileError(path, "it is missing") from error


def read_csv(path: Path) -> list[Row]:
    """Rows of a file that `write_csv` wrote, with their text as it was."""
    try:
        lines = _csv_lines(_content(path).decode("utf-8-sig"))
    except (UnicodeDecodeError, csv.Error) as error:
        raise DamagedFileError(path, "it is not a CSV file in UTF-8") from error
    if not lines:
        raise DamagedFileError(path, "it is empty")
    header, *rows = lines
    for number, row in enumerate(rows, start=2):
        if len(row) != len(header):
            raise DamagedFileError(path, f"row {number} has {len(row)} of {len(header)} columns")
    return [dict(zip(header, row, strict=True)) for row in rows]


def write_json(path: Path, content: Mapping[str, Any], indent: int | None = 2) -> None:
    record = {"format": migrate.current(path.name), **content}
    text = json.dumps(record, indent=indent, allow_nan=False, default=str)
    path.write_text(text + "\n", encoding="utf-8")


def parse_json(text: str | bytes, path: Path, member: str = "") -> dict[str, Any]:
    """A stored record, or a `member` of an archive, in today's format."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is cut short, or is not JSON" if text.strip() else "it is empty"
        raise DamagedFileError(path, cause) from error
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise DamagedFileError(path, "it has no whole number in its field format")
    return migrate.record(member or path.name, content, path)


def read_json(path: Path) -> dict[str, Any]:
    return parse_json(_content(path), path)


_DOS_FOLDER = 0x10


def unpack(content: bytes) -> dict[str, bytes]:
    """Each member by name, once it has matched its CRC. Raises `BadZipFile` for any damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = archive.infolist()
            members = {entry.filename: archive.read(entry) for entry in entries}
    except MemoryError:
        raise
    except Exception as error:
        # A damaged header may claim any compression, encoding or offset, each with its own error.
        raise zipfile.BadZipFile(one_line(error) or "it is cut short") from error
    for entry in entries:
        # Torch leaves a tensor unfilled if it is marked as a folder. A comment hides later entries.
        if (entry.external_attr & _DOS_FOLDER and entry.file_size) or entry.comment:
            raise zipfile.BadZipFile(f"Bad directory entry for file {entry.filename!r}")
    return members


def pack(members: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()
