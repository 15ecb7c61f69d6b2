"""Files of cues, as people and their toolboxes save them."""

from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from bcinet import InputError
from bcinet.io.opening import open_recording
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import cue_files
from tests.support import writers
from tests.support.one_recording import NAMES, ONSETS, X, Y, check, load
from tests.support.signals import CHANNELS, SFREQ

SECONDS = ONSETS / SFREQ
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def read(lines, **options):
    Path("cues.txt").write_text("\n".join(lines))
    return cue_files.read(Path("cues.txt"), DatasetOptions(**options))


def placed(name, **options):
    return open_recording(Path("a_raw.fif"), DatasetOptions(**options), Path(name))


@pytest.mark.parametrize(
    "names",
    [
        ["left hand", "right hand", "left foot", "right foot"],
        ["tongue", "both feet", "the left hand", "rest"],
        ["class 1", "class 2", "run 1", "run 2"],
        ["class1", "class2", "cue", "type"],
    ],
)
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{name}"),
        ("label", "{name}"),
        ("class label", "{name}"),
        ("", "{onset} {name}"),
        ("", '{onset} "{name}"'),
        ("", "{onset} 4.1 {name}"),
        ("", "{onset} {name} 4.1"),
        ("", "{onset}\t{name}"),
        ("onset label", "{onset} {name}"),
        ("# onset label", "{onset} {name}"),
        ("label onset", "{name} {onset}"),
        ("onset label duration", "{onset} {name} 4"),
        ("onset, label", "{onset}, {name}"),
    ],
)
def test_a_label_is_read_whole(names, header, row):
    rows = [row.format(name=name, onset=2.5 + 6 * i) for i, name in enumerate(names * 3)]
    cues = read([header, *rows] if header else rows)
    assert cues.labels == names * 3
    if "onset" in row:
        assert cues.columns["onset" if header else "0"][:2] == ["2.5", "8.5"]


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("onset,duration,trial_type", "{onset},{length},", "trial_type .* is empty"),
        ("onset,duration,trial_type", "{onset},{length},n/a", "trial_type .* is empty"),
        ("onset,duration", "{onset},{length}", "no labels"),
        ("onset,event_duration", "{onset},{length}", "no labels"),
        ("onset,length", "{onset},{whole}", "no labels"),
        ("onset,reaction", "{onset},{length}", "no labels"),
        ("", "{onset},{length},", "no labels"),
        ("", "{onset},side{whole},answer{whole}", "several columns of text"),
    ],
)
def test_what_is_no_label_is_no_class(header, row, words):
    rows = [
        row.format(onset=t, length=4.1 + y, whole=4 + y) for t, y in zip(SECONDS, Y, strict=True)
    ]
    with pytest.raises(InputError, match=words):
        read([header, *rows] if header else rows)


def test_labels_are_found_before_a_duration_and_after_row_numbers():
    rows = [f"{i},{t},{y + 1},{4.1 + y}" for i, (t, y) in enumerate(zip(SECONDS, Y, strict=True))]
    cues = read(rows)
    assert (cues.labels, cues.columns["0"][:2]) == (list(map(str, Y + 1)), ["2", "8"])
    assert read(["onset,label", "1,left", "7,n/a", "13,right"]).labels == ["left", "", "right"]


def test_a_column_that_no_file_has_is_named():
    writers.raw(X, [], []).save("a_raw.fif")
    read(writers.table({"onset": SECONDS, "label": NAMES}))
    with pytest.raises(InputError, match=r"cues\.txt has no column hand"):
        placed("cues.txt", label="hand")


def old_events(events, name):
    np.savetxt(name, np.c_[events[:, 0], events[:, 0] / SFREQ, events[:, 1:]], "%d %.3f %d %d")


OF_EVENTS = {
    **dict.fromkeys(
        ("a-eve.txt", "a-eve.fif", "a_eve.fif.gz", "a.eve", "a-eve.lst"),
        lambda events, name: mne.write_events(name, events),
    ),
    "old.eve": old_events,
    "a.npy": lambda events, name: np.save(name, events),
    "a.npz": lambda events, name: np.savez(name, events=events),
    "a.mat": lambda events, name: scipy.io.savemat(name, {"events": events}),
    "a.txt": lambda events, name: np.savetxt(name, events),
    "indexed.csv": lambda events, name: pd.DataFrame(events).to_csv(name),
    "named.csv": lambda events, name: pd.DataFrame(
        events, columns=["sample", "previous", "id"]
    ).to_csv(name, index=False),
}
OF_ANNOTATIONS = {
    **dict.fromkeys(("a-annot.fif", "b.txt", "b.csv"), lambda notes, name: notes.save(name)),
    "seconds.csv": lambda notes, name: notes.to_data_frame(None).to_csv(name, index=False),
    "spans.csv": lambda notes, name: notes.to_data_frame("timedelta").to_csv(name),
}


