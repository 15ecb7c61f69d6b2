"""What a run is asked to do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bcinet import progress, terminal
from bcinet.config import RunSpec, arguments
from bcinet.config.data_sets import open_data_set, with_data_set
from bcinet.config.spec import AXES, Validation
from bcinet.datasets.base import DataSet
from bcinet.deploy.export import check_exporters
from bcinet.errors import listing
from bcinet.pipeline.build import with_implied_keys
from bcinet.pipeline.checks import check, unused_keys
from bcinet.pipeline.search_space import search_axes
from bcinet.transfer.keys import group_for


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


def _unused(spec: RunSpec, typed: Sequence[str]) -> tuple[str, ...]:
    """The typed keys that have no effect. They are noted, as are those that a search replaces."""

    axes = search_axes(spec)
    variants = [
        spec.with_keys({key: value})
        for key in ("head", *(spec.search.other or ()))
        for value in axes.get(key, ())
    ]
    unused = set.intersection(*map(unused_keys, variants or [spec]))
    unused |= {f"search.{name}" for name, key in AXES.items() if key in unused}
    if not axes:
        unused |= {"search.stages", "search.folds", "search.memory_mb"}
    if spec.search.method != "ga":
        unused |= {"search.population", "search.generations", "search.proxy"}
    if "preprocess.n_stationary" in axes:
        unused -= {"preprocess.restarts"}
    if "epochs" in axes:
        unused |= {"optimizer.patience", "optimizer.validation"}
    # A genetic search chooses among the channels of the region that is given.
    replaced = set(axes) - unused - ({"region"} if spec.search.method == "ga" else set())
    if searched := [key for key in typed if key in replaced]:
        progress.note(f"The search chooses {listing(searched)}, in place of the value given.")
    if ignored := [key for key in typed if ".".join(key.split(".")[:2]) in unused]:
        progress.note(f"No effect on the chosen parts: {listing(ignored)}.")
    return tuple(ignored)


def _command(overrides: Sequence[str], spec: RunSpec) -> str:
    subject, chosen = spec.subject or "", spec.keys.choices["dataset"]
    pinned = [
        f"dataset={spec.dataset.name if chosen == 'auto' else chosen}",
        f"subject={subject if subject.isalnum() else arguments.quoted(subject)}",
    ]
    rest = [
        override
        for override in overrides
        if arguments.key_of(override) not in ("dataset", "subject")
    ]
    return terminal.shell_command(["bcinet-train", *pinned, *rest])


def checked(spec: RunSpec) -> RunSpec:
    """Everything that can be refused before any data is read."""
    spec = with_data_set(with_implied_keys(spec))
    check(spec)
    check_exporters(spec.export)
    return spec


def request_for(spec: RunSpec) -> Request:
    notes: list[str] = []
    with progress.collected(notes):
        spec = checked(spec)
        data_set = open_data_set(spec)
        typed = tuple(map(arguments.key_of, spec.overrides))
        unused = _unused(spec, typed)
        subject = data_set.resolve(spec.subject)
        spec = spec.with_keys({"subject": subject})
        spec = spec.bound(people=spec.people or group_for(spec, data_set, subject))
    assert spec.folder
    sweep = spec.membership
    return Request(
        *(
            spec,
            data_set,
            spec.folder,
            _command(spec.overrides, spec),
            typed,
            unused,
            spec.validation,
        ),
        *(sweep.check if sweep else lambda: None, sweep.inputs if sweep else None, notes),
    )
