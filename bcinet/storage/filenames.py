"""The files of a run folder, and when they were written."""

from pathlib import Path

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


def _stamp(folder: Path) -> int:
    paths = (folder / name for name in (*_RECORDS, CONFIG))
    return max(path.stat().st_mtime_ns for path in paths if path.is_file())


def stamps(root: Path) -> dict[Path, int]:
    """When a job last wrote or reused the run in each folder under `root`."""
    records = (path for name in _RECORDS for path in root.rglob(name) if path.is_file())
    return {path.parent: _stamp(path.parent) for path in records}
