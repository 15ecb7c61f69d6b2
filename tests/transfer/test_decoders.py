"""On simulated people, who test the software and are no evidence of accuracy."""

import weakref
from dataclasses import replace

import numpy as np
import pytest

from bcinet.config import compose
from bcinet.errors import InputError
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.transfer.sources import Group, Person
from bcinet.trials.align import pick_channels, resample
from bcinet.trials.folds import whole
from tests.support import people, signals
from tests.support.people import TANGENT, accuracy, person

OTHERS, TEST = people.others(), person(0, day=1, count=80)
UNLABELLED = {"protocol.train_trials": 0}
NETWORK = {"model": "shallow", "epochs": 8, "window": "0-2"}
KINDS = {"prior": TANGENT, "pooled": {"head": "lda"}}
each_kind = pytest.mark.parametrize("keys", KINDS.values(), ids=KINDS)


@each_kind
def test_other_people_make_up_for_few_trials(keys):
    few = person(0, count=4)
    assert accuracy(signals.fit(few, **keys | {"head": "lda"}, adapt=False), TEST) < 0.75
    assert accuracy(people.fit(few, OTHERS, **keys), TEST) > 0.85


@each_kind
def test_without_labels_none_is_read(keys):
    train = person(0)
    fitted, relabelled = (
        people.fit(trials, OTHERS, **keys, **UNLABELLED)
        for trials in (train, replace(train, y=1 - train.y))
    )
    assert fitted.n_train == 0
    assert accuracy(fitted, TEST) > 0.85
    np.testing.assert_array_equal(fitted.probabilities(TEST), relabelled.probabilities(TEST))


@pytest.mark.parametrize("keys", [*KINDS.values(), NETWORK], ids=[*KINDS, "network"])
def test_a_prediction_depends_on_earlier_trials_and_on_no_later_one(keys):
    fitted = people.fit(person(0, count=4), OTHERS[:2], **keys)
    changed = TEST.x.copy()
    changed[20:30] *= np.float32([3, 1, 1, 1, 1, 1])[:, None]
    before, after = (fitted.probabilities(test) for test in (TEST, replace(TEST, x=changed)))
    np.testing.assert_array_equal(before[:20], after[:20])
    assert abs(before[30:] - after[30:]).max() > 1e-3


@each_kind
def test_trust_turns_negative_where_the_others_are_mirrored(keys):
    train, swapped = person(0), [replace(trials, y=1 - trials.y) for trials in OTHERS]
    helped, misled = (people.fit(train, group, **keys) for group in (OTHERS, swapped))
    assert misled.transferred.record["trust"] < -0.4 < 0.4 < helped.transferred.record["trust"]
    alone = signals.fit(train, **{"head": "ridge"} | keys, adapt=True)
    assert accuracy(misled, TEST) >= accuracy(alone, TEST) - 0.02


def meaningless(trials, seed=0):
    """Each class gets each label equally often, as a plain shuffle may agree with it by chance."""
    rng, y = np.random.default_rng(seed), trials.y.copy()
    for label in (0, 1):
        y[trials.y == label] = rng.permutation((trials.y == label).sum()) % 2
    return replace(trials, y=y)


@each_kind
def test_shuffled_labels_teach_nothing_and_cost_nothing(keys):
    rng, train = np.random.default_rng(0), person(0)
    group = [replace(trials, y=rng.permutation(trials.y)) for trials in OTHERS]
    alone = signals.fit(train, **{"head": "ridge"} | keys, adapt=True)
    assert accuracy(people.fit(train, group, **keys), TEST) >= accuracy(alone, TEST) - 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_pool_that_teaches_nothing_gets_little_weight_from_few_trials(seed):
    taught, untaught = (
        people.fit(person(0, count=8), group, head="lda").transferred.record["trust"]
        for group in (OTHERS, [meaningless(trials, seed) for trials in OTHERS])
    )
    assert untaught < 0.2 < 0.5 < taught


