"""Training and scoring runs. Those on the same trials share their work, and each fails alone."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, starmap
from typing import Any

import torch

from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set, with_data_set
from bcinet.datasets import base
from bcinet.deploy import export
from bcinet.errors import InputError, in_words
from bcinet.evaluation.partition import (
    FINAL,
    Outcome,
    Partition,
    evaluate,
    fit_names,
    outcome_of,
    partition_key,
    prepare,
    validation_accuracy,
)
from bcinet.pipeline.build import build_decoder, build_protocol, with_implied_keys
from bcinet.pipeline.checks import check, note_unused_keys
from bcinet.pipeline.engine import batching, fit_many
from bcinet.pipeline.search_space import placed, search_axes, search_space
from bcinet.progress import Noted, collected, note
from bcinet.runs import files, logs, reuse, steps
from bcinet.runs.files import Scored
from bcinet.runs.results import Results, as_asked, check_complete, results_of, typed_keys
from bcinet.transfer.keys import group_for
from bcinet.transfer.resting import WithRest
from bcinet.trials.folds import Fold

# A spec's position, and how its run ended.
_Ended = tuple[int, Results | Exception]


@dataclass(eq=False)
class _Job:
    """One run under way. `facts` are the fields of its results that are known before the training.

    `end` is None until the run has its results or has failed.
    """

    number: int
    spec: RunSpec
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    end: Results | Exception | None = None
    spent: float = 0.0
    _since: float = 0.0

    @contextmanager
    def turn(self) -> Iterator[None]:
        """The notes, the time and any error of this work are the job's."""
        self._since = time.perf_counter()
        try:
            with collected(self.notes):
                yield
        except Exception as error:
            self.end = error
        self.spent = self.seconds

    @property
    def seconds(self) -> float:
        """The time that it has taken, as of now within its turn."""
        return self.spent + time.perf_counter() - self._since


def _end_log(job: _Job) -> None:
    if not (log := job.spec.log):
        return
    results = job.end if isinstance(job.end, Results) else None
    status = "success" if results and not results.why_unwritten else "failed"
    with collected(job.notes):
        log.end(logs.scores(results) if results else {}, status)


def _ended(jobs: list[_Job]) -> Iterator[_Ended]:
    """Takes those that have ended out of the list."""
    for job in list(jobs):
        if job.end is not None:
            jobs.remove(job)
            _end_log(job)
            yield job.number, job.end


def checked(spec: RunSpec) -> RunSpec:
    """Refuse all that can be refused before any data is read."""
    spec = with_data_set(with_implied_keys(logs.with_log(spec)))
    check(spec)
    export.check_formats(spec.export)
    return spec


def _describe(job: _Job, config: dict[str, Any]) -> None:
    """What the logger will be told of the run, unless more is known before its first record."""
    if job.spec.log:
        job.spec.log.hyperparameters = logs.hyperparameters(config)


def _start(job: _Job, shares_logger: bool) -> None:
    """Gives the spec its logger, its subject, and the people to transfer from."""
    job.spec = logs.with_log(job.spec, shares_logger)
    if job.spec.log:
        _describe(job, as_asked(job.spec)["config"])
    spec = checked(job.spec)
    unused = note_unused_keys(spec, typed_keys(spec), search_axes(spec))
    data_set = open_data_set(spec)
    subject = data_set.resolve(spec.subject)
    spec = spec.with_keys({"subject": subject})
    people = spec.people or group_for(spec, data_set, subject)
    job.spec = spec.bound(people=WithRest(**vars(people)) if people and spec.self_paced else people)
    job.facts = as_asked(job.spec) | {"unused_keys": list(unused)}
    _describe(job, job.facts["config"])


def _read(spec: RunSpec) -> tuple[Partition, list[Fold]]:
    """The partition, with its fits unless a search or a self-paced decoder makes its own."""
    data_set, subject = open_data_set(spec), str(spec.subject)
    if not build_protocol(spec)[0].says("trains_on_others"):
        base.keep_only([subject])
    if spec.self_paced:
        from bcinet.self_paced.partition import prepare as prepare_runs

        return prepare_runs(spec, data_set, subject), []
    partition = prepare(spec, data_set, subject)
    return partition, [] if search_space(spec) else partition.fits()


def _scored_alone(spec: RunSpec, partition: Partition) -> tuple[Partition, Outcome]:
    if spec.self_paced:
        from bcinet.self_paced.evaluation import replayed

        return replayed(spec, partition)
    return partition, evaluate(spec, partition)


def _place(job: _Job, partition: Partition, on_device: Callable[[torch.device], None]) -> None:
    """Settles what depends on the trials. The job ends here if its folder already holds it."""
    fingerprint = reuse.fingerprint(job.spec, job.facts["config"], partition)
    job.facts |= {"fingerprint": fingerprint, "versions": reuse.versions()}
    spec, config = placed(job.spec, partition.train), job.facts["config"]
    _describe(job, config | {"protocol": config["protocol"] | {"name": partition.protocol}})
    # A job that is reused has been logged, and one that must wait for its device will be.
    job.spec = spec.bound(log=None)
    if spec.membership and (earlier := reuse.reusable(spec, fingerprint)):
        job.end = earlier
        return
    on_device(build_decoder(spec).device)
    job.spec = spec
    if spec.folder:
        files.check(spec.folder, spec, partition)
        files.check_exportable(spec, partition.train)


