"""The other people's aligned trials, as one set of trials with the new person's."""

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
from bcinet.functional.transfer import mean_covariance
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.models.decoder import Member
from bcinet.models.plan import MemberPlan, Plan, cover, wanted_extent
from bcinet.models.recipes import Recipe
from bcinet.models.spatial import picked_by
from bcinet.progress import Noted, note
from bcinet.training.fold_data import FoldData
from bcinet.training.front import picking
from bcinet.training.transfer.learning import scaler_for
from bcinet.training.transfer.newcomer import Newcomer
from bcinet.values import Interval

_MOST_BYTES = 2**28
_SHRINKAGE = 0.001
_RHYTHMS = Interval(8, 30)
# The pool does not teach a class that has less than this share of its commonest one's trials.
_RARE = 0.05


class Pool(NamedTuple):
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


def _pool(group: Group, recipe: Recipe, plan: Plan, like: Trials) -> Pool:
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
    shared = tuple(c for c in like.channels if all(c in p.channels for p in people))
    if any(own.channels != shared for own in people):
        fewest = min(range(len(people)), key=lambda number: len(people[number].channels))
        cause = f"{tally.people[fewest]} has only {listing(people[fewest].channels)}"
        remedy = "Leave them out, or use experiment=best."
        if not shared:
            raise InputError(f"No channel is common to all the people: {cause}. {remedy}")
        note(f"A pool has only the channels that every person has, and {cause}. {remedy}")
    for number, own in enumerate(people):
        x = torch.from_numpy(own.x[:, [own.channels.index(name) for name in shared]])
        x = _whitened(x, days_of(own.day, own.y), plan, like.sfreq)
        people[number] = replace(own, x=x.numpy(), channels=shared)
    return Pool(people, tally)


def kept_pool(group: Group, recipe: Recipe, plan: Plan, data: FoldData) -> tuple[Pool, list[str]]:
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
        group.kept |= {"pool": Noted(lambda: _pool(group, recipe, plan, like)), "pooled for": key}
    return group.kept["pool"].get(), names


class Pooled:
    """Everyone's trials on the channels in common, with the new person's last mean covariance.

    So the members that train on them decode the new person's signals as they are.
    """

    def __init__(self, recipe: Recipe, plan: Plan, pool: Pool, new: Newcomer) -> None:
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
        self.sizes = np.bincount(trials.y[self.theirs], minlength=len(trials.classes))
        self.untaught = np.flatnonzero(self.sizes < _RARE * self.sizes.max()).tolist()

    def everyone(self) -> np.ndarray:
        """Own trials of a class that the others hardly have repeat, or it would seem rare."""
        y = self.trials.y[self.own]
        own = np.bincount(y, minlength=len(self.sizes))
        common = self.sizes.argmax()
        times = 1 + self.sizes[common] // max(own[common], 1)
        return np.r_[self.theirs, self.own.repeat(np.where(np.isin(y, self.untaught), times, 1))]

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
