"""Which electrodes and runs the user has ticked for training. The folder keeps them."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from bcinet import staging, storage
from bcinet.errors import InputError

FILE, KINDS = "ticks.json", ("electrodes", "runs")


def _are_ticks(found: Any) -> bool:
    return isinstance(found, dict) and all(isinstance(own, bool) for own in found.values())


class Ticks:
    """`of` has, for each of KINDS, the boxes that the user has changed, by name."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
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
        if (found := self._stored()) is None:
            raise InputError(f"{self._path} is damaged. Untick any bad electrodes and runs again.")
        self.of = found

    def change(self, kind: str, name: str, is_ticked: bool) -> None:
        self.of = self.of | {kind: self.of[kind] | {name: is_ticked}}
        if self._path.is_file() and self._stored() is None:
            staging.keep_aside(self._path)
        with staging.staged_folder(self._path.parent) as stage:
            storage.write_json(stage / FILE, self.of)
