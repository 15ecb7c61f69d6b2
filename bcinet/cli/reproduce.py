"""bcinet-reproduce: recompute a paper's tables and figures."""

import argparse
from collections.abc import Sequence
from datetime import datetime
from importlib import import_module
from pathlib import Path

from bcinet import terminal, values
from bcinet.config import RunSpec, arguments, compose
from bcinet.errors import InputError
from bcinet.progress import collected
from bcinet.storage import filenames, ownership

_PAPERS = ("gamma_bands", "wavelet_features", "morlet_fisher", "ssa_ga")


def _reproduce(name: str, spec: RunSpec, subjects: Sequence[str], folder: Path, line: str) -> None:
    ownership.check(folder, [*filenames.PAGE_FILES, ownership.STUDY])
    if (folder / filenames.RESULTS).exists() or (folder / filenames.SUMMARY).exists():
        raise InputError(f"{folder} holds a run or a sweep. Choose another folder.")

    from bcinet.reproduce import Paper

    with collected(notes := list[str]()):
        paper = Paper.load(name, spec, subjects)
        sections = import_module(f"bcinet.reproduce.{name}").sections(paper)
    paper.write(sections, folder, line, notes)
    table = sections[0].items[0]
    terminal.say(f"\n{table.title}", "bold")
    terminal.show_table(table.columns, [list(map(table.text, row)) for row in table.rows])
    terminal.say(f"\nWrote report.html, with every table and figure beside it, in {folder}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="bcinet-reproduce", description=__doc__)
    parser.add_argument("name", metavar="NAME", help=", ".join(_PAPERS))
    parser.add_argument(
        "keys",
        nargs="*",
        metavar="KEY=VALUE",
        help="as for bcinet-train; subject=1,2 picks subjects (default: all)",
    )
    parser.add_argument("-o", "--output", type=Path, help="the folder to write into")
    parser.add_argument("--config-dir", help="a folder with more choices, as for bcinet-train")
    parsed = parser.parse_intermixed_args()
    with terminal.command():
        name = values.one_of(*_PAPERS)("NAME", parsed.name)
        folders = [parsed.config_dir] if parsed.config_dir else []
        keys = arguments.as_dict(parsed.keys, folders)
        stamp = Path("outputs") / f"{name}-{datetime.now():%Y-%m-%d-%H-%M-%S}"
        folder = Path(keys.pop("hydra.run.dir", None) or parsed.output or stamp)
        subjects = values.several(values.text)("subject", keys.pop("subject", "all"))
        spec = compose(keys | {"experiment": name}, folders)
        words = ["bcinet-reproduce", name, *parsed.keys, *(f"--config-dir={f}" for f in folders)]
        with terminal.framed_by(terminal.fallback_notice(spec)):
            _reproduce(name, spec, subjects, folder, terminal.shell_command(words))
