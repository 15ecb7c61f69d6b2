"""Sets 2a and 2b, from files written here in both published layouts, with a mark at each cue."""

import numpy as np
import pytest
import scipy.io

from bcinet import InputError
from bcinet.config import compose
from bcinet.config.data_sets import open_data_set
from bcinet.trials import continuous
from bcinet.values import Interval
from tests.support import writers

MARK = 80.0
NAMES_2A = ["EEG-Fz", *(f"EEG-{i}" for i in range(21)), "EOG-left", "EOG-central", "EOG-right"]
CLASSES = ["left hand", "right hand", "feet", "tongue"]


def make_run(seed, channels, delay, classes):
    rng = np.random.default_rng(seed)
    x, starts = rng.normal(0, 5, (channels, 17000)), 250 + 2000 * np.arange(8)
    y = rng.permutation(8) % classes + 1
    x[y - 1, starts + delay] = MARK
    return x, starts, y, np.arange(8) == 2


def write_bnci(folder, stem, channels=25, delay=500, classes=4, calibration=3):
    folder.mkdir(exist_ok=True)
    runs = {
        part: [make_run([ord(part), i], channels, delay, classes) for i in range(2)]
        for part in "TE"
    }
    for part, written in runs.items():
        empty = [(np.zeros((channels, 500)), [], [], [])] * calibration
        writers.bnci(folder / f"{stem}{part}.mat", empty + written, CLASSES[:classes])
    return runs


def write_gdf(path, runs, names, delay, labels=None):
    """Runs lie 100 missing samples apart. With `labels`, cues are hidden and go to that file."""
    gap, events = np.full((len(names), 100), np.nan), []
    for number, (_, starts, y, flags) in enumerate(runs):
        offset = number * 17100
        events += [
            (offset, 32766),
            *((offset + s, 768) for s in starts),
            *((offset + s, 1023) for s in starts[flags]),
        ]
        events += [
            (offset + s + delay, 783 if labels else 768 + label)
            for s, label in zip(starts, y, strict=True)
        ]
    path.parent.mkdir(exist_ok=True)
    writers.gdf(
        path, np.hstack([part for run in runs for part in (run[0], gap)]), 250, names, events
    )
    if labels:
        labels.parent.mkdir(exist_ok=True)
        scipy.io.savemat(labels, {"classlabel": np.concatenate([run[2] for run in runs])[:, None]})


def load(tmp_path, name, subject):
    data_set = open_data_set(
        compose({"dataset": name, "data_dir": str(tmp_path), "download": False})
    )
    data_set.inputs(data_set.resolve(subject))
    return data_set.load(data_set.resolve(subject), Interval(0, 4))


def check_marks(trials, runs):
    assert trials.y.tolist() == [label - 1 for run in runs for label in run[2]]
    np.testing.assert_allclose(
        trials.x[np.arange(len(trials)), trials.y, trials.sample(0)], MARK, atol=0.01
    )
    assert np.flatnonzero(trials.flagged).tolist() == [2 + 8 * i for i in range(len(runs))]
    assert len(set(trials.run)) == len(runs)
    assert trials.unit == "uV"


@pytest.mark.parametrize(("subject", "calibration"), [("A03", 3), ("04", 1)])
def test_2a_bnci_form(tmp_path, subject, calibration):
    runs = write_bnci(tmp_path / "bci4_2a", f"A0{subject[-1]}", calibration=calibration)
    train, test = load(tmp_path, "bci4_2a", subject)
    check_marks(train, runs["T"])
    check_marks(test, runs["E"])
    assert len(train.channels) == 22
    assert train.channels[7:12:2] == ("C3", "Cz", "C4")


@pytest.mark.parametrize("labels", ["A01E.mat", "true_labels/A01E.mat"])
def test_2a_gdf_form_equals_the_bnci_form(tmp_path, labels):
    (tmp_path / "other").mkdir()
    runs, folder = write_bnci(tmp_path / "other" / "bci4_2a", "A01"), tmp_path / "bci4_2a"
    write_gdf(folder / "A01T.gdf", runs["T"], NAMES_2A, 500)
    write_gdf(folder / "A01E.gdf", runs["E"], NAMES_2A, 500, folder / labels)
    for part, from_gdf, expected in zip(
        "TE", load(tmp_path, "bci4_2a", "1"), load(tmp_path / "other", "bci4_2a", "1"), strict=True
    ):
        check_marks(from_gdf, runs[part])
        np.testing.assert_allclose(from_gdf.x, expected.x, atol=0.01)
    (folder / labels).unlink()
    with pytest.raises(InputError, match=r"A01E\.mat is missing.*true labels"):
        load(tmp_path, "bci4_2a", "1")


