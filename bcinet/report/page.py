"""A page of tables and figures, written as one HTML file, with CSV, LaTeX and SVG beside it."""

import base64
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bcinet import __version__
from bcinet.report import latex
from bcinet.report.stored import FIGURES, PAGE, TABLES
from bcinet.storage import write_csv

# In characters: the widest table that fits a printed page, and the longest word that stays whole.
_PAGE_WIDTH, _LONGEST_WORD = 104, 14


def minus(number: str) -> str:
    return number.replace("-", "−")


class Significant(float):
    """A number that a table shows to two significant figures, such as a p-value."""


class Figures(str):
    """Numbers as text, such as an interval, which a table sets as it does numbers."""


class Link(str):
    """The path of a file from the page's folder."""

    @property
    def address(self) -> str:
        return quote(self, errors="replace")


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


@dataclass
class Table:
    """`name` is its file's. With `bold_best`, each row's highest number is bold.

    With `turned`, which says what its columns are, they are shown as rows, except in its CSV file.
    `stored` is the columns and rows of that file, where programs want others than readers do.
    """

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    digits: int = 1
    bold_best: bool = False
    # Rows on the page; the files hold all.
    shown: int = 200
    turned: str = ""
    stored: tuple[Sequence[str], Sequence[Sequence[Any]]] | None = None
    # Whether it may stand beside a figure.
    narrow: bool = False
    # Whether it opens on a click.
    folded: bool = False

    def text(self, value: Any) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "–"
        if isinstance(value, Significant):
            if 0 <= value < 1e-4:
                return "<0.0001"
            return f"{value:#.2g}".rstrip(".") if abs(value) < 10 else f"{value:.1f}"
        if isinstance(value, Link):
            return value
        return minus(f"{value:z.{self.digits}f}") if isinstance(value, float) else str(value)

    def cells(self, row: Sequence[Any]) -> list[tuple[str, bool]]:
        numbers = [value for value in row if isinstance(value, float) and not math.isnan(value)]
        best = max(numbers) if numbers[1:] else None
        return [
            (self.text(value), self.bold_best and isinstance(value, float) and value == best)
            for value in row
        ]

    def grid(self) -> list[list[tuple[str, bool]]]:
        """The cells as they are shown, with the heading first."""
        grid = [[(name, False) for name in self.columns], *map(self.cells, self.rows)]
        if not self.turned:
            return grid
        grid[0][0] = f"{self.turned}, by {self.columns[0]}", False
        return [list(column) for column in zip(*grid, strict=True)]

    def numeric_columns(self) -> list[bool]:
        if self.turned:
            return [False] + [True] * len(self.rows)
        return [
            any(isinstance(row[i], int | float | Figures) for row in self.rows)
            for i in range(len(self.columns))
        ]

    def blocks(self) -> list[list[int]]:
        """The columns of each part of a table that is wider than a page, labels first."""
        heading, *rows = ([text for text, _ in row] for row in self.grid()[: self.shown + 1])
        numeric, widths = self.numeric_columns(), []
        for column, is_number in enumerate(numeric):
            sizes = [len(row[column]) for row in rows]
            # Numbers stay on one line, and text wraps.
            body = max(sizes, default=0) if is_number else min(max(sizes, default=0), _LONGEST_WORD)
            widths.append(2 + max(body, min(_longest_word(heading[column]), _LONGEST_WORD)))
        labels = 2 if numeric[:3] == [False, False, True] else 1
        room, rest = _PAGE_WIDTH - sum(widths[:labels]), sum(widths[labels:])
        parts = [list(range(labels)) for _ in range(max(1, math.ceil(rest / room)))]
        for column in range(labels, len(widths)):
            parts[len(parts) * sum(widths[labels:column]) // rest].append(column)
        return parts

    def latex(self) -> str:
        return latex.table(self.grid(), self.numeric_columns())

    def write(self, folder: Path) -> None:
        (folder / TABLES).mkdir(exist_ok=True)
        write_csv(folder / TABLES / f"{self.name}.csv", *(self.stored or (self.columns, self.rows)))
        (folder / TABLES / f"{self.name}.tex").write_text(self.latex(), encoding="utf-8")


@dataclass
class Picture:
    name: str
    title: str
    svg: str
    caption: str = ""

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()

    def write(self, folder: Path) -> None:
        (folder / FIGURES).mkdir(exist_ok=True)
        (folder / FIGURES / f"{self.name}.svg").write_text(self.svg, encoding="utf-8")


@dataclass
class Section:
    """`answers` are the sentences that a reader comes for."""

    title: str
    items: Sequence[Table | Picture]
    text: str = ""
    answers: Sequence[str] = ()


@cache
def _template() -> Any:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.tests["unwieldy"] = lambda text: _longest_word(text) > _LONGEST_WORD
    environment.tests["short"] = lambda text: len(text) <= _LONGEST_WORD
    return environment.get_template("page.html")


@dataclass
class Page:
    """`tiles` are (label, value, detail), and `warnings` stand above everything else.

    `verdicts` are the result in words, and `methods` the paragraphs of `methods.md`.
    """

    title: str
    subtitle: str
    sections: list[Section]
    tiles: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    verdicts: Sequence[str] = ()
    notes: Sequence[str] = ()
    command: str = ""
    methods: Sequence[str] = ()

    def write(self, folder: Path) -> None:
        html = _template().render(page=self, version=__version__)
        (folder / PAGE).write_text(re.sub(r"\n\s*\n", "\n", html), encoding="utf-8")
        for section in self.sections:
            for item in section.items:
                item.write(folder)
