"""Transfer for decoders that take no prior: they train on the source subjects' aligned trials."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bcinet import layers
from bcinet.errors import InputError, counted, listing
from bcinet.functional.covariance import covariance
from bcinet.functional.linalg import powm, shrink
from bcinet.functional.linear import inverse_temperature
from bcinet.functional.transfer import class_order, mean_covariance
from bcinet.io import channels
from bcinet.layers.input import ChannelScaler, Crop
from bcinet.layers.recentre import Realign
from bcinet.models.decoder import Member, picked_by
from bcinet.progress import Noted, muted, note
from bcinet.training.features import picking
from bcinet.training.fitted import Fitted, Transferred
from bcinet.training.fold_data import FoldData
from bcinet.training.members import (
    FittedMember,
    build_optimizer,
    fit_members,
    fold_logits,
    held_out_logits,
    labelled,
    member_label,
    on_rows,
    on_test_rows,
    shares_of,
    stage_name,
    train_end_to_end,
)
from bcinet.training.plan import MemberPlan, Pipeline, Plan, cover, wanted_extent
from bcinet.transfer.sources import Group, Tally, days_of, scaler_for
from bcinet.transfer.target import Target, record_of, trusting
from bcinet.trials import Trials, concatenate
from bcinet.trials.folds import Fold, make_folds
from bcinet.values import Interval

# The mean and deviation that each part's weight has before the target subject's trials are seen.
# The pooled part's is for calibrated logits, and that of the target's own for logits of unit size.
_POOLED, _ALONE = (1.0, 0.5), (0.3, 0.5)
# A class with fewer trials than this in the pool says little about it.
_TO_HALVE = 12
# A decoder that cannot be tested gets half the usual weight from so many trials.
_TO_EARN = 8
# Fewer trials than this cannot take all of a pool's weight away, however sure it was of them.
_TO_OVERRULE = 12


def halves(pool: Trials, rows: np.ndarray) -> tuple[list[Fold], list[int]]:
    """Two folds of these rows that keep people together if they can, and the classes in them."""
    classes = np.flatnonzero(np.bincount(pool.y[rows]) >= _TO_HALVE)
    if len(classes) < 2:
        return [], []
    rows = rows[np.isin(pool.y[rows], classes)]
    common = replace(
        pool.without_signals().take(rows),
        y=classes.searchsorted(pool.y[rows]),
        classes=tuple(pool.classes[label] for label in classes),
    )
    with muted():
        folds = make_folds(common, None, 2)
    return [Fold(rows[train], rows[test], n) for train, test, n in folds], classes.tolist()


def _spread(logits: Tensor) -> float:
    """The size of logits: how far they lie from even odds."""
    return float((logits - logits.mean(1, keepdim=True)).square().mean().sqrt())


def _untested_weight(logits: Tensor, n_trials: int) -> float:
    """For a decoder whose trials are too few to test it on left-out ones."""
    return _ALONE[0] / (_spread(logits) or 1.0) * n_trials / (n_trials + _TO_EARN)


def _neutral_on(logits: Tensor, untaught: list[int]) -> Tensor:
    """Logits that speak neither for nor against these classes."""
    taught = logits.new_ones(logits.shape[1])
    taught[untaught] = 0
    return (logits - (logits @ taught / taught.sum())[:, None]) * taught


def stacked(pooled: Tensor, alone: Tensor, y: Tensor) -> tuple[float, float]:
    """The likeliest weights of two sets of held-out logits, of which neither is negative."""
    size = _spread(alone) or 1.0
    first, second = torch.linspace(0, 2, 41).to(alone), torch.linspace(0.02, 4, 100).to(alone)
    first, losses = first.clamp_min(_POOLED[0] * (1 - len(y) / _TO_OVERRULE)), []
    for weight in first:
        logits = (weight * pooled + second[:, None, None] * alone / size).log_softmax(-1)
        doubt = ((weight - _POOLED[0]) / _POOLED[1]) ** 2 + ((second - _ALONE[0]) / _ALONE[1]) ** 2
        losses.append(doubt / 2 - logits[:, torch.arange(len(y), device=y.device), y].sum(1))
    row, column = divmod(int(torch.stack(losses).argmin()), len(second))
    return float(first[row]), float(second[column]) / size


_MOST_BYTES = 2**28
_SHRINKAGE = 0.001
_RHYTHMS = Interval(8, 30)
# The pool does not teach a class that has less than this share of its commonest one's trials.
_RARE = 0.05


def _mean_of(x: Tensor, plan: Plan, sfreq: float) -> Tensor:
    """The mean covariance of trials over the plan's span, in all that its filters pass."""
    bands = [band for window in plan.windows for band in window.filter.bands]
    band = cover(bands) if bands else Interval(_RHYTHMS.low, min(_RHYTHMS.high, 0.45 * sfreq))
    band_filter = layers.FIRFilter([band], sfreq)
    start = min(window.start for window in plan.windows) - plan.span.start
    stop = max(window.stop for window in plan.windows) - plan.span.start
    crop = Crop(start - band_filter.margin, stop + band_filter.margin, len(plan.span))
    each = [covariance(band_filter(crop(chunk))[:, 0]) for chunk in x.split(32)]
    return shrink(mean_covariance(torch.cat(each)), _SHRINKAGE)


