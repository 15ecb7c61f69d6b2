import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.support import signals, writers


def pasted(out):
    """The keys of the command that was printed last."""
    return *shlex.split(out.strip().splitlines()[-1])[1:], "head=lda"


@pytest.mark.parametrize(
    ("name", "facts", "missing"),
    [
        ("graz_left_right.gdf", ["4: Channel 1", "256 Hz", "uV", "left_hand"], None),
        ("imagery_markers.xdf", ["16: F3, Fz", "256 Hz", "uV", "switch,3,1,2"], None),
        (
            "trials_time_channel_trial.mat",
            ["120 trials of 1000 samples", "Missing: The file does not state"],
            None,
        ),
        ("duplicate_channel_labels.edf", ["3: ", "250 Hz", "No events"], "no cues"),
        ("minimal.xdf", ["10 Hz", "Hello"], "too close"),
        ("test.vhdr", ["1000 Hz", "Stimulus/S255", "ReRef (MISC)"], "dataset.events"),
        ("test.eeg", ["1000 Hz"], "dataset.events"),
        ("test_bdf_stim_channel.bdf", ["3: C3, C4, Cz", "500 Hz", "Status (stimulus)"], "dataset."),
        ("test_epochs_onefile.set", ["4 trials", "2: Fp1, Fz", "too short"], "outside the trials"),
        ("test_utf8_annotations.edf", ["200 Hz", "仰卧", "ECG (body sensor)"], "dataset.events"),
    ],
)
def test_each_sample_file_is_inspected_and_trains_or_says_what_is_missing(
    command, evaluate, shared, name, facts, missing
):
    ended = command("inspect", shared / "formats" / name)
    assert ended.status == 0
    assert [fact for fact in facts if fact not in ended.out] == []
    if missing:
        assert "Missing:" in ended.out
        assert missing in evaluate.refused(f"dataset.train={shared / 'formats' / name}")
    else:
        assert evaluate(*pasted(ended.out.replace("RATE", "250"))).results["n_test"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "codes",
    [
        ("main gauche", "côté: droit"),
        ("a,1", "it's"),
        ("01", "1e3"),
        ("true", "null"),
    ],
)
def test_the_printed_command_survives_the_shell_and_hydra(command, train, codes):
    x, onsets, y = signals.continuous(count=8)
    Path("l'été [2]").mkdir()
    writers.raw(x, onsets, np.array(codes)[y]).save("l'été [2]/a=1_raw.fif")
    run = train(*pasted(command("inspect", "l'été [2]/a=1_raw.fif").out))
    assert sorted(run.results["classes"]) == sorted(codes)


def test_suspicious_signals_are_pointed_out(command):
    trials = signals.trials()
    x = np.concatenate([trials.x, trials.x[:, :1], 0 * trials.x[:, :1]], 1) + 4000
    signals.save("a.npz", trials, X=x, ch_names=[*trials.channels, "P3", "P4"])
    out = command("inspect", "a.npz").out
    assert "ignores: P4" in out
    assert "duplicate another: P3" in out
    assert "DC offsets" in out


@pytest.mark.parametrize("swing", [0, 1e6])
def test_a_swing_at_the_start_neither_fakes_nor_hides_a_low_rank(command, swing):
    x = signals.continuous()[0]
    x += swing * np.arange(1, 7)[:, None] * np.exp(-np.arange(x.shape[1]) / 200)
    for name, signal in (("a.npz", x), ("b.npz", x - x.mean(0))):
        np.savez(name, X=signal, sfreq=128, unit="uV")
    assert "Note: rank" not in (out := command("inspect", "a.npz").out)
    assert "duplicate" not in out
    assert "Note: rank 5 of 6" in command("inspect", "b.npz").out


def advice(command, x, samples, codes):
    writers.raw(x, samples, map(str, codes)).save("a_raw.fif", overwrite=True)
    report = json.loads(command("inspect", "a_raw.fif", "--json").out)
    return report["missing"], list(report["recordings"][0]["classes"])


def test_the_codes_of_a_trials_phases_are_not_offered_as_classes(command):
    x, onsets, y = signals.continuous()
    phases = {9: onsets - 64, 1001: onsets - 64, 77: onsets[1:] + 400, 5: onsets}
    phases[33] = np.r_[onsets - 128, onsets + 200]
    samples = np.concatenate([onsets, *phases.values()])
    codes = [*(6 * y + 1), *np.repeat(list(phases), list(map(len, phases.values())))]
    assert advice(command, x, samples, codes) == ([], ["1", "7"])
    answers = 20 + np.random.default_rng(0).permutation(y)
    missing, _ = advice(command, x, [*samples, *onsets + 300], [*codes, *answers])
    assert "Not all of these events can be cues" in missing[0]


def test_what_would_stop_the_command_is_missing(command):
    x, onsets, y = signals.continuous()
    x[0, onsets[y == 1] + 200] = np.nan
    missing, _ = advice(command, x, onsets, y + 1)
    assert missing == ["Too few trials of 2 can be used (dropped: missing or saturated samples)."]
    signals.save("a.npz", signals.trials(), sfreq=16)
    assert "Missing: At 16 Hz" in command("inspect", "a.npz").out
    signals.save("a.npz", signals.trials(), tmin=3.0)
    assert "Missing: Its trials run from 3" in command("inspect", "a.npz").out
