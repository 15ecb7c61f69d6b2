"""The user's own recordings, and the day on which each was made."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np

from bcinet.datasets import paths
from bcinet.datasets.base import DataSet, Split
from bcinet.errors import InputError, counted, listing
from bcinet.io import channels, cues, readers
from bcinet.io.cues import natural_order
from bcinet.io.opening import open_all
from bcinet.io.options import DatasetOptions
from bcinet.io.quality import MARKED
from bcinet.io.recording import Recording, not_used
from bcinet.progress import note
from bcinet.trials import Trials, concatenate, cutting
from bcinet.trials.align import align, held_out
from bcinet.trials.continuous import Cued, is_cued_rest, unbroken
from bcinet.trials.folds import Streaks
from bcinet.values import Interval

# With this for `dataset.days`, every file is a day.
_EACH = "each"
_DATE = r"(?<!\d)(?:19|20)\d\d([-_.]?)(?:0[1-9]|1[0-2])\1(?:0[1-9]|[12]\d|3[01])"
_COUNTED = r"(?:(?<![a-z])|(?<=(?-i:[a-z]))(?=(?-i:[A-Z])))(day|session|sess|ses)[ _-]?0*(\d+)"

_SHORTEST_SPACING = 0.75
# Seconds. A block of this length holds several trials' worth of signal.
_LONG_BLOCK = 15


def _in_name(path: str) -> dict[str, str]:
    """By each way of naming a day, the mention that is nearest to the file's own name."""
    text = PurePath(path).as_posix()
    mentions = {}
    for match in re.finditer(_DATE, text):
        digits = re.sub(r"\D", "", match[0])
        mentions["date"] = f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"
    for word, number in re.findall(_COUNTED, text, re.I):
        mentions["day" if word.lower() == "day" else "session"] = number
    return mentions


def from_names(files: Sequence[str]) -> dict[str, str]:
    """Each file's day, if all their paths name one, and not all the same."""
    mentions = [_in_name(file) for file in files]
    for way in ("day", "date", "session"):
        days = [in_name.get(way, "") for in_name in mentions]
        if all(days) and len(set(days)) > 1:
            return dict(zip(files, days, strict=True))
    return {}


def in_order(days: Sequence[str]) -> list[str]:
    """Names that differ in one number, or in a date that starts with its year, go by that.

    Others keep the order that they come in.
    """
    distinct = list(dict.fromkeys(days))
    forms = {re.sub(rf"{_DATE}|\d+", "0", day) for day in distinct}
    is_counted = len(forms) == 1 and forms.pop().count("0") == 1
    return sorted(distinct, key=natural_order) if is_counted else distinct


def describe(trials: Trials) -> str:
    """Each day in its order, with its files."""

    def files(day: str) -> str:
        names = dict.fromkeys(PurePath(file).name for file in trials.file[trials.day == day])
        return f" ({listing(names, 3)})" if any(names) else ""

    return listing((day + files(day) for day in dict.fromkeys(trials.day)), 30)


def _with_days(parts: Sequence[Trials], given: Mapping[str, str]) -> list[Trials]:
    """The training part and any test part, with days: the `given` ones, stored ones or names'."""
    stored = [part.day for part in parts]
    named = from_names(list(dict.fromkeys(file for part in parts for file in part.file)))
    is_stored = all(days.all() for days in stored) and len(set(np.concatenate(stored))) > 1
    if given or (named and not is_stored):
        if not given:
            note("Each file's day is taken from its name or its folder's (dataset.days).")
        days = given or named
        return [replace(p, day=np.array([days[f] for f in p.file], object)) for p in parts]
    if is_stored:
        if parts[1:] and (shared := set(stored[0]) & set(stored[1])):
            note(
                f"dataset.train and dataset.test both hold session {listing(sorted(shared))}, "
                "which is taken for one day (dataset.days)."
            )
        return list(parts)
    if len(parts) == 1:
        return [replace(parts[0], day=np.full(len(parts[0]), "1", object))]
    note("dataset.test is taken for a later day than dataset.train (dataset.days).")
    return [replace(p, day=np.full(len(p), str(n), object)) for n, p in enumerate(parts, start=1)]


