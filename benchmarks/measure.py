"""Timers, and the machine's own matrix-product rate."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parent.parent
# The device that bcinet is measured on. The peers stay on the CPU.
DEVICE = "BCINET_BENCHMARK_DEVICE"
# A child inherits its parent's peak memory, so a small process in between starts it. With workers
# the peak is of all the processes together, in which a page that they share counts once.
_LAUNCH = """
import os, subprocess, sys, threading, time
import psutil
start, peaks = time.perf_counter(), [0]
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
def watch():
    while True:
        time.sleep(0.25)
        try:
            family = psutil.Process().children(recursive=True)
            if len(family) > 1:
                sizes = [member.memory_full_info() for member in family]
                peaks.append(sum(getattr(size, "pss", size.rss) for size in sizes))
        except psutil.Error:
            pass
threading.Thread(target=watch, daemon=True).start()
_, status, usage = os.wait4(child.pid, 0)
alone = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, max(alone, *peaks))
sys.exit(status != 0)
"""


def device() -> str:
    return os.environ.get(DEVICE, "cpu")


class Cost(NamedTuple):
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several times, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def side_by_side(rounds: int, *works: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Each one's median time and last result. They take turns, since a machine's speed drifts."""
    by_round = [[timed(work, 1) for work in works] for _ in range(rounds)]
    return [
        (statistics.median(seconds for seconds, _ in timings), timings[-1][1])
        for timings in zip(*by_round, strict=True)
    ]


def process(*arguments: object, repeats: int = 1) -> Cost:
    """The least wall time, with its peak memory, of a new Python in an empty folder."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            printed = subprocess.run(
                [sys.executable, "-c", _LAUNCH, sys.executable, *map(str, arguments)],
                cwd=folder,
                env=os.environ | {"BCINET_DATA": folder, "PYTHONPATH": str(ROOT)},
                stdout=subprocess.PIPE,
                check=True,
            )
        seconds, peak = map(float, printed.stdout.split())
        costs.append(Cost(seconds, peak / 2**30))
    return min(costs)


def train(*keys: object, repeats: int = 1) -> Cost:
    return process(ROOT / "train.py", *keys, f"device={device()}", repeats=repeats)


@cache
def product_rate() -> float:
    """Floating-point operations a second in a large float32 matrix product."""
    import torch

    matrix = torch.randn(2048, 2048)
    return 2 * 2048**3 / timed(lambda: matrix @ matrix)[0]


def against_machine(operations: float, seconds: float) -> str:
    rate = operations / seconds
    return (
        f"{rate / 1e9:.0f} GFLOP/s, {rate / product_rate():.0%} of the machine's "
        f"{product_rate() / 1e9:.0f}"
    )


def row(label: str, text: object) -> None:
    print(f"{label:<52}{text}", flush=True)
