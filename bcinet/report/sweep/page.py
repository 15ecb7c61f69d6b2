"""A sweep's page."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bcinet.config.spec import parse_report
from bcinet.errors import counted, in_words
from bcinet.report import methods, plots, search, wording
from bcinet.report.page import Figures, Link, Page, Picture, Section, Significant, Table
from bcinet.report.plots import COLOURS, GREY
from bcinet.report.sweep import effects, statistics
from bcinet.report.sweep.table import AnyRun, Sweep
from bcinet.storage import filenames
from bcinet.storage.records import Cell, read_cells

_SELF_PACED = (
    "In self-paced runs, the accuracy is the share of trials that were hits. Hits can be bought "
    "with false commands and delay, so read it beside those, in the table of commands."
)
_MOST_DRAWN = 40
_MOST_COMPARED = 200
_MOST_COLUMNS = 4
_MOST_COMMANDS = 20
# In characters.
_SHORT_SETTING = 20


def _section(title: str, *tables: Table, text: str = "") -> Section:
    """A page leaves it out if none of its tables has a row."""
    return Section(title, [table for table in tables if table.rows], text)


def accuracy_table(sweep: Sweep) -> Table:
    scores, complete = sweep.accuracy.tolist(), len(sweep.complete)
    rows = [[subject, *row] for subject, row in zip(sweep.subjects, scores, strict=True)]
    if len(rows) > 1 and complete:
        name = f"mean of {complete} complete" if complete < len(rows) else "mean"
        rows.append([name, *sweep.complete.mean(0).tolist()])
    caption = (
        "Where seeds differ, their mean. A subject's best setting was picked on its test "
        "trials, so its score is optimistic."
    )
    count = len(sweep.settings)
    return Table(
        "accuracy",
        "Accuracy (%) of subjects by settings",
        ["subject", *sweep.settings],
        rows,
        caption if count > 1 else "",
        bold_best=count > 1,
        turned="setting" if count > max(_MOST_COLUMNS, len(rows) / 3) else "",
        narrow=count <= _MOST_COLUMNS,
    )


def commands_table(sweep: Sweep) -> Table:
    """A row for each self-paced run."""
    rows = [
        [
            *(run.record.subject, sweep.setting_of(run), *wording.command_cells(commands)),
            "yes" if commands.above_chance else "no",
        ]
        for run in sweep.finished
        if (commands := run.record.commands)
    ]
    columns = ["subject", "setting", *wording.COMMAND_COLUMNS, "above chance"]
    return Table("commands", "Replays of held-out signal", columns, rows)


def _ranks_table(scores: np.ndarray, labels: Sequence[str]) -> Table:
    ranks, wins = statistics.mean_ranks(scores), statistics.is_best(scores).sum(0)
    rows = [
        [labels[i], float(scores[:, i].mean()), float(ranks[i]), int(wins[i]), len(scores)]
        for i in ranks.argsort(kind="stable")
    ]
    columns = ["setting", "mean accuracy (%)", "mean rank", "wins", "subjects"]
    caption = "Rank 1 is best. Settings that tie for a subject's best each get a win."
    return Table("ranks", "Mean ranks and wins", columns, rows, caption, digits=2, shown=10)


def _pairs_table(pairs: Sequence[statistics.Comparison], labels: Sequence[str]) -> Table:
    shown, stored = [], []
    for first, second, test, p_t_test, p_wilcoxon in sorted(
        pairs, key=lambda pair: (pair.p_t_test, -np.nan_to_num(pair.test.effect_size))
    ):
        before = labels[first], labels[second], test.mean
        after = test.effect_size, Significant(p_t_test), Significant(p_wilcoxon), test.subjects
        shown.append([*before, effects.interval(test), *after])
        stored.append([*before, test.low, test.high, *after])
    caption = (
        f"Paired over {pairs[0].test.subjects} subjects. The p-values have Holm's correction for "
        f"{counted(len(pairs), 'pair')}; the intervals have none."
    )
    left = "better", "worse", "difference (points)"
    right = "Cohen's d", "p, t-test", "p, Wilcoxon", "subjects"
    columns, csv = [*left, "95% interval", *right], ([*left, "95% from", "to", *right], stored)
    return Table("paired_tests", "Paired tests", columns, shown, caption, 2, shown=10, stored=csv)


def _comparison(sweep: Sweep) -> Section:
    title = "Setting against setting"
    scores, labels = sweep.complete[:, sweep.scored], [sweep.settings[n] for n in sweep.scored]
    if len(labels) < 2 or not len(scores):
        return Section(title, [])
    ranks = _ranks_table(scores, labels)
    if len(scores) < 2 or len(labels) > _MOST_COMPARED:
        text = f"Paired tests need two subjects, and at most {_MOST_COMPARED} settings."
        return Section(title, [ranks], text)
    pairs = statistics.paired_tests(scores)
    clear = sum(pair.p_t_test < statistics.ALPHA for pair in pairs)
    text = f"{clear} of {len(pairs)} differences hold at p < 0.05 in the corrected t-test."
    if len(sweep.keys) > 1:
        text += (
            " So many tests leave each little power: the main effects above ask fewer questions."
        )
    return Section(title, [ranks, _pairs_table(pairs, labels)], text)


def _best_of_each(sweep: Sweep) -> Section:
    title = "The best of each value"
    # Among sampled settings, a curve over one key would show the effects of the others.
    if sweep.validation:
        return Section(title, [])
    by_subject: dict[int, list[Cell]] = defaultdict(list)
    for (subject, setting), runs in sweep.cells.items():
        varied = runs[-1].varied
        cell: dict[str, Any] = {key: varied[key] for key in ("hidden", "epochs") if key in varied}
        cell |= {key: varied.get(key) or "default" for key in ("band", "window")}
        if sweep.is_complete[subject]:
            by_subject[subject].append(cell | {"accuracy": sweep.accuracy[subject, setting] / 100})
    subjects = counted(len(by_subject), "subject")
    caption = f"The best over the other keys, averaged over {subjects} with every setting."
    text = "The best is optimistic, and can rank values otherwise than the main effects do."
    return Section(title, search.best_by_key(list(by_subject.values()), caption, "sweep"), text)


def _validation(sweep: Sweep) -> Section:
    columns = ["setting", "validation accuracy (%)", "accuracy (%)", "subjects"]
    title, caption = "Settings by their validation score", "One that lacks a subject is left out."
    table = Table("validation", title, columns, sweep.validation, caption)
    return _section("The sweeper's choice", table, text=sweep.choice)


def _searches(sweep: Sweep) -> Section:
    rows, cells = [], []
    for run in sweep.finished:
        if summary := run.record.search:
            winner = ", ".join(f"{key} {value}" for key, value in summary.winner.items())
            scores = 100 * summary.optimistic_accuracy, 100 * run.record.accuracy
            rows.append([sweep.subject_of(run), sweep.path_of(run.folder), winner, *scores])
            cells.append(read_cells(run.folder, summary))
    if not rows:
        return Section("Searches", [])
    columns = ["subject", "folder", "winner", "best cell (%), optimistic", "score to report (%)"]
    mean = f"The mean of {counted(len(cells), 'run')}, at the values that all tried."
    best = search.best_by_key(cells, f"{search.OPTIMISTIC} {mean}", "search")
    return Section("Searches", [Table("winners", "Chosen settings", columns, rows), *best])


def _failures(sweep: Sweep) -> Section:
    rows = [
        [sweep.subject_of(run), sweep.setting_of(run), sweep.path_of(run.folder), run.trouble]
        for run in sweep.failed
    ]
    columns = ["subject", "setting", "folder", "error"]
    return _section("Failed jobs", Table("failures", "Why they failed", columns, rows))


def _job_columns(sweep: Sweep) -> list[str]:
    return ["subject", "setting"] if sweep.keys else ["subject"]


def _job(sweep: Sweep, run: AnyRun) -> list[str]:
    return [sweep.subject_of(run), sweep.setting_of(run)][: len(_job_columns(sweep))]


def _checks(sweep: Sweep) -> Section:
    """The outcomes of the jobs' permutation tests and analyses."""
    tests = [
        [*_job(sweep, run), 100 * run.record.accuracy, Significant(run.record.permutation_p)]
        for run in sweep.finished
        if run.record.permutation_p
    ]
    warnings = [[*_job(sweep, run), text] for run in sweep.finished for text in run.record.warnings]
    job = _job_columns(sweep)
    caption = "Each job's own test, without a correction for their number."
    columns = [*job, "accuracy (%)", "p"]
    return _section(
        "Checks of each job",
        Table("permutations", "Permutation tests", columns, tests, caption, shown=30),
        Table("warnings", "The analyses' warnings", [*job, "warning"], warnings, shown=30),
    )


