"""The user's own recordings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bcinet.data import cues, readers
from bcinet.data.align import align
from bcinet.data.opening import open_recording
from bcinet.data.recording import Recording, cue_spacing, cut
from bcinet.data.sets import paths
from bcinet.data.sets.base import DataSet, Split
from bcinet.data.trials import Trials, concatenate
from bcinet.errors import InputError, listing
from bcinet.progress import note
from bcinet.values import Interval

# Cues of one class this many times in a row are pieces of one effort, not separate trials.
_BLOCK = 4
_SHORTEST_SPACING = 0.75


class Files(DataSet):
    strict = True
    follows_extent = True

    def _patterns(self) -> tuple[str, ...]:
        if not self.options.train:
            raise InputError("dataset=files needs a recording. Name it: dataset.train=FILE.")
        return self.options.train

    def subjects(self) -> list[str]:
        found = paths.find_subjects(self._patterns())
        if not found and any(paths.SUBJECT in pattern for pattern in self._patterns()):
            raise InputError(
                f"dataset.train={listing(self._patterns())} matches no file. Check the path."
            )
        return found or ["1"]

    def resolve(self, subject: str | None) -> str:
        if subject and not paths.find_subjects(self._patterns()):
            return subject
        if subject and subject not in self.subjects():
            padded = [name for name in self.subjects() if name.lstrip("0") == subject.lstrip("0")]
            subject = padded[0] if len(padded) == 1 else subject
        return super().resolve(subject)

    def _files(self, key: str, subject: str) -> list[Path]:
        return paths.expand(getattr(self.options, key) or (), subject, f"dataset.{key}")

    def inputs(self, subject: str) -> list[Path]:
        self._patterns()
        keys = ("train", "test", "train_cues", "test_cues")
        return [
            f
            for key in keys
            for path in self._files(key, subject)
            for f in readers.companions(path)
        ]

    def training_inputs(self, subject: str) -> list[Path]:
        return self._files("train", subject)

    def _open(self, part: str, subject: str) -> list[Recording]:
        signals, tables = self._files(part, subject), self._files(f"{part}_cues", subject)
        if tables and len(tables) != len(signals):
            raise InputError(
                f"dataset.{part}_cues names {len(tables)} files for {len(signals)} recordings. "
                "Give one for each, in the same order."
            )
        tasks = sorted({m[1] for path in signals if (m := re.search("_task-([^_]+)", path.name))})
        if len(tasks) > 1:
            note(
                f"dataset.{part} pools the tasks {listing(tasks)}. For one of them, give a glob: "
                f"'FOLDER/sub-{paths.SUBJECT}/**/*_task-{tasks[0]}_*eeg{signals[0].suffix}'."
            )
        return [
            open_recording(path, self.options, tables[index] if tables else None)
            for index, path in enumerate(signals)
        ]

    def load(self, subject: str, extent: Interval) -> Split:
        events = self.options.events
        train, test = self._open("train", subject), self._open("test", subject)
        found = [recording.cues(events) for recording in train]
        classes = cues.choose_classes(found, events, listing(r.path for r in train))
        ignored = [code for part in found for code in part.codes if code not in classes]
        if ignored and not events and not cues.are_graz(classes):
            note(f"Cues: {listing(classes)}. Left out: {cues.counted(ignored)} (dataset.events).")
        # A test file may spell its codes otherwise, or hold a class that training lacks.
        codes = [recording.cues(events) for recording in test]
        own = cues.mapped([c for part in codes for c in part.codes], events or classes)
        test_classes = classes | (own if events else cues.guess(codes) | own)

        parts = [cut_recordings(train, classes, extent, events, "dataset.train_cues")]
        if test:
            parts.append(cut_recordings(test, test_classes, extent, events, "dataset.test_cues"))
        return Split(*align(parts, [str(group[0].path) for group in (train, test) if group]))


def cut_recordings(
    recordings: Sequence[Recording],
    classes: Mapping[str, str],
    extent: Interval,
    events: Mapping[object, object] | None,
    label_key: str,
) -> Trials:
    """The trials of several recordings, each of which is a run of its own."""
    parts, names = [], []
    for recording in recordings:
        found = recording.cues(events)
        if not set(found.codes) & set(classes):
            _refuse_or_skip(recording, found, label_key, skip=len(recordings) > 1)
            continue
        for remark in recording.doubts(events):
            note(f"{recording.path.name}: {remark}.")
        if recording.others:
            note(f"Not used, as they are not good EEG channels: {listing(recording.others)}.")
        spacing = cue_spacing(found, classes, recording.rate)
        if spacing < _SHORTEST_SPACING:
            raise InputError(
                f"The cues in {recording.path} come {spacing:.2g} s apart, too close for imagery. "
                f"Its events: {cues.counted(found.codes)}. Name the true cues with dataset.events."
            )
        trials = cut(
            recording, found, classes, (max(extent.low, -spacing), min(extent.high, spacing))
        )
        parts.append(trials if recording.is_cut else _blocks_as_runs(trials))
        names.append(str(recording.path))
    if not parts:
        _refuse_or_skip(recordings[0], recordings[0].cues(events), label_key, skip=False)
    return concatenate(align(parts, names))


def _refuse_or_skip(recording: Recording, found: cues.Cues, label_key: str, skip: bool) -> None:
    if cues.HIDDEN_CUE in found.codes:
        raise cues.hidden_only(str(recording.path), label_key)
    problem = f"{recording.path} has none of the cues. Its events: {cues.counted(found.codes)}."
    if not skip:
        raise InputError(f"{problem} Name them with dataset.events, or give {label_key}.")
    note(f"{problem} It is left out.")


def _blocks_as_runs(trials: Trials) -> Trials:
    """Neighbouring pieces of one long effort look alike, so no fold may split them."""
    blocks = np.cumsum(np.diff(trials.y, prepend=-2) != 0)
    own = [blocks[trials.y == label] for label in np.unique(trials.y)]
    blocked = all(len(part) >= _BLOCK * len(np.unique(part)) for part in own)
    return replace(trials, run=blocks) if blocked else trials
