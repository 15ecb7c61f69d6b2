"""Training from the page: bcinet-train, in a process of its own so that the signal flows on."""

import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence, Set
from contextlib import suppress
from pathlib import Path
from typing import Any

from bcinet.deploy.loading import SavedDecoder
from bcinet.errors import InputError, listing, one_line
from bcinet.io.readers import sample_hashes
from bcinet.io.recording import SIMULATED
from bcinet.live.folder import Origin, Recorded
from bcinet.live.recorder import MOST_MOVEMENTS
from bcinet.progress import note
from bcinet.report.wording import COMMAND_COLUMNS, command_cells, command_sentence
from bcinet.storage.filenames import RESULTS
from bcinet.storage.records import StoredResults
from bcinet.trials.continuous import REST

_TRAIN = "from bcinet.cli.train import main; main()"
_FEWEST_TRIALS = 4


def _quoted(value: object) -> str:
    """As Hydra reads text, whatever is in it."""
    text = re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + "\\'" * len(m[2]), str(value))
    return "'" + text.replace("${", r"\${") + "'"


def _listed(values: Sequence[object]) -> str:
    return f"[{','.join(map(_quoted, values))}]"


def check_runs(runs: Sequence[Recorded]) -> None:
    """In the page's words, where bcinet-train would name its keys."""
    if not runs:
        raise InputError("There is no run to train on. Record one in step 2, and tick it.")
    if len({run.simulated for run in runs}) > 1:
        raise InputError("Some of these runs are simulated, and some are not. Tick one kind.")
    by_run = [Counter({k.lower(): n for k, n in run.trials.items() if k != REST}) for run in runs]
    sizes = sum(by_run, Counter[str]())
    if len(sizes) > MOST_MOVEMENTS:
        raise InputError(
            f"These runs hold {listing(sizes)}, and the page takes up to {MOST_MOVEMENTS} "
            "movements. Tick fewer runs."
        )
    if min(sizes.values(), default=0) < _FEWEST_TRIALS:
        raise InputError(
            f"Training needs at least {_FEWEST_TRIALS} trials of each movement. Record another run."
        )
    if any(len(trials) < len(sizes) for trials in by_run):
        note("The runs do not all hold the same movements, and all of those are decoded.")


def kept_channels(runs: Sequence[Recorded], left_out: Set[str]) -> list[str] | None:
    """The ticked electrodes that every run has. None stands for all."""
    every = list(dict.fromkeys(name for run in runs for name in run.channels))
    if not (ticked := [name for name in every if name not in left_out]):
        raise InputError("Every electrode is left out. Tick some in step 1.")
    if not (kept := [name for name in ticked if all(name in run.channels for run in runs)]):
        raise InputError("These runs share no ticked electrode. Tick only the runs of one cap.")
    if lacking := [name for name in ticked if name not in kept]:
        note(f"Left out of training, since not every run has them: {listing(lacking)}.")
    return None if kept == every else kept


def runs_for_update(
    folder: Path, runs: Sequence[Recorded], origin: Origin, left_out: Set[str]
) -> list[Recorded]:
    """Going on from a decoder takes only the runs that it has not learnt from."""
    if gone := [path for path in origin if path and not path.exists()]:
        raise InputError(
            f"The decoder started from {gone[0]}, which is gone. Put that back, or train anew in "
            "step 3."
        )
    if not origin.init:
        return list(runs)
    facts = SavedDecoder(origin.init).metadata
    if unticked := [name for name in facts["channels"] if name in left_out]:
        raise InputError(
            f"An update keeps the decoder's electrodes, and you have unticked {listing(unticked)}. "
            "Tick again in step 1, or train anew in step 3."
        )
    seen = set(facts["trained_on"])
    return [run for run in runs if seen.isdisjoint(sample_hashes([folder / run.name]))]


def keys_for(
    recordings: Sequence[str],
    channels: Sequence[str] | None = None,
    prior: Path | None = None,
    init: Path | None = None,
) -> list[str]:
    keys = [f"init={_quoted(init)}" if init else "experiment=live", "dataset=files"]
    keys += [f"dataset.train={_listed(recordings)}", "download=false"]
    keys += [f"dataset.channels={_listed(channels)}"] if channels else []
    return keys + ([f"transfer.prior={_quoted(prior)}"] if prior else [])


def start(keys: Sequence[str], target: Path) -> subprocess.Popen[str]:
    """bcinet-train writes into `target`, beside which the recordings lie."""
    # The other cores are left to the signal and the page.
    threads = {"OMP_NUM_THREADS": str(max(1, (os.cpu_count() or 2) // 2))}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _TRAIN, *keys, f"hydra.run.dir={target.name}"],
        cwd=target.parent,
        env=threads | os.environ | {"PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


def wait(process: subprocess.Popen[str], target: Path) -> None:
    said = process.communicate()[1].strip()
    if process.returncode:
        with suppress(OSError):
            target.rmdir()
        last = one_line(said.rpartition("\n")[2]).removeprefix("Error: ")
        raise InputError(last or "Training was stopped. Try it again.")


def score_of(run: Path) -> dict[str, Any] | None:
    """The held-out score beside a decoder, in the page's words."""
    if not (run / RESULTS).is_file():
        return None
    results = StoredResults.read(run)
    if not (score := results.commands):
        return None
    remarks = dict.fromkeys([*results.notes, *(results.taken.remarks if results.taken else ())])
    return {
        "above_chance": score.above_chance,
        "figures": list(zip(COMMAND_COLUMNS, command_cells(score), strict=True)),
        "sentence": command_sentence(score),
        "warnings": results.warnings + [remark for remark in remarks if SIMULATED not in remark],
    }
