"""A sweep's jobs, each of which is a spec, and their groups, each of which one process runs."""

import contextlib
import gc
import hashlib
import json
import os
import re
import sys
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from bcinet import progress, terminal
from bcinet.config import RunSpec, compose
from bcinet.config.data_sets import choose_name, open_data_set
from bcinet.errors import InputError
from bcinet.storage import filenames, ownership, staging
from bcinet.storage.records import Cell, Failure, RunRecords, StoredResults

if TYPE_CHECKING:
    import torch

    from bcinet.runs.results import Results

# Jobs by their numbers.
Group = dict[int, RunSpec]
# A larger group would take more memory, and gain little more.
_MOST_JOBS = 48
_OF_DATA = ("dataset", "data_dir", "subject", "protocol")
_OF_HEADS = ("head", "hidden", "optimizer", "epochs", "seed")
# The fields of a job's results that reach the process that planned it.
_FACTS = (
    *("dataset", "subject", "protocol", "accuracy", "accuracy_interval", "chance", "chance_limit"),
    *("kappa", "roc_auc", "n_train", "n_test", "validation_accuracy", "seconds", "warnings"),
    *("adapted", "accuracy_frozen", "confidence"),
)


class Superseded(BaseException):
    """Another sweep has taken over the folder. It is no job's failure, so none may record it."""


@dataclass(frozen=True)
class Member:
    """What a job knows of its sweep, as its spec's `membership`.

    `inputs` are the files that any of the jobs start from. The latest sweep into a folder leaves
    its `name` in the file `owner`, since a launcher's tasks outlive a killed command and its lock.
    """

    inputs: tuple[Path, ...] = ()
    owner: Path | None = None
    name: str = ""

    def check(self) -> None:
        with contextlib.suppress(OSError):
            if self.owner and self.owner.read_text(encoding="ascii") != self.name:
                raise Superseded


class Refused(NamedTuple):
    """A job whose keys give no spec."""

    config: Mapping[str, Any]
    overrides: tuple[str, ...]
    folder: Path | None
    error: Exception


class Ending(NamedTuple):
    """How a job ended, as plain data. One that lacks a file has both scores and an `error`.

    A job without a folder has `kept` what the sweep's page would have read there.
    """

    facts: dict[str, Any]
    title: str
    error: str | None = None
    taken: str = ""
    reused: bool = False
    kept: tuple[StoredResults, list[Cell]] | None = None

    @property
    def is_scored(self) -> bool:
        return "accuracy" in self.facts


# Each job's number as it ends, with its ending, or with the error for which it has none.
Replies = Iterator[tuple[int, Ending | Exception]]


def _scored(results: "Results", spec: RunSpec) -> Ending:
    from bcinet.runs.results import without_decoder

    if error := results.why_unwritten:
        error += f" Its accuracy of {results.accuracy:.1%} and its other files are kept."
    facts = {name: getattr(results, name) for name in _FACTS}
    kept = None if spec.folder else without_decoder(results)
    title, taken = terminal.title(results), terminal.taken(results)
    return Ending(facts, title, error, taken, results.reused, kept)


def _identity(job: RunSpec | Refused) -> dict[str, Any]:
    """The data set and subject that a failed job was for, as far as its keys can be read."""
    config = job.config
    facts = {"dataset": config["dataset"]["name"], "subject": str(config["subject"] or "first")}
    keys = {key: config[key] for key in ("dataset", "data_dir", "download", "subject")}
    with contextlib.suppress(InputError):
        spec = job if isinstance(job, RunSpec) else compose(keys)
        facts["dataset"] = choose_name(spec)
        facts["subject"] = open_data_set(spec).resolve(spec.subject)
    return facts


def failed(job: RunSpec | Refused, error: Exception) -> Ending:
    """Leave a record for the summary, unless it cannot be written, or its name is taken."""
    if isinstance(job, RunSpec) and job.membership:
        job.membership.check()
    facts, message, folder = _identity(job), terminal.explain(error), job.folder
    trace = None if isinstance(error, InputError) else "".join(traceback.format_exception(error))
    if folder and (
        ownership.has_failure(folder) or not os.path.lexists(folder / filenames.FAILURE)
    ):
        with contextlib.suppress(InputError), staging.staged_folder(folder) as stage:
            Failure(**facts, error=message, traceback=trace, config=dict(job.config)).write(stage)
    return Ending(facts, f"{facts['dataset']}, subject {facts['subject']}", message)


def import_libraries(module: str = "bcinet.runs.runner") -> None:
    """Libraries make a great many objects that stay, and searching them for garbage takes seconds.

    Frozen, they are not searched when the process ends either, and forks keep sharing their pages.
    """
    if "torch" in sys.modules or not gc.isenabled():
        import_module(module)
        return
    gc.disable()
    try:
        import_module(module)
    finally:
        gc.freeze()
        gc.enable()


class NeedsGpu(Exception):
    """The reply of a job that was not run, since it has to wait for its turn on a GPU."""


def run_group(group: Group, use_gpu: bool = True, shares_cores: bool = False) -> Replies:
    """Run jobs that may share their work, on one thread if other processes are doing the same."""
    import_libraries()
    from bcinet.devices import one_thread
    from bcinet.runs.runner import run_many

    def on_device(device: "torch.device") -> None:
        if device.type != "cpu" and not use_gpu:
            raise NeedsGpu

    numbers = list(group)
    with staging.syncing_together(), one_thread(shares_cores):
        for position, end in run_many(list(group.values()), on_device=on_device):
            number = numbers[position]
            if isinstance(end, NeedsGpu):
                yield number, end
            elif isinstance(end, Exception):
                yield number, failed(group[number], end)
            else:
                yield number, _scored(end, group[number])


