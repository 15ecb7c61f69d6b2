"""`export=prior`: what a run's group of people teaches, for others to start from."""

from dataclasses import replace

import numpy as np

from bcinet import progress
from bcinet.config.build import build_recipe
from bcinet.config.experiment import Experiment
from bcinet.config.transfer import with_best
from bcinet.data.people import Group, Person
from bcinet.data.trials import Trials
from bcinet.deploy import priors
from bcinet.errors import counted
from bcinet.evaluation.studies import Outcome, Study
from bcinet.runs.request import Request
from bcinet.training.transfer.fitting import prior_of


def _trainers(request: Request, study: Study) -> list[Person]:
    """Those whose trials are the run's training trials. Of other subjects, each is one run."""
    trials = study.train.take(study.fits()[-1].train)

    def person(name: str, own: Trials) -> Person:
        return Person(name, lambda _: own, tuple(request.data_set.inputs(name)), strict=False)

    if not getattr(study.splitter, "trains_on_others", False):
        return [person(request.subject, trials)]
    runs = zip(study.train_subjects, np.unique(trials.run), strict=False)
    return [person(name, trials.take(trials.run == run)) for name, run in runs]


def prior_file(request: Request, experiment: Experiment, study: Study, outcome: Outcome) -> bytes:
    """From the people that `transfer` names, or else from the run's training trials."""
    settings, recipe, group = request.settings, outcome.fitted.recipe, experiment.group
    if not any(member.takes_a_prior for member in recipe.members):
        progress.note("This decoder takes no prior, so prior.pt is made for experiment=best.")
        recipe = build_recipe(with_best(settings), {"device": "cpu"})
    if group is None:
        simulated = settings.dataset.name == "simulated"
        group = Group(_trainers(request, study), settings.dataset, simulated=simulated)
    elif settings.transfer.share_own and recipe.transfer and recipe.transfer.labelled:
        group = replace(group, people=[*group.people, *_trainers(request, study)], own=[], kept={})
    prior = prior_of(group, recipe, study.train)
    people = f"{prior.tally.n_people} people" if prior.tally.n_people > 1 else "one person"
    progress.note(f"prior.pt has learnt from {counted(prior.tally.n_trials, 'trial')} of {people}.")
    return priors.pack(prior)
