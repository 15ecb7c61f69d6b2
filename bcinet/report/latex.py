"""A table as LaTeX that needs no package, and fits one column of a journal.

One that is too wide is set smaller, then wraps its cells, and then goes on in further blocks.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

# A cell's text, and whether it is bold.
_Cell = tuple[str, bool]

# In points: a column of 80 mm, the type of a table that is set smaller, and a cell's padding.
_COLUMN, _SIZE, _PADDING = 227.0, 8.0, 3.0
# The largest body type and LaTeX's own padding, in which a narrow table is left.
_BODY_SIZE, _BODY_PADDING = 12.0, 6.0
# The most that a label's column, and a word that cannot be broken, may take.
_WIDEST_LABELS, _WIDEST_WORD = 0.5 * _COLUMN, 0.25 * _COLUMN
# A tabular cannot break across pages.
_MOST_LINES, _MOST_BODY_LINES = 44, 36
# Widths in ems, no less than those of Computer Modern's and Times's small type.
_EMS = dict.fromkeys("ijlft.,:;'!|()[] -", 0.42) | dict.fromkeys("mwMW%@&#<>=+", 1.0)


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name.capitalize() if letter.isupper() else name}$"


_ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash ",
        "~": r"\textasciitilde ",
        "^": r"\textasciicircum ",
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
        **{letter: _greek(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"},
    }
)


@lru_cache(maxsize=4096)
def _ems(text: str) -> float:
    return sum(_EMS.get(c, (0.83 if c.isupper() else 0.57) if c.isascii() else 1.0) for c in text)


def _points(cell: _Cell, size: float = _SIZE) -> float:
    return _ems(cell[0]) * size * (1.15 if cell[1] else 1)


@lru_cache(maxsize=4096)
def _pieces(word: str) -> list[str]:
    """The parts between which a word may break."""
    parts = re.split(r"(?<=[=_/\\])(?=.)|(?<=\w[.+])(?=\D)|(?<=\d\+)", word)
    return [p for part in parts for p in (part if _ems(part) * _SIZE > _WIDEST_WORD else [part])]


def _least(cell: _Cell) -> float:
    pieces = [piece for word in cell[0].split() for piece in _pieces(word)]
    return max((_points((piece, cell[1])) for piece in pieces), default=0)


def _escaped(text: str) -> str:
    # A command swallows the spaces that follow it.
    return re.sub(r"(\\text[a-z]+ ) ", r"\1\\space ", text.translate(_ESCAPES))


@lru_cache(maxsize=4096)
def _marked(cell: _Cell, side: str = "") -> str:
    """A cell that has a `side` may wrap."""
    text = "".join(character if character.isprintable() else " " for character in cell[0])
    words = (r"\allowbreak{}".join(map(_escaped, _pieces(word))) for word in text.split())
    text = " ".join(words) if side else _escaped(text)
    return side + (rf"\textbf{{{text}}}" if cell[1] else text)


def _tabular(rows: Iterable[Iterable[str]], layout: str, end: str = r"\\") -> str:
    """The first row is the heading."""
    heading, *body = (f"{' & '.join(row)} {end}" for row in rows)
    lines = [r"\hline", heading, r"\hline", *body, r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{layout}}}", *lines, r"\end{tabular}"])


def _blocks(least: list[float], wanted: list[float], labels: int) -> Iterator[list[int]]:
    """The columns of each block. Every block repeats the first `labels` of them."""

    def total(widths: Sequence[float]) -> float:
        return sum(widths) + 2 * _PADDING * (len(widths) - 1)

    if total(least) <= _COLUMN:
        yield list(range(len(least)))
        return
    labels = labels if total([*least[:labels], max(least)]) <= _COLUMN else 1
    share = min(1, _WIDEST_LABELS / max(sum(wanted[:labels]), 1))
    kept = [max(a, share * b) for a, b in zip(least[:labels], wanted, strict=False)]
    block: list[int] = []
    for column in range(labels, len(least)):
        if block and total([*kept, *(least[c] for c in (*block, column))]) > _COLUMN:
            yield [*range(labels), *block]
            block = []
        block.append(column)
    yield [*range(labels), *block]


def _shared_out(least: list[float], wanted: list[float], body: list[float]) -> list[float]:
    """The room that is left goes first to the body's cells, and then to the headings."""
    widths = least
    for goals in (body, wanted):
        room = _COLUMN - sum(widths) - 2 * _PADDING * (len(widths) - 1)
        lacks = [max(goal - width, 0) for goal, width in zip(goals, widths, strict=True)]
        share = min(1, max(room, 0) / max(sum(lacks), 1e-9))
        widths = [width + share * lack for width, lack in zip(widths, lacks, strict=True)]
    return widths


def _pages(rows: Sequence[Sequence[_Cell]], widths: list[float]) -> Iterator[slice]:
    start = lines = 0
    for number, row in enumerate(rows):
        cells = zip(map(_points, row), widths, strict=True)
        tall = max(int(1.15 * wide / room) + 1 if wide > room + 0.1 else 1 for wide, room in cells)
        if lines and lines + tall > _MOST_LINES:
            yield slice(start, number)
            start, lines = number, 0
        lines += tall
    yield slice(start, len(rows))


def _wrapping(grid: list[list[_Cell]], sides: list[str], widths: list[float]) -> Iterator[str]:
    """A block's tabular for each page."""
    layout = "@{}" + "".join(f"p{{{width:.1f}pt}}" for width in widths) + "@{}"
    heading, *body = (list(map(_marked, row, sides)) for row in grid)
    for page in _pages(grid[1:], widths):
        # In a ragged cell, \\ ends only the line.
        yield r"\par\noindent" + _tabular([heading, *body[page]], layout, r"\tabularnewline")


def table(grid: Sequence[Sequence[_Cell]], numeric: Sequence[bool]) -> str:
    """The first row of `grid` is the heading. `numeric` columns are set flush right."""
    columns = list(zip(*grid, strict=True))
    wanted = [max(map(_points, column)) + 1 for column in columns]
    at_body_size = sum((width - 1) * _BODY_SIZE / _SIZE + 2 * _BODY_PADDING for width in wanted)
    if at_body_size <= _COLUMN and len(grid) <= _MOST_BODY_LINES:
        layout = "".join("r" if is_number else "l" for is_number in numeric)
        return _tabular((map(_marked, row) for row in grid), layout) + "\n"

    body = [max(map(_points, column[1:]), default=0) + 1 for column in columns]
    least = [
        max(_least(column[0]) + 1, whole if is_number else max(map(_least, set(column))) + 1)
        for column, whole, is_number in zip(columns, body, numeric, strict=True)
    ]
    tabulars: list[str] = []
    for block in _blocks(least, wanted, max(1, numeric.index(True)) if any(numeric) else 1):
        widths = _shared_out(*([sizes[c] for c in block] for sizes in (least, wanted, body)))
        sides = [r"\raggedleft " if numeric[c] else r"\raggedright " for c in block]
        tabulars += _wrapping([[row[c] for c in block] for row in grid], sides, widths)
    opening = (
        rf"{{\fontsize{{{_SIZE:g}}}{{{1.2 * _SIZE:g}}}\selectfont"
        rf"\setlength{{\tabcolsep}}{{{_PADDING:g}pt}}\renewcommand{{\arraystretch}}{{1.1}}%"
    )
    return "\n".join([opening, "\n\\par\\medskip\n".join(tabulars), "\\par}\n"])
