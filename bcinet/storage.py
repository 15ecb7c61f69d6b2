"""Writing files so that a failure leaves the earlier ones whole, and text stays text."""

import csv
import hashlib
import json
import math
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from bcinet.errors import InputError

# The version of every stored file's layout. docs/outputs.md says what may change without it.
FORMAT = 1
_STAGE = ".writing-"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?(e[-+]?\d+)?")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextmanager
def staged_folder(folder: Path, owned: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose content moves into `folder` once all of it is written.

    The names in `owned` are removed first, so that no stale one stays beside the new ones. The
    first of them moves last: it is there only if all the others are.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=_STAGE, dir=folder))
        try:
            yield stage
            with _uninterrupted():
                for name in owned:
                    _remove(folder / name)
                for path in sorted(stage.iterdir(), key=lambda path: path.name in owned[:1]):
                    if path.is_dir():
                        _remove(folder / path.name)
                    path.replace(folder / path.name)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Could not write into {folder}: {error.strerror or error}. "
            "Free some space, or choose another folder. Earlier results there are kept."
        ) from error


def clear_stages(folder: Path) -> None:
    """Remove the scratch folders that killed processes left. Nobody may be writing there."""
    for stage in folder.glob(f"{_STAGE}*"):
        shutil.rmtree(stage, ignore_errors=True)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def file_hash(path: Path) -> str:
    status = path.stat()
    return _file_hash(path.resolve(), status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=4096)
def _file_hash(path: Path, size: int, changed: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        # The apostrophe stops a spreadsheet from running the text as a formula.
        return f"'{value}"
    return value


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in rows)


def read_csv(path: Path) -> list[dict[str, str]]:
    """Rows of a file that `write_csv` wrote, with their text as it was."""

    def plain(text: str) -> str:
        return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text

    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = ([plain(cell) for cell in row] for row in csv.reader(file))
    return [dict(zip(header, row, strict=True)) for row in rows]


def write_json(path: Path, content: Mapping[str, Any], indent: int | None = 2) -> None:
    text = json.dumps({"format": FORMAT, **content}, indent=indent, allow_nan=False, default=str)
    path.write_text(text + "\n", encoding="utf-8")


def parse_json(text: str | bytes, path: Path) -> dict[str, Any]:
    """A stored record, refused if a later release wrote it."""
    try:
        content = json.loads(text)
        version = int(content["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or bcinet did not write it.") from error
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, which is newer than this bcinet. Upgrade it."
        )
    return content


def read_json(path: Path) -> dict[str, Any]:
    return parse_json(path.read_bytes(), path)
