"""The summary of a folder of runs, in the terminal."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from bcinet import terminal
from bcinet.errors import in_words
from bcinet.storage.filenames import SUMMARY
from bcinet.sweeps.jobs import import_libraries


def prepare() -> None:
    """Load what `summarise` will need, in a process that has time to spare before it."""
    import_libraries("bcinet.report.sweep")
    from bcinet.report.sweep import warm_up

    warm_up()


def summarise(
    folder: Path,
    page: bool = True,
    earlier: Mapping[Path, int] | None = None,
    by: Sequence[str] = (),
) -> int:
    """Write a folder's summary and page, and print its tables. Returns how many jobs failed.

    `earlier` is the folder's stamps from before a sweep, whose own runs are then all that count.
    """
    from bcinet.report.sweep import write_summary

    sweep, written, shown = write_summary(folder, page, earlier, by)
    for item in shown:
        if isinstance(item, str):
            terminal.say(item)
        else:
            columns, *rows = ([text for text, _ in row] for row in item.grid)
            terminal.say(f"\n{item.title}", "bold")
            terminal.show_table(columns, rows)
    if failed := len(sweep.failed):
        terminal.complain(f"{failed} of {len(sweep.runs)} jobs failed. {SUMMARY} says why.")
    terminal.say(f"\nWrote {in_words(written)} in {folder}")
    return failed
