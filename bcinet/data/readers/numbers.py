"""Numbers and times of day, in whatever format a spreadsheet saves them."""

import re
from collections.abc import Iterable

import numpy as np

MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "-"]
_SPACES = " \u00a0\u202f\u2009'\u2019"
_DIGITS = {
    mark: rf"(\d+|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+"
    for mark, other in (".,", ",.")
}
# By decimal mark. Accountants put a negative number in brackets.
_NUMBERS = {
    mark: re.compile(rf"[-+]?({digits})(e[-+]?\d+)?( ?%)?|\(({digits})\)|nan|[-+]?inf", re.I)
    for mark, digits in _DIGITS.items()
}
_IGNORED = {
    mark: str.maketrans(f"{mark}(", ".-", f"{other}{_SPACES})%") for mark, other in (".,", ",.")
}
_TIME_OF_DAY = r"(?:^|[ T])(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,:]\d+)?)(?:$|[ Z+-])"


def is_number(cell: str) -> bool:
    return bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these need. None if all can be read both ways, as 1,234 can."""
    votes = sum(
        bool(_NUMBERS["."].fullmatch(cell)) - bool(_NUMBERS[","].fullmatch(cell)) for cell in cells
    )
    return "." if votes > 0 else "," if votes < 0 else None


def likely_mark(cells: list[str]) -> str:
    """For cells that can all be read both ways. Beside 999, 1,001 is a thousand and one."""
    commas = any("," in cell for cell in cells)
    grouped = any(re.fullmatch(r"-?\d{3}", cell) for cell in cells)
    return "." if commas == grouped else ","


def parse(cell: str, mark: str = ".") -> float | None:
    """A cell that cannot have this decimal mark is read with the other."""
    if cell in MISSING:
        return np.nan
    for own in (mark, ".,".replace(mark, "")):
        if _NUMBERS[own].fullmatch(cell):
            return float(cell.translate(_IGNORED[own])) / (100 if cell.endswith("%") else 1)
    return None


def is_time_of_day(cell: str) -> bool:
    return bool(re.search(_TIME_OF_DAY, cell))


def seconds_of_day(cells: np.ndarray) -> np.ndarray:
    """Times like 2024-01-01 10:00:00.004 in seconds, which go on counting past midnight."""
    import pandas

    parts = pandas.Series(cells, dtype=str).str.extract(_TIME_OF_DAY)
    parts[2] = parts[2].str.replace("[,:]", ".", regex=True)
    hours, minutes, seconds = parts.to_numpy(float, na_value=np.nan).T
    times = 3600 * np.nan_to_num(hours) + 60 * minutes + seconds
    known = np.isfinite(times)
    # A clock without hours starts anew each hour, and any other after twelve or twice that.
    times[known] = np.unwrap(times[known], period=3600 if np.isnan(hours).all() else 43200)
    return times