class Files(DataSet):
    strict = True
    follows_extent = True

    def _patterns(self) -> tuple[str, ...]:
        if not self.options.train:
            raise InputError("dataset=files needs a recording. Name it: dataset.train=FILE.")
        return self.options.train

    def subjects(self) -> list[str]:
        patterns = self._patterns()
        subjects = paths.find_subjects(patterns)
        if not subjects and any(paths.SUBJECT in pattern for pattern in patterns):
            raise InputError(f"dataset.train={listing(patterns)} matches no file. Check the path.")
        return subjects or ["1"]

    def resolve(self, subject: str | None) -> str:
        if subject:
            known = paths.find_subjects(self._patterns())
            if not known or subject in known:
                return subject
            padded = [name for name in known if name.lstrip("0") == subject.lstrip("0")]
            subject = padded[0] if len(padded) == 1 else subject
        return super().resolve(subject)

    def _files(self, key: str, subject: str) -> list[Path]:
        return paths.expand(getattr(self.options, key) or (), subject, f"dataset.{key}")

    def inputs(self, subject: str) -> list[Path]:
        self._patterns()
        keys = ("train", "test", "train_cues", "test_cues")
        named = [path for key in keys for path in self._files(key, subject)]
        for path in named:
            readers.check_limit(path, self.options)
        return [file for path in named for file in readers.companions(path)]

    def training_inputs(self, subject: str) -> list[Path]:
        return self._files("train", subject)

    def _day_groups(self, part: str, subject: str) -> list[list[str]]:
        """The files of each of the part's paths or globs."""
        return [
            list(map(str, paths.expand([pattern], subject, f"dataset.{part}")))
            for pattern in getattr(self.options, part) or ()
        ]

    def _given_days(self, subject: str) -> dict[str, str]:
        """Each file's day. `dataset.days` has one for each file, or for each path or glob."""
        if not (labels := self.options.days):
            return {}
        groups = self._day_groups("train", subject) + self._day_groups("test", subject)
        files = list(dict.fromkeys(file for group in groups for file in group))
        if labels == (_EACH,):
            return {file: str(number) for number, file in enumerate(files, start=1)}
        if len(labels) == len(groups):
            pairs = zip(groups, labels, strict=True)
            return {file: label for group, label in pairs for file in group}
        if len(labels) != len(files):
            raise InputError(
                f"dataset.days lists {counted(len(labels), 'day')} for "
                f"{counted(len(files), 'file')}: {listing(files, 6)}. Give one for each file, or "
                "one for each path or glob, in the order of dataset.train and dataset.test."
            )
        return dict(zip(files, labels, strict=True))

    def with_days(self, parts: list[Trials], subject: str) -> list[Trials]:
        return _with_days(parts, self._given_days(subject))

    def _cue_files(self, part: str, subject: str, count: int) -> list[Path]:
        tables = self._files(f"{part}_cues", subject)
        if tables and len(tables) != count:
            raise InputError(
                f"dataset.{part}_cues names {len(tables)} files for {count} recordings. "
                "Give one for each, in the same order."
            )
        return tables

    def _open(
        self, part: str, subject: str, needed: Collection[str] = (), classes: Collection[str] = ()
    ) -> list[Recording]:
        signals = self._files(part, subject)
        tables = self._cue_files(part, subject, len(signals))
        tasks = sorted(set(map(paths.task_of, signals)) - {""})
        if len(tasks) > 1:
            note(
                f"dataset.{part} pools the tasks {listing(tasks)}. For one of them, give a glob: "
                f"'FOLDER/sub-{paths.SUBJECT}/**/*_task-{tasks[0]}_*eeg{signals[0].suffix}'."
            )
        return open_all(signals, self.options, tables, needed, classes)

    def _cues(self, recordings: Sequence[Recording]) -> list[cues.Cues]:
        return [recording.cues(self.options.events) for recording in recordings]

    def _classes(self, recordings: Sequence[Recording]) -> dict[str, str]:
        """The class of each cue's code."""
        where = listing(recording.path for recording in recordings)
        return cues.choose_classes(self._cues(recordings), self.options.events, where)

    def _cut(
        self, recordings: Sequence[Recording], extent: Interval, part: str
    ) -> tuple[Trials, dict[str, str]]:
        """Their trials in the classes that they show themselves, and each code's class."""
        classes, sources = self._classes(recordings), self._cues(recordings)
        trials = cut_recordings(recordings, classes, extent, self.options, part)
        remarks = (
            () if cues.naming(sources, self.options.events) else _tell_left_out(sources, classes)
        )
        return replace(trials, remarks=trials.remarks + remarks), classes

    def load(self, subject: str, extent: Interval) -> Split:
        train = self._open("train", subject)
        overruled = _heed_marks(train)
        trials, classes = self._cut(train, extent, "train")
        needed = trials.channels if train[0].channels else ()
        if not (test := self._open("test", subject, needed, classes)):
            return Split(trials)
        _heed_marks(test, overruled)
        classes = self._test_classes(train, test, classes)
        scored = cut_recordings(test, classes, extent, self.options, "test")
        return Split(*held_out(trials, scored, [str(train[0].path), str(test[0].path)]))

    def _test_classes(
        self, train: Sequence[Recording], test: Sequence[Recording], classes: dict[str, str]
    ) -> dict[str, str]:
        """A test file may spell its codes otherwise, or hold a class that training lacks."""
        events, sources = cues.naming(self._cues(train), self.options.events), self._cues(test)
        spelled = cues.mapped(cues.codes_of(sources), events or classes)
        return classes | (spelled if events else cues.guess(sources) | spelled)

    def continuous(self, subject: str) -> tuple[list[Cued], list[Cued]]:
        events, train = self.options.events, self._open("train", subject)
        unbroken(train[0])
        sources = self._cues(train)
        rests = {code: code for code in cues.codes_of(sources) if is_cued_rest(code)}
        if self.options.test and len(rests) == len(cues.codes_of(sources)):
            # Rest alone can centre other people's decoder, whose classes the test files name.
            test = self._open("test", subject, train[0].channels or ())
            classes = in_test = self._classes(test)
        else:
            classes = self._classes(train)
            if not events:
                _tell_left_out(sources, classes | rests)
            test = self._open("test", subject, train[0].channels or (), classes)
            in_test = self._test_classes(train, test, classes)
        _heed_marks(test, _heed_marks(train))
        return (
            [Cued(recording, recording.cues(events), classes) for recording in train],
            [Cued(recording, recording.cues(events), in_test) for recording in test],
        )


