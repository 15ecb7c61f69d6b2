"""No signal is both trained on and scored, and no independent trial is taken for a copy."""

import itertools
import json
import logging
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from bcinet.errors import InputError
from bcinet.trials import Trials, align, concatenate, leaks
from bcinet.trials.folds import make_folds
from bcinet.trials.leaks import Learnt, Sketch, guard, overlapping, place
from bcinet.values import Interval
from tests.support import writers

RATE, WINDOW = 125, (0.5, 3.0)
CUES = RATE * (2 + 8 * np.arange(24))


def eeg(seed=0, channels=3, seconds=200):
    """Microvolts with a falling spectrum and a mu rhythm, much alike in all channels."""
    white = np.random.default_rng(seed).normal(size=(2, channels, seconds * RATE))
    mu = signal.sosfilt(signal.butter(2, (9, 12), "bandpass", fs=RATE, output="sos"), white[1])
    return 5 * (np.eye(channels) + 0.5) @ (signal.lfilter([1], [1, -0.95], white[0]) + 6 * mu)


def as_trials(x, y=None, tmin=0.0, **known):
    y = np.arange(len(x)) % 2 if y is None else y
    return Trials.of(x, y, ("left", "right"), RATE, tmin, list("abcdefgh"[: x.shape[1]]), **known)


def cut(x, cues=CUES, y=None, seconds=4.0, **known):
    return as_trials(np.stack([x[:, c : c + int(seconds * RATE)] for c in cues]), y, **known)


def band_pass(x, low, high):
    return signal.sosfiltfilt(signal.butter(4, (low, high), "bandpass", fs=RATE, output="sos"), x)


def causal(x):
    return signal.sosfilt(signal.butter(4, (8, 30), "bandpass", fs=RATE, output="sos"), x)


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "bcinet")
    return lambda: " ".join(caplog.messages)


def shares_signal_across_folds(trials, cues, length):
    starts = cues[trials.number]
    return any(
        np.abs(starts[fold.train, None] - starts[fold.test]).min() < 0.8 * length
        for fold in make_folds(trials, None)
    )


X = eeg()
SAME_SAMPLES = {
    "as they are": lambda x: x,
    "in volts": lambda x: x * 1e-6,
    "with an offset": lambda x: x + 30_000,
    "inverted": lambda x: -x,
    "with a gain for each channel": lambda x: x * np.array([[0.3], [7], [22]]),
}
CHANGED_SAMPLES = {
    "rounded": np.round,
    "filtered widely": lambda x: band_pass(x, 1, 40),
    "filtered to the band": lambda x: band_pass(x, 8, 30),
    "filtered causally": lambda x: causal(x),
    "with another reference": lambda x: x - x[1] * np.array([[1], [0], [1]]),
}


@pytest.mark.parametrize("shift", [0, 1, -1, 25, -100, 240])
@pytest.mark.parametrize("change", SAME_SAMPLES)
@pytest.mark.parametrize("x", [X, np.round(X / 10)], ids=["real numbers", "whole numbers"])
def test_shifted_training_trials_are_no_test_set(x, change, shift):
    with pytest.raises(InputError, match="24 of the 24 test trials") as refusal:
        guard(cut(x), cut(SAME_SAMPLES[change](x), CUES + shift), WINDOW, 4)
    assert ("shifted" in str(refusal.value)) == bool(shift)


@pytest.mark.parametrize("shift", [0, 1, -25, 100])
@pytest.mark.parametrize("change", CHANGED_SAMPLES)
def test_nor_are_they_after_a_filter(change, shift):
    with pytest.raises(InputError, match=r"2[34] of the 24 test trials"):
        guard(cut(X), cut(CHANGED_SAMPLES[change](X), CUES + shift), WINDOW, 4)


@pytest.mark.parametrize("shift", [1, 2, 26])
def test_nor_after_resampling_has_put_the_shift_between_two_samples(shift):
    train, test = (align.resample(cut(X, CUES + offset), 80) for offset in (0, shift))
    with pytest.raises(InputError, match=r"2[34] of the 24 test trials"):
        guard(train, test, WINDOW, 4)


