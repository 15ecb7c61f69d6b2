"""Measure bcinet beside its peers. Every timing uses simulated signals."""

import argparse
import os
import platform
import warnings
from importlib import import_module
from pathlib import Path

SPEED = ("startup", "features", "networks", "search", "scaling", "genetic", "decoders", "reading")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"{', '.join(SPEED)} (the default), accuracy"
    )
    parser.add_argument("--data-dir", type=Path, help="the real recordings, for accuracy")
    parser.add_argument("--seeds", type=int, default=3, help="for accuracy")
    parser.add_argument(
        "--methods", nargs="+", help="for accuracy: only methods whose names hold one of these"
    )
    parsed = parser.parse_args()
    if unknown := set(parsed.names) - {*SPEED, "accuracy"}:
        parser.error(f"no benchmark is named {unknown.pop()}")
    if "accuracy" in parsed.names and not parsed.data_dir:
        parser.error("accuracy needs --data-dir")
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in parsed.names or SPEED:
        print(f"\n== {name}", flush=True)
        arguments = (parsed.data_dir, parsed.seeds, parsed.methods) if name == "accuracy" else ()
        import_module(f"benchmarks.{name}").run(*arguments)


if __name__ == "__main__":
    main()
