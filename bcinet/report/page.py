"""A page of tables and figures, written as one HTML file, with CSV, LaTeX and SVG beside it."""

import base64
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from bcinet import __version__
from bcinet.report.stored import FIGURES, PAGE, TABLES
from bcinet.storage import write_csv

_LATEX = {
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
    "\n": " ",
}


class Significant(float):
    """A number that a table shows to two significant figures, such as a p-value."""


@dataclass
class Table:
    """`name` is its file's. With `bold_best`, each row's highest number is bold."""

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    digits: int = 1
    bold_best: bool = False
    # Rows on the page; the files hold all.
    shown: int = 200

    def text(self, value: Any) -> str:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return "–"
        if isinstance(value, Significant):
            return f"{value:#.2g}".rstrip(".") if abs(value) < 10 else f"{value:.1f}"
        return f"{value:.{self.digits}f}" if isinstance(value, float) else str(value)

    def cells(self, row: Sequence[Any]) -> list[tuple[str, bool]]:
        best = max(
            (value for value in row if isinstance(value, float) and not math.isnan(value)),
            default=None,
        )
        return [
            (self.text(value), self.bold_best and isinstance(value, float) and value == best)
            for value in row
        ]

    def numeric_columns(self) -> list[bool]:
        return [
            any(isinstance(row[i], int | float) for row in self.rows)
            for i in range(len(self.columns))
        ]

    def latex(self) -> str:
        def line(cells: Sequence[tuple[str, bool]]) -> str:
            texts = [
                "".join(_LATEX.get(character, character) for character in text) for text, _ in cells
            ]
            return (
                " & ".join(
                    rf"\textbf{{{t}}}" if bold else t
                    for t, (_, bold) in zip(texts, cells, strict=True)
                )
                + r" \\"
            )

        layout = "".join("r" if numeric else "l" for numeric in self.numeric_columns())
        header = line([(name, False) for name in self.columns])
        body = [line(self.cells(row)) for row in self.rows]
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{layout}}}",
                r"\hline",
                header,
                r"\hline",
                *body,
                r"\hline",
                r"\end{tabular}",
                "",
            ]
        )

    def write(self, folder: Path) -> None:
        (folder / TABLES).mkdir(exist_ok=True)
        write_csv(folder / TABLES / f"{self.name}.csv", self.columns, self.rows)
        (folder / TABLES / f"{self.name}.tex").write_text(self.latex(), encoding="utf-8")


@dataclass
class Picture:
    name: str
    title: str
    svg: str
    caption: str = ""
    wide: bool = False

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()

    def write(self, folder: Path) -> None:
        (folder / FIGURES).mkdir(exist_ok=True)
        (folder / FIGURES / f"{self.name}.svg").write_text(self.svg, encoding="utf-8")


@dataclass
class Section:
    title: str
    items: Sequence[Table | Picture]
    text: str = ""


@cache
def _template() -> Any:
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    return jinja2.Environment(loader=loader, autoescape=True).get_template("page.html")


@dataclass
class Page:
    """`tiles` are (label, value, detail), and `warnings` stand above everything else."""

    title: str
    subtitle: str
    sections: list[Section]
    tiles: list[tuple[str, str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    command: str = ""

    def write(self, folder: Path) -> None:
        html = _template().render(page=self, version=__version__)
        (folder / PAGE).write_text(re.sub(r"\n\s*\n", "\n", html), encoding="utf-8")
        for section in self.sections:
            for item in section.items:
                item.write(folder)
