"""Transitional."""

from pathlib import Path

from bcinet.report.plots import roc_points as roc_points
from bcinet.report.run import _method, run_page
from bcinet.report.wording import SIMULATED as SIMULATED
from bcinet.storage.records import RunRecords, StoredResults


def method(results: dict) -> str:
    from bcinet.storage import migrate

    return _method(StoredResults(**migrate.record("results.json", results, Path())))


def write_run_page(results: dict, folder: Path, destination: Path) -> None:
    run_page(RunRecords.read(folder, StoredResults(**results))).write(destination)
