"""Fitting many decoders to the same trials: each front once, and their heads as one bank."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from bcinet.data.folds import Fold
from bcinet.data.trials import Trials
from bcinet.devices import one_thread, seeded
from bcinet.errors import InputError
from bcinet.layers.input import ChannelScaler
from bcinet.models.decoder import Front, Member, assemble, initial_state, run_in_order
from bcinet.models.plan import make_plan
from bcinet.models.recipes import Hidden, Pipeline, Recipe, sets_only
from bcinet.progress import Noted
from bcinet.training import stacked
from bcinet.training.decoders import LARGE, Fitted
from bcinet.training.fold_data import FoldData, chunks, fold_seed
from bcinet.training.front import FittedFront
from bcinet.training.heads import build_optimizer, can_stack, fit_heads, start_heads
from bcinet.training.members import trained_front
from bcinet.training.optimizer import Curves
from bcinet.training.plug_ins import check_trained
from bcinet.training.problems import Problem

# What this route handles. A decoder that sets anything else is fitted alone.
_OF_RECIPE = "members device seed reference notch before_cue folder"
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


def can_batch(recipe: Recipe) -> bool:
    """Whether its front has a closed form that no head can change."""
    pipeline = recipe.members[0]
    return (
        sets_only(recipe, _OF_RECIPE.split())
        and sets_only(pipeline, f"{_OF_FRONT} {_OF_HEAD}".split())
        and not pipeline.is_network
        and not any(part.is_plug_in for part in pipeline.front_parts)
    )


def _front_key(recipe: Recipe) -> Hashable:
    pipeline = recipe.members[0]
    is_random = any(part.takes("seed") for part in pipeline.front_parts)
    return (
        *(getattr(pipeline, name) for name in _OF_FRONT.split()),
        *(recipe.device, recipe.reference, recipe.notch, recipe.before_cue),
        recipe.seed if is_random else None,
    )


def _row(recipe: Recipe) -> _Row:
    pipeline = recipe.members[0]
    return _Row(_front_key(recipe), recipe.seed, pipeline.head, pipeline.optimizer)


def _head_key(recipe: Recipe) -> Hashable:
    return _row(recipe), recipe.members[0].hidden, recipe.members[0].epochs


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

    def _fit_front(self, recipe: Recipe) -> list[_SharedFront]:
        plan = make_plan(recipe, self.trials)
        folds = [FoldData(recipe, self.trials, fold, plan.span) for fold in self.folds]
        return [
            _SharedFront(data.scaler, trained_front(plan.members[0], data, "")[0], data.y)
            for data in folds
        ]

    def _front(self, recipe: Recipe) -> list[_SharedFront]:
        if (key := _front_key(recipe)) not in self._fronts:
            self._fronts[key] = Noted(lambda: self._fit_front(recipe))
        return self._fronts[key].get()

    def _problems(self, recipe: Recipe) -> list[Problem]:
        return [
            Problem(front.fitted.features, front.y, fold_seed(recipe.seed, fold.number))
            for front, fold in zip(self._front(recipe), self.folds, strict=True)
        ]

    def _joins_a_bank(self, recipe: Recipe) -> bool:
        pipeline = recipe.members[0]
        if pipeline.head.is_plug_in or not pipeline.head_is_iterative:
            return False
        head = pipeline.head.build(n_features=1, n_classes=2, hidden=pipeline.hidden, seed=0)
        # A head that stops early would have its curves drawn out by the others.
        return can_stack(pipeline, head) and not build_optimizer(pipeline).patience

    def train_heads(self, recipes: Sequence[Recipe]) -> None:
        """Train together those that can be. Any that fail are left for `fit` to find."""
        rows: dict[tuple[_Row, int], list[Recipe]] = defaultdict(list)
        banks: dict[Hashable, list[list[Recipe]]] = defaultdict(list)
        with self._threads():
            for recipe in recipes:
                with suppress(InputError):
                    if self._joins_a_bank(recipe) and self._front(recipe):
                        rows[_row(recipe), _depth(recipe.members[0].hidden)].append(recipe)
            for (row, _), members in rows.items():
                widths = tuple(dict.fromkeys(recipe.members[0].hidden for recipe in members))
                banks[row.head, row.optimizer, members[0].device, widths].append(members)
            for bank in banks.values():
                with suppress(InputError):
                    self._train_bank(bank)

    def _train_bank(self, rows: list[list[Recipe]]) -> None:
        pipeline, n_folds = rows[0][0].members[0], len(self.folds)
        widths = list(dict.fromkeys(recipe.members[0].hidden for recipe in rows[0]))
        lengths = {_epochs(recipe.members[0]) for row in rows for recipe in row}
        problems = [problem for row in rows for problem in self._problems(row[0])]
        heads = [start_heads(pipeline, p, len(self.trials.classes), widths) for p in problems]
        optimizer = build_optimizer(pipeline, epochs=max(lengths))
        found = stacked.fit_snapshots(optimizer, heads, problems, lengths)
        for number, row in enumerate(rows):
            for recipe in row:
                hidden, epochs = recipe.members[0].hidden, _epochs(recipe.members[0])
                places = [
                    (number * n_folds + fold, widths.index(hidden), epochs)
                    for fold in range(n_folds)
                ]
                if all(place in found for place in places):
                    self._heads[_head_key(recipe)] = [found[place] for place in places]

    def _fitted_heads(self, recipe: Recipe, names: Sequence[str]) -> list[tuple[nn.Module, Curves]]:
        pipeline, span = recipe.members[0], make_plan(recipe, self.trials).span
        if heads := self._heads.get(_head_key(recipe)):
            return heads
        folds = [
            FoldData(recipe, self.trials, fold, span, name, front.scaler)
            for fold, name, front in zip(self.folds, names, self._front(recipe), strict=True)
        ]
        # A user's head may write into its input.
        problems = [p._replace(x=p.x.clone(), y=p.y.clone()) for p in self._problems(recipe)]
        heads = fit_heads(pipeline, problems, len(self.trials.classes), folds)
        for (head, _), front, data in zip(heads, self._front(recipe), folds, strict=True):
            check_trained(Member(front.fitted.front, head), data.scaled(data.fold.train))
        return heads

    def fit(self, recipe: Recipe, names: Sequence[str]) -> list[Fitted]:
        """A decoder for each fold."""
        plan, decoders = make_plan(recipe, self.trials), []
        with self._threads(), seeded(recipe.seed):
            pairs = zip(self._front(recipe), self._fitted_heads(recipe, names), strict=True)
        for (scaler, front, y), (head, curves) in pairs:
            decoder = assemble(scaler, [Member(front.front, head)], len(plan.span))
            decoder.requires_grad_(False)
            decoders.append(
                Fitted(decoder, plan.span, plan.window, front.names, curves, len(y), recipe)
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
