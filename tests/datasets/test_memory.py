"""read_trials, and the data set over trials in memory."""

import doctest
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest

import bcinet.trials
from bcinet import InputError
from bcinet.datasets import InMemory, memory, read_trials
from bcinet.datasets.base import load_subject, usable
from bcinet.datasets.files import Files
from bcinet.io.options import DatasetOptions
from bcinet.progress import collected
from bcinet.trials import USUAL_EXTENT, USUAL_WINDOW
from bcinet.values import Interval
from tests.support import signals, writers
from tests.support.signals import CHANNELS, SFREQ

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, ONSETS, Y = signals.continuous(count=12)


def damaged_raw():
    """Trial 1 lacks samples in its window and trial 2 after it. The file ends 4 s into the last."""
    x = X[:, : ONSETS[-1] + 4 * SFREQ].copy()
    x[2, ONSETS[1] + 2 * SFREQ] = x[0, ONSETS[2] + round(3.5 * SFREQ)] = np.nan
    return writers.raw(x, ONSETS, np.array(["left", "right"])[Y])


def screened(data_set, window=USUAL_WINDOW):
    return usable(load_subject(data_set, "1", USUAL_EXTENT), window, data_set)


def in_memory(train, test=None, **options):
    return InMemory.of(train, test, DatasetOptions(**options))


@pytest.fixture
def fif():
    damaged_raw().save("a_raw.fif", verbose="ERROR")
    return Path("a_raw.fif")


