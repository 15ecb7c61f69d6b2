"""The source subjects: finding them, reading them in turn, and matching the target's layout."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet import progress
from bcinet.datasets import paths
from bcinet.datasets.base import DataSet, joined, read_subject
from bcinet.datasets.files import Files
from bcinet.errors import InputError, counted, listing
from bcinet.io import channels
from bcinet.io.channels import go_by_position, shared_channels
from bcinet.io.options import DatasetOptions
from bcinet.io.readers import sample_hashes
from bcinet.io.rules import UNTIMED
from bcinet.layers.input import ChannelScaler
from bcinet.progress import Noted
from bcinet.training.fold_data import fit_scaler
from bcinet.trials import SHORTEST_WINDOW, UNLABELLED, Trials, screening
from bcinet.trials.align import resample
from bcinet.trials.cutting import shared_classes
from bcinet.trials.leaks import Learnt, place
from bcinet.values import Interval

# A day of fewer trials is aligned together with its neighbour.
_SHORTEST_DAY = 4


class _UnusableError(Exception):
    """Why one person's trials cannot serve, as what follows their name."""


class Person(NamedTuple):
    """`read` gives all their trials, cut as near as can be to some seconds around the cue."""

    name: str
    read: Callable[[Interval], Trials]
    files: tuple[Path, ...] = ()
    strict: bool = True


@dataclass
class Tally:
    """Whom a decoder or a prior has learnt from, and what of theirs was left over."""

    people: list[str] = field(default_factory=list)
    n_people: int = 0
    n_trials: int = 0
    # Each of their classes that has a match, with that match.
    classes: dict[str, str] = field(default_factory=dict)
    left_over: dict[str, None] = field(default_factory=dict)
    learnt: Learnt = field(default_factory=Learnt)
    simulated: bool = False
    by_position: bool = False

    def match(self, classes: Sequence[str], matches: Mapping[str, str]) -> None:
        self.classes |= matches
        self.left_over |= dict.fromkeys(name for name in classes if name not in matches)


def _matches(source: Trials, like: Trials) -> dict[str, str]:
    """A number that `dataset.classes` has named for the target subject means the same in others."""
    meant = {like.renamed.get(name, name): name for name in source.classes}
    return {meant[name]: match for name, match in shared_classes(list(meant), like.classes).items()}