def add_page(folder: Path) -> None:
    """Give a finished run its page, unless it has a whole one."""
    if ownership.are_intact(folder, page=True):
        return
    from bcinet.report.run import run_page

    results = StoredResults.read(folder)
    if filenames.DIAGNOSTICS in results.unwritten:
        return
    with ownership.replacing(folder, filenames.PAGE_FILES, resuming=True) as stage:
        run_page(RunRecords.read(folder, results)).write(stage)
        results.files = sorted({*results.files, filenames.PAGE})
        results.write(stage)


def draw_pages(group: Group) -> Iterator[tuple[int, InputError | None]]:
    with staging.syncing_together():
        for number, spec in group.items():
            assert spec.folder
            try:
                add_page(spec.folder)
                yield number, None
            except Exception as error:
                yield number, InputError(terminal.explain(error))


def starts_from(spec: RunSpec) -> list[Path]:
    """Its stored decoder or prior, which another job's folder may hold."""
    named = {"decoder.pt": spec.init, "prior.pt": spec.transfer.prior}
    paths = {name: Path(path).expanduser().absolute() for name, path in named.items() if path}
    return [path / name if path.is_dir() else path for name, path in paths.items()]


def is_for_all(spec: RunSpec) -> bool:
    return str(spec.subject).lower() == "all"


def _folder_names(subjects: Sequence[str]) -> list[str]:
    """Names that stay distinct without the characters, and the cases, that file systems lack."""
    names = ["subject_" + re.sub(r'[\\/:*?"<>|]', "_", subject) for subject in subjects]
    counts = Counter(name.casefold() for name in names)
    return [
        name
        if counts[name.casefold()] == 1
        else f"{name}-{hashlib.sha256(subject.encode(errors='replace')).hexdigest()[:6]}"
        for name, subject in zip(names, subjects, strict=True)
    ]


def by_subject(spec: RunSpec) -> list[RunSpec]:
    """A job for each subject of the data set, in a folder under this job's."""
    subjects, folder = open_data_set(spec).available_subjects(), spec.folder
    if folder:
        ownership.clear_failure(folder)
    return [
        spec.with_keys({"subject": subject}).bound(folder=folder and folder / name)
        for subject, name in zip(subjects, _folder_names(subjects), strict=True)
    ]


def _grouped(jobs: Group, by_key: Callable[[str], bool]) -> list[Group]:
    """The jobs that agree in each of the keys that `by_key` accepts."""
    groups: dict[str, Group] = defaultdict(dict)
    for number, spec in jobs.items():
        values = [value for key, value in spec.config.items() if by_key(key)]
        groups[json.dumps(values, default=str)][number] = spec
    return list(groups.values())


def by_data(jobs: Group) -> list[Group]:
    return _grouped(jobs, lambda key: key in _OF_DATA)


def first(group: Group) -> RunSpec:
    return next(iter(group.values()))


def fetch_inputs(jobs: Group) -> None:
    """Download what is missing, so that no two workers do. Any error is left for the job."""
    for spec in map(first, by_data(jobs)):
        with contextlib.suppress(Exception):
            if spec.download and (data_set := open_data_set(spec)).download:
                data_set.inputs(data_set.resolve(spec.subject))


def split(group: Group, parts: int) -> list[Group]:
    jobs, edges = list(group.items()), (len(group) * part // parts for part in range(parts + 1))
    return [dict(jobs[start:stop]) for start, stop in pairwise(edges)]


def check(jobs: Group) -> None:
    """Raise what would refuse a job before it reads its trials."""
    import_libraries()
    from bcinet.devices import one_thread
    from bcinet.runs.runner import checked

    for alike in _grouped(jobs, lambda key: key != "subject"):
        with progress.muted(), one_thread():
            checked(first(alike))


def _fitted_alone(jobs: Group) -> set[int]:
    """The engine is asked once for all the subjects. A job that it cannot judge fails quickly."""
    import_libraries()
    from bcinet.devices import one_thread
    from bcinet.runs.runner import shares_work

    alone: set[int] = set()
    for alike in _grouped(jobs, lambda key: key != "subject"):
        # A fork cannot use the threads that its parent has used.
        with contextlib.suppress(Exception), progress.muted(), one_thread():
            if not shares_work(first(alike)):
                alone.update(alike)
    return alone


def make_groups(jobs: Group, workers: int = 1) -> list[Group]:
    """The jobs by their data, with those that differ only in their heads side by side.

    A job that the engine fits alone is a group, which any free worker may take. The last groups
    are halved until every one of the `workers` gets as many.
    """
    alone, groups = _fitted_alone(jobs), []
    for on_data in by_data(jobs):
        shared = {number: spec for number, spec in on_data.items() if number not in alone}
        fronts = _grouped(shared, lambda key: key not in _OF_HEADS)
        if shared := {number: spec for front in fronts for number, spec in front.items()}:
            groups += split(shared, -(-len(shared) // _MOST_JOBS))
        groups += [{number: spec} for number, spec in on_data.items() if number in alone]
    while len(groups) % workers and len(groups) < len(jobs):
        largest = max(reversed(range(len(groups))), key=lambda index: len(groups[index]))
        groups[largest : largest + 1] = split(groups[largest], 2)
    return groups
