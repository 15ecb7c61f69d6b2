"""Files that are easy to misread give their true trials, or a refusal that names the cause."""

import re
from pathlib import Path

import pytest

from bcinet import InputError
from bcinet.datasets import read_trials
from bcinet.datasets.inspection import inspect
from bcinet.io.options import DatasetOptions
from tests.support import cases

NAMES = ["C3", "Cz", "C4"]
RATE = "dataset.sfreq=128"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    for write in cases.CASES:
        write(folder)
    return folder


@pytest.fixture(autouse=True)
def in_folder(isolated, folder, monkeypatch):
    monkeypatch.chdir(folder)


def keys(name, *more):
    return "dataset=files", f"dataset.train={name}", "head=lda", *more


def took(run):
    taken = run.results["taken"]
    return taken["channels"], taken["sfreq"], list(taken["train"].values())


def assert_standard(run):
    channels, sfreq, sizes = took(run)
    assert (channels in (NAMES, ["ch1", "ch2", "ch3"]), sfreq, sizes) == (True, 128, [12, 12])
    assert (run.results["accuracy"], run.results["dropped"]) == (1, [])


@pytest.mark.parametrize(
    "arguments",
    [
        "edf_control.edf",
        "xdf_control.xdf",
        "edf_paused.edf",
        "xdf_same_name.xdf",
        "trigger_transition.bdf",
        "eeglab_two_events.set",
        "eeglab_two_events.set dataset.events={left:left,right:right}",
        "phases_only.edf dataset.events=2 dataset.train_cues=phases_only_labels.csv",
        "phases_only.edf dataset.events=[2] dataset.train_cues=phases_only_labels.csv",
        "phases_only.edf dataset.events={2:cue} dataset.train_cues=phases_only_labels.csv",
        "openvibe.mat",
        "biosig_both.mat",
        "biosig_s.mat dataset.train_cues=biosig_h.mat",
        "xdf_sampled_triggers.xdf",
        "xdf_three_column_markers.xdf",
        "bdf_high_byte.bdf",
        f"class_in_file_name {RATE}",
        f"class_folders_npy {RATE}",
        f"class_folders_rows {RATE}",
        "bci2000.dat",
        "neuroscan.cnt",
        "neuroscan_32.cnt",
        "neuroscan_wrong_count.cnt",
    ],
)
def test_standard(arguments, evaluate):
    assert_standard(evaluate(*keys(*arguments.split())))


@pytest.mark.parametrize(
    ("name", "channels", "sfreq", "size", "said"),
    [
        ("xdf_wrong_rate.xdf", NAMES, 125, 12, "not the stated 250 Hz"),
        ("lossy_stamps.csv", NAMES, 125, 12, "as its mains line shows"),
        ("label_with_space.csv", NAMES, 100, 8, "rest (17)"),
        ("xdf_unicorn.xdf", [f"ch{n}" for n in range(1, 9)], 100, 8, "Unicorn"),
        ("mind_monitor.csv", ["RAW_TP9", "RAW_AF7", "RAW_AF8", "RAW_TP10"], 100, 4, "Alpha_TP9"),
        ("emotiv_one_line_header.csv", cases.INSIGHT, 128, 6, "GYROX"),
        ("grouped_thousands.csv", NAMES, 100, 8, "rest (17)"),
        ("gtec_struct.mat", ["1", "2"], 128, 12, "2 s into each trial"),
    ],
)
def test_channels_rate_and_trials(name, channels, sfreq, size, said, evaluate):
    run = evaluate(*keys(name))
    assert took(run) == (channels, sfreq, [size, size])
    assert (run.results["accuracy"], run.results["dropped"]) == (1, [])
    assert said in run.out
    assert said in " ".join(run.results["taken"]["remarks"])


def test_gtec_names_its_classes(evaluate):
    assert evaluate(*keys("gtec_struct.mat")).results["classes"] == ["LEFT", "RIGHT"]


def test_a_loud_trial_makes_no_copies(evaluate):
    run = evaluate(*keys("one_loud_trial.csv"))
    assert took(run) == (NAMES, 128, [12, 12])
    assert run.results["accuracy"] > 0.95
    run = evaluate(*keys("one_loud_trial_day2.csv", "dataset.test=one_loud_trial.csv"))
    assert run.results["n_test"] == 24


def test_shifted_copies_are_refused(evaluate):
    tables = "dataset.train_cues=noise_cues.csv", "dataset.test_cues=noise_cues_shifted.csv"
    message = evaluate.refused(*keys("noise.npz", "dataset.test=noise.npz", *tables))
    assert "24 of the 24 test trials are also training trials" in message


def test_trials_in_a_dropout_are_counted(evaluate):
    results = evaluate(*keys("xdf_dropout.xdf")).results
    assert list(results["taken"]["train"].values()) == [8, 8]
    assert results["accuracy"] == 1
    assert [item["trial"] for item in results["dropped"]] == [2, 3, 8, 9, 13, 14, 19, 20]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("xdf_clock_steps_back.xdf", "step back by"), ("xdf_other_clock.xdf", "on another clock")],
)
def test_cues_without_a_sure_place_are_refused(name, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}.*train_cues"):
        read_trials(name)
    assert cause in inspect([Path(name)], DatasetOptions()).missing[0]


def test_a_trials_phases_are_classes_only_if_they_are_named(evaluate, command):
    assert re.search("like a trial's.*dataset.events=2", evaluate.refused(*keys("phases_only.edf")))
    assert "Missing: Its codes 1, 2" in command("inspect", "phases_only.edf").out
    assert "like a trial's phases" in evaluate(*keys("phases_only.edf", "dataset.events=[1,2]")).out


def test_kinematics_stay_out(evaluate):
    run = evaluate(*keys("eeglab_kinematics.set"))
    assert took(run) == (NAMES, 128, [12, 12])
    assert run.results["accuracy"] <= run.results["chance_limit"]


def test_listed_labels_may_share_a_number_with_the_code_that_they_go_to(train, command, tmp_path):
    labels = tmp_path / "labels.csv"
    cases.table(labels, ["label"], [cases.recording(step=8)[2] + 1])
    run = train(*keys("phases_only.edf", "dataset.events=2", f"dataset.train_cues={labels}"))
    assert_standard(run)
    assert "Took 3 channels at 128 Hz" in run.out
    assert "(12), " in run.out
    decoder, output = run.folder / "decoder.pt", tmp_path / "out.csv"
    ended = command("predict", decoder, "phases_only.edf", "--cues", labels, "-o", output)
    assert "Wrote 24 rows" in ended.out
    assert "go to its events 2" in ended.out
