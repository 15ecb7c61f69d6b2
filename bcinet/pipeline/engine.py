"""The engine, which fits many decoders on one set of trials and does each stage once.

| stage | shared by the fits that agree in | done by |
|---|---|---|
| scaler | rows, span and reference | `training.fold_data` |
| covariances | filter and window, whatever their rows and labels | `training.fold_data` |
| features | `front_key` | `training.features` |
| head | features, seed and optimizer, whatever their widths and epochs | `training.members` |

Learnable filters share their start in the same way, and train in their heads' stage.

`fit_many` gives the decoders. `pipeline.scoring` runs the same stages for their scores alone.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from itertools import zip_longest
from typing import NamedTuple

from torch import nn

from bcinet import progress
from bcinet.devices import full_precision, one_thread, seeded
from bcinet.layers.input import ChannelScaler
from bcinet.layers.state import declared
from bcinet.optimizers import stacked
from bcinet.optimizers.base import Curves
from bcinet.training.adaptation import decoder_of, evened
from bcinet.training.features import FittedFront, fit_front, front_key
from bcinet.training.fitted import LARGE, Fitted, go_on
from bcinet.training.fold_data import FoldData
from bcinet.training.members import (
    FittedMember,
    build_optimizer,
    can_join,
    can_stack,
    distinct_members,
    fit_many_jointly,
    fit_members,
    member_label,
    start_heads,
    training_set,
    weigh,
)
from bcinet.training.plan import Feature, Pipeline, Plan, Unfitted, make_plan
from bcinet.transfer.fitting import fit_transferred
from bcinet.trials import Trials
from bcinet.trials.folds import Fold

_LARGE_FOR_NETWORKS = 5e6
# The fields that sharing a front and batching it allow for. Any other must keep its default, so
# that a field which is added later rules them out until it is listed.
_ANY_DECODER = (
    "members device seed reference notch before_cue folder log calibrate balance call_adapts"
)
_ANY_PIPELINE = "features head optimizer hidden epochs bands window normalize region criterion"
_BATCHED_PIPELINE = f"{_ANY_PIPELINE} augment adapt_memory always_adapts"
_SHARED_PIPELINE = f"{_BATCHED_PIPELINE} preprocess keep"
_BATCHED_FEATURE = "name layer filter bands window shortest covariances"


class Batching(NamedTuple):
    """What many fits of a decoder can do together. Its covariances are shared in any case."""

    # Training the head leaves the features as they are, so one front serves many heads.
    shares_front: bool = False
    # Windows, bands, channels, folds and labellings are axes of one fit of the features.
    batches_front: bool = False
    # They are axes of the head's closed form too.
    batches_head: bool = False
    # Many heads train as one stack, with their widths and epochs as further axes.
    stacks_heads: bool = False
    # Learnable filters train with the head. Networks of many widths and epochs share their start.
    joins_networks: bool = False


def _sets_only(description: Unfitted | Pipeline | Feature, allowed: str) -> bool:
    return all(
        getattr(description, entry.name) == entry.default
        for entry in fields(description)
        if entry.init and entry.name not in allowed.split()
    )


def batching(unfitted: Unfitted) -> Batching:
    """The one test of what can be batched. It asks what the parts declare."""
    pipeline = unfitted.members[0]
    is_plain = _sets_only(unfitted, _ANY_DECODER) and _sets_only(pipeline, _SHARED_PIPELINE)
    if pipeline.is_network or not is_plain:
        return Batching()
    if pipeline.trains_jointly:
        return Batching(joins_networks=can_join(pipeline))
    feature, *others = pipeline.features
    batches_front = bool(
        not others
        and _sets_only(pipeline, _BATCHED_PIPELINE)
        and _sets_only(feature, _BATCHED_FEATURE)
        and feature.covariances
        and feature.layer
        and declared(feature.layer.factory, "batched")
        and declared(feature.filter.factory, "linear")
        # All folds then share one scale, which any other normalisation takes out again.
        and pipeline.normalize != "none"
    )
    is_solved = declared(pipeline.head.factory, "batched") and not pipeline.head_is_iterative
    return Batching(True, batches_front, batches_front and bool(is_solved), can_stack(pipeline))


@dataclass(eq=False)
class Attempt:
    """A decoder on its way through the stages. Each list has an entry for each fold, or none.

    Its `notes` are those of its stages, shared or not.
    """

    unfitted: Unfitted
    trials: Trials
    folds: list[FoldData] = field(default_factory=list)
    fronts: list[FittedFront] = field(default_factory=list)
    heads: list[tuple[nn.Module, Curves]] = field(default_factory=list)
    # The epochs for which its heads train in a bank, or 0 if they join none.
    epochs: int = 0
    # Its one member, if that has trained in a bank together with its filters.
    members: list[FittedMember] = field(default_factory=list)
    fitted: list[Fitted] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    error: Exception | None = None

    def result(self) -> list[Fitted]:
        """A decoder for each fold. Raises the error, if there was one."""
        if self.error:
            raise self.error
        return self.fitted

    @property
    def pipeline(self) -> Pipeline:
        return self.unfitted.members[0]

    @property
    def plan(self) -> Plan:
        return make_plan(self.unfitted, self.trials)

    @property
    def wants_threads(self) -> bool:
        size = self.trials.x.size
        # Transfer's work is the other people's, and it chooses its own threads.
        return bool(self.unfitted.transfer) or any(
            member.finetune or size >= (_LARGE_FOR_NETWORKS if member.is_network else LARGE)
            for member in self.unfitted.members
        )


@contextmanager
def _working_for(*jobs: Attempt) -> Iterator[None]:
    """The notes and any error of the work inside belong to these jobs, and to no other."""
    first, notes = jobs[0], list[str]()
    try:
        with (
            progress.collected(notes),
            one_thread(not first.wants_threads),
            full_precision(first.unfitted.device),
            seeded(first.unfitted.seed),
        ):
            yield
    except Exception as error:
        for job in jobs:
            job.error = error
    for job in jobs:
        job.notes += [message for message in notes if message not in job.notes]


def _banks(jobs: Sequence[Attempt]) -> list[list[list[Attempt]]]:
    """The jobs whose heads can train together. Those of a row differ only in width and epochs."""
    rows: dict[Hashable, list[Attempt]] = defaultdict(list)
    for job in jobs:
        if job.epochs and not job.error:
            hidden = job.pipeline.hidden
            depth = len(hidden) if isinstance(hidden, tuple) else 1
            training = job.pipeline.head, job.pipeline.optimizer, job.unfitted.seed
            rows[id(job.fronts[0]), depth, training].append(job)
    banks: dict[Hashable, list[list[Attempt]]] = defaultdict(list)
    for row in rows.values():
        first, widths = row[0].pipeline, tuple(dict.fromkeys(job.pipeline.hidden for job in row))
        banks[first.head, first.optimizer, row[0].unfitted.device, widths].append(row)
    return [bank for bank in banks.values() if len(bank) > 1 or len(bank[0]) > 1]


def _train_bank(rows: list[list[Attempt]]) -> None:
    """One stack holds every row's folds and widths. Shorter trainings are snapshots of it."""
    first, lengths = rows[0][0], {job.epochs for row in rows for job in row}
    widths = list(dict.fromkeys(job.pipeline.hidden for job in rows[0]))
    sets = [p for row in rows for p in map(training_set, row[0].fronts, row[0].folds)]
    heads = [start_heads(first.pipeline, p, len(first.trials.classes), widths) for p in sets]
    optimizer = build_optimizer(first.pipeline, epochs=max(lengths))
    snapshots = stacked.fit_snapshots(optimizer, heads, sets, lengths)
    for number, row in enumerate(rows):
        for job in row:
            folds = range(number * len(job.folds), (number + 1) * len(job.folds))
            places = [(fold, widths.index(job.pipeline.hidden), job.epochs) for fold in folds]
            # A diverged head spreads NaN to the width beside it. Alone, each shows whose it was.
            if all(place in snapshots for place in places):
                job.heads = [snapshots[place] for place in places]


