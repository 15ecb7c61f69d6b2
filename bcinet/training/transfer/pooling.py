"""Transfer for decoders that take no prior: they train on the other people's aligned trials."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from bcinet.data import channels
from bcinet.data.people import Group
from bcinet.errors import InputError, listing
from bcinet.functional.linear import inverse_temperature
from bcinet.layers.recentre import Realign
from bcinet.models.decoder import Member
from bcinet.models.plan import MemberPlan, Plan
from bcinet.models.recipes import Pipeline, Recipe
from bcinet.progress import note
from bcinet.training.end_to_end import train_end_to_end
from bcinet.training.fold_data import FoldData
from bcinet.training.heads import build_optimizer, stage_name
from bcinet.training.members import (
    FittedMember,
    fit_members,
    fold_logits,
    held_out_logits,
    labelled,
    member_label,
    on_rows,
    on_test_rows,
    shares_of,
)
from bcinet.training.transfer.newcomer import Newcomer, Transferred
from bcinet.training.transfer.pool import Pooled, kept_pool
from bcinet.training.transfer.record import record_of
from bcinet.training.transfer.stacking import (
    contradict,
    halves,
    neutral_on,
    spread,
    stacked,
    untested_weight,
)

# Fine-tuning takes this share of the epochs and of the learning rate.
_GENTLY = 1 / 3
_T = TypeVar("_T")


def _gently(pipeline: Pipeline) -> Pipeline:
    part = pipeline.optimizer
    if part.is_plug_in:
        return pipeline
    optimizer = build_optimizer(pipeline)
    options = {**part.options, "lr": _GENTLY * optimizer.lr} if part.takes("lr") else part.options
    epochs = max(round(_GENTLY * optimizer.epochs), 1)
    return replace(pipeline, epochs=epochs, optimizer=replace(part, options=options))


def _on_pool(
    plan: MemberPlan, label: str, pooled: Pooled, new: Newcomer
) -> tuple[FittedMember, Tensor]:
    """A member, and the logits for the new person's training trials before it saw their labels."""
    plan, pipeline = pooled.plan_for(plan), plan.pipeline
    is_final = pipeline.is_network or not new.labelled
    theirs = pooled.fold(pooled.theirs, is_final)
    try:
        (fitted,) = fit_members(plan, [theirs], stage_name(label, "others"))
    except InputError as error:
        raise InputError(f"The decoder cannot be fitted on the other people. {error}") from error
    logits = on_test_rows(fitted.member, theirs)
    if new.labelled and pipeline.is_network:
        layers_, stage = (fitted.member.front, fitted.member.head), stage_name(label, "own")
        tuned = train_end_to_end(_gently(pipeline), *layers_, pooled.fold(pooled.own), stage)
        fitted.curves = labelled(fitted.curves, "other people") | labelled(tuned, "fine-tuning")
    elif new.labelled:
        everyone = pooled.fold(pooled.everyone())
        (fitted,) = fit_members(plan, [everyone], stage_name(label, "pooled"))
    pooled.for_own_channels(fitted.member)
    return fitted, logits


def _realigned(member: Member, plan: MemberPlan, new: Newcomer) -> Member:
    """A network has no features to re-centre, so its signals follow their mean covariance."""
    if not (plan.pipeline.is_network and (memory := new.memory(plan))):
        return member
    front = member.front
    signals = new.data.apply(front)[new.start]
    front.recentre = Realign(signals.shape[1], memory).to(signals.device)
    front.recentre.fit(signals)
    member.state_size = front.state_size = front.recentre.state_size
    return member


def _worth(plan: MemberPlan, pooled: Pooled, on_own: Tensor) -> float:
    """The factor that calibrates a pooled member's logits for people whom it has not seen.

    The new person's few trials cannot show that a pool is overconfident, or teaches nothing.
    """
    folds, classes = halves(pooled.trials, pooled.theirs)
    inner = [pooled.fold(fold.train, named=False, test=fold.test) for fold in folds]
    logits = _if_enough(fold_logits, pooled.plan_for(plan), inner) if inner else None
    if logits is None:
        return untested_weight(on_own, len(pooled.theirs))
    y = np.searchsorted(classes, np.concatenate([pooled.trials.y[fold.test] for fold in folds]))
    return float(inverse_temperature(logits[:, classes], torch.from_numpy(y).to(logits.device)))


