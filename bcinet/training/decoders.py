"""Fitting whole decoders, one for each fold, and predicting with them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import torch

from bcinet import progress
from bcinet.data import units
from bcinet.data.folds import Fold
from bcinet.data.trials import Trials
from bcinet.devices import full_precision, one_thread, seeded
from bcinet.models.decoder import Decoder, assemble, run_in_order
from bcinet.models.plan import Plan, make_plan
from bcinet.models.recipes import Recipe
from bcinet.training.end_to_end import train_end_to_end
from bcinet.training.fold_data import FoldData, chunks
from bcinet.training.members import distinct_members, fit_members, member_label, weigh
from bcinet.training.optimizer import Curves
from bcinet.training.plug_ins import check_trained
from bcinet.training.transfer.fitting import fit_transferred
from bcinet.training.transfer.newcomer import Transferred, aligning_fold, learnt_from_others
from bcinet.training.updating import updated
from bcinet.values import Interval

# Trials of more values than these are worth several threads: in closed form, and for a network.
LARGE, _LARGE_FOR_NETWORKS = 3e7, 5e6


@dataclass
class Fitted:
    """A decoder, with the samples of the trials that it takes and the seconds that it decodes."""

    decoder: Decoder
    span: range
    window: Interval
    feature_names: list[str]
    curves: Curves
    n_train: int
    recipe: Recipe
    transferred: Transferred | None = None

    def probabilities(self, trials: Trials, rows: np.ndarray | None = None) -> np.ndarray:
        """For trials in the training trials' layout, taken in their order."""
        rows = np.arange(len(trials)) if rows is None else rows
        inputs = chunks(trials, rows, self.span, self.decoder.start.device)
        with one_thread(trials.x.size < LARGE), full_precision(self.decoder.start.device):
            return run_in_order(self.decoder.advance, self.decoder.start, inputs).cpu().numpy()


def _fit_anew(recipe: Recipe, plan: Plan, folds: Sequence[FoldData]) -> list[Fitted]:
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
        weigh(recipe, plans, members, data)
        decoder = assemble(data.scaler, members, len(plan.span)).requires_grad_(False)
        names = fitted[0].names if len(fitted) == 1 else []
        curves: Curves = next((result.curves for result in fitted if result.curves), {})
        results.append(Fitted(decoder, plan.span, plan.window, names, curves, len(data.y), recipe))
    return results


def _transfer(recipe: Recipe, plan: Plan, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    assert recipe.transfer
    data = FoldData(recipe, *aligning_fold(recipe.transfer, trials, fold), plan.span, name)
    found = fit_transferred(recipe, plan, data)
    decoder = assemble(data.scaler, found.members, len(plan.span)).requires_grad_(False)
    n_train = len(data.y) * recipe.transfer.labelled
    return Fitted(decoder, plan.span, plan.window, [], found.curves, n_train, recipe, found)


@torch.no_grad()
def trainable_copy(decoder: Decoder) -> Decoder:
    """TorchScript copies its parameters by cloning, which autograd would record."""
    copied = copy.deepcopy(decoder)
    for parameter, original in zip(copied.parameters(), decoder.parameters(), strict=True):
        parameter.requires_grad_(original.requires_grad)
    return copied


def _go_on(recipe: Recipe, plan: Plan, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    """Train a copy of the stored decoder further. The trials may be in another unit."""
    assert recipe.init
    decoder, facts = trainable_copy(recipe.init.decoder).to(recipe.device), recipe.init.metadata
    level = units.level(trials.x[fold.train], trials.sfreq)
    decoder.montage.matrix *= units.conversion(
        trials.unit, level, facts["unit"], facts["level"], "The training trials' file"
    )
    data = FoldData(recipe, trials, fold, plan.span, name, decoder.montage)
    for member in decoder.members:
        check_trained(member, data.scaled(fold.train))
    if recipe.updates:
        decoder = updated(decoder, data, recipe.init.n_train, learnt_from_others(recipe.init))
        return Fitted(decoder, plan.span, plan.window, [], {}, len(data.y), recipe)
    if learnt_from_others(recipe.init):
        progress.note(
            "Training all of init's layers, as these keys ask, can undo what other people taught "
            "it. To keep that, give update=head."
        )
    curves = [
        train_end_to_end(
            recipe.members[0],
            member.front,
            member.head,
            data,
            member_label(number, len(decoder.members)),
        )
        for number, member in enumerate(decoder.members, start=1)
    ]
    decoder = assemble(decoder.montage, list(decoder.members), len(plan.span)).requires_grad_(False)
    return Fitted(decoder, plan.span, plan.window, [], curves[0], len(data.y), recipe)


def fit_decoders(
    recipe: Recipe, trials: Trials, folds: Sequence[Fold], names: Sequence[str | None] | None = None
) -> list[Fitted]:
    """A decoder for each fold, fitted on that fold's training rows alone.

    Only fits that have `names` write checkpoints and logs.
    """
    plan, size = make_plan(recipe, trials), trials.x.size
    heavy = size >= LARGE or any(
        member.finetune or (member.is_network and size >= _LARGE_FOR_NETWORKS)
        for member in recipe.members
    )
    pairs = list(zip_longest(folds, names or ()))
    if recipe.transfer:
        # The work is the other people's, and chooses its own threads.
        with seeded(recipe.seed):
            return [_transfer(recipe, plan, trials, fold, name) for fold, name in pairs]
    with one_thread(not heavy), seeded(recipe.seed):
        if recipe.init:
            return [_go_on(recipe, plan, trials, fold, name) for fold, name in pairs]
        data = [FoldData(recipe, trials, fold, plan.span, name) for fold, name in pairs]
        return _fit_anew(recipe, plan, data)


def count_right(decoders: Sequence[Fitted], trials: Trials, folds: Sequence[Fold]) -> int:
    """How many of the folds' test trials their decoders get right."""
    return sum(
        int((fitted.probabilities(trials, fold.test).argmax(1) == trials.y[fold.test]).sum())
        for fitted, fold in zip(decoders, folds, strict=True)
    )
