"""How library code tells whoever is listening about notes and progress.

Notes go to the `bcinet` logger. Progress goes to a listener that a command may install.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Advance = Callable[[int], None]
Listener = Callable[[str, int], AbstractContextManager[Advance]]

logger = logging.getLogger("bcinet")
_listeners: list[Listener] = []
_collecting: list[list[str]] = []


def note(message: str) -> None:
    """Tell the user of something that was assumed or left out, in one line."""
    logger.info(message)
    for notes in _collecting:
        notes.append(message)


@contextmanager
def collected(notes: list[str]) -> Iterator[None]:
    """Add each note to `notes` too, for results that must not be read without it."""
    _collecting.append(notes)
    try:
        yield
    finally:
        _collecting.pop()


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
    try:
        with listening(hidden):
            yield
    finally:
        logger.disabled = before


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()
