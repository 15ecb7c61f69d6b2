"""Tables in text files, whatever their encoding, delimiter and format of numbers and times."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from bcinet.errors import InputError
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import check_size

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

_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's errors, such as #N/A, start as comments do.
_COMMENT = re.compile(
    r'[" ]*(%|//|#(?!N/A|(VALUE|DIV/0|REF|NUM|NULL)!|NAME\?|#{3,}"?[,;\t]"?-?\d))'
)
_FILLER = ' \t\r\n,;|"'
_ENCODINGS = ["utf_8", "utf_16", "cp1252", "latin_1"]
_BYTES_SNIFFED = 2**20
_LINES_SNIFFED = 400
_CHARACTERS_SNIFFED = 5000
_LINES_AT_ONCE = 50_000
_PROBES, _PROBED = 64, 2**14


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
    for tried in (mark, ".,".replace(mark, "")):
        if _NUMBERS[tried].fullmatch(cell):
            return float(cell.translate(_IGNORED[tried])) / (100 if cell.endswith("%") else 1)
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


def encoding_of(content: bytes) -> str:
    """UTF-16 by its mark, or else the first of UTF-8 and the Western code pages that is valid."""
    from charset_normalizer import from_bytes

    # Numbers and labels are no prose, by which it would rank the valid ones. So it gets to rank
    # them by one character.
    best = from_bytes(
        content, 1, 1, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    ).best()
    assert best, "any bytes are Latin-1"
    return best.encoding.replace("utf_8", "utf_8_sig")


def open_text(path: Path, errors: str = "replace") -> TextIO:
    """A user's text file, in the encoding of its first lines."""
    with path.open("rb") as file:
        start, rest = file.read(_BYTES_SNIFFED), file.readline(_BYTES_SNIFFED)
    # They end with a whole character, also in UTF-16.
    return path.open(encoding=encoding_of(start + rest[: len(rest) // 2 * 2]), errors=errors)


def check(path: Path, options: DatasetOptions) -> None:
    """Refuse a table past the limit. Cells are counted all over it: one may take 2 bytes or 25."""
    size = path.stat().st_size
    if size <= options.max_samples:
        return
    cells = probed = 0
    with path.open("rb") as file:
        for start in range(0, size, max(_PROBED, size // _PROBES)):
            file.seek(start)
            piece = file.read(_PROBED)
            probed += len(piece)
            piece = re.sub(rb'"[^"\n]{2,}"', b"x", piece.replace(b"\0", b""))
            piece = re.sub(rb" *([ \r\n])[ \r\n]*", rb"\1", piece).replace(b"\r", b"\n")
            lines = piece.count(b"\n")
            counts = (piece.count(delimiter.encode()) for delimiter in _DELIMITERS)
            cells += lines + next((count for count in counts if count > lines / 2), 0)
    check_size(cells * size / probed, path, options)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line.rstrip("\r\n")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_content(line: str) -> bool:
    return bool(line.strip(_FILLER)) and not _COMMENT.match(line)


def _is_flawed_row(cells: list[str], above: list[str], rows: list[list[str]]) -> bool:
    """Whether a line under the columns' names is data with a bad cell, not a second heading."""
    named = len(above) == len(cells) and all(above[1:]) and not any(map(is_number, above))
    known = {cell for row in rows for cell in row if cell not in MISSING}
    return named and any(is_number(cell) or cell in known for cell in cells)


def _is_event_row(cells: list[str], width: int) -> bool:
    timed = bool(cells) and (is_number(cells[0]) or is_time_of_day(cells[0]))
    return timed and abs(len(cells) - width) <= 1 and 2 <= sum(map(bool, cells)) < width / 2 + 1


@dataclass
class Table:
    """A table's layout. `above` holds the lines before its first row, and `sample` some rows."""

    path: Path
    delimiter: str
    above: list[str]
    sample: list[list[str]]

    @classmethod
    def sniff(cls, path: Path) -> "Table":
        with open_text(path) as file:
            lines = [line.replace("−", "-") for line in islice(file, _LINES_SNIFFED)]
        if "\0" in "".join(lines)[:4096]:
            raise ValueError("it is not text")
        content = [line for line in lines if _is_content(line)]
        if not content:
            raise InputError(f"{path} holds no rows. Copy or export it again.")
        tail = content[len(content) // 2 :][-40:]
        starts = [line[:_CHARACTERS_SNIFFED] for line in tail]
        delimiter = max(_DELIMITERS, key=lambda delimiter: _fitness(starts, delimiter))
        typical = [_cells(line, delimiter) for line in tail]
        counts = [sum(map(is_number, row)) for row in typical[: max(1, len(typical) - 1)]]
        # A row that holds only an event has fewer numbers than the samples' rows.
        fewest = min(count for count in counts if count >= np.median(counts) / 2)
        width = Counter(map(len, typical)).most_common(1)[0][0]

        def is_row(line: str) -> bool:
            cells = _cells(line, delimiter)
            # A writer may leave off a row's empty last cell.
            return abs(len(cells) - width) <= 1 and sum(map(is_number, cells)) >= fewest

        first = next(i for i, line in enumerate(lines) if _is_content(line) and is_row(line))
        while first > 1 and _is_event_row(_cells(lines[first - 1], delimiter), width):
            first -= 1
        if first >= 2:
            names, last = (_cells(line, delimiter) for line in lines[first - 2 : first])
            first -= _is_content(lines[first - 1]) and _is_flawed_row(last, names, typical)
        rows = [_cells(line, delimiter) for line in lines[first:] if _is_content(line)]
        if len(rows) > 1 and len(rows[0]) > 2 and rows[0] == [str(i) for i in range(len(rows[0]))]:
            # pandas numbers the columns of a table that has no names.
            first, rows = first + 1, rows[1:]
        return cls(path, delimiter, lines[:first], rows)

    @cached_property
    def width(self) -> int:
        return max(len(row) for row in [*self.sample, *self.headings()])

    def headings(self) -> list[list[str]]:
        """The lines above the rows that name every column, the nearest last."""
        width = Counter(map(len, self.sample)).most_common(1)[0][0]
        lines = [_cells(line.lstrip("#%/ "), self.delimiter) for line in self.above]
        return [
            cells
            for cells in lines
            if 0 <= len(cells) - width <= 1
            and sum(map(bool, cells)) > width / 2
            and not all(is_number(cell) for cell in cells if cell.strip("-= "))
        ]

    def search_above(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        return next(filter(None, map(pattern.search, self.above)), None)

    def rows(self) -> list[list[str]]:
        """The cells of every line but the comments, for a table that is small and ragged."""
        with open_text(self.path) as file:
            return [_cells(line, self.delimiter) for line in file if _is_content(line)]

    def text_columns(self) -> set[int]:
        def mostly_text(column: int) -> bool:
            cells = [cell for cell in self.column(column) if cell not in MISSING]
            return sum(map(is_number, cells)) <= len(cells) / 2

        return {column for column in range(self.width) if mostly_text(column)}

    def column(self, index: int) -> list[str]:
        """Its cells in the sample."""
        return [row[index] for row in self.sample if index < len(row)]

    @cached_property
    def _usual_mark(self) -> str | None:
        return decimal_mark(cell for row in self.sample[:50] for cell in row[:300])

    def _mark(self, cells: list[str]) -> str:
        """That of a column's cells. Where they leave it open, the other columns decide."""
        return decimal_mark(cells) or self._usual_mark or likely_mark(cells)

    def blocks(self, as_text: set[int]) -> Iterator[list[np.ndarray]]:
        """The columns, many rows at a time: float64, or text for those in `as_text`."""
        import pandas

        marks = {i: self._mark(self.column(i)) for i in range(self.width) if i not in as_text}
        usual = Counter(marks.values()).most_common(1)[0][0] if marks else "."
        # pandas has one mark for the whole table, and would read a grouped 1.234 as a fraction.
        odd = {column for column, mark in marks.items() if mark != usual}
        repeated = {line.strip() for line in self.above}
        with open_text(self.path) as file:
            numbered = islice(enumerate(file, start=1), len(self.above), None)
            rows = (
                (number, line)
                for number, line in numbered
                if _is_content(line) and line.strip() not in repeated
            )
            while block := list(islice(rows, _LINES_AT_ONCE)):
                frame = pandas.read_csv(
                    io.StringIO("".join(line for _, line in block).replace("−", "-")),
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    decimal=usual,
                    header=None,
                    names=range(self.width + 1),
                    dtype=dict.fromkeys(as_text | odd, str),
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values=MISSING,
                    low_memory=False,
                )
                yield [
                    frame[column].fillna("").to_numpy(object)
                    if column in as_text
                    else self._numbers(frame[column], block)
                    for column in range(self.width)
                ]

    def _numbers(self, column: Any, block: list[tuple[int, str]]) -> np.ndarray:
        if column.dtype.kind in "fiub":
            return column.to_numpy(float)
        cells = [str(cell).strip() for cell in column.fillna("nan")]
        places = ((line, column.name + 1) for line, _ in block)
        # The first rows may all have been below a thousand.
        return self.numbers(cells, cells[:: len(cells) // 2000 + 1], places)

    def numbers(
        self, cells: list[str], few: list[str], places: Iterable[tuple[int, int]]
    ) -> np.ndarray:
        """With the decimal mark of a `few` of them. `places` are their lines and columns."""
        mark = self._mark(few)
        values = [parse(cell, mark) for cell in cells]
        if None in values:
            cell, (line, column) = list(zip(cells, places, strict=False))[values.index(None)]
            raise InputError(
                f'{self.path}, line {line}, column {column}: "{cell[:40]}" is not a plain number. '
                "Remove the line, or save numbers without units."
            )
        return np.array(values, float)


def _fitness(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """Whether a delimiter splits the lines at all, and how many clean numbers that gives."""
    rows = [_cells(line, delimiter) for line in lines]
    if np.median([len(row) for row in rows]) < 2:
        return False, 0.0
    if delimiter in "\t;|":
        return True, 2.0
    cells = [cell for row in rows for cell in row if cell]
    return True, sum(map(is_number, cells)) / len(cells)
