"""The page's own folder: its recordings, its decoders, and what the user has ticked."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from bcinet import storage
from bcinet.errors import InputError
from bcinet.io.readers import brainvision
from bcinet.live.recorder import Recorder
from bcinet.live.sources import Facts
from bcinet.storage import staging
from bcinet.storage.filenames import RESULTS

_FILE, KINDS = "ticks.json", ("electrodes", "runs")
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

    def new_decoder(self) -> Path:
        return self._new("decoder", Path.mkdir)[0]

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
        if decoder.parent.resolve() not in [path.resolve() for path in self.decoders()]:
            return Origin(init=decoder)
        config = storage.read_json(decoder.with_name(RESULTS))["config"]
        paths = config["init"], config["transfer"]["prior"]
        return Origin(*(self.path / path if path else None for path in paths))