def _whitened(x: Tensor, days: Sequence[np.ndarray], plan: Plan, sfreq: float) -> Tensor:
    white = torch.empty_like(x)
    for rows in days:
        white[rows] = powm(_mean_of(x[rows], plan, sfreq), -0.5).to(x) @ x[rows]
    return white


def _over_span(source: Trials, target: Target, most: int) -> Trials:
    """At most `most` trials, evenly spread, and mirrored where they lack a filter's margin."""
    source = source.take(np.unique(np.linspace(0, len(source) - 1, most).round().astype(int)))
    span = target.plan.span
    start = source.sample(0) - target.data.trials.sample(0) + span.start
    scaler = scaler_for(target.unfitted.reference, source, range(source.x.shape[-1]))
    x = Crop(start, start + len(span), source.x.shape[-1])(scaler(torch.from_numpy(source.x)))
    names = tuple(source.channels[index] for index in scaler.kept)
    return replace(source, x=x.contiguous().numpy(), channels=names)


def _pool(group: Group, target: Target, like: Trials) -> tuple[list[Trials], Tally]:
    """Each person's trials over the decoder's span, with every day whitened."""
    plan, tally, people = target.plan, Tally(), []
    most = max(_MOST_BYTES // (4 * len(group.people) * len(like.channels) * len(plan.span)), 16)
    for source in group.read(like, plan.window, wanted_extent(target.unfitted), tally):
        slack = 2 / like.sfreq
        if source.tmin > plan.window.low + slack or source.tmax < plan.window.high - slack:
            raise InputError(
                f"The trials of {tally.people[-1]} run from {source.tmin:g} to {source.tmax:.4g} "
                f"s, and the decoder reads {plan.window} s. Choose a window inside theirs."
            )
        people.append(_over_span(source, target, most))
    if (count := sum(map(len, people))) < tally.n_trials:
        note(f"To bound the memory, at most {counted(most, 'trial')} of each subject are pooled.")
    tally.n_trials = count
    shared = tuple(c for c in like.channels if all(c in p.channels for p in people))
    if any(person.channels != shared for person in people):
        fewest = min(range(len(people)), key=lambda number: len(people[number].channels))
        cause = f"{tally.people[fewest]} has only {listing(people[fewest].channels)}"
        remedy = "Leave them out, or use experiment=best."
        if not shared:
            raise InputError(f"No channel is common to all the subjects: {cause}. {remedy}")
        note(f"A pool has only the channels that every subject has, and {cause}. {remedy}")
    for number, person in enumerate(people):
        x = torch.from_numpy(person.x[:, [person.channels.index(name) for name in shared]])
        x = _whitened(x, days_of(person.day, person.y), plan, like.sfreq)
        people[number] = replace(person, x=x.numpy(), channels=shared)
    return people, tally


def _channels_read(target: Target) -> list[str]:
    """By any member, or any of its features."""
    names, pipelines = target.data.channels, target.unfitted.members
    read = [name for p in pipelines for feature in p.features for name in feature.channels]
    for member in target.plan.members:
        read += [names[index] for index in channels.in_region(names, member.pipeline.region)]
    keys = set(map(channels.key, read))
    return [name for name in names if channels.key(name) in keys]


def _kept_pool(group: Group, target: Target, names: Sequence[str]) -> tuple[list[Trials], Tally]:
    """Every fold shares it."""
    plan, like = target.plan, replace(target.data.trials, channels=tuple(names))
    key = plan.windows, plan.span, like.channels, like.classes, target.unfitted.reference
    if not group.pool or group.pool[0] != key:
        # Two pools are never held at once.
        group.pool = None
        group.pool = key, Noted(lambda: _pool(group, target, like))
    return group.pool[1].get()


class _Pooled:
    """Everyone's trials on the channels in common, with the target subject's last mean covariance.

    So the members that train on them decode the target subject's signals as they are.
    """

    def __init__(self, people: Sequence[Trials], target: Target) -> None:
        data, plan, names = target.data, target.plan, people[0].channels
        self.unfitted, self.data, sfreq = target.unfitted, data, data.trials.sfreq
        self.picked = [data.channels.index(name) for name in names]
        x = data.apply(lambda chunk: chunk[:, self.picked], on_host=True)
        colour = powm(_mean_of(x[target.start], plan, sfreq), 0.5).to(x)
        training = data.trials.without_signals().take(data.fold.train)
        white = _whitened(x, target.days, plan, sfreq)
        training = replace(training, x=white.numpy(), channels=names)
        # Each person is one run, so that any inner folds leave people out.
        parts = [replace(p, run=p.run * 0, session=p.session * 0) for p in (*people, training)]
        trials = concatenate(parts)
        for chunk in torch.from_numpy(trials.x).split(256):
            chunk.copy_(colour @ chunk)
        first = (round(data.trials.tmin * sfreq) + plan.span.start) / sfreq
        self.trials, self.span = replace(trials, tmin=first), plan.span
        self.source_rows, self.target_rows = np.split(np.arange(len(trials)), [-len(training)])
        self.sizes = np.bincount(trials.y[self.source_rows], minlength=len(trials.classes))
        self.untaught = np.flatnonzero(self.sizes < _RARE * self.sizes.max()).tolist()

    def everyone(self) -> np.ndarray:
        """Own trials of a class that the others hardly have repeat, or it would seem rare."""
        y = self.trials.y[self.target_rows]
        sizes = np.bincount(y, minlength=len(self.sizes))
        common = self.sizes.argmax()
        times = 1 + self.sizes[common] // max(sizes[common], 1)
        repeats = np.where(np.isin(y, self.untaught), times, 1)
        return np.r_[self.source_rows, self.target_rows.repeat(repeats)]

    def plan_for(self, plan: MemberPlan) -> MemberPlan:
        """These trials start where the span does."""
        shift = self.span.start
        moved = (replace(w, start=w.start - shift, stop=w.stop - shift) for w in plan.windows)
        return replace(plan, windows=tuple(moved))

    def fold(
        self, train: np.ndarray, named: bool = True, test: np.ndarray | None = None
    ) -> FoldData:
        """It tests the target subject's training trials, unless `test` has other rows."""
        scaler = ChannelScaler(len(self.picked))
        scaler.scale = self.data.scaler.scale
        fold = Fold(train, self.target_rows if test is None else test, self.data.fold.number)
        name = self.data.name if named else None
        return FoldData(self.unfitted, self.trials, fold, range(len(self.span)), name, scaler)

    def for_target_channels(self, member: Member) -> None:
        front, count = member.front, len(self.data.channels)
        picked = np.array(self.picked)[picked_by(front.pick)].tolist()
        front.pick = picking(picked, count).to(self.data.device)


# Fine-tuning takes this share of the epochs and of the learning rate.
_GENTLY = 1 / 3


def _gently(pipeline: Pipeline) -> Pipeline:
    part = pipeline.optimizer
    if part.is_plug_in:
        # Its options may mean something else.
        return pipeline
    optimizer = build_optimizer(pipeline)
    options = {**part.options, "lr": _GENTLY * optimizer.lr} if part.takes("lr") else part.options
    epochs = max(round(_GENTLY * optimizer.epochs), 1)
    return replace(pipeline, epochs=epochs, optimizer=replace(part, options=options))


def _on_pool(
    plan: MemberPlan, label: str, pooled: _Pooled, target: Target
) -> tuple[FittedMember, Tensor]:
    """A member, and the logits for the target's training trials before it saw their labels."""
    plan, pipeline = pooled.plan_for(plan), plan.pipeline
    is_final = pipeline.is_network or not target.labelled
    source_fold = pooled.fold(pooled.source_rows, is_final)
    try:
        (fitted,) = fit_members(plan, [source_fold], stage_name(label, "others"))
    except InputError as error:
        raise InputError(f"The decoder cannot be fitted on the source subjects. {error}") from error
    logits = on_test_rows(fitted.member, source_fold)
    if target.labelled and pipeline.is_network:
        member, own = fitted.member, pooled.fold(pooled.target_rows)
        stage = stage_name(label, "own")
        tuned = train_end_to_end(_gently(pipeline), member.front, member.head, own, stage)
        fitted.curves = labelled(fitted.curves, "source subjects") | labelled(tuned, "fine-tuning")
    elif target.labelled:
        everyone = pooled.fold(pooled.everyone())
        (fitted,) = fit_members(plan, [everyone], stage_name(label, "pooled"))
    pooled.for_target_channels(fitted.member)
    return fitted, logits


def _realigned(member: Member, plan: MemberPlan, target: Target) -> Member:
    """A network has no features to re-centre, so its signals follow their mean covariance."""
    if not (plan.pipeline.is_network and (memory := target.memory(plan))):
        return member
    front = member.front
    signals = target.data.apply(front)[target.start]
    front.recentre = Realign(signals.shape[1], memory).to(signals.device)
    front.recentre.fit(signals)
    member.state_size = front.state_size = front.recentre.state_size
    return member


def _worth(plan: MemberPlan, pooled: _Pooled, on_target: Tensor) -> float:
    """The factor that calibrates a pooled member's logits for people whom it has not seen.

    The target subject's few trials cannot show that a pool is overconfident, or teaches nothing.
    """
    folds, classes = halves(pooled.trials, pooled.source_rows)
    inner = [pooled.fold(fold.train, named=False, test=fold.test) for fold in folds]
    logits = None
    # The member has been fitted on the whole pool, so a half can only be too small.
    with suppress(InputError):
        logits = fold_logits(pooled.plan_for(plan), inner) if inner else None
    if logits is None:
        return _untested_weight(on_target, len(pooled.source_rows))
    y = np.searchsorted(classes, np.concatenate([pooled.trials.y[fold.test] for fold in folds]))
    return float(inverse_temperature(logits[:, classes], torch.from_numpy(y).to(logits.device)))


def _weights(
    plans: Sequence[MemberPlan], members: list[Member], pooled: Tensor, target: Target
) -> tuple[float, float, float]:
    """The weights of the pooled and the own members, and the pooled ones' share of the say."""
    data, shares, held_out = target.data, shares_of(plans, target.data.device), None
    if target.can_test:
        with suppress(InputError):
            pairs = zip(plans, members, strict=True)
            held_out = torch.stack([held_out_logits(target.unfitted, *p, data) for p in pairs])
    if held_out is None:
        seen = torch.stack([on_rows(member, data, data.fold.train) for member in members])
        alone = torch.tensordot(shares, seen, dims=1)
        weight = stacked(pooled, 0 * alone, data.y)[0]
        alone_weight = _untested_weight(alone, len(data.y))
    else:
        alone = torch.tensordot(shares, held_out, dims=1)
        weight, alone_weight = stacked(pooled, alone, data.y)
    say = weight * _spread(pooled)
    return weight, alone_weight, say / ((say + alone_weight * _spread(alone)) or 1.0)


def fit_on_pool(group: Group, target: Target) -> Fitted:
    """Each member twice: once with the source subjects' trials, and once without them."""
    data, read = target.data, _channels_read(target)
    people, tally = _kept_pool(group, target, read)
    shared, plans = people[0].channels, list(map(target.plan_for, target.members))
    for feature in (feature for member in plans for feature in member.pipeline.features):
        remedy = f"features={feature.name} needs them in every subject."
        channels.find(feature.channels, shared, "The source subjects' recordings", remedy)
    for region in (member.pipeline.region for member in plans):
        if not isinstance(region, str):
            remedy = f"Keep region among those in common: {listing(shared)}."
            channels.find(region, shared, "One of the source subjects", remedy)
    alone = []
    numbered = [(member, member_label(n, len(plans))) for n, member in enumerate(plans, start=1)]
    shares = shares_of(plans, data.device)

    def fitted_on(people: Sequence[Trials]) -> tuple[_Pooled, list[FittedMember], list[Tensor]]:
        pooled = _Pooled(people, target)
        fits, logits = zip(*(_on_pool(*pair, pooled, target) for pair in numbered), strict=True)
        return pooled, list(fits), [_neutral_on(scores, pooled.untaught) for scores in logits]

    pooled, fits, logits = fitted_on(people)
    order = class_order(torch.tensordot(shares, torch.stack(logits), dims=1), data.y)
    if order != sorted(order):
        del pooled
        pooled, fits, logits = fitted_on([replace(p, y=np.argsort(order)[p.y]) for p in people])
    members, weights, trust = [fit.member for fit in fits], shares.tolist(), 1.0
    if target.can_fit:
        # These members have been fitted on the pool, so the trials can only be too few.
        with suppress(InputError):
            alone = [fit_members(plan, [data], label)[0].member for plan, label in numbered]
    if alone:
        worths = [_worth(plan, pooled, scores) for plan, scores in zip(plans, logits, strict=True)]
        calibrated = shares * shares.new_tensor(worths)
        on_target = torch.tensordot(calibrated, torch.stack(logits), dims=1)
        weight, alone_weight, trust = _weights(plans, alone, on_target, target)
        weights = torch.cat([weight * calibrated, alone_weight * shares]).tolist()
        members, plans = members + alone, 2 * plans
    for member, member_plan, weight in zip(members, plans, weights, strict=True):
        _realigned(member, member_plan, target).weight.fill_(weight)
    classes = target.data.trials.classes
    record = record_of("pooled", tally, classes, target.labelled, read, shared)
    record = trusting(record, classes, trust, order)
    return target.fitted(members, fits[0].curves, Transferred(plans, record, tally.learnt))
