"""`export=prior`: what a run's group of people teaches, for others to start from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bcinet import progress
from bcinet.config import RunSpec
from bcinet.config.data_sets import open_data_set
from bcinet.errors import counted
from bcinet.pipeline.build import build_decoder, build_protocol
from bcinet.training.fitted import Fitted
from bcinet.transfer import priors
from bcinet.transfer.fitting import prior_of
from bcinet.transfer.keys import with_best
from bcinet.transfer.sources import Group, Person
from bcinet.trials import Trials


def _trainers(spec: RunSpec, trials: Trials, subjects: Sequence[str]) -> list[Person]:
    """Those whose trials these are. Of other subjects than the spec's, each is one run."""

    def person(name: str, part: Trials) -> Person:
        return Person(name, lambda _: part, tuple(open_data_set(spec).inputs(name)), strict=False)

    if not build_protocol(spec)[0].says("trains_on_others"):
        return [person(str(spec.subject), trials)]
    runs = zip(subjects, np.unique(trials.run), strict=False)
    return [person(name, trials.take(trials.run == run)) for name, run in runs]


def prior_file(spec: RunSpec, fitted: Fitted, trials: Trials, subjects: Sequence[str]) -> bytes:
    """From the people that `transfer` names, or else from the `subjects`' training `trials`."""
    unfitted, group = fitted.unfitted, spec.people
    if not any(member.takes_a_prior for member in unfitted.members):
        progress.note("This decoder takes no prior, so prior.pt is made for experiment=best.")
        unfitted = build_decoder(with_best(spec).with_keys({"device": "cpu"}).bound(folder=None))
    if group is None:
        simulated = spec.dataset.name == "simulated"
        group = Group(_trainers(spec, trials, subjects), spec.dataset, simulated=simulated)
    elif spec.transfer.share_own and unfitted.transfer and unfitted.transfer.labelled:
        people = [*group.people, *_trainers(spec, trials, subjects)]
        group = replace(group, people=people, own=[], kept={})
    prior = prior_of(group, unfitted, trials)
    count = f"{prior.tally.n_people} people" if prior.tally.n_people > 1 else "one person"
    progress.note(f"prior.pt has learnt from {counted(prior.tally.n_trials, 'trial')} of {count}.")
    return priors.pack(prior)
