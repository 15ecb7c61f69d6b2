"""What MNE's files hold besides samples and events."""

import json
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from bcinet import InputError
from bcinet.datasets import paths
from bcinet.io import readers
from bcinet.io.options import DatasetOptions
from bcinet.io.readers.through_mne import from_mne
from tests.support import writers
from tests.support.one_recording import NAMES, ONSETS, X, Y, check, load
from tests.support.signals import SFREQ

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def epochs(raw, **options):
    events = np.c_[ONSETS, 0 * Y, Y + 1]
    return mne.Epochs(raw, events, tmin=0, tmax=4, baseline=None, preload=True, **options)


def test_projectors_are_applied_and_the_callers_data_stay_as_they_are():
    raw = writers.raw(X, ONSETS, NAMES).set_eeg_reference(projection=True)
    raw.save("a_raw.fif")
    signal = readers.read(Path("a_raw.fif"), DatasetOptions()).signal
    np.testing.assert_allclose(1e6 * signal, X - X.mean(0), atol=1e-4)
    cut = epochs(raw, proj=False)
    signal = from_mne(cut, Path("X"), DatasetOptions()).signal
    assert np.abs(1e6 * signal.mean(1)).max() < 1e-4
    assert not cut.proj


@pytest.mark.parametrize(
    ("name", "naming"),
    [
        ("a_raw.fif", "neuromag"),
        ("run-1.fif", "neuromag"),
        ("a_raw.fif.gz", "neuromag"),
        ("sub-1_task-mi_eeg.fif", "bids"),
        ("a-epo.fif", "neuromag"),
    ],
)
def test_a_split_file_is_one_recording(name, naming):
    Path("in").mkdir()
    raw = writers.raw(X, ONSETS, NAMES)
    source = epochs(raw) if "epo" in name else raw
    source.save(f"in/{name}", split_size=2**20 + 70_000, split_naming=naming)
    parts = sorted(Path("in").iterdir())
    [first] = paths.expand(["in/*"], "1", "dataset.train")
    assert len(parts) > 1
    assert sorted(readers.companions(first)) == parts
    assert len(paths.find_subjects(["in/${subject}"])) == 1
    check("in")


def test_numbered_recordings_are_no_parts_and_mnes_other_files_no_recordings():
    Path("in").mkdir()
    raw = writers.raw(X, ONSETS, NAMES)
    raw.save("in/run.fif")
    raw.save("in/run-2.fif")
    raw.copy().crop(0, 9).save("in/run-1.fif")
    raw.annotations.save("in/run-annot.fif")
    for name in ("in/run-eve.fif", "in/run-eve.txt"):
        mne.write_events(name, mne.events_from_annotations(raw)[0])
    epochs(raw).average().save("in/run-ave.fif")
    files = paths.expand(["in"], "1", "dataset.train")
    assert sorted(path.name for path in files) == ["run-1.fif", "run-2.fif", "run.fif"]
    with pytest.raises(InputError, match=r"run-eve\.fif holds no recording.*train_cues"):
        load("in/run-eve.fif")


def save_with_metadata(**columns):
    cut = epochs(writers.raw(X, [], []), metadata=pd.DataFrame(columns))
    cut.events[:, 2], cut.event_id = 1, {"cue": 1}
    cut.save("a-epo.fif", overwrite=True)


def test_classes_in_the_metadata_of_epochs(command):
    save_with_metadata(block=np.arange(8) // 4, Hand=NAMES)
    check("a-epo.fif", label="hand")
    assert "block, Hand" in json.loads(command("inspect", "a-epo.fif", "--json").out)["missing"][0]
    with pytest.raises(InputError, match="block, Hand"):
        load("a-epo.fif", label="side")
    save_with_metadata(block=np.arange(8) // 4, label=[None, *NAMES[1:]])
    assert load("a-epo.fif").y.tolist() == [-1, *Y[1:]]


def test_classes_in_the_extras_of_annotations():
    notes = mne.Annotations(ONSETS / SFREQ, 0, "cue", extras=[{"hand": str(n)} for n in NAMES])
    writers.raw(X, [], []).set_annotations(notes).save("a_raw.fif")
    check("a_raw.fif", label="hand")


@pytest.mark.parametrize("declared", ["Codepage=ANSI\n", ""])
def test_brainvision_in_the_ansi_code_page(declared):
    writers.raw(X, ONSETS, np.array(["Füße", "Hände"])[Y]).export("Jürgen.vhdr")
    files = [Path(f"Jürgen.{suffix}") for suffix in ("vhdr", "eeg", "vmrk")]
    for path, more in ((files[0], ""), (files[2], f"Mk99=Comment,late,{X.shape[1] + 99},1,0\n")):
        text = path.read_text("utf-8").replace("Codepage=UTF-8\n", declared) + more
        path.write_text(text, "cp1252", newline="\r\n")
    assert check(files[0]).classes == ("Comment/Füße", "Comment/Hände")
    assert readers.companions(files[0]) == files
    for path in files:
        path.rename(path.with_stem("renamed"))
    check("renamed.vhdr")
