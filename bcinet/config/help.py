"""The keys as the config files' comments explain them, for --help and for the manual."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bcinet.config.catalog import CONF, FEATURE, Catalog

_USAGE = """Train, score and export an EEG decoder.

  bcinet-train subject=3 band=8-40
  bcinet-train dataset=files dataset.train=recording.gdf model=eegnet
  bcinet-train -m subject=1,2,3 head=mlp,rbf      (-m sweeps any key)

Each key is shown with its default. Unless it says otherwise, null leaves the value to the
chosen model, feature or head. --cfg job prints a command's config without running it.
"""
_KEY = re.compile(r"( *)(\w+):(?: (.*?))?(?:  +# (.*))?")
_COLUMN, _WIDTH = 38, 100
_GROUPS = {
    "dataset": "Data",
    "protocol": "Which trials train and which are scored",
    "transfer": "Learning from source subjects",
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


class Entry(NamedTuple):
    """A key with its default, or a choice. Only the manual shows `more`."""

    typed: str
    meaning: str
    more: str = ""
    is_choice: bool = False
    is_option: bool = False


def _explained_keys(path: Path, prefix: str = "") -> Iterator[Entry]:
    """Each key of a file whose line ends in a comment. It has `more` in the comment above it."""
    sections: list[str] = []
    above: list[str] = []
    for line in path.read_text("utf-8", errors="replace").splitlines():
        if match := _KEY.fullmatch(line):
            indent, name, value, comment = match.groups()
            # The comment above a choice's first key is its opening.
            more = " ".join(above) if sections else ""
            sections[len(indent) // 2 :] = [name]
            if comment:
                typed = f"{prefix}{'.'.join(sections)}={value or ''}"
                yield Entry(typed, comment, more, is_option=bool(prefix))
        above = [*above, line.lstrip("# ")] if line.lstrip().startswith("#") else []


def _preferred(keys: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _preferred(value, f"{key}.")
        else:
            typed = f"[{','.join(map(str, value))}]" if isinstance(value, list) else value
            yield f"{prefix}{key}={typed}"


def _choice(typed: str, path: Path, prefers: Mapping[str, Any]) -> Entry:
    """Its meaning is the first paragraph of the comment with which its file opens."""
    opening = re.match(r"(?:#.*\n)*", path.read_text("utf-8", errors="replace"))
    lines = opening[0].splitlines() if opening else []
    text = "\n".join(line.lstrip("# ") for line in lines if "@package" not in line)
    meaning, _, more = (" ".join(part.split()) for part in text.partition("\n\n"))
    more += f" It prefers {', '.join(_preferred(prefers))}." if prefers else ""
    return Entry(typed, meaning, more.strip(), is_choice=True)


def sections(catalog: Catalog) -> Iterator[tuple[str, str, list[Entry]]]:
    """Each group's title, its default choice as it is typed, and its entries."""
    groups = {"select": FEATURE} | {group: group for group in _GROUPS}
    common = [
        (groups.get(re.split("[.=]", entry.typed)[0]), entry)
        for entry in _explained_keys(CONF / "config.yaml")
    ]
    yield "The run", "", [entry for owner, entry in common if owner is None]
    for group, title in _GROUPS.items():
        key, default, entries = group, catalog.default_choices.get(group), []
        if group == FEATURE:
            key, default = "features", catalog.base["features"]
        for name, path in catalog.paths(group).items():
            has_prefers = group in (FEATURE, "model") and catalog.is_built_in(f"{group}/{name}")
            prefers = catalog.node(group, name).get("prefers") if has_prefers else None
            entries.append(_choice(f"{key}={name}", path, prefers or {}))
            if group not in ("experiment", "search", "transfer"):
                entries += _explained_keys(path, f"{name if group == FEATURE else group}.")
        entries += [entry for owner, entry in common if owner == group]
        yield title, f"{key}={default}", entries


def _row(left: str, text: str) -> str:
    """Two columns. A left one that is too wide has a line to itself."""
    margin = "\n" + " " * _COLUMN
    lines = textwrap.wrap(text, _WIDTH - _COLUMN, break_on_hyphens=False)
    start = left.ljust(_COLUMN) if len(left) < _COLUMN - 1 else left + margin
    return (start + margin.join(lines)).rstrip()


def help_text(catalog: Catalog) -> str:
    lines = [_USAGE.rstrip()]
    for title, default, entries in sections(catalog):
        lines += ["", f"{title} (default: {default})" if default else title]
        lines += [_row(f"{'  ' * (1 + e.is_option)}{e.typed}", e.meaning) for e in entries]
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
