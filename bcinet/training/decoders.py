"""Fitting whole decoders, one for each fold, and predicting with them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor, nn

from bcinet import progress
from bcinet.data import channels, units
from bcinet.data.folds import Fold, make_folds
from bcinet.data.trials import Trials
from bcinet.devices import full_precision, one_thread, seeded
from bcinet.errors import listing
from bcinet.functional.linear import inverse_temperature
from bcinet.layers import SincFilter
from bcinet.models.decoder import Decoder, Front, Member, assemble, initial_state, run_in_order
from bcinet.models.plan import MemberPlan, Plan, make_plan
from bcinet.models.recipes import Recipe
from bcinet.training.end_to_end import train_end_to_end, train_front
from bcinet.training.fold_data import FoldData, chunks
from bcinet.training.front import FittedFront, fit_front
from bcinet.training.heads import fit_heads, stage_name, start_network
from bcinet.training.optimizer import Curves
from bcinet.training.problems import Problem
from bcinet.values import Interval

# Trials of more values than these are worth several threads: in closed form, and for a network.
LARGE, _LARGE_FOR_NETWORKS = 3e7, 5e6
_CALIBRATION_FOLDS = 3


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

    def probabilities(self, trials: Trials, rows: np.ndarray | None = None) -> np.ndarray:
        """For trials in the training trials' layout, taken in their order."""
        rows = np.arange(len(trials)) if rows is None else rows
        inputs = chunks(trials, rows, self.span, self.decoder.start.device)
        with one_thread(trials.x.size < LARGE), full_precision(self.decoder.start.device):
            return run_in_order(self.decoder.advance, self.decoder.start, inputs).cpu().numpy()


@dataclass
class _FittedMember:
    member: Member
    names: list[str]
    curves: Curves


def on_test_rows(model: Front | Member, data: FoldData) -> Tensor:
    """A front's features, or a member's logits, for the fold's test trials."""
    state = initial_state(model, data.scaler.matrix)
    return run_in_order(model.step, state, data.scaled(data.fold.test))


def _labelled(curves: Curves, label: str) -> Curves:
    return {f"{name}, {label}": values for name, values in curves.items()}


def _member_label(number: int, count: int) -> str:
    return f"member_{number}" if count > 1 else ""


def trained_front(plan: MemberPlan, data: FoldData, label: str) -> tuple[FittedFront, Curves]:
    front = fit_front(plan, data)
    fixed = [
        branch.filter for branch in front.front.branches if isinstance(branch.filter, SincFilter)
    ]
    if fixed and not plan.pipeline.finetune:
        progress.note("filter=learnable keeps the band as it is given, unless finetune=true.")
    if not front.untrained or plan.pipeline.finetune:
        return front, {}
    names = listing(type(layer).__name__ for layer in front.untrained.values())
    progress.note(f"The optimizer trains the parameters of {names} before the head is fitted.")
    curves = train_front(plan.pipeline, front, data, stage_name(label, "features"))
    # Later layers were trained on this very preprocessing, so it is not fitted again.
    trained = {"preprocess": front.front.preprocess, **front.untrained}
    return fit_front(plan, data, trained), _labelled(curves, "features")


def _fit_network(plan: MemberPlan, data: FoldData, label: str) -> _FittedMember:
    fitted = fit_front(plan, data)
    front, network = fitted.front, start_network(plan.pipeline, fitted, data)
    del fitted
    curves = train_end_to_end(plan.pipeline, front, network, data, label)
    return _FittedMember(Member(front, network).eval(), [], curves)


def _fit_members(
    plan: MemberPlan, folds: Sequence[FoldData], label: str = ""
) -> list[_FittedMember]:
    """One member of each fold's decoder."""
    pipeline = plan.pipeline
    if pipeline.is_network:
        return [_fit_network(plan, data, label) for data in folds]
    fronts = [trained_front(plan, data, label) for data in folds]
    problems = [
        Problem(front.features, data.y, data.seed)
        for (front, _), data in zip(fronts, folds, strict=True)
    ]
    heads = fit_heads(pipeline, problems, len(folds[0].trials.classes), folds, label)
    members = []
    for (front, curves), (head, head_curves), data in zip(fronts, heads, folds, strict=True):
        curves = curves | head_curves
        if pipeline.finetune:
            tuned = train_end_to_end(
                pipeline, front.front, head, data, stage_name(label, "finetune")
            )
            curves |= _labelled(tuned, "fine-tuning")
        members.append(_FittedMember(Member(front.front, head).eval(), front.names, curves))
    return members


