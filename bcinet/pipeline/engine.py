"""The engine, which fits many decoders and shares each stage between them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress
from bcinet.devices import one_thread, seeded
from bcinet.errors import InputError
from bcinet.io import units
from bcinet.layers.input import ChannelScaler
from bcinet.models.decoder import Front, Member, assemble, initial_state, run_in_order
from bcinet.optimizers import stacked
from bcinet.optimizers.base import Curves, TrainingSet
from bcinet.progress import Noted
from bcinet.training.end_to_end import train_end_to_end
from bcinet.training.features import FittedFront
from bcinet.training.fitted import LARGE, Fitted, trainable_copy
from bcinet.training.fold_data import FoldData, chunks, fold_seed
from bcinet.training.heads import build_optimizer, can_stack, fit_heads, start_heads
from bcinet.training.members import (
    distinct_members,
    fit_members,
    member_label,
    trained_front,
    weigh,
)
from bcinet.training.plan import Plan, make_plan
from bcinet.training.plug_ins import check_trained
from bcinet.training.unfitted import Hidden, Pipeline, Unfitted, sets_only
from bcinet.training.updating import updated
from bcinet.transfer.fitting import fit_transferred
from bcinet.trials import Trials
from bcinet.trials.folds import Fold

_LARGE_FOR_NETWORKS = 5e6


def _fit_anew(unfitted: Unfitted, plan: Plan, folds: Sequence[FoldData]) -> list[Fitted]:
    plans = distinct_members(plan.members, folds[0].trials.channels)
    by_member = []
    with progress.track("Fitting", len(plans)) as advance:
        for number, member in enumerate(plans, start=1):
            label = member_label(number, len(plans))
            by_member.append(fit_members(member, folds, label))
            advance(1)
    results = []
    for data, fitted in zip(folds, zip(*by_member, strict=True), strict=True):
        members = [result.member for result in fitted]
        weigh(unfitted, plans, members, data)
        decoder = assemble(data.scaler, members, len(plan.span)).requires_grad_(False)
        names = fitted[0].names if len(fitted) == 1 else []
        curves: Curves = next((result.curves for result in fitted if result.curves), {})
        results.append(
            Fitted(decoder, plan.span, plan.window, names, curves, len(data.y), unfitted)
        )
    return results


def _go_on(unfitted: Unfitted, plan: Plan, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    """Train a copy of the stored decoder further. The trials may be in another unit."""
    assert unfitted.init
    decoder, facts = (
        trainable_copy(unfitted.init.decoder).to(unfitted.device),
        unfitted.init.metadata,
    )
    level = units.level(trials.x[fold.train], trials.sfreq)
    decoder.montage.matrix *= units.conversion(
        trials.unit, level, facts["unit"], facts["level"], "The training trials' file"
    )
    data = FoldData(unfitted, trials, fold, plan.span, name, decoder.montage)
    for member in decoder.members:
        check_trained(member, data.scaled(fold.train))
    if unfitted.updates:
        decoder = updated(decoder, data, unfitted.init.n_train, facts["transferred"])
        return Fitted(decoder, plan.span, plan.window, [], {}, len(data.y), unfitted)
    if facts["transferred"]:
        progress.note(
            "Training all of init's layers, as these keys ask, can undo what other people taught "
            "it. To keep that, give update=head."
        )
    curves = [
        train_end_to_end(
            unfitted.members[0],
            member.front,
            member.head,
            data,
            member_label(number, len(decoder.members)),
        )
        for number, member in enumerate(decoder.members, start=1)
    ]
    decoder = assemble(decoder.montage, list(decoder.members), len(plan.span)).requires_grad_(False)
    return Fitted(decoder, plan.span, plan.window, [], curves[0], len(data.y), unfitted)


def fit_decoders(
    unfitted: Unfitted,
    trials: Trials,
    folds: Sequence[Fold],
    names: Sequence[str | None] | None = None,
) -> list[Fitted]:
    """A decoder for each fold, fitted on that fold's training rows alone.

    Only fits that have `names` write checkpoints and logs.
    """
    plan, size = make_plan(unfitted, trials), trials.x.size
    heavy = size >= LARGE or any(
        member.finetune or (member.is_network and size >= _LARGE_FOR_NETWORKS)
        for member in unfitted.members
    )
    pairs = list(zip_longest(folds, names or ()))
    if unfitted.transfer:
        # The work is the other people's, and chooses its own threads.
        with seeded(unfitted.seed):
            return [fit_transferred(unfitted, trials, fold, name) for fold, name in pairs]
    with one_thread(not heavy), seeded(unfitted.seed):
        if unfitted.init:
            return [_go_on(unfitted, plan, trials, fold, name) for fold, name in pairs]
        data = [FoldData(unfitted, trials, fold, plan.span, name) for fold, name in pairs]
        return _fit_anew(unfitted, plan, data)


def count_right(decoders: Sequence[Fitted], trials: Trials, folds: Sequence[Fold]) -> int:
    """How many of the folds' test trials their decoders get right."""
    return sum(
        int((fitted.probabilities(trials, fold.test).argmax(1) == trials.y[fold.test]).sum())
        for fitted, fold in zip(decoders, folds, strict=True)
    )


