"""Gaps and the samples' times, on made-up clocks, so that nothing waits."""

import numpy as np
import pytest

from bcinet.live.sources import Samples
from bcinet.live.timing import Gaps, PackageCounter, Timeline
from bcinet.progress import collected

RATE, BOOTED = 250, 1000.0
SAMPLES = np.arange(5000)
# Each board's package numbers, and its samples in a package.
COUNTERS = {
    "Cyton": (SAMPLES % 256, 1),
    "Cyton, joined late": ((SAMPLES + 200) % 256, 1),
    "Daisy": ((2 * SAMPLES + 1) % 256, 1),
    "Ganglion": (SAMPLES // 2 % 100, 2),
    "Crown": (SAMPLES % 32, 1),
    "Muse": ((SAMPLES // 12 + 65_400) % 65_536, 12),
    "Unicorn": (SAMPLES + 1, 1),
}
WRONG_STAMPS = {
    "milliseconds": lambda seconds: 1e3 * (1.7e9 + seconds),
    "microseconds": lambda seconds: 1e6 * seconds,
    "sample numbers": lambda seconds: RATE * seconds,
    "a fifth too fast": lambda seconds: 1.2 * seconds,
    "frozen": lambda seconds: BOOTED + 0 * seconds,
    "zero": lambda seconds: 0 * seconds,
    "not a number": lambda seconds: np.nan * seconds,
    "backwards": lambda seconds: -seconds,
}


def gaps_in(stamps, chunk=10):
    gaps, starts = Gaps(RATE, "it"), range(0, len(stamps), chunk)
    return [(n + row, s) for n in starts for row, s in gaps.find(stamps[n : n + chunk])]


def jittered(stamps, seed=0):
    """As LSL stamps by default: each chunk by the time at which it was pushed."""
    late = np.random.default_rng(seed).exponential(0.01, len(stamps) // 10).clip(max=0.1)
    return stamps + late.repeat(10)


def followed(kept, burst=4, stamped=None, counter=None, parts=1):
    """The gaps among the `kept` samples, and by how much each chunk's time is off.

    They arrive in bursts, each read in some `parts`, and are stamped on arrival by default.
    """
    timeline, gaps, errors, taken = Timeline(RATE, "it"), {}, [], BOOTED + kept / RATE
    for whole in np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept // burst)) + 1):
        arrived = BOOTED + (kept[whole[0]] // burst * burst + burst - 1) / RATE
        for rows in np.array_split(whole, min(parts, len(whole))):
            stamps = stamped(taken[rows]) if stamped else np.full(len(rows), arrived)
            numbers = None if counter is None else counter[kept[rows]].astype(float)
            samples = Samples(np.zeros((1, len(rows))), stamps[-1], stamps, numbers)
            missing, last = timeline.place(samples, arrived)
            gaps |= {int(rows[row]): seconds for row, seconds in missing.items()}
            errors.append(last - taken[rows[-1]])
    return gaps, np.abs(errors)


def without(first, count):
    return np.delete(SAMPLES, slice(first, first + count))


@pytest.mark.parametrize("seed", range(5))
def test_jitter_and_stamps_that_step_back_are_no_gap(seed):
    stamps = jittered(np.arange(50_000) / 250.1, seed)
    assert (np.diff(stamps) < 0).any()
    assert gaps_in(stamps) == []


def test_exact_stamps_show_a_single_lost_sample():
    stamps = 1.7e9 + np.delete(np.arange(2000), [1003, *range(1500, 1600)]) / 250
    assert gaps_in(stamps) == [(1003, pytest.approx(0.004, 0.01)), (1499, pytest.approx(0.4))]


@pytest.mark.parametrize(("lost", "within"), [(2.0, 0), (0.3, 0), (0.12, 500)])
def test_jittered_stamps_show_a_longer_gap(lost, within):
    ((row, seconds),) = gaps_in(jittered(np.arange(2000) / 250 + lost * (np.arange(2000) >= 1000)))
    assert 0 <= row - 1000 <= within
    assert seconds == pytest.approx(lost, abs=0.05)


def test_a_backlog_of_bursts_shows_its_gap_alone():
    stamps = without(2400, 240) // 120 * 0.48
    assert gaps_in(stamps[:4680], chunk=1560) == [(2400, pytest.approx(0.96))]


def test_a_wrong_stated_rate_is_noted():
    with collected(notes := []):
        gaps_in(np.arange(5000) / 500)
    assert len(notes) == 1
    assert "states 250" in notes[0]
    assert "show 500" in notes[0]


@pytest.mark.parametrize("board", COUNTERS)
def test_a_counter_shows_each_loss_however_it_is_read(board):
    (numbers, size), rng = COUNTERS[board], np.random.default_rng(0)
    kept = np.ones(len(SAMPLES), bool)
    # The first is the top of a Cyton's and a Daisy's cycle, and the second spans their wrap.
    for first, packages in [(767, 1), (1275, 10), *((n, rng.integers(1, 20)) for n in (2e3, 4e3))]:
        kept[int(first) // size * size :][: packages * size] = False
    counter, cuts = PackageCounter(), np.unique(rng.integers(1, kept.sum(), 700))
    lost = np.concatenate([counter.lost(part) for part in np.split(numbers[kept], cuts)])
    np.testing.assert_array_equal(lost, np.diff(SAMPLES[kept], prepend=-1) - 1)


@pytest.mark.parametrize("board", COUNTERS)
def test_a_counters_first_wrap_is_no_loss(board):
    counter = PackageCounter()
    assert not any(counter.lost(part).any() for part in COUNTERS[board][0][:1700, None])


def test_a_stray_number_spoils_no_later_wrap():
    numbers, counter = np.where(SAMPLES == 700, 999, SAMPLES % 256), PackageCounter()
    lost = np.concatenate([counter.lost(part) for part in np.split(numbers, 500)])
    assert np.flatnonzero(lost).tolist() == [700, 701]


@pytest.mark.parametrize(
    "junk",
    [
        0 * SAMPLES,
        np.nan * SAMPLES,
        -SAMPLES,
        np.random.default_rng(0).integers(0, 256, len(SAMPLES)),
        np.random.default_rng(0).normal(size=len(SAMPLES)),
        (SAMPLES // 16 * 2.3).astype(int) % 256,
    ],
    ids=["constant", "not a number", "falling", "random", "noise", "shared with other packages"],
)
def test_a_counter_of_junk_leaves_the_gaps_to_the_stamps(junk):
    assert followed(without(2000, 100), counter=junk)[0] == {2000: pytest.approx(0.4)}


@pytest.mark.parametrize("lost", [0, 1, 10, 200, 256, 266, 512])
@pytest.mark.parametrize("burst", [4, 120])
def test_a_cytons_losses_are_found_whole_and_its_bursts_are_none(burst, lost):
    with collected(notes := []):
        gaps, _ = followed(without(2880, lost), burst, counter=SAMPLES % 256)
    assert gaps == ({2880: pytest.approx(lost / RATE)} if lost else {})
    assert not notes


def test_the_parts_of_a_burst_have_their_own_times():
    gaps, errors = followed(without(2030, 10), 120, counter=SAMPLES % 256, parts=5)
    assert gaps == {2030: pytest.approx(0.04)}
    assert errors[4:].max() < 1e-6


def test_a_short_cycle_that_is_lost_whole_shows_in_the_arrival():
    gaps, _ = followed(without(2000, 32), 16, WRONG_STAMPS["milliseconds"], SAMPLES % 32)
    ((row, seconds),) = gaps.items()
    assert 0 <= row - 2000 <= 2 * RATE + 32
    assert seconds == pytest.approx(32 / RATE)


@pytest.mark.parametrize("kind", WRONG_STAMPS)
def test_stamps_of_another_pace_give_way_to_the_arrival(kind):
    with collected(notes := []):
        gaps, errors = followed(without(3000, 100), 10, WRONG_STAMPS[kind])
    assert gaps == {3000: pytest.approx(0.4)}
    assert errors[RATE // 10 :].max() < 1e-6
    assert len(notes) == 1
    assert "timed by their arrival" in notes[0]


def test_stamps_that_freeze_later_make_one_break():
    gaps, errors = followed(without(3000, 100), 10, lambda seconds: seconds.clip(max=BOOTED + 4))
    assert gaps == {1001: 0, 3000: pytest.approx(0.4)}
    assert errors[200:].max() < 1e-6


def test_a_clock_that_is_set_adds_no_seconds():
    assert followed(SAMPLES, 10, lambda seconds: seconds + 3600 * (seconds >= BOOTED + 8))[0] == {
        2000: 0
    }
