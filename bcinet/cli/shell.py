"""Commands that are printed to be pasted into a shell."""

import os
import re
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

# PowerShell splits an unquoted option at a dot or a colon.
_BARE = re.compile(r"(?!-.*[.:])[\w.:/\\=+-]+")
# PowerShell takes typographic quotes for plain ones.
_LIVE_IN_DOUBLE_QUOTES = re.compile('[$`"\u201c-\u201e]')
_SINGLE_QUOTE = re.compile("['\u2018-\u201b]")


def _windows_word(word: str) -> str:
    """Double quotes serve cmd too, so single ones are kept for what only they can protect."""
    if _BARE.fullmatch(word):
        return word
    # In cmd and PowerShell 5, a folder's last backslash would escape the closing quote.
    word = re.sub(r"\\+\Z", r"\g<0>\g<0>", word)
    if _LIVE_IN_DOUBLE_QUOTES.search(word):
        return "'" + _SINGLE_QUOTE.sub(r"\g<0>\g<0>", word) + "'"
    return f'"{word}"'


def windows_command(words: Sequence[str]) -> str:
    line = " ".join(map(_windows_word, words))
    # Without the &, PowerShell takes a quoted program for a string.
    return line if _BARE.fullmatch(words[0]) else f"& {line}"


def shell_command(words: Sequence[str]) -> str:
    return windows_command(words) if os.name == "nt" else shlex.join(words)


def train_command(keys: Sequence[str]) -> str:
    """A command that trains when it is pasted here, even outside bcinet's environment."""
    own = Path(sys.executable).parent
    name, *rest = ["python", "train.py"] if Path("train.py").is_file() else ["bcinet-train"]
    installed = shutil.which(name, path=own)
    if installed and shutil.which(name) != installed:
        name = installed.removeprefix(f"{Path.cwd()}{os.sep}") if own != Path.cwd() else installed
    return shell_command([name, *rest, *keys])
