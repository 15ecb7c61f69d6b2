"""The two ways of transfer, and the prior that a run exports."""

from collections.abc import Iterable, Sequence

from bcinet.data.folds import whole
from bcinet.data.people import Group
from bcinet.data.trials import Trials
from bcinet.devices import one_thread
from bcinet.errors import InputError
from bcinet.models.plan import MemberPlan, Plan, make_plan
from bcinet.models.prior import Prior
from bcinet.models.recipes import Recipe
from bcinet.training.fold_data import FoldData
from bcinet.training.members import distinct_members
from bcinet.training.transfer.from_prior import fit_from_prior
from bcinet.training.transfer.learning import learn_prior
from bcinet.training.transfer.newcomer import Newcomer, Transferred
from bcinet.training.transfer.pooling import fit_on_pool
from bcinet.training.transfer.views import TangentMember, tangent_member


def _tangents(plans: Sequence[MemberPlan], data: FoldData) -> list[TangentMember]:
    return [tangent_member(own, data.channels) for own in plans if own.pipeline.takes_a_prior]


def refuse_known(prior: Prior, own: Sequence[Trials], files: Iterable[str] = ()) -> None:
    """A prior must not have learnt from the new person. `files` are their files' digests."""
    for trials in own:
        remedy = "Use a prior that was made without the new person."
        prior.tally.learnt.refuse(trials, f"transfer.prior={prior.path}", remedy, files)


def fit_transferred(recipe: Recipe, plan: Plan, data: FoldData) -> Transferred:
    transfer, plans = recipe.transfer, distinct_members(plan.members, data.trials.channels)
    assert transfer
    new = Newcomer(transfer, data)
    if tangents := _tangents(plans, data):
        prior = transfer.prior or learn_prior(transfer.people, recipe, plan, tangents, data.trials)
        others = [own for own in plans if not own.pipeline.takes_a_prior]
        found = fit_from_prior(recipe, prior, tangents, others, new)
    elif transfer.prior:
        raise InputError("No tangent member fits these trials, so transfer.prior cannot serve.")
    else:
        with one_thread(not any(own.pipeline.trains_end_to_end for own in plans)):
            found = fit_on_pool(recipe, plan, plans, transfer.people, new)
    new.start_adapting(found.members)
    return found


def prior_of(group: Group, recipe: Recipe, trials: Trials) -> Prior:
    """What the group teaches the recipe's tangent members, for recordings like `trials`."""
    plan = make_plan(recipe, trials)
    data = FoldData(recipe, trials, whole(trials), plan.span)
    tangents = _tangents(distinct_members(plan.members, trials.channels), data)
    return learn_prior(group, recipe, plan, tangents, trials)
