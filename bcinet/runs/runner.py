"""Training, scoring and exporting: one run, or many that share their work."""

import time
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from bcinet.datasets import loading
from bcinet.deploy import export
from bcinet.errors import InputError, listing
from bcinet.evaluation.partition import (
    Outcome,
    Partition,
    evaluate,
    partition_key,
    prepare,
    validation_accuracy,
)
from bcinet.evaluation.search import fitting_axes
from bcinet.pipeline.engine import Batch, can_batch
from bcinet.pipeline.search_space import Experiment, build_experiment, placed
from bcinet.progress import Noted, collected, note
from bcinet.report.methods import sentences
from bcinet.runs import files, reuse, sharing
from bcinet.runs.files import spared
from bcinet.runs.request import Request
from bcinet.self_paced import partition as continuous
from bcinet.self_paced import results as self_paced
from bcinet.storage import filenames
from bcinet.storage.staging import uninterrupted
from bcinet.transfer import priors
from bcinet.transfer.keys import group_for


class IncompleteRunError(InputError):
    """The run was scored and written, as `results` say, but lacks some of its files."""

    def __init__(self, message: str, results: dict[str, Any]) -> None:
        super().__init__(message)
        self.results = results


class Finished(NamedTuple):
    results: dict[str, Any]
    reused: bool = False


class _Ready(NamedTuple):
    request: Request
    experiment: Experiment
    fingerprint: str


# A request's position, and how it ended.
Ended = tuple[int, Finished | Exception]


def _experiment(request: Request) -> Experiment:
    group = group_for(request.spec, request.data_set, request.subject)
    return build_experiment(request.spec, folder=request.folder, group=group)


def _prepare(request: Request, experiment: Experiment) -> Partition:
    read = continuous.prepare if experiment.commands else prepare
    return read(experiment, request.data_set, request.subject)


def _ready(request: Request, experiment: Experiment, partition: Partition) -> _Ready:
    experiment = placed(experiment, request.spec, partition.train)
    return _Ready(request, experiment, reuse.fingerprint(request.spec, experiment, partition))


def _check_exportable(experiment: Experiment, partition: Partition, formats: Sequence[str]) -> None:
    unfitted = experiment.unfitted
    if space := experiment.search:
        # The keys that are searched need not fit the trials as they stand.
        axes = fitting_axes(space, partition.train)
        unfitted = space.candidate({key: axes[key][0] for key in ("band", "window") if key in axes})
    export.check_exportable(unfitted, partition.train, formats)


def _validation(ready: _Ready, partition: Partition, outcome: Outcome) -> float | None:
    wanted = ready.request.validation
    try:
        return validation_accuracy(ready.experiment, partition, outcome) if wanted else None
    except InputError as error:
        if wanted == "required":
            raise
        note(f"The job returns 0, since its training trials give no score: {error}")
        return None


def _finish(
    ready: _Ready,
    partition: Partition,
    spent: float,
    batch: Batch | None = None,
    page: bool = False,
) -> dict[str, Any]:
    """`spent` is the seconds that the run has already taken."""
    request, experiment, fingerprint = ready
    started, inputs = time.perf_counter(), files.inputs_of(request, experiment, partition)
    paced = partition if isinstance(partition, continuous.SelfPacedPartition) else None
    if paced:
        results, partition, outcome = self_paced.scored_run(request, experiment, paced)
    else:
        dropped = files.dropped_trials(partition)
        _check_exportable(experiment, partition, request.spec.decoder_formats)
        outcome = evaluate(experiment, partition, batch)
        results = files.results_of(request, partition, outcome, dropped)
        results["validation_accuracy"] = _validation(ready, partition, outcome)
    results["fingerprint"] = fingerprint
    decoders, results["unwritten"] = files.exports(request, partition, outcome, results["decoder"])
    with spared(filenames.METHODS, results):
        described = request.spec, experiment, partition, outcome, results["decoder"]
        results["methods"] = sentences.sentences(*described)
        if paced:
            results["methods"] = self_paced.reworded(results["methods"], paced, results)
    analyses: dict[str, Any] = {}

    def write(record: dict[str, Any], draws: bool = True) -> None:
        record["seconds"] = round(spent + time.perf_counter() - started, 2)
        request.before_writing()
        parts = record, decoders, partition, outcome, analyses
        with uninterrupted():
            files.write(request.folder, inputs, *parts, page=page and draws, figures=draws)

    def make_prior() -> None:
        decoders[priors.FILE] = sharing.prior_file(request, experiment, partition, outcome)

    steps = files.steps(results, analyses, request, partition, outcome)
    if "prior" in request.spec.export:
        steps = {priors.FILE: make_prior, **steps}
    for number, (name, step) in enumerate(steps.items()):
        unfinished = list(steps)[number:]
        try:
            # A step may take hours, and not every way of ending it can be caught.
            write(files.as_stopped(results, unfinished), draws=False)
            files.take(name, step, results)
        except KeyboardInterrupt:
            write(files.as_stopped(results, unfinished))
            note(f"The run, whose accuracy is {results['accuracy']:.1%}, is in {request.folder}.")
            raise
    write(results)
    return results


