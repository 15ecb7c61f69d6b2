"""A person's folder: its recordings, its decoders, what the user has chosen, and training."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from bcinet import storage
from bcinet.config.catalog import quoted
from bcinet.errors import InputError, listing, one_line
from bcinet.io.readers import sample_hashes
from bcinet.io.readers.brainvision import CUE, LiveRun
from bcinet.live import decoders, journal
from bcinet.live.decoders import DECODER, RECORD, Listed, Record
from bcinet.live.journal import CUED, End, Journal, claimed
from bcinet.live.recorder import MOST_MOVEMENTS, Recorder
from bcinet.live.sources import Facts
from bcinet.progress import note
from bcinet.self_paced.trigger import Tick
from bcinet.storage import migrate, staging
from bcinet.storage.filenames import RESULTS
from bcinet.storage.records import CommandScore, StoredResults
from bcinet.storage.staging import PATIENCE
from bcinet.trials.continuous import REST
from bcinet.trials.screening import flat_channels

_TICKS, _IN_USE, _COMMANDS = "ticks.json", "in_use.json", "commands.jsonl"
KINDS = ("electrodes", "runs")
# The seconds for which a file that is refused is tried again, while the stream waits.
_BRIEF_PATIENCE = 0.3
_TRAIN = "from bcinet.cli.train import main; main()"
_FEWEST_TRIALS = 4
_Made = TypeVar("_Made")


def _make(folder: Path) -> None:
    """EEG is personal, so other users of the machine cannot open a new folder."""
    folder.mkdir(0o700, parents=True, exist_ok=True)


def _store(path: Path, content: Mapping[str, Any]) -> None:
    # Writing then fails too, and says why.
    with suppress(OSError):
        _make(path.parent)
    with staging.staged_folder(path.parent, patience=_BRIEF_PATIENCE) as stage:
        storage.write_json(stage / path.name, content)


def _are_ticks(boxes: object) -> bool:
    return isinstance(boxes, dict) and all(isinstance(box, bool) for box in boxes.values())


class Ticks:
    """`of` has, for each of KINDS, the boxes that the user has changed, by name."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _TICKS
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
        _store(self._path, self.of)


class Recorded(NamedTuple):
    """`trials` counts the whole ones. An `interrupted` run is `lacking` the others of its plan."""

    name: str
    trials: dict[str, int]
    simulated: bool
    channels: list[str]
    kind: str = CUED
    interrupted: bool = False
    lacking: Sequence[str] = ()


def _recorded(header: Path) -> Recorded:
    run = LiveRun(header)
    trials = Counter(sorted(marker.text for marker in run.markers if marker.kind == CUE))
    # Without a journal, a crash shows only in a marker that was never cut back to the samples.
    is_open = any(marker.end > run.count for marker in run.markers)
    recorded = Recorded(header.name, trials, run.simulated, run.channels, interrupted=is_open)
    try:
        written = Journal.read(header)
    except (InputError, OSError):
        return recorded
    if ends := written.of(End):
        interrupted = ends[0].interrupted
    else:
        with claimed(header) as interrupted:
            pass
    lacking = list(written.heading.order) if interrupted else []
    for name in trials.elements():
        with suppress(ValueError):
            lacking.remove(name)
    return recorded._replace(kind=written.heading.kind, interrupted=interrupted, lacking=lacking)


class Origin(NamedTuple):
    """What a training starts from, besides the runs."""

    init: Path | None = None
    prior: Path | None = None


def _quoted(value: object) -> str:
    """As Hydra reads text, even where it looks like an interpolation."""
    return quoted(str(value)).replace("${", r"\${")


def _listed(values: Sequence[object]) -> str:
    return f"[{','.join(map(_quoted, values))}]"


def check_runs(runs: Sequence[Recorded]) -> None:
    """In the page's words, where bcinet-train would name its keys."""
    if not runs:
        raise InputError("There is no run to train on. Record one under Calibrate, and tick it.")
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
        raise InputError("Every electrode is left out. Tick some under Signal.")
    if not (kept := [name for name in ticked if all(name in run.channels for run in runs)]):
        raise InputError("These runs share no ticked electrode. Tick only the runs of one cap.")
    if lacking := [name for name in ticked if name not in kept]:
        note(f"Left out of training, since not every run has them: {listing(lacking)}.")
    return None if kept == every else kept


