"""The page's own folder: its recordings, what the user has ticked, and training its decoders."""

import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from bcinet import storage
from bcinet.config.catalog import quoted
from bcinet.deploy.loading import SavedDecoder
from bcinet.errors import InputError, listing, one_line
from bcinet.io.readers import brainvision, sample_hashes
from bcinet.live.recorder import MOST_MOVEMENTS, Recorder
from bcinet.live.sources import Facts
from bcinet.progress import note
from bcinet.storage import staging
from bcinet.storage.filenames import RESULTS
from bcinet.trials.continuous import REST

_FILE, KINDS = "ticks.json", ("electrodes", "runs")
_TRAIN = "from bcinet.cli.train import main; main()"
_FEWEST_TRIALS = 4
_Made = TypeVar("_Made")
_CUE = re.compile(rf"^Mk\d+={brainvision.CUE},([^,]*),", re.M)
_CHANNEL = re.compile(r"^Ch\d+=([^,]*),", re.M)


def _are_ticks(boxes: object) -> bool:
    return isinstance(boxes, dict) and all(isinstance(box, bool) for box in boxes.values())


class Ticks:
    """`of` has, for each of KINDS, the boxes that the user has changed, by name."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _FILE
        self.of: dict[str, dict[str, bool]] = {kind: {} for kind in KINDS}

    @property
    def left_out(self) -> set[str]:
        return {name for name, is_ticked in self.of["electrodes"].items() if not is_ticked}

    def _stored(self) -> dict[str, dict[str, bool]] | None:
        with suppress(storage.DamagedFileError):
            stored = storage.read_json(self._path)
            if all(_are_ticks(stored.get(kind)) for kind in KINDS):
                return {kind: stored[kind] for kind in KINDS}
        return None

    def read(self) -> None:
        if not self._path.exists():
            return
        if (stored := self._stored()) is None:
            raise InputError(f"{self._path} is damaged. Untick any bad electrodes and runs again.")
        self.of = stored

    def change(self, kind: str, name: str, is_ticked: bool) -> None:
        self.of = self.of | {kind: self.of[kind] | {name: is_ticked}}
        if self._path.is_file() and self._stored() is None:
            staging.keep_aside(self._path)
        with staging.staged_folder(self._path.parent) as stage:
            storage.write_json(stage / _FILE, self.of)


class Recorded(NamedTuple):
    name: str
    trials: dict[str, int]
    simulated: bool
    channels: list[str]


class Origin(NamedTuple):
    """What a training starts from, besides the runs."""

    init: Path | None = None
    prior: Path | None = None


def _fields(pattern: re.Pattern[str], text: str) -> list[str]:
    """With the commas that BrainVision escapes."""
    return [field.replace(r"\1", ",") for field in pattern.findall(text)]


def _quoted(value: object) -> str:
    """As Hydra reads text, even where it looks like an interpolation."""
    return quoted(str(value)).replace("${", r"\${")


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


def _kept_channels(runs: Sequence[Recorded], left_out: Set[str]) -> list[str] | None:
    """The ticked electrodes that every run has. None stands for all."""
    every = list(dict.fromkeys(name for run in runs for name in run.channels))
    if not (ticked := [name for name in every if name not in left_out]):
        raise InputError("Every electrode is left out. Tick some in step 1.")
    if not (kept := [name for name in ticked if all(name in run.channels for run in runs)]):
        raise InputError("These runs share no ticked electrode. Tick only the runs of one cap.")
    if lacking := [name for name in ticked if name not in kept]:
        note(f"Left out of training, since not every run has them: {listing(lacking)}.")
    return None if kept == every else kept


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


class Training:
    """bcinet-train, in a `process` of its own so that the signal flows on.

    It writes into `target`, beside which the recordings lie.
    """

    def __init__(self, keys: Sequence[str], target: Path) -> None:
        self.target = target
        # The other cores are left to the signal and the page.
        threads = {"OMP_NUM_THREADS": str(max(1, (os.cpu_count() or 2) // 2))}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _TRAIN, *keys, f"hydra.run.dir={target.name}"],
            cwd=target.parent,
            env=threads | os.environ | {"PYTHONIOENCODING": "utf-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )

    def wait(self) -> None:
        said = self.process.communicate()[1].strip()
        if self.process.returncode:
            with suppress(OSError):
                self.target.rmdir()
            last = one_line(said.rpartition("\n")[2]).removeprefix("Error: ")
            raise InputError(last or "Training was stopped. Try it again.")


class Folder:
    """It is made when there is something to keep."""

    def __init__(self, path: Path, priors: Sequence[Path] = ()) -> None:
        self.path, self._priors = path.absolute(), [prior.absolute() for prior in priors]

    def _numbered(self, kind: str, ending: str = "") -> list[tuple[int, Path]]:
        """Each path such as run-001.vhdr after its number, in their order."""
        pattern, paths = re.compile(rf"{kind}-(\d+)(\.\w+)?"), self.path.glob(f"{kind}-*{ending}")
        return sorted((int(m[1]), path) for path in paths if (m := pattern.fullmatch(path.name)))

    def _new(self, kind: str, make: Callable[[Path], _Made]) -> tuple[Path, _Made]:
        self.path.mkdir(parents=True, exist_ok=True)
        number = max((number for number, _ in self._numbered(kind)), default=0)
        while True:
            number += 1
            # Another bcinet-live may share the folder.
            with suppress(FileExistsError):
                return (path := self.path / f"{kind}-{number:03}"), make(path)

    def new_recorder(self, facts: Facts, unit: str, speed: float) -> Recorder:
        return self._new("run", lambda p: Recorder(p.with_suffix(".vhdr"), facts, unit, speed))[1]

    def recordings(self) -> list[Recorded]:
        """Those with a cue in them."""
        runs = []
        for _, header in self._numbered("run", ".vhdr"):
            with suppress(OSError):
                markers = header.with_suffix(".vmrk").read_text("utf-8", "replace")
                if trials := Counter(sorted(_fields(_CUE, markers))):
                    text = header.read_text("utf-8", "replace")
                    simulated, names = brainvision.is_simulated(text), _fields(_CHANNEL, text)
                    runs.append(Recorded(header.name, trials, simulated, names))
        return runs

    def decoders(self) -> list[Path]:
        return [path for _, path in self._numbered("decoder") if (path / RESULTS).is_file()]

    def priors(self) -> list[Path]:
        return [*self._priors, *sorted(self.path.glob("*prior*.pt"))]

    def origin(self, decoder: Path) -> Origin:
        """A decoder of this folder is trained again as it was. Any other is gone on from."""
        origin = Origin(init=decoder)
        if decoder.parent.resolve() in [path.resolve() for path in self.decoders()]:
            config = storage.read_json(decoder.with_name(RESULTS))["config"]
            paths = config["init"], config["transfer"]["prior"]
            origin = Origin(*(self.path / path if path else None for path in paths))
        if gone := [path for path in origin if path and not path.exists()]:
            raise InputError(
                f"The decoder started from {gone[0]}, which is gone. Put that back, or train anew "
                "in step 3."
            )
        return origin

    def train(self, names: Sequence[str], origin: Origin, left_out: Set[str]) -> Training:
        """Going on from a decoder takes only the runs that it has not learnt from."""
        runs = [run for run in self.recordings() if run.name in names]
        if origin.init:
            facts = SavedDecoder(origin.init).metadata
            if unticked := [name for name in facts["channels"] if name in left_out]:
                raise InputError(
                    "An update keeps the decoder's electrodes, and you have unticked "
                    f"{listing(unticked)}. Tick again in step 1, or train anew in step 3."
                )
            seen = set(facts["trained_on"])
            runs = [run for run in runs if seen.isdisjoint(sample_hashes([self.path / run.name]))]
        check_runs(runs)
        channels = None if origin.init else _kept_channels(runs, left_out)
        keys = keys_for([run.name for run in runs], channels, origin.prior, origin.init)
        return Training(keys, self._new("decoder", Path.mkdir)[0])