def _heed_marks(recordings: Sequence[Recording], spared: set[str] | None = None) -> set[str]:
    """`dataset.channels` overrules a mark that every training file has, and no other.

    Returns those channels, which are `spared` in the test files too. The others become zero.
    """
    if spared is None:
        spared = set.intersection(*(set(recording.overruled) for recording in recordings))
        if spared:
            note(f"Marked bad, but used as dataset.channels lists them: {listing(sorted(spared))}.")
    for recording in recordings:
        for name in set(recording.overruled) - spared:
            recording.signal = recording.signal.copy()
            recording.signal[..., recording.names.index(name), :], recording.bads[name] = 0, MARKED
    return spared


def _told(*remarks: str) -> tuple[str, ...]:
    """Each is printed at once, since a refusal may follow, and is also kept for the results."""
    for remark in remarks:
        note(remark)
    return remarks


def _tell_left_out(sources: Sequence[cues.Cues], classes: Mapping[str, str]) -> tuple[str, ...]:
    """Tell of any events that give no trial."""
    used = {*classes, cues.HIDDEN_CUE}
    events = (
        code for code in cues.codes_of(sources) if not code.startswith(cues.BRAINVISION_MARKS)
    )
    codes = [code for code in events if code not in used]
    if cues.are_graz(classes):
        # The Graz table has further cues, such as up and down, for which bcinet has no names.
        codes = [code for code in codes if code.isdecimal() and 773 <= int(code) <= 780]
    if not codes:
        return ()
    return _told(f"Cues: {listing(classes)}. Left out: {cues.counted(codes)} (dataset.events).")


