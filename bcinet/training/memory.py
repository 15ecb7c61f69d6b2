"""Recognising a failed allocation, which each library reports in its own way."""

import errno
import re

from bcinet.errors import InputError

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
