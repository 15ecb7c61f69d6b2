"""Floors on real recordings. docs/results.md has the scores, and the peers' too."""

import numpy as np
import pytest

from tests.support import signals


@pytest.mark.parametrize(
    ("keys", "floor", "count"),
    [
        (["dataset=bci2_iii"], 0.83, 140),
        (["experiment=wavelet_features"], 0.83, 140),
        (["experiment=morlet_fisher"], 0.76, 140),
        (["experiment=morlet_fisher", "dataset=bci3_iiib"], 0.6, 159),
    ],
)
def test_graz_sets(train, shared, keys, floor, count):
    results = train(f"data_dir={shared}", *keys).results
    # Far above the competition's winner would mean a leak.
    assert floor <= results["accuracy"] < 0.93 and results["n_test"] == count


def mean_accuracy(command, tmp_path, *keys):
    assert (
        command(
            "train", *keys, "subject=all", "download=false", "report=false", "hydra.run.dir=out"
        ).status
        == 0
    )
    rows = signals.rows(tmp_path / "out" / "summary.csv")
    return np.mean([float(row["accuracy"]) for row in rows]), len(rows)


def files_2b(shared):
    return [
        f"dataset.{part}={shared}/bci4_2b_epochs/${{subject}}_{part}.npz"
        for part in ("train", "test")
    ]


def test_defaults_are_no_worse_than_mnes_csp_and_lda_on_2b(command, tmp_path, shared):
    accuracy, subjects = mean_accuracy(command, tmp_path, *files_2b(shared))
    assert accuracy >= 0.688 and subjects == 5


def test_defaults_are_no_worse_than_mnes_csp_and_lda_on_physionet(command, tmp_path, shared):
    accuracy, subjects = mean_accuracy(command, tmp_path, "dataset=physionet", f"data_dir={shared}")
    assert accuracy >= 0.336 and subjects == 4
    rows = signals.rows(tmp_path / "out" / "subject_1" / "predictions.csv")
    assert [row["fold"] for row in rows] == [fold for fold in "012" for _ in range(30)]


@pytest.mark.parametrize(("adapt", "floor"), [(False, 0.745), (True, 0.78)])
def test_best_on_2b(command, tmp_path, shared, adapt, floor):
    keys = (*files_2b(shared), "experiment=best", f"adapt={adapt}")
    assert mean_accuracy(command, tmp_path, *keys)[0] >= floor


def test_physionet_subsets_and_other_subjects(train, shared, tmp_path):
    (tmp_path / "physionet").mkdir()
    for folder in (shared / "physionet").glob("S00[1-4]*"):
        (tmp_path / "physionet" / folder.name).symlink_to(folder)
    keys = (
        "dataset=physionet",
        f"data_dir={tmp_path}",
        "dataset.classes=[left,right_fist]",
        "head=lda",
    )
    results = train(*keys, "protocol=loso", "subject=S003").results
    assert (results["classes"], results["n_test"]) == (["left_hand", "right_hand"], 45)
    assert (results["train_subjects"], results["n_train"]) == (["1", "2", "4"], 135)


def test_ssa_ga_runs_on_physionet_and_simulated(train, shared):
    assert (
        train("experiment=ssa_ga", "dataset=physionet", f"data_dir={shared}").results["n_test"]
        == 90
    )
    features = train("experiment=ssa_ga", "dataset=simulated").results["features"]
    assert "source 16 log activity" in features and "source 17 log activity" not in features


def test_a_128_hz_run_joins_160_hz_runs(train, shared):
    files = (
        f"dataset.train=[{shared}/physionet/S001/S001R10.edf,{shared}/physionet/S088/S088R10.edf]"
    )
    run = train(files, "dataset.events=T1:hands", "dataset.events=T2:feet", "head=lda")
    assert "resampled from 128 to 160" in run.out and run.results["classes"] == ["hands", "feet"]


def test_the_graz_sample_needs_no_other_key(train, shared):
    results = train("dataset=files", f"dataset.train={shared}/formats/graz_left_right.gdf").results
    assert results["accuracy"] >= 0.85 and (results["n_test"], results["decoder"]["unit"]) == (
        40,
        "uV",
    )


def test_a_subject_with_the_left_and_right_runs_alone_is_decoded_on_those(train, command, shared):
    keys = "dataset=physionet", "subject=7", f"data_dir={shared}"
    results = train(*keys, "head=lda").results
    assert results["classes"] == ["left_hand", "right_hand"] and results["n_test"] == 45
    assert "6, 10 and 14" in results["notes"][0]
    command("train", *keys, "download=false", "dataset.classes=[left_hand,feet]").refused("R06.edf")
