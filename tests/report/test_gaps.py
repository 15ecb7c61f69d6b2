"""A sweep that lacks jobs, subjects or seeds says so, and compares like with like."""

import json
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest

from bcinet.report import search
from bcinet.report.sweep import write_summary
from bcinet.report.sweep.table import read_sweep
from tests.support import stored_sweeps
from tests.support.stored_sweeps import Report

BANDS = ["8-30", "8-40"]
FOUR = {"classes": list("abcd"), "confusion": [[1] * 4] * 4, "chance": 0.25, "chance_limit": 0.35}


def openings(summary):
    """What stands above the page's first section, and the first paragraph of methods.md."""
    return " ".join(summary.page.warnings), summary.methods.split("\n\n")[2]


def stopped(subject, band):
    """The second band is worse, but only the two best subjects have it."""
    if band == "8-40":
        return 85 - subject if subject < 2 else None
    return 90 if subject < 2 else 50


def test_means_are_over_the_same_subjects_and_are_counted():
    summary = Report(stored_sweeps.write(stopped, 7, band=BANDS))
    assert [list(row.values())[1:] for row in summary.table("settings")] == [
        ["90", "50", "2", "7"],
        ["84.5", "50", "2", "2"],
    ]
    for name in ("means", "ranks", "paired_tests", "effect_sizes"):
        assert {row["subjects"] for row in summary.table(name)} == {"2"}
    for text in (*openings(summary), summary.out):
        assert "5 of 14 are missing" in text
        assert "the same 2 of 7 subjects" in text
    assert (
        "best setting is band=8-30 Hz, with a mean accuracy of 90.0% over 2 subjects" in summary.out
    )


def test_the_figure_draws_those_means_and_each_settings_own_chance():
    def accuracy(subject, band):
        score = {"8-30": [90, 80, 40], "8-40": [85, 75, None]}[band][subject]
        return FOUR | {"accuracy": 0.75} if score == 75 else score

    (axes,) = Report(stored_sweeps.write(accuracy, 3, band=BANDS)).draw("settings")
    (means,) = (line for line in axes.lines if line.get_marker() == "D")
    assert means.get_xdata().tolist() == [85, 80]
    first, second = means.get_ydata()
    dashes = [
        (x, a < first < b, a < second < b) for (x, a), (_, b) in axes.collections[0].get_segments()
    ]
    assert dashes == [(50, True, False), (25, False, True), (50, False, True)]


def test_without_a_subject_in_common_there_is_no_mean_and_no_best():
    folder = stored_sweeps.write(lambda s, band: 70 if BANDS[s % 2] == band else None, band=BANDS)
    summary = Report(folder)
    assert "No subject has every setting" in summary.out
    assert "best setting" not in summary.out
    assert {row["mean accuracy (%)"] for row in summary.table("settings")} == {""}
    assert "D" not in {line.get_marker() for line in summary.draw("settings")[0].lines}


def test_a_missing_seed_is_left_out_of_the_subjects_other_settings():
    def accuracy(subject, band, seed):
        return None if (subject, band, seed) == (0, "8-40", 1) else 60 + 20 * seed

    summary = Report(stored_sweeps.write(accuracy, 2, band=BANDS, seed=[0, 1]))
    assert [list(row.values())[1:] for row in summary.table("accuracy")[:2]] == [
        ["60", "60"],
        ["70", "70"],
    ]
    assert all("Seeds are missing: 1 of 4 scores lacks" in text for text in openings(summary))


def test_settings_with_other_classes_have_their_own_chance_and_best():
    def accuracy(subject, band):
        return FOUR | {"accuracy": 0.3} if band == "8-40" else 80

    summary = Report(stored_sweeps.write(accuracy, 2, band=BANDS))
    assert [row["chance (%)"] for row in summary.table("settings")] == ["50", "25"]
    assert "where chance is 25.0%. It is above chance in none of its 2 runs" in summary.out
    assert "differ in their classes" in openings(summary)[0]


def test_subjects_with_other_classes_share_no_chance():
    folder = stored_sweeps.write(lambda s, band: FOUR if s else 80, 2, band=BANDS)
    assert read_sweep(folder).chances(0) == [25, 50]


def test_a_recording_that_is_given_as_two_subjects_counts_once():
    def accuracy(subject, band):
        person = min(subject, 1)
        return {
            "accuracy": 0.6 + (1 + person) / 10 * (band == "8-40"),
            "inputs": {"a": str(person)},
        }

    summary = Report(stored_sweeps.write(accuracy, 9, band=BANDS))
    assert "15.0 points higher than 8-30 Hz in 2 subjects" in summary.out
    assert "holds" not in summary.out


def test_a_sweeper_chooses_among_settings_with_the_same_subjects():
    def accuracy(subject, band):
        scores = {"8-30": [0.9, 0.5], "8-40": [0.8, None]}[band]
        return scores[subject] and {"validation_accuracy": scores[subject], "accuracy": 0.6}

    folder = stored_sweeps.write(accuracy, 2, band=BANDS)
    assert read_sweep(folder).validation == [("band=8-30 Hz", 70, 60, 2)]


def test_searches_are_averaged_at_the_values_that_all_tried():
    cells = [{"head": head, "accuracy": a} for head, a in (("a", 0.9), ("b", 0.8), ("c", 0.7))]
    weak = [cell | {"accuracy": cell["accuracy"] - 0.4} for cell in cells[:2]]
    (table,) = search.best_by_key([cells, weak], "", "search")
    assert dict(table.rows) == pytest.approx({"a": 70, "b": 60})


@pytest.mark.slow
def test_a_sweep_links_its_jobs_and_knows_when_whole_settings_are_missing(command, small):
    keys = ("head=lda,knn", "hydra.sweep.subdir=a#${head.name}", "hydra.sweep.dir=sweep")
    assert command("train", "-m", *small, *keys, "workers=1").status == 0
    page = Path("sweep/report.html").read_text("utf-8")
    links = re.findall(r'href="([^"#]+)"', page)
    assert len(links) == 4
    assert all(Path("sweep", unquote(link)).is_file() for link in links)
    assert re.search("<pre>bcinet-train -m .*head=lda,knn", page)
    assert "unfinished" not in page
    shutil.rmtree("sweep/a#knn")
    summary = Report("sweep")
    assert all("unfinished: 1 of its 2 jobs have ended" in text for text in openings(summary))


def test_runs_from_before_a_stopped_sweep_are_none_of_its_jobs():
    folder = stored_sweeps.write(lambda subject, band: 70, 1, band=BANDS)
    earlier = {"1": (folder / "1/results.json").stat().st_mtime_ns}
    plan = {"format": 1, "command": "bcinet-train -m", "jobs": 2, "earlier": earlier}
    (folder / "sweep.json").write_text(json.dumps(plan))
    summary = Report(".")
    assert "sweep/ is unfinished: 1 of its 2 jobs" in summary.out
    assert "1 earlier run" in summary.out


@pytest.mark.parametrize("by", [[], ["band"]])
def test_a_sweep_in_which_every_job_failed_lists_them(by):
    folder = stored_sweeps.write(lambda subject, **keys: 70, 2, band=BANDS, hidden=[5, 10])
    for path in folder.glob("*/results.json"):
        failure = json.loads(path.read_text()) | {"error": "why"}
        path.with_name("failure.json").write_text(json.dumps(failure))
    sweep, written, _ = write_summary(folder, by=by)
    assert (len(sweep.failed), written) == (8, ["summary.csv", "report.html"])
    assert "8 of 8 jobs failed" in (folder / "report.html").read_text("utf-8")
