"""From the estimator's X and y, which are Epochs or arrays, to trials."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bcinet.errors import InputError, counted, listing, one_line
from bcinet.io import channels, cues, units
from bcinet.io.options import DatasetOptions
from bcinet.io.readers.through_mne import from_mne
from bcinet.io.recording import not_used
from bcinet.io.rules import complete
from bcinet.progress import note
from bcinet.trials import Trials, cutting, screening


class Layout(NamedTuple):
    """What an array does not say of itself. `tmin` also replaces that of Epochs."""

    sfreq: float | None
    tmin: float | None
    ch_names: Sequence[str] | None


def is_raw(X: Any) -> bool:
    return hasattr(X, "annotations") and not hasattr(X, "events")


def as_array(X: Any) -> np.ndarray:
    """X as float32 (trials, channels, times)."""
    from sklearn.utils import check_array

    if is_raw(X):
        raise InputError("X is a Raw. Cut it into Epochs, or give it to bcinet.evaluate.")
    given = X.detach().cpu() if hasattr(X, "detach") else X
    try:
        x = check_array(given, dtype=np.float32, ensure_all_finite=False, allow_nd=True)
    except (ValueError, TypeError) as error:
        cause = one_line(error)
        cause = cause if len(cause) < 300 else f"{cause[:60]} ... {cause[-200:]}"
        raise InputError(
            f"X must be Epochs or an array (trials, channels, times). {cause}"
        ) from error
    if x.ndim != 3 or not x.size:
        raise InputError(
            f"X must be (trials, channels, times), not {x.shape}. Reshape your data: X[None] makes "
            "a batch of one trial."
        )
    return x


def as_trials(
    X: Any, options: DatasetOptions, layout: Layout, needed: Collection[str] = ()
) -> Trials:
    """Epochs are read as their file would be, so their saturated samples become NaN."""
    sfreq, tmin, ch_names = layout
    facts: dict[str, Any]
    if hasattr(X, "events"):
        options = replace(options, channels=None, bads=None)
        recording = from_mne(X, Path("X"), options)
        complete(recording, options, needed)
        for remark in recording.remarks:
            note(f"In the Epochs, {remark}.")
        if recording.others:
            note(not_used(recording.others))
        x, sfreq, names, unit = recording.signal, recording.rate, recording.names, recording.unit
        tmin, bads = recording.tmin if tmin is None else tmin, cutting.bads_of(recording)
        facts = {"remarks": tuple(recording.remarks), "passband": recording.passband}
    else:
        x, unit = as_array(X), units.UNKNOWN
        if not sfreq:
            raise InputError("An array has no sampling rate. Give it: BCINetClassifier(sfreq=250).")
        names = channels.numbered(x.shape[1]) if ch_names is None else channels.tidy_all(ch_names)
        if len(names) != x.shape[1]:
            raise InputError(f"ch_names has {len(names)} names for {x.shape[1]} channels.")
        x, bads, facts = _without_nan(x), (), {}
    files = np.full(len(x), "X", object) if bads else None
    facts |= {"bads": bads, "file": files}
    return Trials.of(x, np.zeros(len(x)), (), sfreq, tmin or 0.0, names, unit, **facts)


def _without_nan(x: np.ndarray) -> np.ndarray:
    """A channel that is NaN all through a trial is missing there, like one that is flat."""
    if np.isfinite(x).all():
        return x
    lost = np.isnan(x).all(-1, keepdims=True)
    if lost.all(1).any() or not np.isfinite(x := np.where(lost, np.float32(0), x)).all():
        raise InputError(
            "X holds NaN or infinite samples. Drop those trials first, or make a lost channel NaN "
            "all through them."
        )
    return x


def without_damaged(trials: Trials, window: Sequence[float]) -> Trials:
    """The trials that the command would train on, with gaps outside the window bridged."""
    kept = screening.drop_damaged(trials, (window[0], window[1]), strict=True)
    if lost := set(trials.y) - set(kept.y):
        what = trials.classes[min(lost)] if len(kept) else "X"
        raise InputError(f"No trial of {what} can be used: {kept.reasons}. Check the recording.")
    if kept.dropped:
        numbers = listing(number for number, _ in kept.dropped)
        note(f"Dropped {counted(len(kept.dropped), 'trial')} of X ({numbers}): {kept.reasons}.")
    return kept


def bridged(trials: Trials, window: Sequence[float]) -> Trials:
    """Every trial needs an answer, so gaps in the window are bridged too."""
    kept = screening.drop_damaged(trials, (window[0], window[1]), strict=False)
    if kept.dropped:
        raise InputError(
            f"Trial {kept.dropped[0][0]} of X has mostly missing or saturated samples. Drop such "
            "trials first."
        )
    if kept.flagged.any():
        numbers = listing(kept.number[kept.flagged])
        note(f"Missing or saturated samples are bridged in these trials of X: {numbers}.")
    return kept


def labels_of(X: Any, y: Any) -> Any:
    """Without y, Epochs have their event numbers, and an array has None."""
    return X.events[:, 2] if y is None and hasattr(X, "events") else y


def are_event_numbers(X: Any, y: Any) -> bool:
    """Whether the labels of Epochs are their events, which then go by their names."""
    return hasattr(X, "events") and (y is None or np.array_equal(y, X.events[:, 2]))


def as_labels(names: Sequence[str]) -> np.ndarray:
    """Classes that are all whole numbers were given as such."""
    are_numbers = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", name) for name in names)
    return np.array(list(map(int, names)) if are_numbers else names)


def _event_names(epochs: Any) -> list[str]:
    by_number = {number: name for name, number in epochs.event_id.items()}
    return [cues.code_text(by_number.get(n, n)) for n in epochs.events[:, 2].tolist()]


def classes_by_event(X: Any, labels: Any) -> dict[str, str]:
    """The class that each event of Epochs stands for. It is empty unless the labels follow them."""
    if not hasattr(X, "events"):
        return {}
    names, classes = _event_names(X), list(map(str, np.ravel(labels)))
    pairs = set(zip(names, classes, strict=True))
    if not any(name.isdecimal() for name in names):
        # A Raw's trigger channel has the numbers alone.
        pairs |= set(zip(map(str, X.events[:, 2]), classes, strict=True))
    return dict(sorted(pairs)) if len(pairs) == len(dict(pairs)) else {}


def event_classes(epochs: Any, classes: Sequence[str], events: cues.Events) -> list[str]:
    """Each epoch's class, or its event's name where that stands for none.

    MNE numbers the events of each recording anew, so numbers count only if a side has no names.
    """
    names, table = _event_names(epochs), {cues.code_text(k): v for k, v in events.items()}
    numbers = list(map(str, epochs.events[:, 2]))
    for codes in (names, numbers) if all(map(str.isdecimal, table)) else (names,):
        present = list(dict.fromkeys(codes))
        alike = cutting.shared_classes(present, list(table))
        by_event = {code: cues.code_text(table[key]) for code, key in alike.items()}
        for known in (
            by_event | cues.mapped(codes, table),
            cutting.shared_classes(present, classes),
        ):
            if len(known) >= min(2, len(present)):
                return [known.get(code, code) for code in codes]
    return names


def renumbering(X: Any, metadata: Mapping[str, Any]) -> str:
    """A warning, if a decoder answers with event numbers that mean other classes in X."""
    events, given = metadata["events"], getattr(X, "event_id", {})
    for name, number in given.items():
        label = events.get(name)
        if label and events.get(label) == label and label != str(number):
            return (
                f"The decoder answers {label} for {name}, as in training, and X numbers it "
                f"{number}. Compare the answers by their names, as score does."
            )
    return ""


def one_each(y: ArrayLike, count: int) -> np.ndarray:
    from sklearn.utils import column_or_1d

    labels = np.asarray(y)
    if labels.shape not in ((count,), (count, 1)):
        raise InputError(f"y should be a 1d array, with one label for each of the {count} trials.")
    return column_or_1d(labels, warn=True)


def weighted(trials: Trials, sample_weight: ArrayLike | None) -> Trials:
    """With scikit-learn's `sample_weight`, and without the trials that weigh nothing."""
    if sample_weight is None:
        return trials
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (len(trials),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"sample_weight must hold a number of 0 or more for each of the {len(trials)} trials."
        )
    if not weights.any():
        raise InputError("sample_weight is zero for all trials. Give some a positive weight.")
    return replace(trials, weight=weights).take(weights > 0)


