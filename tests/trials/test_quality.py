"""Judging channels, honouring their marks, and keeping the test file out of the decoder."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import bcinet
from bcinet import InputError, layers
from bcinet.io import quality
from bcinet.live.feed import verdicts
from bcinet.trials.quality import by_file
from tests.support import signals, writers

NAMES = list(signals.CHANNELS)
QUICK = {"features": "csp", "head": "lda"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def recording(seed, bads=(), change=None, start=0, count=24):
    """`change` alters C3 from so many seconds on. A bad channel holds loud noise."""
    x, onsets, y = signals.continuous(seed, count)
    if change:
        x[0, start * 128 :] = change(x[0, start * 128 :])
    for name in bads:
        x[NAMES.index(name)] += 20 * noise(x[0], seed)
    raw = writers.raw(x, onsets, np.array(["left", "right"])[y])
    raw.info["bads"] = list(bads)
    return raw


def noise(like, seed=5):
    return np.random.default_rng(100 + seed).normal(size=like.shape)


def weights(results):
    return {name: value.tolist() for name, value in results.decoder.state_dict().items()}


FAULTS = {
    "flat": lambda x: 0.01 * noise(x),
    "railed": lambda x: 0 * x + 187_500,
    "noisy": lambda x: 30 * noise(x),
    "quiet": lambda x: x / 12,
}


def test_a_level_is_the_amplitude_in_the_band():
    waves = np.sin(2 * np.pi * np.array([[1], [11], [23.4], [50]]) * np.arange(1000) / 250)
    (levels,), _ = quality.judge(7e3 + 10 * waves[None], 250)
    np.testing.assert_allclose(levels, [0, 10 / 2**0.5, 10 / 2**0.5, 0], atol=0.1)


@pytest.mark.parametrize("verdict", FAULTS)
def test_training_inspection_and_the_live_page_agree(command, verdict):
    raw = recording(0, change=FAULTS[verdict], start=73)
    raw.save("a_raw.fif")
    ((_, faults),) = by_file(bcinet.read_trials("a_raw.fif")).values()
    assert faults == {"C3": f"{verdict} from 74 s"}
    (seen,) = json.loads(command("inspect", "a_raw.fif", "--json").out)["recordings"]
    assert seen["faults"] in [{"C3": f"{verdict} from {start} s"} for start in (72, 76)]
    x = raw.get_data() * 1e6
    assert verdicts(x[:, -256:], 128) == [verdict] + ["good"] * 5
    assert verdicts(x[:, :256], 128) == ["good"] * 6


@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_blinks_hum_offsets_and_one_artefact_are_no_faults(count):
    trials, seconds = signals.trials(), np.arange(640) / 128
    x = trials.x[:, :count] + 5e4
    x[:, 0] += 400 * np.exp(-(((seconds - 2) / 0.15) ** 2)) + 900 * np.sin(100 * np.pi * seconds)
    x[7, 0] += 500 * noise(seconds)
    assert by_file(replace(trials, x=x, channels=trials.channels[:count]))[""].faults == {}


def test_the_real_faults_are_named_and_nothing_else(shared):
    for file, expected in (("B/day1_run2", "Cz"), ("B/day2_run3", "FC2"), ("A/day1_run2", "")):
        trials = bcinet.read_trials(shared / f"openbci/{file}_raw.fif", events=[1, 2, 3])
        assert ["".join(faults) for _, faults in by_file(trials).values()] == [expected]


@pytest.mark.parametrize("change", [FAULTS["railed"], lambda x: np.nan * x])
@pytest.mark.parametrize("start", [31, 100])
def test_an_electrode_that_dies_costs_no_trial(change, start):
    results = bcinet.evaluate(recording(0), recording(1, change=change, start=start), **QUICK)
    assert np.sum(results.confusion) == 24
    assert results.accuracy > 0.8
    assert any(note.startswith("C3 is railed from") for note in results.notes)
    assert any("goes on without C3" in note for note in results.notes)


@pytest.mark.parametrize(("tail", "kept"), [(3.2, 24), (2.8, 23)])
def test_a_last_trial_that_holds_most_of_a_long_window_is_kept(tail, kept):
    results = bcinet.evaluate(recording(0), recording(1).crop(0, 140 + tail), window="0-4", **QUICK)
    assert np.sum(results.confusion) == kept


def test_each_training_file_may_have_its_own_bad_channels():
    train = [recording(0, ["C4", "Oz"]), recording(2, ["Fz", "Oz"])]
    results = bcinet.evaluate(train, recording(1, ["Cz"]), **QUICK)
    assert results.decoder.metadata["channels"] == NAMES[:5]
    assert results.accuracy > 0.85
    assert "C4 is marked bad in train 1." in results.notes
    assert "Cz is marked bad in test." in results.notes
    assert {note for note in results.notes if note.startswith("Not used")} == {
        "Not used, as they are not good EEG channels: Oz."
    }


def test_listed_channels_overrule_only_what_every_training_file_marks():
    keys = QUICK | {"dataset.channels": NAMES[:4]}
    results = bcinet.evaluate(recording(0, ["Fz"]), recording(1, ["Fz", "Cz"]), **keys)
    assert results.decoder.metadata["channels"] == NAMES[:4]
    assert any("without Cz in 24 of" in note for note in results.notes)


def test_bads_are_left_out_wherever_trials_come_from(command):
    recording(0).save("a_raw.fif")
    trials = bcinet.read_trials("a_raw.fif")
    assert bcinet.read_trials("a_raw.fif", bads=["oz"]).ch_names == NAMES[:5]
    assert "Oz (marked bad)" in command("inspect", "a_raw.fif", "--bads", "Oz").out
    results = bcinet.evaluate(trials, **QUICK, **{"dataset.bads": "Oz"})
    assert results.decoder.metadata["channels"] == NAMES[:5]
    keys = {"sfreq": 128, "tmin": -0.5, "ch_names": NAMES, **QUICK}
    model = bcinet.BCINetClassifier(**keys, options={"dataset.bads": ["Oz"]}).fit(
        trials.X, trials.y
    )
    assert model.metadata_["channels"] == NAMES[:5]
    assert model.score(trials.X, trials.y) > 0.85
    model.save("decoder.pt")
    recording(1, ["Cz"]).drop_channels("Pz").save("b_raw.fif")
    out = command(
        "predict", "decoder.pt", "b_raw.fif", "--bads", "Pz", "--events", "left:0,right:1"
    ).out
    assert "without Cz in 24, Pz in 24" in " ".join(out.split())


def test_a_slip_in_bads_is_refused(command):
    recording(0).save("a_raw.fif")
    with pytest.raises(InputError, match=r"`bads` lists Czz.*Did you mean Cz\?"):
        bcinet.read_trials("a_raw.fif", bads="Czz")
    with pytest.raises(InputError, match="leaves no channel"):
        bcinet.read_trials("a_raw.fif", bads=NAMES)
    command("inspect", "a_raw.fif", "--bads", "Czz").refused("--bads lists Czz")


def test_the_weights_are_equal_whatever_the_test_file_is():
    trials = signals.trials(1)
    signals.save("train.npz", signals.trials(0))
    tests = [
        trials,
        replace(trials, x=trials.x * (np.arange(6) > 1)[:, None]),
        replace(trials, x=np.where(np.arange(6)[:, None] == 2, np.nan, trials.x)),
        replace(trials, x=1e3 * trials.x[:, ::-1], channels=trials.channels[::-1]),
        replace(trials, x=trials.x[..., ::2], sfreq=64),
        trials.crop(0.25, 2.75),
        replace(signals.trials(1, classes=3), classes=("right", "feet", "left")),
    ]
    fitted = []
    for number, test in enumerate(tests):
        signals.save(f"{number}.npz", test)
        fitted.append(weights(bcinet.evaluate("train.npz", f"{number}.npz", epochs=3)))
    assert all(each == fitted[0] for each in fitted)
    signals.save("short.npz", trials.crop(-0.5, 1))
    with pytest.raises(InputError, match=r"test trials run from -0\.5 to 1 s"):
        bcinet.evaluate("train.npz", "short.npz", epochs=3)


@pytest.mark.slow
def test_a_self_paced_decoder_is_the_same_and_goes_on_whatever_the_test_run_lacks():
    tests = recording(1, count=8), recording(1, ["Cz"], FAULTS["railed"], 20, count=8)
    keys = {"experiment": "live", "region": "all"}
    whole, damaged = (bcinet.evaluate(recording(0, count=16), test, **keys) for test in tests)
    assert weights(whole) == weights(damaged)
    assert damaged.decoder.metadata == whole.decoder.metadata
    assert any("goes on without C3" in note for note in damaged.notes)


@pytest.mark.slow
def test_a_self_paced_decoder_keeps_its_hits_without_an_electrode_that_it_hardly_needs():
    train, keys = recording(0, count=16), {"experiment": "live", "region": "all"}
    whole, damaged = (bcinet.evaluate(train, recording(1, bads), **keys) for bads in ([], ["Oz"]))
    assert damaged.commands.hits >= whole.commands.hits - 2 >= 10


@pytest.mark.parametrize(
    "kind", ["FIRFilter", "IIRFilter", "SincFilter", "DFTFilter", "CausalFilter"]
)
def test_each_of_several_notches_passes_nothing(kind):
    layer = torch.jit.script(getattr(layers, kind)([(4, 70)], 250, notch=[48, 50, 60]))
    waves = torch.sin(
        2 * torch.pi * torch.tensor([[48], [50], [60], [20]]) * torch.arange(2000) / 250
    )
    *notched, passed = layer(waves)[0].std(-1).tolist()
    assert max(notched) < 2e-3
    assert passed > 0.6


class Laplacian(torch.nn.Module):
    def __init__(self, ch_names):
        super().__init__()
        self.centre = ch_names.index("Cz")

    def forward(self, x):
        return x - 0.5 * x[:, self.centre].unsqueeze(1)


def test_a_run_takes_several_notches_and_gives_a_plug_in_the_names():
    keys = {
        "dataset.notch": [25, 50, 100],
        "dataset.bads": "C4",
        "preprocess._target_": f"{__name__}.Laplacian",
    }
    results = bcinet.evaluate(recording(0), recording(1), **QUICK, **keys)
    assert results.decoder.members[0].front.preprocess.centre == 1
    results.save("run")
    assert bcinet.load("run").metadata["notch"] == [25, 50, 100]
    taps = results.decoder.members[0].front.branches[0].filter.taps
    assert torch.fft.rfft(taps, 256).abs()[0, [50, 100]].max() < 1e-4
