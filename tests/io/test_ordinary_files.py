"""Untidy files give the clean file's result, or a message that names the cause."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from tests.conftest import Evaluated
from tests.support import signals, writers
from tests.support.signals import CHANNELS, SFREQ

TRAIN, TEST = signals.trials(0), signals.trials(1)
FILES = ("dataset=files", "dataset.train=a.npz", "dataset.test=b.npz", "head=lda")


def holdout(train_changes=None, test_changes=None, *keys, run=Evaluated):
    signals.save("a.npz", TRAIN, **train_changes or {})
    signals.save("b.npz", TEST, **test_changes or {})
    return run(*FILES, *keys)


@cache
def clean():
    return holdout()


def with_channel(name, make):
    return [
        {"X": np.concatenate([t.x, make(t.x)], 1), "ch_names": [*CHANNELS, name]}
        for t in (TRAIN, TEST)
    ]


OFFSETS = np.linspace(-5e4, 5e4, 6)[:, None]
SAME = {
    "volts": [{"X": t.x * 1e-6} for t in (TRAIN, TEST)],
    "counts": [{"X": t.x * 4096.7} for t in (TRAIN, TEST)],
    "test in volts, unstated": [{}, {"X": TEST.x * 1e-6}],
    "test in millivolts, stated": [{"unit": "µV"}, {"X": TEST.x * 1e-3, "unit": "mV"}],
    "offsets": [{"X": t.x + OFFSETS} for t in (TRAIN, TEST)],
    "flat channel": with_channel("P3", lambda x: 0 * x[:, :1] + 7),
    "dead channel": with_channel("P3", lambda x: np.nan * x[:, :1]),
    "duplicated channel": with_channel("P3", lambda x: x[:, :1]),
    "eog": with_channel("hEOG", lambda x: x[:, :1] ** 2),
    "counter": with_channel("N", lambda x: 0 * x[:, :1] + np.arange(640)),
    "order and spelling": [
        {},
        {"X": TEST.x[:, ::-1], "ch_names": ["Oz.", "EEG Pz-Ref", "fz", "EEG:CZ", "EEG-C4", "C3.."]},
    ],
    "longer test trials": [
        {},
        {"X": np.pad(TEST.x, [(0, 0), (0, 0), (64, 9)], "reflect"), "tmin": -1},
    ],
}


@pytest.mark.parametrize("case", SAME)
def test_same_result_as_the_clean_file(case):
    np.testing.assert_allclose(holdout(*SAME[case]).probabilities, clean().probabilities, atol=2e-3)


@pytest.mark.parametrize(
    "features", ["wavelet", "all26", "morlet", "tangent", "[hjorth,barlow,time_domain,band_power]"]
)
def test_every_feature_is_free_of_scale_and_offset(features):
    changed = [{"X": (t.x + OFFSETS / 10) * 1e-6} for t in (TRAIN, TEST)]
    actual, expected = (
        holdout(*files, f"features={features}").probabilities for files in (changed, ({}, {}))
    )
    np.testing.assert_allclose(actual, expected, atol=5e-3)


@pytest.mark.parametrize(
    "keys",
    [
        (),
        ("features=tangent",),
        ("preprocess=ssa", "preprocess.n_stationary=4"),
        pytest.param(("experiment=best", "epochs=20"), marks=pytest.mark.slow),
    ],
)
def test_average_referenced_data(keys):
    referenced = [{"X": t.x - t.x.mean(1, keepdims=True)} for t in (TRAIN, TEST)]
    actual = holdout(*referenced, *keys)
    assert np.isfinite(actual.probabilities).all()
    np.testing.assert_allclose(
        holdout({}, {}, "dataset.reference=average", *keys).probabilities,
        actual.probabilities,
        atol=0.02,
    )


def test_ica_cleaned_data_and_more_channels_than_samples():
    spread = np.random.default_rng(0).normal(size=(80, 6))
    wide = [{"X": spread @ t.x, "ch_names": None} for t in (TRAIN, TEST)]
    assert holdout(*wide, "window=1-1.5").results["accuracy"] == pytest.approx(
        holdout({}, {}, "window=1-1.5").results["accuracy"], abs=0.07
    )


def test_a_test_file_at_another_rate():
    run = holdout({}, {"X": signal.resample_poly(TEST.x, 125, 64, axis=-1), "sfreq": 250})
    np.testing.assert_allclose(run.probabilities, clean().probabilities, atol=0.05)
    assert "resampled from 250 to 128" in run.out


def test_the_notch_travels_inside_the_decoder():
    hum = (
        300
        * np.sin(2 * np.pi * 50 * np.arange(640) / SFREQ)
        * np.random.default_rng(0).normal(size=(48, 6, 1))
    )
    keys = ("band=8-60", "dataset.notch=50")
    np.testing.assert_allclose(
        holdout({}, {"X": TEST.x + hum}, *keys).probabilities,
        holdout({}, {}, *keys).probabilities,
        atol=1e-3,
    )


def test_damaged_and_extreme_trials_are_counted_with_reasons(train):
    x = TEST.x.copy()
    x[3, 1, 200:230] = x[11, 0, 630:] = np.nan
    x[5, 2, 200:260], x[7], x[9, 0, 300] = 900, 0, 500
    run = holdout({}, {"X": x}, "dataset.reject_above=400", run=train)
    assert [(d["trial"], d["reason"]) for d in run.results["dropped"]] == [
        (3, "missing or saturated samples"),
        (5, "missing or saturated samples"),
        (7, "flat signal"),
        (9, "peak to peak above 400"),
    ]
    assert "Dropped 2 test trials: missing or saturated samples" in run.out
    kept = [int(row["trial"]) for row in signals.rows(run.folder / "predictions.csv")]
    np.testing.assert_allclose(run.probabilities, clean().probabilities[kept], atol=1e-4)


def test_events_on_one_sample_flags_and_a_short_last_trial(evaluate):
    x, onsets, y = signals.continuous()
    codes = [
        *np.array(["left", "right"])[y],
        "beep",
        ["left", "right"][y[1]],
        ["right", "left"][y[2]],
        "BAD_blink",
    ]
    writers.raw(x[:, : onsets[-1] + SFREQ], [*onsets, *onsets[:3], onsets[4] + 9], codes).save(
        "a_raw.fif"
    )
    results = evaluate("dataset.train=a_raw.fif", "dataset.reject_flagged=true", "head=lda").results
    assert {d["trial"]: d["reason"] for d in results["dropped"]} == {
        2: "cues of two classes at once",
        4: "flagged as an artefact",
        23: "cut short by the end of the recording",
    }
    assert results["n_test"] == 21


def test_classes_missing_from_the_test_file_or_new_in_it():
    run = holdout({}, {"y": np.array(["left", "feet"])[TEST.y]})
    assert (run.results["n_test"], run.results["n_dropped"], run.results["roc_auc"]) == (
        24,
        24,
        None,
    )
    assert "feet" in run.results["dropped"][0]["reason"]
    assert "hold no right" in run.out


def test_uneven_classes_set_the_chance_level(evaluate):
    signals.save("a.npz", TRAIN.take(np.flatnonzero((TRAIN.y == 0) | (np.cumsum(TRAIN.y) <= 6))))
    assert evaluate("dataset.train=a.npz").results["chance"] == 0.8


@pytest.mark.slow
def test_three_trials_a_class(train, evaluate):
    signals.save("a.npz", signals.trials(count=6))
    run = train("dataset.train=a.npz", "head=rbf", "report=true")
    assert run.results["n_test"] == 6
    assert "Using 3 folds" in run.out
    assert re.match("4 folds.*has 3", evaluate.refused("dataset.train=a.npz", "protocol.folds=4"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"X": np.concatenate([TRAIN.x[:5] * 1e-6, TEST.x[5:] * 1e-6])},
            "5 of the 48 test trials are also training trials",
        ),
        ({"ch_names": ["C3", "C4", "Cz", "Fz", "Pz", "O1"]}, "has no channel Oz"),
        ({"X": TEST.x * 50}, "same unit"),
        ({"y": TEST.y}, "No test trial is left"),
        ({"sfreq": None}, "dataset.sfreq"),
        ({"y": TEST.y[:40]}, "one label for each trial"),
    ],
)
def test_ambiguous_test_files_are_refused(changes, words):
    assert words in holdout({}, changes, run=Evaluated.refused)


def test_a_copied_training_file_cannot_leak_across_folds(evaluate):
    for name in ("a1.npz", "a2.npz"):
        signals.save(name, TRAIN)
    results = evaluate("dataset.train=a*.npz", "head=lda").results
    assert (results["n_test"], results["n_dropped"]) == (48, 48)


def odd_files(folder):
    Path(folder).mkdir()
    for subject in ("2024_01", "Zoë"):
        signals.save(f"{folder}/{subject}_mi.npz", signals.trials(count=8))
    return f"dataset.train={folder}/${{subject}}_mi.npz", "head=lda"


@pytest.mark.parametrize("folder", ["Mes données", "a=b [1]", "it's (new), ok"])
def test_odd_folder_names(command, folder):
    keys = *odd_files(folder), "report=false", f"hydra.run.dir={folder}/out"
    assert "subject 2024_01" in command("train", *keys, "subject=2024_01").out
    assert Path(folder, "out", "results.json").is_file()


@pytest.mark.slow
def test_all_subjects_in_an_oddly_named_folder(command):
    folder = "l'été (a=b), [1]"
    keys = *odd_files(folder), "report=false", "workers=1", f"hydra.run.dir={folder}/out"
    assert command("train", *keys, "subject=all").status == 0
    rows = signals.rows(Path(folder, "out", "summary.csv"))
    assert [row["subject"] for row in rows] == ["2024_01", "Zoë"]


def test_a_filtered_and_resampled_copy_is_no_test_set(evaluate):
    sections = signal.butter(4, (1, 40), "bandpass", fs=SFREQ, output="sos")
    copy = signal.resample_poly(signal.sosfiltfilt(sections, TRAIN.x), 25, 32, axis=-1)
    signals.save("a.npz", TRAIN)
    signals.save("b.npz", TRAIN, X=copy, sfreq=100)
    assert "48 of the 48 test trials" in evaluate.refused(*FILES)


def test_a_waveform_that_a_class_shares_makes_no_copies():
    waves = 10 * np.random.default_rng(0).normal(size=(2, *TRAIN.x.shape[1:]))
    assert holdout(*({"X": t.x + waves[t.y]} for t in (TRAIN, TEST))).results["n_dropped"] == 0


def test_a_changed_gain_and_an_event_that_never_occurs_are_named():
    assert "times its training level" not in clean().out
    out = holdout({}, {"X": TEST.x * 3}, "dataset.events={left:l,right:r,foot:f}").out
    assert "times its training level" in out
    assert "names foot" in out
