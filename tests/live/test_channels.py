"""A live source keeps the channels that a file of the same signal would."""

from pathlib import Path

import numpy as np
import pytest

from bcinet import InputError
from bcinet.config import compose
from bcinet.io.recording import Recording
from bcinet.io.rules import channels as rules
from bcinet.live.sources import Sources, eeg_among
from tests.support import boards, live

CAP, EEG = list(live.FACTS.channels), live.cued(1)[0][:, :256]
COUNTER, ZEROS = np.arange(256.0)[None], np.zeros((1, 256))
HUM = np.random.default_rng(0).normal(size=(1, 256)) * 500
LAYOUTS = {
    "Emotiv": (["Counter", "Interpolate", *CAP, "Markers"], [COUNTER, ZEROS, EEG, ZEROS], 9),
    "BioSemi": ([*CAP, "EXG1", "EXG2", "Status"], [EEG, EEG[:2], ZEROS], 9),
    "BioSemi by number": ([*(f"A{n}" for n in range(1, 10)), "EX1"], [EEG, EEG[:1]], 9),
    "external inputs alone": ([f"EXG{n}" for n in range(9)], [EEG], 9),
    "Unicorn": ([""] * 17, [boards.unicorn(EEG[:8])], 8),
    "a counter without a name": ([""] * 10, [EEG, COUNTER], 9),
    "strangers": ([*CAP, "Spare", "Near"], [EEG, HUM, EEG[:1] + EEG[1:2]], 10),
}


def taken(labels, given=None, needed=(), first=None):
    return eeg_among(labels, [""] * len(labels), given, "it", needed, first)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stream_and_a_file_keep_the_same_channels(layout):
    labels, parts, count = LAYOUTS[layout]
    signal = np.vstack(parts).astype(np.float32)
    recording = Recording(Path("file"), signal, 128, labels if all(labels) else None)
    rules.recognise(recording)
    rules.keep_eeg(recording, compose({}).dataset, ())
    rows, names = taken(labels, first=signal[:, :128])
    assert (list(names), len(rows)) == (recording.names, count)
    np.testing.assert_array_equal(signal[rows], recording.signal)


def test_a_numbered_electrode_that_is_not_on_yet_stays():
    signal = np.vstack([EEG[:6], 10 * HUM, ZEROS + 187_500])
    assert taken([""] * 8, first=signal)[0] == list(range(8))


def test_only_eeg_channels_are_taken_and_can_be_named():
    labels, types = ["c3", "", "AccX", "X9", "TRIGGER"], ["EEG", "eeg", "", "EOG", "EEG"]
    assert eeg_among(labels, types, None, "it") == ([0, 1], ("C3", "ch2"))
    assert eeg_among(labels, types, ["", " cz"], "it") == ([1], ("Cz",))
    assert eeg_among(labels, types, ["", "", "", "C4", ""], "it") == ([3], ("C4",))
    with pytest.raises(InputError, match="2 EEG channels: c3, ch2"):
        eeg_among(labels, types, ["C3"], "it")


def test_names_may_be_given_for_the_external_inputs_too():
    labels = ["Trig1", "A3", "A4", "EXG1", "EXG2"]
    assert taken(labels, ["C3", "C4"]) == ([1, 2], ("C3", "C4"))
    assert taken(labels, ["C3", "C4", "", "EXG2"]) == ([1, 2], ("C3", "C4"))
    assert taken(labels, ["C3", "C4", "", "Cz"]) == ([1, 2, 4], ("C3", "C4", "Cz"))


def test_a_decoder_keeps_the_channels_that_it_was_trained_on(tmp_path):
    labels, needed = ["Interpolate", "C3", "EXG1", "EXG2"], ("Interpolate", "C3", "EXG1")
    assert taken(labels) == ([1], ("C3",))
    assert taken(labels, needed=needed) == ([0, 1, 2], needed)
    assert taken(labels, ["Cz"], needed=["Cz", "EXG2"]) == ([1, 3], ("Cz", "EXG2"))
    facts = live.FACTS._replace(channels=(*CAP[:-1], "EXG1"))
    text = f"file:{live.record(tmp_path / 'run.vhdr', EEG, facts=facts)}"
    sources = Sources(compose({}).dataset)
    assert sources.make(text, None).open().others == ("EXG1",)
    assert sources.make(text, None, needed=["EXG1"]).open().channels == facts.channels
