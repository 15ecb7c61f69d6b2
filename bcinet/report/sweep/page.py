"""A sweep's page."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.config.spec import parse_report
from bcinet.errors import counted, in_words
from bcinet.report import commands, methods, names
from bcinet.report import layouts as reading
from bcinet.report.page import Figures, Link, Page, Picture, Section, Significant, Table
from bcinet.report.run import commands as commands_page
from bcinet.report.run.page import ADAPTED, OPTIMISTIC, SIMULATED
from bcinet.report.sweep import figures, overview, statistics
from bcinet.report.sweep.statistics import Effect, signed
from bcinet.report.sweep.table import OF_SUBJECTS, Sweep
from bcinet.storage import filenames

_PAIRS = "Setting against setting"
_MOST_DRAWN = 40
_MOST_COMPARED = 200
_MOST_COLUMNS = 4
_MOST_COMMANDS = 20
# In characters.
_SHORT_SETTING = 20


def accuracy_table(sweep: Sweep) -> Table:
    rows: list[list[Any]] = [
        [subject, *own.tolist()]
        for subject, own in zip(sweep.subjects, sweep.accuracy, strict=True)
    ]
    caption = (
        "Where seeds differ, their mean. A subject's best setting was picked on its test "
        "trials, so its score is optimistic."
    )
    if len(sweep.subjects) > 1 and len(sweep.complete):
        partial = len(sweep.complete) < len(sweep.subjects)
        rows.append(
            [
                f"mean of {len(sweep.complete)} complete" if partial else "mean",
                *sweep.complete.mean(0).tolist(),
            ]
        )
    several = len(sweep.settings) > 1
    return Table(
        "accuracy",
        "Accuracy (%) of subjects by settings",
        ["subject", *sweep.settings],
        rows,
        caption * several,
        bold_best=several,
        turned="setting" if len(sweep.settings) > max(_MOST_COLUMNS, len(rows) / 3) else "",
    )


def _comparison(sweep: Sweep) -> Section:
    scores, labels = sweep.complete[:, sweep.scored], [sweep.settings[n] for n in sweep.scored]
    if len(labels) < 2 or not len(scores):
        return Section(_PAIRS, [])
    ranks, wins = statistics.mean_ranks(scores), statistics.is_best(scores).sum(0)
    rows = [
        [labels[i], float(scores[:, i].mean()), float(ranks[i]), int(wins[i]), len(scores)]
        for i in ranks.argsort(kind="stable")
    ]
    caption = "Rank 1 is best. Settings that tie for a subject's best each get a win."
    items = [
        Table(
            "ranks",
            "Mean ranks and wins",
            ["setting", "mean accuracy (%)", "mean rank", "wins", "subjects"],
            rows,
            caption,
            digits=2,
            shown=10,
        )
    ]
    if len(scores) < 2 or len(labels) > _MOST_COMPARED:
        return Section(
            _PAIRS,
            items,
            f"Paired tests need two subjects, and at most {_MOST_COMPARED} settings.",
        )
    tests = statistics.paired_tests(scores)
    columns = [
        "better",
        "worse",
        "difference (points)",
        "95% from",
        "to",
        "Cohen's d",
        "p, t-test",
        "p, Wilcoxon",
        "subjects",
    ]
    rows = [
        [
            labels[t.first],
            labels[t.second],
            t.difference,
            *t.interval,
            t.effect_size,
            Significant(t.p_t_test),
            Significant(t.p_wilcoxon),
            len(scores),
        ]
        for t in sorted(tests, key=lambda t: (t.p_t_test, -np.nan_to_num(t.effect_size)))
    ]
    caption = (
        f"Paired over {len(scores)} subjects. The p-values have Holm's correction for "
        f"{counted(len(tests), 'pair')}; the intervals have none."
    )
    # An interval is one cell, so that no block of the LaTeX table ends within it.
    shown = [[*row[:3], Figures(f"{signed(row[3])} to {signed(row[4])}"), *row[5:]] for row in rows]
    headings = [*columns[:3], "95% interval", *columns[5:]]
    table = Table("paired_tests", "Paired tests", headings, shown, caption, digits=2, shown=10)
    items.append(replace(table, stored=(columns, rows)))
    clear = sum(test.p_t_test < 0.05 for test in tests)
    text = f"{clear} of {len(tests)} differences hold at p < 0.05 in the corrected t-test."
    if len(sweep.keys) > 1:
        text += (
            " So many tests leave each little power: the main effects above ask fewer questions."
        )
    return Section(_PAIRS, items, text)


def _swept_axes(sweep: Sweep) -> Section:
    # Among sampled settings, a curve over one key would show the effects of the others.
    if sweep.validation:
        return Section("The best of each value", [])
    by_subject, is_complete = defaultdict(list), sweep.is_complete
    for place, own in dict(zip(sweep.places, sweep.varied, strict=True)).items():
        cell: dict[str, Any] = {key: own[key] for key in ("hidden", "epochs") if key in own}
        cell |= {key: own.get(key) or "default" for key in ("band", "window")}
        if is_complete[place[0]] and not np.isnan(sweep.accuracy[place]):
            by_subject[place[0]].append(cell | {"accuracy": sweep.accuracy[place] / 100})
    subjects = counted(len(by_subject), "subject")
    caption = f"The best over the other keys, averaged over {subjects} with every setting."
    items = figures.axis_items(list(by_subject.values()), caption, "sweep")
    text = "The best is optimistic, and can rank values otherwise than the main effects do."
    return Section("The best of each value", items, text)


def _validation(sweep: Sweep) -> Section:
    columns = ["setting", "validation accuracy (%)", "accuracy (%)", "subjects"]
    title, caption = "Settings by their validation score", "One that lacks a subject is left out."
    table = Table("validation", title, columns, sweep.validation, caption)
    return Section("The sweeper's choice", [table] if table.rows else [], sweep.choice)


def _searches(sweep: Sweep) -> Section:
    searched = [
        (run, place)
        for run, place in zip(sweep.runs, sweep.places, strict=True)
        if run.record.get("search")
    ]
    if not searched:
        return Section("Searches", [])
    rows = [
        [
            sweep.subjects[subject],
            run.folder.relative_to(sweep.root).as_posix(),
            ", ".join(f"{key} {value}" for key, value in run.record["search"]["winner"].items()),
            100 * run.record["search"]["optimistic_accuracy"],
            100 * run.record["accuracy"],
        ]
        for run, (subject, _) in searched
    ]
    columns = ["subject", "folder", "winner", "best cell (%), optimistic", "score to report (%)"]
    cells = [reading.final_cells(run.folder, run.record) for run, _ in searched]
    caption = (
        f"{OPTIMISTIC} The mean of {counted(len(cells), 'run')}, at the values that all tried."
    )
    return Section(
        "Searches",
        [
            Table("winners", "Chosen settings", columns, rows),
            *figures.axis_items(cells, caption, "search"),
        ],
    )


def _failures(sweep: Sweep) -> Section:
    rows = [
        [
            sweep.subjects[subject],
            sweep.settings[setting],
            run.folder.relative_to(sweep.root).as_posix(),
            run.trouble,
        ]
        for run, (subject, setting) in zip(sweep.runs, sweep.places, strict=True)
        if run.trouble
    ]
    return Section(
        "Failed jobs",
        [Table("failures", "Why they failed", ["subject", "setting", "folder", "error"], rows)]
        if rows
        else [],
    )


def _job_columns(sweep: Sweep) -> list[str]:
    return ["subject", "setting"] if sweep.keys else ["subject"]


def _job(sweep: Sweep, subject: int, setting: int) -> list[str]:
    return [sweep.subjects[subject], sweep.settings[setting]][: len(_job_columns(sweep))]


def _checks(sweep: Sweep) -> Section:
    """What the jobs' permutation tests and analyses found."""
    tests, warnings = [], []
    for run, (subject, setting) in zip(sweep.runs, sweep.places, strict=True):
        job, record = _job(sweep, subject, setting), run.record
        if p := record.get("permutation_p"):
            tests.append([*job, 100.0 * record["accuracy"], Significant(p)])
        warnings += [[*job, text] for text in record.get("warnings", ())]
    caption = "Each job's own test, without a correction for their number."
    first = _job_columns(sweep)
    columns = [*first, "accuracy (%)", "p"]
    tables = [
        Table("permutations", "Permutation tests", columns, tests, caption, shown=30),
        Table("warnings", "The analyses' warnings", [*first, "warning"], warnings, shown=30),
    ]
    return Section("Checks of each job", [table for table in tables if table.rows])


