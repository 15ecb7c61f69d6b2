"""One recording, saved in every format, gives the same trials."""

import mne
import numpy as np
import pytest
import scipy.io

from bcinet import InputError
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from tests.support import writers
from tests.support.one_recording import (
    COLUMNS,
    EXPECTED,
    LINES,
    MARKS,
    NAMES,
    ONSETS,
    X,
    Y,
    check,
    load,
)
from tests.support.signals import CHANNELS, SFREQ


def epochs():
    raw = writers.raw(X, ONSETS, NAMES)
    return mne.Epochs(
        raw, *mne.events_from_annotations(raw), tmin=-1, tmax=4.5, baseline=None, preload=True
    )


@pytest.mark.parametrize("suffix", ["edf", "bdf", "vhdr", "set", "fif", "fif.gz"])
def test_continuous_formats_through_mne(tmp_path, suffix):
    raw, path = writers.raw(X, ONSETS, NAMES), tmp_path / f"a_raw.{suffix}"
    raw.save(path) if "fif" in suffix else raw.export(path)
    check(path)


def test_a_cropped_fif_keeps_its_cues_in_place(tmp_path):
    writers.raw(X, ONSETS, NAMES).crop(1).save(tmp_path / "a_raw.fif")
    check(tmp_path / "a_raw.fif")


@pytest.mark.parametrize("name", ["a-epo.fif", "plain.fif", "a.set"])
@pytest.mark.filterwarnings("ignore:This filename")
def test_epochs(tmp_path, name):
    (epochs().save if name.endswith("fif") else epochs().export)(tmp_path / name)
    assert check(tmp_path / name).tmin == 0


def test_gdf_knows_the_graz_codes_and_reveals_hidden_cues(tmp_path):
    starts = [(onset - SFREQ, 768) for onset in ONSETS]
    writers.gdf(
        tmp_path / "a.gdf", X, SFREQ, CHANNELS, [*starts, *zip(ONSETS, 769 + Y, strict=True)]
    )
    assert check(tmp_path / "a.gdf").classes == ("left_hand", "right_hand")
    writers.gdf(
        tmp_path / "b.gdf", X, SFREQ, CHANNELS, [*starts, *((onset, 783) for onset in ONSETS)]
    )
    with pytest.raises(InputError, match=r"only hidden cues.*dataset\.train_cues"):
        load(tmp_path / "b.gdf")
    np.savetxt(tmp_path / "labels.txt", Y + 1, "%d")
    check(tmp_path / "b.gdf", train_cues=str(tmp_path / "labels.txt"))


def test_a_stimulus_channel_gives_cues_and_other_sensors_stay_out(tmp_path):
    extra = np.vstack([X, X[0] * 3, MARKS * 1e6, np.arange(X.shape[1]) % 256, X[1] + 1])
    names, types = (
        [*CHANNELS, "EOG-left", "STI 014", "N", "Accel X"],
        ["eeg"] * 7 + ["stim", "eeg", "eeg"],
    )
    writers.raw(extra, [], [], names, types).save(tmp_path / "a_raw.fif")
    assert check(tmp_path / "a_raw.fif", events={1: "l", 2: "r"}).classes == ("l", "r")


def test_xdf(tmp_path):
    writers.xdf(tmp_path / "a.xdf", X, [0, *ONSETS], ["start", *NAMES])
    assert check(tmp_path / "a.xdf").unit == "uV"


def test_bids_folder(tmp_path):
    import mne_bids

    for subject in ("01", "02"):
        path = mne_bids.BIDSPath(subject, task="imagery", datatype="eeg", root=tmp_path / "study")
        mne_bids.write_raw_bids(
            writers.raw(X, ONSETS, NAMES),
            path,
            format="EDF",
            allow_preload=True,
            event_id={"left": 1, "right": 2},
        )
    check(tmp_path / "study")
    data_set = open_data_set(compose({"dataset.train": str(tmp_path / "study")}))
    assert data_set.subjects() == ["01", "02"]
    assert data_set.resolve("2") == "02"


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0), (0, 2, 1)])
def test_matlab_structs_with_axes_in_any_order(tmp_path, order):
    content = {
        "x": EXPECTED.transpose(order),
        "labels": Y + 1,
        "info": {"fs": SFREQ, "clab": np.array(CHANNELS, dtype=object)},
    }
    scipy.io.savemat(tmp_path / "old.mat", {"eeg": content}, do_compression=True)
    check(tmp_path / "old.mat")
    writers.matlab_v73(tmp_path / "new.mat", "eeg", {"x": content["x"], "y": Y, "srate": SFREQ})
    check(tmp_path / "new.mat", channels=CHANNELS)


