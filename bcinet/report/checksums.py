"""The digests of a run's files, by which a resumed sweep notices a damaged one."""

import hashlib
from pathlib import Path

from bcinet.errors import InputError
from bcinet.report.stored import CHECKSUMS, PAGE, PAGE_FILES, RESULTS
from bcinet.storage import read_json, write_json


def _digest(path: Path) -> str:
    # Not from the cache of hashes, which trusts a file's size and time.
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _stored(folder: Path) -> dict[str, str]:
    try:
        return dict(read_json(folder / CHECKSUMS)["sha256"])
    except (OSError, InputError, KeyError, TypeError, ValueError):
        return {}


def _is_of_page(name: str) -> bool:
    return name.partition("/")[0] in PAGE_FILES


def write(stage: Path, added_to: Path | None = None) -> None:
    """List the files in `stage`. For a page that is `added_to` a run, list the run's too."""
    earlier = _stored(added_to) if added_to else {}
    digests = {name: digest for name, digest in earlier.items() if not _is_of_page(name)}
    for path in sorted(stage.rglob("*")):
        if path.is_file():
            digests[path.relative_to(stage).as_posix()] = _digest(path)
    write_json(stage / CHECKSUMS, {"sha256": digests})


def are_intact(folder: Path, page: bool = False) -> bool:
    """Whether a run's files are as they were written: those of its page, or else the others."""
    digests = {k: digest for k, digest in _stored(folder).items() if _is_of_page(k) == page}
    try:
        unchanged = all(_digest(folder / name) == digest for name, digest in digests.items())
    except OSError:
        return False
    return unchanged and (PAGE if page else RESULTS) in digests