def _learns_from_labels(layer: nn.Module) -> bool:
    trained = next(layer.parameters(recurse=False), None) is not None
    return getattr(
        layer, "supervised", hasattr(layer, "fit") or getattr(layer, "iterative", trained)
    )


def _held_out_logits(recipe: Recipe, plan: MemberPlan, member: Member, data: FoldData) -> Tensor:
    """Each training trial's logits from a fit that did not see its label."""
    left_out = getattr(member.head, "held_out", None)
    supervised = plan.pipeline.finetune or any(map(_learns_from_labels, member.front.modules()))
    if isinstance(left_out, Tensor) and not supervised:
        return left_out
    training = data.trials.take(data.fold.train)
    folds = make_folds(training, None, _CALIBRATION_FOLDS)
    inner = [FoldData(recipe, training, fold, data.span) for fold in folds]
    pairs = zip(_fit_members(plan, inner), inner, strict=True)
    logits = torch.cat([on_test_rows(fitted.member, fold_data) for fitted, fold_data in pairs])
    return logits[np.concatenate([fold.test for fold in folds]).argsort()]


def _weigh(
    recipe: Recipe, plans: Sequence[MemberPlan], members: Sequence[Member], data: FoldData
) -> None:
    """Members' logits are averaged. Calibration scales each one's, and then their mean."""
    weights = torch.tensor([plan.pipeline.weight for plan in plans], device=data.device)
    weights /= weights.sum()
    if recipe.calibrate:
        pairs = zip(plans, members, strict=True)
        logits = torch.stack([_held_out_logits(recipe, *pair, data) for pair in pairs])
        weights *= inverse_temperature(logits, data.y)
        weights *= inverse_temperature(torch.tensordot(weights, logits, dims=1), data.y)
    for member, weight in zip(members, weights.tolist(), strict=True):
        member.weight = weight


def distinct_members(plans: Sequence[MemberPlan], names: Sequence[str]) -> list[MemberPlan]:
    """Members that come to the same on these trials are fitted once, with their weights added."""
    found: list[MemberPlan] = []
    identities: list[object] = []
    for plan in plans:
        rest = replace(plan.pipeline, bands=None, window=None, region="all", weight=1.0)
        identity = (plan.windows, channels.in_region(names, plan.pipeline.region), rest)
        if identity in identities:
            index = identities.index(identity)
            weight = found[index].pipeline.weight + plan.pipeline.weight
            found[index] = replace(plan, pipeline=replace(plan.pipeline, weight=weight))
        else:
            identities.append(identity)
            found.append(plan)
    return found


def _fit_anew(recipe: Recipe, plan: Plan, folds: Sequence[FoldData]) -> list[Fitted]:
    plans = distinct_members(plan.members, folds[0].trials.channels)
    by_member = []
    with progress.track("Fitting", len(plans)) as advance:
        for number, member in enumerate(plans, start=1):
            label = _member_label(number, len(plans))
            by_member.append(_fit_members(member, folds, label))
            advance(1)
    results = []
    for data, fitted in zip(folds, zip(*by_member, strict=True), strict=True):
        members = [result.member for result in fitted]
        _weigh(recipe, plans, members, data)
        decoder = assemble(data.scaler, members, len(plan.span)).requires_grad_(False)
        names = fitted[0].names if len(fitted) == 1 else []
        curves: Curves = next((result.curves for result in fitted if result.curves), {})
        results.append(Fitted(decoder, plan.span, plan.window, names, curves, len(data.y), recipe))
    return results


@torch.no_grad()
def _trainable_copy(decoder: Decoder) -> Decoder:
    """TorchScript copies its parameters by cloning, which autograd would record."""
    copied = copy.deepcopy(decoder)
    for parameter, original in zip(copied.parameters(), decoder.parameters(), strict=True):
        parameter.requires_grad_(original.requires_grad)
    return copied


def _go_on(recipe: Recipe, plan: Plan, trials: Trials, fold: Fold, name: str | None) -> Fitted:
    """Train a copy of the stored decoder further. The trials may be in another unit."""
    assert recipe.init
    decoder, facts = _trainable_copy(recipe.init.decoder).to(recipe.device), recipe.init.metadata
    level = units.level(trials.x[fold.train], trials.sfreq)
    decoder.montage.matrix *= units.conversion(
        trials.unit, level, facts["unit"], facts["level"], "The training trials' file"
    )
    data = FoldData(recipe, trials, fold, plan.span, name, decoder.montage)
    curves = [
        train_end_to_end(
            recipe.members[0],
            member.front,
            member.head,
            data,
            _member_label(number, len(decoder.members)),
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