def test_one_copy_is_found_beneath_a_stimulus_artefact():
    artefact = 300 * np.random.default_rng(1).normal(size=(3, 4 * RATE))
    train, test = (cut(x).x + artefact for x in (X, eeg(1)))
    test[7] = train[12]
    with pytest.raises(InputError, match="1 of the 24 test trials"):
        guard(as_trials(train), as_trials(test), WINDOW, 4)


WIDE = eeg(4, channels=8)
PROCESSED = {
    "average reference": lambda x: x - x.mean(0),
    "Laplacian": lambda x: x - (np.roll(x, 1, 0) + np.roll(x, -1, 0)) / 2,
    "a source removed": lambda x: x - np.outer(np.arange(8) / 140, np.arange(8) @ x),
    "all at once": lambda x: -1e-6 * causal(x - x.mean(0))[:, 30:],
    "the theta band": lambda x: band_pass(x, 4, 8),
    "the gamma band": lambda x: band_pass(x, 30, 50),
    "the beta band": lambda x: band_pass(x, 13, 30),
    "noise added": lambda x: x + np.random.default_rng(0).normal(0, 2, x.shape),
}


@pytest.mark.parametrize("change", PROCESSED)
def test_a_processed_copy_is_known_in_memory_and_from_a_stored_sketch(change):
    train, copy, other = cut(WIDE), *(cut(PROCESSED[change](x)) for x in (WIDE, eeg(5, 8)))
    with pytest.raises(InputError, match="24 of the 24 test trials"):
        guard(train, copy, WINDOW, 4)
    assert guard(train, other, WINDOW, 4) is train
    dropped = guard(concatenate([train, copy, other]), None, WINDOW, 4).dropped
    assert [trial for trial, _ in dropped][:24] == list(range(24, 48))
    assert len(dropped) <= 25
    (sketch,) = Learnt(Interval(*WINDOW)).add(train).sketches
    stored = Sketch.from_stored(json.loads(json.dumps(sketch.stored())))
    assert stored.holds(copy).mean() > 0.9
    assert not stored.holds(other).any()
    assert stored.holds(align.resample(copy, 100)).mean() > 0.9


@pytest.mark.parametrize("seconds", [0.5, 0.8])
def test_a_processed_copy_of_short_trials_is_found(seconds):
    train, copy = cut(WIDE, seconds=seconds), cut(WIDE - WIDE.mean(0), seconds=seconds)
    with pytest.raises(InputError, match=r"2\d of the 24 test trials"):
        guard(train, copy, (0, seconds), 4)


def test_a_sketch_knows_its_trials_on_fewer_channels_and_not_their_neighbours():
    learnt = Learnt(Interval(0.5, 1.5)).add(cut(WIDE))
    assert learnt.holds(align.pick_channels(cut(WIDE), list("hdcb"), "", "")).all()
    assert [learnt.holds(cut(WIDE, CUES + shift)).sum() for shift in (-62, 62, RATE)] == [24, 24, 0]


def test_trials_that_the_mains_rule_are_not_known_by_their_rises():
    mains = 1e4 * np.sin(2 * np.pi * 50 / RATE * np.arange(X.shape[1]) + 0.1)
    learnt = Learnt().add(cut(X + mains), Interval(*WINDOW))
    assert len(learnt.digests) == 1
    assert not learnt.holds(cut(eeg(1) + mains)).any()
    assert learnt.holds(cut(X + mains)).all()


def test_one_processed_copy_is_found_among_independent_trials():
    test = cut(eeg(5, 8)).x
    test[7] = cut(causal(WIDE - WIDE.mean(0))).x[12]
    with pytest.raises(InputError, match="1 of the 24 test trials"):
        guard(cut(WIDE), as_trials(test), WINDOW, 4)


def test_short_trials_of_one_channel_are_found_too():
    train, test = (cut(X[:1], CUES + shift, seconds=0.5) for shift in (0, 12))
    with pytest.raises(InputError, match="24 of the 24 test trials"):
        guard(train, test, (0, 0.5), 4)


