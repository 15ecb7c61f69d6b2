"""Keeping a run when one of its parts cannot be made."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bcinet.errors import one_line


def cause(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)[:300]}".rstrip(".: ")


@contextmanager
def spared(name: str, results: dict[str, Any]) -> Iterator[None]:
    """A run is worth keeping without this part. A disk that fails still ends the writing."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        results["unwritten"][name] = f"{name} could not be made ({cause(error)})."
