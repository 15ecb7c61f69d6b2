"""Folders of recordings, files of one trial each, and windows from long blocks."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from bcinet import InputError
from bcinet.datasets import paths
from bcinet.io.opening import classes_in_names
from tests.support import cases, writers

FILES = "dataset=files", "head=lda", "dataset.sfreq=128"


def write_trials(folder, seed=0, name="{side}/{number}.npy", tmin=0):
    x, cues, y = cases.recording(seed=seed, step=6)
    for number, (cue, side) in enumerate(zip(cues, cases.SIDES[y], strict=True)):
        path = Path(folder, name.format(side=side, number=number))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, x[:, cue + 128 * tmin : cue + 512])
    return cases.SIDES[y].tolist()


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize(
    ("names", "events", "expected"),
    [
        ("S1_left_1 S1_right_1 S2_left_2", None, "left right left"),
        ("LeftHand1 RightHand2 Rest3", None, "Left_Hand Right_Hand Rest"),
        ("day1/left/a day2/left/a day1/feet/a", None, "left left feet"),
        ("0/1 0/2 1/1 1/2", None, "0 0 1 1"),
        ("class1_01 class1_02 class2_01 class2_02", None, "class1 class1 class2 class2"),
        ("math_1 math_2 song_1 song_2", None, "math math song song"),
        ("ann_L_1 bob_L_2 ann_R_1 bob_R_2", {"L": "left", "R": "right"}, "L L R R"),
        ("S1_L1 S1_L2 S1_R1 S1_R2", None, "L L R R"),
        ("T1_1 T1_2 T2_1 T2_2", None, "T1 T1 T2 T2"),
        ("LH_Mon_1 LH_Tue_1 RH_Mon_1", None, "LH LH RH"),
        ("left_ball/1 left_cup/1 right_ball/1", None, "left_ball left_cup right_ball"),
        ("hand_open_1 hand_close_1", None, "hand_open hand_close"),
        ("trial_7_1 trial_8_0 trial_1_0", {0: "left", 1: "right"}, "1 0 0"),
        ("day1 day2 day3 day4", None, None),
        ("train_1 train_2 test_1 test_2", None, None),
    ],
)
def test_classes_in_names(names, events, expected):
    codes = classes_in_names([Path(f"data/{name}.csv") for name in names.split()], events)
    assert codes == (expected and expected.split())


@pytest.mark.parametrize("name", ["{task}_{who}.csv", "{who}/{task}.csv"])
def test_names_that_hold_two_kinds_of_class_are_refused(name):
    files = [
        Path(name.format(who=who, task=task)) for who in ("ann", "bob") for task in ("math", "song")
    ]
    with pytest.raises(InputError, match=r"math, song; or ann, bob.*dataset\.events"):
        classes_in_names(files, None)


@pytest.mark.parametrize("tmin", [0, -2])
def test_trial_files_train_test_and_predict(tmin, train, command):
    write_trials("day1", tmin=tmin)
    write_trials("day2", 1, "{side}_{number}.npy", tmin)
    Path("day1/README.txt").write_text("Two classes.")
    run = train(*FILES, "dataset.train=day1", "dataset.test=day2", f"dataset.tmin={tmin}")
    assert run.results["taken"]["test"] == {"left": 12, "right": 12}
    assert run.results["accuracy"] == 1
    assert "Test trials: left (12), right (12)" in run.out

    decoder = run.folder / "decoder.pt"
    assert "100.0%" in command("predict", decoder, "day2", "--sfreq=128").out
    rows = rows_of("day2_predictions.csv")
    assert all(row["file"].startswith(row["predicted"]) for row in rows)
    assert {float(row["time"]) for row in rows} == {-tmin}
    predicted = [[float(row[f"p_{side}"]) for side in cases.SIDES] for row in rows]
    np.testing.assert_allclose(predicted, run.probabilities, atol=1e-4)

    sides = write_trials("new", 2, "{number}.npy", tmin)
    assert "%" not in command("predict", decoder, "new", "--sfreq=128").out
    assert [row["predicted"] for row in rows_of("new_predictions.csv")] == sides
    command("predict", decoder, "new/3.npy", "--sfreq=128")
    assert [row["predicted"] for row in rows_of("3_predictions.csv")] == [sides[3]]


@pytest.mark.parametrize("suffix", ["csv", "mat"])
def test_each_file_may_hold_its_one_label(suffix, evaluate):
    Path("day1").mkdir()
    for number, (side, x) in enumerate(cases.cut_trials()):
        path, label = Path(f"day1/{number}.{suffix}"), int(side == "right")
        if suffix == "mat":
            savemat(path, {"eeg": x, "label": label})
        else:
            cases.table(path, ["C3,Cz,C4,label"], [*x, [label] * 512])
    results = evaluate(*FILES, "dataset.train=day1").results
    assert (results["taken"]["train"], results["accuracy"]) == ({"0": 12, "1": 12}, 1)


def test_tables_of_cues_beside_recordings_are_named_and_not_read_as_signals(evaluate, command):
    for seed in (1, 2):
        x, cues, y = cases.recording(seed=seed)
        cases.table(Path(f"study/run{seed}.csv"), ["C3,Cz,C4"], x)
        cases.table(Path(f"study/run{seed}_events.csv"), ["sample,label"], [cues, y])
    run = evaluate(*FILES, "dataset.train=study", "dataset.train_cues=study/*_events.csv")
    assert run.results["n_test"] == 48
    assert "study: run1_events.csv, run2_events.csv" in run.out
    assert len(json.loads(command("inspect", "study", "--json").out)["recordings"]) == 2


def test_a_folder_of_rest_is_a_class(evaluate):
    write_trials("day1")
    write_trials("day1", 1, "rest/{number}.npy")
    assert evaluate(*FILES, "dataset.train=day1").results["classes"] == ["left", "rest", "right"]


def test_a_short_trial_file_is_counted_and_an_odd_one_named(evaluate):
    write_trials("day1")
    np.save("day1/left/short.npy", cases.recording(seed=7)[0][:, :200])
    results = evaluate(*FILES, "dataset.train=day1").results
    assert (results["n_test"], results["n_dropped"]) == (24, 1)
    np.save("day1/left/wide.npy", cases.recording(channels=5)[0][:, :512])
    assert "wide.npy has 5 channels" in evaluate.refused(*FILES, "dataset.train=day1")


def test_a_folder_of_recordings_is_inspected_and_decoded(train, command):
    for seed in (1, 2):
        x, cues, y = cases.recording(seed=seed)
        notes = list(zip(cues / 128, cases.SIDES[y], strict=True))
        cases.edf(Path(f"study/run{seed}.edf"), x, 128, cases.NAMES, notes)
    cases.edf(Path("study/baseline.edf"), cases.recording(seed=3)[0], 128, cases.NAMES)
    report = json.loads(command("inspect", "study", "--json").out)
    assert [recording["cues"] for recording in report["recordings"]] == [
        {},
        *[{"left": 12, "right": 12}] * 2,
    ]
    assert not report["missing"]
    assert "dataset.train=study" in report["command"]
    assert "baseline.edf" in command("inspect", "study").out

    run = train("dataset=files", "dataset.train=study", "head=lda")
    assert "baseline.edf has none of the cues" in " ".join(run.results["taken"]["remarks"])
    ended = command("predict", run.folder / "decoder.pt", "study", "-o", "cues.csv")
    assert "no cue to decode at: study/baseline.edf" in ended.out.replace("\\", "/")
    assert [row["file"] for row in rows_of("cues.csv")] == ["run1.edf"] * 24 + ["run2.edf"] * 24
    command("predict", run.folder / "decoder.pt", "study", "--hop=10", "-o", "slid.csv")
    times = [row["time"] for row in rows_of("slid.csv")]
    assert times == times[: len(times) // 3] * 3
    Path("empty").mkdir()
    command("inspect", "empty").refused("empty holds no recording")


def test_the_json_is_documented(command):
    write_trials("day1")
    report = json.loads(command("inspect", "day1", "--json").out)
    (recording,) = report["recordings"]
    assert (recording["sfreq"], len(recording["files"]), recording["cues"]) == (
        None,
        24,
        {"left": 12, "right": 12},
    )
    page = (Path(__file__).parents[2] / "docs" / "recordings.md").read_text("utf-8")
    assert not [field for field in (*report, *recording) if f"`{field}`" not in page]


def write_blocks(count, how):
    """Blocks of 20 s, with 4 s between. Each has a loudness of its own, and no class effect."""
    rng = np.random.default_rng(0)
    x = np.hstack([rng.normal(0, rng.uniform(2, 9, (3, 1)), (3, 24 * 128)) for _ in range(count)])
    starts, sides = 128 + 24 * 128 * np.arange(count), cases.SIDES[np.arange(count) // 2 % 2]
    sides = cases.SIDES if count == 2 else sides
    if how == "files":
        Path("blocks").mkdir()
        for number, (start, side) in enumerate(zip(starts, sides, strict=True)):
            np.save(f"blocks/{side}{number}.npy", x[:, start : start + 20 * 128])
        return "blocks"
    labels = cases.marks(x.shape[1], starts, sides, 20 * 128, "")
    if how == "marks":
        labels = cases.marks(
            x.shape[1], [*starts, *starts + 20 * 128], [*sides, *["stop"] * count], 1, ""
        )
    columns = dict(zip(cases.NAMES, x, strict=True)) | {"label": labels}
    Path("blocks.csv").write_text("\n".join(writers.table(columns)))
    return "blocks.csv"


@pytest.mark.parametrize("how", ["rows", "marks", "files"])
def test_a_blocks_windows_stay_inside_it_and_in_one_fold(how, evaluate):
    keys = *FILES, f"dataset.train={write_blocks(8, how)}", "window=0-2"
    assert "like dataset.step=2" in evaluate(*keys).out
    run = evaluate(*keys, "dataset.step=1.5")
    # Windows start at 0, 1.5, ... 18 s.
    assert (run.results["n_test"], run.results["dropped"]) == (8 * 13, [])
    rows = sorted(rows_of(run.folder / "predictions.csv"), key=lambda row: int(row["trial"]))
    folds = np.reshape([row["fold"] for row in rows], (8, 13))
    assert (folds == folds[:, :1]).all()


def test_one_block_for_each_class_cannot_be_cross_validated(evaluate):
    keys = *FILES, f"dataset.train={write_blocks(2, 'files')}"
    assert re.search("one block.*dataset.test", evaluate.refused(*keys, "dataset.step=2"))


def test_cut_trials_take_no_step(small, evaluate):
    assert "cut already. Leave dataset.step out" in evaluate.refused(*small, "dataset.step=1")


def test_a_run_s_own_tables_are_no_recordings(tmp_path):
    for name in ("day1.edf", "predictions.csv", "search.csv", ".checksums.json"):
        (tmp_path / name).touch()
    assert paths.inside(tmp_path, "") == [tmp_path / "day1.edf"]
