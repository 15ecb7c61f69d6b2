"""The `dataset` keys: which files to read, how to read them, and which trials to keep."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bcinet import values as v
from bcinet.errors import InputError
from bcinet.values import checked

_MOST_DRIFTING = 11


def _drifting_sources(key: str, value: Any) -> int:
    count = v.optional(v.whole(0))(key, value) or 0
    if count > _MOST_DRIFTING:
        raise InputError(
            f"{key}={count} is over half of the 22 channels. Give {_MOST_DRIFTING} or fewer."
        )
    return count


def _events(key: str, value: Any) -> dict[Any, Any]:
    """Codes that are listed alone name their own classes."""
    if isinstance(value, dict) or (isinstance(value, str) and re.search("[:{}]", value)):
        return v.mapping(key, value)
    return {code: code for code in v.several(v.text)(key, value)}


def _names(key: str, value: Any) -> tuple[str, ...]:
    """The list may be empty, as MNE's `info["bads"]` mostly is."""
    return () if value in ([], ()) else v.several(v.text)(key, value)


def _notch(key: str, value: Any) -> float | tuple[float, ...]:
    """One frequency stays a number, as filters of a user's own take it."""
    first, *further = dict.fromkeys(v.several(v.limited(v.positive, 50_000))(key, value))
    return (first, *further) if further else first


def notches(notch: float | Sequence[float] | None, sfreq: float) -> list[float]:
    """Those of `dataset.notch` that a signal at this rate can hold."""
    given = notch if isinstance(notch, Sequence) else [notch]
    return [hertz for hertz in given if hertz and hertz < sfreq / 2]


@dataclass(frozen=True, kw_only=True)
class DatasetOptions:
    name: str = checked(v.text, "auto")
    _target_: str | None = checked(v.text)
    train: tuple[str, ...] | None = checked(v.several(v.text))
    test: tuple[str, ...] | None = checked(v.several(v.text))
    train_cues: tuple[str, ...] | None = checked(v.several(v.text))
    test_cues: tuple[str, ...] | None = checked(v.several(v.text))
    days: tuple[str, ...] | None = checked(v.several(v.text))
    events: dict[Any, Any] | None = checked(_events)
    signal: str | None = checked(v.text)
    label: str | None = checked(v.text)
    axes: tuple[str, ...] | None = checked(v.several(v.one_of("trial", "channel", "time")))
    sfreq: float | None = checked(v.limited(v.positive, 100_000, 1))
    tmin: float | None = checked(v.limited(v.number(), 3600))
    step: float | None = checked(v.limited(v.positive, 3600, 0.01))
    unit: str | None = checked(v.text)
    max_samples: int = checked(v.whole(), 2_000_000_000)
    moabb: str | None = checked(v.text)
    moabb_options: dict[Any, Any] | None = checked(v.mapping)
    drift: int = checked(_drifting_sources, 0)
    classes: tuple[str, ...] | None = checked(v.several(v.text))
    channels: tuple[str, ...] | None = checked(v.several(v.text))
    bads: tuple[str, ...] | None = checked(_names)
    resample: float | None = checked(v.limited(v.positive, 20_000, 1))
    notch: float | tuple[float, ...] | None = checked(_notch)
    reference: tuple[str, ...] | None = checked(v.several(v.text))
    reject_flagged: bool = checked(v.flag, False)
    reject_above: float | None = checked(v.positive)
