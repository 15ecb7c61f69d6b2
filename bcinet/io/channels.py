"""Channel names as labs spell them, and which channels are not EEG."""

import re
from collections.abc import Sequence
from functools import lru_cache

from bcinet.errors import InputError, listing

_PREFIX = re.compile(r"^eeg[\s:_.-]*(?=[a-z])", re.I)
_SUFFIX = re.compile(r"[\s:_-]+(ref|le|avg|car|[am][12]|a1a2)$", re.I)
_ELECTRODE = re.compile(r"(fp|af|fc|ft|cp|tp|po|[fcptoi])(z|\d{1,2})", re.I)
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
# The 10-5 system, with the mastoids.
_SITE = (
    r"(fp|af[pf]?|ff[ct]|fcc?|ftt?|ccp|ttp|cpp?|tpp?|ppo|poo?|oi|[fcptoin])(z|\d{1,2}h?)|[am][12]"
)

# Each region's electrodes, and the fewest of them that are worth using alone.
_REGIONS = {
    "central": (r"(FC|C|CP)[z1-6]|[FP][z1-4]|POz", 12),
    "motor": (r"(FC|C|CP)[z34]", 2),
}
REGIONS = ("all", *_REGIONS)

# Where on the scalp an electrode lies. The first that fits counts.
_SITES = {
    "central": r"(fc|c|cp)[z1-6]",
    "frontal": r"(fp|af|f)(z|\d+)",
    "temporal": r"(ft|t|tp)\d+|[am][12]",
    "occipital": r"[oi](z|\d+)|po([7-9]|10)",
}

# One of REGIONS, or channels by name.
Region = str | tuple[str, ...]


def in_region(names: Sequence[str], region: Region) -> list[int]:
    """The positions of a region's channels among tidy names, in ascending order.

    A named region gives all the channels if it has too few of its own. Listed channels must all be
    there, under any spelling.
    """
    if not isinstance(region, str):
        where = "The recording (less any flat or reference channel)"
        return sorted(set(find(region, names, where, "List only those in region.")))
    if region not in _REGIONS:
        return list(range(len(names)))
    pattern, fewest = _REGIONS[region]
    positions = [index for index, name in enumerate(names) if re.fullmatch(pattern, name)]
    return positions if len(positions) >= fewest else list(range(len(names)))


def tidy(name: str) -> str:
    """`EEG-c3`, `C3..` and `EEG C3-Ref` become `C3`. A name that is no electrode's is kept."""
    bare = _SUFFIX.sub("", _PREFIX.sub("", name.strip(" .\t\x00")))
    if match := _ELECTRODE.fullmatch(bare):
        return match[1].upper().replace("FP", "Fp") + match[2].lower()
    return name.strip()


def tidy_all(names: Sequence[str]) -> list[str]:
    """Tidy names that stay distinct: a second `C3` becomes `C3 (2)`."""
    seen: dict[str, int] = {}
    result = []
    for name in map(tidy, names):
        seen[key(name)] = count = seen.get(key(name), 0) + 1
        result.append(name if count == 1 else f"{name} ({count})")
    return result


def numbered(count: int) -> list[str]:
    """Names for channels that have none."""
    return [f"ch{number + 1}" for number in range(count)]


def is_generic(name: str) -> bool:
    """Whether a name only counts, as `EXG Channel 0` and `EEG 001` do."""
    return bool(re.fullmatch(r"((exg|eeg|ch|chan|channel)[\s_-]*)*\d+", name.strip(), re.I))


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """What the spellings of one channel's name have in common."""
    bare = re.sub(r"^raw[\s_.](?=[a-z])", "", _PREFIX.sub("", tidy(name)).lower())
    bare = re.sub(r"[\s._:]", "", bare)
    return _OLD_NAMES.get(bare, bare)


def is_electrode(name: str) -> bool:
    """Whether a name is a place on the scalp, or the difference between two."""
    return bool(re.fullmatch(rf"(ch\d+)?({_SITE})(-({_SITE}|ref\w*))?(-\d|\(\d+\))?", key(name)))


def site(name: str) -> str:
    """The electrode's region among `_SITES`, or nothing. A bipolar pair lies at its first."""
    first = key(name.partition("-")[0] if is_electrode(name) else name) or key(name)
    return next((where for where, names in _SITES.items() if re.fullmatch(names, first)), "")


def find(wanted: Sequence[str], available: Sequence[str], where: str, remedy: str) -> list[int]:
    """The position of each wanted channel, whatever its spelling."""
    positions = {key(name): index for index, name in reversed(list(enumerate(available)))}
    if missing := [name for name in wanted if key(name) not in positions]:
        raise InputError(
            f"{where} has no channel {listing(missing)}. It has: {listing(available, 32)}. {remedy}"
        )
    return [positions[key(name)] for name in wanted]


def go_by_position(first: Sequence[str], second: Sequence[str]) -> bool:
    return any(list(names) == numbered(len(names)) for names in (first, second))


def shared_channels(wanted: Sequence[str], available: Sequence[str]) -> list[int]:
    """Each own channel's position among theirs, or -1. Channels without names go by position."""
    if go_by_position(wanted, available):
        return list(range(len(wanted))) if len(wanted) == len(available) else [-1] * len(wanted)
    positions = {key(name): index for index, name in enumerate(available)}
    return [positions.get(key(name), -1) for name in wanted]