def _days(sweep: Sweep) -> Section:
    rows = [
        [*_job(sweep, run), day.day, 100 * day.accuracy]
        for run in sweep.finished
        for day in run.record.days or ()
    ]
    columns = [*_job_columns(sweep), "day", "accuracy (%)"]
    title = "Each day, predicted from the earlier ones"
    return _section("By day", Table("days", title, columns, rows, shown=30))


def _chance(levels: list[float]) -> float | Figures:
    return Figures(" or ".join(f"{level:.1f}" for level in levels)) if levels[1:] else levels[0]


def _settings_table(sweep: Sweep) -> Table:
    counts, complete = (~np.isnan(sweep.accuracy)).sum(0).tolist(), sweep.complete
    rows = [
        [
            sweep.settings[n],
            float(complete[:, n].mean()) if len(complete) else None,
            _chance(sweep.chances(n)),
            len(complete),
            counts[n],
        ]
        for n in sweep.scored
    ]
    columns = ["setting", "mean accuracy (%)", "chance (%)", "subjects in the mean", "with a score"]
    caption = "Every mean is over the same subjects: those that have every setting."
    short = max(map(len, sweep.settings)) <= _SHORT_SETTING
    return Table(
        "settings", "Each setting", columns, rows, caption, shown=_MOST_DRAWN, narrow=short
    )


