"""`export=prior`: what a run's group of people teaches, for others to start from."""

from dataclasses import replace

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.errors import counted
from bcinet.evaluation.partition import Outcome, Partition
from bcinet.pipeline.build import build_decoder
from bcinet.runs.request import Request
from bcinet.transfer import priors
from bcinet.transfer.fitting import prior_of
from bcinet.transfer.keys import with_best
from bcinet.transfer.sources import Group, Person
from bcinet.trials import Trials


def _trainers(request: Request, partition: Partition) -> list[Person]:
    """Those whose trials are the run's training trials. Of other subjects, each is one run."""
    trials = partition.train.take(partition.fits()[-1].train)

    def person(name: str, own: Trials) -> Person:
        return Person(name, lambda _: own, tuple(request.data_set.inputs(name)), strict=False)

    if not getattr(partition.splitter, "trains_on_others", False):
        return [person(request.subject, trials)]
    runs = zip(partition.train_subjects, np.unique(trials.run), strict=False)
    return [person(name, trials.take(trials.run == run)) for name, run in runs]


def prior_file(
    request: Request, resolved: RunSpec, partition: Partition, outcome: Outcome
) -> bytes:
    """From the people that `transfer` names, or else from the run's training trials."""
    spec, unfitted, group = request.spec, outcome.fitted.unfitted, resolved.people
    if not any(member.takes_a_prior for member in unfitted.members):
        progress.note("This decoder takes no prior, so prior.pt is made for experiment=best.")
        unfitted = build_decoder(with_best(spec).with_keys({"device": "cpu"}).bound(folder=None))
    if group is None:
        simulated = spec.dataset.name == "simulated"
        group = Group(_trainers(request, partition), spec.dataset, simulated=simulated)
    elif spec.transfer.share_own and unfitted.transfer and unfitted.transfer.labelled:
        group = replace(
            group, people=[*group.people, *_trainers(request, partition)], own=[], kept={}
        )
    prior = prior_of(group, unfitted, partition.train)
    people = f"{prior.tally.n_people} people" if prior.tally.n_people > 1 else "one person"
    progress.note(f"prior.pt has learnt from {counted(prior.tally.n_trials, 'trial')} of {people}.")
    return priors.pack(prior)
