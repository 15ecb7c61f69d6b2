"""Measure bcinet beside its peers. The default benchmarks use simulated signals."""

import argparse
import os
import platform
import warnings
from importlib import import_module
from pathlib import Path

from bcinet.errors import InputError
from benchmarks.measure import DEVICE

SPEED = (
    *("startup", "sweep", "features", "networks", "search"),
    *("scaling", "genetic", "decoders", "reading", "permutations", "group", "live"),
    "calibration",
)
ON_NOISE = ("noise",)
ON_RECORDINGS = (
    *("accuracy", "transfer", "pretrained", "convnets", "ssa", "evolution"),
    *("commands", "artefacts", "augmentation"),
)


def _hardware(name: str) -> str:
    if name == "cpu":
        return platform.machine()
    import torch

    from bcinet.devices import resolve_device

    device = resolve_device(name)
    return torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"{', '.join(SPEED)} (the default), {', '.join(ON_NOISE + ON_RECORDINGS)}",
    )
    on_recordings = ", ".join(ON_RECORDINGS)
    parser.add_argument("--data-dir", type=Path, help=f"the real recordings, for {on_recordings}")
    parser.add_argument("--seeds", type=int, default=3, help=f"for {on_recordings}")
    parser.add_argument("--device", default="cpu", help="where bcinet runs: cpu, cuda or cuda:1")
    parser.add_argument(
        "--methods",
        nargs="+",
        help="for accuracy, transfer, pretrained and augmentation: only the methods or cases whose "
        "names hold one of these",
    )
    parsed = parser.parse_args()
    if unknown := set(parsed.names) - {*SPEED, *ON_NOISE, *ON_RECORDINGS}:
        parser.error(f"no benchmark is named {unknown.pop()}")
    if set(ON_RECORDINGS) & set(parsed.names) and not parsed.data_dir:
        parser.error(f"{on_recordings} need --data-dir")
    warnings.simplefilter("ignore")
    try:
        hardware = _hardware(parsed.device)
    except InputError as error:
        parser.error(str(error))
    os.environ[DEVICE] = parsed.device
    print(f"{hardware}, {os.cpu_count()} cores, Python {platform.python_version()}")
    arguments: dict[str, tuple[object, ...]] = dict.fromkeys(
        ON_RECORDINGS, (parsed.data_dir, parsed.seeds)
    )
    for name in ("accuracy", "transfer", "pretrained", "augmentation"):
        arguments[name] += (parsed.methods,)
    for name in parsed.names or SPEED:
        print(f"\n== {name}", flush=True)
        import_module(f"benchmarks.{name}").run(*arguments.get(name, ()))


if __name__ == "__main__":
    main()