def _on_one_start(jobs: Sequence[Attempt]) -> list[list[Attempt]]:
    """The jobs with learnable filters that differ only in width and epochs."""
    rows: dict[Hashable, list[Attempt]] = defaultdict(list)
    for job in jobs:
        if job.folds and not job.error and batching(job.unfitted).joins_networks:
            starts = (front_key(job.plan.members[0], data) for data in job.folds)
            training = replace(job.pipeline, hidden=None, epochs=None), job.unfitted.seed
            rows[*starts, training].append(job)
    return [row for row in rows.values() if len(row) > 1]


def _train_jointly(row: list[Attempt]) -> None:
    """A few widths train at a time, and shorter trainings are snapshots of them."""
    sizes = [(job.pipeline.hidden, build_optimizer(job.pipeline).epochs) for job in row]
    by_fold = [fit_many_jointly(row[0].plan.members[0], data, sizes) for data in row[0].folds]
    for job, size in zip(row, sizes, strict=True):
        if all(size in members for members in by_fold):
            job.members = [members[size] for members in by_fold]


def _fit_anew(job: Attempt) -> None:
    """Fit what is left of each member, and join the members."""
    unfitted, plan = job.unfitted, job.plan
    plans, by_member = distinct_members(plan.members, job.folds[0].channels), []
    with progress.track("Fitting", len(plans)) as advance:
        for number, member in enumerate(plans, start=1):
            label = member_label(number, len(plans))
            if job.members:
                by_member.append(job.members)
            else:
                by_member.append(fit_members(member, job.folds, label, job.fronts, job.heads))
            advance(1)
    for data, fitted in zip(job.folds, zip(*by_member, strict=True), strict=True):
        members = [result.member for result in fitted]
        weigh(unfitted, plans, members, data)
        decoder = decoder_of(unfitted, data, members)
        names = fitted[0].names if len(fitted) == 1 else []
        curves: Curves = next((result.curves for result in fitted if result.curves), {})
        whole = Fitted(decoder, plan.span, plan.window, names, curves, len(data.y), unfitted)
        job.fitted.append(whole)


