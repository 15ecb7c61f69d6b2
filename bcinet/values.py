"""Parsers for values as people type them, in a config or as an argument.

Each takes the key, for its message, and the value. It returns the value in its one spelling.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, TypeVar

from bcinet.errors import InputError, listing, suggestion

Parser = Callable[[str, Any], Any]
_Fields = TypeVar("_Fields")

NAMED_BANDS = {
    "theta": (4, 8),
    "mu": (8, 12),
    "alpha": (8, 12),
    "beta": (13, 30),
    "gamma": (30, 50),
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_UNIT = r"\s*(hz|ms|sec|s)?\s*"
_INTERVAL = re.compile(rf"({_NUMBER}){_UNIT}(?:-|to|:|,|\.\.|_)\s*({_NUMBER}){_UNIT}")
_RANGE = re.compile(r"(\d{1,99})\s*(?:-|\.\.)\s*(\d{1,99})(?::(\d{1,99}))?")
_LIST = re.compile(r"\[[^][]*,[^][]*\]|\[[^][]*[^ -~][^][]*\]")
_ITEM = r"""\s*("[^"]*"|'[^']*'|[^,:{}]+)\s*"""
_PAIR = re.compile(f"{_ITEM}:{_ITEM}")
_PAIRS = re.compile(rf"\{{?({_PAIR.pattern},)*{_PAIR.pattern}\}}?")
LONGEST_RANGE = 100_000
_LARGEST = 10**308