@pytest.mark.parametrize("window", [(0.5, 1.5), (1.0, 1.25)])
def test_neighbours_whose_windows_do_not_overlap_are_independent(window, notes):
    cues = RATE * np.arange(48)
    every = cut(X, cues)
    assert len(set(place([every], window).recording)) == 1
    assert guard(every, None, window, 4) is every
    train = cut(X, cues[::2])
    assert guard(train, cut(X, cues[1::2]), window, 4) is train
    assert not notes()


@pytest.mark.parametrize("change", [*SAME_SAMPLES.values(), *CHANGED_SAMPLES.values()])
def test_later_copies_are_dropped_from_training(change, notes):
    train = guard(concatenate([cut(X), cut(change(X), CUES[[3, 8, 3]])]), None, WINDOW, 4)
    assert train.dropped == tuple((n, "a copy of an earlier trial") for n in (24, 25, 26))
    assert not notes()


def test_equal_windows_are_copies_however_short():
    train = guard(cut(X[:1], np.tile(CUES[:2], 6), seconds=0.13), None, (0, 0.13), 4)
    assert train.number.tolist() == [0, 1]


def sliding(step, blocks=8):
    """Windows of 2 s from blocks of 12 s, whose classes take turns."""
    offsets = np.arange(0, 10 * RATE, step)
    block = np.arange(blocks).repeat(len(offsets))
    return 20 * RATE * block + np.tile(offsets, blocks), block


@pytest.mark.parametrize("step", [12, RATE, 185])
@pytest.mark.parametrize("shuffled", [False, True])
def test_sliding_windows_are_named_and_kept_in_one_fold(step, shuffled, notes):
    cues, block = sliding(step)
    order = np.random.default_rng(0).permutation(len(cues)) if shuffled else slice(None)
    trials = cut(X, cues[order], block[order] % 2, seconds=2)
    train = guard(trials, None, (0, 2), 4)
    assert len(train) == len(cues)
    assert not shares_signal_across_folds(train, cues[order], 2 * RATE)
    assert f"{len(cues)} of the {len(cues)} training trials overlap" in notes()
    assert "given one run" in notes()
    assert not shuffled or shares_signal_across_folds(trials, cues[order], 2 * RATE)


@pytest.mark.parametrize("step", [6, 25, 62, RATE])
def test_sliding_windows_that_were_each_filtered_are_kept_in_one_fold_too(step):
    cues, block = sliding(step, blocks=4)
    trials = cut(WIDE, cues, block % 2, seconds=2)
    train = guard(replace(trials, x=band_pass(trials.x, 1, 40).astype("f4")), None, (0, 2), 4)
    assert len(train) > 0.8 * len(cues)
    assert not shares_signal_across_folds(train, cues, 2 * RATE)


