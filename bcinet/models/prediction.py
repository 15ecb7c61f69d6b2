"""A fitted decoder on Epochs, a Raw or an array: its `predict`, `predict_proba` and `score`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bcinet import values
from bcinet.devices import evaluating
from bcinet.errors import InputError, counted, listing
from bcinet.functional.features import unit_factors
from bcinet.io import cues, units
from bcinet.io.opening import settle
from bcinet.io.options import DatasetOptions
from bcinet.io.readers.through_mne import from_mne
from bcinet.models.decoding import Decoding
from bcinet.progress import note, notes_as_warnings
from bcinet.trials import UNLABELLED, Trials, align, arrays
from bcinet.trials.cutting import shared_classes
from bcinet.trials.leaks import Learnt

# Fewer trials differ too much among themselves to show another gain.
_TRIALS_FOR_A_GAIN = 10


def check_peaks(x: np.ndarray, level: float) -> None:
    """Such a sample's power overflows, and gives NaN or a certain answer."""
    peaks = np.fmax(np.fmax.reduce(x, (1, 2)), -np.fmin.reduce(x, (1, 2)))
    peaks = np.nan_to_num(peaks.astype(float))
    if level and peaks.max() > units.IMPOSSIBLE * level:
        raise InputError(
            f"Trial {peaks.argmax()} of X reaches {peaks.max():.2g}, where the signal's level is "
            f"{level:.2g}. Drop such trials first."
        )


def in_unit(x: np.ndarray, unit: str, metadata: Mapping[str, Any]) -> np.ndarray:
    """Trials in a decoder's unit. Each is also judged alone, as it is in a call of its own."""
    sfreq, level = metadata["sfreq"], metadata["level"]
    measured = units.level(x, sfreq)
    factor = units.conversion(unit, measured, metadata["unit"], level, "X")
    if len(x) >= _TRIALS_FOR_A_GAIN and not metadata["adaptive"]:
        units.note_gain(measured * factor, level, "X")
    x = x * np.float32(factor)
    check_peaks(x, level)
    factors = unit_factors(torch.from_numpy(x), sfreq, level).numpy()
    if (odd := np.flatnonzero(factors != 1)).size:
        note(f"These trials of X seem to be in another unit, and are scaled: {listing(odd)}.")
    return x * factors[:, None, None]


def _at_cues(decoding: Decoding, raw: Any, options: DatasetOptions) -> Trials:
    metadata = decoding.metadata
    reading = replace(options, events=options.events or metadata["events"] or None)
    recording = from_mne(raw, Path("X"), reading)
    settle(recording, reading, None, metadata["channels"])
    for remark in recording.doubts(reading.events):
        note(f"In the Raw, {remark}.")
    decoding.conform(recording, "make it EEG with set_channel_types")
    if not decoding.has_cues(recording, options.events):
        raise InputError(
            f"X has no cue to decode at. Its events: {cues.counted(recording.cues().codes)}. Map "
            f"them to {listing(metadata['classes'])} with the argument events, cut Epochs, or "
            "slide a window with bcinet.StreamingDecoder."
        )
    trials = decoding.cued_trials(recording, options)
    if trials.dropped:
        numbers = listing(sorted(number for number, _ in trials.dropped))
        note(f"Dropped {counted(len(trials.dropped), 'trial')} of X ({numbers}): {trials.reasons}.")
    if trials.flagged.any():
        numbers = listing(trials.number[trials.flagged])
        note(f"These trials of X are decoded, though it marks them as bad: {numbers}.")
    return trials


def _layout_of(x: np.ndarray, metadata: Mapping[str, Any], given: arrays.Layout) -> arrays.Layout:
    """An array is timed by its length, if that is the span's or the training trials'."""
    sfreq, tmin, ch_names = given
    sfreq = sfreq or metadata["sfreq"]
    if tmin is None:
        length = x.shape[-1] * metadata["sfreq"] / sfreq
        known = (
            (metadata["n_times"], metadata["tmin"]),
            (metadata["trial_n_times"], metadata["trial_tmin"]),
        )
        tmin = next((start for n, start in known if n and abs(length - n) < 1), None)
        if tmin is None:
            raise InputError(
                f"X has {x.shape[-1]} samples a trial, unlike the trials that the decoder knows, "
                "so its timing is not known. Give its rate and its first sample's time from the "
                "cue, like sfreq=250, tmin=-0.5."
            )
    taken = metadata["channels"]
    if ch_names is None and x.shape[1] != len(taken):
        raise InputError(
            f"X has {x.shape[1]} channels without names, and the decoder takes {len(taken)}: "
            f"{listing(taken, 32)}. Name them with ch_names."
        )
    return arrays.Layout(sfreq, tmin, taken if ch_names is None else ch_names)