def _is_flat(header: Path, left_out: Set[str]) -> bool:
    """Whether none of a run's ticked electrodes ever changes."""
    run = LiveRun(header)
    ticked = [name not in left_out for name in run.channels]
    return any(ticked) and bool(
        flat_channels(run.signal()[:, :: 1 + run.count // 10_000])[ticked].all()
    )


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


def _remove_if_unfinished(decoder: Path) -> None:
    """A folder that holds nothing but hidden scratch."""
    with suppress(OSError):
        if all(path.name.startswith(".") for path in decoder.iterdir()):
            shutil.rmtree(decoder)


class Training:
    """bcinet-train, in a `process` of its own so that the signal flows on.

    It writes into `target`, beside which the recordings lie.
    """

    def __init__(self, keys: Sequence[str], target: Path) -> None:
        self.target, self._claim = target, ExitStack()
        self._claim.enter_context(claimed(target))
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
        self.stop()
        if self.process.returncode:
            # A traceback of Ctrl+C, or a note that came before a kill, is no cause.
            is_stopped = self.process.returncode != 1 or said.endswith("KeyboardInterrupt")
            last = "" if is_stopped else one_line(said.rpartition("\n")[2]).removeprefix("Error: ")
            raise InputError(last or "Training was stopped. Try it again.")

    def stop(self) -> None:
        """End it if it is still at work, and leave no folder unless it has written one."""
        self.process.terminate()
        self.process.wait()
        _remove_if_unfinished(self.target)
        self._claim.close()


class Folder:
    """It is made when there is something to keep."""

    def __init__(self, path: Path, priors: Sequence[Path] = ()) -> None:
        self.path, self._priors = path.absolute(), [prior.absolute() for prior in priors]

    def _numbered(self, kind: str, ending: str = "") -> list[tuple[int, Path]]:
        """Each path such as run-001.vhdr after its number, in their order."""
        pattern, paths = re.compile(rf"{kind}-(\d+)(\.\w+)?"), self.path.glob(f"{kind}-*{ending}")
        return sorted((int(m[1]), path) for path in paths if (m := pattern.fullmatch(path.name)))

    def _new(self, kind: str, make: Callable[[Path], _Made]) -> tuple[Path, _Made]:
        _make(self.path)
        number = max((number for number, _ in self._numbered(kind)), default=0)
        while True:
            number += 1
            # Another bcinet-live may share the folder.
            with suppress(FileExistsError):
                return (path := self.path / f"{kind}-{number:03}"), make(path)

    def new_recorder(self, facts: Facts, unit: str, speed: float, kind: str = "run") -> Recorder:
        return self._new(kind, lambda p: Recorder(p.with_suffix(".vhdr"), facts, unit, speed))[1]

    def recordings(self) -> list[Recorded]:
        """Those with a cue in them, and those that a crash cut off. No quiet run is among them."""
        runs = []
        for _, header in self._numbered("run", ".vhdr"):
            with suppress(InputError, OSError):
                runs.append(_recorded(header))
        return [run for run in runs if run.trials or run.interrupted]

    def journalled(self) -> list[Path]:
        """The header of each run that has a journal."""
        numbered = self._numbered("quiet", journal.SUFFIX) + self._numbered("run", journal.SUFFIX)
        return [path.with_suffix(".vhdr") for _, path in numbered]

    def log_command(self, decoder: str, tick: Tick, simulated: bool) -> None:
        """One that was given outside a run. The commands go on even if it cannot be stored."""
        line = {"format": migrate.current(_COMMANDS), "time": datetime.now().isoformat()}
        line |= {"decoder": decoder, "command": tick.command, "simulated": simulated}
        try:
            _make(self.path)
            with (self.path / _COMMANDS).open("a", encoding="utf-8") as file:
                print(json.dumps(line), file=file)
        except OSError as error:
            note(f"Commands are missing from {self.path / _COMMANDS}: {error.strerror}.")

    def decoders(self) -> list[Path]:
        """The damaged ones too."""
        paths, files = self._numbered("decoder"), (DECODER, RESULTS, RECORD)
        return [path for _, path in paths if any((path / name).is_file() for name in files)]

    def listed(self) -> list[Listed]:
        return decoders.listed(self.decoders())

    def choose(self, name: str) -> None:
        try:
            _store(self.path / _IN_USE, {"decoder": name})
        except InputError as error:
            note(f"After a restart, choose {name} again. {error}")

    def in_use(self) -> Listed | None:
        """The one that was chosen last, or else the newest that is sound."""
        sound, chosen = [entry for entry in self.listed() if not entry.damage], None
        with suppress(InputError, OSError):
            chosen = storage.read_json(self.path / _IN_USE).get("decoder")
        return max(reversed(sound), key=lambda entry: entry.name == chosen, default=None)

    def keep(self, save: Callable[[Path], object], record: Record) -> Path:
        """As the next decoder, whose file `save` writes."""
        target = self._new("decoder", Path.mkdir)[0]
        try:
            with claimed(target), staging.staged_folder(target, [RECORD], patience=PATIENCE) as new:
                save(new / DECODER)
                record.write(new)
        finally:
            _remove_if_unfinished(target)
        return target

    def holding(self, file: Path) -> Path:
        """Its folder here. One from elsewhere is copied in, since a replay must start from it."""
        held = [path for path in self.decoders() if (path / DECODER).is_file()]
        digest = storage.file_hash(file)
        for path in sorted(held, key=lambda path: not path.samefile(file.parent)):
            if storage.file_hash(path / DECODER) == digest:
                return path
        record = Record(origin="copied", made=datetime.fromtimestamp(file.stat().st_mtime))
        with suppress(InputError):
            if score := StoredResults.read(file.parent).commands:
                record.score = CommandScore(
                    **score.model_dump(include={*CommandScore.model_fields})
                )
        return self.keep(partial(shutil.copyfile, file), record)

    def tidy(self) -> None:
        """Remove the folders of decoders that a killed process never wrote."""
        for path in {path for _, path in self._numbered("decoder")} - set(self.decoders()):
            with claimed(path) as is_free:
                if is_free:
                    _remove_if_unfinished(path)

    def priors(self) -> list[Path]:
        return [*self._priors, *sorted(self.path.glob("*prior*.pt"))]

    def origin(self, decoder: Path) -> Origin:
        """One of this folder's is trained again as its lineage began. Any other is gone on from."""
        entries = {entry.name: entry for entry in self.listed()}
        first = next((e for e in entries.values() if e.file.resolve() == decoder.resolve()), None)
        while first and first.parent in entries:
            first = entries.pop(first.parent)
        origin = Origin()
        if not first or first.origin == "copied":
            origin = Origin(init=first.file if first else decoder)
        elif (results := first.file.with_name(RESULTS)).exists():
            config = storage.read_json(results)["config"]
            paths = config["init"], config["transfer"]["prior"]
            origin = Origin(*(self.path / path if path else None for path in paths))
        if gone := [path for path in origin if path and not path.exists()]:
            raise InputError(
                f"The decoder started from {gone[0]}, which is gone. Put that back, or train anew "
                "under Train."
            )
        return origin

    def unseen(self, decoder: Path) -> list[str]:
        """The runs with a whole trial that a decoder has not learnt from."""
        seen = set(decoders.metadata_of(decoder)["trained_on"])
        names = [run.name for run in self.recordings() if run.trials]
        return [name for name in names if seen.isdisjoint(sample_hashes([self.path / name]))]

    def train(self, names: Sequence[str], origin: Origin, left_out: Set[str]) -> Training:
        """Going on from a decoder takes only the runs that it has not learnt from."""
        runs = [run for run in self.recordings() if run.name in names and run.trials]
        if origin.init:
            read = decoders.metadata_of(origin.init)["channels"]
            if unticked := [name for name in read if name in left_out]:
                raise InputError(
                    "An update keeps the decoder's electrodes, and you have unticked "
                    f"{listing(unticked)}. Tick again under Signal, or train anew under Train."
                )
            unseen = self.unseen(origin.init)
            runs = [run for run in runs if run.name in unseen]
        check_runs(runs)
        if flat := [run.name for run in runs if _is_flat(self.path / run.name, left_out)]:
            raise InputError(
                f"Every channel is flat in {listing(flat)}. Untick that, and check the cap and the "
                "amplifier before you record again."
            )
        channels = None if origin.init else _kept_channels(runs, left_out)
        keys = keys_for([run.name for run in runs], channels, origin.prior, origin.init)
        return Training(keys, self._new("decoder", Path.mkdir)[0])


def earlier_folders() -> list[Path]:
    """The people's folders in the working folder and in its outputs, the last used first."""
    used: dict[Path, float] = {}
    for pattern in ("*/run-*.vhdr", "*/quiet-*.vhdr"):
        for header in (*Path().glob(pattern), *Path("outputs").glob(pattern)):
            with suppress(InputError, OSError):
                if header.parent not in used and LiveRun(header).is_signed:
                    paths = header.parent.glob("[!.]*")
                    used[header.parent] = max(path.stat().st_mtime for path in paths)
    return sorted(used, key=used.__getitem__, reverse=True)