def test_windows_of_one_unbroken_recording_are_parted_only_between_classes():
    cues = np.arange(0, 160 * RATE, RATE)
    block = cues // (20 * RATE)
    assert (guard(cut(X, cues, block % 2, seconds=2), None, (0, 2), 4).run == block).all()
    halves = cut(X, cues, block // 4, seconds=2)
    with pytest.raises(InputError, match="only one unbroken stretch"):
        guard(halves, None, (0, 2), 4)
    assert len(guard(halves, cut(eeg(1), seconds=2), (0, 2), 4)) == len(cues)


def test_windows_that_overlap_within_their_run_are_left_alone(notes):
    cues, block = sliding(12)
    trials = cut(X, cues, block % 2, seconds=2, run=block)
    assert guard(trials, None, (0, 2), 4) is trials
    assert not notes()


def test_runs_too_few_for_the_folds_are_split_between_overlaps(notes):
    cues, block = sliding(RATE)
    order = np.random.default_rng(0).permutation(len(cues))
    trials = cut(X, cues[order], block[order] % 2, seconds=2, run=block[order] // 4)
    train = guard(trials, None, (0, 2), 4)
    assert not shares_signal_across_folds(train, cues[order], 2 * RATE)
    assert not notes()


def test_a_shifted_file_of_another_day_joins_its_original_in_the_folds(notes):
    trials = concatenate([cut(X), cut(X, CUES + 25)])
    train = guard(replace(trials, session=trials.run), None, WINDOW, 4)
    assert "48 of the 48 training trials overlap" in notes()
    for number, fold in enumerate(make_folds(train, None)):
        assert (fold.test % 24).tolist() == 2 * list(range(6 * number, 6 * number + 6))


def disturbed(name, x, rng):
    count, _, n_times = x.shape
    steps, loud = np.arange(n_times), 1000 * x.std()
    at, phase = rng.integers(n_times, size=(count, 1, 1)), rng.uniform(0, 7, (count, 1, 1))
    waves = loud * rng.normal(size=(2, *x.shape[1:]))

    def tone(hertz):
        return loud * np.sin(hertz * (2 * np.pi * steps / RATE + phase))

    return {
        "one loud trial": lambda: x * np.where(np.arange(count) == 3, 1e4, 1)[:, None, None],
        "one jump": lambda: x + loud * (steps > at) * (np.arange(count) == 3)[:, None, None],
        "jumps": lambda: x + loud * (steps > at),
        "spikes": lambda: x + loud * (steps == at),
        "pulse trains": lambda: x + loud * ((steps + at) % 37 == 0),
        "bursts": lambda: x + waves[0, :, :1] * np.sin(steps - at) * (abs(steps - at) < 12),
        "a stimulus artefact": lambda: x + waves[0] * rng.uniform(0.7, 1.3, (count, 1, 1)),
        "an artefact for each class": lambda: x + waves[np.arange(count) % 2],
        "a faint artefact": lambda: x + waves[0] / 500,
        "mains": lambda: x + tone(50),
        "a rhythm": lambda: x + tone(11.3),
        "a rhythm and its harmonic": lambda: x + tone(10) + tone(20),
        "drift": lambda: x + loud * steps / RATE,
        "a few levels": lambda: np.round(x / x.std()),
        "two levels": lambda: np.sign(x - np.median(x, -1, keepdims=True)),
        "a narrow band": lambda: band_pass(x, 10, 12),
    }[name]()


@pytest.mark.parametrize(("channels", "seconds"), [(1, 0.5), (1, 3), (2, 1), (3, 3), (8, 1.5)])
@pytest.mark.parametrize(
    "name",
    [
        *("one loud trial", "one jump", "jumps", "spikes", "pulse trains", "bursts"),
        *("a stimulus artefact", "an artefact for each class", "a faint artefact", "mains"),
        *("a rhythm", "a rhythm and its harmonic", "drift", "a few levels", "two levels"),
        "a narrow band",
    ],
)
def test_what_independent_trials_have_in_common_links_none(name, channels, seconds):
    x = cut(eeg(2, channels, 360), 3 * RATE * np.arange(120), seconds=seconds).x
    x = disturbed(name, x, np.random.default_rng(3))
    timeline = place([as_trials(x[:80]), as_trials(x[80:])], (0, seconds))
    assert len(set(timeline.recording)) == 120


@pytest.mark.slow
def test_no_pair_of_real_recordings_is_refused_and_each_one_s_copy_is(shared, monkeypatch):
    import mne

    # Each recording is compared with sixty others, and its ripples are worked out once.
    ripples = cache(leaks._ripples)
    monkeypatch.setattr(leaks, "_ripples", lambda x, rows, *rest: ripples(x, tuple(rows), *rest))
    recordings = []
    for path in sorted([*shared.glob("physionet/*/*.edf"), *shared.glob("openbci/*/*.fif")]):
        raw = mne.io.read_raw(path, verbose="ERROR")
        x, rate = raw.get_data("eeg")[:: len(raw.ch_names) // 8][:8], raw.info["sfreq"]
        if path.suffix == ".fif":
            cues = mne.find_events(raw, verbose="ERROR")[:-1, 0] - raw.first_samp
        else:
            cues = raw.time_as_index(raw.annotations.onset[1:-1:2])
        x = np.stack([x[:, cue : cue + round(3 * rate)] for cue in cues])
        recordings.append(replace(as_trials(x), sfreq=rate))
    assert len(recordings) > 60
    learnt = [Learnt(Interval(*WINDOW)).add(trials) for trials in recordings]
    for first, second in itertools.combinations(range(len(recordings)), 2):
        assert not learnt[first].holds(recordings[second]).any(), (first, second)
    for known, trials in zip(learnt, recordings, strict=True):
        copy = causal(trials.x - trials.x[..., :1])
        assert known.holds(replace(trials, x=copy - copy.mean(1, keepdims=True))).mean() > 0.5


def test_no_real_trial_is_linked_and_their_shifted_copies_are(shared):
    import mne

    for path in (shared / "bci4_2b_epochs").glob("*_train.npz"):
        days = [np.load(str(path).replace("_train", part)) for part in ("_train", "_test")]
        parts = [replace(as_trials(day["X"]), sfreq=float(day["sfreq"])) for day in days]
        assert len(set(place(parts, WINDOW).recording)) == 600
    parts = []
    for path in sorted(shared.glob("openbci/*/*.fif")):
        raw = mne.io.read_raw(path, verbose="ERROR")
        cues = mne.find_events(raw, verbose="ERROR")[:-1, 0] - raw.first_samp
        parts.append([cut(raw.get_data("eeg")[:8], cues + shift, seconds=3) for shift in (0, 25)])
    train, shifted = map(concatenate, zip(*parts, strict=True))
    assert len(set(place([train], WINDOW).recording)) == len(train) > 500
    with pytest.raises(InputError, match=f"{len(train)} of the {len(train)} test trials"):
        guard(train, shifted, WINDOW, 4)


def test_one_loud_trial_in_a_file_costs_no_trial(evaluate):
    marker = np.zeros(X.shape[1], int)
    marker[CUES] = 1 + np.arange(24) % 2
    slipped = X + 10_000 * (np.arange(X.shape[1]) > CUES[20] + 220)
    for name, x in (("loud.csv", slipped), ("day2.csv", eeg(5))):
        columns = dict(zip(("C3", "Cz", "C4"), np.round(x), strict=True)) | {"marker": marker}
        Path(name).write_text("\n".join(writers.table(columns)))
    keys = f"dataset.sfreq={RATE}", "head=lda"
    for files in (["dataset.train=loud.csv"], ["dataset.train=day2.csv", "dataset.test=loud.csv"]):
        results = evaluate(*files, *keys).results
        assert (results["n_test"], results["n_dropped"]) == (24, 0)


def test_one_file_with_two_cue_tables_a_sample_apart_is_refused(evaluate):
    np.savez("noise.npz", X=np.round(X).astype("f4"), sfreq=RATE)
    keys = ["download=false"]
    for part, shift in (("train", 0), ("test", 1)):
        rows = (f"{(cue + shift) / RATE},{'ab'[n % 2]}" for n, cue in enumerate(CUES))
        Path(f"{part}.csv").write_text("\n".join(["onset,label", *rows]))
        keys += [f"dataset.{part}=noise.npz", f"dataset.{part}_cues={part}.csv"]
    assert "24 of the 24 test trials are also training trials" in evaluate.refused(*keys)


def test_what_the_guard_keeps_for_later_is_what_would_be_worked_out_anew(monkeypatch):
    cues, block = sliding(RATE, blocks=4)
    train, test = cut(WIDE), cut(eeg(5, 8), cues, block % 2)
    guard(train, test, WINDOW, 4)

    def later(train, test):
        chains = [overlapping(part, WINDOW).tolist() for part in (train, test)]
        return chains, Learnt(Interval(*WINDOW)).add(train).stored()

    anew = later(replace(train), replace(test))
    assert anew[0] == [list(range(24)), block.tolist()]
    monkeypatch.setattr(leaks, "_ripples", None)
    assert later(train, test) == anew
