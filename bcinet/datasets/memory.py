"""Trials in memory: reading files into them, and running on them as on files."""

import os
import re
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, MutableMapping
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

import numpy as np

from bcinet import values
from bcinet.datasets.base import Split, SubjectKey, read_subject
from bcinet.datasets.files import Files
from bcinet.errors import InputError, counted, listing, suggestion
from bcinet.io import cues
from bcinet.io.opening import settle
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import cue_files
from bcinet.io.readers.through_mne import from_mne, quiet
from bcinet.io.recording import Recording
from bcinet.progress import Noted, collected, note
from bcinet.trials import UNLABELLED, USUAL_EXTENT, Trials, concatenate, screening
from bcinet.trials.align import align, held_out
from bcinet.trials.quality import note_faults
from bcinet.values import Interval

# The keys that say how a file is read, and those that choose among its trials or change them.
_READING_KEYS = ("train_cues", "signal", "label", "axes", "sfreq", "tmin", "step", "unit")
_KEYS = (
    *_READING_KEYS,
    *("events", "days", "max_samples", "classes", "channels", "resample", "notch", "reference"),
    *("bads", "reject_flagged", "reject_above"),
)


def read_trials(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    subject: str | int | None = None,
    **keys: object,
) -> Trials:
    """Read the labelled trials of a recording, or of several, as the commands do.

    A continuous recording is cut from 0.5 s before each cue to 4.5 s after it, or to the next cue.
    Trials that are cut already keep their length. A trial is dropped if it has no label, or if it
    is damaged between 0.5 and 3 s. Gaps elsewhere are bridged, so `X` is finite. A channel that
    every file marks as bad is left out, and one that some do, or that is railed for long, is zero
    there. Each of these, and each guess about the file, gives a warning.

    Parameters
    ----------
    path : str, Path or list
        A file, a folder or a glob, or a list of them. Their trials are joined.
    subject : str or int, optional
        The subject of a BIDS folder, or what stands for `${subject}` in the path. The default is
        the first.
    **keys
        The keys of `dataset`, without that prefix: `events`, `train_cues`, `label`, `signal`,
        `axes`, `sfreq`, `tmin`, `step`, `unit`, `days`, `classes`, `channels`, `bads`,
        `resample`, `notch`, `reference`, `reject_flagged`, `reject_above` and `max_samples`.

    Returns
    -------
    Trials
        `X` has the shape (n_trials, n_channels, n_times), and `y` holds indices into `classes`.

    Examples
    --------
    >>> import numpy as np
    >>> from bcinet.datasets import read_trials
    >>> X = np.random.default_rng(0).normal(size=(20, 3, 400))
    >>> np.savez("session.npz", X=X, y=[1, 2] * 10, sfreq=100, tmin=0, ch_names=["C3", "Cz", "C4"])
    >>> trials = read_trials("session.npz", classes=["left", "right"], channels=["C3", "C4"])
    >>> trials
    <Trials: 20 (left 10, right 10), 2 channels, 100 Hz, 0 to 4 s>
    >>> trials.X.shape, trials.y[:4]
    ((20, 2, 400), array([0, 1, 0, 1]))
    """
    notes: list[str] = []
    try:
        with collected(notes):
            return _read(Files("files", _options(path, keys), Path(), False), subject)
    except InputError as error:
        raise InputError(_as_arguments(str(error))) from error.__cause__
    finally:
        for message in notes:
            warnings.warn(_as_arguments(message), stacklevel=2)


def _as_arguments(message: str) -> str:
    """The readers' messages name the commands' keys."""

    def argument(match: re.Match[str]) -> str:
        name = "path" if match[1] == "train" else match[1]
        return f"{name}=" if match[2] else f"`{name}`"

    # A file's own name may hold such words too.
    keys = "|".join(["train", *_KEYS])
    return re.sub(rf"(?<![\w/\\-])dataset\.({keys})\b(?!\.\w)(=?)", argument, message)


