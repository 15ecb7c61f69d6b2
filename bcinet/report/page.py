"""A page of tables and figures, written as one HTML file, with CSV, LaTeX and SVG beside it."""

import base64
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from matplotlib.figure import Figure

from bcinet import __version__
from bcinet.errors import InputError, listing, suggestion
from bcinet.report.plots import Drawing
from bcinet.report.wording import minus
from bcinet.storage import CsvTable, write_csv
from bcinet.storage.filenames import FIGURES, PAGE, TABLES

# In characters: the widest table that fits a printed page, and the longest word that stays whole.
_PAGE_WIDTH, _LONGEST_WORD = 104, 14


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
    stored: CsvTable | None = None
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
        if isinstance(value, float):
            return minus(f"{value:z.{self.digits}f}")
        return value if isinstance(value, Link) else str(value)

    def _cells(self, row: Sequence[Any]) -> list[tuple[str, bool]]:
        numbers = [value for value in row if isinstance(value, float) and not math.isnan(value)]
        best = max(numbers) if numbers[1:] else None
        return [
            (self.text(value), self.bold_best and isinstance(value, float) and value == best)
            for value in row
        ]

    @cached_property
    def grid(self) -> list[list[tuple[str, bool]]]:
        """Each cell's text as it is shown, and whether it is bold. The heading comes first."""
        grid = [[(name, False) for name in self.columns], *map(self._cells, self.rows)]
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
        heading, *rows = ([text for text, _ in row] for row in self.grid[: self.shown + 1])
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

    @property
    def csv(self) -> CsvTable:
        return self.stored or (self.columns, self.rows)

    def latex(self) -> str:
        # It needs pandas, which a terminal's tables do not.
        from bcinet.report import latex

        return latex.table(self.grid, self.numeric_columns())

    def write(self, folder: Path) -> None:
        (folder / TABLES).mkdir(exist_ok=True)
        write_csv(folder / TABLES / f"{self.name}.csv", *self.csv)
        (folder / TABLES / f"{self.name}.tex").write_text(self.latex(), encoding="utf-8")


@dataclass
class Picture:
    """`name` is its file's."""

    name: str
    title: str
    drawing: Drawing
    caption: str = ""

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.drawing.svg.encode()).decode()

    def write(self, folder: Path) -> None:
        (folder / FIGURES).mkdir(exist_ok=True)
        (folder / FIGURES / f"{self.name}.svg").write_text(self.drawing.svg, "utf-8")


@dataclass
class Section:
    """`answers` are the sentences that a reader comes for."""

    title: str
    items: Sequence[Table | Picture]
    text: str = ""
    answers: Sequence[str] = ()


@cache
def _template() -> jinja2.Template:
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
    tiles: Sequence[tuple[str, str, str]] = ()
    warnings: Sequence[str] = ()
    verdicts: Sequence[str] = ()
    notes: Sequence[str] = ()
    command: str = ""
    methods: Sequence[str] = ()

    @property
    def items(self) -> list[Table | Picture]:
        return [item for section in self.sections for item in section.items]

    def figure(self, name: str) -> Figure:
        """One of its figures, by the name of its SVG file. No other is drawn."""
        drawings = {item.name: item.drawing for item in self.items if isinstance(item, Picture)}
        if name not in drawings:
            raise InputError(
                f"There is no figure {name}.{suggestion(name, drawings)} "
                f"Choose from: {listing(drawings, 30)}."
            )
        return drawings[name].figure()

    def write(self, folder: Path) -> None:
        html = _template().render(page=self, version=__version__)
        (folder / PAGE).write_text(re.sub(r"\n\s*\n", "\n", html), encoding="utf-8")
        for item in self.items:
            item.write(folder)
