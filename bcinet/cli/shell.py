"""Commands that are printed to be pasted into a shell."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path


def shell_command(words: Sequence[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def train_command(keys: Sequence[str]) -> str:
    """A command that trains when it is pasted here, even outside bcinet's environment."""
    own = Path(sys.executable).parent
    name, *rest = ["python", "train.py"] if Path("train.py").is_file() else ["bcinet-train"]
    installed = shutil.which(name, path=own)
    if installed and shutil.which(name) != installed:
        name = installed.removeprefix(f"{Path.cwd()}{os.sep}") if own != Path.cwd() else installed
    return shell_command([name, *rest, *keys])
