"""A page of tables and figures, written as one HTML file, with CSV, LaTeX and SVG beside it.

A table that is too wide is set smaller, then wraps its cells, and then goes on in further blocks.
"""

import base64
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bcinet import __version__
from bcinet.storage import write_csv
from bcinet.storage.filenames import FIGURES, PAGE, TABLES

# A cell's text, and whether it is bold.
Cell = tuple[str, bool]

# In points: a column of 80 mm, the type of a table that is set smaller, and a cell's padding.
COLUMN, _SIZE, _PADDING = 227.0, 8.0, 3.0
# The largest body type and LaTeX's own padding, in which a narrow table is left.
_BODY_SIZE, _BODY_PADDING = 12.0, 6.0
# The most that a label's column, and a word that cannot be broken, may take.
_WIDEST_LABELS, _WIDEST_WORD = 0.5 * COLUMN, 0.25 * COLUMN
# A tabular cannot break across pages.
_MOST_LINES = 44
_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "µ": r"$\mu$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
# Widths in ems, no less than those of Computer Modern's and Times's small type.
_NARROW, _WIDE = set("ijlft.,:;'!|()[] -"), set("mwMW%@&#<>=+−×±≤≥")


def _symbol(character: str) -> str:
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character.isupper() else name}$"
    return _SYMBOLS.get(character, character if character.isprintable() else " ")


def _escaped(text: str) -> str:
    return "".join(map(_symbol, text))


def _ems(text: str) -> float:
    def of(character: str) -> float:
        if character in _NARROW:
            return 0.42
        is_wide = character in _WIDE or not character.isascii()
        return 1.0 if is_wide else 0.83 if character.isupper() else 0.57

    return sum(map(of, text))


def _points(cell: Cell, size: float = _SIZE) -> float:
    return _ems(cell[0]) * size * (1.15 if cell[1] else 1)


def _pieces(word: str) -> list[str]:
    """The parts between which a word may break."""
    parts = re.split(r"(?<=[=_/\\])(?=.)|(?<=\w[.+])(?=\D)|(?<=\d\+)", word)
    return [p for part in parts for p in (part if _ems(part) * _SIZE > _WIDEST_WORD else [part])]


def _least(cell: Cell) -> float:
    pieces = [piece for word in cell[0].split() for piece in _pieces(word)]
    return max((_points((piece, cell[1])) for piece in pieces), default=0)


def _text(cell: Cell, breakable: bool = False) -> str:
    text, is_bold = cell
    if breakable:
        words = (map(_escaped, _pieces(word)) for word in text.split())
        text = " ".join(r"\allowbreak{}".join(pieces) for pieces in words)
    else:
        text = _escaped(text)
    return rf"\textbf{{{text}}}" if is_bold else text


def _tabular(layout: str, rows: Sequence[Sequence[str]], end: str = r"\\") -> list[str]:
    header, *body = (f"{' & '.join(row)} {end}" for row in rows)
    rule = r"\hline"
    return [rf"\begin{{tabular}}{{{layout}}}", rule, header, rule, *body, rule, r"\end{tabular}"]


def _blocks(least: list[float], wanted: list[float], labels: int) -> Iterator[list[int]]:
    """The columns of each block. Every block repeats the first `labels` of them."""

    def total(widths: Sequence[float]) -> float:
        return sum(widths) + 2 * _PADDING * (len(widths) - 1)

    if total(least) <= COLUMN:
        yield list(range(len(least)))
        return
    labels = labels if total([*least[:labels], max(least)]) <= COLUMN else 1
    share = min(1, _WIDEST_LABELS / max(sum(wanted[:labels]), 1))
    kept = [max(a, share * b) for a, b in zip(least[:labels], wanted, strict=False)]
    block: list[int] = []
    for column in range(labels, len(least)):
        if block and total([*kept, *(least[c] for c in (*block, column))]) > COLUMN:
            yield [*range(labels), *block]
            block = []
        block.append(column)
    yield [*range(labels), *block]


def _shared_out(least: list[float], wanted: list[float], body: list[float]) -> list[float]:
    """The room that is left goes first to the body's cells, and then to the headings."""
    widths = least
    for goals in (body, wanted):
        room = COLUMN - sum(widths) - 2 * _PADDING * (len(widths) - 1)
        lacks = [max(goal - width, 0) for goal, width in zip(goals, widths, strict=True)]
        share = min(1, max(room, 0) / max(sum(lacks), 1e-9))
        widths = [width + share * lack for width, lack in zip(widths, lacks, strict=True)]
    return widths


def _pages(rows: Sequence[Sequence[Cell]], widths: list[float]) -> Iterator[list[Sequence[Cell]]]:
    page: list[Sequence[Cell]] = []
    lines = 0
    for row in rows:
        cells = zip(row, widths, strict=True)
        own = max(int(1.15 * _points(c) / w) + 1 if _points(c) > w + 0.1 else 1 for c, w in cells)
        if page and lines + own > _MOST_LINES:
            yield page
            page, lines = [], 0
        page.append(row)
        lines += own
    yield page


def table(grid: Sequence[Sequence[Cell]], numeric: Sequence[bool]) -> str:
    """The first row of `grid` is the heading. `numeric` columns are set flush right."""
    columns = list(zip(*grid, strict=True))
    at_body_size = [max(_points(cell, _BODY_SIZE) for cell in column) for column in columns]
    if sum(at_body_size) + 2 * _BODY_PADDING * len(columns) <= COLUMN and len(grid) <= 36:
        layout = "".join("r" if is_number else "l" for is_number in numeric)
        return "\n".join([*_tabular(layout, [list(map(_text, row)) for row in grid]), ""])

    wanted = [max(map(_points, column)) + 1 for column in columns]
    body = [max(map(_points, column[1:]), default=0) + 1 for column in columns]
    least = [
        max(_least(column[0]) + 1, own if is_number else max(map(_least, column)) + 1)
        for column, own, is_number in zip(columns, body, numeric, strict=True)
    ]
    labels = max(1, [*numeric, True].index(True) if any(numeric) else 1)
    lines = [
        rf"{{\fontsize{{{_SIZE:g}}}{{{1.2 * _SIZE:g}}}\selectfont"
        rf"\setlength{{\tabcolsep}}{{{_PADDING:g}pt}}\renewcommand{{\arraystretch}}{{1.1}}%"
    ]
    for block in _blocks(least, wanted, labels):
        widths = _shared_out(*([own[c] for c in block] for own in (least, wanted, body)))
        layout = "@{}" + "".join(f"p{{{width:.1f}pt}}" for width in widths) + "@{}"
        sides = [r"\raggedleft" if numeric[c] else r"\raggedright" for c in block]
        heading, *rows = ([row[c] for c in block] for row in grid)
        for page in _pages(rows, widths):
            texts = [
                [f"{side} {_text(cell, True)}" for cell, side in zip(row, sides, strict=True)]
                for row in (heading, *page)
            ]
            first, *rest = _tabular(layout, texts, r"\tabularnewline")
            lines += [rf"\par\noindent{first}", *rest, r"\par\medskip"]
    return "\n".join([*lines[:-1], r"\par}", ""])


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
        return table(self.grid(), self.numeric_columns())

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
