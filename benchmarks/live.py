"""`bcinet-live DECODER` through real LSL between two processes, on simulated signal."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bcinet.live.lsl import PROBABILITIES
from benchmarks import loopback
from benchmarks.measure import ROOT, row

SFREQ, CHUNK, HOP = 1000, 25, 125
CAP = [
    *(f"{line}{place}" for line in ("F", "FC", "C", "CP", "P") for place in "531z246"),
    *(f"{line}{place}" for line in ("AF", "PO") for place in "73z48"),
    *(f"{line}{place}" for line in ("F", "FT", "T", "TP", "P") for place in "78"),
    *(f"{line}{place}" for line in ("Fp", "O") for place in "1z2"),
    *("T9", "T10", "Iz"),
]
_TIMED, _REPLAYED, _AHEAD = 60, 3600, 1
_LIVE = "from bcinet.cli.live import main; main()"
# The peer: it answers each hop with one sample, and decodes nothing.
_RELAY = f"""
import pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("type", "EEG")[0], as_numpy=True)
outlet, count = pylsl.StreamOutlet(pylsl.StreamInfo("{PROBABILITIES}", "", 1, 8, "float32", "")), 0
while True:
    count += len(inlet.pull_chunk(1.0, 4096, min_samples=1)[1])
    for _ in range(count // {HOP}):
        outlet.push_sample([0.0])
    count %= {HOP}
"""


def _signal(seconds: int, seed: int) -> np.ndarray:
    """(times, channels). A left cue comes every 16 s from the 4th, and a right one in between."""
    x = np.random.default_rng(seed).standard_normal((seconds * SFREQ, len(CAP)), np.float32) * 30
    for number, start in enumerate(range(4 * SFREQ, len(x), 8 * SFREQ)):
        x[start : start + 4 * SFREQ, CAP.index(("C4", "C3")[number % 2])] *= 0.2
    return x


def _decoder(folder: Path, *keys: str) -> Path:
    import mne

    raw = mne.io.RawArray(_signal(160, 0).T / 1e6, mne.create_info(CAP, SFREQ, "eeg"), verbose=0)
    raw.set_annotations(mne.Annotations(np.arange(4, 160, 8), 4, ["left", "right"] * 10))
    raw.save(folder / "cap_raw.fif", overwrite=True, verbose=0)
    out = Path(tempfile.mkdtemp(dir=folder))
    keys += (f"dataset.train={folder}/cap_raw.fif", "protocol=cv", "protocol.folds=2")
    train = [sys.executable, ROOT / "train.py", "experiment=live", f"hydra.run.dir={out}"]
    subprocess.run([*map(str, train), *keys, "report=false"], check=True, capture_output=True)
    return out


@contextmanager
def _between(pylsl: Any, words: list[str], lines: Path) -> Iterator[tuple[Any, Any, int]]:
    """An outlet of EEG, the inlet of the answers, and the process in between."""
    info = pylsl.StreamInfo("cap", "EEG", len(CAP), SFREQ, "float32", "cap")
    info.set_channel_labels(CAP)
    info.set_channel_units("microvolts")
    outlet = pylsl.StreamOutlet(info)
    with lines.open("w") as file:
        child = subprocess.Popen([sys.executable, *words], stdout=file, stderr=subprocess.DEVNULL)
    try:
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", PROBABILITIES, timeout=60)[0])
        inlet.open_stream(10)
        if not outlet.wait_for_consumers(60):
            raise RuntimeError("Nothing reads the stream.")
        yield outlet, inlet, child.pid
    finally:
        child.kill()
        child.wait()


def _latencies(pylsl: Any, words: list[str], lines: Path) -> np.ndarray:
    """Milliseconds from the push that completes a hop to its decision, at an amplifier's pace."""
    x, arrivals = _signal(_TIMED, 1), []
    with _between(pylsl, words, lines) as (outlet, inlet, _):
        started = time.perf_counter()
        for stop in range(CHUNK, len(x) + 1, CHUNK):
            time.sleep(max(0.0, started + stop / SFREQ - time.perf_counter()))
            pushed = time.perf_counter()
            outlet.push_chunk(x[stop - CHUNK : stop], 1000 + stop / SFREQ)
            # The first second is answered at once, when its unit is known.
            if stop == SFREQ:
                inlet.pull_chunk(5.0, SFREQ // HOP)
            elif stop > SFREQ and stop % HOP == 0:
                decision, _ = inlet.pull_sample(5.0)
                arrivals.append((1000 * (time.perf_counter() - pushed), decision[0]))
    delays, decisions = np.array(arrivals[SFREQ // HOP :]).T
    if np.isnan(decisions).any():
        raise RuntimeError("Some hops were not decoded, so their times would flatter.")
    return delays


def _hour(outlet: Any, inlet: Any, pid: int, lines: Path) -> None:
    """As fast as the answers come."""
    x, answers, memory, started = _signal(160, 2), 0, {}, time.perf_counter()
    for second in range(_REPLAYED):
        outlet.push_chunk(x[second * SFREQ % len(x) :][:SFREQ], 1001.0 + second)
        while answers < (second + 1 - _AHEAD * (second + 1 < _REPLAYED)) * SFREQ // HOP:
            if inlet.pull_sample(10.0)[0] is None:
                raise RuntimeError(f"The decisions stopped after {second} s.")
            answers += 1
        memory[second + 1] = psutil.Process(pid).memory_info().rss / 2**20
    took = time.perf_counter() - started
    time.sleep(0.5)
    ticks = [json.loads(line) for line in lines.read_text().splitlines()]
    decoded = [tick["time"] for tick in ticks if not tick["fault"]]
    skipped = round((_REPLAYED - decoded[0]) * SFREQ / HOP) + 1 - len(decoded)
    row("an hour, replayed", f"{took:.0f} s, {_REPLAYED / took:.0f} times its pace")
    row(
        "  samples decoded, of those sent",
        f"{ticks[-1]['time'] * SFREQ:.0f} of {_REPLAYED * SFREQ}",
    )
    row("  hops without a decision, after the first window", skipped)
    row("  commands, for 450 stretches of imagery", sum(bool(tick["command"]) for tick in ticks))
    row("  memory after 5 and 60 minutes", f"{memory[300]:.0f} and {memory[_REPLAYED]:.0f} MB")


def _measure(folder: Path) -> None:
    pylsl, lines = loopback.private_lsl(folder), folder / "lines"
    usual, wide = _decoder(folder), _decoder(folder, "region=all")
    runs = {
        "LSL alone, with no decoder": ["-c", _RELAY],
        "experiment=live, which reads 32 of the channels": ["-c", _LIVE, str(usual), "--outlets"],
        "the same on all 64": ["-c", _LIVE, str(wide), "--outlets"],
    }
    print(f"{len(CAP)} channels at {SFREQ} Hz, in chunks of {CHUNK}: from a push to its decision")
    floor = None
    for name, words in runs.items():
        median, worst = np.percentile(_latencies(pylsl, words, lines), [50, 99])
        floor = floor or median
        row(name, f"median {median:.1f} ms ({median / floor:.1f}x), 99th percentile {worst:.1f} ms")
    with _between(pylsl, ["-c", _LIVE, str(usual), "--outlets"], lines) as (outlet, inlet, pid):
        _hour(outlet, inlet, pid, lines)


def run() -> None:
    if not (words := loopback.isolating()):
        print("Not measured: LSL needs a network namespace of its own (unshare -n).")
        return
    subprocess.run([*words, sys.executable, "-m", "benchmarks.live"], cwd=ROOT, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        _measure(Path(temporary))
