"""Other people's trials, read one person at a time and brought to the new person's layout."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bcinet import progress
from bcinet.data import screening
from bcinet.data.align import resample
from bcinet.data.channels import go_by_position, shared_channels
from bcinet.data.classes import shared_classes
from bcinet.data.leaks import Learnt, place
from bcinet.data.options import DatasetOptions
from bcinet.data.readers import sample_hashes
from bcinet.data.trials import SHORTEST_WINDOW, UNLABELLED, Trials
from bcinet.errors import InputError, counted, listing
from bcinet.values import Interval

# A day of fewer trials is aligned together with its neighbour.
_SHORTEST_DAY = 4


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

    @property
    def files(self) -> list[str]:
        return sorted(self.learnt.files)


def _matches(theirs: Trials, like: Trials) -> dict[str, str]:
    """A number that `dataset.classes` has named for the new person means the same in others."""
    meant = {like.renamed.get(name, name): name for name in theirs.classes}
    return {meant[name]: own for name, own in shared_classes(list(meant), like.classes).items()}


def days_of(days: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """The rows of each day, in order. A day that lacks a class joins its neighbour.

    Aligned alone, it would lose what tells its classes from the others.
    """
    found: list[np.ndarray] = []
    waiting = np.zeros(0, int)
    for day in dict.fromkeys(days.tolist()):
        waiting = np.r_[waiting, np.flatnonzero(days == day)]
        if len(waiting) >= _SHORTEST_DAY and set(y[waiting]) == set(y):
            found.append(waiting)
            waiting = waiting[:0]
    return [*found[:-1], np.concatenate([*found[-1:], waiting])]


def _on_shared_channels(trials: Trials, names: Sequence[str]) -> Trials:
    places = shared_channels(names, trials.channels)
    live = ~screening.flat_channels(trials.x[:: len(trials) // 24 + 1])
    kept = {name: at for name, at in zip(names, places, strict=True) if at >= 0 and live[at]}
    whole = list(kept.values()) == list(range(len(trials.channels)))
    x = trials.x if whole else trials.x[:, list(kept.values())]
    return replace(trials, x=x, channels=tuple(kept))


@dataclass(eq=False)
class Group:
    """The people to learn from. `own` holds the new person's trials, of which they may have none.

    `options` say which trials are rejected, and `kept` is for what was learnt from them.
    """

    people: list[Person]
    options: DatasetOptions
    own: list[Trials] = field(default_factory=list)
    simulated: bool = False
    kept: dict[Any, Any] = field(default_factory=dict)

    def _refuse_own(self, person: Person, theirs: Trials, window: Interval) -> None:
        for own in self.own:
            other = _on_shared_channels(theirs, own.channels)
            own = _on_shared_channels(own, other.channels)
            other = resample(_on_shared_channels(other, own.channels), own.sfreq)
            if not own.channels:
                continue
            parts = [replace(part, x=screening.fill_gaps(part.x)) for part in (own, other)]
            recordings = place(parts, window).recording
            if count := int(np.isin(recordings[: len(own)], recordings[len(own) :]).sum()):
                raise InputError(
                    f"{person.name} has {counted(count, 'trial')} of the new person's, "
                    f"so the score would mean nothing. Leave {person.name}'s "
                    "recordings out of those to transfer from."
                )

    def _usable(self, person: Person, theirs: Trials, like: Trials, window: Interval) -> Trials:
        """In `like`'s channels, rate and classes. Raises if they have nothing to give."""
        trials = _on_shared_channels(theirs, like.channels)
        if not trials.channels:
            raise _UnusableError(
                f"has none of the channels {listing(like.channels, 6)}, only "
                f"{listing(theirs.channels, 6)}. Name the channels (dataset.channels)"
            )
        matches = _matches(theirs, like)
        lookup = [like.classes.index(matches[c]) if c in matches else -1 for c in theirs.classes]
        y = np.array([*lookup, UNLABELLED])[trials.y]
        trials = replace(trials, y=y, classes=like.classes)
        if len(set(y.tolist()) - {UNLABELLED}) < 2:
            raise _UnusableError(
                f"has the classes {listing(theirs.classes)}, and two of {listing(like.classes)} "
                "are needed. Give classes the same names, like "
                f'"transfer.options={{events:{{{theirs.classes[0]}:{like.classes[0]},...}}}}"'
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
        with progress.track("Other people", len(self.people)) as advance:
            for person in self.people:
                theirs = person.read(extent)
                shared = Interval(max(window.low, theirs.tmin), min(window.high, theirs.tmax))
                try:
                    if shared.high - shared.low < min(SHORTEST_WINDOW, window.high - window.low):
                        raise _UnusableError(
                            f"has trials from {theirs.tmin:g} to {theirs.tmax:.4g} s, outside "
                            f"the window {window} s. Check their tmin (transfer.options)"
                        )
                    self._refuse_own(person, theirs, shared)
                    trials = self._usable(person, theirs, like, shared)
                except _UnusableError as error:
                    unusable.append(f"{person.name} {error}.")
                    continue
                finally:
                    advance(1)
                _count(tally, person, theirs, trials, like)
                tally.learnt |= Learnt(files=frozenset(sample_hashes(person.files))).add(
                    trials, shared
                )
                del theirs
                yield trials
        if not tally.people:
            raise InputError(f"There is nobody to transfer from: {unusable[0]}")
        for reason in unusable:
            progress.note(f"Left out of the transfer: {reason}")


class _UnusableError(Exception):
    """Why one person's trials cannot serve, as what follows their name."""


def _count(tally: Tally, person: Person, theirs: Trials, used: Trials, like: Trials) -> None:
    matches = _matches(theirs, like)
    tally.people.append(person.name)
    tally.n_people += 1
    tally.by_position |= go_by_position(like.channels, theirs.channels)
    tally.n_trials += len(used)
    tally.classes |= matches
    tally.left_over |= dict.fromkeys(name for name in theirs.classes if name not in matches)
