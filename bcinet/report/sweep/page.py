"""A sweep's page."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bcinet.config.spec import parse_report
from bcinet.errors import counted, in_words
from bcinet.report import methods, plots, search, wording
from bcinet.report.page import (
    Cells,
    Figures,
    Item,
    Link,
    Page,
    Picture,
    Section,
    Significant,
    Table,
)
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
_JobRows = list[tuple[AnyRun, list[object]]]


def _by_subject(sweep: Sweep) -> Table:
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


def accuracy_table(sweep: Sweep) -> Table:
    table = _by_subject(sweep)
    if sweep.has_frozen_scores and len(sweep.complete):
        frozen = sweep.frozen.accuracy[sweep.is_complete].mean(0).tolist()
        table.rows = [*table.rows, ["mean, frozen" if table.rows[1:] else "frozen", *frozen]]
    return table


def _frozen_table(sweep: Sweep) -> Table | None:
    if not sweep.has_frozen_scores:
        return None
    caption = "Without adaptation, as an export's plain call decodes. Its step adapts."
    table, title = _by_subject(sweep.frozen), "Frozen accuracy (%)"
    return replace(table, name="accuracy_frozen", title=title, caption=caption)


def commands_table(sweep: Sweep) -> Table:
    """A row for each self-paced run."""
    rows = []
    for run in sweep.finished:
        if commands := run.record.commands:
            cells = *wording.command_cells(commands), "yes" if commands.above_chance else "no"
            verdict = wording.usability(commands).label
            rows.append([run.record.subject, sweep.setting_of(run), *cells, verdict])
    columns = ["subject", "setting", *wording.COMMAND_COLUMNS, "above chance", "verdict"]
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
        cell: dict[str, object] = {k: varied[k] for k in ("hidden", "epochs") if k in varied}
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
    return Section("The sweeper's choice", [table], sweep.choice)


def _searches(sweep: Sweep) -> Section:
    rows, cells = [], []
    for run in sweep.finished:
        if summary := run.record.search:
            winner = ", ".join(wording.chosen(summary))
            scores = 100 * summary.optimistic_accuracy, 100 * run.record.accuracy
            rows.append([sweep.subject_of(run), sweep.path_of(run.folder), winner, *scores])
            cells.append(run.cells if sweep.in_memory else read_cells(run.folder, summary))
    columns = ["subject", sweep.place, "winner", "best cell (%), optimistic", "score to report (%)"]
    mean = f"The mean of {counted(len(cells), 'run')}, at the values that all tried."
    best = search.best_by_key(cells, f"{search.OPTIMISTIC} {mean}", "search")
    return Section("Searches", [Table("winners", "Chosen settings", columns, rows), *best])


def _by_job(sweep: Sweep, columns: list[str], rows: _JobRows) -> Cells:
    """With columns before these that name each row's job."""
    if not sweep.keys:
        return ["subject", *columns], [[sweep.subject_of(run), *cells] for run, cells in rows]
    named = [[sweep.subject_of(run), sweep.setting_of(run), *cells] for run, cells in rows]
    return ["subject", "setting", *columns], named


def _failures(sweep: Sweep) -> Section:
    rows = [
        [sweep.subject_of(run), sweep.setting_of(run), sweep.path_of(run.folder), run.trouble]
        for run in sweep.failed
    ]
    columns = ["subject", "setting", sweep.place, "error"]
    return Section("Failed jobs", [Table("failures", "Why they failed", columns, rows)])


def _checks(sweep: Sweep) -> Iterator[Section]:
    """The jobs' scores by session, and the outcomes of their permutation tests and analyses."""
    days, tests, warnings = _JobRows(), _JobRows(), _JobRows()
    for run in sweep.finished:
        days += [(run, [day.day, 100 * day.accuracy]) for day in run.record.days or ()]
        warnings += [(run, [text]) for text in run.record.warnings]
        if p := run.record.permutation_p:
            tests.append((run, [100 * run.record.accuracy, Significant(p)]))
    cells, stored = (_by_job(sweep, [name, "accuracy (%)"], days) for name in ("session", "day"))
    title = "Each session, predicted from the earlier ones"
    yield Section("By session", [Table("days", title, *cells, shown=30, stored=stored)])
    tested = _by_job(sweep, ["accuracy (%)", "p"], tests)
    warned = _by_job(sweep, ["warning"], warnings)
    caption = "Each job's own test, without a correction for their number."
    tables = [
        Table("permutations", "Permutation tests", *tested, caption, shown=30),
        Table("warnings", "Warnings", *warned, shown=30),
    ]
    yield Section("Checks of each job", tables)


def _settings_table(sweep: Sweep) -> Table:
    counts, complete = (~np.isnan(sweep.accuracy)).sum(0).tolist(), sweep.complete
    rows = []
    for n in sweep.scored:
        mean, levels = float(complete[:, n].mean()) if len(complete) else None, sweep.chances(n)
        chance = Figures(" or ".join(f"{x:.1f}" for x in levels)) if levels[1:] else levels[0]
        rows.append([sweep.settings[n], mean, chance, len(complete), counts[n]])
    columns = ["setting", "mean accuracy (%)", "chance (%)", "subjects in the mean", "with a score"]
    caption = "Every mean is over the same subjects: those that have every setting."
    short = max(map(len, sweep.settings)) <= _SHORT_SETTING
    return Table(
        "settings", "Each setting", columns, rows, caption, shown=_MOST_DRAWN, narrow=short
    )


