"""Files whose class is in their own name, or in their folder's."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bcinet.data import cues
from bcinet.errors import InputError, listing

# Words that count something other than classes, and those that number the classes.
_COUNTING = re.compile(
    r"(day|run|ses|session|s|sub|subj|subject|p|trial|block|take|part|rec|train\w*|test\w*|[ap]m)\d*",
    re.I,
)
_NUMBERED = re.compile(r"(?<![a-z])(class|label|cond(?:ition)?|task|target)[ _-]?(\d+)", re.I)


def _parts(files: Sequence[Path]) -> list[list[str]]:
    """Each file's name and then its folders' names, up to the one that holds them all."""
    paths = [file.absolute() for file in files]
    root = Path(os.path.commonpath([path.parent for path in paths]))
    return [[path.stem, *reversed(path.parent.relative_to(root.parent).parts)] for path in paths]


def _words(part: str) -> list[str]:
    """A number is a word only as a whole folder's name, or after a word like `class`."""
    if part.isdecimal():
        return [part] if len(part) < 4 else []
    numbered = [match[1] + match[2] for match in _NUMBERED.finditer(part)]
    return numbered + re.findall(r"[^\W\d_]+", _NUMBERED.sub(" ", part))


def _named(parts: list[str], events: Mapping[Any, Any]) -> str:
    """The longest code of `dataset.events` that the nearest name holds as whole words."""
    for part in parts:
        for code in sorted(map(cues.code_text, events), key=len, reverse=True):
            pattern = r"[\W_]*".join(map(re.escape, re.findall(r"[^\W_]+", code)))
            edge = r"[^\W_]" if code[-1:].isdecimal() else r"[^\W\d_]"
            words = _words(part)
            if code.isdecimal():
                if code in words or any(_NUMBERED.sub(r"\2", word) == code for word in words):
                    return code
            elif pattern and re.search(rf"(?<![^\W\d_]){pattern}(?!{edge})", part, re.I):
                return code
    return ""


def classes_in_names(files: Sequence[Path], events: Mapping[Any, Any] | None) -> list[str] | None:
    """Each file's code, or an empty text where it has none. None if the names show no classes."""
    parts = _parts(files)
    if events and any(named := [_named(own, events) for own in parts]):
        return named
    # A word that every name holds tells no class from another.
    words = [[cues.movement(part) for part in own] for own in parts]
    for level in range(min(map(len, words))):
        codes = ["_".join(own[level]) for own in words]
        if len(set(map(str.lower, filter(None, codes)))) > 1 and all(codes):
            return codes
    found = {}
    for level in range(min(map(len, parts))):
        own = [[w for w in _words(part[level]) if not _COUNTING.fullmatch(w)] for part in parts]
        own = [[word for word in name if level or not word.isdecimal()] for name in own]
        shared = set.intersection(*map(set, own))
        codes = ["_".join(word for word in name if word not in shared) for name in own]
        sizes = Counter(map(str.lower, codes))
        if all(codes) and 2 <= len(sizes) <= cues.MOST_CLASSES and min(sizes.values()) > 1:
            found[tuple(map(codes.index, codes))] = codes
    if len(found) > 1:
        choices = "; or ".join(listing(sorted(set(codes))) for codes in found.values())
        raise InputError(
            f"The names of {files[0]} and the other files do not show which words are classes: "
            f'{choices}. Name the classes, like "dataset.events={{a:left,b:right}}".'
        )
    return next(iter(found.values()), None)
