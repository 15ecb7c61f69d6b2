"""A run stores every note that it prints, and where each scored trial lies."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest

from bcinet import progress, storage
from tests.support import signals

NAME = "=day one_raw.fif"


@pytest.fixture
def recording(isolated):
    """The last of its cues is cut short, and it has a flat channel."""
    signal = np.random.default_rng(0).normal(size=(4, 128 * 102)) * 1e-5
    signal[3] = 0
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "Cz", "C4", "Pz"], 128, "eeg"))
    raw.set_annotations(
        mne.Annotations(1.5 + 5 * np.arange(21), 0, ["left", "right"] * 10 + ["left"])
    )
    raw.save(NAME)
    return "dataset=files", f"dataset.train='{NAME}'", "head=lda"


def printed(text):
    return {line.removeprefix("Note: ") for line in text.splitlines() if line.startswith("Note: ")}


@pytest.mark.parametrize("workers", [1, 2])
def test_each_job_stores_the_notes_that_it_prints_when_it_runs_alone(
    train, command, recording, workers
):
    keys = (
        *recording,
        "hidden=3",
        "window=0.5-4",
        "preprocess=ssa",
        "dataset.events={left:left,right:right,up:feet}",
    )
    alone = train(*keys)
    assert set(alone.results["notes"]) == printed(alone.out)
    assert len(printed(alone.out)) >= 4
    rest = "head=lda,knn,svm", "report=false", f"workers={workers}", "hydra.sweep.dir=out"
    ended = command("train", "-m", *keys, *rest)
    for job in range(3):
        assert set(storage.read_json(Path(f"out/{job}/results.json"))["notes"]) == printed(
            alone.out
        )
    assert set(json.loads(Path("out/sweep.json").read_text())["notes"]) == printed(ended.out)


def test_a_kept_result_repeats_its_notes_unless_they_are_muted():
    notes = []
    with progress.collected(notes):
        with progress.muted():
            kept = progress.Noted(lambda: progress.note("guessed") or 7)
            assert kept.get() == 7
        assert not notes
        assert kept.get() == kept.get() == 7
        assert notes == ["guessed"]


def test_predictions_give_each_trials_file_and_onset(evaluate, recording, small):
    path = evaluate(*recording).folder / "predictions.csv"
    assert {row["file"] for row in signals.rows(path)} == {f"'{NAME}"}
    assert [float(row["onset"]) for row in storage.read_csv(path)] == [*(1.5 + 5 * np.arange(20))]
    rows = signals.rows(evaluate(*small, "head=lda").folder / "predictions.csv")
    assert {(row["file"], row["onset"]) for row in rows} == {("test.npz", "")}


def test_self_paced_predictions_do_so_too(self_paced):
    rows, test = signals.rows(self_paced / "predictions.csv"), self_paced.with_name("test.vhdr")
    cues = {
        cue["onset"]: cue["description"] for cue in mne.read_annotations(test.with_suffix(".vmrk"))
    }
    assert {row["file"] for row in rows} == {str(test)}
    for row in rows:
        (onset,) = (onset for onset in cues if abs(onset - float(row["onset"])) < 1e-3)
        assert cues[onset].endswith(row["label"])
