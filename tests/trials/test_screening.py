"""`dataset.reject_above` looks at what the decoder is left with."""

from dataclasses import replace

import numpy as np
import pytest

from bcinet.io.options import DatasetOptions
from bcinet.trials import Trials
from bcinet.trials.screening import screen

SECONDS = np.arange(1000) / 250
BLINK = 400 * np.exp(-(((SECONDS - 2) / 0.1) ** 2))


def rejected(added, scale=1.0, **options):
    """Of eight trials, the third has a blink and the sixth a spike."""
    x = np.random.default_rng(0).normal(0, 10, (8, 4, 1000)) + added
    x[2, 0] += BLINK
    x[5, 1, 400] += 500
    x[:, 3] = 0
    trials = Trials.of(x * scale, np.arange(8) % 2, "ab", 250, 0, ("C3", "C4", "Cz", "Pz"))
    options = replace(DatasetOptions(reject_above=200), **options)
    return [trial for trial, _ in screen(trials, (0.5, 3), options, strict=True).dropped]


@pytest.mark.parametrize(
    ("hertz", "notch"), [(50, 50), (49.85, 50), (60.1, None), (100, 50), (16.7, 16.7)]
)
def test_hum_does_not_count(hertz, notch):
    assert rejected(2000 * np.sin(2 * np.pi * hertz * SECONDS), notch=notch) == [2, 5]


@pytest.mark.parametrize("reference", [("average",), ("cz",)])
def test_what_the_reference_removes_does_not_count(reference):
    assert rejected(BLINK[::-1], reference=reference) == [2, 5]
    assert rejected(BLINK[::-1]) == list(range(8))


def test_volts_are_known_by_their_size():
    assert rejected(0, 1e-6) == rejected(0, 1e-6, reject_above=200e-6) == [2, 5]
