"""Which windows of a stream can be decoded, and without which electrodes."""

import json
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from bcinet import CommandDecoder
from bcinet.datasets.participant import CHANNELS, SFREQ, Participant
from bcinet.io import units
from bcinet.self_paced.artefacts import BURST, MUSCLE
from bcinet.self_paced.watch import FILLING, Watch
from benchmarks.artefacts import blink, clench, planted
from tests.support import live

REST = Participant(0).signal(round(100 * SFREQ))
SHORT, TIMES = REST[:, : round(30 * SFREQ)], np.arange(30 * SFREQ) / SFREQ
C3, THREE = CHANNELS.index("C3"), ("C3", "Cz", "C4")


def rng():
    return np.random.default_rng(0)


def watch_of(x, channels=CHANNELS, sfreq=SFREQ, **options):
    level = units.level(np.nan_to_num(x[:, : round(8 * sfreq)]), sfreq)
    return Watch(channels, sfreq, level, round(sfreq / 8), round(2 * sfreq), **options)


def stretches(values):
    """Each (value, first second, last second) of those that are not empty."""
    groups = [list(group) for _, group in groupby(enumerate(values, 1), lambda pair: pair[1])]
    return [(group[0][1], group[0][0] / 8, group[-1][0] / 8) for group in groups if group[0][1]]


def watched(x, channels=CHANNELS, sfreq=SFREQ, **options):
    """The stretches with any fault after the first window, their faults, and the lost channels."""
    findings = watch_of(x, channels, sfreq, **options).check(x)
    faults = [None] * 15 + [fault for fault, _ in findings[15:]]
    lost = stretches([np.array(channels)[lost].tolist() for _, lost in findings])
    return [times for _, *times in stretches(map(bool, faults))], set(faults) - {None}, lost


def about(*stretches):
    return [pytest.approx(times, abs=0.3) for times in stretches]


@pytest.mark.parametrize("channels", [CHANNELS, THREE, ("C3", "C4")])
def test_rest_and_strong_imagery_pass(channels):
    rows = [CHANNELS.index(name) for name in channels]
    assert watched(live.cued(1)[0][rows], channels) == ([], set(), [])


@pytest.mark.parametrize("sfreq", [64, 128, 1000])
@pytest.mark.parametrize("amplifier", ["plain", "volts", "hum and offset", "filtered"])
def test_a_clench_stops_the_windows_that_hold_it(sfreq, amplifier):
    x = planted(SHORT, SFREQ, clench(CHANNELS, SFREQ, rng(), 60), 10)
    if amplifier == "filtered":
        x = signal.sosfilt(signal.butter(4, (8, 30), "band", fs=SFREQ, output="sos"), x)
    x = signal.resample_poly(x, sfreq, int(SFREQ), axis=1) * (1e-6 if amplifier == "volts" else 1)
    if amplifier == "hum and offset":
        times = np.arange(x.shape[1]) / sfreq
        x += rng().uniform(size=(9, 1)) * (
            1e4 + 50 * times + 200 * np.sin(2 * np.pi * 49.9 * times)
        )
    stopped, faults, lost = watched(x.astype(np.float32), sfreq=sfreq)
    assert (stopped, lost) == (about([10.1, 13]), [])
    assert MUSCLE in faults


@pytest.mark.parametrize("channels", [CHANNELS, THREE])
def test_a_lasting_clench_on_one_side_and_chewing_never_reach_the_decoder(channels):
    x = REST[[CHANNELS.index(name) for name in channels]]
    lasting = clench(channels, SFREQ, rng(), 150, 15, sides=[1])
    findings = watch_of(x, channels).check(planted(x, SFREQ, lasting, 20))
    assert all(fault or lost[channels.index("C4")] for fault, lost in findings[161:290])
    chewing = planted(x, SFREQ, clench(channels, SFREQ, rng(), 100, 0.5), *range(10, 90, 4))
    assert watched(chewing, channels)[0] == about(*([t + 0.1, t + 2.5] for t in range(10, 90, 4)))


