"""What may follow a run's score: a prior for others, the permutation test and the analyses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set
from bcinet.errors import counted
from bcinet.evaluation.analyses import Analysed, importance, training_size
from bcinet.evaluation.permutations import permutation_test
from bcinet.evaluation.protocols import UnservedError
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.search_space import without_records
from bcinet.progress import muted, note
from bcinet.runs.files import Scored, spared
from bcinet.storage.records import Permutations, StoredResults
from bcinet.transfer import priors
from bcinet.transfer.fitting import prior_of
from bcinet.transfer.keys import with_best
from bcinet.transfer.sources import Group, Person
from bcinet.trials import Trials


def _trainers(run: Scored) -> list[Person]:
    """Those whose trials are the run's training trials. Of other subjects, each is one run."""
    partition, data_set = run.partition, open_data_set(run.spec)
    trials = partition.train.take(partition.fits()[-1].train)

    def person(name: str, part: Trials) -> Person:
        return Person(name, lambda _: part, tuple(data_set.inputs(name)), strict=False)

    if not getattr(partition.splitter, "trains_on_others", False):
        return [person(str(run.spec.subject), trials)]
    numbers = zip(partition.train_subjects, np.unique(trials.run), strict=False)
    return [person(name, trials.take(trials.run == number)) for name, number in numbers]


def _make_prior(run: Scored) -> None:
    """From the source subjects that `transfer` names, or else from the run's training trials."""
    spec, unfitted, group = run.spec, run.outcome.fitted.unfitted, run.spec.people
    if not any(member.takes_a_prior for member in unfitted.members):
        note("This decoder takes no prior, so prior.pt is made for experiment=best.")
        unfitted = build_decoder(with_best(spec).with_keys({"device": "cpu"}).bound(folder=None))
    if group is None:
        group = Group(_trainers(run), spec.dataset, simulated=spec.dataset.name == "simulated")
    elif spec.transfer.share_own and unfitted.transfer and unfitted.transfer.labelled:
        group = group.joined_by(_trainers(run))
    prior = prior_of(group, unfitted, run.partition.train)
    subjects = counted(prior.tally.n_people, "subject")
    note(f"prior.pt has learnt from {counted(prior.tally.n_trials, 'trial')} of {subjects}.")
    run.contents[priors.FILE] = priors.pack(prior)


def _permute(spec: RunSpec, run: Scored, results: StoredResults) -> None:
    if len(np.unique(run.outcome.trials.y)) < 2:
        raise UnservedError("the scored trials hold one class only")
    window = run.outcome.fitted.window if open_data_set(spec).strict else None
    test = permutation_test(spec, run.partition, spec.permutations, results.accuracy, window)
    results.permutation_p, results.permutations = test.pop("p"), Permutations(**test)


def _analyse(name: Any, analysed: Analysed, run: Scored, results: StoredResults) -> None:
    # They load scipy.signal, which takes a second.
    from bcinet.evaluation.analyses import erd, probes

    analysis = {
        "erd": erd.analyse,
        "time_course": probes.time_course,
        "training_size": training_size,
        "artefacts": probes.artefacts,
        "importance": importance,
    }[name](analysed)
    results.warnings += analysis.pop("warnings", ())
    results.artefact_checks = analysis.get("checks", results.artefact_checks)
    results.analyses.append(name)
    run.analyses |= {name: analysis, "on_test_trials": analysed.looks_at_test_trials}


def planned(run: Scored, results: StoredResults) -> dict[str, Callable[[], None]]:
    """The steps that the spec asks for, by name. Each adds to the run or to its results."""
    steps: dict[str, Callable[[], None]] = {}
    if "prior" in run.spec.export:
        steps[priors.FILE] = partial(_make_prior, run)
    if not (run.spec.permutations or run.spec.analysis):
        return steps
    with muted():
        # The further fits write no logs and no checkpoints.
        spec = without_records(run.spec)
    if spec.permutations:
        steps["The permutation test"] = partial(_permute, spec, run, results)
    analysed = Analysed(spec, run.partition, run.outcome)
    for name in spec.analysis:
        steps[f"analysis={name}"] = partial(_analyse, name, analysed, run, results)
    return steps


def take(name: str, step: Callable[[], None], results: StoredResults) -> None:
    """A step that the data cannot serve gets a note, and one that fails is `unwritten`."""
    with spared(name, results):
        try:
            step()
        except UnservedError as error:
            note(f"{name} is left out, since {str(error).rstrip('.')}.")