@plots.drawing
def _strips(
    keys: Sequence[str],
    labels: Sequence[str],
    values: np.ndarray,
    chances: Sequence[Sequence[float]],
) -> Figure:
    """A row for each setting, with its `chances` and dots for `values` (subjects, settings).

    The means are over the subjects that have every setting.
    """
    known = ~np.isnan(values)
    complete, partial = values[known.all(1)], values[known.any(1) & ~known.all(1)]
    if len(partial):
        labels = [f"{text} (n = {n})" for text, n in zip(labels, known.sum(0), strict=True)]
    figure, axes, places = plots.rows_plot(labels, 1.9, ", ".join(keys))
    legend: dict[str, Artist] = {}
    if len(complete):
        axes.plot(complete.T, places, "o-", color=GREY, alpha=0.55, linewidth=0.4, markersize=2.5)
        means = axes.plot(complete.mean(0), places, "D", color=COLOURS[0], ms=4.5, zorder=3)
        legend[f"mean of {counted(len(complete), 'subject')}"] = means[0]
    if len(partial):
        dots = axes.plot(partial.T, places, "o", color=GREY, markerfacecolor="none", mew=0.6)
        legend["not in the means"] = dots[0]
    borders = np.r_[0, np.convolve(places, [0.5, 0.5])[1:-1], axes.get_ylim()[0]]
    dashes = [(x, *borders[row : row + 2]) for row, xs in enumerate(chances) for x in xs]
    levels, tops, bottoms = np.transpose(dashes)
    legend["chance"] = axes.vlines(levels, tops, bottoms, "black", "--", linewidth=0.8)
    axes.set(xlabel="accuracy (%)")
    plots.add_legend(figure, list(legend.values()), list(legend))
    return figure


def _scores(sweep: Sweep, title: str, text: str = "") -> Section:
    items: list[Table | Picture] = []
    if 0 < len(scored := sweep.scored) <= _MOST_DRAWN:
        labels = [", ".join(sweep.values[index]) or "accuracy" for index in scored]
        chances = list(map(sweep.chances, scored))
        drawing = _strips(sweep.keys, labels, sweep.accuracy[:, scored], chances)
        caption = (
            "A dot for each subject, and a diamond for the mean of those that have every setting. "
            "The dashes are each setting's own chance."
        )
        items.append(Picture("settings", "Each setting across subjects", drawing, caption))
    if scored:
        items.append(_settings_table(sweep))
    return Section(title, [*items, accuracy_table(sweep)], text)


