"""A few trials neither overrule nor undo what many have taught, on simulated people."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bcinet import BCINetClassifier
from bcinet.functional.transfer import class_order
from bcinet.transfer.pooling import stacked
from tests.support import people, signals
from tests.support.people import TANGENT, accuracy, person

ARRAYS = {"sfreq": 128, "tmin": -0.5}
OTHERS, TEST = people.others(), person(0, day=1, count=80)
PAIRS = [(trials.x, trials.y) for trials in OTHERS]


def test_four_trials_leave_a_pool_its_say_however_sure_it_was():
    y = torch.arange(4) % 2
    right = 20 * torch.eye(2)[y]
    assert class_order(-right, y) == [0, 1]
    assert stacked(-right, 0 * right, y)[0] > 0.5


@pytest.mark.parametrize("keys", [{"head": "lda"}, TANGENT], ids=["pooled", "prior"])
def test_two_wrong_labels_of_four_do_not_overrule_other_people(keys):
    few = person(0, count=4)
    flipped = np.isin(np.arange(4), [few.y.argmin(), few.y.argmax()])
    fitted = people.fit(replace(few, y=few.y ^ flipped), OTHERS, **keys)
    assert accuracy(fitted, TEST) > 0.8


def test_init_and_partial_fit_keep_what_a_pool_taught():
    few, more = person(0, count=8), person(0, day=2, count=6)
    model = BCINetClassifier(**ARRAYS, transfer=PAIRS).fit(few.x, few.y)
    before = model.score(TEST.x, TEST.y)
    model.save("pool.pt")
    further = BCINetClassifier(**ARRAYS, init="pool.pt").fit(more.x, more.y)
    expected = model.partial_fit(more.x, more.y).predict_proba(TEST.x)
    np.testing.assert_allclose(further.predict_proba(TEST.x), expected, atol=1e-4)
    assert further.score(TEST.x, TEST.y) > before - 0.04
    assert further.metadata_["transferred"]


@pytest.mark.parametrize(("count", "updates"), [(6, True), (48, False)])
def test_init_trains_every_layer_only_on_enough_trials(count, updates):
    first, more = signals.trials(0), signals.trials(2, count)
    model = BCINetClassifier(**ARRAYS, epochs=5, adapt=True).fit(first.x, first.y)
    model.save("first.pt")
    further = BCINetClassifier(**ARRAYS, init="first.pt").fit(more.x, more.y)
    assert np.allclose(further.decoder_.filters_, model.decoder_.filters_) == updates