@plots.drawing
def _strips(sweep: Sweep) -> Figure:
    """A row for each setting, with its chances, a dot for each subject, and their mean."""
    labels = [", ".join(sweep.values[setting]) or "accuracy" for setting in sweep.scored]
    values, chances = sweep.accuracy[:, sweep.scored], map(sweep.chances, sweep.scored)
    known = ~np.isnan(values)
    complete, partial = values[known.all(1)], values[known.any(1) & ~known.all(1)]
    if len(partial):
        labels = [f"{text} (n = {n})" for text, n in zip(labels, known.sum(0), strict=True)]
    figure, axes, places = plots.rows_plot(labels, 1.9, ", ".join(sweep.keys))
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


def _scores(sweep: Sweep) -> list[Item | None]:
    caption = (
        "A dot for each subject, and a diamond for the mean of those that have every setting. "
        "The dashes are each setting's own chance."
    )
    strips = Picture("settings", "Each setting across subjects", _strips(sweep), caption)
    is_drawn = 0 < len(sweep.scored) <= _MOST_DRAWN
    tables = _settings_table(sweep), accuracy_table(sweep), _frozen_table(sweep)
    return [strips if is_drawn else None, *tables]


def _job_scores(run: AnyRun) -> list[object]:
    if not (results := run.results):
        return [run.seed, None, None]
    return [run.seed, 100 * results.accuracy, "yes" if results.is_above_chance else "no"]


def _job_links(sweep: Sweep, run: AnyRun, pages_follow: bool) -> list[object]:
    """To the page that the job has or is about to get, and to the rest that it says."""
    folder = sweep.path_of(run.folder)

    def link(name: str) -> Link:
        return Link(name if folder == "." else f"{folder}/{name}")

    if not (results := run.results):
        return [None, link(filenames.FAILURE)]
    wants_page = parse_report("report", results.config.get("report", False)) is True
    has_page = (pages_follow and wants_page) or (run.folder / filenames.PAGE).is_file()
    text = filenames.METHODS if (run.folder / filenames.METHODS).is_file() else filenames.RESULTS
    return [link(filenames.PAGE) if has_page else None, link(text)]


def _jobs(sweep: Sweep, pages_follow: bool) -> Section:
    columns = ["seed", "accuracy (%)", "above chance"]
    rows = [(run, _job_scores(run)) for run in sweep.runs]
    if not sweep.in_memory:
        columns += ["page", "details"]
        rows = [(run, scores + _job_links(sweep, run, pages_follow)) for run, scores in rows]
    cells = _by_job(sweep, columns, rows)
    table = Table("jobs", "Each job", *cells, shown=len(rows), folded=len(rows) > _MOST_DRAWN)
    return Section("Jobs", [table])


def _command(sweep: Sweep) -> str:
    """Each sweep's, and that of any run which belongs to none."""
    planned = {run for _, _, ended in sweep.plans for run in ended}
    single = [run.record.command for run in sweep.finished if run not in planned]
    lines = [plan.command for _, plan, _ in sweep.plans] + single[:_MOST_COMMANDS]
    if more := len(single[_MOST_COMMANDS:]):
        where = "" if sweep.in_memory else f", each in its job's {filenames.RESULTS}"
        lines.append(f"# and {more} more{where}")
    return "\n".join(lines)


def _warnings(sweep: Sweep) -> list[str]:
    warnings = [*effects.gaps(sweep), *effects.warnings_of_jobs(sweep)]
    warnings += wording.cautions(sweep.results)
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
        Section("Commands", [commands_table(sweep)]),
        effects.main_effects(sweep, main_effects),
        effects.interactions(sweep),
        effects.curves(sweep),
        _failures(sweep),
    ]
    if by:
        averaged = "" if grouped is sweep else "Each score is the mean over the other keys."
        items = [*_scores(grouped), effects.within(sweep, by)]
        sections.insert(0, Section(f"By {in_words(by)}", items, averaged))
    else:
        sections.append(Section("Scores", _scores(sweep)))
    sections += [*_checks(sweep), _searches(sweep), _comparison(grouped)]
    protocols = ", ".join(dict.fromkeys(run.protocol for run in sweep.results))
    return Page(
        title=f"Sweep over {wording.name_of_data([run.record for run in sweep.runs])}",
        subtitle=(
            f"Runs: {len(sweep.runs)} · subjects: {len(sweep.subjects)} · settings: "
            f"{len(sweep.settings)} · protocol: {protocols or 'none'}"
        ),
        warnings=_warnings(sweep),
        verdicts=[*wording.usable_runs(sweep.results), *effects.best(sweep)],
        sections=[*sections, _best_of_each(sweep), _jobs(sweep, pages_follow)],
        notes=effects.notes(sweep),
        command=_command(sweep),
        methods=list(map(methods.plain, paragraphs)),
    )
