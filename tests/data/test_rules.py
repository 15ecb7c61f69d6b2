"""The rules for time, channels and cues, on files that need them and on files that do not."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from bcinet import InputError
from bcinet.data.opening import open_recording
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import numbers
from bcinet.data.rules.columns import from_column
from tests.support import cases, writers

X, CUES, Y = cases.recording()
N = X.shape[1]
MARKS = cases.marks(N, CUES, Y + 1)


def opened(name, **options):
    return open_recording(Path(name), DatasetOptions(**options))


def from_table(columns, head=("# fs 128",), **options):
    Path("a.csv").write_text("\n".join([*head, *writers.table(columns)]))
    return opened("a.csv", **options)


def eeg(x=X):
    return dict(zip(cases.NAMES, x, strict=True))


def hum(cycles):
    return 30 * np.sin(2 * np.pi * cycles * np.arange(N))


def notes(recording):
    return " ".join(recording.doubts())


@pytest.mark.parametrize("burst", [1, 12, 64])
def test_stamps_that_jitter_in_bursts_show_no_break(burst):
    delays = np.random.default_rng(0).exponential(0.004, N // burst + 1)[np.arange(N) // burst]
    stamps = 1.7e9 + (np.arange(N) // burst + 1) * burst / 128 + delays
    recording = from_table({"time": stamps, **eeg(), "marker": MARKS}, head=())
    assert (recording.sfreq, recording.breaks) == (128, [])


def test_a_stall_that_catches_up_is_no_break():
    stamps = np.arange(N) / 128
    stamps[5000:5100] = stamps[5100]
    assert from_table({"time": 1.7e9 + stamps, **eeg()}).breaks == []


def test_the_mains_line_questions_a_stated_rate():
    assert not notes(from_table(eeg(X + hum(50 / 128))))
    assert "if the rate were 160" in notes(from_table(eeg(X + hum(50 / 160))))


def test_rounding_in_a_stop_band_is_no_hum():
    x = sosfiltfilt(butter(8, [7, 25], "bandpass", fs=250, output="sos"), X) + 1e-7 * hum(0.4)
    np.savez("a.npz", X=x, sfreq=250)
    assert "hums" not in notes(opened("a.npz"))


def test_rows_that_repeat_are_counted():
    assert "50% of its rows repeat" in notes(from_table(eeg(X[:, np.arange(N) // 2])))
    assert "repeat" not in notes(from_table(eeg(cases.whole(X / 4))))


def test_a_sample_beyond_any_amplifier_counts_as_missing():
    x = X + 1e5
    x[1, 700] = 1e30
    assert np.argwhere(np.isnan(from_table(eeg(x)).signal)).tolist() == [[1, 700]]


def test_markers_that_step_back_with_the_signal_are_placed():
    stamps = 1000 + np.arange(N) / 128 - 40 * (np.arange(N) >= 7800)
    streams = cases.eeg_stream(X, 128, stamps), cases.marker_stream(stamps[CUES], cases.SIDES[Y])
    cases.xdf(Path("a.xdf"), streams)
    assert opened("a.xdf").cues().samples.tolist() == CUES.tolist()


@pytest.mark.parametrize("suffix", ["vhdr", "edf", "set"])
def test_markers_past_the_end_are_dropped(suffix, train):
    path, late, sides = Path(f"a.{suffix}"), N + 500, cases.SIDES[Y]
    if suffix == "vhdr":
        writers.raw(X, CUES, sides, cases.NAMES).export(path, verbose="ERROR")
        with Path("a.vmrk").open("a") as file:
            file.write(f"Mk99=Comment,left,{late},1,0\n")
    elif suffix == "edf":
        cases.edf(path, X, 128, cases.NAMES, list(zip(CUES / 128, sides, strict=True)))
        end = b"+121\x14\x14\0"
        note = b"+130\x14left\x14\0"
        path.write_bytes(path.read_bytes().replace(end + bytes(len(note)), end + note))
    else:
        pairs = [*zip(CUES, sides, strict=True), (late, "left")]
        cases.eeglab(path, X, cases.NAMES, [{"type": s, "latency": c + 1.0} for c, s in pairs])
    results = train("dataset=files", f"dataset.train={path}", "head=lda").results
    assert results["n_test"] == 24
    assert [item["reason"] for item in results["dropped"]] == [
        "cut short by the end of the recording"
    ]


@pytest.mark.parametrize(
    ("width", "rate", "first", "last"),
    # Cyton, Cyton with Daisy, Ganglion, Ganglion WiFi, Galea and Muse, from BrainFlow's tables.
    [
        (24, 250, 1, 8),
        (32, 125, 1, 16),
        (15, 200, 1, 4),
        (25, 1600, 1, 4),
        (29, 250, 9, 24),
        (8, 256, 1, 4),
    ],
)
def test_brainflow_boards(width, rate, first, last):
    rows = np.random.default_rng(0).normal(0, 20, (width, 3000)).round(3)
    rows[0], rows[-2], rows[-1] = np.arange(3000) % 256, 1.7e9 + np.arange(3000) / rate, 0
    np.savetxt("a.csv", rows.T, "%.6f", "\t")
    recording = opened("a.csv")
    assert recording.sfreq == rate
    np.testing.assert_allclose(recording.signal, rows[first : last + 1], atol=1e-4)


def test_an_unknown_name_is_eeg_only_if_it_behaves_so():
    noise = np.random.default_rng(1).normal(0, 6, (2, N))
    recording = from_table(
        eeg() | {"Vertex": X[0] + noise[0], "Glove": noise[1], "Mode": 0 * MARKS}
    )
    assert recording.names == [*cases.NAMES, "Vertex"]
    assert list(recording.others) == ["Glove", "Mode"]
    assert opened("a.csv", channels=("C3", "Glove")).names == ["C3", "Glove"]


def test_a_decoders_channel_stays_in_however_it_behaves_on_another_day(train, command):
    noise = np.random.default_rng(1).normal(0, 6, N)
    from_table(eeg() | {"Vertex": X[0] + noise, "marker": MARKS})
    run = train("dataset=files", "dataset.train=a.csv", "head=lda")
    from_table(eeg() | {"Vertex": noise, "marker": MARKS})
    assert command("predict", run.folder / "decoder.pt", "a.csv").status == 0


def test_the_nearest_bids_sidecar_counts():
    path = Path("set/sub-1/eeg/sub-1_task-mi_eeg.edf")
    cases.edf(path, X, 128, cases.NAMES)
    for name, bad in (("task-mi", "C3"), ("sub-1/sub-1_task-mi", "Cz"), ("task-other", "C4")):
        status = ["bad" if channel == bad else "good" for channel in cases.NAMES]
        cases.table(Path(f"set/{name}_channels.tsv"), ["name\tstatus"], [cases.NAMES, status], "\t")
    Path("set/task-mi_eeg.json").write_text(json.dumps({"SamplingFrequency": 256}))
    recording = opened(path)
    assert recording.others == {"Cz": "marked bad"} and "states 256 Hz" in notes(recording)
    Path("set/task-mi_eeg.json").write_text("{")
    with pytest.raises(InputError, match=r"task-mi_eeg\.json could not be read as a BIDS sidecar"):
        opened(path)


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("4,201.3", ".", 4201.3),
        ("4.201,3", ",", 4201.3),
        ("4\u202f201,3", ",", 4201.3),
        ("4'201.3", ".", 4201.3),
        ("(12.5)", ".", -12.5),
        ("1,5E+03", ",", 1500),
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("12 uV", ".", None),
    ],
)
def test_numbers_as_spreadsheets_save_them(cell, mark, value):
    assert numbers.parse(cell, mark) == value


@pytest.mark.parametrize("stray", ["", "x", "right", "LEFT ", "0"])
def test_a_stray_cell_is_no_cue(stray):
    labels = cases.marks(N, CUES, cases.SIDES[Y].astype("U6"), 448, "rest")
    labels[CUES[Y == 0][2] + 100] = stray
    found = from_column(labels, None, None, "label")
    assert found.samples[np.array(found.codes) != "rest"].tolist() == CUES.tolist()


@pytest.mark.parametrize(("rest", "offset"), [(0, 0), (255, 0), (0xFF00, 0xFF00)])
def test_a_triggers_resting_level_is_no_cue(rest, offset):
    found = from_column(cases.marks(N, CUES, Y + 1 + offset, 5, rest), None, None, "Status")
    assert (found.codes, found.samples.tolist()) == (list(map(str, Y + 1)), CUES.tolist())


def test_every_cue_is_accounted_for(train):
    cues, codes = [*CUES, CUES[3], CUES[5]], cases.SIDES[[*Y, Y[3], 1 - Y[5]]]
    writers.raw(X, cues, codes, cases.NAMES).save("a_raw.fif", verbose="ERROR")
    run = train("dataset=files", "dataset.train=a_raw.fif", "head=lda")
    assert run.results["n_test"] == 23 and "2 cues came on another's sample" in run.out
    assert [item["reason"] for item in run.results["dropped"]] == [
        "cues of two classes on one sample"
    ]
