"""Each analysis on simulated trials in which its answer was planted."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from bcinet.evaluation.analyses import erd
from bcinet.evaluation.analyses.probes import Probes, spectra
from bcinet.trials import Trials
from bcinet.values import Interval
from tests.conftest import Evaluated
from tests.support import signals, writers

pytestmark = pytest.mark.slow

NAMES = ("C3", "Cz", "C4", "Fp1", "Fp2", "T7", "T8", "Pz")
RATE, COUNT = 200, 80
SECONDS = np.arange(-2 * RATE, 5 * RATE) / RATE
Y = np.random.default_rng(0).permutation(COUNT) % 2


def band(rng, low, high):
    sections = signal.butter(6, (low, high), "bandpass", fs=RATE, output="sos")
    x = signal.sosfiltfilt(sections, rng.normal(size=(COUNT, 3 * len(SECONDS))))
    return x[:, len(SECONDS) : 2 * len(SECONDS)] / x.std()


def during(start, stop):
    return (start <= SECONDS) & (stop > SECONDS)


def planted(start=0.0, stop=4.0, at=("C4", "C3"), depth=0.5, seed=0):
    """Each class halves the amplitude of a mu rhythm under one electrode."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(COUNT, len(NAMES), len(SECONDS)))
    for label, name in enumerate(at):
        gain = 1 - depth * (label == Y)[:, None] * during(start, stop)
        x[:, NAMES.index(name)] += 3 * band(rng, 9, 11) * gain
    return Trials.of(x, Y, ("left", "right"), RATE, -2, NAMES)


def analyses_of(run):
    """As analyses.json would hold them."""
    return json.loads(json.dumps(run.typed._run.analyses)) or None


def notes_of(run):
    """A planted rhythm spreads to no other electrode, so its own is called noisy."""
    return [note for note in run.results["notes"] if " is noisy" not in note]


def analyse(trials, names, *keys):
    signals.save("trials.npz", trials)
    run = Evaluated("dataset.train=trials.npz", "head=lda", f"analysis={names}", *keys)
    return run, analyses_of(run)


def test_imagery_raises_no_warning_and_no_analysis_changes_the_run(evaluate):
    run, _ = analyse(planted(), "all")
    assert run.results["warnings"] == notes_of(run) == []
    plain = evaluate("dataset.train=trials.npz", "head=lda")
    np.testing.assert_array_equal(run.probabilities, plain.probabilities)


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_noise(seed):
    assert not analyse(planted(depth=0, seed=seed), "[time_course,artefacts]")[0].results[
        "warnings"
    ]


def test_half_the_amplitude_is_an_erd_of_three_quarters_on_the_opposite_side():
    run, stored = analyse(planted(), "erd")
    assert (run.folder / "report_figures/erd.svg").is_file()
    rows = signals.rows(run.folder / "report_tables/erd.csv")
    mu = {(row["class"], row["channel"]): float(row["mu, 8-12 Hz"]) for row in rows}
    assert [mu.pop(("left", "C4")), mu.pop(("right", "C3"))] == pytest.approx([-75, -75], abs=6)
    assert max(map(abs, mu.values())) < 25
    at_ten = np.array(stored["erd"]["maps"])[0, 2, stored["erd"]["hertz"].index(10)]
    falls = np.array(stored["erd"]["seconds"])[at_ten < -40]
    assert (falls[0], falls[-1]) == pytest.approx((0, 4), abs=0.25)


def test_one_burst_does_not_become_a_classs_map():
    trials = planted()
    clean = analyse(trials, "erd")[1]["erd"]
    trials.x[0, :, during(1, 1.2)] *= 100
    stored = analyse(trials, "erd")[1]["erd"]
    assert (clean["left_out"], stored["left_out"]) == (0, 1)
    assert abs(np.subtract(stored["maps"], clean["maps"])).max() < 40


def test_padding_and_gaps_are_no_baseline():
    trials = planted()
    trials.x[:9, :, during(-2, -0.8)] = np.nan
    assert analyse(trials, "erd")[1]["erd"]["left_out"] == 9
    trials.x[..., during(-2, 0)] = 0
    run, stored = analyse(trials, "erd")
    assert stored is None
    assert "padded" in run.results["notes"][-1]