@pytest.mark.parametrize("module", [memory, bcinet.trials])
def test_the_examples_run(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed


def test_the_callers_arrays_may_change_after_a_run(fif):
    given = read_trials(fif)
    x, y = given.X.copy(), given.y.copy()
    split = load_subject(in_memory(given, given), "1", USUAL_EXTENT)
    given.X[:] = given.y[:] = 0
    for part in split:
        np.testing.assert_array_equal(part.X, x)
        np.testing.assert_array_equal(part.y, y)


def test_trials_are_whole_and_labelled_and_each_loss_is_a_warning(fif):
    with pytest.warns(UserWarning) as caught:
        trials = read_trials(fif)
    assert [str(warning.message) for warning in caught] == [
        "Dropped 1 trial (1): missing or saturated samples.",
        "Samples outside 0.5-3 s are missing, and are bridged, in these trials: 2, 11.",
    ]
    assert {warning.filename for warning in caught} == {__file__}
    assert (trials.classes, trials.ch_names) == (("left", "right"), list(CHANNELS))
    assert (trials.sfreq, trials.tmin, trials.X.shape) == (SFREQ, -0.5, (11, 6, 5 * SFREQ))
    assert trials.y.tolist() == np.delete(Y, 1).tolist()
    assert np.isfinite(trials.X).all()
    start = ONSETS[0] - SFREQ // 2
    np.testing.assert_allclose(trials.X[0], 1e-6 * X[:, start : start + 5 * SFREQ], rtol=1e-5)


@pytest.mark.parametrize("window", [USUAL_WINDOW, Interval(1, 3.8), Interval(0.5, 4.4)])
@pytest.mark.parametrize("source", [read_trials, lambda path: mne.io.read_raw(path, verbose=40)])
def test_a_run_gets_from_memory_what_it_gets_from_the_file(fif, window, source):
    expected = screened(Files("files", DatasetOptions(train=(str(fif),)), Path(), False), window)
    trials = screened(in_memory(source(fif)), window).train
    assert sorted(trials.dropped) == sorted(expected.train.dropped)
    for name in ("x", "y", "number", "run"):
        np.testing.assert_array_equal(getattr(trials, name), getattr(expected.train, name))


@pytest.mark.parametrize("keys", [{}, {"head": "lda", "window": "1-3.8"}])
def test_evaluate_gives_on_the_trials_what_it_gives_on_their_files(fif, keys):
    x, onsets, y = signals.continuous(seed=1, count=8)
    writers.raw(x, onsets, np.array(["left", "right"])[y]).save("b_raw.fif", verbose="ERROR")
    files = fif, Path("b_raw.fif")
    for name, parts in (("files", files), ("memory", map(read_trials, files))):
        bcinet.evaluate(*parts, **keys).save(name)
    expected = signals.stored_probabilities(Path("files/predictions.csv"))
    assert len(expected) == 8
    np.testing.assert_array_equal(
        signals.stored_probabilities(Path("memory/predictions.csv")), expected
    )


def test_paths_may_be_globs_lists_folders_or_name_a_subject():
    Path("all").mkdir()
    for number in (1, 2):
        signals.save(f"all/s{number}.npz", signals.trials(number, count=4 * number))
    for path in ("all", Path("all"), "all/s?.npz", Path("all").iterdir(), ["all/s1.npz", "all/*"]):
        assert len(read_trials(path)) == 12
    assert len(read_trials("all/s${subject}.npz", subject=2)) == 8
    with pytest.warns(UserWarning, match="Subject 1 is read. Choose another with subject: 1, 2"):
        assert len(read_trials("all/s${subject}.npz")) == 4
    assert read_trials("all", days=["mon", "tue"]).day.tolist() == ["mon"] * 4 + ["tue"] * 8


@pytest.mark.parametrize(
    ("path", "keys", "words"),
    [
        ("a.npz", {"sfrq": 3}, "no key sfrq. Did you mean sfreq?"),
        ("a.npz", {"test": "a.npz"}, "no key test."),
        ("a.npz", {"sfreq": -1}, "^sfreq=-1 "),
        ("a.npz", {"resample": 1e9}, "^resample=.* is past its limit"),
        ("a.npz", {}, "Give it, like sfreq=250."),
        ("a.npz", {"sfreq": SFREQ, "reference": "M1"}, "no channel M1.* that `channels` keeps"),
        ("a.npz", {"sfreq": SFREQ, "reject_above": 1}, "No trial can be used: peak to peak"),
        ("my/dataset.train.npz", {}, "^path=my/dataset.train.npz matches no recording"),
        (np.zeros((2, 2)), {}, "needs a file"),
        ([], {}, "needs a file"),
    ],
)
def test_a_refusal_names_the_argument(path, keys, words):
    signals.save("a.npz", signals.trials(count=4), sfreq=None)
    with pytest.raises(InputError, match=words):
        read_trials(path, **keys)


def test_the_reference_and_the_notch_are_applied():
    clean = signals.trials(count=4)
    hum = 100 * np.sin(2 * np.pi * 50 * np.arange(clean.x.shape[-1]) / SFREQ + 1)
    signals.save("a.npz", clean, X=clean.x + hum + 1000)
    assert np.std(read_trials("a.npz", notch=50).X - 1000 - clean.x) < 0.2 * clean.x.std()
    for reference, rows in (("average", slice(None)), (np.array(["cz", "Oz"]), [2, 5])):
        expected = clean.x - clean.x[:, rows].mean(1, keepdims=True)
        np.testing.assert_allclose(read_trials("a.npz", reference=reference).X, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("unit", "scale", "volts"), [("mV", 1, 1e-3), ("unknown", 1, 1e-6), ("unknown", 1e-6, 1)]
)
def test_epochs_are_in_volts(unit, scale, volts):
    trials = signals.trials(count=4)
    trials = replace(trials, x=trials.x * scale, unit=unit)
    with warnings.catch_warnings(record=True, action="always") as caught:
        epochs = trials.to_epochs()
    assert len(caught) == (unit == "unknown")
    np.testing.assert_allclose(epochs.get_data(), trials.x * volts, rtol=1e-6)
    assert (epochs.tmin, epochs.info["sfreq"], epochs.ch_names) == (-0.5, SFREQ, list(CHANNELS))
    assert epochs["right"].selection.tolist() == np.flatnonzero(trials.y == 1).tolist()


def test_numbered_classes_keep_their_numbers_as_events():
    trials = replace(signals.trials(count=4), classes=("7", "3"), unit="uV")
    assert trials.to_epochs().events[:, 2].tolist() == np.array([7, 3])[trials.y].tolist()


@pytest.mark.parametrize("form", [lambda trials: trials, lambda trials: trials.to_epochs()])
def test_keys_apply_in_memory(form):
    trials = signals.trials(count=12, classes=3)
    options = {"events": {"feet": "f", "left": "l"}, "channels": ("c4", "C3"), "resample": 64}
    train = screened(in_memory(form(trials), **options)).train
    assert (train.classes, train.channels, train.sfreq) == (("f", "l"), ("C4", "C3"), 64)
    assert train.y.tolist() == [1 - label // 2 for label in trials.y if label != 1]


def test_the_test_part_is_brought_into_the_training_layout_and_guarded():
    train = replace(signals.trials(count=8), unit="uV")
    test = signals.trials(seed=1, count=8)
    epochs = test.to_epochs().reorder_channels(CHANNELS[::-1])
    np.testing.assert_allclose(screened(in_memory(train, epochs)).test.x, test.x, rtol=1e-5)
    with pytest.raises(InputError, match="8 of the 16 test trials are also training trials"):
        screened(in_memory(train, [epochs, train.to_epochs()]))


def test_each_item_of_a_list_may_be_a_day():
    data_set = in_memory([signals.trials(seed, count=4) for seed in (0, 1)], days=("each",))
    (train,) = data_set.with_days([screened(data_set).train], "1")
    assert train.day.tolist() == ["1"] * 4 + ["2"] * 4


def test_trials_that_were_changed_in_place_are_read_anew():
    trials = signals.trials(count=4)
    first = in_memory(trials)
    before = screened(first).train.fingerprint
    trials.X[0] *= 2
    second = in_memory(trials)
    assert screened(second).train.fingerprint != before
    assert first.key != second.key


def test_what_cannot_be_heeded_is_said():
    with collected(notes := []):
        screened(in_memory(signals.trials(count=4), tmin=0))
    assert "do not heed dataset.tmin" in notes[0]
    with pytest.raises(InputError, match=r"train takes paths, Trials or mne.Epochs.* ndarray"):
        screened(in_memory(np.zeros((4, 2, 100))))


def test_an_npz_file_is_read_and_folded_without_the_large_libraries():
    signals.save("a.npz", signals.trials(count=12))
    signals.save("b.npz", signals.trials(seed=1, count=12))
    program = """
import sys
from bcinet.datasets import read_trials
from bcinet.trials import folds, leaks
trials = leaks.guard(read_trials(["a.npz", "b.npz"]), None, (0.5, 3), 2)
folds.make_folds(trials, 2), folds.make_folds(trials, 4), folds.Shuffler(trials)
print(*{name.partition(".")[0] for name in sys.modules})"""
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "numpy" in imported
    assert {"torch", "hydra", "omegaconf", "pandas", "mne", "sklearn", "scipy"}.isdisjoint(imported)