def cut_recordings(
    recordings: Sequence[Recording],
    classes: Mapping[str, str],
    extent: Interval,
    options: DatasetOptions,
    part: str,
) -> Trials:
    """The trials of the recordings of `train` or `test`, each of which is a run of its own."""
    parts, names, label_key = [], [], f"dataset.{part}_cues"
    remarks: list[str] = []
    present = {channels.key(name) for recording in recordings for name in recording.names}
    for recording in recordings:
        events = recording.cues(options.events)
        cutting.check_placed(recording, events)
        if not set(events.codes) & set(classes):
            remarks += _told(_refuse_or_skip(recording, events, label_key, len(recordings) > 1))
            continue
        remarks += _told(*_remarks(recording, events, classes, options))
        # A channel that only some files mark is still the decoder's, and is named as a fault.
        marked = {name for name, kind in recording.others.items() if kind == MARKED}
        taken = {name for name in marked if part == "test" or channels.key(name) in present}
        if unused := [name for name in recording.others if name not in taken]:
            remarks += _told(not_used(unused))
        names.append(str(recording.path))
        parts.append(_cut(recording, events, classes, extent, options.step))
    if not parts:
        _refuse_or_skip(recordings[0], recordings[0].cues(options.events), label_key, skip=False)
    trials = concatenate(align(parts, names))
    if (flagged := int(trials.flagged.sum())) and not options.reject_flagged:
        remarks += _told(
            f"Kept, though marked as bad: {counted(flagged, 'trial')} (dataset.reject_flagged)."
        )
    room = np.inf if options.step else _room(parts)
    return replace(trials, remarks=tuple(dict.fromkeys(remarks)), room=room)


def _room(parts: Sequence[Trials]) -> float:
    """Trials that came cut, or in a file each, have no next cue."""
    in_one_file = (part.recorded[:, 0] for part in parts if len(set(part.file)) == 1)
    gaps = [gap for starts in in_one_file for gap in -np.diff(starts[np.isfinite(starts)])]
    return round(float(np.quantile(gaps, 0.1)), 1) if gaps else np.inf


def _cut(
    recording: Recording,
    events: cues.Cues,
    classes: Mapping[str, str],
    extent: Interval,
    step: float | None,
) -> Trials:
    before, after = cutting.reach(recording, events, classes)
    if after < _SHORTEST_SPACING and not recording.files:
        raise InputError(
            f"The cues in {recording.path} come {after:.2g} s apart, too close for imagery. "
            f"Its events: {cues.counted(events.codes)}. Name the true cues with dataset.events."
        )
    if after - before < _SHORTEST_SPACING:
        raise InputError(
            f"The files in {recording.path} last {after - before:.2g} s at {recording.rate:g} Hz, "
            "too short for imagery. Check dataset.sfreq and dataset.axes."
        )
    if step and recording.files:
        before = extent.low
    span = max(extent.low, before), min(extent.high, after)
    if span[0] >= span[1]:
        span = before, after
    trials = cutting.cut(recording, events, classes, span, step)
    # Files come in the order of their names, which says nothing of when they were recorded.
    if recording.is_cut or recording.files or step:
        return trials
    # Neighbouring pieces of one long effort look alike, so no fold may split them.
    streaks = Streaks.of(trials.y)
    return replace(trials, run=streaks.number + 1) if streaks.are_long else trials


def _remarks(
    recording: Recording, events: cues.Cues, classes: Mapping[str, str], options: DatasetOptions
) -> list[str]:
    doubts = recording.doubts(options.events)
    if events.samples is not None:
        onsets = cutting.onsets_of(events, dict.fromkeys(classes, 0), recording)
        if doubled := sum(code in classes for code in events.codes) - len(onsets.y):
            doubts.append(f"{counted(doubled, 'cue')} came at once with another, and gave no trial")
        seconds = np.median(onsets.ends - onsets.samples) / recording.rate
        if not options.step and seconds > _LONG_BLOCK:
            doubts.append(
                f"a cue's block lasts {seconds:.3g} s, and gives one trial. If imagery lasts that "
                "long, cut more, like dataset.step=2"
            )
    return [f"{recording.path.absolute().name}: {doubt}." for doubt in doubts]


def _refuse_or_skip(recording: Recording, events: cues.Cues, label_key: str, skip: bool) -> str:
    if cues.HIDDEN_CUE in events.codes:
        raise cues.hidden_only(str(recording.path), label_key)
    problem = f"{recording.path} has none of the cues. Its events: {cues.counted(events.codes)}."
    if not skip:
        raise InputError(f"{problem} Name them with dataset.events, or give {label_key}.")
    return f"{problem} It is left out."