@pytest.mark.parametrize(("spacing", "baseline"), [(4, None), (5, -1)])
def test_nor_is_the_trial_before(evaluate, spacing, baseline):
    x = np.random.default_rng(0).normal(size=(6, 30 * spacing * signals.SFREQ))
    onsets = spacing * signals.SFREQ * np.arange(1, 29)
    writers.raw(x, onsets, [f"T{label + 1}" for label in Y[:28]]).export("day.edf")
    run = evaluate("dataset.train=day.edf", "head=lda", "analysis=erd")
    if baseline is None:
        assert "only 4 s apart" in run.results["notes"][0]
    else:
        stored = analyses_of(run)["erd"]
        assert stored["baseline"][0] == pytest.approx(baseline, abs=0.07)


def test_on_noise_a_probe_beats_chance_no_more_often_than_its_p_says():
    p = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=(60, 4, 64)), rng.permutation(60) % 2
        trials = Trials.of(x, y, ("left", "right"), 64, 0, NAMES[:4])
        p.append(Probes(trials, 4).power(spectra(trials, Interval(0, 1), Interval(8, 30))).p)
    assert 0.015 < np.mean(np.array(p) < 0.05) < 0.06


@pytest.mark.parametrize(
    ("start", "stop", "words"), [(-1.5, 4, "before the cue"), (3.5, 5, "outside the window")]
)
def test_the_time_course_warns_and_leaves_the_window(start, stop, words):
    run, _ = analyse(planted(start, stop), "time_course")
    (warning,) = run.results["warnings"]
    assert words in warning
    assert warning in run.out
    assert run.results["decoder"]["window"] == [0.5, 3]


def test_a_strong_effect_right_after_the_cue_does_not_leak_before_it():
    run, stored = analyse(planted(depth=-30), "time_course")
    course = stored["time_course"]
    accuracy = dict(zip((end for _, end in course["stretches"]), course["accuracies"], strict=True))
    assert accuracy[0] < 0.68
    assert accuracy[0.5] > 0.9
    assert not run.results["warnings"]


def test_trials_that_start_at_the_cue_get_notes_and_keep_the_rest():
    run, _ = analyse(planted().crop(0, 4), "all")
    assert run.results["analyses"] == ["time_course", "training_size", "artefacts", "importance"]
    assert len(notes_of(run)) == 2
    assert all("before the cue" in note and note in run.out for note in notes_of(run))


def test_a_continuous_file_is_cut_wider_for_the_analyses_alone(evaluate):
    x, onsets, y = signals.continuous()
    writers.raw(x, onsets, [f"T{label + 1}" for label in y]).export("day.edf")
    run, plain = (evaluate("dataset.train=day.edf", "head=lda", *k) for k in (["analysis=erd"], []))
    stored = analyses_of(run)["erd"]
    assert stored["baseline"][0] < -1.9
    assert stored["means"][0][0][0] < -40
    assert run.results["decoder"] == plain.results["decoder"]


def test_the_descriptive_analyses_never_see_the_test_labels():
    stored, train, test = [], planted(), planted(seed=1)
    for y in (Y, 1 - Y):
        signals.save("test.npz", replace(test, y=y))
        stored.append(analyse(train, "[erd,time_course,artefacts]", "dataset.test=test.npz")[1])
    assert stored[0] == stored[1]


def test_each_training_size_is_the_run_with_so_many_trials(evaluate):
    run, stored = analyse(planted(depth=0.15), "training_size")
    *_, middle, _, last = stored["training_size"]["points"]
    limit = f"protocol.train_trials={middle['per_class']}"
    alone = evaluate("dataset.train=trials.npz", "head=lda", limit).results
    assert (middle["accuracy"], middle["trials"]) == (alone["accuracy"], alone["n_train"])
    assert last["accuracy"] == run.results["accuracy"]


