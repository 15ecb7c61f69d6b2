"""Transfer for decoders that take no prior: they train on the other people's aligned trials."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bcinet import layers
from bcinet.data import channels
from bcinet.data.folds import Fold, whole
from bcinet.data.people import Group, Tally, days_of
from bcinet.data.trials import Trials, concatenate
from bcinet.errors import InputError, counted, listing
from bcinet.functional.covariance import covariance
from bcinet.functional.linalg import powm, shrink
from bcinet.functional.linear import inverse_temperature
from bcinet.functional.transfer import mean_covariance
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.layers.recentre import Realign
from bcinet.models.decoder import Member
from bcinet.models.plan import MemberPlan, Plan, cover, wanted_extent
from bcinet.models.recipes import Pipeline, Recipe
from bcinet.models.spatial import picked_by
from bcinet.progress import note
from bcinet.training.end_to_end import train_end_to_end
from bcinet.training.fold_data import FoldData
from bcinet.training.front import picking
from bcinet.training.heads import build_optimizer, stage_name
from bcinet.training.members import (
    FittedMember,
    fit_members,
    held_out_logits,
    labelled,
    member_label,
    on_test_rows,
    shares_of,
)
from bcinet.training.transfer.learning import scaler_for
from bcinet.training.transfer.newcomer import Newcomer, Transferred
from bcinet.training.transfer.record import record_of
from bcinet.training.transfer.stacking import halves, stacked
from bcinet.values import Interval

_MOST_BYTES = 2**28
_SHRINKAGE = 0.001
_RHYTHMS = Interval(8, 30)
# Fine-tuning takes this share of the epochs and of the learning rate.
_GENTLY = 1 / 3


class _Pool(NamedTuple):
    """Each person's trials over the decoder's span, with every day whitened."""

    people: list[Trials]
    tally: Tally


def _mean_of(x: Tensor, plan: Plan, sfreq: float) -> Tensor:
    """The mean covariance of trials over the plan's span, in all that its filters pass."""
    bands = [band for window in plan.windows for band in window.filter.bands]
    band = cover(bands) if bands else Interval(_RHYTHMS.low, min(_RHYTHMS.high, 0.45 * sfreq))
    band_filter = layers.FIRFilter([band], sfreq)
    start = min(window.start for window in plan.windows) - plan.span.start
    stop = max(window.stop for window in plan.windows) - plan.span.start
    crop = Crop(start - band_filter.margin, stop + band_filter.margin, len(plan.span))
    each = [covariance(band_filter(crop(some))[:, 0]) for some in x.split(32)]
    return shrink(mean_covariance(torch.cat(each)), _SHRINKAGE)


def _whitened(x: Tensor, days: Sequence[np.ndarray], plan: Plan, sfreq: float) -> Tensor:
    white = torch.empty_like(x)
    for rows in days:
        white[rows] = powm(_mean_of(x[rows], plan, sfreq), -0.5).to(x) @ x[rows]
    return white


def _over_span(recipe: Recipe, theirs: Trials, like: Trials, plan: Plan, most: int) -> Trials:
    """At most `most` trials, evenly spread, and mirrored where they lack a filter's margin."""
    theirs = theirs.take(np.unique(np.linspace(0, len(theirs) - 1, most).round().astype(int)))
    start = theirs.sample(0) - like.sample(0) + plan.span.start
    scaler = scaler_for(recipe, theirs, range(theirs.x.shape[-1]))
    x = Crop(start, start + len(plan.span), theirs.x.shape[-1])(scaler(torch.from_numpy(theirs.x)))
    names = tuple(theirs.channels[index] for index in scaler.kept)
    return replace(theirs, x=x.contiguous().numpy(), channels=names)