def days_of(days: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """The rows of each day, in order. A day that lacks a class joins its neighbour.

    Aligned alone, it would lose what tells its classes from the others.
    """
    by_day: list[np.ndarray] = []
    waiting = np.zeros(0, int)
    for day in dict.fromkeys(days.tolist()):
        waiting = np.r_[waiting, np.flatnonzero(days == day)]
        if len(waiting) >= _SHORTEST_DAY and set(y[waiting]) == set(y):
            by_day.append(waiting)
            waiting = waiting[:0]
    return [*by_day[:-1], np.concatenate([*by_day[-1:], waiting])]


def scaler_for(reference: tuple[str, ...], source: Trials, span: range) -> ChannelScaler:
    """Another person's own scale, in the target subject's reference if they have its channels."""
    known = {"average", *map(channels.key, source.channels)}
    if len(source.channels) < 2 or not known.issuperset(map(channels.key, reference)):
        reference = ()
    return fit_scaler(reference, source, np.arange(len(source)), span)


def _on_shared_channels(trials: Trials, names: Sequence[str]) -> Trials:
    places = shared_channels(names, trials.channels)
    live = ~screening.flat_channels(trials.x[:: len(trials) // 24 + 1])
    kept = {name: at for name, at in zip(names, places, strict=True) if at >= 0 and live[at]}
    whole = list(kept.values()) == list(range(len(trials.channels)))
    x = trials.x if whole else trials.x[:, list(kept.values())]
    return replace(trials, x=x, channels=tuple(kept))


@dataclass(eq=False)
class Group:
    """The people to learn from. None of them may have any of the target subject's trials, `target`.

    `options` say which trials are rejected. Each prior that was learnt from them is `kept`, and so
    is their latest `pool`, beside what it was made for.
    """

    people: list[Person]
    options: DatasetOptions
    target: list[Trials] = field(default_factory=list)
    simulated: bool = False
    kept: dict[Hashable, Noted[Any]] = field(default_factory=dict)
    pool: tuple[object, Noted[tuple[list[Trials], Tally]]] | None = None
    path = None

    @property
    def files(self) -> list[Path]:
        return [file for person in self.people for file in person.files]

    def joined_by(self, people: Sequence[Person]) -> "Group":
        """A group for a prior, which has no target to keep apart."""
        return Group([*self.people, *people], self.options, simulated=self.simulated)

    def keep_apart(self, target: Sequence[Trials], digests: Iterable[str] = ()) -> None:
        """Each person is compared with the target as they are read."""
        self.target = list(target)

    def _refuse_target(self, person: Person, source: Trials, window: Interval) -> None:
        for target in self.target:
            other = _on_shared_channels(source, target.channels)
            target = _on_shared_channels(target, other.channels)
            other = resample(_on_shared_channels(other, target.channels), target.sfreq)
            if not target.channels:
                continue
            parts = [replace(part, x=screening.fill_gaps(part.x)) for part in (target, other)]
            recordings = place(parts, window).recording
            if count := int(np.isin(recordings[: len(target)], recordings[len(target) :]).sum()):
                raise InputError(
                    f"{person.name} has {counted(count, 'trial')} of the target subject's, "
                    f"so the score would mean nothing. Leave {person.name}'s "
                    "recordings out of those to transfer from."
                )

    def _usable(self, person: Person, source: Trials, like: Trials, window: Interval) -> Trials:
        """In `like`'s channels, rate and classes. Raises if they have nothing to give."""
        trials = _on_shared_channels(source, like.channels)
        if not trials.channels:
            raise _UnusableError(
                f"has none of the channels {listing(like.channels, 6)}, only "
                f"{listing(source.channels, 6)}. Name the channels (dataset.channels)"
            )
        matches = _matches(source, like)
        lookup = [like.classes.index(matches[c]) if c in matches else -1 for c in source.classes]
        y = np.array([*lookup, UNLABELLED])[trials.y]
        trials = replace(trials, y=y, classes=like.classes)
        if len(set(y.tolist()) - {UNLABELLED}) < 2:
            raise _UnusableError(
                f"has the classes {listing(source.classes)}, and two of {listing(like.classes)} "
                "are needed. Give classes the same names, like "
                f'"transfer.options={{events:{{{source.classes[0]}:{like.classes[0]},...}}}}"'
            )
        trials = screening.screen(trials, window, self.options, person.strict)
        if len(set(trials.y.tolist())) < 2:
            reasons = listing(dict.fromkeys(reason for _, reason in trials.dropped))
            raise _UnusableError(f"has too few usable trials ({reasons}). Check the recording")
        return resample(trials, like.sfreq)

    def read(
        self, like: Trials, window: Interval, extent: Interval, tally: Tally
    ) -> Iterator[Trials]:
        """Each person's trials, screened in `window`, on those of `like`'s channels that they have.

        A person who has nothing to give is left out with a note.
        """
        unusable, tally.simulated = [], self.simulated
        with progress.track("Source subjects", len(self.people)) as advance:
            for person in self.people:
                source = person.read(extent)
                shared = Interval(max(window.low, source.tmin), min(window.high, source.tmax))
                try:
                    if shared.high - shared.low < min(SHORTEST_WINDOW, window.high - window.low):
                        raise _UnusableError(
                            f"has trials from {source.tmin:g} to {source.tmax:.4g} s, outside "
                            f"the window {window} s. Check their tmin (transfer.options)"
                        )
                    self._refuse_target(person, source, shared)
                    trials = self._usable(person, source, like, shared)
                except _UnusableError as error:
                    unusable.append(f"{person.name} {error}.")
                    continue
                finally:
                    advance(1)
                tally.people.append(person.name)
                tally.n_people += 1
                tally.n_trials += len(trials)
                tally.by_position |= go_by_position(like.channels, source.channels)
                tally.match(source.classes, _matches(source, like))
                files = frozenset(sample_hashes(person.files))
                tally.learnt |= Learnt(files=files).add(trials, shared)
                del source
                yield trials
        if not tally.people:
            raise InputError(f"There is nobody to transfer from: {unusable[0]}")
        for reason in unusable:
            progress.note(f"Left out of the transfer: {reason}")


# How the target subject's files are read. Source subjects' are first tried in the same way.
_OF_READING = ("events", "signal", "label", "axes", "step")


def with_days(data_set: DataSet, subject: str, extent: Interval) -> Trials:
    # Each person's remarks would bury those on the target subject.
    with progress.muted():
        parts = [part for part in read_subject(data_set, subject, extent) if part is not None]
        return joined(*data_set.with_days(parts, subject))


def _unreadable(subject: str, error: InputError) -> InputError:
    return InputError(f"transfer=others cannot read subject {subject}. {error}")


def _of_subject(data_set: DataSet, subject: str, extent: Interval) -> Trials:
    if data_set.options.channels:
        with suppress(InputError):
            return with_days(data_set, subject, extent)
        # They may lack some of the chosen channels, and still have others in common.
        data_set = replace(data_set, options=replace(data_set.options, channels=None))
    try:
        return with_days(data_set, subject, extent)
    except InputError as error:
        raise _unreadable(subject, error) from error


def other_subjects(data_set: DataSet, subject: str) -> list[Person]:
    people = []
    for name in (name for name in data_set.available_subjects() if name != subject):
        try:
            files = tuple(data_set.inputs(name))
        except InputError as error:
            raise _unreadable(name, error) from error
        people.append(Person(name, partial(_of_subject, data_set, name), files, data_set.strict))
    return people


def _readings(like: DatasetOptions, given: Mapping[str, Any]) -> list[DatasetOptions]:
    """The target's rate would replace a file's own, so it only serves files that lack one."""
    alike = {name: getattr(like, name) for name in _OF_READING}
    base = {"name": "files", "max_samples": like.max_samples}
    ways = product(({}, {"sfreq": like.sfreq}), (alike, {}))
    readings = [DatasetOptions(**{**base, **keys, **rate, **given}) for rate, keys in ways]
    return [options for index, options in enumerate(readings) if options not in readings[:index]]


def _of_files(
    like: DatasetOptions, given: Mapping[str, Any], subject: str, extent: Interval
) -> Trials:
    def read(options: DatasetOptions) -> Trials:
        return with_days(Files("files", options, Path(), False), subject, extent)

    errors = []
    for options in _readings(like, given):
        try:
            trials = read(options)
        except InputError as error:
            errors.append(error)
            continue
        if like.tmin and any(UNTIMED in remark for remark in trials.remarks):
            trials = read(replace(options, tmin=like.tmin))
        return trials
    raise InputError(
        f"transfer.files cannot be read. {errors[0]} For these files, a key of dataset goes into "
        'transfer.options, like "transfer.options={sfreq:250}".'
    ) from errors[0]


def people_in_files(
    patterns: Sequence[str], like: DatasetOptions, given: Mapping[str, Any]
) -> list[Person]:
    """One for each value of ${subject}, or each subject of a BIDS folder. Else all are one's."""
    if prior := next((pattern for pattern in patterns if pattern.endswith(".pt")), None):
        raise InputError(
            f"transfer.files takes recordings. For a prior, give transfer.prior={prior}."
        )
    if not paths.find_subjects(patterns):
        if any(paths.SUBJECT in pattern for pattern in patterns):
            raise InputError(f"transfer.files={listing(patterns)} matches no file. Check the path.")
        files = paths.expand(patterns, "1", "transfer.files")
        if files[1:]:
            progress.note(
                f"The {len(files)} files of transfer.files are taken for one subject's. If they "
                f"are several subjects', tell them apart with {paths.SUBJECT}."
            )
        read = partial(_of_files, like, {**given, "train": tuple(patterns)}, "1")
        return [Person(files[0].name, read, tuple(files))]
    # Each lab numbers its people from 1, so one name in two folders is two people.
    labs: dict[Path, list[str]] = defaultdict(list)
    for pattern in patterns:
        labs[Path(pattern.partition(paths.SUBJECT)[0] + "_").parent].append(pattern)
    people = []
    for folder, of_lab in labs.items():
        subjects = {pattern: paths.find_subjects([pattern]) for pattern in of_lab}
        if missing := [pattern for pattern in of_lab if not subjects[pattern]]:
            raise InputError(
                f"transfer.files={missing[0]} names no subject. Check the path, and put "
                f"{paths.SUBJECT} into every path of the list or into none."
            )
        for name in paths.find_subjects(of_lab):
            matching = tuple(pattern for pattern in of_lab if name in subjects[pattern])
            files = paths.expand(matching, name, "transfer.files")
            read = partial(_of_files, like, {**given, "train": matching}, name)
            label = f"{folder.name}/{name}" if len(labs) > 1 else name
            people.append(Person(label, read, tuple(files)))
    return people
