"""Training, scoring and exporting: one run, or many that share their work."""

import time
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from bcinet.config.experiment import Experiment, build_experiment
from bcinet.config.placement import placed
from bcinet.config.transfer import group_for
from bcinet.data import loading
from bcinet.deploy import export, priors
from bcinet.errors import InputError, listing
from bcinet.evaluation.search import fitting_axes
from bcinet.evaluation.self_paced import study as continuous
from bcinet.evaluation.studies import (
    Outcome,
    Study,
    evaluate,
    prepare,
    study_key,
    validation_accuracy,
)
from bcinet.progress import Noted, collected, note
from bcinet.report import stored
from bcinet.runs import evidence, files, reuse, self_paced, sharing, wording
from bcinet.runs.request import Request
from bcinet.runs.sparing import spared
from bcinet.staging import uninterrupted
from bcinet.training.batch import Batch, can_batch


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
    group = group_for(request.settings, request.data_set, request.subject)
    return build_experiment(request.settings, folder=request.folder, group=group)


def _prepare(request: Request, experiment: Experiment) -> Study:
    read = continuous.prepare if experiment.commands else prepare
    return read(experiment, request.data_set, request.subject)


def _ready(request: Request, experiment: Experiment, study: Study) -> _Ready:
    experiment = placed(experiment, request.settings, study.train)
    return _Ready(request, experiment, reuse.fingerprint(request.settings, experiment, study))


def _check_exportable(experiment: Experiment, study: Study, formats: Sequence[str]) -> None:
    recipe = experiment.recipe
    if space := experiment.search:
        # The keys that are searched need not fit the trials as they stand.
        axes = fitting_axes(space, study.train)
        recipe = space.candidate({key: axes[key][0] for key in ("band", "window") if key in axes})
    export.check_exportable(recipe, study.train, formats)


def _validation(ready: _Ready, study: Study, outcome: Outcome) -> float | None:
    wanted = ready.request.validation
    try:
        return validation_accuracy(ready.experiment, study, outcome) if wanted else None
    except InputError as error:
        if wanted == "required":
            raise
        note(f"The job returns 0, since its training trials give no score: {error}")
        return None


def _finish(
    ready: _Ready, study: Study, spent: float, batch: Batch | None = None, page: bool = False
) -> dict[str, Any]:
    """`spent` is the seconds that the run has already taken."""
    request, experiment, fingerprint = ready
    started, inputs = time.perf_counter(), files.inputs_of(request, experiment, study)
    paced = study if isinstance(study, continuous.SelfPacedStudy) else None
    if paced:
        results, study, outcome = self_paced.scored_run(request, experiment, paced)
    else:
        dropped = files.dropped_trials(study)
        _check_exportable(experiment, study, request.settings.decoder_formats)
        outcome = evaluate(experiment, study, batch)
        results = files.results_of(request, study, outcome, dropped)
        results["validation_accuracy"] = _validation(ready, study, outcome)
    results["fingerprint"] = fingerprint
    decoders, results["unwritten"] = files.exports(request, study, outcome, results["decoder"])
    with spared(stored.METHODS, results):
        described = request.settings, experiment, study, outcome, results["decoder"]
        results["methods"] = wording.sentences(*described)
        if paced:
            results["methods"] = self_paced.reworded(results["methods"], paced, results)
    analyses: dict[str, Any] = {}

    def write(record: dict[str, Any], draws: bool = True) -> None:
        record["seconds"] = round(spent + time.perf_counter() - started, 2)
        request.before_writing()
        parts = record, decoders, study, outcome, analyses
        with uninterrupted():
            files.write(request.folder, inputs, *parts, page=page and draws, figures=draws)

    def make_prior() -> None:
        decoders[priors.FILE] = sharing.prior_file(request, experiment, study, outcome)

    steps = evidence.steps(results, analyses, request, study, outcome)
    if "prior" in request.settings.export:
        steps = {priors.FILE: make_prior, **steps}
    for number, (name, step) in enumerate(steps.items()):
        unfinished = list(steps)[number:]
        try:
            # A step may take hours, and not every way of ending it can be caught.
            write(evidence.as_stopped(results, unfinished), draws=False)
            evidence.take(name, step, results)
        except KeyboardInterrupt:
            write(evidence.as_stopped(results, unfinished))
            note(f"The run, whose accuracy is {results['accuracy']:.1%}, is in {request.folder}.")
            raise
    write(results)
    return results


def run(request: Request) -> dict[str, Any]:
    """Write a run's folder, with its page if the settings ask for one. Returns the results."""
    started = time.perf_counter()
    with collected(request.notes):
        experiment = _experiment(request)
        study = _prepare(request, experiment)
        ready = _ready(request, experiment, study)
        files.check_folder(request, experiment, study)
        page = request.settings.report is True
        results = _finish(ready, study, time.perf_counter() - started, page=page)
    if why := stored.why_unwritten(results):
        raise IncompleteRunError(
            f"{why} The rest of the run, whose accuracy is {results['accuracy']:.1%}, is in "
            f"{request.folder}: {listing([stored.RESULTS, *results['files']])}.",
            results,
        )
    return results


def _is_batched(experiment: Experiment) -> bool:
    return not (experiment.search or experiment.commands) and can_batch(experiment.recipe)


def _shared(request: Request, experiment: Experiment) -> tuple[Study, Batch | None]:
    study = _prepare(request, experiment)
    return study, Batch(study.train, study.fits()) if _is_batched(experiment) else None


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
    study, batch = shared.get()
    loading.keep_only([request.subject, *study.train_subjects])
    waiting = {}
    for number, (request, experiment) in alike.items():
        try:
            with collected(request.notes):
                shared.get()
                ready = _ready(request, experiment, study)
                if not (earlier := reuse.reusable(request, ready.fingerprint)):
                    files.check_folder(request, experiment, study)
                    waiting[number] = ready
            if earlier:
                yield number, Finished(earlier, reused=True)
        except Exception as error:
            yield number, error
    if batch:
        # Whatever goes wrong here does so again below, in the job that it belongs to.
        with suppress(Exception):
            batch.train_heads([ready.experiment.recipe for ready in waiting.values()])
    share = (time.perf_counter() - started) / len(alike)
    for number, ready in waiting.items():
        try:
            with collected(ready.request.notes):
                results = _finish(ready, study, share, batch)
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
                key = study_key(experiment, request.data_set, request.subject)
            groups[key][number] = request, experiment
        except Exception as error:
            yield number, error
    for alike in groups.values():
        yield from _run_alike(alike)
