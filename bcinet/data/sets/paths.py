"""From the paths, globs and folders that a user gives to files, subject by subject."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from bcinet.data import readers
from bcinet.data.cues import natural_order
from bcinet.errors import InputError

SUBJECT = "${subject}"


def _matches(pattern: str) -> list[Path]:
    path = Path(pattern).expanduser()
    # A real name may hold brackets, which a glob would read as a set.
    found = [str(path)] if path.exists() else []
    for spelled in (str(path), str(path).replace("[", "[[]")):
        found = found or glob.glob(spelled, recursive=True)  # noqa: PTH207
    return [Path(name) for name in sorted(found, key=natural_order)]


def is_bids(path: Path) -> bool:
    return (path / "dataset_description.json").is_file()


def find_subjects(patterns: Sequence[str]) -> list[str]:
    """What stands for ${subject} in the names that exist, or the subjects of a BIDS folder."""
    found: set[str] = set()
    for pattern in patterns:
        if SUBJECT in pattern:
            parts = [
                re.escape(part) for part in Path(pattern).expanduser().as_posix().split(SUBJECT)
            ]
            regex = parts[0] + "(?P<subject>[^/]+?)" + "(?P=subject)".join(parts[1:])
            regex = (
                regex.replace(r"\*\*/", "(?:.*/)?").replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
            )
            paths = _matches(pattern.replace(SUBJECT, "*"))
            # Brackets are a set to a glob, unless the names that exist hold them.
            for spelled in (regex, regex.replace(r"\[", "[").replace(r"\]", "]")):
                if matches := [
                    m for path in paths if (m := re.fullmatch(spelled, path.as_posix()))
                ]:
                    found |= {match["subject"] for match in matches}
                    break
        for root in filter(is_bids, _matches(pattern)):
            found |= {folder.name.removeprefix("sub-") for folder in root.glob("sub-*/")}
    return sorted(found, key=natural_order)


def expand(patterns: Sequence[str], subject: str, key: str) -> list[Path]:
    files: list[Path] = []
    for pattern in (pattern.replace(SUBJECT, subject) for pattern in patterns):
        found = [file for path in _matches(pattern) for file in _inside(path, subject)]
        if not found:
            raise InputError(f"{key}={pattern} matches no recording. Check the path.")
        files += found
    return list(dict.fromkeys(map(readers.main_file, files)))


def _inside(path: Path, subject: str) -> list[Path]:
    if not path.is_dir():
        return [path]
    folder = path / f"sub-{subject}" if is_bids(path) else path
    candidates = list(folder.rglob("sub-*_eeg.*")) or list(folder.glob("[!.]*"))
    readable = [file for file in candidates if readers.suffix(file) in readers.READERS]
    return sorted(readable, key=lambda file: natural_order(str(file)))