def run(request: Request) -> dict[str, Any]:
    """Write a run's folder, with its page if the settings ask for one. Returns the results."""
    started = time.perf_counter()
    with collected(request.notes):
        experiment = _experiment(request)
        partition = _prepare(request, experiment)
        ready = _ready(request, experiment, partition)
        files.check_folder(request, experiment, partition)
        page = request.spec.report is True
        results = _finish(ready, partition, time.perf_counter() - started, page=page)
    if why := filenames.why_unwritten(results):
        raise IncompleteRunError(
            f"{why} The rest of the run, whose accuracy is {results['accuracy']:.1%}, is in "
            f"{request.folder}: {listing([filenames.RESULTS, *results['files']])}.",
            results,
        )
    return results


def _is_batched(experiment: Experiment) -> bool:
    return not (experiment.search or experiment.commands) and can_batch(experiment.unfitted)


def _shared(request: Request, experiment: Experiment) -> tuple[Partition, Batch | None]:
    partition = _prepare(request, experiment)
    return partition, Batch(partition.train, partition.fits()) if _is_batched(experiment) else None


def _run_alike(alike: dict[int, tuple[Request, Experiment]]) -> Iterator[Ended]:
    """Runs on the same trials. Either all of them are batched, or there is only one."""
    started, shared = time.perf_counter(), None
    for number, (request, experiment) in list(alike.items()):
        try:
            shared = Noted(partial(_shared, request, experiment))
            break
        except Exception as error:
            # The fault may be this run's own, such as a band that the trials cannot give.
            del alike[number]
            yield number, error
    if shared is None:
        return
    partition, batch = shared.get()
    loading.keep_only([request.subject, *partition.train_subjects])
    waiting = {}
    for number, (request, experiment) in alike.items():
        try:
            with collected(request.notes):
                shared.get()
                ready = _ready(request, experiment, partition)
                if not (earlier := reuse.reusable(request, ready.fingerprint)):
                    files.check_folder(request, experiment, partition)
                    waiting[number] = ready
            if earlier:
                yield number, Finished(earlier, reused=True)
        except Exception as error:
            yield number, error
    if batch:
        # Whatever goes wrong here does so again below, in the job that it belongs to.
        with suppress(Exception):
            batch.train_heads([ready.experiment.unfitted for ready in waiting.values()])
    share = (time.perf_counter() - started) / len(alike)
    for number, ready in waiting.items():
        try:
            with collected(ready.request.notes):
                results = _finish(ready, partition, share, batch)
            yield number, Finished(results)
        except Exception as error:
            yield number, error


def run_together(requests: dict[int, Request]) -> Iterator[Ended]:
    """Write each run's folder, without a page, unless it is there. A run fails alone."""
    groups: dict[Hashable, dict[int, tuple[Request, Experiment]]] = defaultdict(dict)
    for number, request in requests.items():
        try:
            with collected(request.notes):
                experiment = _experiment(request)
            key: Hashable = number
            if _is_batched(experiment):
                key = partition_key(experiment, request.data_set, request.subject)
            groups[key][number] = request, experiment
        except Exception as error:
            yield number, error
    for alike in groups.values():
        yield from _run_alike(alike)