def fit_many(
    decoders: Sequence[Unfitted],
    trials: Trials,
    folds: Sequence[Fold],
    names: Sequence[str | None] | None = None,
) -> Iterator[Attempt]:
    """Fit each decoder on each fold's training rows alone, as it would be fitted by itself.

    What decoders share is done first, and the rest of each one when its turn comes. An error fails
    the decoders whose stage it was, and no others. Several decoders may hold the same layers, so
    none of them may be changed. Only the folds that have `names` write checkpoints and logs.
    """
    named = list(zip_longest(folds, names or ()))
    jobs = deque(Attempt(unfitted, trials) for unfitted in decoders)
    scalers: dict[Hashable, ChannelScaler] = {}
    fronts: dict[Hashable, tuple[FittedFront, list[str]]] = {}
    for job in jobs:
        if (unfitted := job.unfitted).transfer or unfitted.init:
            continue
        with _working_for(job), progress.track("Fitting", len(named)) as advance:
            can, span = batching(unfitted), job.plan.span
            for fold, name in named:
                even = evened(unfitted, trials, fold, span)
                key: Hashable = (
                    even,
                    fold.train.tobytes(),
                    span,
                    unfitted.reference,
                    unfitted.device,
                )
                job.folds.append(FoldData(unfitted, even, fold, span, name, scalers.get(key)))
                scalers[key] = job.folds[-1].scaler
            for data in job.folds if can.shares_front else ():
                key = front_key(job.plan.members[0], data)
                # Layers without a closed form will be trained, by each job for itself.
                if key not in fronts or fronts[key][0].untrained:
                    with progress.collected(notes := list[str]()):
                        fronts[key] = fit_front(job.plan.members[0], data), notes
                job.fronts.append(fronts[key][0])
                job.notes += [message for message in fronts[key][1] if message not in job.notes]
                advance(1)
            if can.stacks_heads and not any(front.untrained for front in job.fronts):
                optimizer = build_optimizer(job.pipeline)
                # A head that stops early would have its curves drawn out by the others.
                job.epochs = 0 if optimizer.patience else optimizer.epochs
    fronts.clear()
    for bank in _banks(jobs):
        with _working_for(*(job for row in bank for job in row)):
            _train_bank(bank)
    for row in _on_one_start(jobs):
        with _working_for(*row):
            _train_jointly(row)
    while jobs:
        job = jobs.popleft()
        with _working_for(job):
            if job.unfitted.transfer or job.unfitted.init:
                fit = fit_transferred if job.unfitted.transfer else go_on
                job.fitted = [fit(job.unfitted, trials, fold, name) for fold, name in named]
            elif not job.error:
                _fit_anew(job)
            for (_, name), fitted in zip(named, job.fitted, strict=False):
                if name and job.unfitted.log:
                    job.unfitted.log.add_curves(name, fitted.curves)
        if len(decoders) > 1:
            for fitted, front in zip(job.fitted, job.fronts, strict=False):
                fitted.shared = None if front.untrained else front
            for fitted, member in zip(job.fitted, job.members, strict=False):
                fitted.shared = member.shared
        yield job


def fit_decoders(
    unfitted: Unfitted,
    trials: Trials,
    folds: Sequence[Fold],
    names: Sequence[str | None] | None = None,
) -> list[Fitted]:
    """`fit_many` for one decoder, whose error is raised."""
    return next(fit_many([unfitted], trials, folds, names)).result()
