"""What a run is asked to do."""

from dataclasses import dataclass
from pathlib import Path

from bcinet.config import Settings
from bcinet.data.sets.base import DataSet


@dataclass(frozen=True)
class Request:
    """The settings name one subject. `unused_keys` were given, and have no effect.

    With `validate`, the run also scores itself on its training trials alone.
    """

    settings: Settings
    data_set: DataSet
    folder: Path
    command: str
    unused_keys: tuple[str, ...] = ()
    validate: bool = False

    @property
    def subject(self) -> str:
        assert self.settings.subject is not None
        return self.settings.subject
