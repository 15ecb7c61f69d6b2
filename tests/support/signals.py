"""Small simulated recordings: each class weakens an 11 Hz rhythm under one electrode."""

import csv

import numpy as np

from bcinet.config import compose
from bcinet.evaluation.partition import Partition, evaluate
from bcinet.pipeline.build import build_decoder, build_protocol, train_trials
from bcinet.pipeline.engine import fit_decoders
from bcinet.trials import Trials
from bcinet.trials.folds import whole

CHANNELS = ("C3", "C4", "Cz", "Fz", "Pz", "Oz")
CLASSES = ("left", "right", "feet", "tongue")
SFREQ = 128


def _signal(rng, gains, channels):
    """gains is (..., classes, times); the result is in microvolts."""
    times = gains.shape[-1]
    hertz = np.fft.rfftfreq(times, 1 / SFREQ)
    rhythm = np.fft.irfft(np.fft.rfft(rng.normal(size=gains.shape)) * (abs(hertz - 11) < 2), times)
    x = rng.normal(size=(*gains.shape[:-2], channels, times))
    x[..., : gains.shape[-2], :] += 5 * rhythm * gains
    mixing = np.eye(channels) + 0.2 * np.random.default_rng(99).normal(size=(channels, channels))
    return 5 * mixing @ x


def trials(seed=0, count=48, classes=2, channels=6, depth=0.35):
    rng = np.random.default_rng(seed)
    y = rng.permutation(count) % classes
    gains = 1 - depth * (y[:, None, None] == np.arange(classes)[:, None]) * np.ones(5 * SFREQ)
    names = [*CHANNELS, *(f"E{i}" for i in range(channels))][:channels]
    return Trials.of(_signal(rng, gains, channels), y, CLASSES[:classes], SFREQ, -0.5, names)


def continuous(seed=0, count=24):
    """(channels, times) in microvolts, the cues' samples, and their classes."""
    rng = np.random.default_rng(seed)
    y, onsets = rng.permutation(count) % 2, (2 + 6 * np.arange(count)) * SFREQ
    gains = np.ones((2, onsets[-1] + 6 * SFREQ))
    for onset, label in zip(onsets, y, strict=True):
        gains[label, onset : onset + 4 * SFREQ] = 0.6
    return _signal(rng, gains, len(CHANNELS)), onsets, y


def save(path, labelled, **changes):
    arrays = {
        "X": labelled.x,
        "y": np.array(labelled.classes)[labelled.y],
        "sfreq": labelled.sfreq,
        "tmin": labelled.tmin,
        "ch_names": labelled.channels,
    }
    np.savez(path, **{key: value for key, value in (arrays | changes).items() if value is not None})


def fit(labelled, **keys):
    """Keys may be dotted through a dict: fit(trials, **{"head.k": 3})."""
    return fit_decoders(unfitted(keys), labelled, [whole(labelled)])[0]


def _spec(keys):
    """Hydra composes only the experiment, since that takes longer than most of these fits."""
    keys = {"device": "cpu"} | keys
    return compose({"experiment": keys.pop("experiment", "none")}).with_keys(keys)


def unfitted(keys, changes=None):
    return build_decoder(_spec(keys).with_keys(changes or {}))


def outcome(keys, train, test=None):
    """A run's outcome: cross-validated, unless there are test trials."""
    spec = _spec(keys)
    partition = Partition("auto", build_protocol(spec)[0].build(), train, test, 4, {}, [], [])
    return evaluate(spec, partition.limited(train_trials(spec)))


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def stored_probabilities(path):
    return np.array(
        [[float(v) for k, v in row.items() if k.startswith("p_")] for row in rows(path)]
    )
