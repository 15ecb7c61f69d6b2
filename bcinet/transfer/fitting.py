"""Learning a prior from the source subjects, and fitting the target subject's decoder from it.

People are read one at a time, in memory that does not grow. A decoder without a tangent member
takes no prior, and goes to `pooling`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import layers
from bcinet.devices import in_threads, one_thread
from bcinet.errors import InputError, listing
from bcinet.functional.covariance import covariance, delay_embed
from bcinet.functional.labels import one_hot, trial_weights
from bcinet.functional.linalg import shrink
from bcinet.functional.linear import inverse_temperature
from bcinet.functional.transfer import (
    PENALTY,
    TRUST,
    Posterior,
    aligned_vectors,
    class_order,
    group_ridge,
    places_in_vector,
    ridge_from_prior,
)
from bcinet.io import channels
from bcinet.io.channels import go_by_position
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.layers.recentre import Unadapted
from bcinet.models.decoder import Branch, Front, Member, assemble
from bcinet.progress import Noted
from bcinet.training.features import picking, summary_for
from bcinet.training.fitted import Fitted, Transferred
from bcinet.training.fold_data import FoldData, chunks
from bcinet.training.members import (
    distinct_members,
    fit_members,
    held_out_logits,
    member_label,
    shares_of,
)
from bcinet.training.plan import (
    FilteredWindow,
    MemberPlan,
    Plan,
    Unfitted,
    make_plan,
    wanted_extent,
)
from bcinet.transfer.pooling import fit_on_pool
from bcinet.transfer.priors import Prior, View, carried
from bcinet.transfer.sources import Group, Tally, days_of, scaler_for
from bcinet.transfer.target import Target, record_of, trusting
from bcinet.trials import SHORTEST_WINDOW, Trials
from bcinet.trials.cutting import shared_classes
from bcinet.trials.folds import Fold, whole
from bcinet.values import Interval


class _TangentMember(NamedTuple):
    """A member that can start from a prior, as it reads the channels of one recording."""

    plan: MemberPlan
    view: View
    summary: layers.Covariance
    shrinkage: float

    @property
    def window(self) -> FilteredWindow:
        return self.plan.windows[0]


def _tangent_members(plans: Sequence[MemberPlan], names: Sequence[str]) -> list[_TangentMember]:
    members = []
    for plan in (plan for plan in plans if plan.pipeline.takes_a_prior):
        (feature,), (window,) = plan.pipeline.features, plan.windows
        picked = tuple(names[index] for index in channels.in_region(names, plan.pipeline.region))
        summary: Any = summary_for(feature, window, len(picked))
        assert feature.layer
        # Without a filter, the one band is all that the signal holds.
        bands = window.filter.bands or (Interval(0, window.filter.sfreq / 2),)
        lag = summary.lag / window.filter.sfreq
        view = View(bands, window.window, picked, summary.delays, lag)
        members.append(_TangentMember(plan, view, summary, feature.layer.value("shrinkage")))
    return members


class _Reading(NamedTuple):
    """One member's part of the signals that a filter bank gives."""

    number: int
    channels: list[int]
    start: int
    stop: int


def _by_bank(
    members: Sequence[_TangentMember], trials: Trials, names: Sequence[str]
) -> list[list[_Reading]]:
    """Members whose filters differ in their bands alone share a bank, and so one transform."""
    banks = defaultdict(list)
    for number, member in enumerate(members):
        window, summary = member.window, member.summary
        start, stop = map(trials.sample, window.window)
        least = min(stop - start, round(SHORTEST_WINDOW * trials.sfreq))
        start, stop = max(start, 0), min(stop, trials.x.shape[-1])
        picked = [names.index(name) for name in member.view.channels if name in names]
        if picked and stop - start >= max(least, summary.delays * summary.lag + 1):
            # A filter without a margin reads its window as a whole.
            margins = window.margin, window.lead
            key = window.filter.part, margins, None if any(margins) else (start, stop)
            banks[key].append(_Reading(number, picked, start, stop))
    return list(banks.values())


