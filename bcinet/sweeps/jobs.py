"""A sweep's jobs, and their groups, each of which one process runs together."""

import contextlib
import gc
import hashlib
import json
import os
import re
import sys
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bcinet import storage, terminal
from bcinet.config import RunSpec, compose
from bcinet.config.catalog import Config
from bcinet.config.composition import Keys
from bcinet.config.data_sets import choose_name, open_data_set
from bcinet.config.spec import Validation
from bcinet.errors import InputError, counted, listing
from bcinet.storage import filenames, ownership, staging


class Superseded(BaseException):
    """Another sweep has taken over the folder. It is no job's failure, so none may record it."""


class Owner(NamedTuple):
    """The file in which the latest sweep into a folder leaves its name.

    A launcher's tasks outlive a killed command, and its lock with it.
    """

    path: Path
    name: str


@dataclass(frozen=True)
class Job:
    """`label` and `swept`, the keys that tell it from the other jobs, are for its line.

    A job of a sweep has the files that any of the sweep's jobs start from in `sweep_inputs`.
    """

    keys: Keys
    overrides: tuple[str, ...]
    folder: Path
    label: str = ""
    swept: str = ""
    validation: Validation = None
    owner: Owner | None = None
    sweep_inputs: tuple[Path, ...] | None = None

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.sweep_inputs or ()

    def spec(self) -> RunSpec:
        return self.keys.spec().bound(
            folder=self.folder,
            overrides=self.overrides,
            validation=self.validation,
            membership=None if self.sweep_inputs is None else self,
        )

    def check(self) -> None:
        with contextlib.suppress(OSError):
            if self.owner and self.owner.path.read_text(encoding="ascii") != self.owner.name:
                raise Superseded


class Ending(NamedTuple):
    """How a job ended: with an `error`, with the scores to show and to return, or with both.

    A job that was `scored` has an error if it lacks a file, such as an export.
    """

    error: str | None = None
    title: str = ""
    accuracy: float = 0.0
    validation_accuracy: float | None = None
    reused: bool = False
    seconds: float = 0.0
    scored: bool = False
    taken: str = ""

    @classmethod
    def of(cls, results: dict[str, Any], reused: bool) -> "Ending":
        scores = results["accuracy"], results["validation_accuracy"]
        if error := filenames.why_unwritten(results):
            error += f" Its accuracy of {results['accuracy']:.1%} and its other files are kept."
        return cls(error, title(results), *scores, reused, results["seconds"], True, taken(results))

    @classmethod
    def of_failure(cls, record: dict[str, Any]) -> "Ending":
        return cls(record["error"], f"{record['dataset']}, subject {record['subject']}")


def taken(results: dict[str, Any]) -> str:
    own = results["taken"]
    names = own["channels"]
    lines = [f"Took {counted(len(names), 'channel')} at {own['sfreq']:g} Hz: {listing(names, 64)}"]
    lines += [f"{part.capitalize()}: {sizes}" for part, sizes in filenames.class_sizes(own).items()]
    return "\n".join(lines)


def title(results: dict[str, Any]) -> str:
    marks = " (SIMULATED)" * results["simulated"] + ", adapted" * results["adapted"]
    return f"{results['dataset']}, subject {results['subject']}, {results['protocol']}{marks}"


def import_libraries() -> None:
    """They make a great many objects that stay, and searching those for garbage takes seconds."""
    quiet = "torch" not in sys.modules and gc.isenabled()
    if quiet:
        gc.disable()
    try:
        import_module("bcinet.runs.runner")
    finally:
        if quiet:
            gc.freeze()
            gc.enable()


def starts_from(job: Job) -> list[Path]:
    """Its stored decoder or prior, which another job's folder may hold."""
    config = job.keys.config()
    transfer = config["transfer"] if isinstance(config["transfer"], dict) else {}
    named = {"decoder.pt": config["init"], "prior.pt": transfer.get("prior")}
    paths = {name: Path(str(path)).expanduser().absolute() for name, path in named.items() if path}
    return [path / name if path.is_dir() else path for name, path in paths.items()]


def is_for_all(job: Job) -> bool:
    return str(job.keys.given.get("subject")).lower() == "all"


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


def by_subject(job: Job) -> list[Job]:
    """A job for each subject of the data set, in a folder under this job's."""
    subjects = open_data_set(job.keys.spec()).available_subjects()
    ownership.clear_failure(job.folder)
    return [
        replace(
            job,
            keys=job.keys.changed({"subject": subject}),
            folder=job.folder / name,
            label=f"{job.label}[{number + 1}/{len(subjects)}]",
        )
        for number, (subject, name) in enumerate(
            zip(subjects, _folder_names(subjects), strict=True)
        )
    ]


def fetch_inputs(job: Job) -> None:
    """Download what is missing, so that no two workers do. Any error is left for the job."""
    with contextlib.suppress(Exception):
        spec = job.keys.spec()
        if (data_set := open_data_set(spec)).download:
            data_set.inputs(data_set.resolve(spec.subject))


