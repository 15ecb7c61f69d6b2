"""How library code tells whoever is listening about notes and progress.

Notes go to the `bcinet` logger. Progress goes to a listener that a command may install.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Generic, TypeVar

T = TypeVar("T")
Advance = Callable[[int], None]
Listener = Callable[[str, int], AbstractContextManager[Advance]]

logger = logging.getLogger("bcinet")
_listeners: list[Listener] = []
_hearing: list[Callable[[str], None]] = []


def note(message: str) -> None:
    """Tell the user of something that was assumed or left out, in one line."""
    logger.info(message)
    for hear in _hearing:
        hear(message)


@contextmanager
def heard(hear: Callable[[str], None]) -> Iterator[None]:
    """Pass each note to `hear` too."""
    _hearing.append(hear)
    try:
        yield
    finally:
        _hearing.pop()


def collected(notes: list[str]) -> AbstractContextManager[None]:
    """Add each new note to `notes` too, for results that must not be read without it."""
    return heard(lambda message: None if message in notes else notes.append(message))


@contextmanager
def notes_as_warnings(told: Sequence[str] = ()) -> Iterator[list[str]]:
    """Python shows no log, so each note that is not among the `told` ones ends as a warning."""
    notes = list(told)
    with collected(notes):
        yield notes
    for message in notes[len(told) :]:
        warnings.warn(message, stacklevel=4)


class Noted(Generic[T]):
    """A result to keep and share, with the notes of its making. Each later `get` repeats them."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._notes: list[str] = []
        with collected(self._notes):
            self.value = make()
        self._is_new = True

    def get(self) -> T:
        for message in () if self._is_new else self._notes:
            note(message)
        self._is_new = False
        return self.value


def track(description: str, total: int) -> AbstractContextManager[Advance]:
    """Announce a piece of work. The context gives a function to call with the units done."""
    return (_listeners[-1] if _listeners else hidden)(description, total)


def hidden(description: str, total: int) -> AbstractContextManager[Advance]:
    """Like `track`, for work that nobody is to be shown."""
    return nullcontext(lambda done: None)


@contextmanager
def muted() -> Iterator[None]:
    """No notes and no progress, for the many fits that only serve a statistic."""
    before, logger.disabled = logger.disabled, True
    # Only those that begin to listen in here are told, as a `Noted` must be.
    outer, _hearing[:] = list(_hearing), []
    try:
        with listening(hidden):
            yield
    finally:
        logger.disabled, _hearing[:] = before, outer


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()
