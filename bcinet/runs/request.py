"""What a run is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from bcinet.config import RunSpec
from bcinet.datasets.base import DataSet

# Whether a run also scores itself on its training trials alone, and whether it fails if it cannot.
Validation = Literal["required", "optional"] | None


@dataclass(frozen=True)
class Request:
    """The settings name one subject. `unused_keys` are those `typed_keys` that have no effect.

    `before_writing` raises if the folder is no longer the run's to write. A job of a sweep has the
    files that the sweep's jobs start from in `sweep_inputs`. `notes` gathers the run's notes.
    """

    spec: RunSpec
    data_set: DataSet
    folder: Path
    command: str
    typed_keys: tuple[str, ...]
    unused_keys: tuple[str, ...]
    validation: Validation
    before_writing: Callable[[], None]
    sweep_inputs: tuple[Path, ...] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def subject(self) -> str:
        assert self.spec.subject is not None
        return self.spec.subject