def cropped(date=None):
    """Its first 1.5 s are gone, and its cues lie inside it however they are counted."""
    raw = writers.raw(np.pad(X, [(0, 0), (192, 0)], "reflect"), [], []).set_meas_date(date)
    raw.set_annotations(mne.Annotations(SECONDS + 1.5, 4, NAMES)).crop(1.5)
    raw.copy().set_annotations(None).save("a_raw.fif")
    return raw


@pytest.mark.parametrize("name", OF_EVENTS)
def test_mnes_events_count_from_before_the_crop(name):
    OF_EVENTS[name](mne.events_from_annotations(cropped())[0], name)
    cues = placed(name).cues()
    assert (cues.samples.tolist(), cues.codes) == (ONSETS.tolist(), list(map(str, Y + 1)))


@pytest.mark.parametrize(
    "date",
    [None, datetime(2024, 5, 1, 23, 59, 50, 250, UTC), datetime(2024, 5, 1, tzinfo=UTC)],
    ids=["undated", "before midnight", "at midnight"],
)
@pytest.mark.parametrize("name", OF_ANNOTATIONS)
def test_mnes_annotations_count_from_before_the_crop(name, date):
    OF_ANNOTATIONS[name](cropped(date).annotations, name)
    cues = placed(name).cues()
    assert (cues.samples.tolist(), cues.codes) == (ONSETS.tolist(), NAMES.tolist())
    assert set(cues.lengths) == {4 * SFREQ}


@pytest.mark.parametrize("name", ["a-annot.fif", "b.txt", "b.csv"])
def test_undated_annotations_count_from_a_dated_recordings_first_sample(name):
    cropped(datetime(2024, 5, 1, tzinfo=UTC))
    mne.Annotations(SECONDS, 4, NAMES).save(name)
    assert placed(name).cues().samples.tolist() == ONSETS.tolist()


def test_a_cue_before_the_crop_is_dropped_and_the_others_keep_their_onsets():
    raw = writers.raw(X, ONSETS, NAMES)
    mne.write_events("a-eve.fif", mne.events_from_annotations(raw)[0])
    raw.crop(7).set_annotations(None).save("a_raw.fif")
    trials = load("a_raw.fif", train_cues="a-eve.fif")
    assert (-trials.recorded[:, 0]).tolist() == (SECONDS - 7).tolist()
    assert np.isnan(trials.x[0]).all()
    assert np.isfinite(trials.x[1:]).all()


def test_a_table_of_ones_own_on_a_cropped_recording():
    raw = cropped()
    read(writers.table({"onset": SECONDS, "label": NAMES}))
    check("a_raw.fif", train_cues="cues.txt")
    for shift in (0, 192):
        read(writers.table({"sample": ONSETS + shift, "label": NAMES}))
        with pytest.raises(InputError, match=r"cropped by 1\.5 s.*mne\.write_events"):
            placed("cues.txt")
        # The recording's own events settle it.
        raw.save("b_raw.fif", overwrite=True)
        check("b_raw.fif", train_cues="cues.txt")


def test_bad_stretches_and_splices_in_a_file_of_annotations_count():
    writers.raw(X, [], []).save("a_raw.fif")
    notes = mne.Annotations(SECONDS, 4, NAMES)
    notes.append([9, 30], [1, 0], ["BAD_blink", "EDGE boundary"]).save("a.txt")
    recording = placed("a.txt")
    assert (recording.bad_spans, recording.breaks) == ([(9, 10)], [30 * SFREQ])


def struct(**fields):
    events = np.zeros((1, len(Y)), [(name, "O") for name in fields])
    events[0] = list(zip(*fields.values(), strict=True))
    return events


EEGLAB = struct(
    type=[f"{y + 1:.15f}" for y in Y],
    latency=ONSETS + 1.0,
    duration=[np.zeros(0), *[64.0] * 7],
    side=NAMES,
)
FIELDTRIP = struct(type=["STATUS"] * 8, sample=ONSETS + 1, value=Y + 1, offset=[np.zeros(0)] * 8)


@pytest.mark.parametrize(
    ("content", "label"),
    [
        ({"EEG_event": EEGLAB}, None),
        ({"EEG_event": EEGLAB}, "type"),
        ({"EEG_event": EEGLAB}, "side"),
        ({"EEG": {"srate": 128, "urevent": EEGLAB[:, :3], "event": EEGLAB}}, None),
        ({"event": FIELDTRIP}, None),
        ({"cues": {"onset": SECONDS, "hand": Y}}, "hand"),
    ],
)
def test_a_toolboxs_struct_of_events(content, label):
    scipy.io.savemat("a.mat", {"EEG_data": X, "ch_names": np.array(CHANNELS, object)})
    scipy.io.savemat("events.mat", content)
    check("a.mat", train_cues="events.mat", sfreq=SFREQ, label=label)


def test_arrays_may_hold_the_first_sample_beside_mnes_events():
    events = np.c_[ONSETS + 192, 0 * Y, Y + 1]
    np.savez("a.npz", data=X, events=events, first_samp=192, sfreq=SFREQ, ch_names=CHANNELS)
    check("a.npz")
