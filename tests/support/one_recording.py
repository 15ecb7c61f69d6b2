"""A simulated recording, and the trials that every way of saving it must give."""

from pathlib import Path

import numpy as np

from bcinet import values
from bcinet.datasets.files import Files
from bcinet.io.options import DatasetOptions
from bcinet.io.units import VOLTS
from bcinet.values import Interval
from tests.support import signals, writers
from tests.support.signals import CHANNELS, SFREQ

X, ONSETS, Y = signals.continuous(count=8)
NAMES = np.array(["left", "right"])[Y]
EXPECTED = np.stack([X[:, onset : onset + 4 * SFREQ] for onset in ONSETS])
MARKS = np.zeros(X.shape[1], dtype=int)
MARKS[ONSETS] = Y + 1
COLUMNS = {
    "time": np.arange(X.shape[1]) / SFREQ,
    **dict(zip(CHANNELS, X, strict=True)),
    "marker": MARKS,
}
LINES = writers.table(COLUMNS)


def load(path, **keys):
    """Its trials from 0 to 4 s, which are not yet screened."""
    options = values.section(DatasetOptions, "dataset", {"train": path} | keys)
    files = Files("files", options, Path(), download=False)
    return files.load(files.resolve(None), Interval(0, 4)).train


def check(path, named=True, **keys):
    trials = load(path, **keys).crop(0, 4)
    np.testing.assert_allclose(trials.x * VOLTS.get(trials.unit, 1e-6) * 1e6, EXPECTED, atol=0.02)
    assert trials.y.tolist() == Y.tolist()
    assert trials.sfreq == SFREQ
    assert (trials.channels == CHANNELS) == named
    return trials