def _validation(spec: RunSpec, partition: Partition, outcome: Outcome) -> float | None:
    try:
        return validation_accuracy(spec, partition, outcome) if spec.validation else None
    except InputError as error:
        if spec.validation == "required":
            raise
        note(f"The job returns 0, since its training trials give no score: {error}")
        return None


def _as_stopped(results: Results, unfinished: list[str]) -> Results:
    """The results that hold if the run ends before these steps do."""
    why = f"The run has not finished {in_words(name.replace('The', 'the') for name in unfinished)}."
    unwritten = results.unwritten | dict.fromkeys(unfinished, why)
    return results.model_copy(update={"unwritten": unwritten, "unfinished": unfinished})


def _keep(job: _Job, run: Scored, results: Results, figures: bool = True) -> None:
    """Bring the results up to date, and write them if the run has a folder."""
    if folder := job.spec.folder:
        run.export(results)
    results.notes, results.seconds = job.notes, round(job.seconds, 2)
    if folder:
        files.write(folder, run, results, figures)


def _finish(job: _Job, partition: Partition, outcome: Outcome) -> Results:
    spec = job.spec
    if spec.log:
        spec.log.add_curves(FINAL, outcome.fitted.curves)
    run = Scored(spec, partition, outcome)
    results = results_of(run, job.facts)
    if not spec.self_paced:
        results.validation_accuracy = _validation(spec, partition, outcome)
    planned = steps.planned(run, results)
    for number, (name, step) in enumerate(planned.items()):
        unfinished = list(planned)[number:]
        try:
            # A step may take hours, and not every way of ending it can be caught.
            _keep(job, run, _as_stopped(results, unfinished), figures=False)
            steps.take(name, step, results)
        except KeyboardInterrupt:
            if spec.folder:
                _keep(job, run, _as_stopped(results, unfinished))
                note(f"The run, whose accuracy is {results.accuracy:.1%}, is in {spec.folder}.")
            raise
    _keep(job, run, results)
    return results


def shares_work(spec: RunSpec) -> bool:
    """Whether it gains from being run together with others on the same trials."""
    fits_alone = search_space(spec) or spec.self_paced
    return not fits_alone and any(batching(build_decoder(logs.with_log(spec))))


def _run_group(jobs: list[_Job], on_device: Callable[[torch.device], None]) -> Iterator[_Ended]:
    try:
        yield from _run_together(jobs, on_device)
    finally:
        # Any that are left have been interrupted.
        for job in jobs:
            _end_log(job)


def _run_together(jobs: list[_Job], on_device: Callable[[torch.device], None]) -> Iterator[_Ended]:
    """Jobs on the same trials, which the first that can reads for all."""
    shared: Noted[tuple[Partition, list[Fold]]] | None = None
    is_alone = len(jobs) == 1
    for job in list(jobs):
        with job.turn():
            # A fault in reading may be this job's alone, such as a band above its trials' rate.
            shared = shared or Noted(partial(_read, job.spec))
            _place(job, shared.get()[0], on_device)
            if job.spec.log and is_alone:
                job.spec.log.start()
        yield from _ended(jobs)
    if not jobs or shared is None:
        return
    partition, fits = shared.value
    if not fits:
        (job,) = jobs
        with job.turn():
            job.end = _finish(job, *_scored_alone(job.spec, partition))
        yield from _ended(jobs)
        return
    decoders, started = [build_decoder(job.spec) for job in jobs], time.perf_counter()
    names = fit_names(fits) if jobs[0].spec.folder or jobs[0].spec.log else None
    for job, attempt in zip(jobs[:], fit_many(decoders, partition.train, fits, names), strict=True):
        # What the engine has done by now, it has done for all that are left.
        for waiting in jobs:
            waiting.spent += (time.perf_counter() - started) / len(jobs)
        with job.turn():
            job.notes += [message for message in attempt.notes if message not in job.notes]
            job.end = _finish(job, partition, outcome_of(partition, fits, attempt.result()))
        yield from _ended(jobs)
        started = time.perf_counter()


def run_many(
    specs: Sequence[RunSpec],
    on_start: Callable[[RunSpec], None] = lambda spec: None,
    on_device: Callable[[torch.device], None] = lambda device: None,
    share_loggers: bool = True,
) -> Iterator[_Ended]:
    """Each spec's position with its results or its error, as it ends.

    A run is written if its spec has a folder. A sweep's job whose folder already holds it is not
    run again. `on_start` is told once a run's subject is known, and `on_device` before anything is
    put on its device. An error in either ends that run. Runs that may `share_loggers` each write to
    a copy of a logger that is given as an object.
    """
    refused: list[_Job] = []
    groups: dict[Hashable, list[_Job]] = defaultdict(list)
    for job in starmap(_Job, enumerate(specs)):
        with job.turn():
            _start(job, share_loggers)
            on_start(spec := job.spec)
            groups[partition_key(spec), spec.folder is None, spec.log is None].append(job)
        if job.end is not None:
            refused.append(job)
    return chain(_ended(refused), *(_run_group(jobs, on_device) for jobs in groups.values()))


def run(spec: RunSpec, on_start: Callable[[RunSpec], None] = lambda spec: None) -> Results:
    """One run. If it was scored but lacks a step or a file, `IncompleteRunError` holds the rest."""
    ((_, end),) = run_many([spec], on_start, share_loggers=False)
    if isinstance(end, Exception):
        raise end
    check_complete(end, spec.folder)
    return end