def _days(sweep: Sweep) -> Section:
    rows = [
        [*_job(sweep, subject, setting), day["day"], 100.0 * day["accuracy"]]
        for run, (subject, setting) in zip(sweep.runs, sweep.places, strict=True)
        for day in run.record.get("days") or ()
    ]
    columns = [*_job_columns(sweep), "day", "accuracy (%)"]
    table = Table("days", "Each day, predicted from the earlier ones", columns, rows, shown=30)
    return Section("By day", [table] if rows else [])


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
    table = Table("settings", "Each setting", columns, rows, caption, shown=_MOST_DRAWN)
    table.narrow = max(map(len, sweep.settings)) <= _SHORT_SETTING
    return table


def _job_links(run: filenames.StoredRun, root: Path, pages_follow: bool) -> list[Link | None]:
    """To its page, if it has or is about to get one, and to the rest of what it says."""

    def link(name: str) -> Link:
        return Link((run.folder / name).relative_to(root).as_posix())

    if run.error:
        return [None, link(filenames.FAILURE)]
    wants_page = parse_report("report", run.record["config"].get("report", False)) is True
    has_page = (run.folder / filenames.PAGE).is_file() or (pages_follow and wants_page)
    text = filenames.METHODS if (run.folder / filenames.METHODS).is_file() else filenames.RESULTS
    return [link(filenames.PAGE) if has_page else None, link(text)]