@torch.no_grad()
def _covariances(
    members: Sequence[_TangentMember],
    trials: Trials,
    rows: np.ndarray,
    span: range,
    scaler: ChannelScaler,
    thinned: bool = False,
) -> dict[int, Tensor]:
    """(rows, bands, n, n) by the member's number, on those of its channels that the trials have.

    A band needs no more samples than one in every lag, and `thinned` reads only those.
    """
    names, device = [trials.channels[index] for index in scaler.kept], scaler.matrix.device
    by_member = defaultdict(list)
    for readings in _by_bank(members, trials, names):
        filters = [members[reading.number].window.filter for reading in readings]
        bands = list(dict.fromkeys(band for band_filter in filters for band in band_filter.bands))
        bank: Any = replace(filters[0], bands=tuple(bands)).build()
        first, last = min(r.start for r in readings), max(r.stop for r in readings)
        before = bank.margin + getattr(bank, "lead", 0)
        crop = Crop(first - before - span.start, last + bank.margin - span.start, len(span))
        used = sorted({index for reading in readings for index in reading.channels})
        steps, mixing = nn.Sequential(crop, bank).to(device), scaler.matrix[used]
        for chunk in chunks(trials, rows, span, device):
            filtered, signals = steps(mixing @ scaler.mended(chunk)), {}
            for (number, picked, start, stop), band_filter in zip(readings, filters, strict=True):
                summary = members[number].summary
                step = summary.lag if thinned else 1
                if (key := (band_filter.bands, step, *picked)) not in signals:
                    in_bank = list(map(bands.index, band_filter.bands)) or [0]
                    x = torch.stack([filtered[:, band, :, ::step] for band in in_bank], 1)
                    places = torch.tensor(list(map(used.index, picked)), device=device)
                    signals[key] = x if picked == used else x.index_select(2, places)
                x = signals[key][..., (start - first) // step : (stop - first) // step]
                embedded = delay_embed(x, summary.delays, summary.lag // step)
                by_member[number].append(covariance(embedded))
    return {n: shrink(torch.cat(parts), members[n].shrinkage) for n, parts in by_member.items()}


# The ridge penalty on vectors of unit norm. It is fixed, so a larger group is regularised less.
_PENALTY = 300.0
# People are dealt into so many parts, each of which tests the weights of the others.
_PARTS = 8
# With fewer people than this, each one's trials are dealt too.
_FEW_PEOPLE = 3
# A member's sums grow with the square of its features.
_MOST_FEATURES = 10_000
_TRIALS_AT_ONCE = 64
_CPU = torch.device("cpu")


class _Sums:
    """All that a ridge regression needs of one view's trials."""

    def __init__(self, member: _TangentMember, n_classes: int) -> None:
        view = member.view
        if view.n_features > _MOST_FEATURES:
            raise InputError(
                f"Transfer on {len(view.channels)} channels would need {view.n_features:,} tangent "
                "features. Keep fewer channels, with region or dataset.channels."
            )
        self.member, self.view = member, view
        self.seen: set[str] = set()
        self.gram = torch.zeros(view.n_features, view.n_features)
        self.sums = torch.zeros(_PARTS, view.n_features, n_classes)
        self.sizes = torch.zeros(_PARTS)

    def _embedded(self, x: Tensor, names: Sequence[str]) -> Tensor:
        """A person's vectors, with zeros for the channels that they lack."""
        view = self.view
        present = [index for index, name in enumerate(view.channels) if name in names]
        self.seen |= {view.channels[index] for index in present}
        if len(present) == len(view.channels):
            return x
        by_band = x.unflatten(1, (len(view.bands), -1))
        embedded = x.new_zeros(len(x), len(view.bands), view.embedding.n_features)
        embedded[..., places_in_vector(present, view.embedding)] = by_band
        return embedded.flatten(1) * len(present) / len(view.channels)

    def add(self, day: Tensor, names: Sequence[str], y: Tensor, parts: Tensor) -> None:
        """One day's covariances. Every trial counts alike, however far out it lies."""
        x = aligned_vectors(day)[0]
        x = self._embedded(torch.nn.functional.normalize(x - x.mean(0), dim=1), names)
        labels = one_hot(y, self.sums.shape[-1], x.dtype)
        labels -= labels.mean(0)
        self.gram.addmm_(x.T, x)
        for part in parts.unique():
            self.sums[part] += x[parts == part].T @ labels[parts == part]
        self.sizes += parts.bincount(minlength=_PARTS)

    def solved(self) -> tuple[View, Tensor]:
        """On the channels that anybody had."""
        used = self.sizes > 0
        weights = group_ridge(self.gram, self.sums[used], self.sizes[used], _PENALTY).float()
        view = self.view._replace(channels=tuple(c for c in self.view.channels if c in self.seen))
        return view, carried(weights, self.view, view)


def _add_person(
    sums: Sequence[_Sums], unfitted: Unfitted, plan: Plan, trials: Trials, parts: np.ndarray
) -> None:
    earliest = 0 if unfitted.before_cue else trials.sample(min(0, plan.window.low))
    span = range(max(earliest, 0), trials.x.shape[-1])
    scaler, members = scaler_for(unfitted.reference, trials, span), [s.member for s in sums]
    names = [trials.channels[index] for index in scaler.kept]
    shares = np.array_split(np.arange(len(trials)), -(-len(trials) // _TRIALS_AT_ONCE))
    by_share = in_threads(
        lambda rows: _covariances(members, trials, rows, span, scaler, thinned=True), shares, _CPU
    )
    days, y, dealt = days_of(trials.day, trials.y), *map(torch.from_numpy, (trials.y, parts))

    def add(number: int) -> None:
        matrices = torch.cat([share.pop(number) for share in by_share])
        for rows in days:
            sums[number].add(matrices[rows], names, y[rows], dealt[rows])

    in_threads(add, list(by_share[0]), _CPU)


def _read_ahead(people: Iterator[Trials]) -> Iterator[Trials]:
    """Reading takes one core, so the next person is read while this one's sums are made."""
    with ThreadPoolExecutor(1) as reader:
        waiting = reader.submit(next, people, None)
        while (trials := waiting.result()) is not None:
            waiting = reader.submit(next, people, None)
            yield trials


@torch.no_grad()
def _learnt(
    group: Group, unfitted: Unfitted, plan: Plan, members: Sequence[_TangentMember], like: Trials
) -> Prior:
    sums, tally = [_Sums(member, len(like.classes)) for member in members], Tally()
    people = group.read(like, plan.window, wanted_extent(unfitted), tally)
    for number, trials in enumerate(_read_ahead(people)):
        parts = np.full(len(trials), number % _PARTS)
        if len(group.people) < _FEW_PEOPLE:
            parts = _PARTS // 2 * number + np.arange(len(trials)) * (_PARTS // 2) // len(trials)
        elif not number:
            # All the others may yet be left out, and one part cannot test itself.
            parts[len(trials) // 2 :] = _PARTS - 1
        _add_person(sums, unfitted, plan, trials, parts)
    if not (filled := [view_sums for view_sums in sums if view_sums.seen]):
        raise InputError(
            "The source subjects have none of the channels that the decoder reads. Choose them "
            "with region, or give other recordings."
        )
    views, weights = zip(*in_threads(_Sums.solved, filled, _CPU), strict=True)
    known = [index for index, name in enumerate(like.classes) if name in tally.classes.values()]
    classes = tuple(like.classes[index] for index in known)
    return Prior(classes, like.channels, views, tuple(matrix[known] for matrix in weights), tally)


def _learn_prior(
    group: Group, unfitted: Unfitted, plan: Plan, members: Sequence[_TangentMember], like: Trials
) -> Prior:
    """For trials `like` these, whose signals and labels are not read. Every fold shares it."""
    views = tuple((m.view, m.window.filter, m.shrinkage) for m in members)
    key = views, like.classes, like.channels, unfitted.reference, unfitted.before_cue
    if key not in group.kept:
        group.kept[key] = Noted(lambda: _learnt(group, unfitted, plan, members, like))
    prior: Prior = group.kept[key].get()
    return prior


# With so many training trials, a member without a prior gets half the weight that they suggest.
_TO_EARN = 60
# With so many, the calibration goes halfway from the usual one to theirs.
_TO_CALIBRATE = 40
# A softmax's slope is 1 / classes near even odds, and a mean of shrunk scores is about half as
# large as it should be. So scores become logits with this factor for each class.
_SHARPNESS = 2.0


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


def _posterior(
    x: Tensor, prior: Tensor, target: Target, penalty: float | None, likeliest: float
) -> Posterior:
    if not target.labelled:
        nothing = x.new_zeros(0, len(prior))
        return Posterior(TRUST * prior, nothing.sum(0), nothing, TRUST * bool(prior.any()))
    fit = partial(ridge_from_prior, penalty=penalty, likeliest=likeliest, balance=target.balance)
    y, posterior = target.data.y, fit(x, target.data.y, prior, days=target.day_numbers)
    for train, test, _ in target.folds_between_runs:
        without = fit(x[train], y[train], prior)
        centred = (x[test] - target.mean(x[train], train)).to(without.weight)
        posterior.held_out[test] = centred @ without.weight.T + posterior.bias
    return posterior


class _Aligned(NamedTuple):
    """The training trials' vectors `x`, of about unit norm, and how the last day was aligned."""

    x: Tensor
    spread: float
    whitener: Tensor
    offset: Tensor


@torch.no_grad()
def _aligned(signals: Tensor, view: View, target: Target) -> _Aligned:
    """Each day is aligned on its own mean, and the decoder starts from the last day's."""
    x = signals.new_zeros(len(signals), view.n_features)
    for rows in target.days:
        vectors, whitener = aligned_vectors(signals[rows])
        offset = target.mean(vectors, rows)
        x[rows] = vectors - offset
    if target.stand_ins:
        vectors, whitener = aligned_vectors(signals)
        offset = target.mean(vectors, target.start)
    spread = float(x.square().sum() / max(len(x) - len(target.days), 1)) ** 0.5 or 1.0
    return _Aligned(x / spread, spread, whitener, offset)


def _unaligned(
    member: _TangentMember, data: FoldData, weight: Tensor, recentre: nn.Module
) -> Member:
    """Its head has the `weight` for vectors of unit norm, and takes features of unit variance."""
    view, window = member.view, member.window
    tangent = layers.Tangent(len(view.channels), len(view.bands), member.shrinkage, view.delays)
    pick = picking([data.channels.index(name) for name in view.channels], len(data.channels))
    branch = Branch(pick, window.crop(data.span), window.filter.build(), member.summary, tangent)
    normalize = layers.Normalize(view.n_features, "centre")
    head = layers.Ridge(view.n_features, len(weight))
    head.weight.data = (weight / view.n_features**0.5).to(head.weight)
    front = Front(nn.Identity(), [branch], nn.Identity(), normalize, recentre)
    return Member(front, head).to(data.device).eval()


@torch.no_grad()
def _tangent(
    member: _TangentMember,
    aligned: _Aligned,
    prior: Tensor,
    target: Target,
    likeliest: float,
    answers: Tensor,
) -> _Fit:
    """Without labels, the prior's `answers` show adaptation how the classes differ."""
    data, view, (x, spread, whitener, offset) = target.data, member.view, aligned
    penalty = member.plan.pipeline.head.value("penalty")
    posterior = _posterior(x, prior, target, penalty, likeliest)

    size = view.n_features**0.5
    recentre: layers.Recentre | Unadapted = Unadapted()
    if memory := target.memory(member.plan):
        recentre, weight = layers.Recentre(view.n_features, memory), (posterior.weight / size).to(x)
        if target.stand_ins:
            # Nothing has aligned the target subject, so any lasting change is their own shift.
            recentre.fit(size * x)
            recentre.mean.zero_()
        elif target.labelled:
            recentre.fit(size * x, data.y, (weight, posterior.held_out))
        else:
            recentre.fit(size * x, answers, (weight, size * x @ weight.T))
            recentre.mean.zero_()
    fitted = _unaligned(member, data, posterior.weight, recentre)
    fitted.front.branches[0].feature.whitener, fitted.front.normalize.offset = whitener, offset
    fitted.front.normalize.gain *= size / spread
    fitted.head.bias.data = posterior.bias.to(x)
    if target.labelled and not target.stand_ins:
        cast(layers.Normalize, fitted.front.normalize).observe(size * x, data.y)
    return _Fit(fitted, posterior.held_out.to(x), posterior.trust)


def _without_prior(plan: MemberPlan, target: Target, label: str) -> _Fit:
    """It learns from the target subject alone, and earns its weight on held-out training trials."""
    data, plan = target.data, target.plan_for(plan)
    member = fit_members(plan, [data], label)[0].member
    logits = held_out_logits(target.unfitted, plan, member, data)
    logits = logits - logits.mean(1, keepdim=True)
    labels = one_hot(data.y, logits.shape[1], logits.dtype)
    counted = logits * trial_weights(data.y, logits.shape[1], logits.dtype, target.balance)[:, None]
    slope = (counted * labels).sum().clamp_min(0) / (counted * logits).sum().clamp_min(1e-30)
    member.weight.fill_(float(slope) * len(labels) / (len(labels) + _TO_EARN))
    return _Fit(member, member.weight * logits)


def _sharpness(scores: Tensor, target: Target) -> float:
    """The factor from scores to logits."""
    count, usual = len(scores), _SHARPNESS * scores.shape[1]
    if not count:
        return usual
    share = count / (count + _TO_CALIBRATE)
    fitted = inverse_temperature(scores, target.data.y, target.balance)
    return float(usual ** (1 - share) * fitted**share)


def _check(prior: Prior, weights: Sequence[Tensor], labelled: bool) -> None:
    if any(matrix.any() for matrix in weights):
        return
    if any(matrix.any() for matrix in prior.weights):
        views = dict.fromkeys(f"{listing(v.bands)} Hz in {v.window} s" for v in prior.views)
        raise InputError(
            f"{prior.name} holds nothing near the decoder's bands, windows and channels. It has "
            f"{listing(views, 4)}. Keep band, window and region near those."
        )
    if not labelled:
        raise InputError(
            "What the source subjects' trials teach does not predict even their own labels, so "
            "nothing can be decoded without labels. Label two trials of each class or more."
        )


def _starts(
    prior: Prior, tangents: Sequence[_TangentMember], data: FoldData, labelled: bool
) -> list[Tensor]:
    """Each member's weights, in the target subject's channels and classes."""
    prior.check_fits(data.trials)
    names = prior.channel_names(data.trials.channels)
    weights = [prior.weights_for(tangent.view, names) for tangent in tangents]
    _check(prior, weights, labelled)
    return [_in_target_classes(w, prior, data.trials.classes).to(data.device) for w in weights]


def _transferred(
    prior: Prior,
    tangents: Sequence[_TangentMember],
    data: FoldData,
    labelled: bool,
    trust: float,
    order: Sequence[int],
) -> Transferred:
    names, tally = prior.channel_names(data.trials.channels), prior.tally
    read = [name for name in data.channels if any(name in t.view.channels for t in tangents)]
    shared = {names.get(name, "") for view in prior.views for name in view.channels}
    if prior.path:
        by_position = go_by_position(data.trials.channels, prior.channels)
        tally = replace(tally, classes={}, left_over={}, by_position=by_position)
        tally.match(prior.classes, shared_classes(prior.classes, data.trials.classes))
    record = record_of("prior", tally, data.trials.classes, labelled, read, shared)
    record = trusting(record, data.trials.classes, trust, order) | {"credit": prior.credit}
    return Transferred([tangent.plan for tangent in tangents], record, tally.learnt)


def _fit_from_prior(prior: Prior, tangents: Sequence[_TangentMember], target: Target) -> Fitted:
    data, classes = target.data, target.data.trials.classes
    starts = _starts(prior, tangents, data, target.labelled)
    signals = _covariances(tangents, data.trials, data.fold.train, data.span, data.scaler)
    numbers = range(len(tangents))
    aligned = in_threads(
        lambda n: _aligned(signals.pop(n), tangents[n].view, target), numbers, data.device
    )
    # One member's scores are too noisy to show exchanged classes, so they all decide together.
    expected = torch.stack([part.x @ w.T for part, w in zip(aligned, starts, strict=True)]).sum(0)
    order = class_order(expected, data.y)
    matches = shared_classes(prior.classes, classes)
    # A class that the source subjects lack must be learnt at the usual pace.
    likeliest = prior.penalty if len(matches) == len(classes) else PENALTY

    def fit_tangent(number: int) -> _Fit:
        parts = tangents[number], aligned[number], starts[number][order]
        return _tangent(*parts, target, likeliest, expected.argmax(1))

    fits = in_threads(fit_tangent, numbers, data.device)
    for layer in (fit.member.front.recentre for fit in fits):
        if isinstance(layer, layers.Recentre):
            layer.between = layer.between.minimum(prior.unfollowed * layer.variance)
    trust = float(np.mean([fit.trust for fit in fits]))
    plans = [tangent.plan for tangent in tangents]
    others = [plan for plan in target.members if not plan.pipeline.takes_a_prior]
    for plan in others if target.can_test else ():
        label = member_label(len(plans) + 1, len(tangents) + len(others))
        with one_thread(not plan.pipeline.trains_end_to_end):
            fits.append(_without_prior(plan, target, label))
        plans.append(plan)
    shares = shares_of(plans, data.device)
    # The weight that the other members have yet to earn stays with the prior's.
    shares /= 1 - shares[len(tangents) :].sum() * _TO_EARN / (len(data.y) + _TO_EARN)
    scores = torch.tensordot(shares, torch.stack([fit.held_out for fit in fits]), dims=1)
    for fit, share in zip(fits, (shares * _sharpness(scores, target)).tolist(), strict=True):
        fit.member.weight *= share

    transferred = _transferred(prior, tangents, data, target.labelled, trust, order)
    return target.fitted([fit.member for fit in fits], {}, transferred._replace(plans=plans))


def unaligned_start(unfitted: Unfitted, trials: Trials) -> Fitted:
    """A decoder of tangent members, with what source subjects teach, if any. It reads no label."""
    plan, transfer = make_plan(unfitted, trials), unfitted.transfer
    data, count = FoldData(unfitted, trials, whole(trials), plan.span), len(trials.classes)
    tangents = _tangent_members(distinct_members(plan.members, trials.channels), data.channels)
    starts, transferred = [torch.zeros(count, t.view.n_features) for t in tangents], None
    if transfer:
        prior = transfer.source
        if not isinstance(prior, Prior):
            assert isinstance(prior, Group)
            prior = _learn_prior(prior, unfitted, plan, tangents, trials)
        starts = _starts(prior, tangents, data, transfer.labelled)
        transferred = _transferred(prior, tangents, data, transfer.labelled, TRUST, range(count))
    members = [
        _unaligned(tangent, data, TRUST * start, Unadapted())
        for tangent, start in zip(tangents, starts, strict=True)
    ]
    for member, share in zip(
        members, shares_of([t.plan for t in tangents], data.device), strict=True
    ):
        member.weight *= share * _SHARPNESS * count
    decoder = assemble(data.scaler, members, len(plan.span)).requires_grad_(False)
    return Fitted(decoder, plan.span, plan.window, [], {}, 0, unfitted, transferred)


def fit_transferred(unfitted: Unfitted, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    target = Target(unfitted, trials, fold, name)
    source = unfitted.transfer and unfitted.transfer.source
    assert isinstance(source, Group | Prior)
    if tangents := _tangent_members(target.members, target.data.channels):
        if isinstance(source, Group):
            source = _learn_prior(source, unfitted, target.plan, tangents, target.data.trials)
        return _fit_from_prior(source, tangents, target)
    if isinstance(source, Prior):
        raise InputError("No tangent member fits these trials, so transfer.prior cannot serve.")
    with one_thread(not any(plan.pipeline.trains_end_to_end for plan in target.members)):
        return fit_on_pool(source, target)


def prior_of(group: Group, unfitted: Unfitted, trials: Trials) -> Prior:
    """What the group teaches the decoder's tangent members, for recordings like `trials`."""
    plan = make_plan(unfitted, trials)
    names = FoldData(unfitted, trials, whole(trials), plan.span).channels
    tangents = _tangent_members(distinct_members(plan.members, trials.channels), names)
    return _learn_prior(group, unfitted, plan, tangents, trials)
