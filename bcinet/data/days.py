"""The day on which each trial of a user's files was recorded."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from bcinet.data.cues import natural_order
from bcinet.data.trials import Trials
from bcinet.errors import listing
from bcinet.progress import note

# With this for `dataset.days`, every file is a day.
EACH = "each"
_DATE = r"(?<!\d)(?:19|20)\d\d([-_.]?)(?:0[1-9]|1[0-2])\1(?:0[1-9]|[12]\d|3[01])"
_COUNTED = r"(?:(?<![a-z])|(?<=(?-i:[a-z]))(?=(?-i:[A-Z])))(day|session|sess|ses)[ _-]?0*(\d+)"


def _in_name(path: str) -> dict[str, str]:
    """By each way of naming a day, the mention that is nearest to the file's own name."""
    text = PurePath(path).as_posix()
    found = {}
    for match in re.finditer(_DATE, text):
        digits = re.sub(r"\D", "", match[0])
        found["date"] = f"{digits[:4]}-{digits[4:6]}-{digits[6:]}"
    for word, number in re.findall(_COUNTED, text, re.I):
        found["day" if word.lower() == "day" else "session"] = number
    return found


def from_names(files: Sequence[str]) -> dict[str, str]:
    """Each file's day, if all their paths name one, and not all the same."""
    mentions = [_in_name(file) for file in files]
    for way in ("day", "date", "session"):
        days = [own.get(way, "") for own in mentions]
        if all(days) and len(set(days)) > 1:
            return dict(zip(files, days, strict=True))
    return {}


def in_order(days: Sequence[str]) -> list[str]:
    """Names that differ in one number, or in a date that starts with its year, go by that.

    Others keep the order that they come in.
    """
    distinct = list(dict.fromkeys(days))
    forms = {re.sub(rf"{_DATE}|\d+", "0", day) for day in distinct}
    is_counted = len(forms) == 1 and forms.pop().count("0") == 1
    return sorted(distinct, key=natural_order) if is_counted else distinct


def describe(trials: Trials) -> str:
    """Each day in its order, with its files."""

    def files(day: str) -> str:
        names = dict.fromkeys(PurePath(file).name for file in trials.file[trials.day == day])
        return f" ({listing(names, 3)})" if any(names) else ""

    return listing((day + files(day) for day in dict.fromkeys(trials.day)), 30)


def labelled(parts: Sequence[Trials], given: Mapping[str, str]) -> list[Trials]:
    """The training part and any test part, with days: the `given` ones, stored ones or names'."""
    stored = [part.day for part in parts]
    named = from_names(list(dict.fromkeys(file for part in parts for file in part.file)))
    is_stored = all(days.all() for days in stored) and len(set(np.concatenate(stored))) > 1
    if given or (named and not is_stored):
        if not given:
            note("Each file's day is taken from its name or its folder's (dataset.days).")
        days = given or named
        return [replace(p, day=np.array([days[f] for f in p.file], object)) for p in parts]
    if is_stored:
        if parts[1:] and (shared := set(stored[0]) & set(stored[1])):
            note(
                f"dataset.train and dataset.test both hold session {listing(sorted(shared))}, "
                "which is taken for one day (dataset.days)."
            )
        return list(parts)
    if len(parts) == 1:
        return [replace(parts[0], day=np.full(len(parts[0]), "1", object))]
    note("dataset.test is taken for a later day than dataset.train (dataset.days).")
    return [replace(p, day=np.full(len(p), str(n), object)) for n, p in enumerate(parts, start=1)]
