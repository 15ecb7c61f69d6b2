"""The one error for bad input, helpers that word it, and the signs of a failed allocation."""

import errno
import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import bcinet
    >>> try:
    ...     bcinet.evaluate(None, haed="lda")
    ... except InputError as error:
    ...     print(error)
    There is no key haed. Did you mean head? --help lists the keys.
    """


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most} more"
    return ", ".join(texts) or "none"


def in_words(items: Iterable[object], joint: str = "and") -> str:
    """Join items as a sentence does: `a, b and c`."""
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} {joint} {last}" if first else last


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def one_line(text: object) -> str:
    """Another library's message, without its line breaks and indentation."""
    return " ".join(str(text).split())


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    known = list(known)
    # Another case, or a key without its section, is nearer than any other spelling.
    close = [name for name in known if word.lower() in (name.lower(), name.rpartition(".")[2])]
    close = close or get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}, which is not installed. "
            f'In the bcinet folder, run: pip install ".[{extra}]"'
        ) from error


# Torch raises RuntimeError, and a process that Lightning started passes on only the text.
_WORDS = re.compile(
    r"can't allocate memory|not enough memory|out of memory|bad_alloc|_ALLOC_FAILED"
    r"|Storage size calculation overflowed",
    re.I,
)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, InputError):
        return False
    return isinstance(error, MemoryError) or bool(_WORDS.search(str(error)))