# What this route handles. A decoder that sets anything else is fitted alone.
_OF_DECODER = "members device seed reference notch before_cue folder"
_OF_FRONT = "features bands window normalize preprocess region keep criterion adapt_memory"
_OF_HEAD = "head optimizer hidden epochs augment"


class _SharedFront(NamedTuple):
    scaler: ChannelScaler
    fitted: FittedFront
    y: Tensor


class _Row(NamedTuple):
    """The heads that train in the same way on the same features, whatever their sizes."""

    front: Hashable
    seed: int
    head: Any
    optimizer: Any


def can_batch(unfitted: Unfitted) -> bool:
    """Whether its front has a closed form that no head can change."""
    pipeline = unfitted.members[0]
    return (
        sets_only(unfitted, _OF_DECODER.split())
        and sets_only(pipeline, f"{_OF_FRONT} {_OF_HEAD}".split())
        and not pipeline.is_network
        and not any(part.is_plug_in for part in pipeline.front_parts)
    )


def _front_key(unfitted: Unfitted) -> Hashable:
    pipeline = unfitted.members[0]
    is_random = any(part.takes("seed") for part in pipeline.front_parts)
    return (
        *(getattr(pipeline, name) for name in _OF_FRONT.split()),
        *(unfitted.device, unfitted.reference, unfitted.notch, unfitted.before_cue),
        unfitted.seed if is_random else None,
    )


def _row(unfitted: Unfitted) -> _Row:
    pipeline = unfitted.members[0]
    return _Row(_front_key(unfitted), unfitted.seed, pipeline.head, pipeline.optimizer)


def _head_key(unfitted: Unfitted) -> Hashable:
    return _row(unfitted), unfitted.members[0].hidden, unfitted.members[0].epochs


def _depth(hidden: Hidden) -> int:
    return len(hidden) if isinstance(hidden, tuple) else 1