def test_a_blink_stops_commands_only_if_it_reaches_the_rhythms():
    small, large = (
        planted(SHORT, SFREQ, blink(CHANNELS, SFREQ, rng(), n), 10) for n in (100, 3000)
    )
    assert watched(small)[0] == []
    assert watched(large) == (about([10.1, 12.3]), {BURST}, [])


def test_a_noisier_signal_becomes_the_usual_one():
    x = REST.copy()
    x[:, round(40 * SFREQ) :] += 10 * rng().normal(size=(9, round(60 * SFREQ)))
    ((start, stop),), _, _ = watched(planted(x, SFREQ, clench(CHANNELS, SFREQ, rng(), 300), 45))
    assert start < 40.3 < 60 < stop < 75


DAMAGES = {
    "NaN": lambda row: np.nan * row,
    "zero": np.zeros_like,
    "railed": lambda row: np.full_like(row, 187500),
    "flickering": lambda row: 3000 + 0.3 * (row > 0),
    "railing at times": lambda row: np.where(TIMES % 0.7 < 0.4, 187500, row),
    "noisy": lambda row: row + 30 * rng().normal(size=row.shape),
    "hugely noisy": lambda row: 1000 * rng().normal(size=row.shape),
}


def damaged(name, start, stop, rows=(C3,)):
    x, during = SHORT.copy(), (start <= TIMES) & (stop > TIMES)
    for row in rows:
        x[row, during] = DAMAGES[name](x[row])[during]
    return x


@pytest.mark.parametrize("name", DAMAGES)
def test_an_electrode_is_given_up_after_a_second_and_taken_back_once_it_is_sound(name):
    stopped, faults, ((names, *times),) = watched(damaged(name, 10, 20))
    assert (stopped, names, [times]) == (about([10.1, 11.1]), ["C3"], about([11.2, 22]))
    assert all(" on C3" in fault for fault in faults)


@pytest.mark.parametrize("name", ["NaN", "zero", "railed", "flickering", "hugely noisy"])
def test_an_electrode_that_is_dead_from_the_start_stops_nothing_and_hides_no_clench(name):
    x, muscle = damaged(name, 0, 30), clench(CHANNELS, SFREQ, rng(), 60)
    muscle[C3] = 0
    stopped, _, ((names, _, until),) = watched(planted(x, SFREQ, muscle, 10))
    assert (stopped, names, until) == (about([10.1, 13]), ["C3"], 30)


def test_a_fault_that_recurs_stops_commands_once():
    x = SHORT.copy()
    x[C3, round(5 * SFREQ) :: round(6 * SFREQ)] = np.nan
    stopped, faults, lost = watched(x)
    assert (stopped, faults) == (about([5.1, 7]), {"samples are missing or saturated on C3"})
    assert [start for _, start, _ in lost] == [11.125, 17.125, 23.125, 29.125]


def test_a_decoder_needs_half_of_its_channels_and_a_way_to_replace_the_others():
    assert watched(damaged("zero", 10, 20, range(4)))[0] == about([10.1, 11.3])
    assert watched(damaged("NaN", 10, 20, range(5)))[::2] == (about([10.1, 22]), [])
    assert watched(damaged("NaN", 10, 20), replaces=False)[::2] == (about([10.1, 22]), [])


def test_after_a_gap_a_window_fills_and_what_was_learnt_is_kept():
    watch, x = watch_of(SHORT), damaged("NaN", 0, 30)
    assert watch_of(SHORT).check(SHORT[:, :16])[0].fault == FILLING
    watch.check(x)
    watch.interrupt("a gap")
    findings = watch.check(planted(x + 500, SFREQ, clench(CHANNELS, SFREQ, rng(), 60), 0.5))
    assert findings[0].fault == "a gap"
    assert findings[16].fault == MUSCLE
    assert all(lost[C3] for _, lost in findings)