def _options(path: Any, keys: Mapping[str, object]) -> DatasetOptions:
    paths = list(path) if isinstance(path, Iterable) and not isinstance(path, str) else [path]
    if not paths or not all(isinstance(item, str | os.PathLike) for item in paths):
        raise InputError("read_trials needs a file, a folder or a glob, or a list of them.")
    given: dict[str, object] = {"train": list(map(os.fspath, paths))}
    for key, value in keys.items():
        if (name := key.removeprefix("dataset.")) not in _KEYS:
            raise InputError(
                f"read_trials has no key {key}.{suggestion(name, _KEYS)} "
                f"Its keys: {listing(_KEYS, 30)}."
            )
        given[name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return values.section(DatasetOptions, "dataset", given)


def _read(files: Files, subject: str | int | None) -> Trials:
    options, name = files.options, files.resolve(None if subject is None else str(subject))
    if subject is None and len(subjects := files.subjects()) > 1:
        note(f"Subject {name} is read. Choose another with subject: {listing(subjects)}.")
    trials = read_subject(files, name, USUAL_EXTENT).train
    if options.days:
        (trials,) = files.with_days([trials], name)
    window = screening.usual_window(trials) or Interval(trials.tmin, trials.tmax)
    trials = screening.without_dead(trials, window)
    gaps = screening.nearest_gaps(trials, window)
    kept = screening.screen(replace(trials, bridged=gaps), window, options, strict=True)
    if not len(kept):
        raise InputError(f"No trial can be used: {kept.reasons}. Check the recording.")
    if kept.dropped:
        numbers = listing(sorted(number for number, _ in kept.dropped))
        note(f"Dropped {counted(len(kept.dropped), 'trial')} ({numbers}): {kept.reasons}.")
    if (bridged := np.isfinite(kept.bridged).any(1)).any():
        note(
            f"Samples outside {window} s are missing, and are bridged, in these trials: "
            f"{listing(kept.number[bridged])}."
        )
    note_faults({"the trials": kept})
    kept = kept.relabel([kept.classes[label] for label in np.unique(kept.y)])
    return screening.cleaned(kept, options)


@dataclass
class InMemory(Files):
    """One person's trials in memory, which are chosen, screened and guarded as files are.

    Parameters
    ----------
    train, test
        `Trials`, `mne.Epochs` or an `mne.io.Raw`, or a list of them. MNE's objects are read as
        their files would be. A part that is None comes from the files that `options` name, if any.

    Examples
    --------
    >>> import numpy as np
    >>> from bcinet.io.options import DatasetOptions
    >>> X = np.random.default_rng(0).normal(size=(6, 2, 400))
    >>> trials = Trials.of(X, np.arange(6) % 3, ["left", "right", "feet"], 100, 0, ["C3", "C4"])
    >>> data_set = InMemory.of(trials, None, DatasetOptions(classes=("left", "feet")))
    >>> read_subject(data_set, "1", USUAL_EXTENT).train
    <Trials: 4 (left 2, feet 2), 2 channels, 100 Hz, 0 to 4 s>
    """

    train: Any = field(default=None, repr=False, compare=False)
    test: Any = field(default=None, repr=False, compare=False)
    # It stands for the trials in a key, also in another process.
    token: UUID = field(default_factory=uuid4)

    def __post_init__(self) -> None:
        self._kept: dict[SubjectKey, Noted[Split]] = {}

    @classmethod
    def of(cls, train: Any, test: Any, options: DatasetOptions) -> "InMemory":
        return cls("files", options, Path(), False, train, test)

    @property
    def key(self) -> Hashable:
        return super().key, self.token

    def cache(self) -> MutableMapping[SubjectKey, Noted[Split]]:
        """Its own, so that the user's arrays are not held after the run."""
        return self._kept

    def _patterns(self) -> tuple[str, ...]:
        return super()._patterns() if self.train is None else ()

    def _given(self, part: str) -> dict[str, Any]:
        """The part's items, by the names that messages and `Trials.file` know them by."""
        if (given := getattr(self, part)) is None:
            return {}
        items = {part: given}
        if isinstance(given, list | tuple) and given:
            items = {f"{part} {number}": item for number, item in enumerate(given, start=1)}
        are_trials = all(isinstance(item, Trials) for item in items.values())
        if not are_trials and not all(hasattr(item, "get_data") for item in items.values()):
            raise InputError(
                f"{part} takes paths, Trials or mne.Epochs, or a list of one of these kinds, and "
                f"not this {type(given).__name__}. Give arrays to BCINetClassifier, or make "
                "mne.EpochsArray of them."
            )
        return items

    def _day_groups(self, part: str, subject: str) -> list[list[str]]:
        return [
            list(dict.fromkeys(_with_file(item, name).file)) if isinstance(item, Trials) else [name]
            for name, item in self._given(part).items()
        ] or super()._day_groups(part, subject)

    def _open(
        self, part: str, subject: str, needed: Collection[str] = (), classes: Collection[str] = ()
    ) -> list[Recording]:
        if getattr(self, part) is None:
            return super()._open(part, subject, needed, classes)
        if self._holds_trials(part):
            raise InputError(
                f"{part} holds trials that are cut already, and a self-paced decoder needs the "
                "continuous recording, with the pauses between its trials. Give that."
            )
        given, recordings = self._given(part), []
        tables = self._cue_files(part, subject, len(given))
        for (name, source), path in zip_longest(given.items(), tables):
            if hasattr(source, "events") and not source.preload:
                # Only loading shows which of them MNE rejects.
                with quiet():
                    source = source.copy().load_data()
            recordings.append(from_mne(source, Path(name), self.options))
            table = cue_files.read(path, self.options) if path else None
            settle(recordings[-1], self.options, table, needed)
            needed = needed or recordings[0].channels or ()
        return recordings

    def _holds_trials(self, part: str) -> bool:
        return any(isinstance(item, Trials) for item in self._given(part).values())

    def load(self, subject: str, extent: Interval) -> Split:
        if not (self._holds_trials("train") or self._holds_trials("test")):
            return super().load(subject, extent)
        train = self._trials("train", subject, extent)
        if self.test is None and not self.options.test:
            return Split(train)
        test = self._trials("test", subject, extent, train.channels)
        return Split(*held_out(train, test, ["train", "test"]))

    def _trials(
        self, part: str, subject: str, extent: Interval, needed: Collection[str] = ()
    ) -> Trials:
        if not self._holds_trials(part):
            return self._cut(self._open(part, subject, needed), extent, part)[0]
        if unused := [key for key in _READING_KEYS if getattr(self.options, key) is not None]:
            note(
                f"The Trials of {part} are read already, so they do not heed "
                f"{listing(f'dataset.{key}' for key in unused)}. Give that to read_trials."
            )
        given = self._given(part)
        parts = [_with_events(_with_file(item, name), self.options) for name, item in given.items()]
        trials = concatenate(align(parts, list(given)))
        # Results keep them, and the caller may go on to change its arrays. A join is a copy too.
        return trials if len(parts) > 1 else trials.take(np.arange(len(trials)))


def _with_file(trials: Trials, name: str) -> Trials:
    return replace(trials, file=np.where(trials.file == "", name, trials.file))


def _with_events(trials: Trials, options: DatasetOptions) -> Trials:
    """Trials that were read with the same `dataset.events` have its classes already."""
    events = options.events or {}
    if not events or set(trials.classes) <= set(map(cues.code_text, events.values())):
        return trials
    codes = [trials.classes[label] for label in trials.y if label != UNLABELLED]
    named = cues.choose_classes([cues.Cues(codes)], events, "The Trials")
    others = [name for name in trials.classes if name not in named]
    reason = f"its label ({listing(others, 4)}) is not among the classes"
    trials = trials.drop(np.isin(trials.y, list(map(trials.classes.index, others))), reason)
    renamed = replace(trials, classes=tuple(named.get(name, name) for name in trials.classes))
    return renamed.relabel(list(dict.fromkeys(named.values())))
