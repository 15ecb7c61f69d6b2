"""bcinet-report: rebuild the summary and the page of any folder of runs."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from bcinet.cli import terminal
from bcinet.progress import note
from bcinet.report import stored
from bcinet.report.sweep import read_sweep
from bcinet.staging import staged_folder

_MOST_COLUMNS = 5


def summarise(folder: Path, page: bool = True, earlier: Mapping[Path, int] | None = None) -> int:
    """Print a folder's table, and write its summary and page. Returns how many jobs failed.

    `earlier` is the folder's stamps from before a sweep, whose own runs are then all that count.
    """
    from bcinet.report.run_page import write_run_page
    from bcinet.report.sweep_page import accuracy_table, write_sweep_page

    sweep = read_sweep(folder, earlier)
    for warning in sweep.warnings:
        note(warning)
    alone = len(sweep.runs) == 1 and sweep.runs[0].folder == folder and not sweep.runs[0].error
    # An earlier summary's page would contradict this one. A run's own page stays.
    stale = () if (folder / stored.RESULTS).exists() else stored.PAGE_FILES
    with staged_folder(folder, stale if (folder / stored.SUMMARY).exists() else ()) as stage:
        sweep.write_summary(stage / stored.SUMMARY)
        if page and alone:
            write_run_page(sweep.runs[0].record, folder, stage)
        elif page:
            write_sweep_page(sweep, stage)

    table = accuracy_table(sweep)
    grid = [list(table.columns), *([table.text(value) for value in row] for row in table.rows)]
    if len(table.columns) > _MOST_COLUMNS and len(table.rows) < len(table.columns):
        grid = [list(column) for column in zip(*grid, strict=True)]
    simulated = any(run.record["simulated"] for run in sweep.finished)
    terminal.say("\nAccuracy (%)" + " on SIMULATED data" * simulated, "bold")
    terminal.show_table(grid[0], grid[1:])
    for remark in filter(None, [*sweep.remarks, sweep.choice]):
        terminal.say(remark)
    if sweep.failed:
        terminal.complain(
            f"{len(sweep.failed)} of {len(sweep.runs)} jobs failed. {stored.SUMMARY} says why."
        )
    terminal.say(f"\nWrote {stored.SUMMARY}{f' and {stored.PAGE}' * page} in {folder}")
    return len(sweep.failed)


def main() -> None:
    parser = argparse.ArgumentParser(prog="bcinet-report", description=__doc__)
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="a run, a sweep, or any folder above them"
    )
    with terminal.command():
        summarise(parser.parse_args().folder)