@each_kind
def test_another_rate_unit_cap_and_class_names(keys):
    def elsewhere(trials):
        trials = pick_channels(resample(trials, 200), ["Cz", "C4", "Oz", "C3"], "", "")
        names = {
            "channels": ("EEG Cz", "c4", "X1", "C3"),
            "classes": ("Right", "left_hand", "feet"),
        }
        return replace(trials, x=trials.x * 1e-6, y=np.array([1, 0, 2])[trials.y], **names)

    group = list(map(elsewhere, people.others(count=3, classes=3)))
    fitted = people.fit(person(0), group, **keys, **UNLABELLED)
    record = fitted.transferred.record
    assert (record["channels"], record["own_channels"]) == (["C3", "C4", "Cz"], ["Fz", "Pz", "Oz"])
    assert record["classes"] == {"Right": "right", "left_hand": "left"}
    assert record["left_over"] == ["feet"]
    assert accuracy(fitted, TEST) > 0.85


@each_kind
def test_each_day_is_aligned_alone(keys):
    def in_two_days(trials, gains):
        x, later = trials.x.copy(), np.arange(len(trials)) >= len(trials) // 2
        x[~later] *= np.float32(gains)
        return replace(trials, x=x, day=later.astype(str).astype(object))

    plain, louder = (
        people.fit(in_two_days(person(0), gain), [in_two_days(t, gain) for t in OTHERS], **keys)
        for gain in (1, 30)
    )
    assert (
        plain.probabilities(TEST).argmax(1) == louder.probabilities(TEST).argmax(1)
    ).mean() > 0.95
    if "features" in keys:
        np.testing.assert_allclose(plain.probabilities(TEST), louder.probabilities(TEST), atol=1e-3)


@each_kind
def test_a_test_day_of_another_gain_is_followed(keys):
    fitted, gains = people.fit(person(0), OTHERS, **keys), np.float32([10, 3, 5, 5, 5, 5])
    louder = replace(TEST, x=TEST.x * gains[:, None])
    right = fitted.probabilities(louder).argmax(1) == TEST.y
    assert right[40:].mean() > 0.75


@each_kind
@pytest.mark.parametrize(
    "disguise",
    [
        lambda trials: replace(trials, x=trials.x * 1e-6, y=trials.y[::-1]),
        lambda trials: pick_channels(trials.take(np.arange(5, 25)), ["C4", "C3", "Cz"], "", ""),
        lambda trials: resample(trials, 256),
    ],
    ids=["relabelled", "a part", "resampled"],
)
def test_the_new_persons_trials_are_refused_among_the_others(keys, disguise):
    with pytest.raises(InputError, match=r"^1 has \d+ trials of the target subject"):
        people.fit(person(0), [OTHERS[0], disguise(person(0))], **keys)


def test_a_person_with_nothing_to_give_is_left_out_by_name(caplog):
    useless = replace(OTHERS[0], classes=("up", "down"))
    with caplog.at_level("INFO", "bcinet"):
        fitted = people.fit(person(0), [useless, *OTHERS[1:]], **TANGENT)
    assert fitted.transferred.record["people"] == ["1", "2", "3"]
    assert "Left out of the transfer: 0 has the classes up, down" in caplog.text
    with pytest.raises(InputError, match=r"nobody to transfer from.*same names"):
        people.fit(person(0), [useless], **TANGENT)


def test_a_prior_holds_few_people_at_once():
    held, most = [], []

    def read(number):
        trials = person(number, count=12)
        held.append(weakref.ref(trials.x))
        most.append(sum(reference() is not None for reference in held))
        return trials

    spec = compose({"device": "cpu", "transfer": "others"} | TANGENT)
    group = Group([Person(str(n), lambda _, n=n: read(n)) for n in range(1, 9)], spec.dataset)
    fit_decoders(build_decoder(spec.bound(people=group)), TEST, [whole(TEST)])
    assert len(most) == 8
    assert max(most) <= 3


def test_blocks_in_the_training_trials_stop_the_adaptation():
    train = person(0)
    blocked = train.take(train.y.argsort())
    assert people.fit(train, OTHERS, **TANGENT).decoder.start.numel()
    assert not people.fit(blocked, OTHERS, **TANGENT).decoder.start.numel()
    assert people.fit(blocked, OTHERS, **TANGENT, adapt=True).decoder.start.numel()
    four = person(0, classes=4)
    four = four.take((four.y // 2).argsort(kind="stable"))
    assert not people.fit(replace(four, run=four.y // 2), OTHERS, **TANGENT).decoder.start.numel()
    assert not people.fit(train, OTHERS, **TANGENT, adapt=False).decoder.start.numel()
