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
    r"(day|run|ses|session|s|sub|subj|subject|p|trial|block|take|part|rec|train\w*|test\w*|[ap]m"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)\d*",
    re.I,
)
# A word has letters alone. Where those show no classes, it may end in a digit, as T1 does.
_LETTERS, _CODED = r"[^\W\d_]+", r"[^\W\d_]\d(?!\d)|[^\W\d_]+"
_NUMBERED = re.compile(r"(?<![a-z])(class|label|cond(?:ition)?|task|target)[ _-]?(\d+)", re.I)


def _parts(files: Sequence[Path]) -> list[list[str]]:
    """Each file's name and then its folders' names, up to the one that holds them all."""
    paths = [file.absolute() for file in files]
    root = Path(os.path.commonpath([path.parent for path in paths]))
    return [[path.stem, *reversed(path.parent.relative_to(root.parent).parts)] for path in paths]


def _words(part: str, word: str = _LETTERS) -> list[str]:
    """A number is a word only as a whole folder's name, or after a word like `class`."""
    if part.isdecimal():
        return [part] if len(part) < 4 else []
    numbered = [match[1] + match[2] for match in _NUMBERED.finditer(part)]
    return numbered + re.findall(word, _NUMBERED.sub(" ", part))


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


def _numbers_among(parts: list[list[str]], events: Mapping[Any, Any]) -> list[str]:
    """The codes, if one place among the names' numbers holds them and nothing else."""
    wanted = set(map(cues.code_text, events))
    numbers = [[str(int(text)) for text in re.findall(r"\d+", own[0])] for own in parts]
    fitting = [list(column) for column in zip(*numbers, strict=False) if set(column) == wanted]
    return fitting[0] if len(fitting) == 1 else []


def _plain_words(name: str, level: int, pattern: str) -> list[str]:
    words = [word for word in _words(name, pattern) if not _COUNTING.fullmatch(word)]
    return [word for word in words if level or not word.isdecimal()]


def _groupings(names: list[str], level: int, pattern: str) -> list[list[str]]:
    """The ways in which the names' words put the files into classes."""
    words = [_plain_words(name, level, pattern) for name in names]
    # A word that every name holds tells no class from another.
    shared = set.intersection(*map(set, words))
    words = [[word for word in own if word not in shared] for own in words]
    choices = [["_".join(own) for own in words]]
    if {len(own) for own in words} == {2}:
        # Two words that occur in every pairing are two things, such as a person and a task.
        columns = [list(column) for column in zip(*words, strict=True)]
        crossed = len(set(columns[0])) * len(set(columns[1])) == len(set(choices[0]))
        choices = columns if crossed else choices
    return [
        codes
        for codes in choices
        if all(codes)
        and 2 <= len(sizes := Counter(map(str.lower, codes))) <= cues.MOST_CLASSES
        and min(sizes.values()) > 1
    ]


def classes_in_names(files: Sequence[Path], events: Mapping[Any, Any] | None) -> list[str] | None:
    """Each file's code, or an empty text where it has none. None if the names show no classes."""
    parts = _parts(files)
    if events and any(named := [_named(own, events) for own in parts]):
        return named
    if events and (numbers := _numbers_among(parts, events)):
        return numbers
    found: dict[tuple[int, ...], list[str]] = {}
    for level in range(min(map(len, parts))):
        names = [own[level] for own in parts]
        moves = ["_".join(cues.movement(name)) for name in names]
        # A file's name tells of much else. A folder's is its class, whole.
        codes = (
            ["_".join(_plain_words(name, level, _LETTERS)) for name in names] if level else moves
        )
        if all(moves) and len(set(map(str.lower, codes))) > 1:
            return codes
        choices = _groupings(names, level, _LETTERS) or _groupings(names, level, _CODED)
        found |= {tuple(map(own.index, own)): own for own in choices}
    if len(found) > 1:
        listed = "; or ".join(listing(sorted(set(codes))) for codes in found.values())
        raise InputError(
            f"The names of {files[0]} and the other files do not show which words are classes: "
            f'{listed}. Name the classes, like "dataset.events={{a:left,b:right}}".'
        )
    return next(iter(found.values()), None)
