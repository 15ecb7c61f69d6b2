"""Tables in text files, whatever their encoding, delimiter, decimal mark and preamble."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bcinet.errors import InputError

_DELIMITERS = ("\t", ";", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|[-+]?inf", re.I)
_COMMENT = ("#", "%", "//")
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "-"]
_FILLER = ' \t\r\n,;|"'
_LINES_SNIFFED = 400
_LINES_AT_ONCE = 50_000


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(2**20)
    if start[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    if b"\0" in start[:4096]:
        raise ValueError("it is not text")
    try:
        start.decode("utf-8")
    except UnicodeDecodeError as error:
        return "cp1252" if error.start < 2**20 - 4 else "utf-8-sig"
    return "utf-8-sig"


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line.rstrip("\r\n")
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _is_content(line: str) -> bool:
    return bool(line.strip(_FILLER)) and not line.lstrip('" ').startswith(_COMMENT)


def _is_flawed_row(cells: list[str], above: list[str], rows: list[list[str]]) -> bool:
    """Whether a line under the columns' names is data with a bad cell, not a second heading."""
    named = len(above) == len(cells) and all(above[1:]) and not any(map(is_number, above))
    known = {cell for row in rows for cell in row if cell not in _MISSING}
    return named and any(is_number(cell) or cell in known for cell in cells)


@dataclass
class Table:
    """A table's layout. `above` holds the lines before its first row, and `sample` some rows."""

    path: Path
    encoding: str
    delimiter: str
    above: list[str]
    sample: list[list[str]]

    @classmethod
    def sniff(cls, path: Path) -> "Table":
        encoding = _encoding(path)
        with path.open(encoding=encoding, errors="replace") as file:
            lines = [line.replace("−", "-") for line in islice(file, _LINES_SNIFFED)]
        content = [line for line in lines if _is_content(line)]
        if not content:
            raise InputError(f"{path} holds no rows. Copy or export it again.")
        tail = content[len(content) // 2 :][-40:]
        delimiter = max(_DELIMITERS, key=lambda delimiter: _fitness(tail, delimiter))
        typical = [_cells(line, delimiter) for line in tail]
        fewest = min(sum(map(is_number, row)) for row in typical[: max(1, len(typical) - 1)])
        width = Counter(map(len, typical)).most_common(1)[0][0]

        def is_row(line: str) -> bool:
            cells = _cells(line, delimiter)
            # A writer may leave off a row's empty last cell.
            return abs(len(cells) - width) <= 1 and sum(map(is_number, cells)) >= fewest

        first = next(i for i, line in enumerate(lines) if _is_content(line) and is_row(line))
        if first >= 2:
            names, last = (_cells(line, delimiter) for line in lines[first - 2 : first])
            first -= _is_content(lines[first - 1]) and _is_flawed_row(last, names, typical)
        rows = [_cells(line, delimiter) for line in lines[first:] if _is_content(line)]
        if len(rows) > 1 and len(rows[0]) > 2 and rows[0] == [str(i) for i in range(len(rows[0]))]:
            # pandas numbers the columns of a table that has no names.
            first, rows = first + 1, rows[1:]
        return cls(path, encoding, delimiter, lines[:first], rows)

    @property
    def width(self) -> int:
        return max(len(row) for row in [*self.sample, *self.headings()])

    def headings(self) -> list[list[str]]:
        """The lines above the rows that name every column, the nearest last."""
        width = Counter(map(len, self.sample)).most_common(1)[0][0]
        found = [_cells(line.lstrip("#%/ "), self.delimiter) for line in self.above]
        return [
            cells
            for cells in found
            if 0 <= len(cells) - width <= 1
            and sum(map(bool, cells)) > width / 2
            and not all(is_number(cell) for cell in cells if cell.strip("-= "))
        ]

    def text_columns(self) -> set[int]:
        def mostly_text(column: int) -> bool:
            cells = [
                row[column]
                for row in self.sample
                if column < len(row) and row[column] not in _MISSING
            ]
            return sum(map(is_number, cells)) <= len(cells) / 2

        return {column for column in range(self.width) if mostly_text(column)}

    def blocks(self, as_text: set[int]) -> Iterator[list[np.ndarray]]:
        """The columns, many rows at a time: float64, or text for those in `as_text`."""
        import pandas

        comma = any("," in cell and is_number(cell) for row in self.sample for cell in row)
        repeated = {line.strip() for line in self.above}
        with self.path.open(encoding=self.encoding, errors="replace") as file:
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
                    decimal="," if comma else ".",
                    header=None,
                    names=range(self.width + 1),
                    dtype=dict.fromkeys(as_text, str),
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values=_MISSING,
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
        for cell, (number, _) in zip(cells, block, strict=False):
            if cell not in _MISSING and not is_number(cell):
                raise InputError(
                    f'{self.path}, line {number}, column {column.name + 1}: "{cell[:40]}" is not a '
                    "plain number. Remove the line, or save numbers without units or separators."
                )
        return np.array(
            [np.nan if cell in _MISSING else cell.replace(",", ".") for cell in cells], float
        )


def _fitness(lines: list[str], delimiter: str) -> tuple[bool, float]:
    """Whether a delimiter splits the lines at all, and how many clean numbers that gives."""
    rows = [_cells(line, delimiter) for line in lines]
    if np.median([len(row) for row in rows]) < 2:
        return False, 0.0
    if delimiter in "\t;|":
        return True, 2.0
    cells = [cell for row in rows for cell in row if cell]
    return True, sum(map(is_number, cells)) / len(cells)