def _job_row(sweep: Sweep, run: AnyRun, pages_follow: bool) -> list[Any]:
    """It links to the page that the job has or is about to get, and to the rest that it says."""
    folder = run.folder.relative_to(sweep.root)

    def link(name: str) -> Link:
        return Link((folder / name).as_posix())

    if not (results := run.results):
        return [*_job(sweep, run), run.seed, None, None, None, link(filenames.FAILURE)]
    wants_page = parse_report("report", results.config.get("report", False)) is True
    has_page = (pages_follow and wants_page) or (run.folder / filenames.PAGE).is_file()
    text = filenames.METHODS if (run.folder / filenames.METHODS).is_file() else filenames.RESULTS
    score = 100 * results.accuracy, "yes" if results.is_above_chance else "no"
    page = link(filenames.PAGE) if has_page else None
    return [*_job(sweep, run), run.seed, *score, page, link(text)]


def _jobs(sweep: Sweep, pages_follow: bool) -> Section:
    rows = [_job_row(sweep, run, pages_follow) for run in sweep.runs]
    columns = [*_job_columns(sweep), "seed", "accuracy (%)", "above chance", "page", "details"]
    is_long = len(rows) > _MOST_DRAWN
    return _section(
        "Jobs", Table("jobs", "Each job", columns, rows, shown=len(rows), folded=is_long)
    )


def _command(sweep: Sweep) -> str:
    """Each sweep's, and that of any run which belongs to none."""
    planned = {run for _, _, ended in sweep.plans for run in ended}
    single = [run.record.command for run in sweep.finished if run not in planned]
    lines = [plan.command for _, plan, _ in sweep.plans] + single[:_MOST_COMMANDS]
    if more := len(single[_MOST_COMMANDS:]):
        lines.append(f"# and {more} more, each in its job's {filenames.RESULTS}")
    return "\n".join(lines)


def _warnings(sweep: Sweep) -> list[str]:
    warnings = [*effects.gaps(sweep), *wording.cautions(sweep.results)]
    if any(run.commands for run in sweep.results):
        warnings.append(_SELF_PACED)
    if partly := sum(bool(run.unwritten) for run in sweep.results):
        warnings.append(f"{partly} of {len(sweep.runs)} jobs failed in part, as listed below.")
    return [*warnings, *effects.shared_files(sweep), *effects.remarks(sweep)]


def sweep_page(
    sweep: Sweep,
    main_effects: Sequence[statistics.Effect],
    paragraphs: Sequence[str] = (),
    by: Sequence[str] = (),
    pages_follow: bool = False,
) -> Page:
    """With `by`, the page opens with those keys, and compares only their values pair by pair.

    `paragraphs` are those of `methods.md`. With `pages_follow`, the jobs' own pages are drawn
    after this one.
    """
    grouped = sweep.regrouped(by)
    sections = [
        _validation(sweep),
        _section("Commands", commands_table(sweep)),
        effects.main_effects(sweep, main_effects),
        effects.interactions(sweep),
        effects.curves(sweep),
        _failures(sweep),
    ]
    if by:
        averaged = "" if grouped is sweep else "Each score is the mean over the other keys."
        first = _scores(grouped, f"By {in_words(by)}", averaged)
        first.items = [*first.items, *filter(None, [effects.within(sweep, by)])]
        sections.insert(0, first)
    else:
        sections.append(_scores(sweep, "Scores"))
    sections += [_days(sweep), _checks(sweep), _searches(sweep), _comparison(grouped)]
    protocols = ", ".join(dict.fromkeys(run.protocol for run in sweep.results))
    return Page(
        title=f"Sweep over {wording.name_of_data([run.record for run in sweep.runs])}",
        subtitle=(
            f"Runs: {len(sweep.runs)} · subjects: {len(sweep.subjects)} · settings: "
            f"{len(sweep.settings)} · protocol: {protocols or 'none'}"
        ),
        warnings=_warnings(sweep),
        verdicts=effects.best(sweep),
        sections=[*sections, _best_of_each(sweep), _jobs(sweep, pages_follow)],
        notes=effects.notes(sweep),
        command=_command(sweep),
        methods=list(map(methods.plain, paragraphs)),
    )