def _as_cut(decoding: Decoding, X: Any, layout: arrays.Layout) -> Trials:
    """Every one of these trials needs an answer, so none is dropped."""
    metadata = decoding.metadata
    if isinstance(X, Trials):
        # Those that read_trials has dropped are no part of X.
        trials = replace(X, dropped=(), flagged=np.zeros(len(X), bool))
    else:
        if not hasattr(X, "events"):
            layout = _layout_of(X := arrays.as_array(X), metadata, layout)
        trials = arrays.as_trials(X, DatasetOptions(), layout, metadata["channels"])
    remedy = "To do without a channel, add it as zeros. Or else train on the shared ones."
    trials = align.pick_channels(trials, metadata["channels"], "X", remedy)
    decoding.check_has_signal(trials.x, "X")
    if not align.same_rate(trials.sfreq, metadata["sfreq"]):
        note(f"X is resampled from {trials.sfreq:g} to {metadata['sfreq']:g} Hz.")
    trials = align.resample(trials, metadata["sfreq"])
    decoding.check_holds_window(trials, "X", "their tmin")
    trials = replace(trials, file=np.where(trials.file == "", "X", trials.file))
    return arrays.bridged(trials, metadata["window"])


def _label_column(X: Any, label: str | None) -> list[str]:
    """The column of the Epochs' metadata from which training took its labels, if there was one."""
    if not label or getattr(X, "metadata", None) is None:
        return []
    columns = {str(name).lower(): column for name, column in X.metadata.items()}
    return cues.code_texts(columns.get(label.lower(), ()))


class _Input:
    """X as `trials` in a decoder's channels and rate, and as the samples `x` that it takes."""

    def __init__(self, decoder: Any, X: Any, layout: arrays.Layout, events: Any = None) -> None:
        if not decoder.metadata:
            raise InputError(
                "This decoder has no metadata to match X to. Open it with bcinet.load."
            )
        if isinstance(X, str | Path):
            raise InputError("X is a path. Read it first, with bcinet.read_trials or with MNE.")
        keys = {"events": events, "sfreq": layout.sfreq, "tmin": layout.tmin}
        parsers = values.parsers(DatasetOptions)
        given = {key: parsers[key](key, value) for key, value in keys.items() if value is not None}
        self.decoding, self.X = Decoding(decoder, decoder.metadata), arrays.joined(X)
        self.events = given.get("events")
        is_array = not (isinstance(X, Trials) or hasattr(self.X, "info"))
        if not is_array and any(value is not None for value in layout):
            raise InputError(
                f"sfreq, tmin and ch_names describe an array, and this {type(X).__name__} brings "
                "its own. Leave them out."
            )
        if arrays.is_raw(X):
            self.trials = _at_cues(self.decoding, X, DatasetOptions(events=self.events))
        else:
            self.trials = _as_cut(self.decoding, self.X, layout)
        self.x = in_unit(self.decoding.over_span(self.trials), self.trials.unit, decoder.metadata)

    def probabilities(self) -> np.ndarray:
        with evaluating(self.decoding.module):
            return self.decoding.probabilities(self.trials, self.x, 'info["bads"]').astype(float)

    def labels(self, y: Any) -> np.ndarray:
        """Each trial's index among the decoder's classes."""
        trials, metadata = self.trials, self.decoding.metadata
        classes, events = metadata["classes"], self.events or metadata["events"]
        if y is not None:
            names = cues.code_texts(arrays.one_each(y, len(trials)))
        if y is None and (column := _label_column(self.X, metadata["label"])):
            names = [cues.mapped([code], events).get(code, code) for code in column]
        elif arrays.are_event_numbers(self.X, y):
            by_event = arrays.event_classes(self.X, classes, events)
            names = by_event if y is None or set(by_event) <= set(classes) else names
        elif y is None and not trials.classes:
            raise InputError("An array has no labels. Give each trial's class as y.")
        elif y is None:
            names = [(*trials.classes, "")[label] for label in trials.y]
            # A Raw's cues are mapped as they are cut, and read_trials may have mapped these.
            if isinstance(self.X, Trials) and (self.events or not set(names) <= {*classes, ""}):
                renamed = cues.mapped(names, events)
                names = [renamed.get(name, name) for name in names]
        known = shared_classes(list(dict.fromkeys(names)), classes)
        if foreign := [name for name in dict.fromkeys(names) if name and name not in known]:
            remedy = f"Map the events to its classes, like events={{'T1': {classes[0]!r}}}"
            if y is not None:
                remedy = "Give y as those classes, as in decoder.classes_[y] for indices"
            raise InputError(
                f"The labels include {listing(foreign)}, and the decoder knows only "
                f"{listing(classes)}. {remedy}, or leave those trials out."
            )
        return np.array([classes.index(known[name]) if name else UNLABELLED for name in names])


