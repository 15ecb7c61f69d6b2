"""The summary of a folder of runs: its tables in the terminal, its files and its page."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from bcinet import terminal
from bcinet.errors import InputError, in_words
from bcinet.progress import note
from bcinet.report.sweep.table import Sweep, read_sweep
from bcinet.storage import filenames, ownership

if TYPE_CHECKING:
    from bcinet.report.page import Table
    from bcinet.report.sweep.statistics import Effect


def import_libraries() -> None:
    """What `summarise` will need, for a process that has time to spare before it."""
    for name in ("bcinet.report.methods", "bcinet.report.sweep.page"):
        import_module(name)


def _show(table: "Table", title: str) -> None:
    columns, *rows = ([text for text, _ in row] for row in table.grid())
    terminal.say(f"\n{title}", "bold")
    terminal.show_table(columns, rows)


def _show_summary(sweep: Sweep, effects: Sequence["Effect"], by: Sequence[str]) -> None:
    from bcinet.report.run import commands as commands_page
    from bcinet.report.sweep import overview, statistics
    from bcinet.report.sweep.page import accuracy_table, regrouped

    mark = " on SIMULATED data" if any(run.record["simulated"] for run in sweep.finished) else ""
    _show(accuracy_table(regrouped(sweep, by)), f"Accuracy (%){mark}")
    if commands := commands_page.of_sweep(sweep):
        _show(commands, f"{commands.title}{mark}, whose hits are that accuracy")
    for remark in filter(None, [*overview.gaps(sweep), *sweep.remarks, sweep.choice]):
        terminal.say(remark)
    if by and (table := overview.within(sweep, by)):
        _show(table, table.title)
    if effects:
        _show(overview.effects_table(effects), f"Main effects{mark}, paired over subjects")
    leads = map(statistics.interaction_sentence, statistics.interactions(sweep)[0])
    if sentences := [*overview.best(sweep), *statistics.sentences(sweep, effects), *leads]:
        terminal.say("\n" + "\n".join(sentences))


def summarise(
    folder: Path,
    page: bool = True,
    earlier: Mapping[Path, int] | None = None,
    by: Sequence[str] = (),
) -> int:
    """Print a folder's tables, and write its summary and page. Returns how many jobs failed.

    `earlier` is the folder's stamps from before a sweep, whose own runs are then all that count.
    """
    from bcinet.report import methods
    from bcinet.report.run.page import write_run_page
    from bcinet.report.sweep import overview, statistics
    from bcinet.report.sweep.page import write_sweep_page

    sweep = read_sweep(folder, earlier)
    alone = len(sweep.runs) == 1 and sweep.runs[0].folder == folder and not sweep.runs[0].error
    if alone and by:
        raise InputError(f"{folder} holds one run, so --by has nothing to regroup. Leave it out.")
    sweep.check_keys(by)
    for warning in sweep.warnings:
        note(warning)
    effects = statistics.main_effects(sweep)
    if alone:
        paragraphs = methods.of_run(sweep.runs[0].record)
        caveats = methods.caveats_of_run(sweep.runs[0].record)
    else:
        sentences = [*overview.best(sweep), *statistics.sentences(sweep, effects)]
        paragraphs = methods.of_sweep(sweep, overview.gaps(sweep), sentences)
        caveats = sweep.warnings + sweep.remarks + sweep.notes
    # An earlier summary's page would contradict this one. A run's own files stay.
    is_run = (folder / filenames.RESULTS).exists()
    stale = [*filenames.PAGE_FILES] if page or not is_run else []
    stale += [] if is_run else [filenames.METHODS]
    written = [filenames.SUMMARY]
    with ownership.replacing(folder, stale) as stage:
        sweep.write_summary(stage / filenames.SUMMARY)
        if paragraphs and not (is_run and (folder / filenames.METHODS).exists()):
            methods.write(paragraphs, caveats, stage)
            written.append(filenames.METHODS)
        if page and alone:
            write_run_page(sweep.runs[0].record, folder, stage)
        elif page:
            write_sweep_page(
                sweep, effects, paragraphs, stage, by, pages_follow=earlier is not None
            )
        elif effects and not is_run:
            overview.effects_table(effects).write(stage)
    _show_summary(sweep, effects, by)
    # A sweep has printed these as its jobs ran.
    for remark in sweep.notes if earlier is None else ():
        terminal.say(remark)
    if sweep.failed:
        terminal.complain(
            f"{len(sweep.failed)} of {len(sweep.runs)} jobs failed. {filenames.SUMMARY} says why."
        )
    terminal.say(f"\nWrote {in_words(written + [filenames.PAGE] * page)} in {folder}")
    return len(sweep.failed)
