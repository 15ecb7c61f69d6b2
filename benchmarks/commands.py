"""Hits, false commands and delay of `experiment=live`, in replays of real recordings."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bcinet.report.wording import COMMAND_COLUMNS, command_cells
from bcinet.storage.records import CommandCounts

TRAIN = Path(__file__).parent.parent / "train.py"


def _runs(folder: Path) -> Iterator[tuple[str, list[str]]]:
    for subject in range(1, 15):
        keys = ["dataset=physionet", "dataset.classes=[left_hand,right_hand]"]
        yield f"physionet {subject}", [*keys, f"subject={subject}"]
    for person, last in (("A", 3), ("B", 2)):
        days = folder / "openbci" / person
        files = f"dataset.train='{days}/day[1-{last - 1}]_*'", f"dataset.test='{days}/day{last}_*'"
        keys = ["dataset.events={1:right,2:left,3:rest}", "commands.imagery=3"]
        yield f"openbci {person}", [*files, *keys]


def _total(records: list[dict[str, Any]]) -> list[str]:
    names = ("trials", "hits", "wrong", "missed", "false", "rest_minutes")
    sums = {name: sum(record[name] for record in records) for name in names}
    rate = sums["false"] / sums["rest_minutes"]
    return command_cells(CommandCounts(**sums, false_per_minute=rate, median_delay=None))


def run(folder: Path, seeds: int) -> None:
    """The decoder draws nothing at random, so one seed serves."""
    columns = ["subject", *COMMAND_COLUMNS, "above chance", "seconds"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    of_physionet = []
    for name, keys in _runs(folder.absolute()):
        with tempfile.TemporaryDirectory() as out:
            keys += [f"data_dir={folder}", "download=false", f"hydra.run.dir={out}"]
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, TRAIN, "experiment=live", *keys], check=True, capture_output=True
            )
            seconds = time.perf_counter() - started
            record = json.loads(Path(out, "results.json").read_text())["commands"]
        of_physionet += [record] if name.startswith("physionet") else []
        above = "yes" if record["above_chance"] else "no"
        cells = command_cells(CommandCounts(**record))
        print(
            f"| {name} | {' | '.join(cells)} | {above} | {seconds:.0f} |",
            flush=True,
        )
    print(f"| physionet, all | {' | '.join(_total(of_physionet))} | | |")
