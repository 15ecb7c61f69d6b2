import re

import numpy as np
import pytest
from scipy import stats

from bcinet.report.sweep import statistics
from tests.support import stored_sweeps

BANDS, WIDTHS = ["8-30", "8-40"], [20, 5, 40]
SCORES = np.random.default_rng(0).normal(0, 1.5, (6, 2, 3)) + np.linspace(55, 80, 6)[:, None, None]
SCORES[:, 1] += 5


def noisy(subject, band, hidden):
    return SCORES[subject, BANDS.index(band), WIDTHS.index(hidden)]


def report(accuracy, by=(), subjects=6, **swept):
    folder = stored_sweeps.write(accuracy, subjects, **swept or {"band": BANDS, "hidden": WIDTHS})
    return stored_sweeps.Report(folder, by)


def test_main_effects_equal_scipys_paired_tests_with_holms_correction():
    summary = report(noisy)
    rows, by_band, by_width = summary.table("main_effects"), SCORES.mean(2), SCORES.mean(1)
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
    size = float(summary.table("effect_sizes")[0]["effect_size"])
    assert size == pytest.approx(tests[0].statistic / 6**0.5, 1e-5)
    assert re.search(
        r"band: 8-40 Hz scores \d\.\d points higher than 8-30 Hz .* holds", summary.out
    )
    assert re.search(
        r"hidden: .* 6 subjects are too few to tell; that size would take ", summary.out
    )


def test_the_page_opens_with_the_answer_and_ends_with_the_jobs():
    summary = report(noisy)
    headings = [part.title for part in summary.page.sections if part.items or part.answers]
    assert headings[:3] == ["What each key does", "Interactions", "Curves"]
    assert headings[-2:] == ["The best of each value", "Jobs"]
    (curve,) = summary.draw("curve_hidden")[0].lines
    np.testing.assert_allclose(curve.get_data(), [[5, 20, 40], SCORES.mean((0, 1))[[1, 0, 2]]])


def test_the_mean_decides_where_one_lucky_setting_would_put_the_other_band_ahead():
    def accuracy(subject, band, hidden):
        return 60 + subject + (4 + subject / 10 if band == "8-40" else 6 * (hidden == 5))

    summary = report(accuracy)
    assert "8-40 Hz scores 2.2 points higher" in summary.out
    assert [float(row["accuracy (%)"]) for row in summary.table("means")[:2]] == [64.5, 66.75]


def test_a_missing_job_biases_no_effect():
    def accuracy(subject, band, hidden):
        is_missing = (band, hidden) == ("8-40", 40) and subject < 3
        return None if is_missing else 40 + subject + hidden + (1 + subject) * (band == "8-40")

    summary = report(accuracy)
    assert float(summary.table("main_effects")[0]["difference"]) == pytest.approx(3.5)


def test_a_subject_that_lacks_a_band_keeps_its_other_scores_and_sways_no_best():
    def accuracy(subject, band, hidden):
        return None if (subject, band) == (5, "8-40") else noisy(subject, band, hidden)

    summary = report(accuracy, ["band"])
    assert float(summary.table("accuracy")[5]["band=8-30 Hz"]) == pytest.approx(SCORES[5, 0].mean())
    best = [float(row["accuracy (%)"]) for row in summary.table("sweep_band")]
    assert best == pytest.approx(SCORES[:5].max(2).mean(0))


def test_an_interaction_is_shown_though_it_hides_the_main_effect():
    def accuracy(subject, band, hidden):
        return noisy(subject, band, hidden) + {5: -15, 20: 0, 40: 0}[hidden] * (band == "8-40")

    summary = report(accuracy)
    assert "with hidden=5" in summary.out
    (row,) = summary.table("interactions")
    assert float(row["difference"]) == pytest.approx(-15, abs=3)
    assert float(row["p_holm"]) < 0.01
    assert len(summary.draw("interaction_band_hidden")[0].lines) == len(WIDTHS)


def test_one_subject_gets_differences_without_tests():
    summary = report(noisy, subjects=1)
    assert "one subject is too few" in summary.out
    row = summary.table("main_effects")[0]
    assert float(row["difference"]) == pytest.approx(np.diff(SCORES[0].mean(1))[0])
    assert row["p"] == row["low"] == row["p_holm"] == ""
    forest, curve = summary.draw("main_effects", "curve_hidden")
    assert not forest.texts
    assert not curve.collections


