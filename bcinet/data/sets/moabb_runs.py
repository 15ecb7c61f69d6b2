"""Which of a MOABB subject's runs are read, in what order, and for which part."""

import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from bcinet.errors import in_words

_EXECUTED = re.compile("execut|realmove|pronounced|(?<!c)overt", re.I)


class Run(NamedTuple):
    """MOABB's names start with a number that gives the order of recording, as in `3test`."""

    session: str
    name: str

    def says(self, word: str) -> bool:
        return word in f"{self.session} {self.name}".lower()


def is_executed(name: str) -> bool:
    """Whether the name of a session, a run or a class says that people moved or spoke."""
    return bool(_EXECUTED.search(name))


def in_order(sessions: Mapping[str, Mapping[str, Any]]) -> list[Run]:
    runs = (Run(session, name) for session, own in sessions.items() for name in own)
    return sorted(runs, key=lambda run: [int(re.split(r"\D", name)[0]) for name in run])


def held_out(runs: Sequence[Run]) -> list[Run]:
    """The test part: the first of these choices that leaves something in each part."""
    training = [place for place, run in enumerate(runs) if run.says("train")]
    choices = (
        [run for run in runs if run.says("test")],
        list(runs[max(training, default=-1) + 1 :]),
        [run for run in runs if run.session == runs[-1].session],
    )
    return next((choice for choice in choices if 0 < len(choice) < len(runs)), [])


def describe(runs: Sequence[Run]) -> str:
    """Such as `sessions 0train and 1train (run 0)`. Neighbours with the same runs share them."""

    def named(noun: str, names: Sequence[str]) -> str:
        return f"{noun}{'s' * (len(names) > 1)} {in_words(names)}"

    sessions: dict[str, list[str]] = {}
    for run in runs:
        sessions.setdefault(run.session, []).append(run.name)
    return in_words(
        f"{named('session', list(alike))} ({named('run', names)})"
        for names, alike in groupby(sessions, sessions.__getitem__)
    )
