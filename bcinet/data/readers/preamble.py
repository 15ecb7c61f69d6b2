"""What the lines above a table's rows say: its rate, its columns' names and their unit."""

import re

from bcinet.data import units
from bcinet.data.channels import numbered
from bcinet.data.readers.delimited import Table

_RATE = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?= *[:=] *\d)|fs|sfreq|srate)\b\D{0,12}"
    r"(?:(?P<grouped>[1-9][,.' ]\d{3}) *hz|(?P<kilo>\d+(?:[.,]\d+)?) *khz"
    r"|(?P<plain>\d+(?:\.\d+)?))",
    re.I,
)
# OpenViBE heads its first column with the rate.
_OPENVIBE_RATE = re.compile(r"^Time:(?P<plain>[\d.]+)Hz(?P<kilo>)(?P<grouped>)")
_EMOTIV_NAMES = re.compile(r"\blabels:([^,;]+)")
_OPENBCI_COUNT = re.compile(r"%Number of channels = (\d+)")
_UNIT = re.compile(r"(.+?)[\s_]*[(\[_ ]\s*([mnuµμ]?V|\w+volts?)\s*[)\]]?", re.I)
UNIX_TIME = r"1\d{9}(\d{3})?([.,]\d*)?"
_OPENBCI_STAMP = rf"{UNIX_TIME}|\d\d:\d\d:.*"


def _emotiv_names(table: Table) -> list[str] | None:
    """Emotiv's older programs put all the names into one line of keys and values."""
    stated = next(filter(None, map(_EMOTIV_NAMES.search, table.above)), None)
    names = stated[1].split() if stated else []
    return names if names and len(names) == len(table.sample[0]) else None


def _openbci_names(table: Table) -> list[str] | None:
    """Before version 5, OpenBCI's GUI stated how many channels follow the index, and no names."""
    stated = next(filter(None, map(_OPENBCI_COUNT.match, table.above)), None)
    if not stated or (count := int(stated[1])) > table.width - 2:
        return None
    rest = [*table.sample[0], ""][1 + count : table.width]
    others = [
        f"{'time' if re.fullmatch(_OPENBCI_STAMP, cell) else 'other'} {column}"
        for column, cell in enumerate(rest)
    ]
    return ["index", *numbered(count), *others]


def stated_rate(table: Table) -> float | None:
    matches = (pattern.search(line) for pattern in (_RATE, _OPENVIBE_RATE) for line in table.above)
    found = next(filter(None, matches), None)
    if not found:
        return None
    if found["kilo"]:
        return round(1000 * float(found["kilo"].replace(",", ".")), 6)
    return float(found["plain"] or re.sub(r"\D", "", found["grouped"]))


def header(table: Table) -> tuple[list[str] | None, str]:
    """The columns' names, and the signal's unit."""
    headings, stated = table.headings(), []
    if len(headings) > 1 and any(
        units.parse(cell.strip("()[]")) != units.UNKNOWN for cell in headings[-1]
    ):
        stated = [cell.strip("()[]") for cell in headings.pop()]
    names = _emotiv_names(table) or (None if headings else _openbci_names(table))
    if names or not headings:
        unnamed = [f"unnamed {column + 1}" for column in range(len(names or ()), table.width)]
        return names and names + unnamed, "uV" if names else units.UNKNOWN
    matches = [_UNIT.fullmatch(cell) for cell in headings[-1]]
    names = [match[1] if match else cell for match, cell in zip(matches, headings[-1], strict=True)]
    stated += [match[2] for match in matches if match]
    stated += ["uV"] * any("OpenBCI" in line for line in table.above)
    names += [""] * (table.width - len(names))
    known = [unit for unit in map(units.parse, stated) if unit != units.UNKNOWN]
    return [name or f"unnamed {i + 1}" for i, name in enumerate(names)], (known or [units.UNKNOWN])[
        0
    ]