def test_equal_differences_claim_nothing():
    summary = report(lambda subject, band, hidden: 60 + subject + 2 * (band == "8-40"))
    assert "t-test undefined" in summary.out
    assert "hidden: every value gives" in summary.out
    assert [row["p"] for row in summary.table("main_effects")] == ["", "1", "1"]
    assert {row["p, t-test"] for row in summary.table("paired_tests")} == {"1"}
    assert [text.get_text() for text in summary.draw("main_effects")[0].texts][:2] == [
        "p = 1.00"
    ] * 2


def test_seeds_are_averaged_and_are_no_subjects():
    summary = report(
        lambda subject, band, seed: noisy(subject, band, WIDTHS[seed]), band=BANDS, seed=[0, 1, 2]
    )
    (row,) = summary.table("main_effects")
    assert float(row["p"]) == pytest.approx(stats.ttest_rel(*SCORES.mean(2).T).pvalue, 1e-5)


def test_keys_that_only_change_together_are_named():
    def accuracy(subject, band, hidden):
        return (
            noisy(subject, band, hidden) if (band, hidden) in (("8-30", 20), ("8-40", 5)) else None
        )

    summary = report(accuracy)
    assert "also differ in hidden" in summary.out


def test_by_regroups_the_scores_and_gives_the_other_keys_effects_there(command):
    summary = report(noisy, ["band"])
    means = [
        [float(row[f"band={band} Hz"]) for band in BANDS] for row in summary.table("accuracy")[:6]
    ]
    np.testing.assert_allclose(means, SCORES.mean(2), 1e-6)
    assert len(summary.table("paired_tests")) == 1
    assert len(summary.table("main_effects")) == 3
    last = summary.table("effects_within")[-1]
    assert (last["group"], last["value"]) == ("band=8-40 Hz", "40")
    assert float(last["difference"]) == pytest.approx(np.mean(SCORES[:, 1, 2] - SCORES[:, 1, 0]))
    assert len(stored_sweeps.Report("sweep", ["subject"]).table("effects_within")) == 18
    command("report", "sweep", "--by", "bnd").refused("Did you mean band?")


@pytest.mark.parametrize(("size", "count"), [(0.2, 199), (0.5, 34), (-0.8, 15), (0.05, None)])
def test_subjects_needed_are_those_of_the_power_tables(size, count):
    assert statistics.subjects_needed(size, 0.05) == count


def test_two_bands_lie_as_far_apart_as_the_paired_interval_says():
    scores = SCORES.mean(2)
    low, high = stats.ttest_rel(*scores.T).confidence_interval()
    margins = statistics.within_subject_margins(scores)
    assert margins * 2**0.5 == pytest.approx([(high - low) / 2] * 2)


def test_pairs_of_settings_equal_scipys_tests_with_holms_correction():
    scores = np.random.default_rng(0).normal(size=(9, 3)) + np.array([0, 2, 1])
    pairs = sorted(statistics.paired_tests(scores), key=lambda pair: pair.test.p)
    tests = [stats.ttest_rel(scores[:, pair.first], scores[:, pair.second]) for pair in pairs]
    holm = np.maximum.accumulate(np.multiply([test.pvalue for test in tests], (3, 2, 1)))
    np.testing.assert_allclose([pair.p_t_test for pair in pairs], holm)
    np.testing.assert_allclose(
        (pairs[0].test.low, pairs[0].test.high), tests[0].confidence_interval()
    )
    differences = scores[:, pairs[0].first] - scores[:, pairs[0].second]
    assert pairs[0].test.effect_size == pytest.approx(differences.mean() / differences.std(ddof=1))


def test_an_effect_that_some_subjects_lack_has_the_others_degrees_of_freedom():
    def accuracy(subject, hidden):
        return None if hidden == 5 and subject > 3 else noisy(subject, "8-30", hidden)

    lacking, whole = report(accuracy, hidden=WIDTHS).table("main_effects")
    for row, scores in ((lacking, SCORES[:4, 0, [1, 0]]), (whole, SCORES[:, 0, [2, 0]])):
        test = stats.ttest_rel(*scores.T)
        expected = [*test.confidence_interval(), test.pvalue]
        assert [float(row[name]) for name in ("low", "high", "p")] == pytest.approx(expected)