def test_continuous_matlab_counts_samples_from_one(tmp_path):
    scipy.io.savemat(
        tmp_path / "a.mat",
        {"cnt": X.T, "mrk": {"pos": ONSETS + 1, "y": 2 * Y - 1}, "nfo": {"fs": SFREQ}},
    )
    check(tmp_path / "a.mat", named=False)


def test_ambiguous_matlab_files_ask(tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"a": EXPECTED, "b": EXPECTED, "y": Y, "fs": SFREQ})
    with pytest.raises(InputError, match=r"dataset\.signal"):
        load(tmp_path / "two.mat")
    check(tmp_path / "two.mat", named=False, signal="b")
    scipy.io.savemat(tmp_path / "square.mat", {"a": EXPECTED[:6], "y": Y[:6], "fs": SFREQ})
    with pytest.raises(InputError, match=r"dataset\.axes"):
        load(tmp_path / "square.mat")


EUROPEAN = [line.replace(",", ";").replace(".", ",") for line in LINES]
EVERY_ROW = np.full(X.shape[1], "rest", dtype="U5")
for onset, label in zip(ONSETS, NAMES, strict=True):
    EVERY_ROW[onset : onset + 4 * SFREQ] = label
TEXTS = {
    "plain": "\n".join(LINES).encode(),
    "european": "\r\n".join(["sep=;", *EUROPEAN]).encode("utf-8-sig"),
    "quoted commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN).encode(),
    "utf-16 tabs": "\r\n".join(LINES).replace(",", "\t").encode("utf-16"),
    "spaces": "\n".join(LINES).replace(",", "   ").encode(),
    "titles": "\n".join(
        ["Séance 3,,,,,,,", "# by the lab", "", *LINES[:900], ",,,,,,,", "", *LINES[900:], ""]
    ).encode("cp1252"),
    "commented header": "\n".join(["# " + LINES[0], *LINES[1:]]).encode(),
    "units row": "\n".join([LINES[0], "s," + "µV," * 6, *LINES[1:]]).encode(),
    "dashes under the header": "\n".join([LINES[0], "-," * 7, *LINES[1:]]).encode(),
    "first time missing": "\n".join(
        [LINES[0], "n/a," + LINES[1].partition(",")[2], *LINES[2:]]
    ).encode(),
    "label typed in another case": "\n".join(
        writers.table(COLUMNS | {"marker": np.array(["", "left", "right"])[MARKS]})
    )
    .replace("left", "Left", 1)
    .encode(),
    "label on every row": "\n".join(writers.table(COLUMNS | {"marker": EVERY_ROW})).encode(),
    "sparse names": "\n".join(
        writers.table(COLUMNS | {"marker": np.array(["", "left", "right"])[MARKS]})
    ).encode(),
    "milliseconds": "\n".join(writers.table(COLUMNS | {"time": COLUMNS["time"] * 1000})).encode(),
    "index column": "\n".join(writers.table({"": np.arange(X.shape[1])} | COLUMNS)).encode(),
}


@pytest.mark.parametrize("variant", TEXTS)
def test_text_as_spreadsheets_save_it(tmp_path, variant):
    (tmp_path / "a.csv").write_bytes(TEXTS[variant])
    check(tmp_path / "a.csv")


def test_text_without_a_header(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(LINES[1:]))
    check(tmp_path / "a.csv", named=False)


