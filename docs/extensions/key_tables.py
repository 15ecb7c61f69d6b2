"""The directive `key-tables`, which lists every key as the comments in conf/ explain it."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from bcinet.config.catalog import Catalog
from bcinet.config.help import Entry, sections

# Words that are typed: a key with its value, a dotted key, a list, a mapping or a name with _.
_TYPED = re.compile(r"(`[^`]+`|[\w.]+=\S*[^\s.,;:)]|\[\S*\]|\$?\{\S*\}|\w+(?:[._][a-z_]\w*)+)")


def _markdown(text: str) -> str:
    parts = _TYPED.split(text)
    parts[::2] = [re.sub(r"([*_$<`\[\\])", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [f"`{part.strip('`')}`" for part in parts[1::2]]
    return "".join(parts).replace("|", r"\|")


def _row(entry: Entry) -> str:
    typed = f"**`{entry.typed}`**" if entry.is_choice else f"`{entry.typed}`"
    meaning = entry.meaning.rstrip(".")
    more = f". {entry.more}" if entry.more else "." * entry.is_choice
    return f"| {'↳&nbsp;' * entry.is_option}{typed} | {_markdown(meaning + more)} |"


class KeyTables(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        lines = []
        for title, default, entries in sections(Catalog()):
            lines += [f"## {title}", "", f"The default is `{default}`." if default else "", ""]
            lines += ["| key | meaning |", "|---|---|", *map(_row, entries), ""]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def setup(app: Sphinx) -> None:
    app.add_directive("key-tables", KeyTables)
