"""The start that ships with bcinet, on simulated people and on the recordings that it is from."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

import bcinet
from bcinet import BCINetClassifier, storage
from bcinet.errors import InputError
from bcinet.io.options import DatasetOptions
from bcinet.transfer import pretrained
from bcinet.trials.align import pick_channels, resample
from scripts import pretrained as script
from tests.support import signals
from tests.support.people import person

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
START, NO_LABELS = {"transfer": "pretrained"}, {"protocol.train_trials": 0}


def user(day=0, count=20, **more):
    """The left hand damps the rhythm at C4, where `person` has it at C3."""
    trials = person(0, day, count, channels=3, **more)
    return replace(trials, channels=("C4", "C3", "Cz"))


TRAIN, TEST = user(), user(1, 40)


def run(change=lambda trials: trials, **keys):
    return bcinet.evaluate(change(TRAIN), change(TEST), **START | keys)


def names(trials):
    return np.array(trials.classes)[trials.y]


def test_one_recording_needs_no_label_and_the_files_give_credit_and_no_path(train):
    signals.save("one.npz", TEST)
    done = train("dataset.train=one.npz", "transfer=pretrained", "protocol.train_trials=0")
    assert (done.results["n_train"], done.results["n_test"]) == (0, 40)
    assert done.results["accuracy"] > 0.85
    methods = (done.folder / "methods.md").read_text()
    for text in (methods, done.out, done.results["transfer"]["credit"]):
        assert all(word in text for word in ("ODC-By", "Schalk", "Goldberger"))
    assert "pretrained.pt" not in methods + json.dumps(done.results)


CAPS = {
    "two channels": lambda trials: pick_channels(trials, ["C3", "C4"], "", ""),
    "bipolar": lambda trials: replace(trials, channels=("FC4-CP4", "EEG c3-P3", "Cz-Pz")),
    "average": lambda trials: replace(trials, x=trials.x - trials.x.mean(1, keepdims=True)),
    "500 Hz": lambda trials: resample(trials, 500),
    "50 Hz": lambda trials: resample(trials, 50),
    "short": lambda trials: trials.crop(0, 1.5),
    "spelling": lambda trials: replace(trials, classes=("Left fist", "imagery/right_hand")),
}


@pytest.mark.parametrize("change", CAPS.values(), ids=CAPS)
def test_it_fits_other_caps_rates_and_names(change):
    assert run(change, **NO_LABELS).accuracy > 0.8


def test_it_goes_on_without_a_bad_electrode():
    results = run(bads=["C3"], **NO_LABELS)
    assert results.transfer.channels == ["C4", "Cz"]
    assert results.accuracy > 0.7


def test_training_trials_in_blocks_align_it_on_both_classes():
    trials = user(count=80)
    blocks, test = trials.take(trials.y[:40].argsort(kind="stable")), trials.take(np.arange(40, 80))
    assert bcinet.evaluate(blocks, test, adapt=False, **START, **NO_LABELS).accuracy > 0.85


def test_frontal_channels_and_slow_waves_do_not_reach_it():
    def with_gaze(trials, size):
        slow = size * (2 * trials.y[:, None, None] - 1) * np.hanning(trials.x.shape[-1])
        frontal = (1 + size * trials.y[:, None, None]) * trials.x[::-1, :1]
        x = np.concatenate([trials.x + slow * [[1], [-1], [0]], frontal], 1).astype(np.float32)
        return replace(trials, x=x, channels=(*trials.channels, "F3"))

    calm, gazing = (
        run(lambda t, size=size: with_gaze(t, size), adapt=False, **NO_LABELS) for size in (0, 20)
    )
    np.testing.assert_allclose(*(r._run.outcome.probabilities for r in (calm, gazing)), atol=0.02)


@pytest.mark.parametrize(
    ("changes", "keys", "words"),
    [
        ({"classes": ("1", "2")}, {}, r"dataset.classes=\[left,right\]"),
        ({"channels": ("FC3", "Cz", "C4")}, {}, "needs the channels C3 and C4"),
        ({"channels": ("ch1", "ch2", "ch3")}, {}, "Name them all"),
        ({}, {"export": "prior"}, "no source subject can be added"),
        ({}, {"transfer.files": "others.npz"}, "no source subject can be added"),
    ],
)
def test_refusals(changes, keys, words):
    with pytest.raises(InputError, match=words):
        run(lambda trials: replace(trials, **changes), **keys)


def test_mirrored_labels_win_and_are_named():
    few = {"protocol.train_trials": 4, "features": "tangent"}
    honest, mirrored = run(**few), run(lambda trials: replace(trials, y=1 - trials.y), **few)
    assert mirrored.accuracy == honest.accuracy > 0.85
    assert mirrored.transfer.trust == pytest.approx(-honest.transfer.trust)
    assert "left and right seem to be swapped" in " ".join(mirrored.notes)
    assert "swapped" not in " ".join(honest.notes)


def test_labels_teach_a_further_class_beside_a_mirrored_pair():
    train, test = (person(0, day, 36, classes=3, channels=3) for day in (0, 1))
    results = bcinet.evaluate(train, test, **START)
    assert results.transfer.mirrored == ["left", "right"]
    assert results.accuracy > 0.85


def test_a_chosen_decoder_joins_it_and_earns_its_weight():
    results = run(features="csp", head="lda")
    *tangents, chosen = results.decoder.members
    assert (len(tangents), type(chosen.head).__name__) == (12, "LDA")
    assert chosen.weight > 0
    assert results.accuracy > 0.85


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_the_estimator_starts_without_labels_and_updates_follow_them(is_mirrored):
    train, test = (replace(trials, y=trials.y ^ is_mirrored) for trials in (TRAIN, TEST))
    model = BCINetClassifier(sfreq=128, tmin=-0.5, ch_names=TRAIN.channels, **START).fit(train.x)
    assert model.score(TEST.x, names(TEST)) > 0.85
    assert model.partial_fit(train.x[10:], names(train)[10:]).score(test.x, names(test)) > 0.85
    assert ("swapped" in " ".join(model.notes_)) == is_mirrored


def test_the_file_is_small_and_holds_neither_signal_nor_path():
    content = pretrained.FILE.read_bytes()
    members = storage.unpack(content)
    record = json.loads(members["prior.json"])
    assert len(content) < 200_000
    assert set(members) == {"prior.json", "weights.npy", "digests.npy"}
    assert ".edf" not in json.dumps(record)
    assert min(low for view in record["views"] for low, _ in view["bands"]) > 4


def test_its_people_are_refused_by_name():
    with pytest.raises(InputError, match="trained on subject 14"):
        bcinet.evaluate(None, dataset="physionet", subject=14, download=False, **START)
    with pytest.raises(InputError, match="trained on subject 1,"):
        pretrained.refuse_its_people(DatasetOptions(name="moabb", moabb="PhysionetMI"), "1")


@pytest.mark.slow
def test_the_file_is_what_the_script_learns_and_knows_its_people(shared):
    people, shipped = script.recordings(shared), pretrained.read()
    learnt = script.learn(people)
    assert (learnt.views, learnt.credit) == (shipped.views, shipped.credit)
    torch.testing.assert_close(learnt.weights, shipped.weights, atol=1e-4, rtol=0)
    assert learnt.tally.learnt.digests == shipped.tally.learnt.digests
    # A copy that is re-referenced, filtered, resampled, and left with two renamed channels.
    trials, band = people[6], signal.butter(4, (7, 25), "band", fs=160, output="sos")
    x = signal.sosfiltfilt(band, trials.x - trials.x.mean(1, keepdims=True)).astype(np.float32)
    copy = resample(pick_channels(replace(trials, x=x), ["C3", "C4"], "", ""), 250)
    with pytest.raises(InputError, match="was trained on"):
        bcinet.evaluate(replace(copy, channels=("EEG c3", "EEG c4")), **START, **NO_LABELS)


@pytest.mark.slow
def test_the_self_paced_file_is_what_the_script_learns(shared):
    learnt = script.learn_self_paced(script.sliding_windows(shared))
    shipped = pretrained.read(self_paced=True)
    assert (learnt.classes, learnt.views) == (shipped.classes, shipped.views)
    torch.testing.assert_close(learnt.weights, shipped.weights, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_their_other_runs_are_refused_and_other_subjects_are_not(shared):
    keys = START | NO_LABELS | {"events": {"T1": "left", "T2": "right"}}
    with pytest.raises(InputError, match="was trained on a file"):
        bcinet.evaluate(shared / "physionet/S001/S001R06.edf", **keys)
    assert bcinet.evaluate(shared / "physionet/S088/S088R10.edf", **keys).transfer.n_people == 14