def test_moabb_cuts_the_same_samples(tmp_path, monkeypatch):
    import mne
    from moabb.datasets import BNCI2014_001
    from moabb.datasets.bnci import bnci_2014

    write_bnci(tmp_path / "bci4_2a", "A01")
    monkeypatch.setattr(
        bnci_2014, "data_path", lambda url, *_: [str(tmp_path / "bci4_2a" / url[-8:])]
    )
    expected = []
    for raw in bnci_2014._load_data_001_2014(1)["0train"].values():
        start, stop = BNCI2014_001().interval
        epochs = mne.Epochs(
            raw, mne.find_events(raw), tmin=start, tmax=stop, baseline=None, picks="eeg"
        )
        expected.append(epochs.get_data(units="uV")[..., :1000])
    read = load(tmp_path, "bci4_2a", "1").train
    np.testing.assert_allclose(read.crop(0, 4).x, np.concatenate(expected), atol=1e-4)
    assert list(read.channels) == epochs.ch_names


def test_2b_in_both_forms(tmp_path):
    runs = write_bnci(tmp_path / "bci4_2b", "B01", 6, 750, 2, calibration=0)
    train, test = load(tmp_path, "bci4_2b", "B01")
    check_marks(train, runs["T"])
    assert train.channels == ("C3", "Cz", "C4")
    assert not set(train.session) & set(test.session)

    days, names = (
        [make_run(day, 6, 750, 2) for day in range(5)],
        ["EEG:C3", "EEG:Cz", "EEG:C4", "EOG:1", "EOG:2", "EOG:3"],
    )
    for day, run in enumerate(days, start=1):
        path = tmp_path / "bci4_2b" / f"B020{day}{'TE'[day > 3]}.gdf"
        write_gdf(path, [run], names, 750, path.with_suffix(".mat") if day > 3 else None)
    train, test = load(tmp_path, "bci4_2b", "2")
    check_marks(train, days[:3])
    check_marks(test, days[3:])


def test_without_a_dataset_2a_is_used_where_it_is_on_disk(tmp_path, train, command):
    write_bnci(tmp_path / "bci4_2a", "A03")
    run = train(f"data_dir={tmp_path}", "subject=3", "head=lda")
    assert (run.results["dataset"], run.results["n_test"]) == (
        "bci4_2a",
        16,
    )
    assert "SIMULATED" not in run.out
    command("train", f"data_dir={tmp_path}", "subject=2").refused("A02T.mat is missing")


def test_a_label_file_in_place_of_the_signals_is_named(tmp_path):
    write_bnci(tmp_path / "bci4_2a", "A01")
    scipy.io.savemat(tmp_path / "bci4_2a" / "A01E.mat", {"classlabel": [1, 2]})
    with pytest.raises(InputError, match=r"A01E\.mat is not the data set's file"):
        load(tmp_path, "bci4_2a", "1")


@pytest.mark.parametrize("form", ["bnci", "gdf"])
def test_2as_continuous_runs_have_their_imagery_at_the_cues(tmp_path, form):
    runs = write_bnci(tmp_path / ("bci4_2a" if form == "bnci" else "other"), "A01")
    if form == "gdf":
        write_gdf(tmp_path / "bci4_2a/A01T.gdf", runs["T"], NAMES_2A, 500)
        write_gdf(
            tmp_path / "bci4_2a/A01E.gdf", runs["E"], NAMES_2A, 500, tmp_path / "bci4_2a/A01E.mat"
        )
    data_set = open_data_set(
        compose({"dataset": "bci4_2a", "data_dir": str(tmp_path), "download": False})
    )
    for part in data_set.continuous(data_set.resolve("1")):
        names = list(part[0].classes.values())
        item = [
            continuous.as_run(cued, dict(zip(names, names, strict=True)), None) for cued in part
        ]
        trials = [(run, trial) for run in item for trial in run.trials]
        marks = [run.signal[names.index(t.name), round(t.start * 250)] for run, t in trials]
        np.testing.assert_allclose(marks, [MARK] * 16, atol=0.01)
        np.testing.assert_allclose([trial.stop - trial.start for _, trial in trials], 4)
