"""`protocol=cross_session` and `protocol.train_trials`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bcinet.datasets import files as days
from bcinet.trials import concatenate
from tests.support import signals

KEYS = ("protocol=cross_session", "head=lda")


def write(*names):
    for seed, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        signals.save(name, signals.trials(seed, count=24))


def table(run):
    return [(day["day"], day["trained_on"], day["n_test"]) for day in run.results["days"]]


def test_each_day_scores_as_a_holdout_from_the_earlier_days_does(evaluate):
    write("day10_run1.npz", "day1_run1.npz", "day1_run2.npz", "day2_run1.npz")
    run = evaluate("dataset.train=*.npz", *KEYS)
    assert table(run) == [("2", ["1"], 24), ("10", ["1", "2"], 24)]
    second = evaluate("dataset.train=day1_*", "dataset.test=day2_*", "head=lda")
    last = evaluate("dataset.train=day?_*", "dataset.test=day10_*", "head=lda")
    expected = np.r_[second.probabilities, last.probabilities]
    np.testing.assert_allclose(run.probabilities, expected, atol=1e-5)
    rows = signals.rows(run.folder / "report_tables/days.csv")
    assert float(rows[1]["accuracy (%)"]) == pytest.approx(100 * last.results["accuracy"])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (("dataset.train=*.npz", "dataset.days=[2,1,1]"), [("2", ["1"], 24)]),
        (("dataset.train=[a.npz,b*]", "dataset.days=[mon,fri]"), [("fri", ["mon"], 48)]),
        (("dataset.train=b*", "dataset.days=each"), [("2", ["1"], 24)]),
        (("dataset.train=a.npz", "dataset.test=b*"), [("2", ["1"], 48)]),
    ],
)
def test_files_are_grouped_into_days(evaluate, keys, expected):
    write("a.npz", "b1.npz", "b2.npz")
    assert table(evaluate(*keys, *KEYS)) == expected


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (["sub-1/ses-02/x_eeg.edf", "sub-1/ses-10/x_eeg.edf"], ["2", "10"]),
        (["Day 1/session1.gdf", "AnnaDay2/session1.gdf"], ["1", "2"]),
        (["day1/session1.gdf", "day1/session2.gdf"], ["1", "2"]),
        (["x_20240301_1.xdf", "2024-11-30/x.xdf"], ["2024-03-01", "2024-11-30"]),
        (["monday1.edf", "monday2.edf"], []),
        (["classes1.edf", "classes2.edf"], []),
        (["day1.edf", "extra.edf"], []),
    ],
)
def test_days_in_names(files, expected):
    assert list(days.from_names(files).values()) == expected


@pytest.mark.parametrize(
    ("given", "order"),
    [
        (["28-02-2024", "01-03-2024"], [0, 1]),
        (["2024-03-01", "2024-02-28"], [1, 0]),
        (["week10", "week2"], [1, 0]),
        (["pre", "post"], [0, 1]),
    ],
)
def test_only_names_that_leave_no_doubt_are_put_in_another_order(given, order):
    assert days.in_order(given) == [given[index] for index in order]


def test_a_files_own_sessions_go_in_their_natural_order(evaluate):
    signals.save("all.npz", signals.trials(), session=np.repeat(["s10", "s2"], 24))
    assert table(evaluate("dataset.train=all.npz", *KEYS)) == [("s10", ["s2"], 24)]


def test_files_of_one_trial_each_take_their_folders_days(evaluate):
    for day in (1, 2):
        trials = signals.trials(day, count=12)
        for number, (x, label) in enumerate(zip(trials.x, trials.y, strict=True)):
            folder = Path("trials", trials.classes[label], f"day{day}")
            folder.mkdir(parents=True, exist_ok=True)
            np.save(folder / f"{number}.npy", x)
    run = evaluate("dataset.train=trials", "dataset.sfreq=128", *KEYS)
    assert table(run) == [("2", ["1"], 12)]


def test_one_day_gets_a_note_and_a_score_under_its_true_name(evaluate):
    write("a.npz", "b.npz")
    run = evaluate("dataset.train=*.npz", *KEYS, "report=true")
    assert "one session only" in (run.folder / "report.html").read_text()
    assert (run.results["protocol"], run.results["days"]) == ("cv", None)
    assert "one session only" in run.out
    assert "dataset.days" in run.results["notes"][0]


def test_a_class_that_comes_late_is_scored_only_once_it_was_trained(evaluate):
    for day, classes in enumerate((2, 3, 4), start=1):
        signals.save(f"day{day}.npz", signals.trials(day, count=24, classes=classes))
    run = evaluate("dataset.train=day*", *KEYS)
    assert table(run) == [("3", ["1", "2"], 18)]
    assert "Session 2 is not scored" in run.out
    assert {item["reason"] for item in run.results["dropped"]} == {
        "its class (tongue) is in no earlier session"
    }


def test_wrong_days_and_days_that_share_signal_are_refused(evaluate):
    write("a.npz", "b.npz", "c.npz")
    message = evaluate.refused("dataset.train=*.npz", "dataset.days=[1,2]", *KEYS)
    assert "2 days for 3 files" in message
    trials = signals.trials()
    signals.save("day1.npz", replace(trials, x=trials.x[..., :-30]))
    signals.save("day2.npz", replace(trials, x=trials.x[..., 30:]))
    assert "share their signal" in evaluate.refused("dataset.train=day*", *KEYS)


def test_days_without_that_protocol_are_noted(evaluate, small):
    assert evaluate(*small, "head=lda", "dataset.days=each").results["unused_keys"] == [
        "dataset.days"
    ]


def test_real_days(evaluate, shared):
    files = [f"dataset.{p}={shared}/bci4_2b_epochs/B9_{p}.npz" for p in ("train", "test")]
    run = evaluate(*files, *KEYS)
    assert [day["n_train"] for day in run.results["days"]] == [120, 240, 360, 480]
    assert run.results["days"][-1]["accuracy"] > 0.7


def first(trials, count):
    return trials.take(np.sort(np.r_[tuple(np.flatnonzero(trials.y == k)[:count] for k in (0, 1))]))


def test_train_trials_are_the_first_of_each_class(evaluate, small):
    signals.save("first.npz", first(signals.trials(), 6))
    run = evaluate(*small, "head=lda", "protocol.train_trials=6")
    expected = evaluate(*small, "head=lda", "dataset.train=first.npz")
    assert (run.results["n_train"], run.results["n_test"]) == (12, 48)
    np.testing.assert_allclose(run.probabilities, expected.probabilities, atol=1e-5)


def test_in_cross_validation_they_limit_each_fold_and_all_trials_are_scored():
    trials = concatenate([signals.trials(seed, count=16) for seed in range(4)])
    outcome = signals.outcome({"head": "lda", "protocol.train_trials": 5}, trials)
    train, test = first(trials.take(trials.run > 0), 5), trials.take(trials.run == 0)
    expected = signals.outcome({"head": "lda", "adapt": False}, train, test)
    assert (len(outcome.trials), outcome.fitted.n_train) == (64, 10)
    np.testing.assert_allclose(outcome.probabilities[:16], expected.probabilities, atol=1e-4)


def test_too_many_train_trials_get_a_note_and_none_an_error(evaluate, small):
    assert "has only 24" in evaluate(*small, "head=lda", "protocol.train_trials=99").out
    assert "protocol.train_trials" in evaluate.refused(*small, "protocol.train_trials=0")


@pytest.mark.slow
def test_a_sweep_over_train_trials_gives_each_job_its_own(command, small):
    keys = (
        "head=lda",
        "protocol.train_trials=4,8",
        "report=sweep",
        "workers=1",
        "hydra.sweep.dir=out",
    )
    assert command("train", "-m", *small, *keys).status == 0
    assert ['"n_train": 8' in Path(f"out/{n}/results.json").read_text() for n in "01"] == [1, 0]
    assert Path("out/report_figures/curve_protocol_train_trials.svg").is_file()
