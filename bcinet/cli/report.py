"""bcinet-report: rebuild the summary and the page of any folder of runs."""

import argparse
from pathlib import Path

from bcinet import terminal
from bcinet.sweeps.summary import summarise


def main() -> None:
    parser = argparse.ArgumentParser(prog="bcinet-report", description=__doc__)
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="a run, a sweep, or any folder above them"
    )
    parser.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="KEY",
        help="regroup by a swept key, or by several: the scores at each of its values, averaged "
        "over the other keys, and the other keys' effects there",
    )
    parsed = parser.parse_args()
    keys = dict.fromkeys(key.strip() for given in parsed.by for key in given.split(","))
    with terminal.command():
        summarise(parsed.folder, by=list(keys))