class Interval(NamedTuple):
    """A band in Hz, or a window in seconds from the cue."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:g}-{self.high:g}"


def _is_number(value: Any) -> bool:
    # A comparison, since `math.isfinite` overflows on a whole number of hundreds of digits.
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and (abs(value) <= _LARGEST if isinstance(value, int) else math.isfinite(value))


def _is_pair(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_number, value))


def _interval(key: str, value: Any, example: str) -> Interval:
    if _is_pair(value):
        low, high = value
    else:
        match = _INTERVAL.fullmatch(re.sub("[–−]", "-", str(value)).lower().strip("[]() "))
        if not match:
            raise InputError(f"{key}={value} is not an interval. Write it like {key}={example}.")
        per_second = 1000 if "ms" in (match[2], match[4]) else 1
        low, high = float(match[1]) / per_second, float(match[3]) / per_second
    if low == high:
        raise InputError(f"{key}={low:g}-{high:g} is empty. Write it like {key}={example}.")
    if low > high:
        raise InputError(
            f"{key}={low:g}-{high:g} is reversed. Put the lower end first: {key}={high:g}-{low:g}."
        )
    return Interval(float(low), float(high))


def window(key: str, value: object) -> Interval:
    return _interval(key, value, "0.5-3.5 (seconds from the cue)")


def band(key: str, value: object) -> Interval:
    named = NAMED_BANDS.get(str(value).lower(), value)
    edges = _interval(key, named, f"8-30 (Hz), or name one of {listing(NAMED_BANDS)}")
    if edges.low <= 0:
        raise InputError(f"{key}={edges} starts at or below 0 Hz. Start it at 0.5 Hz or higher.")
    return edges


def several(parse: Parser) -> Parser:
    """One value or a list of them, as a tuple."""

    def parse_all(key: str, value: object) -> tuple[Any, ...]:
        if isinstance(value, str) and _LIST.fullmatch(value):
            # A list with accents reaches here as text, since Hydra cannot parse it.
            value = [item.strip("'\" ") for item in value[1:-1].split(",")]
        items = value if isinstance(value, list | tuple) else [value]
        if not items:
            raise InputError(f"{key}=[] is empty. List at least one value, or leave the key out.")
        return tuple(parse(key, item) for item in items)

    return parse_all


def intervals(parse: Parser) -> Parser:
    """Like `several`, but two bare numbers are the ends of one interval."""

    def parse_all(key: str, value: object) -> tuple[Any, ...]:
        if isinstance(value, list | tuple) and len(value) > 2 and all(map(_is_number, value)):
            spans = ",".join(f"{low:g}-{high:g}" for low, high in pairwise(value))
            raise InputError(f"{key} takes intervals, not their edges. Write {key}=[{spans}].")
        return several(parse)(key, [value] if _is_pair(value) else value)

    return parse_all


def _numbers(value: object) -> list[float]:
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    return [value] if isinstance(value, int | float) else []


def limited(parse: Parser, most: float, least: float = 0) -> Parser:
    """Also refuses a magnitude above `most`, or between 0 and `least`, in any number that it gives.

    Such limits lie far above real use. They guard memory and time against a slip of the hand.
    """

    def parse_within(key: str, value: object) -> Any:
        parsed = parse(key, value)
        numbers = _numbers(parsed)
        for number in numbers:
            if abs(number) > most:
                bound = f"{most:,} or less" if number > 0 else f"-{most:,} or more"
            elif 0 < number < least:
                bound = f"{least:g} or more"
            else:
                continue
            shown = f"{number:.15g}" if abs(number) > 2**64 or number % 1 else int(number)
            subject = f"{key} holds {shown}, which" if len(numbers) > 1 else f"{key}={shown}"
            raise InputError(f"{subject} is past its limit. Give {bound}.")
        return parsed

    return parse_within


def check_count(name: str, count: float, most: int, things: str, remedy: str) -> None:
    """Refuse a list, a grid or a sweep that has more than `most` of its `things`."""
    if count > most:
        raise InputError(f"{name} gives {count:,} {things}, and the limit is {most:,}. {remedy}.")


def whole(least: int = 1, most: int = 2**63 - 1) -> Parser:
    """A whole number. Unless `most` says otherwise, it fits the integers of NumPy and torch."""

    def parse(key: str, value: Any) -> int:
        if not _is_number(value) or value != int(value) or value < least:
            raise InputError(f"{key}={value} is not allowed. Give a whole number from {least} up.")
        return int(value)

    return limited(parse, most)


def wholes(key: str, value: object) -> tuple[int, ...]:
    """Whole numbers and ranges: `5`, `[5,10]`, `1-60`, `10-100:10`."""
    numbers: list[int] = []
    for item in several(anything)(key, value):
        if match := _RANGE.fullmatch(str(item)):
            span = range(int(match[1]), int(match[2]) + 1, max(int(match[3] or 1), 1))
            if not span or span[LONGEST_RANGE:]:
                raise InputError(
                    f"{key}={item} must run upwards and hold at most {LONGEST_RANGE} values. "
                    "Write it like 1-60, or 10-100:10 for steps of 10."
                )
            numbers += span
        else:
            numbers.append(item)
    return tuple(dict.fromkeys(whole()(key, number) for number in numbers))


def number(low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> Parser:
    """A number from `low` (or, with `above`, greater than it) up to `high`."""

    def parse(key: str, value: Any) -> float:
        if not _is_number(value) or not low <= value <= high or (above and value == low):
            start = f" {'above' if above else 'from'} {low:g}" if low > -math.inf else ""
            end = f" up to {high:g}" if high < math.inf else ""
            raise InputError(f"{key}={value} is not allowed. Give a number{start}{end}.")
        return float(value)

    return parse


positive = number(0, above=True)
fraction = number(0, 1)


def unknown(key: str, value: object, choices: Collection[str]) -> InputError:
    return InputError(
        f"{key}={value} is not known.{suggestion(str(value), choices)} "
        f"Choose from: {listing(choices, most=30)}."
    )


def one_of(*choices: str) -> Parser:
    def parse(key: str, value: object) -> str:
        if str(value).lower() not in choices:
            raise unknown(key, value, choices)
        return str(value).lower()

    return parse


def flag(key: str, value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0", "none"):
        raise InputError(f"{key}={value} is not allowed. Give true or false.")
    return word in ("true", "yes", "on", "1")


def text(key: str, value: object) -> str:
    if isinstance(value, list | tuple | dict):
        raise InputError(f"{key} takes one value, not a list. To try several, add -m: {key}=a,b.")
    return str(value)


def mapping(key: str, value: object) -> dict[Any, Any]:
    if isinstance(value, str) and _PAIRS.fullmatch(value):
        # Likewise a mapping with accents, or with commas inside quotes.
        return {code.strip("'\" "): name.strip("'\" ") for code, name in _PAIR.findall(value)}
    if not isinstance(value, dict):
        raise InputError(f"{key}={value} is not a mapping. Write it like {key}={{key:value}}.")
    return value


def is_given(value: object) -> bool:
    """Whether it is anything but None, which people type as `null` or `none`."""
    return value is not None and str(value) != "none"


def optional(parse: Parser) -> Parser:
    """Also takes None."""
    return lambda key, value: parse(key, value) if is_given(value) else None


def anything(key: str, value: object) -> Any:
    return value


def checked(parse: Parser, default: object = None) -> Any:
    """A dataclass's field with its parser. A default of None allows None."""
    metadata = {"parse": optional(parse) if default is None else parse}
    return dataclasses.field(default=default, metadata=metadata)


def parsers(kind: Any) -> dict[str, Parser]:
    """The parser of each `checked` field of a dataclass."""
    return {f.name: f.metadata["parse"] for f in dataclasses.fields(kind) if f.metadata}


def check_fields(instance: object) -> None:
    """Parse a dataclass's `checked` fields in place, even if it is frozen."""
    for name, parse in parsers(instance).items():
        object.__setattr__(instance, name, parse(name, getattr(instance, name)))


def section(kind: type[_Fields], key: str, config: Mapping[str, Any]) -> _Fields:
    """A dataclass of `checked` fields, from the part of a config that lies under `key`."""
    known = parsers(kind)
    for name in mapping(key, config):
        if name not in known:
            raise InputError(f"There is no key {key}.{name}.{suggestion(str(name), known)}")
    return kind(**{name: known[name](f"{key}.{name}", value) for name, value in config.items()})
