"""Transfer and updates from Python, on simulated people."""

import pickle
from dataclasses import replace

import mne
import numpy as np
import pytest
from sklearn.base import clone

from bcinet import BCINetClassifier, InputError
from bcinet.progress import collected
from tests.support import people, signals
from tests.support.people import person

LAYOUT = {"sfreq": 128, "tmin": -0.5, "ch_names": signals.CHANNELS, "device": "cpu"}
TANGENT = LAYOUT | {"features": "tangent", "options": {"tangent.delays": 2}}
PAIRS = [(trials.x, trials.y) for trials in people.others()]
TEST = person(0, day=1, count=80)


def test_people_as_arrays_with_and_without_labels():
    trials, classifier = person(0, count=10), BCINetClassifier(**TANGENT, transfer=PAIRS)
    assert clone(classifier).fit(trials.x, trials.y).score(TEST.x, TEST.y) > 0.9
    assert classifier.fit(trials.x).score(TEST.x, TEST.y) > 0.9
    with pytest.raises(InputError, match="person 2 has 40 trials of the target"):
        classifier.fit(*PAIRS[1])


def test_a_pair_of_another_length_is_noted():
    trials, notes = person(0, count=10), []
    longer = np.repeat(PAIRS[1][0], 2, axis=-1), PAIRS[1][1]
    with collected(notes):
        BCINetClassifier(**TANGENT, transfer=[PAIRS[0], longer]).fit(trials.x, trials.y)
    (remark,) = (remark for remark in notes if "samples a trial" in remark)
    assert remark.startswith(f"Subject 2 of transfer has {2 * trials.x.shape[-1]} samples")


def test_people_in_files_stay_out_of_a_pickle():
    people.study()
    trials = person(7, count=6)
    classifier = BCINetClassifier(**LAYOUT, head="lda", transfer="study/${subject}_day1.npz")
    content = pickle.dumps(classifier.fit(trials.x, np.array(trials.classes)[trials.y]))
    assert len(content) < 4 * trials.x.nbytes < person(1).x.nbytes
    np.testing.assert_array_equal(pickle.loads(content).predict(TEST.x), classifier.predict(TEST.x))
    with pytest.raises(InputError, match="classes left, right, and two of 0, 1"):
        classifier.fit(trials.x, trials.y)


@pytest.mark.parametrize(
    "transfer", ["others", [], 3, ["prior.pt", "a.npz"], [np.zeros((4, 6, 640))]]
)
def test_what_transfer_cannot_be(transfer):
    with pytest.raises(InputError, match=r"Epochs or pair \(X, y\)"):
        BCINetClassifier(**TANGENT, transfer=transfer).fit(TEST.x, TEST.y)


@pytest.mark.parametrize(
    "keys",
    [
        TANGENT | {"head": "ridge", "adapt": True},
        LAYOUT | {"head": "mlp"},
        LAYOUT | {"head": "rbf", "hidden": 4},
        LAYOUT | {"model": "shallow", "epochs": 3, "window": "0-2"},
    ],
    ids=["ridge", "mlp", "rbf", "network"],
)
def test_an_update_makes_its_own_labels_likelier(keys):
    first, later = person(0, count=8, depth=0.05), person(0, count=40, depth=0.5)
    classifier = BCINetClassifier(**keys).partial_fit(first.x, first.y, classes=[0, 1])
    earlier = classifier.decoder_
    before = [weights.clone() for weights in earlier.parameters()]

    def loss():
        return -np.log(classifier.predict_proba(later.x)[np.arange(40), later.y]).mean()

    start = loss()
    assert classifier.partial_fit(later.x, later.y) is classifier
    assert loss() < start - 0.01
    assert all(
        weights.equal(old) for weights, old in zip(earlier.parameters(), before, strict=True)
    )


def test_init_and_partial_fit_make_the_same_update(train):
    first, later = person(0, count=8, depth=0.05), person(0, day=1)
    names, test = np.array(first.classes), replace(TEST, x=TEST.x[40:], y=TEST.y[40:])
    classifier = BCINetClassifier(**TANGENT, head="ridge", adapt=True).fit(first.x, names[first.y])
    classifier.save("decoder.pt")
    before = classifier.predict_proba(test.x)
    expected = classifier.partial_fit(later.x, names[later.y]).predict_proba(test.x)
    signals.save("later.npz", later)
    signals.save("test.npz", test)
    keys = "init=decoder.pt", "dataset.train=later.npz", "dataset.test=test.npz"
    run = train(*keys)
    np.testing.assert_allclose(run.probabilities, expected, atol=1e-4)
    rows = np.arange(len(test)), test.y
    assert run.probabilities[rows].mean() > before[rows].mean() + 0.1
    assert run.results["config"]["update"] == "head"
    assert "by Adam" in train(*keys, "epochs=1").results["methods"]["training"]


def test_an_update_takes_one_trial_and_no_new_class():
    trials = person(0)
    classifier = BCINetClassifier(**LAYOUT, head="lda").fit(trials.x, trials.y)
    before = classifier.predict_proba(trials.x)
    change = classifier.partial_fit(trials.x[:1], trials.y[:1]).predict_proba(trials.x) - before
    assert change[0, trials.y[0]] > 0
    assert abs(change).mean() < 0.05
    with pytest.raises(InputError, match="cannot add a class"):
        classifier.partial_fit(trials.x[:2], [0, 2])
    with pytest.raises(InputError, match="KNN has no last linear layer"):
        BCINetClassifier(**LAYOUT, head="knn").fit(trials.x, trials.y).partial_fit(
            trials.x, trials.y
        )


def epochs(trials, codes, padding=0):
    x = np.pad(trials.x, [(0, 0), (0, 0), (padding * 128, 0)], "reflect") * 1e-6
    events = np.c_[np.arange(len(x)), np.zeros(len(x), int), np.array(codes)[trials.y]]
    info, names = mne.create_info(list(trials.channels), 128, "eeg"), ("left", "right")
    event_id = dict(zip(names, codes, strict=True))
    return mne.EpochsArray(x, info, events, -0.5 - padding, event_id, verbose="ERROR")


def test_epochs_go_by_their_event_names_and_their_own_start():
    trials = epochs(person(0, count=4), (1, 2))

    def probabilities(codes, padding):
        group = [epochs(other, codes, padding) for other in people.others()]
        classifier = BCINetClassifier(**TANGENT, transfer=group).fit(trials)
        assert classifier.classes_.tolist() == [1, 2]
        return classifier.predict_proba(epochs(TEST, (1, 2)))

    np.testing.assert_allclose(probabilities((2, 1), 4), probabilities((1, 2), 0), atol=1e-3)


def test_predicting_one_of_the_other_people_warns():
    trials = person(0, count=4)
    classifier = BCINetClassifier(**TANGENT, transfer=PAIRS).fit(trials.x, trials.y)
    with pytest.warns(UserWarning, match="transfer has learnt from"):
        classifier.predict(PAIRS[2][0])


def test_an_update_teaches_the_default_decoder_what_its_first_trials_did_not():
    first, later = person(0, count=8, depth=0.05), person(0, count=40, depth=0.5)
    test = person(0, day=1, count=80, depth=0.5)
    classifier = BCINetClassifier(**LAYOUT).partial_fit(first.x, first.y, classes=[0, 1])
    assert classifier.score(test.x, test.y) < 0.65
    assert classifier.partial_fit(later.x, later.y).score(test.x, test.y) > 0.75
