"""From the estimator's X and y, which are Epochs or arrays, to trials."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet.config import limits
from bcinet.data import channels, units
from bcinet.data.options import DatasetOptions
from bcinet.data.readers.through_mne import from_mne
from bcinet.data.rules import complete
from bcinet.data.trials import Trials
from bcinet.deploy.faults import IMPOSSIBLE
from bcinet.errors import InputError
from bcinet.models.recipes import StoredDecoder


class Layout(NamedTuple):
    """What an array does not say of itself. `tmin` also replaces that of Epochs."""

    sfreq: float | None
    tmin: float | None
    ch_names: Sequence[str] | None


def as_trials(X: Any, options: DatasetOptions, layout: Layout) -> Trials:
    sfreq, tmin, ch_names = layout
    limits.check("dataset.sfreq", sfreq, "sfreq")
    limits.check("dataset.tmin", tmin, "tmin")
    if hasattr(X, "events"):
        options = replace(options, channels=None)
        recording = from_mne(X.load_data(), Path("X"), options)
        complete(recording, options)
        x, sfreq, names, unit = (
            recording.signal,
            recording.rate,
            recording.names,
            recording.unit,
        )
        tmin = recording.tmin if tmin is None else tmin
    else:
        x, unit = np.asarray(X, dtype=np.float32), units.UNKNOWN
        if x.ndim != 3 or not x.size:
            raise InputError(f"X must be (trials, channels, times), not {x.shape}.")
        if not sfreq:
            raise InputError("An array has no sampling rate. Give it: BCINetClassifier(sfreq=250).")
        names = (
            channels.numbered(x.shape[1]) if ch_names is None else channels.tidy_all(list(ch_names))
        )
        if len(names) != x.shape[1]:
            raise InputError(f"ch_names has {len(names)} names for {x.shape[1]} channels.")
    if not np.isfinite(x).all():
        raise InputError("X holds missing or saturated samples. Drop those trials first.")
    return Trials.of(x, np.zeros(len(x)), (), sfreq, tmin or 0.0, names, unit)


def check_peaks(x: np.ndarray, level: float) -> None:
    """Such a sample's power overflows, and gives NaN or a certain answer."""
    peaks = np.maximum(x.max((1, 2)), -x.min((1, 2))).astype(float)
    if level and peaks.max() > IMPOSSIBLE * level:
        raise InputError(
            f"Trial {peaks.argmax()} of X reaches {peaks.max():.2g}, where the signal's level is "
            f"{level:.2g}. Drop such trials first."
        )


def labels_of(X: Any, y: Any) -> Any:
    """Without y, Epochs have their event numbers, and an array has None."""
    return X.events[:, 2] if y is None and hasattr(X, "events") else y


def classes_of(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each trial's place among them."""
    labels = np.asarray(y)
    if labels.shape != (count,):
        raise InputError(f"y must hold one label for each of the {count} trials.")
    if (labels != labels).any():
        raise InputError("y holds NaN. Drop the trials that have no label.")
    classes, indices = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise InputError("y holds one class only, and a decoder needs two.")
    fractional = any(isinstance(c, float) and not c.is_integer() for c in classes.tolist())
    if fractional or (len(classes) == count and count > 2):
        raise InputError(
            f"Unknown label type: y is continuous, with {len(classes)} values among {count} "
            "trials. This is a classifier: give each trial's class, as a whole number or a name."
        )
    return classes, indices


def places_among(classes: np.ndarray, y: Any, count: int) -> np.ndarray:
    """Each label's place among classes that are already fixed."""
    if np.shape(y) != (count,):
        raise InputError(f"y must hold one label for each of the {count} trials.")
    known, labels = classes.tolist(), np.asarray(y).tolist()
    if unknown := [label for label in labels if label not in known]:
        raise InputError(
            f"y holds {unknown[0]!r}, and the decoder's classes are {known}. An update cannot add "
            "a class: fit anew."
        )
    return np.array(list(map(known.index, labels)))


def in_stored_order(classes: np.ndarray, stored: StoredDecoder) -> np.ndarray:
    """The labels in the order of a stored decoder's outputs, which are matched by name."""
    names, wanted = [str(label) for label in classes], stored.metadata["classes"]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"init decodes {missing[0]}, and y has no such trial. Give every class.")
    return classes[[names.index(name) for name in wanted]]


def joined(X: Any) -> Any:
    """scikit-learn's splitters hand Epochs over as a list of one-trial Epochs."""
    if not (isinstance(X, list) and X and hasattr(X[0], "events")):
        return X
    import mne

    x = np.concatenate([epochs.get_data(verbose="ERROR") for epochs in X])
    codes = np.concatenate([epochs.events[:, 2] for epochs in X])
    events = np.c_[np.arange(len(codes)), np.zeros_like(codes), codes]
    return mne.EpochsArray(x, X[0].info, events, X[0].tmin, verbose="ERROR")