def test_trials_laid_end_to_end_with_labels_0_and_1(tmp_path):
    columns = dict(zip(CHANNELS, np.hstack(EXPECTED), strict=True)) | {"label": Y.repeat(4 * SFREQ)}
    (tmp_path / "a.csv").write_text("\n".join(writers.table(columns)))
    check(tmp_path / "a.csv", sfreq=SFREQ)


def test_a_table_of_epochs(tmp_path):
    epochs().to_data_frame().to_csv(tmp_path / "a.csv", index=False)
    check(tmp_path / "a.csv")


def test_openbci_and_brainflow(tmp_path):
    count, rng = X.shape[1], np.random.default_rng(0)
    stamps = 1.7e9 + np.arange(count) // 8 * 8 / SFREQ
    columns = {
        "Sample Index": np.arange(count) % 256.0,
        **{f"EXG Channel {i}": row for i, row in enumerate([*X, *X[:2] * 2])},
        **{f"Accel Channel {i}": rng.normal(size=count) for i in range(3)},
        **{f"Other {i}": rng.normal(size=count) for i in range(10)},
        "Timestamp": stamps,
        "Marker Channel": MARKS * 1.0,
    }
    clock = {"Timestamp (Formatted)": [f"2024-01-01 10:00:{i % 60:02}.000" for i in range(count)]}
    preamble = ["%OpenBCI Raw EXG Data", "%Number of channels = 8", f"%Sample Rate = {SFREQ} Hz"]
    (tmp_path / "gui.txt").write_text("\n".join(preamble + writers.table(columns | clock, ", ")))
    (tmp_path / "flow.csv").write_text("\n".join(writers.table(columns, "\t")[1:]))
    for name in ("gui.txt", "flow.csv"):
        trials = load(tmp_path / name)
        assert (trials.unit, trials.sfreq, trials.y.tolist(), len(trials.channels)) == (
            "uV",
            SFREQ,
            Y.tolist(),
            8,
        )
        np.testing.assert_allclose(trials.x[:, :6], EXPECTED, atol=0.01)


@pytest.mark.parametrize(
    "lines",
    [
        writers.table({"onset": ONSETS / SFREQ, "duration": [4] * 8, "trial_type": NAMES}, "\t"),
        writers.table({"sample": ONSETS, "label": NAMES}, ";"),
        writers.table({"a": ONSETS, "b": [0] * 8, "c": Y + 1}, " ")[1:],
    ],
)
def test_a_separate_table_of_events(tmp_path, lines):
    writers.raw(X, [], []).save(tmp_path / "a_raw.fif")
    (tmp_path / "events.txt").write_text("\n".join(lines))
    check(tmp_path / "a_raw.fif", train_cues=str(tmp_path / "events.txt"))


def test_a_cell_that_is_no_number_is_named_with_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join([*LINES[:700], "1,oops,0,0,0,0,0,0", *LINES[700:]]))
    with pytest.raises(InputError, match='line 701, column 2: "oops"'):
        load(tmp_path / "a.csv")


def test_a_code_at_every_trials_start_is_not_taken_for_a_class(tmp_path):
    writers.raw(X, [*ONSETS, *ONSETS - SFREQ], [*(Y + 1).astype(str), *["9"] * 8]).save(
        tmp_path / "a_raw.fif"
    )
    with pytest.raises(InputError, match=r"9 \(8\).*dataset\.events"):
        load(tmp_path / "a_raw.fif")


def test_a_moabb_data_set_of_ones_own(evaluate):
    results = evaluate(
        "dataset=moabb", "dataset.moabb=tests.support.moabb_sets.Noise", "subject=2", "head=lda"
    ).results
    assert (results["protocol"], results["classes"]) == ("holdout", ["left_hand", "right_hand"])
    assert results["n_test"] + results["n_dropped"] // 2 == 48


