import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from bcinet.report.sweep import statistics
from tests.support import signals, stored_sweeps

BANDS, WIDTHS = ["8-30", "8-40"], [20, 5, 40]
SCORES = np.random.default_rng(0).normal(0, 1.5, (6, 2, 3)) + np.linspace(55, 80, 6)[:, None, None]
SCORES[:, 1] += 5


def noisy(subject, band, hidden):
    return SCORES[subject, BANDS.index(band), WIDTHS.index(hidden)]


@pytest.fixture
def report(command):
    def run(accuracy, *options, subjects=6, **swept):
        folder = stored_sweeps.write(
            accuracy, subjects, **swept or {"band": BANDS, "hidden": WIDTHS}
        )
        ended = command("report", folder, *options)
        assert (ended.status, ended.err) == (0, "")
        return ended.out

    return run


def table(name):
    return signals.rows(Path(f"sweep/report_tables/{name}.csv"))


def test_main_effects_equal_scipys_paired_tests_with_holms_correction(report):
    out = report(noisy)
    rows, by_band, by_width = table("main_effects"), SCORES.mean(2), SCORES.mean(1)
    assert list(rows[0]) == "key value baseline difference low high p p_holm".split()  # noqa: SIM905
    assert [list(row.values())[:3] for row in rows] == [
        ["band", "8-40 Hz", "8-30 Hz"],
        ["hidden", "5", "20"],
        ["hidden", "40", "20"],
    ]
    pairs = [by_band.T[[1, 0]], by_width.T[[1, 0]], by_width.T[[2, 0]]]
    tests = [stats.ttest_rel(*pair) for pair in pairs]
    ordered = sorted(test.pvalue for test in tests)
    holm = np.maximum.accumulate(np.multiply(ordered, (3, 2, 1))).clip(max=1)
    for row, (a, b), test in zip(rows, pairs, tests, strict=True):
        expected = [np.mean(a - b), *test.confidence_interval(), test.pvalue]
        expected.append(holm[ordered.index(test.pvalue)])
        assert [float(value) for value in list(row.values())[3:]] == pytest.approx(expected, 1e-5)
    size = float(table("effect_sizes")[0]["effect_size"])
    assert size == pytest.approx(tests[0].statistic / 6**0.5, 1e-5)
    assert re.search(r"band: 8-40 Hz scores \d\.\d points higher than 8-30 Hz .* holds", out)
    assert re.search(r"hidden: .* 6 subjects are too few to tell; that size would take ", out)


def test_the_page_opens_with_the_answer_and_ends_with_the_jobs(report):
    report(noisy)
    headings = re.findall("<h2>(.*)</h2>", Path("sweep/report.html").read_text())
    assert headings[:3] == ["What each key does", "Interactions", "Curves"]
    assert headings[-4:] == ["The best of each value", "Jobs", "Methods", "Repeat it"]
    drawn = {path.stem for path in Path("sweep/report_figures").iterdir()}
    assert {"main_effects", "curve_hidden"} <= drawn


def test_the_mean_decides_where_one_lucky_setting_would_put_the_other_band_ahead(report):
    def accuracy(subject, band, hidden):
        return 60 + subject + (4 + subject / 10 if band == "8-40" else 6 * (hidden == 5))

    assert "8-40 Hz scores 2.2 points higher" in report(accuracy)
    assert [float(row["accuracy (%)"]) for row in table("means")[:2]] == [64.5, 66.75]


def test_a_missing_job_biases_no_effect(report):
    def accuracy(subject, band, hidden):
        is_missing = (band, hidden) == ("8-40", 40) and subject < 3
        return None if is_missing else 40 + subject + hidden + (1 + subject) * (band == "8-40")

    report(accuracy)
    assert float(table("main_effects")[0]["difference"]) == pytest.approx(3.5)


def test_a_subject_that_lacks_a_band_keeps_its_other_scores_and_sways_no_best(report):
    def accuracy(subject, band, hidden):
        return None if (subject, band) == (5, "8-40") else noisy(subject, band, hidden)

    report(accuracy, "--by", "band")
    assert float(table("accuracy")[5]["band=8-30 Hz"]) == pytest.approx(SCORES[5, 0].mean())
    best = [float(row["accuracy (%)"]) for row in table("sweep_band")]
    assert best == pytest.approx(SCORES[:5].max(2).mean(0))


def test_an_interaction_is_shown_though_it_hides_the_main_effect(report):
    def accuracy(subject, band, hidden):
        return noisy(subject, band, hidden) + {5: -15, 20: 0, 40: 0}[hidden] * (band == "8-40")

    assert "with hidden=5" in report(accuracy)
    (row,) = table("interactions")
    assert float(row["difference"]) == pytest.approx(-15, abs=3) and float(row["p_holm"]) < 0.01
    assert Path("sweep/report_figures/interaction_band_hidden.svg").is_file()


def test_one_subject_gets_differences_without_tests(report):
    assert "one subject is too few" in report(noisy, subjects=1)
    row = table("main_effects")[0]
    assert float(row["difference"]) == pytest.approx(np.diff(SCORES[0].mean(1))[0])
    assert row["p"] == row["low"] == row["p_holm"] == ""


def test_equal_differences_claim_nothing(report):
    out = report(lambda subject, band, hidden: 60 + subject + 2 * (band == "8-40"))
    assert "t-test undefined" in out and "hidden: every value gives" in out
    assert [row["p"] for row in table("main_effects")] == ["", "1", "1"]


def test_seeds_are_averaged_and_are_no_subjects(report):
    report(
        lambda subject, band, seed: noisy(subject, band, WIDTHS[seed]), band=BANDS, seed=[0, 1, 2]
    )
    (row,) = table("main_effects")
    assert float(row["p"]) == pytest.approx(stats.ttest_rel(*SCORES.mean(2).T).pvalue, 1e-5)


def test_keys_that_only_change_together_are_named(report):
    def accuracy(subject, band, hidden):
        return (
            noisy(subject, band, hidden) if (band, hidden) in (("8-30", 20), ("8-40", 5)) else None
        )

    assert "also differ in hidden" in report(accuracy)


def test_by_regroups_the_scores_and_gives_the_other_keys_effects_there(report, command):
    report(noisy, "--by", "band")
    found = [[float(row[f"band={band} Hz"]) for band in BANDS] for row in table("accuracy")[:6]]
    np.testing.assert_allclose(found, SCORES.mean(2), 1e-6)
    assert len(table("paired_tests")) == 1 and len(table("main_effects")) == 3
    last = table("effects_within")[-1]
    assert (last["group"], last["value"]) == ("band=8-40 Hz", "40")
    assert float(last["difference"]) == pytest.approx(np.mean(SCORES[:, 1, 2] - SCORES[:, 1, 0]))
    assert command("report", "sweep", "--by", "subject").status == 0
    assert len(table("effects_within")) == 18
    command("report", "sweep", "--by", "bnd").refused("Did you mean band?")


@pytest.mark.parametrize(("size", "count"), [(0.2, 199), (0.5, 34), (-0.8, 15), (0.05, None)])
def test_subjects_needed_are_those_of_the_power_tables(size, count):
    assert statistics.subjects_needed(size, 0.05) == count


def test_two_bands_lie_as_far_apart_as_the_paired_interval_says():
    scores = SCORES.mean(2)
    low, high = stats.ttest_rel(*scores.T).confidence_interval()
    margins = statistics.within_subject_margins(scores)
    assert margins * 2**0.5 == pytest.approx([(high - low) / 2] * 2)
