"""Measure bcinet beside its peers. The default benchmarks use simulated signals."""

import argparse
import os
import platform
import warnings
from importlib import import_module
from pathlib import Path

SPEED = ("startup", "features", "networks", "search", "scaling", "genetic", "decoders", "reading")
ON_RECORDINGS = ("accuracy", "convnets")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"{', '.join(SPEED)} (the default), {', '.join(ON_RECORDINGS)}",
    )
    parser.add_argument(
        "--data-dir", type=Path, help="the real recordings, for accuracy and convnets"
    )
    parser.add_argument("--seeds", type=int, default=3, help="for accuracy and convnets")
    parser.add_argument(
        "--methods", nargs="+", help="for accuracy: only methods whose names hold one of these"
    )
    parsed = parser.parse_args()
    if unknown := set(parsed.names) - {*SPEED, *ON_RECORDINGS}:
        parser.error(f"no benchmark is named {unknown.pop()}")
    if set(ON_RECORDINGS) & set(parsed.names) and not parsed.data_dir:
        parser.error("accuracy and convnets need --data-dir")
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    arguments = {
        "accuracy": (parsed.data_dir, parsed.seeds, parsed.methods),
        "convnets": (parsed.data_dir, parsed.seeds),
    }
    for name in parsed.names or SPEED:
        print(f"\n== {name}", flush=True)
        import_module(f"benchmarks.{name}").run(*arguments.get(name, ()))


if __name__ == "__main__":
    main()