@pytest.mark.parametrize("onset", ["", "n/a", "about 2", "inf"])
def test_a_bad_first_onset_is_named_and_not_taken_for_a_heading(tmp_path, onset):
    (tmp_path / "a.csv").write_text("\n".join(LINES))
    rows = [f"{sample / SFREQ},{name}" for sample, name in zip(ONSETS, NAMES, strict=True)]
    (tmp_path / "cues.csv").write_text("\n".join(["onset,label", f"{onset},left", *rows]))
    with pytest.raises(InputError, match=r"the onset .* is not a number"):
        load(tmp_path / "a.csv", train_cues=str(tmp_path / "cues.csv"))


def write_onsets(path, seconds, header="onset,label", rest=""):
    path.write_text(
        "\n".join([header, *(f"{t},{n}{rest}" for t, n in zip(seconds, NAMES, strict=True))])
    )
    return str(path)


@pytest.mark.parametrize(("start", "origin"), [(0, 0), (12, 12), (1.7e9, 1.7e9), (1.7e9, 0)])
def test_onsets_follow_a_tables_clock_across_a_gap(tmp_path, start, origin):
    lines = writers.table(COLUMNS | {"time": COLUMNS["time"] + start})
    del lines[ONSETS[2] + 600 : ONSETS[2] + 740]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    check(tmp_path / "a.csv", train_cues=write_onsets(tmp_path / "e.csv", ONSETS / SFREQ + origin))


def test_trials_in_or_across_a_gap_are_dropped(tmp_path, evaluate):
    lines = list(LINES)
    del lines[ONSETS[7] - 50 : ONSETS[7] + 50], lines[ONSETS[2] + 150 : ONSETS[2] + 250]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    cues = write_onsets(tmp_path / "e.csv", ONSETS / SFREQ)
    run = evaluate("dataset.train=a.csv", f"dataset.train_cues={cues}", "head=lda")
    assert run.results["n_dropped"] == 2
    assert "skip ahead at 2 places" in run.out


def test_scattered_loss_is_named(tmp_path, command):
    (tmp_path / "a.csv").write_text("\n".join(line for i, line in enumerate(LINES) if i % 10 != 5))
    assert "10% of the samples were lost" in command("inspect", "a.csv").out


def test_a_cue_tables_label_column_is_never_guessed_among_several(tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(LINES))
    cues = write_onsets(tmp_path / "e.csv", ONSETS / SFREQ, "onset,hand,duration", ",4")
    check(tmp_path / "a.csv", train_cues=cues)
    write_onsets(tmp_path / "e.csv", ONSETS / SFREQ, "onset,hand,block", ",1")
    with pytest.raises(InputError, match=r"hand, block.*dataset\.label"):
        load(tmp_path / "a.csv", train_cues=cues)
    check(tmp_path / "a.csv", train_cues=cues, label="hand")


def test_zero_is_a_class_among_blanks_or_when_named(tmp_path):
    sparse = COLUMNS | {"marker": np.array(["", "0", "1"])[MARKS]}
    (tmp_path / "a.csv").write_text("\n".join(writers.table(sparse)))
    check(tmp_path / "a.csv")
    codes = np.select([EVERY_ROW == "left", EVERY_ROW == "right"], [0, 1], 9)
    (tmp_path / "b.csv").write_text("\n".join(writers.table(COLUMNS | {"marker": codes})))
    check(tmp_path / "b.csv", events={0: "left", 1: "right"})


def test_channels_that_only_count_can_be_named(tmp_path):
    header = ",".join(["time", *(f"EXG Channel {i}" for i in range(6)), "marker"])
    (tmp_path / "a.csv").write_text("\n".join([header, *LINES[1:]]))
    check(tmp_path / "a.csv", channels=CHANNELS)


def test_matlab_onsets_in_seconds_and_a_vector_of_times(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"eeg": X, "onsets": ONSETS / SFREQ, "y": Y, "fs": SFREQ})
    check(tmp_path / "a.mat", named=False)
    x = np.stack([X[:, onset - SFREQ : onset + 4 * SFREQ] for onset in ONSETS])
    times = 1000 * (np.arange(5 * SFREQ) / SFREQ - 1)
    scipy.io.savemat(tmp_path / "b.mat", {"data": x, "y": Y, "times": times})
    check(tmp_path / "b.mat", named=False)
