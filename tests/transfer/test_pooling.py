"""Pools that mislead, lack a class or are small, on simulated people."""

from dataclasses import replace

import numpy as np
import pytest

from bcinet.errors import InputError
from bcinet.progress import collected
from bcinet.trials.align import pick_channels
from tests.support import people
from tests.support.people import accuracy, person

OTHERS, TEST = people.others(), person(0, day=1, count=80)
SWAPPED = [replace(trials, y=1 - trials.y) for trials in OTHERS]
THREE = person(0, day=1, count=90, classes=3)


def fit(trials, group, **keys):
    notes = []
    with collected(notes):
        return people.fit(trials, group, **{"head": "lda"} | keys), " ".join(notes)


@pytest.mark.parametrize("head", ["lda", "knn", "mlp"])
def test_a_swapped_pool_is_mirrored_after_three_trials_a_class(head):
    keys = {"head": head} | ({"epochs": 20} if head == "mlp" else {})
    misled, helped = (fit(person(0, count=6), group, **keys)[0] for group in (SWAPPED, OTHERS))
    assert misled.transferred.record["trust"] == -helped.transferred.record["trust"] < 0
    assert misled.transferred.record["mirrored"] == list(TEST.classes)
    assert not helped.transferred.record["mirrored"]
    np.testing.assert_allclose(misled.probabilities(TEST), helped.probabilities(TEST), atol=1e-4)


def test_one_rare_class_does_not_stop_the_weighting():
    trials = person(0, count=60, classes=3)
    trials = trials.take(
        np.sort(np.r_[np.flatnonzero(trials.y < 2), np.flatnonzero(trials.y == 2)[:2]])
    )
    fitted, _ = fit(trials, SWAPPED)
    assert fitted.transferred.record["trust"] < 0
    assert accuracy(fitted, THREE) > 0.75


@pytest.mark.parametrize("head", ["lda", "svm"])
def test_a_class_that_the_others_lack_is_learnt_and_costs_no_trust(head):
    fitted, _ = fit(person(0, count=15, classes=3), OTHERS, head=head)
    assert fitted.transferred.record["trust"] > 0.4
    assert (fitted.probabilities(THREE).argmax(1)[THREE.y == 2] == 2).mean() > 0.4


@pytest.mark.parametrize(
    ("count", "group", "k"),
    [(4, OTHERS, 5), (6, OTHERS, 5), (40, OTHERS[:1], 25)],
    ids=["own member", "own folds", "halves"],
)
def test_inner_fits_with_too_few_trials_are_done_without(count, group, k):
    fitted, _ = fit(person(0, count=count), group, **{"head": "knn", "head.k": k})
    assert accuracy(fitted, TEST) > 0.75


def test_a_pool_that_is_too_small_is_named_as_the_cause():
    with pytest.raises(InputError, match=r"on the source subjects\. head.k=5 is more than the 4"):
        fit(person(0), [person(1, count=4)], head="knn")


def test_the_person_who_narrows_the_pool_is_named():
    narrow = pick_channels(OTHERS[1], ["C3", "C4"], "", "")
    assert "and 1 has only C3, C4" in fit(person(0), [OTHERS[0], narrow])[1]
