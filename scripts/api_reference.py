"""Write docs/api.md from the docstrings of the public names.

Run it after changing a docstring or a signature: `.venv/bin/python scripts/api_reference.py`.
"""

import inspect
import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import griffe

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "api.md"
MODULES = ("bcinet", "bcinet.models", "bcinet.optimizers", "bcinet.layers")
# Classes that users are handed but never import, by the module under which they are listed.
RETURNED = {"bcinet": ["bcinet.models.decoder.Decoder"]}
# Public classes that users are handed, and never construct.
HANDED = ("bcinet.Results", "bcinet.Trials")
WIDTH = 100
INTRODUCTION = """\
<!-- Written by scripts/api_reference.py. Edit the docstrings, and run it again. -->
<!-- fmt:off -->

# API reference

This page describes every public class and function. [From Python](python.md) shows them in use.
An example assumes that the name which it illustrates has been imported."""


class Entry(NamedTuple):
    """A public class or function: its heading, its source as griffe reads it, and itself."""

    title: str
    source: Any
    value: Any


@cache
def _package() -> Any:
    return griffe.load("bcinet", search_paths=[ROOT])


def _entry(title: str, value: Any) -> Entry:
    path = f"{value.__module__}.{value.__qualname__}".removeprefix("bcinet.")
    return Entry(title, _package()[path], value)


def entries(module_name: str) -> list[Entry]:
    """What the page lists under one of MODULES."""
    module = import_module(module_name)
    names = sorted(module.__all__, key=str.lower)
    public = [_entry(f"{module_name}.{name}", getattr(module, name)) for name in names]
    for path in RETURNED.get(module_name, ()):
        home, _, name = path.rpartition(".")
        public.append(_entry(name, getattr(import_module(home), name)))
    return public


def members(entry: Entry) -> list[Entry]:
    """A class's public methods and properties that have a docstring in bcinet."""
    if not entry.source.is_class:
        return []
    public: dict[str, Entry] = {}
    for owner in (entry.source, *entry.source.mro()):
        for name, member in owner.members.items():
            if name.startswith("_") or member.is_alias or not member.docstring:
                continue
            if member.is_function or "property" in member.labels:
                title = f"{entry.source.name}.{name}"
                public.setdefault(name, Entry(title, member, getattr(entry.value, name)))
    return list(public.values())


def parameters(entry: Entry) -> list[inspect.Parameter]:
    """They are read from the running code, since the source hides a dataclass's defaults."""
    function = entry.value.__init__ if entry.source.is_class else entry.value
    is_protocol = getattr(entry.value, "_is_protocol", False)
    if not inspect.isfunction(function) or is_protocol or entry.title in HANDED:
        return []
    given = inspect.signature(function).parameters.values()
    return [item.replace(annotation=item.empty) for item in given if item.name != "self"]


def sections(source: Any) -> list[Any]:
    return source.docstring.parse("numpy", warnings=False) if source.docstring else []


def _signature(entry: Entry) -> str:
    name = entry.source.name
    text = str(inspect.Signature(parameters(entry))).replace("<factory>", "...")
    line = name + text
    if len(line) > WIDTH:
        rows = [""]
        for item in re.split(r"(?<=,) (?=\w+[=,]|\*)", text[1:-1] + ","):
            if len(rows[-1]) + len(item) > WIDTH - 4:
                rows.append("")
            rows[-1] += f"{item} "
        line = "\n".join([f"{name}(", *(f"    {row.rstrip()}" for row in rows), ")"])
    return f"```py\n{line}\n```"


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        texts = (" ".join(cell.split()).replace("|", r"\|") for cell in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def _code(value: Any) -> str:
    return f"`{value}`" if value else ""


def _section(section: Any) -> Iterator[str]:
    kind, value = section.kind.value, section.value
    if kind == "text":
        yield value
    elif kind == "parameters":
        rows = ([_code(item.name), _code(item.annotation), item.description] for item in value)
        yield _table(["parameter", "type", "meaning"], rows)
    elif kind == "attributes":
        rows = ([_code(item.name), _code(item.annotation), item.description] for item in value)
        yield _table(["attribute", "type", "meaning"], rows)
    elif kind in ("returns", "yields", "raises"):
        for item in value:
            what = getattr(item, "name", "") or item.annotation
            yield f"**{kind.capitalize()}** {_code(what)}: {item.description}"
    elif kind == "admonition":
        yield f"**{section.title}**"
        yield value.description
    elif kind == "examples":
        yield "**Examples**"
        for part, text in value:
            yield f"```pycon\n{text}\n```" if part.value == "examples" else text
    else:
        raise ValueError(f"{Path(__file__).name} cannot show a docstring's {kind} section.")


def _described(entry: Entry) -> Iterator[str]:
    yield f"### `{entry.title}`"
    # A class that cannot be imported by a public name has no public constructor.
    if entry.title.startswith("bcinet.") and parameters(entry):
        yield _signature(entry)
    for section in sections(entry.source):
        yield from _section(section)
    for member in members(entry):
        arguments = inspect.Signature(parameters(member)) if member.source.is_function else ""
        yield f"#### `{member.title}{arguments}`"
        for section in sections(member.source):
            yield from _section(section)


def _link(title: str) -> str:
    return f"[`{title.rpartition('.')[2]}`](#{title.replace('.', '').lower()})"


def render() -> str:
    """The whole page."""
    listed = {name: entries(name) for name in MODULES}
    contents = (
        [_code(name), ", ".join(_link(entry.title) for entry in public)]
        for name, public in listed.items()
    )
    blocks = [INTRODUCTION, _table(["module", "names"], contents)]
    for name, public in listed.items():
        blocks += [f"## `{name}`", inspect.getdoc(import_module(name)) or ""]
        blocks += [block for entry in public for block in _described(entry)]
    return "\n\n".join(block.strip() for block in blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
