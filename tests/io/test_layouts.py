"""The layouts of other toolboxes and amplifiers, and tables that could be read in two ways."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io

from bcinet import InputError
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.trials.cutting import apply_classes
from tests.support import signals, writers
from tests.support.one_recording import (
    COLUMNS,
    EXPECTED,
    MARKS,
    NAMES,
    ONSETS,
    X,
    Y,
    check,
    load,
)
from tests.support.signals import CHANNELS, SFREQ

SIGNAL = {name: column for name, column in COLUMNS.items() if name != "marker"}
EARLY = np.stack([X[:, onset - SFREQ : onset + 4 * SFREQ] for onset in ONSETS])
NOISE = np.random.default_rng(0).normal(size=(24, X.shape[1]))


def write(columns, name="a.csv", above=()):
    Path(name).write_text("\n".join([*above, *writers.table(columns)]))
    return name


def saved_signal():
    np.savez("a.npz", X=X, sfreq=SFREQ, ch_names=CHANNELS)
    return "a.npz"


def cell(items):
    result = np.empty(len(items), object)
    result[:] = list(items)
    return result


@pytest.mark.parametrize("facts", [Y[:, None] + 1, np.c_[Y + 1, ONSETS]])
def test_fieldtrip(facts):
    times = [np.arange(5 * SFREQ) / SFREQ - 1] * len(Y)
    data = {"label": cell(CHANNELS), "fsample": SFREQ, "trial": cell(EARLY), "time": cell(times)}
    scipy.io.savemat("a.mat", {"data": data | {"trialinfo": facts}})
    check("a.mat")


def test_an_eeglab_struct_in_a_mat_file():
    events = np.array(list(zip(NAMES, ONSETS + 1, strict=True)), [("type", "O"), ("latency", "O")])
    places = np.array([(name,) for name in CHANNELS], [("labels", "O")])
    eeg = {"data": X, "srate": SFREQ, "chanlocs": places, "event": events, "urevent": events}
    scipy.io.savemat("a.mat", {"EEG": eeg})
    check("a.mat")


EVENTS = np.c_[ONSETS, 0 * Y, Y + 1]


@pytest.mark.parametrize(
    "arrays",
    [
        {"data": X, "events": EVENTS},
        {"X": EXPECTED, "y": EVENTS},
        {"X": EXPECTED, "labels": Y, "events": EVENTS},
        {"x": X.T, "t": ONSETS, "y_dec": Y + 1},
        {"arr_0": EXPECTED, "arr_1": Y},
        {"X": EXPECTED[:, None], "y": Y},
    ],
)
def test_arrays_as_scripts_save_them(arrays):
    np.savez("a.npz", **arrays, sfreq=SFREQ)
    check("a.npz", named=False)


def test_three_columns_are_mnes_events_only_if_the_middle_one_is():
    np.savez("a.npz", X=EXPECTED, y=np.c_[ONSETS, Y + 1, np.arange(8) // 4], sfreq=SFREQ)
    with pytest.raises(InputError, match="one label for each trial"):
        load("a.npz")


def test_onsets_in_milliseconds_are_not_taken_for_samples():
    np.savez("a.npz", data=X, onsets=ONSETS * 1000 // SFREQ, y=Y, sfreq=SFREQ)
    with pytest.raises(InputError, match=r"7 of the 8 onsets .* past its last sample"):
        load("a.npz")


def test_an_accent_is_the_same_however_it_is_encoded():
    names = np.array(["b\u00e2ton", "pied"], object)[Y]
    names[Y.argmin()] = "ba\u0302ton"
    check(write(SIGNAL), train_cues=write({"sample": ONSETS, "label": names}, "e.csv"))


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("events", [None, {1: "b", 2: "c"}])
def test_zero_is_a_class_where_three_labels_take_turns(numbered, events):
    y = np.array([0, 1, 1, 2, 0, 2, 1, 0])
    columns = dict(zip(CHANNELS, np.hstack(EXPECTED), strict=True)) | {"label": y.repeat(4 * SFREQ)}
    columns |= {"trial": np.arange(len(y)).repeat(4 * SFREQ)} if numbered else {}
    trials, kept = load(write(columns), sfreq=SFREQ, events=events), y >= bool(events)
    assert trials.y.tolist() == (y[kept] - bool(events)).tolist()
    np.testing.assert_allclose(trials.x, EXPECTED[kept], atol=0.01)


def every_row(codes):
    column = np.zeros(X.shape[1], int)
    for onset, code in zip(ONSETS, codes, strict=True):
        column[onset : onset + 4 * SFREQ] = code
    return column


def test_zero_between_all_trials_is_the_background():
    check(write(SIGNAL | {"label": every_row(Y + 1)}))


def test_a_short_break_between_blocks_is_no_class_and_halves_no_trial():
    y = np.array([1, 2, 1, 2, 0, 2, 1, 2, 1, 0, 1, 2])
    labels = y.repeat(np.where(y, 4, 2) * SFREQ)
    columns = dict(zip(CHANNELS, X[:, : len(labels)], strict=True)) | {"label": labels}
    assert load(write(columns), sfreq=SFREQ).y.tolist() == (y[y > 0] - 1).tolist()


@pytest.mark.parametrize("zeros", [ONSETS[:-1] + 4 * SFREQ, ONSETS[::4] - SFREQ])
def test_zeros_that_end_trials_or_start_runs_are_no_class(zeros):
    codes = [*(Y + 1).astype(str), *["0"] * len(zeros)]
    writers.raw(X, [*ONSETS, *zeros], codes).save("a_raw.fif")
    check("a_raw.fif")


@pytest.mark.parametrize("other", ["trigger", "button"])
def test_a_label_column_is_never_joined_with_another_column_of_ones(other):
    columns = {"label": every_row(Y * 0 + 1), other: np.roll(MARKS > 0, -SFREQ) * 1}
    assert load(write(SIGNAL | columns)).classes == ("0", "1")


def test_a_label_column_may_have_a_date_inside_its_name():
    check(write(SIGNAL | {"validated_label": MARKS}))


@pytest.mark.parametrize("count", [13, 14, 22])
def test_a_bare_table_of_a_boards_width_is_not_taken_for_brainflows(count):
    np.savetxt("a.csv", np.vstack([NOISE[:count], 1.7e9 + COLUMNS["time"], MARKS]).T, "%.4f", ",")
    trials = load("a.csv")
    assert (len(trials.channels), trials.sfreq) == (count, SFREQ)


@pytest.mark.parametrize("prefix", ["", "cue_"])
@pytest.mark.parametrize("codes", [MARKS, every_row(Y + 1)])
def test_a_column_of_ones_for_each_class(prefix, codes):
    columns = {f"{prefix}left": (codes == 1) * 1, f"{prefix}right": (codes == 2) * 1}
    assert check(write(SIGNAL | columns)).classes == tuple(columns)


def test_columns_of_ones_for_trials_laid_end_to_end():
    y = Y.repeat(4 * SFREQ)
    columns = dict(zip(CHANNELS, np.hstack(EXPECTED), strict=True)) | {"left": 1 - y, "right": y}
    check(write(columns), sfreq=SFREQ)


def test_openvibe_joins_events_on_one_sample():
    codes = np.array(["", "769", "770"], dtype=object)[MARKS]
    codes[ONSETS[::3]] += ":33282"
    dates = np.where(MARKS, COLUMNS["time"].astype(str), "")
    check(write(SIGNAL | {"Event Id": codes, "Event Date": dates}))


def test_emotivs_metrics_stay_out_and_its_running_index_is_no_class():
    columns = {"time": COLUMNS["time"]} | {f"EEG.{n}": SIGNAL[n] for n in CHANNELS}
    columns |= {"EEG.RawCq": NOISE[0], "CQ.C3": NOISE[1], "POW.C3.Alpha": NOISE[2]}
    columns |= {"MarkerIndex": np.cumsum(MARKS > 0) * (MARKS > 0), "MarkerValueInt": MARKS}
    check(write(columns), events={1: "left", 2: "right"})


def test_old_openbci_text_and_brainflow_through_pandas_leave_motion_out():
    board = np.vstack([np.arange(X.shape[1]) % 256, X, NOISE[:15], 1.7e9 + COLUMNS["time"], MARKS])
    pandas.DataFrame(board.T).to_csv("flow.csv")
    header = f"OpenBCI Raw EEG Data\nNumber of channels = 8\nSample Rate = {SFREQ}.0 Hz"
    np.savetxt("gui.txt", board[[*range(12), 22, 23]].T, "%.4f", ", ", header=header, comments="%")
    for trials in (load("flow.csv"), load("gui.txt")):
        assert (len(trials.channels), trials.sfreq, trials.unit) == (8, SFREQ, "uV")
        np.testing.assert_allclose(trials.x[:, :6], EXPECTED, atol=0.01)


@pytest.mark.parametrize(
    ("stated", "rate"),
    [
        ("1 kHz", 1000),
        ("0,128kHz", 128),
        ("1,000 Hz", 1000),
        ("1.024 Hz", 1024),
        ("128.000 Hz", 128),
    ],
)
def test_a_rate_as_people_write_it(stated, rate):
    write(dict(zip(CHANNELS, X[:, :50], strict=True)), above=[f"# Sampling rate: {stated}"])
    assert open_recording(Path("a.csv"), DatasetOptions()).sfreq == rate


SECONDS = ONSETS / SFREQ


@pytest.mark.parametrize(
    "times",
    [
        {"start_time": SECONDS - 2, "cue_onset": SECONDS},
        {"time_end": SECONDS + 4, "time_start": SECONDS},
        {"fixation.started": SECONDS - 2, "cue.started": SECONDS},
        {"response_time": SECONDS * 0 + 1, "onset (ms)": SECONDS * 1000},
        {"sample": ONSETS, "press_time": SECONDS + 3},
        {"trial_start": SECONDS - 2, "time": SECONDS},
        {"time": SECONDS, "imagery_time": SECONDS * 0 + 4},
        {"onset_sample": ONSETS, "onset": SECONDS},
        {"time_offset": SECONDS},
        {"latency": SECONDS},
        {"latency": ONSETS},
    ],
)
def test_a_cue_table_with_several_times(times):
    check(saved_signal(), train_cues=write(times | {"condition": NAMES}, "e.csv"))


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ({"start_time": SECONDS - 2, "arrow_time": SECONDS}, "start_time, arrow_time"),
        ({"when": SECONDS}, "no column of onsets.*when"),
    ],
)
def test_a_cue_table_whose_onsets_are_unclear_is_refused(times, words):
    with pytest.raises(InputError, match=words):
        load(saved_signal(), train_cues=write(times | {"label": NAMES}, "e.csv"))


def test_inspect_names_a_rival_source_but_not_one_that_agrees(command):
    write(COLUMNS | {"target": np.roll(MARKS, 100)})
    out = command("inspect", "a.csv").out
    assert "not from target" in out
    assert "dataset.label=marker" in out
    write(COLUMNS | {"target": 7 * MARKS})
    assert "dataset.label" not in command("inspect", "a.csv").out


def test_pooled_tasks_are_named_with_a_glob_that_parts_them(evaluate):
    Path("study/sub-01/eeg").mkdir(parents=True)
    for seed, task in enumerate(("imagery", "motion", "online")):
        signals.save(f"study/sub-01/eeg/sub-01_task-{task}_eeg.npz", signals.trials(seed))
    Path("study/dataset_description.json").write_text("{}")
    run = evaluate("dataset.train=study", "head=lda")
    assert "pools the tasks imagery, online" in run.out
    assert run.results["n_test"] == 96
    assert "executed movement: the task motion" in run.out
    glob = run.out.split("'")[1].replace("FOLDER", "study")
    assert evaluate(f"dataset.train={glob}", "head=lda").results["n_test"] == 48


def test_a_class_is_found_by_its_mne_tag():
    writers.raw(X, ONSETS, [f"imagery/{name}" for name in NAMES]).save("a_raw.fif")
    assert apply_classes(load("a_raw.fif"), ["right", "left"]).y.tolist() == (1 - Y).tolist()
