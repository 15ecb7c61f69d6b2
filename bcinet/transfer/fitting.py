"""Fitting the target person's decoder: from a prior, or else on the pooled source people."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.devices import in_threads, one_thread
from bcinet.errors import InputError, listing
from bcinet.functional.labels import one_hot
from bcinet.functional.linear import inverse_temperature
from bcinet.functional.transfer import TRUST, Posterior, aligned_vectors, ridge_from_prior
from bcinet.io.channels import go_by_position
from bcinet.layers.recentre import Unadapted
from bcinet.models.decoder import Branch, Front, Member, assemble
from bcinet.optimizers.base import Curves
from bcinet.training.features import picking
from bcinet.training.fitted import Fitted, Transferred
from bcinet.training.fold_data import FoldData
from bcinet.training.members import (
    distinct_members,
    fit_members,
    held_out_logits,
    member_label,
    shares_of,
)
from bcinet.training.plan import MemberPlan, Unfitted, make_plan
from bcinet.transfer.learning import TangentMember, covariances, learn_prior, tangent_member
from bcinet.transfer.pooling import fit_on_pool
from bcinet.transfer.priors import Prior
from bcinet.transfer.sources import Group
from bcinet.transfer.target import Target, aligning_fold, record_of
from bcinet.trials import Trials
from bcinet.trials.cutting import shared_classes
from bcinet.trials.folds import Fold, whole

# With so many training trials, a member without a prior gets half the weight that they suggest.
_TO_EARN = 60
# With so many, the calibration goes halfway from the usual one to theirs.
_TO_CALIBRATE = 40


class _Fit(NamedTuple):
    """A member whose `weight` makes its logits into scores on the scale of one-hot labels."""

    member: Member
    held_out: Tensor
    trust: float = 0.0


def _in_target_classes(weights: Tensor, prior: Prior, classes: Sequence[str]) -> Tensor:
    matches = shared_classes(prior.classes, classes)
    shared = weights[[prior.classes.index(name) for name in matches]]
    aligned = weights.new_zeros(len(classes), weights.shape[1])
    aligned[[classes.index(name) for name in matches.values()]] = shared - shared.mean(0)
    return aligned


def _posterior(x: Tensor, prior: Tensor, target: Target, penalty: float | None) -> Posterior:
    if not target.labelled:
        nothing = x.new_zeros(0, len(prior))
        return Posterior(TRUST * prior, nothing.sum(0), nothing, TRUST * bool(prior.any()))
    y, posterior = target.data.y, ridge_from_prior(x, target.data.y, prior, penalty)
    for train, test, _ in target.folds_between_runs:
        centre = x[train].mean(0)
        without = ridge_from_prior(x[train] - centre, y[train], prior, penalty)
        posterior.held_out[test] = (x[test] - centre).to(
            without.weight
        ) @ without.weight.T + posterior.bias
    return posterior


@torch.no_grad()
def _tangent(member: TangentMember, signals: Tensor, prior: Tensor, target: Target) -> _Fit:
    """Each day is aligned on its own mean, and the decoder starts from the last day's."""
    data, view = target.data, member.view
    x = signals.new_zeros(len(signals), view.n_features)
    for rows in target.days:
        vectors, whitener = aligned_vectors(signals[rows])
        x[rows] = vectors - vectors.mean(0)
    if target.stand_ins:
        vectors, whitener = aligned_vectors(signals)
    spread = float(x.square().sum() / max(len(x) - len(target.days), 1)) ** 0.5 or 1.0
    posterior = _posterior(
        x / spread, prior.to(x), target, member.plan.pipeline.head.value("penalty")
    )

    tangent = layers.Tangent(len(view.channels), len(view.bands), member.shrinkage, view.delays)
    normalize = layers.Normalize(view.n_features, "centre")
    head = layers.Ridge(view.n_features, len(prior))
    # Each feature gets about unit variance, which `Recentre` expects.
    size = view.n_features**0.5
    tangent.whitener, normalize.offset = whitener, vectors.mean(0, keepdim=True)
    normalize.gain *= size / spread
    head.weight.data, head.bias.data = (posterior.weight / size).to(x), posterior.bias.to(x)
    pick = picking([data.channels.index(name) for name in view.channels], len(data.channels))
    branch = Branch(
        pick, member.window.crop(data.span), member.window.filter.build(), member.summary, tangent
    )
    memory = target.memory(member.plan)
    recentre = layers.Recentre(view.n_features, memory) if memory else Unadapted()
    front = Front(nn.Identity(), [branch], nn.Identity(), normalize, recentre)
    return _Fit(
        Member(front, head).to(data.device).eval(), posterior.held_out.to(x), posterior.trust
    )


def _without_prior(unfitted: Unfitted, plan: MemberPlan, target: Target, label: str) -> _Fit:
    """It learns from the new person alone, and earns its weight on held-out training trials."""
    data, plan = target.data, target.plan_for(plan)
    member = fit_members(plan, [data], label)[0].member
    logits = held_out_logits(unfitted, plan, member, data)
    logits = logits - logits.mean(1, keepdim=True)
    labels = one_hot(data.y, logits.shape[1], logits.dtype)
    slope = (logits * labels).sum().clamp_min(0) / logits.square().sum().clamp_min(1e-30)
    member.weight.fill_(float(slope) * len(labels) / (len(labels) + _TO_EARN))
    return _Fit(member, member.weight * logits)


