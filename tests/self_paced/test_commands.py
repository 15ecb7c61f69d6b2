"""From a stream's samples to its commands."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bcinet import CommandDecoder, InputError
from bcinet.datasets.participant import CHANNELS, SFREQ
from bcinet.progress import collected
from bcinet.self_paced.conforming import Conformed, Resampler
from bcinet.self_paced.trigger import Timing, Trigger
from bcinet.self_paced.watch import FILLING
from tests.support import live

LEFT, RIGHT, REST = np.eye(3)
SIGNAL, TRIALS = live.cued(1)
# It holds the first three trials.
SHORT = SIGNAL[:, : TRIALS[3][1]]


def fired(rows, threshold=0.6, smoothing=0.0, dwell=0.5, refractory=3.0):
    trigger = Trigger(Timing(0.25, smoothing, dwell, refractory), threshold, 3)
    return [(n / 4, trigger.leader) for n, row in enumerate(rows) if trigger.step(n / 4, row)[0]]


def test_a_command_needs_the_dwell_time_and_waits_out_the_refractory_period():
    assert fired([LEFT] * 17) == [(0.5, 0), (4.0, 0)]
    assert fired([LEFT, LEFT, REST] * 9) == fired([LEFT, LEFT, RIGHT, RIGHT] * 9) == []
    assert fired([LEFT] * 30, threshold=1) == []


def test_the_evidence_rises_with_its_time_constant():
    # After n hops it is 1 - exp(-n / 4), which passes 0.6 at the fourth.
    assert fired([RIGHT] * 8, smoothing=1.0, dwell=0) == [(0.75, 1)]


@pytest.mark.parametrize(("sfreq", "up", "down"), [(250, 64, 125), (100, 32, 25), (1024, 1, 8)])
@given(cuts=st.sets(st.integers(1, 999), max_size=5))
def test_the_resampler_is_scipys_however_the_stream_is_cut(sfreq, up, down, cuts):
    x, resample = np.random.default_rng(0).normal(size=(2, 1000)), Resampler(sfreq, 128)
    resampled = np.hstack([resample(chunk) for chunk in np.hsplit(x, sorted(cuts))])
    wanted = signal.resample_poly(x, up, down, axis=1, padtype="edge")
    assert 0 <= wanted.shape[1] - resampled.shape[1] <= 14
    np.testing.assert_allclose(resampled, wanted[:, : resampled.shape[1]], atol=5e-3)


def commands(ticks):
    return [(tick.time, tick.command) for tick in ticks if tick.command]


@pytest.fixture
def frozen(self_paced, train):
    keys = (f"dataset.{part}={self_paced.parent / part}.vhdr" for part in ("train", "test"))
    return train("experiment=live", "adapt=false", *keys).folder


def test_chunks_of_any_length_give_the_same_probabilities(self_paced):
    decoder, volts = CommandDecoder(self_paced), SHORT / 1e6
    whole = decoder.push(volts)
    assert [name for _, name in commands(whole)] == [name for name, *_ in TRIALS[:3]]
    decoder.reset()
    cuts = np.sort(np.random.default_rng(0).integers(volts.shape[1], size=300))
    pieces = [tick for chunk in np.hsplit(volts, cuts) for tick in decoder.push(chunk)]
    assert commands(pieces) == commands(whole)
    assert np.array_equal(
        *([tick.probabilities for tick in ticks[20:]] for ticks in (pieces, whole))
    )


def test_a_frozen_decoder_gives_its_exports_probabilities_and_notes_another_gain(frozen):
    decoder, volts = CommandDecoder(frozen), SHORT / 1e6
    last = decoder.push(volts)[-1]
    end, span = round(last.time * SFREQ), decoder.metadata["n_times"]
    window = torch.from_numpy(volts[None, :, end - span : end])
    wanted = torch.jit.load(frozen / "decoder.pt")(window)[0]
    np.testing.assert_allclose(last.probabilities, wanted, atol=1e-4)
    with collected(notes := []):
        conformed(frozen, 4 * SHORT)
    assert len(notes) == 1
    assert "times the training signal" in notes[0]
    with pytest.raises(InputError, match="cannot learn as it runs"):
        decoder.learn("left", 5, 9)


@pytest.mark.parametrize(
    ("value", "samples", "words"),
    [
        (np.nan, 1, "missing or saturated on C3"),
        (np.inf, 1, "missing or saturated on C3"),
        (0.1875, 64, "on C3 is railed"),
        (1e-4, 64, "on C3 is railed"),
        (0.0, 96, "on C3 is railed or flat"),
        (0.05, 1, "on C3 is far too large"),
    ],
)
def test_a_fault_stops_commands_until_a_whole_window_has_passed(self_paced, value, samples, words):
    volts, start = SHORT / 1e6, TRIALS[1][1] + 64
    volts[CHANNELS.index("C3"), start : start + samples] = value
    ticks, end = CommandDecoder(self_paced).push(volts), (start + samples) / SFREQ
    stopped = [tick for tick in ticks if tick.fault not in (None, FILLING)]
    assert words in stopped[0].fault
    assert stopped[0].time <= end + 0.125
    assert 1.7 < stopped[-1].time - end < 2.2
    assert all(tick.probabilities is tick.command is None for tick in stopped)
    assert commands(ticks)[-1][1] == TRIALS[2][0]


def conformed(self_paced, x, channels=CHANNELS, sfreq=SFREQ, unit="uV"):
    return Conformed(CommandDecoder(self_paced), channels, sfreq, unit, "the stream").push(x)


@pytest.fixture(scope="module")
def wanted(self_paced):
    """The commands of the signal as it is."""
    return commands(conformed(self_paced, SHORT))


@pytest.mark.parametrize(
    ("factor", "unit"), [(1, "uV"), (1e-6, "uV"), (1, "unknown"), (1e-3, "mV")]
)
def test_channels_rate_and_unit_are_converted(self_paced, wanted, factor, unit):
    x = signal.resample_poly(np.vstack([SHORT[::-1], SHORT[:1]]), 125, 64, axis=1) * factor
    names = [*(f"EEG {name.lower()}-Ref" for name in CHANNELS[::-1]), "Oz"]
    listed = commands(conformed(self_paced, x.astype(np.float32), names, 250, unit))
    assert [name for _, name in listed] == [name for _, name in wanted]
    np.testing.assert_allclose([t for t, _ in listed], [t for t, _ in wanted], atol=0.13)


@pytest.mark.parametrize("gain", [0, 100, 1000])
def test_a_stream_that_starts_before_the_cap_is_on_is_not_misread(self_paced, wanted, gain):
    listed = commands(conformed(self_paced, np.hstack([gain * SHORT[:, :256], SHORT])))
    assert [name for _, name in listed] == [name for _, name in wanted]
    np.testing.assert_allclose([t - 2 for t, _ in listed], [t for t, _ in wanted], atol=0.26)


def test_a_loud_stretch_is_a_fault_and_no_change_of_unit(self_paced):
    ticks = conformed(self_paced, np.hstack([SHORT[:, :384], 1000 * SHORT]))
    assert all(tick.fault for tick in ticks if tick.time > 4)
    assert "times the training signal" in ticks[-1].fault


def test_another_gain_changes_no_command_and_too_low_a_rate_is_refused(self_paced, wanted):
    assert commands(conformed(self_paced, 4 * SHORT)) == wanted
    with pytest.raises(InputError, match="50 samples a second, too few"):
        conformed(self_paced, SHORT, sfreq=50)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_predict_gives_the_commands_and_the_score_of_the_run(self_paced, command):
    ended = command("predict", self_paced, self_paced.parent / "test.vhdr", "--commands")
    columns = ("time", "command", "outcome", "delay")
    listed, wanted = (
        [[row[name] for name in columns] for row in rows(path)]
        for path in ("test_commands.csv", self_paced / "commands.csv")
    )
    assert listed == wanted
    assert len(listed) >= 16
    assert f"{sum(row[2] == 'hit' for row in listed)} of 16" in ended.out


def test_predict_needs_no_cues_and_takes_a_threshold(self_paced, command, tmp_path):
    path = live.record(tmp_path / "plain.vhdr", SHORT)
    assert "hits" not in command("predict", self_paced, path, "--commands").out
    assert [row["command"] for row in rows("plain_commands.csv")] == [t[0] for t in TRIALS[:3]]
    command("predict", self_paced, path, "--commands", "--threshold", 1)
    assert rows("plain_commands_2.csv") == []


def test_predict_refuses_what_gives_no_commands(self_paced, command, evaluate, small, tmp_path):
    one = live.record(tmp_path / "one.vhdr", SHORT * (np.arange(9) != 3)[:, None])
    assert "goes on without C3" in command("predict", self_paced, one, "--commands").out
    flat = live.record(tmp_path / "flat.vhdr", SHORT * (np.arange(9) > 4)[:, None])
    command("predict", self_paced, flat, "--commands").refused("Nothing", "flat")
    command("predict", self_paced, flat, "--commands", "--hop", 1).refused("--hop")
    cued = evaluate(*small, "head=lda").folder
    command("predict", cued, flat, "--commands").refused("experiment=live")
