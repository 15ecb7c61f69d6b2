"""The digests of the files that bcinet wrote into a folder, by which a changed one shows."""

import hashlib
from pathlib import Path

from bcinet.errors import InputError
from bcinet.report.stored import CHECKSUMS, METHODS, PAGE, PAGE_FILES, PLAN, RESULTS, SUMMARY
from bcinet.staging import files_in
from bcinet.storage import read_json, write_json


def digest(path: Path) -> str:
    # Not from the cache of hashes, which trusts a file's size and time.
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_blank(path: Path) -> bool:
    """As a power cut leaves a file."""
    with path.open("rb") as file:
        return not any(block.strip(b"\0") for block in iter(lambda: file.read(2**16), b""))


def read(folder: Path) -> dict[str, str] | None:
    """Each file's digest, or None without a whole list of them."""
    try:
        return dict(read_json(folder / CHECKSUMS)["sha256"])
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return None


def write(stage: Path, earlier: dict[str, str]) -> None:
    """List the files in `stage`, and the `earlier` ones that stay beside them."""
    digests = {name: digest(stage / name) for name in files_in(stage)}
    write_json(stage / CHECKSUMS, {"sha256": earlier | digests})


def are_intact(folder: Path, page: bool = False) -> bool:
    """Whether a run's files are as they were written: those of its page, or else the others."""
    digests = {
        name: wanted
        for name, wanted in (read(folder) or {}).items()
        if (name.partition("/")[0] in PAGE_FILES) == page and name not in (SUMMARY, PLAN)
    }
    try:
        unchanged = all(
            # The methods are there to be edited, and nothing reads them back.
            not is_blank(folder / name) if name == METHODS else digest(folder / name) == wanted
            for name, wanted in digests.items()
        )
    except OSError:
        return False
    return unchanged and (PAGE if page else RESULTS) in digests
