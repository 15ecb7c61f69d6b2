"""Choosing and naming classes with `dataset.classes`."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bcinet.data.trials import Trials
from bcinet.errors import InputError, listing


def _words(name: str) -> list[str]:
    plain = name.lower().replace("fist", "hand").replace("foot", "feet")
    return [word for word in re.split(r"[\s_-]+", plain) if word != "both"]


def _matches(wanted: str, classes: Sequence[str]) -> list[str]:
    """By name, first words or MNE tag: `left` finds `left_hand`, and also `imagery/left`."""
    words = _words(wanted)
    exact = [name for name in classes if name == wanted]
    starting = [name for name in classes if _words(name)[: len(words)] == words]
    return exact or starting or [name for name in classes if wanted in name.split("/")]


def match_classes(wanted: Sequence[str], classes: Sequence[str]) -> list[str]:
    for name in wanted:
        if len(_matches(name, classes)) != 1:
            raise InputError(
                f"dataset.classes names {name}, which is not a class here. Choose from: "
                f"{listing(classes)}."
            )
    return list(dict.fromkeys(_matches(name, classes)[0] for name in wanted))


def shared_classes(theirs: Sequence[str], own: Sequence[str]) -> dict[str, str]:
    """Each of their classes that is one of `own`, with that one. A bare side means the hand."""

    def meaning(name: str) -> tuple[str, ...]:
        words = tuple(_words(name.rpartition("/")[2].removesuffix(".0")))
        return (*words, "hand") if words in (("left",), ("right",)) else words

    found = {name: name for name in theirs if name in own}
    for name in theirs:
        alike = [other for other in own if meaning(other) == meaning(name)]
        if name not in found and len(alike) == 1 and alike[0] not in found.values():
            found[name] = alike[0]
    return found


def apply_classes(trials: Trials, wanted: Sequence[str]) -> Trials:
    """Keep the wanted classes; or, where all are mere numbers, name them in their order."""
    numbered = all(re.fullmatch(r"-?\d+", name) for name in trials.classes)
    unknown = not any(_matches(name, trials.classes) for name in wanted)
    if numbered and unknown and len(set(wanted)) == len(trials.classes):
        renamed = dict(zip(trials.classes, wanted, strict=True))
        return replace(trials, classes=tuple(wanted), renamed=renamed)
    chosen = match_classes(wanted, trials.classes)
    others = [index for index, name in enumerate(trials.classes) if name not in chosen]
    return (trials.take(~np.isin(trials.y, others)) if others else trials).relabel(chosen)
