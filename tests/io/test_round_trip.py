"""One recording, written in each layout with pauses, extra channels and stray labels."""

from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import pybv
import pytest
from scipy.io import savemat

from bcinet.datasets.files import Files
from bcinet.io.options import DatasetOptions
from bcinet.trials import screening
from bcinet.values import Interval
from tests.support import cases, writers

RATE, WINDOW = 128, (0.5, 3.5)
EXTRAS = ["EOG left", "EMG1", "AccX", "GyroZ", "Alpha_C3", "Counter", "vx", "EXG1", "Battery"]


class Truth(NamedTuple):
    """`kept` marks the seconds that were recorded. The rest fell into pauses."""

    x: np.ndarray
    extras: dict
    cues: np.ndarray
    y: np.ndarray
    kept: np.ndarray
    rng: np.random.Generator

    @classmethod
    def draw(cls, seed, pauses):
        rng = np.random.default_rng(seed)
        x, cues, y = cases.recording(trials=20, step=6, jitter=1.5, seed=seed)
        x = cases.whole(3 * x[:, : x.shape[1] // RATE * RATE])
        extras = {
            str(name): cases.whole(rng.normal(0, 20, x.shape[1]))
            for name in rng.choice(EXTRAS, rng.integers(4), replace=False)
        }
        kept = np.ones(x.shape[1] // RATE, bool)
        for start in rng.integers(10, len(kept) - 20, rng.integers(1, 4) * pauses):
            kept[start : start + rng.integers(1, 9)] = False
        return cls(x, extras, cues, y, kept, rng)

    @property
    def rows(self):
        return np.flatnonzero(self.kept.repeat(RATE))

    @property
    def names(self):
        return [*cases.NAMES, *self.extras]

    @property
    def signal(self):
        return np.vstack([self.x, *self.extras.values()])[:, self.rows]

    @property
    def sides(self):
        return cases.SIDES[self.y]

    @property
    def seen(self):
        """The cues that came while it was recording, as (sample in the file, class)."""
        inside = np.isin(self.cues, self.rows)
        return np.searchsorted(self.rows, self.cues[inside]), self.y[inside]

    @property
    def splices(self):
        return np.flatnonzero(np.diff(self.rows) > 1) + 1

    def events(self):
        """(seconds, text), with an event that is no cue."""
        return sorted([*zip(self.cues / RATE, self.sides, strict=True), (1.0, "impedance check")])

    def trigger(self):
        """Codes 1 and 3, some with a step on the way."""
        column = cases.marks(self.x.shape[1], self.cues, 2 * self.y + 1, 6)
        column[self.cues[self.y == 1][::3]] = 1
        return column[self.rows]

    def trials(self):
        return np.stack([self.signal[:, cue : cue + 4 * RATE] for cue in self.cues])


LAYOUTS = {}


def layout(name, pauses=False):
    return lambda write: LAYOUTS.setdefault(name, (write, pauses))


@layout("paused.edf", pauses=True)
def edf(path, truth):
    notes = [(truth.rows[cue] / RATE, cases.SIDES[y]) for cue, y in zip(*truth.seen, strict=True)]
    cases.edf(path, truth.signal, RATE, truth.names, notes, np.flatnonzero(truth.kept))


@layout("trigger.bdf")
def bdf(path, truth):
    cases.edf(path, np.r_[truth.signal, [truth.trigger() + 0xFF00]], RATE, [*truth.names, "Status"])


@layout("graz.gdf")
def gdf(path, truth):
    events = [
        *zip(truth.cues, 769 + truth.y, strict=True),
        *((cue - RATE, 768) for cue in truth.cues),
    ]
    writers.gdf(path, truth.signal / 4, RATE, truth.names, events)


@layout("dropouts.xdf", pauses=True)
def xdf(path, truth):
    labels = [(name, "microvolts") for name in truth.names]
    stamps = 1000 + truth.rows / RATE + truth.rng.normal(0, 0.001, len(truth.rows))
    signal = cases.stream("Amp", "EEG", RATE, "int16", stamps, truth.signal.T, labels)
    seconds, texts = map(np.array, zip(*truth.events(), strict=True))
    parts = slice(7), slice(0), slice(7, None)
    cases.xdf(path, [signal, *(cases.marker_stream(1000 + seconds[p], texts[p]) for p in parts)])


@layout("spliced_raw.fif", pauses=True)
def fif(path, truth):
    samples, y = truth.seen
    codes = [*cases.SIDES[y], *["BAD boundary"] * len(truth.splices), "impedance check"]
    raw = writers.raw(truth.signal, np.r_[samples, truth.splices, RATE], codes, truth.names)
    raw.save(path, verbose="ERROR")


@layout("spliced.set", pauses=True)
def eeglab(path, truth):
    events = [
        {"type": cases.SIDES[y], "latency": c + 1.0} for c, y in zip(*truth.seen, strict=True)
    ]
    events += [{"type": "boundary", "latency": row + 0.5} for row in truth.splices]
    cases.eeglab(path, truth.signal, truth.names, events)


@layout("segments.vhdr", pauses=True)
def brainvision(path, truth):
    events = [(int(cue), str(cases.SIDES[y])) for cue, y in zip(*truth.seen, strict=True)]
    events += [(int(row), "splice") for row in truth.splices]
    pybv.write_brainvision(
        data=truth.signal * 1e-6,
        sfreq=RATE,
        ch_names=truth.names,
        fname_base=path.stem,
        folder_out=".",
        events=[
            {"onset": row, "description": text, "type": "Comment"} for row, text in sorted(events)
        ],
    )
    markers = path.with_suffix(".vmrk")
    markers.write_text(
        markers.read_text("utf-8").replace("Comment,splice", "New Segment,"), "utf-8"
    )


@layout("marks.csv", pauses=True)
def marks(path, truth):
    stamps = (1.7e9 + truth.rows / RATE).round(4)
    head = ",".join(["timestamp", *truth.names, "marker"])
    cases.table(path, [head], [stamps, *truth.signal, truth.trigger()])


@layout("spreadsheet.csv")
def spreadsheet(path, truth):
    labels = cases.marks(truth.x.shape[1], truth.cues, truth.sides.astype("U6"), 4 * RATE, "rest")
    strays = truth.cues[truth.rng.choice(len(truth.cues), 3, replace=False)] + 200
    labels[strays] = labels[strays[0]].upper() + " ", "", "x"
    cells = [
        [f"{v + 4000:_.1f}".replace(".", ",").replace("_", ".") for v in r] for r in truth.signal
    ]
    head = [f"Sampling rate: {RATE} Hz", ";".join([*truth.names, "label"])]
    cases.table(path, head, [*cells, labels], ";")


@layout("openvibe.mat", pauses=True)
def openvibe(path, truth):
    content = {"samples": truth.signal.T.astype(float), "sampleTime": truth.rows / RATE}
    content |= {"stims": np.c_[truth.cues / RATE, 769 + truth.y, 0 * truth.y], "samplingFreq": RATE}
    savemat(path, content | {"channelNames": np.array(truth.names, object)})


@layout("biosig.mat")
def biosig(path, truth):
    event = {"TYP": 769 + truth.y, "POS": truth.cues + 1}
    header = {"SampleRate": RATE, "Label": np.array(truth.names, object), "EVENT": event}
    savemat(path, {"s": truth.signal.T.astype(float), "h": header})


@layout("gtec.mat")
def gtec(path, truth):
    struct = {"data": truth.trials().swapaxes(1, 2), "samplingfrequency": RATE, "pretrigger": 0}
    struct |= {"channelname": np.array(truth.names, object), "attribute": np.eye(2)[:, truth.y]}
    savemat(path, {"P_C_S": struct | {"attributename": cases.SIDES.astype(object)}})


@layout("trials.npz")
def npz(path, truth):
    np.savez(path, X=truth.trials(), y=truth.sides, sfreq=RATE, tmin=0, ch_names=truth.names)


@layout("trials-epo.fif")
def epochs(path, truth):
    info, events = (
        mne.create_info(truth.names, RATE, "eeg"),
        np.c_[truth.cues, 0 * truth.y, truth.y],
    )
    cut = mne.EpochsArray(truth.trials() * 1e-6, info, events, 0, {"left": 0, "right": 1})
    cut.save(path, verbose="ERROR")


@layout("states.dat")
def bci2000(path, truth):
    states = cases.marks(truth.x.shape[1], truth.cues, truth.y + 1, 4 * RATE)
    cases.bci2000(path, truth.signal, truth.names, states)


@layout("scan.cnt")
def neuroscan(path, truth):
    cases.neuroscan(path, truth.signal, truth.names, truth.cues, truth.y + 1)


@layout("by_name")
def files(path, truth):
    for number, (trial, side) in enumerate(zip(truth.trials(), truth.sides, strict=True)):
        head = [f"# fs = {RATE}", ",".join(truth.names)]
        cases.table(path / f"trial{number}_{side}.csv", head, trial)
    (path / "README.txt").write_text("Twenty trials.")


@layout("bids", pauses=True)
def bids(path, truth):
    folder = path / "sub-1" / "eeg"
    starts = np.flatnonzero(truth.kept)
    names = [*cases.NAMES, *(f"P{number + 1}" for number in range(len(truth.extras)))]
    cases.edf(folder / "sub-1_task-mi_eeg.edf", truth.signal, RATE, names, [], starts)
    (path / "dataset_description.json").write_text("{}")
    types = ["EEG"] * 3 + ["MISC"] * len(truth.extras)
    cases.table(path / "task-mi_channels.tsv", ["name\ttype"], [names, types], "\t")
    events = list(zip(*truth.events(), strict=True))
    cases.table(folder / "sub-1_task-mi_events.tsv", ["onset\ttrial_type"], events, "\t")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_same_trials_come_back(name, seed):
    write, pauses = LAYOUTS[name]
    truth = Truth.draw(seed, pauses)
    write(Path(name), truth)
    data_set = Files("files", DatasetOptions(train=(name,)), Path(), download=False)
    trials = data_set.load("1", Interval(0, 4)).train
    trials = screening.drop_damaged(trials, WINDOW, strict=True)

    last = round(WINDOW[1] * RATE)
    recorded = truth.kept.repeat(RATE)
    whole = np.array([recorded[cue : cue + last].all() for cue in truth.cues])
    assert trials.channels == tuple(cases.NAMES)
    assert trials.sfreq == RATE
    assert trials.y.tolist() == truth.y[whole].tolist()
    expected = np.stack([truth.x[:, cue : cue + last] for cue in truth.cues[whole]])
    # Formats differ in their unit and offset.
    assert np.corrcoef(trials.x[..., :last].ravel(), expected.ravel())[0, 1] > 0.999
    # A file that marks cues in its own samples cannot hold those that came in a pause.
    holds_all = name in ("dropouts.xdf", "openvibe.mat", "bids")
    assert len(trials) + len(trials.dropped) == len(truth.cues if holds_all else truth.seen[0])