def _jobs(sweep: Sweep, pages_follow: bool) -> Section:
    rows = []
    for run, place in zip(sweep.runs, sweep.places, strict=True):
        score = None if run.error else 100.0 * run.record["accuracy"]
        above = None if run.error else "yes" if filenames.is_above_chance(run.record) else "no"
        links = _job_links(run, sweep.root, pages_follow)
        rows.append([*_job(sweep, *place), run.seed, score, above, *links])
    columns = [*_job_columns(sweep), "seed", "accuracy (%)", "above chance", "page", "details"]
    table = Table("jobs", "Each job", columns, rows, shown=len(rows))
    table.folded = len(rows) > _MOST_DRAWN
    return Section("Jobs", [table])


def _command(sweep: Sweep) -> str:
    """Each sweep's, and that of any run which belongs to none."""
    planned = {folder for plan in sweep.plans for folder in plan.ended}
    single = [run.record["command"] for run in sweep.finished if run.folder not in planned]
    lines = [plan.command for plan in sweep.plans] + single[:_MOST_COMMANDS]
    if more := len(single[_MOST_COMMANDS:]):
        lines.append(f"# and {more} more, each in its job's {filenames.RESULTS}")
    return "\n".join(lines)


def _scores(sweep: Sweep, title: str, text: str = "") -> Section:
    items: list[Table | Picture] = []
    if 0 < len(scored := sweep.scored) <= _MOST_DRAWN:
        labels = [", ".join(sweep.values[index]) or "accuracy" for index in scored]
        values, chances = sweep.accuracy[:, scored], list(map(sweep.chances, scored))
        svg = figures.strips(sweep.keys, labels, values, chances)
        caption = (
            "A dot for each subject, and a diamond for the mean of those that have every setting. "
            "The dashes are each setting's own chance."
        )
        items.append(Picture("settings", "Each setting across subjects", svg, caption))
    items += [_settings_table(sweep)] if scored else []
    table = accuracy_table(sweep)
    table.narrow = len(sweep.settings) <= _MOST_COLUMNS and not table.turned
    return Section(title, [*items, table], text)


def regrouped(sweep: Sweep, by: Sequence[str]) -> Sweep:
    keys = [key for key in by if key not in OF_SUBJECTS]
    return sweep.regrouped(keys) if keys else sweep


def write_sweep_page(
    sweep: Sweep,
    effects: Sequence[Effect],
    paragraphs: Sequence[str],
    destination: Path,
    by: Sequence[str] = (),
    pages_follow: bool = False,
) -> None:
    """With `by`, the page opens with those keys, and compares only their values pair by pair.

    With `pages_follow`, the jobs' own pages are drawn after this one.
    """
    records, grouped = [run.record for run in sweep.finished], regrouped(sweep, by)
    warnings = [
        text
        for text, key in ((SIMULATED, "simulated"), (ADAPTED, "adapted"))
        if any(r[key] for r in records)
    ]
    if self_paced := commands_page.of_sweep(sweep):
        warnings.append(commands.IN_A_SWEEP)
    if partly := sum(not run.error for run in sweep.failed):
        warnings.append(f"{partly} of {len(sweep.runs)} jobs failed in part, as listed below.")
    protocols = ", ".join(dict.fromkeys(record["protocol"] for record in records))
    sections = [
        _validation(sweep),
        Section("Commands", [self_paced] if self_paced else []),
        overview.main_effects(sweep, effects),
        overview.interactions(sweep),
        overview.curves(sweep),
        _failures(sweep),
    ]
    if by:
        averaged = "" if grouped is sweep else "Each score is the mean over the other keys."
        first = _scores(grouped, f"By {in_words(by)}", averaged)
        first.items = [*first.items, *filter(None, [overview.within(sweep, by)])]
        sections.insert(0, first)
    else:
        sections.append(_scores(sweep, "Scores"))
    sections += [_days(sweep), _checks(sweep), _searches(sweep)]
    Page(
        title=f"Sweep over {names.of_runs([run.record for run in sweep.runs])}",
        subtitle=(
            f"Runs: {len(sweep.runs)} · subjects: {len(sweep.subjects)} · settings: "
            f"{len(sweep.settings)} · protocol: {protocols or 'none'}"
        ),
        warnings=overview.gaps(sweep) + warnings + sweep.warnings + sweep.remarks,
        verdicts=overview.best(sweep),
        sections=[*sections, _comparison(grouped), _swept_axes(sweep), _jobs(sweep, pages_follow)],
        notes=sweep.notes,
        command=_command(sweep),
        methods=list(map(methods.plain, paragraphs)),
    ).write(destination)
