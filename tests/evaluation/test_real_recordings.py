"""Floors on real recordings. docs/results.md has the scores, and the peers' too."""

import numpy as np
import pytest

from bcinet.config.data_sets import open_data_set
from tests.conftest import Evaluated, spec_of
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
def test_graz_sets(evaluate, shared, keys, floor, count):
    results = evaluate(f"data_dir={shared}", *keys).results
    # Far above the competition's winner would mean a leak.
    assert floor <= results["accuracy"] < 0.93
    assert results["n_test"] == count


def each_subject(*keys):
    subjects = open_data_set(spec_of(*keys)).available_subjects()
    return [Evaluated(*keys, f"subject={subject}") for subject in subjects]


def mean_accuracy(runs):
    return np.mean([run.results["accuracy"] for run in runs])


def files_2b(shared):
    return [
        f"dataset.{part}={shared}/bci4_2b_epochs/${{subject}}_{part}.npz"
        for part in ("train", "test")
    ]


def test_defaults_are_no_worse_than_mnes_csp_and_lda_on_2b(shared):
    runs = each_subject(*files_2b(shared))
    assert len(runs) == 5
    assert mean_accuracy(runs) >= 0.688


def test_defaults_are_no_worse_than_mnes_csp_and_lda_on_physionet(shared):
    runs = each_subject("dataset=physionet", f"data_dir={shared}")
    assert len(runs) == 4
    assert mean_accuracy(runs) >= 0.336
    rows = signals.rows(runs[0].folder / "predictions.csv")
    assert [row["fold"] for row in rows] == [fold for fold in "012" for _ in range(30)]


def test_best_on_2b(shared):
    runs = each_subject(*files_2b(shared), "experiment=best")
    assert mean_accuracy(runs) >= 0.78
    assert np.mean([run.results["accuracy_frozen"] for run in runs]) >= 0.745


def test_physionet_subsets_and_other_subjects(evaluate, shared, tmp_path):
    (tmp_path / "physionet").mkdir()
    for folder in (shared / "physionet").glob("S00[1-4]*"):
        (tmp_path / "physionet" / folder.name).symlink_to(folder)
    keys = (
        "dataset=physionet",
        f"data_dir={tmp_path}",
        "dataset.classes=[left,right_fist]",
        "head=lda",
    )
    results = evaluate(*keys, "protocol=loso", "subject=S003").results
    assert (results["classes"], results["n_test"]) == (["left_hand", "right_hand"], 45)
    assert (results["train_subjects"], results["n_train"]) == (["1", "2", "4"], 135)


def test_ssa_ga_runs_on_physionet_and_simulated(evaluate, shared):
    keys = "experiment=ssa_ga", "epochs=2", "preprocess.restarts=1"
    assert evaluate(*keys, "dataset=physionet", f"data_dir={shared}").results["n_test"] == 90
    features = evaluate(*keys, "dataset=simulated").results["features"]
    assert "source 16 log activity" in features
    assert "source 17 log activity" not in features


def test_a_128_hz_run_joins_160_hz_runs(evaluate, shared):
    files = (
        f"dataset.train=[{shared}/physionet/S001/S001R10.edf,{shared}/physionet/S088/S088R10.edf]"
    )
    run = evaluate(files, "dataset.events=T1:hands", "dataset.events=T2:feet", "head=lda")
    assert "resampled from 128 to 160" in run.out
    assert run.results["classes"] == ["hands", "feet"]


def test_the_graz_sample_needs_no_other_key(evaluate, shared):
    results = evaluate(
        "dataset=files", f"dataset.train={shared}/formats/graz_left_right.gdf"
    ).results
    assert results["accuracy"] >= 0.85
    assert (results["n_test"], results["decoder"]["unit"]) == (
        40,
        "uV",
    )


def test_a_subject_with_the_left_and_right_runs_alone_is_decoded_on_those(evaluate, shared):
    keys = "dataset=physionet", "subject=7", f"data_dir={shared}"
    results = evaluate(*keys, "head=lda").results
    assert results["classes"] == ["left_hand", "right_hand"]
    assert results["n_test"] == 45
    assert "6, 10 and 14" in results["notes"][0]
    assert "R06.edf" in evaluate.refused(*keys, "dataset.classes=[left_hand,feet]")
