"""The rules for time, channels and cues, on files that need them and on files that do not."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from bcinet import InputError
from bcinet.io.cues import Cues, guess
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import delimited
from bcinet.io.rules.columns import from_column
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
    rows = np.arange(N) - (np.arange(N) % 20 == 1)
    assert "5% of its rows repeat" in notes(from_table(eeg(X[:, rows])))
    assert "repeat" not in notes(from_table(eeg(cases.whole(X / 4))))


SHORT = 4000
DOUBLED = {
    "each": np.arange(2 * SHORT) // 2,
    "half": np.arange(SHORT).repeat(np.random.default_rng(0).integers(1, 3, SHORT)),
    "the later half": np.arange(SHORT).repeat(1 + (np.arange(SHORT) > SHORT / 2)),
}


def assert_read_once(recording):
    assert (recording.sfreq, onsets(recording.cues())) == (128, CUES[CUES < SHORT].tolist())
    np.testing.assert_allclose(recording.signal, X[:, :SHORT], atol=1e-4)


@pytest.mark.parametrize("head", [(), ("# fs 128",)])
@pytest.mark.parametrize("delay", [0, 2e-4])
@pytest.mark.parametrize("which", DOUBLED)
def test_rows_that_were_logged_twice_are_read_once(which, delay, head):
    rows = DOUBLED[which]
    again = np.diff(rows, prepend=-1) == 0
    # Each event is noted on the last copy of its row.
    marks = MARKS[rows] * ~np.r_[again[1:], False]
    columns = {"time": rows / 128 + delay * again, **eeg(X[:, rows]), "marker": marks}
    assert_read_once(from_table(columns, head))


def test_without_times_a_counter_or_the_mains_shows_rows_that_were_logged_twice():
    rows = DOUBLED["each"]
    columns = eeg(X[:, rows]) | {"marker": MARKS[rows]}
    assert_read_once(from_table({"counter": rows % 256, **columns}))
    assert from_table(eeg((X + hum(50 / 128))[:, rows])).signal.shape == (3, SHORT)
    with pytest.raises(InputError, match=r"50% of the rows of a\.csv repeat"):
        from_table(columns)


@pytest.mark.parametrize("stamped", ["anew", "alike"])
def test_rows_that_stand_in_for_lost_samples_stay(stamped):
    rows = np.arange(N) - (np.arange(N) % 4 == 1)
    stamps = (rows if stamped == "alike" else np.arange(N)) / 128
    recording = from_table({"time": stamps, **eeg(X[:, rows])})
    assert (recording.sfreq, recording.signal.shape) == (128, X.shape)


@pytest.mark.parametrize("stated", [("# fs 250",), ()])
@pytest.mark.parametrize("burst", [1, 30, 120])
def test_jitter_does_not_move_a_short_files_rate(burst, stated):
    packets = np.arange(2000) // burst
    for seed in range(4):
        delays = np.random.default_rng(seed).uniform(0, 0.09, 2000)[packets]
        stamps = 1.7e9 + np.maximum.accumulate((packets + 1) * burst / 250 + delays)
        assert from_table({"time": stamps, **eeg(X[:, :2000])}, stated).sfreq == 250
    assert from_table({"time": stamps, **eeg(X[:, :2000])}, ("# fs 500",)).sfreq == 250


def test_samples_that_waited_at_the_start_do_not_move_the_rate():
    stamps = 1.7e9 + (np.arange(2000) / 128).clip(1.5)
    recording = from_table({"time": stamps, **eeg(X[:, :2000])})
    assert (recording.sfreq, notes(recording)) == (128, "")


def test_a_column_of_durations_holds_no_cues():
    durations = cases.marks(N, CUES, 4 + Y)
    assert not from_table(eeg() | {"Event Duration (s)": durations, "rt": durations}).cues().codes


def test_a_label_with_a_space_in_a_table_of_spaces_is_refused_or_quoted():
    names = np.array(["left hand", "left foot"])
    columns = eeg() | {"label": cases.marks(N, CUES, names[Y], 448, "no task")}
    Path("a.txt").write_text("\n".join(writers.table(columns, " ")))
    with pytest.raises(InputError, match="within its labels"):
        opened("a.txt", sfreq=128)
    columns["label"] = [f'"{label}"' for label in columns["label"]]
    Path("a.txt").write_text("\n".join(writers.table(columns, " ")))
    assert set(opened("a.txt", sfreq=128).cues().codes) == set(names)


def test_the_ends_of_each_run_are_no_classes():
    codes = [code for run in np.split(Y + 1, 3) for code in ("100", *map(str, run), "200")]
    assert list(guess([Cues(codes, np.arange(len(codes)))])) == ["1", "2"]
    rare = np.random.default_rng(0).permutation(["1"] * 20 + ["2"] * 20 + ["3"] * 4).tolist()
    assert list(guess([Cues(rare, np.arange(len(rare)))])) == ["1", "2", "3"]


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
def test_markers_past_the_end_are_dropped(suffix, evaluate):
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
    results = evaluate("dataset=files", f"dataset.train={path}", "head=lda").results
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
    assert "named Vertex" in notes(recording)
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
    assert recording.others == {"Cz": "marked bad"}
    assert "states 256 Hz" in notes(recording)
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
    assert delimited.parse(cell, mark) == value


@pytest.mark.parametrize("stray", ["", "x", "right", "LEFT ", "0"])
def test_a_stray_cell_is_no_cue(stray):
    labels = cases.marks(N, CUES, cases.SIDES[Y].astype("U6"), 448, "rest")
    labels[CUES[Y == 0][2] + 100] = stray
    cues = from_column(labels, None, None, "label")
    assert cues.samples[np.array(cues.codes) != "rest"].tolist() == CUES.tolist()


@pytest.mark.parametrize(("rest", "offset"), [(0, 0), (255, 0), (0xFF00, 0xFF00)])
def test_a_triggers_resting_level_is_no_cue(rest, offset):
    cues = from_column(cases.marks(N, CUES, Y + 1 + offset, 5, rest), None, None, "Status")
    assert (cues.codes, cues.samples.tolist()) == (list(map(str, Y + 1)), CUES.tolist())


def test_every_cue_is_accounted_for(evaluate):
    cues, codes = [*CUES, CUES[3], CUES[5]], cases.SIDES[[*Y, Y[3], 1 - Y[5]]]
    writers.raw(X, cues, codes, cases.NAMES).save("a_raw.fif", verbose="ERROR")
    run = evaluate("dataset=files", "dataset.train=a_raw.fif", "head=lda")
    assert run.results["n_test"] == 23
    assert "2 cues came at once" in run.out
    assert [item["reason"] for item in run.results["dropped"]] == ["cues of two classes at once"]


def onsets(cues):
    return [int(s) for s, code in zip(cues.samples, cues.codes, strict=True) if code != "rest"]


@pytest.mark.parametrize("width", [1, 448])
@pytest.mark.parametrize("rest", [-1, 9])
def test_zero_is_a_class_where_another_value_is_the_background(rest, width):
    cues = from_column(cases.marks(N, CUES, Y, width, rest), None, None, "label")
    assert (cues.codes, onsets(cues)) == (list(map(str, Y)), CUES.tolist())


@pytest.mark.parametrize(
    ("width", "start", "stop", "value"),
    [(25, 0, 2, 1), (12, 4, 7, 0), (448, 200, 205, 0), (448, 200, 210, 11)],
    ids=["slow step", "bounce", "gap", "button"],
)
def test_a_brief_interruption_makes_no_second_cue(width, start, stop, value):
    column = cases.marks(N, CUES, 2 * Y + 1, width)
    for cue in CUES[Y == 1][::2]:
        column[cue + start : cue + stop] = value
    cues = from_column(column, None, None, "trigger")
    assert (cues.codes, onsets(cues)) == (list(map(str, 2 * Y + 1)), CUES.tolist())


def test_short_gaps_between_all_trials_part_them():
    column = np.tile(np.arange(402) < 400, len(Y)) * (Y + 1).repeat(402)
    assert from_column(column, None, None, "label").codes == list(map(str, Y + 1))


@pytest.mark.parametrize(
    "others", [["left_end"] * 12, ["RightStop"] * 12, ["99"] * 2], ids=lambda others: others[0]
)
def test_ends_are_no_classes(others):
    codes = [*cases.SIDES[Y], *others]
    assert list(guess([Cues(codes, np.arange(len(codes)))])) == ["left", "right"]


def test_rows_that_were_saved_twice_are_left_out_or_named():
    rows = np.concatenate([np.arange(max(0, s - 30), min(N, s + 128)) for s in range(0, N, 128)])
    columns = eeg(X[:, rows]) | {"marker": MARKS[rows]}
    recording = from_table({"time": rows / 128, **columns}, head=())
    assert (recording.sfreq, onsets(recording.cues())) == (128, CUES.tolist())
    assert "repeat an earlier stretch" in notes(from_table(columns))


@pytest.mark.parametrize("name", ["Counter", "timestamp"])
@pytest.mark.parametrize("top", [256, 10**6])
def test_a_counter_shows_a_dropout(name, top):
    counter = (np.arange(N) + 100 * (np.arange(N) >= 5000)) % top
    assert from_table({name: counter, **eeg()}).breaks == [5000]


@pytest.mark.parametrize("fill", ["zeros", "held"])
def test_a_dropout_that_was_filled_in_counts_as_missing(fill):
    x = X.copy()
    x[:, 1000:1200] = 0 if fill == "zeros" else x[:, 1000:1001]
    x[:, -60:] = 0
    missing = np.isnan(from_table(eeg(x)).signal).all(0)
    assert np.flatnonzero(missing).tolist() == list(range(1000, 1200))


def test_frequent_dropouts_are_breaks():
    rows = np.flatnonzero(np.arange(N) % 256 < 200)
    breaks = from_table({"time": rows / 128, **eeg(X[:, rows])}).breaks
    assert breaks == list(range(200, len(rows), 200))


def test_stamps_in_ticks_and_stamps_at_a_usual_rate_give_the_rate():
    ticks = 638_400_000_000_000_000 + 40_000 * np.arange(N)
    assert from_table({"time": ticks, **eeg()}, head=()).sfreq == 250
    jittered = np.arange(N) / 125 + np.random.default_rng(0).normal(0, 0.003, N)
    assert from_table({"time": jittered, **eeg()}).sfreq == 125


@pytest.mark.parametrize("name", ["Ch9", "65", "FDI_L", "1-EXG1", "E1-M2", "Chin"])
def test_a_spare_input_among_electrodes_stays_out(name):
    noise = np.random.default_rng(1).normal(0, 6, N)
    assert from_table(eeg() | {name: noise}).names == cases.NAMES


def test_eeglabs_numbered_splice_and_a_field_that_holds_the_class():
    events = [{"type": 1, "latency": c + 1.0, "side": s} for c, s in zip(CUES, Y, strict=True)]
    splice = {"type": -99, "latency": 3000.5, "side": np.zeros(0)}
    cases.eeglab(Path("a.set"), X, cases.NAMES, [*events, splice])
    recording = opened("a.set", label="side")
    assert (recording.cues().codes, recording.breaks) == (list(map(str, Y)), [3000])


@pytest.mark.parametrize("row", [1, 900])
@pytest.mark.parametrize("error", ["#VALUE!", "#DIV/0!", "#####"])
def test_a_spreadsheets_error_starts_no_comment(error, row):
    lines = writers.table(eeg(X[:, :1000]))
    lines[row] = error + lines[row][lines[row].index(",") :]
    Path("a.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {row + 1}, column 1"):
        opened("a.csv")


def test_measured_values_are_no_classes():
    assert not guess([Cues([f"0.{400 + n // 2}" for n in range(24)])])
    assert list(guess([Cues(["0.5", "1.5"] * 12)])) == ["0.5", "1.5"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("start", ["€", "°,µV", "Füße", "1\u00a0234"])
def test_text_is_read_in_its_encoding_wherever_the_sniffing_ends(start, encoding, monkeypatch):
    text = f"{start}\n" + "é,1.5,€\n" * 9
    Path("a.txt").write_text(text, encoding)
    for sniffed in (16, 18, 20, 22, 2**20):
        monkeypatch.setattr(delimited, "_BYTES_SNIFFED", sniffed)
        with delimited.open_text(Path("a.txt")) as file:
            assert file.read() == text


def test_text_in_another_code_page_keeps_its_labels_apart():
    Path("a.txt").write_text("左手\n右手\n", "shift_jis")
    with delimited.open_text(Path("a.txt")) as file:
        assert len(set(file)) == 2
