"""Training, scoring and exporting: one run, or many that share their work."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bcinet.config import RunSpec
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
from bcinet.parts import Part
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import Batch, can_batch, fit_decoders
from bcinet.pipeline.search_space import placed, search_space
from bcinet.progress import Noted, collected, note
from bcinet.report.methods import sentences
from bcinet.runs import files, reuse, sharing
from bcinet.runs.files import spared
from bcinet.runs.request import Request, request_for
from bcinet.self_paced import partition as continuous
from bcinet.self_paced import results as self_paced
from bcinet.storage import filenames
from bcinet.storage.staging import uninterrupted
from bcinet.training.unfitted import Unfitted
from bcinet.transfer import priors
from bcinet.trials import Trials
from bcinet.trials.folds import whole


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
    resolved: RunSpec
    fingerprint: str


# A request's position, and how it ended.
Ended = tuple[int, Finished | Exception]


def _experiment(request: Request) -> RunSpec:
    search_space(request.spec)
    return request.spec


def _prepare(request: Request, resolved: RunSpec) -> Partition:
    read = continuous.prepare if resolved.self_paced else prepare
    return read(resolved, request.data_set, request.subject)


def _ready(request: Request, resolved: RunSpec, partition: Partition) -> _Ready:
    resolved = placed(resolved, partition.train)
    return _Ready(request, resolved, reuse.fingerprint(request.spec, resolved, partition))


class _NoTraining:
    def fit(self, model: torch.nn.Module, x: Tensor, y: Tensor) -> None:
        pass


def export_untrained(unfitted: Unfitted, trials: Trials, formats: Sequence[str]) -> None:
    """Export a user's layers untrained, so that a failure comes before the training, not after."""
    slow = any(member.trains_end_to_end for member in unfitted.members)
    plug_ins = [part for part in unfitted.layer_parts if part.is_plug_in]
    if unfitted.init or not any(slow or part.is_iterative for part in plug_ins):
        return
    no_training = Part(_NoTraining, "optimizer")
    members = tuple(
        replace(member, optimizer=no_training, augment=0) for member in unfitted.members
    )
    (fitted,) = fit_decoders(
        replace(unfitted, members=members, calibrate=False, transfer=None), trials, [whole(trials)]
    )
    try:
        export.export(fitted, trials, {}, formats)
    except InputError as error:
        raise InputError(f"{error} Nothing was trained.") from error


def _check_exportable(resolved: RunSpec, partition: Partition, formats: Sequence[str]) -> None:
    unfitted = build_decoder(resolved)
    if space := search_space(resolved):
        # The keys that are searched need not fit the trials as they stand.
        axes = fitting_axes(space, partition.train)
        unfitted = space.candidate({key: axes[key][0] for key in ("band", "window") if key in axes})
    export_untrained(unfitted, partition.train, formats)


def _validation(ready: _Ready, partition: Partition, outcome: Outcome) -> float | None:
    wanted = ready.request.validation
    try:
        return validation_accuracy(ready.resolved, partition, outcome) if wanted else None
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
    request, resolved, fingerprint = ready
    started, inputs = time.perf_counter(), files.inputs_of(request, resolved, partition)
    paced = partition if isinstance(partition, continuous.SelfPacedPartition) else None
    if paced:
        results, partition, outcome = self_paced.scored_run(request, resolved, paced)
    else:
        dropped = files.dropped_trials(partition)
        _check_exportable(resolved, partition, request.spec.decoder_formats)
        outcome = evaluate(resolved, partition, batch)
        results = files.results_of(request, partition, outcome, dropped)
        results["validation_accuracy"] = _validation(ready, partition, outcome)
    results["fingerprint"] = fingerprint
    decoders, results["unwritten"] = files.exports(request, partition, outcome, results["decoder"])
    with spared(filenames.METHODS, results):
        described = request.spec, partition, outcome, results["decoder"]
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
        decoders[priors.FILE] = sharing.prior_file(request, resolved, partition, outcome)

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


def run(spec: RunSpec, on_start: Callable[[RunSpec], None] = lambda _: None) -> dict[str, Any]:
    """Write a run's folder, with its page if the settings ask for one. Returns the results."""
    request = request_for(spec)
    on_start(request.spec)
    started = time.perf_counter()
    with collected(request.notes):
        resolved = _experiment(request)
        partition = _prepare(request, resolved)
        ready = _ready(request, resolved, partition)
        files.check_folder(request, resolved, partition)
        page = request.spec.report is True
        results = _finish(ready, partition, time.perf_counter() - started, page=page)
    if why := filenames.why_unwritten(results):
        raise IncompleteRunError(
            f"{why} The rest of the run, whose accuracy is {results['accuracy']:.1%}, is in "
            f"{request.folder}: {listing([filenames.RESULTS, *results['files']])}.",
            results,
        )
    return results


def _is_batched(resolved: RunSpec) -> bool:
    return not (search_space(resolved) or resolved.self_paced) and can_batch(
        build_decoder(resolved)
    )


def _shared(request: Request, resolved: RunSpec) -> tuple[Partition, Batch | None]:
    partition = _prepare(request, resolved)
    return partition, Batch(partition.train, partition.fits()) if _is_batched(resolved) else None


def _run_alike(alike: dict[int, tuple[Request, RunSpec]]) -> Iterator[Ended]:
    """Runs on the same trials. Either all of them are batched, or there is only one."""
    started, shared = time.perf_counter(), None
    for number, (request, resolved) in list(alike.items()):
        try:
            shared = Noted(partial(_shared, request, resolved))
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
    for number, (request, resolved) in alike.items():
        try:
            with collected(request.notes):
                shared.get()
                ready = _ready(request, resolved, partition)
                if not (earlier := reuse.reusable(request, ready.fingerprint)):
                    files.check_folder(request, resolved, partition)
                    waiting[number] = ready
            if earlier:
                yield number, Finished(earlier, reused=True)
        except Exception as error:
            yield number, error
    if batch:
        # Whatever goes wrong here does so again below, in the job that it belongs to.
        with suppress(Exception):
            batch.train_heads([build_decoder(ready.resolved) for ready in waiting.values()])
    share = (time.perf_counter() - started) / len(alike)
    for number, ready in waiting.items():
        try:
            with collected(ready.request.notes):
                results = _finish(ready, partition, share, batch)
            yield number, Finished(results)
        except Exception as error:
            yield number, error


def run_many(specs: Sequence[RunSpec]) -> Iterator[Ended]:
    """Write each run's folder, without a page, unless it is there. A run fails alone."""
    groups: dict[Hashable, dict[int, tuple[Request, RunSpec]]] = defaultdict(dict)
    for number, spec in enumerate(specs):
        try:
            request = request_for(spec)
            with collected(request.notes):
                resolved = _experiment(request)
            key: Hashable = number
            if _is_batched(resolved):
                key = partition_key(resolved, request.data_set, request.subject)
            groups[key][number] = request, resolved
        except Exception as error:
            yield number, error
    for alike in groups.values():
        yield from _run_alike(alike)
