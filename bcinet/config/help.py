"""The list of keys that --help prints, made from the comments in the config files."""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from bcinet.config.catalog import CONF, FEATURE, Catalog

_KEY = re.compile(r"( *)(\w+):(?: (.*?))?(?:  +# (.*))?")
_COLUMN, _WIDTH = 38, 100
_GROUPS = {
    "dataset": "Data",
    "protocol": "Which trials train and which are scored",
    "transfer": "Learning from other people",
    "model": "Models",
    "filter": "Band filters",
    "preprocess": "Preprocessing",
    FEATURE: "Features",
    "head": "Heads",
    "optimizer": "Optimizers",
    "callbacks": "Lightning's callbacks",
    "trainer": "Lightning's Trainer",
    "search": "Choosing settings on training trials",
    "experiment": "Presets of many keys",
}


def _explained_keys(path: Path, prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """Each key of a file whose line ends in a comment, with its value and that comment."""
    sections: list[str] = []
    for line in path.read_text("utf-8", errors="replace").splitlines():
        if match := _KEY.fullmatch(line):
            indent, name, value, comment = match.groups()
            sections[len(indent) // 2 :] = [name]
            if comment:
                yield prefix + ".".join(sections), value or "", comment


def _summary(path: Path) -> str:
    """The comment with which a choice's file opens."""
    opening = re.match(r"(?:#.*\n)*", path.read_text("utf-8", errors="replace"))
    lines = opening[0].splitlines() if opening else []
    return " ".join(line.lstrip("# ") for line in lines if "@package" not in line)


def _row(left: str, text: str) -> str:
    lines = textwrap.wrap(text, _WIDTH - _COLUMN, break_on_hyphens=False)
    first = [] if len(left) < _COLUMN - 1 or not lines else [left]
    margins = ["" if first else left, *[""] * len(lines)]
    rows = [f"{margin:<{_COLUMN}}{line}" for margin, line in zip(margins, lines, strict=False)]
    return "\n".join([*first, *rows]) or left


def describe_keys(catalog: Catalog) -> str:
    common = list(_explained_keys(CONF / "config.yaml"))
    sections = {"select": FEATURE} | {group: group for group in _GROUPS}

    def rows_of(group: str | None) -> list[str]:
        return [
            _row(f"  {key}={value}", meaning)
            for key, value, meaning in common
            if sections.get(key.partition(".")[0]) == group
        ]

    lines = ["The run", *rows_of(None)]
    for group, title in _GROUPS.items():
        key, default = group, catalog.default_choices.get(group)
        if group == FEATURE:
            key, default = "features", catalog.base["features"]
        lines += ["", f"{title} (default: {key}={default})"]
        for name, path in catalog.paths(group).items():
            lines.append(_row(f"  {key}={name}", _summary(path)))
            if group not in ("experiment", "search", "transfer"):
                options = _explained_keys(path, f"{name if group == FEATURE else group}.")
                lines += [
                    _row(f"    {option}={value}", meaning) for option, value, meaning in options
                ]
        lines += rows_of(group)
    lines += [
        "",
        "Your own classes",
        _row(
            "  GROUP._target_=package.Class",
            "a model, filter, preprocess, head, optimizer or protocol of your own, which takes its "
            "arguments as GROUP.NAME=VALUE",
        ),
        _row("  --config-dir DIR", "a folder with more choices, as DIR/GROUP/NAME.yaml"),
        _row("  hydra.run.dir, hydra.sweep.dir", "where a run's or a sweep's files go"),
    ]
    return "\n".join(lines)