def _if_enough(fit: Callable[..., _T], *arguments: object) -> _T | None:
    """The pipeline has been fitted on the pool, so a part of the trials can only be too small."""
    try:
        return fit(*arguments)
    except InputError:
        return None


def _own_members(numbered: Sequence[tuple[MemberPlan, str]], data: FoldData) -> list[Member]:
    return [fit_members(plan, [data], label)[0].member for plan, label in numbered]


def _held_out(
    recipe: Recipe, plans: Sequence[MemberPlan], members: Sequence[Member], data: FoldData
) -> Tensor:
    pairs = zip(plans, members, strict=True)
    return torch.stack([held_out_logits(recipe, *pair, data) for pair in pairs])


def _weights(
    recipe: Recipe, plans: Sequence[MemberPlan], own: list[Member], theirs: Tensor, new: Newcomer
) -> tuple[float, float, float]:
    """The weights of the pooled and the own members, and the pooled ones' share of the say."""
    data, shares = new.data, shares_of(plans, new.data.device)
    held_out = _if_enough(_held_out, recipe, plans, own, data) if new.can_test else None
    if held_out is None:
        seen = torch.stack([on_rows(member, data, data.fold.train) for member in own])
        alone = torch.tensordot(shares, seen, dims=1)
        weight = stacked(theirs, 0 * alone, data.y)[0]
        own_weight = untested_weight(alone, len(data.y))
    else:
        alone = torch.tensordot(shares, held_out, dims=1)
        weight, own_weight = stacked(theirs, alone, data.y)
    if contradict(theirs, data.y):
        note(
            "The training trials contradict the other people's, so the decoder leaves those out. "
            "Check that the class names mean the same in both."
        )
        weight = 0.0
    say = weight * spread(theirs)
    return weight, own_weight, say / ((say + own_weight * spread(alone)) or 1.0)


def fit_on_pool(
    recipe: Recipe, plan: Plan, plans: Sequence[MemberPlan], group: Group, new: Newcomer
) -> Transferred:
    """Each member twice: once with the other people's trials, and once without them."""
    data = new.data
    pool, read = kept_pool(group, recipe, plan, data)
    shared = pool.people[0].channels
    for feature in (feature for own in plans for feature in own.pipeline.features):
        remedy = f"features={feature.name} needs them in every person."
        channels.find(feature.channels, shared, "The other people's recordings", remedy)
    for region in (own.pipeline.region for own in plans):
        if not isinstance(region, str):
            remedy = f"Keep region among those in common: {listing(shared)}."
            channels.find(region, shared, "One of the other people", remedy)
    pooled, plans = Pooled(recipe, plan, pool, new), [new.plan_for(own) for own in plans]
    numbered = [(own, member_label(n, len(plans))) for n, own in enumerate(plans, start=1)]
    shares = shares_of(plans, data.device)
    fits, logits = zip(*(_on_pool(*pair, pooled, new) for pair in numbered), strict=True)
    members, weights, trust = [fit.member for fit in fits], shares.tolist(), 1.0
    alone = _if_enough(_own_members, numbered, data) if new.can_fit else None
    if alone:
        logits = tuple(neutral_on(own, pooled.untaught) for own in logits)
        worths = [_worth(own, pooled, on_own) for own, on_own in zip(plans, logits, strict=True)]
        calibrated = shares * shares.new_tensor(worths)
        theirs = torch.tensordot(calibrated, torch.stack(logits), dims=1)
        weight, own_weight, trust = _weights(recipe, plans, alone, theirs, new)
        weights = torch.cat([weight * calibrated, own_weight * shares]).tolist()
        members, plans = members + alone, 2 * plans
    for member, own, weight in zip(members, plans, weights, strict=True):
        _realigned(member, own, new).weight = weight
    classes = data.trials.classes, pool.tally.classes, list(pool.tally.left_over)
    record = record_of("pooled", pool.tally, (read, shared), classes, trust, new.labelled)
    return Transferred(members, list(plans), fits[0].curves, record, pool.tally)
