"""The files of a run folder, and when they were written."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

RESULTS, FAILURE = "results.json", "failure.json"
PREDICTIONS, DIAGNOSTICS, SEARCH = "predictions.csv", "diagnostics.json", "search.csv"
ANALYSES, METHODS, COMMANDS = "analyses.json", "methods.md", "commands.csv"
PAGE, SUMMARY, PLAN = "report.html", "summary.csv", "sweep.json"
CONFIG, CHECKSUMS = ".hydra/config.yaml", ".checksums.json"
TABLES, FIGURES = "report_tables", "report_figures"
PAGE_FILES = (PAGE, TABLES, FIGURES)
# Results come first: a folder that has them has all the rest.
RUN_FILES = (
    RESULTS,
    FAILURE,
    PREDICTIONS,
    DIAGNOSTICS,
    SEARCH,
    ANALYSES,
    METHODS,
    COMMANDS,
    *PAGE_FILES,
)
_RECORDS = (RESULTS, FAILURE)


def why_unwritten(results: dict[str, Any]) -> str | None:
    """Why a run that was scored lacks some of its files, if it does."""
    return " ".join(dict.fromkeys(results.get("unwritten", {}).values())) or None


def is_above_chance(results: Mapping[str, Any]) -> bool:
    if commands := results.get("commands"):
        return bool(commands["above_chance"])
    return results["chance_limit"] is not None and results["accuracy"] > results["chance_limit"]


def _stamp(folder: Path) -> int:
    paths = (folder / name for name in (*_RECORDS, CONFIG))
    return max(path.stat().st_mtime_ns for path in paths if path.is_file())


def stamps(root: Path) -> dict[Path, int]:
    """When a job last wrote or reused the run in each folder under `root`."""
    records = (path for name in _RECORDS for path in root.rglob(name) if path.is_file())
    return {path.parent: _stamp(path.parent) for path in records}


def class_sizes(taken: dict[str, Any]) -> dict[str, str]:
    """The trials of each class in a run's `taken`, as text for each part."""
    parts = {"training trials": taken["train"], "test trials": taken["test"]}
    return {
        part: ", ".join(f"{name} ({size})" for name, size in sizes.items())
        for part, sizes in (parts if taken["test"] else {"trials": taken["train"]}).items()
    }


def transfer_summary(record: dict[str, Any]) -> str:
    people = f"{record['n_people']} people" if record["n_people"] > 1 else "one person"
    simulated = " (SIMULATED)" * record["simulated"]
    text = f"Transfer from {record['n_trials']} trials of {people}{simulated}"
    if not record["labelled"]:
        return f"{text}. No label of the new person's was used."
    return (
        f"{text}. The trust in the other people is {record['trust']:.2f}, "
        "where 0 is none and about 1 is full."
    )
