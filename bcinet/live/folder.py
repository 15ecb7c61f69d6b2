"""The page's own folder, which holds its recordings and decoders, and is all that it writes to."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from bcinet.data.readers import calibration
from bcinet.live.recorder import Recorder
from bcinet.live.sources.base import Facts
from bcinet.report.stored import RESULTS
from bcinet.storage import read_json

RUN, DECODER = "run", "decoder"
_CUE = re.compile(rf"^Mk\d+={calibration.CUE},([^,]*),", re.M)
_CHANNEL = re.compile(r"^Ch\d+=([^,]*),", re.M)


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


def _number(path: Path, kind: str) -> int:
    found = re.fullmatch(rf"{kind}-(\d+)(\.\w+)?", path.name)
    return int(found[1]) if found else 0


class Folder:
    """It is made when there is something to keep."""

    def __init__(self, path: Path, priors: Sequence[Path] = ()) -> None:
        self.path, self._priors = path.absolute(), [prior.absolute() for prior in priors]

    def _numbered(self, kind: str, ending: str = "") -> list[Path]:
        found = [path for path in self.path.glob(f"{kind}-*{ending}") if _number(path, kind)]
        return sorted(found, key=lambda path: _number(path, kind))

    def _new_names(self, kind: str) -> Iterator[Path]:
        self.path.mkdir(parents=True, exist_ok=True)
        last = max((_number(path, kind) for path in self._numbered(kind)), default=0)
        return (self.path / f"{kind}-{number:03}" for number in count(last + 1))

    def new_recorder(self, facts: Facts, unit: str, speed: float) -> Recorder:
        names = self._new_names(RUN)
        while True:
            # Another bcinet-live may share the folder.
            with suppress(FileExistsError):
                return Recorder(next(names).with_suffix(".vhdr"), facts, unit, speed)

    def new_decoder(self) -> Path:
        names = self._new_names(DECODER)
        while True:
            with suppress(FileExistsError):
                (path := next(names)).mkdir()
                return path

    def recordings(self) -> list[Recorded]:
        """Those with a cue in them."""
        found = []
        for header in self._numbered(RUN, ".vhdr"):
            with suppress(OSError):
                markers = header.with_suffix(".vmrk").read_text("utf-8", "replace")
                if trials := Counter(sorted(_fields(_CUE, markers))):
                    text = header.read_text("utf-8", "replace")
                    simulated, names = calibration.is_simulated(text), _fields(_CHANNEL, text)
                    found.append(Recorded(header.name, trials, simulated, names))
        return found

    def decoders(self) -> list[Path]:
        return [path for path in self._numbered(DECODER) if (path / RESULTS).is_file()]

    def priors(self) -> list[Path]:
        return [*self._priors, *sorted(self.path.glob("*prior*.pt"))]

    def origin(self, decoder: Path) -> Origin:
        """A decoder of this folder is trained again as it was. Any other is gone on from."""
        if decoder.parent.resolve() not in [path.resolve() for path in self.decoders()]:
            return Origin(init=decoder)
        config = read_json(decoder.with_name(RESULTS))["config"]
        paths = config["init"], config["transfer"]["prior"]
        return Origin(*(self.path / path if path else None for path in paths))
