"""A page of tables and figures, written as one HTML file, with CSV, LaTeX and SVG beside it."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from matplotlib.figure import Figure

from bcinet import __version__
from bcinet.errors import InputError, listing, suggestion
from bcinet.report import latex
from bcinet.report.plots import Drawing
from bcinet.report.wording import SIMULATED, minus
from bcinet.storage import CsvTable, write_csv
from bcinet.storage.filenames import FIGURES, PAGE, TABLES

# In characters: the widest table that fits a printed page, and the longest word that stays whole.
_PAGE_WIDTH, _LONGEST_WORD = 104, 14
# Its text, its CSS classes, and any address that it links to.
_HtmlCell = tuple[str, str, str]
# A table's columns and rows.
Cells = tuple[Sequence[str], Sequence[Sequence[object]]]


class Significant(float):
    """A number that a table shows to two significant figures, such as a p-value."""


class Figures(str):
    """Numbers as text, such as an interval, which a table sets as it does numbers."""


class Marked(Figures):
    """Numbers that are at fault. A table sets them in bold, and the page in colour too."""


class Link(str):
    """The path of a file from the page's folder."""


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


def _in_html(text: str, is_best: bool, is_number: bool, is_heading: bool) -> _HtmlCell:
    is_short = len(text) <= _LONGEST_WORD
    classes = {
        "number": is_number,
        "bad" if isinstance(text, Marked) else "best": is_best,
        "long": not is_short and _longest_word(text) > _LONGEST_WORD,
        "short": not is_heading and (is_number or is_short),
    }
    address = quote(text, errors="replace") if isinstance(text, Link) else ""
    return text, " ".join(filter(classes.get, classes)), address


@dataclass
class Table:
    """`name` is its file's. With `bold_best`, each row's highest number is bold.

    With `turned`, which says what its columns are, they are shown as rows, except in its CSV file.
    `stored` is the columns and rows of that file, where programs want others than readers do.
    """

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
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

    def text(self, value: object) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "–"
        if isinstance(value, Significant):
            if 0 <= value < 1e-4:
                return "<0.0001"
            return f"{value:#.2g}".rstrip(".") if abs(value) < 10 else f"{value:.1f}"
        if isinstance(value, float):
            return minus(f"{value:z.{self.digits}f}")
        return value if isinstance(value, Link | Marked) else str(value)

    def _cells(self, row: Sequence[object]) -> list[tuple[str, bool]]:
        numbers = [value for value in row if isinstance(value, float) and not math.isnan(value)]
        best = max(numbers) if numbers[1:] and self.bold_best else None
        return [
            (self.text(value), value == best if isinstance(value, float) else type(value) is Marked)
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

    @cached_property
    def _numeric(self) -> list[bool]:
        if self.turned:
            return [False, *(True for _ in self.rows)]
        columns = zip(self.columns, *self.rows, strict=True)
        return [any(isinstance(cell, int | float | Figures) for cell in cells) for cells in columns]

    def blocks(self) -> list[list[list[_HtmlCell]]]:
        """The page's rows. A table that is wider than a page has parts, each with the labels."""
        grid, numeric, widths = self.grid[: self.shown + 1], self._numeric, []
        for is_number, ((heading, _), *cells) in zip(numeric, zip(*grid, strict=True), strict=True):
            longest = max((len(text) for text, _ in cells), default=0)
            # Numbers stay on one line, and text wraps.
            body = longest if is_number else min(longest, _LONGEST_WORD)
            widths.append(2 + max(body, min(_longest_word(heading), _LONGEST_WORD)))
        labels = 2 if numeric[:3] == [False, False, True] else 1
        room, rest = _PAGE_WIDTH - sum(widths[:labels]), sum(widths[labels:])
        parts = [list(range(labels)) for _ in range(max(1, math.ceil(rest / room)))]
        for column in range(labels, len(widths)):
            parts[len(parts) * sum(widths[labels:column]) // rest].append(column)
        return [
            [[_in_html(*row[c], numeric[c], row is grid[0]) for c in part] for row in grid]
            for part in parts
        ]

    @property
    def csv(self) -> CsvTable:
        return self.stored or (self.columns, self.rows)

    def latex(self) -> str:
        return latex.table(self.grid, self._numeric)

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


Item = Table | Picture


class Section:
    """`answers` are the sentences that a reader comes for.

    A table without rows is left out, and a page leaves out a section that has nothing to show.
    """

    def __init__(
        self, title: str, items: Iterable[Item | None], text: str = "", answers: Sequence[str] = ()
    ) -> None:
        self.title, self.text, self.answers = title, text, answers
        self.items = [i for i in items if i and (isinstance(i, Picture) or i.rows)]


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(loader=loader, autoescape=True, auto_reload=False)


def warm_templates() -> None:
    for name in ("page.html", "parts.html", "page.css"):
        _templates().get_template(name)


def _tidy(html: str) -> str:
    return re.sub(r"\n\s*\n", "\n", html)


def _embedded(macro: str, *arguments: Any) -> str:
    macros = _templates().get_template("embedded.html").module
    return _tidy(getattr(macros, macro)(*arguments)).strip()


@dataclass
class Page:
    """`tiles` are (label, value, detail), and `warnings` stand above everything else.

    `verdicts` are the result in words, in the colour of any `level` of usability. `methods` are
    the paragraphs of `methods.md`.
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
    level: str = ""

    @property
    def items(self) -> list[Item]:
        return [item for section in self.sections for item in section.items]

    @property
    def pictures(self) -> dict[str, Picture]:
        return {item.name: item for item in self.items if isinstance(item, Picture)}

    @property
    def tables(self) -> dict[str, Table]:
        return {item.name: item for item in self.items if isinstance(item, Table)}

    @property
    def is_simulated(self) -> bool:
        return SIMULATED in self.warnings

    def figure(self, name: str) -> Figure:
        """One of its figures, by the name of its SVG file. No other is drawn."""
        if name not in (pictures := self.pictures):
            choice = f"Choose from: {listing(pictures, 30)}." if pictures else "The page has none."
            raise InputError(f"There is no figure {name}.{suggestion(name, pictures)} {choice}")
        return pictures[name].drawing.figure()

    def as_cell(self, main: Iterable[Item | None]) -> str:
        """HTML for a notebook: what stands above the sections, and the `main` items."""
        return _embedded("cell", self, Section("", main))

    def as_blocks(self) -> tuple[str, list[tuple[str, str]]]:
        """For another document to hold: its CSS, and each part's title and HTML."""
        blocks = [("Summary", _embedded("summary", self))]
        blocks += [
            (section.title, _embedded("section", section))
            for section in self.sections
            if section.items or section.answers
        ]
        if self.methods:
            blocks.append(("Methods", _embedded("methods", self)))
        return _embedded("style"), blocks

    def write(self, folder: Path) -> None:
        html = _templates().get_template("page.html").render(page=self, version=__version__)
        (folder / PAGE).write_text(_tidy(html), encoding="utf-8")
        for item in self.items:
            item.write(folder)