def classes_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted classes, and each trial's place among them."""
    count = len(labels)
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


def places_among(classes: np.ndarray, y: ArrayLike, count: int) -> np.ndarray:
    """Each label's place among classes that are already fixed."""
    known, labels = classes.tolist(), one_each(y, count).tolist()
    if unknown := [label for label in labels if label not in known]:
        raise InputError(
            f"y holds {unknown[0]!r}, and the decoder's classes are {known}. An update cannot add "
            "a class: fit anew."
        )
    return np.array(list(map(known.index, labels)))


def in_stored_order(classes: np.ndarray, wanted: Sequence[str]) -> np.ndarray:
    """The labels in the order of a stored decoder's outputs, which are matched by name."""
    names = [str(label) for label in classes]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"init decodes {missing[0]}, and y has no such trial. Give every class.")
    return classes[[names.index(name) for name in wanted]]


def joined(X: Any) -> Any:
    """scikit-learn's splitters hand Epochs over as a list of one-trial Epochs.

    Epochs lose the trials that MNE rejects, as in any of its own calls, so that their events match.
    """
    if hasattr(X, "events") and not (len(X.events) and len(X.drop_bad(verbose="ERROR"))):
        raise InputError("X holds no epoch. Check its events and its drop_log.")
    if not (isinstance(X, list) and X and hasattr(X[0], "events")):
        return X
    import mne

    x = np.concatenate([epochs.get_data(verbose="ERROR") for epochs in X])
    codes = np.concatenate([epochs.events[:, 2] for epochs in X])
    events = np.c_[np.arange(len(codes)), np.zeros_like(codes), codes]
    names = {name: code for epochs in X for name, code in epochs.event_id.items()}
    options = {"proj": False, "on_missing": "ignore", "verbose": "ERROR"}
    return mne.EpochsArray(x, X[0].info, events, X[0].tmin, names, **options)
