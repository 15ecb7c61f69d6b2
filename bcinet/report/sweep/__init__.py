"""The summary of a folder of runs: its table, its statistics, its methods and its page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bcinet.errors import InputError
from bcinet.progress import note
from bcinet.report import methods, plots, wording
from bcinet.report.page import Page, Table, warm_templates
from bcinet.report.run import run_page
from bcinet.report.sweep import effects, statistics
from bcinet.report.sweep.page import accuracy_table, commands_table, sweep_page
from bcinet.report.sweep.table import AnyRun, Sweep, read_sweep
from bcinet.storage import FORMAT, filenames, ownership, write_csv
from bcinet.storage.records import RunRecords

_SCORES = (
    *("accuracy", "kappa", "roc_auc", "false_positive_rate"),
    *("chance", "n_test", "simulated", "adapted"),
)
# These come last, so that the first release's columns keep their places.
_LATER = ("validation_accuracy", "ssa_removed", "permutation_p")
_LATEST = ("accuracy_frozen", "confidence")
_OF_COMMANDS = ("hits", "wrong", "false_per_minute", "median_delay")


class Summary(NamedTuple):
    """`written` names its files, and `shown` is the tables and lines for a terminal."""

    sweep: Sweep
    written: list[str]
    shown: list[Table | str]


def _row(sweep: Sweep, run: AnyRun, of_commands: Sequence[str]) -> dict[str, object]:
    """What a run does not have is None."""
    results = run.results
    low, high = results.accuracy_interval if results else (None, None)
    return {
        "status": "failed" if run.trouble else "ok",
        **{name: results and getattr(results, name) for name in _SCORES},
        "accuracy_low": low,
        "accuracy_high": high,
        "optimistic_accuracy": results and results.search and results.search.optimistic_accuracy,
        "folder": sweep.path_of(run.folder),
        "error": run.trouble,
        **{name: results and getattr(results, name) for name in _LATER},
        "bits_per_minute": results and results.itr and results.itr.bits_per_minute,
        **{n: results and results.commands and getattr(results.commands, n) for n in of_commands},
        **{name: results and getattr(results, name) for name in _LATEST},
    }


def _write_table(sweep: Sweep, path: Path) -> None:
    of_commands = _OF_COMMANDS if any(run.commands for run in sweep.results) else ()
    scores = {run: _row(sweep, run, of_commands) for run in sweep.runs}
    first = sweep.runs[0]
    rows = (
        [FORMAT, run.record.dataset, run.record.subject, *run.varied.values(), *row.values()]
        for run, row in scores.items()
    )
    write_csv(path, ["format", "dataset", "subject", *first.varied, *scores[first]], rows)


def _shown(
    sweep: Sweep, main_effects: Sequence[statistics.Effect], answers: list[str], by: Sequence[str]
) -> Iterator[Table | str]:
    mark = " on SIMULATED data" if any(run.simulated for run in sweep.results) else ""
    yield from effects.warnings_of_jobs(sweep)
    yield replace(accuracy_table(sweep.regrouped(by)), title=f"Accuracy (%){mark}")
    if (commands := commands_table(sweep)).rows:
        yield replace(commands, title=f"{commands.title}{mark}, whose hits are that accuracy")
    yield from wording.usable_runs(sweep.results)
    yield from filter(None, [*effects.gaps(sweep), *effects.remarks(sweep), sweep.choice])
    if by and (within := effects.within(sweep, by)).rows:
        yield within
    if main_effects:
        title = f"Main effects{mark}, paired over subjects"
        yield replace(effects.effects_table(main_effects), title=title)
    if sentences := [*answers, *map(effects.of_interaction, statistics.interactions(sweep)[0])]:
        yield from ["", *sentences]


def warm_up() -> None:
    """Load what a first page would wait for: its template, its references, fonts and LaTeX."""
    warm_templates()
    methods.references()
    Table("", "", ["warm"], [[0]]).latex()
    _ = plots.curve([0, 1], [0, 1], "warm").svg


def _answers(sweep: Sweep, main_effects: Sequence[statistics.Effect]) -> list[str]:
    return [*effects.best(sweep), *effects.of_keys(sweep, main_effects)]


def page_of(sweep: Sweep) -> Page:
    """The page that `write_summary` writes."""
    main_effects = statistics.main_effects(sweep)
    paragraphs = methods.of_sweep(sweep, effects.gaps(sweep), _answers(sweep, main_effects))
    return sweep_page(sweep, main_effects, paragraphs)


def write_summary(
    folder: Path,
    page: bool = True,
    earlier: Mapping[Path, int] | None = None,
    by: Sequence[str] = (),
) -> Summary:
    """Write a folder's `summary.csv`, `methods.md` and page. A single run gets its own page.

    `earlier` is the folder's stamps from before a sweep, whose own runs are then all that count.
    `by` names the keys by which the scores are regrouped.
    """
    sweep = read_sweep(folder, earlier)
    alone = sweep.runs[0].results if [run.folder for run in sweep.runs] == [folder] else None
    if alone and by:
        raise InputError(f"{folder} holds one run, so --by has nothing to regroup. Leave it out.")
    sweep.check_keys(by)
    warnings, notes = effects.shared_files(sweep), effects.notes(sweep)
    for warning in warnings:
        note(warning)
    main_effects = statistics.main_effects(sweep)
    answers = _answers(sweep, main_effects)
    if alone:
        paragraphs, caveats = methods.of_run(alone), methods.caveats_of_run(alone)
    else:
        paragraphs = methods.of_sweep(sweep, effects.gaps(sweep), answers)
        caveats = [*effects.warnings_of_jobs(sweep), *warnings, *effects.remarks(sweep), *notes]
    # An earlier summary's page would contradict this one. A run's own files stay.
    is_run = (folder / filenames.RESULTS).exists()
    stale = [*filenames.PAGE_FILES] if page or not is_run else []
    stale += [] if is_run else [filenames.METHODS]
    written = [filenames.SUMMARY]
    with ownership.replacing(folder, stale) as stage:
        _write_table(sweep, stage / filenames.SUMMARY)
        if paragraphs and not (is_run and (folder / filenames.METHODS).exists()):
            methods.write(paragraphs, caveats, stage)
            written.append(filenames.METHODS)
        if page and alone:
            run_page(RunRecords.read(folder, alone)).write(stage)
        elif page:
            sweep_page(sweep, main_effects, paragraphs, by, earlier is not None).write(stage)
        elif main_effects and not is_run:
            effects.effects_table(main_effects).write(stage)
    # A sweep has printed its notes as its jobs ran.
    shown = [*_shown(sweep, main_effects, answers, by), *(notes if earlier is None else ())]
    return Summary(sweep, [*written, filenames.PAGE] if page else written, shown)