def _pool(group: Group, recipe: Recipe, plan: Plan, like: Trials) -> _Pool:
    tally, people = Tally(), []
    most = max(_MOST_BYTES // (4 * len(group.people) * len(like.channels) * len(plan.span)), 16)
    for theirs in group.read(like, plan.window, wanted_extent(recipe), tally):
        slack = 2 / like.sfreq
        if theirs.tmin > plan.window.low + slack or theirs.tmax < plan.window.high - slack:
            raise InputError(
                f"The trials of {tally.people[-1]} run from {theirs.tmin:g} to {theirs.tmax:.4g} "
                f"s, and the decoder reads {plan.window} s. Choose a window inside theirs."
            )
        people.append(_over_span(recipe, theirs, like, plan, most))
    if (count := sum(map(len, people))) < tally.n_trials:
        note(f"To bound the memory, at most {counted(most, 'trial')} of each person are pooled.")
    tally.n_trials = count
    if not (shared := tuple(c for c in like.channels if all(c in p.channels for p in people))):
        fewest = min(range(len(people)), key=lambda number: len(people[number].channels))
        raise InputError(
            f"No channel is common to all the people: {tally.people[fewest]} has only "
            f"{listing(people[fewest].channels)}. Leave them out, or use experiment=best."
        )
    for number, own in enumerate(people):
        x = torch.from_numpy(own.x[:, [own.channels.index(name) for name in shared]])
        x = _whitened(x, days_of(own.day, own.y), plan, like.sfreq)
        people[number] = replace(own, x=x.numpy(), channels=shared)
    return _Pool(people, tally)


def _kept_pool(group: Group, recipe: Recipe, plan: Plan, data: FoldData) -> tuple[_Pool, list[str]]:
    """The pool, which every fold shares, and all the channels that the members read."""
    read = {c for p in recipe.members for f in p.features for c in map(channels.key, f.channels)}
    read |= {
        channels.key(data.channels[index])
        for member in plan.members
        for index in channels.in_region(data.channels, member.pipeline.region)
    }
    names = [name for name in data.channels if channels.key(name) in read]
    like = replace(data.trials, channels=tuple(names))
    key = (*plan.windows, plan.span, like.channels, like.classes, recipe.reference)
    if group.kept.get("pooled for") != key:
        group.kept |= {"pool": None, "pooled for": None}
        group.kept |= {"pool": _pool(group, recipe, plan, like), "pooled for": key}
    return group.kept["pool"], names


class _Pooled:
    """Everyone's trials on the channels in common, with the new person's last mean covariance.

    So the members that train on them decode the new person's signals as they are.
    """

    def __init__(self, recipe: Recipe, plan: Plan, pool: _Pool, new: Newcomer) -> None:
        data, names, sfreq = new.data, pool.people[0].channels, new.data.trials.sfreq
        self.recipe, self.data = recipe, data
        self.picked = [data.channels.index(name) for name in names]
        x = data.apply(lambda chunk: chunk[:, self.picked], on_host=True)
        colour = powm(_mean_of(x[new.start], plan, sfreq), 0.5).to(x)
        own = data.trials.without_signals().take(data.fold.train)
        own = replace(own, x=_whitened(x, new.days, plan, sfreq).numpy(), channels=names)
        # Each person is one run, so that any inner folds leave people out.
        parts = [replace(p, run=p.run * 0, session=p.session * 0) for p in (*pool.people, own)]
        trials = concatenate(parts)
        for some in torch.from_numpy(trials.x).split(256):
            some.copy_(colour @ some)
        first = (round(data.trials.tmin * sfreq) + plan.span.start) / sfreq
        self.trials, self.span = replace(trials, tmin=first), plan.span
        self.theirs, self.own = np.split(whole(trials).train, [len(trials) - len(own)])

    def plan_for(self, plan: MemberPlan) -> MemberPlan:
        """These trials start where the span does."""
        shift = self.span.start
        moved = (replace(w, start=w.start - shift, stop=w.stop - shift) for w in plan.windows)
        return replace(plan, windows=tuple(moved))

    def fold(
        self, train: np.ndarray, named: bool = True, test: np.ndarray | None = None
    ) -> FoldData:
        """It tests the new person's training trials, unless `test` has other rows."""
        scaler = ChannelScaler(len(self.picked))
        scaler.scale = self.data.scaler.scale
        fold = Fold(train, self.own if test is None else test, self.data.fold.number)
        name = self.data.name if named else None
        return FoldData(self.recipe, self.trials, fold, range(len(self.span)), name, scaler)

    def for_own_channels(self, member: Member) -> None:
        front, count = member.front, len(self.data.channels)
        picked = np.array(self.picked)[picked_by(front.pick)].tolist()
        front.pick = picking(picked, count).to(self.data.device)


def _gently(pipeline: Pipeline) -> Pipeline:
    part = pipeline.optimizer
    if part.is_plug_in:
        return pipeline
    optimizer = build_optimizer(pipeline)
    options = {**part.options, "lr": _GENTLY * optimizer.lr} if part.takes("lr") else part.options
    epochs = max(round(_GENTLY * optimizer.epochs), 1)
    return replace(pipeline, epochs=epochs, optimizer=replace(part, options=options))


def _on_pool(
    plan: MemberPlan, label: str, pooled: _Pooled, new: Newcomer
) -> tuple[FittedMember, Tensor]:
    """A member, and the logits for the new person's training trials before it saw their labels."""
    plan, pipeline = pooled.plan_for(plan), plan.pipeline
    is_final = pipeline.is_network or not new.labelled
    theirs = pooled.fold(pooled.theirs, is_final)
    (fitted,) = fit_members(plan, [theirs], stage_name(label, "others"))
    logits = on_test_rows(fitted.member, theirs)
    if new.labelled and pipeline.is_network:
        layers_, stage = (fitted.member.front, fitted.member.head), stage_name(label, "own")
        tuned = train_end_to_end(_gently(pipeline), *layers_, pooled.fold(pooled.own), stage)
        fitted.curves = labelled(fitted.curves, "other people") | labelled(tuned, "fine-tuning")
    elif new.labelled:
        everyone = pooled.fold(whole(pooled.trials).train)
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


def _worth(plan: MemberPlan, pooled: _Pooled) -> float:
    """The factor that calibrates a pooled member's logits for people whom it has not seen.

    The new person's few trials cannot show that a pool is overconfident, or teaches nothing.
    """
    folds, classes = halves(pooled.trials, pooled.theirs)
    if not folds:
        return 1.0
    inner = [pooled.fold(fold.train, named=False, test=fold.test) for fold in folds]
    pairs = zip(fit_members(pooled.plan_for(plan), inner), inner, strict=True)
    logits = torch.cat([on_test_rows(fitted.member, data) for fitted, data in pairs])
    y = np.searchsorted(classes, np.concatenate([pooled.trials.y[fold.test] for fold in folds]))
    return float(inverse_temperature(logits[:, classes], torch.from_numpy(y).to(logits.device)))


def fit_on_pool(
    recipe: Recipe, plan: Plan, plans: Sequence[MemberPlan], group: Group, new: Newcomer
) -> Transferred:
    """Each member twice: once with the other people's trials, and once without them."""
    data = new.data
    pool, read = _kept_pool(group, recipe, plan, data)
    shared = pool.people[0].channels
    for feature in (feature for own in plans for feature in own.pipeline.features):
        remedy = f"features={feature.name} needs them in every person."
        channels.find(feature.channels, shared, "The other people's recordings", remedy)
    for region in (own.pipeline.region for own in plans):
        if not isinstance(region, str):
            remedy = f"Keep region among those in common: {listing(shared)}."
            channels.find(region, shared, "One of the other people", remedy)
    pooled, plans = _Pooled(recipe, plan, pool, new), [new.plan_for(own) for own in plans]
    numbered = [(own, member_label(n, len(plans))) for n, own in enumerate(plans, start=1)]
    shares = shares_of(plans, data.device)
    fits, logits = zip(*(_on_pool(*pair, pooled, new) for pair in numbered), strict=True)
    members, weights, trust = [fit.member for fit in fits], shares.tolist(), 1.0
    if new.can_test:
        held_out = []
        for own, label in numbered:
            members.append(fit_members(own, [data], label)[0].member)
            held_out.append(held_out_logits(recipe, own, members[-1], data))
        calibrated = shares * shares.new_tensor([_worth(own, pooled) for own in plans])
        theirs = torch.tensordot(calibrated, torch.stack(logits), dims=1)
        alone = torch.tensordot(shares, torch.stack(held_out), dims=1)
        trust, own_weight = stacked(theirs, alone, data.y)
        weights, plans = torch.cat([trust * calibrated, own_weight * shares]).tolist(), 2 * plans
    for member, own, weight in zip(members, plans, weights, strict=True):
        _realigned(member, own, new).weight = weight
    classes = data.trials.classes, pool.tally.classes, list(pool.tally.left_over)
    record = record_of("pooled", pool.tally, (read, shared), classes, trust, new.labelled)
    return Transferred(members, list(plans), fits[0].curves, record, pool.tally)