class Batch:
    """Decoders that `can_batch`, for the same folds. Each equals that of `fit_decoders`.

    The decoders share their first layers, so none of them may be changed.
    """

    def __init__(self, trials: Trials, folds: Sequence[Fold]) -> None:
        self.trials, self.folds = trials, folds
        self._fronts: dict[Hashable, Noted[list[_SharedFront]]] = {}
        self._features: dict[tuple[Front, Trials], Tensor] = {}
        # Each fold's trained head, for the decoders that were in a bank.
        self._heads: dict[Hashable, list[tuple[nn.Module, Curves]]] = {}

    def _threads(self) -> Any:
        return one_thread(self.trials.x.size < LARGE)

    def _fit_front(self, unfitted: Unfitted) -> list[_SharedFront]:
        plan = make_plan(unfitted, self.trials)
        folds = [FoldData(unfitted, self.trials, fold, plan.span) for fold in self.folds]
        return [
            _SharedFront(data.scaler, trained_front(plan.members[0], data, "")[0], data.y)
            for data in folds
        ]

    def _front(self, unfitted: Unfitted) -> list[_SharedFront]:
        if (key := _front_key(unfitted)) not in self._fronts:
            self._fronts[key] = Noted(lambda: self._fit_front(unfitted))
        return self._fronts[key].get()

    def _training_sets(self, unfitted: Unfitted) -> list[TrainingSet]:
        return [
            TrainingSet(front.fitted.features, front.y, fold_seed(unfitted.seed, fold.number))
            for front, fold in zip(self._front(unfitted), self.folds, strict=True)
        ]

    def _joins_a_bank(self, unfitted: Unfitted) -> bool:
        pipeline = unfitted.members[0]
        if pipeline.head.is_plug_in or not pipeline.head_is_iterative:
            return False
        head = pipeline.head.build(n_features=1, n_classes=2, hidden=pipeline.hidden, seed=0)
        # A head that stops early would have its curves drawn out by the others.
        return can_stack(pipeline, head) and not build_optimizer(pipeline).patience

    def train_heads(self, candidates: Sequence[Unfitted]) -> None:
        """Train together those that can be. Any that fail are left for `fit` to find."""
        rows: dict[tuple[_Row, int], list[Unfitted]] = defaultdict(list)
        banks: dict[Hashable, list[list[Unfitted]]] = defaultdict(list)
        with self._threads():
            for unfitted in candidates:
                with suppress(InputError):
                    if self._joins_a_bank(unfitted) and self._front(unfitted):
                        rows[_row(unfitted), _depth(unfitted.members[0].hidden)].append(unfitted)
            for (row, _), members in rows.items():
                widths = tuple(dict.fromkeys(unfitted.members[0].hidden for unfitted in members))
                banks[row.head, row.optimizer, members[0].device, widths].append(members)
            for bank in banks.values():
                with suppress(InputError):
                    self._train_bank(bank)

    def _train_bank(self, rows: list[list[Unfitted]]) -> None:
        pipeline, n_folds = rows[0][0].members[0], len(self.folds)
        widths = list(dict.fromkeys(unfitted.members[0].hidden for unfitted in rows[0]))
        lengths = {_epochs(unfitted.members[0]) for row in rows for unfitted in row}
        training_sets = [
            training_set for row in rows for training_set in self._training_sets(row[0])
        ]
        heads = [start_heads(pipeline, p, len(self.trials.classes), widths) for p in training_sets]
        optimizer = build_optimizer(pipeline, epochs=max(lengths))
        found = stacked.fit_snapshots(optimizer, heads, training_sets, lengths)
        for number, row in enumerate(rows):
            for unfitted in row:
                hidden, epochs = unfitted.members[0].hidden, _epochs(unfitted.members[0])
                places = [
                    (number * n_folds + fold, widths.index(hidden), epochs)
                    for fold in range(n_folds)
                ]
                if all(place in found for place in places):
                    self._heads[_head_key(unfitted)] = [found[place] for place in places]

    def _fitted_heads(
        self, unfitted: Unfitted, names: Sequence[str]
    ) -> list[tuple[nn.Module, Curves]]:
        pipeline, span = unfitted.members[0], make_plan(unfitted, self.trials).span
        if heads := self._heads.get(_head_key(unfitted)):
            return heads
        folds = [
            FoldData(unfitted, self.trials, fold, span, name, front.scaler)
            for fold, name, front in zip(self.folds, names, self._front(unfitted), strict=True)
        ]
        # A user's head may write into its input.
        training_sets = [
            p._replace(x=p.x.clone(), y=p.y.clone()) for p in self._training_sets(unfitted)
        ]
        heads = fit_heads(pipeline, training_sets, len(self.trials.classes), folds)
        for (head, _), front, data in zip(heads, self._front(unfitted), folds, strict=True):
            check_trained(Member(front.fitted.front, head), data.scaled(data.fold.train))
        return heads

    def fit(self, unfitted: Unfitted, names: Sequence[str]) -> list[Fitted]:
        """A decoder for each fold."""
        plan, decoders = make_plan(unfitted, self.trials), []
        with self._threads(), seeded(unfitted.seed):
            pairs = zip(self._front(unfitted), self._fitted_heads(unfitted, names), strict=True)
        for (scaler, front, y), (head, curves) in pairs:
            decoder = assemble(scaler, [Member(front.front, head)], len(plan.span))
            decoder.requires_grad_(False)
            decoders.append(
                Fitted(decoder, plan.span, plan.window, front.names, curves, len(y), unfitted)
            )
        return decoders

    @torch.no_grad()
    def probabilities(
        self, fitted: Fitted, trials: Trials, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """As `fitted.probabilities`. A fold's decoders must all be given the same rows."""
        (member,), scaler = fitted.decoder.members, fitted.decoder.montage
        with self._threads():
            if (member.front, trials) not in self._features:
                rows = np.arange(len(trials)) if rows is None else rows
                inputs = map(scaler, chunks(trials, rows, fitted.span, scaler.matrix.device))
                state = initial_state(member.front, scaler.matrix)
                self._features[member.front, trials] = run_in_order(
                    member.front.step, state, inputs
                )
            logits = member.head(self._features[member.front, trials].clone())
        return logits.softmax(-1).cpu().numpy()


def _epochs(pipeline: Pipeline) -> int:
    return build_optimizer(pipeline).epochs


class Attempt(NamedTuple):
    """How one decoder's fits ended, and the notes of all its stages."""

    fitted: list[Fitted]
    notes: list[str]
    error: Exception | None = None

    def result(self) -> list[Fitted]:
        """A decoder for each fold. Raises the error, if there was one."""
        if self.error:
            raise self.error
        return self.fitted


def fit_many(
    decoders: Sequence[Unfitted],
    trials: Trials,
    folds: Sequence[Fold],
    names: Sequence[str | None] | None = None,
) -> Iterator[Attempt]:
    """Fit each decoder on each fold's training rows."""
    for unfitted in decoders:
        notes: list[str] = []
        try:
            with progress.collected(notes):
                attempt = Attempt(fit_decoders(unfitted, trials, folds, names), notes)
        except Exception as error:
            attempt = Attempt([], notes, error)
        yield attempt