def _identity(config: dict[str, Any]) -> dict[str, str]:
    """The data set and subject that a failed job was for, as far as its keys can be read."""
    found = {"dataset": config["dataset"]["name"], "subject": str(config["subject"] or "first")}
    with contextlib.suppress(InputError):
        spec = compose({k: config[k] for k in ("dataset", "data_dir", "download", "subject")})
        found["dataset"] = choose_name(spec)
        found["subject"] = open_data_set(spec).resolve(spec.subject)
    return found


def failed(job: Job, error: Exception) -> Ending:
    """Leave a record for the summary, unless it cannot be written, or its name is taken."""
    job.check()
    config, message = job.keys.config(), terminal.explain(error)
    trace = None if isinstance(error, InputError) else "".join(traceback.format_exception(error))
    record = {**_identity(config), "error": message, "traceback": trace, "config": config}
    if ownership.has_failure(job.folder) or not os.path.lexists(job.folder / filenames.FAILURE):
        with contextlib.suppress(InputError), staging.staged_folder(job.folder) as stage:
            storage.write_json(stage / filenames.FAILURE, record)
    return Ending.of_failure(record)


def run_group(jobs: Sequence[Job]) -> Iterator[tuple[int, Ending]]:
    """Run jobs that may share their work. Yields each one's position as it ends."""
    requests = {}
    for number, job in enumerate(jobs):
        try:
            requests[number] = job.spec()
        except Exception as error:
            yield number, failed(job, error)
    if not requests:
        return
    import_libraries()
    from bcinet.runs.runner import run_many

    with staging.syncing_together():
        numbers = list(requests)
        for position, end in run_many(list(requests.values())):
            number = numbers[position]
            ending = failed(jobs[number], end) if isinstance(end, Exception) else Ending.of(*end)
            yield number, ending


def add_page(folder: Path) -> None:
    """Give a finished run its page, unless it has a whole one."""
    if ownership.are_intact(folder, page=True):
        return
    from bcinet.report.run.page import write_run_page

    results = storage.read_json(folder / filenames.RESULTS)
    if filenames.DIAGNOSTICS in results.get("unwritten", ()):
        return
    with ownership.replacing(folder, filenames.PAGE_FILES, resuming=True) as stage:
        write_run_page(results, folder, stage)
        results["files"] = sorted({*results["files"], filenames.PAGE})
        storage.write_json(stage / filenames.RESULTS, results)


def draw_pages(jobs: Sequence[Job]) -> Iterator[tuple[int, str | None]]:
    """Yields each job's position, and any error."""
    with staging.syncing_together():
        for number, job in enumerate(jobs):
            try:
                add_page(job.folder)
                yield number, None
            except Exception as error:
                yield number, terminal.explain(error)


# A larger group would take more memory, and gain little more.
_MOST_JOBS = 48
_OF_DATA = ("dataset", "data_dir", "subject", "protocol")
_SEARCH_OPTIONS = ("name", "method", "population", "generations", "proxy", "folds", "memory_mb")
_OF_HEADS = ("head", "hidden", "optimizer", "epochs", "seed")


def trains_on_signals(config: Config) -> bool:
    model = config["model"]
    is_network = isinstance(model, dict) and model.get("_target_")
    return bool(is_network or config["finetune"] or config["init"])


def transfers(config: Config) -> bool:
    own = config["transfer"] if isinstance(config["transfer"], dict) else {}
    return bool(own.get("name") == "others" or own.get("files") or own.get("prior"))


def is_search(config: Config) -> bool:
    search = config["search"] if isinstance(config["search"], dict) else {}
    axes = [value for key, value in search.items() if key not in _SEARCH_OPTIONS]
    return search.get("method") == "ga" or any(axes)


def _shares_work(config: Config) -> bool:
    """A guess that needs no torch. A wrong one costs time, and changes no result."""
    alone = trains_on_signals(config) or is_search(config)
    return not (alone or config["ensemble"] or config["calibrate"] or transfers(config))


def _text(value: Any) -> str:
    return json.dumps(value, default=str)


def _split(group: list[int], parts: int) -> list[list[int]]:
    edges = [len(group) * part // parts for part in range(parts + 1)]
    return [group[start:stop] for start, stop in pairwise(edges)]


def make_groups(jobs: Sequence[Job], workers: int = 1) -> list[list[int]]:
    """The jobs' positions, by their data. Within a group, those with one front lie side by side.

    The last groups are halved until every one of the `workers` gets as many.
    """
    by_data: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    alone: dict[str, list[list[int]]] = defaultdict(list)
    for number, job in enumerate(jobs):
        config = job.keys.config()
        data = _text([config[key] for key in _OF_DATA])
        fronts = by_data[data]
        if _shares_work(config):
            front = [value for key, value in config.items() if key not in _OF_HEADS]
            fronts[_text(front)].append(number)
        else:
            alone[data].append([number])
    groups = []
    for data, fronts in by_data.items():
        if together := [number for numbers in fronts.values() for number in numbers]:
            groups += _split(together, -(-len(together) // _MOST_JOBS))
        groups += alone[data]
    while len(groups) % max(workers, 1) and len(groups) < len(jobs):
        largest = max(reversed(range(len(groups))), key=lambda index: len(groups[index]))
        groups[largest : largest + 1] = _split(groups[largest], 2)
    return groups
