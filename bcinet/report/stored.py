"""The files of a run folder, and finding runs in a tree of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bcinet.data.cues import natural_order
from bcinet.errors import InputError
from bcinet.progress import note
from bcinet.storage import read_json

RESULTS, FAILURE = "results.json", "failure.json"
PREDICTIONS, DIAGNOSTICS, SEARCH = "predictions.csv", "diagnostics.json", "search.csv"
PAGE, SUMMARY = "report.html", "summary.csv"
CONFIG, CHECKSUMS = ".hydra/config.yaml", ".checksums.json"
TABLES, FIGURES = "report_tables", "report_figures"
PAGE_FILES = (PAGE, TABLES, FIGURES)
# Results come first: a folder that has them has all the rest.
RUN_FILES = (RESULTS, FAILURE, PREDICTIONS, DIAGNOSTICS, SEARCH, *PAGE_FILES)
_NEEDED = {
    RESULTS: ("dataset", "subject", "config", "accuracy"),
    FAILURE: ("dataset", "subject", "config", "error"),
}


@dataclass
class StoredRun:
    """`record` is the run's results, or for one that failed its config and `error`."""

    folder: Path
    record: dict[str, Any]

    @property
    def error(self) -> str | None:
        return self.record.get("error")


def stamp(folder: Path) -> int:
    """When a job last wrote or reused the run in `folder`."""
    paths = (folder / name for name in (*_NEEDED, CONFIG))
    return max(path.stat().st_mtime_ns for path in paths if path.is_file())


def stamps(root: Path) -> dict[Path, int]:
    return {path.parent: stamp(path.parent) for name in _NEEDED for path in root.rglob(name)}


def find_runs(root: Path, earlier: Mapping[Path, int] | None = None) -> list[StoredRun]:
    """The runs under `root`, less any that still has its `earlier` stamp.

    A failure hides any older results in its folder, since they answer another question.
    """
    found = stamps(root)
    folders = [folder for folder in found if found[folder] != (earlier or {}).get(folder)]
    if left := len(found) - len(folders):
        note(f"Left out of the summary: {left} earlier runs in {root}. bcinet-report takes in all.")
    runs = []
    for folder in sorted(folders, key=lambda folder: natural_order(str(folder))):
        if any(part.startswith(".") for part in folder.relative_to(root).parts):
            continue
        path = folder / FAILURE if (folder / FAILURE).is_file() else folder / RESULTS
        try:
            record = read_json(path)
            if missing := [key for key in _NEEDED[path.name] if key not in record]:
                raise InputError(f"{path} has no {missing[0]}.")
        except InputError as error:
            note(f"{error} It is left out.")
        else:
            runs.append(StoredRun(folder, record))
    return runs