def _sharpness(scores: Tensor, target: Target) -> float:
    """The factor from scores to logits.

    A softmax's slope is 1 / classes near even odds, and a mean of shrunk scores is about half as
    large as it should be.
    """
    count, usual = len(scores), 2.0 * scores.shape[1]
    if not count:
        return usual
    share = count / (count + _TO_CALIBRATE)
    return float(usual ** (1 - share) * inverse_temperature(scores, target.data.y) ** share)


def _check(prior: Prior, weights: Sequence[Tensor], target: Target) -> None:
    data, name = target.data, f"transfer.prior={prior.path}"
    if len(shared_classes(prior.classes, data.trials.classes)) < 2:
        raise InputError(
            f"{name} has the classes {listing(prior.classes)}, and two of "
            f"{listing(data.trials.classes)} are needed. Give the trials' classes those names."
        )
    known = dict.fromkeys(channel for view in prior.views for channel in view.channels)
    if not set(prior.channel_names(data.trials.channels)) & set(known):
        raise InputError(
            f"{name} has the channels {listing(known)}, and the recording has none of them: "
            f"{listing(data.channels)}. Name its channels, or use another prior."
        )
    if any(matrix.any() for matrix in weights):
        return
    if any(matrix.any() for matrix in prior.weights):
        views = dict.fromkeys(f"{listing(v.bands)} Hz in {v.window} s" for v in prior.views)
        raise InputError(
            f"{name} holds nothing near the decoder's bands, windows and channels. It has "
            f"{listing(views, 4)}. Use the keys that it was made with."
        )
    if not target.labelled:
        raise InputError(
            "What the other people's trials teach does not predict even their own labels, so "
            "nothing can be decoded without labels. Label two trials of each class or more."
        )


def fit_from_prior(
    unfitted: Unfitted,
    prior: Prior,
    tangents: Sequence[TangentMember],
    others: Sequence[MemberPlan],
    target: Target,
) -> tuple[list[Member], Curves, Transferred]:
    data, classes = target.data, target.data.trials.classes
    names = prior.channel_names(data.trials.channels)
    weights = [prior.weights_for(tangent.view, names) for tangent in tangents]
    _check(prior, weights, target)
    signals = covariances(tangents, data.trials, data.fold.train, data.span, data.scaler)

    def fit_tangent(number: int) -> _Fit:
        start = _in_target_classes(weights[number], prior, classes)
        return _tangent(tangents[number], signals[number], start, target)

    fits = in_threads(fit_tangent, range(len(tangents)), data.device)
    trust = float(np.mean([fit.trust for fit in fits]))
    plans = [tangent.plan for tangent in tangents]
    for plan in others if target.can_test else ():
        label = member_label(len(plans) + 1, len(tangents) + len(others))
        with one_thread(not plan.pipeline.trains_end_to_end):
            fits.append(_without_prior(unfitted, plan, target, label))
        plans.append(plan)
    shares = shares_of(plans, data.device)
    scores = torch.tensordot(shares, torch.stack([fit.held_out for fit in fits]), dims=1)
    for fit, share in zip(fits, (shares * _sharpness(scores, target)).tolist(), strict=True):
        fit.member.weight *= share

    read = [
        name for name in data.channels if any(name in tangent.view.channels for tangent in tangents)
    ]
    shared = {names.get(name, "") for view in prior.views for name in view.channels}
    matches = shared_classes(prior.classes, classes)
    unmatched = [name for name in prior.classes if name not in matches]
    tally = prior.tally
    if prior.path:
        tally = replace(tally, by_position=go_by_position(data.trials.channels, prior.channels))
    else:
        matches, unmatched = tally.classes, list(tally.left_over)
    in_common = (read, shared), (classes, matches, unmatched)
    record = record_of("prior", tally, *in_common, trust, target.labelled)
    return [fit.member for fit in fits], {}, Transferred(plans, record, prior.tally.learnt)


def _tangents(plans: Sequence[MemberPlan], data: FoldData) -> list[TangentMember]:
    return [tangent_member(plan, data.channels) for plan in plans if plan.pipeline.takes_a_prior]


def fit_transferred(unfitted: Unfitted, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    transfer, plan = unfitted.transfer, make_plan(unfitted, trials)
    assert transfer
    data = FoldData(unfitted, *aligning_fold(transfer, trials, fold), plan.span, name)
    plans, source = distinct_members(plan.members, trials.channels), transfer.source
    assert isinstance(source, Group | Prior)
    target = Target(transfer, data)
    if tangents := _tangents(plans, data):
        if isinstance(source, Group):
            source = learn_prior(source, unfitted, plan, tangents, data.trials)
        others = [member for member in plans if not member.pipeline.takes_a_prior]
        members, curves, transferred = fit_from_prior(unfitted, source, tangents, others, target)
    elif isinstance(source, Prior):
        raise InputError("No tangent member fits these trials, so transfer.prior cannot serve.")
    else:
        with one_thread(not any(member.pipeline.trains_end_to_end for member in plans)):
            members, curves, transferred = fit_on_pool(unfitted, plan, plans, source, target)
    target.start_adapting(members)
    decoder = assemble(data.scaler, members, len(plan.span)).requires_grad_(False)
    n_train = len(data.y) * transfer.labelled
    return Fitted(decoder, plan.span, plan.window, [], curves, n_train, unfitted, transferred)


def prior_of(group: Group, unfitted: Unfitted, trials: Trials) -> Prior:
    """What the group teaches the decoder's tangent members, for recordings like `trials`."""
    plan = make_plan(unfitted, trials)
    data = FoldData(unfitted, trials, whole(trials), plan.span)
    tangents = _tangents(distinct_members(plan.members, trials.channels), data)
    return learn_prior(group, unfitted, plan, tangents, trials)
