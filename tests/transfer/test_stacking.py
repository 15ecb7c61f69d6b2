"""The folds that calibrate a pool, and the weights of the pooled and the own decoder."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bcinet.transfer.pooling import halves, stacked
from bcinet.trials import concatenate
from tests.support import people


def test_halves_keep_each_person_together_and_the_new_person_out():
    pool = concatenate(people.others(count=5))
    folds, classes = halves(pool, np.arange(160))
    assert classes == [0, 1]
    assert len(folds) == 2
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(160))
    for train, test, _ in folds:
        assert train.max() < 160
        assert not set(train // 40) & set(test // 40)


def test_one_person_is_halved_too():
    folds, _ = halves(people.person(1), np.arange(40))
    assert [len(fold.test) for fold in folds] == [20, 20]
    assert not any(set(train) & set(test) for train, test, _ in folds)


def test_a_rare_class_is_left_out_of_the_halves():
    pool = concatenate(people.others(count=2))
    y = pool.y + 1
    y[:3] = 0
    folds, classes = halves(replace(pool, y=y, classes=("feet", "left", "right")), np.arange(80))
    assert classes == [1, 2]
    assert min(min(fold.train.min(), fold.test.min()) for fold in folds) == 3


def test_a_pool_with_few_trials_has_no_halves():
    assert halves(people.person(1), np.arange(16)) == ([], [])


@pytest.mark.parametrize(("factor", "trust"), [(1, 1), (2, 0.5), (-1, 0)])
def test_many_trials_find_the_weight_that_made_their_labels(factor, trust):
    torch.manual_seed(0)
    logits, noise = torch.randn(2, 4000, 3)
    y = torch.multinomial(logits.softmax(1), 1)[:, 0]
    assert stacked(factor * logits, noise, y) == pytest.approx((trust, 0), abs=0.1)
