"""What a movement's name says of a direction: its cue's arrow, and where it rolls the ball."""

import re
from collections.abc import Sequence
from itertools import permutations

from bcinet.trials.cutting import SIDES

# Each way, as a step to the right and a step down.
STEPS = {"up": (0, -1), "down": (0, 1), "left": (-1, 0), "right": (1, 0)}
_LIMB = "(hand|fist|arm|foot|leg)?"
# Whole words, in English, German, Dutch, French, Spanish, Portuguese and Italian.
_WORDS = {
    "up": "up(wards?)?|oben|omhoog|haut|arriba",
    "down": "down(wards?)?|unten|omlaag|bas|abajo",
    "left": f"l[hf]?|left{_LIMB}|{SIDES['left']}",
    "right": f"r[hf]?|right{_LIMB}|{SIDES['right']}",
}
# The arrows that the Graz cues give to movements without a side.
_CUSTOM = {"feet": "down", "foot": "down", "both feet": "down", "tongue": "up"}
_HIGH, _LOW = {"tongue", "hands", "fists"}, {"feet", "foot", "leg", "legs"}
# What the simulated participant imagines for each way.
_IMAGINED = {"up": "tongue", "down": "feet", "left": "left", "right": "right"}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _named_ways(name: str) -> set[str]:
    words = _words(name)
    ways = {way for way in _WORDS for word in words if re.fullmatch(_WORDS[way], word)}
    return ways or {way for usual, way in _CUSTOM.items() if usual.split() == words}


def arrows_of(movements: Sequence[str]) -> dict[str, str]:
    """The way of each movement whose name says just one, which no other name says."""
    named = {name: _named_ways(name) for name in movements}
    every = [way for ways in named.values() for way in ways]
    return {
        name: way
        for name, ways in named.items()
        for way in ways
        if len(ways) == 1 and every.count(way) == 1
    }


def _fit(name: str, way: str) -> int:
    (x, y), named, words = STEPS[way], _named_ways(name), set(_words(name))
    if way in named:
        return 4
    if (-x, -y) in map(STEPS.get, named):
        return -16
    # A name in another language may hold a side, which up and down cannot contradict.
    return abs(y) + y * (bool(words & _LOW) - bool(words & _HIGH))


def ways_of(movements: Sequence[str]) -> dict[str, str]:
    """A way of its own for each of up to four movements, which is its arrow's if it has one."""
    ways = arrows_of(movements)
    free = [way for way in STEPS if way not in ways.values()]
    names = sorted(set(movements) - set(ways))[: len(free)]
    best = max(permutations(free, len(names)), key=lambda tried: sum(map(_fit, names, tried)))
    return ways | dict(zip(names, best, strict=True))


def imagined(movements: Sequence[str]) -> dict[str, str]:
    """Which of its own movements the simulated participant takes each name for."""
    return {name: _IMAGINED[way] for name, way in sorted(ways_of(movements).items())}
