"""A sweep's page."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.report import figures, reading, search_figures, statistics
from bcinet.report.page import Page, Picture, Section, Significant, Table
from bcinet.report.run_page import ADAPTED, OPTIMISTIC, SIMULATED
from bcinet.report.sweep import Sweep

_MOST_DRAWN = 40
_MOST_COMPARED = 200


def accuracy_table(sweep: Sweep) -> Table:
    rows: list[list[Any]] = [
        [subject, *own.tolist()]
        for subject, own in zip(sweep.subjects, sweep.accuracy, strict=True)
    ]
    caption = (
        "Where seeds differ, their mean. The best setting of a row was picked on its test "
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
    )


def _comparison(sweep: Sweep) -> Section:
    scored = np.flatnonzero(~np.isnan(sweep.accuracy).all(0))
    scores, names = sweep.complete[:, scored], [sweep.settings[index] for index in scored]
    if len(names) < 2 or not len(scores):
        return Section("Comparison", [])
    ranks, wins = statistics.mean_ranks(scores), statistics.is_best(scores).sum(0)
    rows = [
        [names[i], float(scores[:, i].mean()), float(ranks[i]), int(wins[i])]
        for i in ranks.argsort(kind="stable")
    ]
    caption = "Rank 1 is best. Settings that tie for a subject's best each get a win."
    items = [
        Table(
            "ranks",
            "Mean ranks and wins",
            ["setting", "mean accuracy (%)", "mean rank", "wins"],
            rows,
            caption,
            digits=2,
        )
    ]
    if len(scores) < 2 or len(names) > _MOST_COMPARED:
        return Section(
            "Comparison",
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
    ]
    rows = [
        [
            names[t.first],
            names[t.second],
            t.difference,
            *t.interval,
            t.effect_size,
            Significant(t.p_t_test),
            Significant(t.p_wilcoxon),
        ]
        for t in sorted(tests, key=lambda test: test.p_t_test)
    ]
    caption = (
        f"Paired over {len(scores)} subjects. The p-values have Holm's correction for "
        f"{len(tests)} pairs; the intervals have none."
    )
    items.append(Table("paired_tests", "Paired tests", columns, rows, caption, digits=2, shown=30))
    clear = sum(test.p_t_test < 0.05 for test in tests)
    return Section(
        "Comparison",
        items,
        f"{clear} of {len(tests)} differences hold at p < 0.05 in the corrected t-test.",
    )


def _swept_axes(sweep: Sweep) -> Section:
    # Among sampled settings, a curve over one key would show the effects of the others.
    if sweep.validation:
        return Section("What was swept", [])
    by_subject = defaultdict(list)
    for place, own in dict(zip(sweep.places, sweep.varied, strict=True)).items():
        cell: dict[str, Any] = {key: own[key] for key in ("hidden", "epochs") if key in own}
        cell |= {key: own.get(key) or "default" for key in ("band", "window")}
        if not np.isnan(sweep.accuracy[place]):
            by_subject[place[0]].append(cell | {"accuracy": sweep.accuracy[place] / 100})
    caption = "The mean over subjects of the best over the other keys, which is optimistic."
    return Section(
        "What was swept", search_figures.axis_items(list(by_subject.values()), caption, "sweep")
    )


def _validation(sweep: Sweep) -> Section:
    columns = ["setting", "validation accuracy (%)", "accuracy (%)"]
    table = Table("validation", "Settings by their validation score", columns, sweep.validation)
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
    caption = f"{OPTIMISTIC} The mean over the runs that tried each value."
    return Section(
        "Searches",
        [
            Table("winners", "Chosen settings", columns, rows),
            *search_figures.axis_items(cells, caption, "search"),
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


def write_sweep_page(sweep: Sweep, destination: Path) -> None:
    records = [run.record for run in sweep.finished]
    overview: list[Table | Picture] = [accuracy_table(sweep)]
    scored = np.flatnonzero(~np.isnan(sweep.accuracy).all(0))
    if 0 < len(scored) <= _MOST_DRAWN:
        chance = 100 * np.mean([record["chance"] for record in records])
        svg = figures.strips(
            [sweep.settings[index] for index in scored], sweep.accuracy[:, scored], chance
        )
        caption = "A dot for each subject and a diamond for their mean. The dashed line is chance."
        overview.append(
            Picture("settings", "Each setting across subjects", svg, caption, wide=True)
        )
    warnings = [
        text
        for text, key in ((SIMULATED, "simulated"), (ADAPTED, "adapted"))
        if any(r[key] for r in records)
    ]
    warnings += [f"{len(sweep.failed)} of {len(sweep.runs)} jobs failed."] * bool(sweep.failed)
    protocols = ", ".join(dict.fromkeys(record["protocol"] for record in records))
    names = dict.fromkeys(str(run.record["dataset"]) for run in sweep.runs)
    Page(
        title="Sweep over " + ", ".join(names),
        subtitle=(
            f"Runs: {len(sweep.runs)} · subjects: {len(sweep.subjects)} · settings: "
            f"{len(sweep.settings)} · protocol: {protocols or 'none'}"
        ),
        warnings=warnings + sweep.warnings + sweep.remarks,
        sections=[
            _failures(sweep),
            _validation(sweep),
            Section("Scores", overview),
            _comparison(sweep),
            _swept_axes(sweep),
            _searches(sweep),
        ],
    ).write(destination)
