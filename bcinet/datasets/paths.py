"""From the paths, globs and folders that a user gives to files, subject by subject."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from bcinet.errors import InputError, listing
from bcinet.io import readers
from bcinet.io.cues import natural_order
from bcinet.io.readers import fif
from bcinet.progress import note

SUBJECT = "${subject}"
_NO_RECORDING = re.compile(
    r"([._]|readme|licen[cs]e|changes|notes?\b).*|.*_predictions(_\d+)?\.csv", re.I
)
# What a run or a sweep writes, which may be beside its own recordings.
_RUN_TABLES = ("predictions.csv", "search.csv", "commands.csv", "summary.csv")
# Any program may save any array or table under these.
_VAGUE = (".npy", ".dat")
_CUE_TABLE = re.compile(
    r"(.*[ _.-])?(events|eve|annot(ations)?|cues|markers|labels|triggers)\.(csv|tsv|txt|npy)", re.I
)
_IMAGINED = re.compile(r"imag|^mi\d*$", re.I)
_EXECUTED = re.compile(r"exec|motion|move|real|overt|^m[em]\d*$", re.I)
_TABLES = (".csv", ".tsv", ".txt")


def _matches(pattern: str) -> list[Path]:
    path = Path(pattern).expanduser()
    # A real name may hold brackets, which a glob would read as a set.
    names = [str(path)] if path.exists() else []
    for spelled in (str(path), str(path).replace("[", "[[]")):
        names = names or glob.glob(spelled, recursive=True)  # noqa: PTH207
    return [Path(name) for name in sorted(names, key=natural_order)]


def _is_bids(path: Path) -> bool:
    return (path / "dataset_description.json").is_file()


def _in_names(pattern: str) -> set[str]:
    first, *rest = map(re.escape, Path(pattern).expanduser().as_posix().split(SUBJECT))
    regex = first + "(?P<subject>[^/]+?)" + "(?P=subject)".join(rest)
    regex = regex.replace(r"\*\*/", "(?:.*/)?").replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
    paths = [p for p in _matches(pattern.replace(SUBJECT, "*")) if fif.first_part(p) == p]
    # Brackets are a set to a glob, unless the names that exist hold them.
    for spelled in (regex, regex.replace(r"\[", "[").replace(r"\]", "]")):
        if subjects := {m[1] for path in paths if (m := re.fullmatch(spelled, path.as_posix()))}:
            return subjects
    return set()


def find_subjects(patterns: Sequence[str]) -> list[str]:
    """What stands for ${subject} in the names that exist, or the subjects of a BIDS folder."""
    subjects: set[str] = set()
    for pattern in patterns:
        if SUBJECT in pattern:
            subjects |= _in_names(pattern)
        for root in filter(_is_bids, _matches(pattern)):
            subjects |= {folder.name.removeprefix("sub-") for folder in root.glob("sub-*/")}
    return sorted(subjects, key=natural_order)


def expand(patterns: Sequence[str], subject: str, key: str) -> list[Path]:
    files: list[Path] = []
    for pattern in (pattern.replace(SUBJECT, subject) for pattern in patterns):
        matching = [file for path in _matches(pattern) for file in inside(path, subject)]
        if not matching:
            raise InputError(f"{key}={pattern} matches no recording. Check the path.")
        files += matching
    return list(dict.fromkeys(map(readers.main_file, files)))


def inside(path: Path, subject: str) -> list[Path]:
    if not path.is_dir():
        return [path]
    folder = path / f"sub-{subject}" if _is_bids(path) else path
    files = _imagery(_readable(folder.rglob("sub-*_eeg.*")))
    if not files and not _is_bids(path):
        files = _readable(folder.iterdir())
        if len(files) <= 2 and all(readers.suffix(file) in _TABLES for file in files):
            # Beside folders of trials, a table or two only describe them.
            below = _below(folder)
            sizes = Counter(file.parent for file in below)
            files = below if not files or sum(size > 2 for size in sizes.values()) > 1 else files
        files = _recordings(files, folder)
    return sorted(files, key=lambda file: natural_order(str(file)))


def task_of(path: Path) -> str:
    """As a BIDS name gives it."""
    return match[1] if (match := re.search("_task-([^_]+)", path.name)) else ""


def _imagery(files: list[Path]) -> list[Path]:
    """Movement that was executed is easier to decode, and would raise the score of imagery."""
    tasks = set(map(task_of, files))
    imagined = set(filter(_IMAGINED.search, tasks))
    executed = set(filter(_EXECUTED.search, tasks - imagined)) if imagined else set()
    if executed:
        note(
            f"Left out beside imagery, as executed movement: the task {listing(sorted(executed))}. "
            "A glob reads any file."
        )
    return [file for file in files if task_of(file) not in executed]


def _readable(candidates: Iterable[Path]) -> list[Path]:
    return [
        file
        for file in candidates
        if readers.suffix(file) in readers.READERS
        and not _NO_RECORDING.fullmatch(file.name)
        and not (file.name in _RUN_TABLES and file.with_name(".checksums.json").is_file())
        and file.is_file()
    ]


def _recordings(files: list[Path], folder: Path) -> list[Path]:
    """Without tables of cues, and without the few arrays that lie beside recordings."""
    signals = [f for f in files if not (_CUE_TABLE.fullmatch(f.name) or fif.is_no_recording(f))]
    signals = signals or files
    vague = {f for f in signals if readers.suffix(f) in _VAGUE and f.parent == folder}
    signals = [f for f in signals if f not in vague or 2 * len(vague) > len(signals)]
    if others := sorted(set(map(readers.main_file, files)) - set(map(readers.main_file, signals))):
        note(
            f"Not read as recordings in {folder}: {listing(file.name for file in others)}. "
            "Tables of cues go in dataset.train_cues, and a glob reads any file."
        )
    return signals


def _below(folder: Path) -> list[Path]:
    """The recordings in its subfolders, less those of hidden folders and of bcinet's own runs."""
    files = []
    for parent, folders, names in os.walk(folder):
        is_run = "results.json" in names or "multirun.yaml" in names
        folders[:] = [] if is_run else [name for name in folders if name[0] not in "._"]
        if not is_run and Path(parent) != folder:
            files += _readable(Path(parent, name) for name in names)
    return files