def decoder_input(
    decoder: Any,
    X: Any,
    sfreq: float | None = None,
    tmin: float | None = None,
    ch_names: Sequence[str] | None = None,
) -> np.ndarray:
    """What `Decoder.predict` takes, as (trials, channels, n_times) in the decoder's unit."""
    with notes_as_warnings():
        return _Input(decoder, X, arrays.Layout(sfreq, tmin, ch_names)).x


class Predicts:
    """The methods by which a `Decoder` takes MNE's objects and arrays."""

    metadata: dict[str, Any]
    # The trials that it has learnt from, which `score` refuses.
    _learnt: Learnt

    def described(self, metadata: dict[str, Any], learnt: Learnt) -> Any:
        self.metadata, self._learnt = metadata, learnt
        return self

    @property
    def classes_(self) -> np.ndarray:
        return arrays.as_labels(self.metadata.get("classes", []))

    def predict_proba(
        self,
        X: Any,
        *,
        sfreq: float | None = None,
        tmin: float | None = None,
        ch_names: Sequence[str] | None = None,
        events: Mapping[Any, Any] | None = None,
    ) -> np.ndarray:
        """Each trial's probability of each class.

        X is matched to the decoder as `bcinet-predict` matches a file: channels by name, and then
        the rate, the window and the unit. An adaptive decoder takes the trials in their order, and
        starts afresh at each call. Whatever is assumed or left out gives a warning.

        Parameters
        ----------
        X : mne.Epochs, mne.io.Raw, Trials or array of shape (n_trials, n_channels, n_times)
            Unfiltered signal. A Raw gives a trial for each cue whose window is whole.
        sfreq : float, optional
            An array's sampling rate in Hz, if it is not the decoder's.
        tmin : float, optional
            The time of an array's first sample, in seconds from the cue. It is needed unless the
            trials are as long as the training trials, or as the span that the decoder takes.
        ch_names : list of str, optional
            An array's channel names, if they are not the decoder's, in its order.
        events : dict, optional
            The class of each event, as in `{"T1": "left"}`, where it is not known from training.

        Returns
        -------
        ndarray of shape (n_trials, n_classes)
            The columns are in the order of `classes_`.
        """
        with notes_as_warnings():
            given = _Input(self, X, arrays.Layout(sfreq, tmin, ch_names), events)
            if doubt := arrays.renumbering(given.X, self.metadata):
                note(doubt)
            return given.probabilities()

    def predict(self, X: Any, **layout: Any) -> np.ndarray:
        """Each trial's most probable class.

        Parameters
        ----------
        X : mne.Epochs, mne.io.Raw, Trials or array of shape (n_trials, n_channels, n_times)
            Unfiltered signal.
        **layout
            `sfreq`, `tmin`, `ch_names` and `events`, as for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_trials,)
            One of `classes_` for each trial.
        """
        return self.classes_[self.predict_proba(X, **layout).argmax(1)]

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        sfreq: float | None = None,
        tmin: float | None = None,
        ch_names: Sequence[str] | None = None,
        events: Mapping[Any, Any] | None = None,
    ) -> float:
        """The accuracy. Trials that the decoder was trained on are refused.

        Parameters
        ----------
        X : mne.Epochs, mne.io.Raw, Trials or array of shape (n_trials, n_channels, n_times)
            Unfiltered signal.
        y : array of shape (n_trials,), optional
            Each trial's class, as in `classes_`. Only an array needs it.
        sfreq, tmin : float, optional
            An array's timing, as for `predict_proba`.
        ch_names : list of str, optional
            An array's channel names, as for `predict_proba`.
        events : dict, optional
            The class of each event, as for `predict_proba`.

        Returns
        -------
        float
            The share of the trials that it classifies correctly.
        """
        with notes_as_warnings():
            given = _Input(self, X, arrays.Layout(sfreq, tmin, ch_names), events)
            labels = given.labels(y)
            if not (is_labelled := labels != UNLABELLED).any():
                raise InputError("The cues of X hide their classes. Give each trial's class as y.")
            remedy = "Score another recording, or cross-validate with bcinet.evaluate."
            self._learnt.refuse(given.trials.take(is_labelled), "The decoder", remedy)
            if not self._learnt.sketches:
                note("The decoder cannot tell its training trials. Be sure that X holds none.")
            return float(np.mean((given.probabilities().argmax(1) == labels)[is_labelled]))