def test_a_size_that_the_head_cannot_take_is_left_out_with_a_note():
    run, stored = analyse(planted(), "training_size", "head=knn", "head.k=11")
    assert "head.k=11" in notes_of(run)[0]
    assert stored["training_size"]["points"][0]["per_class"] > 5


def with_glances(trials):
    trials.x[:, 3:5] += 4 * np.array([1, -1])[:, None] * (2 * Y - 1)[:, None, None] * during(0.2, 4)
    return trials


def with_muscle(trials):
    trials.x[:, 7] += 2 * band(np.random.default_rng(5), 45, 90) * Y[:, None] * during(0, 4)
    return trials


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: with_glances(planted()), "below 4 Hz"),
        (lambda: with_muscle(planted()), "above 40 Hz"),
        (lambda: planted(at=("Fp1", "Fp2")), "is frontal"),
        (lambda: planted(at=("T7", "T8")), "is temporal"),
    ],
)
def test_each_artefact_raises_its_own_warning(make, words):
    run, _ = analyse(make(), "artefacts")
    (warning,) = run.results["warnings"]
    assert words in warning


def test_what_a_filter_has_left_of_the_rhythm_is_no_artefact():
    trials = planted(depth=0.8)
    x = signal.sosfiltfilt(signal.butter(4, (7, 25), "bandpass", fs=RATE, output="sos"), trials.x)
    run, _ = analyse(replace(trials, x=x), "artefacts")
    assert not run.results["warnings"]
    assert run.out.count("has been filtered out") == 2


def test_an_analysis_that_breaks_loses_nothing_else(command, small, monkeypatch):
    monkeypatch.setattr(erd, "analyse", lambda subject: 1 / 0)
    ended = command(
        "train",
        *small,
        "head=lda",
        "analysis=[erd,training_size]",
        "report=false",
        "hydra.run.dir=out",
    )
    ended.refused("analysis=erd could not be made", "decoder.pt", "analyses.json")


def test_a_page_is_rebuilt_from_its_files_and_damage_is_named(command):
    run, _ = analyse(with_muscle(planted()), "all", "report=true", "permutations=20")
    folder, (warning,) = run.folder, run.results["warnings"]
    page, path = (folder / "report.html").read_text(), folder / "analyses.json"
    assert warning in page
    for name in ("erd", "time_course", "training_size", "artefacts"):
        assert (folder / f"report_figures/{name}.svg").is_file()
        assert signals.rows(folder / f"report_tables/{name}.csv")
    assert command("report", folder).status == 0
    assert (folder / "report.html").read_text() == page
    stored = json.loads(path.read_text())
    stored["erd"]["hertz"].pop()
    path.write_text(json.dumps(stored))
    command("report", folder).refused("analyses.json", "erd.maps")


def test_an_unknown_analysis_is_refused(evaluate, small):
    assert "Did you mean time_course?" in evaluate.refused(*small, "analysis=timecourse")


def test_on_real_trials_the_hands_lower_mu_on_the_opposite_side(evaluate, shared):
    run = evaluate("dataset=bci2_iii", f"data_dir={shared}", "head=lda", "analysis=all")
    (left_c3, _, left_c4), (right_c3, _, right_c4) = np.array(analyses_of(run)["erd"]["means"])[
        ..., 0
    ]
    assert left_c4 < min(left_c3, -10)
    assert right_c3 < min(right_c4, -10)
    assert not run.results["warnings"]


def test_a_class_that_was_announced_early_is_found_before_the_cue(evaluate, shared):
    run = evaluate(f"dataset.train={shared}/openbci/A/*.fif", "head=lda", "analysis=time_course")
    assert "before the cue" in run.results["warnings"][0]


def test_the_descriptive_analyses_never_see_a_scored_day():
    names = "[erd,time_course,artefacts]"
    signals.save("test.npz", planted(-1.5, 4, seed=1))
    run, stored = analyse(planted(), names, "dataset.test=test.npz", "protocol=cross_session")
    assert run.results["protocol"] == "cross_session"
    assert not run.results["warnings"]
    assert stored == analyse(planted(), names, "dataset.test=test.npz")[1]