@pytest.mark.parametrize("hop", [3, 16, 160])
def test_how_many_hops_come_at_once_changes_nothing(hop):
    x = planted(damaged("railing at times", 4, 9), SFREQ, clench(CHANNELS, SFREQ, rng(), 60), 6, 15)
    x[5, 2400:2700], x[0, 1500], x[:, 2900:2950] = 0, 1e38, np.inf
    x = x[:, : x.shape[1] // hop * hop]
    cuts = hop * np.sort(rng().integers(x.shape[1] // hop, size=20))
    outcomes = []
    for chunks in ([x], np.hsplit(x, cuts), np.hsplit(x, x.shape[1] // hop)):
        watch = Watch(CHANNELS, SFREQ, 8.0, hop, 256)
        outcomes.append([(why, *lost) for chunk in chunks for why, lost in watch.check(chunk)])
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert len(set(outcomes[0])) > 5


def commanded(ticks):
    return [(tick.time, tick.command) for tick in ticks if tick.command]


def test_clenches_give_no_command_and_are_not_learnt(self_paced):
    decoder, onsets = CommandDecoder(self_paced), range(8, 36, 7)
    x = planted(REST[:, :5120], SFREQ, clench(CHANNELS, SFREQ, rng(), 100, 2, [1]), *onsets)
    ticks = decoder.push(x / 1e6)
    during = [tick for tick in ticks if any(0.3 < tick.time - onset < 3.8 for onset in onsets)]
    assert {(tick.fault, tick.command) for tick in during} == {(MUSCLE, None)}
    assert not decoder.learn("left", 29, 32.5)
    assert decoder.learn("left", 34, 38)


@pytest.mark.parametrize("value", [np.nan, 187500])
def test_commands_go_on_without_c3_and_after_its_return(self_paced, value):
    x, trials = live.cued(1)
    decoder, (_, cue, _), (_, back, _) = CommandDecoder(self_paced), trials[2], trials[5]
    x[C3, cue - 256 : back - 384] = value
    ticks = decoder.push(x[:, cue - 1280 : cue] / 1e6)
    assert decoder.missing == ["C3"]
    ticks += decoder.push(x[:, cue : trials[7][1]] / 1e6)
    assert decoder.missing == []
    assert sum(tick.fault not in (None, FILLING) for tick in ticks) <= 9
    times = np.array([start for _, start, _ in trials]) / SFREQ - (cue - 1280) / SFREQ
    given = [(times.searchsorted(time) - 1, name) for time, name in commanded(ticks) if time > 8]
    assert all(trials[trial][0] == name for trial, name in given)
    assert {trial for trial, _ in given} >= {
        5,
        6,
        *(n for n in (2, 3, 4) if trials[n][0] == "left"),
    }


def test_a_stream_without_an_electrode_is_scored_as_in_a_runs_replay(self_paced, evaluate):
    x, trials = live.cued(1)
    x, trials = x[:, : trials[6][1]], trials[:6]
    x[C3, 1000:] = 0
    train, test = self_paced.parent / "train.vhdr", live.record(Path("dead.vhdr"), x, trials)
    run = evaluate("experiment=live", f"dataset.train={train}", f"dataset.test={test}")
    *_, last = run.probabilities
    ticks = CommandDecoder(self_paced).push(x / 1e6)
    times = np.array([tick.time for tick in ticks])
    scores = np.array([np.full(3, np.nan) if t.fault else t.probabilities for t in ticks])
    start, length = next(trial[1:] for trial in reversed(trials) if trial[0] != "rest")
    inside = (times > start / SFREQ) & (times <= (start + length) / SFREQ)
    np.testing.assert_allclose(scores[inside].mean(0), last, atol=1e-3)


def test_the_commands_say_that_they_go_on_without_an_electrode(self_paced, command, tmp_path):
    x, trials = live.cued(1)
    x[C3] = 187500
    path = live.record(tmp_path / "railed.vhdr", x[:, : trials[3][1]])
    assert "goes on without C3" in command("predict", self_paced, path, "--commands").out
    ended = command("live", self_paced, "--source", f"file:{path}", "--speed", "inf")
    assert "goes on without C3" in ended.err
    assert any(json.loads(line)["command"] for line in ended.out.splitlines())
